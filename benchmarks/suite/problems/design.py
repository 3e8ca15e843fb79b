"""The arena's design half: every problem that has served to design anything."""

from dataclasses import replace
from functools import partial

import mf2
import numpy as np
import torch
from botorch.test_functions import multi_fidelity, sensitivity_analysis, synthetic

from suite.problems import solvers
from suite.problems.base import (
    Problem,
    biased,
    displaced,
    ellipsoid,
    from_botorch,
    from_mf2,
    from_mfbo,
    noisy,
    part,
    pointwise,
    rotated,
    rough,
    tempered,
    useless,
)


def branin_three_levels(u, level):
    """BoTorch's augmented Branin, whose valley bends with the fidelity, at 0, 0.6 and 1."""
    a, b = 15 * u[0] - 5, 15 * u[1]
    bend = 5.1 / (4 * np.pi**2) - 0.1 * (1 - (0.0, 0.6, 1.0)[level])
    valley = (b - bend * a**2 + 5 / np.pi * a - 6) ** 2
    return np.array([valley + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10])


def augmented_rosenbrock(U, fidelity):
    X = np.column_stack([4 * U - 2, np.full((len(U), 2), fidelity)])
    function = multi_fidelity.AugmentedRosenbrock(dim=X.shape[1])
    return function.evaluate_true(torch.as_tensor(X)).numpy()


def wells(dim, count):
    """Smooth basins far apart. The deepest is the narrowest, and so is seldom found first."""
    rng = np.random.default_rng([dim, count])
    centres = 0.5 + 0.22 * rng.choice([-1, 1], (count, dim)) * rng.uniform(0.5, 1, (count, dim))
    depths, widths = np.linspace(1, 0.75, count), np.linspace(0.06, 0.1, count) * dim**0.5

    def outputs(U):
        return -(depths * np.exp(-((U[:, None] - centres) ** 2).sum(-1) / 2 / widths**2)).max(1)

    return Problem(dim, (outputs,))


def rippled_bowl(Z):
    """A local minimum every 0.06 along each axis, for three ripples about the optimum."""
    return (Z**2 + 0.004 * (1 - np.cos(2 * np.pi * Z / 0.06))).sum(1)


_circuit = partial(pointwise, 6, costs=(0.1, 1.0), constraints=3, is_slow=True)
_S, _adjustable = synthetic, mf2.adjustable
_rosenbrock = {d: tempered(from_botorch(_S.Rosenbrock(d, bounds=[(-2, 3)] * d))) for d in (3, 4)}
_hartmann3, _branin = from_botorch(_S.Hartmann(3)), from_botorch(_S.Branin())
_ishigami, _trid = from_botorch(sensitivity_analysis.Ishigami()), from_mfbo("trid9")
_ripples4 = rotated(4, rippled_bowl).levels[0]

