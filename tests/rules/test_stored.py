"""Rules that are stored and loaded again do what the originals do."""

import json
import subprocess
import sys
from datetime import date
from decimal import Decimal
from fractions import Fraction

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from rule_markets import MARKETS, problem_of, sellers_of

import kkt_auction as ka
from kkt_auction.api.rules import engine_of
from kkt_auction.domains.domain import region_of

D, T = ka.domains, cp.sum
LOOP = [("p", "h", 8), ("h", "c", 4, 1), ("p", "c", 2), ("c", "t", np.inf)]
LINE = [(1, 2, 3, 2), (2, (3, "x"), 2, np.inf)]
WANTED = [("p", "c", 8), ("h", "t", 3), ("p", "h", 5)]
CROSSING = [(1, (3, "x"), 2), (2, 1, 3), (1, 2, 2.5)]


def semidefinite(a):
    X = cp.Variable((3, 3), symmetric=True, name="X")
    return {"psd": X >> 0, "diagonal": cp.diag(X) >= a, "size": cp.trace(X) + X[0, 1] <= 2}


def phasors(a):
    s = cp.Variable(complex=True, name="s")
    return {"load": s == np.array([1 + 1j, 2 - 0.5j, 1j]) @ a, "rating": cp.abs(s) <= 2, "": a <= 1}


def means(a):
    rest = cp.hstack([2 - a[0], 3 - a[1], 1 - a[2]])
    return [cp.PowConeND(rest, cp.Constant(0.8), np.array([0.2, 0.3, 0.5])), a <= 1]


def smooth_costs(a):
    cost = cp.exp(a[0]) - cp.log(1 + a[1]) + cp.power(a[2], 3) - cp.entr(1 + a[1]) + 2
    return [a <= 2, cp.Minimize(cost - cp.sqrt(1 + a[0]))]


def grid():
    graph = nx.grid_2d_graph(2, 3)
    nx.set_edge_attributes(graph, 2, "capacity")
    nx.set_node_attributes(graph, {node: node for node in graph}, "pos")
    return D.network_flow(graph, [((0, 0), (1, 2), 3), ((1, 0), (0, 2), 2), ((0, 1), (0, 2), 4)])


DOMAINS = {
    "item": lambda: D.single_item(3),
    "digital": lambda: D.digital_good(3),
    "whole units": lambda: D.k_unit(3, 2.5).indivisible(),
    "positions at a cost": lambda: D.position(3, [1, 0.4]).with_cost(lambda a: cp.square(T(a))),
    "project at a cost": lambda: D.public_project(3).with_cost([1, 2, 3]),
    "bundles": lambda: D.bundles([[1, "b"], [1], ["b", (2, 3)]]),
    "tree": lambda: D.tree_flow(LINE, CROSSING).with_cost(0.5),
    "tree at a cost": lambda: D.tree_flow(LINE, CROSSING).with_cost(lambda a: cp.sum_squares(a)),
    "counterflow": lambda: D.multicommodity_flow(LINE, CROSSING),
    "network": lambda: D.network_flow(LOOP, WANTED),
    "grid": grid,
    "commodities": lambda: D.multicommodity_flow(LOOP, WANTED),
    "network and units": lambda: D.network_flow(LOOP, WANTED) & D.k_unit(3, 1.5),
    "whole network": lambda: D.multicommodity_flow(LOOP, WANTED).indivisible(),
    "semidefinite": lambda: ka.Domain(3, semidefinite),
    "complex": lambda: ka.Domain(3, phasors),
    "power": lambda: ka.Domain(3, lambda a: [cp.pnorm(a, 3) <= 1, T(a**2.5) <= 0.9]),
    "means": lambda: ka.Domain(3, means),
    "rotated": lambda: ka.Domain(3, lambda a: [cp.sum_squares(a) <= 2 - a[0]]),
    "smooth costs": lambda: ka.Domain(3, smooth_costs),
    "whole ball": lambda: ka.Domain(3, lambda a: [cp.norm(a) <= 2.5]).indivisible(),
}


@pytest.fixture
def stored(tmp_path):
    """Store and load rules, and check that the loaded ones are stored as the very same file."""

    def round_trip(rules):
        first, second = tmp_path / "rules.json", tmp_path / "again.json"
        ka.export(rules, first)
        loaded = ka.load_rules(first)
        ka.export(loaded, second)
        assert first.read_text() == second.read_text()
        return loaded

    return round_trip


def assert_same(ours, theirs, bids, **options):
    assert (ours.names, ours.ties, str(ours)) == (theirs.names, theirs.ties, str(theirs))
    first, second = (rules.run(bids, **options).to_frame() for rules in (ours, theirs))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    first, second = (rules.verify(bids, **options) for rules in (ours, theirs))
    assert first.ok
    assert str(first) == str(second)


@pytest.mark.parametrize("name", MARKETS)
def test_an_optimal_auction_is_the_same_after_loading(name, stored):
    rules = problem_of(name).solve().rules()
    bids = np.random.default_rng(1).integers(1, 12, (4, 4)).astype(float)
    assert_same(rules, stored(rules), np.where(sellers_of(name), bids / 12, bids))


@pytest.mark.parametrize("name", DOMAINS)
def test_every_kind_of_domain_is_the_same_after_loading(name, stored):
    rules = ka.Rules(DOMAINS[name](), [ka.Scores([1, 3, 5], [-1, 2, 5])] * 3)
    loaded, bids = stored(rules), np.array([[5, 3, 7.5], [3, 3, 1]])
    assert_same(rules, loaded, bids)
    assert str(rules.run(bids[0]).explain()) == str(loaded.run(bids[0]).explain())
    assert type(region_of(loaded.domain).source) is type(region_of(rules.domain).source)


