"""Run a user's program as the simulator: no shell, one folder for each trial, and a log."""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfbo.cli.placeholders import INACTIVE, Template, fill, names_in
from mfbo.cli.solver_output import parse_outputs
from mfbo.spec.context import TrialContext
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.values import suggestion
from mfbo.spec.variables import Axis
from mfbo.tables.text_files import MOST_BYTES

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
    _isolated = True  # each run in a worker of its own, whose process group ends with it

    def __init__(
        self,
        settings: Settings,
        home: Path,
        commands: Mapping[Fidelity, Any],
        templates: Sequence[Template],
        output: str | None,
    ) -> None:
        self.needed, self.fidelities = settings.objectives.needed, settings.fidelities
        self.templates, self.output = templates, output
        self.written = [Path(name) for name in [*(t.name for t in templates), output] if name]
        for path in self.written:
            if path.is_absolute() or ".." in path.parts:
                raise ValueError(f"{path} must lie within a trial's folder: give a plain name.")
        axes = {name: Axis(variable) for name, variable in settings.space.variables.items()}
        example = {name: axis.value(axis.from_unit(0.5, np)) for name, axis in axes.items()}
        self.names = {*example, "fidelity", *_CONTEXT}
        # What defines a run, by a name for the user. No path is in it, so the folder may move.
        self.fingerprint = {
            f"the template of {t.name}": _digest(t.text.encode()) for t in templates
        }
        self.fingerprint["the output file's name"] = output or ""
        self.commands = {key: self._resolved(command, home) for key, command in commands.items()}
        for key, command in commands.items():
            self.fingerprint["the command" + ("" if key is None else f" at {key}")] = repr(command)
        self.unseen: set[str] = set()  # variables that some command is never given
        for fidelity, command in self.commands.items():
            texts = [*command, *(template.text for template in templates)]
            values = {**example, "fidelity": fidelity, **dict.fromkeys(_CONTEXT, 0)}
            used = {name for text in texts for name in names_in(text)}
            for text in texts:
                fill(text, values)  # refuses a format that does not suit its value
            self.unseen |= set(example) - used
            if settings.fidelities.dial and "fidelity" not in used:
                raise ValueError("No argument or template gives the solver its {fidelity}.")

    def __call__(
        self, x: dict[str, Any], fidelity: Fidelity = None, *, trial: TrialContext
    ) -> dict[str, Any]:
        folder, command = (
            trial.folder,
            self.commands[self.fidelities[self.fidelities.level(fidelity)]],
        )
        values = {**x, "fidelity": fidelity, **{k: read(trial) for k, read in _CONTEXT.items()}}
        values = dict.fromkeys(self.names, INACTIVE) | values
        for path in self.written:  # an old result must never pass as this run's
            (folder / path).unlink(missing_ok=True)
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
        for template in self.templates:
            template.write(folder, values)
        with (folder / LOG).open("wb") as log, (folder / ERROR_LOG).open("wb") as errors:
            code = subprocess.call(
                [fill(argument, values) for argument in command],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=errors,
                env={**os.environ, "PYTHONUNBUFFERED": "1"},  # a killed script then leaves its log
            )
        if code:
            raise SolverFailed(f"the solver exited with code {code}")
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

    def _resolved(self, command: Any, home: Path) -> list[str]:
        """Return the command with full paths, since it runs in a trial's folder."""
        is_list = isinstance(command, list) and command
        if not is_list or any(isinstance(part, list | dict) for part in command):
            raise ValueError(
                f'command must be a list such as ["python", "solver.py", "{{x}}"], not '
                f"{command!r}: no shell splits it."
            )
        program, *arguments = map(str, command)
        for name in (name for argument in arguments for name in names_in(argument)):
            if name.isidentifier() and name not in self.names:
                hint = suggestion(name, sorted(self.names))
                raise ValueError(f"The command has the unknown placeholder {{{name}}}. {hint}")
        self._note_file(program, home)
        return [_program(program, home), *(self._located(word, home) for word in arguments)]

    def _located(self, argument: str, home: Path) -> str:
        """Return `name` or `--flag=name` with a full path, if it names a file beside the study
        file.
        """
        name = argument.rpartition("=")[2] if argument.startswith("-") else argument
        if name and Path(name) not in self.written and os.path.isfile(home / name):
            self._note_file(name, home)
            return f"{argument.removesuffix(name)}{home / name}"
        return argument

    def _note_file(self, name: str, home: Path) -> None:
        if os.path.isfile(path := home / name) and os.access(path, os.R_OK):
            with path.open("rb") as file:  # of a huge mesh, the start and the size will do
                start = file.read(MOST_BYTES)
            self.fingerprint[f"the file {name}"] = f"{_digest(start)} {path.stat().st_size}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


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
    """Return the last lines of a trial's logs, without the characters that a terminal
    would obey.
    """
    logs = [folder / name for name in (LOG, ERROR_LOG)]
    tail = [
        line for log in logs if log.is_file() for line in _end_of(log, 4000).splitlines()[-lines:]
    ]
    return "\n".join(
        "  | " + "".join(c for c in line if c.isprintable() or c == "\t") for line in tail
    )
