"""Read a study file: TOML that describes the problem, and how to start its solver."""

import dataclasses
import re
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from mfbo.cli import queue
from mfbo.cli.curve_files import curve_files, measurement_options
from mfbo.cli.inputs import Inputs
from mfbo.cli.placeholders import Template
from mfbo.cli.solver import Solver
from mfbo.methods.catalog import CATALOG, method_class
from mfbo.spec.distributions import KINDS
from mfbo.spec.fidelities import Steps
from mfbo.spec.fidelity_range import FidelityRange
from mfbo.spec.settings import Settings
from mfbo.spec.values import is_number, suggestion
from mfbo.spec.variables import Choice, Integer, Real
from mfbo.tables.candidates import Table
from mfbo.tables.text_files import decode, read_bytes

MOST_BYTES, MOST_VARIABLES = 1_000_000, 500
_TYPOGRAPHY = str.maketrans("\xa0\u201c\u201d\u2212", ' ""-')
_STUDY_KEYS = (
    "budget",
    "outputs",
    "constraints",
    "rules",
    "start",
    "noisy",
    "continues",
    "target",
    "min_gain",
    "seed",
    "derived",
    "units",
    "failure_values",
    "reliability",
    "risk",
    "correlations",
)
_RUN_KEYS = ("workers", "timeout", "retries", "time_limit", "gpus")
_SOLVER_KEYS = ("command", "templates", "output", "files", "harmless", "queue", "curves")
_OWN_KEYS = (
    "minimize",
    "maximize",
    "space",
    "fidelities",
    "method",
    "storage",
    "device",
    "measured",
)
_NUMBER_KEYS = ("budget", "target", "min_gain", "seed", "reliability", "risk", *_RUN_KEYS)
_VARIABLE_KEYS = (
    *("low", "high", "log", "integer", "step", "unit", "scatter"),
    *("choices", "ordered", "when", "prior"),
)
_KEYS = (*_STUDY_KEYS, *_RUN_KEYS, *_SOLVER_KEYS, *_OWN_KEYS)


