"""A compiled form  b − A x ∈ K  and a cost, as a rules file holds them.

Reading checks all that the solvers take for granted: every index and length, the size of each cone,
and that the cost is convex.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.cost import Cost
from kkt_auction.cones.form import ConeForm, Readout
from kkt_auction.cones.kinds import Cone
from kkt_auction.cones.kinds.exponential import Exponential
from kkt_auction.cones.kinds.means import Power, PowerEpigraph, Rotated, SecondOrder
from kkt_auction.cones.kinds.semidefinite import Semidefinite
from kkt_auction.cones.terms import CostTerms, Function
from kkt_auction.domains.domain import LabelledEntries
from kkt_auction.domains.routing import Routed
from kkt_auction.io import rules_schema as schema
from kkt_auction.io.documents import Document
from kkt_auction.io.stored_networks import read_network, stored_network
from kkt_auction.io.stored_values import (
    read_indices,
    read_matrix,
    read_name,
    read_vector,
    require,
    require_few_entries,
    stored_matrix,
    stored_name,
)
from kkt_auction.support.tolerances import ROUNDING

_CONES: dict[type[Cone], str] = {
    SecondOrder: "second_order",
    Rotated: "rotated",
    Power: "power",
    PowerEpigraph: "power_epigraph",
    Exponential: "exponential",
    Semidefinite: "semidefinite",
}


def stored_form(form: ConeForm) -> Document:
    cones = [
        {
            "kind": _CONES[type(cone)],
            "size": int(cone.size),
            "exponents": list(map(float, cone.exponents))
            if type(cone) in (Power, PowerEpigraph)
            else None,
        }
        for cone in form.cones
    ]
    return {
        "kind": "rows",
        "whole": form.integer.tolist(),
        "unnamed": np.flatnonzero(form.unnamed_columns).tolist(),
        "matrix": stored_matrix(form.A),
        "bounds": form.b.tolist(),
        "equalities": int(form.equalities),
        "cones": cones,
        "constraints": [_stored_readout(*item) for item in form.named.items()],
        "variables": [_stored_readout(*item) for item in form.variables.items()],
    }


def read_form(stored: schema.Rows, n: int, where: str) -> ConeForm:
    """Read the rows of a domain of `n` bidders."""
    height, width = len(stored.bounds), len(stored.whole)
    require(width >= n, f"{where}.whole", f"have an entry for each of {n:,} bidders")
    cones = tuple(_read_cone(cone, f"{where}.cones[{k}]") for k, cone in enumerate(stored.cones))
    require(
        stored.equalities + sum(cone.size for cone in cones) <= height,
        f"{where}.bounds",
        "have an entry for each equality and for each row of a cone",
    )
    unnamed = np.zeros(width, bool)
    unnamed[read_indices(stored.unnamed, width, f"{where}.unnamed")] = True
    form = ConeForm(
        n,
        read_matrix(stored.matrix, (height, width), f"{where}.matrix"),
        np.array(stored.bounds, float),
        stored.equalities,
        cones,
        _read_readouts(stored.constraints, n, height, f"{where}.constraints"),
        np.array(stored.whole, bool),
        _read_readouts(stored.variables, n, width, f"{where}.variables"),
        unnamed,
    )
    counts = np.diff(form.A.indptr)
    for cone, rows in form.cone_rows().items():
        if isinstance(cone, PowerEpigraph):
            wanted = "have no variable in the second row of a power epigraph"
            require(not counts[rows[:, 1]].any(), f"{where}.matrix", wanted)
    return form


def _read_cone(stored: schema.Cone, where: str) -> Cone:
    kind, size, exponents = stored.kind, stored.size, tuple(stored.exponents or ())
    cone: Cone
    if kind in ("power", "power_epigraph"):
        fits = all(0 < e <= 1 for e in exponents) and abs(sum(exponents) - 1) <= ROUNDING
        require(fits, f"{where}.exponents", "be positive and sum to 1")
        cone = (Power if kind == "power" else PowerEpigraph)(size, exponents)
        fits = size == len(exponents) + 1 and (kind == "power" or size == 3)
    else:
        require(not exponents, f"{where}.exponents", "be left out for this kind of cone")
        side = math.isqrt(2 * size)
        cone, fits = {
            "second_order": (SecondOrder(size), size >= 1),
            "rotated": (Rotated(size), size >= 2),
            "exponential": (Exponential(), size == 3),
            "semidefinite": (Semidefinite(size), 0 < size == side * (side + 1) // 2),
        }[kind]
    require(fits, f"{where}.size", f"fit a cone of the kind {kind!r}")
    return cone


def _stored_readout(name: str, readout: Readout) -> Document:
    if isinstance(readout, Routed):
        return {"name": str(name), "network": stored_network(readout.network)}
    matrix, labelled = readout.matrix, isinstance(readout, LabelledEntries)
    return {
        "name": str(name),
        "shape": list(map(int, readout.shape)),
        "matrix": stored_matrix(matrix.real),
        "imaginary": stored_matrix(matrix.imag) if matrix.dtype.kind == "c" else None,
        "known": bool(readout.known),
        "entries": list(map(stored_name, vars(readout)["names"])) if labelled else None,
    }


def _read_readouts(
    stored: list[schema.Readout] | list[schema.Readout | schema.RoutedFlow],
    n: int,
    width: int,
    where: str,
) -> dict[str, Readout]:
    """Read named linear maps of a vector of `width` entries."""
    require(len({own.name for own in stored}) == len(stored), where, "have different names")
    require_few_entries(
        [own.shape if isinstance(own, schema.Readout) else [n] for own in stored], where
    )
    return {own.name: _read_readout(own, n, width, f"{where}[{k}]") for k, own in enumerate(stored)}


def _read_readout(
    stored: schema.Readout | schema.RoutedFlow, n: int, width: int, where: str
) -> Readout:
    if isinstance(stored, schema.RoutedFlow):
        network = read_network(stored.network, n, f"{where}.network")
        return Routed(sp.eye_array(n, width, format="csr"), (n,), network=network)
    size = math.prod(stored.shape)
    matrix = read_matrix(stored.matrix, (size, width), f"{where}.matrix")
    if stored.imaginary is not None:
        matrix = matrix + 1j * read_matrix(stored.imaginary, (size, width), f"{where}.imaginary")
    if stored.entries is None:
        return Readout(matrix, tuple(stored.shape), stored.known)
    require(len(stored.entries) == size, f"{where}.entries", f"have {size:,} names")
    names = tuple(read_name(name, f"{where}.entries") for name in stored.entries)
    return LabelledEntries(matrix, tuple(stored.shape), stored.known, names=names)


def require_same_constraints(form: ConeForm, other: ConeForm, where: str) -> None:
    """Check that `form` prices the same constraints as the domain's `other` rows do."""
    ours, theirs = ([(name, own.shape) for name, own in f.named.items()] for f in (form, other))
    require(ours == theirs, f"{where}.constraints", "have the names and shapes of the domain's")


