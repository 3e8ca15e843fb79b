"""Run a user's program as the simulator: no shell, one folder for each trial, and a log."""

from __future__ import annotations

import filecmp
import os
import re
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mfbo.cli import fingerprint
from mfbo.cli.curve_files import CurveFile
from mfbo.cli.inputs import Inputs
from mfbo.cli.placeholders import INACTIVE, fill, names_in
from mfbo.cli.printed_steps import parse_steps, without_step
from mfbo.cli.programs import Programs, Word
from mfbo.cli.solver_output import check_log, parse_outputs
from mfbo.execution.queue.scheduler import LOG as JOB_LOG
from mfbo.spec.context import TrialContext
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.values import suggestion
from mfbo.spec.variables import Axis, Choice

LOG, ERROR_LOG = "solver.log", "solver.err"
_CONTEXT: dict[str, Callable[[TrialContext], Any]] = {
    "trial_id": lambda trial: trial.id,
    "trial_seed": lambda trial: trial.seed,
    "trial_run_id": lambda trial: trial.run_id,
    "trial_run_seed": lambda trial: trial.run_seed,
    "trial_start": lambda trial: trial.previous.fidelity if trial.previous else 0,
    "trial_slot": lambda trial: trial.slot,
    "trial_folder": lambda trial: trial.folder,
    "trial_previous": lambda trial: trial.previous.folder if trial.previous else "",
}
_READ_BACK = 50_000_000  # bytes from the end of a solver's output
_SHARED = re.compile(r"\{study_folder\}[/\\]([^\s\"',;()<>|]++)")


class SolverFailed(RuntimeError):
    pass


