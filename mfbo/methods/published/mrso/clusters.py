"""Group nearby points, with no radius given."""

import math

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mfbo.models.kernels import distances


def cluster(X: Tensor) -> Tensor:
    """Labels of `n x d` points, by DBSCAN with one-point cores at the radius of best silhouette."""
    dim = X.shape[-1]
    gaps = distances(X, X)
    on_host = gaps.cpu().numpy()
    labellings = []
    for step in range(1, 41):
        count, labels = connected_components(
            on_host <= 0.005 * step * math.sqrt(dim), directed=False
        )
        labellings.append((count, torch.as_tensor(labels, dtype=torch.long, device=X.device)))
    usable = [labels for count, labels in labellings if 2 <= count <= max(5 * dim, 20) / 2]
    return max(
        usable, key=lambda labels: silhouette(gaps.square(), labels), default=labellings[0][1]
    )


def silhouette(gaps: Tensor, labels: Tensor) -> float:
    """Return the mean silhouette, from `n x n` dissimilarities.

    A point alone in its cluster counts 0.
    """
    member = labels.unsqueeze(-1) == labels.unique()
    sizes = member.sum(0)
    totals = gaps @ member.to(gaps)
    within = totals[member] / (sizes[labels] - 1)
    between = (totals / sizes).masked_fill(member, torch.inf).amin(-1)
    return float(((between - within) / between.maximum(within)).nan_to_num(0.0).mean())
