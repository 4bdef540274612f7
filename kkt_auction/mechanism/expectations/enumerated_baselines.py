"""Compute the baselines on any domain, by enumerating the profiles that they need.

With W the optimal welfare and I the number of bidders who take part, VCG's revenue at a reserve r
is

    E[v·a − I W(v)] + Σ_i P(v_i ≥ r) E[W(r, v_−i)].

A profile of the bidders who take part occurs at every reserve up to its lowest value. So it is
solved once, and weighted at each such reserve by the probability that all the others stay out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np

from kkt_auction.bidders.priors import Prior
from kkt_auction.bidders.profiles import digits
from kkt_auction.mechanism.baselines import (
    POSTED,
    RESERVE,
    VCG,
    Baseline,
    most_profitable,
    pivot,
)
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import allocation_and_cost
from kkt_auction.solvers.shares import penalised
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.work import run_chunks, track

_OUT = -np.inf
_SUMMING_SECONDS, _BLOCK_SECONDS = 2e-7, 4e-4  # for each profile, and for each block of them


class _Choices(NamedTuple):
    """One bidder's possible bids in an enumeration, with the probability and
    mean true value of each.

    The bid −∞ means staying out. Its entry in `chances` is 1, because its probability depends on
    the reserve and is applied later.
    """

    values: Floats
    chances: Floats
    worths: Floats


class _IndispensableBidder(Exception):
    """Raised when the domain has no feasible allocation without a bidder who stays out."""


def baseline_seconds(rule: Rule, with_prices: bool) -> float:
    """Estimate the time that `enumerated_baselines` takes on one core."""
    sizes = np.array([len(prior) for prior in rule.priors], float)
    with np.errstate(over="ignore"):
        solves = sizes.prod() * (1 + (1 / sizes).sum())
        if solves * rule.maximiser.effort.warm_seconds > limits.EXACT_SECONDS or not with_prices:
            return float(solves * rule.maximiser.effort.warm_seconds)
    prices = _prices(rule.priors)
    above = np.array([len(p) - p.values.searchsorted(prices) for p in rule.priors], float)
    options = above + (above < sizes[:, None])
    pivots = options.prod(axis=0) * ((above > 0) / options).sum(axis=0)
    solves += min((sizes + 1).prod(), options.prod(axis=0).sum()) + pivots.sum()
    solves += np.minimum(options, 2).prod(axis=0).sum()
    each = rule.maximiser.effort.warm_seconds * (1 if rule.maximiser.downward_closed else 2)
    return float(
        solves * (each + _SUMMING_SECONDS) + len(prices) * (len(sizes) + 2) * _BLOCK_SECONDS
    )


def enumerated_baselines(rule: Rule, with_prices: bool) -> dict[str, Baseline]:
    """Compute VCG and, if `with_prices`, the best reserve and posted price, by enumeration.

    A baseline is omitted if it needs a bidder to stay out whom the domain cannot do without.
    """
    found = {}
    with suppress(_IndispensableBidder):
        found[VCG] = _vcg(rule)
        if with_prices:
            found |= {RESERVE: _best_reserve(rule), POSTED: _best_price(rule)}
    return found


def _vcg(rule: Rule) -> Baseline:
    """Compute VCG's expected revenue, value and cost, with no reserve."""
    everyone = [_Choices(p.values, p.probabilities, p.values) for p in rule.priors]
    worth, cost, _ = _sums(rule, everyone)[1].sum(axis=0)
    revenue = worth - len(everyone) * (worth - cost)
    for i, prior in enumerate(rule.priors):
        without = [*everyone[:i], _fixed(pivot(prior)), *everyone[i + 1 :]]
        revenue += _welfare(_sums(rule, without)[1].sum(axis=0))
    return Baseline(revenue, worth, cost, np.nan)


def _best_reserve(rule: Rule) -> Baseline:
    """Evaluate VCG with each value of any prior as the common reserve, and
    return the most profitable.
    """
    priors, prices = rule.priors, _prices(rule.priors)
    stay_out = _below(priors, prices)
    revenue, worth, cost = np.zeros((3, len(prices)))
    for k, price in track(enumerate(prices), len(prices), "Trying reserves"):
        options, lowest = [_from(prior, price, "left") for prior in priors], []
        for i, prior in enumerate(priors):
            if prior.values[-1] >= price:
                out, sums = _sums(rule, [*options[:i], _fixed(price), *options[i + 1 :]])
                gain = _welfare(_chances(out, stay_out[:, [k]])[:, 0] @ sums)
                revenue[k] += prior.probabilities[prior.values >= price].sum() * gain
            if price in prior.values:  # the profiles whose lowest bid is `price`, first made by i
                own = _fixed(price, prior.probabilities[prior.values == price][0])
                higher = [_from(earlier, price, "right") for earlier in priors[:i]]
                lowest.append(_sums(rule, [*higher, own, *options[i + 1 :]]))
        for out, sums in lowest:
            chances = _chances(out, stay_out[:, : k + 1])
            worth[: k + 1] += sums[:, 0] @ chances
            cost[: k + 1] += sums[:, 1] @ chances
            revenue[: k + 1] += (sums[:, 0] - (~out).sum(axis=1) * _welfare(sums.T)) @ chances
    cost += stay_out.prod(axis=0) * _sums(rule, [_fixed(_OUT)] * len(priors))[1][0, 1]
    k = most_profitable(revenue, cost)
    return Baseline(revenue[k], worth[k], cost[k], prices[k])


