"""A changed problem is the one that a user would have written."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import P, Q, U

import kkt_auction as ka
from kkt_auction import domains

PRIORS = {"mill": P, "farm": Q, "shop": U}
REQUESTS = [("a", "c", 2), ("a", "b", 2), ("b", "c", 1)]


def problem(domain, alpha=0.5):
    return ka.Problem(PRIORS, domain, alpha)


def own(constraints):
    return ka.Domain(3, constraints)


def ring(kind, first=1):
    return kind([("a", "b", first), ("b", "c", 2, 1), ("a", "c", 1)], REQUESTS)


def start_up(most):
    def constraints(a):
        on = cp.Variable(boolean=True)
        return {"most": cp.sum(a) <= most, "on": a <= on, "cost": cp.Minimize(3 * on)}

    return own(constraints)


def fuel(most):
    return domains.k_unit(3, most).with_cost(lambda a: cp.sum_squares(a))


CHANGES = {
    "units": (lambda x: domains.k_unit(3, 1 + x), "supply", 1),
    "a tender": (lambda x: domains.tender(3, 1 + x), "need", 0.5),
    "slots": (lambda x: domains.position(3, [1, 0.5 + x]), "slots[1]", 0.25),
    "whole goods": (lambda x: domains.knapsack([3, 2, 2], 4 + x).indivisible(), "capacity", 1),
    "start-up costs": (lambda x: start_up(1 + x), "most", 1),
    "a cost": (lambda x: fuel(1 + x), "supply", 0.5),
    "at least": (lambda x: own(lambda a: {"c": a[2] >= 1 - x, "s": cp.sum(a) <= 1}), "c", 0.25),
    "an equality": (lambda x: own(lambda a: {"c": cp.sum(a) == 1 + x}), "c", 0.5),
    "a norm": (lambda x: own(lambda a: {"c": 2 * cp.norm(a) <= 1 + x}), "c", -0.5),
    "squares": (lambda x: own(lambda a: {"c": cp.sum_squares(a) <= 4 + x}), "c", 5),
    "a cone": (lambda x: own(lambda a: {"c": cp.SOC(cp.Constant(1 + x), a)}), "c", 1),
    "exp": (lambda x: own(lambda a: {"c": cp.sum(cp.exp(a)) <= 5 + x}), "c", 2),
    "a ring": (lambda x: ring(domains.network_flow, 1 + x), "capacity[0]", 2),
    "an ample pipe": (lambda x: ring(domains.network_flow, 100 + x), "capacity[0]", -99),
    "an outage": (lambda x: ring(domains.multicommodity_flow, x), "capacity[0]", 1),
    "a tree": (
        lambda x: domains.tree_flow([("a", "b", 1 + x), ("b", "c", 2 + x)], REQUESTS),
        "capacity",
        -1,
    ),
    "a network and more": (
        lambda x: ring(domains.network_flow, 1 + x) & own(lambda a: {"few": cp.sum(a) <= 2}),
        "capacity[0]",
        1,
    ),
}


@pytest.mark.parametrize("case", CHANGES)
def test_loosened(case):
    domain, name, amount = CHANGES[case]
    before = problem(domain(0))
    after, expected = before.loosened({name: amount}).solve(), problem(domain(amount)).solve()
    assert after.objective == pytest.approx(expected.objective, rel=1e-7)
    assert after.objective != pytest.approx(before.solve().objective)
    assert after.payments == pytest.approx(expected.payments, abs=1e-5)
    assert after.verify().ok and after.problem.names == before.names


def test_rows_loosened_together_gain_more_than_their_sum():
    rows = np.array([[1, 1, 0, 1], [0, 1, 1, 0], [0, 0, 1, 1]])
    domain = ka.Domain(4, lambda a: {"rows": rows @ a <= 1, "demand": a <= 1})
    four = ka.Problem([ka.Prior([s, 2 * s], [0.5, 0.5]) for s in (1, 2, 3, 1)], domain, 0)
    assert four.loosened({"rows": 0.1}).solve().objective == pytest.approx((193 + 10.3) / 32)


def test_amounts_by_bidder_and_caps():
    units = problem(domains.k_unit(3, 2))
    given = ([0, 1, 0], {"farm": 1}, pd.Series({"shop": 0, "farm": 1}))
    assert len({units.loosened({"demand": amounts}).solve().objective for amounts in given}) == 1
    capped = units.with_caps(budgets=[3, 3, None]).loosened({"budgets": {"mill": 1}, "supply": 1})
    assert list(capped.budgets) == [4, 3, np.inf]


@pytest.mark.parametrize(
    ("amounts", "error", "message"),
    [
        ({"suply": 1}, ka.InputError, "No constraint is named 'suply'.*supply"),
        ({"demand": [1, 2]}, ka.InputError, r"shape \(2,\).*shape \(3,\)"),
        ({"demand": 1, "demand[0]": 1}, ka.InputError, "twice"),
        ({"supply": np.nan}, ka.InputError, "amount of 'supply'"),
        ([1], ka.InputError, "dict"),
        ({"supply": -2.5}, ka.InfeasibleError, "leaves no allocation"),
    ],
)
def test_bad_amounts(amounts, error, message):
    with pytest.raises(error, match=message):
        problem(domains.k_unit(3, 2)).loosened(amounts)


def test_other_priors():
    before = problem(domains.k_unit(3, 2)).with_caps(budgets=4)
    assert before.replace(priors=[U] * 3).names == before.names
    after = before.replace(priors={"farm": U})
    assert (after.priors, list(after.budgets)) == ((P, U, U), [4] * 3)
    with pytest.raises(ka.InputError, match=r"2 .*3"):
        before.replace(priors=[U, U])
    with pytest.raises(ka.InputError, match="fram"):
        before.replace(priors={"fram": U})


PARAMETRISED = {
    "a bound": lambda a, t: {"c": cp.sum(a) <= t, "most": a <= 1},
    "a coefficient": lambda a, t: {"c": t * a[0] + a[1] + a[2] <= 1},
    "not DPP": lambda a, t: {"c": cp.sum(a) / t <= t, "most": a <= 1},
    "a cost": lambda a, t: {"most": a <= 1, "fuel": cp.Minimize(t * cp.sum_squares(a))},
}


@pytest.mark.parametrize("case", PARAMETRISED)
def test_a_parameter_is_swept(case):
    def written(t):
        return problem(own(lambda a: calls.append(a) or PARAMETRISED[case](a, t)))

    calls, parameter = [], cp.Parameter(pos=True, value=1.0, name="t")
    swept = written(parameter).sweep(parameter, [0.65, 1.55])
    assert (len(calls), parameter.value) == (1, 1)
    for k in (0, -1):
        at, near = (written(swept.points[k] + h).solve().objective for h in (0, 1e-6))
        assert swept.objective[k] == pytest.approx(at)
        assert swept.slope[k] == pytest.approx((near - at) / 1e-6, rel=1e-4)


def test_a_parameter_is_canonicalised_once_and_survives_a_pickle(monkeypatch):
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

    t = cp.Parameter(value=1.0, name="t")
    base, calls = problem(own(lambda a: PARAMETRISED["a bound"](a, t))), []
    expected = base.with_parameters({"t": 2}).solve().objective
    assert pickle.loads(pickle.dumps(base)).with_parameters({"t": 2}).solve().objective == expected
    apply = SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: calls.append(1) or apply(*a, **k))
    base.sweep("t", [0.5, 2.5])
    assert not calls
    problem(own(lambda a: PARAMETRISED["a bound"](a, 2)))
    assert calls


def test_a_sweep_finds_the_kinks():
    sizes = ka.Problem([ka.Prior([v], [1]) for v in (9, 4, 1)], domains.knapsack([3, 2, 2], 1))
    swept = sizes.sweep("capacity", [0, 9])
    assert swept.exact and list(swept.points) == [0, 2, 4, 6, 9] and list(swept.kinks) == [2, 4, 6]
    assert swept.slope == pytest.approx([3, 2, 0.5, 0, 0])
    assert swept.objective == pytest.approx([3, 9, 13, 14, 14])
    assert list(ka.plots.sweep(swept).lines[0].get_xdata()) == list(swept.points)

    whole = sizes.replace(domain=sizes.domain.indivisible()).sweep("capacity", [0, 1, 2])
    assert list(whole.objective) == [0, 4, 9] and np.isnan(whole.slope).all() and not whole.exact


def test_bad_sweeps():
    t = cp.Parameter(3, value=np.ones(3), nonneg=True, name="t")
    base = problem(own(lambda a: {"most": a <= t}))
    for call, message in (
        (lambda: base.sweep("t", [1]), "one number"),
        (lambda: base.sweep("most", []), "no points"),
        (lambda: base.sweep("most", [-2, 0]), "leaves no allocation"),
        (lambda: base.with_parameters({"u": 1}), "no Parameter 'u'"),
        (lambda: base.with_parameters({t: [1, 2]}), "shape"),
        (lambda: base.with_parameters({t: -1}), "cannot take"),
    ):
        with pytest.raises(ka.InputError, match=message):
            call()


def shares(problem):
    return problem.solve().run([prior.values[-1] for prior in problem.priors]).allocation


def with_matrix():
    """Bidder i gets the least of b[k] / G[k, i] over k, and at most 9."""
    G, b = cp.Parameter((2, 3), "G", value=np.ones((2, 3))), cp.Parameter(2, "b", value=[1, 1])
    return problem(ka.Domain(3, lambda a: {"lines": G @ cp.diag(a) <= b[:, None], "most": a <= 9}))


def test_values_of_parameters_by_label():
    before = with_matrix()
    table = pd.DataFrame({"shop": [4, 0], "mill": [1, 0], "farm": [0, 2]})
    for G in (table, table.to_dict("records")):
        for b in ({"b[1]": 6, "b[0]": 2}, pd.Series({"b[1]": 6, "b[0]": 2}), pd.Series([2, 6])):
            assert shares(before.with_parameters({"G": G, "b": b})) == pytest.approx([2, 3, 0.5])
    amounts = pd.DataFrame({"shop": [1, 2], "mill": [3, 3]})
    assert shares(before.loosened({"lines": amounts})) == pytest.approx([4, 1, 2])


def test_infinite_and_sparse_values_of_parameters():
    before, G = with_matrix(), sp.csr_array([[1.0, 0, 4], [0, 2, 0]])
    assert shares(before.with_parameters({"G": G})) == pytest.approx([1, 0.5, 0.25])
    assert shares(before.with_parameters({"G": G.todok()})) == pytest.approx([1, 0.5, 0.25])
    unlimited = before.with_parameters({"G": G.toarray(), "b": [np.inf, 1]})
    assert shares(unlimited) == pytest.approx([9, 0.5, 9])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"b": {"b[0]": 1}}, r"entry 'b\[1\]' has none"),
        ({"b": pd.Series(1, ["b[0]", "b[2]"])}, r"no entry named 'b\[2\]'"),
        ({"G": pd.DataFrame({"mill": [1, 1], "farm": 1, "shpo": 1})}, "no bidder named 'shpo'"),
        ({"G": {"mill": [1, 1], "farm": [1, 1], "shop": [1, 1]}}, "DataFrame"),
        ({"G": sp.csr_array(np.full((2, 3), np.nan))}, "NaN"),
        ({"G": sp.eye_array(3)}, r"shape \(3, 3\)"),
    ],
)
def test_values_that_do_not_fit(values, message):
    with pytest.raises(ka.InputError, match=message):
        with_matrix().with_parameters(values)


def test_a_callback_parameter_cannot_be_set():
    size = cp.Parameter(name="size", value=1.0)
    twice = cp.CallbackParam(lambda: 2 * size.value, name="twice")
    before = problem(ka.Domain(3, lambda a: {"supply": cp.sum(a) <= twice, "most": a <= size}))
    for key in (twice, "twice"):
        with pytest.raises(ka.InputError, match="'twice' is a CallbackParam"):
            before.with_parameters({key: 1})
        with pytest.raises(ka.InputError, match="'twice' is a CallbackParam"):
            before.sweep(key, [1, 2])
    with pytest.raises(ka.InputError, match="given twice"):
        before.with_parameters({size: 1, "size": 2})
