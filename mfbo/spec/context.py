"""What a simulator is told about its run, if it has a parameter named `trial`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mfbo.spec.checkpoints import copy_state
from mfbo.spec.step_loop import StepLoop
from mfbo.spec.trial import PreviousRun
from mfbo.spec.values import finite


@dataclass(kw_only=True)
class TrialContext:
    """What a simulator with a parameter named `trial` is told about its run.

    Attributes:
        id: The trial's id.
        seed: Fixed by the study's seed and the id, and below 2**31.
        run_id: The id of the first trial of this training. All that go on from it share that.
        run_seed: The seed of that first trial.
        slot: From 0 to `workers - 1`, and distinct among the runs under way: to pick a port, say.
        previous: A run to continue from, with its `id`, `fidelity`, `value`, `outputs` and
            `folder`; or None.
    """

    id: int
    seed: int
    run_id: int
    run_seed: int
    slot: int
    previous: PreviousRun | None
    _folder: Path = field(repr=False)
    _charged: float | None = field(default=None, repr=False)
    _loop: StepLoop | None = field(default=None, repr=False)

    @property
    def folder(self) -> Path:
        """This trial's own folder: beside the study's file, or else a temporary one."""
        # On another host the study's own folder may be missing, and others must not look into it.
        self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._folder.mkdir(exist_ok=True)
        return self._folder

    def steps(self) -> Iterator[int]:
        """Yield the numbers of the steps to train, until the study pauses or stops this run.

        The first is 1, or the step after that of `previous`. If your function leaves the loop by
        itself, its training counts as finished.
        """
        return self._step_loop().steps()

    def report(self, outputs: Any) -> None:
        """Give the current step's result, a number or a dict. NaN or infinity fails the run."""
        self._step_loop().report(outputs)

    def checkpoint(self) -> None:
        """Mark the files in `folder` as the state after the last report. They are copied at once.

        If the run is then killed or raises, a new trial goes on from that state, which it finds in
        `previous.folder`.
        """
        copy_state(self.folder, self._step_loop().reported_step())

    def _step_loop(self) -> StepLoop:
        if self._loop is None:
            raise ValueError("This study has no steps. Give it fidelities=mfbo.Steps(count).")
        return self._loop

    def charge(self, cost: float) -> None:
        """Say what this run really cost, in place of its fidelity's price."""
        if self._loop is not None:
            self._loop.refuse("With Steps, each step costs 1, so trial.charge cannot be used.")
        if finite("The charged cost", cost) < 0:
            raise ValueError(f"The charged cost must not be negative, but is {cost!r}.")
        self._charged = float(cost)


def charged(context: TrialContext) -> float | None:
    """Return what the simulator said that its run cost, if it did."""
    return context._charged


def with_loop(context: TrialContext, loop: StepLoop | None) -> TrialContext:
    return replace(context, _loop=loop)
