import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import ROOT, certain
from scipy.spatial.distance import pdist

import kkt_auction as ka
from kkt_auction.domains import multicommodity_flow, network_flow


def draw(domain):
    outcome = ka.Problem(certain([1] * domain.n), domain).solve().run([1] * domain.n)
    return ka.plots.network(outcome, Figure().subplots())


def arrows(ax):
    """Whether each points right."""
    return [bool(note.xy[0] > note.xyann[0]) for note in ax.texts if not note.get_text()]


def test_parallel_and_opposite_edges_are_drawn_apart():
    edges = [("a", "b", 1), ("b", "a", 1, 1), ("a", "b", 2), ("b", "a", 1)]
    ax = draw(network_flow(edges, [("a", "b", 9)], {"a": (0, 0), "b": (1, 0)}))
    lines = np.array(ax.collections[0].get_segments())
    assert_allclose(lines[:, 0, 0], [0, 1, 0, 1])
    assert pdist(lines[:, lines.shape[1] // 2]).min() > 0.1
    assert arrows(ax) == [True] * 3


def test_an_edge_used_both_ways_is_drawn_twice():
    requests, places = [(0, 1, 1), (2, 0, 1)], {node: (node, 0) for node in range(3)}
    ax = draw(multicommodity_flow([(0, 1, 5, 5), (1, 2, 5, 5)], requests, places))
    assert len(ax.collections[0].get_segments()) == 3
    assert arrows(ax) == [True, False, False]


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(9),
        nx.complete_bipartite_graph(2, 4),
        nx.disjoint_union_all([nx.cycle_graph(4), nx.cycle_graph(4), nx.path_graph(2)]),
        nx.disjoint_union(nx.cycle_graph(3), nx.empty_graph(2)),
        nx.cycle_graph(301),
    ],
)
def test_the_layout_keeps_nodes_apart_and_edges_even(graph):
    nx.set_edge_attributes(graph, 1, "capacity")
    places = np.asarray(draw(network_flow(graph, [(0, 1, 1)])).collections[1].get_offsets())
    lengths = [np.linalg.norm(places[tail] - places[head]) for tail, head in graph.edges]
    assert pdist(places).min() > 0.3 * np.mean(lengths) and max(lengths) < 3 * min(lengths)


def test_bad_positions():
    with pytest.raises(ka.InputError, match="two numbers"):
        draw(network_flow([(0, 1, 1)] * 2, [(0, 1, 1)], {0: (0, 0, 0), 1: (1, 1, 1)}))


def test_the_report_explains_a_network_with_cycles(tmp_path, no_drawing):
    ka.write_report(ka.load_problem(ROOT / "problems/ring_main.toml"), tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text("utf-8")
    assert all(text in html for text in ("path price", "Flows at that", "Certificate: passed"))
