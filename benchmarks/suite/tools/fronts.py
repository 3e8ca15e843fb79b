"""The peers that seek a front."""

from functools import partial

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient as hvkg
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.sampling import draw_sobol_samples

from suite.problems.ranges import RangeProblem
from suite.tools.botorch_loops import fitted, geometric_price, unit_box
from suite.tools.peers import optuna_loop

_SEARCH = {"q": 1, "num_restarts": 5, "raw_samples": 256, "options": {"maxiter": 100}}
_MOST_STEPS, _MOST_SECONDS = 40, 150  # at mixed fidelities, and at most a third of the budget


def _in_common(meter, Y, more=0):
    """The arguments of BoTorch's criteria, for negated outputs that end in `more` objectives."""
    task, count = meter.task, Y.shape[-1]
    goals = [*range(task.objectives), *range(count - more, count)]
    limits = range(task.objectives, task.objectives + task.constraints)
    return {
        "ref_point": Y.new_tensor([-value for value in meter.reference_point] + [0.0] * more),
        "objective": IdentityMCMultiOutputObjective(goals),
        "constraints": [lambda Y, k=k: -Y[..., k] for k in limits] or None,
        "sampler": SobolQMCNormalSampler(torch.Size([64])),
    }


def _on_the_front(kind, meter, model, Y, more=0, **options):
    task, arguments = meter.task, _in_common(meter, Y, more)
    feasible = (Y[:, task.objectives :][:, : task.constraints] >= 0).all(-1)
    boxes = FastNondominatedPartitioning(
        arguments["ref_point"], arguments["objective"](Y[feasible])
    )
    return kind(model, partitioning=boxes, **arguments, **options)


def noisy_ehvi(meter):
    """The top fidelity alone, from 2d + 2 Sobol points."""
    torch.manual_seed(meter.seed)
    bounds = unit_box(meter.task.dim)
    X = draw_sobol_samples(bounds, 2 * meter.task.dim + 2, 1, seed=meter.seed).squeeze(1)
    Y = -torch.tensor(np.array([meter(x) for x in X]))
    meter.in_design = False
    while True:
        acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
            fitted(SingleTaskGP(X, Y)), X_baseline=X, **_in_common(meter, Y)
        )
        x, _ = optimize_acqf(acquisition, bounds, **_SEARCH)
        X, Y = torch.cat([X, x]), torch.cat([Y, -torch.tensor(meter(x[0]))[None]])


def _momf(meter, X, Y):
    Y = torch.cat([Y, X[:, -1:]], dim=-1)
    price = geometric_price(meter.task.costs).forward
    return _on_the_front(MOMF, meter, fitted(SingleTaskGP(X, Y)), Y, 1, cost_call=price), _SEARCH


def _hvkg(meter, X, Y):
    dim, reference = X.shape[1] - 1, _in_common(meter, Y)["ref_point"]
    model = ModelListGP(*(fitted(SingleTaskGP(X, y)) for y in Y.split(1, dim=-1)))
    volume = hvkg._get_hv_value_function(model, reference, use_posterior_mean=True)
    at_the_top = FixedFeatureAcquisitionFunction(volume, dim + 1, [dim], [1.0])
    effort = {**_SEARCH, "num_restarts": 1}
    _, current = optimize_acqf(at_the_top, unit_box(dim), **{**effort, "q": 10})
    return hvkg.qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        reference,
        {dim: 1.0},
        current_value=current,
        cost_aware_utility=InverseCostWeightedUtility(geometric_price(meter.task.costs)),
        project=partial(project_to_target_fidelity, target_fidelities={dim: 1.0}, d=dim + 1),
    ), effort


def multi_fidelity(meter, criterion):
    """The tutorial's loop, which seldom runs the top, and then top runs by qLogEHVI."""
    torch.manual_seed(meter.seed)
    task, dim, bounds = meter.task, meter.task.dim, unit_box(meter.task.dim + 1)
    X = draw_sobol_samples(bounds, 4 * dim + 2, 1, seed=meter.seed).squeeze(1)
    X[:, -1] = (
        X[:, -1] ** 3 if isinstance(task, RangeProblem) else (torch.arange(len(X)) < 2).double()
    )

    def run(x):
        return -torch.tensor(
            meter(x[:-1], float(x[-1]) if isinstance(task, RangeProblem) else int(x[-1]))
        )[None]

    Y = torch.cat([run(x) for x in X])
    meter.in_design = False
    while True:
        steps, seconds = meter.suggestions, meter.thinking
        if steps < _MOST_STEPS and seconds < _MOST_SECONDS and meter.cost < task.budget / 3:
            (acquisition, effort), levels = criterion(meter, X, Y), [{dim: 0.0}, {dim: 1.0}]
            levels = [{}] if isinstance(task, RangeProblem) else levels
        else:
            kind, model = logei.qLogExpectedHypervolumeImprovement, fitted(SingleTaskGP(X, Y))
            acquisition = _on_the_front(kind, meter, model, Y[X[:, -1] == 1])
            effort, levels = _SEARCH, [{dim: 1.0}]
        x, _ = optimize_acqf_mixed(acquisition, bounds, fixed_features_list=levels, **effort)
        X, Y = torch.cat([X, x]), torch.cat([Y, run(x[0])])


PEERS = {
    "Optuna GP": partial(optuna_loop, sampler="GPSampler"),
    "NSGA-II": partial(optuna_loop, sampler="NSGAIISampler", population_size=10),
    "qLogNEHVI": noisy_ehvi,
    "MOMF": partial(multi_fidelity, criterion=_momf),
    "HVKG": partial(multi_fidelity, criterion=_hvkg),
}
