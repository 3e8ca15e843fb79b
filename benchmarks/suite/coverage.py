"""How often two deviations of `predict` cover the truth."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import qmc

from suite.cache import Cache
from suite.meter import Meter, Over
from suite.problems import design
from suite.problems.base import Problem, ellipsoid, rotated
from suite.tables import gather, table, write_sections
from suite.tools.own import mfbo_loop, study_of

SEEDS, _POINTS, _SCATTER = range(1000, 1020), 200, 0.03
_bowl = rotated(3, partial(ellipsoid, condition=4)).levels[0]
PROBLEMS = {
    "bowl3": Problem(3, (lambda U: _bowl(U) + 0.01 * U[:, 0], _bowl), (0.1, 1.0)),
    # At its cost ratio of 100, a long search would make thousands of cheap runs.
    "borehole": replace(design.PROBLEMS["borehole"], costs=(0.2, 1.0)),
    **{name: design.PROBLEMS[name] for name in ("hartmann6", "rosenbrock4")},
    "cooled-plate": design.PROBLEMS["cooled-plate"],
}
STAGES = "a plain design", "a short search", "a long search"


def runs_of(meter):
    """Each stage's runs, as points with their levels. The short search is a third of the long."""
    dim, study = meter.task.dim, study_of(meter)
    with suppress(Over):
        mfbo_loop(meter, study)
    searched = [(list(t.x.values()), t.fidelity) for t in study.trials if t.state == "done"]
    spent = np.cumsum([meter.task.price(level) for _, level in searched])
    hypercube = qmc.LatinHypercube(dim, seed=meter.seed).random
    plain = [(u, k) for k, count in enumerate([10 * dim, dim + 4]) for u in hypercube(count)]
    return plain, searched[: np.searchsorted(spent, spent[-1] / 3)], searched


def judged(meter, runs):
    """Over the box and near the best run: the share covered, and the deviation over the error.

    Then the deviation over the box, as a share of the truth's own.
    """
    study, top = study_of(meter), meter.task.top
    for u, level in runs:
        (outputs,) = meter.task.outputs(meter.point(np.array([u])), level)
        study.add({f"x{k}": float(value) for k, value in enumerate(u)}, outputs[0], fidelity=level)
    shape, found = (_POINTS, meter.task.dim), []
    anywhere = meter.rng.random(shape)
    best = np.array(list(study.best.x.values()))
    for U in (anywhere, (best + _SCATTER * meter.rng.normal(size=shape)).clip(0, 1)):
        prediction = study.predict(U)
        errors = prediction.mean - meter.task.outputs(meter.point(U), top)[:, 0]
        width = np.sqrt(np.mean(prediction.std**2) / np.mean(errors**2))
        found += [np.mean(np.abs(errors) <= 2 * prediction.std), round(width, 3)]
    spread = meter.task.outputs(meter.point(anywhere), top)[:, 0].std()
    return [*found, float(f"{np.sqrt(np.mean(study.predict(anywhere).std ** 2)) / spread:.3g}")]


def _play(name, seed):
    meter = Meter(name, PROBLEMS[name], seed, to_the_end=True)
    return {stage: judged(meter, runs) for stage, runs in zip(STAGES, runs_of(meter), strict=True)}


def main(arguments):
    jobs = {f"{name}/{seed}": partial(_play, name, seed) for name in PROBLEMS for seed in SEEDS}
    results, rows = Cache("coverage", own=True).fill(jobs, arguments), []
    for name, stage in ((name, stage) for name in PROBLEMS for stage in STAGES):
        columns = np.array([run[stage] for run in gather(results, name)]).T
        cells = [
            [f"{share.mean():.0%}", f"{share.min():.0%}", f"{np.median(width):.1f}"]
            for share, width in (columns[:2], columns[2:4])
        ]
        rows.append([name, stage, *cells[0], f"{np.median(columns[4]):.2g}", *cells[1]])
    header = ["problem", "after", "over the box", "worst seed", "width", "over the spread"]
    header += ["near the best", "worst seed", "width"]
    write_sections("model.md", {"coverage": table(header, rows)}, results)
