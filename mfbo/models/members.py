"""A model of batched data holds one process for each data set, since their levels may differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Size, Tensor


@dataclass(frozen=True)
class Members:
    """Tensors have the dimensions `... x batch [x m] x trailing`, with no m for one output."""

    batch: Size
    outputs: int

    def parts(self, values: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        """Return views of each member's part of a model's values, which have the outputs first."""
        places = product(*map(range, self.batch), *[[None]] * (self.outputs == 1))
        return [{name: value[place] for name, value in values.items()} for place in places]

    def whole(self, parts: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
        """Return the inverse of `parts`."""
        stacked = {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
        first = 1 + (self.outputs == 1)
        return {k: value.reshape(self.batch + value.shape[first:]) for k, value in stacked.items()}

    def by_output(self, values: Tensor) -> Tensor:
        """Return `... x n x m` values as `... x m x n`, or as `... x n` for one output."""
        return values.mT if self.outputs > 1 else values[..., 0]

    def by_row(self, values: Tensor) -> Tensor:
        """Return the inverse of `by_output`."""
        return values.mT if self.outputs > 1 else values.unsqueeze(-1)

    def split(self, tensor: Tensor, trailing: int) -> list[Tensor]:
        """Return each member's part of a tensor that broadcasts. It keeps its batch dimensions."""
        if not self.batch:
            return [tensor]
        cut = tensor.dim() - trailing - (self.outputs > 1)
        own = tensor.shape[max(cut, 0) :]
        whole = tensor.expand(
            *torch.broadcast_shapes(tensor.shape[: max(cut, 0)], self.batch), *own
        )
        # A batch dimension of size 1 broadcasts, so its member serves all that lies there.
        places: list[list[Any]] = [
            [slice(i, i + 1) for i in range(size)] if size > 1 else [slice(None)]
            for size in self.batch
        ]
        rest: list[Any] = [slice(None)] * len(own)
        return [whole[(..., *place, *rest)] for place in product(*places)]

    def split_shared(self, tensor: Tensor, trailing: int) -> list[Tensor]:
        """Return each member's part of a tensor that has no dimension for the outputs."""
        return self.split(tensor.unsqueeze(-trailing - 1) if self.outputs > 1 else tensor, trailing)

    def join(self, parts: Sequence[Tensor], trailing: int) -> Tensor:
        """Return the whole of the parts that `split` gives, or of what is computed from them."""
        parts = list(torch.broadcast_tensors(*parts) if self.batch else parts)
        for depth, size in enumerate(reversed(self.batch), trailing + 1 + (self.outputs > 1)):
            parts = [torch.cat(parts[i : i + size], -depth) for i in range(0, len(parts), size)]
        return parts[0]
