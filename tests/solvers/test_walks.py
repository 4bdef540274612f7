"""Payments on curved domains by their own methods, against a solve at every level."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from oracles import randoms

import kkt_auction as ka
from kkt_auction.solvers.conic import curves
from kkt_auction.solvers.conic.parametric import QuadraticProgram
from kkt_auction.solvers.conic.separable import Separable
from kkt_auction.support import limits

GAINS = np.linspace(0.5, 8, 8)


def powers(a, least=0, most=9):
    p = cp.Variable(a.size, bounds=[least, most])
    return [a <= cp.log1p(cp.multiply(GAINS, p)), cp.sum(p) <= 4]


SEPARABLE = {
    "radio": lambda a: [cp.sum((cp.exp(a) - 1) / GAINS) <= 4],
    "powers": powers,
    "capped powers": lambda a: powers(a, most=0.8),
    "two rows": lambda a: [cp.sum_squares(a) <= 4, GAINS @ a <= 15, a <= 1],
    "dispatch": lambda a: [cp.sum(a) == 5, a <= 2, cp.Minimize(GAINS @ a**3)],
}
NOT_SEPARABLE = {
    "a least power": lambda a: powers(a, least=0.1),
    "a least rate": lambda a: [*SEPARABLE["radio"](a), a[0] >= 0.5],
    "a shared term": lambda a: [cp.sum(cp.exp(a)) + cp.exp(a[0] + a[1]) <= 20],
    "a linear bidder": lambda a: [cp.sum(cp.exp(a[1:])) + a[0] <= 20],
}


def compared(priors, domain, bids, alpha=0):
    """The method, and how many of the solves it left to others."""
    problem, left, solve = ka.Problem(priors, domain, alpha), [], curves.shares_at
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "WALK_SECONDS", 0)
        patch.setattr(curves, "shares_at", lambda *q: left.append(len(q[-1])) or solve(*q))
        auction = problem.solve("interior_point")
        outcome = auction.run(bids)
        count = sum(left)
        assert auction.verify(bids).ok
    for i, prior in enumerate(priors):
        values = prior.values[prior.values <= bids[i]]
        shares = auction.run(np.where(np.arange(len(bids)) == i, values[:, None], bids)).allocation
        assert_allclose(outcome.payments[i], values @ np.diff(shares[:, i], prepend=0), 1e-8, 1e-9)
    built = vars(auction._maximiser)
    return built.get("_separable") or built.get("_quadratic"), count


@pytest.mark.parametrize("name", SEPARABLE | NOT_SEPARABLE)
def test_few_coupling_rows(name):
    random = np.random.default_rng(0)
    priors = [ka.Prior(np.sort(random.uniform(1, 9, 5)), [0.2] * 5) for _ in GAINS]
    bids = np.array([prior.values[3] for prior in priors]) * (np.arange(8) != 2)
    method, left = compared(priors, ka.Domain(8, (SEPARABLE | NOT_SEPARABLE)[name]), bids)
    assert (isinstance(method, Separable) and left <= 8) if name in SEPARABLE else method is None


def ring(random, n):
    """With two parallel lines, a plant that is out, and two with the same linear cost."""
    incidence = np.eye(n) - np.roll(np.eye(n), 1, axis=0)
    incidence = np.c_[incidence, incidence[:, 0]]
    ratings, most = np.append(r := random.integers(1, 4, n), r[0]), random.integers(1, 6, n)
    squares = np.append([0, 0], random.uniform(0.1, 1, n - 2))

    def constraints(a):
        g, angle = cp.Variable(n, nonneg=True), cp.Variable(n)
        flow, fuel = incidence.T @ angle, cp.Minimize(squares @ g**2 + 3 * cp.sum(g[:2]))
        lines = [a + incidence @ flow == g, flow <= ratings, flow >= -ratings, angle[0] == 0]
        return [*lines, g <= most * (np.arange(n) != 2), a <= 4, fuel]

    return ka.Domain(n, constraints)


@settings(max_examples=settings.default.max_examples // 10)
@given(randoms)
def test_walks_on_a_degenerate_grid(random):
    tied = random.random() < 0.5
    values = [np.arange(1.0, 7) + (not tied) * random.uniform(0, 0.9, 6) for _ in range(6)]
    bids = np.array([random.choice([0, *own[1:]]) for own in values])
    method, left = compared([ka.Prior(v, [1 / 6] * 6) for v in values], ring(random, 6), bids)
    assert isinstance(method, QuadraticProgram) and (tied or left <= 2)
