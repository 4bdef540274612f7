"""Objective, allocation table and payment table, end to end, against the obvious loops.

At α = 1 ironing makes many weight vectors equal. At α = 0 all differ, which is our worst case.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import highspy
import numpy as np

import kkt_auction as ka
from benchmarks.cones import cone, peer
from benchmarks.harness import in_fresh_process, random_priors, timed
from kkt_auction.bidders.profiles import profile_probabilities
from kkt_auction.mechanism.payments import payment_table
from kkt_auction.support.arrays import Floats

ROWS = np.random.default_rng(0).uniform(0.2, 1, (5, 6))
CAPACITIES = 0.4 * ROWS.sum(axis=1)
Solver = Callable[[Floats], object]


def linear_domain() -> ka.Domain:
    return ka.Domain(6, lambda a: {"capacity": ROWS @ a <= CAPACITIES, "demand": a <= 1})


def ours(n: int, alpha: float) -> float:
    domain = linear_domain() if n == 6 else ka.Domain(n, cone)
    auction = ka.Problem(random_priors(n, 10), domain, alpha).solve()
    assert auction.allocation.shape == auction.payments.shape
    return auction.objective


def warm_highs() -> Solver:
    highs, columns = highspy.Highs(), np.arange(6, dtype=np.int32)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(6, np.zeros(6), np.ones(6))
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    for row, capacity in zip(ROWS, CAPACITIES, strict=True):
        highs.addRow(-np.inf, capacity, 6, columns, row)

    def solve(weights: Floats) -> object:
        highs.changeColsCost(6, columns, weights)
        highs.run()
        return highs.getSolution().col_value

    return solve


def loop(n: int, alpha: float, make_solver: Callable[[], Solver]) -> float:
    priors, solve = random_priors(n, 10), make_solver()
    weights = np.array(list(itertools.product(*(p.iron(alpha).values for p in priors))))
    allocation = np.array([solve(row) for row in weights])
    payment_table(priors, allocation.reshape(*[10] * n, n))
    return float(profile_probabilities(priors).ravel() @ (weights * allocation).sum(axis=1))


def run(data: object) -> Iterator[str]:
    cases = [
        (6, "5 capacity rows", "warm highspy loop", warm_highs),
        (4, "a second-order cone", "cvxpy parameter loop", partial(peer, 4, cone)),
    ]
    for (n, domain, name, solver), alpha in itertools.product(cases, (1, 0)):
        ours(n, alpha)  # compiles, or loads the compiled code
        seconds, objective = timed(partial(ours, n, alpha), repeats=7)
        peer_seconds, expected = timed(partial(loop, n, alpha, solver))
        assert abs(objective - expected) < 1e-6 * expected
        yield (
            f"{n} bidders × 10 values, {domain}, α = {alpha}: {seconds:.3f} s; {name} "
            f"{peer_seconds:.1f} s; {peer_seconds / seconds:.0f}× faster; "
            f"peak {in_fresh_process(ours, n, alpha)[1]:.0f} MB"
        )
