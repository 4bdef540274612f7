"""Correlated values: each bidder's values, and one table of probabilities over their profiles."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.bidders.priors import Prior, named_priors, note_provenance, tick_alone
from kkt_auction.bidders.ticks import rounded_to_ticks
from kkt_auction.support import limits
from kkt_auction.support.arrays import (
    Floats,
    Immutable,
    as_floats,
    count_text,
    counted,
    frozen,
    product_of_lengths,
)
from kkt_auction.support.errors import InputError, TooLargeError
from kkt_auction.support.labels import has_labels, without_labels
from kkt_auction.support.precision import as_typed, float_sizes, narrowest, sum_error
from kkt_auction.support.rationals import with_fractions


@dataclass(frozen=True, eq=False, init=False, repr=False)
class JointPrior(Immutable):
    """Buyers whose values may be correlated.

    It goes to `audit`, and to `Problem`, which keeps it as `joint`. Only `gm1()` solves such a
    problem.

    Parameters
    ----------
    values : list of array_like, or dict of array_like by name
        Each bidder's values. As in a `Prior` they are sorted, repeats are merged, and those that
        never occur are dropped.
    probabilities : array_like, shape (K_1, …, K_n)
        A table with an axis for each bidder, summing to 1. Entries may be 0.

    Attributes
    ----------
    names : tuple of str
        The dict's keys, or else "bidder 0", "bidder 1" and so on.
    marginals : tuple of Prior
        Each bidder's own prior.
    probabilities : ndarray, shape (K_1, …, K_n)
        Each axis runs over a bidder's rising `values`.

    Raises
    ------
    InputError
        If the table has the wrong shape, has a negative entry or does not sum to 1.
    TooLargeError
        If there are over 32 bidders.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> joint = ka.JointPrior([[1, 2], [1, 2]], [[0.375, 0.125], [0.125, 0.375]])
    >>> joint.marginals[0]
    Prior([1.0, 2.0], [0.5, 0.5])
    >>> round(ka.Problem(joint, ka.domains.single_item(2)).gm1("bic").solve().revenue, 6)
    1.625
    """

    names: tuple[str, ...]
    marginals: tuple[Prior, ...]
    probabilities: Floats
    _given: tuple[Any, ...] | None  # the values and the table, if any number is a fraction

    def __init__(
        self, values: Iterable[ArrayLike] | Mapping[str, ArrayLike], probabilities: ArrayLike
    ) -> None:
        keys, sources, listed = _columns(values, "values")
        table = as_floats(probabilities, "A joint prior's probabilities")
        if table.shape != (shape := tuple(map(len, listed))):
            raise InputError(
                f"The probabilities have shape {table.shape}, but these values need {shape}: one "
                "axis per bidder, with an entry for each of its values."
            )
        if table.min() < 0:
            raise InputError(
                "A joint prior's probabilities cannot be negative, but position "
                f"{np.argwhere(table < 0)[0].tolist()} holds {table[table < 0][0]:g}. Correct it."
            )
        vars(self)["_given"] = with_fractions([*sources, probabilities], [*listed, table])
        if abs((total := table.sum()) - 1) <= sum_error(probabilities):
            table = table / total
        marginals = [Prior(v, _by_own_value(table, i).sum(axis=1)) for i, v in enumerate(sources)]
        for axis, (given, prior) in enumerate(zip(listed, marginals, strict=True)):
            merged = np.zeros((len(prior), *np.delete(table.shape, axis)))
            indices = np.maximum(prior.values.searchsorted(given, "right") - 1, 0)
            np.add.at(merged, indices, np.moveaxis(table, axis, 0))
            table = np.moveaxis(merged, 0, axis)
        names, priors = named_priors(dict(zip(keys, marginals, strict=True)) if keys else marginals)
        table = np.ascontiguousarray(table / math.fsum(table.flat))
        vars(self).update(names=names, marginals=priors, probabilities=frozen(table))

    @classmethod
    def from_samples(
        cls, rows: Any, points: int | None = None, *, tick: float | None = None
    ) -> JointPrior:
        """The empirical prior, with each bidder's samples rounded down to `points` quantiles.

        Parameters
        ----------
        rows : array_like of shape (n_sales, n), DataFrame or dict
            A row for each sale and a column for each bidder. A DataFrame with labelled columns, a
            dict of columns, or a list of labelled rows also names the bidders.
        points : int, optional
            The most values to keep for each bidder. By default every distinct one is kept.
        tick : float, optional
            In place of `points`: round each sample down to a multiple of this. Only the multiples
            that occur are kept, since GM1 has a variable for every profile.

        Returns
        -------
        JointPrior

        Raises
        ------
        InputError
            If the columns are empty, differ in length, or hold a number that is not finite.
        TooLargeError
            If there would be over 50 million profiles, or there are over 32 bidders.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> ka.JointPrior.from_samples({"mill": [1, 1, 2, 2], "farm": [3, 3, 3, 5]}).probabilities
        array([[0.5 , 0.  ],
               [0.25, 0.25]])
        """
        if isinstance(rows, list | tuple):
            rows, axes = without_labels(rows, "Samples")
            if axes and (labels := axes[1]) is not None:
                as_floats(rows, "Samples", ndim=2)  # for its errors
                rows = dict(zip(labels.keys, zip(*rows, strict=True), strict=True))
        if not has_labels(rows):
            as_floats(rows, "Samples", ndim=2)  # for its errors; columns keep their float type
            rows = [c for _, c in rows.items()] if hasattr(rows, "items") else np.transpose(rows)
        keys, sources, columns = _columns(rows, "samples")
        if len(set(map(len, columns))) > 1:
            raise InputError("The bidders have different numbers of samples. Give whole rows.")
        if tick is not None:
            step = tick_alone(tick, points)
            typed = map(as_typed, np.array(columns, float), map(float_sizes, sources))
            sources = columns = [rounded_to_ticks(column, step) for column in typed]
        grids = [Prior.from_samples(column, points).values for column in columns]
        if (profiles := product_of_lengths(grids)) > limits.TABLE_ENTRIES:
            raise TooLargeError(
                f"These samples make {count_text(profiles)} profiles, and the limit is "
                f"{limits.TABLE_ENTRIES:,}. Ask for fewer points, or a larger tick."
            )
        counts = np.zeros(tuple(map(len, grids)))
        pairs = zip(grids, columns, strict=True)
        np.add.at(counts, tuple(grid.searchsorted(own, "right") - 1 for grid, own in pairs), 1)
        joint = cls(dict(zip(keys, grids, strict=True)) if keys else grids, counts / counts.sum())
        for prior, source in zip(joint.marginals, sources, strict=True):
            note_provenance(prior, float_size=narrowest(source))
        return joint

    @property
    def values(self) -> tuple[Floats, ...]:
        """Each bidder's rising values, as a tuple of arrays of shape (K_i,), in money."""
        return tuple(prior.values for prior in self.marginals)

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.probabilities.shape))
        return f"<JointPrior: {counted(len(self.names), 'bidder')}, {shape} values>"


