"""Selling flow on a network. Each bidder wins a share a ≤ 1 of its request."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from kkt_auction.cones.form import ConeForm, Readout
from kkt_auction.domains.domain import Domain, built, labelled
from kkt_auction.domains.flow_forms import commodity_form, fixed_path_form, pooled_form
from kkt_auction.domains.routing import with_routed_flow
from kkt_auction.networks.commodities import commodities
from kkt_auction.networks.graph import Network, checked_network, listed_requests
from kkt_auction.networks.paths import require_paths
from kkt_auction.networks.tree import is_forest, tree_network
from kkt_auction.solvers.linear.circulation import Circulation
from kkt_auction.support.arrays import counted

Request: TypeAlias = tuple[Hashable, Hashable, float]
Requests: TypeAlias = Iterable[Request] | Mapping[Any, Request]
Positions: TypeAlias = Mapping[Hashable, tuple[float, float]]


def tree_flow(edges: Any, requests: Requests, positions: Positions | None = None) -> Domain:
    """Each bidder wants to send its demand along its path in a forest, and wins a share a ≤ 1.

    Opposite flows cancel, so only an edge's net flow is bounded.

    Parameters
    ----------
    edges : list of tuples, or networkx graph
        (tail, head, capacity) for a one-way edge, or (tail, head, capacity, reverse_capacity) for a
        two-way one. Capacities are in the unit of the demands, and may be infinite. One of 0 closes
        that direction. A graph has those two as attributes. Its undirected edges are two-way, and
        one without a capacity is unlimited.
    requests : list, dict or Series of tuples, or DataFrame
        (source, sink, demand), one per bidder, in their order or by name. A DataFrame has these
        three columns. A bidder's value is for its whole demand.
    positions : dict, optional
        Coordinates (x, y) by node, for drawing. By default a graph's attribute "pos".

    Returns
    -------
    Domain
        "capacity" and "reverse_capacity" are priced per unit of flow, in edge order; "demand" is
        the price of a ≤ 1. The variable "flow" has shape (n_edges,), and is negative against an
        edge.

    Raises
    ------
    InputError
        If an edge or a request is malformed, a request has no path, or there is a cycle.
    TooLargeError
        If the paths have over 20 million edges in all.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> edges = [("well", "hub", 6), ("hub", "town", 2)]
    >>> pipes = ka.domains.tree_flow(edges, [("well", "hub", 4), ("well", "town", 4)])
    >>> outcome = ka.Problem([prior] * 2, pipes).solve().run([4, 4])
    >>> outcome.allocation, outcome.variables["flow"]
    (array([1. , 0.5]), array([6., 2.]))
    """
    listed, bidders = listed_requests(requests)
    return labelled(_on_tree(checked_network(edges, listed, positions, pooled=True)), bidders)


def network_flow(edges: Any, requests: Requests, positions: Positions | None = None) -> Domain:
    """One pooled good, such as gas, on any graph. Each bidder wins a share a ≤ 1 of its demand.

    A winner puts the good in at its source and takes as much out at its sink. Only each node's
    balance counts, so opposite flows cancel, and a sink may be fed from another bidder's source.

    Parameters
    ----------
    edges : list of tuples, or networkx graph
        (tail, head, capacity) for a one-way edge, or (tail, head, capacity, reverse_capacity) for a
        two-way one. Capacities are in the unit of the demands, and may be infinite. One of 0 closes
        that direction. A graph has those two as attributes. Its undirected edges are two-way, and
        one without a capacity is unlimited.
    requests : list, dict or Series of tuples, or DataFrame
        (source, sink, demand), one per bidder, in their order or by name. A DataFrame has these
        three columns. A bidder's value is for its whole demand.
    positions : dict, optional
        Coordinates (x, y) by node, for drawing. By default a graph's attribute "pos".

    Returns
    -------
    Domain
        With the prices and the variable "flow" of `tree_flow`.

    Raises
    ------
    InputError
        If an edge or a request is malformed, or a request has no path.
    TooLargeError
        If the paths have over 20 million edges in all.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> edges = [("port", "hub", 8), ("hub", "city", 4), ("port", "city", 2)]
    >>> grid = ka.domains.network_flow(edges, [("port", "city", 8)])
    >>> outcome = ka.Problem([prior], grid).solve().run([4])
    >>> outcome.allocation.round(6), outcome.variables["flow"].round(6)
    (array([0.75]), array([4., 4., 2.]))
    """
    listed, bidders = listed_requests(requests)
    return labelled(on_any_graph(checked_network(edges, listed, positions, pooled=True)), bidders)


def multicommodity_flow(
    edges: Any, requests: Requests, positions: Positions | None = None
) -> Domain:
    """Each request travels from its own source to its own sink, over any number of paths.

    Each bidder wins a share a ≤ 1 of its demand. Opposite flows do not cancel: `capacity` bounds
    all that goes along an edge, and `reverse_capacity` all that goes against it.

    Parameters
    ----------
    edges : list of tuples, or networkx graph
        (tail, head, capacity) for a one-way edge, or (tail, head, capacity, reverse_capacity) for a
        two-way one. Capacities are in the unit of the demands, and may be infinite. One of 0 closes
        that direction. A graph has those two as attributes. Its undirected edges are two-way, and
        one without a capacity is unlimited.
    requests : list, dict or Series of tuples, or DataFrame
        (source, sink, demand), one per bidder, in their order or by name. A DataFrame has these
        three columns. A bidder's value is for its whole demand.
    positions : dict, optional
        Coordinates (x, y) by node, for drawing. By default a graph's attribute "pos".

    Returns
    -------
    Domain
        With the prices of `tree_flow`. The variable "flow" has shape (n_requests, n_edges), and is
        negative against an edge.

    Raises
    ------
    InputError
        If an edge or a request is malformed, or a request has no path.
    TooLargeError
        If requests times edges are over a million.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> link = ka.domains.multicommodity_flow([("a", "b", 2, 1)], [("a", "b", 2), ("b", "a", 2)])
    >>> ka.Problem([prior] * 2, link).solve().run([4, 4]).allocation
    array([1. , 0.5])
    """
    listed, bidders = listed_requests(requests)
    return labelled(on_any_graph(checked_network(edges, listed, positions, pooled=False)), bidders)


def on_any_graph(network: Network) -> Domain:
    if is_forest(network):
        return _on_tree(network)
    require_paths(network)
    form = pooled_form(network) if network.pooled else commodity_form(network, commodities(network))
    return built(
        with_routed_flow(form, network), _description(network, "network"), network, origin=network
    )


def _on_tree(network: Network) -> Domain:
    tree, description = tree_network(network), _description(network, "tree")
    source: ConeForm | Circulation
    if tree.pooled or not tree.has_counterflow:
        source = Circulation(tree)
        source = source if (tree.shares == 1).all() else source.form
    else:
        flow = Readout(tree.flow_map, tree.flow_shape)
        source = replace(fixed_path_form(tree), variables={"flow": flow})
    return built(source, description, tree, origin=network)


def _description(network: Network, shape: str) -> str:
    kind = "flow" if network.pooled else "multi-commodity flow"
    return f"{kind} on a {shape} of {counted(len(network.edges), 'edge')}"
