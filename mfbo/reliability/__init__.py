"""Design under uncertainty on a fitted model, for a BoTorch loop of your own."""

from mfbo.reliability.assessment import Assessment
from mfbo.reliability.gain import LogReliabilityGain
from mfbo.reliability.measure import Measure
from mfbo.reliability.problem import ReliabilityProblem

__all__ = ["Assessment", "LogReliabilityGain", "Measure", "ReliabilityProblem"]
