"""Check the options of a model, and settle their defaults."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood

from mfbo.models.checks import check_choice
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.published_trend import PUBLISHED_TRENDS

_TAILS = {True: (1.0, -1.0), False: (), "upper": (1.0,), "lower": (-1.0,)}
_MOST_ROWS = 5000  # whose covariance takes 200 MB, and a few seconds to factorize


def fit_settings(
    *, noisy: bool | None, known_noise: bool, nugget: float, max_rows: int | str | None = "auto"
) -> FitSettings:
    check_choice("noisy", noisy, (True, False, None))
    if not 0 < nugget < 1e-2:
        raise ValueError(f"nugget={nugget!r} must lie between 0 and 0.01.")
    if noisy and known_noise:
        raise ValueError("train_Yvar gives the noise, and noisy=True would learn it: pick one.")
    max_rows = _MOST_ROWS if max_rows == "auto" else max_rows
    if max_rows is not None and not (isinstance(max_rows, int) and max_rows >= 3):
        raise ValueError(f"max_rows={max_rows!r} must be a whole number from 3 up, 'auto' or None.")
    return FitSettings(False if known_noise else noisy, known_noise, nugget, max_rows)


def kriging_settings(
    *,
    form: str,
    kernel: str | None,
    trend: str | None,
    warp: bool | str | None,
    shared: bool,
    **common: Any,
) -> FitSettings:
    check_choice("form", form, ("carried", "published"))
    check_choice("kernel", kernel, (*KERNEL_NAMES, None))
    check_choice("trend", trend, (*PUBLISHED_TRENDS, None))
    check_choice("warp", warp or False, _TAILS)
    published = form == "published"
    if trend is not None and not published:
        raise ValueError(f'trend={trend!r} belongs to form="published".')
    if shared and (published or warp or common["known_noise"]):
        raise ValueError(
            'shared_kernel=True does not go with form="published", warp or train_Yvar.'
        )
    return replace(
        fit_settings(**common),
        kernels=(kernel or "gaussian",) if kernel or published else KERNEL_NAMES,
        trend=(trend or "centred") if published else None,
        tails=_TAILS[warp or False],
        shared=shared,
    )


def check_users_modules(
    kernel: Any, likelihood: Any, settings: FitSettings, others: dict[str, Any]
) -> None:
    """Refuse a kernel or a likelihood that would not take effect beside the `others` options."""
    if kernel is not None and not (isinstance(kernel, Kernel) and not kernel.batch_shape):
        raise TypeError(
            f"covar_module={kernel!r} must be a GPyTorch kernel without a batch_shape. "
            "Each level and output gets its own copy."
        )
    if likelihood is not None and not (
        type(likelihood) is GaussianLikelihood and likelihood.noise.numel() == 1
    ):
        raise TypeError(
            f"likelihood={likelihood!r} must be a GaussianLikelihood without a batch_shape. "
            "Give a known noise as train_Yvar."
        )
    if likelihood is not None and settings.noisy is False:
        raise ValueError(
            "likelihood= learns a noise, so it does not go with noisy=False or train_Yvar."
        )
    clashing = ("warp", "shared_kernel") if kernel is None else others
    if (kernel is not None or likelihood is not None) and (
        named := [k for k in clashing if others[k]]
    ):
        raise ValueError(
            f"{named[0]}= needs mfbo's own kernel and likelihood. Leave one of them out."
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
