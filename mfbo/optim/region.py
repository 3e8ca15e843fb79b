"""Map the unit cube onto what a search may return: a box, fixed features and inequalities."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

Inequality = tuple[Tensor, Tensor, float]  # BoTorch's: sum(coefficients * x[indices]) >= rhs


class Region:
    """One run for each set of fixed features that leaves a feasible point. D counts all columns."""

    def __init__(
        self,
        bounds: Tensor,
        fixed_sets: Sequence[Mapping[int, float]],
        inequalities: Sequence[Inequality],
    ) -> None:
        columns = bounds.shape[-1]
        boxes = bounds.repeat(len(fixed_sets), 1, 1)
        for box, fixed in zip(boxes, fixed_sets, strict=True):
            for column, value in fixed.items():
                if not -columns <= column < columns:
                    raise ValueError(
                        f"Feature {column} is fixed, but bounds has {columns} columns."
                    )
                box[:, column] = value
        self.matrix, self.rhs = _dense(inequalities, bounds)
        if inequalities:
            centres = [_interior_point(box, self.matrix, self.rhs) for box in boxes]
            if all(centre is None for centre in centres):
                raise ValueError("No point within bounds meets inequality_constraints.")
            boxes = boxes[[centre is not None for centre in centres]]
            self.centre = torch.stack([c for c in centres if c is not None])[:, None, None]
        self.runs = len(boxes)
        self.low, self.high = boxes[:, None, None].unbind(-2)
        self.free = (boxes[:, 1] > boxes[:, 0]).any(0).nonzero().squeeze(-1)
        self._spread = torch.eye(columns, dtype=bounds.dtype, device=bounds.device)[self.free]

    def points(self, U: Tensor) -> Tensor:
        """From `runs x n x q x free` cube coordinates to `runs x n x q x D` feasible points."""
        X = self.low.lerp(self.high, U @ self._spread)
        if not len(self.rhs):
            return X
        # Pull a point that breaks an inequality straight towards the interior, until it holds.
        room = (self.centre @ self.matrix.T - self.rhs).clamp_min(1e-300)
        used = ((self.centre - X) @ self.matrix.T).maximum(room)
        share = (room / used).amin(-1, keepdim=True)
        return self.centre.lerp(X, share.where(share == 1, share * (1 - 1e-12)))

    def cube(self, X: Tensor) -> Tensor:
        """From `n x q x D` points to each run's `runs x n x q x free` coordinates."""
        return ((X - self.low) / (self.high - self.low)).nan_to_num(0.5).clamp(0, 1)[..., self.free]


def _dense(inequalities: Sequence[Inequality], bounds: Tensor) -> tuple[Tensor, Tensor]:
    matrix = bounds.new_zeros(len(inequalities), bounds.shape[-1])
    for row, (indices, coefficients, _) in zip(matrix, inequalities, strict=True):
        if indices.dim() != 1:
            raise ValueError(
                "inequality_constraints must each hold within one point (1-d indices). "
                "For constraints across the q points, use BoTorch's optimize_acqf."
            )
        row.index_put_((indices.to(row.device),), coefficients.to(row), accumulate=True)
    return matrix, bounds.new_tensor([float(rhs) for *_, rhs in inequalities])


def _interior_point(box: Tensor, matrix: Tensor, rhs: Tensor) -> Tensor | None:
    """The centre of the largest ball in the feasible part of a `2 x D` box, if there is one."""
    low, high = box.cpu().numpy()
    rows = -matrix.cpu().numpy() * (high - low)
    limits = matrix.cpu().numpy() @ low - rhs.cpu().numpy()
    identity = np.eye(len(low))
    faces = np.vstack([rows, identity, -identity])
    found = linprog(
        np.append(np.zeros(len(low)), -1),
        A_ub=np.column_stack([faces, np.linalg.norm(faces, axis=1)]),
        b_ub=np.concatenate([limits, np.ones(len(low)), np.zeros(len(low))]),
    )
    return box[0].lerp(box[1], box.new_tensor(found.x[:-1])) if found.success else None
