"""Trials as the rows of a table."""

from collections.abc import Collection, Sequence
from typing import Any

from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.spec.units import unit_key
from mfbo.spec.values import unwrapped


def trial_table(
    settings: Settings,
    trials: Sequence[Trial],
    front: Collection[int] = (),
    *,
    outputs: list[str] | None = None,
) -> tuple[list[str], list[list[Any]]]:
    """Return the header and rows: variables, fidelity and outputs, between our `trial_` columns.

    With several objectives, one of those marks the ids in `front`. `outputs` are by default all.
    """
    variables = list(settings.space.variables)
    fidelity = [] if settings.fidelities.top is None else ["fidelity"]
    marks = ["trial_front"] if settings.objectives.several else []
    has_stretches = settings.fidelities.by_steps or settings.fidelities.continues
    training = ["trial_run_id", "trial_run_seed"] if has_stretches else []
    ours = [*marks, *training, "trial_state", "trial_cost", "trial_error"]
    if outputs is None:
        needed = [*settings.objectives.needed, *settings.objectives.sources]
        outputs = list(dict.fromkeys([*needed, *(k for t in trials for k in t.outputs)]))
    taken = {"trial_id", "fidelity", *variables, *ours}
    # The unit of an output that echoes a variable must not pass as the variable's.
    echoed = {unit_key(name): unit_key(output_column(name, taken)) for name in taken}
    labels = [echoed.get(name) or output_column(name, taken) for name in outputs]

    def cell(trial: Trial, name: str) -> Any:
        value = trial.outputs.get(name)
        return unwrapped(value) if name in settings.objectives.sources else value

    rows = [
        [
            trial.id,
            *map(settings.space.by_label(trial.x).get, variables),
            *(trial.fidelity for _ in fidelity),
            *(cell(trial, name) for name in outputs),
            *(trial.id in front for _ in marks),
            *((trial.run_id, trial.run_seed) if training else ()),
            *(trial.state, trial.cost, trial.error),
        ]
        for trial in trials
    ]
    return ["trial_id", *variables, *fidelity, *labels, *ours], rows


def output_column(name: str, taken: Any) -> str:
    """Return an output's column.

    A simulator may echo a variable, whose own must not be overwritten.
    """
    return f"{name} (output)" if name in taken else name
