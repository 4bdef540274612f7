"""A domain keeps the labels of its data until it meets the bidders' names.

Each is compared with the same domain written by position, in the bidders' order.
"""

import pickle
from fractions import Fraction
from itertools import permutations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import kkt_auction as ka
from kkt_auction import domains

PRIORS = {
    "east": ka.Prior([1, 4], [0.5, 0.5]),
    "north": ka.Prior([2, 7], [0.25, 0.75]),
    "west": ka.Prior([3, 13], [0.75, 0.25]),
}
NAMES = list(PRIORS)
SIZES = {"west": 4, "east": 1, "north": 2}
COSTS = {"north": 0.5, "west": 2.5, "east": 0}
LOTS = {"west": ["b", "c"], "east": ["a"], "north": ["a", "b"]}
REQUESTS = {"west": ("s", "t", 3), "east": ("s", "m", 1), "north": ("m", "t", 2)}
TREE = [("s", "m", 2), ("m", "t", 3)]
MESH = [("s", "m", 1), ("m", "t", 1.5), ("s", "t", 1)]
G = pd.DataFrame({"west": [3, 1], "east": [1, 1], "north": [2, 0]}, ["pump", "river"])
BOUNDS = {"river": 1, "pump": 2.5}

DOMAINS = {
    "cost": lambda by: domains.k_unit(3, 2).with_cost(by(COSTS)),
    "knapsack": lambda by: domains.knapsack(by(SIZES), 4),
    "bundles": lambda by: domains.bundles(by(LOTS)),
    "tree": lambda by: domains.tree_flow(TREE, by(REQUESTS)).with_cost(by(COSTS)),
    "mesh": lambda by: domains.network_flow(MESH, by(REQUESTS)),
    "commodities": lambda by: domains.multicommodity_flow(MESH, by(REQUESTS)),
    "and": lambda by: domains.knapsack(by(SIZES), 4) & ka.Domain.linear([[1, 0, 0]], [0.5]),
    "whole": lambda by: domains.knapsack(by(SIZES), 4).with_cost(by(COSTS)).indivisible(),
    "relaxed": lambda by: domains.knapsack(by(SIZES), 4).indivisible().divisible(),
}


def problem(domain, names=NAMES):
    return ka.Problem({name: PRIORS[name] for name in names}, domain, alpha=0)


def listed(names):
    return lambda data: [data[name] for name in names]


def assert_same(found, expected):
    assert found.names == expected.names
    first, second = found.solve(), expected.solve()
    assert first.allocation == pytest.approx(second.allocation, abs=1e-7)
    assert first.payments == pytest.approx(second.payments, abs=1e-6)
    assert first.cost == pytest.approx(second.cost)


def test_a_cost_is_charged_to_the_bidder_that_it_names():
    good = domains.digital_good(3).with_cost(pd.Series({"west": 100, "east": 0, "north": 0}))
    assert problem(good).solve().run([4, 7, 13]).allocation.tolist() == [1, 1, 0]


@pytest.mark.parametrize("kind", [dict, pd.Series])
@pytest.mark.parametrize("build", DOMAINS.values(), ids=DOMAINS)
def test_labels_are_kept_through_each_order_of_the_bidders(build, kind):
    domain = build(kind)
    for names in list(permutations(NAMES))[::2]:
        found = problem(pickle.loads(pickle.dumps(domain)), names)
        assert_same(found, problem(build(listed(names)), names))
        domain = found.domain


@pytest.mark.parametrize("name", ["cost", "knapsack", "bundles", "tree", "mesh", "whole"])
def test_amounts_by_name_move_with_their_bidders(name):
    build, other = DOMAINS[name], ["north", "west", "east"]
    before = problem(build(dict)).loosened({"demand": {"west": -0.75}})
    before = before.loosened({"demand": pd.Series({"east": 1, "west": 0.25})})
    expected = problem(build(listed(other)), other).loosened({"demand": [0, -0.5, 1]})
    moved = problem(pickle.loads(pickle.dumps(before)).domain, other)
    assert_same(moved, expected)
    assert_same(problem(moved.domain), before)


def test_parameters_by_name_move_until_they_are_given_by_position():
    most = cp.Parameter(3, "most", value=np.ones(3))
    domain = ka.Domain(3, lambda a: {"most": a <= most}).with_cost(COSTS)
    named, other = problem(domain).with_parameters({most: SIZES}), ["north", "west", "east"]
    bids = {"east": 4, "north": 7, "west": 13}
    moved = problem(named.loosened({"most": {"west": 1}}).domain, other).solve().run(bids)
    assert moved.allocation == pytest.approx([2, 5, 1])
    assert moved.cost == pytest.approx(2 * 0.5 + 5 * 2.5)
    plain = problem(named.with_parameters({most: [1, 2, 3]}).domain, other)
    assert plain.solve().run(bids).allocation == pytest.approx([1, 2, 3])


