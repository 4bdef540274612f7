"""The same domain with other bounds, or with other values of its Parameters.

A price is M z, and the optimal value changes by z·db. So to loosen a constraint by δ is to add Mᵀδ
to the bounds b, whatever kind of constraint it is. A closed form stays one where it can, and a
network is built again, since its rows depend on its capacities.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, Readout
from kkt_auction.domains.domain import (
    Derivation,
    Domain,
    LabelledEntries,
    built,
    derived,
    marked,
    region_of,
)
from kkt_auction.domains.flows import on_any_graph
from kkt_auction.networks.graph import Network
from kkt_auction.networks.paths import bridges
from kkt_auction.networks.tree import is_forest
from kkt_auction.solvers.catalogue import CatalogueRanking, sorting
from kkt_auction.support.arrays import Floats
from kkt_auction.support.labels import name_of
from kkt_auction.support.rationals import added
from kkt_auction.support.tolerances import CANCELLED

if TYPE_CHECKING:
    from kkt_auction.cones.parameters import Parametrised


_CHANGED = "with changed bounds: "


@dataclass(frozen=True, eq=False)
class ChangedByName:
    """As the `build` of a `Derivation`: these changes to its one part went by bidders' names.

    The part has them already. They are kept to move with the bidders, if those change places.
    """

    names: tuple[str, ...]
    #: By constraint and its axes that run over the bidders, how far it was loosened.
    amounts: Mapping[tuple[str, tuple[int, ...]], Floats] = field(default_factory=dict)
    #: By cvxpy's id of a Parameter, its axes that run over the bidders.
    axes: Mapping[int, tuple[int, ...]] = field(default_factory=dict)

    def __call__(self, part: Domain) -> Domain:
        if not self.amounts and not self.axes:
            return part
        origin = region_of(part).origin
        if (
            isinstance(origin, Derivation)
            and isinstance(earlier := origin.build, ChangedByName)
            and earlier.names == self.names
        ):  # a long run of changes stays flat
            more = {key: x + earlier.amounts.get(key, 0) for key, x in self.amounts.items()}
            amounts, axes = {**earlier.amounts, **more}, {**earlier.axes, **self.axes}
            return marked(origin.parts[0], ChangedByName(self.names, amounts, axes))
        return marked(part, self)

    def are_moved_in(self, names: Sequence[str]) -> bool:
        return tuple(names) != self.names and set(names) == set(self.names)

    def undone(self, part: Domain) -> Domain:
        """The part without the amounts."""
        return loosened(part, -self._flat(part))

    def redone(self, part: Domain, names: Sequence[str]) -> Domain:
        """From what `undone` gives: with the changes again, for the bidders in this order."""
        place = {name: i for i, name in enumerate(self.names)}
        order = [place[name] for name in names]

        def moved(array: Floats, axes: tuple[int, ...]) -> Floats:
            for axis in axes:
                array = array.take(order, axis)
            return array

        values = {key: x for own in parametrised_parts(part) for key, x in own.values.items()}
        part = with_parameters(
            part, {key: moved(values[key], own) for key, own in self.axes.items()}
        )
        amounts = {key: moved(x, key[1]) for key, x in self.amounts.items()}
        changes = ChangedByName(tuple(names), amounts, self.axes)
        return changes(loosened(part, changes._flat(part)))

    def _flat(self, part: Domain) -> Floats:
        totals = {name: np.zeros(rows.shape) for name, rows in region_of(part).readouts.items()}
        for (name, _), amounts in self.amounts.items():
            totals[name] += amounts
        return np.concatenate([np.zeros(0), *(total.ravel() for total in totals.values())])


def own_entry_names(domain: Domain) -> list[Sequence[str]]:
    """For each constraint in order, the user's names for its entries: edges, items or rows."""
    origin = region_of(domain).origin
    if isinstance(origin, Derivation):
        return [names for part in origin.parts for names in own_entry_names(part)]
    named = region_of(domain).readouts
    if isinstance(origin, Network):
        edges = [name_of(edge[:2], str(edge)) for edge in origin.edges]
        return [() if name == "demand" else edges for name in named]
    return [rows.names if isinstance(rows, LabelledEntries) else () for rows in named.values()]


