"""network_flow and multicommodity_flow, against formulations that share nothing with them."""

import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import P, Q, U, all_bids, brute_force, certain, random_priors, randoms
from scipy.linalg import null_space
from scipy.optimize import linprog

import kkt_auction as ka
from kkt_auction.domains import multicommodity_flow, network_flow, routing, tree_flow
from kkt_auction.domains.domain import region_of
from kkt_auction.support import limits

KINDS = [network_flow, multicommodity_flow]
kinds, units = st.sampled_from(KINDS), st.sampled_from([1, 1e-4, 0.3, 2.5e7])
TRIANGLE = [("s", "m", 2), ("m", "t", 1, 1), ("s", "t", 1)]
TRIPS = [("s", "t", 2), ("s", "m", 2), ("t", "m", 1)]


def arcs_of(edges):
    """A graph of the open directions, keyed by (edge, sign)."""
    graph = nx.MultiDiGraph()
    for j, (tail, head, *sizes) in enumerate(edges):
        for sign, limit in zip((1, -1), sizes, strict=False):
            graph.add_edge(*(tail, head)[::sign], key=(j, sign), capacity=limit)
    return graph


def random_mesh(random, unit=1, most=6):
    """One or two components, with parallel, opposite, two-way and unlimited edges."""
    edges = []
    for first in (0, 10)[: random.choice([1, 1, 2])]:
        nodes = random.integers(2, 6)
        for _ in range(random.integers(1, 2 * nodes)):
            ends = (first + random.choice(nodes, 2, replace=False)).tolist()
            limits = random.choice([0.5, 1, 1, 2, 3, 5, 1e12, np.inf], random.integers(1, 3))
            edges.append((*ends, *limits * unit))
    graph = arcs_of(edges)
    pairs = [(s, t) for s in graph for t in sorted(nx.descendants(graph, s))]
    chosen = random.integers(len(pairs), size=random.integers(1, most + 1))
    return edges, [(*pairs[j], random.integers(1, 6) * unit) for j in chosen]


def best_value(kind, edges, requests, weights, unit=1):
    """By an LP with a variable for each simple path. For a pooled good, those of one path each
    may be traded round any cycle, so it has a free variable for each cycle of a basis too."""
    graph, columns, owners = arcs_of(edges), [], []
    for i, (source, sink, _) in enumerate(requests):
        for path in nx.all_simple_edge_paths(graph, source, sink):
            columns.append(np.zeros(len(edges)))
            owners.append(i)
            for *_, (j, sign) in path:
                columns[-1][j] = sign
    loads = np.array(columns).T
    shares = np.equal.outer(range(len(requests)), owners) / [requests[i][2] / unit for i in owners]
    rows, free = np.vstack([np.maximum(loads, 0), np.maximum(-loads, 0), shares]), 0
    if kind is network_flow:
        cycles = null_space(incidence(edges, list(graph)))
        loads, free = np.hstack([loads, cycles]), cycles.shape[1]
        rows = np.vstack([loads, -loads, np.pad(shares, [(0, 0), (0, free)])])
    bounds = np.r_[np.minimum(np.ravel(capacities(edges)) / unit, 1e4), np.ones(len(requests))]
    signs = [(0, None)] * len(owners) + [(None, None)] * free
    return -linprog(-np.pad(weights @ shares, (0, free)), rows, bounds, bounds=signs).fun


def capacities(edges):
    return np.array([(*edge[2:], 0)[:2] for edge in edges], float).T


def incidence(pairs, nodes):
    return np.array([[(node == p[1]) - (node == p[0]) for p in pairs] for node in nodes])


def run(domain, weights):
    return ka.Problem(certain(weights), domain).solve().run(weights)


def assert_carries(kind, edges, requests, allocation, flow, tolerance):
    """The flow delivers the allocation, keeps the capacities, and never goes round a cycle."""
    nodes, amounts = list(arcs_of(edges)), allocation * [demand for *_, demand in requests]
    delivered = incidence(requests, nodes) * amounts
    if kind is network_flow:
        assert flow.shape == (len(edges),)
        flow, delivered = flow[None], delivered.sum(axis=1, keepdims=True)
    assert_allclose(incidence(edges, nodes) @ flow.T, delivered, atol=tolerance, rtol=0)
    loads = [np.maximum(sign * flow, 0).sum(axis=0) for sign in (1, -1)]
    assert (loads <= capacities(edges) + tolerance).all()
    for row in flow:
        used = [edge[:2][:: int(np.sign(f))] for edge, f in zip(edges, row, strict=True) if f]
        assert nx.is_directed_acyclic_graph(nx.DiGraph(used))


