import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    UpperConfidenceBound,
    qLogExpectedImprovement,
)
from botorch.optim import optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from scipy.optimize import lsq_linear

from mfbo.acquisitions import LogVFEEI
from mfbo.optim import ISMA, PSO, SMA, optimize_acqf_population
from mfbo.optim.newton import newton
from mfbo.optim.polish import polish
from tests.support.data import fixed_model, queries, rand, tensor
from tests.support.seeds import SHIFT

SEARCHES = [SMA(), ISMA(), ISMA(as_printed=True), PSO()]
BOUNDS, LEVELS = tensor([[0, 0, 0], [1, 1, 1]]), [{2: 0.0}, {2: 1.0}]


def seeded(seed=0, device="cpu"):
    return torch.Generator(device).manual_seed(seed + SHIFT)


def box(dim, low=-5.0, high=5.0):
    return tensor([[low] * dim, [high] * dim])


@pytest.mark.parametrize("search", SEARCHES, ids=repr)
def test_each_run_of_a_batch_finds_its_own_optimum_with_one_call_a_generation(search, device):
    centres, calls = 6 * rand(2, 3, 1, 4, device=device) - 3, []

    def bowl(X):
        calls.append(X)
        return (X - centres).square().sum(-1)

    found = search.minimize(bowl, box(4).to(device), runs=(2, 3), generator=seeded(device=device))

    torch.testing.assert_close(found.x, centres[:, :, 0], rtol=0, atol=0.1)
    assert len(calls) == 1 + search.generations
    assert all(X.abs().max() <= 5 for X in calls)


@pytest.mark.parametrize("search", SEARCHES, ids=repr)
def test_the_generator_alone_fixes_the_result_and_missing_values_are_avoided(search):
    def holed(X):
        return (X - 1).square().sum(-1).where(X[..., 0] > 0, torch.nan)

    state = torch.get_rng_state()
    first, again, other = (
        search.minimize(holed, box(3), generator=seeded(seed)) for seed in (1, 1, 2)
    )
    assert torch.equal(first.x, again.x) and not torch.equal(first.population, other.population)
    assert first.value < 0.01
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("search", [ISMA(generations=20), PSO(generations=20)], ids=repr)
def test_the_default_isma_and_pso_know_neither_origin_nor_units(search):
    def run(shift, scale):
        bounds = box(5) + shift
        return (
            search.minimize(
                lambda X: scale * (X - shift - 1).square().sum(-1), bounds, generator=seeded()
            ).x
            - shift
        )

    torch.testing.assert_close(run(64.0, 2.0**-40), run(0.0, 1.0), rtol=0, atol=1e-6)


def test_isma_as_printed_is_drawn_to_the_origin():
    def error(centre):
        search = ISMA(as_printed=True)
        return search.minimize(
            lambda X: (X - centre).square().sum(-1), box(10), runs=5, generator=seeded()
        ).value.median()

    assert error(0.0) < 1e-30 and error(2.0) > 1e-10


def test_the_polish_solves_a_curved_valley_and_stops_at_a_bound():
    def valley(U):
        a, b, c = (4 * U - 2).unbind(-1)
        return -(100 * (b - a**2) ** 2 + (1 - a) ** 2 + (c - 3) ** 2)

    ends, _ = polish(valley, rand(1, 5, 3), iterations=200, tolerance=1e-14)
    torch.testing.assert_close(ends, tensor([0.75, 0.75, 1]).expand(1, 5, 3), rtol=0, atol=1e-5)


def test_the_polish_follows_a_ridge_to_its_peak():
    def ridge(U):  # with kinks, as the distance to the nearest run has
        apart = U - 0.4
        return -apart.square().sum(-1) - apart[..., :3].diff().abs().sum(-1)

    _, values = polish(ridge, rand(1, 40, 6), iterations=20)
    assert values.median() > -1e-5


