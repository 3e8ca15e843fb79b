"""Record a run that was made outside the study: its result, or its whole learning curve."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mfbo.errors import OutputError
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial, noted
from mfbo.spec.values import whole
from mfbo.storage.records import Records


def add_run(records: Records, x: Mapping[str, Any], result: Any, fidelity: Fidelity) -> Trial:
    """Store a past run's result."""
    settings = records.trial_set.settings
    draft = _draft(settings, x, settings.fidelities.key(fidelity))
    outputs, error = settings.objectives.read(result, complete=_is_complete(settings, draft))
    with records.changing():
        return records.append([records.ended(draft, outputs, error)])[0]


def add_curve(records: Records, x: Mapping[str, Any], curve: Any, further: Any) -> Trial:
    """Store a past training's steps. `further` is a dict of outputs that belong to no step."""
    settings = records.trial_set.settings
    objectives, fidelities = settings.objectives, settings.fidelities
    if not isinstance(further, Mapping | None):
        raise ValueError(
            f"The curve gives the run's result, so {further!r} cannot be given too. Beside a "
            "curve, outputs is a dict of further outputs."
        )
    x, given, error = settings.space.clean(x), {}, None
    for step, result in _by_step(settings, curve).items():
        try:
            given[step], error = objectives.read(result, complete=False)
        except OutputError as problem:
            raise OutputError(f"Step {step} of the curve cannot be used. {problem}") from None
        if error:  # it has diverged, which would have ended a run of the study too
            break
    reports = {step: settings.derived.added_to(x, own) for step, own in given.items()}
    draft, counted = _draft(settings, x, max(given)), max(given)
    if fidelities.by_best_step and (best := objectives.best_so_far(reports).get(counted)):
        draft, counted = replace(draft, fidelity=fidelities.top) if error else draft, best
    result = {**(further or {}), **given[counted]}
    outputs, error = objectives.read(result, complete=_is_complete(settings, draft) and not error)
    with records.changing():
        (trial,) = records.append([records.ended(draft, outputs, error)])
        records.store.write([], {}, [(trial.id, *report) for report in reports.items()])
    return trial


def _by_step(settings: Settings, curve: Any) -> dict[int, Any]:
    """Return the results that a curve has, by their steps and in order."""
    fidelities = settings.fidelities
    if not fidelities.by_steps:
        raise ValueError("This study has no steps. For a curve, give it fidelities=mfbo.Steps(n).")
    if isinstance(curve, str) or not isinstance(curve, Iterable) or hasattr(curve, "columns"):
        raise ValueError(
            "curve must list each step's result, a number or a dict, or map steps to those. "
            f"It is {curve!r:.200}."
        )
    pairs = curve.items() if isinstance(curve, Mapping) else enumerate(curve, start=1)
    steps = {whole("A step", step, 1): result for step, result in pairs if result is not None}
    if not steps or max(steps) > len(fidelities):
        found = f"reaches step {max(steps)}" if steps else "is empty"
        raise ValueError(f"The curve {found}, but the study has {fidelities}.")
    return dict(sorted(steps.items()))


def _draft(settings: Settings, x: Mapping[str, Any], fidelity: Fidelity) -> Trial:
    return noted(Trial(id=0, x=settings.space.clean(x), fidelity=fidelity), added=True)


def _is_complete(settings: Settings, run: Trial) -> bool:
    """Return whether a run needs all outputs. With several objectives, it may lack some."""
    return run.fidelity == settings.fidelities.top and len(settings.objectives.directions) == 1
