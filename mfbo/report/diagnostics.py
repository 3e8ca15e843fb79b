"""The numbers behind the plots and the page, as arrays in the user's units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from mfbo.acquisitions.tails import log_improvement
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.kriging import fit_model
from mfbo.methods.parts.search import around
from mfbo.methods.parts.surrogates import Surrogates
from mfbo.models.learning_curve import LearningCurveGP, leave_one_out
from mfbo.models.output import Output, Surrogate
from mfbo.optim.sampling import uniform
from mfbo.spec.trial import Trial
from mfbo.study.result import Result
from mfbo.study.study import Study, core_of, result_so_far

_SAMPLES = 1024


class TooFewRuns(ValueError):
    """The study cannot answer this yet."""


class Validation(NamedTuple):
    """Each top run, and its prediction from all other runs, with a band of two deviations."""

    observed: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Agreement(NamedTuple):
    """The top runs, and a cheap level's values at their designs."""

    true: np.ndarray
    cheap: np.ndarray
    was_run: np.ndarray  # False where the cheap value is a prediction from that level's runs


class Diagnostics:
    def __init__(self, study: Study | Result) -> None:
        self.study = study.study if isinstance(study, Result) else study
        self.core = core_of(self.study)
        self.core.records.sync()
        self.core.update_choice()
        self.result = result_so_far(self.study)
        self.settings, self.objectives = self.core.settings, self.core.settings.objectives
        self.trials = self.result.trials
        # Those that gave the objective, and no stand-in for it.
        trial_set = self.core.trial_set
        self.runs = [t for t in self.trials if t.value is not None and trial_set.worked(t)]

    @cached_property
    def levels(self) -> list[int]:
        """The levels at which runs have given the objective, and the top one."""
        fidelities = self.settings.fidelities
        return sorted({fidelities.top_level, *(fidelities.level(t.fidelity) for t in self.runs)})

    def runs_at(self, level: int) -> list[Trial]:
        """Return a level's runs that gave the objective."""
        fidelities = self.settings.fidelities
        return [t for t in self.runs if fidelities.level(t.fidelity) == level % len(fidelities)]

    @cached_property
    def spent(self) -> np.ndarray:
        """The cost so far, after each trial."""
        return np.cumsum([t.cost * (t.state != "pending") for t in self.trials])

    def best_so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost after each feasible top run, and the best value by then."""
        trial_set, sign = self.core.trial_set, self.objectives.sign
        ranks = {t.id: rank[1] for t in self.trials if (rank := trial_set.rank(t)) and rank[0] == 0}
        return self.spent[list(ranks)], sign * np.minimum.accumulate(list(ranks.values()))

    def model(self, least: int = 1) -> Surrogate | LearningCurveGP:
        if len(self.runs_at(-1)) < least:
            raise TooFewRuns(f"This needs {least} or more finished runs at the top fidelity.")
        return self.core.surrogates().of(self.objectives.name)

    @cached_property
    def validation(self) -> Validation:
        if isinstance(model := self.model(least=3), LearningCurveGP):
            final = model.train_inputs[0][:, -1] == 1
            y, guess, std = (part[final].cpu().numpy() for part in leave_one_out(model))
            return Validation(y, guess, guess - 2 * std, guess + 2 * std)
        latent = Output(model).latent
        rows, warp = latent.rows, latent.warp
        top = rows.level == rows.level.max()
        mean, variance = (part[top] for part in latent.leave_one_out())
        reach = 2 * variance.sqrt()
        parts = torch.stack([rows.y[top], mean, mean - reach, mean + reach])
        return Validation(*(parts if warp is None else warp.at(-1).output(parts)).cpu().numpy())

    def agreement(self, level: int) -> Agreement:
        top, cheap = self.runs_at(-1), self.runs_at(level)
        if not top or not cheap:
            raise TooFewRuns("This needs finished runs at both a cheap and the top fidelity.")
        history = self.core.planner().history()
        # From this level alone: the whole surrogate has seen the true values too.
        rows = history.runs.has() & (history.runs.level == level)
        model = fit_model(history, rows, history.runs.objective, noisy=history.noisy)
        space = self.settings.space
        X = history.X.new_tensor([space.encode(space.numbers(trial.x)) for trial in top])
        mean = model.moments(history.inputs(history.domain.features(X), level))[0]
        values = self.objectives.sign * mean.cpu().numpy()
        key = self.settings.space.key
        at = self.settings.fidelities[level]
        exact = {key(trial.x): trial.value for trial in cheap if trial.fidelity == at}
        exact |= {key(trial.x): trial.curve[at] for trial in top if at in trial.curve}
        was_run = np.array([key(trial.x) in exact for trial in top])
        values = np.array([exact.get(key(t.x), v) for t, v in zip(top, values, strict=True)])
        return Agreement(np.array([trial.value for trial in top]), values, was_run)

    @cached_property
    def importance(self) -> dict[str, float]:
        """Each variable's total Sobol index of the top-level mean, by Jansen's estimator."""
        model, planner = self.model(), self.core.planner()
        history, domain = planner.history(), planner.history().domain
        first, second = uniform(history.generator(1), 2, _SAMPLES, domain.dim)

        def mean(X: torch.Tensor) -> torch.Tensor:
            inputs = self.core.surrogates().inputs(domain.snap(X))
            if isinstance(model, LearningCurveGP):
                return model.moments(inputs)[0]
            return Output(model).latent.output_mean(*Output(model).query(inputs))

        base, columns = mean(first), torch.arange(domain.dim, device=history.device)
        changes = torch.stack([mean(second.where(columns == i, first)) - base for i in columns])
        indices = (changes.square().mean(-1) / base.var() / 2).nan_to_num(0.0, 0.0).clamp_max(1)
        return dict(zip(self.settings.space.free, indices.tolist(), strict=True))

    @cached_property
    def expected_gain(self) -> float:
        """The largest expected improvement of one more top run, among many sampled designs."""
        model, history = self.model(least=3), self.core.planner().history()
        row, batch = history.best_row(history.top), Batch(history, 1)
        if row is None:
            raise TooFewRuns("No run at the top fidelity has been feasible yet.")
        near = history.domain.snap(around(batch, history.X[row], _SAMPLES).clamp(0, 1))
        X = torch.cat([near, history.domain.sample(batch.generator, _SAMPLES)])
        X = X[history.domain.violation(X) == 0]
        inputs = self.core.surrogates().inputs(X)
        if isinstance(model, LearningCurveGP):
            mean, variance = model.moments(inputs)
            lead = history.objective[row] - self.objectives.sign * mean
            return float(log_improvement(lead, variance.clamp_min(1e-300).sqrt()).max().exp())
        surrogates = Surrogates(history, history.runs.done, {}, noisy=history.noisy)
        return float(surrogates.criterion().top_scores(inputs).max().exp())

    def margins(self, trials: list[Trial]) -> np.ndarray:
        """Return the `trials x limits` room that is left, in percent of the limit
        unless that is 0.
        """
        scale = np.array([abs(limit.bound) / 100 or 1.0 for limit in self.objectives.limits])
        excesses = [self.objectives.excesses(trial.outputs) for trial in trials]
        return -np.array(excesses).reshape(len(trials), len(scale)) / scale
