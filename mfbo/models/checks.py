"""Refuse training data that hierarchical Kriging cannot use, and say why."""

from collections.abc import Collection

import torch
from torch import Tensor


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    if value not in allowed:
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, allowed))}.")


def check_values(name: str, values: Tensor) -> None:
    """Demand finite float64 values in a `... x n x columns` tensor."""
    if values.dtype != torch.float64:
        raise TypeError(
            f"{name} is {values.dtype}, but Kriging needs torch.float64: in lower precision "
            f"its covariance cannot be factorized. Pass {name}.double()."
        )
    if not values.isfinite().all():
        row = int((~values.isfinite()).nonzero()[0, -2])
        raise ValueError(f"{name} has NaN or infinity in row {row}. Drop that run or correct it.")


def check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None, *, least_columns: int) -> None:
    if X.dim() != 2 or len(X) == 0 or X.shape[1] < least_columns:
        columns = "(d+1), the inputs and a fidelity" if least_columns == 2 else "d"
        raise ValueError(f"train_X must be n x {columns}, but its shape is {tuple(X.shape)}.")
    check_values("train_X", X)
    for name, values in [("train_Y", Y), ("train_Yvar", Yvar)]:
        if values is None:
            continue
        if values.shape != (len(X), 1):
            raise ValueError(
                f"{name} must be {len(X)} x 1, but its shape is {tuple(values.shape)}. "
                "For several outputs, put one model each in a ModelListGP."
            )
        check_values(name, values)
    if Yvar is not None and (Yvar < 0).any():
        raise ValueError(f"train_Yvar holds variances, but one is {Yvar.min():g}.")
