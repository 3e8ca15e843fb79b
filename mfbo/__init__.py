"""Multi-fidelity Bayesian optimization: the best design at the least total cost."""

from importlib import import_module
from types import ModuleType

from mfbo.errors import (
    FallbackWarning,
    MethodError,
    OutputError,
    SimulatorError,
    StorageError,
    StudyWarning,
)
from mfbo.spec.calibration import Calibration
from mfbo.spec.context import TrialContext
from mfbo.spec.distributions import Cases, Gumbel, LogNormal, Normal, Uniform, Weibull
from mfbo.spec.fidelities import Steps
from mfbo.spec.fidelity_range import FidelityRange
from mfbo.spec.reliability import Interval, NominalDesign, Reliability
from mfbo.spec.trial import Trial
from mfbo.spec.variables import Choice, Integer, Real
from mfbo.spec.vectors import Curve
from mfbo.study.one_call import calibrate, maximize, minimize
from mfbo.study.result import Result
from mfbo.study.study import Study
from mfbo.study.validation import Validation
from mfbo.surrogate.model import Surrogate, fit
from mfbo.tables.candidates import Table

__version__ = "0.2.0"
__all__ = [
    "Calibration",
    "Cases",
    "Choice",
    "Curve",
    "FallbackWarning",
    "FidelityRange",
    "Gumbel",
    "Integer",
    "Interval",
    "LogNormal",
    "MethodError",
    "NominalDesign",
    "Normal",
    "OutputError",
    "Real",
    "Reliability",
    "Result",
    "SimulatorError",
    "Steps",
    "StorageError",
    "Study",
    "StudyWarning",
    "Surrogate",
    "Table",
    "Trial",
    "TrialContext",
    "Uniform",
    "Validation",
    "Weibull",
    "calibrate",
    "fit",
    "maximize",
    "minimize",
]
_PACKAGES = (
    *("acquisitions", "integrations", "methods", "models"),
    *("optim", "problems", "reliability", "report"),
)


def __getattr__(name: str) -> ModuleType:
    # These load torch or an extra, so they are imported on first use.
    if name in _PACKAGES:
        return import_module(f"mfbo.{name}")
    raise AttributeError(f"module 'mfbo' has no attribute {name!r}")
