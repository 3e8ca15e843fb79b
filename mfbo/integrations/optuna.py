"""A multi-fidelity sampler for Optuna. All that it knows is kept in Optuna's own storage."""

from __future__ import annotations

import math
import secrets
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import Any, TypeVar

import numpy as np

from mfbo.extras import require

require("optuna", "optuna")

import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from mfbo.integrations import _optuna_space as spaces
from mfbo.integrations._optuna_curves import CurveStudy
from mfbo.integrations._optuna_losses import (
    CAUSE,
    WORKER,
    Cause,
    cause_of_this_failure,
    earlier_attempts,
    worker_of,
)
from mfbo.integrations._optuna_plan import next_plan, score_name
from mfbo.integrations._optuna_runs import (
    FIDELITY,
    PLAN,
    SCORE,
    UNPAID,
    Runs,
    is_cut_short,
    plan_of,
    with_earlier_reports,
)
from mfbo.methods import catalog
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings

__all__ = ["MFBOSampler"]

Score = TypeVar("Score", float, Sequence[float])
_MOST_CLASHES = 8  # with other processes over the same design, after which it is run twice
_RETRIED_WITH = "fidelity", "params", "tag", "until"  # the rest of a plan is the method's old state
_FORGOT = (
    "Trial {number} ran at the cheap fidelity {fidelity!r} and returned its score, which could "
    "then pass as the best. It is stored as pruned. End the objective with "
    "`return sampler.finish(trial, score)`."
)