@pytest.mark.parametrize("optimizer", ["isma", "sma", "pso"])
@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_the_result_has_botorchs_shapes_and_is_no_worse(optimizer, q):
    torch.manual_seed(SHIFT)
    criterion = LogVFEEI(fixed_model(), costs=[1, 3])
    X, value = optimize_acqf_population(
        criterion, BOUNDS, q=q, fixed_features_list=LEVELS, optimizer=optimizer
    )
    theirs, their_value = optimize_acqf_mixed(criterion, BOUNDS, q, 8, LEVELS, raw_samples=256)

    assert (X.shape, value.shape) == (theirs.shape, their_value.shape)
    assert criterion(X[:1]) >= criterion(theirs[:1]) - 1e-6
    torch.testing.assert_close(value.reshape(1), criterion(X))


def test_one_call_scores_the_population_at_all_levels():
    criterion, seen = LogVFEEI(fixed_model(), costs=[1, 3]), []
    criterion.register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    effort = {"optimizer": ISMA(generations=7), "raw_samples": 64, "num_polished": 0}
    optimize_acqf_population(criterion, BOUNDS, fixed_features_list=LEVELS, **effort)
    assert [tuple(X.shape) for X in seen[2:]] == [(2 * 3 * 30, 1, 3)] * 7
    assert all(X[..., 2].mean() == 0.5 for X in seen)


class Closeness(AcquisitionFunction):
    """Largest where the q points are the targets. It takes no pending points."""

    def __init__(self, targets):
        super().__init__(model=None)
        self.targets = tensor(targets)

    def forward(self, X):
        return -(X - self.targets).square().sum((-2, -1)) - 1


def test_linear_inequalities_give_the_projection_of_the_optimum():
    at_most_one = (torch.tensor([0, 1]), tensor([-1, -1]), -1.0)
    needs_top = (torch.tensor([2]), tensor([1]), 0.5)
    X, _ = optimize_acqf_population(
        Closeness([[0.9, 0.7, 0.0]]),
        BOUNDS,
        fixed_features_list=LEVELS,
        inequality_constraints=[at_most_one, needs_top],
    )
    torch.testing.assert_close(X, tensor([[0.6, 0.4, 1.0]]), rtol=0, atol=1e-4)
    assert X[0, :2].sum() <= 1


def test_q_points_are_chosen_together_where_there_are_no_pending_points():
    X, _ = optimize_acqf_population(
        Closeness([[0.1, 0.2, 0.3], [0.9, 0.8, 0.7]]), BOUNDS.float(), q=2, fixed_features={1: 0.5}
    )
    torch.testing.assert_close(X, tensor([[0.1, 0.5, 0.3], [0.9, 0.5, 0.7]]), rtol=0, atol=1e-4)


