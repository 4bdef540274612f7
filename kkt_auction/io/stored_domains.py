"""A domain, and its dependence on Parameters, as a rules file holds them.

A ranking, a project or a network is stored as what defines it, so it stays small and keeps its
method. Any other domain is stored as its compiled rows.
"""

from __future__ import annotations

import math

import numpy as np

from kkt_auction.cones.cost import Cost
from kkt_auction.cones.form import ConeForm
from kkt_auction.domains.domain import Domain, built, region_of
from kkt_auction.domains.families import AffineFamily, Compiled, ParameterValue
from kkt_auction.domains.flows import on_any_graph
from kkt_auction.io import rules_schema as schema
from kkt_auction.io.documents import Document
from kkt_auction.io.stored_forms import (
    read_cost,
    read_form,
    require_same_constraints,
    stored_cost,
    stored_form,
)
from kkt_auction.io.stored_networks import read_network, stored_network
from kkt_auction.io.stored_values import (
    read_indices,
    read_matrix,
    read_vector,
    require,
    require_few_entries,
    stored_matrix,
)
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.catalogue import CatalogueRanking, PublicProject, RankedRows, sorting
from kkt_auction.solvers.linear.circulation import Circulation


def stored_domain(domain: Domain) -> Document:
    region = region_of(domain)
    source = region.source
    if network := source.network if isinstance(source, Circulation) else region.network:
        allocations = stored_network(network)
    elif isinstance(source, CatalogueRanking):
        allocations = _stored_ranking(source)
    elif isinstance(source, PublicProject):
        allocations = {"kind": "project"}
    else:
        allocations = stored_form(region.form)
    cost = stored_cost(region.cost, allocations)
    return {"description": str(domain.description), "allocations": allocations, "cost": cost}


def read_domain(stored: schema.Domain, n: int) -> Domain:
    """Read the domain of `n` bidders. Nothing is solved yet."""
    where, network, origin = "domain.allocations", None, None
    source: ConeForm | Maximiser
    match stored.allocations:
        case schema.Network() as graph:
            flow = region_of(on_any_graph(read_network(graph, n, where)))
            source, network, origin = flow.source, flow.network, flow.origin
        case schema.Ranking() as ranking:
            source = _read_ranking(ranking, n, where)
        case schema.Project():
            source = PublicProject(n)
        case schema.Rows() as rows:
            source = read_form(rows, n, where)
    listed = source if isinstance(source, ConeForm) else None
    cost = read_cost(stored.cost, n, listed, "domain.cost")
    if cost.form is not None:
        own = source if isinstance(source, ConeForm) else source.form
        require_same_constraints(cost.form, own, "domain.cost.convex.rows")
        network = None
    # Changing a bound rebuilds a domain from its origin, and a network knows of no cost.
    return built(source, stored.description, network, cost, None if cost else origin)


def _stored_ranking(ranking: CatalogueRanking) -> Document:
    rows = ranking.rows
    return {
        "kind": "ranking",
        "sums": rows.sums,
        "total": float(rows.amounts) if rows.sums and not rows.has_slots else None,
        "rates": rows.amounts.tolist() if rows.has_slots else None,
        "bounds": rows.bounds,
        "required": rows.required,
        "whole": ranking.whole,
    }


def _read_ranking(stored: schema.Ranking, n: int, where: str) -> CatalogueRanking:
    sums, bounds, total, rates = stored.sums, stored.bounds, stored.total, stored.rates
    require(sums != bounds and "" not in (sums, bounds), where, "name its constraints differently")
    if rates is not None:
        alone = sums and total is None and not bounds and not stored.required
        require(alone, where, "have sums with its rates, and no total, bounds or requirement")
        falling = 0 < len(rates) <= n and (np.diff(rates, prepend=1, append=0) <= 0).all()
        require(falling, f"{where}.rates", f"be 1 to {n:,} numbers that fall from 1 or less to 0")
    else:
        require((sums is None) == (total is None), where, "have both sums and a total, or neither")
        require(bounds or total, f"{where}.total", "be positive if there are no bounds")
    if stored.required:
        possible = bounds and total is not None and total <= n
        require(possible, where, f"have bounds and a total of at most {n:,} if that is required")
    amounts = np.array(rates if rates is not None else np.inf if total is None else total, float)
    ranking = sorting(RankedRows(n, sums, amounts, bounds, stored.required), stored.whole)
    require(ranking, f"{where}.total", "be a whole number if whole units must add up to it")
    assert ranking
    return ranking


def stored_family(family: AffineFamily) -> Document:
    parameters = [
        {
            "name": own.name,
            "shape": list(own.value.shape),
            "value": own.value.ravel().tolist(),
            "sign": int(np.sign(own.sign)),
        }
        for own in family.parameters
    ]
    rows = stored_form(family.template.form)
    return {
        "parameters": parameters,
        "rows": rows,
        "cost": stored_cost(family.template.cost, rows),
        "places": family.places.tolist(),
        "constant": family.constant.tolist(),
        "slopes": stored_matrix(family.slopes),
    }


def read_family(stored: schema.Family, domain: Domain) -> AffineFamily:
    """Read the affine map from the values of the Parameters to the numbers of the `domain`."""
    n, region = domain.n, region_of(domain)
    parameters = tuple(
        _read_parameter(own, f"family.parameters[{k}]") for k, own in enumerate(stored.parameters)
    )
    entries = sum(own.value.size for own in parameters)
    require_few_entries([[n, entries]], "A table of the bidders by the Parameters' entries")
    form = read_form(stored.rows, n, "family.rows")
    template = Compiled(form, read_cost(stored.cost, n, form, "family.cost"))
    # The costs may differ in structure, since a term is dropped while its coefficient is 0.
    own, plain = Compiled(region.form, Cost(np.zeros(n))), Compiled(form, Cost(np.zeros(n)))
    require(plain.has_structure_of(own), "family", "have the shapes and cones of the domain")
    require_same_constraints(form, own.form, "family.rows")
    require_same_constraints(template.cost.form or form, own.form, "family.cost.convex.rows")
    places = read_indices(stored.places, template.numbers().shape[1], "family.places")
    require((np.diff(places) > 0).all(), "family.places", "rise")
    constant = read_vector(stored.constant, len(places), "family.constant")
    slopes = read_matrix(stored.slopes, (len(places), entries), "family.slopes")
    return AffineFamily(parameters, template, places, constant, slopes)


def _read_parameter(stored: schema.Parameter, where: str) -> ParameterValue:
    require_few_entries([stored.shape], where)
    value = read_vector(stored.value, math.prod(stored.shape), f"{where}.value")
    require((stored.sign * value >= 0).all(), f"{where}.value", "have the Parameter's sign")
    return ParameterValue(stored.name, value.reshape(stored.shape), stored.sign)
