"""The published Kriging model of each output, and the loop that the papers' methods share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from torch import Tensor

from mfbo.acquisitions.constraints import ConstraintViews
from mfbo.methods.design import affordable_counts, propose_design
from mfbo.methods.draft import Draft
from mfbo.methods.history import History, Status
from mfbo.methods.protocol import Method, Proposal, State
from mfbo.methods.search import Found, Score, Search
from mfbo.models.checks import check_choice
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.trend import PUBLISHED_TRENDS
from mfbo.optim.cube import SEARCHES
from mfbo.optim.population import PopulationSearch


class Models:
    """The objective's model, then each constraint's. Their last input is the history's level."""

    def __init__(
        self, history: History, method: "KrigingMethod", state: State, *, refit: bool = True
    ) -> None:
        self.history, self._refit = history, refit
        saved = state.get("models") or [None] * history.Y.shape[1]
        self.members = [self._fit(output, method, warm) for output, warm in enumerate(saved)]
        state["models"] = [
            {name: value.tolist() for name, value in model.state_dict().items()}
            for model in self.members
        ]
        self.objective, *self.constraints = self.members
        self.levels = [int(level) for level in self.objective.fidelities]
        self.costs = [history.costs[level] for level in self.levels]

    def as_list(self) -> ModelListGP:
        return ModelListGP(*self.members)

    def inputs(self, X: Tensor, level: Tensor | int) -> Tensor:
        """`... x d` designs at their levels, as the models take them."""
        features = self.history.domain.features(X)
        return _with_level(features, torch.zeros_like(X[..., 0]) + level)

    def unsettled(self, draft: Draft) -> Tensor | None:
        """Pending and failed points, which have no value but must repel all the same."""
        X, level = draft.points(Status.PENDING, Status.FAILED)
        known = torch.isin(level, level.new_tensor(self.levels))
        return self.inputs(X[known], level[known]) if known.any() else None

    @cached_property
    def views(self) -> ConstraintViews:
        return ConstraintViews(self.constraints)

    def _fit(self, output: int, method: "KrigingMethod", warm: Any) -> HierarchicalKriging:
        history = self.history
        rows = method.training_rows(history, output)
        X = self.inputs(history.X[rows], history.level[rows])
        model = HierarchicalKriging(
            X,
            history.Y[rows, output].unsqueeze(-1),
            form="published",
            kernel=method.kernel,
            trend=method.trend,
            nugget=method.nugget,
            noisy=bool(history.noisy),
            bounds=torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])]),
        )
        if warm and len(warm["log_variance"]) == len(model.fidelities):
            like = model.state_dict()
            model.load_state_dict({name: like[name].new_tensor(warm[name]) for name in like})
        if self._refit:  # with few points the likelihood has many peaks, and a restart costs little
            fit_gpytorch_mll(model.mll(), optimizer_kwargs={"restarts": 4 if len(X) < 60 else 2})
        return model


def _with_level(features: Tensor, level: Tensor) -> Tensor:
    return torch.cat([features, level.unsqueeze(-1).to(features)], dim=-1)


def as_score(*terms: Callable[[Tensor], Tensor]) -> Score:
    """The sum of acquisitions of `batch x 1 x (features + 1)` points, as a search takes it."""

    def score(features: Tensor, level: Tensor) -> Tensor:
        X = _with_level(features, level).unsqueeze(-2)
        return torch.stack([term(X) for term in terms]).sum(0)

    return score


