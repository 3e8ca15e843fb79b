"""One run of a tool on a problem: the seed's box, the charges, and the way to the target."""

import math
import time
import warnings

import moocore
import numpy as np

from suite.targets import reference

_SAME = 0.001  # in every input. A top run this near an earlier one teaches next to nothing


class Over(BaseException):
    """Ends a run from inside the tool under test, past any handler of its own."""


class Meter:
    """Evaluates a problem for one tool and seed, and raises `Over` when that run has ended.

    The tool sees a unit cube. For each seed that is another part of the problem's box, which holds
    the optimum at a random place, and its inputs are permuted and reflected.
    """

    cpu_limit = 300.0

    def __init__(self, name, task, seed, *, to_the_end=False):
        self.name, self.task, self.seed, self.to_the_end = name, task, seed, to_the_end
        self.rng = np.random.default_rng([seed, *name.encode()])
        self.columns, self.flip = self.rng.permutation(task.dim), self.rng.random(task.dim) < 0.5
        self.low, self.width = np.zeros(task.dim), np.full(task.dim, task.width)
        self.reference = reference(name, task) if task.objectives == 1 else {"usual_gap": 1}
        self.size = self.reference["usual_gap"]
        if task.width < 1:
            x = np.array(self.reference["x"])
            self.low = self.rng.uniform((x - task.width).clip(min=0), x.clip(max=1 - task.width))
        discrete = [*task.integers, *task.choices]
        self.low[discrete], self.width[discrete] = 0.0, 1.0
        # The numbers of values, by the tool's own columns.
        self.integers = {int(self.columns[k]): count for k, count in task.integers.items()}
        self.choices = {int(self.columns[k]): count for k, count in task.choices.items()}

        self.cost, self.reached_at, self.outcome = 0.0, None, "missed"
        self.progress = []  # the cost and the gap, whenever that has fallen
        self.top_runs, self.repeated = [], 0.0  # their points, and the cost of those that repeat
        self.thinking, self.suggestions, self.in_design = 0.0, 0, True
        self.clock = time.process_time()

    def point(self, U):
        """The problem's own `n x d` points for the tool's."""
        return self.low + self.width * np.where(self.flip, 1 - U, U).clip(0, 1)[:, self.columns]

    def on_cube(self, column, value):
        """Where the value of a real, an integer or a choice lies on the tool's cube."""
        count = (self.integers | self.choices).get(column)
        return value if count is None else (value + 0.5) / count

    def __call__(self, u, level=-1):
        task, level = self.task, level % len(self.task.costs)
        self.thinking += time.process_time() - self.clock
        self.suggestions += not self.in_design
        if self.cost + task.price(level) > task.budget + 1e-9:
            raise Over
        self.cost += task.price(level)
        u = np.asarray(u, dtype=float).reshape(1, -1)
        (outputs,) = task.outputs(self.point(u), level)
        if level == task.top:
            self._note_top_run(u, outputs)
        if self.thinking > self.cpu_limit:
            self.outcome = "unfinished" if self.reached_at is None else "reached"
            raise Over
        outputs[0] += task.noise * self.size * self.rng.standard_normal()
        self.clock = time.process_time()
        return outputs

    def _note_top_run(self, u, outputs):
        task = self.task
        if any(np.abs(u - earlier).max() < _SAME for earlier in self.top_runs):
            self.repeated += task.price(task.top)
        self.top_runs.append(u)
        if (outputs[task.objectives :] > 0).any():
            return
        gap = float(f"{self._gap(outputs[: task.objectives]):.6g}")
        if not self.progress or gap < self.progress[-1][1]:
            self.progress.append((round(self.cost, 3), gap))
        if gap <= task.target and self.reached_at is None:
            self.outcome, self.reached_at = "reached", self.cost
            if not self.to_the_end:
                raise Over

    def _gap(self, objectives):
        return (objectives[0] - self.reference["optimum"]) / self.size

    def result(self):
        """The `gap`, what was `spent` and the `repeats` are only those of a run to its end."""
        at_the_end = {
            "gap": self.progress[-1][1] if self.progress else None,
            "spent": round(self.cost, 3),
            "repeats": round(self.repeated / max(self.cost, 1e-9), 3),
        }
        return {
            "outcome": self.outcome,
            "cost": round(self.reached_at or self.cost, 3),
            "seconds": round(self.thinking, 2),
            "suggestions": self.suggestions,
            "top runs": len(self.top_runs),
            **(at_the_end if self.to_the_end else {}),
        }


class FrontMeter(Meter):
    """Its gap is minus the hypervolume of the feasible top runs."""

    cpu_limit = math.inf

    def __init__(self, *arguments, reference_point, **options):
        super().__init__(*arguments, **options)
        self.reference_point, self.feasible = reference_point, []

    def _gap(self, objectives):
        self.feasible.append(objectives.copy())
        return -moocore.hypervolume(np.array(self.feasible), self.reference_point)


def play(loop, name, task, seed, *, traced=False, **options):
    """Return one run's result. For mfbo, a fallback warning is a failure too."""
    meter = (Meter if task.objectives == 1 else FrontMeter)(name, task, seed, **options)
    try:
        with warnings.catch_warnings(action="ignore"):
            loop(meter)
    except Over:
        pass
    except Exception as error:
        meter.outcome = f"failed: {type(error).__name__}"
    return meter.result() | ({"progress": meter.progress} if traced else {})


def cost_to(gap, run, task):
    """The cost at which a traced run came within a gap. A miss counts twice the budget."""
    return next((cost for cost, own in run["progress"] if own <= gap), 2 * task.budget)
