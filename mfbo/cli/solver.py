"""Run a user's program as the simulator: no shell, one folder for each trial, and a log."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfbo.cli.inputs import Inputs, fingerprint
from mfbo.cli.placeholders import INACTIVE, fill, names_in
from mfbo.cli.solver_output import parse_outputs
from mfbo.execution.queue.scheduler import LOG as JOB_LOG
from mfbo.spec.context import TrialContext
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.values import suggestion
from mfbo.spec.variables import Axis

LOG, ERROR_LOG = "solver.log", "solver.err"
_CONTEXT: dict[str, Callable[[TrialContext], Any]] = {
    "trial_id": lambda trial: trial.id,
    "trial_seed": lambda trial: trial.seed,
    "trial_slot": lambda trial: trial.slot,
    "trial_folder": lambda trial: trial.folder,
    "trial_previous": lambda trial: trial.previous.folder if trial.previous else "",
}
_READ_BACK = 20_000_000  # bytes from the end of a solver's output


class SolverFailed(RuntimeError):
    pass


class Solver:
    """`commands` has each fidelity's steps. Unless `is_local`, a node finds the programs."""

    _isolated = True  # each run in a worker of its own, whose process group ends with it
    logs = LOG, ERROR_LOG

    def __init__(
        self,
        settings: Settings,
        home: Path,
        commands: Mapping[Fidelity, Any],
        inputs: Inputs,
        output: str | None,
        *,
        is_local: bool = True,
    ) -> None:
        self.needed, self.fidelities = settings.objectives.sources, settings.fidelities
        self.derived, self.home, self.is_local = settings.derived, home, is_local
        self.inputs = inputs
        self.output = output
        self.results = [output] if output else []
        self.written = [Path(name) for name in [*(t.name for t in inputs.templates), *self.results]]
        for path in self.written:
            if path.is_absolute() or ".." in path.parts:
                raise ValueError(f"{path} must lie within a trial's folder: give a plain name.")
            if path in inputs.copies:
                raise ValueError(f"{path} is among the files, but is written anew for each run.")
        self.written += inputs.copies
        axes = {name: Axis(variable) for name, variable in settings.space.variables.items()}
        example = {name: axis.value(axis.from_unit(0.5, np)) for name, axis in axes.items()}
        self.names = {*example, *self.derived.exact, "fidelity", "study_folder", *_CONTEXT}
        # What defines a run, by a name for the user. No path is in it, so the folder may move.
        self.fingerprint = inputs.fingerprint() | {"the output file's name": output or ""}
        self.commands = {key: self._steps(command) for key, command in commands.items()}
        for key, command in commands.items():
            self.fingerprint["the command" + ("" if key is None else f" at {key}")] = repr(command)
        self.unseen: set[str] = set()  # variables that some command is never given
        for fidelity, steps in self.commands.items():
            self._check_placeholders(steps, self._values(example, fidelity))

    def __call__(
        self, x: dict[str, Any], fidelity: Fidelity = None, *, trial: TrialContext
    ) -> dict[str, Any]:
        folder = trial.folder
        steps = self.prepare(x, fidelity, trial)
        with (folder / LOG).open("wb") as log, (folder / ERROR_LOG).open("wb") as errors:
            for step, command in enumerate(steps, start=1):  # noqa: B007
                code = subprocess.call(
                    command,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=errors,
                    env={**os.environ, "PYTHONUNBUFFERED": "1"},  # so a killed script leaves a log
                )
                if code:
                    break
        return self.collect(folder, fidelity, step, code)

    def prepare(
        self, x: dict[str, Any], fidelity: Fidelity, trial: TrialContext
    ) -> list[list[str]]:
        """Write a run's input files, and return its commands."""
        values = self._values(x, fidelity) | {k: read(trial) for k, read in _CONTEXT.items()}
        for name in self.results:  # an old result must never pass as this run's
            (trial.folder / name).unlink(missing_ok=True)
            (trial.folder / name).parent.mkdir(parents=True, exist_ok=True)
        self.inputs.write(trial.folder, values)
        return [[fill(word, values) for word in step] for step in self._steps_at(fidelity)]

    def collect(self, folder: Path, fidelity: Fidelity, step: int, code: int) -> dict[str, Any]:
        """Return the outputs of a run whose last `step`, counted from 1, had this exit code."""
        if code:
            several = len(self._steps_at(fidelity)) > 1
            raise SolverFailed(f"{f'step {step} of ' * several}the solver exited with code {code}")
        outputs = self.read(folder)
        absent = [name for name in self.needed if name not in outputs]
        if absent and (fidelity == self.fidelities.top or absent == self.needed):
            raise SolverFailed(
                f"{self.output or 'its output'} has no line like '{absent[0]} = 1.5'"
            )
        return outputs

    def read(self, folder: Path) -> dict[str, Any]:
        """Return the outputs that a run has left in its folder."""
        source = folder / (self.output or LOG)
        if not source.is_file():
            raise SolverFailed(f"the solver did not write {self.output}")
        try:
            return parse_outputs(_end_of(source, _READ_BACK), self.needed)
        except ValueError as doubt:
            raise SolverFailed(str(doubt)) from None

    def _values(self, x: dict[str, Any], fidelity: Fidelity) -> dict[str, Any]:
        given = {"study_folder": self.home, **x, **self.derived.values(x, {}), "fidelity": fidelity}
        return dict.fromkeys(self.names, INACTIVE) | given | dict.fromkeys(_CONTEXT, 0)

    def _steps_at(self, fidelity: Fidelity) -> list[list[str]]:
        return self.commands[self.fidelities[self.fidelities.level(fidelity)]]

    def _check_placeholders(self, steps: list[list[str]], values: dict[str, Any]) -> None:
        texts = {f"The template of {t.name}": t.text for t in self.inputs.templates}
        texts["The command"] = "\n".join(word for step in steps for word in step)
        self.inputs.check_spelling(self.names, texts)
        used = {name for text in texts.values() for name in names_in(text)}
        for text in texts.values():
            fill(text, values)  # refuses a format that does not suit its value
        formulas = self.derived.formulas
        used |= {name for own in used & formulas.keys() for name in formulas[own].names}
        self.unseen |= self.derived.variables.keys() - used
        if self.fidelities.dial and "fidelity" not in used:
            raise ValueError("No argument or template gives the solver its {fidelity}.")

    def _steps(self, command: Any) -> list[list[str]]:
        has_steps = isinstance(command, list) and command and isinstance(command[0], list)
        return [self._resolved(step) for step in (command if has_steps else [command])]

    def _resolved(self, command: Any) -> list[str]:
        """Return the command with full paths, since it runs in a trial's folder."""
        is_list = isinstance(command, list) and command
        if not is_list or any(isinstance(part, list | dict) for part in command):
            raise ValueError(
                f'command must be a list such as ["python", "solver.py", "{{x}}"], or a list of '
                f"those, not {command!r}: no shell splits it."
            )
        program, *arguments = words = list(map(str, command))
        for name in (name for word in words for name in names_in(word)):
            if name in self.derived.texts and name not in self.names:
                raise ValueError(f"The command has {{{name}}}, which is known only after a run.")
            if name.isidentifier() and name not in self.names:
                hint = suggestion(name, sorted(self.names))
                raise ValueError(f"The command has the unknown placeholder {{{name}}}. {hint}")
        return [self._program(program), *map(self._located, arguments)]

    def _program(self, name: str) -> str:
        name = name.replace("{study_folder}", str(self.home))
        if Path(name) in self.inputs.copies:
            return os.path.join(os.curdir, name)
        self._note_file(name.removeprefix(f"{self.home}{os.sep}"))
        if self.is_local or (self.home / name).is_file():
            return _program(name, self.home)
        return name

    def _located(self, argument: str) -> str:
        """Return `name` or `--flag=name` with a full path, if that is beside the study file."""
        name = argument.rpartition("=")[2] if argument.startswith("-") else argument
        if name and Path(name) not in self.written and os.path.isfile(self.home / name):
            self._note_file(name)
            return f"{argument.removesuffix(name)}{self.home / name}"
        self._note_file(name.partition("{study_folder}/")[2])
        return argument

    def _note_file(self, name: str) -> None:
        if os.path.isfile(path := self.home / name) and os.access(path, os.R_OK):
            self.fingerprint[f"the file {name}"] = fingerprint(path)


def _program(name: str, home: Path) -> str:
    """Return a full path. Only a search of folders tries .exe and .bat on Windows."""
    if found := shutil.which(home / name) or shutil.which(name, path=home) or shutil.which(name):
        return os.path.abspath(found)
    if name in ("python", "python3"):
        return sys.executable
    if (home / name).is_file():
        raise ValueError(f"The program {name!r} is not executable.")
    raise ValueError(f"The program {name!r} is neither beside the study file nor on the PATH.")


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as file:
        skipped = file.seek(max(0, path.stat().st_size - size))
        text = file.read().decode("utf-8-sig", errors="replace")
    return f"... {text}" if skipped else text  # so that half a line is not taken for a whole one


def log_tail(folder: Path, lines: int = 10) -> str:
    """Return the last lines of a trial's logs, without a terminal's control characters."""
    logs = [folder / name for name in (LOG, ERROR_LOG, JOB_LOG)]
    tail = [
        line for log in logs if log.is_file() for line in _end_of(log, 4000).splitlines()[-lines:]
    ]
    return "\n".join(
        "  | " + "".join(c for c in line if c.isprintable() or c == "\t") for line in tail
    )
