"""Each problem's optimum, which long searches find once."""

from functools import cache

import numpy as np
from scipy.optimize import differential_evolution, minimize
from scipy.stats import qmc

from suite.cache import Cache


def reference(name, problem):
    """The optimum, its place `x`, and the `usual_gap` to it."""
    store, key = Cache("targets"), name + ", whole box" * (problem.width == 1)
    if key not in store.read():
        store.write({key: _search_reference(problem)}, "a")
    return store.read()[key]


def _search_reference(problem):
    """The best feasible design that long searches find, and the median gap to its value."""
    sample = qmc.Sobol(problem.dim, seed=0).random(128 if problem.is_slow else 8192)
    values = problem.outputs(sample)
    sizes = np.maximum(np.subtract(*np.quantile(values, [0.9, 0.1], axis=0)), 1e-9)

    def rank(outputs):
        violation = (outputs[:, 1:] / sizes[1:]).clip(min=0).sum(1)
        return np.where(violation > 0, 1e6 * (1 + violation), outputs[:, 0] / sizes[0])

    box = [(0, 1)] * problem.dim
    starts = list(sample[rank(values).argsort()[:3]])
    if not problem.is_slow:
        options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-9}
        starts = [
            differential_evolution(
                lambda U: rank(problem.outputs(U.T)),
                box,
                strategy="rand1bin",
                maxiter=600,
                rng=k,
                **options,
            ).x
            for k in range(2)
        ]
    starts += [problem.optimum_at] if problem.optimum_at else []
    scaled = cache(lambda *u: problem.outputs([np.clip(u, 0, 1)])[0] / sizes)
    limits = [{"type": "ineq", "fun": lambda u: -scaled(*u)[1:] - 1e-6}] * bool(problem.constraints)
    local = {"bounds": box, "constraints": limits, "method": "COBYQA"}
    effort = {"initial_tr_radius": 0.1, "final_tr_radius": 1e-5, "maxfev": 40 * problem.dim}
    ends = [minimize(lambda u: scaled(*u)[0], u, options=effort, **local).x for u in starts]
    found = np.clip([*starts, *ends], 0, 1)
    outputs = problem.outputs(found)
    best = rank(outputs).argmin()
    assert (outputs[best, 1:] <= 0).all()
    gaps = values[:, 0] - outputs[best, 0]
    # On a whole box, the target is a share of the way from the optimum to the median.
    usual = np.median(gaps if problem.width == 1 else np.abs(gaps))
    return {"x": found[best].tolist(), "optimum": outputs[best, 0], "usual_gap": usual}
