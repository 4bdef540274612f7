"""Compute the baselines on a ranking domain from order statistics, without enumeration.

Let N(t) count the bidders whose value, less the cost, is at least t, and let R(m) be the sum of the
first m rates ρ. With G(m) = R(m) − m ρ_m, VCG above a floor r earns

    r E R(N(r)) + ∫_r^∞ E G(N(t)) dt,

and a posted price earns the first term. Both expectations are sums of order statistics.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kkt_auction.bidders.levels import levels_of
from kkt_auction.bidders.priors import Prior
from kkt_auction.mechanism.baselines import (
    POSTED,
    RESERVE,
    VCG,
    Baseline,
    most_profitable,
    pivot,
)
from kkt_auction.mechanism.expectations.order_statistics import expected_by_rank, interim_by_ranks
from kkt_auction.mechanism.expectations.tied_ranks import standings
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.ranking import Ranks
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import LAST_BITS


def has_one_floor(rule: Rule, ranks: Ranks) -> bool:
    """Return whether VCG's lowest price, net of cost, is the same for all, as the formula needs."""
    return len(set(_floors(rule, ranks))) == 1


def ranked_baselines(rule: Rule, ranks: Ranks, with_prices: bool) -> dict[str, Baseline]:
    """Compute VCG and, if `with_prices`, the best reserve and posted price, by order statistics.

    Cumulative sums over the falling values evaluate every candidate price at once. The result is
    empty if every seller is needed, since VCG's payments are then unbounded.
    """
    rates, priors, floor = ranks.rates, rule.priors, _floors(rule, ranks)[0]
    if np.isinf(floor) and rates[-1] > 0:  # every seller is needed, and could ask anything
        return {}
    ends, sizes = np.cumsum(list(map(len, priors))), list(map(len, priors))
    values, f = (
        np.concatenate([getattr(p, x) for p in priors]) for x in ("values", "probabilities")
    )
    costs, chances = rule.cost.per_unit.repeat(sizes), _standings(priors)
    net = values - costs
    floor = net.min() if np.isinf(floor) else floor
    served = net >= floor - LAST_BITS * np.abs(costs)
    ahead = np.arange(1, len(rates))
    steps = np.trim_zeros(np.append(0, -ahead * np.diff(rates)), "b")  # G(m) − G(m − 1)
    base = rates[-1] * served
    sold = f * (
        base + expected_by_rank(np.trim_zeros(rates - rates[-1], "b"), net, chances, ends, served)
    )
    pressed = f * expected_by_rank(steps, net, chances, ends, served)

    order = np.argsort(-net, kind="stable")[: served.sum()]
    terms = np.stack([sold, sold * values, sold * costs, pressed])[:, order]
    sums = np.pad(terms, ((0, 0), (0, 1))).cumsum(axis=1)
    floors = np.append(net[order], floor)  # falling; the last is VCG's own
    units, worth, spent, pressure = sums
    price = floors * units + spent
    revenue = price + np.append(0, np.cumsum(pressure[:-1] * -np.diff(floors)))
    spent = spent + rule.cost.fixed
    found = {VCG: Baseline(revenue[-1], worth[-1], spent[-1], np.nan)}
    if not with_prices:
        return found
    if not len(order):  # nothing is sold at any price
        return found | dict.fromkeys((RESERVE, POSTED), found[VCG]._replace(reserve=values.min()))
    # A price admits every bidder with that value, so only the last of equal values is a candidate.
    options = np.flatnonzero(np.diff(floors[:-1], append=-np.inf))[::-1]
    k = options[most_profitable(revenue[options], spent[options])]
    found[RESERVE] = Baseline(revenue[k], worth[k], spent[k], values[order[k]])
    k = options[most_profitable(price[options], spent[options])]
    posted = values[order[k]]
    return found | {POSTED: Baseline(price[k], _worth_at(rule, ranks, posted), spent[k], posted)}


def _floors(rule: Rule, ranks: Ranks) -> list[float]:
    """Compute each bidder's lowest VCG price, net of its cost per unit.

    It is the bidder's `pivot` less that cost, or the lowest weight that is served if that is more.
    """
    pivots = np.array(list(map(pivot, rule.priors))) - rule.cost.per_unit
    return list(np.maximum(pivots, ranks.lowest))


def _standings(priors: Sequence[Prior]) -> Floats:
    by_prior = {prior: standings(prior.probabilities) for prior in set(priors)}
    return np.concatenate([by_prior[prior] for prior in priors])


def _worth_at(rule: Rule, ranks: Ranks, price: float) -> float:
    """Compute the winners' expected value E Σ v_i a_i at a posted price.

    All who accept the price tie, so the tie rule decides who is served.
    """
    answers = {}
    for prior in set(rule.priors):
        accepts = np.where(prior.values >= price, 1.0, -1.0)
        answers[prior] = levels_of(prior, accepts, accepts, accepts, accepts[1:] * 0, True)
    bidders = [answers[prior] for prior in rule.priors]
    pairs = zip(bidders, interim_by_ranks(ranks, bidders), strict=True)
    return math.fsum(b.prior.probabilities * b.values @ share[b.of_value] for b, share in pairs)