def _best_price(rule: Rule) -> Baseline:
    """Evaluate each value of any prior as the posted price, and return the most profitable."""
    priors, prices = rule.priors, _prices(rule.priors)
    stay_out, totals = _below(priors, prices), np.zeros((3, len(prices)))
    for k, price in track(enumerate(prices), len(prices), "Trying prices"):
        out, sums = _sums(rule, [_accepting(prior, price) for prior in priors])
        totals[:, k] = _chances(out, stay_out[:, [k]])[:, 0] @ sums
    worth, cost, sold = totals
    k = most_profitable(prices * sold, cost)
    return Baseline(prices[k] * sold[k], worth[k], cost[k], prices[k])


def _prices(priors: Sequence[Prior]) -> Floats:
    return np.unique(np.concatenate([prior.values for prior in priors]))


def _below(priors: Sequence[Prior], prices: Floats) -> Floats:
    """Compute the probability that each bidder's value is below each price, of
    shape (n, prices).
    """
    return np.array(
        [np.append(0, p.probabilities.cumsum())[p.values.searchsorted(prices)] for p in priors]
    )


def _chances(out: Bools, stay_out: Floats) -> Floats:
    """Compute the probability that all bidders marked in each row of `out` stay out, at each price.

    `out` has shape (patterns, n), `stay_out` (n, prices), and the result (patterns, prices).
    """
    chances = np.ones((len(out), stay_out.shape[1]))
    for stays, chance in zip(out.T, stay_out, strict=True):
        chances[stays] *= chance
    return chances


def _welfare(sums: Floats) -> Any:
    return sums[0] - sums[1]


def _fixed(value: float, chance: float = 1) -> _Choices:
    """Return the choices of a bidder who has the single bid `value`."""
    return _Choices(*np.array([[value], [chance], [0 if value == _OUT else value]], float))


def _from(prior: Prior, price: float, side: Literal["left", "right"]) -> _Choices:
    """List a bidder's choices under the reserve `price`: its values from there up, and staying out.

    With `side="right"` the value equal to the price is omitted. Staying out is listed only if the
    bidder has a value below the price.
    """
    start = prior.values.searchsorted(price, side)
    values = prior.values[start:]
    return _or_out(_Choices(values, prior.probabilities[start:], values), prior.values[0] < price)


def _accepting(prior: Prior, price: float) -> _Choices:
    """List a bidder's choices at a posted price: accepting it, as a bid of
    `price`, and staying out.
    """
    f = prior.probabilities * (prior.values >= price)
    if not f.any():
        return _fixed(_OUT)
    accepts = _fixed(price, f.sum())._replace(worths=np.array([f @ prior.values / f.sum()]))
    return _or_out(accepts, prior.values[0] < price)


def _or_out(choices: _Choices, possible: bool) -> _Choices:
    return _Choices(*map(np.append, _fixed(_OUT), choices)) if possible else choices


def _sums(rule: Rule, block: Sequence[_Choices]) -> tuple[Bools, Floats]:
    """Maximise welfare at every combination of the bidders' choices, and sum by who stays out.

    Returns the patterns of who stays out, of shape (patterns, n), and for each pattern the
    probability-weighted sums of the winners' value, the cost and the quantity sold, of shape
    (patterns, 3). The probability of staying out is not included in the weights.
    """
    maximiser, sizes = rule.maximiser, [len(choices.values) for choices in block]
    values, chances, worths = map(np.concatenate, zip(*block, strict=True))
    starts, count = np.cumsum([0, *sizes[:-1]]), math.prod(sizes)
    always = np.array([len(c.values) == 1 and c.values[0] == _OUT for c in block])
    optional = np.flatnonzero([len(c.values) > 1 and c.values[0] == _OUT for c in block])
    batch, threaded = maximiser.effort.batch, maximiser.effort.threaded
    totals = np.zeros((2 ** len(optional), 3))

    def work(first: int) -> tuple[Ints, Floats]:
        indices = starts + digits(np.arange(first, min(first + batch, count)), sizes)
        out = values[indices] == _OUT
        weights = penalised(maximiser, values[indices] - rule.cost.per_unit)
        if np.isnan(weights).any():
            raise _IndispensableBidder
        allocation, own = allocation_and_cost(maximiser, weights)
        allocation = np.where(out, 0, allocation)
        cost = rule.cost.linear_part(allocation) + (0 if own is None else own)
        terms = [(worths[indices] * allocation).sum(axis=1), cost, allocation.sum(axis=1)]
        pattern = out[:, optional] @ 2 ** np.arange(len(optional))
        return pattern, np.array(terms) * chances[indices].prod(axis=1)

    for pattern, terms in run_chunks(work, range(0, count, batch), "Solving", threaded):
        for column, term in zip(totals.T, terms, strict=True):
            column += np.bincount(pattern, term, len(totals))
    out = np.tile(always, (len(totals), 1))
    out[:, optional] = np.arange(len(totals))[:, None] >> np.arange(len(optional)) & 1
    return out, totals
