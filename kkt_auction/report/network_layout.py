"""Where the nodes of a network are drawn, and the curves of its edges."""

from __future__ import annotations

from collections import defaultdict

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from kkt_auction.networks.graph import Network
from kkt_auction.networks.tree import TreeNetwork
from kkt_auction.support.arrays import Floats, Ints, Sparse, as_floats
from kkt_auction.support.errors import InputError

_PIVOTS = 40  # nodes whose distances to all others give the rough shape
_REFINED_NODES = 300  # refining takes the square of this
_JITTER = 0.1  # of an edge: parts nodes that are alike in all their distances
_BEND = 0.16  # of their length: the gap between parallel edges
_FAN = 0.8  # of their length: the most that they spread in all
_CURVE = np.linspace(0, 1, 21)[:, None]


def given_places(network: Network) -> Floats | None:
    """The user's positions, if they cover all nodes and are not all the same."""
    if not all(node in network.positions for node in network.nodes):
        return None
    places = as_floats([network.positions[node] for node in network.nodes], "positions")
    if places.shape[1:] != (2,):
        raise InputError("Each position must be two numbers, as in (0, 1).")
    return places if np.ptp(places, axis=0).any() else None


def tree_places(tree: TreeNetwork) -> Floats:
    """Depth runs left to right; leaves are evenly spaced, and parents sit amid their children."""
    graph = nx.DiGraph()
    graph.add_node(-1)
    graph.add_edges_from(zip(tree.parents.tolist(), range(len(tree.nodes)), strict=True))
    depths = nx.single_source_shortest_path_length(graph, -1)
    places, leaves = np.zeros((len(tree.nodes) + 1, 2)), 0
    for node in nx.dfs_postorder_nodes(graph, -1):
        children = list(graph[node])
        leaves += not children
        places[node] = depths[node], places[children, 1].mean() if children else -leaves
    return places[:-1]


def mesh_places(network: Network) -> Floats:
    """Nodes about as far apart as the edges between them number, and components in rows."""
    graph = network.adjacency(network.edge_ends)
    count, component = connected_components(graph, directed=False)
    members = sorted((np.flatnonzero(component == k) for k in range(count)), key=len, reverse=True)
    shapes = [_component_places(graph[nodes][:, nodes]) for nodes in members]
    sizes = np.array([np.ptp(shape, axis=0) + 1 for shape in shapes])
    width = max(sizes[:, 0].max(), 1.3 * np.sqrt(sizes.prod(axis=1).sum()))
    places, left, top, bottom = np.zeros((len(component), 2)), 0.0, 0.0, 0.0
    for nodes, shape, size in zip(members, shapes, sizes, strict=True):
        if left + size[0] > width:
            left, top = 0.0, bottom
        places[nodes] = shape - (shape[:, 0].min(), shape[:, 1].max()) + (left, top)
        left, bottom = left + size[0], min(bottom, top - size[1])
    return places


def _component_places(graph: Sparse) -> Floats:
    """Classical scaling from a few pivots, then Kamada and Kawai's springs. An edge is about 1."""
    nodes = graph.shape[0]
    if nodes <= 2:
        return np.column_stack([np.arange(nodes), np.zeros(nodes)])
    pivots = np.linspace(0, nodes - 1, min(nodes, _PIVOTS)).astype(int)
    squares = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T ** 2
    squares -= squares.mean(axis=0)
    axes, spreads, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    tails, heads = graph.nonzero()

    def in_edge_lengths(places: Floats) -> Floats:
        return np.asarray(places / np.linalg.norm(places[tails] - places[heads], axis=1).mean())

    places = in_edge_lengths(axes[:, :2] * np.sqrt(spreads[:2]))
    places += _JITTER * np.random.default_rng(0).normal(size=places.shape)
    if nodes <= _REFINED_NODES:
        springs = nx.from_scipy_sparse_array(graph)
        found = nx.kamada_kawai_layout(springs, pos=dict(enumerate(places)), weight=None)
        places = in_edge_lengths(np.array([found[node] for node in range(nodes)]))
    # The long side lies left to right, and the first node is on the left.
    places -= places.mean(axis=0)
    places = places @ np.linalg.svd(places, full_matrices=False)[2].T
    return np.asarray(places * np.where(places[0] > 0, -1, 1))


def curves(places: Floats, ends: Ints) -> Floats:
    """(edges, points, 2), from tail to head. Edges between the same two nodes fan out."""
    siblings, bends = defaultdict(list), np.zeros(ends.shape[1])
    for edge, pair in enumerate(ends.T.tolist()):
        siblings[frozenset(pair)].append(edge)
    for edges in siblings.values():
        gap = min(_BEND, _FAN / len(edges))
        bends[edges] = gap * (np.arange(len(edges)) - (len(edges) - 1) / 2)
    bends *= np.sign(ends[1] - ends[0])  # so that opposite edges agree on which side is which
    start, step = places[ends[0], None], (places[ends[1]] - places[ends[0]])[:, None]
    sideways = step[..., ::-1] * (-1, 1) * bends[:, None, None]
    return np.asarray(start + _CURVE * step + 4 * _CURVE * (1 - _CURVE) * sideways)
