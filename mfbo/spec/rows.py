"""A variable whose values are the rows of a table. `mfbo.Table` reads one."""

from __future__ import annotations

import base64
import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from mfbo.spec.values import is_number, nearest, plain, suggestion
from mfbo.spec.variables import Choice

_MOST_CATEGORIES = 200  # of a column of text that is a feature


class Rows(Choice):
    """A choice whose options are the labels of rows. Its value is a whole row, as a dict.

    Attributes:
        columns: Each one's values, as floats or as texts. The labels are not among them.
        features: The columns from which a model learns.
        is_whole: Whether it is the whole space, so that a design is the row itself.
    """

    label: str
    columns: dict[str, np.ndarray]
    features: tuple[str, ...]
    is_whole: bool

    def __init__(
        self,
        label: str,
        labels: Sequence[Any],
        columns: Mapping[str, np.ndarray],
        features: Sequence[str] | None,
        *,
        when: str | None = None,
        is_whole: bool = False,
    ) -> None:
        own = {"label": label, "options": tuple(labels), "columns": dict(columns)}
        vars(self).update(own, when=when, is_whole=is_whole)
        if not self.options:
            raise ValueError("The table has no rows.")
        if len(self._index) < len(self.options):
            repeated, count = Counter(self.options).most_common(1)[0]
            raise ValueError(
                f"The label {repeated!r} stands in {count} rows of the column {label!r}. Each row "
                "needs a label of its own, by which its runs are known."
            )
        vars(self)["features"] = self._checked(features)

    def as_whole(self) -> Rows:
        whole = copy(self)
        vars(whole)["is_whole"] = True
        return whole

    def codes(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's index among the texts of a column, and those texts."""
        texts, index = np.unique(self.columns[column].astype(str), return_inverse=True)
        return index.astype(float), texts.tolist()

    def to_plain(self) -> dict[str, Any]:
        """Return the table as data that JSON can hold. Numbers are their bytes, in base 64."""
        columns = {
            name: base64.b64encode(own.astype("<f8").tobytes()).decode()
            if own.dtype == float
            else own.tolist()
            for name, own in self.columns.items()
        }
        return {"label": self.label, "labels": self.options, "columns": columns} | {
            "features": self.features
        }

    @classmethod
    def from_plain(cls, rows: Any, **options: Any) -> Rows:
        """Return the table that `to_plain` gave. In memory, `rows` is still the table itself."""
        if isinstance(rows, Rows):
            return rows
        columns = {
            name: np.frombuffer(base64.b64decode(own), "<f8")
            if isinstance(own, str)
            else np.array(own, object)
            for name, own in rows["columns"].items()
        }
        return Rows(rows["label"], rows["labels"], columns, rows["features"], **options)

    def __repr__(self) -> str:
        """Two tables differ in this text if they differ at all."""
        return f"Table({len(self.options):,} rows by {self.label!r}, {self._digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(ascii([self.options, self.features, list(self.columns)]).encode())
        for own in self.columns.values():
            digest.update(own.tobytes() if own.dtype == float else ascii(own.tolist()).encode())
        return digest.hexdigest()[:16]

    @cached_property
    def _index(self) -> dict[Any, int]:
        return {label: index for index, label in enumerate(self.options)}

    def _number(self, value: Any) -> float:
        label = plain(value.get(self.label) if hasattr(value, "get") else value)
        if (
            index := self._index.get(label) if is_number(label) or isinstance(label, str) else None
        ) is None:
            close = nearest(label, self.options[:10_000])
            hint = f" Did you mean {close!r}?" * (close is not None)
            raise ValueError(f"The table has no row {label!r} in its column {self.label!r}.{hint}")
        return index

    def _value(self, number: float) -> dict[str, Any]:
        row = {name: plain(own[int(number)]) for name, own in self.columns.items()}
        return {self.label: self.options[int(number)]} | {
            name: None if value != value else value for name, value in row.items()
        }

    def _checked(self, features: Sequence[str] | None) -> tuple[str, ...]:
        """Return the features. By default, that is all but texts that name each row."""
        if features is None:
            features = [name for name in self.columns if not self._is_a_name(name)]
        elif isinstance(features, str):
            raise ValueError(f"features must be a list of columns, such as [{features!r}].")
        for name in features:
            if name not in self.columns:
                raise ValueError(
                    f"The table has no column {name!r}. {suggestion(name, self.columns)}"
                )
            own = self.columns[name]
            empty = np.flatnonzero(~np.isfinite(own) if own.dtype == float else own == "")
            if len(empty):
                raise ValueError(
                    f"The row {self.options[empty[0]]!r} has no value for the feature {name!r} "
                    f"(empty cells in that column: {len(empty)}). Fill them in, take their rows "
                    "out, or list the other columns as features=."
                )
            if self._is_a_name(name):
                raise ValueError(
                    f"The texts of {name!r} hardly repeat, so nothing can be learned from them."
                )
        if not features:
            raise ValueError(
                "The table has no features: columns of numbers, or of texts that several rows "
                "share. For molecules, add descriptors such as RDKit's."
            )
        return tuple(features)

    def _is_a_name(self, column: str) -> bool:
        own = self.columns[column]
        count = 0 if own.dtype == float else len(set(own.tolist()))
        return count > _MOST_CATEGORIES or count == len(own) > 2
