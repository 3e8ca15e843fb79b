"""Run a user's program as the simulator: no shell, one folder for each trial, and a log."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.cli.solver_output import parse_outputs
from mfbo.study.context import TrialContext
from mfbo.study.settings import Fidelity, Settings
from mfbo.study.sheets import MOST_BYTES, decode, read_bytes
from mfbo.study.values import suggestion

LOG, ERROR_LOG = "solver.log", "solver.err"
_PLACEHOLDER = re.compile(
    r"\{\{(?P<kept>[^{}]*)\}\}|\{(?P<name>[^{}:\n]+)(?::(?P<format>[^{}\n]*))?\}"
)
_CONTEXT = {"trial_id": "id", "trial_seed": "seed", "trial_slot": "slot", "trial_folder": "folder"}
_READ_BACK = 20_000_000  # bytes from the end of a solver's output


class SolverFailed(RuntimeError):
    pass


class Template(NamedTuple):
    """Its bytes are kept as they are, whatever their encoding, apart from the placeholders."""

    name: str
    text: str
    encoding: str

    @classmethod
    def read(cls, name: str, source: Path) -> Template:
        data = read_bytes(source, MOST_BYTES)
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8"
        return cls(name, data.decode(encoding, "surrogateescape"), encoding)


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
        self.needed, self.top, self.templates, self.output = (
            settings.goal.needed,
            settings.top,
            templates,
            output,
        )
        self.written = [
            Path(name) for name in [*(t.name for t in templates), *([output] if output else [])]
        ]
        for path in self.written:
            if path.is_absolute() or ".." in path.parts:
                raise ValueError(f"{path} must lie within a trial's folder: give a plain name.")
        example = settings.space.decode([0.5] * len(settings.space))
        self.names = {*example, "fidelity", *_CONTEXT}
        self.commands = {key: self._resolved(command, home) for key, command in commands.items()}
        self.unseen: set[str] = set()  # variables that some command is never given
        for fidelity, command in self.commands.items():
            texts = [*command, *(template.text for template in templates)]
            values = {**example, "fidelity": fidelity, **dict.fromkeys(_CONTEXT, 0)}
            used = {match["name"] for text in texts for match in _PLACEHOLDER.finditer(text)}
            for text in texts:
                _fill(text, values)
            self.unseen |= set(example) - used

    def __call__(
        self, x: dict[str, Any], fidelity: Fidelity = None, *, trial: TrialContext
    ) -> dict[str, Any]:
        folder = trial.folder
        values = {
            **x,
            "fidelity": fidelity,
            **{name: getattr(trial, field) for name, field in _CONTEXT.items()},
        }
        for path in self.written:  # an old result must never pass as this run's
            (folder / path).unlink(missing_ok=True)
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
        for template in self.templates:
            (folder / template.name).write_bytes(
                _fill(template.text, values).encode(template.encoding, "surrogateescape")
            )
        arguments = [_fill(argument, values) for argument in self.commands[fidelity]]
        with (folder / LOG).open("wb") as log, (folder / ERROR_LOG).open("wb") as errors:
            environment = {
                **os.environ,
                "PYTHONUNBUFFERED": "1",
            }  # so that a killed script leaves its log
            code = subprocess.call(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=errors,
                env=environment,
            )
        if code:
            raise SolverFailed(f"the solver exited with code {code}")
        source = folder / (self.output or LOG)
        if not source.is_file():
            raise SolverFailed(f"the solver did not write {self.output}")
        outputs = parse_outputs(_end_of(source, _READ_BACK), self.needed)
        absent = [name for name in self.needed if name not in outputs]
        if absent and (fidelity == self.top or absent == self.needed):
            raise SolverFailed(
                f"{self.output or 'its output'} has no line like '{absent[0]} = 1.5'"
            )
        return outputs

    def _resolved(self, command: Any, home: Path) -> list[str]:
        """The command with full paths, since it runs in a trial's folder."""
        if (
            not isinstance(command, list)
            or not command
            or any(isinstance(part, list | dict) for part in command)
        ):
            raise ValueError(
                f'command must be a list such as ["python", "solver.py", "{{x}}"], not '
                f"{command!r}: no shell splits it."
            )
        program, *arguments = map(str, command)
        for match in (match for argument in arguments for match in _PLACEHOLDER.finditer(argument)):
            if match["name"] and match["name"].isidentifier() and match["name"] not in self.names:
                raise ValueError(
                    f"The command has the unknown placeholder {match[0]}. "
                    f"{suggestion(match['name'], sorted(self.names))}"
                )
        found = shutil.which(home / program) or shutil.which(program)
        found = found or (sys.executable if program in ("python", "python3") else None)
        if found is None:
            state = (
                "is not executable"
                if (home / program).is_file()
                else "is neither beside the study file nor on the PATH"
            )
            raise ValueError(f"The program {program!r} {state}.")

        def located(argument: str) -> str:
            flag, _, name = (
                argument.rpartition("=") if argument.startswith("-") else ("", "", argument)
            )
            beside = name and Path(name) not in self.written and os.path.isfile(home / name)
            return f"{flag}{'=' * bool(flag)}{home / name}" if beside else argument

        return [os.path.abspath(found), *map(located, arguments)]


def _fill(text: str, values: Mapping[str, Any]) -> str:
    """Replace `{name}` and `{name:format}` in one pass. `{{name}}` gives `{name}`."""

    def filled(match: re.Match[str]) -> str:
        if match["kept"] is not None and match["kept"].partition(":")[0] in values:
            return match[0][1:-1]
        if match["name"] not in values:
            return match[0]
        value = values[match["name"]]
        try:
            return format(value, match["format"]) if match["format"] else str(value)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The placeholder {match[0]} cannot show {value!r}: {error}."
            ) from None

    return _PLACEHOLDER.sub(filled, text)


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as file:
        skipped = max(0, path.stat().st_size - size)
        file.seek(skipped - skipped % 2)
        return decode(file.read())


def log_tail(folder: Path, lines: int = 10) -> str:
    """The last lines of a trial's logs, without the characters that a terminal would obey."""
    logs = [folder / name for name in (LOG, ERROR_LOG)]
    tail = [
        line for log in logs if log.is_file() for line in _end_of(log, 4000).splitlines()[-lines:]
    ]
    return "\n".join(
        "  | " + "".join(c for c in line if c.isprintable() or c == "\t") for line in tail
    )
