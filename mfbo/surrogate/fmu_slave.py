"""The part of an exported FMU that a simulation tool calls. It follows the text of `runtime.py`."""

from functools import partial
from typing import Any

import numpy as np
from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Real

from mfbo.surrogate.runtime import MODEL, moments


class Surrogate(Fmi2Slave):
    """Has an input for each variable, and each output's mean and deviation. It has no state."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        variables = MODEL["variables"]
        self.x = [own["codes"][0] if "codes" in own else own["low"] for own in variables]
        for index, own in enumerate(variables):
            codes = zip(own.get("codes", ()), own.get("options", ()), strict=True)
            legend = ", ".join(f"{code} = {option!r}" for code, option in codes)
            access = {
                "getter": partial(self.x.__getitem__, index),
                "setter": partial(self.x.__setitem__, index),
            }
            self._add(own["name"], legend or own["unit"], causality=Fmi2Causality.input, **access)
        # A tool may write an output's start value back, which must change nothing.
        output = {
            "causality": Fmi2Causality.output,
            "initial": Fmi2Initial.exact,
            "setter": lambda _: None,
        }
        for index, own in enumerate(MODEL["outputs"]):
            for moment, suffix in enumerate(["", "_std"]):
                getter = partial(self._predict, moment, index)
                self._add(own["name"] + suffix, own["unit"], getter=getter, **output)

    def do_step(self, current_time: float, step_size: float) -> bool:
        return True

    def _add(self, name: str, description: str | None, **options: Any) -> None:
        self.register_variable(Real(name, description=description or None, **options))

    def _predict(self, moment: int, output: int) -> float:
        return moments(np.array([self.x], float), MODEL, np)[moment][0, output]
