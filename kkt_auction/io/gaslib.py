"""GasLib networks (.net) and nominations (.scn) as edges and requests, in 1000 m³/h.

Only flow bounds are used; pressures, and lower bounds that force a flow, are not modelled. An
entry's or exit's own flowMax becomes an edge to a virtual node, "id (supply)" or "id (offtake)".

A nomination says how much enters and leaves where, but not who ships to whom. We pair entries
with exits, the fewest edges apart first, each pair taking as much as both have left. What an exit
still lacks after that, it requests from the nearest entry that can reach it.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import networkx as nx
from defusedxml import DefusedXmlException, ElementTree

from kkt_auction.domains import Domain, network_flow
from kkt_auction.io.decoding import quoted, read_bytes
from kkt_auction.networks.graph import Edge, Request
from kkt_auction.support import limits
from kkt_auction.support.arrays import as_floats, as_number
from kkt_auction.support.errors import InputError, suggestion
from kkt_auction.support.plain_text import prints_anywhere

_UNITS = {"1000m_cube_per_hour": 1.0, "m_cube_per_hour": 1e-3, "m_cube_per_s": 3.6}
_DUST = 1e-9  # flows this small next to the largest are rounding errors in the file
_VIRTUAL = {"entry": "{} (supply)", "exit": "{} (offtake)"}


@prints_anywhere
@dataclass(frozen=True)
class GasNetwork:
    """A gas network, from `read_gaslib`. Capacities and demands are in 1000 m³/h.

    Attributes
    ----------
    edges : tuple of Edge
        Each is (tail, head, capacity, reverse_capacity). An entry's or exit's own limit is an edge
        to a virtual node, "id (supply)" or "id (offtake)".
    ids : tuple of str
        Each edge's name in the file.
    requests : tuple of Request
        Each is (source, sink, demand). There are none without a nomination.
    positions : dict
        Coordinates (x, y) by node.
    """

    edges: tuple[Edge, ...]
    ids: tuple[str, ...]
    requests: tuple[Request, ...]
    positions: Mapping[Hashable, tuple[float, float]]

    def domain(self) -> Domain:
        """The `network_flow` domain, with a bidder for each request.

        Returns
        -------
        Domain

        Raises
        ------
        InputError
            If there are no requests.
        """
        return network_flow(self.edges, self.requests, self.positions)


def read_gaslib(
    network: str | Path,
    nomination: str | Path | None = None,
    *,
    multiplier: float = 1,
    capacities: Mapping[str, float | Sequence[float]] | None = None,
) -> GasNetwork:
    """Read a GasLib network and, if given, turn a nomination into requests.

    Only flow bounds are used, and not pressures. A nomination does not say who ships to whom, so
    entries are paired with exits, the fewest edges apart first.

    Parameters
    ----------
    network : str or Path
        A .net file.
    nomination : str or Path, optional
        A .scn file with one scenario.
    multiplier : float, default 1
        Scales every demand.
    capacities : dict, optional
        New limits in 1000 m³/h, by the id of a connection, entry or exit: a (forward, reverse)
        pair, or one number for every direction that is open.

    Returns
    -------
    GasNetwork
        With `edges`, `ids`, `requests`, `positions` and `domain()`.

    Raises
    ------
    InputError
        If a file cannot be read, is not GasLib's or declares a DTD, an id is unknown, a limit is
        negative, or `multiplier` is not positive.
    TooLargeError
        If a file has over 50 MB.
    """
    if as_number(multiplier, "multiplier") <= 0:
        raise InputError(f"multiplier must be positive; got {multiplier}.")
    links, positions = _read_network(Path(network))
    edges = {name: _edge(*link) for name, link in links.items()}
    for name, given in (capacities or {}).items():
        if name not in links:
            raise InputError(f"The network has no edge or node {name!r}. {suggestion(name, links)}")
        limits = as_floats(given, f"The capacity of {name!r}", finite=False)
        if limits.shape not in ((), (2,)) or limits.min() < 0:
            raise InputError(f"The capacity of {name!r} must be a number from 0 up, or a pair.")
        tail, head, forward, reverse = links[name]
        if not limits.ndim:
            limits = limits.repeat(2)
            limits[[forward <= 0 < reverse, reverse <= 0]] = 0
        if limits.any():
            edges[name] = _edge(tail, head, float(limits[0]), float(limits[1]))
        elif edge := edges[name]:  # an outage keeps its edge, and so the requests and its price
            edges[name] = Edge(edge.tail, edge.head, 0.0, edge.reverse_capacity and 0.0)
    kept = {name: edge for name, edge in edges.items() if edge}
    requests: list[Request] = []
    if nomination is not None:
        flows = _read_nomination(
            Path(nomination), {end for link in links.values() for end in link[:2]}
        )
        pairs = _pair_up(list(kept.values()), flows["entry"], flows["exit"])
        requests = [Request(*pair, amount * multiplier) for pair, amount in pairs.items()]
    return GasNetwork(tuple(kept.values()), tuple(kept), tuple(requests), positions)


def _edge(tail: str, head: str, forward: float, reverse: float) -> Edge | None:
    if forward > 0:
        return Edge(tail, head, forward, reverse if reverse > 0 else None)
    return Edge(head, tail, reverse) if reverse > 0 else None


def _root(path: Path, tag: str) -> Element:
    data = read_bytes(path, limits.GASLIB_BYTES)
    try:
        root: Element = ElementTree.fromstring(data, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{path} declares a DTD or entities, which GasLib files never do. Remove the DOCTYPE."
        ) from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{path} is not well-formed XML: {error}. Save it as UTF-8, or restore it."
        ) from None
    if (found := root.tag.rpartition("}")[2]) != tag:
        raise InputError(
            f"{path} holds <{found}>, not <{tag}>. Give the .net file as the network and the .scn "
            "file as the nomination."
        )
    return root


def _attribute(path: Path, element: Element, name: str) -> str:
    if (value := element.get(name)) is None:
        tag = element.tag.rpartition("}")[2]
        raise InputError(f"{path}: a <{tag}> has no {name!r} attribute. Add it.")
    return value.strip()


def _number(path: Path, element: Element, name: str) -> float:
    text = _attribute(path, element, name)
    try:
        if not math.isnan(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f"{path}: {name}={quoted(text)} is not a number. Write it like 12.5.")


def _flow(path: Path, element: Element | None, default: float) -> float:
    if element is None:
        return default
    if (unit := _attribute(path, element, "unit")) not in _UNITS:
        raise InputError(f"{path}: the flow unit {unit!r} is unknown. {suggestion(unit, _UNITS)}")
    return _number(path, element, "value") * _UNITS[unit]


def _read_network(
    path: Path,
) -> tuple[dict[str, tuple[str, str, float, float]], dict[Hashable, tuple[float, float]]]:
    """(tail, head, forward limit, reverse limit) by id, and coordinates by node."""
    root = _root(path, "network")
    links = []
    positions: dict[Hashable, tuple[float, float]] = {}
    nodes = root.findall("{*}nodes/*")
    known = {_attribute(path, node, "id") for node in nodes}
    for link in root.findall("{*}connections/*"):
        name, tail, head = (_attribute(path, link, key) for key in ("id", "from", "to"))
        for end in {tail, head} - known:
            raise InputError(
                f"{path}: {name!r} ends at the unknown node {end!r}. {suggestion(end, known)}"
            )
        most = _flow(path, link.find("{*}flowMax"), math.inf)
        least = _flow(path, link.find("{*}flowMin"), -math.inf)
        links.append((name, (tail, head, most, -least)))
    for node in nodes:
        name, names = _attribute(path, node, "id"), []
        kind = {"source": "entry", "sink": "exit"}.get(node.tag.rpartition("}")[2])
        if kind:
            names.append(virtual := _VIRTUAL[kind].format(name))
            tail, head = (virtual, name) if kind == "entry" else (name, virtual)
            links.append((name, (tail, head, _flow(path, node.find("{*}flowMax"), math.inf), 0.0)))
        if "x" in node.attrib and "y" in node.attrib:
            positions |= dict.fromkeys(
                [name, *names], (_number(path, node, "x"), _number(path, node, "y"))
            )
    by_id = dict(links)
    if not links or len(by_id) < len(links):
        raise InputError(f"{path} has no connections, or uses an id twice. Correct the file.")
    return by_id, positions


def _read_nomination(path: Path, nodes: set[str]) -> dict[str, dict[str, float]]:
    """Positive flows by virtual node, for "entry" and for "exit". Of a range, the upper end."""
    scenarios = _root(path, "boundaryValue").findall("{*}scenario")
    if len(scenarios) != 1:
        raise InputError(f"{path} holds {len(scenarios)} scenarios. Keep exactly one in the file.")
    listed: dict[str, tuple[str, float]] = {}
    for node in scenarios[0].findall("{*}node"):
        name, kind = _attribute(path, node, "id"), _attribute(path, node, "type")
        if kind not in _VIRTUAL or _VIRTUAL[kind].format(name) not in nodes:
            raise InputError(
                f"{path}: the network has no {kind} {name!r}. Use a nomination made for it."
            )
        if name in listed:
            raise InputError(f"{path} lists {name!r} twice. Keep one of them.")
        bounds = {flow.get("bound"): flow for flow in node.findall("{*}flow")}
        flow = _flow(path, bounds.get("both", bounds.get("upper", bounds.get("lower"))), 0.0)
        listed[name] = (kind, flow)
    dust = _DUST * max((flow for _, flow in listed.values()), default=0)
    flows: dict[str, dict[str, float]] = {kind: {} for kind in _VIRTUAL}
    for name, (kind, flow) in listed.items():
        if flow < -dust or math.isinf(flow):
            raise InputError(
                f"{path}: the flow at {name!r} is {flow:g}. Make it finite and not negative."
            )
        if flow > dust:
            flows[kind][_VIRTUAL[kind].format(name)] = flow
    if not all(flows.values()):
        raise InputError(f"{path} nominates no flow at any entry, or none at any exit. Add some.")
    return flows


def _pair_up(
    edges: list[Edge], supply: dict[str, float], demand: dict[str, float]
) -> dict[tuple[str, str], float]:
    graph = nx.DiGraph(
        [edge[:2] for edge in edges] + [edge[1::-1] for edge in edges if edge[3] is not None]
    )
    graph.add_nodes_from(supply)
    routes = sorted(
        (hops, entry, node)
        for entry in supply
        for node, hops in nx.single_source_shortest_path_length(graph, entry).items()
        if node in demand
    )
    dust, left = _DUST * max(demand.values()), supply | demand
    pairs: dict[tuple[str, str], float] = {}
    for within_supply in (True, False):
        for _, entry, exit_ in routes:
            amount = min(left[entry], left[exit_]) if within_supply else left[exit_]
            if amount > dust:
                pairs[entry, exit_] = pairs.get((entry, exit_), 0) + amount
                left[entry] -= amount
                left[exit_] -= amount
    for exit_ in demand:
        if left[exit_] > dust:
            raise InputError(
                f"No nominated entry has a path to {exit_!r}. Open an edge, or drop that flow."
            )
    return pairs
