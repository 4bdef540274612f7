import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import CONIC, P, Q, U, all_bids, alphas, best_gain, certain, random_priors, randoms
from scipy.optimize import brentq

import kkt_auction as ka


def positive_weights(auction):
    weights = np.array(list(itertools.product(*auction.ironed_values)))
    return np.maximum(weights, 0).reshape(auction.allocation.shape)


def check_ball(auction, radius=1.0):
    positive = positive_weights(auction)
    length = np.linalg.norm(positive, axis=-1, keepdims=True)
    assert_allclose(
        auction.allocation / radius, positive / np.where(length > 0, length, 1), atol=1e-8
    )
    assert auction.verify().ok
    return length[..., 0]


def test_known_answer_on_the_ball():
    auction = ka.Problem([P, Q, U], ka.Domain(3, CONIC["ball"])).solve()
    assert auction.objective == pytest.approx(5.16188961, abs=1e-8)
    assert_allclose(auction.prices["heat"], check_ball(auction), atol=1e-8)


def test_rare_profiles_are_right():
    prior = ka.Prior([1, 2, 3, 4, 5], [0.4, 0.001, 0.3, 0.001, 0.298])
    check_ball(ka.Problem([prior] * 4, ka.Domain(4, CONIC["ball"])).solve())


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e5, 1e9])
@pytest.mark.parametrize(
    "spelling",
    [
        lambda a, c: (c * cp.norm(a) <= c, 1),
        lambda a, c: (cp.norm(c * a) <= c, 1),
        lambda a, c: (cp.norm(a) <= c, c),
        lambda a, c: (cp.sum_squares(c * a) <= c**2, 1),
        lambda a, c: (cp.sum(cp.square(a)) <= c**2, c),
        lambda a, c: (cp.quad_form(a, c * np.eye(3)) <= c, 1),
        lambda a, c: ([cp.norm(a) <= 1, a <= max(c, 1 / c)], 1),
    ],
)
def test_units_do_not_matter(spelling, unit):
    priors = [ka.Prior(prior.values / unit, prior.probabilities) for prior in (P, Q, U)]
    domain = ka.Domain(3, lambda a: spelling(a, unit)[0])
    check_ball(ka.Problem(priors, domain).solve(), spelling(cp.Variable(3), unit)[1])


@pytest.mark.parametrize(
    ("constraints", "first", "expected"),
    [
        (CONIC["ball"], 0, [0, 3, 3.001] / np.hypot(3, 3.001)),
        (
            lambda a: [cp.norm(a) <= 1, a[0] >= 0.6],
            0,
            [0.6, *(0.8 * np.array([3, 3.001]) / np.hypot(3, 3.001))],
        ),
        (
            lambda a: [cp.norm(a) <= 1, a[0] <= 0.6],
            1,
            [0.6, *(0.8 * np.array([3, 3.001]) / np.hypot(3, 3.001))],
        ),
        (lambda a: [cp.norm(a) <= 2, cp.sum(a) == 1], 0, [0, 0, 1]),
    ],
)
def test_wide_weights(constraints, first, expected):
    rare = ka.Prior([0, 1e12], [0.5, 0.5])  # φ = (−1e12, 1e12)
    auction = ka.Problem([rare, *certain([3, 3.001])], ka.Domain(3, constraints)).solve()
    assert_allclose(auction.allocation[first, 0, 0], expected, atol=1e-7)
    assert auction.verify().ok


@given(randoms, alphas)
@settings(max_examples=10)
def test_closed_forms(random, alpha):
    priors = random_priors(random, 3)
    cubes = ka.Problem(priors, ka.Domain(3, CONIC["cubes"]), alpha).solve()
    dual_norm = (positive_weights(cubes) ** 1.5).sum(axis=-1) ** (2 / 3)
    f = cubes.to_frame()["probability"].to_numpy()
    assert cubes.objective == pytest.approx(f @ dual_norm.ravel(), abs=1e-7)
    assert_allclose(cubes.prices["wear"], dual_norm / 3, atol=1e-4)

    # Water-filling: a_i = log(w_i / price) where that is positive.
    exponential = ka.Problem(priors, ka.Domain(3, CONIC["exponential"]), alpha).solve()
    for profile in np.ndindex(dual_norm.shape):
        w = positive_weights(exponential)[profile]
        if w.any():
            price = brentq(lambda p, w=w: np.maximum(w / p, 1).sum() - 6, 1e-6, 100, xtol=1e-14)
            assert exponential.prices["power"][profile] == pytest.approx(price, abs=1e-6)
            assert_allclose(
                exponential.allocation[profile], np.log(np.maximum(w / price, 1)), atol=1e-6
            )


