"""A study: ask for trials, tell their results, or let `run` do both."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

from mfbo.errors import OutputError, StudyWarning
from mfbo.execution.run_options import RunOptions
from mfbo.extras import require
from mfbo.spec.fidelities import Fidelity, Given
from mfbo.spec.objectives import Objective
from mfbo.spec.reliability import Reliability
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.spec.values import finite, whole
from mfbo.storage.checkpoints import drop_checkpoints
from mfbo.study import steps
from mfbo.study.core import StudyCore
from mfbo.study.past_runs import add_curve, add_run
from mfbo.study.progress import standing
from mfbo.study.result import Prediction, Result, summarize
from mfbo.study.signatures import names_nearest_option, options_for
from mfbo.tables.candidates import Table
from mfbo.tables.export import trial_table

if TYPE_CHECKING:
    import pandas

    from mfbo.models import FidelityRangeGP, HierarchicalKriging, LearningCurveGP
    from mfbo.surrogate.model import Surrogate

Path = str | os.PathLike[str]
Design = Mapping[str, Any]
SpaceLike = Mapping[str, Any] | Table
Callback = Callable[["Study", Trial], object]


class Study:
    """The search for the best design of one problem.

    Call `run` to let the study call your simulator, or use `ask` and `tell` to run it yourself.

    Args:
        space: A dict of the variables. Each is a `(low, high)` pair, a `Real`, an `Integer`, a
            `Choice`, a `Table` or a fixed value. An input that you cannot choose, such as a load,
            is a distribution such as `Normal`, or `Cases`. A `Table` may also be the whole space.
        fidelities: A dict that gives the cost of one run at each fidelity, from the cheapest to the
            most accurate. If you give only a list of names, the cost is the measured run time, and
            the budget is in seconds. It may also be a `FidelityRange`, or `Steps`.
        objective: The name of the output to optimize. You can leave it out if the simulator returns
            one number. For a Pareto front, give a list of up to four names, or a dict that maps
            each name to its direction.
        outputs: Give these in place of an objective to model them over the whole space, as `fit`
            does.
        constraints: A dict of limits on outputs, such as `"<= 250"`, `">= 40"` or the range
            `(40, 60)`. A limit on a curve holds for every entry.
        rules: Limits on the variables, such as `"ribs * thickness <= 16"`. No run breaks a rule.
        derived: Named formulas of variables and outputs, such as `{"usage": "stress / 250"}`. A
            formula can be the objective or have a constraint.
        reliability: With tolerances, the share of parts that must keep each limit. The default is
            0.99. A dict gives each output its own share.
        risk: With tolerances, which statistic of the objective to optimize: its `"mean"` (the
            default), a quantile such as 0.95, or its `"worst"` value.
        correlations: The correlations of uncertain inputs, such as `{("load", "moment"): 0.5}`.
        measured: The curves to calibrate to, as for `calibrate`. The objective is then `"misfit"`.
        sigma: The standard deviation of the measurement's errors, as for `calibrate`.
        weights: The weights of the squared residuals. Give them if you do not know `sigma`.
        units: The units of outputs, such as `{"stress": "MPa"}`. If a solver or a table gives a
            value in another unit, it is converted or refused.
        failure_values: The numbers that the simulator returns when it has no result, such as
            `[-9999]`. An empty list says that every finite value is a real result.
        direction: `"minimize"` or `"maximize"`.
        budget: The total cost that all runs of the study may have.
        method: The name of a method, an object from `mfbo.methods`, or your own `Method`.
        start: A design, or a list of designs, to run first at the top fidelity. The report compares
            the result with the first of them.
        noisy: Whether a repeated run gives another value. With None, the study finds that out.
        continues: Whether a run can continue from a run of the same design at a lower fidelity. It
            then costs only the difference.
        target: Stop as soon as a feasible run at the top fidelity is at least this good.
        min_gain: Stop when further runs are expected to gain less than this, in the objective's
            units.
        storage: The path of a SQLite file. If the file holds this study already, it is resumed.
        seed: The seed of all random numbers. The same seed gives the same trials.
        device: The torch device for the model and the search, such as `"cuda"`.
    """

    @names_nearest_option
    def __init__(
        self,
        space: SpaceLike,
        *,
        fidelities: Given = None,
        objective: Objective = None,
        outputs: Sequence[str] | None = None,
        constraints: Mapping[str, Any] | None = None,
        rules: Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
        reliability: float | Mapping[str, float] | None = None,
        risk: str | float | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        measured: Any = None,
        sigma: Any = None,
        weights: Any = None,
        units: Mapping[str, str] | None = None,
        failure_values: Sequence[float] | None = None,
        direction: str = "minimize",
        budget: float | None = None,
        method: Any = "auto",
        start: Design | Sequence[Design] | None = None,
        noisy: bool | None = None,
        continues: bool = False,
        target: float | None = None,
        min_gain: float | None = None,
        seed: int = 0,
        storage: Path | None = None,
        device: Any = None,
    ) -> None:
        self._core = StudyCore(Settings(space, **options_for(Settings, locals())), storage, device)

    @classmethod
    def load(cls, storage: Path, *, device: Any = None, method: Any = None) -> Study:
        """Open a stored study, with the settings that it last had.

        A file holds no code. So to go on with a method of your own, pass it again as `method`.
        """
        study = cls.__new__(cls)
        study._core = StudyCore(None, storage, device)
        if method is not None:
            study._core.use_method(method)
        return study

    @property
    def trials(self) -> list[Trial]:
        """All trials, by id."""
        self._core.records.sync()
        return list(map(self._core.handed_out, self._core.trial_set.trials))

    @property
    def cost(self) -> float:
        """The cost spent so far, by finished runs, failed runs and reported steps."""
        self._core.records.sync()
        return self._core.trial_set.spent

    @property
    def best(self) -> Trial | None:
        """The best feasible run at the top fidelity, or None.

        With noise, it is the run with the best predicted mean. With several objectives, it is the
        run on the Pareto front that is nearest to the best value of each objective.
        With tolerances it is a `NominalDesign` that is known to be reliable enough.
        """
        return self._core.best()

    @property
    def front(self) -> list[Trial]:
        """The Pareto front: the feasible top runs that no other run beats in every objective.

        They are sorted by the first objective. With noise, the predicted means are compared. With
        one objective, the list holds only the best run.
        """
        return self._core.front()

    @property
    def stop_reason(self) -> str | None:
        """Why the study has ended, or None while it can go on."""
        return self._core.stop_reason()

    def ask(self, n: int = 1, *, fidelity: Fidelity = None) -> list[Trial]:
        """Return up to `n` trials to run. Each is pending until you `tell` its result.

        The list is empty if the study has ended, or if it needs a pending result first. Give
        `fidelity` to choose the fidelity yourself.
        """
        key = None if fidelity is None else self._core.settings.fidelities.key(fidelity)
        trials = self._core.ask(whole("n", n, 1), key)
        if question := self._core.trial_set.questions.first():
            warnings.warn(f"The study stops, since {question}.", StudyWarning, stacklevel=2)
        return list(map(self._core.handed_out, trials))

    def tell(self, trial: Trial | int, outputs: Any, *, cost: float | None = None) -> Trial:
        """Record a trial's result, a number or a dict. With storage, it is saved at once.

        NaN, infinity or None fails the trial. A cheap run may leave some outputs out. `cost`
        replaces the fidelity's price. With `Steps`, call it if a training has finished early.
        """
        self._core.records.sync()
        trial = self._core.records.find(trial)
        settings = self._core.settings
        if settings.fidelities.by_steps:
            told = steps.tell(self._core, trial, outputs, cost)
        else:
            complete = trial.fidelity == settings.fidelities.top
            outputs, error = settings.objectives.read(outputs, complete=complete)
            ended = self._core.records.ended(trial, outputs, error)
            if self._core.trial_set.cannot_match(ended):
                raise OutputError(f"Trial {trial.id} cannot be used: {ended.error}.")
            told = self._core.records.finish(trial, outputs, error, _checked_cost(cost))
        self._core.follow_result(told)
        return self._core.handed_out(told)

    def report(self, trial: Trial | int, step: int, outputs: Any) -> bool:
        """With `Steps`, give a step's result, a number or a dict. Return whether to train on.

        After False the trial has ended, and needs no `tell`. With storage, it is saved at once.
        """
        self._core.records.sync()
        trial = steps.report(self._core, self._core.records.find(trial), step, outputs)
        if trial.state != "pending":
            self._core.follow_result(trial)
        return trial.state == "pending"

    def fail(
        self, trial: Trial | int, reason: str = "failed", *, cost: float | None = None
    ) -> Trial:
        """Say that a trial failed. It costs its price, and the search avoids its region."""
        core = self._core
        reason = str(reason) or "failed"
        core.records.sync()
        if core.settings.fidelities.by_steps:
            return core.handed_out(steps.fail(core, core.records.find(trial), reason, cost))
        return core.handed_out(core.records.finish(trial, {}, reason, _checked_cost(cost)))

    def retract(self, trial: Trial | int) -> None:
        """Take back a wrong result, or withdraw a pending trial. The search forgets it."""
        self._core.records.retract(trial)
        self._core.update_choice()

    def accept(self, trial: Trial | int) -> None:
        """Say that a run's value is real, after the study has asked whether it marks a failure."""
        self._core.records.accept(trial)
        self._core.update_choice()

    def add(
        self, x: Design, outputs: Any = None, *, fidelity: Fidelity = None, curve: Any = None
    ) -> Trial:
        """Record a run that you already have, by default at the top fidelity. It costs nothing.

        A design outside the bounds or rules informs the model, and is never the best. With `Steps`,
        `curve` lists the results from step 1 on, with None for a gap, or maps steps to results.
        """
        if curve is not None and fidelity is not None:
            raise ValueError("A run ends at its curve's last step, so fidelity cannot be given.")
        core = self._core
        if curve is None:
            return core.handed_out(add_run(core.records, x, outputs, fidelity))
        return core.handed_out(add_curve(core.records, x, curve, outputs))

    def add_results(self, table: Any) -> list[Trial]:
        """Record the runs of a CSV, TSV or xlsx file, or of a DataFrame, at no cost.

        It has a column for each variable and output, and `fidelity`. A row with no outputs is a
        pending run. Rows that the study knows are skipped. One that belongs to a pending trial, by
        its `trial_id` or else by its design, completes it. A doubtful match is refused.
        Return the trials that are new or changed; if any row is refused, none is.
        """
        from mfbo.study.merge import merge_runs
        from mfbo.tables.results_file import read_results

        self._core.records.sync()
        changed = merge_runs(self._core.records, read_results(table, self._core.settings))
        self._core.update_choice()
        return list(map(self._core.handed_out, changed))

    @names_nearest_option
    def run(
        self,
        simulate: Callable[..., Any],
        *,
        budget: float | None = None,
        failure_values: Sequence[float] | None = None,
        workers: int | None = None,
        gpus: Sequence[int] | None = None,
        executor: Any = None,
        timeout: float | Mapping[Any, float] | None = None,
        retries: int = 0,
        time_limit: float | None = None,
        progress: bool = True,
        callback: Callback | None = None,
    ) -> Result:
        """Run `simulate(x, fidelity)`, or `simulate(x)` without fidelities, until the study ends.

        With `Steps` the call is `simulate(x, trial)`.
        Ctrl-C and SIGTERM end it too, and the result holds all that had finished.

        Args:
            simulate: Your function. A parameter named `trial` is given a `TrialContext`.
            budget: A new total cost for the study, which includes what is already spent.
            failure_values: A new list of such values. It also applies to the earlier runs.
            workers: How many runs are under way at once. Above 1, each has its own process.
            gpus: A list such as `[0, 1]`. Each gets a worker, which sees it alone, as `cuda:0`.
            executor: A `concurrent.futures.Executor` or a Dask `Client` to run them on instead.
            timeout: The seconds after which a run is killed and fails, or a dict by fidelity.
            retries: How often a run that fails is tried again.
            time_limit: Seconds after which no run starts, and those in workers are ended.
            progress: Whether to show a progress bar.
            callback: Called as `callback(study, trial)` after each run. Return True to stop.
        """
        options = options_for(RunOptions, locals())
        self._core.records.sync()
        self._core.refuse_other_settings()
        settings = self._core.settings
        given = {"budget": budget, "failure_values": failure_values}
        if changes := {name: value for name, value in given.items() if value is not None}:
            settings = Settings.from_plain(settings.to_plain(), **changes)
        run_options = RunOptions(settings, simulate, **options)
        self._core.configure(settings)
        return run_study(self, run_options)[0]

    def predict(
        self, x: Any, *, fidelity: Fidelity = None, output: str | None = None
    ) -> Prediction:
        """Return the surrogate's mean and standard deviation at designs, in your units.

        By default they are of the (first) objective at the top fidelity, and leave out noise.

        Args:
            x: A design or a list of them; an `n x d` array, with the variables in order; or a
                DataFrame or a CSV, TSV or xlsx file, whose rows may name their own `fidelity`.
                For all but designs, the result's `outputs` has every output that runs have given.
            fidelity: The fidelity at which to predict all designs.
            output: The output to predict. A curve gets a mean and a deviation for each entry.
        """
        from mfbo.study.predictions import predict

        self._core.records.sync()
        return predict(self._core, x, fidelity, output)

    def reliability(self, x: Design, *, samples: int = 8192) -> Reliability:
        """Return the share of a design's parts that keep each limit, and that keep all limits.

        This runs nothing. The study needs tolerances, which may be added when it is resumed.
        More `samples` of parts narrow the intervals, until only the model's own error is left.
        """
        self._core.records.sync()
        if self._core.settings.tolerances is None:
            raise ValueError(
                "This study has no tolerances. Open it again with scatter on its variables, as in "
                "mfbo.Study({'t': mfbo.Real(1, 5, scatter=0.05)}, storage=...)."
            )
        return self._core.verdict().reliability(x, whole("samples", samples, 2048))

    def model(
        self, *, output: str | None = None, warp: bool = False
    ) -> HierarchicalKriging | FidelityRangeGP | LearningCurveGP:
        """Return a fitted BoTorch model of an output, by default the objective.

        Its posterior is normal, as BoTorch's acquisitions need. With `warp=True` it is the very
        model behind `predict`, which differs for an output with a long tail.

        Its outputs are in your units, and its inputs are scaled to the unit cube. The numeric
        variables come first, in order. Then each choice has one column for each option. With
        several fidelities, a last column runs evenly from 0 for the cheapest to 1 for the top.
        On a range the model is a `FidelityRangeGP`. With `Steps` it is a `LearningCurveGP`, whose
        last column is the share of a full training.
        """
        self._core.records.sync()
        name = output or self._core.settings.objectives.name
        return deepcopy(self._core.surrogates().of(name, warp=warp))

    def surrogate(self, *, storage: Path | None = None) -> Surrogate:
        """Return a model of all numeric outputs that the study names, to judge, refine or export.

        It has a copy of the runs. Those of `refine` go to its own `storage`, and not to this study.
        """
        from mfbo.surrogate.model import surrogate_of

        return surrogate_of(self, storage)

    def drop_checkpoints(self, *, keep: int = 1) -> int:
        """Delete the folders of ended trials, and return how many. No run goes on from those.

        The folders of the `keep` best trials stay: first the winner's, then those that trained
        furthest. Those of the Pareto front also stay, and those that a pending trial needs.
        """
        self._core.records.sync()
        self._core.update_choice()
        return drop_checkpoints(self._core.records, whole("keep", keep, 1))

    def to_dataframe(self) -> pandas.DataFrame:
        """Return one row for each trial; `trial_front` marks a front. Needs the `pandas` extra."""
        header, rows = trial_table(self._core.settings, self.trials, self._core.front_ids())
        return require("pandas", "pandas").DataFrame(rows, columns=header)

    def __repr__(self) -> str:
        trial_set = self._core.trial_set
        found = standing(self._core.records) or "best none"
        return f"<Study: {len(trial_set.trials)} trials, cost {trial_set.spent:g}, {found}>"

    def _repr_html_(self) -> str:
        return result_so_far(self)._repr_html_()