@pytest.mark.parametrize("kind", KINDS)
@given(randoms, units)
def test_optimum_flows_and_explanation(kind, random, unit):
    edges, requests = random_mesh(random, unit)
    weights = random.integers(1, 9, len(requests))
    outcome = run(kind(edges, requests), weights)
    best = best_value(kind, edges, requests, weights, unit)
    assert weights @ outcome.allocation == pytest.approx(best)
    flow = outcome.variables["flow"]
    assert_carries(kind, edges, requests, outcome.allocation, flow, 1e-9 * unit)

    explained = outcome.explain()
    surplus = (explained.bidders["budget"] - explained.bidders["path_price"]).to_numpy()
    assert_allclose(outcome.allocation[surplus > 1e-8], 1)
    assert_allclose(outcome.allocation[surplus < -1e-8], 0)
    assert_allclose(outcome.prices["demand"], np.maximum(surplus, 0), atol=1e-8)
    assert explained.edges["eta"].abs().sum() + np.maximum(surplus, 0).sum() == pytest.approx(best)
    priced = explained.edges[explained.edges["price"].abs() * unit > 1e-9]
    assert (priced["congested"] | ((priced["load"] == 0) & (priced["price"] < 0))).all()


@given(kinds, randoms)
def test_prices_lie_between_the_finite_differences(kind, random):
    edges, requests = random_mesh(random, most=4)
    weights, step = random.integers(1, 9, len(requests)), 1e-3
    auction = ka.Problem(certain(weights), kind(edges, requests)).solve()
    prices, ranges = auction.run(weights).prices, auction.price_ranges(weights)
    base = best_value(kind, edges, requests, weights)
    for j in random.permutation(len(edges))[:3]:
        side = random.integers(2, len(edges[j]))
        name, slopes = ("capacity", "reverse_capacity")[side - 2], []
        for change in (step, -step):
            moved = [list(edge) for edge in edges]
            moved[j][side] += change
            slopes.append((best_value(kind, moved, requests, weights) - base) / change)
        assert slopes[0] - 1e-5 <= prices[name][j] <= slopes[1] + 1e-5
        assert_allclose([ranges[name].low[j], ranges[name].high[j]], slopes, atol=1e-5)


@given(kinds, randoms, units)
def test_a_lone_request_gets_the_maximum_flow(kind, random, unit):
    edges, [(source, sink, _)] = random_mesh(random, most=1)
    graph = nx.DiGraph()
    for tail, head, limit in arcs_of(edges).edges(data="capacity"):
        before = graph.get_edge_data(tail, head, {"capacity": 0})["capacity"]
        graph.add_edge(tail, head, capacity=min(before + limit, 20))
    scaled = [(*edge[:2], *np.multiply(edge[2:], unit)) for edge in edges]
    [share] = run(kind(scaled, [(source, sink, 20 * unit)]), [1]).allocation
    assert 20 * share == pytest.approx(min(nx.maximum_flow_value(graph, source, sink), 20))


def written_out(kind, edges, requests):
    nodes, (along, against) = list(arcs_of(edges)), np.minimum(capacities(edges), 100)
    inflow = incidence(edges, nodes)
    delivery = incidence(requests, nodes) * [demand for *_, demand in requests]

    def constraints(a):
        if kind is network_flow:
            f = cp.Variable(len(edges))
            return [inflow @ f == delivery @ a, f <= along, -f <= against, a <= 1]
        f, g = (cp.Variable((len(edges), len(requests)), nonneg=True) for _ in range(2))
        balance = inflow @ (f - g) == delivery @ cp.diag(a)
        return [balance, cp.sum(f, axis=1) <= along, cp.sum(g, axis=1) <= against, a <= 1]

    return ka.Domain(len(requests), constraints)


@given(kinds, randoms, st.booleans())
def test_ties_abstentions_and_payments_match_a_domain_written_in_cvxpy(kind, random, whole):
    edges, requests = random_mesh(random, most=4)
    priors = random_priors(random, len(requests))
    bids = random.integers(-1, 9, (4, len(requests)))
    ours, theirs = (
        ka.Problem(priors, domain.indivisible() if whole else domain).solve().run(bids)
        for domain in (kind(edges, requests), written_out(kind, edges, requests))
    )
    assert_allclose(ours.allocation, theirs.allocation, atol=1e-9)
    assert_allclose(ours.payments, theirs.payments, atol=1e-8)
    for allocation, flow in zip(ours.allocation, ours.variables["flow"], strict=True):
        assert_carries(kind, edges, requests, allocation, flow, 1e-9)


