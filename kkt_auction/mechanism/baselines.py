"""Define the baselines that an auction is compared with: VCG, VCG with a reserve, a posted price.

Each is a `ScoreRule` with one threshold for each bidder. In VCG the score is the value, from the
bidder's `pivot` up, or from a common reserve. At a posted price, all who reach the price have that
price as their score. These rules take values as bids, so a seller bids minus its cost, and its
reserve is a ceiling. Between two values a higher price only earns more, so the best is a value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.priors import Prior, sells
from kkt_auction.bidders.score_tables import ScoreTable, level_fields
from kkt_auction.mechanism.rule import Rule, ScoreRule
from kkt_auction.solvers.shares import penalised, shares_at
from kkt_auction.support.arrays import Floats
from kkt_auction.support.precision import DOUBLE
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


def vcg_rule(rule: Rule, reserve: float | None = None) -> ScoreRule:
    """Return VCG on this rule's domain, with a common reserve if one is given."""
    return _from_thresholds(
        rule, [pivot(p) if reserve is None else reserve for p in rule.priors], 1
    )


def posted_rule(rule: Rule, price: float) -> ScoreRule:
    """Return the rule that sells, at `price`, as much as is profitable to those who accept it."""
    return _from_thresholds(rule, [price] * len(rule.bidders), 0)


def _from_thresholds(rule: Rule, thresholds: list[float], slope: float) -> ScoreRule:
    """Return the rule in which each bidder's score starts at its threshold and has this slope."""
    keys = list(zip(thresholds, rule.cost.per_unit.tolist(), strict=True))
    tables = {
        (threshold, cost): ScoreTable(
            **level_fields(np.array([threshold]), np.array([threshold - cost]), False),
            seller=False,
            float_size=DOUBLE,
            ironed=np.array([threshold]),
            slope=slope,
            intercept=-cost,
        )
        for threshold, cost in set(keys)
    }
    return ScoreRule(tuple(tables[key] for key in keys), rule.names, rule.maximiser, rule.cost)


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
