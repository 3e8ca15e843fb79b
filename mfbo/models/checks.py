"""Refuse training data that a model cannot use, and say why."""

from collections.abc import Collection

import numpy as np
import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from mfbo.models.tensors import download, on_host


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    if value not in allowed:
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, allowed))}.")


def check_transform(transform: object) -> None:
    if not (transform is None or transform is DEFAULT or isinstance(transform, OutcomeTransform)):
        raise TypeError(f"outcome_transform={transform!r} is no OutcomeTransform of BoTorch.")


def check_values(name: str, values: Tensor, downloaded: np.ndarray | None = None) -> None:
    """Demand finite float64 values in a `... x n x columns` tensor."""
    if values.dtype != torch.float64:
        raise TypeError(
            f"{name} is {values.dtype}, but Kriging needs torch.float64: in lower precision "
            f"its covariance cannot be factorized. Pass {name}.double()."
        )
    if not (finite := np.isfinite(on_host(values) if downloaded is None else downloaded)).all():
        row = np.argwhere(~finite)[0, -2]
        raise ValueError(f"{name} has NaN or infinity in row {row}. Drop that run or correct it.")


def check_new_runs(X: Tensor, y: Tensor, columns: int) -> None:
    if X.dim() < 2 or X.shape[-2:] != (y.shape[-1], columns):
        raise ValueError(
            f"New runs must be ... x q x {columns} like train_X, with one value each, but X is "
            f"{tuple(X.shape)} and there are {y.shape[-1]} values."
        )


def check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None, *, least_columns: int) -> None:
    if X.dim() < 2 or X.numel() == 0 or X.shape[-1] < least_columns:
        columns = "(d+1), the inputs and a fidelity" if least_columns == 2 else "d"
        raise ValueError(f"train_X must be n x {columns}, but its shape is {tuple(X.shape)}.")
    host_X, host_Y = download(X, Y)
    check_values("train_X", X, host_X)
    if Y.shape[:-1] != X.shape[:-1] or Y.numel() == 0:
        rows = " x ".join(map(str, X.shape[:-1]))
        raise ValueError(
            f"train_Y must be {rows} x 1, or have a column for each of several outputs, "
            f"but its shape is {tuple(Y.shape)}."
        )
    check_values("train_Y", Y, host_Y)
    if Yvar is not None:
        if Yvar.shape != Y.shape:
            raise ValueError(
                f"train_Yvar must have train_Y's shape {tuple(Y.shape)}, not {tuple(Yvar.shape)}."
            )
        check_values("train_Yvar", Yvar)
    if Yvar is not None and (Yvar < 0).any():
        raise ValueError(f"train_Yvar holds variances, but one is {Yvar.min():g}.")
