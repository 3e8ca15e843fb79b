"""The features of a table's rows, as a model sees them."""

import numpy as np

from mfbo.methods.domain import Embedding
from mfbo.spec.rows import Rows

_MOST_WITH_OWN_SCALES = 24  # numeric features. More give way to their principal components
_COMPONENTS, _SAMPLED = 10, 4000  # and the rows from which those are found


def to_embedding(rows: Rows) -> Embedding:
    """Return numbers scaled to run from 0 to 1, and each column of texts one-hot."""
    columns = {name: rows.columns[name] for name in rows.features}
    numbers = [own for own in columns.values() if own.dtype == float and np.ptp(own)]
    if len(numbers) > _MOST_WITH_OWN_SCALES:
        numbers = list(_principal_components(numbers).T)
    blocks = [((own - own.min()) / (np.ptp(own) or 1))[:, None] for own in numbers]
    spans = [1.0] * len(blocks)
    for name in (name for name, own in columns.items() if own.dtype != float):
        codes, texts = rows.codes(name)
        blocks.append(codes[:, None] == np.arange(len(texts)))
        spans.append(2**0.5)
    return Embedding.of(blocks or [np.zeros((len(rows.options), 1))], spans or [1.0])


def _principal_components(columns: list[np.ndarray]) -> np.ndarray:
    """Return `n x k` scores of standardized columns, without ever holding those as one matrix."""
    shifts, scales = np.array([[own.mean(), own.std()] for own in columns]).T
    every = max(len(columns[0]) // _SAMPLED, 1)
    sample = (np.column_stack([own[::every] for own in columns]) - shifts) / scales
    _, sizes, axes = np.linalg.svd(sample, full_matrices=False)
    axes = axes[:_COMPONENTS][sizes[:_COMPONENTS] > 1e-9 * sizes[0]] / scales
    slices = (
        (np.column_stack([own[start : start + _SAMPLED] for own in columns]) - shifts) @ axes.T
        for start in range(0, len(columns[0]), _SAMPLED)
    )
    return np.concatenate(list(slices))
