"""A study's records, kept in step with its store. Every change goes through the store first."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

from mfbo.errors import StorageError
from mfbo.spec.estimate import Estimate, estimate_by_repeats
from mfbo.spec.questions import SolverChange
from mfbo.spec.settings import Settings
from mfbo.spec.trial import EXCUSED, RETRACTED, WITHDRAWN, Trial, awaits_result, noted, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.storage import resume
from mfbo.storage.memory import InMemoryStorage


class Records:
    trial_set: TrialSet

    def __init__(self, store: InMemoryStorage) -> None:
        self.store = store
        self.notes: dict[str, Any] = {"search": {"epoch": 0, "state": {}, "exhausted": None}}
        self.has_written = False
        self._asked: dict[int, float] = {}  # when, by a clock that nobody can set
        self.lock = threading.RLock()
        self.sync()

    @classmethod
    def open(cls, settings: Settings | None, storage: str | os.PathLike[str] | None) -> Records:
        """Open a study in memory or in a file.

        Without `settings`, the file must hold one already.
        """
        records = cls(InMemoryStorage()) if storage is None else cls._in_file(settings, storage)
        if settings is not None:
            records.configure(settings, str(storage))
        return records

    @classmethod
    def _in_file(cls, settings: Settings | None, storage: str | os.PathLike[str]) -> Records:
        from mfbo.storage.sqlite import SqliteStorage

        if settings is not None:
            resume.check_storable(settings)
        store = SqliteStorage(storage, create=settings is not None)
        try:
            records = cls(store)
        except StorageError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            raise StorageError(f"{store.path} is damaged: {error!r}") from error
        if settings is not None:
            store.refuse_other_hosts()
        elif records.is_blank:
            raise StorageError(f"{store.path} is empty: it holds no study.")
        return records

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock(), _asked={})

    @property
    def is_blank(self) -> bool:
        return not hasattr(self, "trial_set")

    @property
    def search(self) -> dict[str, Any]:
        return self.notes["search"]

    @property
    def noisy(self) -> bool | None:
        """Whether the study is noisy: as declared, or True once the runs have shown it."""
        if (declared := self.trial_set.settings.noisy) is not None:
            return declared
        return True if self.noise_detected() or self.trial_set.repeats.differ else None

    def best(self) -> Trial | None:
        """Return the best run: under noise, as the surrogate last chose it. This needs no torch."""
        if (chosen := self.chosen()) is None:
            return self.trial_set.best
        is_sure_to_hold = self.notes["choice"].get("front", True)
        return chosen if is_sure_to_hold else None

    def front(self) -> list[int]:
        """Return the ids of the runs that no other beats: under noise, by their means."""
        if (estimate := self.estimate()) is None:
            return self.trial_set.front()
        return [i for i in estimate.front if self.trial_set.is_feasible(self.trial_set.trials[i])]

    def estimate(self) -> Estimate | None:
        """Return a noisy study's best design: the surrogate's last choice, else by its repeats."""
        if not (self.noisy and self.trial_set.best):
            return None
        chosen = self.chosen()
        choice = self.notes.get("choice") or {}
        if chosen and "mean" in choice:
            return Estimate(
                chosen.id, choice["mean"], choice["std"], choice.get("front", [chosen.id])
            )
        return estimate_by_repeats(self.trial_set, chosen)

    def best_value(self) -> float | None:
        return None if (best := self.best()) is None else best.value

    def target_reached(self) -> bool:
        """Return whether the best run meets the target. Under noise a lucky one is not enough."""
        value = self.best_value()
        settings = self.trial_set.settings
        if value is None or settings.target is None:
            return False
        return settings.objectives.sign * value <= settings.objectives.sign * settings.target

    def sync(self) -> None:
        """Take in what this process and others have written."""
        with self.lock:
            trials, notes, reports = self.store.changes()
            self.notes.update(notes)
            if "settings" in notes:
                known = (
                    ([], {}) if self.is_blank else (self.trial_set.trials, self.trial_set.reports)
                )
                self.trial_set = TrialSet(Settings.from_plain(notes["settings"]), *known)
            for trial in trials:
                self.trial_set.apply(trial)
            for report in reports:
                self.trial_set.report(*report)
            if notes.keys() & {"settings", "dropped"}:
                self.trial_set.drop(self.notes.get("dropped", []))
            if notes.keys() & {"settings", "accepted", "solver_change"}:
                change = self.notes.get("solver_change")
                accepted = self.notes.get("accepted", [])
                self.trial_set.answer(accepted, SolverChange(**change) if change else None)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Keep the records current and other writers out. On leaving, the change is durable."""
        with self.lock:
            with self.store.transaction():
                self.sync()
                yield
            self.has_written = True
            self.sync()

    def configure(self, settings: Settings, where: str) -> None:
        """Start the study, or go on with it under new settings. The same ones write nothing."""
        if not self.is_blank and not resume.differences(self.trial_set.settings, settings):
            return
        with self.changing():
            notes: dict[str, Any] = {"settings": settings.to_plain()}
            rewritten = []
            if not self.is_blank:
                stored = self.trial_set.settings
                if not (changed := resume.differences(stored, settings)):
                    return
                if self.store.is_running():
                    raise ValueError(
                        f"{where} is being run with other settings ({', '.join(changed)}). "
                        "Stop that run first, or join it with the same settings."
                    )
                resume.check_resumable(where, stored, settings, self.trial_set.trials)
                if set(changed) & resume.RESTATING:
                    rewritten = resume.restated(self.trial_set.trials, stored, settings)
                notes.update(self.restart(keep_state=resume.keeps_state(changed) and not rewritten))
                if rewritten or "objective" in changed:
                    notes["choice"] = None
                rewritten += self._barred(self.trial_set.pending.values(), TrialSet(settings))
            self.store.write(rewritten, notes)

    def find(self, trial: Trial | int) -> Trial:
        index = trial.id if isinstance(trial, Trial) else trial
        trials = self.trial_set.trials
        is_id = isinstance(index, Integral) and not isinstance(index, bool)
        if not is_id or not 0 <= index < len(trials):
            known = f"The ids run from 0 to {len(trials) - 1}." if trials else "It has none yet."
            raise ValueError(f"This study has no trial {index!r}. {known}")
        found = trials[index]
        if isinstance(trial, Trial) and not self._is_same_run(trial, found):
            raise ValueError(
                f"Trial {index} of this study is {found.x}, not {trial.x}. "
                "Is it from another study?"
            )
        return found

    def append(self, drafts: list[Trial], notes: dict[str, Any] | None = None) -> list[Trial]:
        """Within `changing`, store new trials under the next ids."""
        first = len(self.trial_set.trials)
        now = time.time()
        trials = [
            noted(replace(draft, id=first + i), asked_at=now) for i, draft in enumerate(drafts)
        ]
        self._asked.update((t.id, time.monotonic()) for t in trials if t.state == "pending")
        self.store.write(trials, notes or {})
        return trials

    def finish(
        self,
        trial: Trial | int,
        outputs: dict[str, Any],
        error: str | None,
        cost: float | None,
        *,
        void: bool = False,
        step: int | None = None,
    ) -> Trial:
        """Store a pending trial's end, with its real `cost` if known, and by steps its last."""
        with self.changing():
            trial = self.find(trial)
            settings = self.trial_set.settings
            if not awaits_result(trial):
                raise ValueError(
                    f"Trial {trial.id} has been told already, and is {trial.state}. "
                    "To correct a result, retract it and add the right one."
                )
            if cost is None and not settings.fidelities.prices:
                cost = self._seconds_since_asked(trial)
            price = self.trial_set.costs.price(self.trial_set.step(trial)) if cost is None else cost
            if step is not None:
                trial = replace(trial, fidelity=step)
                price = float(price)
                cost = None
            trial = replace(
                self.ended(trial, outputs, error), cost=0.0 if notes_of(trial).added else price
            )
            trial = noted(trial, void=void, measured=cost)
            self.store.write([trial], {})
        self._asked.pop(trial.id, None)
        return trial

    @property
    def restarts(self) -> int:
        """How often the method has had to start anew. Format 1 calls this the epoch."""
        return self.search["epoch"]

    def ended(self, trial: Trial, outputs: dict[str, Any], error: str | None) -> Trial:
        if not error:
            outputs, error = self.trial_set.settings.objectives.completed(trial.x, outputs)
            error = error or self.trial_set.length_fault(outputs)
        return replace(
            noted(trial, owner=None),
            state="failed" if error else "done",
            value=None if error else self.trial_set.settings.objectives.value(outputs),
            outputs=outputs,
            error=error,
        )

    def retract(self, trial: Trial | int) -> None:
        with self.changing():
            trial = self.find(trial)
            if trial.error == RETRACTED:
                raise ValueError(f"Trial {trial.id} has been retracted already.")
            cost = self.trial_set.trained(trial) if trial.state == "pending" else trial.cost
            gone = noted(replace(self.ended(trial, trial.outputs, RETRACTED), cost=cost), void=True)
            self.store.write([gone], self.restart(keep_state=False))

    def excuse(self, ids: Iterable[int]) -> None:
        """Blame the set-up for these failures: they cost nothing, and the search forgets them."""
        with self.changing():
            excused = []
            for trial in (self.trial_set.trials[index] for index in ids):
                error = trial.error and EXCUSED + trial.error.removeprefix(EXCUSED)
                excused.append(
                    noted(replace(trial, error=error, cost=0.0), measured=None, void=True)
                )
            self.store.write(excused, self.restart(keep_state=False))

    def accept(self, trial: Trial | int) -> None:
        """Note that a run's far values are real."""
        with self.changing():
            trial = self.find(trial)
            questions = self.trial_set.questions
            if not (values := questions.far_values(trial)):
                raise ValueError(f"Trial {trial.id} has no value that is in question.")
            notes = self.restart(keep_state=False)
            self.store.write([], {**notes, "accepted": [*questions.accepted, *values.values()]})

    def adopt(self, owner: str) -> list[Trial]:
        """Give `owner` the pending trials whose `run` has ended, if they may still be run."""
        with self.changing():
            pending = self.trial_set.pending.values()
            others = {other for trial in pending if (other := notes_of(trial).owner)} - {owner}
            gone = {other for other in others if not self.store.is_alive(other)}
            orphans = [
                noted(trial, owner=owner) for trial in pending if notes_of(trial).owner in gone
            ]
            barred = {trial.id: trial for trial in self._barred(orphans, self.trial_set)}
            self.store.write([barred.get(trial.id, trial) for trial in orphans], {})
        return [trial for trial in orphans if trial.id not in barred]

    def restart(self, *, keep_state: bool) -> dict[str, Any]:
        """Return the notes of a search that starts anew. What was found out about noise stays."""
        state = self.search["state"] if keep_state else {}
        search = {"epoch": self.restarts + 1, "state": state, "exhausted": None}
        notes = {"search": search, "noisy": self.noise_detected()}
        if choice := self.notes.get("choice"):  # dated now, if it was not, and so out of date
            notes["choice"] = {"epoch": self.restarts, **choice}
        return notes

    def noise_detected(self) -> bool:
        """Return whether the method has found noise. Release 0.1.0 kept that in its state."""
        return bool(self.notes.get("noisy") or self.search["state"].get("noisy"))

    def chosen(self) -> Trial | None:
        if not (self.noisy and (choice := self.notes.get("choice"))):
            return None
        trial = self.trial_set.trials[choice["id"]]
        return trial if self.trial_set.is_feasible(trial) else None

    def _barred(self, pending: Iterable[Trial], under: TrialSet) -> list[Trial]:
        """Return, as withdrawn, those of the study's own trials that new settings do not allow."""
        return [
            noted(replace(self.ended(trial, {}, WITHDRAWN + why), cost=0.0), void=True)
            for trial in pending
            if not notes_of(trial).added and (why := under.objection(trial))
        ]

    def _is_same_run(self, given: Trial, known: Trial) -> bool:
        key = self.trial_set.settings.space.key
        complete = known.x.keys() <= given.x.keys()
        # A run by steps changes its fidelity as it goes.
        same_level = self.trial_set.settings.fidelities.by_steps or given.fidelity == known.fidelity
        return complete and same_level and key(given.x) == key(known.x)

    def _seconds_since_asked(self, trial: Trial) -> float | None:
        """Return None if another process asked, and the clock has been set back since."""
        if trial.id in self._asked:
            return time.monotonic() - self._asked[trial.id]
        seconds = time.time() - notes_of(trial).asked_at
        return seconds if seconds >= 0 else None
