"""A checked graph with requests on it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Immutable, Ints, Sparse, as_floats, as_number
from kkt_auction.support.errors import InputError, TooLargeError, suggestion
from kkt_auction.support.labels import Labels, records
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rationals import warn_if_not_kept


@prints_anywhere
class Edge(NamedTuple):
    """An edge of a `GasNetwork`, as a named tuple.

    Attributes
    ----------
    tail : hashable
        The node where it starts.
    head : hashable
        The node where it ends.
    capacity : float
        The most flow from tail to head.
    reverse_capacity : float or None
        The most flow the other way, or None if the edge is one-way.
    """

    tail: Hashable
    head: Hashable
    capacity: float
    reverse_capacity: float | None = None

    def __str__(self) -> str:
        return f"{self.tail} → {self.head}"


@prints_anywhere
class Request(NamedTuple):
    """A bidder's request on a `GasNetwork`, as a named tuple.

    Attributes
    ----------
    source : hashable
        The node where the flow enters.
    sink : hashable
        The node where it leaves.
    demand : float
        How much flow is wanted.
    """

    source: Hashable
    sink: Hashable
    demand: float


class Arcs(NamedTuple):
    """The directions: every edge, and then every two-way edge backwards."""

    edges: Ints
    signs: Ints  # 1 along the edge, −1 against it
    ends: Ints  # (2, arcs)

    def pick(self, along: Floats, against: Floats) -> Floats:
        """By arc, from two arrays by edge."""
        return np.where(self.signs > 0, along[self.edges], against[self.edges])


@prints_anywhere
@dataclass(frozen=True, eq=False)
class Network(Immutable):
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    requests: tuple[Request, ...]
    positions: Mapping[Hashable, tuple[float, float]]
    edge_ends: Ints  # (2, edges): indices of tails and heads
    request_ends: Ints  # (2, requests): indices of sources and sinks
    pooled: bool  # is it all one good, or does each request send its own?
    shares: Floats  # by request, the most that it can win: 1, unless that was loosened

    @property
    def capacities(self) -> Floats:
        return np.array([edge.capacity for edge in self.edges])

    @property
    def reverse_capacities(self) -> Floats:
        """0 on one-way edges."""
        return np.array([edge.reverse_capacity or 0.0 for edge in self.edges])

    @property
    def two_way(self) -> Bools:
        """By edge: may a request run against it? Its reverse capacity may still be 0."""
        return np.array([edge.reverse_capacity is not None for edge in self.edges])

    @property
    def demands(self) -> Floats:
        return np.array([request.demand for request in self.requests])

    @property
    def arcs(self) -> Arcs:
        two_way = np.flatnonzero(self.two_way)
        return Arcs(
            edges=np.r_[: len(self.edges), two_way],
            signs=np.repeat([1, -1], [len(self.edges), len(two_way)]),
            ends=np.hstack([self.edge_ends, self.edge_ends[::-1, two_way]]),
        )

    @property
    def flow_shape(self) -> tuple[int, ...]:
        return (len(self.edges),) if self.pooled else (len(self.requests), len(self.edges))

    def adjacency(self, ends: Ints) -> Sparse:
        """(nodes, nodes), with an entry for each pair in `ends`."""
        shape = (len(self.nodes),) * 2
        return sp.csr_array((np.ones(ends.shape[1]), ends.astype(np.int32)), shape=shape)

    def incidence(self, ends: Ints) -> Sparse:
        """(nodes, pairs): −1 where each pair in `ends` starts, and 1 where it ends."""
        count = ends.shape[1]
        coordinates = (ends.ravel(), np.tile(np.arange(count), 2))
        return sp.csr_array((np.repeat([-1.0, 1.0], count), coordinates), (len(self.nodes), count))


def request_label(bidder: int, request: Request) -> str:
    return f"Request {bidder} ({request.source!r} to {request.sink!r})"


def listed_requests(given: Any) -> tuple[Any, Labels | None]:
    """The requests one by one, and the labels of their bidders if they have any."""
    what = "The requests"
    if not hasattr(given, "columns"):
        return records(given, what)
    for name in (name for name in Request._fields if list(given.columns).count(name) != 1):
        raise InputError(
            f"{what} need one column named {name!r}. Name the columns source, sink and demand."
        )
    columns = [
        given[name].to_numpy() if name == "demand" else given[name] for name in Request._fields
    ]
    return list(zip(*columns, strict=True)), Labels(tuple(given.index), what)


def checked_network(edges: Any, requests: Iterable[Any], positions: Any, pooled: bool) -> Network:
    """Everything is checked, except that the requests have paths."""
    import networkx as nx

    nodes = []
    if isinstance(edges, nx.Graph):
        nodes = list(edges)
        positions = positions or nx.get_node_attributes(edges, "pos")
        edges = _graph_edges(edges)
    edges, requests = _listed(edges, "edge"), _listed(requests, "request")
    if not pooled and len(requests) * len(edges) > limits.ROUTED_FLOWS:
        raise TooLargeError(
            f"{len(requests):,} requests on {len(edges):,} edges make "
            f"{len(requests) * len(edges):,} flows, and the limit is {limits.ROUTED_FLOWS:,}. "
            "Merge some requests, or use network_flow if they all send the same good."
        )
    links, wanted = tuple(map(_edge, edges)), tuple(map(_request, requests))
    nodes += [node for edge in links for node in edge[:2]]
    index = {node: i for i, node in enumerate(dict.fromkeys(nodes))}
    for bidder, request in enumerate(wanted):
        for node in request[:2]:
            if node not in index:
                raise InputError(
                    f"{request_label(bidder, request)} names the unknown node {node!r}. "
                    f"{suggestion(node, index)}"
                )
    network = Network(
        nodes=tuple(index),
        edges=links,
        requests=wanted,
        positions=dict(positions or {}),
        edge_ends=np.array([[index[edge[end]] for edge in links] for end in (0, 1)]),
        request_ends=np.array([[index[request[end]] for request in wanted] for end in (0, 1)]),
        pooled=pooled,
        shares=np.ones(len(wanted)),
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


def _capacity(number: Any, what: str) -> float:
    value = float(as_floats(number, what, ndim=0, finite=False))
    warn_if_not_kept(number, np.array(value), what)
    if value < 0:
        raise InputError(f"{what} cannot be negative; got {value:g}. Write 0 to close it.")
    return value + 0.0


def _edge(item: tuple[Any, ...]) -> Edge:
    edge = Edge(*item)
    if edge.tail == edge.head:
        raise InputError(f"The edge {edge} ends where it starts, so it carries nothing. Drop it.")
    capacity = _capacity(edge.capacity, f"The capacity of edge {edge}")
    reverse = edge.reverse_capacity
    if reverse is not None:
        reverse = _capacity(reverse, f"The reverse capacity of edge {edge}")
    return Edge(edge.tail, edge.head, capacity, reverse)


def _request(item: tuple[Any, ...]) -> Request:
    source, sink, demand = item
    if source == sink:
        raise InputError(f"A request starts and ends at {source!r}. Give it two different nodes.")
    what = f"The demand from {source!r} to {sink!r}"
    if (amount := as_number(demand, what)) <= 0:
        raise InputError(f"{what} must be positive; got {amount:g}. Raise it or drop the request.")
    warn_if_not_kept(demand, np.array(amount), what)
    return Request(source, sink, amount)
