"""The one reader of the labels of a dict, Series or DataFrame, which name bidders or entries."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from numbers import Integral, Number
from typing import Any

import numpy as np

from kkt_auction.support.errors import InputError, suggestion, warn


class _Name(str):
    """The text of a label that is not text. It keeps the label, since 101.0 equals 101."""

    key: Hashable


def name_of(label: object, text: str | None = None) -> str:
    """The name that this label matches. It reads as the label does, or else as `text`."""
    if isinstance(label, str):
        return label if isinstance(label, _Name) else str(label)
    name = _Name(label if text is None else text)
    name.key = _key(label)
    return name


def has_labels(given: Any) -> bool:
    """The 0, 1, 2, … that pandas gives by default are positions."""
    return isinstance(given, Mapping) or (
        hasattr(given, "keys") and not _is_range(list(given.keys()))
    )


def are_unnamed(bidders: Sequence[str]) -> bool:
    return bool(bidders) and bidders[0] == "bidder 0"


@dataclass(frozen=True)
class Labels:
    """The keys of a dict, or the labels on one axis of a Series or DataFrame."""

    keys: tuple[Any, ...]
    what: str  # the argument that they came with, for messages
    of_dict: bool = False  # a dict is never read by position

    @property
    def names(self) -> list[str]:
        return [name_of(key) for key in self.keys]

    @property
    def are_given(self) -> bool:
        """Are they other than the 0, 1, 2, … that pandas gives by default?"""
        return self.of_dict or not _is_range(self.keys)

    @property
    def has_text(self) -> bool:
        return any(isinstance(key, str) for key in self.keys)

    def mention(self, names: Sequence[str]) -> bool:
        """Is some label one of these names, or would it be but for its case and outer spaces?"""
        plain = set() if are_unnamed(names) else {name.strip().casefold() for name in names}
        return any(index is not None for index in self._indices(names)) or any(
            isinstance(key, str) and key.strip().casefold() in plain for key in self.keys
        )

    def places(
        self, names: Sequence[str], noun: str = "bidder", strict: bool = False
    ) -> list[int] | None:
        """For each label, the position of the name that it stands for.

        This is None if the data goes by position. An unknown or a repeated label is refused. If
        no label has anything to do with the names, the data is refused only if `strict`, and
        otherwise goes by position with a warning.
        """
        if not self.of_dict and self._are_positions(names, noun, strict):
            return None
        found: dict[int, None] = {}
        ambiguous = _repeated(names)
        for key, index in zip(self.keys, self._indices(names), strict=True):
            if index is None:
                raise InputError(
                    f"{self.what}: there is no {noun} named {str(key)!r}. {suggestion(key, names)}"
                )
            if index in found:
                raise InputError(f"{self.what}: {noun} {names[index]!r} is there twice. Keep one.")
            if names[index] in ambiguous:
                raise InputError(
                    f"{self.what}: more than one {noun} is named {names[index]!r}. Give a list, "
                    "which goes by position."
                )
            found[index] = None
        return list(found)

    def order(
        self, names: Sequence[str], noun: str = "bidder", strict: bool = False
    ) -> list[int] | None:
        """For each name, the position of its label. As `places`, but none may be left out."""
        if (places := self.places(names, noun, strict)) is None:
            return None
        for index in sorted(set(range(len(names))) - set(places))[:1]:
            raise InputError(f"{self.what}: {noun} {names[index]!r} has none. Give it one.")
        return sorted(range(len(places)), key=places.__getitem__)

    def warn_of_position(self, reason: str) -> None:
        warn(
            f"{self.what}: {reason}. So the labels are ignored, and the data goes by position. "
            "If that is meant, give a list or an array, as from .to_numpy()."
        )

    def _indices(self, names: Sequence[str]) -> list[int | None]:
        by_text = {name: i for i, name in enumerate(names)}
        by_key = {name.key: i for i, name in enumerate(names) if isinstance(name, _Name)}
        return [by_key.get(_key(key), by_text.get(str(key))) for key in self.keys]

    def _are_positions(self, names: Sequence[str], noun: str, strict: bool) -> bool:
        if not self.keys:
            return False
        keys = {name.key for name in names if isinstance(name, _Name)}
        if _is_range(self.keys):  # pandas' default, unless the names are such numbers too
            if not keys.issuperset(self.keys):
                return not strict or keys.isdisjoint(self.keys)
            if noun != "bidder" and self._indices(names) != list(self.keys):
                self.warn_of_position(f"0, 1, 2, … may be positions, or may name each {noun}")
            return noun != "bidder"
        if noun != "bidder" and self.names == list(names):  # even if some are repeated
            return True
        if self.mention(names):
            return False
        if not keys and not self.has_text:  # such as the row numbers that a filter leaves
            return True
        if not strict and not are_unnamed(names):
            self.warn_of_position(f"the labels, such as {str(self.keys[0])!r}, name no {noun}")
        return not strict


def labels_of(given: Any, what: str) -> Labels | None:
    """The keys of a dict, the index of a Series, or the columns of a DataFrame."""
    if not hasattr(given, "keys") or hasattr(given, "nnz"):  # a sparse matrix may be a dict
        return None
    return Labels(tuple(given.keys()), what, isinstance(given, Mapping))


def without_labels(given: Any, what: str) -> tuple[Any, tuple[Labels | None, ...]]:
    """Data that numpy can read, and the labels on each of its axes, or () if it has none.

    A list of dicts or Series is a table, whose columns are in the order of its first row.
    """
    if (labels := labels_of(given, what)) is not None:
        if hasattr(given, "columns"):
            return given, (Labels(tuple(given.index), what), labels)
        return list(given.values()) if labels.of_dict else given, (labels,)
    if not isinstance(given, list | tuple):
        return given, ()
    rows = [(row, labels_of(row, what)) for row in given]
    first = next((labels for row, labels in rows if labels and has_labels(row)), None)
    if first is None:
        return given, ()
    if not all(has_labels(row) for row in given):
        if any(labels and labels.of_dict for _, labels in rows):
            raise InputError(f"{what}: only some of the rows have labels. Label all, or none.")
        first.warn_of_position("only some of the rows have labels")
        return given, ()
    table = []
    for row, labels in rows:
        order = None if labels is None else labels.order(first.names, "column")
        entries = list(row.values() if isinstance(row, Mapping) else np.asarray(row))
        table.append(entries if order is None else [entries[k] for k in order])
    return table, (None, first)


def records(given: Any, what: str) -> tuple[Any, Labels | None]:
    """Each bidder's record, such as a request or a bundle, and the bidders' labels."""
    labels = labels_of(given, what)
    if labels is None or hasattr(given, "columns"):
        return given, None
    entries = [entry for _, entry in given.items()]
    if labels.of_dict and not any(isinstance(entry, Iterable) for entry in entries):
        return given, None  # the keys are the records, as in a dict of priors by request
    return entries, labels


def warn_if_transposed(rows: Labels, names: Sequence[str]) -> None:
    """For a table whose columns go to these bidders by position, although its rows name them."""
    if rows.has_text and set(rows.names) == set(names):
        rows.warn_of_position("each bidder needs a column, but their names are on the rows")


def _repeated(names: Sequence[str]) -> set[str]:
    last = {name: i for i, name in enumerate(names)}
    return {name for i, name in enumerate(names) if last[name] != i}


def _is_range(labels: Sequence[Any]) -> bool:
    return all(
        isinstance(label, Integral) and not isinstance(label, bool) and int(label) == index
        for index, label in enumerate(labels)
    )


def _key(label: object) -> Hashable:
    """Equal for labels that mean the same, whichever library made them."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, date) and not isinstance(label, datetime):
        return datetime.combine(label, time())
    return label if isinstance(label, Number | datetime) else str(label)
