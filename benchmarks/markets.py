"""What a cost and fair ties add to the time of the same problem without them."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import kkt_auction as ka
from benchmarks.harness import random_priors, timed
from kkt_auction import domains
from kkt_auction.bidders.priors import draw_bids

ROUNDS = 9


def compared(name: str, plain: Callable[[], object], changed: Callable[[], object]) -> str:
    """The two take turns, after one call each to load compiled code."""
    times = [[timed(work)[0] for work in (plain, changed)] for _ in range(ROUNDS + 1)]
    before, after = np.median(times[1:], axis=0)
    return f"{name}: {after:.3f} s against {before:.3f} s, {after / before:.2f}×"


def revenue(priors: list[ka.Prior], domain: ka.Domain, **options: object) -> float:
    return ka.Problem(priors, domain, **options).solve().revenue


def tables(priors: list[ka.Prior], domain: ka.Domain, **options: object) -> object:
    auction = ka.Problem(priors, domain, alpha=0, **options).solve()
    return auction.allocation, auction.payments, auction.profit


def run(data: object) -> Iterator[str]:
    random = np.random.default_rng(0)
    rows = random.uniform(0.2, 1, (5, 6))
    packing = ka.Domain.linear(rows, 0.4 * rows.sum(axis=1)) & domains.digital_good(6)
    different, twins = random_priors(2_000, 100), random_priors(1, 100) * 10_000
    item, crowd = domains.single_item(2_000), domains.single_item(10_000)

    # Costs below every value, so that no weight turns negative and spares the solver work.
    for name, work, priors, domain, cost in (
        ("one item, 2,000 different bidders", revenue, different, item, random.random(2_000)),
        ("one item, 10,000 identical bidders", revenue, twins, crowd, 0.5),
        ("tables of 10^6 profiles", tables, random_priors(6, 10), packing, random.random(6)),
    ):
        plain, costly = (partial(work, priors, d) for d in (domain, domain.with_cost(cost)))
        yield compared(f"linear cost, {name}", plain, costly)

    grid = [ka.Prior(np.arange(1, 101), prior.probabilities) for prior in different]
    units = ka.Domain.linear(np.vstack([np.ones(6), np.eye(6)]), [2, 1, 1, 1, 1, 1, 1])
    for name, work in (
        ("one item, 10,000 identical bidders", partial(revenue, twins, crowd)),
        ("one item, 2,000 bidders on one grid of values", partial(revenue, grid, item, alpha=0)),
        ("tables of 10^6 profiles, no ties", partial(tables, random_priors(6, 10), packing)),
        ("tables of 10^6 profiles, 6 twins", partial(tables, random_priors(1, 10) * 6, units)),
    ):
        yield compared(f"fair ties, {name}", work, partial(work, ties="fair"))

    bids = draw_bids(twins, 1, seed=0)[0]
    first, fair = (ka.Problem(twins, crowd, ties=ties).solve() for ties in ("first", "fair"))
    assert abs(fair.revenue - first.revenue) < 1e-9 * first.revenue
    yield compared(
        "fair ties, one run among those 10,000", partial(first.run, bids), partial(fair.run, bids)
    )
