"""What each subcommand does. Each returns its exit code."""

import csv
import io
import sys
import time
import warnings
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

from mfbo.cli.resuming import note_solver, recover_outputs
from mfbo.cli.solver import log_tail
from mfbo.cli.study_file import StudyFile
from mfbo.errors import SimulatorError, StorageError
from mfbo.spec.trial import RETRACTED, Trial
from mfbo.study.merge import merge_runs
from mfbo.study.result import Result
from mfbo.study.study import Study, core_of, open_study, result_so_far, run_study
from mfbo.study.summary import front_table, label, shown, spending
from mfbo.tables.cells import escaped
from mfbo.tables.export import trial_table
from mfbo.tables.results_file import read_results


def demo(*, seed: int) -> int:
    import mfbo

    bracket, start = mfbo.problems.get("bracket"), time.perf_counter()
    uniform = bracket(dict.fromkeys(bracket.space, 70.0))
    print("A steel bracket, 400 mm long, carries 5 kN at its tip. Five heights give its outline.")
    print("Wanted: the least mass (kg), within 250 MPa of stress and 2.2 mm of deflection.")
    print(f"An even height of 70 mm would do, at {uniform['mass']:.2f} kg.")
    print("Solving by finite elements, on a coarse and a fine mesh...", flush=True)
    arguments = bracket.arguments
    arguments["space"] = {name: mfbo.Real(*ends, unit="mm") for name, ends in bracket.space.items()}
    budget = 25 * arguments["fidelities"]["fine"]
    arguments.update(budget=budget, seed=seed, progress=sys.stderr.isatty())
    _show(mfbo.minimize(bracket, **arguments))
    print(f"Took {time.perf_counter() - start:.0f} s.")
    return 0


