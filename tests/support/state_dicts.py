"""The models whose state dicts release 0.2.0 stored in tests/data/format-2/state-dicts.json."""

import torch

from mfbo.models import FidelityRangeGP, HierarchicalKriging, Kriging, LearningCurveGP

_INDEX = torch.arange(1, 37, dtype=torch.float64)
_A, _B = _INDEX * 0.7548776662 % 1, _INDEX * 0.5698402910 % 1
_LEVEL = (_INDEX % 3 + 1) / 3
X = torch.stack([3 * _A, _B, _LEVEL], dim=-1)
CURVES = torch.cat([X[:12, :2].repeat(3, 1), _LEVEL.sort().values[:, None]], dim=-1)
POINTS = torch.tensor([[0.4, 0.1, 1], [2.9, 0.5, 1], [1.5, 0.95, 1 / 3]], dtype=torch.float64)


def _outputs(X, gap=0.5):
    a, b, level = X.unbind(-1)
    value = (2 * a).sin() * b + gap * (1 - level) * (3 * b + a).cos()
    return torch.stack([value, 100 * (4 * value).exp()], dim=-1)


MODELS = {
    "one level": lambda: Kriging(X[:, :2], _outputs(X, 0)[:, :1]),
    "two outputs": lambda: HierarchicalKriging(X, _outputs(X)),
    "pooled": lambda: HierarchicalKriging(X, _outputs(X, 0.001)[:, :1]),
    "empty levels": lambda: HierarchicalKriging(
        X, _outputs(X)[:, :1], fidelities=[0, 1 / 3, 0.5, 2 / 3, 1, 2]
    ),
    "published": lambda: HierarchicalKriging(X, _outputs(X)[:, :1], form="published"),
    "range": lambda: FidelityRangeGP(X, _outputs(X)),
    "curves": lambda: LearningCurveGP(CURVES, _outputs(CURVES)[:, :1]),
}
