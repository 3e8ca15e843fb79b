"""The default method. `docs/reference/auto.md` explains it on one page."""

from mfbo.methods.auto.method import Auto, Custom

__all__ = ["Auto", "Custom"]