def init(folder: Path) -> int:
    sources = ["study.toml", "solver.py"]
    if taken := [name for name in sources if (folder / name).exists()]:
        raise ValueError(
            f"{folder / taken[0]} exists already. Name another folder: mfbo init FOLDER."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name in sources:
        (folder / name).write_bytes((resources.files("mfbo.cli") / "starter" / name).read_bytes())
    study_file, solver = (folder / name for name in sources)
    print(f"Wrote {study_file} and {solver}. Next: mfbo run {study_file}")
    return 0


def run(
    file: Path,
    *,
    workers: int | None,
    storage: Path | None,
    seed: int | None,
    results: Path | None,
    device: str | None,
) -> int:
    from mfbo.execution.run_options import RunOptions
    from mfbo.study.runner import INTERRUPTED

    spec = StudyFile(file, seed=seed)
    storage = storage or spec.storage()
    if seed is None and "seed" not in spec.entries and storage.exists():
        spec = StudyFile(file, seed=_stored_seed(storage))
    if not any(key in spec.entries for key in ("budget", "target", "time_limit")):
        raise ValueError(
            f"{file}: nothing would end this study. Give it a budget, a target or a time_limit."
        )
    solver, options = spec.solver(), spec.run_options()
    if workers is not None:
        options["workers"] = workers
    options.update(progress=sys.stderr.isatty(), callback=_report_failure)
    run_options = RunOptions(spec.settings, solver, **options)
    past = [] if results is None else read_results(results, spec.settings)
    if spec.settings.objectives.several and storage.exists():  # a new one must be found there first
        with suppress(StorageError):
            recover_outputs(core_of(Study.load(storage)).records, solver)
    study = open_study(spec.settings, storage, device or spec.device())
    if past:
        merge_runs(core_of(study).records, past)
    note_solver(core_of(study).records, solver, storage)
    recover_outputs(core_of(study).records, solver)
    for name in sorted(solver.unseen):
        print(f"Warning: no argument or template gives the solver {{{name}}}.", file=sys.stderr)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Interrupted")
            result, faulty = run_study(study, run_options)
    except SimulatorError as error:
        finding, _, cause = str(error).partition("\n")
        reason = cause.strip().rpartition("\n")[2].rpartition("SolverFailed: ")[2]
        raise ValueError(f"{finding} {reason}".strip()) from None
    _show(result)
    print(f"The study is in {storage}.")
    return 130 if result.stop_reason == INTERRUPTED else int(faulty)


def _report_failure(study: Study, trial: Trial) -> None:
    if trial.error:
        folder = core_of(study).records.store.folder(trial.id)
        reason = trial.error.removeprefix("SolverFailed: ")
        print(f"\nTrial {trial.id} failed: {reason}. See {folder}", file=sys.stderr)
        print(log_tail(folder), file=sys.stderr)


def _stored_seed(storage: Path) -> int:
    """Return the seed of a stored study, so that one started with --seed goes on with it."""
    try:
        return core_of(Study.load(storage)).settings.seed
    except OSError:  # if that matters, opening it for the run will say so
        return 0


def suggest(
    file: Path, *, results: Path | None, n: int, seed: int | None, device: str | None
) -> int:
    spec = StudyFile(file, seed=seed)
    settings = spec.settings
    study = open_study(settings, None, device or spec.device())
    if results is not None:
        merge_runs(core_of(study).records, read_results(results, settings), proposed=True)
    trials = study.ask(n)
    header, rows = trial_table(settings, trials)
    to_fill_in = slice(1, -3 - settings.objectives.several)  # without our own trial_ columns
    _write_csv(header[to_fill_in], [row[to_fill_in] for row in rows], None)
    if len(trials) < n:
        reason = study.stop_reason or "pending results are needed first"
        print(f"Only {len(trials)} of {n}: {reason}.", file=sys.stderr)
    return 0


def retract(file: Path, *, ids: list[int]) -> int:
    study = _open(file)
    trials = [
        core_of(study).records.find(index) for index in dict.fromkeys(ids)
    ]  # all are checked first
    for trial in trials:
        if trial.error != RETRACTED:
            study.retract(trial)
        print(f"Trial {trial.id} is retracted.")
    return 0


def status(file: Path) -> int:
    _show(result_so_far(_open(file)))
    return 0


def export(file: Path, *, output: Path | None) -> int:
    study = _open(file, output)
    core = core_of(study)
    _write_csv(*trial_table(core.settings, study.trials, set(core.records.front())), output)
    return 0


def report(file: Path, *, output: Path, device: str | None) -> int:
    from mfbo.report import write_report

    if device is None and _is_study_file(file):
        device = StudyFile(file).device()
    write_report(_open(file, output, device), output)
    print(f"Wrote {output}.")
    return 0


def _open(file: Path, output: Path | None = None, device: str | None = None) -> Study:
    """Open a study from its own file, or from the study file that names it."""
    storage = StudyFile(file).storage() if _is_study_file(file) else file
    study = Study.load(storage, device=device)
    if output is not None and output.exists() and any(map(output.samefile, (file, storage))):
        raise ValueError(f"{output} is the study itself. Name another file with -o.")
    return study


def _is_study_file(file: Path) -> bool:
    return file.suffix.lower() == ".toml"


def _write_csv(header: list[str], rows: list[list[Any]], path: Path | None) -> None:
    text = "".join(map(_csv_line, [header, *rows]))
    if path is None:
        sys.stdout.write(text)
    else:  # Excel needs the mark to know UTF-8
        path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace"))


def _csv_line(row: list[Any]) -> str:
    # The writer quotes only the line breaks that its own line ending has.
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\r\n").writerow(map(escaped, row))
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _show(result: Result) -> None:
    settings = core_of(result.study).settings
    print(result.message)
    outputs = {k: v for k, v in (result.outputs or {}).items() if k in settings.objectives.needed}
    for name, value in [*(result.x or {}).items(), *outputs.items()]:
        print(f"  {label(settings, name)} = {shown(value)}")
    if settings.objectives.several and result.front:
        print("The front:")
        _print_table(front_table(settings, result.front))
    for fidelity, done, failed, pending, _ in spending(settings, result.trials):
        where = f" at {fidelity}" if fidelity in settings.fidelities else f" {fidelity}"
        where *= settings.fidelities.top is not None
        others = [f", {n} {state}" for n, state in [(failed, "failed"), (pending, "pending")] if n]
        print(f"Runs{where}: {done} done{''.join(others)}")
    print(f"Cost: {result.cost:g}" + (f" of {settings.budget:g}" if settings.budget else ""))


def _print_table(rows: list[list[Any]]) -> None:
    cells = [list(map(shown, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  " + "  ".join(map(str.rjust, row, widths)))
