"""A population search in place of BoTorch's `optimize_acqf` and `optimize_acqf_mixed`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.acquisition.knowledge_gradient import qKnowledgeGradient
from botorch.exceptions import UnsupportedError
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from torch import Generator, Tensor

from mfbo.optim.cube import maximize_on_cube, resolve_search
from mfbo.optim.population import PopulationSearch, check_bounds
from mfbo.optim.region import Inequality, Region
from mfbo.optim.sampling import generator_for, integers


def optimize_acqf_population(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    *,
    q: int = 1,
    fixed_features: Mapping[int, float] | None = None,
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    inequality_constraints: Sequence[Inequality] | None = None,
    optimizer: str | PopulationSearch = "isma",
    raw_samples: int = 2048,
    num_polished: int = 24,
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
            population, and the best wins.
        inequality_constraints: `(indices, coefficients, rhs)`, each meaning
            `sum(coefficients * x[indices]) >= rhs` within a point.
        optimizer: `"isma"`, `"sma"`, `"pso"`, or a search such as `ISMA(generations=200)`.
        raw_samples: Random points, of which the best make the first population.
        num_polished: How many of the best points go on by gradient ascent; 0 for none.
        generator: On the device of `bounds`. By default one is seeded from the global state,
            which is not advanced.

    Returns:
        The `q x D` points and their value, of shape `()` for `q = 1` and else `(1,)`, as from
        `optimize_acqf_mixed`.
    """
    generator = generator_for(bounds.device, generator)
    check_bounds(bounds)
    if q < 1 or raw_samples < 1 or num_polished < 0:
        raise ValueError(
            f"Need q >= 1, raw_samples >= 1 and num_polished >= 0, not {q}, {raw_samples} and "
            f"{num_polished}."
        )
    if fixed_features_list is not None and not fixed_features_list:
        raise ValueError("fixed_features_list is empty. Leave it out to fix nothing.")
    bounds, search = bounds.double(), resolve_search(optimizer)
    fixed_sets = [{**(fixed_features or {}), **fixed} for fixed in fixed_features_list or [{}]]
    region = Region(bounds, fixed_sets, inequality_constraints or [])
    choose = partial(
        _choose, acq_function, bounds, region, search, generator, raw_samples, num_polished
    )

    # BoTorch's samplers and initializers draw from the global generator.
    devices = [] if bounds.device.type == "cpu" else [bounds.device]
    with torch.random.fork_rng(devices, device_type=bounds.device.type):
        torch.default_generator.manual_seed(int(integers(generator, 2**62)))
        if q == 1:
            return choose(1)
        if _takes_pending(acq_function):
            return _in_turn(acq_function, choose, q)
        try:
            X, value = choose(q)
        except AssertionError as error:  # from BoTorch's check of the shape
            raise ValueError(
                f"q={q}, but {type(acq_function).__name__} scores one point. Use its q form."
            ) from error
        return X, value.reshape(1)


def _choose(
    acquisition: AcquisitionFunction,
    bounds: Tensor,
    region: Region,
    search: PopulationSearch,
    generator: Generator,
    raw_samples: int,
    num_polished: int,
    q: int,
) -> tuple[Tensor, Tensor]:
    one_shot = isinstance(acquisition, OneShotAcquisitionFunction)
    rows = acquisition.get_augmented_q_batch_size(q) if one_shot else q

    def points(U: Tensor) -> Tensor:
        return region.points(U.unflatten(-1, (rows, len(region.free))))

    def score(U: Tensor) -> Tensor:
        # A knowledge gradient holds a model for each candidate and fantasy, so go in slices.
        slices = points(U).flatten(0, 1).split(128 if one_shot else 4096)
        return torch.cat([acquisition(X).reshape(-1) for X in slices]).view(U.shape[:2])

    initial = None
    if isinstance(acquisition, qKnowledgeGradient):  # its fantasies' optima need a sensible start
        starts = gen_one_shot_kg_initial_conditions(
            acquisition, bounds, q, search.population, 128, options={"init_batch_limit": 128}
        )
        initial, raw_samples = region.cube(starts).flatten(-2), 1
    U, values = maximize_on_cube(
        score,
        region.runs,
        rows * len(region.free),
        search,
        generator,
        raw_samples=raw_samples,
        num_polished=num_polished if len(region.free) else 0,
        initial=initial,
    )
    value, run = values.max(0)
    if not value.isfinite():
        raise RuntimeError(f"{type(acquisition).__name__} is not finite anywhere within bounds.")
    X = points(U.unsqueeze(1))[run, 0]
    return (acquisition.extract_candidates(X) if one_shot else X), value


def _takes_pending(acquisition: AcquisitionFunction) -> bool:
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
