"""Plumbing for tensors that carry a leading dimension for a model's outputs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Key = TypeVar("Key", bound=Hashable)
IN_CACHE = 2**18  # entries. On a CPU, a larger tensor is several times slower for each of them


def is_gpu(device: torch.device) -> bool:
    return device.type != "cpu"


def on_host(values: Tensor | np.ndarray) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def download(*parts: Tensor) -> list[np.ndarray]:
    """Return tensors as arrays of floats, for which the host waits only once."""
    flat = on_host(torch.cat([part.detach().flatten() for part in parts])).astype(float)
    pieces = np.split(flat, np.cumsum([part.numel() for part in parts[:-1]], dtype=int))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]


@lru_cache(maxsize=1024)
def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """Return nested tuples as a tensor that is uploaded once, and so must never be changed."""
    # Neither an inference tensor nor a wrapper of torch.func would serve later callers.
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        return torch.tensor(values, dtype=dtype, device=device)


def indices(values: Sequence[int], like: Tensor) -> Tensor:
    return constant(tuple(values), like.device, torch.long)


def indicators(level: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """Return one-hot `... x count` levels. Torch's own `one_hot` reads its input on the host."""
    rows = tuple(tuple(float(i == j) for j in range(count)) for i in range(count))
    return constant(rows, level.device, dtype)[level]


def at_level(table: Tensor, level: Tensor | int) -> Tensor:
    """Return the entries of an `[m x] L` table for `... [x m] x q` levels, or for one of all."""
    if table.dim() == 1:
        return table[level]
    if isinstance(level, int):
        return table[:, level, None]
    return table[indices(range(len(table)), table).unsqueeze(-1), level]


def by_rows(function: Callable[[Tensor], Tensor], rows: Tensor, dims: int) -> Tensor:
    """Apply a function of `batch x q x n` rows, which has `dims` dimensions, to ones with more.

    They become further rows: broadcasting a matrix over them is up to 40 times slower.
    """
    extra = rows.dim() - dims
    if extra <= 0:
        return function(rows)
    lead, q = rows.shape[:extra], rows.shape[-2]
    folded = function(rows.flatten(0, extra - 1).movedim(0, -3).flatten(-3, -2))
    return folded.unflatten(-2, (lead.numel(), q)).movedim(-3, 0).unflatten(0, lead)


def product(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix`, without a copy of the matrix for each batch of rows."""
    if matrix.dim() == 2:
        return rows @ matrix
    return by_rows(lambda folded: folded @ matrix, rows, matrix.dim())


def affine(rows: Tensor, matrix: Tensor, bias: Tensor, sign: int = 1) -> Tensor:
    """Return `bias + sign * rows @ matrix`, in one operation where there is no batch."""
    if max(rows.dim(), matrix.dim(), bias.dim()) == 2:
        return torch.addmm(bias, rows, matrix, alpha=sign)
    return torch.add(bias, product(rows, matrix), alpha=sign)


def map_tensors(value: Any, function: Callable[..., Any], *others: Any) -> Any:
    """Return a copy of nested dataclasses and tuples, with `function` applied to every tensor.

    It is also given the matching tensor of each of the `others`.
    """
    if isinstance(value, Tensor):
        return function(value, *others)
    if isinstance(value, tuple):
        items = (map_tensors(a, function, *b) for a, *b in zip(value, *others, strict=True))
        return getattr(value, "_make", tuple)(items)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {f.name: [getattr(v, f.name) for v in (value, *others)] for f in fields(value)}
        return replace(value, **{k: map_tensors(a, function, *b) for k, (a, *b) in parts.items()})
    return value


def take(value: Any, outputs: Sequence[int]) -> Any:
    """Return some of the outputs of a value, all of whose tensors have those first."""
    first = outputs[0]
    count = len(outputs)
    if list(outputs) == list(range(first, first + count)):
        return map_tensors(value, lambda part: part[first : first + count])
    return map_tensors(value, lambda part: part[indices(outputs, part)])


def choose(mask: Tensor, marked: Any, other: Any) -> Any:
    """Return such a value with the outputs in an `m` mask from `marked`, the rest from `other`."""
    return map_tensors(marked, lambda a, b: a.where(mask.view(-1, *[1] * (a.dim() - 1)), b), other)


def in_groups(keys: Sequence[Key], function: Callable[..., Any], *values: Any) -> Any:
    """Call `function` once for each distinct key, with that and its outputs' part of the values."""
    groups = {key: [k for k, own in enumerate(keys) if own == key] for key in dict.fromkeys(keys)}
    if len(groups) == 1:
        return function(keys[0], *values)
    first, *rest = (function(key, *take(values, outputs)) for key, outputs in groups.items())
    order = np.argsort(np.concatenate(list(groups.values()))).tolist()
    return take(map_tensors(first, lambda *parts: torch.cat(parts), *rest), order)
