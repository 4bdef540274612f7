"""Each structure against plain enumeration by a general method, and the near misses."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from oracles import P, Q, U, all_bids, alphas, random_market, randoms

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.api.result import rule_of
from kkt_auction.checks.optimality import certify
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.expectations import quickest_way
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support import limits

T, SIZES = cp.sum, np.array([1, 2, 3, 0.5])
SELLER = ka.Costs([1, 2, 5], [0.25, 0.25, 0.5])


def steps(a):
    g = cp.Variable(3, bounds=[0, np.array([1, 0.5, 2])], name="g")
    return {"balance": T(a) == T(g), "most": a <= 1, "fuel": cp.Minimize(np.array([1, 3, 4]) @ g)}


def slots(a):
    X = cp.Variable((a.size, 2), nonneg=True)
    return [a == X @ np.array([1, 0.4]), T(X, axis=0) <= 1, T(X, axis=1) <= 1]


def project(a):
    built = cp.Variable()
    return [a == built, built <= 2, cp.Minimize(T(a) + 3 * built)]


STRUCTURES = {
    "sorting": {
        "units": lambda a: [3 * a <= 0.3, a[0] + a[1] <= 0.2, 0.7 * T(a) <= 0.14, T(a) <= 1],
        "one lot": lambda a: [SIZES @ a <= 3],
        "scaled bidders": lambda a: [SIZES @ a <= 1.5, cp.multiply(SIZES, a) <= 1],
        "a tender": lambda a: [a <= 1, T(a) == 1.5],
        "a band": lambda a: [T(a) >= 1, T(a) <= 2, a <= 1],
        "top sums": lambda a: [cp.max(a) <= 1, cp.sum_largest(a, 2) <= 1.5, T(a) <= 1.75],
        "slots": slots,
        "steps": steps,
        "kinks": lambda a: [a <= SIZES, cp.Minimize(cp.pos(T(a) - 2) - 5 * cp.minimum(T(a), 4))],
        "a demand curve": lambda a: [a <= 1, cp.Minimize(T(a) ** 2 - 8 * T(a))],
        "two terms": lambda a: [a <= 1, T(a) >= 0.5, cp.Minimize(cp.exp(T(a)) + T(a) ** 2)],
    },
    "sum": {
        "a project": project,
        "all at the mean": lambda a: [a == T(a) / 4, a <= 1],
        "a cycle": lambda a: [a[1:] <= a[:-1], a[0] <= a[3], T(a) <= 2],
    },
    "blocks": {
        "regions": lambda a: {"x": a[0] + a[2] <= 1, "y": 3 * a[1] + 2 * a[3] <= 4, "d": a <= 1},
        "one curved": lambda a: {"x": a[0] + a[2] <= 1, "y": cp.norm(a[1::2]) <= 1},
    },
}
CASES = {name: (method, c) for method, own in STRUCTURES.items() for name, c in own.items()}


def assert_same(ours, plain, prices=True):
    tolerance = 1e-4 if rule_of(ours).maximiser.curved else 1e-9
    for name in ("objective", "revenue", "cost", "allocation", "reserves"):
        assert_allclose(getattr(ours, name), getattr(plain, name), tolerance, tolerance)
    assert_allclose(*(np.hstack(a.interim_allocation) for a in (ours, plain)), atol=tolerance)
    bids = all_bids(ours.problem.priors)
    assert_allclose(ours.run(bids).payments, plain.payments.reshape(bids.shape), atol=tolerance)
    assert ours.verify().ok
    if prices:
        for table in ("expected_prices", "sensitivity"):
            found, expected = (getattr(a, table)().to_frame().sort_index() for a in (ours, plain))
            columns = found.columns.difference(["price", "rent", "binding"] * (tolerance > 1e-9))
            assert_allclose(found[columns], expected[columns], 10 * tolerance, 10 * tolerance)


@pytest.fixture
def never_by_all_profiles(monkeypatch):
    """On few profiles a sweep would be quickest. A named method still takes it."""
    seconds = Rule.enumeration_seconds.fget
    slow = property(lambda rule: max(seconds(rule), limits.SYMMETRY_SECONDS / 2))
    monkeypatch.setattr(Rule, "enumeration_seconds", slow)


@pytest.mark.parametrize("ties", ["first", "fair"])
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_plain_enumeration(name, ties, never_by_all_profiles):
    method, constraints = CASES[name]
    priors = [U, SELLER, U, ka.Prior([2, 4], [0.5, 0.5])]
    problem = ka.Problem(priors, ka.Domain(4, constraints), 0.5 * (ties == "first"), ties)
    ours = problem.solve()
    assert ours.method == method
    assert_same(ours, problem.solve(region_of(problem.domain).maximiser.general.method))


@settings(max_examples=settings.default.max_examples // 2)
@given(randoms, alphas)
def test_random_priors(random, alpha):
    linear = [name for name in CASES if name not in ("two terms", "one curved", "a demand curve")]
    domain = ka.Domain(4, CASES[random.choice(linear)][1])
    problem = ka.Problem(random_market(random, 4), domain, alpha, random.choice(["first", "fair"]))
    assert_same(problem.solve(), problem.solve("simplex"), prices=False)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda a: [a <= [1, 1, 1, 1 + 1e-9], T(a) <= 2],
        lambda a: [a <= 1, T(a) + 1e-9 * a[3] <= 2],
        lambda a: [a <= 1, T(a) <= 2, a[0] + a[1] <= 2 - 1e-9],
        lambda a: [a <= 1, T(a) <= 2, a[0] >= 1e-6],
        lambda a: [a <= 1, T(a) <= 2, cp.Minimize(cp.pos(T(a) + 1e-9 * a[0] - 1))],
        lambda a: [a[0] + a[1] <= 1, a[2] + a[3] + 1e-9 * a[0] <= 1],
        lambda a: [a[0] + a[1] <= 1, a[2] + a[3] <= 1, cp.Minimize(cp.pos(a[1] + a[2] - 1))],
        lambda a: [cp.max(a) <= 1, cp.sum_largest(a, 2) <= 1.2, T(a) <= 1.8],
        lambda a: [a[1:3] == a[0], a[3] == (1 + 1e-9) * a[0], a <= 1],
        lambda a: [a[1:] == a[0], a <= 1, a >= 0.1],
        lambda a: [a[1:] <= a[:-1], a <= 1],
    ],
)
def test_near_misses(constraints):
    assert ka.Problem([U] * 4, ka.Domain(4, constraints)).solve().method == "simplex"


@pytest.mark.parametrize(
    ("constraints", "priors", "ties"),
    [
        (lambda a: [cp.norm(a) <= 1], [U, Q, U, Q], "first"),
        (lambda a: [a[i] + a[j] <= 1 for i in range(4) for j in range(i)], [U] * 4, "first"),
        (lambda a: [T(a[:2]) == T(a[2:]), a <= 1], [U, U, SELLER, SELLER], "first"),
        (lambda a: [T(a[::2]) == T(a[1::2]), a <= 1], [U, SELLER] * 2, "fair"),
        # Two units for one bidder tie with one each for three, so here the order matters.
        (lambda a: [cp.sum_largest(a, 2) <= 2, T(a) <= 3], [U] * 4, "first"),
    ],
)
def test_alike_bidders(constraints, priors, ties):
    problem = ka.Problem(priors, ka.Domain(4, constraints), 0, ties)
    ours = problem.solve("multisets")
    with ThreadPoolExecutor(2) as executor:
        ours.expectations(executor)
    assert ours.method == "multisets" and "multiset" in str(ours)
    assert_same(ours, problem.solve(region_of(problem.domain).maximiser.method))


@pytest.mark.parametrize(
    ("constraints", "priors"),
    [
        (lambda a: [cp.norm(cp.multiply([1, 1 + 1e-9, 2], a)) <= 1], [U] * 3),
        (lambda a: [cp.PowCone3D(1 - a[0], 1 - a[1], a[2], 0.3)], [U] * 3),
        (lambda a: [cp.norm(a) <= 1], [P, Q, U]),
        # Each bidder of a ring looks like any other, but no two can change places.
        (lambda a: [a + cp.hstack([a[1:], a[0]]) <= 1], [U] * 5),
    ],
)
def test_bidders_who_are_nearly_alike(constraints, priors):
    with pytest.raises(ka.InputError, match="does not fit"):
        ka.Problem(priors, ka.Domain(len(priors), constraints), 0).solve("multisets")


def test_a_thousand_bidders_on_written_rows():
    priors = [P, Q] * 500
    written = ka.Problem(priors, ka.Domain(1000, lambda a: [a <= 1, 2 * T(a) <= 600])).solve()
    assert written.revenue == ka.Problem(priors, domains.k_unit(1000, 300)).solve().revenue
    assert "ranking domain" in str(written)
    whole = written.problem.replace(domain=written.problem.domain.indivisible()).solve()
    assert whole.revenue == written.revenue


def test_thirty_regions():
    sizes = np.kron(np.eye(30), [3, 2, 2])
    domain = ka.Domain(90, lambda a: {"load": sizes @ a <= 4, "demand": a <= 1})
    auction = ka.Problem([P, Q, U] * 30, domain, 0.7).solve()
    assert auction.objective == pytest.approx(30 * 6.457375) and "30 independent" in str(auction)
    one = ka.Problem([P, Q, U], domains.knapsack([3, 2, 2], 4), 0.7).solve()
    prices, expected = auction.expected_prices(), one.expected_prices().to_frame()
    assert_allclose(prices.to_frame().loc["load[17]"], expected.loc["capacity"])
    certificate = auction.verify()
    assert certificate.ok and not certificate.sampled and prices.samples is None
    outcome = pickle.loads(pickle.dumps(auction)).run([6, 5, 3] * 30)
    assert_allclose(outcome.payments[-3:], one.run([6, 5, 3]).payments)


def test_a_wrong_block_fails_the_certificate_under_its_own_name(monkeypatch):
    domain = ka.Domain(4, lambda a: {"regions": cp.hstack([T(a[:2]), T(a[2:])]) <= [1, 2]})
    rule = rule_of(ka.Problem([U] * 4, domain).solve())
    block = rule.maximiser.kinds[1].maximiser
    block.rank_by(replace(block.ranks, rates=1.5 * block.ranks.rates))
    assert "regions[1]" in certify(rule).residuals["primal feasibility"].where


def test_two_hundred_sellers_under_a_demand_curve():
    """With two costs, the total is a function of how many have the lower one."""
    from scipy.stats import binom

    demand = domains.digital_good(200).with_cost(lambda a: T(a) ** 2 / 4 - 90 * T(a))
    auction = ka.Problem([ka.Costs([40, 45], [0.45, 0.55])] * 200, demand, 0).solve()
    cheap = np.arange(201)
    total = np.clip(cheap, 90, 100)
    welfare = 90 * total - total**2 / 4 - 45 * total + 5 * np.minimum(cheap, total)
    assert auction.welfare == pytest.approx(binom.pmf(cheap, 200, 0.45) @ welfare, rel=1e-12)


def test_unequal_whole_blocks_by_order_statistics(never_by_all_profiles):
    random, blocks = np.random.default_rng(0), np.array([20, 35, 0, 50, 15])
    priors = [ka.Costs(random.uniform(5, 90, 3), [1 / 3] * 3) for _ in blocks]
    problem = ka.Problem(
        priors, ka.Domain(5, lambda a: [a <= blocks, cp.Minimize(-4e3 * cp.log1p(T(a)))])
    )
    assert quickest_way(rule_of(problem.solve())).name == "order statistics"
    assert_same(problem.solve(), problem.solve("interior_point"), prices=False)


def test_a_project_by_convolution():
    """Thirty fair dice sum to at least 105 with the chance that their generating function gives."""
    sums = (np.polynomial.Polynomial([0] + [1 / 6] * 6) ** 30).coef
    dice = [ka.Prior(np.arange(1, 7), [1 / 6] * 6) for _ in range(30)]
    auction = ka.Problem(dice, domains.public_project(30).with_cost(3.5), 0).solve()
    assert auction.welfare == pytest.approx(sums @ np.maximum(np.arange(181) - 105, 0), rel=1e-12)
    assert auction.interim_allocation[7].mean() == pytest.approx(sums[105:].sum(), rel=1e-12)
    assert "convolution" in str(auction)


@pytest.mark.parametrize("huge", [1e5, 1e13, 2e74])
@pytest.mark.parametrize("values", [[3], [3, 5, 9]])
def test_a_huge_weight_hides_no_small_one_from_the_convolution(huge, values):
    prior = ka.Prior([-huge, *values], np.full(len(values) + 1, 1 / (len(values) + 1)))
    auction = ka.Problem([prior] * 7, domains.public_project(7).with_cost(4), 0).solve()
    sums = np.array(list(itertools.product(values, repeat=7))).sum(axis=1)
    known = np.maximum(sums - 28, 0).sum() / (len(values) + 1) ** 7
    assert auction.welfare == pytest.approx(known, rel=1e-12)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda a: [3 * a <= 0.3, 0.7 * T(a) <= 0.14, T(a) <= 1, a[0] - a[1] <= 1],
        lambda a: [T(a) <= 1.5, a <= 1, 2 * a[1] <= 2, 2 * T(a) <= 3],
        lambda a: [T(a) <= 2, a <= 3],
        lambda a: [a <= 2],
        lambda a: [a <= 1, T(a) <= 4],
        lambda a: [a <= 1, 2 * T(a) == 4],
    ],
)
def test_gains_of_written_rows_need_no_sweep(constraints, monkeypatch):
    problem = ka.Problem([U, SELLER, U, P], ka.Domain(4, constraints))
    expected = problem.solve("simplex").expected_prices().to_frame().sort_index()
    monkeypatch.setattr(limits, "EXACT_PRICES_SECONDS", 0)
    monkeypatch.setattr(limits, "SAMPLED_PRICES_SECONDS", 1e-3)
    prices = problem.solve().expected_prices()
    assert prices.samples and prices.gain_stderr is None
    found = prices.to_frame().sort_index()
    assert_allclose(found[["gain", "loss"]], expected[["gain", "loss"]], atol=1e-12)


def test_fair_ties_between_unequal_sizes_at_weight_zero():
    domain = ka.Domain(3, lambda a: [a <= 1, cp.Minimize(cp.abs(np.array([1, 3, 1]) @ a - 1.5))])
    auction = ka.Problem([ka.Prior([0], [1])] * 3, domain, ties="fair").solve()
    assert auction.method == "sorting"
    assert_allclose(auction.run([0, 0, 0]).allocation, [0.75, 0, 0.75])


def test_a_weight_on_the_straight_part_of_a_curved_cost():
    def plants(a):
        g = cp.Variable(2, bounds=[0, 2])
        fuel = cp.Minimize(g[0] + g[0] ** 2 + 2 * g[1])
        return [a <= [2, 2, 2, 1], np.array([3, 2, 3, 1]) @ a == T(g), fuel]

    assert ka.Problem([ka.Prior([-1, 4], [0.4, 0.6])] * 4, ka.Domain(4, plants)).solve().verify().ok
