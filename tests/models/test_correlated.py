"""Joint priors, and running a solution on bids."""

import json
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from every_misreport import optimum
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import P, Q, U, all_bids, alphas, random_rows, randoms

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.domains.domain import region_of

ITEM = domains.single_item(2)
TWO = ka.JointPrior([[10, 100]] * 2, np.array([[2, 1], [1, 2]]) / 6)
J = ka.JointPrior(
    {"ann": [1, 2, 3], "bob": [1, 2, 3]}, np.array([[2, 1, 2], [1, 3, 1], [2, 1, 1]]) / 14
)


@pytest.mark.parametrize(
    ("prior", "notions", "expected"),
    [
        (TWO, ("dsic", "ex_post"), 200 / 3),
        (TWO, ("dsic", "interim"), 70),
        (J, ("dsic", "ex_post"), 13 / 7),
        (J, ("bic", "ex_post"), 40 / 21),
        (J, ("bic", "interim"), 33 / 14),
    ],
)
def test_known_answers(prior, notions, expected):
    solution = ka.Problem(prior, ITEM).gm1(*notions).solve()
    assert (solution.objective, solution.repair) == (pytest.approx(expected, abs=1e-9), None)
    assert_allclose(solution.to_frame()["probability"], prior.probabilities.ravel())


