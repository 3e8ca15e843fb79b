"""What each subcommand does. Each returns its exit code."""

import shlex
import sys
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

from mfbo.cli.check import check
from mfbo.cli.printing import print_result, print_run, print_validation, spent
from mfbo.cli.queue import cancel_jobs, open_jobs
from mfbo.cli.resuming import note_solver, recover_outputs
from mfbo.cli.study_file import StudyFile
from mfbo.cli.typable import typable
from mfbo.errors import SimulatorError, StorageError
from mfbo.execution.run_options import RunOptions
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.trial import RETRACTED, Trial
from mfbo.study.merge import merge_runs
from mfbo.study.study import Study, core_of, open_study, result_so_far, run_study
from mfbo.tables.export import trial_table
from mfbo.tables.points import PointsTable
from mfbo.tables.results_file import read_results
from mfbo.tables.writing import PAGES, TABLES, check_output, write_table

__all__ = [
    "accept",
    "cancel",
    "check",
    "demo",
    "export",
    "fit",
    "init",
    "predict",
    "report",
    "retract",
    "run",
    "status",
    "suggest",
    "validate",
]


def demo(*, seed: int) -> int:
    import mfbo

    bracket = mfbo.problems.get("bracket")
    start = time.perf_counter()
    uniform = bracket(dict.fromkeys(bracket.space, 70.0))
    print("A steel bracket, 400 mm long, carries 5 kN at its tip. Five heights give its outline.")
    print("Wanted: the least mass (kg), within 250 MPa of stress and 2.2 mm of deflection.")
    print(f"An even height of 70 mm would do, at {uniform['mass']:.2f} kg.")
    print("Solving by finite elements, on a coarse and a fine mesh...", flush=True)
    arguments = bracket.arguments
    arguments["space"] = {name: mfbo.Real(*ends, unit="mm") for name, ends in bracket.space.items()}
    budget = 25 * arguments["fidelities"]["fine"]
    arguments.update(budget=budget, seed=seed, progress=sys.stderr.isatty())
    print_result(mfbo.minimize(bracket, **arguments))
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
    old_runs: str | None,
) -> int:
    from mfbo.study.runner import INTERRUPTED

    spec = StudyFile(file, seed=seed)
    storage = storage or spec.storage()
    if seed is None and "seed" not in spec.entries and storage.exists():
        spec = StudyFile(file, seed=_stored_seed(storage))
    if not any(key in spec.entries for key in ("budget", "target", "min_gain", "time_limit")):
        raise ValueError(
            f"{file}: nothing would end this study. Give a budget, target, min_gain or time_limit."
        )
    options = spec.run_options(solver := spec.solver())
    for name in sorted(solver.unused):
        raise ValueError(
            f"{file}: no argument or template gives the solver {{{name}}}, so its best value "
            "would mean nothing. Pass it on, or take it out of [space]."
        )
    if workers is not None:
        options["workers"] = workers
    options.update(progress=sys.stderr.isatty(), callback=print_run)
    run_options = RunOptions(spec.settings, solver, **options)
    past = [] if results is None else read_results(results, spec.settings)
    if spec.settings.objectives.several and storage.exists():  # a new one must be found there first
        with suppress(StorageError):
            recover_outputs(core_of(Study.load(storage)).records, solver)
    if "queue" not in spec.entries and storage.exists():
        _refuse_open_jobs(storage, file)
    study = open_study(spec.settings, storage, device or spec.device())
    if past:
        merge_runs(core_of(study).records, past)
    note_solver(core_of(study).records, solver, old_runs)
    recover_outputs(core_of(study).records, solver)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Interrupted")
            result, faulty = run_study(study, run_options)
    except SimulatorError as error:
        finding, _, cause = str(error).partition("\n")
        reason = cause.strip().rpartition("\n")[2].rpartition("SolverFailed: ")[2]
        raise ValueError(f"{finding} {reason}".strip()) from None
    finally:
        _mention_open_jobs(study, storage)
    print_result(result)
    print(f"The study is in {storage}.")
    return 130 if result.stop_reason == INTERRUPTED else int(faulty)


