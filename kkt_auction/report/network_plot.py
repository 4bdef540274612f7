"""A flow auction's outcome, drawn on its network."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import connected_components, shortest_path

from kkt_auction.api.outcome import Outcome, basis_of, flow_frames
from kkt_auction.networks.graph import Network
from kkt_auction.networks.tree import TreeNetwork
from kkt_auction.report.canvas import ACCENT, MAIN, MUTED, axes, label
from kkt_auction.report.scales import short
from kkt_auction.studies.path_prices import network_of
from kkt_auction.support.arrays import Floats, Ints, Sparse, as_floats
from kkt_auction.support.errors import InputError, expect

_PIVOTS = 40  # nodes whose distances to all others give the rough shape
_REFINED_NODES = 300  # refining takes the square of this
_JITTER = 0.1  # of an edge: parts nodes that are alike in all their distances
_BEND = 0.16  # of their length: the gap between parallel edges
_FAN = 0.8  # of their length: the most that they spread in all
_CURVE = np.linspace(0, 1, 21)[:, None]
NAMED_NODES = 25
_PRICED_EDGES = 8
_RINGS = 25  # with more congested edges, only those with a label get one
_ARROWS = 150  # on more edges they would hide the network
_SHORT = 0.03  # of the picture: an arrow would stick out of such an edge
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}


def network(outcome: Outcome, ax: Axes | None = None) -> Axes:
    """Edges as wide as their load and pointing its way. The congested are marked and priced.

    Parameters
    ----------
    outcome : Outcome
        At one profile, on a domain from `tree_flow`, `network_flow` or `multicommodity_flow`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `outcome` is a batch, or its domain is not a network alone, as after `&`.
    """
    expect(outcome, Outcome, "the outcome of auction.run(bids)")
    market = basis_of(outcome).market
    graph, ax = network_of(market.region, market.domain.description), axes(ax)
    edges, ends = _drawn_edges(graph, flow_frames(outcome)[1])
    positions, to_scale = _given_layout(graph), True
    if positions is None and isinstance(graph, TreeNetwork):
        positions, to_scale = _tree_layout(graph), False
    elif positions is None:
        positions = _mesh_layout(graph)
    lines = _curves(positions, ends)
    load, full = np.abs(edges["load"].to_numpy()), edges["congested"].to_numpy()
    colours = np.where(full, ACCENT, np.where(load > 0, MAIN, MUTED))
    widths = 0.7 + 5 * load / (load.max() or 1)
    ax.add_collection(
        LineCollection(list(lines), colors=colours, linewidths=widths, capstyle="round")
    )
    small = len(graph.nodes) <= NAMED_NODES
    if len(lines) <= _ARROWS:
        _arrows(ax, lines, edges["load"].to_numpy(), colours, widths)
    ax.scatter(positions[:, 0], positions[:, 1], s=30 if small else 4, color="#222", zorder=3)
    firsts = np.unique(positions, axis=0, return_index=True)[1]  # virtual nodes lie on real ones
    for node, place in ((graph.nodes[k], positions[k]) for k in firsts if small):
        ax.annotate(
            label(node),
            place,
            (0, -14),
            textcoords="offset points",
            ha="center",
            fontsize=9,
            bbox=_LABEL_BOX,
        )

    price = np.abs(edges["price"].to_numpy()) * full
    priced = np.argsort(-price, kind="stable")[: min(np.count_nonzero(price), _PRICED_EDGES)]
    # A ring shows even an edge of no length, such as an entry's own limit.
    ringed = np.flatnonzero(full) if full.sum() <= _RINGS else priced
    middles = lines[:, lines.shape[1] // 2]
    ax.scatter(
        middles[ringed, 0],
        middles[ringed, 1],
        s=130,
        facecolors="none",
        edgecolors=ACCENT,
        linewidths=1.8,
        zorder=4,
    )
    for row, edge in enumerate(priced[np.argsort(-middles[priced, 1], kind="stable")]):
        text = f"price {short(price[edge])}"
        style: dict[str, Any] = {"xytext": (0, 11), "textcoords": "offset points", "ha": "center"}
        if not small:  # labels would hide the network, so list them beside it
            tail, head = (graph.nodes[node] for node in ends[:, edge])
            text = f"{label(f'{tail} → {head}')}\n{text}"
            leader = {"arrowstyle": "-", "color": MUTED, "linestyle": ":", "shrinkB": 7}
            place = (0.98, 1 - (row + 1) / (len(priced) + 1))
            style = {"xytext": place, "textcoords": "axes fraction", "arrowprops": leader}
        ax.annotate(
            text, middles[edge], color=ACCENT, fontsize=9, bbox=_LABEL_BOX, zorder=5, **style
        )

    keys = {"congested": ACCENT, "carrying flow": MAIN, "idle": MUTED}
    handles = [Line2D([], [], color=colour, linewidth=2.5) for colour in keys.values()]
    ax.legend(
        handles,
        list(keys),
        frameon=False,
        fontsize="small",
        ncols=3,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
    )
    ax.margins(0.12)
    ax.set(aspect="equal" if to_scale else "auto", title="Flows, and prices per unit")
    if not small:  # a box of fixed shape would push the list beside it off the page
        ax.set_adjustable("datalim")
    ax.set_axis_off()
    return ax


def _drawn_edges(graph: Network, edges: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The explanation's rows and their ends. An edge is drawn twice if it is used both ways."""
    if graph.pooled:
        return edges, graph.edge_ends
    arcs, used = graph.arcs, ((edges["load"] > 0) | edges["congested"]).to_numpy()
    drawn = used | ((arcs.signs > 0) & ~np.isin(arcs.edges, arcs.edges[used]))
    return edges[drawn], arcs.ends[:, drawn]


