"""Nonlinear domains against a cvxpy parameter loop, for whole tables.

Our tables are timed from the cvxpy constraints on. At α = 0 every weight vector differs.
"""

from collections.abc import Callable, Iterator
from functools import partial

import cvxpy as cp
import numpy as np

import kkt_auction as ka
from benchmarks.harness import random_priors, timed
from kkt_auction.bidders.profiles import profile_values
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.payments import payment_table
from kkt_auction.support.arrays import Floats

Constraints = Callable[[cp.Variable], list[cp.Constraint]]
#: At Clarabel's default tolerances the peer's allocations are this exact. Values are up to 100.
PEER_ERROR = 1e-3


def cone(a: cp.Variable) -> list[cp.Constraint]:
    return [cp.norm(a) <= 1, cp.sum(a) <= 1.7]


def radio(a: cp.Variable) -> list[cp.Constraint]:
    gains = np.random.default_rng(0).uniform(0.5, 8, a.size)
    power = cp.Variable(a.size, nonneg=True)
    return [a <= cp.log1p(cp.multiply(gains, power)), cp.sum(power) <= a.size / 2]


def peer(n: int, constraints: Constraints) -> Callable[[Floats], Floats]:
    a, w = cp.Variable(n, nonneg=True), cp.Parameter(n)
    problem = cp.Problem(cp.Maximize(w @ a), constraints(a))

    def solve(weights: Floats) -> Floats:
        w.value = weights
        problem.solve(solver="CLARABEL")
        return a.value

    return solve


def our_tables(priors: list[ka.Prior], constraints: Constraints) -> tuple[Floats, Floats]:
    auction = ka.Problem(priors, ka.Domain(len(priors), constraints), 0).solve()
    return auction.allocation, auction.payments


def peer_tables(priors: list[ka.Prior], constraints: Constraints) -> tuple[Floats, Floats]:
    solve, weights = peer(len(priors), constraints), profile_values([p.values for p in priors])
    allocation = np.array([solve(row) for row in weights]).reshape(*map(len, priors), -1)
    return allocation, payment_table(priors, allocation)


def peer_run(
    solve: Callable[[Floats], Floats], priors: list[ka.Prior], levels: list[int], checked: int
) -> tuple[Floats, Floats]:
    """Solves again at the first bidders' lower values, down to the first that wins nothing."""
    bids = np.array([prior.values[level] for prior, level in zip(priors, levels, strict=True)])
    allocation = solve(bids)
    payments = (bids * allocation)[:checked]
    for i, (prior, level) in enumerate(zip(priors[:checked], levels, strict=False)):
        weights, share = bids.copy(), allocation[i]
        while level and share > 1e-6:
            level -= 1
            weights[i] = prior.values[level]
            share = solve(weights)[i]
            payments[i] -= (prior.values[level + 1] - prior.values[level]) * share
    return allocation, payments


def compared(ours: tuple[float, tuple[Floats, Floats]], theirs: tuple[float, tuple]) -> str:
    (seconds, (allocation, payments)), (peer_seconds, expected) = ours, theirs
    gaps = np.abs(allocation - expected[0]).max(), np.abs(payments - expected[1]).max()
    assert gaps[0] < PEER_ERROR and gaps[1] < 100 * PEER_ERROR, gaps
    return (
        f"{seconds:.3f} s; cvxpy parameter loop {peer_seconds:.1f} s; "
        f"{peer_seconds / seconds:.0f}× faster; allocations within {gaps[0]:.0e} of the loop's, "
        f"payments within {gaps[1]:.0e}"
    )


def tables(name: str, constraints: Constraints) -> str:
    priors = random_priors(4, 12)
    our_tables(priors, constraints)  # compiles, or loads the compiled code
    ours = timed(partial(our_tables, priors, constraints), repeats=7)
    theirs = timed(partial(peer_tables, priors, constraints))
    weights = profile_values([prior.values for prior in priors])
    share = region_of(ka.Domain(4, constraints)).maximiser.clarabel_share(weights)
    return (
        f"4 bidders × 12 values, {name}, α = 0: {compared(ours, theirs)}; "
        f"{share:.2%} of profiles went to Clarabel"
    )


def run(data: object) -> Iterator[str]:
    yield tables("a second-order cone", cone)
    yield tables("exponential cones", radio)