@pytest.mark.parametrize(
    ("kind", "G", "b"),
    [
        # What leaves s, what enters t, and what enters m.
        (network_flow, [[2, 2, 0], [2, 0, -1], [0, 2, 1]], [3, 2, 3]),
        # The same cuts, but the third request no longer makes room for the first.
        (multicommodity_flow, [[2, 2, 0], [2, 0, 0]], [3, 2]),
    ],
)
def test_it_is_an_ordinary_domain(kind, G, b):
    domain, priors = kind(TRIANGLE, TRIPS), [P, Q, U]
    assert domain.names == ("capacity", "reverse_capacity", "demand")
    G, b = np.vstack([G, np.eye(3)]), [*b, 1, 1, 1]
    problem = pickle.loads(pickle.dumps(ka.Problem(priors, domain)))
    auction, best = problem.solve(), brute_force(priors, G, b, alpha=1)
    assert auction.objective == pytest.approx(best) and auction.verify().ok
    solution = problem.gm1().solve()
    assert solution.objective == pytest.approx(best) and solution.verify().ok
    assert ka.audit(priors, auction.allocation, auction.payments, domain=domain).feasible
    assert ka.check_integrality(domain).integral.holds is False

    fewer = problem.replace(domain=ka.domains.k_unit(3, 2) & domain).solve()
    assert fewer.objective == pytest.approx(brute_force(priors, [*G, [1, 1, 1]], [*b, 2], 1))
    outcome = fewer.run([6, 8, 4])
    assert_carries(kind, TRIANGLE, TRIPS, outcome.allocation, outcome.variables["flow"], 1e-12)
    assert outcome.explain().edges.empty and "supply" in outcome.explain().terms


def test_unit_demands_of_one_good_are_totally_unimodular():
    verdicts = ka.check_integrality(network_flow(TRIANGLE, [(s, t, 1) for s, t, _ in TRIPS]))
    assert verdicts.tu.holds and verdicts.integral.holds


def test_each_of_two_networks_keeps_its_flow():
    both = network_flow(TRIANGLE, TRIPS) & multicommodity_flow(TRIANGLE, TRIPS)
    variables = run(both, [3, 2, 1]).variables
    assert_allclose(variables["flow"], [2, 0, 1], atol=1e-12)
    assert_allclose(variables["flow_2"], [[1, 1, 1], [1, 0, 0], [0, -1, 0]], atol=1e-12)


def test_a_pooled_good_is_swapped_and_separate_goods_are_not():
    edges = [("a", "b", 1), ("c", "d", 1), ("a", "d", 5), ("c", "b", 5)]
    requests = [("a", "b", 4), ("c", "d", 4)]
    assert_allclose(run(network_flow(edges, requests), [1, 1]).allocation, [1, 1])
    assert_allclose(run(multicommodity_flow(edges, requests), [1, 1]).allocation, [0.25, 0.25])


def test_opposite_flows_cancel_only_in_a_pool():
    edges, requests = [("a", "b", 1, 2)], [("a", "b", 4), ("b", "a", 4)]
    assert_allclose(run(network_flow(edges, requests), [1, 1]).allocation, [1, 1])
    apart = run(multicommodity_flow(edges, requests), [8, 12])
    assert_allclose(apart.variables["flow"], [[1], [-2]])
    rows = apart.explain().edges
    assert rows.index.tolist() == [0, 0] and rows["tail"].tolist() == ["a", "b"]
    assert_allclose(rows[["load", "capacity", "price"]], [[1, 1, 2], [2, 2, 3]])
    assert "1 of 1" in str(apart.explain())
    with pytest.raises(ka.InputError, match="opposite directions"):
        ka.buy_in(apart.problem.domain, apart.weights)


@pytest.mark.parametrize(
    ("kind", "flow"),
    [
        (tree_flow, [2, -3]),
        (network_flow, [2, -3]),
        (multicommodity_flow, [[2, -2], [0, -1]]),
    ],
)
def test_forests_keep_the_circulation(kind, flow):
    domain = kind([("x", "y", 2), ("z", "y", 1, 3)], [("x", "z", 2), ("y", "z", 4)])
    assert region_of(domain).maximiser.method == "circulation"
    for variant in (domain, domain & ka.domains.digital_good(2)):
        assert_allclose(run(variant, [9, 1]).variables["flow"], flow)


