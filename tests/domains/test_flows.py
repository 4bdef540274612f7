import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import ROOT, P, Q, U, certain, random_priors, randoms

import kkt_auction as ka
from kkt_auction.domains import tree_flow
from kkt_auction.domains.domain import region_of

PATH = tree_flow([("x", "y", 2), ("y", "z", 5)], [("y", "z", 5), ("x", "z", 2), ("x", "z", 2)])


def random_forest(random, two_way, unit=1):
    """Edges, requests, and the rows G a ≤ b worked out from networkx's paths."""
    graph, edges = nx.DiGraph(), []
    for node in range(1, random.integers(2, 13)):
        if node > 1 and random.random() < 0.1:
            continue
        ends = (int(random.integers(node)), node)[:: random.choice([1, 1, 1, -1])]
        limits = random.choice([1, 2, 2, 3, 5, np.inf], 2) * unit
        edges.append((*ends, *limits[: 1 + (two_way and random.random() < 0.8)]))
        graph.add_edges_from([ends, ends[::-1]][: len(edges[-1]) - 2])
    pairs = [(s, t) for s in graph for t in nx.descendants(graph, s)]
    requests = [
        (*pairs[j], random.integers(1, 5) * unit)
        for j in random.integers(len(pairs), size=random.integers(1, 10))
    ]
    loads = np.zeros((len(edges), len(requests)))
    for i, (source, sink, demand) in enumerate(requests):
        steps = list(nx.utils.pairwise(nx.shortest_path(graph, source, sink)))
        loads[:, i] = [demand * ((e[:2] in steps) - (e[1::-1] in steps)) for e in edges]
    b = (
        [e[2] for e in edges]
        + [e[3] if len(e) > 3 else np.inf for e in edges]
        + [1] * len(requests)
    )
    return edges, requests, np.vstack([loads, -loads, np.eye(len(requests))]), np.array(b)


@pytest.mark.parametrize("block", range(8))
def test_random_trees_agree_with_the_linear_domain(block):
    count = 2 * settings().max_examples
    for seed in range(count * block, count * (block + 1)):
        random = np.random.default_rng(seed)
        edges, requests, G, b = random_forest(
            random, two_way=seed % 2, unit=[1, 0.1, 1e6][seed % 3]
        )
        priors = random_priors(random, len(requests))
        bids = random.integers(-(seed % 5 == 0), 3, (4, len(priors))) + [
            p.values[0] for p in priors
        ]
        bids[0] = [p.values[-1] for p in priors]
        tree, rows = (
            ka.Problem(priors, domain, alpha=seed % 4 > 0).solve().run(bids)
            for domain in (tree_flow(edges, requests), ka.Domain.linear(G, b))
        )
        assert_allclose(tree.allocation, rows.allocation, atol=1e-10, err_msg=f"seed {seed}")
        assert_allclose(tree.payments, rows.payments, atol=1e-9, err_msg=f"seed {seed}")
        prices = np.hstack(
            [tree.prices[name] for name in ("capacity", "reverse_capacity", "demand")]
        )
        value = (np.nan_to_num(tree.weights) * tree.allocation).sum(axis=1)
        assert (prices >= 0).all() and (prices @ G >= tree.weights - 1e-9).all()
        assert not prices[:, np.isinf(b)].any()
        assert_allclose(prices @ np.where(np.isinf(b), 0, b), value, atol=1e-9)


@given(randoms)
def test_small_weights_count_beside_a_huge_one(random):
    edges, requests, G, b = random_forest(random, two_way=True)
    weights = (
        random.integers(-2, 5, (20, len(requests)))
        + random.integers(0, 2, (20, len(requests))) / 1024
    )
    weights[:, 0] = random.choice([-1e12, 1e12], 20)
    tree, rows = (
        region_of(d).maximiser.allocate(weights)
        for d in (tree_flow(edges, requests), ka.Domain.linear(G, b))
    )
    assert_allclose(tree, rows, atol=1e-10)


def test_the_counterexample_to_the_printed_algorithm():
    outcome = ka.Problem(certain([10, 6, 5]), PATH).solve().run([10, 6, 5])
    assert_allclose(outcome.allocation, [0.6, 1, 0])
    ascending = ka.buy_in(PATH, outcome.weights)
    assert ascending.allocation.tolist() == [1, 0, 0]
    assert (ascending.value, ascending.optimum, ascending.shortfall, ascending.optimal) == (
        10,
        12,
        2,
        False,
    )
    assert [(r.edge, r.buy_in, r.dropped) for r in ascending.rounds] == [
        (0, 5, (2,)),
        (1, 2.5, (1,)),
    ]
    assert "short of the optimum by 2" in str(ascending)


