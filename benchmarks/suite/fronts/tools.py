"""The tools. Each is a loop that runs until its meter ends it."""

import warnings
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

import mfbo
from mfbo.methods.parts.design import DESIGN
from mfbo.spec.trial import notes_of
from suite.botorch_loops import fitted, geometric_price, unit_box

_SEARCH = {"q": 1, "num_restarts": 5, "raw_samples": 256, "options": {"maxiter": 100}}
_MOST_STEPS, _MOST_SECONDS = 40, 150  # at mixed fidelities, and at most a third of the budget


def mfbo_loop(meter, *, limited=False):
    """With `limited` it is told the reference point, as a limit on each objective."""
    task, costs = meter.task, meter.task.problem.costs
    names = [f"f{i}" for i in range(task.objectives)]
    limits = {f"g{i}": (None, 0) for i in range(task.constraints)}
    ceilings = {name: (None, most) for name, most in zip(names, task.reference, strict=True)}
    study = mfbo.Study(
        {f"x{column}": (0, 1) for column in range(meter.dim)},
        fidelities=mfbo.FidelityRange(0.0, 1.0, cost=costs)
        if task.is_range
        else dict(enumerate(costs)),
        objective=names,
        constraints=limits | ceilings if limited else limits,
        budget=task.budget,
        seed=meter.seed,
    )
    warnings.simplefilter("error", mfbo.FallbackWarning)
    while trials := study.ask():
        meter.in_design = notes_of(trials[0]).tag == DESIGN
        outputs = meter(list(trials[0].x.values()), trials[0].fidelity)
        study.tell(trials[0], dict(zip([*names, *limits], outputs, strict=True)))


def optuna_loop(meter, sampler, **options):
    import optuna

    def objective(trial):
        meter.in_design = trial.number < 10
        outputs = meter([trial.suggest_float(f"x{k}", 0, 1) for k in range(meter.dim)])
        for i, g in enumerate(outputs[count:]):
            trial.set_constraint(f"g{i}", g)
        return outputs[:count].tolist()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    count, sampler = meter.task.objectives, getattr(optuna.samplers, sampler)
    study = optuna.create_study(
        directions=["minimize"] * count, sampler=sampler(seed=meter.seed, **options)
    )
    study.optimize(objective)


def _in_common(task, Y, more=0):
    """The arguments of BoTorch's criteria, for negated outputs that end in `more` objectives."""
    count = Y.shape[-1]
    goals = [*range(task.objectives), *range(count - more, count)]
    limits = range(task.objectives, task.objectives + task.constraints)
    return {
        "ref_point": Y.new_tensor([-value for value in task.reference] + [0.0] * more),
        "objective": IdentityMCMultiOutputObjective(goals),
        "constraints": [lambda Y, k=k: -Y[..., k] for k in limits] or None,
        "sampler": SobolQMCNormalSampler(torch.Size([64])),
    }


def _on_the_front(kind, task, model, Y, more=0, **options):
    arguments = _in_common(task, Y, more)
    feasible = (Y[:, task.objectives :][:, : task.constraints] >= 0).all(-1)
    boxes = FastNondominatedPartitioning(
        arguments["ref_point"], arguments["objective"](Y[feasible])
    )
    return kind(model, partitioning=boxes, **arguments, **options)


def noisy_ehvi(meter):
    """The top fidelity alone, from 2d + 2 Sobol points."""
    torch.manual_seed(meter.seed)
    bounds = unit_box(meter.dim)
    X = draw_sobol_samples(bounds, 2 * meter.dim + 2, 1, seed=meter.seed).squeeze(1)
    Y = -torch.tensor(np.array([meter(x) for x in X]))
    meter.in_design = False
    while True:
        acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
            fitted(SingleTaskGP(X, Y)), X_baseline=X, **_in_common(meter.task, Y)
        )
        x, _ = optimize_acqf(acquisition, bounds, **_SEARCH)
        X, Y = torch.cat([X, x]), torch.cat([Y, -torch.tensor(meter(x[0]))[None]])


def _momf(task, X, Y):
    Y = torch.cat([Y, X[:, -1:]], dim=-1)
    price = geometric_price(task.problem.costs).forward
    return _on_the_front(MOMF, task, fitted(SingleTaskGP(X, Y)), Y, 1, cost_call=price), _SEARCH


def _hvkg(task, X, Y):
    dim, reference = X.shape[1] - 1, _in_common(task, Y)["ref_point"]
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
        cost_aware_utility=InverseCostWeightedUtility(geometric_price(task.problem.costs)),
        project=partial(project_to_target_fidelity, target_fidelities={dim: 1.0}, d=dim + 1),
    ), effort


def multi_fidelity(meter, criterion):
    """The tutorial's loop, which seldom runs the top, and then top runs by qLogEHVI."""
    torch.manual_seed(meter.seed)
    task, dim, bounds = meter.task, meter.dim, unit_box(meter.dim + 1)
    X = draw_sobol_samples(bounds, 4 * dim + 2, 1, seed=meter.seed).squeeze(1)
    X[:, -1] = X[:, -1] ** 3 if task.is_range else (torch.arange(len(X)) < 2).double()

    def run(x):
        return -torch.tensor(meter(x[:-1], float(x[-1]) if task.is_range else int(x[-1])))[None]

    Y = torch.cat([run(x) for x in X])
    meter.in_design = False
    while True:
        steps, seconds = len(meter.times), sum(meter.times)
        if steps < _MOST_STEPS and seconds < _MOST_SECONDS and meter.cost < task.budget / 3:
            (acquisition, effort), levels = criterion(task, X, Y), [{dim: 0.0}, {dim: 1.0}]
            levels = [{}] if task.is_range else levels
        else:
            kind, model = logei.qLogExpectedHypervolumeImprovement, fitted(SingleTaskGP(X, Y))
            acquisition = _on_the_front(kind, task, model, Y[X[:, -1] == 1])
            effort, levels = _SEARCH, [{dim: 1.0}]
        x, _ = optimize_acqf_mixed(acquisition, bounds, fixed_features_list=levels, **effort)
        X, Y = torch.cat([X, x]), torch.cat([Y, run(x[0])])


OWN = {"mfbo": mfbo_loop, "mfbo, limits": partial(mfbo_loop, limited=True)}
PEERS = {
    "Optuna GP": partial(optuna_loop, sampler="GPSampler", deterministic_objective=True),
    "NSGA-II": partial(optuna_loop, sampler="NSGAIISampler", population_size=10),
    "qLogNEHVI": noisy_ehvi,
    "MOMF": partial(multi_fidelity, criterion=_momf),
    "HVKG": partial(multi_fidelity, criterion=_hvkg),
}
