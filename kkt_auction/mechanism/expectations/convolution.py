"""Compute the interim allocations of a public project by convolution.

The project is built when the weights sum to at least a threshold, the *hurdle*. If the weights lie
on a lattice, the distribution of the other bidders' sum is a discrete convolution.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kkt_auction.bidders.levels import Levels
from kkt_auction.mechanism.expectations.lattices import common_step
from kkt_auction.mechanism.expectations.way import Interim, Question, Way
from kkt_auction.solvers.catalogue import Project
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import TIE


@dataclass(frozen=True, eq=False)
class ByConvolution(Way):
    """Exact interim allocations of a public project whose weights lie on a common lattice."""

    project: Project
    name = "convolution"

    def seconds(self, question: Question) -> float:
        bidders = self.rule.bidders
        if question is not Question.INTERIM or (step := _step(bidders)) is None:
            return math.inf
        length = 1 + sum(float(np.ptp(bidder.weights)) for bidder in bidders) / step
        passes = sum(map(len, bidders)) * math.log2(2 * len(set(bidders)))
        return passes * (2e-6 + 1e-9 * length) if length <= limits.LATTICE_POINTS else math.inf

    def interim(self, executor: Executor | None = None) -> Interim:
        bidders, (size, hurdle) = self.rule.bidders, self.project
        shares = [size * chances for chances in chances_of_building(bidders, hurdle)]
        return Interim(shares, hurdle * float(bidders[0].probabilities @ shares[0]))


def chances_of_building(bidders: Sequence[Levels], hurdle: float) -> list[Floats]:
    """Compute the probability that the weights sum to at least `hurdle`, given each bidder's level.

    Returns an array by level for each bidder. The weights must lie on a common lattice.
    """
    step, copies = _step(bidders), Counter(bidders)
    assert step
    terms = [hurdle, *(-bidder.weights[0] for bidder in bidders)]
    needed = math.ceil((math.fsum(terms) - TIE * sum(map(abs, terms))) / step)
    places = {b: np.round((b.weights - b.weights[0]) / step).astype(np.int64) for b in copies}

    def joined(sums: Floats, others: Sequence[Levels]) -> Floats:
        """Convolve the distribution `sums` with the weight distribution of each of `others`."""
        for bidder in others:
            before, sums = sums, np.zeros(len(sums) + places[bidder][-1])
            for place, chance in zip(places[bidder], bidder.probabilities, strict=True):
                sums[place : place + len(before)] += chance * before
        return sums

    def leaving_out(sums: Floats, kinds: list[Levels]) -> dict[Levels, Floats]:
        """Compute the probability of building at each level of each of the bidders `kinds`.

        `sums` is the distribution of everyone else's total. The list is halved recursively, and
        each half is convolved in for the other, which avoids an unstable deconvolution.
        """
        if len(kinds) == 1:
            at_least = np.append(sums[::-1].cumsum()[::-1], 0)
            return {kinds[0]: at_least[np.clip(needed - places[kinds[0]], 0, len(sums))]}
        early, late = kinds[: len(kinds) // 2], kinds[len(kinds) // 2 :]
        return leaving_out(joined(sums, late), early) | leaving_out(joined(sums, early), late)

    twins = list((copies - Counter(set(bidders))).elements())
    found = leaving_out(joined(np.ones(1), twins), list(copies))
    return [found[bidder] for bidder in bidders]


def _step(bidders: Sequence[Levels]) -> float | None:
    """Find the lattice step that divides the differences between each bidder's weights, or None.

    Sums on the lattice are only as precise as the largest weight. So it is None too if a weight, or
    the gap between two, is too small beside that one for a lattice to tell it from 0.
    """
    weights = [bidder.weights for bidder in set(bidders)]
    sizes = np.abs(np.concatenate([*weights, *map(np.diff, weights)]))
    if sizes.max() > limits.LATTICE_POINTS * sizes.min(where=sizes > 0, initial=np.inf):
        return None
    rises = np.concatenate([own - own[0] for own in weights])
    return common_step(rises, limits.LATTICE_POINTS)
