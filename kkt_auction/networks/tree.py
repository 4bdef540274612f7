"""A checked forest with requests on it, and the path of each request."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Immutable, Ints, Sparse, as_floats
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import InputError, suggestion
from kkt_auction.support.plain_text import prints_anywhere


@prints_anywhere
class Edge(NamedTuple):
    tail: Hashable
    head: Hashable
    capacity: float
    reverse_capacity: float | None = None

    def __str__(self) -> str:
        return f"{self.tail} → {self.head}"


@prints_anywhere
class Request(NamedTuple):
    source: Hashable
    sink: Hashable
    demand: float


@prints_anywhere
@dataclass(frozen=True, eq=False)
class TreeNetwork(Immutable):
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    requests: tuple[Request, ...]
    positions: Mapping[Hashable, tuple[float, float]]
    paths: Sparse  # (edges, requests): 1 along the edge, −1 against it
    edge_ends: Ints  # (2, edges): indices of tails and heads
    request_ends: Ints  # (2, requests): indices of sources and sinks
    parents: Ints  # by node; −1 at a root
    parent_edges: Ints

    @property
    def capacities(self) -> Floats:
        return np.array([edge.capacity for edge in self.edges])

    @property
    def reverse_capacities(self) -> Floats:
        """0 on one-way edges."""
        return np.array([edge.reverse_capacity or 0.0 for edge in self.edges])

    @property
    def demands(self) -> Floats:
        return np.array([request.demand for request in self.requests])


def tree_network(edges: Any, requests: Iterable[Any], positions: Any = None) -> TreeNetwork:
    import networkx as nx

    graph = nx.MultiGraph()
    if isinstance(edges, nx.Graph):
        graph.add_nodes_from(edges)
        positions = positions or nx.get_node_attributes(edges, "pos")
        edges = _graph_edges(edges)
    links = tuple(map(_edge, _listed(edges, "edge")))
    wanted = tuple(map(_request, _listed(requests, "request")))
    graph.add_edges_from((edge.tail, edge.head, place) for place, edge in enumerate(links))
    if not nx.is_forest(graph):
        cycle = [str(step[0]) for step in nx.find_cycle(graph)]
        hint = "For flow both ways, give one edge a reverse capacity. " if len(cycle) == 2 else ""
        own_domain = advice(python="a Domain", command_line="a .py problem file")
        raise InputError(
            f"The network is not a tree: it has the cycle {' – '.join([*cycle, cycle[0]])}. "
            f"{hint}To sell flow on a network with cycles, write {own_domain} with a flow variable "
            "for each edge and a balance at each node."
        )

    index = {node: place for place, node in enumerate(graph)}
    parents, parent_edges, depths = ([start] * len(index) for start in (-1, -1, 0))
    for parent, child in nx.dfs_edges(graph):
        parents[index[child]] = index[parent]
        parent_edges[index[child]] = next(iter(graph[parent][child]))
        depths[index[child]] = depths[index[parent]] + 1

    entries = []
    for bidder, request in enumerate(wanted):
        label = f"Request {bidder} ({request.source!r} to {request.sink!r})"
        for node in request[:2]:
            if node not in index:
                raise InputError(
                    f"{label} names the unknown node {node!r}. {suggestion(node, index)}"
                )
        ends = [index[request.source], index[request.sink]]
        while ends[0] != ends[1]:  # climb from the deeper end until the two meet
            end = int(depths[ends[1]] > depths[ends[0]])
            node = ends[end]
            if parents[node] < 0:
                raise InputError(f"{label} has no path: no edges connect the two. Add one.")
            edge = parent_edges[node]
            entries.append((edge, bidder, 1.0 if index[links[edge][end]] == node else -1.0))
            ends[end] = parents[node]
    for edge, bidder, direction in entries:
        if direction < 0 and links[edge].reverse_capacity is None:
            raise InputError(
                f"Request {bidder} ({wanted[bidder].source!r} to {wanted[bidder].sink!r}) runs "
                f"against the one-way edge {links[edge]}. Give that edge a reverse capacity."
            )
    rows, columns, directions = zip(*entries, strict=True)
    network = TreeNetwork(
        nodes=tuple(index),
        edges=links,
        requests=wanted,
        positions=dict(positions or {}),
        paths=sp.csr_array((directions, (rows, columns)), shape=(len(links), len(wanted))),
        edge_ends=np.array([[index[edge[end]] for edge in links] for end in (0, 1)]),
        request_ends=np.array([[index[request[end]] for request in wanted] for end in (0, 1)]),
        parents=np.array(parents),
        parent_edges=np.array(parent_edges),
    )
    if network.demands.max() > limits.DEMAND_RATIO * network.demands.min():
        raise InputError(
            f"The demand of request {network.demands.argmin()} is over {limits.DEMAND_RATIO:g} "
            "times smaller than the largest, and would be lost in rounding. Drop it."
        )
    return network


def _graph_edges(graph: Any) -> list[Edge]:
    """As in networkx, an edge without a capacity is unlimited. Undirected edges are two-way."""
    if not any("capacity" in data for _, _, data in graph.edges(data=True)):
        raise InputError("No edge of the graph has a 'capacity' attribute. Set it where it binds.")
    edges = []
    for tail, head, data in graph.edges(data=True):
        capacity = data.get("capacity", np.inf)
        reverse = data.get("reverse_capacity", None if graph.is_directed() else capacity)
        edges.append(Edge(tail, head, capacity, reverse))
    return edges


def _listed(items: Any, what: str) -> list[tuple[Any, ...]]:
    fields = {"edge": "tail, head, capacity[, reverse_capacity]", "request": "source, sink, demand"}
    advice = f"Give each {what} as ({fields[what]})."
    try:
        listed = [tuple(item) for item in items]
        hash(tuple(item[:2] for item in listed))
    except TypeError as error:
        raise InputError(f"The {what}s cannot be read: {error}. {advice}") from None
    if not listed:
        raise InputError(f"The network has no {what}s. {advice}")
    for item in listed:
        if len(item) not in ((3, 4) if what == "edge" else (3,)):
            raise InputError(f"The {what} {item!r} has {len(item)} parts. {advice}")
    return listed


def _positive(number: Any, what: str, fix: str, finite: bool = False) -> float:
    value = float(as_floats(number, what, ndim=0, finite=finite))
    if value <= 0:
        raise InputError(f"{what} must be positive; got {value:g}. {fix}")
    return value


def _edge(item: tuple[Any, ...]) -> Edge:
    edge = Edge(*item)
    capacity = _positive(
        edge.capacity, f"The capacity of edge {edge}", "Raise it or drop the edge."
    )
    reverse = edge.reverse_capacity
    if reverse is not None:
        fix = "Leave it out to make the edge one-way."
        reverse = _positive(reverse, f"The reverse capacity of edge {edge}", fix)
    return Edge(edge.tail, edge.head, capacity, reverse)


def _request(item: tuple[Any, ...]) -> Request:
    source, sink, demand = item
    if source == sink:
        raise InputError(f"A request starts and ends at {source!r}. Give it two different nodes.")
    what = f"The demand from {source!r} to {sink!r}"
    return Request(source, sink, _positive(demand, what, "Raise it or drop the request.", True))
