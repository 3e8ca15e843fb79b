"""Plumbing for tensors that carry a leading dimension for a model's outputs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Key = TypeVar("Key", bound=Hashable)


def is_gpu(device: torch.device) -> bool:
    return device.type != "cpu"


def entries_at_once(device: torch.device) -> int:
    """Return a tensor's best size: what fits the cores' caches, or a share of a GPU's memory."""
    if device.type == "cuda":  # a slice of points needs some ten such tensors of 8-byte numbers
        return min(torch.cuda.get_device_properties(device).total_memory // 512, 2**26)
    return 2**24 if is_gpu(device) else 2**18 * torch.get_num_threads()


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
    if isinstance(level, int):
        return table[level] if table.dim() == 1 else table[..., level, None]
    if table.dim() == 1:
        return table[level]
    return table[..., indices(range(table.shape[-2]), table).unsqueeze(-1), level]


def join(parts: Sequence[Tensor], *, dim: int, trailing: int) -> Tensor:
    """Concatenate along `dim`, broadcasting all but the last `trailing` dimensions."""
    batch = torch.broadcast_shapes(*(part.shape[:-trailing] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[-trailing:]) for part in parts], dim=dim)


def folded(rows: Tensor, leading: int, trailing: int) -> Tensor:
    """Return `leading x batch x q x trailing` dimensions as `batch x (leading q) x trailing`."""
    merged = rows.flatten(0, leading - 1).movedim(0, -2 - trailing)
    return merged.flatten(-2 - trailing, -1 - trailing)


def unfolded(rows: Tensor, leading: torch.Size, trailing: int) -> Tensor:
    """Return the inverse of `folded`, given the shape of the leading dimensions."""
    split = rows.unflatten(-1 - trailing, (leading.numel(), -1))
    return split.movedim(-2 - trailing, 0).unflatten(0, leading)


def by_rows(function: Callable[[Tensor], Tensor], rows: Tensor, dims: int) -> Tensor:
    """Apply a function of `batch x q x n` rows, which has `dims` dimensions, to ones with more.

    They become further rows: broadcasting a matrix over them is up to 40 times slower.
    """
    extra = rows.dim() - dims
    if extra <= 0:
        return function(rows)
    return unfolded(function(folded(rows, extra, 1)), rows.shape[:extra], 1)


def product(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix`, without a copy of the matrix for each batch of rows."""
    if matrix.dim() == 2:
        return rows @ matrix
    if rows.dim() == 3 == matrix.dim() and len(rows) == 1 < len(matrix):  # nor one of the rows
        return torch.einsum("qn,mnk->mqk", rows[0], matrix)
    return by_rows(lambda own: own @ matrix, rows, matrix.dim())


def affine(rows: Tensor, matrix: Tensor, bias: Tensor, sign: int = 1) -> Tensor:
    """Return `bias + sign * rows @ matrix`, in one operation where there is no batch."""
    if max(rows.dim(), matrix.dim(), bias.dim()) == 2:
        return torch.addmm(bias, rows, matrix, alpha=sign)
    if rows.dim() == matrix.dim() == bias.dim() == 3 and len(rows) == len(matrix):
        return torch.baddbmm(bias, rows, matrix, alpha=sign)
    return torch.add(bias, product(rows, matrix), alpha=sign)


def map_tensors(value: Any, function: Callable[..., Any], *others: Any) -> Any:
    """Return a copy of nested dataclasses, dicts and tuples, with `function` of every tensor.

    It is also given the matching tensor of each of the `others`.
    """
    if isinstance(value, Tensor):
        return function(value, *others)
    if isinstance(value, dict):
        return {k: map_tensors(a, function, *(b[k] for b in others)) for k, a in value.items()}
    if isinstance(value, tuple):
        items = (map_tensors(a, function, *b) for a, *b in zip(value, *others, strict=True))
        return getattr(value, "_make", tuple)(items)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {f.name: [getattr(v, f.name) for v in (value, *others)] for f in fields(value)}
        return replace(value, **{k: map_tensors(a, function, *b) for k, (a, *b) in parts.items()})
    return value


def take(value: Any, outputs: Sequence[int]) -> Any:
    """Return some of the outputs of a value, whose tensors have those first, or one for all."""
    index: Any = slice(outputs[0], outputs[0] + len(outputs))
    is_slice = list(outputs) == list(range(index.start, index.stop))

    def taken(part: Tensor) -> Tensor:
        return part if len(part) == 1 else part[index if is_slice else indices(outputs, part)]

    return map_tensors(value, taken)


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