def _arrows(ax: Axes, lines: Floats, load: Floats, colours: Any, widths: Floats) -> None:
    lengths = np.linalg.norm(lines[:, -1] - lines[:, 0], axis=1)
    for edge in np.flatnonzero((load != 0) & (lengths > _SHORT * np.ptp(lines, axis=(0, 1)).max())):
        line = lines[edge] if load[edge] > 0 else lines[edge, ::-1]
        before, tip = line[3 * len(line) // 4 :][:2]
        head = {"arrowstyle": "-|>", "color": colours[edge], "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tip, before, arrowprops=head | {"mutation_scale": 8 + 3 * widths[edge]})


def _given_layout(network: Network) -> Floats | None:
    """The user's positions, if they cover all nodes and are not all the same."""
    if not all(node in network.positions for node in network.nodes):
        return None
    positions = as_floats([network.positions[node] for node in network.nodes], "positions")
    if positions.shape[1:] != (2,):
        raise InputError("Each position must be two numbers, as in (0, 1).")
    return positions if np.ptp(positions, axis=0).any() else None


def _tree_layout(tree: TreeNetwork) -> Floats:
    """Depth runs left to right; leaves are evenly spaced, and parents sit amid their children."""
    graph = nx.DiGraph()
    graph.add_node(-1)
    graph.add_edges_from(zip(tree.parents.tolist(), range(len(tree.nodes)), strict=True))
    depths = nx.single_source_shortest_path_length(graph, -1)
    positions, leaves = np.zeros((len(tree.nodes) + 1, 2)), 0
    for node in nx.dfs_postorder_nodes(graph, -1):
        children = list(graph[node])
        leaves += not children
        positions[node] = depths[node], positions[children, 1].mean() if children else -leaves
    return positions[:-1]


def _mesh_layout(network: Network) -> Floats:
    """Nodes about as far apart as the edges between them number, and components in rows."""
    graph = network.adjacency(network.edge_ends)
    count, component = connected_components(graph, directed=False)
    members = sorted((np.flatnonzero(component == k) for k in range(count)), key=len, reverse=True)
    shapes = [_component_layout(graph[nodes][:, nodes]) for nodes in members]
    sizes = np.array([np.ptp(shape, axis=0) + 1 for shape in shapes])
    width = max(sizes[:, 0].max(), 1.3 * np.sqrt(sizes.prod(axis=1).sum()))
    positions, left, top, bottom = np.zeros((len(component), 2)), 0.0, 0.0, 0.0
    for nodes, shape, size in zip(members, shapes, sizes, strict=True):
        if left + size[0] > width:
            left, top = 0.0, bottom
        positions[nodes] = shape - (shape[:, 0].min(), shape[:, 1].max()) + (left, top)
        left, bottom = left + size[0], min(bottom, top - size[1])
    return positions


def _component_layout(graph: Sparse) -> Floats:
    """Classical scaling from a few pivots, then Kamada and Kawai's springs. An edge is about 1."""
    nodes = graph.shape[0]
    if nodes <= 2:
        return np.column_stack([np.arange(nodes), np.zeros(nodes)])
    pivots = np.linspace(0, nodes - 1, min(nodes, _PIVOTS)).astype(int)
    squares = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T ** 2
    squares -= squares.mean(axis=0)
    left, spreads, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    tails, heads = graph.nonzero()

    def in_edge_lengths(positions: Floats) -> Floats:
        return np.asarray(
            positions / np.linalg.norm(positions[tails] - positions[heads], axis=1).mean()
        )

    positions = in_edge_lengths(left[:, :2] * np.sqrt(spreads[:2]))
    positions += _JITTER * np.random.default_rng(0).normal(size=positions.shape)
    if nodes <= _REFINED_NODES:
        springs = nx.from_scipy_sparse_array(graph)
        found = nx.kamada_kawai_layout(springs, pos=dict(enumerate(positions)), weight=None)
        positions = in_edge_lengths(np.array([found[node] for node in range(nodes)]))
    # The long side lies left to right, and the first node is on the left.
    positions -= positions.mean(axis=0)
    positions = positions @ np.linalg.svd(positions, full_matrices=False)[2].T
    return np.asarray(positions * np.where(positions[0] > 0, -1, 1))


def _curves(positions: Floats, ends: Ints) -> Floats:
    """(edges, points, 2), from tail to head. Edges between the same two nodes fan out."""
    siblings, bends = defaultdict(list), np.zeros(ends.shape[1])
    for edge, pair in enumerate(ends.T.tolist()):
        siblings[frozenset(pair)].append(edge)
    for edges in siblings.values():
        gap = min(_BEND, _FAN / len(edges))
        bends[edges] = gap * (np.arange(len(edges)) - (len(edges) - 1) / 2)
    bends *= np.sign(ends[1] - ends[0])  # so that opposite edges agree on which side is which
    start, step = positions[ends[0], None], (positions[ends[1]] - positions[ends[0]])[:, None]
    sideways = step[..., ::-1] * (-1, 1) * bends[:, None, None]
    return np.asarray(start + _CURVE * step + 4 * _CURVE * (1 - _CURVE) * sideways)
