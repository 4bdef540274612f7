"""Exact revenue where the profiles cannot be listed. Times run from the priors to the number."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import stats

import kkt_auction as ka
from benchmarks.harness import in_fresh_process, random_priors, timed
from kkt_auction import domains


def revenue(priors: list[ka.Prior], domain: Callable[[int], ka.Domain]) -> float:
    return ka.Problem(priors, domain(len(priors))).solve().revenue


def highest_ironed_value(priors: list[ka.Prior]) -> float:
    """E max(0, φ̃_1, …, φ̃_n), from the product of the distribution functions."""
    ironed = {prior: prior.iron().values for prior in set(priors)}
    grid = np.unique(np.maximum(np.concatenate([[0], *ironed.values()]), 0))
    below = np.ones(len(grid))
    for prior, values in ironed.items():
        cumulative = np.append(0, np.cumsum(prior.probabilities))
        below *= cumulative[np.searchsorted(values, grid, "right")] ** priors.count(prior)
    return float(grid @ np.diff(below, prepend=0))


def streamed() -> tuple[float, float, float]:
    """At α = 0 no two of the 10^8 profiles share their weights."""
    rows = np.random.default_rng(0).uniform(0.2, 1, (5, 8))
    domain = ka.Domain.linear(rows, 0.4 * rows.sum(axis=1)) & domains.digital_good(8)
    auction = ka.Problem(random_priors(8, 10), domain, alpha=0).solve()
    estimate = auction.estimate(1_000_000).revenue
    seconds, exact = timed(lambda: auction.revenue)
    return seconds, exact, (estimate.mean - exact) / estimate.stderr


def run(data: object) -> Iterator[str]:
    cases = {
        "200 different bidders × 100 values": random_priors(200, 100),
        "2,000 different bidders × 100 values": random_priors(2_000, 100),
        "1,000 identical bidders × 100 values": random_priors(1, 100) * 1_000,
        "10,000 identical bidders × 100 values": random_priors(1, 100) * 10_000,
        "3 bidders × 10,000 values": [ka.Prior.from_distribution(stats.expon(), 10_000)] * 3,
        "3 bidders × 100,000 values": [ka.Prior.from_distribution(stats.expon(), 100_000)] * 3,
    }
    times = []
    for name, priors in cases.items():
        expected = highest_ironed_value(priors)
        assert abs(revenue(priors, domains.single_item) - expected) < 1e-9 * expected
        times.append(timed(partial(revenue, priors, domains.single_item), repeats=5)[0])
        growth = "" if len(times) % 2 else f", {times[-1] / times[-2]:.1f}× the line above"
        yield f"one item, {name}: {times[-1]:.3f} s{growth}"

    priors = random_priors(200, 100)
    seconds, exact = timed(partial(revenue, priors, partial(domains.k_unit, units=10)), repeats=5)
    sampled = ka.Problem(priors, domains.k_unit(200, 10)).solve().estimate(100_000).revenue
    assert abs(sampled.mean - exact) < 4 * sampled.stderr
    yield f"10 units, 200 different bidders × 100 values: {seconds:.3f} s"

    (seconds, _, errors), megabytes = in_fresh_process(streamed)
    assert abs(errors) < 4
    yield f"5 capacity rows, 10^8 profiles: {seconds:.1f} s, peak {megabytes:.0f} MB"