def test_botorchs_acquisitions_are_searched_without_touching_the_global_generator():
    model, state = fixed_model(), torch.get_rng_state()
    batch = qLogExpectedImprovement(
        model, tensor(1.5), SobolQMCNormalSampler(torch.Size([32]), seed=SHIFT)
    )
    X, value = optimize_acqf_population(
        batch, BOUNDS, q=2, fixed_features={2: 1.0}, generator=seeded()
    )
    assert value > batch(X[:1]) >= batch(queries(400)[1::2].unsqueeze(1)).max()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": BOUNDS.flip(0)}, "low <= high"),
        ({"bounds": BOUNDS * torch.inf}, "finite"),
        ({"optimizer": "ga"}, "optimizer='ga' is not one of"),
        ({"fixed_features": {5: 0.0}}, "Feature 5 is fixed"),
        (
            {"inequality_constraints": [(torch.tensor([0]), tensor([1]), 2.0)]},
            "No point within bounds",
        ),
        ({"q": 2}, "LogExpectedImprovement scores one point"),
        ({"bounds": BOUNDS.to("meta"), "generator": seeded()}, "The generator is on cpu"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        optimize_acqf_population(
            LogExpectedImprovement(fixed_model(), 1.0), **{"bounds": BOUNDS, **options}
        )


class Nearness(AcquisitionFunction):
    def __init__(self, target):
        super().__init__(model=None)
        self.target, self.sizes = tensor(target), []

    def forward(self, X):
        self.sizes.append(len(X))
        return -(X - self.target).square().sum((-2, -1))


def total(indices, rhs):
    return torch.tensor(indices), torch.ones(len(indices), dtype=torch.float64), rhs


@pytest.mark.parametrize(
    ("target", "options", "nearest"),
    [
        ([0.5, 0.6, 0.2], {}, [0.4, 0.5, 0.1]),
        ([0.9, 0.5, -0.4], {}, [0.7, 0.3, 0]),
        ([0.5, 0.6, 0.2], {"fixed_features_list": [{2: 0.3}, {2: 1.5}]}, [0.3, 0.4, 0.3]),
        ([0.5, 0.6, 0.2], {"inequality_constraints": [total([2], 0.3)]}, [0.3, 0.4, 0.3]),
        ([0.5, 0.6, 0.2], {"equality_constraints": [total([2], 0)]}, [0.45, 0.55, 0]),
    ],
)
def test_on_a_simplex_the_nearest_point_is_found(target, options, nearest):
    bounds = tensor([[0, 0, 0], [1, 4, 2]])
    equalities = [total([0, 1, 2], 1), *options.get("equality_constraints", [])]
    options = {**options, "equality_constraints": equalities, "generator": seeded()}
    (x,), _ = optimize_acqf_population(Nearness(target), bounds, **options)
    assert x.tolist() == pytest.approx(nearest, abs=1e-4)
    assert x.sum().item() == pytest.approx(1, abs=1e-9) and x.min() >= 0


def test_equalities_that_nothing_meets_are_refused():
    with pytest.raises(ValueError, match="No point within bounds meets equality_constraints"):
        optimize_acqf_population(
            Nearness([0]), tensor([[0], [1]]), equality_constraints=[total([0], 2)]
        )


def test_botorchs_arguments_are_taken():
    def search(**options):
        nearness, bounds = Nearness([0.3, 0.6]), tensor([[0, 0], [1, 1]])
        options = {"batch_limit": 5, "maxiter": 200, **options}
        X, _ = optimize_acqf_population(nearness, bounds, num_restarts=0, options=options)
        return X.tolist(), nearness.sizes

    assert search(seed=1) == search(seed=1) != search(seed=2)
    assert max(search(init_batch_limit=32)[1]) == 32
    # The raw samples, the first population and the generations, with no ascent.
    assert search(init_batch_limit=2048)[1] == [2048, 24, *[3 * 24] * 12]
    assert search()[1] == [*[512] * 4, 24, *[3 * 24] * 12]  # batch_limit has no effect


@pytest.mark.parametrize(("highest", "levels"), [(2, [0, 1, 2]), (1.7, [0, 1])])
def test_the_search_keeps_to_the_models_levels_without_being_told(highest, levels):
    acquisition = UpperConfidenceBound(fixed_model((12, 8, 5)), beta=1.0)
    bounds = tensor([[0, 0, 0], [1, 1, highest]])
    untold, told = (
        optimize_acqf_population(acquisition, bounds, fixed_features_list=fixed, generator=seeded())
        for fixed in (None, [{2: level} for level in levels])
    )
    assert torch.equal(untold[0], told[0])


@pytest.mark.parametrize(("sequential", "sizes"), [(True, {1, 2}), (False, {2})])
def test_botorchs_sequential_says_whether_points_are_chosen_in_turn(sequential, sizes):
    criterion, seen = LogVFEEI(fixed_model(), costs=[1, 4]), set()
    criterion.register_forward_pre_hook(lambda _, inputs: seen.add(inputs[0].shape[-2]))
    bounds, effort = tensor([[0, 0, 0], [1, 1, 1]]), {"raw_samples": 16, "num_restarts": 1}
    optimize_acqf_population(criterion, bounds, q=2, sequential=sequential, **effort)
    assert seen == sizes


def test_newtons_method_finds_a_slanted_bowls_bottom_within_the_cube_and_on_its_face():
    slant = torch.linalg.qr(rand(4, 4)).Q * tensor([1, 3, 10, 30])
    centres = tensor([[0.3, 0.6, 0.5, 0.4], [1.2, 0.6, 0.5, 0.4]])

    def score(X):
        return -((X - centres[:, None]) @ slant).square().sum(-1)

    ends, values = newton(score, 0.3 + 0.4 * rand(2, 3, 4), steps=12)
    on_face = lsq_linear(slant.T.numpy(), (centres[1] @ slant).numpy(), (0, 1), method="bvls").x
    expected = torch.stack([centres[0], torch.as_tensor(on_face)])
    best = values.argmax(-1)
    torch.testing.assert_close(ends[range(2), best], expected, rtol=0, atol=1e-4)
