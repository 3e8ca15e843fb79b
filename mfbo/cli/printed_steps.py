"""Find the steps of a training in what its script prints: a line such as `step=3 loss=0.5`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from mfbo.cli.solver_output import parse_outputs
from mfbo.spec.units import unit_key

_STEP = "step"
_NAMES_A_STEP = re.compile(rf"""(?<![\w./-]){_STEP}["']?[ \t]*[=:]""", re.IGNORECASE)


def parse_steps(
    text: str, needed: Sequence[str], units: Mapping[str, str], harmless: Sequence[str]
) -> list[tuple[float, dict[str, Any]]]:
    """Return the step and the outputs of each line that has both. Raise for a doubtful line."""
    steps = []
    for line in filter(_NAMES_A_STEP.search, text.splitlines()):
        if any(name.lower() in line.lower() for name in needed):
            outputs = parse_outputs(
                line, [*needed, _STEP], units, harmless=harmless, is_whole=False
            )
            if _STEP in outputs and outputs.keys() & needed:
                steps.append((outputs[_STEP], without_step(outputs)))
    return steps


def without_step(outputs: dict[str, Any]) -> dict[str, Any]:
    """Return what was read of a log, but for the step's number, which is no output."""
    return {name: value for name, value in outputs.items() if name not in (_STEP, unit_key(_STEP))}
