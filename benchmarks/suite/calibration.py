"""Calibration beside DFO-LS, and on certified problems."""

import re
import resource
import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from scipy.optimize import least_squares

import mfbo
from suite.cache import run_all
from suite.meter import Over
from suite.problems.calibration import HALVES
from suite.tables import gather, interval, table, write_sections
from suite.timing.histories import clocked

SEEDS, BUDGET, CHEAP = range(1000, 1020), 30, 0.1


class Meter:
    """A measurement with 1% of noise, and the cost to come within 10% of the best fit."""

    def __init__(self, solver, dim, seed):
        rng = np.random.default_rng(seed)
        self.solver, self.dim, self.truth = solver, dim, rng.uniform(0.15, 0.85, dim)
        exact = solver(self.truth, 10)
        self.measured = exact + 0.01 * np.abs(exact).max() * rng.normal(size=len(exact))
        best = least_squares(lambda u: solver(u, 10) - self.measured, self.truth, bounds=(0, 1))
        self.target, self.spent, self.reached, self.stops = 1.1 * 2 * best.cost, 0.0, None, True

    def residuals(self, u, fine=10):
        self.spent += 1 if fine == 10 else CHEAP
        found = self.solver(np.array(u), fine) - self.measured
        if fine == 10 and self.reached is None and found @ found <= self.target:
            self.reached = self.spent
        if self.stops and (self.reached or self.spent > 2 * BUDGET):
            raise Over
        return found


def with_mfbo(meter, seed):
    """It goes on to its budget, and then says which intervals hold the truth."""
    meter.stops = False
    result = mfbo.calibrate(
        lambda x, fine: meter.residuals(list(x.values()), fine) + meter.measured,
        {f"u{k}": (0, 1) for k in range(meter.dim)},
        measured=meter.measured,
        fidelities={1: CHEAP, 10: 1},
        budget=BUDGET,
        seed=seed,
        progress=False,
    )
    pairs = zip(result.intervals.values(), meter.truth, strict=True)
    return {"intervals": [[int(a <= u <= b), round(b - a, 3)] for (a, b), u in pairs]}


def dfols(function, start, first=0.1, last=1e-8, most=1000):
    import dfols

    box = np.zeros(len(start)), np.ones(len(start))
    options = {"rhobeg": first, "rhoend": last, "maxfun": most, "do_logging": False}
    return dfols.solve(function, start, bounds=box, **options).x


def one_stage(meter, _):
    dfols(meter.residuals, np.full(meter.dim, 0.5))


def two_stages(meter, _):
    cheap = dfols(partial(meter.residuals, fine=1), np.full(meter.dim, 0.5), last=0.01)
    dfols(meter.residuals, cheap, first=0.03)


def space_mapping(meter, _):
    """Fit the cheap model, shifted by its error at the last top run."""
    x, shift = np.full(meter.dim, 0.5), 0
    for first, last in [(0.1, 0.01), *[(0.03, 0.001)] * 100]:
        x = dfols(lambda u, shift=shift: meter.residuals(u, 1) + shift, x, first, last)
        shift = meter.residuals(x) - meter.residuals(x, 1)


PEERS = {"two stages": two_stages, "DFO-LS": one_stage, "space mapping": space_mapping}


def play(tool, problem, seed):
    meter, row = Meter(*problem, seed), {}
    with suppress(Over):
        row = tool(meter, seed) or {}
    return row | {"cost": meter.reached if meter.reached and meter.reached <= BUDGET else None}


def solvers(half, arguments):
    def jobs(tools):
        return {
            f"{name}/{solver}/{seed}": partial(play, tool, problem, seed)
            for name, tool in tools.items()
            for solver, problem in HALVES[half].items()
            for seed in SEEDS
        }

    results = run_all("calibration", jobs({"mfbo": with_mfbo}), jobs(PEERS), arguments)

    def costs(tool, solver):
        return np.array([results[f"{tool}/{solver}/{s}"]["cost"] or 2 * BUDGET for s in SEEDS])

    rows = []
    for solver in HALVES[half]:
        holds, widths = np.concatenate(
            [r["intervals"] for r in gather(results, f"mfbo/{solver}")]
        ).T
        cells = [f"{geometric_mean(costs(tool, solver)):.1f}" for tool in ["mfbo", *PEERS]]
        rows.append([solver, *cells, f"{holds.mean():.0%}", f"{np.median(widths):.2f}"])
    logs = ([np.log(costs("mfbo", s) / costs(peer, s)) for s in HALVES[half]] for peer in PEERS)
    ratios = ["{:.2f} ({:.2f} to {:.2f})".format(*interval(own)) for own in logs]
    rows.append(["**mfbo over it**", "", *ratios, "", ""])
    header = ["solver", "mfbo", *PEERS, "intervals that hold", "their width"]
    write_sections("calibration.md", {half: table(header, rows)}, results)


