"""A surrogate model that needs only NumPy. It was made by mfbo.

`predict({"span": 3.2, ...})` returns `{output: (mean, std)}`. Each value may be an array, and the
results then have its shape. All are in the units of the runs, at the top fidelity. The model knows
nothing outside the bounds that `MODEL["variables"]` lists.
"""

from typing import Any

import numpy as np

MODEL: dict[str, Any] = {}
_AT_ONCE = 2048  # points, which bounds the memory


def predict(x: dict[str, Any], model: dict[str, Any] = MODEL) -> dict[str, tuple[Any, Any]]:
    """Return each output's mean and standard deviation, at one design or at arrays of them."""
    variables = model["variables"]
    if missing := [own["name"] for own in variables if own["name"] not in x]:
        raise ValueError(f"x lacks {missing}.")
    columns = np.broadcast_arrays(*(_numbers(own, x[own["name"]]) for own in variables))
    X = np.stack([column.ravel() for column in columns], -1)
    parts = [moments(X[k : k + _AT_ONCE], model, np) for k in range(0, len(X) or 1, _AT_ONCE)]
    mean, std = (np.concatenate(own) for own in zip(*parts, strict=True))
    return {
        own["name"]: tuple(part[:, k].reshape(columns[0].shape)[()] for part in (mean, std))  # type: ignore[misc]
        for k, own in enumerate(model["outputs"])
    }


def _numbers(variable: dict[str, Any], values: Any) -> Any:
    """Return a variable's values as numbers. A choice among texts becomes its index."""
    if "options" not in variable:
        return np.asarray(values, float)
    codes = dict(zip(variable["options"], variable["codes"], strict=True))
    try:
        return np.vectorize(codes.__getitem__, [float])(np.asarray(values, object))
    except KeyError as error:
        raise ValueError(f"{variable['name']!r} has no option {error}.") from None


def moments(X: Any, model: dict[str, Any], xp: Any) -> tuple[Any, Any]:
    """Return the `n x m` means and deviations at `n x d` numbers. `xp` has NumPy's functions."""
    blocks = [_features(X[:, k : k + 1], own, xp) for k, own in enumerate(model["variables"])]
    features = xp.concatenate(blocks, 1)
    means, variances = zip(*(_output(features, own, xp) for own in model["outputs"]), strict=True)
    return xp.concatenate(means, 1), xp.sqrt(xp.concatenate(variances, 1))


def _features(x: Any, variable: dict[str, Any], xp: Any) -> Any:
    """Return the `n x f` features of one variable's `n x 1` numbers."""
    if "options" in variable:
        matches = xp.equal(x, np.array(variable["codes"], float))
        ones = np.ones((len(variable["codes"]), 1))
        return matches @ np.array(variable["features"]) / (matches @ ones)  # NaN for no option
    low, high = variable["ends"]
    if variable["log"]:
        return (xp.log(x) - np.log(low)) / np.log(high / low)
    return (x - low) / (high - low)


def _output(features: Any, output: dict[str, Any], xp: Any) -> tuple[Any, Any]:
    """Return one output's `n x 1` mean and variance, by universal Kriging."""
    own = {
        key: np.array(value)
        for key, value in output.items()
        if isinstance(value, list) and key != "terms"
    }
    covariance = own["common"]
    for term in output["terms"]:
        product = np.array(term["weights"])
        for factor in term["factors"]:
            product = product * _correlation(features, factor, xp)
        covariance = covariance + product
    mean = output["trend"] + covariance @ own["gamma"]
    explained = covariance @ own["whitening"]
    of_trend = own["trend_error"] - explained @ own["trend_explained"]
    variance = output["prior"] - _squares(explained, len(own["gamma"]))
    variance = variance + _squares(of_trend, len(own["trend_error"]))
    variance = xp.maximum(variance, output["least"])
    of_a_run, warp = variance + output["roughness"], output["warp"]
    if not warp:
        return mean, of_a_run
    return _warped(mean, variance, warp, xp)[0], _warped(mean, of_a_run, warp, xp)[1]


def _correlation(features: Any, factor: dict[str, Any], xp: Any) -> Any:
    """Return a Gaussian or Matérn correlation with each run: `n x runs`."""
    a = (features - np.array(factor["centre"])) / np.array(factor["lengths"])
    b = np.array(factor["sites"])
    squared = _squares(a, b.shape[1]) - 2 * (a @ b.T) + (b * b).sum(1) + np.array(factor["apart"])
    squared = xp.maximum(squared, 0.0)
    linear, square, polynomial = factor["kernel"]
    decay = linear * xp.sqrt(squared)
    return (1 - decay + polynomial * squared) * xp.exp(decay + square * squared)


def _warped(mean: Any, variance: Any, warp: dict[str, Any], xp: Any) -> tuple[Any, Any]:
    """Return the moments of an output with a long tail, by Gauss-Hermite quadrature."""
    side, cap, weights = warp["side"], warp["cap"], np.array(warp["weights"])[:, None]

    def rise(z: Any) -> Any:
        t = side * z - cap
        return side * np.exp(cap) * (xp.maximum(t, 0.0) + xp.log1p(xp.exp(-xp.abs(t))))

    steps = xp.sqrt(variance) * np.array(warp["nodes"])
    change = warp["scale"] * (steps + rise(mean + steps) - rise(mean))
    shift = change @ weights
    middle = warp["anchor"] + warp["scale"] * (mean + rise(mean) - rise(0 * mean))
    return middle + shift, ((change - shift) * (change - shift)) @ weights


def _squares(rows: Any, width: int) -> Any:
    """Return the `n x 1` sums of squares of `n x width` values."""
    return (rows * rows) @ np.ones((width, 1))