def test_a_long_run_of_changes_by_name():
    changed = problem(domains.knapsack(SIZES, 100))
    for _ in range(600):
        changed = changed.loosened({"demand": {"west": 0.01}})
    moved = problem(changed.domain, NAMES[::-1])
    assert moved.solve().run([13, 7, 4]).allocation == pytest.approx([7, 1, 1])


def test_replace_keeps_labels_and_caps_with_their_bidders():
    before = problem(domains.knapsack(SIZES, 4)).with_caps({"west": 2}, {"east": 0.5})
    other = ["west", "east", "north"]
    table = np.einsum("i,j,k", *(PRIORS[name].probabilities for name in other))
    joint = ka.JointPrior({name: PRIORS[name].values for name in other}, table)
    after = before.replace(priors=joint)
    assert (after.budgets[0], after.quotas[1]) == (2, 0.5)
    assert after.gm1().solve().objective == pytest.approx(before.gm1().solve().objective)
    with pytest.raises(ka.InputError, match="budgets: there is no bidder named 'west'"):
        before.replace(
            priors=dict.fromkeys(["north", "east", "south"], PRIORS["east"]),
            domain=domains.k_unit(3, 1),
        )
    unnamed = ka.Problem([PRIORS["east"]] * 3, domains.knapsack(pd.Series(SIZES), 4), alpha=0)
    assert_same(unnamed.replace(priors=PRIORS), problem(domains.knapsack([1, 2, 4], 4)))


@pytest.mark.parametrize(
    ("matrix", "bounds"),
    [
        (G, BOUNDS),
        (G, pd.Series(BOUNDS)),
        (G, pd.Series([2.5, 1])),
        (G.to_dict(), BOUNDS),
        (G.to_dict("list"), [2.5, 1]),
        ([G.loc["pump"], G.loc["river"][::-1]], [2.5, 1]),
        (G.to_dict("records"), [2.5, 1]),
    ],
)
def test_a_table_goes_by_its_columns_and_its_rows(matrix, bounds):
    expected = ka.Domain.linear([[1, 2, 3], [1, 0, 1]], [2.5, 1])
    assert_same(problem(ka.Domain.linear(matrix, bounds)), problem(expected))


def test_requests_in_a_table():
    table = pd.DataFrame(REQUESTS.values(), list(REQUESTS), ["source", "sink", "demand"])
    found = problem(domains.tree_flow(TREE, table[["demand", "sink", "source"]]))
    assert_same(found, problem(domains.tree_flow(TREE, listed(NAMES)(REQUESTS))))
    assert found.solve().run([1, 2, 13]).variables["flow"] == pytest.approx([2, 3])


def test_long_fractions_move_with_their_columns():
    size = Fraction(10**20 + 1, 10**20)
    hold = domains.knapsack({"west": size, "east": 100, "north": 100}, 1)
    exact = problem(hold).solve().exact()
    assert exact.allocation[0, 0, 0].tolist() == [0, 0, 1 / size]


@pytest.mark.parametrize(
    ("names", "index"),
    [
        (None, ["west", "east", "north"]),
        (None, ["Bidder 1", "Bidder 2", "Bidder 2"]),
        (None, [2, 0, 1]),
        (NAMES, None),
        (NAMES, [9, 3, 7]),
        ([1, 2, 3], None),
    ],
)
def test_what_goes_by_position(names, index):
    priors = list(PRIORS.values())
    priors = priors if names is None else dict(zip(names, priors, strict=True))
    found = domains.knapsack(pd.Series([4, 1, 2], index), 4).with_cost(pd.Series([2, 0, 1], index))
    expected = domains.knapsack([4, 1, 2], 4).with_cost([2, 0, 1])
    assert ka.Problem(priors, found).domain is found
    assert_same(ka.Problem(priors, found), ka.Problem(priors, expected))


