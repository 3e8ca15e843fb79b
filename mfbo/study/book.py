"""A study's records, kept in step with its store. Every change goes through the store first."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

from mfbo.study import resume
from mfbo.study.goal import number
from mfbo.study.ledger import Ledger
from mfbo.study.settings import Settings
from mfbo.study.store import Store
from mfbo.study.trial import RETRACTED, Trial


class Book:
    ledger: Ledger

    def __init__(self, store: Store) -> None:
        self.store = store
        self.search: dict[str, Any] = {"epoch": 0, "state": {}, "exhausted": None}
        self.choice: dict[str, Any] | None = None
        self.lock = threading.RLock()
        self.sync()

    @classmethod
    def open(cls, settings: Settings | None, storage: str | os.PathLike[str] | None) -> Book:
        """In memory or in a file. Without `settings`, the file must hold a study already."""
        book = cls(Store()) if storage is None else cls._in_file(settings, storage)
        if settings is not None:
            book.configure(settings, str(storage))
        return book

    @classmethod
    def _in_file(cls, settings: Settings | None, storage: str | os.PathLike[str]) -> Book:
        from mfbo.study.sqlite_store import SqliteStore, StorageError

        if settings is not None:
            resume.check_storable(settings)
        store = SqliteStore(storage, create=settings is not None)
        try:
            book = cls(store)
        except StorageError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            raise StorageError(f"{store.path} is damaged: {error!r}") from error
        if settings is None and book.is_blank:
            raise StorageError(f"{store.path} is empty: it holds no study.")
        return book

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    @property
    def is_blank(self) -> bool:
        return not hasattr(self, "ledger")

    def is_noisy(self) -> bool:
        """As declared, or else as repeated runs or the method have shown."""
        if (declared := self.ledger.settings.noisy) is not None:
            return declared
        return bool(self.ledger.disagreeing or self.search["state"].get("noisy"))

    def best(self) -> Trial | None:
        """Under noise, as the surrogate last chose it. This needs no torch."""
        if self.ledger.best and self.choice and self.is_noisy():
            return self.ledger.trials[self.choice["id"]]
        return self.ledger.best

    def best_value(self) -> float | None:
        return None if (best := self.best()) is None else best.value

    def target_reached(self) -> bool:
        """By the best run, and not by a lucky one alone."""
        value, settings = self.best_value(), self.ledger.settings
        if value is None or settings.target is None:
            return False
        return settings.goal.sign * value <= settings.goal.sign * settings.target

    def sync(self) -> None:
        """Take in what this process and others have written."""
        with self.lock:
            trials, notes = self.store.changes()
            if "settings" in notes:
                known = [] if self.is_blank else self.ledger.trials
                self.ledger = Ledger(Settings.from_plain(notes["settings"]), known)
            for trial in trials:
                self.ledger.apply(trial)
            self.search = notes.get("search", self.search)
            self.choice = notes.get("choice", self.choice)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Within, the records are current and nobody else writes. After, the change is durable."""
        with self.lock:
            with self.store.transaction():
                self.sync()
                yield
            self.sync()

    def configure(self, settings: Settings, where: str) -> None:
        """Start the study, or go on with it under new settings."""
        with self.changing():
            notes: dict[str, Any] = {"settings": settings.to_plain()}
            if not self.is_blank:
                stored = self.ledger.settings
                if not (changed := resume.differences(stored, settings)):
                    return
                resume.check_resumable(where, stored, settings, self.ledger.trials)
                notes.update(self._restart(keep_state=resume.keeps_state(changed)))
            self.store.write([], notes)

    def find(self, trial: Trial | int) -> Trial:
        index, trials = trial.id if isinstance(trial, Trial) else trial, self.ledger.trials
        is_id = isinstance(index, Integral) and not isinstance(index, bool)
        if not is_id or not 0 <= index < len(trials):
            known = f"The ids run from 0 to {len(trials) - 1}." if trials else "It has none yet."
            raise ValueError(f"This study has no trial {index!r}. {known}")
        found = trials[index]
        if isinstance(trial, Trial) and (trial.x, trial.fidelity) != (found.x, found.fidelity):
            raise ValueError(
                f"Trial {index} of this study is {found.x}, not {trial.x}. Is it from another?"
            )
        return found

    def append(self, drafts: list[Trial], notes: dict[str, Any] | None = None) -> list[Trial]:
        """Within `changing`, store new trials under the next ids."""
        first, now = len(self.ledger.trials), time.time()
        trials = [replace(draft, id=first + i, _asked_at=now) for i, draft in enumerate(drafts)]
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
    ) -> Trial:
        """Store a pending trial's end. `cost` is what it really cost, if that is known."""
        with self.changing():
            trial, settings = self.find(trial), self.ledger.settings
            if trial.state != "pending":
                raise ValueError(
                    f"Trial {trial.id} has been told already, and is {trial.state}. "
                    "To correct a result, retract it and add the right one."
                )
            if cost is None and not settings.prices:
                cost = time.time() - trial._asked_at
            price = self.ledger.costs.price(self.ledger.step(trial)) if cost is None else cost
            trial = replace(self.ended(trial, outputs, error), cost=0.0 if trial._added else price)
            trial = replace(trial, _void=void, _measured=cost)
            self.store.write([trial], {})
        return trial

    def ended(self, trial: Trial, outputs: dict[str, Any], error: str | None) -> Trial:
        value = number(outputs, self.ledger.settings.goal.name)
        known = not error and not math.isnan(value)
        return replace(
            trial,
            state="failed" if error else "done",
            value=value if known else None,
            outputs=outputs,
            error=error,
            _owner=None,
        )

    def retract(self, trial: Trial | int) -> None:
        with self.changing():
            trial = self.find(trial)
            if trial.error == RETRACTED:
                raise ValueError(f"Trial {trial.id} has been retracted already.")
            cost = 0.0 if trial.state == "pending" else trial.cost
            gone = replace(self.ended(trial, trial.outputs, RETRACTED), cost=cost, _void=True)
            self.store.write([gone], self._restart(keep_state=False))

    def excuse_failures(self) -> None:
        """The set-up was at fault, so once it is mended these designs may be run again."""
        with self.changing():
            failed = [t for t in self.ledger.trials if t.state == "failed" and not t._added]
            excused = [replace(trial, _void=True) for trial in failed]
            self.store.write(excused, self._restart(keep_state=False))

    def adopt(self, owner: str) -> list[Trial]:
        """Give `owner` the pending trials whose `run` has ended."""
        with self.changing():
            pending = self.ledger.pending.values()
            others = {trial._owner for trial in pending if trial._owner} - {owner}
            gone = {other for other in others if not self.store.is_alive(other)}
            orphans = [replace(trial, _owner=owner) for trial in pending if trial._owner in gone]
            self.store.write(orphans, {})
        return orphans

    def _restart(self, *, keep_state: bool) -> dict[str, Any]:
        state = self.search["state"] if keep_state else {}
        search = {"epoch": self.search["epoch"] + 1, "state": state, "exhausted": None}
        return {"search": search} if keep_state else {"search": search, "choice": None}
