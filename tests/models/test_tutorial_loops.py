"""The loops of BoTorch's three multi-fidelity tutorials, with our models and less effort."""

from functools import partial

import moocore
import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean
from botorch.acquisition import qMultiFidelityKnowledgeGradient as KnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient as hvkg
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from mfbo.models import FidelityRangeGP, HierarchicalKriging
from tests.support.data import rand, tensor
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings("ignore")  # BoTorch's own, about so short a search
EFFORT = {
    "num_restarts": 2,
    "raw_samples": 64,
    "options": {"maxiter": 20},
    "retry_on_optimization_warning": False,
}


def box(dim):
    return tensor([[0] * dim, [1] * dim])


def to_the_truth(dim):
    return partial(project_to_target_fidelity, target_fidelities={dim: 1.0}, d=dim + 1)


def best_at_the_truth(criterion, dim, q=1):
    fixed = FixedFeatureAcquisitionFunction(criterion, dim + 1, [dim], [1.0])
    x, value = optimize_acqf(
        fixed, box(dim), q, **{**EFFORT, "num_restarts": 4, "raw_samples": 256}
    )
    return torch.cat([x, torch.ones(q, 1)], dim=-1), value


@pytest.mark.parametrize("levels", [None, [0.5, 0.75, 1.0]], ids=["continuous", "discrete"])
def test_the_knowledge_gradient_improves_on_its_first_design(levels):
    torch.manual_seed(SHIFT)

    def problem(X):
        """A smooth hill. On Hartmann's function, so few runs improve for some seeds only."""
        return -(X[..., :6] - 0.4).square().sum(-1) - 0.1 * (1 - X[..., 6]) * X[..., 0]

    X = rand(24, 7)
    build = partial(FidelityRangeGP, bounds=box(7))
    if levels:
        X[:, 6] = tensor(levels)[torch.arange(24) % 3]
        build = partial(HierarchicalKriging, data_fidelities=[6], fidelities=levels, bounds=box(7))
    first = problem(to_the_truth(6)(X)).max()
    utility = InverseCostWeightedUtility(AffineFidelityCostModel({6: 1.0}, fixed_cost=5.0))
    for step in range(9):
        model = build(X, problem(X).unsqueeze(-1))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        recommended, value = best_at_the_truth(PosteriorMean(model), 6)
        if step == 8:
            break
        criterion = KnowledgeGradient(
            model, 8, current_value=value, cost_aware_utility=utility, project=to_the_truth(6)
        )
        search = optimize_acqf
        if levels:
            search = partial(optimize_acqf_mixed, fixed_features_list=[{6: s} for s in levels])
        X = torch.cat([X, search(criterion, box(7), q=1 if levels else 2, **EFFORT)[0]])
    assert problem(recommended) > first


def price(X):
    return (4.8 * X[..., -1:]).exp()


def momf(X, Y):
    """The fidelity is a third objective."""
    Y = torch.cat([Y, X[:, -1:]], dim=-1)
    boxes = FastNondominatedPartitioning(tensor([0, 0, 0]), Y)
    return MOMF(fitted(X, Y), [0, 0, 0], boxes, cost_call=price)


def knowledge_gradient(X, Y):
    model = fitted(X, Y)
    return hvkg.qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        tensor([0, 0]),
        {2: 1.0},
        num_fantasies=4,
        num_pareto=4,
        current_value=best_at_the_truth(volume_of(model), 2, q=4)[1],
        cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(price)),
        project=to_the_truth(2),
    )


def volume_of(model):
    return hvkg._get_hv_value_function(model, tensor([0, 0]), use_posterior_mean=True)


def fitted(X, Y):
    model = ModelListGP(*(FidelityRangeGP(X, y, bounds=box(3)) for y in Y.split(1, dim=-1)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize("criterion", [momf, knowledge_gradient])
def test_a_multi_objective_loop_improves_on_its_first_designs_front(criterion):
    def true_volume(X):
        values = problem(to_the_truth(2)(X.clone())).numpy()
        return moocore.hypervolume(values, [0, 0], maximise=True)

    torch.manual_seed(SHIFT)
    problem, X = MOMFBraninCurrin(negate=True), rand(10, 3)
    first = true_volume(X)
    for _ in range(8):
        X = torch.cat([X, optimize_acqf(criterion(X, problem(X)), box(3), 1, **EFFORT)[0]])
    recommended, _ = best_at_the_truth(volume_of(fitted(X, problem(X))), 2, q=6)
    assert true_volume(recommended) > first
