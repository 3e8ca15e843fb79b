"""One run of the simulator."""

from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from mfbo.spec.fidelities import Fidelity
from mfbo.spec.values import copied

TrialState = Literal["pending", "done", "failed"]
RETRACTED = "retracted"  # the error of a trial whose result was taken back
# These begin the errors of trials that cost nothing, and are not held against their designs.
WITHDRAWN, EXCUSED = "withdrawn: ", "the set-up failed: "
# Tags of runs that the method did not choose: to test the set-up, and since the method raised.
CHECK, FALLBACK = "check", "fallback"
CUT_OFF = "the run was cut off in mid-curve"  # with its study, which says nothing of the design
BY_SCHEDULER = "ended by the scheduler: "  # which begins an error that says nothing of it either
TIMED_OUT = "timed out after"  # begins the error of a run that exceeded the user's `timeout`
Report = tuple[int, int, dict[str, Any]]  # a trial's id, a step, and its outputs


class PreviousRun(NamedTuple):
    """The same design's finished run at the highest lower fidelity."""

    id: int
    fidelity: Fidelity
    value: float | None
    outputs: dict[str, Any]
    folder: Path


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A run as it stood when it was read: `study.trials` has the latest.

    Attributes:
        id: Counts from 0.
        x: The design, in the user's units.
        fidelity: A key of `fidelities` or a value on their range; None without them. With `Steps`,
            the step at which the run ended, or while it is pending, up to which it may go so far.
        state: `"pending"`, `"done"` or `"failed"`.
        value: The objective, or the first of several, once the run is done and has given it.
        outputs: All that the simulator returned.
        cost: What the run took from the budget; while it is pending, what it is expected to.
        error: Why it failed.
        previous: The run to continue from, as in a `TrialContext`; or None.
        reports: With `Steps` or `continues`, the outputs at each step or fidelity so far, those of
            the runs that this one went on from included.
        curve: The objective's values among those.
        best_step: With `Steps(score="best")`, the step whose outputs are the run's result.
        run_id: The id of the first trial of its training, which all that go on from it share.
        run_seed: A seed for that training, below 2**31.
    """

    id: int
    x: dict[str, Any]
    fidelity: Fidelity
    state: TrialState = "pending"
    value: float | None = None
    outputs: dict[str, Any] = field(default_factory=dict)
    cost: float = 0.0
    error: str | None = None
    previous: PreviousRun | None = field(default=None, repr=False, compare=False)
    reports: dict[Any, dict[str, Any]] = field(default_factory=dict, repr=False)
    curve: dict[Any, float] = field(default_factory=dict, repr=False)
    best_step: int | None = field(default=None, repr=False, compare=False)
    run_id: int = field(default=0, repr=False, compare=False)
    run_seed: int = field(default=0, repr=False, compare=False)

    _tag: Any = field(default=None, repr=False)
    _added: bool = field(default=False, repr=False)
    _void: bool = field(default=False, repr=False)
    _previous: int | None = field(default=None, repr=False)
    _measured: float | None = field(default=None, repr=False, compare=False)
    _owner: str | None = field(default=None, repr=False, compare=False)
    _asked_at: float = field(default=0.0, repr=False, compare=False)
    _folders: Path = field(default=Path(), repr=False, compare=False)

    @property
    def folder(self) -> Path:
        """The trial's own folder, for its checkpoint. It is made when a pending trial's is used."""
        folder = self._folders / str(self.id)
        if self.state == "pending":
            folder.mkdir(parents=True, exist_ok=True)
        return folder


class Notes(NamedTuple):
    """What mfbo's own packages keep about a trial, beyond what users see."""

    tag: Any  # the method's own note
    added: bool  # came from `add`, not from `ask`
    void: bool  # failed through no fault of the design
    previous: int | None  # the run that it could go on from
    measured: float | None  # the cost of one whole attempt
    owner: str | None  # the `run` that has it
    asked_at: float


_get_notes = attrgetter(*(f"_{name}" for name in Notes._fields))


def notes_of(trial: Trial) -> Notes:
    return Notes(*_get_notes(trial))


def noted(trial: Trial, **notes: Any) -> Trial:
    """Return a copy with some of its `Notes` replaced."""
    return replace(trial, **{f"_{name}": value for name, value in notes.items()})


def detached(trial: Trial, folders: Path, **more: Any) -> Trial:
    """Return a copy that a user can change without changing the study's records."""
    x, outputs = copied(trial.x), copied(trial.outputs)
    return replace(trial, x=x, outputs=outputs, _folders=folders, **more)


def seed_of(study_seed: int, trial_id: int) -> int:
    """Return a trial's seed, which is below 2**31."""
    return int(np.random.SeedSequence([study_seed, trial_id]).generate_state(1)[0] >> 1)


def awaits_result(trial: Trial) -> bool:
    """Return whether a result may still be told: a withdrawn trial may have been under way."""
    return trial.state == "pending" or (trial.error or "").startswith(WITHDRAWN)