class MFBOSampler(optuna.samplers.BaseSampler):
    """Chooses each trial's parameters, and when to prune it or else its fidelity.

    An objective with `report` and `should_prune` needs only this sampler and its `pruner`. Any
    other calls `suggest_fidelity`, and returns through `finish`. Cheap runs end as pruned
    trials, so `study.best_trial` is always a run at the top fidelity. The first trial is one.
    A study with two to four `directions` gets the search for a front, in `study.best_trials`.

    Args:
        fidelities: Each fidelity's cost, the cheapest first and the truth last.
        seed: With it, a serial study gives the same trials, even if it is stopped and resumed.
        budget: The total cost, at which `study.optimize` stops. Without `fidelities`, a full
            training costs 1. A pruned trial costs the share that it trained.
        method: As in `mfbo.Study`, like `noisy` and `device`.
    """

    def __init__(
        self,
        fidelities: Mapping[Any, float] | None = None,
        *,
        seed: int | None = None,
        budget: float | None = None,
        method: Any = "auto",
        noisy: bool | None = None,
        device: Any = None,
    ) -> None:
        if not isinstance(fidelities or {}, Mapping):
            raise ValueError("fidelities must map each to its cost, as in {3: 3.0, 27: 27.0}.")
        seed = secrets.randbits(32) if seed is None else seed
        self._options: dict[str, Any] = {"fidelities": fidelities, "budget": budget, "seed": seed}
        # Optuna takes every value that an objective returns as real.
        self._options.update(method=method, noisy=noisy, failure_values=[])
        self._base = Settings({"x": (0, 1)}, **self._options)  # the space is not known yet
        self._device = device
        self._lock = threading.Lock()
        self._curves = CurveStudy(device)

    @property
    def pruner(self) -> optuna.pruners.BasePruner:
        """A pruner that stops a trial once the curves show that another design promises more."""
        if not self._takes(catalog.STEPS):
            raise ValueError(f"method={self._base.method.name!r} cannot prune. Leave it at 'auto'.")
        return _Pruner()

    def __getstate__(self) -> dict[str, Any]:
        return {k: value for k, value in vars(self).items() if k not in ("_lock", "_curves")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _curves=CurveStudy(state["_device"]))

    def suggest_fidelity(self, trial: Any) -> Any:
        """Return this trial's key of `fidelities`: the top one if it is enqueued or finished."""
        if not isinstance(trial, optuna.Trial):
            return self._base.fidelities.top
        if not isinstance(trial.study.sampler, MFBOSampler):
            raise ValueError("This sampler is not the study's. Pass it to create_study(sampler=).")
        _ = trial.relative_params  # Optuna samples lazily
        fidelity = trial.storage.get_trial_system_attrs(trial._trial_id)[PLAN]["fidelity"]
        trial.storage.set_trial_system_attr(trial._trial_id, FIDELITY, fidelity)
        return fidelity

    def finish(self, trial: Any, score: Score) -> Score:
        """Return a top run's score. Record a cheap run's, and raise `optuna.TrialPruned`.

        With several objectives, the score is a tuple.
        """
        if isinstance(trial, optuna.Trial):
            stored = trial.storage.get_trial(trial._trial_id)
            if (fidelity := self._fidelity(stored)) != self._base.fidelities.top:
                scores = _as_list(score, len(trial.study.directions))
                self._record(trial.storage, stored, scores)
                shown = ", ".join(f"{value:g}" for value in scores)
                raise optuna.TrialPruned(f"A cheap run at {fidelity!r} scored {shown}.")
        return score

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        # The cause stays as it is here if Optuna's heartbeat fails the trial.
        attributes: dict[str, Any] = {WORKER: worker_of(study), CAUSE: Cause.KILLED.value}
        if trial.params or plan_of(trial) or "fixed_params" in trial.system_attrs:
            # It was enqueued, or is a retry with a copy of the first attempt's plan.
            own = {k: v for k, v in plan_of(trial).items() if k in _RETRIED_WITH}
            attributes[PLAN] = {"fidelity": self._base.fidelities.top, "params": {}, **own}
        for name, value in attributes.items():
            study._storage.set_trial_system_attr(trial._trial_id, name, value)

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        Settings({"x": (0, 1)}, **self._options_for(study))  # refuses what the method cannot take
        return spaces.union_space(t for t in _all_trials(study) if t.state.is_finished())

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        storage = study._storage
        if given := storage.get_trial_system_attrs(trial._trial_id).get(PLAN):
            return {name: value for name, value in given["params"].items() if name in search_space}
        with self._lock:
            for attempt in range(_MOST_CLASHES):
                runs = self._runs(study, without=trial)
                if not runs.can_pay(self._base.budget) and _stop(study):
                    storage.set_trial_system_attr(trial._trial_id, UNPAID, True)
                    raise optuna.TrialPruned("The budget is spent, so nothing is trained.")
                plan: dict[str, Any] = {"fidelity": self._base.fidelities.top, "params": {}}
                plan |= self._plan(study, trial.number, runs, search_space)
                storage.set_trial_system_attr(trial._trial_id, PLAN, plan)
                if not _clashes(plan, runs, self._runs(study, without=trial)):
                    break
                # Each may have seen the other, and must not choose at the same moment again.
                time.sleep(attempt * secrets.randbelow(100) / 1000)
        return dict(plan["params"])

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        planned = trial.system_attrs.get(PLAN, {}).get("params", {})
        if param_name in planned:  # its range is narrower in this trial
            return spaces.nearest(param_distribution, planned[param_name])
        if (
            not trial.number
            and isinstance(study.pruner, _Pruner)
            and not param_distribution.single()
        ):
            return spaces.centre(param_distribution)  # the best guess, for a run that goes blind
        entropy = [self._base.seed, trial.number, *param_name.encode()]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        random = optuna.samplers.RandomSampler(seed)
        return random.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        state: TrialState,
        values: Sequence[float] | None,
    ) -> None:
        storage, base = study._storage, self._base
        if state == TrialState.FAIL:
            storage.set_trial_system_attr(trial._trial_id, CAUSE, cause_of_this_failure().value)
        stored = storage.get_trial(trial._trial_id)
        if (
            state == TrialState.COMPLETE
            and values
            and self._fidelity(stored) != base.fidelities.top
        ):
            message = _FORGOT.format(number=trial.number, fidelity=self._fidelity(stored))
            optuna.logging.get_logger("optuna.mfbo").error(message)
            self._record(storage, stored, list(values))
            storage.set_trial_state_values(trial._trial_id, TrialState.PRUNED, values)
            raise RuntimeError(message)
        if base.budget:
            ended = copy(stored)
            ended.state, ended.values = state, values
            others = [t for t in _all_trials(study) if t.number != trial.number]
            if not Runs([*others, ended], base.fidelities).can_pay(base.budget):
                _stop(study)

    def _plan(
        self, study: optuna.Study, number: int, runs: Runs, distributions: dict[str, Any]
    ) -> dict[str, Any]:
        prunes = isinstance(study.pruner, _Pruner)
        if not distributions:  # the first trials have yet to show the space
            return {"fidelity": self._base.fidelities[0]} if number and not prunes else {}
        space, options = self._problem(study, runs, distributions)
        pruned = any(is_cut_short(t) and t.intermediate_values for t in runs.trials)
        if runs.steps > 1 and (prunes or pruned) and self._takes(catalog.STEPS):
            return self._curves.plan(runs, space, options, prunes=prunes)
        return next_plan(runs, space, number, options, self._device)

    def _should_prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        if earlier_attempts(trial):
            trial = with_earlier_reports(trial, _all_trials(study))
        storage, scores = study._storage, trial.intermediate_values
        until = storage.get_trial_system_attrs(trial._trial_id).get(PLAN, {}).get("until")
        if until is None:
            return False
        if not math.isfinite(scores.get(trial.last_step, 0.0)):  # type: ignore[arg-type]
            return True
        if len(scores) < until:
            return False
        with self._lock:
            runs = self._runs(study)
            if len(scores) >= runs.steps:
                return False
            problem = self._problem(study, runs, self.infer_relative_search_space(study, trial))
            plan = self._curves.review(storage.get_trial(trial._trial_id), runs, *problem)
            storage.set_trial_system_attr(trial._trial_id, PLAN, plan)
        return plan["until"] <= len(scores)

    def _problem(
        self, study: optuna.Study, runs: Runs, distributions: dict[str, Any]
    ) -> tuple[spaces.SearchSpace, dict[str, Any]]:
        evidence = runs.trials if self._takes(catalog.CONDITIONS) else []
        return spaces.SearchSpace(distributions, evidence), self._options_for(study)

    def _options_for(self, study: optuna.Study) -> dict[str, Any]:
        ways = {score_name(k): way.name.lower() for k, way in enumerate(study.directions)}
        return {**self._options, "objective": ways}

    def _takes(self, feature: str) -> bool:
        entry = catalog.CATALOG.get(self._base.method.name)
        return entry is not None and feature in entry.takes

    def _runs(self, study: optuna.Study, *, without: FrozenTrial | None = None) -> Runs:
        trials = [t for t in _all_trials(study) if without is None or t.number != without.number]
        return Runs(trials, self._base.fidelities)

    def _fidelity(self, trial: FrozenTrial) -> Fidelity:
        return trial.system_attrs.get(FIDELITY, self._base.fidelities.top)

    def _record(self, storage: Any, trial: FrozenTrial, scores: list[float]) -> None:
        fidelity = self._fidelity(trial)
        step = fidelity if isinstance(fidelity, int) else self._base.fidelities.level(fidelity)
        kept = (
            (scores if len(scores) > 1 else scores[0]) if all(map(math.isfinite, scores)) else None
        )
        storage.set_trial_system_attr(trial._trial_id, SCORE, kept)
        if len(scores) > 1:  # Optuna has no intermediate values for several objectives
            return
        step = step if trial.last_step is None else trial.last_step  # no step that was not trained
        storage.set_trial_intermediate_value(trial._trial_id, step, scores[0])


