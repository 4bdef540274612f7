"""Compute interim allocations on a ranking domain from order statistics, without enumeration.

An *event* is one level of one bidder. List the events by priority: falling weight, then index. At
an event, each other bidder j is ahead with the probability q_j of its earlier events, so the number
ahead has the generating function Π_j (1 − q_j + q_j x). The interim share is the mean of the rate
at that rank.

Dividing a bidder's own factor out of a running product would be unstable, and fails on underflow.
Instead we halve the list recursively, and on the way down multiply in the factor of each bidder
that has no event left in the range. For E events that is O(E log E) multiplications, of
non-negative numbers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kkt_auction.bidders.levels import Levels
from kkt_auction.mechanism.expectations.tied_ranks import shared, sharing_seconds, standings
from kkt_auction.solvers.ranking import Ranks
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.work import run_chunks


def _bonus(rates: Floats) -> Floats:
    """Return the excess of each rank's rate over the last rate, for the ranks where it is positive.

    Every served bidder gets at least the last rate, so only these ranks' probabilities are needed.
    """
    return np.asarray(rates[rates > rates[-1]] - rates[-1])


def seconds_by_ranks(ranks: Ranks, bidders: Sequence[Levels]) -> float:
    """Estimate the time that `interim_by_ranks` takes on one core."""
    tracked = len(_bonus(ranks.rates))
    seconds = rank_seconds(tracked, sum(map(len, bidders)), len(bidders))
    return seconds + (sharing_seconds(tracked, bidders) if ranks.shared else 0)


def rank_seconds(ranks: int, levels: int, bidders: int) -> float:
    """Estimate the time to find the probabilities of the first `ranks` ranks at `levels` levels."""
    return levels * math.log2(2 * bidders) * (2e-8 + 1e-9 * ranks)


def end_to_end(bidders: Sequence[Levels]) -> tuple[Floats, Floats, Ints]:
    """Concatenate the bidders' weights and `standings`, and return where each bidder's end."""
    factors = {bidder: standings(bidder.probabilities) for bidder in set(bidders)}
    weights = np.concatenate([bidder.weights for bidder in bidders])
    chances = np.concatenate([factors[bidder] for bidder in bidders])
    return weights, chances, np.cumsum([len(bidder) for bidder in bidders])


def interim_by_ranks(ranks: Ranks, bidders: Sequence[Levels]) -> list[Floats]:
    """Compute each bidder's interim allocation at each of its levels, under the ranks' tie rule."""
    rates, (weights, chances, ends) = ranks.rates, end_to_end(bidders)
    ordered = np.split(shares_in_order(ranks, weights, chances, ends), ends[:-1])
    if not ranks.shared or not len(_bonus(rates)):
        return ordered
    return shared(ordered, lambda _: _bonus(rates), rates[-1], ranks.lowest, bidders)


def shares_in_order(ranks: Ranks, weights: Floats, chances: Floats, ends: Ints) -> Floats:
    """Compute the interim allocation at every level, when ties go to the first bidder.

    `weights`, `chances` and `ends` are as `end_to_end` returns them, and the result is by level
    too.
    """
    rates, served = ranks.rates, weights >= ranks.lowest
    base = np.where(served, rates[-1], 0)
    return base + expected_by_rank(_bonus(rates), weights, chances, ends, served)


def expected_by_rank(
    bonus: Floats, weights: Floats, chances: Floats, ends: Ints, served: Bools
) -> Floats:
    """Compute the expectation of `bonus[rank]` for a bidder at each level, with ties to the first.

    Ranks count from 0, and those past the end of `bonus` give 0. `served` must mark the levels
    above some threshold, and the others give 0. The remaining arrays come from `end_to_end`.
    """
    return rank_sums(bonus, np.zeros(len(weights)), weights, chances, ends, served)[0]


def rank_sums(
    bonus: Floats, mass: Floats, weights: Floats, chances: Floats, ends: Ints, served: Bools
) -> tuple[Floats, Floats]:
    """Multiply the matrix P of rank probabilities by a vector on each side, without forming it.

    P[l, r] is the probability that a bidder at level l has r others ahead, or 0 if l is not
    `served`. Returns P·bonus, by level, and mass·P, by rank.
    """
    plain = np.ones(len(weights), np.int64), np.zeros((len(weights), 0))
    by_level, by_rank = _sums(weights, chances, ends, served, bonus, mass, *plain)
    return by_level[0], by_rank


def merit_sums(
    prices: Floats,
    chances: Floats,
    ends: Ints,
    blocks: Ints,
    supply: Floats,
    supply_costs: Floats,
    load_costs: Floats,
) -> Floats:
    """Compute the expected quantity that each level gets in a merit order, and the cost it adds.

    The quantity is clip(supply − load, 0, block), where the load is the sum of the blocks ahead,
    all in lattice steps. `load_costs` has the cost of each whole load up to the greatest supply,
    and `supply_costs` the cost of each level's supply. The result has shape (2, levels).
    """
    filling = np.column_stack([supply, supply_costs])
    return _sums(prices, chances, ends, supply > 0, load_costs, 0 * supply, blocks, filling)[0]


def _sums(
    weights: Floats,
    chances: Floats,
    ends: Ints,
    served: Bools,
    by_rank: Floats,
    mass: Floats,
    blocks: Ints,
    filling: Floats,
) -> tuple[Floats, Floats]:
    """Sort the served levels by priority, and run the kernel `_rank_sums` over them in chunks.

    Returns the sums by level, of shape (2, levels), and the sums by rank. `filling` has no columns
    for `rank_sums`. For `merit_sums` it holds each level's supply and that supply's cost.
    """
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(served)]
    events, found = len(order), np.zeros((2, len(weights)))
    if not events or not len(by_rank):
        return found, np.zeros(len(by_rank))
    turn = np.full(len(weights) + 1, events)
    turn[order] = np.arange(events)
    earlier, later = turn[order + 1], turn[order - 1]  # the same bidder's neighbouring events
    earlier[np.isin(order, ends - 1)] = -1
    later[np.isin(order, np.append(0, ends[:-1]))] = events
    by_event: list[Any] = [
        np.ascontiguousarray(array[order]) for array in (chances, blocks, mass, filling)
    ]

    kernel, seconds = _rank_sums, rank_seconds(len(by_rank), len(weights), len(ends))
    if seconds > limits.INTERPRETED_SECONDS:
        from kkt_auction.support.jit import compiled

        kernel = compiled(kernel)
    size = -(-events // math.ceil(seconds / limits.RANKING_CHUNK_SECONDS))

    def work(start: int) -> tuple[Floats, Floats]:
        return kernel(earlier, later, by_rank, start, min(start + size, events), *by_event)

    parts = zip(*run_chunks(work, range(0, events, size), "Ranking", True), strict=True)
    found[:, order] = np.hstack(next(parts))
    return found, np.sum(next(parts), axis=0)


def _rank_sums(
    earlier: Ints,
    later: Ints,
    bonus: Floats,
    start: int,
    stop: int,
    chances: Floats,
    steps: Ints,
    mass: Floats,
    filling: Floats,
) -> tuple[Floats, Floats]:
    """Find the distribution of the load ahead of events `start` to `stop`, by divide and conquer.

    Each distribution is reduced at once to the sums of `rank_sums`, or to those of `merit_sums` if
    `filling` has columns. `earlier` and `later` index the same bidder's neighbouring events, and
    `steps` is what a bidder adds to the load when it is ahead. numba can compile this function.
    """
    ranks = len(bonus)
    by_event, by_rank = np.zeros((2, stop - start)), np.zeros(ranks)
    # One stack entry per depth: the range, the enclosing range, and the distribution of the
    # load ahead among bidders with no event in the range. Entry 0 is a spare zero.
    ranges = np.zeros((66, 5), np.int64)
    counts = np.zeros((66, ranks + 1))
    counts[0, 1] = 1.0
    ranges[0, 0], ranges[0, 1], ranges[0, 3], ranges[0, 4] = start, stop, len(earlier), 1
    top = 1
    while top:
        top -= 1
        low, high, outer_low, outer_high, depth = ranges[top]
        now = counts[depth]
        for rank in range(ranks + 1):
            now[rank] = counts[depth - 1, rank]
        first, last = 1, ranks  # outside these, the distribution is zero
        while last > 1 and now[last] == 0:
            last -= 1
        for place in range(outer_low, outer_high - (high - low)):
            event = place if place < low else place + high - low
            if event < low and later[event] >= high:
                behind, ahead = chances[event, 2], chances[event, 3]
            elif event >= high and earlier[event] < outer_low:
                behind, ahead = chances[event, 0], chances[event, 1]
            else:
                continue
            step = steps[event]
            last = min(last + step, ranks)
            for rank in range(last, first + step - 1, -1):
                now[rank] = now[rank] * behind + now[rank - step] * ahead
            for rank in range(first, min(first + step, last + 1)):
                now[rank] *= behind
            while first <= last and now[first] < 1e-300:  # subnormal numbers are very slow
                now[first] = 0.0
                first += 1
            while first <= last and now[last] < 1e-300:
                now[last] = 0.0
                last -= 1
            if first > last:
                break
        if first > last:
            continue
        if high - low == 1 and filling.shape[1]:
            supply, supply_cost = filling[low, 0], filling[low, 1]
            for load in range(first - 1, min(last, math.ceil(supply))):
                full = load + steps[low]
                added = (bonus[full] if full < supply else supply_cost) - bonus[load]
                by_event[0, low - start] += now[load + 1] * (min(full, supply) - load)
                by_event[1, low - start] += now[load + 1] * added
        elif high - low == 1:
            for rank in range(first, last + 1):
                by_event[0, low - start] += now[rank] * bonus[rank - 1]
                by_rank[rank - 1] += now[rank] * mass[low]
        if high - low == 1:
            continue
        middle = (low + high) // 2
        for half in range(2):
            ranges[top, 0], ranges[top, 1] = (middle, high) if half else (low, middle)
            ranges[top, 2], ranges[top, 3], ranges[top, 4] = low, high, depth + 1
            top += 1
    return by_event, by_rank