# Each family's problems in two lists, which differ in their first seed.
_FAMILIES = {
    "smooth": (
        {
            "forrester": from_mf2(mf2.forrester, 10),
            "borehole": from_mf2(mf2.borehole, 100),
            "branin-3-levels": pointwise(2, branin_three_levels, (0.01, 0.1, 1.0)),
        },
        {
            "mf2-branin": from_mf2(_adjustable.branin(0.3), 10),
            "trid": displaced(100, _trid),
            "three-hump": rough(2, from_botorch(_S.ThreeHumpCamel(bounds=[(-2, 2)] * 2))),
        },
    ),
    "valleys": (
        {
            "rosenbrock4": displaced(10, _rosenbrock[4]),
            "ellipsoid5": biased(5, rotated(5, ellipsoid)),
            "powell": rough(2, tempered(from_botorch(_S.Powell(4)))),
        },
        {
            "augmented-rosenbrock": tempered(
                Problem(
                    3,
                    tuple(partial(augmented_rosenbrock, fidelity=s) for s in (0.0, 1.0)),
                    (0.01, 1.0),
                )
            ),
            "cigar6": displaced(10, rotated(6, lambda Z: Z**2 @ [1, 50, 50, 50, 50, 50])),
            "powers4": biased(
                2, rotated(4, lambda Z: np.abs(2 * Z) ** [2, 3, 4, 6] @ [9, 1, 1, 1])
            ),
        },
    ),
    "basins": (
        {
            "hartmann6": from_mf2(mf2.hartmann6, 10),
            "himmelblau": from_mf2(mf2.himmelblau, 2),
            "styblinski-tang": displaced(5, from_botorch(_S.StyblinskiTang(3))),
            "wells3": biased(10, wells(3, count=4)),
            "wells5": displaced(10, wells(5, count=3)),
            "cooled-plate": pointwise(4, solvers.cooled_plate, (0.1, 1.0), is_slow=True),
        },
        {
            "paciorek": from_mf2(_adjustable.paciorek(0.25), 10),
            "holder-table": biased(5, from_botorch(_S.HolderTable())),
            "rastrigin": displaced(100, from_botorch(_S.Rastrigin(2, bounds=[(-2.5, 2.5)] * 2))),
        },
    ),
    "ripples": (
        {
            "ripples2": displaced(10, rotated(2, rippled_bowl)),
            "ripples3": biased(10, rotated(3, rippled_bowl)),
            "ripples4": Problem(4, (lambda U: ((U - 0.52) ** 2).sum(1), _ripples4), (0.1, 1.0)),
        },
        {},
    ),
    "constraints": (
        {
            "welded-beam": displaced(10, from_botorch(_S.WeldedBeamSO())),
            "hesse": biased(5, from_mfbo("hesse")),
            "g5mod": rough(2, from_mfbo("g5mod")),
        },
        {
            "speed-reducer": biased(10, from_botorch(_S.SpeedReducer())),
            "spring": displaced(100, from_botorch(_S.TensionCompressionString())),
            "g9": displaced(5, from_mfbo("g9")),
        },
    ),
    "mixed": (
        {
            "ellipsoid6-integers": displaced(
                10,
                replace(
                    rotated(6, partial(ellipsoid, condition=10)),
                    integers=dict.fromkeys(range(4), 21),
                ),
            ),
            "hartmann3-choice": biased(5, replace(_hartmann3, choices={0: 5}, integers={1: 16})),
        },
        {
            "ishigami-choice": displaced(10, replace(_ishigami, choices={1: 6}, integers={2: 12})),
            "pressure-vessel": biased(
                100, replace(from_botorch(_S.PressureVessel()), integers={0: 80, 1: 80})
            ),
        },
    ),
    "kinks": (
        {
            "absolute4": displaced(10, rotated(4, lambda Z: np.abs(Z).sum(1) ** 1.5)),
            "plateau3": biased(5, rotated(3, lambda Z: ellipsoid(Z, 4).clip(max=0.12))),
        },
        {
            "sobol-g": rough(10, from_botorch(sensitivity_analysis.Gsobol(4, a=[1, 2, 4, 8]))),
            "largest5": biased(2, rotated(5, lambda Z: (Z**2).max(1))),
            "stairs3": displaced(100, rotated(3, lambda Z: ellipsoid(np.round(12 * Z), 4))),
        },
    ),
    "noise": (
        {
            "hartmann3-noisy": noisy(from_mf2(_adjustable.hartmann3(0.25), 10)),
            "ellipsoid4-noisy": noisy(displaced(5, rotated(4, partial(ellipsoid, condition=10)))),
        },
        {
            "branin-noisy": noisy(biased(100, _branin)),
            "ishigami-noisy": noisy(displaced(2, _ishigami)),
        },
    ),
    "solvers": (
        {
            "plate": part("plate", 5),
            "bracket": part("bracket", 5),
            "mirrors": _circuit(solvers.mirrors),
            "regulator": _circuit(solvers.regulator),
        },
        {
            "beam": pointwise(3, solvers.beam, (0.1, 1.0), constraints=1, is_slow=True),
            "amplifier": _circuit(solvers.amplifier),
        },
    ),
    "one level": (
        {
            "rosenbrock3": _rosenbrock[3],
            "ackley3": from_botorch(_S.Ackley(3, bounds=[(-1.5, 1.5)] * 3)),
            "g4": from_mfbo("g4"),
        },
        {
            "discus5": rotated(5, lambda Z: Z**2 @ [100, 1, 1, 1, 1]),
            "cosine4": rotated(4, lambda Z: ((2 * Z) ** 2 - 0.05 * np.cos(14 * Z)).sum(1)),
            "gramacy": from_botorch(_S.ConstrainedGramacy()),
        },
    ),
    "useless": (
        {
            "camelback-useless": useless(10, from_botorch(_S.SixHumpCamel())),
            "hartmann3-misleading": from_mf2(_adjustable.hartmann3(1.0), 5),
        },
        {
            "branin-useless": useless(2, _branin),
            "ellipsoid5-useless": useless(100, rotated(5, partial(ellipsoid, condition=10))),
        },
    ),
}
FAMILIES = {family: first | second for family, (first, second) in _FAMILIES.items()}
PROBLEMS = {name: problem for own in FAMILIES.values() for name, problem in own.items()}
FIRST_SEED = {
    name: seed
    for lists in _FAMILIES.values()
    for seed, own in zip((0, 1000), lists, strict=True)
    for name in own
}
