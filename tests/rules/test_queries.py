"""Rules whose Parameters change with each query, against the problem built anew for each."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rule_markets import best_total

import kkt_auction as ka

T, N, RATES = cp.sum, 4, np.array([1, 0.5])
PRIOR = ka.Prior([1, 2, 3, 5], [0.25] * 4)


def search(a, q, boolean=False):
    x = cp.Variable((N, 2), name="x", **{"boolean" if boolean else "nonneg": True})
    return [a == cp.multiply(q, x @ RATES), T(x, axis=0) <= 1, T(x, axis=1) <= 1]


FAMILIES = {
    "quality": search,
    "whole slots": lambda a, q: search(a, q, boolean=True),
    "quality and a cap": lambda a, q: [*search(a, q), T(a) <= 1.2],
    "bounds": lambda a, q: [a <= q, T(a) <= 1.5],
    "sizes": lambda a, q: [q @ a <= 1, a <= 1],
    "unit costs": lambda a, q: [T(a) <= 2, a <= 1, cp.Minimize(q @ a)],
    "quadratic": lambda a, q: [a <= 1, a[0] + a[1] <= 1, cp.Minimize(q @ cp.square(a))],
    "ball": lambda a, q: [cp.norm(cp.multiply(q, a)) <= 1, a <= 2],
    "not affine": lambda a, q: [cp.square(q) @ a <= 1, a <= 1],
}


def problem_of(name, ties="first"):
    q = cp.Parameter(N, "q", nonneg=True, value=np.ones(N))
    domain = ka.Domain(N, lambda a: FAMILIES[name](a, q))
    return ka.Problem(dict.fromkeys("abcd", PRIOR), domain, 0.5, ties)


@pytest.mark.parametrize(
    ("name", "ties"), [(name, "first") for name in FAMILIES] + [("quality", "fair"), ("quality", 3)]
)
def test_a_batch_is_the_auction_of_each_query(name, ties):
    random, problem = (
        np.random.default_rng(0),
        problem_of(name, "fair" if ties == "fair" else "first"),
    )
    order = ties if ties == 3 else None
    bids, q = random.choice([1, 2, 3, 4.5, 6], (5, N)), random.choice([0.2, 0.3, 0.6, 1], (5, N))
    bids[0], q[0], q[1, 2], q[2] = [2, 3, 6, 6], [0.9, 0.6, 0.3, 0.3], 0, q[2] * 1e-4
    rules = problem.solve().rules(order)
    outcome = pickle.loads(pickle.dumps(rules.run(bids, parameters={"q": q})))
    for row in range(len(bids)):
        known = problem.with_parameters({"q": q[row]}).solve().rules(order).run(bids[row])
        for member in ("allocation", "payments", "cost", "weights"):
            assert_allclose(getattr(outcome, member)[row], getattr(known, member), 1e-6, 1e-9)
    assert rules.verify(bids, parameters={"q": q}).ok
    assert len(outcome.to_frame()) == len(bids) and str(outcome)


def test_vcg_with_quality_scores_charges_clarkes_payments():
    rules = ka.Rules(problem_of("quality").domain, [ka.Scores(0, 0)] * N)
    bids, q = np.array([5, 4, 7, 2.5]), np.array([0.5, 0.9, 0.2, 0.7])
    outcome = rules.run(bids, parameters={"q": q})
    best = best_total(lambda a: search(a, q), bids)[0]
    for i in range(N):
        without = best_total(lambda a: search(a, q), bids * (np.arange(N) != i))[0]
        assert outcome.payments[i] == pytest.approx(
            without - best + bids[i] * outcome.allocation[i]
        )
    assert_allclose(outcome.variables["x"] @ RATES * q, outcome.allocation)
    assert outcome.explain().reasons.iloc[1].startswith("bidder 1 wins 0.9")
    assert_allclose(outcome.draw(0).allocation, outcome.allocation)


def test_values_go_by_the_bidders_names():
    rules, q = problem_of("bounds").solve().rules(), [0.1, 0.2, 0.3, 0.4]
    by_name = dict(zip("dcba", q[::-1], strict=True))
    for given in (by_name, pd.Series(by_name), pd.DataFrame([by_name] * N), [by_name] * 2):
        shares = rules.run([5] * N, parameters={"q": given}).allocation
        assert_allclose(np.atleast_2d(shares)[-1], q)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"r": 1}, "no Parameter 'r'"),
        ({"q": np.ones(3)}, "shape"),
        ({"q": np.ones((3, N))}, "2 rows of bids"),
        ({"q": -np.ones(N)}, "cannot be negative"),
        ({"q": [1, np.nan, 1, 1]}, "NaN"),
        ({"q": pd.DataFrame(np.ones((2, N)), [1, 0], list("abcd"))}, "other row labels"),
        ([1, 2], "must be a dict"),
    ],
)
def test_what_is_refused(given, words):
    bids = pd.DataFrame(np.ones((2, N)), columns=list("abcd"))
    with pytest.raises(ka.InputError, match=words):
        problem_of("bounds").solve().rules().run(bids, parameters=given)


def test_a_query_that_leaves_no_allocation_is_named():
    need = cp.Parameter(name="need", value=1)
    rules = ka.Rules(
        ka.Domain(2, lambda a: [a <= 1, T(a) == need]), [ka.Scores(9, 9, seller=True)] * 2
    )
    assert rules.run([3, 4], parameters={"need": [1, 1.5]}).payments.tolist() == [
        [-4, 0],
        [-6.5, -4.5],
    ]
    with pytest.raises(ka.InfeasibleError, match="row 1"):
        rules.run([3, 4], parameters={"need": [1, 3]})
