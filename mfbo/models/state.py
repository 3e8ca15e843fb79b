"""Keep fits in a module's parameters and buffers, which make its state dict."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from mfbo.models.fitting.hyperparameters import Hyperparameters
from mfbo.models.fitting.refit import Fit, Progress
from mfbo.models.members import Members
from mfbo.models.warp import Warp

_PARTS: dict[type, str] = {Hyperparameters: "", Warp: "warp_", Progress: "fit_"}  # their prefixes
_PARAMETERS = ("log_lengthscale", "log_variance", "beta", "log_noise")


def register(module: Module, fits: Sequence[Fit], members: Members) -> None:
    for name, value in _stacked(fits, members).items():
        own = value.clone(memory_format=torch.contiguous_format)
        if name in _PARAMETERS:
            module.register_parameter(name, Parameter(own))
        else:
            module.register_buffer(name, own)
    module.register_buffer("fitted", own.new_zeros((), dtype=torch.bool))


def write(module: Any, fits: Sequence[Fit], members: Members) -> None:
    for name, value in _stacked(fits, members).items():
        getattr(module, name).copy_(value)
    module.fitted.fill_(True)


def read(module: Module, members: Members, *, detach: bool = True) -> list[Fit]:
    """Return each member's fit, with the outputs first. It shares its memory with the module."""
    parts = {
        kind: [getattr(module, prefix + field.name) for field in fields(kind)]
        for kind, prefix in _PARTS.items()
    }
    if detach:
        parts[Hyperparameters] = [value.detach() for value in parts[Hyperparameters]]
    places = [index if members.outputs > 1 else (*index, None) for index in members.indices]
    return [
        Fit(*(kind(*(value[place] for value in values)) for kind, values in parts.items()))
        for place in places
    ]


def complete(state_dict: dict[str, Any], prefix: str) -> None:
    """Add to a state dict of release 0.1.0 what it lacks: no warp, and no runs seen."""
    like = state_dict.get(f"{prefix}log_variance")
    if like is not None and f"{prefix}warp_side" not in state_dict:
        added = _named(Warp.identity(like), Progress(*like.new_zeros(3, len(like))))
        added["parent"] = torch.arange(len(like) - 1, device=like.device)
        added["pooled"] = like.new_zeros((), dtype=torch.bool)
        state_dict.update({prefix + name: value for name, value in added.items()})


def _named(*parts: Any) -> dict[str, Tensor]:
    return {_PARTS[type(p)] + name: value for p in parts for name, value in vars(p).items()}


def _stacked(fits: Sequence[Fit], members: Members) -> dict[str, Tensor]:
    named = [_named(fit.hyper, fit.warp, fit.progress) for fit in fits]
    joined = {name: [own[name] for own in named] for name in named[0]}
    return {
        name: (torch.stack(parts) if members.batch else parts[0]).reshape(
            members.shape + parts[0].shape[1:]
        )
        for name, parts in joined.items()
    }
