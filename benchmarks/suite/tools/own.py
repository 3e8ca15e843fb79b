"""mfbo itself, on a problem of any kind."""

import warnings

import mfbo
from mfbo.methods.parts.design import DESIGN
from mfbo.spec.trial import notes_of


def point_of(meter, trial):
    return [meter.on_cube(*pair) for pair in enumerate(trial.x.values())]


def names_of(task):
    objectives = [f"f{i}" for i in range(task.objectives)]
    return objectives, [f"g{i}" for i in range(task.constraints)]


def study_of(meter, *, levels=None, limited=False, min_gain=None):
    """On all fidelities, or on a list of `levels`. If `limited`, it knows the reference point."""
    task, (objectives, constraints) = meter.task, names_of(meter.task)
    space = dict.fromkeys(range(task.dim), (0, 1))
    space |= {column: mfbo.Integer(0, count - 1) for column, count in meter.integers.items()}
    space |= {column: mfbo.Choice(range(count)) for column, count in meter.choices.items()}
    limits = dict.fromkeys(constraints, 0)
    if limited:
        limits |= zip(objectives, meter.reference_point, strict=True)
    options = task.fidelities()
    if levels:
        options["fidelities"] = {level: task.price(level) for level in levels}
    return mfbo.Study(
        {f"x{column}": variable for column, variable in space.items()},
        objective=objectives,
        constraints={name: (None, most) for name, most in limits.items()},
        failure_values=[],
        min_gain=min_gain,
        seed=meter.seed,
        **options,
    )


def outputs_of(meter, trial, level):
    objectives, constraints = names_of(meter.task)
    meter.in_design = notes_of(trial).tag == DESIGN
    return dict(zip([*objectives, *constraints], meter(point_of(meter, trial), level), strict=True))


def mfbo_loop(meter, study=None, **options):
    study = study or study_of(meter, **options)
    warnings.simplefilter("error", mfbo.FallbackWarning)
    while trials := study.ask():
        (trial,) = trials
        if not isinstance(meter.task.fidelities()["fidelities"], mfbo.Steps):
            study.tell(trial, outputs_of(meter, trial, trial.fidelity))
            continue
        done = len(trial.curve)
        while study.report(trial, done + 1, outputs_of(meter, trial, done)):
            done += 1


def top_only(meter):
    mfbo_loop(meter, levels=[meter.task.top])
