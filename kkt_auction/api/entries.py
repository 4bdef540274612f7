"""Read a user's numbers for the entries of a constraint or a Parameter, by position or by label."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kkt_auction.support.arrays import Floats, as_floats
from kkt_auction.support.errors import InputError
from kkt_auction.support.labels import Labels, without_labels


@dataclass(frozen=True)
class Entries:
    """Reads a user's numbers, with or without labels, into an array of a known shape."""

    shape: tuple[int, ...]
    bidders: Sequence[str]
    #: Each way to name all the entries in C order. The first is as in "lines[1]".
    spellings: Callable[[], Sequence[Sequence[str]]]
    #: What an entry gets that the labels leave out. If this is None, none may be left out.
    missing: float | None = None

    def read(self, given: Any, what: str, finite: bool) -> tuple[Floats, tuple[int, ...]]:
        """Convert the user's data to one number or an array, with labelled axes put in order.

        Also return the axes that were matched by the bidders' names.

        Data that goes by position keeps its own shape, which the caller must check.
        """
        data, axes = without_labels(given, what)
        numbers = as_floats(data, what, finite=finite)
        if not self.shape or numbers.ndim != len(axes):
            if any(labels and labels.of_dict for labels in axes):
                raise InputError(
                    f"{what} is a dict that does not fit the shape {self.shape}. Give a number, "
                    "an array, a DataFrame, or a dict with one number for each entry."
                )
            return numbers, ()
        if len(axes) == 1 and (labels := axes[0]) is not None:
            spellings = self.spellings()
            names = next((names for names in spellings if labels.mention(names)), None)
            if names is not None or self.shape != (len(self.bidders),):
                found = self._along(0, numbers, labels, names or spellings[0], "entry")
                return numbers if found is None else found.reshape(self.shape), ()
        by_name = []
        for axis, (labels, length) in enumerate(zip(axes, self.shape, strict=False)):
            if labels is not None and length == len(self.bidders):
                if (
                    found := self._along(axis, numbers, labels, self.bidders, "bidder")
                ) is not None:
                    numbers = found
                    by_name.append(axis)
            elif labels is not None and labels.has_text and labels.mention(self.bidders):
                labels.warn_of_position(f"axis {axis} does not have one entry for each bidder")
        return numbers, tuple(by_name)

    def _along(
        self, axis: int, numbers: Floats, labels: Labels, names: Sequence[str], noun: str
    ) -> Floats | None:
        """Reorder one axis of `numbers` to follow `names`. None if its labels are to be ignored."""
        if self.missing is None:
            order = labels.order(names, noun)
            return None if order is None else numbers.take(order, axis)
        places = labels.places(names, noun, strict=noun == "bidder" and len(self.shape) == 1)
        if places is None:
            return None
        given = np.moveaxis(numbers, axis, 0)
        found = np.full((len(names), *given.shape[1:]), self.missing)
        found[places] = given
        return np.moveaxis(found, 0, axis)
