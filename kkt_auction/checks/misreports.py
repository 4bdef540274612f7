"""Check at given bids that no misreport pays, and that each payment is the formula's.

Both follow from a bidder's share at each of its levels. Where that is cheap, every level is solved
on its own. Otherwise the steps are searched for, as `run` does but over all levels, and solves at
some of the levels check the search. That keeps the cost within a few times that of `run`.
"""

from __future__ import annotations

import math

import numpy as np

from kkt_auction.bidders.bids import value_indices, values_of
from kkt_auction.bidders.priors import value_scales
from kkt_auction.bidders.score_tables import concatenated, each, levels_at
from kkt_auction.checks.certificate import TRUTHFULNESS, Collector
from kkt_auction.cones.residuals import SLACKNESS
from kkt_auction.mechanism.payments import paid_beyond
from kkt_auction.mechanism.rule import ScoreRule
from kkt_auction.mechanism.running import Awards, profiles_at_a_time
from kkt_auction.mechanism.steps import find_steps, joined, spans_above, spans_below
from kkt_auction.solvers.shares import displaced, penalised, share_curves, shares_at
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import track

_LOSERS, _SPOT_CHECKS = 0.5, 1 / 32  # for each winner
_TRACED = (
    "Between two values with equal shares, the search took the share as constant, as it must be. "
    "{} misreports were solved on their own as well."
)


def check_misreports(
    found: Collector, rule: ScoreRule, bids: Floats, awards: Awards, seconds: float
) -> tuple[int, list[str]]:
    """How many of the bids were checked, and any notes. `seconds` is what counts as cheap."""
    maximiser, bidders = rule.maximiser, rule.bidders
    weights, allocation, _ = map(np.atleast_2d, awards)
    # Winners first: theirs are the payments that can be wrong.
    random, winners = np.random.default_rng(0), np.count_nonzero(allocation)
    shuffled = random.permutation(weights.size)
    queue = shuffled[np.argsort(allocation.ravel()[shuffled] == 0, kind="stable")]
    sizes = np.array([len(bidder) for bidder in bidders])
    costs = sizes[queue % len(bidders)] * maximiser.effort.seconds
    cheap = int(np.searchsorted(np.cumsum(costs), seconds))
    tried = min(
        len(queue),
        max(
            cheap,
            int(seconds / maximiser.effort.search_seconds),
            math.ceil((1 + _LOSERS) * winners),
            1,
        ),
    )

    rows, who = np.divmod(np.sort(queue[:tried]), len(bidders))
    level_weights, offsets = concatenated(bidders, "weights")
    starts, bid = np.cumsum(sizes[who]) - sizes[who], np.repeat(np.arange(tried), sizes[who])
    own = level_weights[offsets[who][bid] + np.arange(len(bid)) - starts[bid]]
    indices, notes = value_indices(bidders, bids), []
    if tried <= cheap:
        shares = shares_at(maximiser, weights, rows[bid], who[bid], own)
    else:
        levels = levels_at(bidders, indices)
        shares, stepping = _traced(rule, weights, levels, rows, who, starts, len(bid))
        near = np.union1d(stepping, np.maximum(stepping - 1, 0)) if len(stepping) else starts
        spots = np.sort(random.permutation(near)[: max(1, int(_SPOT_CHECKS * winners), cheap)])
        shares[spots] = shares_at(maximiser, weights, rows[bid[spots]], who[bid[spots]], own[spots])
        notes.append(_TRACED.format(f"{len(spots):,}"))
    beyond = _owed_beyond(rule, weights, allocation, rows, who, max(cheap, _SPOT_CHECKS * winners))
    _note_gains(found, rule, bids, awards, rows, who, shares, starts, beyond)
    return tried, notes


def _owed_beyond(
    rule: ScoreRule, weights: Floats, allocation: Floats, rows: Ints, who: Ints, solves: float
) -> Floats:
    """Compute what each of these bids owes for the share that it gains beyond its last threshold.

    That is b·a(b) − t·a(t) − (V(b) − V(t)) / m, for the optimal value V. A ranking domain has a
    formula for it, which `run` uses, and of which only so many `solves` check a part.
    """
    tops, owed = each(rule.bidders, "weights"), np.zeros(len(rows))
    asked = np.flatnonzero((weights[rows, who] > tops[who]) & (allocation[rows, who] > 0))
    if not len(asked):
        return owed
    maximiser, bids = rule.maximiser, (rows[asked], who[asked])
    found, solved = np.empty((2, len(asked))), np.arange(len(asked))
    if maximiser.ranks:
        found[:] = maximiser.ranks.displace(weights, allocation, *bids, tops[bids[1]])
        solved = np.random.default_rng(0).permutation(solved)[: max(1, int(solves))]
    row, i = bids[0][solved], bids[1][solved]
    found[:, solved] = displaced(maximiser, weights, allocation, row, i, tops[i])
    intercepts, slopes = (each(rule.bidders, name)[bids[1]] for name in ("intercept", "slope"))
    owed[asked] = (found[1] - intercepts * (allocation[bids] - found[0])) / slopes
    return owed


