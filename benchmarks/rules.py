"""Queries whose data change with each run, against a cvxpy parameter loop; and fine price grids."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import kkt_auction as ka
from benchmarks.harness import random_priors, timed
from kkt_auction import domains
from kkt_auction.bidders.priors import draw_bids
from kkt_auction.support.arrays import Floats

ADVERTISERS, RATES = 20, np.array([1, 0.6, 0.35, 0.2])
QUERIES, PEER_QUERIES = 1_000, 20


def search(a: cp.Expression, quality: cp.Parameter, cap: float | None) -> list[cp.Constraint]:
    x = cp.Variable((ADVERTISERS, len(RATES)), nonneg=True)
    rows = [a == cp.multiply(quality, x @ RATES), cp.sum(x, axis=0) <= 1, cp.sum(x, axis=1) <= 1]
    return rows + ([] if cap is None else [cp.sum(a) <= cap])


class Loop:
    """One cvxpy problem with the weights and the qualities as Parameters, solved by HiGHS."""

    def __init__(self, scores: list[ka.Scores], cap: float | None) -> None:
        self.scores, self.a = scores, cp.Variable(ADVERTISERS, nonneg=True)
        self.weights, self.quality = cp.Parameter(ADVERTISERS), cp.Parameter(ADVERTISERS)
        objective = cp.Maximize(self.weights @ self.a)
        self.problem = cp.Problem(objective, search(self.a, self.quality, cap))

    def solve(self, weights: Floats, i: int | None = None, own: float = 0) -> tuple[float, Floats]:
        self.weights.value = np.where(np.arange(ADVERTISERS) == i, own, weights)
        return self.problem.solve(cp.HIGHS, warm_start=True), self.a.value

    def payments(self, bids: Floats, quality: Floats) -> Floats:
        """One solve for a bid beyond the last threshold, and then one for each lower threshold."""
        self.quality.value = quality
        tables = list(zip(self.scores, bids, strict=True))
        places = [np.searchsorted(s.thresholds, bid, "right") - 1 for s, bid in tables]
        beyond = np.array([max(bid - s.thresholds[-1], 0) for s, bid in tables])
        weights = beyond + [s.scores[k] for (s, _), k in zip(tables, places, strict=True)]
        value, shares = self.solve(weights)
        payments = bids * shares
        for i in np.flatnonzero(shares > 1e-9).tolist():
            thresholds, scores = self.scores[i].thresholds, self.scores[i].scores
            if beyond[i]:
                payments[i] -= value - self.solve(weights, i, scores[-1])[0]
            else:
                payments[i] -= (bids[i] - thresholds[places[i]]) * shares[i]
            for k in reversed(range(places[i])):
                if (share := self.solve(weights, i, scores[k])[1][i]) < 1e-9:
                    break
                payments[i] -= (thresholds[k + 1] - thresholds[k]) * share
        return payments


def queries(name: str, optimal: bool, cap: float | None = None) -> str:
    quality = cp.Parameter(ADVERTISERS, "quality", nonneg=True, value=np.ones(ADVERTISERS))
    domain = ka.Domain(ADVERTISERS, lambda a: search(a, quality, cap))
    priors, random = random_priors(ADVERTISERS, 20), np.random.default_rng(1)
    bids = draw_bids(priors, QUERIES, seed=0) * random.uniform(1, 1.05, (QUERIES, ADVERTISERS))
    qualities = random.uniform(0.2, 1, bids.shape)
    if optimal:
        rules = ka.Problem(priors, domain).solve().rules()
    else:
        rules = ka.Rules(domain, [ka.Scores(0, 0)] * ADVERTISERS)

    def run_on(rows: int | slice) -> Floats:
        return rules.run(bids[rows], parameters={"quality": qualities[rows]}).payments

    first = timed(partial(run_on, 0))[0]
    alone = timed(lambda: [run_on(row) for row in range(PEER_QUERIES)])[0] / PEER_QUERIES
    batch, ours = timed(partial(run_on, slice(None)))
    loop = Loop(list(rules.scores), cap)
    peer_first = timed(partial(loop.payments, bids[0], qualities[0]))[0]
    peer, theirs = timed(lambda: [*map(loop.payments, bids[:PEER_QUERIES], qualities)])
    np.testing.assert_allclose(ours[:PEER_QUERIES], theirs, rtol=1e-6, atol=1e-6)
    peer, each = peer / PEER_QUERIES, batch / QUERIES
    return (
        f"{name}: the loop {peer * 1e3:.1f} ms a query; ours {each * 1e3:.3f} ms in a batch, "
        f"{peer / each:,.1f}×, and {alone * 1e3:.2f} ms alone, {peer / alone:.1f}×; "
        f"the first query {first:.2f} s against {peer_first:.2f} s"
    )


def ticks(name: str, domain: ka.Domain) -> str:
    """One run among alike bidders on whole cents, against the same on a grid of 20 values."""
    values, seconds = stats.uniform(1, 99), []
    bids = np.random.default_rng(0).uniform(1, 100, domain.n).round(2)
    for grid in ({"points": 20}, {"tick": 0.01}):
        prior = ka.Prior.from_distribution(values, **grid)
        work = partial(ka.Problem([prior] * domain.n, domain).solve().rules().run, bids)
        seconds.append([timed(work)[0], timed(work, 5)[0]])
    (_, coarse), (first, fine) = seconds
    return (
        f"{name}: {fine * 1e3:.1f} ms on {len(prior):,} values, {fine / coarse:.1f}× the time on "
        f"20; the first run {first * 1e3:.1f} ms"
    )


def run(data: object) -> Iterator[str]:
    yield queries("sponsored search, the optimal rules", optimal=True)
    yield queries("sponsored search, VCG", optimal=False)
    yield queries("with a cap on all clicks, the optimal rules", optimal=True, cap=1.5)
    yield queries("with a cap on all clicks, VCG", optimal=False, cap=1.5)
    random = np.random.default_rng(0)
    rows, sizes = random.uniform(0, 1, (10, 60)), random.uniform(1, 5, 60)
    packing = ka.Domain.linear(rows, 0.2 * rows.sum(axis=1)) & domains.digital_good(60)
    curve = domains.digital_good(60).with_cost(lambda a: cp.square(sizes @ a) / 10)
    for name, domain in (
        ("10 units among 60", domains.k_unit(60, 10)),
        ("10 capacity rows", packing),
        ("a merit order against a rising marginal cost", curve),
        ("10 rows and a quadratic cost", packing.with_cost(lambda a: 20 * cp.sum_squares(a))),
        ("the unit ball", ka.Domain(60, lambda a: [cp.norm(a) <= 1])),
        ("a whole knapsack", domains.knapsack(sizes, 30).indivisible()),
    ):
        yield ticks(name, domain)