@pytest.mark.parametrize("kind", KINDS)
def test_flows_take_the_short_way_and_do_not_depend_on_the_batch(kind):
    grid = nx.grid_2d_graph(3, 3)
    nx.set_edge_attributes(grid, 2, "capacity")
    requests = [((0, 0), (2, 2), 3), ((0, 0), (0, 1), 1), ((2, 0), (0, 2), 3)]
    auction, bids = ka.Problem([P, Q, U], kind(grid, requests)).solve(), all_bids([P, Q, U])[::5]
    together = auction.run(bids).variables["flow"]
    assert_allclose(auction.run(bids[::-1]).variables["flow"][::-1], together, atol=1e-12)
    for row, flow in zip(bids, together, strict=True):
        assert_allclose(auction.run(row).variables["flow"], flow, atol=1e-12)
    assert np.abs(auction.run([0, 8, 0]).variables["flow"]).sum() == 1
    assert_array_equal(auction.run([0, 0, 0]).variables["flow"], 0)
    assert auction.run(np.zeros((0, 3))).variables["flow"].shape == (0, *together.shape[1:])


@pytest.mark.parametrize("kind", KINDS)
def test_an_allocation_is_routed_despite_rounding_but_not_if_it_does_not_fit(kind):
    network = region_of(kind(TRIANGLE, [("s", "t", 4)])).network
    assert_allclose(routing.route(network, np.array([0.5 + 1e-10])).ravel(), [1, 1, 1])
    with pytest.raises(ka.SolverError, match="No flow"):
        routing.route(network, np.array([0.501]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("edges", "request_", "message"),
    [
        (TRIANGLE, ("t", "s", 1), "Request 1 .* every way runs against a one-way edge"),
        ([*TRIANGLE, ("x", "y", 1)], ("s", "y", 1), "Request 1 .* no edges connect"),
        (TRIANGLE, ("s", "T", 1), "unknown node 'T'"),
        ([*TRIANGLE, ("m", "m", 1)], ("s", "t", 1), "m → m ends where it starts"),
        ([*TRIANGLE, ("m", "s", -1)], ("s", "t", 1), "cannot be negative"),
        (TRIANGLE, ("s", "t", 1e-10), "times smaller than the largest"),
    ],
)
def test_bad_networks(kind, edges, request_, message):
    with pytest.raises(ka.InputError, match=message):
        kind(edges, [("s", "t", 1), request_])


def test_the_buy_in_refuses_cycles():
    with pytest.raises(ka.InputError, match="has a cycle"):
        ka.buy_in(network_flow(TRIANGLE, TRIPS), [1, 1, 1])


def test_size_limits(monkeypatch):
    with pytest.raises(ka.TooLargeError, match="1,001 requests on 1,000 edges"):
        multicommodity_flow([(0, 1, 1)] * 1000, [(0, 1, 1)] * 1001)
    outcome = ka.Problem([U] * 3, multicommodity_flow(TRIANGLE, TRIPS)).solve().run([[4] * 3] * 2)
    monkeypatch.setattr(limits, "TABLE_ENTRIES", 17)
    with pytest.raises(ka.TooLargeError, match="fewer profiles"):
        outcome.to_frame()


@given(kinds, randoms)
def test_small_requests_count_beside_huge_ones(kind, random):
    edges, requests = random_mesh(random, most=10)
    if kind is multicommodity_flow:  # with one end in common, it is a single good
        end = random.integers(2)
        requests = [request for request in requests if request[end] == requests[0][end]]

    def amount():
        return int(random.integers(1, 10) * 10 ** random.choice([0, 4, 8]))

    edges = [(*edge[:2], *(amount() for _ in edge[2:])) for edge in edges]
    requests = [(source, sink, amount()) for source, sink, _ in requests]
    per_unit, graph = random.integers(10**5, 10**6, len(requests)).tolist(), arcs_of(edges)
    for i, (source, sink, demand) in enumerate(requests):
        graph.add_edge(sink, source, key=i, capacity=demand, weight=-per_unit[i])
    exact = nx.network_simplex(graph)[1]  # in whole numbers
    outcome = run(kind(edges, requests), np.multiply(per_unit, [r[2] for r in requests]))
    shares = [exact[sink][source][i] / demand for i, (source, sink, demand) in enumerate(requests)]
    assert_allclose(outcome.allocation, shares, atol=1e-7)
    assert_carries(kind, edges, requests, outcome.allocation, outcome.variables["flow"], 1e-5)


def test_an_idle_one_way_edge_is_priced_only_on_a_cycle():
    edges = [("s", "a", 1), ("s", "b", 5), ("a", "b", 5), ("a", "spur", 5)]
    outcome = run(network_flow(edges, [("s", "a", 2), ("s", "spur", 2)]), [6, 1])
    assert_allclose(outcome.prices["reverse_capacity"], [0, 0, 3, 0])
    explained = outcome.explain()
    assert explained.edges["congested"].tolist() == [True, False, False, False]
    assert_allclose(explained.bidders["path_price"], [6, 6])
    assert "An idle one-way edge" in str(explained)