def _traced(
    rule: ScoreRule, weights: Floats, levels: Ints, rows: Ints, who: Ints, starts: Ints, size: int
) -> tuple[Floats, Ints]:
    """For each bid in turn, from its `starts`: its share at each level. And where those step up."""
    maximiser, shares = rule.maximiser, np.zeros(size)
    offsets = concatenated(rule.bidders, "weights")[1]
    origins = np.zeros(weights.shape, np.int64)
    origins[rows, who] = starts - offsets[who]
    stepping: list[Ints] = []
    firsts = range(0, len(weights), profiles_at_a_time(maximiser))
    for first in track(firsts, len(firsts), "Verifying"):
        part = slice(first, first + firsts.step)
        chosen = (rows >= part.start) & (rows < part.stop)
        curves = share_curves(maximiser, weights[part], penalised(maximiser, weights[part]))
        curves = paid_beyond(rule, curves, weights[part])[0]
        bids = rows[chosen] - first, who[chosen]
        won = (curves.here.share[bids] > 0) & (levels[part][bids] >= 0)
        below = spans_below(rule, curves, levels[part], bids[0][won], bids[1][won])
        spans = joined([below, spans_above(rule, curves, levels[part], *bids)])
        steps = find_steps(rule, curves, spans, "Trying misreports")
        steps = steps.take(np.flatnonzero(steps.high_share != steps.low_share))
        stepping.append(origins[part][steps.profile, steps.bidder] + steps.high)
        shares[stepping[-1]] = steps.high_share
    latest = np.zeros(size, np.int64)
    for known in (starts, *stepping):
        latest[known] = known
    return shares[np.maximum.accumulate(latest)], np.concatenate(stepping)


def _note_gains(
    found: Collector,
    rule: ScoreRule,
    bids: Floats,
    awards: Awards,
    rows: Ints,
    who: Ints,
    shares: Floats,
    starts: Ints,
    beyond: Floats,
) -> None:
    _, allocation, payments = map(np.atleast_2d, awards)
    indices, most = value_indices(rule.bidders, bids), np.abs(allocation).max(axis=0)
    np.fmax.at(most, who, np.fmax.reduceat(shares, starts))
    units = rule.maximiser.checker.allocation_scales(most[None])
    (values, offsets), (of_value, _) = (
        concatenated(rule.bidders, name) for name in ("values", "of_value")
    )
    lengths = np.array([len(bidder.values) for bidder in rule.bidders])[who]
    true_values = np.nan_to_num(values_of(rule.bidders, bids))
    for length in np.unique(lengths):  # a row for each bid, and a column for each value
        chosen = np.flatnonzero(lengths == length)
        place = row, i = rows[chosen], who[chosen]
        own, columns = indices[place], offsets[i, None] + np.arange(length)
        told, won = values[columns], shares[starts[chosen, None] + of_value[columns]]
        owed = np.cumsum(told * np.diff(won, axis=1, prepend=0), axis=1)
        value, scales = true_values[place][:, None], value_scales(told) * units[i, None]
        utility = value[:, 0] * allocation[place] - payments[place]
        gains = (value * won - owed - utility[:, None]) / np.maximum(
            scales, np.abs(value) * units[i, None]
        )
        truth = np.arange(len(own)), np.maximum(own, 0)
        # Beyond the last threshold, the bid sets the scale. One who did not bid told no lie.
        rising = each(rule.bidders, "slope")[i] > 0
        scales[truth] = np.maximum(scales[truth], rising * np.abs(value[:, 0]) * units[i])
        gains[np.isnan(np.atleast_2d(bids)[place])] = 0
        lies = np.maximum(gains.max(axis=1), -utility / scales[truth])
        excess = np.abs(payments[place] - np.where(own < 0, 0, owed[truth] + beyond[chosen]))
        excess /= scales[truth]
        for condition, what, residuals in (
            (TRUTHFULNESS, "a lie by", lies),
            (SLACKNESS, "payment of", excess),
        ):
            worst = np.argmax(residuals)  # NaN wins
            found.note(
                condition,
                residuals[worst],
                f"{what} {found.names[i[worst]]!r}",
                indices[row[worst]],
            )
