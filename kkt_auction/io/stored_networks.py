"""A network as a rules file holds it: its nodes, and the edges and requests between them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kkt_auction.io import rules_schema as schema
from kkt_auction.io.documents import Document
from kkt_auction.io.stored_values import read_indices, read_label, require, stored_label
from kkt_auction.networks.graph import Network, checked_network
from kkt_auction.networks.paths import require_paths

_UNLIMITED = "unlimited"


def stored_network(network: Network) -> Document:
    edges = [
        {
            "tail": tail,
            "head": head,
            "capacity": _stored_capacity(edge.capacity),
            "reverse_capacity": _stored_capacity(edge.reverse_capacity),
        }
        for edge, (tail, head) in zip(network.edges, network.edge_ends.T.tolist(), strict=True)
    ]
    amounts = network.demands.tolist(), network.shares.tolist()
    requests = [
        {"source": source, "sink": sink, "demand": demand, "share": share}
        for source, sink, demand, share in zip(
            *network.request_ends.tolist(), *amounts, strict=True
        )
    ]
    return {
        "kind": "network",
        "pooled": bool(network.pooled),
        "nodes": [stored_label(node) for node in network.nodes],
        "edges": edges,
        "requests": requests,
        "positions": _stored_positions(network),
    }


def _stored_capacity(capacity: float | None) -> float | str | None:
    return _UNLIMITED if capacity == np.inf else capacity


def _stored_positions(network: Network) -> list[Document]:
    """Positions serve only for drawing and were never checked, so unusable ones are left out."""
    positions = []
    for index, node in enumerate(network.nodes):
        with suppress(KeyError, TypeError, ValueError):
            x, y = map(float, network.positions[node])
            if np.isfinite([x, y]).all():
                positions.append({"node": index, "x": x, "y": y})
    return positions


def read_network(stored: schema.Network, n: int, where: str) -> Network:
    """Read a network with a request for each of `n` bidders, and check it as a user's is."""
    nodes = tuple(read_label(node, f"{where}.nodes") for node in stored.nodes)
    require(len(set(nodes)) == len(nodes), f"{where}.nodes", "all read differently")
    require(len(stored.requests) == n, f"{where}.requests", f"have one for each of {n:,} bidders")
    ends = {
        "edges": [end for edge in stored.edges for end in (edge.tail, edge.head)],
        "requests": [end for own in stored.requests for end in (own.source, own.sink)],
        "positions": [position.node for position in stored.positions],
    }
    indices = {key: read_indices(own, len(nodes), f"{where}.{key}") for key, own in ends.items()}
    edges = [
        (
            nodes[edge.tail],
            nodes[edge.head],
            *(np.inf if c == _UNLIMITED else c for c in (edge.capacity, edge.reverse_capacity)),
        )
        for edge in stored.edges
    ]
    requests = [(nodes[own.source], nodes[own.sink], own.demand) for own in stored.requests]
    positions = {nodes[own.node]: (own.x, own.y) for own in stored.positions}
    # The order of the nodes decides the order of the rows, so the stored one is kept.
    network = replace(
        checked_network(edges, requests, positions, stored.pooled),
        nodes=nodes,
        edge_ends=indices["edges"].reshape(-1, 2).T.copy(),
        request_ends=indices["requests"].reshape(-1, 2).T.copy(),
        shares=np.array([own.share for own in stored.requests]),
    )
    require_paths(network)
    return network
