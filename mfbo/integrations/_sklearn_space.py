"""scikit-learn's `param_distributions` as mfbo's variables."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfbo.spec.values import is_number
from mfbo.spec.variables import Axis, Choice, Integer, Real, Variable

_DRAWS = 512  # stand for a distribution that has no usable quantile function


class ParameterSpace:
    """A list of dicts becomes a choice among them, on which the variables of each depend."""

    def __init__(self, distributions: Any, random: np.random.RandomState) -> None:
        grids = [distributions] if isinstance(distributions, Mapping) else list(distributions)
        if not grids or not all(isinstance(grid, Mapping) for grid in grids):
            raise TypeError(f"param_distributions must be a dict or a list of dicts: {grids!r}.")
        self.variables: dict[str, Variable] = {}
        self._grids: list[dict[str, Callable[[Any], Any]]] = [{} for _ in grids]
        for index, grid in enumerate(grids):
            for name in sorted(grid):
                variable, self._grids[index][name] = _variable(name, grid[name], random)
                if Axis(variable).count > 1:
                    when = f"grid == {index}" if len(grids) > 1 else None
                    self.variables[f"{index}:{name}"] = replace(variable, when=when)
        if len(grids) > 1 or not self.variables:
            self.variables["grid"] = Choice(range(len(grids)))

    @property
    def names(self) -> set[str]:
        return {name for grid in self._grids for name in grid}

    def parameters(self, x: Mapping[str, Any]) -> dict[str, Any]:
        index = x.get("grid", 0)
        own = self._grids[index].items()
        return {name: decode(x.get(f"{index}:{name}", 0)) for name, decode in own}


def _variable(name: str, spec: Any, random: np.random.RandomState) -> tuple[Variable, Callable]:
    if hasattr(spec, "ppf") and not hasattr(spec, "pmf"):
        # Through the quantiles, a log scale stays one. An unbounded tail is cut off.
        low, high = np.isfinite(spec.ppf([0.0, 1.0]))
        quantile = Real(1e-9 if low else 1e-3, 1 - (1e-9 if high else 1e-3))
        return quantile, lambda u: float(spec.ppf(u))
    if hasattr(spec, "ppf"):
        low, high = spec.ppf([1e-9, 1 - 1e-9])
        if getattr(getattr(spec, "dist", None), "name", "") == "randint" and low < high:
            return Integer(int(low), int(high)), int
        values = spec.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS)
        # A share of 1.0 among other shares must stay one: for max_features, 1 means one feature.
        options = values.astype(float if (values % 1).any() else int).tolist()
    elif hasattr(spec, "rvs"):
        options = [spec.rvs(random_state=random) for _ in range(_DRAWS)]
    elif isinstance(spec, str) or not hasattr(spec, "__len__") or not len(spec):
        raise TypeError(f"The parameter {name!r} needs a list or a distribution, not {spec!r}.")
    else:
        options = list(spec)
    options = _distinct(options)
    # Numbers have an order, unless two of them differ by their type alone, as 1 and 1.0 do.
    if all(map(is_number, options)) and len(set(options)) == len(options) > 2:
        options = sorted(options)
        return Integer(0, len(options) - 1), options.__getitem__
    return Choice(range(len(options))), options.__getitem__


def _distinct(options: list[Any]) -> list[Any]:
    """Drop repeated numbers and texts. Their types count: to an estimator, 1 is not 1.0 or True."""
    keys = ((type(own), own) if own is None or np.isscalar(own) else id(own) for own in options)
    return list(dict(zip(keys, options, strict=True)).values())
