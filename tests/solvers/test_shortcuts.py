"""A shortcut may change how long an answer takes, and nothing else."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from corpus import shortcuts
from numpy.testing import assert_allclose

import kkt_auction as ka
from kkt_auction.api import plan
from kkt_auction.mechanism.expectations import gains
from kkt_auction.mechanism.rule import priced
from kkt_auction.solvers.conic.twins import Twins

T = cp.sum
TWIN = ka.Prior([1, 2, 5], [1 / 6, 1 / 2, 1 / 3])
KINKED = [
    lambda t: cp.square(t) / 4 + cp.pos(t - 1),
    lambda t: cp.huber(t, 1) + cp.pos(t - 1),
    lambda t: cp.power(t, 3) / 12 + cp.pos(t - 1),
    lambda t: -cp.log(4 - t) + cp.pos(t - 1),
    lambda t: 2 * t - cp.sqrt(t + 1) + cp.pos(t - 1),
]


@pytest.fixture
def merged_weights(monkeypatch):
    """Gains and plans as they would be if merged negative weights stayed merged."""
    for module in (gains, plan):
        monkeypatch.setattr(module, "for_other_bounds", priced)


@pytest.fixture
def twins_left_to_the_solver(monkeypatch):
    monkeypatch.setattr(Twins, "solve", lambda _, solve, weights: solve(weights))
    monkeypatch.setattr(Twins, "allocate", lambda _, solve, w: solve(w)[0][:, : w.shape[1]])


@pytest.mark.parametrize("seed", range(2 * len(shortcuts.FAMILIES)))
def test_every_shortcut_against_the_general_method(seed):
    assert not shortcuts.faults(seed)


def test_the_comparison_notices_merged_weights(merged_weights):
    assert any(shortcuts.faults(seed) for seed in range(0, 130, len(shortcuts.FAMILIES)))


def test_the_comparison_notices_unequal_twins(twins_left_to_the_solver):
    assert shortcuts.faults(115)  # most draws have no twins on a flat face, and this one has


def stock_market():
    domain = ka.Domain(2, lambda a: {"stock": a[0] - a[1] <= 1, "demand": a <= 1})
    return ka.Problem([ka.Prior([10], [1]), ka.Costs([1, 9], [0.5, 0.5])], domain, alpha=0)


@pytest.mark.parametrize(
    "solve",
    [
        lambda problem: problem.solve(),
        lambda problem: problem.gm1().solve(),
        lambda problem: problem.with_caps(quotas=[np.inf, 0.9]).solve(),
        lambda problem: problem.with_revenue_floor(-1),
    ],
)
def test_a_seller_who_never_sells_sets_the_gain_of_more_demand(solve):
    """A further unit is worth 10, and must be bought at a mean cost of 5."""
    worth = solve(stock_market()).expected_prices().to_frame()
    assert worth.loc["demand[0]", "gain"] == pytest.approx(5)
    assert worth.loc["stock", "loss"] == pytest.approx(5)


@pytest.mark.parametrize(("price", "amount", "gain"), [(7, 0, 0), (3, 1, 2)])
def test_a_plan_counts_on_that_seller_at_its_true_costs(price, amount, gain):
    found = stock_market().plan({"demand[0]": price})
    assert (float(found.amounts["demand[0]"]), found.gain) == pytest.approx((amount, gain))


def twin_market(cost, n=9, idle=False):
    def rows(a):
        return [a <= 2, T(a) <= 3, cp.Minimize(cost(T(a))), *[a[0] - a[1] <= 2] * idle]

    return ka.Problem([TWIN] * n, ka.Domain(n, rows))


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize("cost", KINKED)
def test_twins_get_equal_shares_under_a_cost_of_the_total(cost, idle):
    outcome = twin_market(cost, idle=idle).solve().run([[5, 5, 5, *[1] * 6], [1, 2, 5] * 3])
    winners = outcome.allocation[outcome.bids == 5]
    assert_allclose(winners, winners[0], rtol=1e-9)
    assert_allclose(outcome.payments[1].reshape(3, 3), [outcome.payments[1, :3]] * 3, atol=1e-9)


def test_nine_twins_pay_on_average_what_the_interim_rule_says():
    auction = twin_market(KINKED[0]).solve()
    assert auction.method == "multisets"
    assert_allclose(auction.run([5, 5, 5, *[1] * 6]).allocation[:3], 1)
    for i in (0, 1, 8):
        mean = np.moveaxis(auction.payments[..., i], i, 0)
        for _ in range(8):
            mean = mean @ TWIN.probabilities
        assert_allclose(mean, auction.interim_payments[i], atol=1e-9)
    assert auction.interim_payments[0][-1] == pytest.approx(4.67, abs=0.005)


def test_a_quota_on_twins_is_kept_when_the_auction_is_run():
    solution = twin_market(KINKED[0], 5).with_caps(quotas=0.4).solve()
    bids = np.array(list(itertools.product(TWIN.values, repeat=5)))
    chances = np.prod(list(itertools.product(TWIN.probabilities, repeat=5)), axis=1)
    assert_allclose(chances @ solution._mean_awards(bids)[0], 0.4, atol=1e-6)


def test_verify_catches_unequal_twins(twins_left_to_the_solver):
    auction = twin_market(KINKED[0]).solve()
    certificate = auction.verify([5, 5, 5, *[1] * 6])
    assert certificate.failures == ("primal feasibility",)
    assert "the equal shares of" in certificate.residuals["primal feasibility"].where
    assert not twin_market(KINKED[0], 5).solve("multisets").verify().ok


def test_verify_catches_interim_rules_that_are_not_the_means_of_the_table():
    problem = ka.Problem([TWIN] * 3, ka.domains.single_item(3))
    auction = problem.solve()
    auction._cache.expectations = problem.replace(ties="fair").solve().expectations()
    assert "the interim allocation of" in auction.verify().residuals["primal feasibility"].where


@pytest.mark.parametrize("money", [1e-6, 1, 1e6, 1e9])
@pytest.mark.parametrize("cost", [lambda t: cp.square(t), lambda t: cp.square(cp.pos(t - 3))])
def test_fair_ties_under_a_cost_that_is_constant_on_the_domain(cost, money):
    def rows(a):
        return [a <= [0.2, 2, 3, 3], T(a) == 2, a[2] + 2 * a[3] <= 1.3, cp.Minimize(cost(T(a)))]

    prior = ka.Prior([money, 2 * money], [0.5, 0.5])
    auction = ka.Problem([prior] * 4, ka.Domain(4, rows), 0, "fair").solve()
    # Least norm: a₁ = λ, a₂ = λ − μ and a₃ = λ − 2μ, with λ = 0.85 and μ = 0.25.
    assert_allclose(auction.run([money] * 4).allocation, [0.2, 0.85, 0.6, 0.35], rtol=1e-9)


@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "excess", [cp.square, lambda x: cp.power(x, 3), cp.huber, lambda x: x**1.5]
)
@pytest.mark.parametrize("ties", ["first", "fair"])
def test_a_cost_of_an_excess_that_cannot_occur(excess, money, ties):
    domain = ka.Domain(2, lambda a: [a <= 0.5, T(a) <= 1])
    domain = domain.with_cost(lambda a: money * excess(cp.pos(T(a) - 1)))
    problem = ka.Problem([ka.Prior([money, 4 * money], [1 / 3, 2 / 3])] * 2, domain, ties=ties)
    for auction in (problem.solve(), problem.solve("clarabel")):
        assert auction.objective == pytest.approx(8 / 3 * money)
        assert auction.verify().ok
