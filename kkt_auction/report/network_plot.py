"""A flow auction's outcome, drawn on its network."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from kkt_auction.api.outcome import Outcome
from kkt_auction.networks.tree import TreeNetwork
from kkt_auction.report.canvas import ACCENT, MAIN, MUTED, axes, label
from kkt_auction.studies.explanation import network_of
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import expect

_NAMED_NODES = 25
_PRICED_EDGES = 8


def network(outcome: Outcome, ax: Axes | None = None) -> Axes:
    """Edges as wide as their load, with the congested ones marked and priced."""
    expect(outcome, Outcome, "the outcome of auction.run(bids)")
    tree, edges, ax = network_of(outcome.problem.domain), outcome.explain().edges, axes(ax)
    mapped = all(node in tree.positions for node in tree.nodes)
    places = np.array([tree.positions[node] for node in tree.nodes]) if mapped else _layout(tree)
    segments = places[tree.edge_ends.T]
    load, full = np.abs(edges["load"].to_numpy()), edges["congested"].to_numpy()
    colours = np.where(full, ACCENT, np.where(load > 0, MAIN, MUTED))
    widths = 0.7 + 5 * load / (load.max() or 1)
    ax.add_collection(
        LineCollection(list(segments), colors=colours, linewidths=widths, capstyle="round")
    )
    small = len(tree.nodes) <= _NAMED_NODES
    ax.scatter(places[:, 0], places[:, 1], s=30 if small else 4, color="#222", zorder=3)
    firsts = np.unique(places, axis=0, return_index=True)[1]  # virtual nodes lie on real ones
    for node, place in ((tree.nodes[k], places[k]) for k in firsts if small):
        ax.annotate(
            label(node), place, (0, -14), textcoords="offset points", ha="center", fontsize=9
        )

    # A ring shows even an edge of no length, such as an entry's own limit.
    middles = segments.mean(axis=1)
    ax.scatter(
        middles[full, 0],
        middles[full, 1],
        s=130,
        facecolors="none",
        edgecolors=ACCENT,
        linewidths=1.8,
        zorder=4,
    )
    price = np.abs(edges["price"].to_numpy())
    priced = np.argsort(-price, kind="stable")[: min(np.count_nonzero(price), _PRICED_EDGES)]
    for row, edge in enumerate(priced[np.argsort(-middles[priced, 1], kind="stable")]):
        text = f"price {price[edge]:.3g}"
        style: dict[str, Any] = {"xytext": (0, 11), "textcoords": "offset points", "ha": "center"}
        if not small:  # labels would hide the network, so list them beside it
            text = f"{label(tree.edges[edge])}\n{text}"
            leader = {"arrowstyle": "-", "color": MUTED, "linestyle": ":", "shrinkB": 7}
            place = (0.98, 1 - (row + 1) / (len(priced) + 1))
            style = {"xytext": place, "textcoords": "axes fraction", "arrowprops": leader}
        ax.annotate(text, middles[edge], color=ACCENT, fontsize=9, **style)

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
    ax.set(aspect="equal" if mapped else "auto", title="Flows, and prices per unit")
    ax.set_axis_off()
    return ax


def _layout(tree: TreeNetwork) -> Floats:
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