@pytest.mark.parametrize("name", CONIC)
@given(randoms, alphas)
@settings(max_examples=settings.default.max_examples // 10)
def test_truthful_certified_and_independent_of_order(name, random, alpha):
    priors = random_priors(random, 3)
    auction = ka.Problem(priors, ka.Domain(3, CONIC[name]), alpha).solve()
    assert auction.verify().ok
    assert best_gain(priors, auction.allocation, auction.payments) < 1e-6
    order = random.permutation(auction.problem.profiles)[:9]
    outcome = auction.run(all_bids(priors)[order])
    assert_allclose(outcome.allocation, auction.allocation.reshape(-1, 3)[order], atol=1e-12)
    assert_allclose(outcome.payments, auction.payments.reshape(-1, 3)[order], atol=1e-9)


def psd_limit(a, t):
    return cp.bmat([[1 + t[0], a[0] + t[1]], [a[0] + t[1], 1 - a[1] + t[2]]]) >> 0


#: A constraint loosened by t, and the gain that its price predicts for each entry of t.
LOOSENED = {
    "<=": (lambda a, t: np.array([[2, 1, 1], [1, 3, 1]]) @ a <= 1 + t[:2], lambda p: p),
    ">=": (lambda a, t: a[2] >= 0.7 - t[0], lambda p: [p]),
    "== high": (lambda a, t: a[2] == 0.7 + t[0], lambda p: [p]),
    "== low": (lambda a, t: a[0] == 0.1 + t[0], lambda p: [p]),
    "concave >=": (lambda a, t: cp.log(a[2]) >= -0.4 - t[0], lambda p: [p]),
    "quad_form": (lambda a, t: cp.quad_form(a, np.diag([4, 1, 1])) <= 1 + t[0], lambda p: [p]),
    "soc": (lambda a, t: cp.SOC(cp.Constant(0.5 + t[0]), a[:2]), np.ravel),
    "exp": (
        lambda a, t: cp.ExpCone(a[0] + t[0], cp.Constant(1 + t[1]), 2 - a[1] + t[2]),
        lambda p: p,
    ),
    "power": (
        lambda a, t: cp.PowCone3D(1 - a[0] + t[0], 1 - a[1] + t[1], 0.6 + a[2] + t[2], 0.3),
        lambda p: p,
    ),
    "psd": (psd_limit, lambda p: [p[0, 0], 2 * p[0, 1], p[1, 1]]),
}


@pytest.mark.parametrize("name", LOOSENED)
def test_prices_match_finite_differences(name):
    constraint, slopes = LOOSENED[name]

    def problem(t):
        domain = ka.Domain(3, lambda a: {"tested": constraint(a, t), "ball": cp.norm(a) <= 1})
        return ka.Problem(certain([5, 4, 2]), domain)

    centre = problem(np.zeros(3))
    price = centre.solve().run([5, 4, 2]).prices["tested"]
    assert np.shape(price) == constraint(cp.Variable(3), np.zeros(3)).shape
    assert np.abs(price).max() > 0.1
    assert_allclose(centre.gm1().solve().psi["tested"][0, 0, 0], price, atol=1e-3)
    for slope, step in zip(slopes(price), 1e-4 * np.eye(3), strict=False):
        change = problem(step).solve().objective - problem(-step).solve().objective
        assert slope == pytest.approx(change / 2e-4, abs=1e-4)


def test_hermitian_variables():
    def constraints(a):
        H = cp.Variable((2, 2), hermitian=True)
        return {
            "psd": H >> 0,
            "corner": H[0, 1] == a[0] + 1j * a[1],
            "trace": cp.real(cp.trace(H)) <= 2,
        }

    outcome = ka.Problem(certain([3, 4]), ka.Domain(2, constraints)).solve().run([3, 4])
    assert_allclose(outcome.allocation, [0.6, 0.8], atol=1e-5)
    assert outcome.prices["trace"] == pytest.approx(2.5, abs=1e-5)
    assert abs(outcome.prices["corner"]) == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize(
    ("constraints", "point"),
    [
        (lambda a: [cp.norm(a) <= 1, a[0] >= 1], [1, 0]),
        (lambda a: [cp.sum_squares(a - 0.5) <= 0], [0.5, 0.5]),
        (lambda a: [cp.norm(a - [0, 1]) <= 1, cp.norm(a - [2, 1]) <= 1], [1, 1]),
    ],
)
def test_no_interior_means_no_multipliers(constraints, point):
    with pytest.warns(ka.AuctionWarning, match="no interior point"):
        auction = ka.Problem([P, Q], ka.Domain(2, constraints)).solve()
    assert_allclose(auction.allocation[3, 3], point, atol=1e-3)
    for read in (lambda: auction.psi, lambda: auction.kappa, lambda: auction.run([3, 3]).prices):
        with pytest.raises(ka.NoMultipliersError, match="may not exist"):
            read()
    assert "no multipliers" in str(auction.verify())


def test_expected_prices_are_the_summed_psi():
    auction = ka.Problem([P, Q, U], ka.Domain(3, CONIC["ball and supply"])).solve()
    frame = auction.expected_prices().to_frame()
    assert_array_equal(frame.index, ["heat", "supply"])
    assert_allclose(frame["price"], [auction.psi[name].sum() for name in frame.index])
    assert_allclose(frame["rent"], frame["price"] * [1, 1.5])
    assert frame["rent"].sum() == pytest.approx(auction.objective)
    f = auction.to_frame()["probability"].to_numpy()
    assert frame["binding"]["supply"] == pytest.approx(
        f @ (auction.prices["supply"].ravel() > 1e-6)
    )


def test_bidders_of_very_different_scale():
    priors = [ka.Prior(p.values * s, p.probabilities) for p, s in ((P, 1e6), (Q, 1e3), (U, 1))]
    check_ball(ka.Problem(priors, ka.Domain(3, CONIC["ball"]), 0.8).solve())


def test_abstaining():
    auction = ka.Problem([U] * 3, ka.Domain(3, CONIC["must sell"])).solve()
    outcome = auction.run([0, 4, 1])
    assert_allclose(outcome.allocation, [0, 0.5 + 0.07**0.5, 0.5 - 0.07**0.5], atol=1e-9)
    assert auction.verify(outcome.bids).ok


@pytest.mark.parametrize("power", [1 / 2, 1 / 4, 1 / 8])
def test_abstaining_at_no_finite_price_is_refused(power):
    domain = ka.Domain(2, lambda a: [a[1] <= a[0] ** power, a <= 1])
    auction = ka.Problem([U, U], domain).solve()
    assert np.isnan(auction.reserves[1])
    with pytest.raises(ka.InputError, match="cannot leave out"):
        auction.run([0, 4])