@dataclass(frozen=True, kw_only=True)
class KrigingMethod(Method):
    """Run a first design, then refit and pick points until the budget ends.

    Args:
        top_points: In the first design; by default the paper's number.
        cheap_points: The same, at each cheaper level.
        optimizer: `"isma"`, `"sma"` or `"pso"`.
        kernel: `"gaussian"` or `"matern52"`.
        trend: `"centred"`, `"uncentred"` or `"affine"`.
        nugget: The share of the process variance that is added to the diagonal.
    """

    top_only: ClassVar[bool] = False

    top_points: int | None = None
    cheap_points: int | None = None
    optimizer: str = "isma"
    kernel: str = "gaussian"
    trend: str = "centred"
    nugget: float = 1e-12

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, SEARCHES)
        check_choice("kernel", self.kernel, KERNEL_NAMES)
        check_choice("trend", self.trend, PUBLISHED_TRENDS)
        self._require("nugget", 0 < self.nugget < 1e-2, "between 0 and 0.01")
        for option in ("top_points", "cheap_points"):
            count = getattr(self, option)
            self._require(option, count is None or count >= 1, "1 or more")

    @abstractmethod
    def choose(self, draft: Draft, models: Models, search: Search, state: State) -> None:
        """Add the next points to `draft`. To add none means that the criterion found none."""

    def usual_top_points(self, dim: int) -> int:
        return 3 * dim

    def population_search(self) -> PopulationSearch:
        return SEARCHES[self.optimizer]

    def training_rows(self, history: History, output: int) -> Tensor:
        rows = history.has(output)
        return rows & (history.level == history.top) if self.top_only else rows

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        draft, dim = Draft(history, n), history.domain.dim
        counts = [0 if self.top_only else self.cheap_points or 6 * dim] * history.top
        counts.append(self.top_points or self.usual_top_points(dim))
        propose_design(draft, affordable_counts(history, counts, share=0.6))
        models, search = None, Search(draft, self.population_search(), state=state)
        self._serve_queue(draft, state)
        while draft.open() and not (draft.proposals and state.get("hold")):
            before = len(draft.proposals)
            if self._can_model(history):
                models = models or Models(history, self, state)
                self.choose(draft, models, search, state)
                self._serve_queue(draft, state)
                if models.levels[0] < history.top:
                    self._confirm_last(draft, before, models, search)
            if len(draft.proposals) == before:
                top_first = self.top_only or models is not None
                if not draft.fill_space(draft.levels()[-1:] if top_first else draft.levels()):
                    break
        return draft.proposals, state

    def open_levels(self, draft: Draft, models: Models) -> list[int]:
        return [level for level in draft.levels() if level in models.levels]

    def _can_model(self, history: History) -> bool:
        top = history.level == history.top
        return all((history.has(output) & top).any() for output in range(history.Y.shape[1]))

    def _serve_queue(self, draft: Draft, state: State) -> None:
        """Hand out points that an iteration chose together, as far as they are asked for."""
        queue = state.get("queue", [])
        while queue and draft.open():
            point, level, tag = queue.pop(0)
            x = draft.history.X.new_tensor(point)
            if level in draft.levels() and draft.is_new(x, level):
                draft.add(x, level, tag)

    def _confirm_last(self, draft: Draft, first: int, models: Models, search: Search) -> None:
        """Give the last top run that the budget allows to the predicted optimum, if untried."""
        history = draft.history
        if len(draft.proposals) == first or draft.left >= history.costs[-1]:
            return
        if draft.proposals[-1].level == history.top:
            last = draft.proposals.pop()
            guess = predicted_optimum(models, search)
            new = guess is not None and draft.is_new(guess.x, history.top)
            draft.proposals.append(Proposal(guess.x, history.top) if guess and new else last)


def predicted_optimum(models: Models, search: Search) -> Found | None:
    """The least top-level mean, among designs whose constraints hold by a deviation."""
    history, spread = models.history, models.objective.train_targets.std(correction=0)

    def merit(X: Tensor) -> Tensor:
        value = -models.objective.moments(X)[0]
        for model in models.constraints:
            mean, variance = model.moments(X)
            excess = (mean + variance.sqrt()).clamp_min(0)
            value = value - 1e3 * spread * excess / model.train_targets.abs().max().clamp_min(
                1e-300
            )
        return value.squeeze(-1)

    sites = history.X[history.has() & history.allowed]
    return search.best(as_score(merit), [history.top], initial=sites, repeats=True)