@given(randoms, alphas)
@settings(max_examples=settings.default.max_examples // 2)
def test_every_notion_agrees_with_an_lp_over_all_misreports(random, alpha):
    n = int(random.integers(1, 4))
    shape = random.integers(2, 6 - (n == 3) * 2, n)
    counts = random.choice([0, 1, 1, 2, 5], shape)
    counts.flat[0] += 1
    prior = ka.JointPrior(
        [random.choice(9, k, replace=False) for k in shape], counts / counts.sum()
    )
    (G, b), bic, ex_post = random_rows(random, n), random.random() < 0.6, random.random() < 0.5
    limits = {"budgets": [3] * n} if random.random() < 0.3 else {}
    model = ka.Problem(prior, ka.Domain.linear(G, b), alpha).gm1(
        "bic" if bic else "dsic", "ex_post" if ex_post else "interim"
    )
    solution = model.solve(**limits)
    expected = optimum(prior.values, prior.probabilities, G, b, alpha, bic, ex_post, **limits)
    assert solution.objective == pytest.approx(expected, abs=1e-7)
    audit = ka.audit(prior, solution.allocation, solution.payments, domain=solution.problem.domain)
    assert audit.bic and audit.feasible and audit.participation >= ex_post
    assert audit.dsic or bic or not ex_post


def test_the_multipliers_of_every_misreport_balance_each_payment():
    f = np.array([[4, 2, 1], [1, 4, 1], [3, 5, 5]]) / 26
    solution = ka.Problem(ka.JointPrior(J.values, f), ITEM).gm1("bic", "ex_post").solve()
    lies = solution.lambda_misreport[0]
    beliefs = f / f.sum(axis=1, keepdims=True)
    balance = lies.sum(axis=1)[:, None] * beliefs - lies.T @ beliefs
    assert_allclose(balance + solution.lambda_participation[0], f, atol=1e-9)
    assert lies[2, 0] > 0.1
    spoiled = replace(solution._solved, further=0 * solution._solved.further)
    assert not replace(solution, _solved=spoiled).verify().ok


def test_the_audit_uses_each_values_beliefs():
    solution = ka.Problem(J, ITEM).gm1("bic").solve()
    tables = solution.allocation, solution.payments
    assert ka.audit(J, *tables).bic and not ka.audit(J, *tables).participation
    assert not ka.audit(J.marginals, *tables).bic
    assert "loses up to" in str(solution)
    assert ka.audit(J, tables[0], tables[1] + 0.1).interim_lie.name in J.names


@pytest.mark.parametrize("truthfulness", ["dsic", "bic"])
@pytest.mark.parametrize("domain", [ITEM, ka.Domain(2, lambda a: [cp.norm(a) <= 1])])
def test_impossible_profiles_get_a_sensible_outcome(truthfulness, domain):
    twins = ka.JointPrior([[1, 2, 3]] * 2, np.eye(3) / 3)
    solution = ka.Problem(twins, domain).gm1(truthfulness, "ex_post").solve()
    assert solution.revenue == pytest.approx(2 if domain is ITEM else 8**0.5)
    outcome = solution.run([3, 1])
    assert outcome.allocation[0] > 0.7 and outcome.payments.min() >= -1e-9
    assert outcome.payments[0] >= outcome.allocation[0] - 1e-9
    assert np.isnan([*outcome.weights, *outcome.prices.values()]).all()
    assert "Outcome" in str(outcome)


def test_a_joint_prior_is_tidied_like_any_other():
    prior = ka.JointPrior([[2, 9, 1, 2], [5, 4]], [[0.1, 0.2], [0, 0], [0.3, 0], [0.15, 0.25]])
    assert [v.tolist() for v in prior.values] == [[1, 2], [4, 5]]
    assert_allclose(prior.probabilities, [[0, 0.3], [0.45, 0.25]])
    copy = pickle.loads(pickle.dumps(ka.Problem(prior, ITEM).replace(alpha=0))).joint
    assert_array_equal(copy.probabilities, prior.probabilities)
    assert not copy.probabilities.flags.writeable


def test_from_samples():
    rows = [[1, 10], [2, 20], [3, 40], [4, 30]]
    prior = ka.JointPrior.from_samples(pd.DataFrame(rows, columns=["ann", "bob"]), 2)
    assert (prior.names, [v.tolist() for v in prior.values]) == (J.names, [[1, 3], [10, 30]])
    assert_array_equal(prior.probabilities, np.eye(2) / 2)
    assert ka.JointPrior.from_samples(rows).probabilities[2, 3] == 0.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ka.JointPrior([[1, 2], [1]], [0.5, 0.5]), r"need \(2, 1\)"),
        (lambda: ka.JointPrior([[1, 2]], [0.5, 0.6]), "sum to 1"),
        (lambda: ka.JointPrior([[1], [1, 2]], [[1.5, -0.5]]), r"position \[0, 1\]"),
        (lambda: ka.JointPrior({"ann": [np.nan, 2]}, [0.5, 0.5]), "'ann'"),
        (lambda: ka.JointPrior([1, 2], [0.5, 0.5]), "flat list"),
        (lambda: ka.JointPrior(None, 1), "for each bidder"),
        (lambda: ka.JointPrior.from_samples([1, 2], 2), "a matrix"),
        (lambda: ka.JointPrior.from_samples({"a": [1], "b": [1, 2]}), "whole rows"),
        (lambda: ka.Problem(J, ITEM).solve(), r"gm1\(\)"),
        (lambda: ka.Problem(J, ITEM).gm2(), r"gm1\(\)"),
        (lambda: ka.Problem(J, ITEM).frontier(), r"gm1\(\)"),
        (lambda: ka.Problem(J, ITEM).reduced_form(), r"gm1\(\)"),
        (lambda: ka.Problem(J, ITEM).with_revenue_floor(1), r"gm1\(\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ka.InputError, match=message):
        call()


def test_correlated_values_have_no_ironing():
    solution = ka.Problem(J, ITEM).gm1().solve()
    with pytest.raises(ka.NoMultipliersError, match="correlated"):
        _ = solution.ironed_values
    with pytest.raises(ka.NoMultipliersError, match="lambda_down"):
        _ = solution.lambda_misreport


def plants(a):
    output = cp.Variable(name="output", bounds=[0, 1])
    return {"balance": a[0] == output + a[1], "cap": a <= 1, "fuel": cp.Minimize(2 * output)}


def test_running_a_solution(tmp_path):
    problem = ka.Problem({"town": U, "mill": ka.Costs([1, 3], [0.5] * 2)}, ka.Domain(2, plants))
    model = problem.gm1()
    solution = model.solve(budgets={"town": 2.5})
    batch = solution.run(all_bids(problem.priors))
    assert_array_equal(batch.payments, solution.payments.reshape(8, 2))
    assert model.probability @ batch.cost == pytest.approx(solution.cost)
    assert_allclose(batch.variables["output"], batch.allocation @ [1, -1], atol=1e-9)
    assert_allclose(batch.prices["balance"] / 8, solution.psi["balance"].ravel())

    outcome = pickle.loads(pickle.dumps(solution.run({"mill": 0.5, "town": 3.9})))
    assert isinstance(outcome, ka.Outcome) and outcome.cost == batch.cost[5]
    assert_array_equal(outcome.payments, solution.payments[2, 1])
    assert "effective cost" in str(outcome) and "8 profiles" in str(batch)
    assert len(solution.run(np.zeros((0, 2))).to_frame()) == 0
    ka.export(batch, tmp_path / "all.csv")
    ka.export(outcome, tmp_path / "one.json")
    assert json.loads((tmp_path / "one.json").read_text())["payments"] == outcome.payments.tolist()
    with pytest.raises(ka.InputError, match="'mill' asks 4, above its highest cost of 3"):
        solution.run([[1, 1], [2, 4]])
    with pytest.raises(ka.InputError, match=r"'town' bids 0\.5, below its lowest value of 1"):
        solution.run([0.5, 1])
    with pytest.raises(ka.InputError, match="cannot be drawn"):
        outcome.draw(1)


@pytest.mark.parametrize(
    "domain",
    [
        domains.position(2, [1, 0.4]),
        domains.network_flow([("x", "y", 1), ("y", "z", 1), ("x", "z", 1)], [("x", "z", 2)] * 2),
    ],
)
def test_gm2_runs_like_the_auction(domain):
    problem = ka.Problem([P, Q], domain)
    ours, theirs = (result.run([5, 8]) for result in (problem.gm2().solve(), problem.solve()))
    for field in ("weights", "allocation", "payments"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-9)
    assert list(ours.to_frame()) == list(theirs.to_frame())
    if region_of(domain).network:
        assert_allclose(ours.explain().edges["load"], theirs.explain().edges["load"])


def test_an_export_keeps_the_joint_table(tmp_path):
    table = np.array([[2, 1], [1, 2]]) / 6
    problem = ka.Problem(ka.JointPrior([[10, 100]] * 2, table), ka.domains.single_item(2))
    ka.export(problem.gm1().solve(), tmp_path / "out.json")
    assert np.allclose(json.loads((tmp_path / "out.json").read_text())["joint"], table)
