"""BoTorch acquisition classes: `batch x q x (d+1)` in, `batch` out, and larger is better.

In the papers' formulas, CR(l) is the top level's cost over that of level l, and sigma(x, l) the
deviation of level l times abs(beta) of each level above it. rho(x, l) is the share of the top
level's deviation that this makes up. A class whose name starts with `Log` takes its namesake's
arguments.
"""

from mfbo.acquisitions.baselines import VFEI, VFPI, AugmentedEI, LogAugmentedEI, LogVFEI, LogVFPI
from mfbo.acquisitions.confidence import VFCLCB, VFLCB
from mfbo.acquisitions.curvature import Curvature
from mfbo.acquisitions.generalized import GeneralizedEI, LogGeneralizedEI
from mfbo.acquisitions.learning_curve_ehvi import LogLearningCurveEHVI
from mfbo.acquisitions.learning_curve_ei import LogLearningCurveEI
from mfbo.acquisitions.multi_fidelity_ehvi import LogMultiFidelityEHVI
from mfbo.acquisitions.multi_fidelity_ei import LogMultiFidelityEI
from mfbo.acquisitions.pomc import POMC
from mfbo.acquisitions.vfeei import VFEEI, LogVFEEI

__all__ = [
    "POMC",
    "VFCLCB",
    "VFEEI",
    "VFEI",
    "VFLCB",
    "VFPI",
    "AugmentedEI",
    "Curvature",
    "GeneralizedEI",
    "LogAugmentedEI",
    "LogGeneralizedEI",
    "LogLearningCurveEHVI",
    "LogLearningCurveEI",
    "LogMultiFidelityEHVI",
    "LogMultiFidelityEI",
    "LogVFEEI",
    "LogVFEI",
    "LogVFPI",
]
