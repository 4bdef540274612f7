"""Fair ties, and draws."""

import itertools
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from oracles import (
    U,
    all_bids,
    alphas,
    best_gain,
    certain,
    random_market,
    random_priors,
    random_rows,
    randoms,
    vertices,
)
from scipy import stats

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.domains.domain import region_of
from kkt_auction.support import limits


def fair(priors, domain, alpha=1):
    return ka.Problem(priors, domain, alpha, ties="fair").solve()


def is_least_norm(point, G, b, weights):
    """Among the exact optimal vertices, those that trade the most span its face."""
    corners = np.array(list(vertices(G, b)), float)
    for gains in (weights, abs(weights), weights == 0):
        corners = corners[corners @ gains >= (corners @ gains).max() - 1e-9]
        if abs(point @ gains - corners[0] @ gains) > 1e-9:
            return False
    return (G @ point <= b + 1e-9).all() and ((corners - point) @ point >= -1e-9).all()


@pytest.mark.parametrize("method", ["batch simplex", "HiGHS"])
@settings(max_examples=15)
@given(random=randoms, alpha=alphas)
def test_reordering_the_bidders_reorders_the_result(method, random, alpha):
    n = int(random.integers(2, 5))
    priors, order = random_market(random, n, 2), random.permutation(n)
    G, b = random_rows(random, n)
    G = G if random.random() < 0.5 else np.sign(G)
    b = np.maximum(b, 0)
    with patch.object(limits, "SIMPLEX_COLUMNS", 0 if method == "HiGHS" else n):
        problem = ka.Problem(priors, ka.Domain.linear(G, b), alpha, "fair")
        auction = problem.solve(region_of(problem.domain).maximiser.general.method)
    other = fair([priors[i] for i in order], ka.Domain.linear(G[:, order], b), alpha)
    outcome, shape = auction.run(all_bids(priors)), (-1, n)

    assert method in str(auction) and auction.verify().ok
    assert auction.objective == pytest.approx(
        auction.problem.replace(ties="first").solve().objective
    )
    assert best_gain(priors, auction.allocation, auction.payments) < 1e-9
    for name in ("allocation", "payments"):
        table = getattr(auction, name)
        assert getattr(other, name) == pytest.approx(
            table.transpose(*order, n)[..., order], abs=1e-9
        )
        assert getattr(outcome, name) == pytest.approx(table.reshape(shape), abs=1e-9)
    assert is_least_norm(outcome.allocation[-1], G, b, outcome.weights[-1])


@given(randoms, alphas)
def test_ranking_domains_give_the_mean_over_all_orders(random, alpha):
    n = int(random.integers(2, 5))
    priors = random_priors(random, n, 3)
    priors[-1] = ka.Prior(priors[0].values, priors[0].probabilities[::-1])
    domain = [
        domains.single_item(n),
        domains.k_unit(n, random.choice([1.5, 2])),
        domains.position(n, [0.9, 0.4, 0.4]),
        domains.tender(n, random.choice([1, 1.5, 2])),
    ][random.integers(4)].with_cost(random.choice([0, 2]))
    auction, bids = fair(priors, domain, alpha), all_bids(priors)
    orders, mean = list(map(list, itertools.permutations(range(n)))), np.zeros(bids.shape)
    for order in orders:
        ordered = ka.Problem([priors[i] for i in order], domain, alpha).solve()
        mean[:, order] += ordered.run(bids[:, order]).allocation / len(orders)

    assert auction.allocation.reshape(-1, n) == pytest.approx(mean, abs=1e-13)
    assert auction.run(bids).payments == pytest.approx(auction.payments.reshape(-1, n), abs=1e-12)
    assert auction.is_integral == np.allclose(mean, mean.round())
    assert auction.verify().ok and auction.verify(bids[-1]).ok
    f = auction.to_frame()["probability"].to_numpy()
    for i, prior in enumerate(priors):
        mass = np.bincount(prior.values.searchsorted(bids[:, i]), f * mean[:, i])
        assert auction.interim_allocation[i] == pytest.approx(mass / prior.probabilities, abs=1e-13)


