"""All that a method knows of a study, as tensors that grow with it. A row is an observation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mfbo.methods.domain import Domain
from mfbo.methods.fidelities import Fidelities
from mfbo.methods.runs import Observation, Runs, Status
from mfbo.methods.uncertainty import Uncertainty
from mfbo.models.tensors import is_gpu

__all__ = ["History", "Observation", "Status"]


class Composite(NamedTuple):
    """An output that is a formula of a design and of some of the simulator's own outputs."""

    parts: tuple[int, ...]  # the K columns of `Runs.parts` that it takes
    function: Callable[[Tensor, Tensor], Tensor]  # of `... x d` designs and `... x K` values


class Misfit(NamedTuple):
    """An objective that is a sum of squares."""

    residuals: slice  # of `Runs.parts`
    of_zero: float  # its value for a simulator that returns zeros


class _Column:
    """A column of the runs, which goes to the device when it is first read after a change."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, history: "History", _: type) -> Tensor:
        return vars(history).setdefault(self.name, history.tensor(getattr(history.runs, self.name)))


class History:
    """A study's n runs as tensors on its device, with d inputs and m constraints.

    Attributes:
        X: `n x d`, on the unit cube unless a past run lies outside the bounds. An integer or a
            choice divides its axis into equal cells.
        level: `n`, 0 for the cheapest.
        objective: The `n` values to minimize, NaN where a run is pending or has failed. A huge
            bad value, such as a penalty, is lowered to a little above the others.
        excess: `n x m`, how far each constraint is exceeded: feasible at or below 0, or NaN.
        tags: What each run was proposed with.
        pending: The set of rows that still wait for their result.
        costs: What a run at each level is expected to cost.
        top: The level of the truth.
    """

    # A row is an observation, and by steps a trial has many. `runs` has these columns as arrays.
    trial = _Column()  # the id of the trial that the row belongs to
    X = _Column()
    level = _Column()  # on a range, 1 stands for all places between the ends
    Y = _Column()  # n x (k + m): the objectives, to minimize, then each g
    status = _Column()
    allowed = _Column()  # whether the design is within the bounds and keeps the rules
    design = _Column()  # a number that the rows of one design share
    resumable = _Column()  # whether a run could go on from here
    place = _Column()  # how far the fidelity is from the cheapest, at 0, to the truth, at 1

    def __init__(
        self,
        domain: Domain,
        costs: Sequence[float],
        limits: Sequence[tuple[float, bool]] = (),
        *,
        objectives: int = 1,
        parts: int = 0,
        seed: int = 0,
        noisy: bool | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.domain = domain
        self.seed = seed
        self.noisy = noisy
        self.device = torch.device(device)
        self.fidelities = Fidelities.of(costs)
        self.limits = list(limits)  # each constraint's limit, and whether it is an upper one
        self.objectives = objectives
        self.ceilings: dict[int, int] = {}  # the constraints that limit an objective -> that one
        self.formulas: dict[int, Callable[[Tensor], Tensor]] = {}  # outputs that `... x d` fix
        self.composites: dict[int, Composite] = {}  # those that are formulas of other outputs
        self.uncertainty: Uncertainty | None = None
        self.misfit: Misfit | None = None
        self.optimizes = True  # if not, the objectives are only to be modelled
        self.continues = False  # whether a design's next level costs only the difference
        self.by_steps = False  # whether levels are a training's steps, at which it can be stopped
        self.budget = self.budget_left = float("inf")  # the latter is less what is pending
        self.proposed = 0
        self.tags: list[Any] = []
        self.pending: set[int] = set()
        self.failed: set[int] = set()
        self.scratch: dict[str, Any] = {}  # caches, which must never change a proposal
        self.runs = Runs(domain.dim, self.top, objectives, len(limits), parts)
        self.on_gpu = is_gpu(self.device)

    def __len__(self) -> int:
        return len(self.tags)

    @property
    def costs(self) -> list[float]:
        return self.fidelities.level_costs

    @property
    def fixed_level(self) -> int | None:
        """The only level that may be run now, if the user has asked for one."""
        return None if self.fidelities.fixed is None else self.fidelities.fixed.level

    @property
    def top(self) -> int:
        return len(self.costs) - 1

    @property
    def outputs(self) -> int:
        return self.runs.Y.shape[1]

    @property
    def learned(self) -> list[int]:
        """The outputs that only a run can give."""
        return [output for output in range(self.outputs) if output not in self.formulas]

    @property
    def objective(self) -> Tensor:
        """The `n` values to minimize, of the first objective."""
        return self.split(self.Y)[0]

    @property
    def values(self) -> Tensor:
        """The `n x k` values of all objectives."""
        return self.Y[:, : self.objectives]

    @property
    def excess(self) -> Tensor:
        """The `n x m` values of g."""
        return self.split(self.Y)[1]

    def split(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `...` objective and the `... x m` values of g among these outputs."""
        return Y[..., 0], Y[..., self.objectives :]

    def record(self, rows: dict[int, Observation]) -> None:
        """Write new and changed rows."""
        if not rows:
            return
        if any(index < len(self) and index not in self.pending for index in rows):
            self.scratch.clear()  # it may rest on a result that has changed
        self.tags.extend([None] * (max(rows) + 1 - len(self)))
        for index, row in rows.items():
            self.tags[index] = row.tag
            for status, members in [(Status.PENDING, self.pending), (Status.FAILED, self.failed)]:
                (members.add if row.status == status else members.discard)(index)
        self.runs.record(rows, len(self))
        if self.runs.is_capped().any():  # the cap moves with the other values
            self.scratch.clear()
        for name in vars(self.runs).keys() & vars(History).keys():
            vars(self).pop(name, None)

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return an array on the device. On a CPU, the two share their memory."""
        return torch.from_numpy(values).to(self.device)

    def generator(self, *stream: int) -> Generator:
        """Return a generator seeded by the study's seed and `stream`, or the proposals' count."""
        entropy = [self.seed, len(stream), *(stream or [self.proposed])]
        seed = np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]
        return Generator(self.device).manual_seed(int(seed) >> 1)

    def runs_worth(self, level: int, top_runs: float, most: int) -> int:
        """Return how many runs at a level cost as much as `top_runs`, up to `most`."""
        return int(min(top_runs * self.costs[-1] / self.costs[level] + 1e-9, most))

    def has(self, output: int = 0) -> Tensor:
        """Return the `n` mask of finished runs that gave this output."""
        return self.tensor(self.runs.has(output))

    def feasible(self) -> Tensor:
        """Return the `n` mask of allowed runs that gave the objectives and broke no constraint."""
        return self.tensor(self.runs.feasible())

    def best_row(self, level: int) -> int | None:
        """Return the feasible run with the least objective at a level."""
        return self.runs.best_row(level)

    def inputs(self, features: Tensor, level: Tensor | int) -> Tensor:
        """Return `... x features` designs at their levels, as a model takes them.

        If the study has several levels, a last column runs from 0 for the cheapest to 1.
        """
        if not self.top:
            return features
        if isinstance(level, int):
            return pad(features, (0, 1), value=level / self.top)
        return self.inputs_at(features, level.to(features) / self.top)

    def inputs_at(self, features: Tensor, place: Tensor) -> Tensor:
        """Return `... x features` designs at `...` places, as a model takes them."""
        if not self.top:
            return features
        return torch.cat([features, place.expand(features.shape[:-1]).unsqueeze(-1)], dim=-1)

    def ceiling(self) -> Tensor:
        """Return the `k` values above which the limits allow no objective."""
        most = [float("inf")] * self.objectives
        for constraint, objective in self.ceilings.items():
            bound, upper = self.limits[constraint]
            most[objective] = bound if upper else -bound
        return self.tensor(np.array(most))
