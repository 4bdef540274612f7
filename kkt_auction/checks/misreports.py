"""At given bids: does any lie pay, and is each payment the formula's?

Both follow from a bidder's share at each of its levels. Where that is cheap, every level is solved
on its own. Otherwise the steps are searched for, as `run` does but over all levels, and solves at
some of the levels check the search. That keeps the cost within a few times that of `run`.
"""

from __future__ import annotations

import math

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.levels import levels_at, pooled
from kkt_auction.bidders.priors import value_scales
from kkt_auction.checks.certificate import TRUTHFULNESS, Collector
from kkt_auction.cones.residuals import SLACKNESS
from kkt_auction.mechanism.payments import payments_along
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.running import Awards, profiles_at_a_time
from kkt_auction.mechanism.steps import find_steps, joined, spans_above, spans_below
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import track

_LOSERS, _SPOT_CHECKS = 0.5, 1 / 32  # for each winner
_BOOKKEEPING_SECONDS = 1e-4  # for each bid
_TRACED = (
    "Between two values with equal shares, the search took the share as constant, as it must be. "
    "{} misreports were solved on their own as well."
)


def check_misreports(
    found: Collector, rule: Rule, bids: Floats, awards: Awards, seconds: float
) -> tuple[int, list[str]]:
    """How many of the bids were checked, and any notes. `seconds` is what counts as cheap."""
    maximiser, bidders = rule.maximiser, rule.bidders
    weights, allocation, _ = map(np.atleast_2d, awards)
    # Winners first: theirs are the payments that can be wrong.
    random, winners = np.random.default_rng(0), np.count_nonzero(allocation)
    shuffled = random.permutation(weights.size)
    queue = shuffled[np.argsort(allocation.ravel()[shuffled] == 0, kind="stable")]
    sizes = np.array([len(bidder) for bidder in bidders])
    costs = sizes[queue % len(bidders)] * maximiser.seconds + _BOOKKEEPING_SECONDS
    cheap = int(np.searchsorted(np.cumsum(costs), seconds))
    tried = min(len(queue), max(cheap, math.ceil((1 + _LOSERS) * winners), 1))

    rows, who = np.divmod(np.sort(queue[:tried]), len(bidders))
    level_weights, offsets = pooled(bidders, "weights")
    starts, bid = np.cumsum(sizes[who]) - sizes[who], np.repeat(np.arange(tried), sizes[who])
    own = level_weights[offsets[who][bid] + np.arange(len(bid)) - starts[bid]]
    indices, notes = value_indices(bidders, bids), []
    if tried <= cheap:
        shares = maximiser.respond(weights, rows[bid], who[bid], own)
    else:
        rises = _traced_rises(
            rule, weights, levels_at(bidders, indices), rows, who, starts, len(bid)
        )
        shares = np.concatenate([part.cumsum() for part in np.split(rises, starts[1:])])
        # A wrong search would most likely misplace a step, so look on either side of those.
        stepping = np.flatnonzero(rises)
        near = np.union1d(stepping, np.maximum(stepping - 1, 0)) if len(stepping) else starts
        spots = np.sort(random.permutation(near)[: max(1, int(_SPOT_CHECKS * winners), cheap)])
        shares[spots] = maximiser.respond(weights, rows[bid[spots]], who[bid[spots]], own[spots])
        notes.append(_TRACED.format(f"{len(spots):,}"))
    _note_gains(found, rule, bids, awards, rows, who, np.split(shares, starts[1:]))
    return tried, notes


def _traced_rises(
    rule: Rule, weights: Floats, levels: Ints, rows: Ints, who: Ints, starts: Ints, size: int
) -> Floats:
    """For each bid in turn, from its `starts`: how much its share rises at each level."""
    maximiser, rises = rule.maximiser, np.zeros(size)
    level_weights, offsets = pooled(rule.bidders, "weights")
    origins = np.zeros(weights.shape, np.int64)
    origins[rows, who] = starts - offsets[who]
    firsts = range(0, len(weights), profiles_at_a_time(maximiser))
    for first in track(firsts, len(firsts), "Verifying"):
        part = slice(first, first + firsts.step)
        chosen = (rows >= part.start) & (rows < part.stop)
        curves = maximiser.curves(weights[part], maximiser.deter(weights[part]))
        bids = rows[chosen] - first, who[chosen]
        won = (curves.here.share[bids] > 0) & (levels[part][bids] >= 0)
        below = spans_below(rule, curves, levels[part], bids[0][won], bids[1][won])
        spans = joined([below, spans_above(rule, curves, levels[part], *bids)])
        steps = find_steps(curves, level_weights, spans, "Trying misreports")
        places = origins[part][steps.profile, steps.bidder] + steps.high
        np.add.at(rises, places, steps.high_share - steps.low_share)
    return rises


def _note_gains(
    found: Collector,
    rule: Rule,
    bids: Floats,
    awards: Awards,
    rows: Ints,
    who: Ints,
    by_level: list[Floats],
) -> None:
    _, allocation, payments = map(np.atleast_2d, awards)
    bids, indices = np.atleast_2d(bids), value_indices(rule.bidders, bids)
    most = np.abs(allocation).max(axis=0)
    np.fmax.at(most, who, [shares.max() for shares in by_level])
    units = rule.maximiser.judge.scales(most[None])
    for row, i, shares in zip(rows, who, by_level, strict=True):
        bidder, k = rule.bidders[i], indices[row, i]
        value, scales = bids[row, i], value_scales(bidder.prior) * units[i]
        shares = shares[bidder.of_value]
        owed = payments_along(bidder.prior.values, shares)
        utility = value * allocation[row, i] - payments[row, i]
        gains = (value * shares - owed - utility) / np.maximum(scales, abs(value) * units[i])
        name, scale = found.names[i], scales[max(k, 0)]
        found.note(
            TRUTHFULNESS, max(gains.max(), -utility / scale), f"a lie by {name!r}", indices[row]
        )
        excess = abs(payments[row, i] - (owed[k] if k >= 0 else 0)) / scale
        found.note(SLACKNESS, excess, f"payment of {name!r}", indices[row])