def more_wild(folder):
    """Moré and Wild's problems, from their starts, in a box that is ten times as large."""
    sys.path.append(str(Path(folder) / "py"))
    from dfovec import dfovec
    from dfoxs import dfoxs

    counts = []
    for number, dim, size, power in np.loadtxt(Path(folder) / "data/dfo.dat", int).tolist():
        start = dfoxs(dim, number, 10**power).ravel()
        reach, traces = 10 * max(np.abs(start).max(), 1), ([], [])

        def residuals(u, trace, at=(size, dim, number), start=start, reach=reach):
            found = dfovec(*at[:2], start + reach * (2 * np.array(u) - 1), at[2]).ravel()
            trace.append(found @ found)
            return found

        with suppress(Exception):  # DFO-LS gives up on an overflow
            dfols(
                partial(residuals, trace=traces[1]), np.full(dim, 0.5), 0.005, most=20 * (dim + 1)
            )
        mfbo.calibrate(
            lambda x, own=residuals, trace=traces[0]: own(list(x.values()), trace),
            {f"u{k}": (0, 1) for k in range(dim)},
            measured=np.zeros(size),
            budget=20 * (dim + 1),
            progress=False,
            callback=lambda *_, t=traces: (
                t[0][-1] <= np.nanmin(t[1]) + 1e-6 * (t[1][0] - np.nanmin(t[1]))
            ),
        )
        least, first = np.nanmin(np.concatenate(traces)), traces[1][0]
        goals = [least + share * (first - least) for share in (1e-3, 1e-5)]
        hits = [[np.flatnonzero(np.array(own) <= goal) for own in traces] for goal in goals]
        counts.append(
            [[(own[0] + 1) / (dim + 1) if len(own) else 40 for own in two] for two in hits]
        )
    rows = [
        [
            share,
            *(f"{(own <= 5).sum()}, {(own <= 20).sum()}" for own in pair.T),
            "{:.2f} ({:.2f} to {:.2f})".format(*interval(np.log(pair[:, :1] / pair[:, 1:]))),
        ]
        for share, pair in zip(["1e-3", "1e-5"], np.moveaxis(counts, 1, 0), strict=True)
    ]
    header = ["share of the misfit left", "mfbo solves", "DFO-LS solves", "ratio of the calls"]
    write_sections("calibration.md", {"one level": table(header, rows)})


def nist(folder):
    """From NIST's second start, in a box that reaches well beyond both starts and the answer."""
    missed, files = [], sorted(Path(folder).glob("*.dat"))
    for file in files:
        text = file.read_text()
        numbers = re.findall(r"^ *b\d+ = (.*)", text, re.MULTILINE)
        *starts, certified, deviations = np.array([own.split() for own in numbers], float).T
        y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
        left, formula = re.search(r"(?ms)^ +(y|log\[y\]) += (.*?)\+ +e\s*$", text).groups()
        formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
        names = vars(np) | {"x": x[0], "x1": x[0], "x2": x[-1]}
        ends = np.array([*starts, certified])
        room = np.ptp(ends, axis=0) / 2 + np.abs(ends).min(0) / 4
        space = {
            f"b{k + 1}": pair
            for k, pair in enumerate(zip(ends.min(0) - room, ends.max(0) + room, strict=True))
        }
        result = mfbo.calibrate(
            lambda b, formula=formula, names=names: eval(formula, names, b),  # NIST's own formula
            space,
            measured=y if left == "y" else np.log(y),
            start=dict(zip(space, starts[1], strict=True)),
            budget=30 * (len(space) + 1),
            progress=False,
        )
        off = np.abs((list(result.x.values()) - certified) / deviations).max()
        ratio = np.abs(list(result.calibration.deviations.values()) / deviations - 1).max()
        if not (off <= 0.01 and ratio <= 0.01):
            missed.append(
                [file.stem, f"{off:.2g}", f"{ratio:.1%}".replace("inf%", "not determined")]
            )
    header = [f"missed, of {len(files)}", "worst parameter, in deviations", "worst deviation"]
    write_sections("calibration.md", {"nist": table(header, missed)})


def speed():
    """Five parameters and two levels. A curve is calibrated, or its largest entry is minimized."""

    def seconds(size, **options):
        t = np.linspace(0.1, 1, size)

        def curve(u, fidelity=1):
            return np.cos(np.outer(t, u) * np.arange(2, 7)).sum(1) + 0.1 * (1 - fidelity) * t

        options = options or {"measured": curve(np.full(5, 0.3)) + 0.01 * np.cos(1e3 * t)}
        study, times = (
            mfbo.Study(dict.fromkeys("abcde", (0, 1)), fidelities={0: 1, 1: 10}, **options),
            [],
        )
        for _ in range(100):
            spent, (trial,) = clocked(study.ask)
            study.tell(trial, {"curve": curve(list(trial.x.values()), trial.fidelity)})
            times.append(spent)
        return 1e3 * np.mean(times[30:])

    peak = {"objective": "peak", "derived": {"peak": "max(curve)"}}
    rows = []
    for name, options in [("calibration", {}), ("`max(curve)`", peak)]:
        times = [seconds(size, **options) for size in (1, 1000, 10_000)]
        rows.append([name, *(f"{own:.1f} ms" for own in times)])
    rows.append(["a plain output", f"{seconds(1, objective='curve'):.1f} ms", "", ""])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    rows.append(["peak memory of all these", "", "", f"{memory:.2f} GB"])
    write_sections(
        "calibration.md",
        {"speed": table(["mean time", "1 entry", "1,000", "10,000"], rows)},
    )


def main(arguments):
    warnings.simplefilter("error", mfbo.FallbackWarning)
    if arguments.part in ("nist", "more-wild"):
        if not arguments.data:
            raise SystemExit("This needs --data: see docs/evidence/calibration.md.")
        (nist if arguments.part == "nist" else more_wild)(arguments.data)
    elif arguments.part == "speed":
        speed()
    else:
        solvers(arguments.part or "design", arguments)