class _Pruner(optuna.pruners.BasePruner):
    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        if not isinstance(study.sampler, MFBOSampler):
            raise ValueError("This pruner needs its sampler. Pass both to create_study.")
        return study.sampler._should_prune(study, trial)


def _as_list(score: Any, objectives: int) -> list[float]:
    scores = [float(value) for value in (score if isinstance(score, Sequence) else [score])]
    if len(scores) != objectives:
        raise ValueError(f"The study has {objectives} objectives, but the score is {score!r}.")
    return scores


def _stop(study: optuna.Study) -> bool:
    """End `study.optimize`, and return whether that is under way."""
    with suppress(RuntimeError):
        study.stop()
        return True
    return False


def _clashes(plan: dict[str, Any], before: Runs, after: Runs) -> bool:
    """Return whether another process has chosen the same run meanwhile."""
    known = {trial.number for trial in before.trials if plan_of(trial)}
    new = [plan_of(trial) for trial in after.trials if trial.number not in known]
    return bool(plan["params"]) and any(other.get("params") == plan["params"] for other in new)


def _all_trials(study: optuna.Study) -> list[FrozenTrial]:
    # Under Hyperband's pruner, the study that a sampler is handed shows one bracket only.
    return study._storage.get_all_trials(study._study_id, deepcopy=False)
