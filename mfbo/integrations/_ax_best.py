"""Choose an Ax experiment's result among its runs at the target fidelity."""

import math
from typing import Any

import numpy as np
import torch
from ax.adapter.adapter_utils import extract_objective_weight_matrix, extract_outcome_constraints
from ax.core.observation import ObservationFeatures
from ax.service.utils.best_point import derelativize_opt_config
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy.stats import norm

_CONFIDENCE = 0.95


def best_at_target(experiment: Any, spec: Any) -> list[tuple[Any, dict[str, float], int, str]]:
    """Return the feasible top runs that no other beats, judged under noise by `spec`'s model."""
    config = experiment.optimization_config
    if any(constraint.relative for constraint in config.all_constraints):
        config = derelativize_opt_config(config, experiment)
    names = sorted(config.metric_names)
    results = _top_results(experiment, names)
    if results.empty:
        return []
    arms = [experiment.arms_by_name[name] for _, name in results.index]
    mean, variance = results["mean"][names].to_numpy(), np.zeros((len(arms), len(names)))
    if not (exact := (results["sem"][names] == 0).to_numpy()).all():
        spec.fit(experiment)
        points = [ObservationFeatures.from_arm(arm) for arm in arms]
        means, covariances = spec.fitted_adapter.predict(points)
        mean = np.where(exact, mean, np.transpose([means[name] for name in names]))
        variance = np.where(exact, 0, np.transpose([covariances[name][name] for name in names]))
    rows = np.arange(len(arms))
    if limits := extract_outcome_constraints(config.all_constraints, names):
        A, b = limits
        upper = mean @ A.T + norm.ppf(_CONFIDENCE) * np.sqrt(variance @ A.T**2)
        rows = rows[(upper <= b.T).all(-1)]
    gains = mean[rows] @ extract_objective_weight_matrix(config.objective, names).T
    return [
        (
            arms[row].parameters,
            dict(zip(names, mean[row].tolist(), strict=True)),
            int(results.index[row][0]),
            arms[row].name,
        )
        for row in rows[is_non_dominated(torch.from_numpy(gains)).numpy()]
    ]


def _top_results(experiment: Any, names: list[str]) -> Any:
    """Return the table of completed top runs within the search space that have all the metrics."""
    space, data = experiment.search_space, experiment.lookup_data().df
    targets = {name: own.target_value for name, own in space.parameters.items() if own.is_fidelity}
    arms = [
        name
        for name, arm in experiment.arms_by_name.items()
        if space.check_membership(arm.parameters)
        and all(_is_at(arm.parameters[key], target) for key, target in targets.items())
    ]
    completed = [trial.index for trial in experiment.completed_trials]
    data = data[data["arm_name"].isin(arms) & data["trial_index"].isin(completed)]
    table = data.pivot(
        index=["trial_index", "arm_name"], columns="metric_name", values=["mean", "sem"]
    )
    table = table.reindex(columns=[(kind, name) for kind in ("mean", "sem") for name in names])
    return table[np.isfinite(table["mean"].astype(float)).all(axis=1)]


def _is_at(value: Any, target: Any) -> bool:
    # Ax's log scale leaves rounding errors.
    return math.isclose(value, target) if isinstance(value, float) else value == target
