"""Estimate a rule's expected revenue, welfare and cost by Monte Carlo, with one solve per sample.

Revenue is E Σ φ_i a_i, with φ the virtual value at α = 1, so no payments are needed.
Chunks have a fixed size and a random stream each, so a seed gives one answer wherever they run.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kkt_auction.cones.cost import Cost
from kkt_auction.mechanism.expectations.sample import Proposal, mean_and_stderr, moments
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import Maximiser, allocation_and_cost
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, as_count, as_number
from kkt_auction.support.errors import InputError, TooLargeError, advice, warn
from kkt_auction.support.money import fact
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rendering import cell
from kkt_auction.support.work import run_chunks

DEFAULT_SAMPLES = 10_000
_SORTING_SECONDS = 2e-5  # if a solve takes longer per bidder, repeated samples are solved once
_FIRST_ROUND = 2_000  # fewer samples would give too rough a standard error to stop on


@prints_anywhere
@dataclass(frozen=True)
class Estimated:
    """One sampled expectation of an `Estimate`, with its standard error.

    Attributes
    ----------
    mean : float
        Its estimate, in money.
    stderr : float
        The standard error of that.
    """

    mean: float
    stderr: float

    def __str__(self) -> str:
        return f"{cell(self.mean)} ± {cell(float(f'{self.stderr:.2g}'))}"


@prints_anywhere
@dataclass(frozen=True)
class Estimate:
    """Sampled expectations, from `Auction.estimate`. Each has a `mean` and a `stderr`, in money.

    Attributes
    ----------
    objective : Estimated
        α·profit + (1 − α)·welfare.
    revenue : Estimated
        The sum of the payments.
    cost : Estimated
        The auctioneer's.
    profit : Estimated
        Revenue less cost.
    welfare : Estimated
        The sum of values times allocations, less the cost.
    samples : int
        How many profiles were drawn.
    """

    objective: Estimated
    revenue: Estimated
    welfare: Estimated
    samples: int
    seed: int
    cost: Estimated
    profit: Estimated

    def __str__(self) -> str:
        net = ("cost", "profit") if self.cost.stderr else ()
        totals = (worded_estimate(self, name) for name in ("objective", "revenue", *net, "welfare"))
        listed = ", ".join(f"{label} {total}" for label, total in totals)
        return f"Estimate from {self.samples:,} samples, ± one standard error: {listed}"


def worded_estimate(estimate: Estimate, name: str) -> tuple[str, Estimated]:
    """Return the label under which an estimated total is shown, and the total with that sign."""
    total = getattr(estimate, name)
    label, mean = fact(name, total.mean)
    return label, replace(total, mean=mean)


def _chunk_moments(
    maximiser: Maximiser,
    proposal: Proposal,
    cost: Cost,
    alpha: float,
    seed: int,
    size: int,
    samples: int,
    chunk: int,
) -> Floats:
    """Draw and solve one chunk of an importance sample, and return its `moments`.

    The five columns are the objective, revenue, welfare, cost and profit. Every chunk but the last
    has `size` of the `samples` profiles.
    """
    random = np.random.default_rng([seed, chunk])
    levels, weight = proposal.draw(random, min(size, samples - chunk * size))
    if maximiser.effort.seconds < _SORTING_SECONDS * maximiser.n:
        allocation, own = allocation_and_cost(maximiser, proposal.weights[levels])
    else:
        distinct, place = np.unique(levels, axis=0, return_inverse=True)
        allocation, own = allocation_and_cost(maximiser, proposal.weights[distinct])
        allocation, own = allocation[place.ravel()], None if own is None else own[place.ravel()]
    revenue, worth = (proposal.earnings[:, levels] * allocation).sum(axis=2)
    spent = cost.linear_part(allocation) + (0 if own is None else own) if cost else 0 * worth
    profit, welfare = revenue - spent, worth - spent
    objective = alpha * profit + (1 - alpha) * welfare
    return moments(weight, np.stack([objective, revenue, welfare, spent, profit]))


def _summarise(sums: Floats, samples: int, seed: int) -> Estimate:
    mean, stderr = mean_and_stderr(sums, samples)
    objective, revenue, welfare, cost, profit = map(Estimated, mean.tolist(), stderr.tolist())
    return Estimate(objective, revenue, welfare, samples, seed, cost, profit)


def estimate(
    rule: Rule,
    samples: int | None,
    seed: int = 0,
    executor: Executor | None = None,
    relative_error: float | None = None,
) -> Estimate:
    """Estimate the expected objective, revenue, welfare, cost and profit by importance sampling.

    With a `relative_error`, sampling goes on in rounds until every standard error is at most that
    fraction of its mean. `samples` is then an upper limit, and stopping there gives a warning.
    """
    maximiser, bidders, alpha = rule.maximiser, rule.bidders, rule.alpha
    seed = as_count(seed, "seed", least=0)
    if relative_error is not None and as_number(relative_error, "relative_error") <= 0:
        name = advice(python="relative_error", command_line="--relative-error")
        raise InputError(f"{name} must be positive; got {relative_error}.")
    if samples is None:
        samples = DEFAULT_SAMPLES if relative_error is None else limits.SAMPLES_TOWARDS_TARGET
    samples = as_count(samples, "samples", least=2)
    if samples > limits.SAMPLES:
        raise TooLargeError(f"The limit is {limits.SAMPLES:,} samples. Ask for fewer.")

    proposal, size = Proposal(bidders, maximiser.downward_closed), min(maximiser.effort.batch, 4096)
    work = partial(_chunk_moments, maximiser, proposal, rule.cost, alpha, seed, size, samples)
    sums, done, seconds = np.zeros((5, 5)), 0, size * maximiser.effort.seconds
    wanted = samples if relative_error is None else min(samples, _FIRST_ROUND)
    while True:
        chunks = range(done, math.ceil(wanted / size))
        for part in run_chunks(
            work, chunks, "Sampling", maximiser.effort.threaded, executor, seconds
        ):
            sums += part
        done = chunks.stop
        result = _summarise(sums, min(samples, done * size), seed)
        if relative_error is None:
            return result
        parts = (result.objective, result.revenue, result.welfare, result.cost, result.profit)
        error = max(part.stderr / abs(part.mean) if part.mean else 0 for part in parts)
        if error <= relative_error:
            return result
        if result.samples == samples:
            warn(
                f"After {samples:,} samples the relative error is {error:.2g}, not yet "
                f"{relative_error:g}. "
                + advice(python="Allow more samples.", command_line="Allow more with --samples.")
            )
            return result
        growth = min(1.1 * (error / relative_error) ** 2, 16)
        wanted = min(samples, math.ceil(result.samples * growth))
