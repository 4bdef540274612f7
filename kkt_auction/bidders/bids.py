"""From bids, as users give them, to indices of values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kkt_auction.bidders.levels import Levels
from kkt_auction.bidders.priors import Prior, signs
from kkt_auction.support.arrays import Floats, Ints, as_floats, counted
from kkt_auction.support.errors import InputError, suggestion

_ROUNDING = 1e-14  # so that a bid of 0.3 reaches the value 0.30000000000000004


def checked_bids(bids: Any, priors: Sequence[Prior], names: Sequence[str]) -> Floats:
    """One profile or a batch, given in bidder order, or by name in a dict or DataFrame."""
    labels = [key for key in getattr(bids, "keys", tuple)() if isinstance(key, str)]
    unnamed = names[0] == "bidder 0" and names[0] not in labels
    if isinstance(bids, Mapping) or (labels and not unnamed):
        by_name = {str(name): bid for name, bid in bids.items()}
        for name in by_name.keys() - set(names):
            raise InputError(f"There is no bidder named {name!r}. {suggestion(name, names)}")
        for name in set(names) - by_name.keys():
            raise InputError(f"Bidder {name!r} has no bid. Give it one.")
        array = as_floats([by_name[name] for name in names], "Bids", finite=False, nan=True).T
    else:
        array = as_floats(bids, "Bids", finite=False, nan=True)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise InputError(
            f"Expected one bid for each of the {counted(len(names), 'bidder')}, or a 2-D batch "
            f"of such rows; got shape {array.shape}."
        )
    for place in np.argwhere(~np.isfinite(array))[:1]:
        row = f" in row {place[0]}" if array.ndim == 2 else ""
        raise InputError(
            f"The bid of {names[place[-1]]!r}{row} is {array[tuple(place)]}. Give a finite number; "
            "one below its lowest value abstains, as does an ask above a seller's highest cost."
        )
    for place in np.argwhere((array < 0) & (signs(priors) < 0))[:1]:
        raise InputError(
            f"The seller {names[place[-1]]!r} asks {array[tuple(place)]:g}. Give its ask as a "
            "positive cost."
        )
    return array


def value_indices(bidders: Sequence[Levels], bids: Floats) -> Ints:
    """Each bid counts as the next lower value; one below the lowest gets index −1."""
    sign = signs([bidder.prior for bidder in bidders])
    forgiving = np.atleast_2d(bids) * (sign + _ROUNDING)
    columns = zip(bidders, forgiving.T, strict=True)
    return np.array([b.prior.values.searchsorted(bid, "right") - 1 for b, bid in columns]).T
