"""Validate the bids that users give, and round each one to a value of the bidder's prior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kkt_auction.bidders.labels import in_bidder_order
from kkt_auction.bidders.levels import Levels
from kkt_auction.bidders.priors import Prior, provenance_of, sells, signs
from kkt_auction.support.arrays import Floats, Ints, as_floats, counted
from kkt_auction.support.errors import InputError
from kkt_auction.support.precision import DOUBLE, float_sizes, rounded_to
from kkt_auction.support.tolerances import SUM_ERROR


def checked_bids(bids: Any, priors: Sequence[Prior], names: Sequence[str]) -> Floats:
    """Convert a user's bids to a finite array of shape (n,) or (profiles, n), in bidder order.

    They may be given in that order, or by label in a dict, Series or DataFrame. If a bid or its
    prior was given in a narrow float type, and the bid equals one of the prior's values at that
    precision, it is replaced by that value.
    """
    columns = in_bidder_order(bids, names, "Bids")
    if isinstance(bids, list | tuple) and any(hasattr(k, "keys") for k in set(map(type, bids))):
        bids = [in_bidder_order(row, names, "Bids") or row for row in bids]
    given = bids if columns is None else columns
    array = as_floats(given, "Bids", finite=False, nan=True)
    sizes = float_sizes(given)
    if columns is not None:
        array, sizes = array.T, np.transpose(sizes)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise InputError(
            f"Expected one bid for each of the {counted(len(names), 'bidder')}, or a 2-D batch "
            f"of such rows; got shape {array.shape}."
        )
    for at in np.argwhere(~np.isfinite(array))[:1]:
        row = f" in row {at[0]}" if array.ndim == 2 else ""
        raise InputError(
            f"The bid of {names[at[-1]]!r}{row} is {array[tuple(at)]}. Give a finite number; "
            "one below its lowest value abstains, as does an ask above a seller's highest cost."
        )
    sizes = np.minimum(sizes, [provenance_of(prior).float_size for prior in priors])
    for i in np.flatnonzero(np.atleast_2d(sizes < DOUBLE).any(axis=0)).tolist():
        array[..., i] = _at_values(array[..., i], priors[i], sizes[..., i])
    return array


def _at_values(bids: Floats, prior: Prior, sizes: Ints) -> Floats:
    """Replace each of one bidder's bids by the nearest value of its prior, if the two are equal at
    the precision of the float type that `sizes` gives for that bid.

    Otherwise a float32 bid of 0.7 would lie just below the value 0.7, and be rounded down past it.
    """
    sign = -1 if sells(prior) else 1
    values, own = prior.values, sign * bids
    following = values.searchsorted(own)
    below, above = (values[k.clip(0, len(values) - 1)] for k in (following - 1, following))
    nearest = np.where(own - below < above - own, below, above)
    same = rounded_to(nearest, sizes) == rounded_to(own, sizes)
    return np.where(same, sign * nearest + 0.0, bids)


def value_indices(bidders: Sequence[Levels], bids: Floats) -> Ints:
    """Round each bid down to a value of its prior, and return the indices, of shape (profiles, n).

    A seller's ask is negated first. A bid below the lowest value abstains, and gets the index −1.
    """
    values = np.atleast_2d(bids) * signs([bidder.prior for bidder in bidders])
    columns = zip(bidders, (values + SUM_ERROR * np.abs(values)).T, strict=True)
    return np.array([b.prior.values.searchsorted(bid, "right") - 1 for b, bid in columns]).T
