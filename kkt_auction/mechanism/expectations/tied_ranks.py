"""Compute interim allocations on a ranking domain when tied bidders share their ranks equally.

Sharing equally gives the same means as ordering the tied bidders at random. If only twins (bidders
with the same `Levels`) can tie at a weight, each gets the mean of what they get in the fixed order.
Otherwise let the bidder draw u, uniform on [0, 1]. Bidder j is then ahead with probability q_j + u
t_j, where q_j is the probability of a higher weight and t_j that of a tie. The share is the
integral over u of the mean rate, when the number ahead has the generating function

    Π_j (1 − q_j − u t_j + (q_j + u t_j) x).

That is a polynomial in u. With T = Σ t_j it is at most exp(T(|u| + |1 − u| − 1)) for complex u, so
Gauss–Legendre quadrature with √(20 T) nodes and a few more is exact to rounding, however many
bidders there are.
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
    """Compute the probabilities that a bidder ranks behind or ahead of a rival at each level.

    The result has shape (levels, 4). For level k the columns are P(level ≤ k) and P(level > k),
    which apply if the rival wins a tie, and then P(level < k) and P(level ≥ k), if it loses.
    """
    above, below = survival(probabilities), survival(probabilities[::-1])[::-1]
    return np.array([below + probabilities, above, below, above + probabilities]).T


def sharing_seconds(ranks: int, bidders: Sequence[Levels]) -> float:
    """Estimate the time that `shared` takes on one core."""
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
    """Return how many quadrature nodes a tie needs, from its possible and expected size."""
    return np.ceil(np.minimum(members / 2, np.sqrt(20 * expected) + _SPARE_NODES))


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss–Legendre quadrature on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def shared(
    ordered: list[Floats],
    bonus: Callable[[float], Floats],
    base: float,
    lowest: float,
    bidders: Sequence[Levels],
) -> list[Floats]:
    """Convert interim allocations from ties won by the first bidder to ties shared equally.

    `ordered` and the result have an array by level for each bidder. At a weight w, rank r gets
    `base + bonus(w)[r]`, and later ranks get `base`. Weights below `lowest` get nothing.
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
            # Of a kind's several levels, the lowest is kept.
            standing[kind[passed : now.start]] = chances[passed : now.start, 2:]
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
    """Compute the expected bonus of each kind of bidder in a tie at one weight, by quadrature.

    A kind is a set of twins, and `copies` counts the bidders of each. `members` lists the kinds
    that have this weight, and `ends` their `standings` at it. For the other kinds, `standing` holds
    the probabilities of being behind and ahead. `nodes` and `weights` are the quadrature rule.
    """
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
        # A backward pass folds the later members' factors into the bonus, which avoids division.
        gains = bonus[::-1].copy()
        for m in range(len(members) - 1, -1, -1):
            for rank in range(ranks):
                result[m] += weights[node] * before[m, rank] * gains[ranks - 1 - rank]
            multiply(gains, behind[m], ahead[m])
    return result
