"""Define the baselines that an auction is compared with: VCG, VCG with a reserve, a posted price.

VCG maximises welfare W. A buyer pays  v a − (W(v) − W(its value is 0)),  and a seller is paid its
cost and what it adds to W. A buyer's lowest value takes the place of 0 if it is negative, so that
taking part never loses. With a reserve r, those below r stay out, and r takes that place. At a
posted price, as much as is profitable is sold to those who accept it. For sellers, the reserve and
the price are ceilings. Between two values a higher price only earns more, so the best is a value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.priors import Prior, sells
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.shares import penalised, shares_at
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import SOLVER_ZERO

VCG, RESERVE, POSTED = "VCG", "VCG with reserve", "posted price"


class Baseline(NamedTuple):
    """The expected revenue, gross value and cost of one baseline auction.

    `worth` is E Σ v_i a_i, before the cost is subtracted. `reserve` is the reserve or the posted
    price, and is NaN for plain VCG.
    """

    revenue: float
    worth: float
    cost: float
    reserve: float


def pivot(prior: Prior) -> float:
    """Return the value at which VCG leaves a bidder zero utility, which fixes its Clarke payment.

    A buyer's is 0, or its lowest value if that is negative. A seller's is −∞, meaning that it is
    absent.
    """
    return -np.inf if sells(prior) else min(float(prior.values[0]), 0.0)


def most_profitable(revenue: Floats, cost: Floats) -> int:
    """Return the index of the first price that maximises revenue less cost, up to rounding."""
    profit = revenue - cost
    return int(np.argmax(profit >= profit.max() - SOLVER_ZERO * np.abs(profit.max())))


def has_one_price(rule: Rule) -> bool:
    """Return whether a common reserve or posted price makes sense as a baseline for this rule.

    The bidders must be all buyers or all sellers, with the same cost per unit, and it must be
    feasible to serve nobody. Unless the domain is downward closed, some bidder must also be served
    alone at its highest value, or else nobody be served even when all have their highest values.
    """
    maximiser, n = rule.maximiser, len(rule.bidders)
    if len(set(map(sells, rule.priors))) > 1 or np.ptp(rule.cost.per_unit):
        return False
    if maximiser.downward_closed:
        return True
    nobody = np.full((1, n), -np.inf)
    if np.isnan(penalised(maximiser, nobody)).any():
        return False
    tops = np.array([prior.values[-1] for prior in rule.priors]) - rule.cost.per_unit
    alone = shares_at(maximiser, nobody, np.zeros(n, int), np.arange(n), tops)
    least = maximiser.tolerance * maximiser.least_units
    return bool((alone > least).any() or (maximiser.allocate(tops[None]) <= least).all())
