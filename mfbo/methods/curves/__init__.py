"""The default method for runs that continue each other. See `docs/reference/algorithms.md`."""

from mfbo.methods.curves.policy import CurvePolicy

__all__ = ["CurvePolicy"]