def stored_cost(cost: Cost, rows: Document) -> Document | None:
    """Write a cost. Its own rows are left out if they are the domain's stored `rows`."""
    if not cost:
        return None
    stored: Document = {"fixed": float(cost.fixed), "per_unit": cost.per_unit.tolist()}
    if cost.form is None or (terms := cost.terms) is None:
        return stored
    own = stored_form(cost.form)
    listed = [
        {
            "function": function.kind,
            "exponent": float(function.p) if function.kind == "power" else None,
            "factor": factor,
            "offset": offset,
        }
        for function, factor, offset in zip(
            terms.functions, terms.c.tolist(), terms.d.tolist(), strict=True
        )
    ]
    convex = {"linear": terms.linear.tolist(), "terms": listed, "arguments": stored_matrix(terms.L)}
    return stored | {"convex": {"rows": None if own == rows else own, **convex}}


def read_cost(stored: schema.Cost | None, n: int, rows: ConeForm | None, where: str) -> Cost:
    """Read a cost. `rows` are the domain's own, if the file lists them."""
    if stored is None:
        return Cost(np.zeros(n))
    cost = Cost(read_vector(stored.per_unit, n, f"{where}.per_unit"), stored.fixed)
    if (convex := stored.convex) is None:
        return cost
    where += ".convex"
    form = rows if convex.rows is None else read_form(convex.rows, n, f"{where}.rows")
    require(form, f"{where}.rows", "be given, since the domain lists no rows")
    assert form
    linear = read_vector(convex.linear, form.width, f"{where}.linear")
    require(not linear[:n].any(), f"{where}.linear", "be 0 for the bidders' allocations")
    terms = CostTerms(
        linear,
        read_matrix(convex.arguments, (len(convex.terms), form.width), f"{where}.arguments"),
        np.array([term.offset for term in convex.terms], float),
        np.array([term.factor for term in convex.terms], float),
        tuple(_read_function(term, f"{where}.terms[{k}]") for k, term in enumerate(convex.terms)),
    )
    return replace(cost, form=form, terms=terms)


def _read_function(term: schema.Term, where: str) -> Function:
    p = term.exponent or 0.0
    if term.function == "power":
        require(p not in (0, 1), f"{where}.exponent", "be a number other than 0 and 1")
    else:
        require(term.exponent is None, f"{where}.exponent", "be left out, except for a power")
    concave = term.function == "log" or 0 < p < 1
    wanted = f"be {'negative' if concave else 'positive'}, or the cost would not be convex"
    require(term.factor < 0 if concave else term.factor > 0, f"{where}.factor", wanted)
    return Function(term.function, p)
