"""VCG, VCG with a reserve and posted prices, against direct sums."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from oracles import U, random_priors, random_rows, randoms, vertices
from scipy import stats

import kkt_auction as ka
from kkt_auction import domains

ASKS = ka.Costs([1, 2, 3, 4], [0.25] * 4)


def direct(priors, points, cost):
    """By format and price: profit and welfare. Every vertex is tried at every profile."""
    points = np.array(sorted(points, reverse=True), float)
    prices, totals = np.unique([v for p in priors for v in p.values]), {}

    def best(values, present):
        allowed = points[~points[:, ~present].any(axis=1)]
        if not len(allowed):
            return np.nan * values, np.nan
        gains = allowed @ (np.where(present, values, 0) - cost)
        return allowed[np.argmax(gains >= gains.max() - 1e-12)], gains.max()

    for profile in itertools.product(
        *(zip(p.values, p.probabilities, strict=True) for p in priors)
    ):
        v, f = np.transpose(profile)
        for price in (None, *prices):
            present = v >= (-np.inf if price is None else price)
            (a, welfare), paid = best(v, present), 0
            for i in np.flatnonzero(present):
                own = np.arange(len(v)) == i
                pivot = min(priors[i].values[0], 0) if price is None else price
                if price is None and isinstance(priors[i], ka.Costs):
                    without = best(v, ~own)[1]
                else:
                    without = best(np.where(own, pivot, v), present)[1]
                paid += v[i] * a[i] - (welfare - without)
            found = {
                ("VCG" if price is None else "VCG with reserve"): (paid - cost * a.sum(), welfare)
            }
            if price is not None:
                a, profit = best(price + 0 * v, present)
                found["posted price"] = (profit, a @ (v - cost))
            for name, pair in found.items():
                totals[name, price] = totals.get((name, price), 0) + f.prod() * np.array(pair)
    return totals


def check(priors, domain, points, cost):
    table = ka.Problem(priors, domain.with_cost(cost) if cost else domain).solve().compare()
    totals, earned = direct(priors, points, cost), table["profit" if cost else "revenue"]
    for name in table.index[1:]:
        price = None if name == "VCG" else table["reserve"][name]
        assert (earned[name], table["welfare"][name]) == pytest.approx(
            totals[name, price], abs=1e-9
        )
        assert earned[name] >= max(t[0] for key, t in totals.items() if key[0] == name) - 1e-8
        assert earned["optimal"] >= earned[name] - 1e-9
    return table


def some_side(random, n):
    priors, cost = random_priors(random, n, 3), random.choice([0, 0, 1.5, -1])
    if random.random() < 0.7:
        return priors, cost
    return [ka.Costs(p.values, p.probabilities) for p in priors], -6.5


@given(randoms)
def test_ranking_domains(random):
    n = int(random.integers(1, 4))
    rates = [[1, 0, 0], [1, 1, 0], [1, 0.5, 0], [0.9, 0.6, 0.2]][random.integers(4)][:n]
    served = np.tri(n + 1, n, -1) * rates
    points = {point for row in served for point in itertools.permutations(row)}
    priors, cost = some_side(random, n)
    check(priors, domains.position(n, rates), points, cost)


@given(randoms)
def test_linear_domains(random):
    n = int(random.integers(1, 4))
    G, b = random_rows(random, n, signed=False)
    priors, cost = some_side(random, n)
    assert len(check(priors, ka.Domain.linear(G, b), vertices(G, b), cost)) == 4


@given(randoms)
def test_negative_values_and_costs(random):
    n, kind = int(random.integers(2, 4)), random.choice([ka.Prior, ka.Costs])
    priors = [kind(p.values - 4, p.probabilities) for p in random_priors(random, n, 3)]
    cost, (G, b) = random.choice([0, -2.5, 1]), random_rows(random, n, signed=False)
    check(priors, domains.single_item(n), np.eye(n + 1, n).tolist(), cost)
    check(priors, domains.tender(n, 1), np.eye(n).tolist(), cost)
    check(priors, ka.Domain.linear(G, b), vertices(G, b), cost)


def test_known_answers():
    table = ka.Problem([U, U], domains.single_item(2)).solve().compare()
    assert list(table.index) == ["optimal", "VCG", "VCG with reserve", "posted price"]
    assert list(table.columns) == ["revenue", "welfare", "reserve"]
    assert table["revenue"].tolist() == pytest.approx([2.375, 1.875, 2.3125, 2.25])
    assert table["reserve"].dropna().tolist() == [2, 3, 3]
    two = ka.Problem([ka.Prior([1, 10], [0.5, 0.5])] * 2, domains.single_item(2)).solve()
    assert two.compare_with_vcg().loc["VCG"].tolist() == pytest.approx([3.25, 7.75])


def test_ten_thousand_bidders():
    prior = ka.Prior([1, 5, 9], [0.998, 0.001, 0.001])
    table = ka.Problem([prior] * 10_000, domains.k_unit(10_000, 15)).solve().compare()
    over = [stats.binom(10_000, chance).sf(15) for chance in (0.002, 0.001)]
    assert table["revenue"]["VCG"] == pytest.approx(15 * (1 + 4 * sum(over)))


@pytest.mark.parametrize("domain", [domains.tender(2), ka.Domain(2, lambda a: cp.sum(a) == 1)])
def test_a_required_sale_has_no_reserve(domain):
    for prior, revenue in ((U, 1.875), (ASKS, -3.125)):
        table = ka.Problem([prior] * 2, domain).solve().compare()
        assert table["revenue"].drop("optimal").to_dict() == pytest.approx({"VCG": revenue})


def test_other_rows_that_make_no_sense():
    trade = ka.Domain(2, lambda a: [a[0] == a[1], a <= 1])
    table = ka.Problem([U, ASKS], trade).solve().compare()
    assert table["revenue"]["VCG"] == pytest.approx(-table["welfare"]["VCG"]) and len(table) == 2
    assert len(ka.Problem([U, U], domains.public_project(2)).solve().compare()) == 2
    for needed in (domains.tender(2, 2), ka.Domain(2, lambda a: a == 1)):
        assert list(ka.Problem([ASKS] * 2, needed).solve().compare().index) == ["optimal"]


def test_a_ball():
    table = ka.Problem([U, U], ka.Domain(2, lambda a: cp.norm(a) <= 1)).solve().compare()
    x, y = np.meshgrid(U.values, U.values)
    assert table["revenue"]["VCG"] == pytest.approx((x + y - np.hypot(x, y)).mean())
    assert table["revenue"]["posted price"] == pytest.approx(3 * (0.5 + 0.25 * 2**0.5))


def test_too_large_is_refused_at_once():
    auction = ka.Problem([U] * 60, domains.knapsack(np.arange(1, 61), 99)).solve()
    with pytest.raises(ka.TooLargeError):
        auction.compare()


def test_the_rows_are_what_the_same_formats_earn_as_rules():
    """Supports that differ, a curved cost, and a price at which one bidder never bids."""
    priors = [ka.Prior([1, 3, 6], [0.5, 0.3, 0.2]), ka.Prior([2, 3.5, 5], [0.2, 0.4, 0.4])]
    domain = ka.Domain(2, lambda a: [a[0] + 2 * a[1] <= 3]).with_cost(cp.sum_squares)
    table = ka.Problem(priors, domain).solve().compare()
    bids = np.array(list(itertools.product(*(p.values for p in priors))))
    chances = np.outer(*(p.probabilities for p in priors)).ravel()
    for name, slope in [("VCG", 1), ("VCG with reserve", 1), ("posted price", 0)]:
        price = np.nan_to_num(table["reserve"][name])
        outcome = ka.Rules(domain, [ka.Scores(price, price, slope)] * 2).run(bids)
        assert table["revenue"][name] == pytest.approx(chances @ outcome.payments.sum(axis=1))
        assert table["cost"][name] == pytest.approx(chances @ (outcome.allocation**2).sum(axis=1))
