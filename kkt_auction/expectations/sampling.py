"""Monte Carlo estimates, with one solve per sample.

Revenue is E Σ φ_i a_i, with φ the virtual value at α = 1, so no payments are needed. But a rare
value can have a huge φ: plain sampling would seldom meet it, and report error bars far too small.
So half of the samples come from the prior, and in the other half one bidder is given a level
from a *size class* (levels whose |φ| or value lie within a factor of two), every class being
equally likely. Each sample is weighted by the ratio of the prior to this mixture, at most 2.

Chunks have a fixed size and a random stream each, so a seed gives one answer wherever they run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from kkt_auction.arrays import Floats, Ints, as_count, as_number
from kkt_auction.errors import InputError, TooLargeError, warn
from kkt_auction.solvers.base import Maximiser
from kkt_auction.weights import Levels
from kkt_auction.work import run_chunks

DEFAULT_SAMPLES = 10_000
MAX_SAMPLES = 10**10
_SAMPLES_TOWARDS_TARGET = 10**8
_FIRST_ROUND = 2_000  # fewer samples would give too rough a standard error to stop on


@dataclass(frozen=True)
class Estimated:
    """A sample mean with its standard error."""

    mean: float
    stderr: float

    def __str__(self) -> str:
        return f"{self.mean:.6g} ± {self.stderr:.2g}"


@dataclass(frozen=True)
class Estimate:
    objective: Estimated
    revenue: Estimated
    welfare: Estimated
    samples: int
    seed: int

    def __str__(self) -> str:
        return (
            f"Estimate from {self.samples:,} samples, ± one standard error: objective "
            f"{self.objective}, revenue {self.revenue}, welfare {self.welfare}"
        )


class _Sampler:
    """All bidders' levels in flat arrays; this is what gets sent to workers."""

    def __init__(self, maximiser: Maximiser, bidders: Sequence[Levels], alpha: float) -> None:
        self.maximiser, self.alpha = maximiser, alpha
        self.size = min(maximiser.batch, 4096)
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
        if maximiser.downward_closed:
            magnitude[self.weights < 0] = 0
        size_class = _size_classes(magnitude, mass)
        class_mass = np.bincount(size_class, mass)
        self.boost = 1 / (len(class_mass) * class_mass[size_class])
        self.tilted = np.cumsum(mass * self.boost)

    def moments(self, seed: int, samples: int, chunk: int) -> Floats:
        """Σ W, Σ W², and for objective, revenue and welfare Σ W y, Σ W² y and Σ W² y²."""
        random = np.random.default_rng([seed, chunk])
        count = min(self.size, samples - chunk * self.size)
        draws = self.kind + random.random((count, len(self.kind)))
        levels = np.minimum(np.searchsorted(self.cumulative, draws, "right"), self.last)

        rows = np.flatnonzero(random.random(count) < 0.5)
        level = np.searchsorted(self.tilted, random.random(len(rows)) * self.tilted[-1])
        kind = self.level_kind[level]
        place = (np.cumsum(self.copies) - self.copies)[kind] + random.integers(self.copies[kind])
        levels[rows, self.by_kind[place]] = level

        weight = 2 / (1 + self.boost[levels].sum(axis=1))
        allocation = self.maximiser.allocate(self.weights[levels])
        revenue, welfare = (self.earnings[:, levels] * allocation).sum(axis=2)
        y = weight * np.stack([self.alpha * revenue + (1 - self.alpha) * welfare, revenue, welfare])
        sums = (weight.sum(), (weight**2).sum(), y.sum(1), (weight * y).sum(1), (y**2).sum(1))
        return np.stack(np.broadcast_arrays(*sums))


def _size_classes(magnitude: Floats, mass: Floats) -> Ints:
    """One class per octave. Whatever most profiles reach anyway shares the lowest."""
    falling = np.argsort(-magnitude)
    common = falling[np.argmax(np.cumsum(mass[falling]) >= 0.5)]
    octaves = np.log2(np.maximum(magnitude, max(float(magnitude[common]), 1e-300)))
    return np.unique(np.ceil(octaves - octaves[common]), return_inverse=True)[1]


def _mean_earnings(bidder: Levels) -> Floats:
    """By level, the mean φ and the mean value. The allocation is constant on a level."""
    prior = bidder.prior
    totals = [
        np.bincount(bidder.of_value, prior.probabilities * earned)
        for earned in (prior.virtual_values(), prior.values)
    ]
    return np.array(totals) / bidder.probabilities


def _summarise(moments: Floats, samples: int, seed: int) -> Estimate:
    weight, weight_squared, total, cross, squares = moments
    mean = total / weight
    spread = np.maximum(squares - 2 * mean * cross + mean**2 * weight_squared, 0)
    # The extra mean² stands for one outcome not yet seen, so no estimate ever looks exact.
    stderr = np.sqrt((spread + mean**2) * samples / (samples - 1)) / weight
    objective, revenue, welfare = map(Estimated, mean.tolist(), stderr.tolist())
    return Estimate(objective, revenue, welfare, samples, seed)


def estimate(
    maximiser: Maximiser,
    bidders: Sequence[Levels],
    alpha: float,
    samples: int | None,
    seed: int,
    executor: Executor | None,
    relative_error: float | None,
) -> Estimate:
    seed = as_count(seed, "seed", least=0)
    if relative_error is not None and as_number(relative_error, "relative_error") <= 0:
        raise InputError(f"relative_error must be positive; got {relative_error}.")
    if samples is None:
        samples = DEFAULT_SAMPLES if relative_error is None else _SAMPLES_TOWARDS_TARGET
    samples = as_count(samples, "samples", least=2)
    if samples > MAX_SAMPLES:
        raise TooLargeError(f"The limit is {MAX_SAMPLES:,} samples. Ask for fewer.")

    sampler = _Sampler(maximiser, bidders, alpha)
    work, seconds = partial(sampler.moments, seed, samples), sampler.size * maximiser.seconds
    moments, done = np.zeros((5, 3)), 0
    wanted = samples if relative_error is None else min(samples, _FIRST_ROUND)
    while True:
        chunks = range(done, math.ceil(wanted / sampler.size))
        for part in run_chunks(work, chunks, "Sampling", maximiser.threaded, executor, seconds):
            moments += part
        done = chunks.stop
        result = _summarise(moments, min(samples, done * sampler.size), seed)
        if relative_error is None:
            return result
        parts = (result.objective, result.revenue, result.welfare)
        error = max(part.stderr / abs(part.mean) if part.mean else 0 for part in parts)
        if error <= relative_error:
            return result
        if result.samples == samples:
            warn(
                f"After {samples:,} samples the relative error is {error:.2g}, not yet "
                f"{relative_error:g}. Allow more samples."
            )
            return result
        growth = min(1.1 * (error / relative_error) ** 2, 16)
        wanted = min(samples, math.ceil(result.samples * growth))
