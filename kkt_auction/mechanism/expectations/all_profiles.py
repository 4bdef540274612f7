"""Compute exact expectations by enumeration: solve every distinct weight vector once.

The vectors are listed in C order, so the last bidders change fastest, and are solved in chunks of
bounded size. As many of the last bidders as fit in a batch are the *inner* ones. Every chunk pairs
all profiles of the inner bidders with a few profiles of the other, *outer* ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from kkt_auction.bidders.profiles import digits
from kkt_auction.mechanism.baselines import Baseline
from kkt_auction.mechanism.expectations.enumerated_baselines import (
    baseline_seconds,
    enumerated_baselines,
)
from kkt_auction.mechanism.expectations.way import Interim, Question, Way
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import allocation_and_cost, batches, counting_fallbacks
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import run_chunks, track


class Grid:
    """All distinct weight vectors of a rule, divided into numbered chunks that are built on demand.

    It can be pickled and sent to worker processes.
    """

    def __init__(self, rule: Rule) -> None:
        maximiser, bidders = rule.maximiser, rule.bidders
        self.maximiser = maximiser
        self.sizes = [len(bidder) for bidder in bidders]
        self.count = math.prod(self.sizes)
        self.offsets = np.cumsum([0, *self.sizes])
        self.weights = np.concatenate([bidder.weights for bidder in bidders])
        self.probabilities = np.concatenate([bidder.probabilities for bidder in bidders])
        self.outer, self.block = len(bidders), 1
        while self.outer and self.block * self.sizes[self.outer - 1] <= min(
            maximiser.effort.batch, 2048
        ):
            self.outer -= 1
            self.block *= self.sizes[self.outer]
        self.inner = digits(np.arange(self.block), self.sizes[self.outer :])
        self.inner += self.offsets[self.outer : -1]
        self.step = maximiser.effort.batch // self.block * self.block
        self.chunks = range(-(-self.count // self.step))

    def span(self, chunk: int) -> slice:
        """Return the positions of a chunk's weight vectors in the list of all of them."""
        return slice(chunk * self.step, min((chunk + 1) * self.step, self.count))

    def _outer_levels(self, chunk: int) -> Ints:
        """List the outer bidders' profiles in a chunk, as rows of indices into `self.weights`."""
        span = self.span(chunk)
        settings = np.arange(span.start // self.block, span.stop // self.block)
        return np.asarray(digits(settings, self.sizes[: self.outer]) + self.offsets[: self.outer])

    def chunk_weights(self, chunk: int) -> Floats:
        """Build the weight vectors of a chunk, as an array of shape (profiles, n)."""
        outer = self.weights[self._outer_levels(chunk)]
        weights = np.empty((len(outer), self.block, len(self.sizes)))
        weights[:] = np.pad(self.weights[self.inner], ((0, 0), (self.outer, 0)))
        for bidder in range(self.outer):
            weights[:, :, bidder] = outer[:, [bidder]]
        return weights.reshape(-1, len(self.sizes))

    def chunk_probabilities(self, chunk: int) -> tuple[Floats, Floats]:
        """Compute the probabilities of a chunk's outer profiles, and those of the inner profiles.

        Their outer product, flattened, is the probability of each of the chunk's weight vectors.
        """
        outer, inner = self.probabilities[self._outer_levels(chunk)], self.probabilities[self.inner]
        return outer.prod(axis=1), inner.prod(axis=1)

    def chunk_mass(self, table: Floats | None, chunk: int) -> tuple[Floats, float, int]:
        """Solve one chunk, and return its contributions to the expected allocations and cost.

        The results are Σ f(v) a_i(v) by bidder and level, Σ f(v) times the maximiser's cost, and
        the number of solves that a compiled kernel left to the library. The allocations are also
        written into `table`, if it is given.
        """
        with counting_fallbacks() as fallbacks:
            allocation, costs = allocation_and_cost(self.maximiser, self.chunk_weights(chunk))
        allocation = allocation.T
        if table is None:
            allocation = np.ascontiguousarray(allocation)
        else:
            table[:, self.span(chunk)] = allocation
            allocation = table[:, self.span(chunk)]
        cost = (
            0
            if costs is None
            else (np.outer(*self.chunk_probabilities(chunk)).ravel() * costs).sum()
        )
        return self.by_level(allocation, chunk), float(cost), sum(fallbacks)

    def by_level(self, table: Floats, chunk: int) -> Floats:
        """Sum f(v)·table[i, v] over a chunk's profiles v, for each bidder i and each of its levels.

        `table` has shape (n, profiles in the chunk). The result has all bidders' levels end to end.
        """
        outer = self._outer_levels(chunk)
        f_outer, f_inner = self.chunk_probabilities(chunk)
        shares = table.reshape(len(self.sizes), len(outer), self.block)
        masses = (
            np.einsum("ios,s->io", shares[: self.outer], f_inner) * f_outer,
            np.einsum("ios,o->is", shares[self.outer :], f_outer) * f_inner,
        )
        levels = np.append(outer.T, self.inner.T)
        return np.bincount(levels, np.append(*masses), len(self.weights)).astype(float)


@dataclass(frozen=True, eq=False)
class AllProfiles(Way):
    """Exact expectations by solving every distinct weight vector, which works on any domain."""

    name = "all profiles"
    samples = None

    def seconds(self, question: Question) -> float:
        if question in (Question.VCG, Question.BASELINES):
            return baseline_seconds(self.rule, question is Question.BASELINES)
        return math.inf if question is Question.GAINS else self.rule.enumeration_seconds

    def interim(self, executor: Executor | None = None, table: Floats | None = None) -> Interim:
        """Compute the interim allocations and the expected cost by enumeration.

        If a `table` of shape (n, weight vectors) is given, it is filled with the allocations.
        """
        grid, effort = Grid(self.rule), self.rule.maximiser.effort
        mass, cost, fallbacks = np.zeros(len(grid.weights)), 0.0, 0
        work, seconds = partial(grid.chunk_mass, table), grid.step * effort.warm_seconds
        for part in run_chunks(work, grid.chunks, "Solving", effort.threaded, executor, seconds):
            mass, cost, fallbacks = mass + part[0], cost + part[1], fallbacks + part[2]
        return Interim(np.split(mass / grid.probabilities, grid.offsets[1:-1]), cost, fallbacks)

    def mean_values(self) -> list[Floats]:
        grid = Grid(self.rule)

        def work(chunk: int) -> Floats:
            weights = grid.chunk_weights(chunk)
            allocation, costs = allocation_and_cost(grid.maximiser, weights)
            values = np.einsum("pi,pi->p", weights, allocation) - (0 if costs is None else costs)
            return grid.by_level(np.broadcast_to(values, weights.shape[::-1]), chunk)

        mass = sum(run_chunks(work, grid.chunks, "Solving", grid.maximiser.effort.threaded))
        return np.split(mass / grid.probabilities, grid.offsets[1:-1])

    def baselines(self, with_prices: bool) -> dict[str, Baseline]:
        return enumerated_baselines(self.rule, with_prices)

    def batches(self, label: str) -> Iterator[tuple[Floats, Floats]]:
        grid = Grid(self.rule)
        for chunk in track(grid.chunks, len(grid.chunks), label):
            weights, f = grid.chunk_weights(chunk), np.outer(*grid.chunk_probabilities(chunk))
            for part in batches(grid.maximiser, f.size, with_rows=True):
                yield weights[part], f.ravel()[part]