class StudyFile:
    def __init__(self, path: Path, *, seed: int | None = None) -> None:
        self.path = path
        self.folder = path.resolve().parent
        try:
            text = decode(read_bytes(path, MOST_BYTES)).replace("\r\n", "\n").replace("\r", "\n")
            self.entries = entries = _parsed(text)
            _check_keys(entries, _KEYS, "")
            _check_placement(entries)
            self.settings = self._settings({**entries, **({} if seed is None else {"seed": seed})})
        except (ValueError, TypeError, RecursionError) as error:
            backslash = "scape" in str(error) or "hex" in str(error)
            hint = " A Windows path needs 'single quotes'." if backslash else ""
            raise ValueError(f"{path}: {error}{hint}") from None

    def storage(self) -> Path:
        return self.folder / self._text("storage", f"{self.path.stem}.db")

    def device(self) -> str | None:
        if not isinstance(name := self.entries.get("device"), str | None):
            raise ValueError(f'{self.path}: device must be a name such as "cuda", not {name!r}.')
        return name

    def fidelity(self, name: str) -> Any:
        """Return the fidelity that a flag names."""
        fidelities = self.settings.fidelities
        if fidelities.top is None:
            raise ValueError(f"{self.path} has no fidelities, so --fidelity cannot be given.")
        known = {str(key): key for key in fidelities}
        if name in known or not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name):
            return fidelities.key(known.get(name, name))
        return fidelities.key(float(name))

    def run_options(self, solver: Solver) -> dict[str, Any]:
        options = {key: self.entries[key] for key in _RUN_KEYS if key in self.entries}
        try:
            if isinstance(options.get("timeout"), dict):
                options["timeout"] = self._by_fidelity("timeout", options["timeout"])
            if "queue" in self.entries:
                options["pool"] = queue.pool_of(self._queue(), solver, self._by_fidelity)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        return options

    def solver(self) -> Solver:
        """Return the solver, with every program, file and placeholder checked before any run."""
        try:
            commands = self._commands()
            inputs = Inputs(self.folder, self._texts("files", "materials.inc"), self._templates())
            output = self._text("output", "") or None
            return Solver(
                self.settings,
                self.folder,
                commands,
                inputs,
                output,
                curves=curve_files(self.entries, "curves"),
                harmless=self._texts("harmless", "libGL error"),
                setup=self._queue().get("setup") if "queue" in self.entries else None,
                is_local="queue" not in self.entries,
            )
        except (ValueError, OSError) as error:
            raise ValueError(f"{self.path}: {error}") from None

    def _commands(self) -> dict[Any, Any]:
        given = self.entries.get("command")
        keys = self.settings.fidelities
        if given is None:
            raise ValueError(
                'There is no command, such as command = ["python", "solver.py", "{x}"].'
            )
        if not isinstance(given, dict):
            return dict.fromkeys([None] if keys.by_steps else keys, given)
        if keys.dial:
            raise ValueError("A range has one command for all fidelities. Give it {fidelity}.")
        commands = self._by_fidelity("command", given)
        if missing := [key for key in keys if key not in commands]:
            raise ValueError(f"[command] has no entry for the fidelity {missing[0]!r}.")
        return commands

    def _queue(self) -> dict[str, Any]:
        if not isinstance(entries := self.entries["queue"], dict):
            raise ValueError('queue must be a table such as { scheduler = "slurm", cores = 4 }.')
        _check_keys(entries, queue.KEYS, " of the queue")
        return entries

    def _texts(self, key: str, example: str) -> list[str]:
        texts = self.entries.get(key, [])
        if not isinstance(texts, list) or not all(isinstance(own, str) and own for own in texts):
            raise ValueError(f'{key} must be a list such as ["{example}"], not {texts!r}.')
        return texts

    def _templates(self) -> list[Template]:
        sources = self.entries.get("templates", {})
        if not isinstance(sources, dict) or not all(isinstance(s, str) for s in sources.values()):
            raise ValueError(
                '[templates] maps each file to write to its template: "job.inp" = "job.template".'
            )
        return [Template.read(name, self.folder / source) for name, source in sources.items()]

    def _text(self, key: str, default: str) -> str:
        if not isinstance(value := self.entries.get(key, default), str):
            raise ValueError(f"{key} must be a file's name in quotes, not {value!r}.")
        return value

    def _by_fidelity(self, key: str, table: dict[str, Any]) -> dict[Any, Any]:
        fidelities = self.settings.fidelities
        if fidelities.by_steps:
            raise ValueError(f"With steps, {key} is the same for all of them, and not a table.")
        known = {str(fidelity): fidelity for fidelity in fidelities}
        if dial := fidelities.dial:
            ends = dial.cheapest, dial.truth
            known = {text: end for end in ends for text in (str(end), f"{end:g}")}
        _check_keys(table, known, f" in [{key}]")
        return {known[name]: value for name, value in table.items()}

    def _settings(self, entries: dict[str, Any]) -> Settings:
        measurement = measurement_options(entries, self.folder)
        has_objective = entries.keys() & {"minimize", "maximize"} or not (
            measurement or "outputs" in entries
        )
        objectives = _objectives(entries) if has_objective else {}
        space = entries.get("space")
        if not isinstance(space, dict) or not 0 < len(space) <= MOST_VARIABLES:
            raise ValueError(
                f"[space] must list from 1 to {MOST_VARIABLES} variables, "
                "as in thickness = [1.0, 5.0]."
            )
        fidelities = _fidelities(entries.get("fidelities"))
        if isinstance(fidelities, Steps):
            if entries.get("continues") is False:
                raise ValueError(
                    "With steps, a script must go on from {trial_previous}. If it cannot, list "
                    "some lengths of training and their costs under [fidelities], as in 3 = 3."
                )
            entries = {"continues": True, **entries}
        return Settings(
            _table(space, self.folder)  # type: ignore[arg-type]
            if isinstance(space.get("table"), str)
            else {name: _variable(name, spec, self.folder) for name, spec in space.items()},
            fidelities=fidelities,
            objective=objectives or None,
            direction=next(iter(objectives.values()), "minimize"),
            **measurement,
            method=_method(entries.get("method", "auto")),
            **{key: entries[key] for key in _STUDY_KEYS if key in entries},
        )


def _objectives(entries: dict[str, Any]) -> dict[str, str]:
    """Return each objective's direction, in the file's order."""
    named = [
        (name, key)
        for key, given in entries.items()
        if key in ("minimize", "maximize")
        for name in (given if isinstance(given, list) else [given])
    ]
    if (
        not named
        or not all(isinstance(name, str) for name, _ in named)
        or len(dict(named)) < len(named)
    ):
        raise ValueError(
            'Name each objective once, as in minimize = "mass", minimize = ["mass", "drag"] or '
            'maximize = "lift".'
        )
    return dict(named)


def _fidelities(spec: Any) -> Any:
    """Return the `Steps` or the `FidelityRange` that a table describes, or else the table."""
    if isinstance(spec, dict) and spec.keys() - {"score"} == {"steps"}:
        return Steps(spec["steps"], score=spec.get("score", "last"))
    if not (isinstance(spec, dict) and isinstance(spec.get("range"), list)):
        return spec
    _check_keys(spec, ("range", "log", "integer", "cost"), " of a range of fidelities")
    options = dict(spec)
    if not _is_pair(ends := options.pop("range")):
        raise ValueError(f"range must be the cheapest fidelity and then the truth, not {ends!r}.")
    return FidelityRange(*ends, **options)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # text from a web page or a word processor
        return tomllib.loads(text.translate(_TYPOGRAPHY))


