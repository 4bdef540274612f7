"""Draw profiles by importance sampling, so that rare but very large values appear often enough.

Plain sampling would seldom draw them, and would report standard errors that are far too small. So
half of the samples come from the prior, and in the other half one bidder is given a level from a
*size class* (levels whose |φ| or value lie within a factor of two), every class being equally
likely. Each sample has the importance weight W, the ratio of its probability under the prior to
that under this proposal, which is at most 2.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kkt_auction.bidders.levels import Levels
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import Maximiser, batches
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import track


@dataclass(frozen=True, eq=False)
class Sample:
    """A seeded importance sample of a rule's weight vectors, drawn from its `Proposal`."""

    rule: Rule
    samples: int
    seed: int = 0

    def batches(self, label: str) -> Iterator[tuple[Floats, Floats]]:
        """Yield batches of sampled weight vectors, each vector with its importance weight W."""
        maximiser, random = self.rule.maximiser, np.random.default_rng(self.seed)
        proposal = Proposal(self.rule.bidders, maximiser.downward_closed)
        parts = list(batches(maximiser, self.samples, with_rows=True))
        for part in track(parts, len(parts), label):
            levels, mass = proposal.draw(random, len(range(self.samples)[part]))
            yield proposal.weights[levels], mass


def affordable_samples(maximiser: Maximiser, seconds: float, extra_each: float = 0) -> int:
    """Return how many samples can be drawn and solved in `seconds`, between 100 and 100,000.

    Each takes a solve, and `extra_each` seconds more.
    """
    each = maximiser.effort.seconds + 6e-8 * maximiser.n + extra_each  # drawing takes time too
    return int(np.clip(seconds / each, 100, 100_000))


class Proposal:
    """The proposal distribution for importance sampling of profiles of levels.

    It is an equal mixture of the prior, and of the prior with one bidder's level redrawn from a
    random size class. Bidders who share their `Levels` are of one *kind*, and the arrays hold the
    levels of all kinds end to end.
    """

    def __init__(self, bidders: Sequence[Levels], downward_closed: bool) -> None:
        distinct = list(dict.fromkeys(bidders))
        kinds = {bidder: kind for kind, bidder in enumerate(distinct)}
        self.kind = np.array([kinds[bidder] for bidder in bidders])
        sizes = [len(bidder) for bidder in distinct]
        self.last = np.cumsum(sizes)[self.kind] - 1
        self.level_kind = np.repeat(np.arange(len(distinct)), sizes)
        self.weights = np.concatenate([bidder.weights for bidder in distinct])
        self.earnings = np.hstack([_mean_earnings(bidder) for bidder in distinct])
        self.cumulative = self.level_kind + np.minimum(
            np.concatenate([np.cumsum(bidder.probabilities) for bidder in distinct]), 1
        )
        self.copies = np.bincount(self.kind)
        self.by_kind = np.argsort(self.kind, kind="stable")

        mass = np.concatenate([bidder.probabilities for bidder in distinct])
        mass *= self.copies[self.level_kind]
        magnitude = np.abs(self.earnings).max(axis=0)
        if downward_closed:
            magnitude[self.weights < 0] = 0
        size_class = _size_classes(magnitude, mass)
        class_mass = np.bincount(size_class, mass)
        self.boost = 1 / (len(class_mass) * class_mass[size_class])
        self.tilted = np.cumsum(mass * self.boost)

    def draw(self, random: np.random.Generator, count: int) -> tuple[Ints, Floats]:
        """Draw `count` profiles, and return their levels and their importance weights W.

        The levels have shape (count, n), and index `self.weights`.
        """
        draws = self.kind + random.random((count, len(self.kind)))
        levels = np.minimum(np.searchsorted(self.cumulative, draws, "right"), self.last)

        rows = np.flatnonzero(random.random(count) < 0.5)
        level = np.searchsorted(self.tilted, random.random(len(rows)) * self.tilted[-1])
        kind = self.level_kind[level]
        place = (np.cumsum(self.copies) - self.copies)[kind] + random.integers(self.copies[kind])
        levels[rows, self.by_kind[place]] = level

        return levels, 2 / (1 + self.boost[levels].sum(axis=1))


def _size_classes(magnitude: Floats, mass: Floats) -> Ints:
    """Assign each level to a size class, with one class for each doubling of its `magnitude`.

    Magnitudes that a typical profile reaches anyway all go into the lowest class. `mass` is the
    expected number of bidders at each level.
    """
    falling = np.argsort(-magnitude)
    common = falling[np.argmax(np.cumsum(mass[falling]) >= 0.5)]
    octaves = np.log2(np.maximum(magnitude, max(float(magnitude[common]), 1e-300)))
    return np.unique(np.ceil(octaves - octaves[common]), return_inverse=True)[1]


def _mean_earnings(bidder: Levels) -> Floats:
    """Compute the mean virtual value at α = 1 and the mean value on each level, as (2, levels).

    The allocation is constant on a level, so these give revenue and value per unit allocated.
    """
    prior = bidder.prior
    totals = [
        np.bincount(bidder.of_value, prior.probabilities * earned)
        for earned in (prior.virtual_values(), prior.values)
    ]
    return np.array(totals) / bidder.probabilities


def moments(weight: Floats, y: Floats) -> Floats:
    """Compute the sums Σ W, Σ W², Σ W y, Σ W² y and Σ W² y² of a sample with importance weights W.

    `y` has shape (quantities, samples), and the result (5, quantities). Results of chunks can be
    added.
    """
    y = weight * y
    sums = (weight.sum(), (weight**2).sum(), y.sum(1), (weight * y).sum(1), (y**2).sum(1))
    return np.stack(np.broadcast_arrays(*sums))


def mean_and_stderr(sums: Floats, samples: int) -> tuple[Floats, Floats]:
    """Compute the self-normalised estimate Σ W y / Σ W and its standard error, from `moments`."""
    weight, weight_squared, total, cross, squares = sums
    mean = total / weight
    spread = np.maximum(squares - 2 * mean * cross + mean**2 * weight_squared, 0)
    # The extra mean² allows for one outcome not yet seen, so a constant sample does not look exact.
    return mean, np.sqrt((spread + mean**2) * samples / (samples - 1)) / weight
