"""A study's records together with its method: what `Study`, the runner and the report share."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mfbo.errors import StorageError
from mfbo.spec.checkpoints import state_folder
from mfbo.spec.estimate import Estimate
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.trial import CHECK, PreviousRun, Trial, detached, noted, notes_of, seed_of
from mfbo.spec.trial_set import TrialSet
from mfbo.spec.values import copied, is_number
from mfbo.storage.records import Records
from mfbo.storage.resume import differences

if TYPE_CHECKING:
    from mfbo.methods.protocol import Method, State
    from mfbo.study.planner import Plan, Planner
    from mfbo.study.surrogates import OutputModels
    from mfbo.study.verdict import Verdict


class StudyCore:
    """A study's records and method. Without `settings`, the file must hold a study."""

    def __init__(
        self, settings: Settings | None, storage: str | os.PathLike[str] | None, device: Any = None
    ) -> None:
        self.device = device
        self._planner: Planner | None = None
        self._left_before: Any = None  # the device that an earlier planner has left
        self._surrogates: OutputModels | None = None
        self._convergence: tuple[Any, str | None] = None, None  # what it rests on, and the verdict
        self._verdict: tuple[Any, Verdict | None] = None, None
        self._given = None if settings is None else settings.method
        if device is not None:
            from mfbo.study.planner import usable_device

            usable_device(device)
        if settings is not None and settings.designs.rules:
            _ = settings.designs.anchor  # refuses rules that nothing can keep
        self.records = Records.open(settings, storage)
        self._stated = settings  # None where the study follows whatever its file holds

    def configure(self, settings: Settings) -> None:
        """Go on under new settings."""
        self.records.configure(settings, "The study")
        self._stated = self._stated and settings

    def refuse_other_settings(self) -> None:
        """Raise if the stored study no longer has the settings that it was opened with."""
        if self._stated is None or self._stated is self.settings:
            return
        if changed := differences(self._stated, self.settings):
            raise StorageError(
                f"The study's {' and '.join(changed)} changed since it was opened here. Open it "
                "again with the settings that you want, or with Study.load to take the new ones."
            )
        self._stated = self.settings

    def use_method(self, method: Any) -> None:
        """Go on with another method, or with the user's own that the study had."""
        settings = Settings.from_plain(self.settings.to_plain(), method=method)
        self.configure(settings)
        self._given = settings.method

    def __getstate__(self) -> dict[str, Any]:
        if self.records.store.uid:
            raise TypeError("A stored study is not pickled. Pass its path, and call Study.load.")
        return {**vars(self), "_planner": None, "_surrogates": None, "_verdict": (None, None)}

    @property
    def trial_set(self) -> TrialSet:
        return self.records.trial_set

    @property
    def settings(self) -> Settings:
        return self.trial_set.settings

    @property
    def left_device(self) -> Any:
        """The device on which the method failed, if it did."""
        return self._left_before or (self._planner and self._planner.left_device)

    def planner(self) -> Planner:
        from mfbo.study.planner import Planner

        if self._planner is None or self._planner.trial_set is not self.trial_set:
            self._left_before = self.left_device
            self._planner = Planner(self.trial_set, self.device)
        self._planner.noisy = self.records.noisy
        return self._planner

    def surrogates(self) -> OutputModels:
        from mfbo.study.surrogates import OutputModels

        planner = self.planner()
        if self._surrogates is None or self._surrogates.planner is not planner:
            self._surrogates = OutputModels(planner)
        return self._surrogates

    def verdict(self) -> Verdict:
        """Return what the runs so far say of the designs of a study with tolerances."""
        from mfbo.study.verdict import Verdict

        planner = self.planner()
        ended = len(self.trial_set.trials) - len(self.trial_set.pending)
        basis = planner, ended, self.trial_set.done, self.records.restarts, planner.noisy
        if self._verdict[1] is None or self._verdict[0] != basis:
            self._verdict = basis, Verdict(planner)
        return self._verdict[1]  # type: ignore[return-value]

    def front(self) -> list[Trial]:
        """Return the designs that no other beats, as users see them."""
        self.records.sync()
        if self.settings.tolerances:
            return [detached(own, self.records.store.folders) for own in self.verdict().front]
        self.update_choice()
        return [self.handed_out(self.trial_set.trials[index]) for index in self.records.front()]

    def front_ids(self) -> list[int]:
        """Return the runs that a table marks as a front. With tolerances, no run is on it."""
        has_runs = self.settings.objectives.several and not self.settings.tolerances
        return [trial.id for trial in self.front()] if has_runs else []

    def best(self) -> Trial | None:
        """Return the best of those, or a compromise."""
        self.records.sync()
        if self.settings.tolerances:
            leader, folders = self.verdict().leader, self.records.store.folders
            return detached(leader.design, folders) if leader and not leader.doubt else None
        self.update_choice()
        return (best := self.records.best()) and self.handed_out(best)

    def method(self) -> Method:
        """Return the study's method. A user's own must have been given to this process."""
        choice = self.settings.method
        if self._given is not None and self._given.to_plain() == choice.to_plain():
            choice = self._given
        return choice.build()

    def handed_out(self, trial: Trial) -> Trial:
        """Return a trial as users see it: a copy, with its curve and the run that it continues."""
        trial_set, store, previous = self.trial_set, self.records.store, None
        if (start := notes_of(trial).previous) is not None:
            run = trial_set.trials[start]
            outputs = copied(run.outputs)
            folder = state_folder(store.folder(start), run.fidelity)
            previous = PreviousRun(start, run.fidelity, run.value, outputs, folder)
        name = self.settings.objectives.name
        reports = copied(trial_set.reports_along(trial))
        curve = {
            at: float(y) for at, outputs in reports.items() if is_number(y := outputs.get(name))
        }
        run_id = trial_set.stretches(trial)[0].id
        return detached(
            trial,
            store.folders,
            previous=previous,
            reports=reports,
            curve=curve,
            best_step=trial_set.best_step(trial, trial.outputs) if trial.state == "done" else None,
            run_id=run_id,
            run_seed=seed_of(self.settings.seed, run_id),
        )

    def stop_reason(self) -> str | None:
        self.records.sync()
        if question := self.trial_set.questions.first():
            return question
        if self.records.target_reached():
            return "the target is reached"
        if self.trial_set.pending:
            return None
        if self.trial_set.is_spent():
            return "the budget is spent"
        return self.records.search["exhausted"]

    def ask(
        self,
        n: int,
        fidelity: Fidelity = None,
        *,
        owner: str | None = None,
        thinking: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> list[Trial]:
        """Store up to `n` pending trials: the start designs, then what the method proposes.

        The method runs within `thinking`.
        """
        records = self.records
        with records.lock:
            records.sync()
            self.refuse_other_settings()
            if self.trial_set.questions.first():
                return []
            trials = self._starts(n, fidelity, owner)
            if len(trials) < n and fidelity is None:
                trials += self._test_for_noise(owner, thinking)
            while len(trials) < n and not records.target_reached():
                search, restarts = records.search, records.restarts
                count = len(self.trial_set.trials)
                if fidelity is None and self.trial_set.is_spent():
                    break
                # Other processes go on while the method thinks. If one adds a trial, think again.
                with thinking():
                    plan = self._plan(search["state"], n - len(trials), fidelity)
                with records.changing():
                    self.refuse_other_settings()
                    if records.restarts == restarts and len(self.trial_set.trials) == count:
                        final = fidelity is None and not self.trial_set.pending
                        ended = plan.exhausted if final else None
                        notes = {
                            "search": {**search, "state": plan.state, "exhausted": ended},
                            "noisy": records.noise_detected() or bool(plan.state.get("noisy")),
                        }
                        pending = [self._pending(*design, owner) for design in plan.designs]
                        return trials + records.append(pending, notes)
        return trials

    def _plan(self, state: State, n: int, fidelity: Fidelity) -> Plan:
        """Return the method's proposals, or none if the study has converged."""
        from mfbo.study.planner import Plan

        settings = self.settings
        has_target = settings.tolerances and settings.target is not None
        if fidelity is None and (settings.min_gain is not None or has_target):
            # That takes a whole fit, so it is only asked again after a top run or other settings.
            top_runs = len(self.trial_set.top_runs())
            if self._convergence[0] != (basis := (top_runs, self.records.restarts)):
                self._convergence = basis, self._why_finished()
            if reason := self._convergence[1]:
                return Plan([], state, reason)
        return self.planner().plan(self.method(), state, n, fidelity)

    def _why_finished(self) -> str | None:
        from mfbo.study.convergence import why_converged

        if self.settings.tolerances:
            return self.verdict().why_finished()
        self.update_choice()
        return why_converged(self.surrogates(), self.records.best())

    def ask_check(self, x: dict[str, Any], level: int, owner: str) -> Trial:
        """Store a pending run of a given design, which tests the set-up."""
        with self.records.changing():
            return self.records.append(
                [self._pending(x, self.settings.fidelities[level], CHECK, owner)]
            )[0]

    def ask_again(self, trial: Trial, owner: str) -> Trial | None:
        """Store a pending run of the steps that one cut short has left, if the budget allows.

        `trial` is that run as it was while pending.
        """
        with self.records.changing():
            ended = self.records.find(trial.id)
            previous = ended.id if ended.state == "done" else notes_of(trial).previous
            draft = Trial(id=0, x=trial.x, fidelity=trial.fidelity)
            draft = noted(draft, tag=notes_of(trial).tag, owner=owner, previous=previous)
            cost = float(int(trial.fidelity or 0) - self.trial_set.start_of(draft))
            if not 0 < cost <= self.trial_set.left():
                return None
            return self.records.append([replace(draft, cost=cost)])[0]

    def follow_result(self, told: Trial) -> None:
        """Update the best run under noise, where other processes or the target read it.

        A process that only tells need not load torch for that.
        """
        watched = self.records.store.uid or self.settings.target is not None
        if watched and told.fidelity == self.settings.fidelities.top and self._planner is not None:
            self.update_choice()

    def update_choice(self) -> None:
        """Under noise, note the run that the surrogate thinks best, unless that is up to date."""
        records = self.records
        with records.lock:
            basis = {"done": self.trial_set.done, "epoch": records.restarts}
            if self.settings.objectives.limits:  # release 0.2.0 did not judge them
                basis["judged"] = True
            if not (records.noisy and self.trial_set.best):
                return
            if basis.items() <= (records.notes.get("choice") or {}).items():
                return
            choice = {**basis, **self._best_under_noise()._asdict()}
            if records.has_written:  # a reader leaves the file as it is
                with suppress(StorageError), records.changing():
                    records.store.write([], {"choice": choice})
            records.notes["choice"] = choice

    def _best_under_noise(self) -> Estimate:
        """Return the surrogate's choice. One that release 0.1.0 made on these runs stands."""
        from mfbo.study.choice import best_under_noise

        stored = self.records.notes.get("choice") or {}
        chosen = None if self.settings.objectives.limits else self.records.chosen()
        if chosen is None or "epoch" in stored or stored["done"] != self.trial_set.done:
            return best_under_noise(self.surrogates())
        mean, std = self.surrogates().predict([chosen.x], None, None)
        return Estimate(chosen.id, float(mean[0]), float(std[0]), [chosen.id])

    def _starts(self, n: int, fidelity: Fidelity, owner: str | None) -> list[Trial]:
        top = self.settings.fidelities.top
        if fidelity not in (None, top) or not self.trial_set.unstarted():
            return []
        if self.records.target_reached():
            return []
        with self.records.changing():
            room = min(n, self.trial_set.top_runs_left())
            designs = self.trial_set.unstarted()[: max(int(room), 0)]
            return self.records.append([self._pending(x, top, None, owner) for x in designs])

    def _test_for_noise(
        self, owner: str | None, thinking: Callable[[], AbstractContextManager[Any]]
    ) -> list[Trial]:
        """Store a repeat of a run, if the study seems noisy and that is not yet known."""
        from mfbo.study.noise_test import REPLICATE, run_to_repeat

        records = self.records
        if records.noisy is not None or records.target_reached():
            return []
        before = records.search.get("tested", 0)
        with thinking():
            run, tested = run_to_repeat(self.planner(), before)
        if run is None and tested == before:
            return []
        with records.changing():
            repeats = [self._pending(run.x, run.fidelity, REPLICATE, owner)] if run else []
            affordable = [trial for trial in repeats if trial.cost <= self.trial_set.left()]
            return records.append(affordable, {"search": {**records.search, "tested": tested}})

    def _pending(self, x: dict[str, Any], fidelity: Fidelity, tag: Any, owner: str | None) -> Trial:
        trial_set = self.trial_set
        previous = trial_set.previous(x, fidelity)
        start = None if previous is None else previous.id
        trial = noted(Trial(id=0, x=x, fidelity=fidelity), tag=tag, owner=owner, previous=start)
        return replace(trial, cost=trial_set.costs.expected(trial_set.step(trial)))
