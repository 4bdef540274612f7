"""Gains and losses beside the prices alone, and a plan beside one stacked program in HiGHS.

At α = 0 all 10⁵ profiles have different weights.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import kkt_auction as ka
from benchmarks.harness import random_priors, timed
from kkt_auction.api.result import rule_of
from kkt_auction.bidders.profiles import profile_probabilities
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.support.arrays import Floats

PRIORS = random_priors(5, 10)
_GENERIC = np.random.default_rng(0).uniform(0.2, 1, (5, 5))
DOMAINS = {
    "4 rows of zeros and ones": (
        np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 1], [1, 0, 0, 0, 1]]),
        np.ones(4),
    ),
    "5 random rows": (_GENERIC, 0.4 * _GENERIC.sum(axis=1)),
}
UNIT_COST, BUDGET = 8.0, 10.0
PEER_SECONDS = 120


def problem(G: Floats, b: Floats) -> ka.Problem:
    return ka.Problem(PRIORS, ka.Domain(5, lambda a: {"rows": G @ a <= b, "demand": a <= 1}), 0)


def prices_alone(given: ka.Problem) -> Floats:
    """The pass of `expected_prices` without its ranges: each price, and whether it is 0."""
    rule = rule_of(given.solve())
    maximiser, sums = rule.maximiser, []
    for weights, f in AllProfiles(rule).batches("Pricing"):
        x, z = maximiser.solve(weights)
        sums.append([f @ z, f @ (maximiser.checker.price_shares(weights, x, z) > 0)])
    return np.asarray(maximiser.form.price_map @ np.sum(sums, axis=0)[0])


def stacked(G: Floats, b: Floats) -> float | None:
    """The columns are the purchase, and then an allocation for each profile. None at the limit."""
    values = np.array(list(itertools.product(*(prior.values for prior in PRIORS))))
    count, rows = len(values), len(b)
    # Unscaled, the gains would be as small as HiGHS's tolerances.
    gains = count * profile_probabilities(PRIORS).reshape(-1, 1) * values
    A = sp.block_array(
        [
            [-sp.kron(np.ones((count, 1)), sp.eye_array(rows)), sp.kron(sp.eye_array(count), G)],
            [sp.csr_array(np.full((1, rows), UNIT_COST)), None],
        ]
    )
    costs = np.append(np.full(rows, count * UNIT_COST), -gains)
    bounds = [(0, None)] * rows + [(0, 1)] * values.size
    sides, options = np.append(np.tile(b, count), BUDGET), {"time_limit": PEER_SECONDS}
    result = linprog(costs, A, sides, bounds=bounds, method="highs-ipm", options=options)
    assert result.status in (0, 1)
    return float(-result.fun / count) if result.status == 0 else None


def run(data: object) -> Iterator[str]:
    for name, (G, b) in DOMAINS.items():
        given = problem(G, b)
        given.solve().expected_prices()  # compiles, or loads the compiled code
        seconds, prices = timed(lambda given=given: given.solve().expected_prices(), 7)  # type: ignore[misc]
        alone_seconds, alone = timed(partial(prices_alone, given), 7)
        assert prices.samples is None and np.allclose(np.sort(prices.price), np.sort(alone))
        yield (
            f"gains and losses, {name}: {seconds:.3f} s; prices alone {alone_seconds:.3f} s; "
            f"{seconds / alone_seconds:.1f}× as long"
        )
    for name, (G, b) in DOMAINS.items():
        seconds, plan = timed(partial(problem(G, b).plan, {"rows": UNIT_COST}, BUDGET), 3)
        peer_seconds, best = timed(partial(stacked, G, b))
        assert plan.samples is None and plan.spent > 0
        assert best is None or np.isclose(plan.objective, best, 1e-7)
        yield (
            f"plan, {name}: {seconds:.2f} s, {plan.rounds} rounds; stacked in HiGHS "
            f"{peer_seconds:.0f} s{', unfinished' * (best is None)}; {peer_seconds / seconds:.0f}×"
        )
