"""Amounts such as 0 or 999999 that a log holds in the place of a missing bid.

Such an amount can also be a real bid. It counts as a placeholder only if it lies apart from all the
other bids, at their low or high end.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.backtests.sales import Terms
from kkt_auction.backtests.values import MODELLED
from kkt_auction.support.arrays import Bools, Floats, Ints

_NINES = [10**digits - 1 for digits in range(1, 16)]
_LOW = (0, 0.01, 1, -1, *(-nines for nines in _NINES))
_HIGH = (*_NINES[2:], *(float(f"{nines}.99") for nines in _NINES[2:]))
_NOMINAL = 0.1  # a low placeholder is at most this share of the lowest other bid
_HUGE = 2.0  # a high placeholder is at least this multiple of the highest other bid
_GAP = 3.0  # a placeholder lies this many usual steps away from the nearest other amount
_NEAREST = 10  # the usual step is the median among this many of the nearest distinct amounts
_RARE = 0.05  # among few distinct amounts, a placeholder makes up at most this share of the bids


def placeholders(amounts: Floats, scales: Floats, sale: Ints, terms: Terms) -> Bools:
    """Mark the amounts of money that stand for a missing bid. Each array has an entry per bid."""
    low, high = np.isin(amounts, _LOW), np.isin(amounts, _HIGH)
    ratios, found = amounts / scales, np.zeros(len(amounts), bool)
    others = np.unique(ratios[~low & ~high])
    if len(others) < 2:
        return found
    below = low & (others[0] - ratios > _GAP * _step(others[:_NEAREST]))
    below &= (ratios <= _NOMINAL * others[0]) & (others[0] > 0)
    above = high & (ratios - others[-1] > _GAP * _step(others[-_NEAREST:]))
    above &= ratios >= _HUGE * others[-1]
    if not terms.procurement:
        # A buyer's low bid matters only to a model, which would count that buyer as a rival. And
        # to bid next to nothing is rational for a buyer who knows that it is alone.
        rivalled = np.bincount(sale)[sale] > terms.units
        below &= terms.format in MODELLED and bool(rivalled[below].any())
    for apart in (below, above):
        # Where bids fall on few amounts, a common one is just one more of those.
        if len(others) >= _NEAREST or apart.mean() <= _RARE:
            found |= apart
    return found


def _step(amounts: Floats) -> float:
    return float(np.median(np.diff(amounts)))
