"""Whole allocations meet rows of whole numbers exactly, and are the best that do."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from oracles import U

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.checks.optimality import certify_awards
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.running import Awards
from kkt_auction.solvers.choose import method_title
from kkt_auction.support import limits

T = 10**12
SIZES = [T, T + 1, 2 * T - 3]


@pytest.fixture(params=["list of whole points", "HiGHS MILP"])
def method(request, monkeypatch):
    if "MILP" in request.param:
        monkeypatch.setattr(limits, "LISTED_POINTS", 0)
    return request.param


def test_a_knapsack_is_not_overfilled_by_one(method):
    auction = ka.Problem([U] * 3, domains.knapsack(SIZES, 2 * T).indivisible()).solve()
    alone = ka.Problem([U] * 3, domains.single_item(3)).solve()  # no two fit
    assert method_title(region_of(auction.problem.domain).maximiser) == method
    assert (auction.allocation == alone.allocation).all()
    assert (auction.payments == alone.payments).all()
    assert auction.run([4, 3, 1]).payments.tolist() == [3, 0, 0] and auction.verify().ok


@pytest.mark.parametrize("seed", range(12))
def test_against_exact_enumeration(method, seed):
    random, top, side = np.random.default_rng(seed), 1 + seed % 2, seed % 3 - 1
    sizes = 10 ** random.choice([9, 12, 14]) * random.integers(1, 4, 5) + random.integers(-3, 4, 5)
    bound = int(sizes[:3].sum()) + side
    points = np.array(list(itertools.product(range(top, -1, -1), repeat=5)))
    points = points[np.isin(np.sign(points @ sizes - bound), (0, side))]
    domain = ka.Domain(
        5, lambda a: [a <= top, (sizes @ a == bound, sizes @ a >= bound, sizes @ a <= bound)[side]]
    )
    weights = np.vstack([random.integers(1, 9, (2, 5)), [9, 9, 9, 1, 1]]) * (-side or 1.0)
    best = points[(weights @ points.T).argmax(axis=1)]
    assert (region_of(domain.indivisible()).maximiser.allocate(weights) == best).all()


def test_an_equality_that_is_missed_by_one_is_empty(method):
    domain = ka.Domain(2, lambda a: [a <= 1, T * a[0] + (T + 2) * a[1] == T + 1])
    with pytest.raises(ka.InfeasibleError):
        ka.Problem([U, U], domain.indivisible()).solve()


def test_beside_a_cone():
    domain = domains.knapsack(SIZES, 2 * T) & ka.Domain(3, lambda a: [cp.norm(a) <= 2])
    assert ka.Problem([U] * 3, domain.indivisible()).solve().allocation.sum(axis=-1).max() == 1


def test_a_bound_that_rounding_left_short_is_still_reached(method):
    domain = domains.knapsack([1, 2], 0.3 / 0.1).indivisible()
    assert ka.Problem([U, U], domain).solve().run([4, 4]).allocation.tolist() == [1, 1]


def test_the_checks_catch_an_overfill():
    domain, sure = domains.knapsack(SIZES, 2 * T).indivisible(), [ka.Prior([1], [1])] * 3
    spare = ka.Domain(3, lambda a: [a <= cp.Variable(3, bounds=[0, 1])])
    for whole in (domain, domain & spare):
        found = ka.audit(sure, [[1, 1, 0]], [[1, 1, 0]], domain=whole)
        assert not found.feasible and "'capacity'" in found.infeasibility.where
        assert ka.audit(sure, [[0, 1, 0]], [[0, 1, 0]], domain=whole).feasible
    rule, both = ka.Problem(sure, domain).solve()._rule, np.array([1.0, 1, 0])
    certificate = certify_awards(rule, np.ones(3), Awards(np.ones(3), both, both), False)
    assert "primal feasibility" in certificate.failures


def test_the_milp_that_highs_1_14_gets_wrong():
    def constraints(a):
        z, x = cp.Variable(integer=True), cp.Variable()
        ranges = [a <= 1, z >= 0, z <= 20, x >= 0, x <= 20]
        return [*ranges, z + x >= 6.25 * a[0], cp.Minimize(7 * z + 11 * x)]

    auction = ka.Problem([ka.Prior([100], [1])], ka.Domain(1, constraints)).solve()
    assert auction.cost == pytest.approx(7 * 6 + 11 * 0.25)
