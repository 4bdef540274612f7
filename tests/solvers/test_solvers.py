"""Every linear maximiser against exact vertex enumeration, and against each other."""

import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from oracles import Q, lexicographic_best, random_priors, random_rows, randoms, vertices
from scipy.optimize import linprog

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.domains.domain import region_of
from kkt_auction.solvers.linear.highs import Highs
from kkt_auction.solvers.linear.simplex import Simplex


def tied_weights(random, n, count=25):
    return random.integers(-2, 4, (count, n)).astype(float)


def both_maximisers(G, b):
    simplex = region_of(ka.Domain.linear(G, b)).maximiser.general
    assert isinstance(simplex, Simplex)
    return simplex, Highs(simplex.checker, simplex.scaling)


@given(randoms)
def test_ties_go_to_the_lexicographically_greatest_vertex(random):
    n = int(random.integers(1, 5))
    G, b = random_rows(random, n)
    weights, corners = tied_weights(random, n), vertices(G, b)
    expected = [lexicographic_best(corners, w) for w in weights]
    scales = 10.0 ** random.integers(-9, 10, len(b))
    for maximiser in (*both_maximisers(G, b), *both_maximisers(G * scales[:, None], b * scales)):
        assert_allclose(maximiser.allocate(weights * 0.1), expected, atol=1e-9)


@given(randoms)
def test_small_weights_count_beside_a_huge_one(random):
    G, b = random_rows(random, 4)
    weights, corners = (
        tied_weights(random, 4) + random.integers(0, 2, (25, 4)) / 1024,
        vertices(G, b),
    )
    weights[:, random.integers(4)] = random.choice([-1e12, 1e12, -1e7], 25)
    expected = [lexicographic_best(corners, w) for w in weights]
    for maximiser in both_maximisers(G, b):
        assert_allclose(maximiser.allocate(weights), expected, atol=1e-9)