def _mention_open_jobs(study: Study, storage: Path) -> None:
    if ids := [str(ticket.id) for _, ticket in open_jobs(core_of(study).records) if ticket.id]:
        print(
            f"Jobs left in the queue: {', '.join(ids)}. Run this again to collect them, or end "
            f"them with: mfbo cancel {shlex.quote(str(storage))}",
            file=sys.stderr,
        )


def _refuse_open_jobs(storage: Path, file: Path) -> None:
    """Refuse to run trials here that a scheduler may be running too."""
    with suppress(StorageError):
        jobs = open_jobs(core_of(Study.load(storage)).records)
        if any(trial.state == "pending" and ticket.id for trial, ticket in jobs):
            raise ValueError(
                f"{storage} has jobs in a queue, but {file} has no queue. Put it back to collect "
                f"them, or end them with: mfbo cancel {shlex.quote(str(storage))}"
            )


def _stored_seed(storage: Path) -> int:
    """Return the seed of a stored study, so that one started with --seed goes on with it."""
    try:
        return core_of(Study.load(storage)).settings.seed
    except OSError:  # if that matters, opening it for the run will say so
        return 0


def suggest(
    file: Path,
    *,
    results: Path | None,
    n: int,
    fidelity: str | None,
    seed: int | None,
    device: str | None,
) -> int:
    spec = StudyFile(file, seed=seed)
    key = None if fidelity is None else spec.fidelity(fidelity)
    study = _of_table(spec, results, device or spec.device())
    settings = spec.settings
    before = result_so_far(study)
    pending = len(core_of(study).trial_set.pending)
    waiting = f", and {pending} run{'s' * (pending > 1)} pending" * bool(pending)
    print(f"{before.message} Cost: {spent(settings, before.cost)}{waiting}.", file=sys.stderr)
    trials = _typable(study, study.ask(n, fidelity=key))
    header, rows = trial_table(settings, trials, outputs=settings.objectives.sources)
    # Without our own trial_ columns, which stand at both ends.
    width = len(settings.space.variables) + (settings.fidelities.top is not None)
    to_fill_in = slice(1, 1 + width + len(settings.objectives.sources))
    write_table(header[to_fill_in], [row[to_fill_in] for row in rows], None)
    if len(trials) < n:
        print(f"Only {len(trials)} of {n}: {_why_no_more(study, key)}.", file=sys.stderr)
    return 0


def _why_no_more(study: Study, fidelity: Fidelity) -> str:
    trial_set = core_of(study).trial_set
    cost = trial_set.costs.by_level()[trial_set.settings.fidelities.level(fidelity)]
    if trial_set.left() < cost:
        return "the budget is spent" + ", counting the runs to come" * bool(trial_set.pending)
    return study.stop_reason or "pending results are needed first"


def _typable(study: Study, trials: list[Trial]) -> list[Trial]:
    """Return new trials with designs of few digits. One that has had a run stays as it is."""
    space = core_of(study).settings.space
    points = core_of(study).planner().history().runs.X
    known = {space.key(x) for x in core_of(study).settings.start}
    return [
        trial
        if space.key(trial.x) in known
        else replace(trial, x=typable(space, trial.x, np.delete(points, trial.id, 0)))
        for trial in trials
    ]


def retract(file: Path, *, ids: list[int]) -> int:
    study = _open(file)
    records = core_of(study).records
    trials = [records.find(index) for index in dict.fromkeys(ids)]  # all are checked first
    cancel_jobs([ticket for trial, ticket in open_jobs(records) if trial.id in ids])
    records.sync()
    for trial in trials:
        if records.find(trial.id).error != RETRACTED:
            study.retract(trial)
        print(f"Trial {trial.id} is retracted.")
    return 0


def accept(file: Path, *, ids: list[int]) -> int:
    study = _open(file)
    for trial in [core_of(study).records.find(index) for index in dict.fromkeys(ids)]:
        study.accept(trial)
        print(f"The values of trial {trial.id} count as real.")
    return 0


