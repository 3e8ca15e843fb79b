"""Two steel parts, each solved by finite elements on a coarse and a fine mesh, or on any.

The two meshes' prices are measured run times, in coarse runs: see `benchmarks/meshes.py`. On a
range of mesh sizes, the price is the number of elements, as if set-up took no time.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from mfbo.problems.elasticity import Body, Grid
from mfbo.problems.pointwise import pointwise
from mfbo.problems.problem import Problem
from mfbo.spec.fidelity_range import FidelityRange

PLATE_HALF_WIDTH = 200.0
HOLE_RADIUS = 10.0
PLATE_TENSION = (100.0, 50.0)
BRACKET_LENGTH, BRACKET_THICKNESS, BRACKET_LOAD = 400.0, 10.0, 5000.0
_DENSITY = 7.85e-6  # kg / mm^3


def hole_radius(waves: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return the radii of a hole of fixed area.

    Their logarithm is the sum of `waves[k] cos(2 (k + 1) angle)`.
    """

    def shape(angle: np.ndarray) -> np.ndarray:
        return np.exp(np.cos(2 * np.outer(angle, np.arange(1, len(waves) + 1))) @ waves)

    size = HOLE_RADIUS / np.sqrt(np.mean(shape((np.arange(64) + 0.5) * np.pi / 128) ** 2))
    return size * shape(angle)


def plate_stress(waves: np.ndarray, grid: Grid) -> float:
    """Return the peak stress at the hole in a plate pulled twice as hard along x as along y."""

    def quarter(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angle = v * np.pi / 2
        inner = hole_radius(waves, angle)
        outer = PLATE_HALF_WIDTH / np.maximum(np.cos(angle), np.sin(angle))
        distance = inner * (outer / inner) ** (0.3 * u + 0.7 * u**2)  # finest at the hole
        return distance * np.cos(angle), distance * np.sin(angle)

    body = Body(quarter, grid)
    rim = body.edges["u1"]
    x, y = body.mesh.p[:, body.mesh.facets[:, rim]].mean(1)
    body.edges.update(right=rim[x > y], top=rim[x < y])
    forces = body.load("right", (PLATE_TENSION[0], 0)) + body.load("top", (0, PLATE_TENSION[1]))
    return body.peak_stress(body.solve(forces, [body.held("v0", 1), body.held("v1", 0)]), "u0")


def bracket_outline(heights: np.ndarray) -> PchipInterpolator:
    """Return the bracket's height as a function of the share of its length from the wall."""
    return PchipInterpolator(np.linspace(0, 1, len(heights)), heights)


def bracket_response(heights: np.ndarray, grid: Grid) -> list[float]:
    """Return the mass in kg, peak stress and deflection of a cantilever loaded at its tip."""
    outline = bracket_outline(heights)
    # Bending is antisymmetric, so the upper half will do: its centre line cannot stretch.
    body = Body(lambda u, v: (BRACKET_LENGTH * u, v * outline(u) / 2), grid)
    forces = body.load("u1", (0, BRACKET_LOAD / (BRACKET_THICKNESS * heights[-1])))
    # The wall lets the section contract, which avoids a singular stress in its corner.
    centre = np.intersect1d(body.held("u0", 1), body.held("v0", 1))
    displacement = body.solve(forces, [body.held("u0", 0), body.held("v0", 0), centre])
    mass = _DENSITY * BRACKET_THICKNESS * BRACKET_LENGTH * float(outline.integrate(0, 1))
    return [mass, body.peak_stress(displacement, "v1"), float(forces @ displacement / forces.sum())]


def plate_grid(size: float) -> Grid:
    """Return bilinear elements that are about `size` mm long at the hole."""
    around = np.pi / 2 * HOLE_RADIUS / size
    # An even number has a node in the plate's corner, where one load ends and the other begins.
    return Grid(round(0.75 * around), 2 * round(around / 2), quadratic=False)


def bracket_grid(size: float) -> Grid:
    """Return bilinear elements that are about `size` mm long, and at most about as high."""
    return Grid(round(BRACKET_LENGTH / size), max(round(50 / size), 1), quadratic=False)


PLATE_GRIDS = (Grid(6, 8, quadratic=False), Grid(14, 32, quadratic=True))
BRACKET_GRIDS = (Grid(8, 2, quadratic=False), Grid(64, 6, quadratic=True))

PROBLEMS = [
    Problem(
        name="plate",
        space={
            "elongation": (-0.1, 0.6),
            "squareness": (-0.1, 0.1),
            "six_lobes": (-0.04, 0.04),
            "eight_lobes": (-0.02, 0.02),
        },
        formula=pointwise(lambda x, level, _: [plate_stress(x, PLATE_GRIDS[level])]),
        fidelities={"coarse": 1.0, "fine": 6.0},
        objective="stress",
        optimum=None,
        source="mfbo",
    ),
    Problem(
        name="bracket",
        space={f"height{i}": (15.0, 100.0) for i in range(1, 6)},
        formula=pointwise(lambda x, level, _: bracket_response(x, BRACKET_GRIDS[level])),
        fidelities={"coarse": 1.0, "fine": 5.0},
        objective="mass",
        limits={"stress": 250.0, "deflection": 2.2},
        optimum=None,
        source="mfbo",
    ),
]
PROBLEMS += [
    replace(
        PROBLEMS[0],
        name="plate_mesh",
        formula=pointwise(lambda x, size, _: [plate_stress(x, plate_grid(size))]),
        fidelities=FidelityRange(2.0, 0.25, log=True, cost=(1, 64)),
    ),
    replace(
        PROBLEMS[1],
        name="bracket_mesh",
        formula=pointwise(lambda x, size, _: bracket_response(x, bracket_grid(size))),
        fidelities=FidelityRange(50.0, 3.125, log=True, cost=(1, 256)),
    ),
]
