"""BoTorch alone, set up as its tutorials advise."""

import itertools
import re
from functools import partial

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement, LogExpectedImprovement
from botorch.acquisition.analytic import LogProbabilityOfFeasibility as LogFeasibility
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from suite.cache import ROOT

SEARCH = {"q": 1, "num_restarts": 10, "raw_samples": 512}
_PENALTY = 10  # usual gaps, for each limit that is passed by its own size


def unit_box(dim, device=None):
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64, device=device)


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def botorch_log_ei(meter):
    """The top fidelity alone, from 2d + 2 Sobol points."""
    torch.manual_seed(meter.seed)
    task, bounds = meter.task, unit_box(meter.task.dim)
    X = draw_sobol_samples(bounds, 2 * task.dim + 2, 1, seed=meter.seed).squeeze(1)
    Y = -torch.tensor(np.array([meter(x) for x in X]))
    limits = dict.fromkeys(range(1, 1 + task.constraints), (0.0, None))
    meter.in_design = False
    while True:
        model, feasible = fitted(SingleTaskGP(X, Y)), (Y[:, 1:] >= 0).all(1)
        if task.noise:
            acquisition = qLogNoisyExpectedImprovement(model, X)
        elif not limits:
            acquisition = LogExpectedImprovement(model, Y.max())
        elif feasible.any():
            acquisition = LogConstrainedExpectedImprovement(model, Y[feasible, 0].max(), 0, limits)
        else:
            acquisition = LogFeasibility(model, limits)
        x, _ = optimize_acqf(acquisition, bounds, **SEARCH)
        X, Y = torch.cat([X, x]), torch.cat([Y, -torch.tensor(meter(x))[None]])


def gibbon_suggestion(X, Y, costs, *, exploit=False):
    """One fit and search. The last column of X runs from 0 to 1, in step with the cost."""
    dim = X.shape[1] - 1
    bounds = unit_box(dim + 1, X.device)
    model = fitted(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[dim]))
    if exploit:
        return optimize_acqf(PosteriorMean(model), bounds, fixed_features={dim: 1.0}, **SEARCH)[0]
    price = AffineFidelityCostModel({dim: costs[-1] - costs[0]}, fixed_cost=costs[0])
    acquisition = qMultiFidelityLowerBoundMaxValueEntropy(
        model,
        candidate_set=torch.rand(1000, dim + 1).to(X),
        cost_aware_utility=InverseCostWeightedUtility(price),
        project=partial(project_to_target_fidelity, target_fidelities={dim: 1.0}, d=dim + 1),
    )
    levels = [{dim: value} for value in fidelity_values(costs)]
    return optimize_acqf_mixed(acquisition, bounds, fixed_features_list=levels, **SEARCH)[0]


def fidelity_values(costs):
    return [(cost - costs[0]) / (costs[-1] - costs[0]) for cost in costs]


def botorch_gibbon(meter, suggest=gibbon_suggestion):
    """GIBBON seldom picks the top level, so every fifth step runs the mean's optimum there."""
    torch.manual_seed(meter.seed)
    task = meter.task
    values = torch.tensor(fidelity_values(task.costs), dtype=torch.float64)
    counts = [5 * task.dim] + [3] * (len(values) - 1)
    X = draw_sobol_samples(unit_box(task.dim + 1), sum(counts), 1, seed=meter.seed).squeeze(1)
    X[:, -1] = values.repeat_interleave(torch.tensor(counts))

    def run(x):
        return -torch.tensor(meter(x[:-1], int((values - x[-1]).abs().argmin())))[None]

    Y = torch.cat([run(x) for x in X])
    meter.in_design = False
    for step in itertools.count(1):
        x = suggest(X, Y, task.costs, exploit=step % 5 == 0)
        X, Y = torch.cat([X, x]), torch.cat([Y, run(x[0])])


def botorch_knowledge_gradient(meter):
    """The discrete multi-fidelity tutorial's loop, with GIBBON's design and its top runs."""
    botorch_gibbon(meter, knowledge_gradient_suggestion)


def knowledge_gradient_suggestion(X, Y, costs, *, exploit=False, is_range=False):
    dim = X.shape[1] - 1
    bounds = unit_box(dim + 1)
    model = fitted(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[dim]))
    x, best = optimize_acqf(PosteriorMean(model), bounds, fixed_features={dim: 1.0}, **SEARCH)
    if exploit:
        return x
    price = AffineFidelityCostModel({dim: costs[-1] - costs[0]}, fixed_cost=costs[0])
    if is_range:
        price = geometric_price(costs)
    acquisition = qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=16 if is_range else 32,
        current_value=best,
        cost_aware_utility=InverseCostWeightedUtility(price),
        project=partial(project_to_target_fidelity, target_fidelities={dim: 1.0}, d=dim + 1),
    )
    effort = {"num_restarts": 5, "raw_samples": 128, "options": {"batch_limit": 5, "maxiter": 200}}
    if is_range:  # with the effort above, a step takes a quarter of a minute
        effort |= {"options": {"maxiter": 60}, "retry_on_optimization_warning": False}
        return optimize_acqf(acquisition, bounds, 1, **effort)[0]
    levels = [{dim: value} for value in fidelity_values(costs)]
    return optimize_acqf_mixed(acquisition, bounds, 1, fixed_features_list=levels, **effort)[0]


def knowledge_gradient_on_a_range(meter):
    """The continuous tutorial's loop. Every fifth step runs the mean's optimum at the top."""
    torch.manual_seed(meter.seed)
    task = meter.task

    def run(x):
        value, *excess = meter(x[:-1], float(x[-1]))
        return -torch.tensor([[value + _PENALTY * meter.size * np.maximum(excess, 0).sum()]])

    X = draw_sobol_samples(unit_box(task.dim + 1), 16, 1, seed=meter.seed).squeeze(1)
    Y = torch.cat([run(x) for x in X])
    meter.in_design = False
    for step in itertools.count(1):
        x = knowledge_gradient_suggestion(X, Y, task.costs, exploit=step % 5 == 0, is_range=True)
        X, Y = torch.cat([X, x]), torch.cat([Y, run(x[0])])


def geometric_price(costs):
    return GenericDeterministicModel(lambda X: costs[0] * (costs[-1] / costs[0]) ** X[..., -1:])


def plain_loop(meter):
    """The first code block of docs/tasks/botorch.md, as it stands there."""
    page, names = (ROOT / "docs/tasks/botorch.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)

    def simulate(X):
        Y = -torch.tensor(np.array([meter(x[:-1], int(x[-1])) for x in X]))
        meter.in_design = False
        return Y

    torch.manual_seed(meter.seed)
    names["optimize"](simulate, meter.task.dim, list(meter.task.costs), meter.task.budget)