class Solver:
    """`commands` has each fidelity's steps, or with `Steps` one entry under None.

    Unless `is_local`, a node finds the programs. A line of output with one of the `harmless` texts
    is no error. `setup` is that of a queue.
    """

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
        curves: Mapping[str, CurveFile] | None = None,
        harmless: Sequence[str] = (),
        setup: Any = None,
        is_local: bool = True,
    ) -> None:
        self.needed, self.fidelities = settings.objectives.sources, settings.fidelities
        self.derived, self.units, self.home = settings.derived, settings.units, home
        self.inputs, self.harmless = inputs, harmless
        self.output = output
        self.curves = dict(curves or {})
        self.results = [*filter(None, [output]), *{own.file: 0 for own in self.curves.values()}]
        written = [Path(name) for name in [*(t.name for t in inputs.templates), *self.results]]
        for path in written:
            if path.is_absolute() or ".." in path.parts:
                raise ValueError(f"{path} must lie within a trial's folder: give a plain name.")
            if path in inputs.copies:
                raise ValueError(f"{path} is among the files, but is written anew for each run.")
        self.programs = Programs(home, [*written, *inputs.copies], is_local=is_local)
        axes = {name: Axis(variable) for name, variable in settings.space.variables.items()}
        self.space = settings.space
        example = self.space.design({name: axis.from_unit(0.5, np) for name, axis in axes.items()})
        self.names = {
            *self.space.flattened(example),
            *self.derived.exact,
            "fidelity",
            "study_folder",
            *_CONTEXT,
        }
        given = {key: self._steps(command) for key, command in commands.items()}
        self.commands = {k: list(map(self.programs.located, steps)) for k, steps in given.items()}
        self.unused = _only_for_the_solver(settings)  # variables that nothing is given
        self.fingerprint = self._fixed_fingerprint(commands, setup)
        shared = set(self.programs.named)
        for fidelity, steps in given.items():
            words, values = (
                [word for step in steps for word in step],
                self._values(example, fidelity),
            )
            used = self._checked_placeholders(words, values)
            self.fingerprint |= fingerprint.of_formulas(self.derived.texts, used)
            shared.update(self._shared_files(words, fidelity))
        self.fingerprint |= fingerprint.of_files(home, shared)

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
        return [
            [str(word) if isinstance(word, Path) else fill(word, values) for word in step]
            for step in self._steps_at(fidelity)
        ]

    def collect(self, folder: Path, fidelity: Fidelity, step: int, code: int) -> dict[str, Any]:
        """Return the outputs of a run whose last `step`, counted from 1, had this exit code."""
        if code:
            several = len(self._steps_at(fidelity)) > 1
            raise SolverFailed(f"{f'step {step} of ' * several}the solver exited with code {code}")
        self._refuse_own_scripts(folder)
        outputs = self.read(folder)
        if self.fidelities.by_steps:
            outputs = without_step(outputs)
        absent = [name for name in self.needed if name not in outputs]
        if absent and (fidelity == self.fidelities.top or absent == self.needed):
            if absent[0] in self.curves:
                raise SolverFailed(f"the solver did not write {self.curves[absent[0]].file}")
            is_cut = (folder / (self.output or LOG)).stat().st_size > _READ_BACK
            where = f" in its last {_READ_BACK / 1e6:g} MB" * is_cut
            raise SolverFailed(
                f"{self.output or 'its output'} has no line like '{absent[0]} = 1.5'{where}"
            )
        return outputs

    def read(self, folder: Path) -> dict[str, Any]:
        """Return the outputs that a run has left in its folder."""
        source = folder / (self.output or LOG)
        if not source.is_file():
            raise SolverFailed(f"the solver did not write {self.output}")
        numbers = [name for name in self.needed if name not in self.curves]
        try:
            for log in (folder / name for name in self.logs):
                if log != source and log.is_file():
                    check_log(_end_of(log, _READ_BACK), numbers, self.harmless)
            if not numbers:
                check_log(_end_of(source, _READ_BACK), numbers, self.harmless)
            outputs = parse_outputs(
                _end_of(source, _READ_BACK),
                numbers,
                self.units,
                harmless=self.harmless,
                is_file=bool(self.output),
                is_whole=source.stat().st_size <= _READ_BACK,
            )
            for name, curve in self.curves.items():
                if (folder / curve.file).is_file():
                    (outputs[name],) = curve.read(folder, self.units.get(name, ""))
        except ValueError as doubt:
            raise SolverFailed(str(doubt)) from None
        return outputs

    def printed_steps(self, folder: Path) -> list[tuple[float, dict[str, Any]]]:
        """Return the steps of a training that a run has printed, with their outputs."""
        source = folder / (self.output or LOG)
        text = _end_of(source, _READ_BACK) if source.is_file() else ""
        return parse_steps(text, self.needed, self.units, self.harmless)

    def _refuse_own_scripts(self, folder: Path) -> None:
        """Fail a run that wrote a script for a later step, which then ran the user's old one."""
        for name in self.programs.named:
            own, users = folder / name, self.home / name
            if own.is_file() and users.is_file() and not filecmp.cmp(own, users, shallow=False):
                raise SolverFailed(
                    f"the run wrote its own {name}, but the command ran the one beside the study "
                    "file. Move that one away"
                )

    def _values(self, x: dict[str, Any], fidelity: Fidelity) -> dict[str, Any]:
        given = {
            "study_folder": self.home,
            **self.space.flattened(x),
            **self.derived.values(x, {}),
            "fidelity": self.fidelities.key(fidelity),
        }
        return dict.fromkeys(self.names, INACTIVE) | given | dict.fromkeys(_CONTEXT, 0)

    def _steps_at(self, fidelity: Fidelity) -> list[list[Word]]:
        if self.fidelities.by_steps:
            return self.commands[None]
        return self.commands[self.fidelities[self.fidelities.level(fidelity)]]

    def _fixed_fingerprint(self, commands: Mapping[Fidelity, Any], setup: Any) -> dict[str, str]:
        """Return the part of the fingerprint that does not depend on placeholders."""
        found = {"the output file's name": self.output or ""}
        found |= {f"the columns of {name}": repr(own) for name, own in self.curves.items()}
        for template in self.inputs.templates:
            found[f"the template of {template.name}"] = fingerprint.digest(template.text.encode())
        for place, source in self.inputs.copies.items():
            found |= fingerprint.of_file(f"the file {place}", source)
        for name, path in self.programs.installed.items():
            found |= fingerprint.of_file(f"the program {name}", path)
        for key, command in commands.items():
            found["the command" + ("" if key is None else f" at {key}")] = repr(command)
        return found | {"the queue's setup": repr(setup or [])}

    def _shared_files(self, words: list[str], fidelity: Fidelity) -> Iterator[str]:
        """Yield the files that the command and the templates name by their full path."""
        arguments = [word.rpartition("=")[2] if word.startswith("-") else word for word in words]
        yield from (name for name in arguments if os.path.isabs(name) and os.path.isfile(name))
        names = {word.partition("{study_folder}/")[2] for word in words}
        for text in [*words, *(template.text for template in self.inputs.templates)]:
            names.update(_SHARED.findall(text))
        for name in names:
            choices = {
                own: variable.options
                for own, variable in self.derived.variables.items()
                if isinstance(variable, Choice) and own in names_in(name)
            }
            for options in product(*choices.values()):
                yield fill(name, {"fidelity": fidelity, **dict(zip(choices, options, strict=True))})

    def _checked_placeholders(self, words: list[str], values: dict[str, Any]) -> set[str]:
        """Return the names that a command and the templates use."""
        texts = {f"The template of {t.name}": t.text for t in self.inputs.templates}
        texts["The command"] = "\n".join(words)
        self.inputs.check_spelling(self.names, texts)
        used = {name for text in texts.values() for name in names_in(text)}
        for text in texts.values():
            fill(text, values)  # refuses a format that does not suit its value
        formulas = self.derived.formulas
        used |= {name for own in used & formulas.keys() for name in formulas[own].names}
        for name, table in self.space.tables.items():  # any of its columns tells the solver a row
            if used & {
                own if table.is_whole else f"{name}.{own}" for own in [table.label, *table.columns]
            }:
                used.add(name)
        self.unused -= used
        if (self.fidelities.dial or self.fidelities.by_steps) and "fidelity" not in used:
            raise ValueError("No argument or template gives the solver its {fidelity}.")
        if self.fidelities.by_steps and "trial_previous" not in used:
            raise ValueError(
                "No argument or template gives the script {trial_previous}, the folder from which "
                "it must go on."
            )
        return used

    def _steps(self, command: Any) -> list[list[str]]:
        has_steps = isinstance(command, list) and command and isinstance(command[0], list)
        return [self._words(step) for step in (command if has_steps else [command])]

    def _words(self, command: Any) -> list[str]:
        is_list = isinstance(command, list) and command
        if not is_list or any(isinstance(part, list | dict) for part in command):
            raise ValueError(
                f'command must be a list such as ["python", "solver.py", "{{x}}"], or a list of '
                f"those, not {command!r}: no shell splits it."
            )
        words = list(map(str, command))
        for name in (name for word in words for name in names_in(word)):
            if name in self.derived.texts and name not in self.names:
                raise ValueError(f"The command has {{{name}}}, which is known only after a run.")
            is_column = name.partition(".")[0] in self.space.tables
            if (name.isidentifier() or is_column) and name not in self.names:
                hint = suggestion(name, sorted(self.names))
                raise ValueError(f"The command has the unknown placeholder {{{name}}}. {hint}")
        return words


def _only_for_the_solver(settings: Settings) -> set[str]:
    """Return the free variables that no formula, rule or condition names."""
    space = settings.space
    others = [*space.derived.formulas.values(), *space.rules, *space.conditions.values()]
    return space.free.keys() - {name for other in others for name in other.names}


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
