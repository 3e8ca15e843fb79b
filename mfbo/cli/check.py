"""Try a solver once, and say what could be read."""

import shlex
import tempfile
from concurrent.futures import wait
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from mfbo.cli.printing import print_values
from mfbo.cli.queue import cancel_jobs
from mfbo.cli.solver import Solver, SolverFailed, log_tail
from mfbo.cli.study_file import StudyFile
from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Job, Outcome
from mfbo.execution.queue.ticket import Ticket
from mfbo.execution.run_options import RunOptions
from mfbo.spec.context import TrialContext
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.spec.values import nearest
from mfbo.study.folders import context_of


def check(file: Path, *, fidelity: str | None) -> int:
    spec = StudyFile(file)
    settings = spec.settings
    solver = spec.solver()
    key = settings.fidelities[0] if fidelity is None else spec.fidelity(fidelity)
    x = settings.start[0] if settings.start else settings.completed({})
    options = spec.run_options(solver)
    options.update(workers=1, callback=lambda *_: True)
    print(f"One run{'' if key is None else f' at {key}'}, of:")
    print_values(settings, x)
    for name in sorted(solver.unused):
        print(f"No argument or template gives the solver {{{name}}}.")
    # Beside the study file, where a cluster's nodes see it too.
    with tempfile.TemporaryDirectory(
        prefix=".mfbo-check-", dir=spec.folder, ignore_cleanup_errors=True
    ) as name:
        folder = Path(name)
        context = context_of(settings.seed, Trial(id=0, x=x, fidelity=key), folder)
        for step in solver.prepare(x, key, context):
            print(f"$ {shlex.join(step)}", flush=True)
        outcome = _run(RunOptions(settings, solver, progress=False, **options), x, key, context)
        return _judge(settings, solver, x, outcome, folder)


def _run(options: RunOptions, x: Any, fidelity: Fidelity, context: TrialContext) -> Outcome:
    folder = TrialFolder(context.folder, None, 0.0)
    job = Job(
        simulate=options.simulate,
        arguments=(x, fidelity),
        context=context,
        wants_context=True,
        timeout=options.timeout_at(fidelity),
        attempt=0,
        folder=folder,
        remote=True,
        isolated=True,
    )
    with closing(options.pool) as pool:
        future = pool.submit(job)
        try:
            wait([future])
        finally:
            if not future.done() and (ticket := Ticket.of(folder)):
                cancel_jobs([ticket])
    return future.result()


def _judge(settings: Settings, solver: Solver, x: Any, outcome: Outcome, folder: Path) -> int:
    """Print what a run gave and lacked, and return 1 unless a study could use it."""
    found = outcome.result or {}
    error = outcome.error
    if error:
        with suppress(SolverFailed):
            found = solver.read(folder)
    else:
        found, error = settings.objectives.read(found, complete=False)
    if settings.fidelities.by_steps:
        with suppress(ValueError):
            steps = [f"{step:g}" for step, _ in solver.printed_steps(folder)]
            print(f"The steps that it printed: {', '.join(steps) or 'none'}.")
    outputs, by_formula = settings.objectives.completed(x, found)
    print(f"It took {outcome.seconds:.3g} s, and gave{':' if outputs else ' nothing.'}")
    print_values(settings, outputs)
    missing = [name for name in settings.objectives.sources if name not in found]
    for name in missing:
        alike = nearest(name, found.keys() - set(settings.objectives.sources))
        print(f"Missing: {name}." + (f" Is it {alike!r}?" if alike else ""))
    if error := error or by_formula:
        print(f"This run would fail: {error.removeprefix('SolverFailed: ')}.")
    elif missing:
        print("A cheap run may leave outputs out, but one at the top fidelity must give all.")
    if (error or missing) and (tail := log_tail(folder)):
        print(tail)
    return int(bool(error))
