"""What may change when a stored study is resumed."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.spec.values import is_finite, suggestion
from mfbo.spec.variables import Choice

# A method's state stays valid when only these change.
_HARMLESS = ("budget", "target", "start", "prices", "units")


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
        if isinstance(old[name], Choice) != isinstance(new[name], Choice):
            raise refuse(f"its variable {name!r} is {old[name]}, not {new[name]}")
    before, now = stored.objectives.directions, wanted.objectives.directions
    if not before.keys() & now.keys():
        raise refuse(f"its objective is {_listed(before)}, not {_listed(now)}")
    for name in before.keys() & now.keys():
        if before[name] != now[name]:
            of_which = f" of {name!r}" if len(before | now) > 1 else ""
            raise refuse(f"its direction{of_which} is {before[name]!r}, not {now[name]!r}")
    done = [trial for trial in trials if trial.state == "done"]
    kept = {name for trial in done for name, value in trial.outputs.items() if is_finite(value)}
    sources = wanted.derived.sources(now)
    kept |= {*stored.derived.sources(before), *(name.removesuffix(" (output)") for name in kept)}
    for name in [name for name in sources if name not in kept] if done else ():
        raise ValueError(
            f"{where} has kept no output {name!r}, so that cannot become an objective. "
            f"{suggestion(name, sorted(kept))}"
        )
    if trials and stored.fidelities.by_steps != wanted.fidelities.by_steps:
        raise refuse(f"its fidelities are {stored.fidelities}, not {wanted.fidelities}")
    for trial in trials:
        if trial.fidelity not in wanted.fidelities:
            raise refuse(
                f"it has runs at the fidelity {trial.fidelity!r}, which is not among "
                f"{wanted.fidelities}"
            )
    if trials and (stored.fidelities.prices is None) != (wanted.fidelities.prices is None):
        raise refuse(
            f"its costs are {'prices' if stored.fidelities.prices else 'measured seconds'}"
        )


def _listed(names: Iterable[str]) -> str:
    return " and ".join(map(repr, names))


def differences(stored: Settings, wanted: Settings) -> list[str]:
    def text(value: Any) -> str:
        return json.dumps(value, default=repr)

    old = stored.to_plain()
    return [key for key, value in wanted.to_plain().items() if text(value) != text(old[key])]


def keeps_state(changed: list[str]) -> bool:
    return all(key in _HARMLESS for key in changed)
