"""What the commands print."""

import sys
from typing import Any

from mfbo.cli.solver import log_tail
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.study.progress import standing
from mfbo.study.result import Result
from mfbo.study.study import Study, core_of
from mfbo.study.summary import (
    front_table,
    interval_table,
    label,
    reliability_table,
    shown,
    shown_design,
    spending,
)
from mfbo.study.validation import Validation


def print_result(result: Result) -> None:
    settings = core_of(result.study).settings
    print(result.message)
    print_values(settings, shown_design(settings, result.x or {}))
    declared = settings.declared
    print_values(settings, {k: v for k, v in (result.outputs or {}).items() if k in declared})
    if result.calibration and result.x:
        _print_table(interval_table(settings, result.x, result.calibration))
    if result.reliability:
        print("A limited output shows the value that the required share of the parts stay within.")
        _print_table(reliability_table(settings, result.reliability))
    if settings.objectives.several and result.front:
        print("The front:")
        _print_table(front_table(settings, result.front))
    for fidelity, done, failed, pending, _ in spending(settings, result.trials):
        where = f" at {fidelity}" if fidelity in settings.fidelities else f" {fidelity}"
        where *= settings.fidelities.top is not None
        others = [f", {n} {state}" for n, state in [(failed, "failed"), (pending, "pending")] if n]
        print(f"Runs{where}: {done} done{''.join(others)}")
    print(f"Cost: {spent(settings, result.cost)}")


def print_validation(settings: Settings, found: dict[str, Validation]) -> None:
    rows = [
        [
            label(settings, name),
            *(f"{value:.4g}" for value in own[:3]),
            f"{own.covered:.0%}",
            own.runs,
        ]
        for name, own in found.items()
    ]
    _print_table([["output", "rms error", "largest", "R2", "covered", "runs"], *rows])


def _print_table(rows: list[list[Any]]) -> None:
    cells = [list(map(shown, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  " + "  ".join(map(str.rjust, row, widths)))


def print_values(settings: Settings, values: dict[str, Any]) -> None:
    for name, value in values.items():
        print(f"  {label(settings, name)} = {shown(value)}")


def spent(settings: Settings, cost: float) -> str:
    return f"{cost:g}" + (f" of {settings.budget:g}" if settings.budget else "")


def print_run(study: Study, trial: Trial) -> None:
    """Say on standard error why a run failed; and where no bar shows, how every other ended."""
    core = core_of(study)
    settings = core.settings
    where = "" if trial.fidelity is None else f" at {shown(trial.fidelity)}"
    if trial.error:
        folder = core.records.store.folder(trial.id)
        reason = trial.error.removeprefix("SolverFailed: ")
        line = f"Trial {trial.id} failed: {reason}. See {folder}"
        lines = ["\n" * sys.stderr.isatty() + line, log_tail(folder)]
        print(*filter(None, lines), sep="\n", file=sys.stderr)
    elif not sys.stderr.isatty():
        given = (name for name in settings.objectives.needed if name in trial.outputs)
        values = ", ".join(f"{name} = {shown(trial.outputs[name])}" for name in given)
        cost = spent(settings, core.trial_set.spent)
        found = standing(core.records) or "no best yet"
        print(f"Trial {trial.id}{where}: {values}. Cost {cost}, {found}.", file=sys.stderr)