@pytest.mark.parametrize("units", [1, 150])
def test_a_thousand_bidders_of_two_kinds_tie_exactly(units):
    kinds = [ka.Prior([1, 2], [0.9, 0.1]), ka.Prior([1, 2], [0.8, 0.2])]
    auction = fair([kinds[0]] * 600 + [kinds[1]] * 400, domains.k_unit(1000, units), 0)
    rivals = np.convolve(
        stats.binom(599, 0.1).pmf(range(600)), stats.binom(400, 0.2).pmf(range(401))
    )
    high = np.arange(1000)
    expected = [np.maximum(units - high, 0) / (1000 - high), np.minimum(units / (high + 1), 1)]
    assert auction.interim_allocation[0] == pytest.approx(expected @ rivals, rel=1e-11, abs=1e-15)


def test_ten_thousand_twins_pay_the_same():
    auction = fair([U] * 10_000, domains.single_item(10_000))
    assert np.ptp([paid[-1] for paid in auction.interim_payments]) == 0
    assert auction.revenue == pytest.approx(4)
    assert auction.run([4] * 4 + [3] * 9996).allocation[:5].tolist() == [0.25] * 4 + [0]


def test_a_tree_agrees_with_its_rows():
    edges = [("a", "b", 3, 1), ("b", "c", 2)]
    requests = [("a", "c", 2), ("a", "c", 2), ("a", "b", 2), ("b", "a", 1)]
    G = np.vstack([[2, 2, 2, -1], [-2, -2, -2, 1], [2, 2, 0, 0], np.eye(4)])
    tree = fair([U] * 4, domains.tree_flow(edges, requests))
    rows = fair([U] * 4, ka.Domain.linear(G, [3, 1, 2, 1, 1, 1, 1]))
    outcome = tree.run(all_bids([U] * 4))
    assert outcome.allocation == pytest.approx(rows.allocation.reshape(-1, 4), abs=1e-10)
    assert outcome.payments == pytest.approx(rows.payments.reshape(-1, 4), abs=1e-10)
    assert tree.run([4, 4, 1, 1]).variables["flow"] == pytest.approx([2, 2])
    assert tree.verify().ok


def test_many_tied_bidders_and_units_far_apart():
    rows = ka.Domain(120, lambda a: [cp.sum(a) <= 30, a <= 1])
    assert fair([U] * 120, rows).run([4] * 120).allocation == pytest.approx(0.25, abs=1e-10)
    G = [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]]
    apart = fair(certain([1e-9, 1e-9, 1, 1, 1]), ka.Domain.linear(G, [1e9, 1]))
    assert apart.allocation.ravel() == pytest.approx([5e8, 5e8, 1 / 3, 1 / 3, 1 / 3], rel=1e-9)


def test_a_curved_cost_treats_twins_alike():
    domain = domains.digital_good(3).with_cost(lambda a: cp.square(cp.sum(a)))
    auction = fair([U] * 3, domain)
    assert auction.run([4, 1, 4]).allocation == pytest.approx([1, 0, 1], abs=1e-6)
    assert auction.run([3, 3, 3]).allocation == pytest.approx([1 / 3] * 3, abs=1e-6)


def test_trades_that_just_break_even_are_made():
    def spot(a):
        bought = cp.Variable(nonneg=True)
        return [cp.sum(a) + bought == 1, cp.Minimize(3 * bought)]

    seller = ka.Costs([1, 2, 3, 4], [0.25] * 4)
    auction = fair([seller] * 2, ka.Domain(2, spot))
    assert auction.run([2, 2]).allocation == pytest.approx([0.5, 0.5])
    assert auction.welfare == pytest.approx(auction.problem.replace(ties="first").solve().welfare)
    market = fair([U, seller, seller], ka.Domain(3, lambda a: [a[0] == a[1] + a[2], a <= 1]), 0)
    assert market.run([2, 2, 2]).allocation == pytest.approx([1, 0.5, 0.5])


@pytest.mark.parametrize("bound", [1e9, 1e20])
def test_a_kinked_cost_under_a_loose_bound(bound):
    domain = ka.Domain(3, lambda a: [a <= bound, cp.Minimize(9 * cp.pos(cp.sum(a) - 2))])
    auction = fair([U] * 3, domain)
    assert auction.run([4, 4, 3]).allocation == pytest.approx([1, 1, 0])
    assert auction.profit == pytest.approx(5.8125) and auction.verify().ok


