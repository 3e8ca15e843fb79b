"""What a calibration says of its parameters."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """How well the measurement determines each real variable, near the best fit.

    Attributes:
        intervals: Each one's `(low, high)` at 95%, within its bounds.
        deviations: Its standard error. That is infinite if the fit shows no slope along it.
        correlations: Between the estimates, as `correlations["a"]["b"]`.
        undetermined: Groups of variables that can change together without changing the fit. A
            group of one has no effect that the measurement would show.
        sigma: For each curve, the scatter that the intervals rest on: as stated, or as estimated
            from the residuals. If it differs between entries, this is its root mean square.
        caveats: Sentences on what is not determined, or casts doubt on the intervals.
    """

    intervals: dict[str, tuple[float, float]]
    deviations: dict[str, float]
    correlations: dict[str, dict[str, float]]
    undetermined: list[list[str]]
    sigma: dict[str, float]
    caveats: list[str]
