"""Where a domain meets the bidders' names, and what was given by label is put in their order.

A part that was built from labelled data has its columns in the order of those labels, and keeps
them. So a domain can be bound again, to the same bidders in another order. What was given by
position stays where it is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.domains.changes import ChangedByName, on_network
from kkt_auction.domains.domain import Derivation, Domain, Labelled, built, region_of
from kkt_auction.networks.graph import Network
from kkt_auction.support.errors import InputError
from kkt_auction.support.labels import Labels, are_unnamed, warn_if_transposed


def for_bidders(domain: Domain, names: Sequence[str]) -> Domain:
    """The domain whose i-th allocation is that of `names[i]`: the same one, if nothing moves."""
    bound = _bound(domain, names)
    if domain.n != len(names):
        raise InputError(
            f"There are {len(names):,} priors but the domain has {domain.n:,} bidders. "
            "Give one prior per bidder."
        )
    if are_unnamed(names):
        orders: dict[frozenset[str], list[str]] = {}
        for labels in (labels for labels in bidder_labels(bound) if labels.has_text):
            if orders.setdefault(frozenset(labels.names), labels.names) != labels.names:
                labels.warn_of_position(
                    "another part of the domain has these labels in another order, but the "
                    "bidders have no names"
                )
    return bound


def bidder_labels(domain: Domain) -> Iterator[Labels]:
    """The labels of each part that has some, in the order of its allocations."""
    if isinstance(origin := region_of(domain).origin, Derivation):
        if isinstance(origin.build, Labelled):
            yield origin.build.bidders
        for part in origin.parts:
            yield from bidder_labels(part)


def _bound(domain: Domain, names: Sequence[str]) -> Domain:
    if not isinstance(origin := region_of(domain).origin, Derivation):
        return domain
    build, parts = origin
    if isinstance(build, Labelled):
        order = build.bidders.order(names)
        if order is None and build.rows is not None:
            warn_if_transposed(build.rows, names)
        if order is None or order == sorted(order):
            return domain
        moved = replace(build.bidders, keys=tuple(build.bidders.keys[k] for k in order))
        return replace(build, bidders=moved)(_reordered(parts[0], order))
    if isinstance(build, ChangedByName) and build.are_moved_in(names):
        return build.redone(_bound(build.undone(parts[0]), names), names)
    bound = tuple(_bound(part, names) for part in parts)
    return domain if bound == parts else build(*bound)


def _reordered(domain: Domain, order: list[int]) -> Domain:
    """Of a network, of linear rows on the allocation alone, or of a cost per unit."""
    if isinstance(network := region_of(domain).origin, Network):
        return on_network(
            replace(
                network,
                requests=tuple(network.requests[k] for k in order),
                request_ends=network.request_ends[:, order],
                shares=network.shares[order],
            )
        )
    cost = replace(region_of(domain).cost, per_unit=region_of(domain).cost.per_unit[order])
    return built(_with_columns(region_of(domain).form, order), domain.description, cost=cost)


def _with_columns(form: ConeForm, order: list[int]) -> ConeForm:
    column = {old: new for new, old in enumerate(order)} | {-1: -1}  # −1 stands for the bound
    named = {
        name: replace(rows, fractions={(k, column[i]): x for (k, i), x in rows.fractions.items()})
        for name, rows in form.named.items()
    }
    rows = np.arange(len(form.b))
    if "demand" in named:  # its entry i stays that of bidder i
        own = np.sort(named["demand"].matrix.indices)
        rows[own] = own[order]
    return replace(form, A=form.A[rows][:, order], b=form.b[rows], named=named)
