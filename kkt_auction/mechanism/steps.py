"""Find where a bidder's share steps up with its level, by bisection or a parametric method.

With the other bids fixed, a bidder's share (its own allocation) never falls as its level rises. So
there is no step between two levels with equal shares, and nothing to solve there. Any other
interval of levels is split until each step lies between two adjacent levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.score_tables import concatenated
from kkt_auction.mechanism.rule import ScoreRule
from kkt_auction.solvers.shares import ShareCurves, Walk
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import CANCELLED
from kkt_auction.support.work import run_chunks

_NEARBY = 2  # so many probes go next to the known share, since the next step is often there
_GROUPS = 16  # enough to keep threads and a progress bar busy
_LEAST_SECONDS = 0.02  # the least work that is worth a group of its own


class Spans(NamedTuple):
    """Intervals of levels, each for one bidder at one profile, with its share at both ends.

    `low` and `high` index the concatenated weights of all bidders. A `low` just before a bidder's
    first level stands for not taking part, with a share of 0.
    """

    profile: Ints
    bidder: Ints
    low: Ints
    high: Ints
    low_share: Floats
    high_share: Floats

    def take(self, which: Ints | slice) -> Spans:
        """Select some of the spans, by indices or a slice."""
        return Spans(*(column[which] for column in self))  # type: ignore[arg-type]


def spans_below(
    rule: ScoreRule, curves: ShareCurves, levels: Ints, profile: Ints, bidder: Ints
) -> Spans:
    """Build for each bid (`profile[q]`, `bidder[q]`) the span of the steps up to its level.

    It starts below the first level that can win, with a share of 0. It ends at the bid's own level,
    or at a lower one that cost ranging shows to have the same share.
    """
    weights, offsets = concatenated(rule.bidders, "weights")
    low, own = offsets[bidder] - 1, offsets[bidder] + levels[profile, bidder]
    if rule.maximiser.downward_closed:  # a negative weight wins nothing, so skip that level
        low += weights[low + 1] < 0
    share, floor, _ = curves.here
    high = _first_level_above(weights, low, own, None if floor is None else floor[profile, bidder])
    return Spans(profile, bidder, low, high, np.zeros(len(low)), share[profile, bidder])


def spans_above(
    rule: ScoreRule, curves: ShareCurves, levels: Ints, profile: Ints, bidder: Ints
) -> Spans:
    """Build for each bid (`profile[q]`, `bidder[q]`) the span of the steps above its level.

    It starts at the last level known to have the bid's own share, and ends at the bidder's highest
    level, whose share is left as NaN. Empty spans are dropped.
    """
    weights, offsets = concatenated(rule.bidders, "weights")
    own, bids = levels[profile, bidder], (profile, bidder)
    top = offsets[bidder] + np.array([len(levels) for levels in rule.bidders])[bidder] - 1
    share, _, ceiling = curves.here
    ceiling = None if ceiling is None else np.where(own < 0, -np.inf, ceiling[bids])
    low = _last_level_below(weights, offsets[bidder] + own, top + 1, ceiling)
    spans = Spans(*bids, low, top, np.where(own < 0, 0, share[bids]), np.full(len(low), np.nan))
    return spans.take(np.flatnonzero(low < top))


def find_steps(rule: ScoreRule, curves: ShareCurves, spans: Spans, label: str) -> Spans:
    """Split the spans into pairs of adjacent levels that contain every step of the shares.

    A parametric method is used where `curves` has one, and bisection elsewhere. A `high_share` of
    NaN is solved for. Some pairs may have equal shares. `label` is shown on the progress bar.
    """
    count, weights = len(spans.low), concatenated(rule.bidders, "weights")[0]
    seconds = count * rule.maximiser.effort.search_seconds
    groups = max(min(_GROUPS, seconds / _LEAST_SECONDS), seconds / limits.STEPS_CHUNK_SECONDS, 1)
    size = max(curves.group, int(np.ceil(count / groups)))

    def work(start: int) -> Spans:
        group = spans.take(slice(start, start + size))
        if curves.walk is None:
            return _search(curves, weights, group)
        walked, rest = _walked(curves.walk, curves.walk_levels, weights, group)
        return joined([walked, _search(curves, weights, rest)])

    return joined(
        [spans.take(slice(0)), *run_chunks(work, range(0, count, size), label, curves.threaded)]
    )


def _walked(walk: Walk, fewest: int, weights: Floats, spans: Spans) -> tuple[Spans, Spans]:
    """Find the steps within each span by a parametric method, which visits its levels in order.

    Returns the steps found, and the spans that remain: those where the method gave up, and those
    that have fewer than `fewest` levels to solve.
    """
    upward = np.isnan(spans.high_share)
    open_ = np.flatnonzero(spans.high - spans.low + upward > fewest)
    ends = zip(spans.low[open_].tolist(), spans.high[open_].tolist(), upward[open_], strict=True)
    targets = [
        weights[low + 1 : high + 1] if up else weights[low + 1 : high][::-1]
        for low, high, up in ends
    ]
    found, left = [spans.take(slice(0))], np.ones(len(upward), bool)
    for k, shares in zip(
        open_, walk(spans.profile[open_], spans.bidder[open_], targets), strict=True
    ):
        if shares is not None:
            rest = shares if upward[k] else np.append(shares[::-1], spans.high_share[k])
            curve, left[k] = np.append(spans.low_share[k], rest), False
            at = np.flatnonzero(curve[1:] != curve[:-1])
            whose = np.full(len(at), spans.profile[k]), np.full(len(at), spans.bidder[k])
            found.append(
                Spans(*whose, spans.low[k] + at, spans.low[k] + at + 1, curve[at], curve[at + 1])
            )
    return joined(found), spans.take(np.flatnonzero(left))


def _search(curves: ShareCurves, weights: Floats, spans: Spans) -> Spans:
    """Bisect the spans until all have length one, dropping those with equal shares at both ends."""
    query, found = curves.make_query(), []
    nearby = 0 if curves.here.low is None else _NEARBY
    if len(unknown := np.flatnonzero(np.isnan(spans.high_share))):
        tops, spans = spans.take(unknown), spans._replace(high_share=spans.high_share.copy())
        spans.high_share[unknown] = query(tops.profile, tops.bidder, weights[tops.high])
    while True:
        single = spans.high - spans.low == 1
        found.append(spans.take(np.flatnonzero(single)))
        rises = np.abs(spans.high_share - spans.low_share) > CANCELLED * spans.high_share
        spans = spans.take(np.flatnonzero(~single & rises))
        if not len(spans.low):
            return joined(found)
        middle = (spans.low + spans.high) // 2
        if nearby:
            own = curves.here.share[spans.profile, spans.bidder]
            middle = np.where(spans.high_share > own, spans.low + 1, spans.high - 1)
            nearby -= 1
        share = query(spans.profile, spans.bidder, weights[middle])
        below = spans._replace(high=middle, high_share=share)
        above = spans._replace(low=middle, low_share=share)
        # Interleaving the halves keeps a profile's spans together, for the warm start.
        spans = Spans(*(np.column_stack(pair).ravel() for pair in zip(below, above, strict=True)))


def _first_level_above(weights: Floats, low: Ints, high: Ints, floor: Floats | None) -> Ints:
    """Find the first level in each interval (low, high] whose weight exceeds `floor`, by bisection.

    The result is `high` if there is no such level, or if `floor` is None.
    """
    while floor is not None and (open_ := high - low > 1).any():
        middle = (low + high) // 2
        above = open_ & (weights[middle] > floor)
        low, high = np.where(open_ & ~above, middle, low), np.where(above, middle, high)
    return high


def _last_level_below(weights: Floats, low: Ints, high: Ints, ceiling: Floats | None) -> Ints:
    """Find the last level in each interval [low, high) whose weight is below `ceiling`.

    The result is `low` if there is no such level, or if `ceiling` is None.
    """
    if ceiling is None:
        return low
    return _first_level_above(weights, low, high, np.nextafter(ceiling, -np.inf)) - 1


def joined(parts: list[Spans]) -> Spans:
    """Concatenate several `Spans` into one."""
    return Spans(*map(np.concatenate, zip(*parts, strict=True)))
