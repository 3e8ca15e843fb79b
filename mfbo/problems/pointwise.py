"""Turn a simulator of one design into a formula over a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mfbo.problems.problem import Formula


def pointwise(
    simulate: Callable[[np.ndarray, Any, np.random.Generator], Sequence[float]],
) -> Formula:
    def formula(x: Tensor, level: Any, rng: np.random.Generator) -> Sequence[Tensor]:
        designs = x.detach().reshape(-1, x.shape[-1]).cpu().numpy()
        outputs = x.new_tensor([simulate(design, level, rng) for design in designs])
        return outputs.reshape(*x.shape[:-1], -1).unbind(-1)

    return formula