@given(randoms)
def test_the_buy_in_is_always_feasible(random):
    edges, requests, G, b = random_forest(random, two_way=False)
    weights = random.integers(-1, 9, len(requests))
    result = ka.buy_in(tree_flow(edges, requests), weights)
    assert (G @ result.allocation <= b + 1e-9).all() and result.allocation.min() >= 0
    assert result.value == pytest.approx(weights @ result.allocation)
    assert result.value <= result.optimum + 1e-9
    one_edge = tree_flow([(0, 1, 3)], [(0, 1, demand) for *_, demand in requests])
    assert ka.buy_in(one_edge, weights).optimal


def test_one_edge_is_the_single_item_auction():
    edge = ka.Problem([P, Q, U], tree_flow([("s", "t", 1)], [("s", "t", 1)] * 3)).solve()
    item = ka.Problem([P, Q, U], ka.domains.single_item(3)).solve()
    assert_array_equal(edge.allocation, item.allocation)
    assert_array_equal(edge.payments, item.payments)


def test_a_bidder_wins_by_relieving_congestion():
    graph = nx.Graph()
    graph.add_edge("a", "b", capacity=1)
    domain = tree_flow(graph, [("a", "b", 2), ("b", "a", 1)])
    outcome = ka.Problem([ka.Prior([10], [1]), U], domain).solve().run([10, 1])
    assert (outcome.weights[1], outcome.allocation.tolist()) == (-2, [1, 1])
    with pytest.raises(ka.InputError, match="opposite directions"):
        ka.buy_in(domain, outcome.weights)


def test_it_is_an_ordinary_domain():
    problem = ka.load_problem(ROOT / "problems/pipeline.toml")
    auction = problem.solve()
    assert auction.verify().ok
    assert problem.gm1("bic").solve().objective == pytest.approx(auction.objective)
    assert ka.check_integrality(problem.domain).integral.holds is False
    assert ka.check_integrality(tree_flow([(0, 1, 2), (1, 2, 1)], [(0, 2, 1), (0, 1, 1)])).tu.holds
    both = problem.replace(domain=problem.domain & ka.domains.digital_good(4)).solve()
    assert_allclose(both.payments, auction.payments, atol=1e-12)


def test_explanation():
    explanation = ka.Problem(certain([10, 6, 5]), PATH).solve().run([10, 6, 5]).explain()
    assert_allclose(
        explanation.bidders[["budget", "path_price", "share"]],
        [[10, 10, 0.6], [6, 5, 1], [5, 5, 0]],
    )
    assert_allclose(explanation.edges[["load", "price", "eta"]], [[2, 0.5, 1], [5, 2, 10]])
    assert "2 of 2" in str(explanation)


@pytest.mark.parametrize(
    ("edges", "request_", "message"),
    [
        (
            [(0, 1, 1), (1, 2, 1), (0, 2, 1)],
            (0, 1, 1),
            "cycle 0 – 1 – 2 – 0.*network_flow.*multicommodity_flow",
        ),
        ([(0, 1, 1), (1, 0, 1)], (0, 1, 1), "reverse capacity"),
        ([("north", "hub", 1)], ("nort", "hub", 1), "unknown node 'nort'. Did you mean 'north'"),
        ([(0, 1, 1), (2, 3, 1)], (0, 3, 1), "no path"),
        ([(0, 1, 1)], (1, 0, 1), "against the one-way edge 0 → 1"),
        ([(0, 1, 1)], (0, 1, 0), "demand from 0 to 1 must be positive"),
        ([(0, 1, 1)], (0, 1, np.inf), "infinity"),
        ([(0, 1, -1)], (0, 1, 1), "capacity of edge 0 → 1 cannot be negative"),
        ([(0, 1, 1, -1)], (0, 1, 1), "reverse capacity .* cannot be negative"),
        ([(0, 1, np.nan)], (0, 1, 1), "NaN"),
        ([(0, 1, 1)], (0, 0, 1), "two different nodes"),
        ([(0, 1)], (0, 1, 1), "has 2 parts"),
        (nx.path_graph(2), (0, 1, 1), "'capacity' attribute"),
    ],
)
def test_bad_networks(edges, request_, message):
    with pytest.raises(ka.InputError, match=message):
        tree_flow(edges, [request_])
