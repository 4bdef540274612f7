import itertools
import json
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import (
    ROOT,
    P,
    Q,
    U,
    all_bids,
    best_gain,
    lexicographic_best,
    random_priors,
    random_rows,
    randoms,
)

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.domains.domain import region_of
from kkt_auction.solvers.choose import method_title
from kkt_auction.support import limits

CASES = json.loads((ROOT / "tests/integrality_cases.json").read_text())


@pytest.mark.parametrize("case", [c for c in CASES if c["integral"]], ids=lambda case: case["name"])
def test_integral_systems_give_whole_allocations(case):
    domain = ka.Domain.linear(case["G"], [Fraction(bound) for bound in case["b"]])
    two = ka.Prior([1, 2], [0.5, 0.5])  # weights 0 and 2: ties everywhere
    for priors in ([two] * domain.n, random_priors(np.random.default_rng(0), domain.n, most=3)):
        auction = ka.Problem(priors, domain).solve()
        assert_allclose(auction.allocation, np.round(auction.allocation), atol=1e-12)
        assert auction.is_integral


def test_the_triangle_gives_halves():
    triangle = domains.bundles([[1, 2], [1, 3], [2, 3]])
    auction = ka.Problem([P] * 3, triangle).solve()
    whole = ka.Problem([P] * 3, triangle.indivisible()).solve()
    assert auction.run([6, 6, 6]).allocation.tolist() == [0.5] * 3
    assert (auction.is_integral, whole.is_integral) == (False, True)
    assert whole.revenue == pytest.approx(4.53)
    assert (
        whole.cost_of_indivisibility
        == auction.cost_of_indivisibility
        == auction.revenue - whole.revenue
    )


def whole_points(G, b):
    return [x for x in itertools.product(range(3), repeat=G.shape[1]) if (G @ x <= b).all()]


@pytest.mark.parametrize("method", ["list of whole points", "HiGHS MILP"])
@given(randoms)
@settings(max_examples=settings.default.max_examples // 3)
def test_both_methods_agree_with_enumeration(method, random):
    n = int(random.integers(1, 6))
    G, b = random_rows(random, n, signed=random.random() < 0.5)
    weights = random.integers(-2, 4, (8, n)) + random.integers(0, 2, (8, n)) / 1024
    weights[:3, random.integers(n)] = [-1e12, 1e12, -1e6]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "LISTED_POINTS", 0 if "MILP" in method else 1000)
        default = region_of(ka.Domain.linear(G * 1e-7, b * 1e-7).indivisible()).maximiser
        maximiser = default.general
    assert_array_equal(default.allocate(weights), maximiser.allocate(weights))
    assert method_title(maximiser) == method
    assert_array_equal(
        maximiser.allocate(weights), [lexicographic_best(whole_points(G, b), w) for w in weights]
    )


def with_booleans(a):
    chosen = cp.Variable(3, boolean=True)
    return [a == chosen, np.array([3, 2, 2]) @ chosen <= 4]


@pytest.mark.parametrize(
    "domain", [domains.knapsack([3, 2, 2], 4).indivisible(), ka.Domain(3, with_booleans)]
)
def test_an_indivisible_knapsack(domain):
    auction = ka.Problem([P, Q, U], domain, 0.7).solve()
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1)]
    expected = [lexicographic_best(points, w) for w in itertools.product(*auction.ironed_values)]
    assert_array_equal(auction.allocation.reshape(-1, 3), expected)
    assert best_gain([P, Q, U], auction.allocation, auction.payments) == 0
    assert_array_equal(
        auction.run(all_bids([P, Q, U])[::7]).payments, auction.payments.reshape(-1, 3)[::7]
    )
    assert auction.objective + auction.cost_of_indivisibility == pytest.approx(6.457375)
    assert auction.verify().ok
    with pytest.raises(ka.NoMultipliersError, match="whole variables"):
        _ = auction.psi


def test_a_large_knapsack_agrees_with_dynamic_programming():
    random = np.random.default_rng(0)
    sizes, weights = random.integers(1, 9, 40), random.integers(0, 12, 40)
    best = [(0, ())] * 61  # by room left: the greatest (value, allocation) of the later bidders
    for size, weight in zip(sizes[::-1], weights[::-1], strict=True):
        best = [
            max(
                (best[room - take * size][0] + take * weight, (take, *best[room - take * size][1]))
                for take in (0, 1)
                if take * size <= room
            )
            for room in range(61)
        ]
    maximiser = region_of(domains.knapsack(sizes, 60).indivisible()).maximiser
    assert method_title(maximiser) == "HiGHS MILP"
    assert tuple(maximiser.allocate(weights[None] * 0.1)[0]) == best[60][1]


def test_a_minimum_lot_size():
    def constraints(a):
        served = cp.Variable(2, boolean=True)
        return [a >= 0.6 * served, a <= 0.8 * served, cp.sum(a) <= 1.3]

    auction = ka.Problem([U, U], ka.Domain(2, constraints)).solve()
    assert_allclose(
        auction.run([[4, 4], [3, 4], [4, 2], [1, 1]]).allocation,
        [[0.7, 0.6], [0.6, 0.7], [0.8, 0], [0, 0]],
    )
    assert best_gain([U, U], auction.allocation, auction.payments) < 1e-8


@given(randoms)
@settings(max_examples=settings.default.max_examples // 4)
def test_lot_sizes_agree_with_enumeration(random):
    least, supply = int(random.integers(3, 10)), int(random.integers(10, 25))

    def constraints(a):
        served = cp.Variable(3, boolean=True)
        return [a <= served, a >= least / 10 * served, cp.sum(a) <= supply / 10]

    tenths = itertools.product([0, *range(least, 11)], repeat=3)
    points = [point for point in tenths if sum(point) <= supply]
    weights = random.integers(-1, 4, (6, 3))
    expected = [lexicographic_best(points, w) / 10 for w in weights]
    assert_allclose(
        region_of(ka.Domain(3, constraints)).maximiser.allocate(weights / 7), expected, atol=1e-13
    )


def test_whole_points_of_a_ball():
    auction = ka.Problem([P, Q], ka.Domain(2, lambda a: [cp.norm(a) <= 5]).indivisible()).solve()
    points = [x for x in itertools.product(range(6), repeat=2) if np.dot(x, x) <= 25]
    expected = [lexicographic_best(points, w) for w in itertools.product(*auction.ironed_values)]
    assert_array_equal(auction.allocation.reshape(-1, 2), expected)
    assert auction.verify().ok


def test_refusals():
    with pytest.raises(ka.InfeasibleError, match="no whole allocation"):
        ka.Problem([P, Q], ka.Domain(2, lambda a: [cp.sum(a) == 0.5]).indivisible()).solve()
    mixed = ka.Domain(2, lambda a: [cp.norm(a) <= 1, a <= cp.Variable(2, boolean=True)])
    with pytest.raises(ka.InputError, match="nonlinear"):
        ka.Problem([P, Q], mixed).solve()
