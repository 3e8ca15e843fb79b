"""Solvers with a real coarse step or mesh, which return curves. Parameters lie on the unit cube.

Each takes `fine`, which is 1 for the cheap level and makes ten times the work for the truth.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

TIMES = np.linspace(0, 1, 51)[1:]


def scaled(u, *bounds):
    return [low * (high / low) ** own for own, (low, high) in zip(u, bounds, strict=True)]


def heun(slope, state, end, steps):
    """The states at `TIMES` of the end, by straight lines between the steps."""
    states, h = [np.array(state, float)], end / steps
    for _ in range(steps):
        first = slope(states[-1])
        states.append(states[-1] + h / 2 * (first + slope(states[-1] + h * first)))
    return [np.interp(TIMES, np.linspace(0, 1, steps + 1), own) for own in np.array(states).T]


def implicit(matrix, source, state, end, steps, probe):
    """Backward Euler for a linear system."""
    h, values = end / steps, [probe @ state]
    factor = lu_factor(np.eye(len(state)) - h * matrix)
    for _ in range(steps):
        state = lu_solve(factor, state + h * source)
        values.append(probe @ state)
    return np.interp(TIMES, np.linspace(0, 1, steps + 1), values)


def second_difference(cells):
    """With no flux through either end."""
    matrix = np.eye(cells, k=1) + np.eye(cells, k=-1)
    return (matrix - np.diag(matrix.sum(1))) * cells**2


def duffing(u, fine):
    damping, stiffness, cubic, start = scaled(u, (0.1, 1), (1, 4), (0.2, 2), (0.7, 1.5))

    def slope(s):
        return np.array([s[1], -damping * s[1] - stiffness * s[0] - cubic * s[0] ** 3])

    return heun(slope, [start, 0], 6, 50 * fine)[0]


def rod(u, fine):
    diffusivity, loss, flux = scaled(u, (0.1, 1), (0.3, 3), (0.5, 3))
    cells, steps = (6, 25) if fine == 1 else (18, 83)
    first = np.eye(cells)[0]
    matrix = diffusivity * second_difference(cells) - loss * np.eye(cells)
    probe = (np.abs(np.arange(cells) + 0.5 - cells / 2) < 1) / 2
    return implicit(matrix, flux * cells * first, 0 * first, 2, steps, probe)


def kinetics(u, fine):
    forward, onward, back, start = scaled(u, (0.5, 5), (0.2, 2), (0.1, 1), (0.5, 2))
    matrix = np.array([[-forward, back], [forward, -back - onward]])
    return np.concatenate(
        [implicit(matrix, 0, np.array([start, 0]), 4, 30 * fine, probe) for probe in np.eye(2)]
    )


def epidemic(u, fine):
    contact, onset, recovery, seed = scaled(u, (0.6, 1.5), (0.2, 0.6), (0.08, 0.25), (0.002, 0.02))

    def slope(s):
        new = contact * s[0] * s[2]
        return np.array([-new, new - onset * s[1], onset * s[1] - recovery * s[2]])

    return heun(slope, [1 - seed, 0, seed], 45, 24 * fine)[2]


def tracer(u, fine):
    speed, dispersion, decay, mass = scaled(u, (0.4, 1.2), (0.03, 0.15), (0.1, 1), (0.5, 2))
    cells, steps = (16, 50) if fine == 1 else (48, 167)
    centred = (np.eye(cells, k=-1) - np.eye(cells, k=1)) / 2
    centred[0, 0] = centred[-1, -1] = -0.5
    matrix = dispersion * second_difference(cells) + speed * cells * centred - decay * np.eye(cells)
    return implicit(matrix, 0, mass * cells * np.eye(cells)[0], 2.5, steps, np.eye(cells)[-1])


def beam(u, fine):
    """Simply supported, tapered, on an elastic foundation, under a local load."""
    stiffness, taper, bed, place, width = scaled(
        u, (0.5, 2), (0.4, 2.5), (100, 1500), (0.25, 0.75), (0.08, 0.25)
    )
    x = np.linspace(0, 1, 12 * fine + 1)
    inner, h = x[1:-1], x[1]
    bend = (np.eye(len(inner), k=1) + np.eye(len(inner), k=-1) - 2 * np.eye(len(inner))) / h**2
    matrix = bend @ np.diag(stiffness * taper**inner) @ bend + bed * np.eye(len(inner))
    load = np.exp(-(((inner - place) / width) ** 2)) / width
    return np.interp(TIMES, x, np.pad(np.linalg.solve(matrix, load), 1))


HALVES = {
    "design": {"duffing": (duffing, 4), "rod": (rod, 3), "kinetics": (kinetics, 4)},
    "confirmation": {"epidemic": (epidemic, 4), "tracer": (tracer, 4), "beam": (beam, 5)},
}