def test_the_summary_says_when_the_order_decides():
    for domain in (domains.k_unit(4, 2), domains.knapsack([2] * 4, 3).indivisible()):
        assert "'bidder 0' is favoured over the identical 'bidder 3'" in str(
            ka.Problem([U] * 4, domain).solve()
        )
    lone = ka.Prior([1, 5], [0.3, 0.7])
    for auction in (
        fair([U] * 4, domains.k_unit(4, 2)),
        ka.Problem([U] * 4, domains.digital_good(4)).solve(),
        ka.Problem([U, lone], domains.single_item(2)).solve(),
        ka.Problem([lone] * 2, domains.knapsack([1, 3], 3)).solve(),
    ):
        assert "favoured" not in str(auction)


def test_refusals():
    with pytest.raises(ka.InputError, match=r"indivisible.*draw\(seed\)"):
        fair([U] * 2, domains.single_item(2).indivisible())
    with pytest.raises(ka.InputError, match='"first" or "fair"'):
        ka.Problem([U], domains.single_item(1), ties="random")
    with pytest.raises(ka.InputError, match="linear domain"):
        ka.Problem([U], ka.Domain(1, lambda a: cp.square(a) <= 1)).solve().run([4]).draw(0)


def paths(a):
    route = cp.Variable((4, 2), name="route", nonneg=True)
    return {"sent": cp.sum(route, axis=1) == a, "lanes": cp.sum(route, axis=0) <= 1, "one": a <= 1}


@pytest.mark.parametrize(
    "domain",
    [
        domains.k_unit(4, 2),
        domains.bundles([["x"], ["x", "y"], ["y"], ["y"]]),
        ka.Domain(4, paths),
        domains.digital_good(4).with_cost(lambda a: 9 * cp.pos(cp.sum(a) - 2)),
    ],
)
def test_draws_are_whole_and_keep_the_mean(domain):
    outcome = fair([U] * 4, domain).run([[4, 0, 4, 4]] * 2000)
    drawn = outcome.draw(1)
    assert np.isin(drawn.allocation, (0, 1)).all() and not np.isin(outcome.allocation, (0, 1)).all()
    assert (drawn.allocation.sum(axis=1) == 2).all() and not drawn.allocation[:, 1].any()
    assert drawn.allocation.mean(axis=0) == pytest.approx(outcome.allocation[0], abs=0.04)
    assert drawn.payments * outcome.allocation == pytest.approx(outcome.payments * drawn.allocation)
    assert not drawn.payments[drawn.allocation == 0].any()
    assert (outcome.draw(1).allocation == drawn.allocation).all()
    assert (outcome.draw(2).allocation != drawn.allocation).any()
    assert drawn.cost == pytest.approx(0)
    if "route" in drawn.variables:
        assert drawn.variables["route"].sum(axis=2) == pytest.approx(drawn.allocation)


@settings(max_examples=20)
@given(randoms)
def test_elsewhere_draws_are_vertices(random):
    G, b = random_rows(random, 3)
    weights = np.abs(G[0]) if random.random() < 0.7 else np.ones(3)
    outcome = fair(certain(weights), ka.Domain.linear(G, b)).run([weights] * 1000)
    drawn, corners = outcome.draw(0).allocation, np.array(list(vertices(G, b)), float)
    assert (np.abs(drawn[:, None] - corners).max(axis=2).min(axis=1) < 1e-9).all()
    error = np.abs(drawn.mean(axis=0) - outcome.allocation[0])
    assert (error <= 5 * drawn.std(axis=0) / 1000**0.5 + 1e-9).all()


def test_a_draw_says_when_the_cost_keeps_it_fractional():
    domain = domains.single_item(1).with_cost(lambda a: 9 * cp.pos(a - 0.5))
    with pytest.warns(ka.AuctionWarning, match="indivisible"):
        assert ka.Problem([U], domain).solve().run([4]).draw(0).allocation == pytest.approx([0.5])