def _check_placement(entries: dict[str, Any]) -> None:
    """Refuse a key that was added at the end of the file, and so landed in the last section."""
    # A variable or an output may have the name of a key, and is then known by its value.
    belongs: dict[str, Callable[[Any], bool]] = {
        "space": lambda value: isinstance(value, dict) or _is_pair(value),
        "fidelities": lambda _: False,
        "constraints": lambda value: _is_pair(value) or str(value).strip()[:1] in "<>≤≥",
        "derived": lambda value: isinstance(value, str),
        "units": lambda value: isinstance(value, str),
    }
    for section, fits in belongs.items():
        table = entries.get(section)
        for key, value in table.items() if isinstance(table, dict) else ():
            is_cost = section == "fidelities" and key not in _NUMBER_KEYS and is_number(value)
            if key in _KEYS and not (is_cost or fits(value)):
                raise ValueError(
                    f"{key} stands under [{section}]. Move it above the first [section]."
                )


def _is_pair(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) == 2
        and all(isinstance(v, int | float) for v in value)
    )


def _check_keys(table: dict[str, Any], known: Collection[str], where: str) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"The key {key!r}{where} is not known. {suggestion(key, known)}")


def _table(spec: dict[str, Any], folder: Path) -> Table:
    _check_keys(spec, ("table", "label", "features", "when"), " of a table")
    options = dict(spec)
    try:
        return Table(folder / options.pop("table"), **options)
    except OSError as error:
        raise ValueError(f"The table {spec['table']} cannot be read: {error.strerror}.") from None


def _variable(name: str, spec: Any, folder: Path) -> Any:
    if isinstance(spec, dict) and "table" in spec:
        return _table(spec, folder)
    if not isinstance(spec, dict):
        if not (_is_pair(spec) or is_number(spec)):
            raise ValueError(
                f"Variable {name!r} must be a fixed number, [low, high], "
                f"{{ low = .., high = .. }} or {{ choices = [..] }}, not {spec!r}."
            )
        return spec
    _check_keys(spec, (*_VARIABLE_KEYS, *KINDS), f" of the variable {name!r}")
    options = dict(spec)
    try:
        if options.keys() & KINDS.keys():
            return _distribution(options)
        if "choices" in options:
            if options.keys() - {"choices", "ordered", "unit", "when", "prior"}:
                raise ValueError("With choices it takes only ordered, unit, when and prior.")
            return Choice(options.pop("choices"), **options)
        if "ordered" in options:
            raise ValueError("Only choices can be ordered.")
        if isinstance(options.get("scatter"), dict):
            options["scatter"] = _distribution(options["scatter"])
        if not all(isinstance(options.get(flag, False), bool) for flag in ("log", "integer")):
            raise ValueError("log and integer must be true or false, without quotes.")
        kind = Integer if options.pop("integer", False) else Real
        if "low" not in options or "high" not in options:
            raise ValueError("It needs low and high.")
        return kind(**options)
    except ValueError as error:
        raise ValueError(f"Variable {name!r}: {error}") from None


def _distribution(spec: dict[str, Any]) -> Any:
    """Return a condition or a scatter, from a table such as { normal = [500, 100] }."""
    kinds = [key for key in spec if key != "unit"]
    if len(kinds) != 1 or kinds[0] not in KINDS:
        raise ValueError(f"A distribution has a unit at most, and one of the keys {list(KINDS)}.")
    kind, unit = kinds[0], spec.get("unit", "")
    if kind == "cases":
        return KINDS[kind](spec[kind], unit=unit)
    if kind == "scipy" and isinstance(spec[kind], dict):
        parameters = dict(spec[kind])
        return KINDS[kind](parameters.pop("name", None), parameters, unit=unit)
    if kind == "scipy" or not _is_pair(spec[kind]):
        forms = {"uniform": "[low, high]", "scipy": '{ name = "gamma", a = 2.0 }'}
        raise ValueError(
            f"{kind} must be {forms.get(kind, '[mean, deviation]')}, not {spec[kind]!r}."
        )
    return KINDS[kind](*spec[kind], unit=unit)


def _method(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    options = dict(spec)
    name = options.pop("name", "auto")
    if not isinstance(name, str) or name not in CATALOG:
        return name
    kind = method_class(name)
    _check_keys(
        options, [field.name for field in dataclasses.fields(kind)], f" of the method {name!r}"
    )
    return kind(**options)