def loosened(domain: Domain, amounts: Floats) -> Domain:
    """`amounts` has an entry for each entry of each named constraint, in order."""
    origin = region_of(domain).origin
    if not amounts.any():
        return domain
    if isinstance(origin, Network):
        return _on_network(origin, amounts)
    if not isinstance(origin, Derivation):
        return _shifted(amounts, domain)
    sizes = [
        sum(r.matrix.shape[0] for r in region_of(part).readouts.values()) for part in origin.parts
    ]
    return origin.build(*map(loosened, origin.parts, np.split(amounts, np.cumsum(sizes))))


def parametrised_parts(domain: Domain) -> Iterator[Parametrised]:
    origin = region_of(domain).origin
    if isinstance(origin, Derivation):
        for part in origin.parts:
            yield from parametrised_parts(part)
    elif origin is not None and not isinstance(origin, Network):
        yield origin


def with_parameters(domain: Domain, values: Mapping[int, Any]) -> Domain:
    """`values` are by cvxpy's id."""
    origin = region_of(domain).origin
    if not any(values.keys() & part.values.keys() for part in parametrised_parts(domain)):
        return domain
    if isinstance(origin, Derivation):
        build = origin.build
        if isinstance(build, ChangedByName):  # a new value replaces one that was given by name
            build = replace(build, axes={k: x for k, x in build.axes.items() if k not in values})
        return build(*(with_parameters(part, values) for part in origin.parts))
    assert origin is not None and not isinstance(origin, Network)
    form, cost = (origin := origin.at(values)).compiled()
    return built(form, domain.description, cost=cost, origin=origin)


def _shifted(amounts: Floats, domain: Domain) -> Domain:
    source = region_of(domain).source
    closed = None
    if isinstance(source, CatalogueRanking):
        closed = sorting(source.rows.loosened(amounts), source.whole)
    cost, description = (
        region_of(domain).cost.on(partial(_with_bounds, amounts)),
        _changed(domain.description),
    )
    found = built(closed or _with_bounds(amounts, region_of(domain).form), description, cost=cost)
    return derived(partial(_shifted, amounts), [domain], found)


def _changed(description: str) -> str:
    return description if description.startswith(_CHANGED) else _CHANGED + description


def _with_bounds(amounts: Floats, form: ConeForm) -> ConeForm:
    return replace(form, b=_sum(form.b, amounts @ form.price_map))


def _sum(bounds: Floats, change: Floats) -> Floats:
    """To take away all of a bound leaves exactly 0."""
    total = bounds + change
    for k in np.flatnonzero(change):
        total[k] = added(bounds[k], change[k])
    return np.where(np.abs(total) > CANCELLED * np.abs(change), total, 0.0)


def _on_network(network: Network, amounts: Floats) -> Domain:
    along, against, more = np.split(amounts, [len(network.edges), 2 * len(network.edges)])
    # Only a pooled good on a cycle has a row that keeps flow from going against a one-way edge.
    bounded = network.two_way | (network.pooled and ~bridges(network))
    forward, backward = _sum(network.capacities, along), _sum(network.reverse_capacities, against)
    two_way = network.two_way | (bounded & (backward != 0))
    edges = tuple(
        edge._replace(
            capacity=float(forward[j]), reverse_capacity=float(backward[j]) if two_way[j] else None
        )
        for j, edge in enumerate(network.edges)
    )
    return on_network(replace(network, edges=edges, shares=_sum(network.shares, more)))


def on_network(network: Network) -> Domain:
    """The flow domain of a network whose bounds may have been tightened below 0."""
    bounds = np.concatenate([network.capacities, network.reverse_capacities, network.shares])
    if (bounds >= 0).all():
        return on_any_graph(network)
    # A negative capacity forces flow, which a network cannot state. Its rows can.
    closed = _on_network(network, np.maximum(-bounds, 0))
    form = _with_bounds(np.minimum(bounds, 0), region_of(closed).form)
    if network.pooled and not is_forest(network):
        flows = sp.eye_array(len(network.edges), form.width, k=form.n, format="csr")
        form = replace(form, variables={"flow": Readout(flows, network.flow_shape)})
    return built(form, _changed(closed.description), origin=network)
