"""One run of a tool on a problem: the seed's box, the charges, and the way to the target."""

import time
import warnings
from functools import cache

import numpy as np
from scipy.optimize import differential_evolution, minimize
from scipy.stats import qmc

from suite.cache import Cache, Over
from suite.wide.problems import PROBLEMS

TARGET = 0.005  # of the median gap to the optimum over the problem's box
CPU_LIMIT = 300.0
_WIDTH = 0.6  # of a seed's box, within the problem's


def _reference(problem):
    """The best feasible design that long searches find, and the median gap to its value."""
    sample = qmc.Sobol(problem.dim, seed=0).random(128 if problem.is_slow else 8192)
    values = problem.outputs(sample)
    sizes = np.maximum(np.subtract(*np.quantile(values, [0.9, 0.1], axis=0)), 1e-9)

    def rank(outputs):
        violation = (outputs[:, 1:] / sizes[1:]).clip(min=0).sum(1)
        return np.where(violation > 0, 1e6 * (1 + violation), outputs[:, 0] / sizes[0])

    box = [(0, 1)] * problem.dim
    starts = list(sample[rank(values).argsort()[:3]])
    if not problem.is_slow:
        options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-9}
        starts = [
            differential_evolution(
                lambda U: rank(problem.outputs(U.T)),
                box,
                strategy="rand1bin",
                maxiter=600,
                rng=k,
                **options,
            ).x
            for k in range(2)
        ]
    scaled = cache(lambda *u: problem.outputs([np.clip(u, 0, 1)])[0] / sizes)
    limits = [{"type": "ineq", "fun": lambda u: -scaled(*u)[1:] - 1e-6}] * bool(problem.constraints)
    local = {"bounds": box, "constraints": limits, "method": "COBYQA"}
    effort = {"initial_tr_radius": 0.1, "final_tr_radius": 1e-5, "maxfev": 40 * problem.dim}
    ends = [minimize(lambda u: scaled(*u)[0], u, options=effort, **local).x for u in starts]
    found = np.clip([*starts, *ends], 0, 1)
    outputs = problem.outputs(found)
    best = rank(outputs).argmin()
    assert (outputs[best, 1:] <= 0).all()
    return {
        "x": found[best].tolist(),
        "optimum": outputs[best, 0],
        "usual_gap": np.median(np.abs(values[:, 0] - outputs[best, 0])),
    }


def reference(name, problem):
    store = Cache("wide-targets")
    while name not in store.read():
        store.fill({name: lambda: _reference(problem)})
        time.sleep(0.1)  # another process may be at it
    return store.read()[name]


class Meter:
    """Evaluates a problem for one tool and seed, and raises `Over` when that run has ended.

    The tool sees a unit cube. For each seed that is another part of the problem's box, which holds
    the optimum at a random place, and its inputs are permuted and reflected.
    """

    def __init__(self, name, seed, *, to_the_end=False, problems=PROBLEMS):
        self.task, self.seed = problems[name], seed
        self.reference = reference(name, self.task)
        self.to_the_end, self.rng = to_the_end, np.random.default_rng([seed, *name.encode()])
        task, optimum = self.task, np.array(self.reference["x"])
        self.columns, self.flip = self.rng.permutation(task.dim), self.rng.random(task.dim) < 0.5
        self.low = self.rng.uniform((optimum - _WIDTH).clip(min=0), optimum.clip(max=1 - _WIDTH))
        self.width = np.full(task.dim, _WIDTH)
        discrete = [*task.integers, *task.choices]
        self.low[discrete], self.width[discrete] = 0.0, 1.0
        # The numbers of values, by the tool's own columns.
        self.integers = {int(self.columns[k]): count for k, count in task.integers.items()}
        self.choices = {int(self.columns[k]): count for k, count in task.choices.items()}

        self.size = self.reference["usual_gap"]
        self.cost, self.gap, self.reached_at, self.outcome = 0.0, None, None, "missed"
        self.progress = []  # the cost and the gap, whenever that has fallen
        self.thinking, self.suggestions, self.in_design = 0.0, 0, True
        self.clock = time.process_time()

    def point(self, U):
        """The problem's own `n x d` points for the tool's."""
        return self.low + self.width * np.where(self.flip, 1 - U, U).clip(0, 1)[:, self.columns]

    def __call__(self, u, level=-1):
        task, level = self.task, level % len(self.task.costs)
        self.thinking += time.process_time() - self.clock
        self.suggestions += not self.in_design
        if self.cost + task.price(level) > task.budget + 1e-9:
            raise Over
        self.cost += task.price(level)
        (outputs,) = task.outputs(self.point(np.asarray(u, dtype=float).reshape(1, -1)), level)
        if level == len(task.costs) - 1 and (outputs[1:] <= 0).all():
            gap = (outputs[0] - self.reference["optimum"]) / self.size
            if self.gap is None or gap < self.gap:
                self.gap = gap
                self.progress.append((round(self.cost, 3), float(f"{gap:.3g}")))
            if gap <= TARGET and self.reached_at is None:
                self.outcome, self.reached_at = "reached", self.cost
                if not self.to_the_end:
                    raise Over
        if self.thinking > CPU_LIMIT:
            self.outcome = "unfinished" if self.reached_at is None else "reached"
            self.to_the_end = False
            raise Over
        outputs[0] += task.noise * self.size * self.rng.standard_normal()
        self.clock = time.process_time()
        return outputs

    def result(self):
        """The `gap` is only that of a run to the budget, and None if nothing was feasible."""
        gap = {"gap": None if self.gap is None else float(f"{self.gap:.3g}")}
        return {
            "outcome": self.outcome,
            "cost": round(self.reached_at or self.cost, 3),
            "seconds": round(self.thinking, 2),
            "suggestions": self.suggestions,
            **(gap if self.to_the_end else {}),
        }


def play(loop, name, seed, *, traced=False, **options):
    meter = Meter(name, seed, **options)
    try:
        with warnings.catch_warnings(action="ignore"):
            loop(meter)
    except Over:
        pass
    except Exception as error:  # for mfbo, a fallback warning too
        meter.outcome = f"failed: {type(error).__name__}"
    return meter.result() | ({"progress": meter.progress} if traced else {})
