"""Surrogate models: tensors in, a posterior out."""

from mfbo.models import paths  # noqa: F401  (it registers itself with BoTorch)
from mfbo.models.derivatives import gradient, hessian
from mfbo.models.fidelity_range import FidelityRangeGP
from mfbo.models.kriging import HierarchicalKriging, Kriging
from mfbo.models.learning_curve import LearningCurveGP

__all__ = [
    "FidelityRangeGP",
    "HierarchicalKriging",
    "Kriging",
    "LearningCurveGP",
    "gradient",
    "hessian",
]
