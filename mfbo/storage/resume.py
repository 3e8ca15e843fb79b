"""What may change when a stored study is resumed."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from mfbo.spec.fidelities import Fidelities
from mfbo.spec.objectives import MARKED
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial, notes_of
from mfbo.spec.units import in_units, same_unit
from mfbo.spec.values import is_finite, suggestion
from mfbo.spec.variables import Choice
from mfbo.spec.vectors import is_vector

# A method's state stays valid when only these change.
_HARMLESS = ("budget", "target", "min_gain", "start", "prices", "units")
# These give the stored runs other outputs.
RESTATING = {
    "objective",
    "outputs",
    "derived",
    "units",
    "failure_values",
    "measured",
    "sigma",
    "weights",
}


def check_storable(settings: Settings) -> None:
    for name, variable in settings.space.variables.items():
        for option in variable.options if isinstance(variable, Choice) else ():
            if option is not None and not isinstance(option, str | int | float):
                raise ValueError(
                    f"A stored study holds plain data, but {name!r} has the option {option!r}. "
                    "Choose among names, and look the object up in the simulator."
                )


def check_resumable(
    where: str, stored: Settings, wanted: Settings, trials: Sequence[Trial]
) -> None:
    """Refuse a change under which the stored runs would mean something else."""

    def refuse(difference: str) -> ValueError:
        return ValueError(
            f"{where} holds another study: {difference}. Use a new file for a new study."
        )

    old, new = stored.space.variables, wanted.space.variables
    if set(old) != set(new):
        raise refuse(f"its variables are {list(old)}, not {list(new)}")
    for name in old:
        # A number that was fixed may become one of several cases.
        gains_cases = wanted.tolerances and name in wanted.tolerances.cases[0]
        if isinstance(old[name], Choice) != isinstance(new[name], Choice) and not gains_cases:
            raise refuse(f"its variable {name!r} is {old[name]}, not {new[name]}")
    before, now = stored.objectives.directions, wanted.objectives.directions
    if not before.keys() & now.keys():
        raise refuse(f"its objective is {_listed(before)}, not {_listed(now)}")
    are_searches = stored.objectives.optimizes and wanted.objectives.optimizes
    for name in before.keys() & now.keys() if are_searches else ():
        if before[name] != now[name]:
            of_which = f" of {name!r}" if len(before | now) > 1 else ""
            raise refuse(f"its direction{of_which} is {before[name]!r}, not {now[name]!r}")
    done = [trial for trial in trials if trial.state == "done"]
    kept = {
        name
        for trial in done
        for name, value in trial.outputs.items()
        if is_finite(value) or is_vector(value)
    }
    sources = wanted.derived.sources(now)
    kept |= {*stored.derived.sources(before), *(name.removesuffix(" (output)") for name in kept)}
    for name in [name for name in sources if name not in kept] if done else ():
        raise ValueError(
            f"{where} has kept no output {name!r}, so that cannot become an objective. "
            f"{suggestion(name, sorted(kept))}"
        )
    if trials and stored.fidelities.by_steps != wanted.fidelities.by_steps:
        raise refuse(f"its fidelities are {stored.fidelities}, not {wanted.fidelities}")
    if trials and stored.fidelities.by_best_step != wanted.fidelities.by_best_step:
        score = "best" if stored.fidelities.by_best_step else "last"
        raise refuse(f"the result of each of its runs is the {score} step")
    for trial in trials:
        if trial.fidelity not in wanted.fidelities:
            raise refuse(
                f"it has runs at the fidelity {trial.fidelity!r}, which is not among "
                f"{wanted.fidelities}"
            )
    if trials and not _keep_their_order(stored.fidelities, wanted.fidelities, trials):
        raise refuse(
            f"its fidelities, from the cheapest to the truth, are {stored.fidelities}, "
            f"not {wanted.fidelities}"
        )
    old_units, new_units = _units(stored), _units(wanted)
    for name in sorted(old_units.keys() & new_units.keys()) if trials else ():
        if not same_unit(old_units[name], new_units[name]):
            raise refuse(f"its runs give {name!r} in {old_units[name]}, not in {new_units[name]}")
    if trials and (stored.fidelities.prices is None) != (wanted.fidelities.prices is None):
        raise refuse(
            f"its costs are {'prices' if stored.fidelities.prices else 'measured seconds'}"
        )


def _keep_their_order(stored: Fidelities, wanted: Fidelities, trials: Sequence[Trial]) -> bool:
    """Return whether no fidelity has moved past another."""
    if stored.by_steps:
        return True
    shared = {key for key in [*stored, *(trial.fidelity for trial in trials)] if key in wanted}
    return sorted(shared, key=stored.place) == sorted(shared, key=wanted.place)


def _units(settings: Settings) -> dict[str, str]:
    variables = {name: getattr(v, "unit", "") for name, v in settings.space.variables.items()}
    return {name: unit for name, unit in [*settings.units.items(), *variables.items()] if unit}


def restated(trials: Sequence[Trial], stored: Settings, wanted: Settings) -> list[Trial]:
    """Return those ended runs to which new settings give other outputs, or another state."""
    changed = []
    for trial in trials:
        is_marked = (trial.error or "").endswith(MARKED) and not notes_of(trial).void
        if trial.state != "done" and not is_marked:
            continue
        try:
            given = in_units(stored.derived.taken_from(trial.outputs), wanted.units)
        except ValueError as error:
            raise ValueError(f"The units do not suit trial {trial.id}: {error}.") from None
        if (measured := wanted.derived.measurements) and (fault := measured.mismatch(given)):
            raise ValueError(f"The measurement does not suit trial {trial.id}: {fault}.")
        marked = wanted.objectives.marked(given)
        outputs = given if marked else wanted.derived.added_to(trial.x, given)
        new = replace(
            trial,
            state="failed" if marked else "done",
            error=marked,
            outputs=outputs,
            value=None if marked else wanted.objectives.value(outputs),
        )
        if new != trial:
            changed.append(new)
    return changed


def _listed(names: Iterable[str]) -> str:
    return " and ".join(map(repr, names))


def differences(stored: Settings, wanted: Settings) -> list[str]:
    def text(value: Any) -> str:
        return json.dumps(value, default=repr)

    old = stored.to_plain()
    return [key for key, value in wanted.to_plain().items() if text(value) != text(old[key])]


def keeps_state(changed: list[str]) -> bool:
    return all(key in _HARMLESS for key in changed)