@given(randoms)
def test_the_kernel_needs_no_help_on_larger_domains(random):
    n = int(random.integers(8, 30))
    G = np.vstack(
        [random.integers(-1, 4, (n // 2, n)) * (random.random((n // 2, n)) < 0.5), np.eye(n)]
    )
    simplex, highs = both_maximisers(G, np.append(random.integers(0, n, n // 2), np.ones(n)))
    simplex._fallback = None
    weights = tied_weights(random, n, count=150)
    assert_allclose(simplex.allocate(weights)[-10:], highs.allocate(weights[-10:]), atol=1e-8)


def test_an_ill_conditioned_basis_goes_to_highs():
    G, b = np.array([[1, 1], [1, 1 + 1e-7]]), np.array([1, 1 + 0.5e-7])
    simplex, weights = both_maximisers(G, b)[0], np.array([[1, 1 + 0.5e-7]])
    assert len(simplex._run(weights, 2, 0)[2]) == 1
    assert_allclose(simplex.allocate(weights), [[0.5, 0.5]], atol=1e-6)


def test_a_large_domain_goes_to_highs(no_structure):
    n, random = 130, np.random.default_rng(0)
    domain = domains.knapsack(np.ones(n), 7.5)
    bids = random.choice(Q.values, (2, n))
    auction = ka.Problem([Q] * n, domain).solve()
    outcome, expected = (
        auction.run(bids),
        ka.Problem([Q] * n, domains.k_unit(n, 7.5)).solve().run(bids),
    )
    assert region_of(domain).maximiser.method == "highs"
    assert_allclose(outcome.allocation, expected.allocation, atol=1e-9)
    assert_allclose(outcome.payments, expected.payments, atol=1e-9)


def test_highs_still_works_after_someone_else_chose_a_thread_count():
    script = (
        "import highspy, kkt_auction as ka\n"
        "other = highspy.Highs(); other.setOptionValue('output_flag', False)\n"
        "other.setOptionValue('threads', 3); other.addVar(0, 1); other.run()\n"
        "domain = ka.domains.knapsack([1] * 120, 1)\n"
        "print(ka.Problem([ka.Prior([2], [1])] * 120, domain).solve().revenue, other.run().name)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.split() == ["2.0", "kOk"], printed.stderr


def test_own_variables_that_are_redundant_or_unbounded():
    def constraints(a):
        t, slack = cp.Variable(2), cp.Variable()
        return [cp.sum(a) <= t[0] - t[1], t[0] - t[1] <= 1, slack >= a[0]]

    domain = ka.Domain(2, constraints)
    region_of(domain).maximiser._fallback = None
    auction = ka.Problem([Q, Q], domain).solve()
    assert (auction.revenue, auction.welfare) == pytest.approx((4.1025, 5.255))
    assert auction.verify().ok


def subset_rows(rates):
    sets = np.array(list(itertools.product([0, 1], repeat=len(rates))))[1:]
    return sets, np.cumsum(rates)[sets.sum(axis=1) - 1]


@given(randoms)
def test_sorting_agrees_with_the_simplex(random):
    n = int(random.integers(1, 5))
    priors, units = random_priors(random, n), random.integers(0, 2 * n + 3) / 2
    rates = random.integers(0, 5, random.integers(1, 6)) / 4
    cases = [
        (domains.single_item(n), np.eye(1, n)[0]),
        (domains.digital_good(n), np.ones(n)),
        (domains.k_unit(n, units), np.clip(units - np.arange(n), 0, 1)),
        (domains.position(n, rates), np.sort(np.append(rates, np.zeros(n)))[::-1][:n]),
    ]
    for domain, padded in cases:
        plain = ka.Problem(priors, ka.Domain.linear(*subset_rows(padded))).solve()
        for auction in (ka.Problem(priors, d).solve() for d in (domain, domain & domain)):
            assert_allclose(auction.allocation, plain.allocation, atol=1e-12)
            assert_allclose(
                np.hstack(auction.interim_allocation),
                np.hstack(plain.interim_allocation),
                atol=1e-12,
            )
            assert_allclose(
                np.hstack(auction.interim_payments), np.hstack(plain.interim_payments), atol=1e-12
            )
            bids = random.integers(-1, 9, (20, n))
            assert_allclose(auction.run(bids).payments, plain.run(bids).payments, atol=1e-12)
            assert_array_equal(auction.reserves, plain.reserves)
            assert auction.is_integral == plain.is_integral
            assert auction.verify().ok


@given(randoms)
def test_closed_forms_agree_with_their_own_rows(random):
    n = int(random.integers(1, 5))
    priors, rates = random_priors(random, n, most=3), random.integers(0, 3, 3) / 2
    whole = [domains.k_unit(n, random.integers(7) / 2), domains.position(n, rates)]
    for domain in (domains.public_project(n), *(domain.indivisible() for domain in whole)):
        closed, rows = (
            ka.Problem(priors, d).solve() for d in (domain, domain & domains.digital_good(n))
        )
        assert_allclose(closed.payments, rows.payments, atol=1e-12)
        assert closed.welfare == pytest.approx(rows.welfare)
        assert closed.cost_of_indivisibility == pytest.approx(
            rows.cost_of_indivisibility, abs=1e-12
        )
        assert closed.verify().ok


def test_a_domain_of_one_point_survives_rounding():
    def constraints(a):
        x = cp.hstack([a, cp.Variable(1)])
        G = np.array([[-1, 2, -2], [0, 0, 3], [2, -1, -1]]) / [1e-2, 1e5, 10]
        rows = np.array([0.1, 1e6, 1e-5])
        return [(rows[:, None] * G) @ x <= rows * [-2, 3, -1]]

    assert ka.Problem([Q, Q], ka.Domain(2, constraints)).solve().revenue == pytest.approx(
        0, abs=1e-9
    )


def test_position_rates_above_one_are_capped_with_a_warning():
    with pytest.warns(ka.AuctionWarning, match="above the limit"):
        domain = domains.position(4, [2, 0.5])
    assert ka.Problem([Q] * 4, domain).solve().run([8] * 4).allocation.tolist() == [1, 1, 0.5, 0]


@given(randoms)
def test_price_ranges_are_the_one_sided_derivatives(random):
    G, b = random_rows(random, 3)
    priors = random_priors(random, 3)
    auction = ka.Problem(priors, ka.Domain.linear(G, b)).solve()
    outcome = auction.run([random.choice(prior.values) for prior in priors])
    found, best = auction.price_ranges(outcome.bids)["rows"], outcome.weights @ outcome.allocation
    for row in range(len(b)):
        for step, end in ((1e-4, found.low), (-1e-4, found.high)):
            moved = linprog(-outcome.weights, A_ub=G, b_ub=b + step * np.eye(len(b))[row])
            slope = (-moved.fun - best) / step if moved.status == 0 else np.inf
            assert end[row] == pytest.approx(slope, abs=1e-6)
    assert_array_equal(found.unique, np.isclose(found.low, found.high))
