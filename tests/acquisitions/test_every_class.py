import copy

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from scipy.stats import norm

from mfbo import acquisitions as acq
from tests.support.criteria import CONSTRAINED, CRITERIA, ON_KRIGING, needs
from tests.support.data import design, fixed_model, queries, tensor, wavy
from tests.support.seeds import SHIFT

EVERY = {**CRITERIA, **CONSTRAINED}
BOUNDS, LEVELS = tensor([[0, 0, 0], [1, 1, 1]]), [{2: 0.0}, {2: 1.0}]
close = torch.testing.assert_close
pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization failed"
)


@pytest.mark.parametrize("name", EVERY)
def test_a_batch_equals_its_single_calls_and_its_gradient_finite_differences(name, device):
    criterion = EVERY[name](fixed_model(device=device), X_pending=queries(2, seed=1))
    X = queries(12, device=device).view(2, 2, 3, 3)
    singles = torch.cat([criterion(part) for part in X.flatten(0, 1)])
    close(criterion(X), singles.view(2, 2))
    assert torch.autograd.gradcheck(criterion, X[0].clone().requires_grad_(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", EVERY)
def test_q_points_score_as_if_chosen_in_turn(name):
    X = queries(3)
    X[2] = X[0] + tensor([0.05, 0, 0])
    turns = torch.cat(
        [EVERY[name](fixed_model(), X_pending=X[:i] if i else None)(X[i : i + 1]) for i in range(3)]
    )
    criterion = EVERY[name](fixed_model())
    close(criterion(X)[0], turns.logsumexp(0) if criterion._log else turns.sum())
    assert turns[2] < criterion(X[2:])  # its neighbour, now pending, has taken some of its worth


@pytest.mark.parametrize("name", EVERY)
def test_at_the_training_points_values_and_gradients_are_finite(name):
    X = design().unsqueeze(1).requires_grad_()
    values = EVERY[name](fixed_model(), X_pending=design()[:2])(X)
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), X)[0].isfinite().all()


class Negated(PosteriorTransform):
    """Not a `ScalarizedPosteriorTransform`, so it takes the general path."""

    scalarize = ScalarizedPosteriorTransform(tensor([-1]))

    def evaluate(self, Y, X=None):
        return -Y[..., 0]

    def forward(self, posterior, X=None):
        return self.scalarize(posterior)


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.filterwarnings("ignore:Negative variance")  # GPyTorch's word for any below 1e-10
def test_minimizing_and_negating_transforms_equal_a_model_of_negated_outputs(name):
    X, model = queries(6).unsqueeze(1), fixed_model()
    expected = CRITERIA[name](fixed_model(Y=-wavy(design())))(X)
    close(CRITERIA[name](model, maximize=False)(X), expected)
    close(
        CRITERIA[name](model, posterior_transform=ScalarizedPosteriorTransform(tensor([-1])))(X),
        expected,
    )
    if name != "Curvature":
        close(CRITERIA[name](model, posterior_transform=Negated())(X), expected)
    if name != "VFCLCB":
        second = ScalarizedPosteriorTransform(tensor([0, -1]))
        close(
            CRITERIA[name](ModelListGP(fixed_model((5, 5)), model), posterior_transform=second)(X),
            expected,
        )


@pytest.mark.parametrize("name", ON_KRIGING)
def test_the_registered_input_constructor_builds_the_same_criterion(name):
    kind, model = getattr(acq, name), fixed_model()
    options = {
        "X_pending": queries(2, seed=1),
        "posterior_transform": ScalarizedPosteriorTransform(tensor([-2])),
        **needs(name),
    }
    construct = get_acqf_input_constructor(kind)
    built = kind(
        **construct(
            model=model, training_data=None, bounds=None, target_fidelities={2: 1.0}, **options
        )
    )
    close(copy.deepcopy(built)(queries(3)), kind(model, **options)(queries(3)))
    if kind is not acq.LogMultiFidelityEI:
        with pytest.raises(UnsupportedError, match="takes no constraints"):
            construct(model=model, constraints=[lambda Y: Y], **needs(name))


@pytest.mark.parametrize(
    "name",
    [name for name in EVERY if name.removeprefix("Log") != name or f"Log{name}" not in EVERY],
)
def test_botorchs_optimizers_reach_the_best_of_a_grid(name):
    torch.manual_seed(SHIFT)
    criterion, axis = EVERY[name](fixed_model()), torch.linspace(0, 1, 15).double()
    grid = criterion(torch.cartesian_prod(axis, axis, tensor([0, 1])).unsqueeze(1))
    effort = {"num_restarts": 6, "raw_samples": 256, "options": {"maxiter": 25}}
    slack = 0.02 * (grid.max() - grid.median())  # a grid point may sit on a narrow peak

    _, top = optimize_acqf(criterion, BOUNDS, q=1, fixed_features={2: 1.0}, **effort)
    X, value = optimize_acqf_mixed(criterion, BOUNDS, q=2, fixed_features_list=LEVELS, **effort)

    assert top >= grid[1::2].max() - slack
    assert criterion(X[:1]) >= grid.max() - slack
    close(value, criterion(X))


def botorchs_gp():
    return SingleTaskMultiFidelityGP(
        5 * design(), wavy(design()), data_fidelities=[2], input_transform=Normalize(3)
    ).eval()


def test_on_botorchs_gp_vfeei_is_the_formula_with_beta_one():
    model, X, train_points = botorchs_gp(), 5 * queries(1), 5 * design()
    cheap = train_points[train_points[:, -1] == 0]
    posterior, best = model.posterior(X), model.posterior(cheap).mean.max().item()
    gain, sigma = posterior.mean.item() - best, posterior.variance.sqrt().item()
    span = (train_points.amax(0) - train_points.amin(0))[:2]
    distance = ((cheap - X)[:, :2] / span).norm(dim=-1).min().item()
    expected = (gain * norm.cdf(gain / sigma) + sigma * norm.pdf(gain / sigma)) * 3 * distance
    assert CRITERIA["VFEEI"](model)(X).item() == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", [name for name in EVERY if name != "Curvature"])
def test_on_botorchs_gp_a_pending_neighbour_lowers_the_score(name):
    model, X = botorchs_gp(), 5 * tensor([[0.3, 0.02, 1]])
    options = {"fidelity_feature": 2}
    assert EVERY[name](model, X_pending=X + tensor([0.01, 0, 0]), **options)(X) < EVERY[name](
        model, **options
    )(X)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: acq.Curvature(botorchs_gp()), "Use one Kriging or HierarchicalKriging"),
        (lambda: acq.VFEEI(fixed_model(), costs=[1, 2, 3]), "one finite number for each"),
        (lambda: acq.VFEEI(fixed_model(), costs=[0, 2]), "costs must be positive"),
        (lambda: acq.GeneralizedEI(fixed_model(), power=1.5), "whole number"),
        (lambda: acq.VFCLCB(fixed_model(), costs=[1, 2], criterion="constraint"), "ModelListGP"),
    ],
)
def test_what_cannot_work_says_what_is_needed(build, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        build()