def cancel(file: Path) -> int:
    ids = [trial.id for trial, _ in open_jobs(core_of(_open(file)).records)]
    print(f"Cancelling {len(ids)} job{'s' * (len(ids) != 1)}." if ids else "It has no open job.")
    return retract(file, ids=ids)


def status(file: Path, *, results: Path | None) -> int:
    study = _open(file, results=results)
    print_result(result_so_far(study))
    for trial, ticket in open_jobs(core_of(study).records):
        print(f"Trial {trial.id} has job {ticket.id or ticket.name}, which has left no result yet.")
    return 0


def fit(file: Path, *, results: Path, device: str | None) -> int:
    spec = StudyFile(file)
    past = read_results(results, spec.settings)
    study = open_study(spec.settings, spec.storage(), device or spec.device())
    merge_runs(core_of(study).records, past)
    surrogate = study.surrogate()
    print(result_so_far(surrogate.study).message, f"They are in {spec.storage()}.")
    try:
        print_validation(spec.settings, surrogate.validate())
    except ValueError as too_few:
        print(too_few)
    return 0


def validate(file: Path, *, holdout: Path | None, results: Path | None, device: str | None) -> int:
    study = _open(file, results=results, device=_device(file, device))
    print_validation(core_of(study).settings, study.surrogate().validate(holdout))
    return 0


def export(file: Path, *, results: Path | None, output: Path | None, model: Path | None) -> int:
    if model is not None:
        if output is not None:
            raise ValueError("--model names the file to write, so -o cannot be given too.")
        _open(file, results=results).surrogate().export(model)
        print(f"Wrote {model}.")
        return 0
    study = _open(file, results=results, output=output)
    settings = core_of(study).settings
    front = set(core_of(study).front_ids())
    write_table(*trial_table(settings, study.trials, front), output)
    return 0


def report(file: Path, *, results: Path | None, output: Path, device: str | None) -> int:
    from mfbo.report import write_report

    study = _open(file, results=results, output=output, kinds=PAGES, device=_device(file, device))
    write_report(study, output)
    print(f"Wrote {output}.")
    return 0


def predict(
    file: Path, *, points: Path, results: Path | None, output: Path | None, device: str | None
) -> int:
    from mfbo.study.predictions import every_output

    _refuse_overwriting(output, points)
    core = core_of(_open(file, results=results, output=output, device=_device(file, device)))
    table = PointsTable(points, core.settings)
    write_table(*table.beside(every_output(core, table.points)), output)
    return 0


def _open(
    file: Path,
    *,
    results: Path | None = None,
    output: Path | None = None,
    kinds: tuple[str, ...] = TABLES,
    device: str | None = None,
) -> Study:
    """Open a study from its own file, from its study file, or from that and a table.

    First refuse an `output` that a file of these `kinds` must not replace.
    """
    spec = StudyFile(file) if _is_study_file(file) else None
    storage = spec.storage() if spec else file
    _refuse_overwriting(output, file, storage, results)
    if output is not None:
        check_output(output, kinds)
    if results is None and spec and not storage.exists():
        raise ValueError(
            f"There is no study at {storage}. Start it with mfbo run, or give a table: --results."
        )
    if results is None:
        return Study.load(storage, device=device)
    if spec is None:
        raise ValueError(f"--results goes with a study file, which {file} is not.")
    return _of_table(spec, results, device)


def _of_table(spec: StudyFile, results: Path | None, device: str | None) -> Study:
    """Return a study in memory, which has paid for the table's runs."""
    study = open_study(spec.settings, None, device)
    if results is not None:
        merge_runs(core_of(study).records, read_results(results, spec.settings), proposed=True)
    return study


def _refuse_overwriting(output: Path | None, *sources: Path | None) -> None:
    there = [source for source in sources if source is not None and source.exists()]
    if output is not None and output.exists() and any(map(output.samefile, there)):
        raise ValueError(f"{output} is the study itself, or its table. Name another file with -o.")


def _device(file: Path, given: str | None) -> str | None:
    return StudyFile(file).device() if given is None and _is_study_file(file) else given


def _is_study_file(file: Path) -> bool:
    return file.suffix.lower() == ".toml"
