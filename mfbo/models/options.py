"""Check the options of hierarchical Kriging, and settle their defaults."""

from collections.abc import Sequence

import torch

from mfbo.models.checks import check_choice
from mfbo.models.fitting.hyperparameters import FitSettings
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.tensors import is_gpu
from mfbo.models.trends import PUBLISHED_TRENDS

__all__ = ["PUBLISHED_TRENDS", "fidelity_column", "fit_settings"]

_TAILS = {True: (1.0, -1.0), False: (), "upper": (1.0,), "lower": (-1.0,)}


def fit_settings(
    *,
    form: str,
    kernel: str | None,
    trend: str | None,
    noisy: bool | None,
    known_noise: bool,
    nugget: float,
    warp: bool | str | None,
    max_rows: int | str | None,
    device: torch.device,
) -> FitSettings:
    check_choice("form", form, ("carried", "published"))
    check_choice("kernel", kernel, (*KERNEL_NAMES, None))
    check_choice("noisy", noisy, (True, False, None))
    check_choice("trend", trend, (*PUBLISHED_TRENDS, None))
    check_choice("warp", warp, (*_TAILS, None))
    if not 0 < nugget < 1e-2:
        raise ValueError(f"nugget={nugget!r} must lie between 0 and 0.01.")
    if noisy and known_noise:
        raise ValueError("train_Yvar gives the noise, and noisy=True would learn it: pick one.")
    max_rows = (5000 if is_gpu(device) else 1000) if max_rows == "auto" else max_rows
    if max_rows is not None and not (isinstance(max_rows, int) and max_rows >= 3):
        raise ValueError(f"max_rows={max_rows!r} must be a whole number from 3 up, 'auto' or None.")
    published = form == "published"
    if trend is not None and not published:
        raise ValueError(f'trend={trend!r} belongs to form="published".')
    return FitSettings(
        form=form,
        trend=(trend or "centred") if published else "constant",
        kernels=(kernel or "gaussian",) if kernel or published else KERNEL_NAMES,
        noisy=noisy,
        known_noise=known_noise,
        nugget=nugget,
        tails=_TAILS[not published if warp is None else warp],
        max_rows=max_rows,
    )


def fidelity_column(feature: int | None, listed: Sequence[int] | None, columns: int) -> int | None:
    """Return the fidelity's column, by mfbo's argument or by BoTorch's list of one."""
    if listed is None:
        return feature
    if len(listed) != 1:
        raise ValueError(f"Hierarchical Kriging takes one fidelity column, not {list(listed)}.")
    if feature is None or (feature != -1 and (feature - listed[0]) % columns):
        raise ValueError(f"fidelity_feature={feature} and {list(listed)} name different columns.")
    return listed[0]


def length_groups(
    one_hot: Sequence[Sequence[int]], columns: int, fidelity: int | None
) -> tuple[int, ...]:
    """Return the index of each input's length scale, which the columns of one choice share."""
    inputs = [column for column in range(columns) if column != fidelity]
    leader = {column: block[0] for block in one_hot for column in block}
    if len(leader) < sum(map(len, one_hot)) or not leader.keys() <= set(inputs):
        raise ValueError(f"one_hot={one_hot} must list distinct columns, other than the fidelity.")
    index: dict[int, int] = {}
    groups = tuple(index.setdefault(leader.get(column, column), len(index)) for column in inputs)
    return groups if leader else ()
