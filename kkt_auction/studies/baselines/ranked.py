"""The baselines on a ranking domain, from order statistics.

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
from kkt_auction.mechanism.order_statistics import expected_by_rank, interim_by_ranks
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.tied_ranks import standings
from kkt_auction.solvers.base import lowest_served
from kkt_auction.solvers.closed_form import Ranking
from kkt_auction.studies.baselines.formats import (
    POSTED,
    RESERVE,
    VCG,
    Baseline,
    most_profitable,
    pivot,
)
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import LAST_BITS


def suits(rule: Rule) -> bool:
    return isinstance(rule.maximiser, Ranking) and len(set(_floors(rule))) == 1


def ranked_baselines(rule: Rule, with_prices: bool) -> dict[str, Baseline]:
    assert isinstance(rule.maximiser, Ranking)
    rates, priors, floor = rule.maximiser.rates, rule.priors, _floors(rule)[0]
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
    ranks = np.arange(1, len(rates))
    steps = np.trim_zeros(np.append(0, -ranks * np.diff(rates)), "b")  # G(m) − G(m − 1)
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
    # A price takes in all who have that value.
    options = np.flatnonzero(np.diff(floors[:-1], append=-np.inf))[::-1]
    k = options[most_profitable(revenue[options], spent[options])]
    found[RESERVE] = Baseline(revenue[k], worth[k], spent[k], values[order[k]])
    k = options[most_profitable(price[options], spent[options])]
    posted = values[order[k]]
    return found | {POSTED: Baseline(price[k], _worth_at(rule, posted), spent[k], posted)}


def _floors(rule: Rule) -> list[float]:
    """By bidder, the weight at which VCG stops charging it."""
    pivots = np.array(list(map(pivot, rule.priors))) - rule.cost.per_unit
    return list(np.maximum(pivots, lowest_served(rule.maximiser)))


def _standings(priors: Sequence[Prior]) -> Floats:
    by_prior = {prior: standings(prior.probabilities) for prior in set(priors)}
    return np.concatenate([by_prior[prior] for prior in priors])


def _worth_at(rule: Rule, price: float) -> float:
    """All who accept tie, so the tie rule says who is served."""
    answers = {}
    for prior in set(rule.priors):
        accepts = np.where(prior.values >= price, 1.0, -1.0)
        answers[prior] = levels_of(prior, accepts, accepts, accepts, accepts[1:] * 0, True)
    bidders = [answers[prior] for prior in rule.priors]
    assert isinstance(rule.maximiser, Ranking)
    pairs = zip(bidders, interim_by_ranks(rule.maximiser, bidders), strict=True)
    return math.fsum(b.prior.probabilities * b.values @ share[b.of_value] for b, share in pairs)
