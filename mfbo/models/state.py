"""Open the state dicts of releases 0.1.0 and 0.2.0, whose parameters had other names."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from mfbo.models import curve_kernel, range_kernel
from mfbo.models.warp import Warp

_OWNERS = "covar_module.", "mean_module.", "likelihood.noise_covar.", ""


def upgrade(model: Module, state_dict: dict[str, Any], prefix: str) -> None:
    """Rewrite the model's part of an old state dict. What that lacks stays as it is."""
    old = {k.removeprefix(prefix): value for k, value in state_dict.items() if k.startswith(prefix)}
    if "log_variance" not in old and "covar_module.raw" not in old:
        return
    if "log_variance" in old:
        values = _of_levels(old)
    else:
        values = _of_curves(old) if "covar_module.bounds" in old else _of_a_range(old)
    new = model.state_dict()
    new |= {
        key: torch.zeros_like(value)
        for key, value in new.items()
        if key.endswith(("_widening", "_error"))
    }
    for key in (owner + name for name in values for owner in _OWNERS if owner + name in new):
        new[key] = values[key.rpartition(".")[2]]
    new |= {key: value for key, value in old.items() if "_transform." in key and key in new}
    for key in old:
        del state_dict[prefix + key]
    state_dict.update({prefix + key: value for key, value in new.items()})


def _of_levels(old: dict[str, Tensor]) -> dict[str, Tensor]:
    like = old["log_variance"]
    in_turn = torch.arange(like.shape[-1] - 1, device=like.device)
    unwarped = Warp.identity(like).values() | {"pooled": like.new_zeros((), dtype=torch.bool)}
    return (unwarped | old) | {
        "raw_noise": old["log_noise"],
        "parent": pad(old.get("parent", in_turn), (1, 0), value=-1),
        "fitted": old["fitted"].expand(like.shape[:-1]),
    }


def _of_a_range(old: dict[str, Tensor]) -> dict[str, Tensor]:
    names = *range_kernel.SCALARS, "raw_noise"
    lengths, scalars = old["covar_module.raw"].tensor_split([-len(names)], dim=-1)
    return dict(zip(names, scalars.split(1, dim=-1), strict=True)) | {
        "log_lengthscale": lengths.unflatten(-1, (2, -1)),
        "kernel_index": old["covar_module.kernel_index"].unsqueeze(-1),
        "has_noise": old["covar_module.has_noise"].unsqueeze(-1),
        "runs_seen": old["runs_seen"],
    }


def _of_curves(old: dict[str, Tensor]) -> dict[str, Tensor]:
    scalars, lengths = old["covar_module.raw"].tensor_split([len(curve_kernel.SCALARS)], dim=-1)
    return dict(zip(curve_kernel.SCALARS, scalars.split(1, dim=-1), strict=True)) | {
        "log_lengthscale": lengths.unsqueeze(-2) + old["covar_module.bounds"].diff(dim=0).log(),
        "raw_noise": old["likelihood.noise_covar.raw_noise"],
    }
