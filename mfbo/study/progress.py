"""A progress bar for terminals and notebooks: the cost spent and the best value."""

import warnings
from typing import Any

from mfbo.storage.records import Records


def standing(records: Records) -> str | None:
    """Return what a study has found in a few words, if it has found anything."""
    settings = records.trial_set.settings
    if not settings.objectives.optimizes:
        return "for the surrogate"
    if settings.tolerances:  # its true answer takes seconds to work out
        value = records.search["state"].get("tolerances", {}).get("value")
        return None if value is None else f"best about {settings.objectives.sign * value:.4g}"
    if (best := records.best_value()) is None:
        return None
    several = settings.objectives.several
    return f"{len(records.front())} on the front" if several else f"best {best:.6g}"


class ProgressBar:
    def __init__(self, records: Records, *, shown: bool) -> None:
        self._records = records
        self._bar: Any = None
        if not shown:
            return
        with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets plain text
            from tqdm.auto import tqdm
        budget = records.trial_set.settings.budget
        gauge = "{bar} cost {n:.4g} of {total:g}" if budget else "cost {n:.4g}"
        self._bar = tqdm(total=budget, bar_format=gauge + " [{elapsed}{postfix}]", miniters=0)
        self.show()

    def show(self, waiting: int = 0) -> None:
        if self._bar is None:
            return
        trial_set = self._records.trial_set
        note = f"{trial_set.done} runs, {standing(self._records) or 'no best yet'}"
        self._bar.set_postfix_str(
            note + (f", waiting for {waiting}" if waiting else ""), refresh=False
        )
        self._bar.total = self._bar.total and max(self._bar.total, trial_set.spent)
        self._bar.n = trial_set.spent
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
