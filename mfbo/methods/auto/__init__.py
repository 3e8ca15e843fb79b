"""The default method. `docs/auto.md` explains it on one page."""

from mfbo.methods.auto.method import Auto, Custom

__all__ = ["Auto", "Custom"]
