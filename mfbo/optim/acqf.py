"""A population search in place of BoTorch's `optimize_acqf` and `optimize_acqf_mixed`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    AnalyticAcquisitionFunction,
    OneShotAcquisitionFunction,
)
from botorch.acquisition.knowledge_gradient import qKnowledgeGradient
from botorch.exceptions import UnsupportedError
from botorch.models.model import ModelList
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from torch import Generator, Tensor

from mfbo.models.fidelity_range import FidelityRangeGP
from mfbo.models.output import Output, Surrogate
from mfbo.models.tensors import is_gpu
from mfbo.optim.cube import GPU_POPULATION, POLISH_ITERATIONS, maximize_on_cube, resolve_search
from mfbo.optim.nonlinear import INFEASIBLE, NonlinearConstraint, along_constraints, penalized
from mfbo.optim.population import PopulationSearch, check_bounds
from mfbo.optim.region import LinearConstraint, Region
from mfbo.optim.sampling import OwnRandomness, generator_for, pick


class _Effort(NamedTuple):
    raw_samples: int
    num_polished: int
    polish_iterations: int
    batch_limit: int | None


def optimize_acqf_population(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    *,
    q: int = 1,
    fixed_features: Mapping[int, float] | None = None,
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    inequality_constraints: Sequence[LinearConstraint] | None = None,
    equality_constraints: Sequence[LinearConstraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    optimizer: str | PopulationSearch = "isma",
    raw_samples: int = 2048,
    num_polished: int = 24,
    num_restarts: int | None = None,
    options: Mapping[str, Any] | None = None,
    sequential: bool = True,
    generator: Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximize any BoTorch acquisition. One call scores the population at all fidelities.

    Args:
        acq_function: With `q > 1`, points are chosen in turn if it takes pending points, and
            together if not.
        bounds: `2 x D`, with the fidelity's column if there is one. Promoted to float64.
        q: The number of points.
        fixed_features: Column -> value, for every point.
        fixed_features_list: Alternatives, such as one for each fidelity. Each gets its own
            population, and the best wins. The fidelity of a `HierarchicalKriging` that is not
            fixed takes each of the model's levels within bounds. That of a `FidelityRangeGP` is
            searched with the design, beside a population at the truth.
        inequality_constraints: `(indices, coefficients, rhs)`, each meaning
            `sum(coefficients * x[indices]) >= rhs` within a point.
        equality_constraints: The same, with `==`.
        nonlinear_inequality_constraints: `(function, is_intrapoint)`, each meaning
            `function(x) >= 0`. It takes one `D` point, or if the flag is False, all `q x D`, which
            are then chosen together. No feasible start is needed.
        optimizer: `"isma"`, `"sma"`, `"pso"`, or a search such as `ISMA(generations=200)`. A
            name gets a population of a few dozen on a CPU, and of 2,048 on a GPU.
        raw_samples: Random points, of which the best make the first population.
        num_polished: How many of the best points go on by gradient ascent; 0 for none.
        num_restarts: BoTorch's name for `num_polished`, which it replaces.
        options: Of BoTorch's, `maxiter` sets the ascent's steps (20, and 40 at most),
            `init_batch_limit` limits the points scored in one call, and `seed` seeds the default
            generator. The others have no effect here.
        sequential: False chooses the `q` points together, even if they could be chosen in turn.
        generator: On the device of `bounds`. By default one is seeded from the global state,
            which is not advanced.

    Returns:
        The `q x D` points and their value, of shape `()` for `q = 1` and else `(1,)`, as from
        `optimize_acqf_mixed`.
    """
    options = options or {}
    if generator is None and options.get("seed") is not None:
        generator = Generator(bounds.device).manual_seed(options["seed"])
    generator = generator_for(bounds.device, generator)
    num_polished = num_polished if num_restarts is None else num_restarts
    check_bounds(bounds)
    if q < 1 or raw_samples < 1 or num_polished < 0:
        raise ValueError(
            f"Need q >= 1, raw_samples >= 1 and num_polished >= 0, not {q}, {raw_samples} and "
            f"{num_polished}."
        )
    if fixed_features_list is not None and not fixed_features_list:
        raise ValueError("fixed_features_list is empty. Leave it out to fix nothing.")
    bounds, search = bounds.double(), resolve_search(optimizer, bounds.device)
    fixed_sets = [{**(fixed_features or {}), **fixed} for fixed in fixed_features_list or [{}]]
    fixed_sets = [
        on_level for fixed in fixed_sets for on_level in _by_level(acq_function, bounds, fixed)
    ]
    region = Region(bounds, fixed_sets, inequality_constraints or [], equality_constraints or [])
    effort = _Effort(
        raw_samples,
        num_polished,
        min(options.get("maxiter", POLISH_ITERATIONS // 2), POLISH_ITERATIONS),
        options.get("init_batch_limit"),
    )
    nonlinear = list(nonlinear_inequality_constraints or [])
    if not all(isinstance(own, tuple) and len(own) == 2 and callable(own[0]) for own in nonlinear):
        raise TypeError(
            "nonlinear_inequality_constraints must list (function, is_intrapoint) pairs."
        )
    if nonlinear and isinstance(acq_function, OneShotAcquisitionFunction):
        raise UnsupportedError("A one-shot acquisition takes linear constraints only.")
    sequential = sequential and all(is_intrapoint for _, is_intrapoint in nonlinear)
    choose = partial(_choose, acq_function, bounds, region, nonlinear, search, generator, effort)

    # An analytic acquisition draws nothing, and is faster without the mode.
    is_analytic = isinstance(acq_function, AnalyticAcquisitionFunction)
    with nullcontext() if is_analytic else OwnRandomness(generator):
        if q == 1:
            return choose(1)
        if sequential and takes_pending(acq_function):
            return _in_turn(acq_function, choose, q)
        try:
            X, value = choose(q)
        except AssertionError as error:  # from BoTorch's check of the shape
            raise ValueError(
                f"q={q}, but {type(acq_function).__name__} scores one point. Use its q form."
            ) from error
        return X, value.reshape(1)


def _by_level(
    acquisition: AcquisitionFunction, bounds: Tensor, fixed: dict[int, float]
) -> list[dict[int, float]]:
    """Return `fixed` with each level of the model, where that has a fidelity and it is free."""
    model = getattr(acquisition, "model", None)
    model = model.models[0] if isinstance(model, ModelList) else model  # type: ignore[union-attr]
    columns = bounds.shape[-1]
    if not isinstance(model, Surrogate) or model.train_inputs[0].shape[-1] != columns:
        return [fixed]
    column = Output(model).levels.feature
    if column is None or column in fixed or column - columns in fixed:
        return [fixed]
    low, high = bounds[:, column].tolist()
    is_range = isinstance(model, FidelityRangeGP)
    levels = model.fidelities[-1:] if is_range else model.fidelities
    listed = [{**fixed, column: level} for level in levels.tolist() if low <= level <= high]
    return [*listed, fixed] if is_range or not listed else listed


def _choose(
    acquisition: AcquisitionFunction,
    bounds: Tensor,
    region: Region,
    nonlinear: list[NonlinearConstraint],
    search: PopulationSearch,
    generator: Generator,
    effort: _Effort,
    q: int,
) -> tuple[Tensor, Tensor]:
    one_shot = isinstance(acquisition, OneShotAcquisitionFunction)
    rows = acquisition.get_augmented_q_batch_size(q) if one_shot else q

    # A knowledge gradient holds a model for each candidate and fantasy, and a CPU is fastest on
    # what fits its cache. So many points go in slices.
    limit = effort.batch_limit or (128 if one_shot else 2**16 if is_gpu(bounds.device) else 512)

    def points(U: Tensor) -> Tensor:
        return region.points(U.unflatten(-1, (rows, len(region.free))))

    def score(U: Tensor) -> Tensor:
        X = points(U).flatten(0, 1)
        values = torch.cat([acquisition(own).reshape(-1) for own in X.split(limit)])
        return (penalized(nonlinear, X, values) if nonlinear else values).view(U.shape[:2])

    def points_of(run: int, u: Tensor) -> Tensor:
        return points(u.expand(region.runs, 1, -1))[run, 0]

    initial, raw_samples = None, effort.raw_samples
    if one_shot and search.population == GPU_POPULATION:  # each of its points fills a GPU already
        search = replace(search, population=64)
    if isinstance(acquisition, qKnowledgeGradient):  # its fantasies' optima need a sensible start
        starts = gen_one_shot_kg_initial_conditions(
            acquisition, bounds, q, search.population, 128, options={"init_batch_limit": 128}
        )
        initial = region.cube(starts).flatten(-2)
        raw_samples = 1
    U, values = maximize_on_cube(
        score,
        region.runs,
        rows * len(region.free),
        search,
        generator,
        raw_samples=raw_samples,
        num_polished=effort.num_polished if len(region.free) else 0,
        polish_iterations=effort.polish_iterations,
        initial=initial,
    )
    if nonlinear and len(region.free):
        ends = (
            along_constraints(nonlinear, acquisition, partial(points_of, k), u)
            for k, u in enumerate(U)
        )
        candidates = torch.stack(list(ends))
        with torch.no_grad():
            values, index = score(candidates).nan_to_num(-torch.inf).max(-1)
        U = pick(candidates, index.unsqueeze(-1)).squeeze(-2)
    value, run = values.max(0)
    if nonlinear and value <= INFEASIBLE:
        raise ValueError("No point was found that meets nonlinear_inequality_constraints.")
    if not value.isfinite():
        raise RuntimeError(f"{type(acquisition).__name__} is not finite anywhere within bounds.")
    X = points(U.unsqueeze(1))[run, 0]
    return (acquisition.extract_candidates(X) if one_shot else X), value


def takes_pending(acquisition: AcquisitionFunction) -> bool:
    if not hasattr(acquisition, "X_pending"):
        return False
    try:
        acquisition.set_X_pending(acquisition.X_pending)
    except UnsupportedError:
        return False
    return True


def _in_turn(
    acquisition: AcquisitionFunction, choose: Callable[[int], tuple[Tensor, Tensor]], q: int
) -> tuple[Tensor, Tensor]:
    before, chosen, values = acquisition.X_pending, [], []
    try:
        for _ in range(q):
            X, value = choose(1)
            chosen.append(X)
            values.append(value)
            acquisition.set_X_pending(torch.cat(chosen if before is None else [before, *chosen]))
    finally:
        acquisition.set_X_pending(before)
    X = torch.cat(chosen)
    if not isinstance(acquisition, OneShotAcquisitionFunction):
        # By an assertion BoTorch says that it scores one point at a time, as GIBBON does.
        with suppress(AssertionError), torch.no_grad():
            return X, acquisition(X.unsqueeze(0))
    return X, values[-1].reshape(1)
