"""Budgets and quotas, as users give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kkt_auction.bidders.priors import Prior
from kkt_auction.support.arrays import Floats, as_floats, counted
from kkt_auction.support.errors import InputError, suggestion


def checked_caps(given: Any, names: Sequence[str], what: str) -> Floats:
    """One cap per bidder, and infinity for none.

    `given` is one number for all, a list in which None is no cap, or a dict by name.
    """
    if hasattr(given, "keys") and (isinstance(given, Mapping) or isinstance(given.keys()[0], str)):
        by_name = {str(name): cap for name, cap in given.items()}
        for name in sorted(by_name.keys() - set(names)):
            raise InputError(f"{what} names no bidder {name!r}. {suggestion(name, names)}")
        given = [by_name.get(name) for name in names]
    if isinstance(given, list | tuple):
        given = [np.inf if cap is None else cap for cap in given]
    caps = as_floats(given, what, finite=False)
    if caps.shape not in ((), (len(names),)):
        raise InputError(
            f"{what} has shape {caps.shape}. Give one number, one for each of the "
            f"{counted(len(names), 'bidder')}, or a dict by name."
        )
    caps = np.full(len(names), caps)
    if caps.min() < 0:
        who = names[int(caps.argmin())]
        raise InputError(f"{what} cannot be negative, but {who!r} has {caps.min():g}. Correct it.")
    return caps


def least_rates(priors: Sequence[Prior]) -> Floats:
    """Without subsidies, a payment is at least this times the allocation.

    So a buyer is never paid, and a seller never more per unit than its highest cost.
    """
    return np.array([min(prior.values[0], 0.0) for prior in priors])
