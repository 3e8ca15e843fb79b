"""Compare the runs that share a design and a fidelity. If their results differ, there is noise."""

from bisect import bisect_left, insort
from collections.abc import Hashable, Mapping
from math import isnan
from typing import Any

from mfbo.spec.values import number, same_result

_Key = tuple[Hashable, str]  # a design with its fidelity, and an output


class Repeats:
    """`differ` holds the designs and outputs whose results disagree."""

    def __init__(self) -> None:
        self.differ: set[_Key] = set()
        self._sorted: dict[_Key, list[float]] = {}
        self._noted: dict[int, dict[_Key, float]] = {}

    def note(self, trial_id: int, run: Hashable, results: Mapping[str, Any]) -> None:
        """Take in a trial's results, in place of any that it had."""
        before = self._noted.get(trial_id, {})
        for key, value in before.items():
            del self._sorted[key][bisect_left(self._sorted[key], value)]
        values = {(run, name): number(results, name) for name in results}
        now = self._noted[trial_id] = {key: v for key, v in values.items() if not isnan(v)}
        for key, value in now.items():
            insort(self._sorted.setdefault(key, []), value)
        for key in before.keys() | now.keys():
            own = self._sorted[key]
            self.differ.discard(key)
            if own and not same_result(own[0], own[-1]):
                self.differ.add(key)

    def is_exact(self, output: str) -> bool:
        """Return whether runs have been repeated, and have always given this output the same."""
        repeated = [key for key, own in self._sorted.items() if key[1] == output and len(own) > 1]
        return bool(repeated) and self.differ.isdisjoint(repeated)
