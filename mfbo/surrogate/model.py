"""The surrogate that users hold."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mfbo.spec.fidelities import Fidelities, Fidelity, Given
from mfbo.spec.settings import Settings
from mfbo.spec.values import is_finite, number, positive, suggestion, whole
from mfbo.study.merge import merge_runs
from mfbo.study.result import Prediction, Result
from mfbo.study.study import Study, core_of, open_study
from mfbo.study.validation import Validation
from mfbo.surrogate.files import WRITERS, check_export
from mfbo.tables.results_file import PastRun, read_results

if TYPE_CHECKING:
    from mfbo.study.sensitivity import SobolIndex

_LEAST_TO_VALIDATE = 3


class Surrogate:
    """A model of a simulator's outputs. `mfbo.fit` and `Study.surrogate` make one.

    Attributes:
        study: Holds its runs. It has no objective, so whatever it asks for improves the model.
        outputs: Their names.
        result: Of the last `refine`, with its cost and why it ended.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.result: Result | None = None
        self._core = core_of(study)
        self.outputs = list(self._core.settings.objectives.directions)

    def predict(
        self, x: Any, *, fidelity: Fidelity = None, output: str | None = None
    ) -> Prediction:
        """Return the mean and the standard deviation at designs, as `Study.predict` does."""
        return self.study.predict(x, fidelity=fidelity, output=output)

    def validate(self, holdout: Any = None) -> dict[str, Validation]:
        """Return each output's errors on top runs that the model has not seen.

        Those are the runs of a `holdout` table, which the model does not keep. Without one, each of
        its own top runs is predicted by a model that was fitted without it.
        """
        self._core.records.sync()
        if holdout is None:
            return {name: self._cross_validation(name) for name in self.outputs}
        settings, models = self._core.settings, self._core.surrogates()
        runs = read_results(holdout, settings, fidelity_is_optional=True)
        runs = [run for run in runs if run.fidelity == settings.fidelities.top and not run.error]
        found = {}
        for name in self.outputs:
            values = [number(settings.derived.added_to(run.x, run.outputs), name) for run in runs]
            if not (
                given := [(run.x, y) for run, y in zip(runs, values, strict=True) if is_finite(y)]
            ):
                raise ValueError(f"The holdout has no run at the top fidelity that gives {name!r}.")
            designs, observed = zip(*given, strict=True)
            mean, std = models.predict(list(designs), None, name)
            found[name] = Validation.of(np.array(observed), mean, mean - 2 * std, mean + 2 * std)
        return found

    def sobol(self, *, samples: int = 2**13) -> dict[str, dict[str, SobolIndex]]:
        """Return for each output each variable's Sobol indices, with all values equally likely.

        Each output is predicted at `samples` points for each variable, and at twice as many more.
        """
        from mfbo.study.sensitivity import sobol_indices

        self._core.records.sync()
        models = self._core.surrogates()
        return {
            name: sobol_indices(models, name, whole("samples", samples, 2)) for name in self.outputs
        }

    def refine(
        self,
        simulate: Callable[..., Any],
        *,
        budget: float | None = None,
        accuracy: float | Mapping[str, float] | None = None,
        **options: Any,
    ) -> Self:
        """Make more runs, at the designs and fidelities that reduce the model's error most.

        Args:
            simulate: As for `minimize`.
            budget: What this call may spend.
            accuracy: End once the root mean square error is below this, in the output's units: by
                the model's own deviations, and by `validate`. A dict gives each output its own.
            options: Those of `Study.run`, such as `workers`.
        """
        if budget is None and accuracy is None and "time_limit" not in options:
            raise ValueError("Nothing would end this: give a budget, an accuracy or a time_limit.")
        wanted, given = self._accuracies(accuracy), options.pop("callback", None)
        total = None if budget is None else self.study.cost + positive("budget", budget)
        self._core.configure(Settings.from_plain(self._core.settings.to_plain(), budget=total))
        if wanted and self._is_accurate(wanted):
            return self

        def callback(study: Study, trial: Any) -> Any:
            is_top = trial.fidelity == self._core.settings.fidelities.top
            return (given and given(study, trial)) or bool(
                wanted and is_top and self._is_accurate(wanted)
            )

        self.result = self.study.run(simulate, callback=callback, **options)
        return self

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the model at the top fidelity, as `.onnx`, as `.fmu`, or as `.py` for NumPy."""
        from mfbo.surrogate.plain_model import plain_model

        path = Path(path)
        check_export(path, self._core.settings)
        self._core.records.sync()
        self.predict([self._core.settings.completed({})])  # refuses a model without top runs
        model = plain_model(self._core.surrogates(), self.outputs)
        path.write_bytes(WRITERS[path.suffix.lower()](model))

    def __repr__(self) -> str:
        return f"<Surrogate of {', '.join(self.outputs)}: {self._core.trial_set.done} runs>"

    def _top_runs(self, name: str) -> int:
        return sum(is_finite(run.outputs.get(name)) for run in self._core.trial_set.top_runs())

    def _cross_validation(self, name: str) -> Validation:
        if self._top_runs(name) < _LEAST_TO_VALIDATE:
            raise ValueError(
                f"To validate {name!r} takes {_LEAST_TO_VALIDATE} runs at the top fidelity, "
                "or a holdout."
            )
        return Validation.of(*self._core.surrogates().cross_validation(name))

    def _accuracies(self, accuracy: Any) -> dict[str, float]:
        if not isinstance(accuracy, Mapping):
            accuracy = {} if accuracy is None else dict.fromkeys(self.outputs, accuracy)
        for name in accuracy.keys() - set(self.outputs):
            raise ValueError(f"accuracy names {name!r}. {suggestion(name, self.outputs)}")
        return {name: positive("accuracy", value) for name, value in accuracy.items()}

    def _is_accurate(self, wanted: dict[str, float]) -> bool:
        """Return whether the model expects so small an error, and its own runs bear that out."""
        if min(map(self._top_runs, wanted)) < len(self._core.settings.space) + _LEAST_TO_VALIDATE:
            return False
        models = self._core.surrogates()
        history = models.planner.history()
        X = history.domain.sample(history.generator(1), 1024)
        return all(
            models.moments(name, X)[1].mean().sqrt() <= error
            and self._cross_validation(name).rmse <= error
            for name, error in wanted.items()
        )


def fit(
    runs: Any,
    space: Mapping[str, Any],
    *,
    outputs: Sequence[str],
    fidelities: Given = None,
    storage: str | os.PathLike[str] | None = None,
    device: Any = None,
    **options: Any,
) -> Surrogate:
    """Return a model of the `outputs` in a table of runs. It needs no objective.

    `runs` is a file or a DataFrame, as for `Study.add_results`, or None to begin without any. The
    other arguments are those of `Study`. To refine a model, give each fidelity its cost.
    """
    settings = Settings(space, outputs=outputs, fidelities=fidelities, **options)
    past = [] if runs is None else read_results(runs, settings)
    study = open_study(settings, storage, device)
    merge_runs(core_of(study).records, past)
    return Surrogate(study)


def surrogate_of(study: Study, storage: str | os.PathLike[str] | None) -> Surrogate:
    """Return what `Study.surrogate` does."""
    core = core_of(study)
    core.records.sync()
    settings, runs = core.settings, list(filter(core.trial_set.worked, core.trial_set.trials))
    if not settings.objectives.optimizes and storage is None:
        return Surrogate(study)
    outputs = [
        name for name in settings.declared if any(is_finite(run.outputs.get(name)) for run in runs)
    ]
    if settings.derived.measurements or not outputs:
        raise ValueError("A surrogate needs runs whose outputs are single numbers.")
    space: Any = next((v for v in settings.space.tables.values() if v.is_whole), None)
    own = Settings(
        space or settings.space.variables,
        outputs=outputs,
        fidelities=Fidelities.argument(**settings.fidelities.to_plain()),
        rules=settings.space.stated_rules,
        derived=settings.derived.texts,
        units=settings.units,
        failure_values=settings.objectives.failure_values,
        noisy=core.records.noisy,
        seed=settings.seed,
    )
    copy = open_study(own, storage, core.device)
    past = [
        PastRun(
            f"trial {t.id}",
            None,
            True,
            t.x,
            t.fidelity,
            settings.derived.taken_from(t.outputs),
            None,
            None,
        )
        for t in runs
    ]
    merge_runs(core_of(copy).records, past)
    return Surrogate(copy)
