"""Rules on any real bids, against numerical integrals and direct solves."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import U, all_bids
from rule_markets import CURVED, MARKETS, N, best_total, domain_of, problem_of, sellers_of

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.api.rules import engine_of
from kkt_auction.mechanism import payments

LINEAR = [name for name in MARKETS if name not in CURVED]


def own_rules(name, random, ties="first"):
    """Scores with flat stretches and any slope, whose thresholds take in every required seller."""
    scores = []
    for selling in sellers_of(name):
        thresholds = np.sort(random.choice(np.arange(1.0, 9), 3, replace=False))
        points = np.sort(random.choice(np.arange(-1.0, 9), 3))
        scores.append(ka.Scores(thresholds, points, random.choice([0, 0.5, 1, 1.25]), selling))
    return ka.Rules(domain_of(name), scores, ties)


def check_truthful(rules, random, far):
    """One bidder tries a fine grid of bids. Its payment is b·a(b) less the integral of a."""
    signs = np.array([-1 if own.seller else 1 for own in rules.scores])
    lowest = np.array(
        [(sign * own.thresholds).min() for sign, own in zip(signs, rules.scores, strict=True)]
    )
    values = lowest + random.uniform(0, 12, N) * far ** random.integers(2, size=N)
    points = 21 if engine_of(rules).rule.maximiser.searches else 121  # each bid takes some MILPs
    for i in range(N):
        steps = signs[i] * rules.scores[i].thresholds
        grid = np.union1d(steps, lowest[i] + np.linspace(0, 15, points) * [[1], [far]])
        bids = np.tile(values, (len(grid), 1))
        bids[:, i] = grid
        outcome = rules.run(bids * signs)
        shares, paid = outcome.allocation[:, i], outcome.payments[:, i]
        slack = 1e-7 * (1 + np.abs(grid))
        gains = grid[:, None] * shares - paid
        assert (gains.max(axis=1) <= gains.diagonal() + slack).all()
        assert (gains.diagonal() >= -slack).all()
        # The share rises, so its integral lies between the left and the right Riemann sums.
        low, high = (np.append(0, np.cumsum(np.diff(grid) * s)) for s in (shares[:-1], shares[1:]))
        assert ((low - slack <= gains.diagonal()) & (gains.diagonal() <= high + slack)).all()
        assert rules.verify(outcome.bids[::60]).ok


@pytest.mark.parametrize("name", MARKETS)
def test_no_lie_pays_and_payments_are_the_integral(name):
    random = np.random.default_rng(list(MARKETS).index(name))
    check_truthful(own_rules(name, random), random, 30)
    check_truthful(problem_of(name).solve().rules(), random, 1e4)


@pytest.mark.parametrize(
    "name", ["units", "positions", "knapsack", "trade", "merit order", "plants"]
)
def test_no_lie_pays_under_fair_ties(name):
    random = np.random.default_rng(1)
    check_truthful(own_rules(name, random, "fair"), random, 3)


@pytest.mark.parametrize("name", ["tender", "whole knapsack", "blocks", "merit order", "tree"])
def test_no_lie_pays_under_an_order(name):
    random = np.random.default_rng(2)
    check_truthful(own_rules(name, random, [2, 0, 3, 1]), random, 3)


@pytest.mark.parametrize("name", ["ball", "quadratic", "positions"])
def test_a_payment_is_the_integral_to_many_digits(name):
    from scipy.integrate import quad

    rules = ka.Rules(domain_of(name), [ka.Scores([1, 2], [0.5, 1], 1.5)] * N)

    def share(bid):
        return rules.run([bid, 3, 2.5, 1.5]).allocation[0]

    integral = quad(share, 1, 7, points=[2, 2.5, 3], epsabs=1e-7, limit=200)[0]
    assert rules.run([7, 3, 2.5, 1.5]).payments[0] == pytest.approx(7 * share(7) - integral, 1e-6)


@pytest.mark.parametrize("name", MARKETS)
def test_vcg_as_rules_charges_clarkes_payments(name):
    rows, selling = MARKETS[name][0], sellers_of(name)
    rules = ka.Rules(domain_of(name), [ka.Scores(1e3 * s, 1e3 * s, seller=s) for s in selling])
    bids = np.random.default_rng(3).uniform(1, 9, N)
    values, outcome = np.where(selling, -bids, bids), rules.run(bids)
    best, allocation = best_total(rows, values)
    assert_allclose(outcome.allocation, allocation, atol=1e-3)
    for i in range(N):
        without = best_total(rows, values * (np.arange(N) != i), [i] * int(selling[i]))[0]
        clarke = without - (best - values[i] * outcome.allocation[i])
        assert outcome.payments[i] == pytest.approx(clarke, abs=1e-5)


@pytest.mark.parametrize("ties", ["first", "fair"])
@pytest.mark.parametrize("name", MARKETS)
def test_an_auctions_rules_are_that_auction_on_the_priors_values(name, ties):
    if ties == "fair" and "whole" in name:
        with pytest.raises(ka.InputError, match="seed that draws the order"):
            own_rules(name, np.random.default_rng(0), ties)
        return
    problem = problem_of(name, 1, 0.7, ties)
    problem = problem.replace(domain=problem.domain.with_cost([0.1, 0.7, 0, 0.3]))
    auction, bids = problem.solve(), all_bids(problem.priors)
    ours, known = pickle.loads(pickle.dumps(auction.rules())).run(bids), auction.run(bids)
    for member in ("allocation", "payments", "weights", "cost"):
        assert_allclose(getattr(ours, member), getattr(known, member), atol=1e-9)


def test_the_better_bid_wins_beyond_the_prior():
    auction = ka.Problem([U] * 2, domains.single_item(2)).solve()
    rounded, outcome = auction.run([50, 900]), auction.rules().run([50, 900])
    assert rounded.payments.tolist() == [4, 0] and outcome.payments.tolist() == [0, 50]
    assert "auction.rules()" in str(rounded) and "decided an award" not in str(outcome)
    assert "50 per unit on average" in outcome.explain().reasons.iloc[1]
    assert auction.rules().run([1e15, 3e300]).payments.tolist() == [0, 1e15]


@pytest.mark.parametrize(
    ("bids", "words"),
    [
        ([3.1, 3.9], "small tick"),
        ([0.5, 0.7], "widen that prior"),
        ([[3.1, 3.9], [3, 4], [2.2, 2.3]], "in 2 profiles"),
        ([3.9, 3.1], None),
        ([900, 50], None),
        ([3, 3], None),
    ],
)
def test_a_printed_outcome_says_when_rounding_decided_an_award(bids, words):
    text = " ".join(str(ka.Problem([U] * 2, domains.single_item(2), 0).solve().run(bids)).split())
    assert words in text if words else "decided" not in text


@pytest.mark.parametrize("name", [n for n in LINEAR if n != "whole variables"])
def test_an_order_is_the_default_rule_with_the_bidders_listed_in_that_order(name):
    order, rows = [2, 0, 3, 1], MARKETS[name][0]
    scores = [ka.Scores([1, 2, 4], [0, 2, 4], 1, bool(selling)) for selling in sellers_of(name)]
    ours = ka.Rules(domain_of(name), scores, order)
    listed = ka.Domain(N, lambda a: rows(a[np.argsort(order)]))
    known = ka.Rules(listed, [scores[i] for i in order])
    bids = np.array(list(itertools.product([1, 2, 4], repeat=N)))[:: 4 if "whole" in name else 1]
    outcome, expected = ours.run(bids), known.run(bids[:, order])
    assert_allclose(outcome.allocation[:, order], expected.allocation, atol=1e-9)
    assert_allclose(outcome.payments[:, order], expected.payments, atol=1e-9)
    assert ours.verify(bids).ok and np.shape(outcome.cost) == (len(bids),)


def test_a_seed_gives_whole_units_a_fair_lottery():
    problem = ka.Problem(dict.fromkeys("abc", U), domains.knapsack([2, 2, 2], 3).indivisible())
    auction = problem.solve()
    wins = sum(auction.rules(seed).run([4, 4, 4]).allocation for seed in range(60))
    assert wins.sum() == 60 and wins.min() >= 12
    assert auction.rules(7).ties == auction.rules(7).ties
    assert auction.rules(["c", "a", "b"]).run([4, 4, 4]).allocation.tolist() == [0, 0, 1]


def test_equal_scores_tie_whatever_their_rounding():
    scores = [ka.Scores(0.1, 0.1), ka.Scores(0.3, 0.33, 1.1), ka.Scores(0.7, 0.7)]
    for order in itertools.permutations(range(3)):
        outcome = ka.Rules(domains.single_item(3), scores, order).run([0.88, 0.8, 0.88])
        assert outcome.allocation[order[0]] == 1


@pytest.mark.parametrize(
    "bids",
    [
        {"c": 3, "a": 2},
        pd.Series({"c": 3, "a": 2}),
        [2, None, 3],
        [2, pd.NA, 3],
        {"a": 2, "b": np.nan, "c": 3},
        np.ma.array([2, 9, 3], mask=[0, 1, 0]),
        pd.Series([2, None, 3], list("abc"), dtype="Int64"),
        pd.DataFrame({"c": [3], "a": [2]}),
        pd.DataFrame({"c": [3], "a": [2], "b": pd.array([None], "Float64")}),
        [{"c": 3, "a": 2}],
    ],
)
def test_missing_bidders_abstain_only_if_that_is_asked_for(bids):
    problem = ka.Problem(dict.fromkeys("abc", U), domains.single_item(3), 0)
    capped, lottery = problem.with_caps(quotas=0.9).solve(), problem.with_revenue_floor(0)
    for result in (problem.solve(), problem.solve().rules(), capped, lottery):
        outcome = result.run(bids, missing="abstain")
        assert outcome.payments.ravel().tolist() == [0, 0, 3]
        assert outcome.to_frame(by="bidder")["allocation"].tolist() == [0, 0, 1] and str(outcome)
    if not isinstance(bids, np.ma.MaskedArray):
        with pytest.raises(ka.InputError):
            problem.solve().run(bids)


def test_absent_bidders_in_a_certificate_an_explanation_and_a_tender():
    rules = problem_of("tender").solve().rules()
    asks = {name: rules.scores[name].thresholds[0] - 0.5 for name in "abd"}
    assert rules.verify(asks, missing="abstain").ok
    assert rules.run(asks, missing="abstain").explain().reasons["c"] == "c did not bid."
    with pytest.raises(ka.InputError, match="A purchase is required"):
        rules.run({"a": 1}, missing="abstain")
    with pytest.raises(ka.InputError, match="no bidder named 'e'"):
        rules.run(asks | {"e": 1}, missing="abstain")
    with pytest.raises(ka.InputError, match='missing="abstain"'):
        rules.run(asks)


def test_verify_catches_a_wrong_payment_beyond_the_thresholds(monkeypatch):
    rules, paid_beyond = (
        ka.Rules(domain_of("knapsack"), [ka.Scores(1, 1)] * N),
        payments.paid_beyond,
    )
    assert rules.verify().ok

    def overcharging(*arguments):
        curves, paid = paid_beyond(*arguments)
        return curves, 1.001 * paid

    monkeypatch.setattr(payments, "paid_beyond", overcharging)
    assert "complementary slackness" in rules.verify([9, 5, 4, 3]).failures


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ka.Scores([1, 2], [2, 1]), "score falls"),
        (lambda: ka.Scores([1, 2], [2, 1], seller=True), "score falls"),
        (lambda: ka.Scores([1, 1], [1, 2]), "twice"),
        (lambda: ka.Scores([1, 2], [1]), "one score for each"),
        (lambda: ka.Scores(1, 1, -1), "at least 0"),
        (lambda: ka.Scores(np.inf, 1), "finite"),
        (lambda: ka.Rules(domains.single_item(2), [ka.Scores(1, 1)]), "domain has 2"),
        (lambda: ka.Rules(domains.single_item(1), [U]), "Scores\\(thresholds"),
        (lambda: ka.Rules(domains.single_item(2), [ka.Scores(1, 1)] * 2, "last"), "tie rule"),
        (lambda: problem_of("units").solve().rules(["a", "b", "c"]), "'d' has none"),
        (lambda: problem_of("units").solve().rules(["a", "b", "c", "c"]), "twice"),
        (lambda: problem_of("ball").solve().rules(1), "tied bidders share"),
        (lambda: problem_of("units").gm1().solve().rules(), "no such rules"),
        (
            lambda: ka.Problem([U] * 2, domains.single_item(2)).with_revenue_floor(2.3).rules(),
            "two",
        ),
    ],
)
def test_what_is_refused(build, words):
    with pytest.raises(ka.InputError, match=words):
        build()


def test_a_quadratic_cost_on_a_grid_of_cents(monkeypatch):
    """The walk interpolates between changes of the active set. Bisection solves every cent."""
    cents = np.arange(100, 1001) / 100
    rules = ka.Rules(domain_of("plants"), [ka.Scores(cents, 2 * cents - 5)] * N)
    bids = [[9.5, 5.37, 5.37, 6.2], [4.8, 12, 4.1, 5], [10, 10, 10, 10]]
    walked = rules.run(bids)
    monkeypatch.setattr(ka.support.limits, "WALK_LEVELS", 10**9)
    monkeypatch.setattr(ka.support.limits, "WALK_SECONDS", np.inf)
    assert_allclose(walked.payments, rules.run(bids).payments, atol=1e-8)


def test_vcg_under_a_cost_with_a_loose_bound_in_any_unit_of_money():
    """Alone, a bidder with value v buys v / 2 under the cost a², and pays that cost."""
    domain = ka.Domain(
        2, lambda a: [a <= 1e9, a[0] + a[1] <= 1.5e9, cp.Minimize(cp.sum_squares(a))]
    )
    outcome = ka.Rules(domain, [ka.Scores(0, 0)] * 2).run([[6, 0.02], [3e4, 5e6]])
    assert_allclose(outcome.allocation, outcome.bids / 2, rtol=1e-7)
    assert_allclose(outcome.payments, outcome.bids**2 / 4, rtol=1e-6)


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_a_models_prices_say_when_they_are_in_virtual_money(alpha):
    problem = ka.Problem([ka.Prior([1, 2], [0.5] * 2)] * 2, ka.domains.single_item(2), alpha)
    printed = " ".join(str(problem.gm1().solve().expected_prices()).split())
    assert ("virtual money" in printed) == (alpha > 0)


def test_every_result_says_when_a_bid_is_beyond_its_prior():
    problem = ka.Problem([ka.Prior([1, 2, 3, 4], [0.25] * 4)] * 2, ka.domains.single_item(2))
    models = problem.gm1().solve(), problem.reduced_form().solve(budgets=2.5)
    for result in problem.with_revenue_floor(2.3), *models:
        for bids, beyond in ([50, 900], True), ([3, 4], False):
            printed = " ".join(str(result.run(bids, seed=1)).split())
            assert ("better than any in its prior" in printed) == beyond


@pytest.mark.parametrize("ties", ["fair", 7])
def test_a_tie_rule_for_whole_variables_under_a_curved_cost_needs_whole_awards(ties):
    def market(a):
        return [a == cp.Variable(2, integer=True), cp.sum(a) <= 3, cp.Minimize(cp.sum_squares(a))]

    domain, scores = ka.Domain(2, market), [ka.Scores(1, 1)] * 2
    with pytest.raises(ka.InputError, match="Use an indivisible domain"):
        ka.Rules(domain, scores, ties)
    assert ka.Rules(domain.indivisible(), scores, [1, 0]).run([9, 9]).allocation.tolist() == [1, 2]


@pytest.mark.parametrize("order", [[0, 1], [0, 0, 1], [0, 1, 3]])
def test_an_order_by_index_lists_each_bidder_once(order):
    with pytest.raises(ka.InputError, match="each index from 0 to 2 once"):
        ka.Rules(ka.domains.single_item(3), dict.fromkeys("abc", ka.Scores(1, 1)), order)
