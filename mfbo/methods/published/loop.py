"""The loop that the papers' Kriging methods share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.design import affordable_counts, propose_design
from mfbo.methods.parts.search import Search
from mfbo.methods.protocol import Method, Proposal, State
from mfbo.methods.published.models import Models, predicted_optimum
from mfbo.models.checks import check_choice
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.published_trend import PUBLISHED_TRENDS
from mfbo.optim.cube import SEARCHES, resolve_search
from mfbo.optim.population import PopulationSearch


@dataclass(frozen=True, kw_only=True)
class KrigingMethod(Method):
    """Run a first design, then refit and pick points until the budget ends.

    Args:
        top_points: The number of top runs in the first design. By default it is the paper's.
        cheap_points: The number of runs at each cheaper level in the first design.
        optimizer: `"isma"`, `"sma"` or `"pso"`.
        kernel: `"gaussian"`, `"matern52"` or `"matern32"`.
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
    def choose(self, batch: Batch, models: Models, search: Search, state: State) -> None:
        """Add the next points to `batch`. To add none means that the criterion found none."""

    def usual_top_points(self, dim: int) -> int:
        return 3 * dim

    def population_search(self, history: History) -> PopulationSearch:
        return resolve_search(self.optimizer, history.device)

    def models(self, history: History, state: State, *, refit: bool = True) -> Models:
        rows = history.runs.level >= (history.top if self.top_only else 0)
        options = {"kernel": self.kernel, "trend": self.trend, "nugget": self.nugget}
        return Models(history, rows, state, refit=refit, **options)

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        batch = Batch(history, n)
        dim = history.domain.dim
        counts = [0 if self.top_only else self.cheap_points or 6 * dim] * history.top
        counts.append(self.top_points or self.usual_top_points(dim))
        propose_design(batch, affordable_counts(history, counts, share=0.6))
        models = None
        search = Search(batch, self.population_search(history), state=state)
        self._serve_queue(batch, state)
        while batch.open() and not (batch.proposals and state.get("hold")):
            before = len(batch.proposals)
            if self._can_model(history):
                models = models or self.models(history, state)
                self.choose(batch, models, search, state)
                self._serve_queue(batch, state)
                if models.levels[0] < history.top:
                    self._confirm_last(batch, before, models, search)
            if len(batch.proposals) == before:
                top_first = self.top_only or models is not None
                if not batch.fill_space(batch.levels()[-1:] if top_first else batch.levels()):
                    break
        return batch.proposals, state

    def open_levels(self, batch: Batch, models: Models) -> list[int]:
        return [level for level in batch.levels() if level in models.levels]

    def _can_model(self, history: History) -> bool:
        top = history.level == history.top
        return all((history.has(output) & top).any() for output in range(history.outputs))

    def _serve_queue(self, batch: Batch, state: State) -> None:
        """Hand out points that an iteration chose together, as far as they are asked for."""
        queue = state.get("queue", [])
        while queue and batch.open():
            point, level, tag = queue.pop(0)
            x = batch.history.X.new_tensor(point)
            if level in batch.levels() and batch.is_new(x, level):
                batch.add(x, level, tag)

    def _confirm_last(self, batch: Batch, first: int, models: Models, search: Search) -> None:
        """Give the last top run that the budget allows to the predicted optimum, if untried."""
        history = batch.history
        if len(batch.proposals) == first or batch.left >= history.costs[-1]:
            return
        if batch.proposals[-1].level == history.top:
            last = batch.proposals.pop()
            guess = predicted_optimum(models, search)
            new = guess is not None and batch.is_new(guess.x, history.top)
            batch.proposals.append(Proposal(guess.x.cpu(), history.top) if guess and new else last)
