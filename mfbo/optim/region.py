"""Map the unit cube onto what a search may return: a box, fixed features, linear constraints."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

# BoTorch's (indices, coefficients, rhs): sum(coefficients * x[indices]) is at least rhs, or equal.
LinearConstraint = tuple[Tensor, Tensor, float]


class Region:
    """One run for each set of fixed features that leaves a feasible point. D counts all columns."""

    def __init__(
        self,
        bounds: Tensor,
        fixed_sets: Sequence[Mapping[int, float]],
        inequalities: Sequence[LinearConstraint],
        equalities: Sequence[LinearConstraint] = (),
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
        planes = _dense(equalities, bounds)
        if inequalities or equalities:
            centres = [_interior_point(box, (self.matrix, self.rhs), planes) for box in boxes]
            if all(centre is None for centre in centres):
                given = {"inequality_constraints": inequalities, "equality_constraints": equalities}
                names = " and ".join(name for name, constraints in given.items() if constraints)
                raise ValueError(f"No point within bounds meets {names}.")
            boxes = boxes[[centre is not None for centre in centres]]
            self.centre = torch.stack([c for c in centres if c is not None])[:, None, None]
        self._projection = None
        if equalities:
            self._projection = _projection(boxes[:, 1] - boxes[:, 0], planes[0]).unsqueeze(1)
        self.runs = len(boxes)
        self.low, self.high = boxes[:, None, None].unbind(-2)
        self.free = (boxes[:, 1] > boxes[:, 0]).any(0).nonzero().squeeze(-1)
        self._identity = torch.eye(columns, dtype=bounds.dtype, device=bounds.device)
        self._spread = self._identity[self.free]

    def points(self, U: Tensor) -> Tensor:
        """Return the `runs x n x q x D` feasible points of `runs x n x q x free` coordinates."""
        X = self.low.lerp(self.high, U @ self._spread)
        if self._projection is None:
            return self._pulled_inside(X, self.matrix, self.rhs) if len(self.rhs) else X
        # On the equalities' plane a point may have left the box, whose faces then count too. They
        # are moved out by a rounding error, since an equality may hold a column on one of them.
        X = self.centre + (X - self.centre) @ self._projection
        identity = self._identity
        spare = 1e-12 * (self.high - self.low)
        rhs = [self.rhs.expand(self.runs, 1, 1, -1), self.low - spare, -self.high - spare]
        X = self._pulled_inside(
            X, torch.cat([self.matrix, identity, -identity]), torch.cat(rhs, -1)
        )
        return X.clamp(self.low, self.high)

    def _pulled_inside(self, X: Tensor, matrix: Tensor, rhs: Tensor) -> Tensor:
        """Move each point straight towards the interior, until `matrix @ x >= rhs` holds."""
        room = (self.centre @ matrix.T - rhs).clamp_min(1e-300)
        used = ((self.centre - X) @ matrix.T).maximum(room)
        share = (room / used).amin(-1, keepdim=True)
        return self.centre.lerp(X, share.where(share == 1, share * (1 - 1e-12)))

    def cube(self, X: Tensor) -> Tensor:
        """Return each run's `runs x n x q x free` coordinates of `n x q x D` points."""
        return ((X - self.low) / (self.high - self.low)).nan_to_num(0.5).clamp(0, 1)[..., self.free]


def _dense(constraints: Sequence[LinearConstraint], bounds: Tensor) -> tuple[Tensor, Tensor]:
    matrix = bounds.new_zeros(len(constraints), bounds.shape[-1])
    for row, (indices, coefficients, _) in zip(matrix, constraints, strict=True):
        if indices.dim() != 1:
            raise ValueError(
                "Linear constraints must each hold within one point (1-d indices). "
                "For constraints across the q points, use BoTorch's optimize_acqf."
            )
        row.index_put_((indices.to(row.device),), coefficients.to(row), accumulate=True)
    return matrix, bounds.new_tensor([float(rhs) for *_, rhs in constraints])


def _projection(widths: Tensor, planes: Tensor) -> Tensor:
    """Return the `runs x D x D` maps of a step to the nearest along `m x D` planes.

    Distance is taken in shares of each run's `D` widths, so that a fixed column never moves.
    """
    scaled = planes * widths.unsqueeze(-2)
    removed = widths.unsqueeze(-1) * torch.linalg.pinv(scaled) @ planes
    return torch.ones_like(widths).diag_embed() - removed.mT


def _interior_point(
    box: Tensor, inequalities: tuple[Tensor, Tensor], equalities: tuple[Tensor, Tensor]
) -> Tensor | None:
    """Return the centre of the largest ball in the feasible part of a `2 x D` box, if any."""
    low, high = box.cpu().numpy()
    (rows, limits), (planes, levels) = (
        (matrix.cpu().numpy() * (high - low), rhs.cpu().numpy() - matrix.cpu().numpy() @ low)
        for matrix, rhs in (inequalities, equalities)
    )
    identity = np.eye(len(low))
    faces = np.vstack([-rows, identity, -identity])
    along_planes = identity - np.linalg.pinv(planes) @ planes  # the ball lies within them
    found = linprog(
        np.append(np.zeros(len(low)), -1),
        A_ub=np.column_stack([faces, np.linalg.norm(faces @ along_planes, axis=1)]),
        b_ub=np.concatenate([-limits, np.ones(len(low)), np.zeros(len(low))]),
        A_eq=np.column_stack([planes, np.zeros(len(planes))]),
        b_eq=levels,
        bounds=(0, 1),
    )
    return box[0].lerp(box[1], box.new_tensor(found.x[:-1])) if found.success else None
