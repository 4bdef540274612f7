"""Caveats for a summary: ties that the bidders' order decides, and revenue from few samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from kkt_auction.bidders.bids import is_beyond, scored, values_of
from kkt_auction.bidders.priors import Prior, sample_counts, sells
from kkt_auction.bidders.score_tables import concatenated, weights_at
from kkt_auction.mechanism.rule import Rule, ScoreRule
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.shares import awards_at
from kkt_auction.support.arrays import Floats, counted
from kkt_auction.support.errors import SolverError, advice
from kkt_auction.support.tolerances import CLEAR_OF_TIE, SOLVER_ERROR, SUM_ERROR

_GROUPS, _PROFILES = 4, 16  # how many groups of twins are tried, and at how many profiles
_FEW_SAMPLES = 10
_MOVED = 0.01  # of a share; on a curved domain any rounding moves every share a little


def twins_of(rule: Rule) -> list[list[int]]:
    """The largest groups of identical bidders that a tie could tell apart."""
    if rule.maximiser.curved:
        return []
    keys = {
        b: (b.values.tobytes(), b.prior.probabilities.tobytes(), b.net.tobytes())
        for b in set(rule.bidders)
    }
    twins: dict[tuple[bytes, ...], list[int]] = {}
    for i, bidder in enumerate(rule.bidders):
        twins.setdefault(keys[bidder], []).append(i)
    return sorted((g for g in twins.values() if len(g) > 1), key=len, reverse=True)[:_GROUPS]


def order_dependent_pair(
    rule: Rule, groups: list[list[int]], solves: int
) -> tuple[int, int] | None:
    """Two twins whose order decides a tie, the winner first. None if that many solves find none.

    Equal priors are not enough, since the domain may tell two bidders apart. So we look for a
    profile where they bid the same and the earlier gets more, and where the slightest rise of the
    later one's weight turns that round.
    """
    maximiser, count = rule.maximiser, min(_PROFILES, solves // (2 * len(groups)))
    pool, starts = concatenated(rule.bidders, "weights")
    sizes, random = np.array(list(map(len, rule.bidders))), np.random.default_rng(0)
    for group in groups:
        levels = random.integers(sizes, size=(count, len(sizes)))
        levels[0] = 0
        levels[0, group] = sizes[group] - 1
        levels[:, group] = levels[:, group[:1]]
        if pair := _witness(maximiser, pool[starts + levels], group[0], group[-1]):
            return pair
    return None


def _witness(maximiser: Maximiser, weights: Floats, i: int, j: int) -> tuple[int, int] | None:
    least, shares = maximiser.tolerance**0.5 * maximiser.least_units[i], maximiser.allocate(weights)
    uneven = shares[:, i] > shares[:, j] + least
    if not uneven.any():
        return None
    weights, shares = weights[uneven], shares[uneven]
    weights[:, j] += CLEAR_OF_TIE * np.where(weights.any(axis=1), np.abs(weights).max(axis=1), 1)
    swapped = np.abs(maximiser.allocate(weights)[:, j] - shares[:, i]) <= least
    return (i, j) if swapped.any() else None


def decisive_samples(
    priors: Sequence[Prior], alpha: float, interim_payments: Sequence[Floats] | None
) -> tuple[int, int] | None:
    """If a handful of samples bring in over half of the revenue: how many, and out of how many.

    Without the payments, it is the samples that can win at all that are counted.
    """
    found = {p: sample for p in priors if not sells(p) and (sample := sample_counts(p))}
    # Bidders may have equal priors that were made one by one, from the same samples.
    keys = {
        prior: (prior.probabilities.tobytes(), e.counts.tobytes()) for prior, e in found.items()
    }
    one_each = {key: prior for prior, key in keys.items()}
    counts = np.concatenate([found[prior].counts for prior in one_each.values()])
    if interim_payments is None:
        served = np.concatenate([prior.iron(alpha).values >= 0 for prior in one_each.values()])
        needed = counts[served].sum()
    else:
        earned, total = dict.fromkeys(one_each, 0 * counts[0]), 0.0
        for prior, paid in zip(priors, interim_payments, strict=True):
            paid = np.maximum(paid, 0)
            total += float(prior.probabilities @ paid)
            if prior in keys:
                earned[keys[prior]] = earned[keys[prior]] + prior.probabilities * paid
        each = np.concatenate(list(earned.values())) / np.maximum(counts, 1)
        order = np.argsort(-each)
        brought = np.append(0, np.cumsum((each * counts)[order]))
        if not brought[-1] > total / 2:
            return None
        needed = np.floor(np.interp(total / 2, brought, np.append(0, np.cumsum(counts[order])))) + 1
    return (int(needed), round(counts.sum())) if 0 < needed <= _FEW_SAMPLES else None


def beyond_prior_notes(rule: ScoreRule, bids: Floats) -> list[str]:
    """Say whether a bid lies beyond its prior, for a result that has no rules to run it by."""
    if not is_beyond(rule.bidders, values_of(rule.bidders, bids)).any():
        return []
    return [
        "A bid better than any in its prior was treated as the best one there. To tell such bids "
        "apart, widen that prior."
    ]


def rounding_notes(
    rule: ScoreRule,
    bids: Floats,
    allocation: Floats,
    affordable: Callable[[float, str], bool],
    seconds: float,
) -> list[str]:
    """Say where an award hangs on the rounding of a bid, or on a bid beyond the prior.

    Each kind of bid in turn gets the weight that it would have on a finer or a wider prior: between
    values the interpolated one, and beyond them one that goes on with slope 1. A note is made if
    some share then moves by over a hundredth. Each such solve takes `seconds`, and `affordable` is
    asked whether there is time for them.
    """
    values, (indices, weights) = values_of(rule.bidders, bids), scored(rule.bidders, bids)
    noise = SUM_ERROR * np.abs(values)
    off = np.abs(values - weights_at(rule.bidders, indices, "values")) > noise
    better, worse = is_beyond(rule.bidders, values), off & (indices < 0)
    exact = weights.copy()
    for i in np.flatnonzero(off.any(axis=0)).tolist():
        table, own = rule.bidders[i], values[:, i]
        exact[:, i] = (
            np.interp(own, table.values, table.net) + own - own.clip(*table.values[[0, -1]])
        )
    run = advice(
        python="auction.rules().run(bids)", command_line="the file that `kkt-auction rules` writes"
    )
    causes = {
        "A bid better than any in its prior was scored as the best one there": (
            better,
            f"To let the better bid win, use {run}.",
        ),
        "A bid worse than any in its prior was left out": (worse, "To admit it, widen that prior."),
        "Bids were rounded to the values of their priors": (
            off & ~better & ~worse,
            "To tell close bids apart, make the priors with a small tick.",
        ),
    }
    notes, shares = [], np.atleast_2d(allocation)
    for cause, (moved, remedy) in causes.items():
        rows = np.flatnonzero(moved.any(axis=1))
        if not len(rows) or not affordable(len(rows) * seconds, "the effect of rounding"):
            continue
        with suppress(SolverError):  # a note is not worth failing to print for
            other = awards_at(rule.maximiser, np.where(moved, exact, weights)[rows])[0]
            least = (
                _MOVED * np.maximum(other, shares[rows]) + SOLVER_ERROR * rule.maximiser.least_units
            )
            if count := int((np.abs(other - shares[rows]) > least).any(axis=1).sum()):
                where = f" in {counted(count, 'profile')}" * (bids.ndim == 2)
                notes.append(f"{cause}, and that decided an award{where}. {remedy}")
    return notes
