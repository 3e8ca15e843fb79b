"""VF-CLCB and its parallel form (Cheng, Lin and Yi 2022)."""

import math
from copy import copy
from dataclasses import dataclass

from torch import Tensor

from mfbo import acquisitions
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.kriging import levels_of
from mfbo.methods.parts.search import Found, Search, as_score, near_best
from mfbo.methods.protocol import State
from mfbo.methods.published.loop import KrigingMethod
from mfbo.methods.published.models import Models
from mfbo.optim.cube import GPU_POPULATION
from mfbo.optim.population import PopulationSearch
from mfbo.optim.pso import PSO

_MOST_IN_A_SLOT = 25  # the paper's largest cost ratio; each point takes a search


@dataclass(frozen=True, kw_only=True)
class VFCLCB(KrigingMethod):
    """One criterion learns the edge of the feasible set, and another looks for the optimum in it.

    Args:
        batch: Workers in a round of the parallel form, which an `ask` hands out whole. A worker
            gets one top run, or as many cheap ones as cost the same. By default `ask(n)` is such
            a round for n workers, and `ask(1)` follows the serial form.
        doubt: The serial form runs a constraint point only within this many deviations of the edge.
        mistakes: The share of wrongly predicted signs that moves a worker to the constraints.
    """

    name = "vf-clcb"
    optimizer: str = "pso"
    batch: int | None = None
    doubt: float = 1.96
    mistakes: float = 0.4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("batch", self.batch is None or self.batch >= 1, "1 or more")
        self._require("doubt", self.doubt > 0, "positive")
        self._require("mistakes", 0 <= self.mistakes <= 1, "a share from 0 to 1")

    def population_search(self, history: History) -> PopulationSearch:
        # The optimum sits on the penalty's kinks, where a gradient polish cannot finish the job.
        if self.optimizer == "pso":
            return PSO(population=GPU_POPULATION if history.on_gpu else 40, generations=80)
        return super().population_search(history)

    def choose(self, batch: Batch, models: Models, search: Search, state: State) -> None:
        workers = self.batch or int(batch.n) - len(batch.proposals)
        self._learn_from_last_round(batch.history, state, workers)
        # The round is planned whole on a copy, and then handed out as it is asked for.
        plan = copy(batch)
        plan.proposals = list(batch.proposals)
        plan.n = math.inf
        search = Search(plan, search.optimizer, num_polished=2, polish_iterations=10)
        round_ = _Round(plan, models, search, state["flag"])
        if workers == 1:
            round_.serial(self.doubt)
        else:
            for_edge = min(state["edge_slots"], workers - 1) if models.constraints else 0
            for criterion in ["constraint"] * for_edge + ["objective"] * (workers - for_edge):
                round_.fill_slot(criterion, _MOST_IN_A_SLOT if self.batch else workers)
        chosen = plan.proposals[len(batch.proposals) :]
        state["queue"] = [[p.x.tolist(), p.level, p.tag] for p in chosen]
        state["hold"] = self.batch is not None

    def _learn_from_last_round(self, history: History, state: State, workers: int) -> None:
        """Update `flag`, and the split of the workers between the two criteria."""
        best = history.runs.best_value(history.top)
        finished = len(history) - len(history.pending)
        if state.get("workers") != workers:
            state.update(workers=workers, edge_slots=workers - workers // 2)
        if "flag" not in state:
            state.update(flag=1, best=best, finished=finished, first_row=len(history))
        if finished == state["finished"]:
            return
        improved = best is not None and (state["best"] is None or best < state["best"])
        wrong = [
            _mispredicted([history.runs.Y[row, k] for k in history.learned if k], tag)
            for row in range(state["first_row"], len(history))
            if isinstance(tag := history.tags[row], list) and history.status[row] == Status.DONE
        ]
        if wrong and sum(wrong) >= self.mistakes * len(wrong):
            state["edge_slots"] = min(state["edge_slots"] + 1, workers - 1)
        elif not improved:
            state["edge_slots"] = max(state["edge_slots"] - 1, 0)
        flag = 1 if improved else state["flag"] + 1
        state.update(flag=flag, best=best, finished=finished, first_row=len(history))


def _mispredicted(excesses: list[float], breaks: list[bool]) -> bool:
    pairs = zip(excesses, breaks, strict=True)
    return any((g > 0) != broken for g, broken in pairs if not math.isnan(g))


class _Round:
    """Chooses the points of one iteration. Each is tagged with the constraints it should break."""

    def __init__(self, plan: Batch, models: Models, search: Search, flag: int) -> None:
        self.plan, self.models, self.search, self.history = plan, models, search, plan.history
        names = ["objective", "constraint"] if models.constraints else ["objective"]
        self.criteria = {
            name: acquisitions.VFCLCB(
                models.as_list(), costs=models.costs, criterion=name, flag=flag, maximize=False
            )
            for name in names
        }

    def serial(self, doubt: float) -> None:
        """Propose an edge point if that is in doubt, and an objective point unless it is close."""
        edge = self._best("constraint") if self.models.constraints else None
        target = self._best("objective")
        none_feasible = self.history.best_row(self.history.top) is None
        if edge and (none_feasible or self._in_doubt(edge, doubt)):
            self._add(edge)
            if target and target.level == edge.level:
                radius = 1e-3 if edge.level == self.history.top else 1e-4
                target = target if (target.x - edge.x).norm() > radius else None
        if target and target.level in self.plan.levels():
            self._add(target)

    def fill_slot(self, criterion: str, most: int) -> None:
        """Propose one top run, or the cheap runs that take as long."""
        found = self._best(criterion)
        if found is None:
            return
        level = found.level
        self._add(found)
        for _ in range(self.history.runs_worth(level, 1, most) - 1):
            if found := self._best(criterion, only=level):
                self._add(found)

    def _best(self, name: str, only: int | None = None) -> Found | None:
        models = self.models
        criterion = self.criteria[name]
        informative = models.constraints if name == "constraint" else []
        levels = [
            level
            for level in self.plan.levels()
            if only in (None, level)
            and all(level in levels_of(self.history, m) for m in [models.objective, *informative])
        ]
        if not levels:
            return None
        criterion.set_X_pending(models.unsettled(self.plan))
        initial = near_best(self.plan, self.history.top) if name == "objective" else None
        found = self.search.by_level(as_score(self.history, criterion), levels, initial=initial)
        if not found:
            return None
        best = max(found, key=lambda f: (f.score, f.level))
        highest = found[-1]
        if name == "constraint":
            return best
        # The levels tie where the whole box looks infeasible, and the higher one wins a near tie.
        lost = bool(models.constraints) and self._scaled_constraints(best.x).max() > 1e-4
        spread = float(models.objective.train_targets.std(correction=0))
        return highest if lost or highest.score >= best.score - 1e-4 * spread else best

    def _in_doubt(self, edge: Found, doubt: float) -> bool:
        worst = int(self._scaled_constraints(edge.x).argmax())
        mean, sigma = self.models.excesses(self._at_top(edge.x))
        return bool((mean.abs() < doubt * sigma)[0, worst])

    def _scaled_constraints(self, x: Tensor) -> Tensor:
        return self.criteria["objective"].top_excesses(self._at_top(x))

    def _at_top(self, x: Tensor) -> Tensor:
        return self.models.inputs(x.unsqueeze(0), self.history.top)

    def _add(self, found: Found) -> None:
        X = self.models.inputs(found.x.unsqueeze(0), found.level)
        breaks = (self.models.excesses(X)[0][0] > 0).tolist() if self.models.constraints else []
        self.plan.add(found.x, found.level, breaks)
