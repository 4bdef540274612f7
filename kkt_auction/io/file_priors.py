"""From a [[bidders]] section of a problem file to a buyer's or a seller's prior."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from kkt_auction.bidders.priors import Costs, Prior, stated
from kkt_auction.domains import Domain
from kkt_auction.io import schema
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, suggestion


def read_prior(group: schema.Bidders, folder: Path) -> Prior:
    selling = _sells(group)
    kind, listed = (Costs, group.costs) if selling else (Prior, group.values)
    sources = (listed, group.samples, group.table, group.distribution)
    if sum(s is not None for s in sources) != 1 or (listed is None) != (
        group.probabilities is None
    ):
        raise InputError(
            f"Give exactly one of: {'costs' if selling else 'values'} with probabilities, "
            "samples, table, distribution."
        )
    if group.samples is not None:
        column = group.samples.column
        table = group.samples.read(folder, *([column] if column else []))
        if not column and table.width != 1:
            raise InputError(
                f'{group.samples.file} has {table.width} columns. Name one with column = "…".'
            )
        return kind.from_samples(table.numbers(column or 0, empty="skip"), group.samples.points)
    if group.table is not None:
        return kind(*_columns(group.table, folder, selling))
    if group.distribution is not None:
        return kind.from_distribution(_frozen(group.distribution), group.distribution.points)
    return kind(listed or [], group.probabilities or [])


def times_demand(prior: Prior, domain: Domain, bidder: int) -> Prior:
    if domain.network is None:
        raise InputError(
            "per_unit scales values by a request's demand, so it needs tree_flow, network_flow or "
            "multicommodity_flow."
        )
    return type(prior)(stated(prior) * domain.network.requests[bidder].demand, prior.probabilities)


def _sells(group: schema.Bidders) -> bool:
    if group.costs is not None and group.values is not None:
        raise InputError("A buyer has values and a seller has costs. Keep one of the two.")
    if group.seller and group.values is not None:
        raise InputError("A seller has costs, not values. Rename values to costs.")
    if group.seller is False and group.costs is not None:
        raise InputError("Only a seller has costs. Drop seller = false, or rename costs to values.")
    return bool(group.seller) or group.costs is not None


def _columns(source: schema.ValueTable, folder: Path, selling: bool) -> tuple[Floats, Floats]:
    """A table's values or costs, and their probabilities."""
    if selling and source.values is None:
        table = source.read(folder, source.probabilities)
        column = "value" if table.has("value") and not table.has("cost") else "cost"
    else:
        column = "value" if source.values is None else source.values
        table = source.read(folder, column, source.probabilities)
    return table.numbers(column), table.numbers(source.probabilities)


def _frozen(distribution: schema.Distribution) -> Any:
    from scipy import stats

    families = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }
    if (family := families.get(name := distribution.name)) is None:
        raise InputError(f"scipy.stats has no distribution {name!r}. {suggestion(name, families)}")
    shapes = family.shapes.split(", ") if family.shapes else []
    allowed = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    parameters = distribution.model_extra or {}
    for key in parameters.keys() - allowed:
        raise InputError(f"{name} has no parameter {key!r}. {suggestion(key, allowed)}")
    for key in set(shapes) - parameters.keys():
        raise InputError(f"{name} needs the parameter {key!r}. Add it.")
    numbers = {
        key: schema.number(value, f"distribution.{key}") for key, value in parameters.items()
    }
    try:
        frozen = family(**numbers)
    except (TypeError, ValueError):  # a few families take lists
        frozen = None
    if frozen is None or np.isnan(frozen.support()[0]):
        raise InputError(
            f"These parameters are out of range for {name}: {parameters}. Correct them."
        )
    return frozen
