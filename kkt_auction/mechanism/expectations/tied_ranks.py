"""Interim allocations on a ranking domain when bidders who tie share their ranks equally.

Sharing equally is, on average, a random order among them. If only twins can meet at a weight, each
gets the mean of what they get in the fixed order. Otherwise let the bidder draw u, uniform on
[0, 1]. Another is then ahead with probability q_j + u t_j, where t_j is that of a tie, and the
share is the integral over u of the rates averaged over  Π_j (1 − q_j − u t_j + (q_j + u t_j) x).

That is a polynomial in u. With T = Σ t_j it is at most exp(T(|u| + |1 − u| − 1)) for complex u, so
Gauss's rule with √(20 T) nodes and a few more is exact to rounding, however many bidders there are.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from kkt_auction.bidders.ironing import survival
from kkt_auction.bidders.levels import Levels
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import track

_SPARE_NODES = 8


def standings(probabilities: Floats) -> Floats:
    """By level: the chances of being behind and ahead before its event, then after it."""
    above, below = survival(probabilities), survival(probabilities[::-1])[::-1]
    return np.array([below + probabilities, above, below, above + probabilities]).T


def sharing_seconds(ranks: int, bidders: Sequence[Levels]) -> float:
    """The rough cost of `shared`, on one core."""
    copies = Counter(bidders)
    _, place, kinds = np.unique(
        np.concatenate([kind.weights for kind in copies]), return_inverse=True, return_counts=True
    )
    counts = np.repeat(list(copies.values()), list(map(len, copies)))
    members = np.bincount(place, counts)
    expected = np.bincount(place, counts * np.concatenate([kind.probabilities for kind in copies]))
    steps = len(bidders) + 3 * members * _node_counts(members, expected)
    return float((steps * (2e-9 + 1e-9 * ranks))[kinds > 1].sum())


def _node_counts(members: Any, expected: Any) -> Any:
    return np.ceil(np.minimum(members / 2, np.sqrt(20 * expected) + _SPARE_NODES))


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def shared(
    ordered: list[Floats],
    bonus: Callable[[float], Floats],
    base: float,
    lowest: float,
    bidders: Sequence[Levels],
) -> list[Floats]:
    """From the shares by level in the fixed order. Weights below `lowest` get nothing.

    At a given weight, `bonus` is what each rank gets above the `base`.
    """
    twins: dict[Levels, list[Floats]] = {}
    for bidder, shares in zip(bidders, ordered, strict=True):
        twins.setdefault(bidder, []).append(shares)
    sizes, copies = list(map(len, twins)), np.array([len(rows) for rows in twins.values()])
    means = np.concatenate([np.mean(rows, axis=0) for rows in twins.values()])
    weights = np.concatenate([kind.weights for kind in twins])
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights >= lowest)]
    edges = np.flatnonzero(np.diff(weights[order], prepend=np.inf, append=-np.inf))

    if len(mixed := np.flatnonzero(np.diff(edges) > 1)):
        kernel = _mean_bonus
        if sharing_seconds(len(bonus(weights[order[0]])), bidders) > limits.INTERPRETED_SECONDS:
            from kkt_auction.support.jit import compiled

            kernel = compiled(kernel)
        kind = np.repeat(np.arange(len(sizes)), sizes)[order]
        chances = np.concatenate([standings(k.probabilities) for k in twins])[order]
        tie = np.concatenate([k.probabilities for k in twins])[order]
        standing, passed = np.tile([1.0, 0.0], (len(sizes), 1)), 0
        for group in track(mixed, len(mixed), "Sharing ties"):
            now = slice(edges[group], edges[group + 1])
            standing[kind[passed : now.start]] = chances[passed : now.start, 2:]  # the last counts
            members, passed = kind[now], now.start
            nodes = _gauss(int(_node_counts(copies[members].sum(), copies[members] @ tie[now])))
            ends, rates = np.ascontiguousarray(chances[now]), bonus(weights[order[now.start]])
            means[order[now]] = base + kernel(standing, copies, members, ends, rates, *nodes)
    by_kind = dict(zip(twins, np.split(means, np.cumsum(sizes)[:-1]), strict=True))
    return [by_kind[bidder] for bidder in bidders]


def _mean_bonus(
    standing: Floats,
    copies: Ints,
    members: Ints,
    ends: Floats,
    bonus: Floats,
    nodes: Floats,
    weights: Floats,
) -> Floats:
    """For the kinds that are `members` of one tie, whose `standings` there are `ends`."""
    ranks, result = len(bonus), np.zeros(len(members))

    def multiply(counts: Floats, behind: float, ahead: float) -> None:
        for rank in range(ranks - 1, -1, -1):
            count = counts[rank] * behind + (counts[rank - 1] * ahead if rank else 0.0)
            counts[rank] = count if count > 1e-300 else 0.0  # subnormal numbers are very slow

    outside, others = copies.copy(), np.zeros(ranks)
    outside[members], others[0] = 0, 1.0
    for kind in range(len(outside)):
        for _ in range(outside[kind] if standing[kind, 1] else 0):
            multiply(others, standing[kind, 0], standing[kind, 1])
    before = np.empty((len(members), ranks))
    for node in range(len(nodes) if others.any() else 0):
        u, counts = nodes[node], others.copy()
        behind, ahead = (1 - u) * ends[:, 0] + u * ends[:, 2], (1 - u) * ends[:, 1] + u * ends[:, 3]
        for m in range(len(members)):
            for _ in range(copies[members[m]] - 1):
                multiply(counts, behind[m], ahead[m])
        for m in range(len(members)):
            for rank in range(ranks):
                before[m, rank] = counts[rank]
            multiply(counts, behind[m], ahead[m])
        # Backwards, the later members are folded into the bonus. So nobody is divided out.
        gains = bonus[::-1].copy()
        for m in range(len(members) - 1, -1, -1):
            for rank in range(ranks):
                result[m] += weights[node] * before[m, rank] * gains[ranks - 1 - rank]
            multiply(gains, behind[m], ahead[m])
    return result
