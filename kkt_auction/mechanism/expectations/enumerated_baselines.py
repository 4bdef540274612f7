"""Compute the baselines on any domain, by running their rules on every profile that they need.

One run of VCG with the lowest reserve serves every higher reserve r. Among the bidders who reach r,
the allocation is the same, and each pays more by the utility that it would have with the value r.
So a profile of the bidders who take part is run once, and weighted at each reserve up to its lowest
value by the probability that all the others stay out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from kkt_auction.bidders.priors import Prior
from kkt_auction.bidders.profiles import digits
from kkt_auction.mechanism.baselines import (
    POSTED,
    RESERVE,
    VCG,
    Baseline,
    most_profitable,
    posted_rule,
    vcg_rule,
)
from kkt_auction.mechanism.rule import Rule, ScoreRule
from kkt_auction.mechanism.running import IndispensableError, run
from kkt_auction.solvers.shares import awards_at
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.work import run_chunks, track

_SUMMING_SECONDS, _BLOCK_SECONDS = 5e-7, 2e-3  # for each solve, and for each block of them


class _Choices(NamedTuple):
    """One bidder's possible bids in an enumeration, with what each stands for.

    The bid NaN means staying out. Its entry in `chances` is 1, because its probability depends on
    the reserve and is applied later.
    """

    values: Floats
    chances: Floats
    worths: Floats  # the mean true value of those who make the bid
    #: For a bid at the reserve: the probability of reaching the reserve, over that of this bid.
    reach: Floats


class _Sums(NamedTuple):
    """Probability-weighted sums over profiles, with an entry for each pattern of who stays out."""

    out: Bools  # the patterns, of shape (patterns, n)
    totals: Floats  # the revenue, the winners' value and the cost, of shape (3, patterns)
    surcharge: Floats  # the utilities of the bids at the reserve, each times its `reach`


def baseline_seconds(rule: Rule, with_prices: bool) -> float:
    """Estimate the time that `enumerated_baselines` takes on one core."""
    sizes, maximiser = np.array([len(prior) for prior in rule.priors], float), rule.maximiser
    # A run solves its profile, and then once more for each winner. Take half the bidders to win.
    each = (maximiser.effort.warm_seconds + _SUMMING_SECONDS) * (1 + len(sizes) / 2)
    with np.errstate(over="ignore"):
        runs = sizes.prod()
        if runs * each > limits.EXACT_SECONDS or not with_prices:
            return float(runs * each)
    prices = _prices(rule.priors)
    above = np.array([len(p) - p.values.searchsorted(prices) for p in rule.priors], float)
    options = above + (above < sizes[:, None])
    lacks = (above > 0) & ~np.array([np.isin(prices, p.values) for p in rule.priors])
    runs += min((sizes + 1).prod(), options.prod(axis=0).sum())
    runs += options.prod(axis=0) @ (lacks / options).sum(axis=0)
    runs += np.minimum(options, 2).prod(axis=0).sum()
    each *= 1 if maximiser.downward_closed else 2
    return float(runs * each + len(prices) * (len(sizes) + 1) * _BLOCK_SECONDS)


def enumerated_baselines(rule: Rule, with_prices: bool) -> dict[str, Baseline]:
    """Compute VCG and, if `with_prices`, the best reserve and posted price, by enumeration.

    A baseline is omitted if it needs a bidder to stay out whom the domain cannot do without.
    """
    found = {}
    with suppress(IndispensableError):
        everyone = [_from(prior, -np.inf, "left") for prior in rule.priors]
        revenue, worth, cost = _sums(vcg_rule(rule), everyone).totals[:, 0]
        found[VCG] = Baseline(revenue, worth, cost, np.nan)
        if with_prices:
            found |= {RESERVE: _best_reserve(rule), POSTED: _best_price(rule)}
    return found


def _best_reserve(rule: Rule) -> Baseline:
    """Evaluate VCG with each value of any prior as the common reserve, and return the best."""
    priors, prices = rule.priors, _prices(rule.priors)
    stay_out, vcg = _below(priors, prices), vcg_rule(rule, prices[0])
    totals = _sums(vcg, [_STAYS_OUT] * len(priors)).totals * stay_out.prod(axis=0)
    for k, price in track(enumerate(prices), len(prices), "Trying reserves"):
        options = [_from(prior, price, "left") for prior in priors]
        for i, prior in enumerate(priors):
            if price in prior.values:  # the profiles whose lowest bid is `price`, first made by i
                own = _Choices(*(part[options[i].values == price] for part in options[i]))
                higher = [_from(earlier, price, "right") for earlier in priors[:i]]
                sums = _sums(vcg, [*higher, own, *options[i + 1 :]])
                totals[:, : k + 1] += sums.totals @ _chances(sums.out, stay_out[:, : k + 1])
            elif price < prior.values[-1]:  # i never bids `price`, but its utility there is needed
                block = [choices._replace(reach=0 * choices.reach) for choices in options]
                block[i] = _single(price, 1, price, prior.probabilities[prior.values > price].sum())
                sums = _sums(vcg, block)
            else:
                continue
            totals[0, k] += sums.surcharge @ _chances(sums.out, stay_out[:, [k]])[:, 0]
    return _best(totals, prices)


def _best_price(rule: Rule) -> Baseline:
    """Evaluate each value of any prior as the posted price, and return the most profitable."""
    priors, prices = rule.priors, _prices(rule.priors)
    stay_out, totals = _below(priors, prices), np.zeros((3, len(prices)))
    for k, price in track(enumerate(prices), len(prices), "Trying prices"):
        sums = _sums(posted_rule(rule, price), [_accepting(prior, price) for prior in priors])
        totals[:, k] = sums.totals @ _chances(sums.out, stay_out[:, [k]])[:, 0]
    return _best(totals, prices)


def _best(totals: Floats, prices: Floats) -> Baseline:
    revenue, worth, cost = totals
    k = most_profitable(revenue, cost)
    return Baseline(revenue[k], worth[k], cost[k], prices[k])


def _prices(priors: Sequence[Prior]) -> Floats:
    return np.unique(np.concatenate([prior.values for prior in priors]))


def _below(priors: Sequence[Prior], prices: Floats) -> Floats:
    """Compute the probability that each bidder is below each price, with shape (n, prices)."""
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


def _single(value: float, chance: float, worth: float, reach: float = 0) -> _Choices:
    """Return the choices of a bidder who has a single bid."""
    return _Choices(*np.array([[value], [chance], [worth], [reach]], float))


_STAYS_OUT = _single(np.nan, 1, 0)


def _from(prior: Prior, price: float, side: Literal["left", "right"]) -> _Choices:
    """List a bidder's choices under the reserve `price`: its values from there up, and staying out.

    With `side="right"` the value equal to the price is omitted. Staying out is listed only if the
    bidder has a value below the price.
    """
    start = prior.values.searchsorted(price, side)
    values, f = prior.values[start:], prior.probabilities[start:]
    reach = np.divide(f.sum(), f, np.zeros(len(f)), where=values == price)
    return _or_out(_Choices(values, f, values, reach), prior.values[0] < price)


def _accepting(prior: Prior, price: float) -> _Choices:
    """List a bidder's choices at a posted price: a bid of `price` to accept it, and staying out."""
    f = prior.probabilities * (prior.values >= price)
    if not f.any():
        return _STAYS_OUT
    return _or_out(_single(price, f.sum(), f @ prior.values / f.sum()), prior.values[0] < price)


