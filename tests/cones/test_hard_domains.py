"""Domains as users bring them: computed matrices, loose bounds, odd units and odd cvxpy."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from oracles import P, Q, U, certain, lexicographic_best, random_rows, randoms, vertices

import kkt_auction as ka
from kkt_auction.domains.domain import region_of
from kkt_auction.solvers.linear import lexicographic
from kkt_auction.solvers.linear.highs import Highs

T = ka.Prior([1, 2, 3], [0.3, 0.3, 0.4])


def outcome_at(weights, constraints):
    auction = ka.Problem(certain(weights), ka.Domain(len(weights), constraints)).solve()
    assert auction.verify().ok
    return auction.run(weights)


def direct(weights, constraints):
    a = cp.Variable(len(weights), nonneg=True)
    rows = list(constraints(a).values())
    return cp.Problem(cp.Maximize(np.array(weights) @ a), rows).solve(cp.CLARABEL)


def test_noise_for_zeros():
    G = [[4e-17, -0.2, 4e-17], [3e-17, 0.07, 3e-17], [1, 1, 1]]
    prior = ka.Prior([20, 30, 45, 70], [0.25] * 4)
    auction = ka.Problem([prior] * 3, ka.Domain.linear(G, [60, 500, 100]), 0).solve()
    assert_allclose(auction.run([70, 45, 30]).allocation, [100, 0, 0], atol=1e-12)
    assert auction.verify().ok


@given(randoms)
def test_noise_changes_neither_the_optimum_nor_its_ties(random):
    n = int(random.integers(2, 5))
    G, b = random_rows(random, n)
    weights = random.integers(-2, 4, (12, n)).astype(float)
    expected = np.array([lexicographic_best(vertices(G, b), w) for w in weights])
    size = 10.0 ** random.integers(-2, 5)
    noisy = np.where(G == 0, random.normal(0, 5e-17, G.shape), G)
    simplex = region_of(ka.Domain.linear(noisy, b * size)).maximiser
    for maximiser in (simplex, Highs(simplex.checker, simplex.scaling)):
        assert_allclose(maximiser.allocate(weights) / size, expected, atol=1e-9)
    whole = ka.Domain.linear(noisy, b).indivisible(), ka.Domain.linear(G, b).indivisible()
    assert_array_equal(*(region_of(domain).maximiser.allocate(weights) for domain in whole))


def test_a_row_of_nothing_but_noise():
    basis = np.linalg.qr(np.array([[1, 1, 1.0], [1, -1, -1]]).T)[0]
    outside = np.eye(3) - basis @ basis.T  # a_1 = a_2, and a first row of rounding
    assert 0 < np.abs(outside[0]).max() < 1e-15
    outcome = outcome_at([1, 2, 3], lambda a: [outside @ a == 0, a <= [5, 7, 9]])
    assert_allclose(outcome.allocation, [5, 7, 7])


@pytest.mark.parametrize("per_byte", [1e-13, 1e-15, 1e-18])
def test_tiny_coefficients_can_be_real(per_byte):
    rows = np.array([[per_byte, 1], [-per_byte, 0.5]])
    outcome = outcome_at([per_byte, 3], lambda a: {"disk": rows @ a <= [3, 0]})
    assert_allclose(outcome.allocation, [1 / per_byte, 2])


@pytest.mark.parametrize("loose", [1e6, 1e12, 1e20, 1e30, 1e100])
def test_a_loose_bound_changes_nothing(loose):
    def on_its_own_variable(a):
        t = cp.Variable(bounds=[-loose, loose])
        return [cp.norm(a) <= t + 1, t <= 0, cp.sum_squares(a) <= loose]

    for constraints in (lambda a: [cp.norm(a) <= 1, a <= loose], on_its_own_variable):
        auction = ka.Problem([T] * 3, ka.Domain(3, constraints)).solve()
        assert auction.revenue == pytest.approx(3.0509057, abs=1e-7)
        assert auction.verify().ok


def test_a_bidders_unit_is_its_range():
    def constraints(a):
        return [a[0] + a[2] <= 3e6, a[1] <= 1e-9 * a[0], a[2] - a[1] <= 50, a <= 1e25]

    unit = region_of(ka.Domain(3, constraints)).maximiser.unit
    assert_allclose(np.log2(unit), np.log2([3e6, 3e-3, 50]), atol=1)


@pytest.mark.parametrize("big", [1e6, 2e9, 1e13, 1e18])
@pytest.mark.parametrize("switch", [lambda on: on, lambda on: 1 - on])
def test_a_big_m(big, switch):
    def constraints(a):
        served = switch(cp.Variable(3, boolean=True))
        return [a <= big * served, a <= 1, cp.sum(served) <= 1]

    auction = ka.Problem([P] * 3, ka.Domain(3, constraints)).solve()
    assert auction.revenue == pytest.approx(4.53)
    assert auction.verify().ok


def test_the_next_method_is_tried_when_one_fails(monkeypatch, no_structure):
    solve, calls = lexicographic.Face.optimum, []

    def flawed(self, weights):
        x, z = solve(self, weights)
        calls.append(1)
        return (x * 1.01 if len(calls) <= failures else x), z

    monkeypatch.setattr(lexicographic.Face, "optimum", flawed)
    maximiser, weights = (
        region_of(ka.domains.knapsack(np.ones(120), 2)).maximiser,
        np.arange(120.0)[None] + 1,
    )
    failures = 3
    assert maximiser.allocate(weights)[0, -3:].tolist() == [0, 1, 1]
    failures = np.inf
    with pytest.raises(ka.SolverError, match="need not be a fault in the domain"):
        maximiser.allocate(weights)


def test_one_constraint_under_two_names():
    def constraints(a):
        supply = cp.sum(a) <= 1
        return {"first": supply, "second": supply}

    prices = outcome_at([3, 5], constraints).prices
    assert prices["first"] + prices["second"] == pytest.approx(5)


@pytest.mark.parametrize(
    "vector",
    [lambda a: cp.hstack([a[0] + 1j * a[1]]), lambda a: 1j * a, lambda a: (0.6 + 0.8j) * a],
)
def test_a_cone_of_a_complex_expression_has_its_price(vector):
    outcome = outcome_at([3, 4], lambda a: {"power": cp.SOC(cp.Constant(2), vector(a))})
    assert outcome.prices["power"] == pytest.approx(5, abs=1e-6)


def test_a_missing_dual_is_not_zero():
    domain = ka.Domain(2, lambda a: {"lots": cp.FiniteSet(a, [0, 2, 3])}).divisible()
    auction = ka.Problem(certain([3, 4]), domain).solve()
    assert np.isnan(auction.run([3, 4]).prices["lots"]).all()
    assert np.isnan(auction.expected_prices().price).all()


def shared_airtime(a):
    rate, time = cp.Variable(2), cp.Variable(nonneg=True)
    return {"energy": cp.perspective(cp.sum_squares(rate), time) + time <= 3, "rate": a <= rate}


def entropy_by_quadrature(a, t=(0, 0, 0)):
    x, y, z = a + t[0], cp.Constant(np.array([1, 2]) + t[1]), cp.Constant(np.ones(2) + t[2])
    return {"cone": cp.constraints.RelEntrConeQuad(x, y, z, 3, 3)}


def rounded_thirds(a, third=0.3333333):
    return {"cone": cp.PowConeND(cp.hstack([1 - a, 1]), cp.Constant(0.4), np.full(3, third))}


def test_rare_atoms_and_cones():
    for constraints, twin in [
        (shared_airtime, shared_airtime),
        (entropy_by_quadrature, entropy_by_quadrature),
        (rounded_thirds, lambda a: rounded_thirds(a, 1 / 3)),
    ]:
        outcome = outcome_at([3, 4], constraints)
        assert outcome.allocation @ [3, 4] == pytest.approx(direct([3, 4], twin), rel=1e-6)
    slopes = [
        direct([3, 4], lambda a, t=t: entropy_by_quadrature(a, t))
        - direct([3, 4], lambda a, t=t: entropy_by_quadrature(a, -t))
        for t in 1e-2 * np.eye(3)
    ]
    price = outcome_at([3, 4], entropy_by_quadrature).prices["cone"]
    assert_allclose(price.sum(axis=1), np.array(slopes) / 2e-2, rtol=1e-3)


def test_a_rounded_singular_covariance():
    loadings = np.random.default_rng(0).normal(size=(2, 5))
    covariance, weights = np.round(loadings.T @ loadings, 8), [3, 4, 5, 6, 7]
    with pytest.raises(ka.NotConvexError, match=r"cp\.psd_wrap"):
        ka.Domain(5, lambda a: [cp.quad_form(a, covariance) <= 1])
    outcome = outcome_at(weights, lambda a: [cp.quad_form(a, cp.psd_wrap(covariance)) <= 1, a <= 1])
    best = direct(weights, lambda a: {1: cp.norm(loadings @ a) <= 1, 2: a <= 1})
    assert outcome.allocation @ weights == pytest.approx(best, rel=1e-6)
    with pytest.raises(ka.NotConvexError, match="rounding does not explain"):
        ka.Domain(2, lambda a: [cp.quad_form(a, cp.psd_wrap(np.diag([1, -1.0]))) <= 1])


def test_a_quadratic_form_in_mixed_units_keeps_every_bidder():
    outcome = outcome_at([3e6, 4], lambda a: [cp.quad_form(a, np.diag([1e12, 1])) <= 1, a <= 9])
    assert_allclose(outcome.allocation, [0.6e-6, 0.8], rtol=1e-7)


def three_dimensional(a):
    slots = cp.Variable((2, 3, 4), nonneg=True, name="slots")
    return [a == cp.sum(slots, axis=(1, 2)), cp.sum(slots, axis=0) <= 1]


def test_cvxpys_warnings_stay_inside_and_the_users_get_out():
    def work():
        for _ in range(3):
            problem = ka.Problem([T, T], ka.Domain(2, three_dimensional))
            problem.gm1().solve(solver="SCS")
            warnings.warn("the user's own", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        threads = [threading.Thread(target=work) for _ in range(3)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
    assert [str(warning.message) for warning in caught] == ["the user's own"] * 9


def with_budgets(model):
    solution = model.solve({"budget": model.payments <= 2})
    return solution.objective, solution.payments.max(), solution.verify().ok


def test_a_model_in_a_process_whose_cvxpy_counts_from_one():
    script = (
        "import pickle, sys, kkt_auction as ka\n"
        "prior = ka.Prior([1, 2, 3, 5], [0.4, 0.3, 0.2, 0.1])\n"
        "problem = ka.Problem([prior] * 2, ka.domains.single_item(2), 0.8)\n"
        "sys.stdout.buffer.write(pickle.dumps([problem.gm1() for _ in range(11)]))"
    )
    stored = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for objective, most, ok in pool.submit(each_with_budgets, stored).result():
            assert (objective, most, ok) == (
                pytest.approx(1.9509, abs=5e-5),
                pytest.approx(2),
                True,
            )


def each_with_budgets(stored):
    results = []
    for place in range(11):
        cp.lin_ops.lin_utils.ID_COUNTER.count = 1
        results.append(with_budgets(pickle.loads(stored)[place]))
    return results


def test_variables_from_another_process_may_share_an_id():
    def constraints(a):
        first, second = cp.Variable(2, name="first"), cp.Variable(2, name="second")
        first.id = second.id = a.id
        return [a <= first + second, first <= [1, 2], second <= 10]

    assert_allclose(outcome_at([3, 4], constraints).variables["first"], [1, 2])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_pool_after_highs_has_started_threads():
    script = (
        "import multiprocessing, signal, highspy, numpy as np, kkt_auction as ka\n"
        "from concurrent.futures import ProcessPoolExecutor\n"
        "other = highspy.Highs(); other.setOptionValue('output_flag', False)\n"
        "other.setOptionValue('threads', 2); other.addVar(0, 1); other.run()\n"
        "domain = ka.domains.knapsack(np.arange(30) % 7 + 2, 40.5).indivisible()\n"
        "auction = ka.Problem([ka.Prior([2, 3], [0.5, 0.5])] * 30, domain).solve()\n"
        "local, fork = auction.estimate(4), multiprocessing.get_context('fork')\n"
        "with ProcessPoolExecutor(1, fork, signal.alarm, (60,)) as pool:\n"
        "    from kkt_auction.domains.domain import region_of\n"
        "    name = type(region_of(domain).maximiser).__name__\n"
        "    print(name, auction.estimate(4, executor=pool) == local)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.strip() == "BranchAndBound True", printed.stderr


def test_many_positions_need_no_row_per_bidder_and_slot():
    n, rates = 20_000, np.linspace(1, 0.1, 500)
    auction = ka.Problem([Q] * n, ka.domains.position(n, rates)).solve()
    bids = np.random.default_rng(0).choice(Q.values, n)
    assert auction.run(bids).prices["slots"][-1] == 8
    assert auction.expected_prices().rent.sum() == pytest.approx(8 * rates.sum())
    assert auction.price_ranges(bids)["slots"].unique.all()
    with pytest.raises(ka.TooLargeError, match="500 positions among 20,000 bidders"):
        auction.problem.domain & ka.domains.digital_good(n)


def test_bidders_whose_values_are_twenty_orders_apart():
    rough = ka.Prior([1e10, 2e10], [0.5, 0.5])  # its φ is 0, give or take 1e-5
    fine = ka.Prior([1e-10, 3e-10], [0.25, 0.75])
    auction = ka.Problem([rough, fine], ka.Domain.linear([[1e10, 1e-10]], [1])).solve()
    assert_allclose(auction.ironed_values[1], [-5e-10, 3e-10], rtol=1e-12)
    assert auction.verify().ok


def test_a_variable_that_only_noise_ties_to_the_rest():
    rows = np.array([[1, 2e-17, -3e-17], [1, 1, -4e-17]])
    outcome = outcome_at([5, 4], lambda a: [rows @ cp.hstack([a, cp.Variable()]) <= [1, 3]])
    assert_allclose(outcome.allocation, [1, 2])


@given(randoms)
def test_noise_in_a_closed_row_among_bidders_of_different_units(random):
    n = int(random.integers(3, 7))
    incidence = np.eye(n)
    incidence[[random.integers(i) for i in range(1, n)], range(1, n)] = -1
    paths, capacity = np.linalg.pinv(incidence), random.integers(1, 9, n).astype(float)
    capacity[random.integers(1, n)] = 0
    units, weights = 10.0 ** random.integers(-6, 7, n), random.integers(1, 4, n)
    outcome = outcome_at(weights / units, lambda a: [(paths / units) @ a <= capacity])
    best = direct(weights, lambda a: {"rows": paths.round() @ a <= capacity})
    assert weights @ (outcome.allocation / units) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("small", [1e6 * (0.1 + 0.2 - 0.3), 1e-9, 1e-6, -3e-11])
@pytest.mark.parametrize("ball", [False, True])
def test_a_small_bound_says_nothing_of_a_bidders_range(small, ball):
    def constraints(a):
        bought = cp.Variable(nonneg=True)
        return [a[1] <= bought + small, cp.norm(a) <= 5e6 if ball else a <= [3e6, 4e6]]

    auction = ka.Problem(certain([3, 4]), ka.Domain(2, constraints)).solve()
    assert_allclose(auction.allocation.ravel(), [3e6, 4e6], rtol=1e-7)
    assert auction.verify().ok
    # Nor may that row's price pass for the reason why the second bidder gets nothing.
    judge, z = (
        region_of(auction.problem.domain).maximiser.checker,
        np.zeros((1, len(auction._solutions[1][0, 0]))),
    )
    x = np.zeros((1, judge.form.width))
    x[0, 0] = 3e6
    z[0, judge.form.named["constraint 0"].matrix.indices] = 4
    residuals = judge.residuals(np.array([[3.0, 4]]), x, z)["stationarity"]
    assert residuals[0, 2:].max() > 0.1


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (lambda a, noise: [a[1] == noise], [1e6, 0]),
        (lambda a, noise: [a[1] <= noise], [1e6, 0]),
        (lambda a, noise: [a[1] - a[0] <= noise, a[1] >= a[0]], [1e6, 1e6]),
    ],
)
def test_computed_bounds_that_clash_by_rounding(rows, expected):
    outcome = outcome_at([3, 2], lambda a: [*rows(a, 1e6 * (0.3 - 0.1 - 0.2)), a <= 1e6])
    assert_allclose(outcome.allocation, expected, atol=1e-6)


def test_a_big_m_beside_a_small_coefficient():
    def constraints(a):
        on = cp.Variable(2, boolean=True)
        return [a / 1e3 <= 1e12 * on, cp.sum(a) + 250 * cp.sum(on) <= 2500]

    assert_allclose(outcome_at([3, 2], constraints).allocation, [2250, 0])


def test_a_sum_over_an_empty_group_is_a_constraint_with_no_price():
    def groups(a, least):
        members = {"north": [0, 1], "south": []}
        rows = {name: sum(a[i] for i in group) <= 1 for name, group in members.items()}
        return rows | {"floor": sum(a[i] for i in []) >= least, "idle": np.zeros(2) <= 1}

    domain = ka.Domain(2, lambda a: groups(a, 0))
    prices = ka.Problem([U, U], domain).solve().run([4, 3]).prices
    assert (prices["north"], prices["south"], prices["idle"].tolist()) == (4, 0, [0, 0])
    with pytest.raises(ka.InfeasibleError, match="'floor' is False"):
        ka.Domain(2, lambda a: groups(a, 1))


@pytest.mark.parametrize("floor", [lambda a: a >= -0.5, lambda a: -2 * a[1] <= 1])
def test_a_negative_lower_bound_is_warned_of(floor):
    with pytest.warns(ka.AuctionWarning, match="'floor' allows a negative allocation"):
        ka.Domain(2, lambda a: {"supply": cp.sum(a) <= 1, "floor": floor(a)})


@pytest.mark.parametrize(("kind", "whole"), [("integer", 2), ("boolean", 1)])
def test_a_matrix_that_is_whole_in_some_entries(kind, whole):
    def constraints(a):
        x = cp.Variable((2, 3), **{kind: [(0, 0, 0), (0, 1, 2)]})
        return [a <= cp.sum(x, axis=1), x >= 0, x <= 2.5]

    outcome = ka.Problem([U, U], ka.Domain(2, constraints)).solve().run([4, 4])
    assert outcome.allocation.tolist() == [3 * whole, 7.5]


@pytest.mark.parametrize("method", [None, "clarabel"])
@pytest.mark.parametrize("size", [lambda x: cp.norm(x, axis=0), lambda x: cp.sum(x**2, axis=0)])
def test_an_inverter_that_is_out(size, method):
    def inverters(a):
        return {"rating": size(cp.vstack([a, cp.Variable(3)])) <= [1, 0, 1], "line": cp.sum(a) <= 3}

    with pytest.warns(ka.AuctionWarning, match="norm with the bound 0"):
        auction = ka.Problem([Q] * 3, ka.Domain(3, inverters), 0).solve(method)
    assert auction.run([3, 8, 5]).allocation == pytest.approx([1, 0, 1])
    assert auction.verify().ok
    with pytest.raises(ka.NoMultipliersError):
        auction.expected_prices()
