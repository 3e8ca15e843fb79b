"""The hypervolume that independent outputs are expected to add to a front. All are maximized."""

import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor


def infer_reference(Y: Tensor, others: Tensor) -> Tensor:
    """Return a `k` point below the front of `n x k` values, and below the usual `m x k` others.

    It lies as far below their worst as that is below the best. A design counts only if it is above
    that point in every objective, so from a nearer one a front would hardly grow.
    """
    worst, best = Y[is_non_dominated(Y)].aminmax(dim=0)
    low = worst.minimum(others.quantile(0.5, dim=0))
    return low - (best - low).where(best > low, low.abs().where(low != 0, 1.0))


class Boxes(torch.nn.Module):
    """The region above a `k` reference point that `n x k` points leave free, cut into B boxes."""

    edges: Tensor  # k x E, each objective's distinct lower edges in order, the last one repeated
    corners: Tensor  # 2 x k x B, each box's lower and upper edges as indices; E stands for none

    def __init__(self, Y: Tensor, reference: Tensor) -> None:
        super().__init__()
        bounds = FastNondominatedPartitioning(reference, Y).get_hypercell_bounds().mT
        finite = [own[own.isfinite()].unique() for own in bounds.unbind(1)]
        most = max(map(len, finite))
        edges = torch.stack([torch.cat([own, own[-1:].expand(most - len(own))]) for own in finite])
        corners = torch.stack([torch.searchsorted(edges, side.contiguous()) for side in bounds])
        self.register_buffer("edges", edges, persistent=False)
        self.register_buffer("corners", corners, persistent=False)

    def log_sides(self, log_improvements: Tensor) -> Tensor:
        """Return ln of how far each objective is expected to reach into each box: `... x k x B`.

        That is its expected improvement on the lower edge, less that on the upper. Their logs
        are given for all `edges`, as `... x k x E`.
        """
        padded = torch.nn.functional.pad(log_improvements, (0, 1), value=-torch.inf)
        shape = *log_improvements.shape[:-1], -1
        lower, upper = (padded.gather(-1, side.expand(shape)) for side in self.corners)
        return lower + (-(upper - lower).clamp(-700, -1e-15).expm1()).log()


def log_volume(log_sides: Tensor) -> Tensor:
    """Return ln of the `...` total volumes of boxes with `... x k x B` log sides."""
    return log_sides.sum(-2).logsumexp(-1)