def _or_out(choices: _Choices, possible: bool) -> _Choices:
    return _Choices(*map(np.append, _STAYS_OUT, choices)) if possible else choices


def _sums(rule: ScoreRule, block: Sequence[_Choices]) -> _Sums:
    """Run a rule on every combination of the bidders' choices, and sum by who stays out.

    The probability of staying out is not included in the weights.
    """
    maximiser, sizes = rule.maximiser, [len(choices.values) for choices in block]
    values, chances, worths, reach = map(np.concatenate, zip(*block, strict=True))
    starts, count = np.cumsum([0, *sizes[:-1]]), math.prod(sizes)
    may = np.array([np.isnan(choices.values[:1]).any() for choices in block])
    optional = np.flatnonzero(may & (np.array(sizes) > 1))
    batch, totals = maximiser.effort.batch, np.zeros((4, 2 ** len(optional)))

    def work(first: int) -> tuple[Ints, Floats]:
        indices = starts + digits(np.arange(first, min(first + batch, count)), sizes)
        weights, allocation, payments = run(rule, values[indices])
        if np.isnan(payments).any():
            raise IndispensableError("A bidder could ask any price, as it cannot be left out.")
        cost = rule.cost.linear_part(allocation)
        if maximiser.costs:
            cost = cost + awards_at(maximiser, weights)[1]
        worth = worths[indices] * allocation
        terms = [payments.sum(1), worth.sum(1), cost, (reach[indices] * (worth - payments)).sum(1)]
        pattern = np.isnan(values[indices][:, optional]) @ 2 ** np.arange(len(optional))
        return pattern, np.array(terms) * chances[indices].prod(axis=1)

    chunks = run_chunks(work, range(0, count, batch), "Solving", maximiser.effort.threaded)
    for pattern, terms in chunks:
        for row, term in zip(totals, terms, strict=True):
            row += np.bincount(pattern, term, len(row))
    out = np.tile(may, (totals.shape[1], 1))
    out[:, optional] = np.arange(len(out))[:, None] >> np.arange(len(optional)) & 1
    return _Sums(out, totals[:3], totals[3])
