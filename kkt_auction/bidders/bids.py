"""Validate the bids that users give, and find the threshold and the weight of each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kkt_auction.bidders.labels import in_bidder_order
from kkt_auction.bidders.priors import sells
from kkt_auction.bidders.score_tables import ScoreTable, each, weights_at
from kkt_auction.support.arrays import Bools, Floats, Ints, as_floats, counted
from kkt_auction.support.errors import InputError, advice
from kkt_auction.support.labels import labels_of
from kkt_auction.support.precision import DOUBLE, float_sizes, rounded_to, without_noise
from kkt_auction.support.tolerances import SUM_ERROR

ABSTAIN = "abstain"


def checked_bids(
    bids: Any, bidders: Sequence[ScoreTable], names: Sequence[str], missing: str | None = None
) -> Floats:
    """Convert a user's bids to an array of shape (n,) or (profiles, n), in bidder order.

    They may be given in that order, or by label in a dict, Series or DataFrame. With
    `missing="abstain"`, a bidder who has no entry or an empty one gets NaN. If a bid or its
    thresholds were given in a narrow float type, and the bid equals a threshold at that precision,
    it is replaced by that threshold.
    """
    if missing is not None and (not isinstance(missing, str) or missing != ABSTAIN):
        raise InputError(f'missing must be "{ABSTAIN}" or None; got {missing!r}.')
    columns = _by_label(bids, names, missing)
    if isinstance(bids, list | tuple) and any(hasattr(k, "keys") for k in set(map(type, bids))):
        bids = [_by_label(row, names, missing) or row for row in bids]
    given = bids if columns is None else columns
    given = _with_gaps(given) if missing else given
    array = as_floats(given, "Bids", finite=False, nan=True)
    sizes = float_sizes(given)
    if columns is not None:
        array, sizes = array.T, np.transpose(sizes)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise InputError(
            f"Expected one bid for each of the {counted(len(names), 'bidder')}, or a 2-D batch "
            f"of such rows; got shape {array.shape}."
        )
    for at in np.argwhere(np.isinf(array) if missing else ~np.isfinite(array))[:1]:
        row = f" in row {at[0]}" if array.ndim == 2 else ""
        raise InputError(
            f"The bid of {names[at[-1]]!r}{row} is {array[tuple(at)]}. Give a finite number; "
            "one below its lowest value abstains, as does an ask above a seller's highest cost."
            + _to_abstain()
            * (not missing)
        )
    sizes = np.minimum(sizes, each(bidders, "float_size"))
    for i in np.flatnonzero(np.atleast_2d(sizes < DOUBLE).any(axis=0)).tolist():
        array[..., i] = _at_values(array[..., i], bidders[i], sizes[..., i])
    return array


def _to_abstain() -> str:
    way = advice(python='missing="abstain"', command_line="--missing abstain")
    return f" To leave out bidders who did not bid, use {way}."


def _by_label(bids: Any, names: Sequence[str], missing: str | None) -> list[Any] | None:
    """Return each bidder's entry of a dict, Series or DataFrame, or None if bids go by position."""
    try:
        return in_bidder_order(bids, names, "Bids")
    except InputError as error:
        labels = labels_of(bids, "Bids")
        if labels is None or (places := labels.places(names, strict=True)) is None:
            raise
        if not missing:
            raise InputError(f"{error}{_to_abstain()}") from None
    entries = dict(zip(places, (entry for _, entry in bids.items()), strict=True))
    shape = (len(bids),) if hasattr(bids, "columns") else np.shape(next(iter(entries.values()), 0))
    return [entries.get(i, np.full(shape, np.nan)) for i in range(len(names))]


def _with_gaps(bids: Any) -> Any:
    """Write every kind of empty entry as NaN: None, pandas' NA, and a masked one."""
    if isinstance(bids, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(bids), np.nan, np.ma.getdata(bids))
    if isinstance(bids, list | tuple):
        return [_with_gaps(entry) for entry in bids]
    if np.asarray(bids).dtype.kind != "O":
        return bids
    if np.ndim(bids):
        return _with_gaps(list(np.asarray(bids)))
    return np.nan if bids is None or type(bids).__name__ == "NAType" else bids


def _at_values(bids: Floats, prior: ScoreTable, sizes: Ints) -> Floats:
    """Replace each bid by the nearest threshold, if they are equal in floats of its `sizes`.

    Otherwise a float32 bid of 0.7 would lie just below the value 0.7, and be rounded down past it.
    """
    sign = -1 if sells(prior) else 1
    values, own = prior.values, sign * bids
    following = values.searchsorted(own)
    below, above = (values[k.clip(0, len(values) - 1)] for k in (following - 1, following))
    nearest = np.where(own - below < above - own, below, above)
    same = rounded_to(nearest, sizes) == rounded_to(own, sizes)
    return np.where(same, sign * nearest + 0.0, bids)


def value_indices(bidders: Sequence[ScoreTable], bids: Floats) -> Ints:
    """Round each bid down to a threshold, and return the indices, of shape (profiles, n).

    A seller's ask is negated first. A bid that is NaN or below the lowest threshold abstains, and
    gets the index −1.
    """
    values = values_of(bidders, bids)
    columns = zip(bidders, (values + SUM_ERROR * np.abs(values)).T, strict=True)
    indices = np.array([b.values.searchsorted(bid, "right") - 1 for b, bid in columns]).T
    return np.where(np.isnan(values), -1, indices)


def values_of(bidders: Sequence[ScoreTable], bids: Floats) -> Floats:
    """Return the bids as values of shape (profiles, n), with each seller's ask negated."""
    return np.atleast_2d(bids) * np.where(each(bidders, "seller"), -1.0, 1.0)


def is_beyond(bidders: Sequence[ScoreTable], values: Floats) -> Bools:
    """Tell whether each value exceeds its bidder's last threshold by more than rounding error."""
    return np.asarray(values - SUM_ERROR * np.abs(values) > each(bidders, "values"))


def scored(bidders: Sequence[ScoreTable], bids: Floats) -> tuple[Ints, Floats]:
    """Return each bid's threshold index and its weight, both of shape (profiles, n).

    A bid beyond the last threshold keeps that index, and its weight rises with the table's slope.
    """
    indices, slopes = value_indices(bidders, bids), each(bidders, "slope")
    weights = weights_at(bidders, indices)
    if not slopes.any():
        return indices, weights
    values, intercepts = values_of(bidders, bids), each(bidders, "intercept")
    beyond = is_beyond(bidders, values) & (slopes > 0)
    with np.errstate(over="ignore"):
        rising = slopes * values
    if np.isinf(rising).any():
        raise InputError(f"The score of the bid {np.nanmax(np.abs(bids)):g} overflows. Check it.")
    if not (exact := (slopes == 1) & (intercepts == 0)).all():
        sizes = np.maximum(np.abs(rising), np.abs(intercepts))
        rising = np.where(exact, values, without_noise(rising + intercepts, sizes))
    return indices, np.where(beyond, np.maximum(rising, weights), weights)