@pytest.mark.parametrize(
    ("name", "ties", "method", "order"),
    [
        ("knapsack", "fair", None, None),
        ("knapsack", "first", "highs", ["c", "a", "d", "b"]),
        ("whole knapsack", "first", None, 7),
        ("ball", "first", "clarabel", None),
    ],
)
def test_the_tie_rule_and_the_method_are_kept(name, ties, method, order, stored):
    problem = ka.Problem(
        dict.fromkeys("abcd", ka.Prior([1, 4], [0.5, 0.5])), problem_of(name).domain, ties=ties
    )
    rules = problem.solve(method).rules(order)
    loaded = stored(rules)
    assert_same(rules, loaded, [[4, 4, 4, 4], [1, 4, 4, 1]])
    assert engine_of(loaded).solving.method == method


def test_labels_that_are_not_text_still_match_bids(stored):
    labels = [101, 2.5, ("north", 3), date(2025, 3, 1), Fraction(1, 3), Decimal("0.1"), "Żółć"]
    rules = stored(ka.Rules(D.single_item(7), dict.fromkeys(labels, ka.Scores(0, 0))))
    # These are equal to the labels, but read differently.
    keys = [101.0, Fraction(5, 2), ("north", 3.0), pd.Timestamp("2025-03-01"), labels[4]]
    bids = dict(zip([*keys, Fraction(1, 10), "Żółć"], range(7), strict=True))
    assert rules.run(dict(reversed(bids.items()))).bids.tolist() == list(range(7))
    assert rules.names == tuple(map(str, labels))


def test_thresholds_keep_their_float_size(stored):
    scores = ka.Scores(np.float32([0.1, 0.3]), [1, 2], slope=0)
    rules = stored(ka.Rules(D.digital_good(1), [scores]))
    assert rules.run([0.3]).weights == 2  # as a float32, the threshold is just above 0.3


def test_a_large_tender_is_a_small_file_with_no_probability(tmp_path):
    sellers = [ka.Costs([10, 20, 30], [0.1234, 0.4321, 0.4445]) for _ in range(2000)]
    ka.export(ka.Problem(sellers, D.tender(2000, 70)).solve().rules(), tmp_path / "r.json")
    text = (tmp_path / "r.json").read_text()
    assert len(json.loads(text)["scores"]) == 1
    assert len(json.dumps(json.loads(text)["domain"])) < 250
    assert not any(word in text for word in ("0.1234", "0.4321", "0.4445", "probab"))


def advertisers(a):
    quality = cp.Parameter(3, nonneg=True, name="quality", value=np.ones(3))
    x = cp.Variable((3, 2), nonneg=True, name="x")
    return [a == cp.multiply(quality, x @ np.array([1, 0.5])), T(x, 0) <= 1, T(x, 1) <= 1]


def plant(a):
    cap, price = cp.Parameter(name="cap", value=2), cp.Parameter(nonneg=True, name="price", value=1)
    return {"cap": T(a) <= cap, "cost": cp.Minimize(price * cp.sum_squares(a) + price * a[0])}


@pytest.mark.parametrize(
    ("rows", "parameters"),
    [
        (advertisers, {"quality": [[0.2, 0.9, 0.5], [1, 0, 0.3]]}),
        (plant, {"cap": [1, 5], "price": 0.5}),
    ],
)
def test_parameters_can_be_set_after_loading(rows, parameters, stored):
    rules = ka.Rules(ka.Domain(3, rows), [ka.Scores(1, 1)] * 3)
    assert_same(rules, stored(rules), [[5, 3, 4], [2, 6, 3]], parameters=parameters)


def test_parameters_that_are_not_affine_are_frozen_with_a_warning(tmp_path):
    size = cp.Parameter(nonneg=True, name="size", value=2)
    domain = ka.Domain(2, lambda a: [size * size * T(a) <= 2])
    with pytest.warns(ka.AuctionWarning, match="'size'.*frozen"):
        ka.export(ka.Rules(domain, [ka.Scores(1, 1)] * 2), tmp_path / "r.json")
    loaded = ka.load_rules(tmp_path / "r.json")
    assert loaded.run([3, 2]).allocation.tolist() == [0.5, 0]
    with pytest.raises(ka.InputError, match="only if the compiled rows are affine"):
        loaded.run([3, 2], parameters={"size": 1})


def test_loading_and_running_import_no_cvxpy(tmp_path):
    ka.export(ka.Rules(ka.Domain(3, plant), [ka.Scores(1, 1)] * 3), tmp_path / "r.json")
    script = (
        "import sys, kkt_auction as ka; rules = ka.load_rules(sys.argv[1]);"
        "assert rules.verify([5, 3, 4], parameters={'cap': 1}).ok;"
        "assert 'cvxpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "r.json"], check=True)


@pytest.mark.parametrize("present", [[0, 0.2, 0.3], [0, 0, 0], 0])
def test_a_cost_whose_parameter_is_zero_today_is_stored_with_it(present, tmp_path):
    c = cp.Parameter(np.shape(present), "c", nonneg=True, value=present)
    domain = ka.Domain(3, lambda a: [a <= 100, cp.Minimize(cp.sum(cp.multiply(c, cp.square(a))))])
    ka.export(ka.Rules(domain, [ka.Scores(0, 0)] * 3), tmp_path / "rules.json")
    loaded, bids = ka.load_rules(tmp_path / "rules.json"), np.array([20, 30, 40])
    outcome = loaded.run(bids, parameters={"c": np.full(c.shape, 0.5)})
    assert outcome.allocation == pytest.approx(bids)
    assert outcome.payments == pytest.approx(bids**2 / 2)
    assert loaded.run(bids).allocation[0] == pytest.approx(100)