def test_labels_that_cannot_be_used_are_never_ignored_in_silence():
    with pytest.warns(ka.AuctionWarning, match="such as 'x', name no bidder"):
        found = problem(domains.knapsack(pd.Series([4, 1, 2], list("xyz")), 4))
    assert_same(found, problem(domains.knapsack([4, 1, 2], 4)))
    mixed = domains.knapsack(pd.Series(SIZES), 4).with_cost(pd.Series(COSTS))
    with pytest.warns(ka.AuctionWarning, match="in another order"):
        ka.Problem(list(PRIORS.values()), mixed)
    square = pd.DataFrame(np.tril(np.ones((3, 3))), list(SIZES))
    with pytest.warns(ka.AuctionWarning, match="names are on the rows"):
        problem(ka.Domain.linear(square, np.ones(3)))
    with pytest.warns(ka.AuctionWarning, match="names are on the rows"):
        found.solve().run(square)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        (pd.Series(1, ["east", "north", "wets"]), "no bidder named 'wets'. Did you mean 'west'"),
        (pd.Series(1, ["WEST", "EAST", "NORTH"]), "no bidder named 'WEST'"),
        (pd.Series(1, ["east", "north", "east"]), "'east' is there twice"),
        (pd.Series(1, ["east", "north"]), "'west' has none"),
        (SIZES | {"south": 1}, "no bidder named 'south'"),
        (dict.fromkeys("xyz", 1), "no bidder named 'x'"),
    ],
)
def test_labels_that_do_not_fit(sizes, message):
    with pytest.raises(ka.InputError, match=f"sizes: .*{message}"):
        problem(domains.knapsack(sizes, 4))


def test_labels_that_are_refused_at_once():
    with pytest.raises(ka.InputError, match="has 1 label"):
        domains.digital_good(3).with_cost({"west": 1})
    with pytest.raises(ka.InputError, match="no row named 'rivr'"):
        ka.Domain.linear(G, {"rivr": 1, "pump": 1})
    with pytest.raises(ka.InputError, match="rows of G have no labels"):
        ka.Domain.linear(G.to_numpy(), BOUNDS)
    with pytest.raises(ka.InputError, match="column named 'source'"):
        domains.tree_flow(TREE, pd.DataFrame(REQUESTS))


@pytest.mark.parametrize(
    ("domain", "name", "labelled", "plain"),
    [
        (ka.Domain.linear(G, BOUNDS), "rows", {"river": 0.5, "pump": 0}, [0, 0.5]),
        (ka.Domain.linear(G, BOUNDS), "rows", {"rows[1]": 0.5, "rows[0]": 0}, [0, 0.5]),
        (domains.bundles(LOTS), "items", {"a": 1, "b": 0.5, "c": 0}, [0.5, 0, 1]),
        (domains.tree_flow(TREE, REQUESTS), "capacity", {("m", "t"): 1, ("s", "m"): 0}, [0, 1]),
        (
            domains.k_unit(3, 2) & domains.tree_flow(TREE, REQUESTS),
            "capacity",
            {"m → t": 1},
            [0, 1],
        ),
        (domains.k_unit(3, 2), "demand", {"demand[2] (west)": 1}, [0, 0, 1]),
        (domains.k_unit(3, 2), "demand", {"demand[2]": 1, "demand[0]": 0}, [0, 0, 1]),
    ],
)
def test_amounts_whose_labels_name_entries(domain, name, labelled, plain):
    before = problem(domain)
    for given in (labelled, pd.Series(labelled)):
        assert_same(before.loosened({name: given}), before.loosened({name: plain}))


def test_a_plan_reads_its_costs_by_label():
    before = problem(ka.Domain.linear(G, BOUNDS) & domains.digital_good(3))
    found = before.plan({"rows": pd.Series({"rows[1]": 9, "rows[0]": 0.1})})
    assert found.to_frame()["unit_cost"].tolist() == [0.1, 9]
    assert found.gain == pytest.approx(before.plan({"rows": [0.1, 9]}).gain)
    assert list(before.plan({"rows": {"river": 0.1}}).to_frame().index) == ["rows[1]"]


def test_past_sales_as_labelled_rows():
    joint = ka.JointPrior.from_samples([pd.Series({"a": 1, "b": 5}), {"b": 5, "a": 2}])
    assert joint.names == ("a", "b")
    assert [values.tolist() for values in joint.values] == [[1, 2], [5]]


def test_an_audit_matches_the_domain_and_the_tables_with_the_priors():
    hold = domains.knapsack(SIZES, 4)
    frame = problem(hold, NAMES[::-1]).solve().to_frame()
    found = ka.audit(PRIORS, frame["allocation"], frame["payment"][::-1], domain=hold)
    assert found.dsic and found.feasible


def test_the_buy_in_goes_by_the_labels_of_the_requests():
    weights, order = {"east": 1, "north": 9, "west": 5}, listed(REQUESTS)
    found = ka.buy_in(domains.tree_flow(TREE, REQUESTS).with_cost(COSTS), weights)
    plain = domains.tree_flow(TREE, order(REQUESTS)).with_cost(order(COSTS))
    expected = ka.buy_in(plain, order(weights))
    assert (found.allocation.tolist(), found.value) == (
        expected.allocation.tolist(),
        expected.value,
    )