def open_study(settings: Settings | None, storage: Path | None, device: Any = None) -> Study:
    """Return the study of settings that are checked already, or without them the stored one."""
    study = Study.__new__(Study)
    study._core = StudyCore(settings, storage, device)
    return study


def core_of(study: Study) -> StudyCore:
    """Return what mfbo's own packages may use of a study, beyond what users can."""
    return study._core


def result_so_far(study: Study) -> Result:
    """Return a result from what is stored, which loads torch only to judge noisy limits."""
    if study._core.settings.objectives.limits:
        study._core.update_choice()
    return summarize(study, study._core, study.stop_reason)


def run_study(study: Study, options: RunOptions) -> tuple[Result, bool]:
    """Run a study until it ends. Return its result, and whether a fault cut it short."""
    from mfbo.study.runner import Runner

    core = study._core
    if core.settings.method.is_own:
        core.method()  # refuses, before any run, if it was not given again
    callback = None if options.callback is None else partial(options.callback, study)
    runner = Runner(core, options, callback)
    try:
        stopped = runner.run()
    except Exception as error:
        error.study = study  # type: ignore[attr-defined]
        error.add_note("The trials so far are in this error's `study` attribute.")
        raise
    core.update_choice()
    return summarize(study, core, stopped or core.stop_reason()), runner.fault is not None


def _checked_cost(cost: float | None) -> float | None:
    if cost is not None and finite("cost", cost) < 0:
        raise ValueError(f"cost={cost!r} must not be negative.")
    return None if cost is None else float(cost)