def bidders_of(
    priors: Iterable[Prior] | Mapping[str, Prior] | JointPrior,
) -> tuple[tuple[str, ...], tuple[Prior, ...], JointPrior | None]:
    """Names, each bidder's own prior, and the joint prior if one was given."""
    if isinstance(priors, JointPrior):
        return priors.names, priors.marginals, priors
    return *named_priors(priors), None


def given_table(joint: JointPrior) -> tuple[list[Any], Any]:
    """Each bidder's values and the probabilities: fractions where they were so."""
    *values, table = joint._given or (*joint.values, joint.probabilities)  # noqa: SLF001
    return values, table


def beliefs(table: Floats, bidder: int) -> Floats:
    """f(v_−i | v_i), with a row for each own value and the others' profiles in C order."""
    rows = _by_own_value(table, bidder)
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))


def _by_own_value(table: Floats, bidder: int) -> Floats:
    return np.moveaxis(table, bidder, 0).reshape(table.shape[bidder], -1)


def _columns(given: Any, what: str) -> tuple[list[Any], list[Any], list[Floats]]:
    """The bidders' labels, if they have any; each one's numbers as given; and as a flat array."""
    keys = list(given.keys()) if has_labels(given) else []
    listed = [given[key] for key in keys] or (list(given) if isinstance(given, Iterable) else [])
    if not listed:
        raise InputError(f"A joint prior needs a list of {what} for each bidder. Give some.")
    if len(listed) > limits.TABLE_AXES:
        raise TooLargeError(
            f"A joint prior has at most {limits.TABLE_AXES} bidders, and this one has "
            f"{len(listed):,}. Leave some out."
        )
    columns = []
    for name, column in zip(keys or range(len(listed)), listed, strict=True):
        columns.append(as_floats(column, f"The {what} of bidder {name!r}", ndim=1))
        if not len(columns[-1]):
            raise InputError(f"The {what} of bidder {name!r} are empty. Give at least one.")
    return keys, listed, columns
