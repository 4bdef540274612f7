"""Rewrite a cost's smooth terms in epigraph form, for solvers that take a linear objective only.

Each term c f(u) becomes c y, with an epigraph variable y and a cone of its own that bounds y by
f(u). The new columns and rows come last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.kinds import Cone
from kkt_auction.cones.kinds.exponential import Exponential
from kkt_auction.cones.kinds.means import Power, PowerEpigraph, Rotated
from kkt_auction.cones.terms import EXP, CostTerms, Function
from kkt_auction.support.arrays import Floats, Ints

_LARGEST = 1e100  # an epigraph variable's scale is kept between this and its reciprocal


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """A form extended by an epigraph variable and a cone for each smooth term of a cost.

    The cost on it is linear. `costs` and `units` hold the cost and the scale of each column.
    """

    form: ConeForm
    costs: Floats  # by column
    units: Floats
    _terms: CostTerms
    _rows: Ints  # (3, terms): which of the new rows hold each term's y, u and constant 1
    _signs: Floats  # the sign of each y in its row

    def lift(self, x: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Extend optimal x and z of the original form to the epigraph variables and their cones."""
        terms, u = self._terms, self._terms.arguments(x)
        values, slopes = terms.values(u), terms.slopes(u)
        normals = np.zeros((len(x), self._rows.size))
        normals[:, self._rows[0]] = terms.c * self._signs
        normals[:, self._rows[1]] = -slopes
        normals[:, self._rows[2]] = slopes * u - values
        return np.hstack([x, values / terms.c]), np.hstack([z, normals])


def epigraphs(form: ConeForm, terms: CostTerms, units: Floats, point: Floats) -> Epigraphs:
    """Extend a form by an epigraph variable and a three-dimensional cone for each smooth cost term.

    The scales of the new variables are estimated from `units`, the scales of the form's columns,
    and from `point`, a typical x.
    """
    count, height = len(terms.c), len(form.b)
    if not count:
        return Epigraphs(form, terms.linear, units, terms, np.zeros((3, 0), int), terms.c)
    layouts = [_layout(function) for function in terms.functions]
    rows = 3 * np.arange(count) + np.array([places for _, places in layouts], int).reshape(-1, 3).T
    signs = np.where(terms.where(lambda function: function.kind == "entropy"), -1.0, 1.0)
    place = sp.eye_array(3 * count, format="csc")
    new = [-place[:, rows[1]] @ terms.L, -place[:, rows[0]] @ sp.diags_array(signs)]
    b = np.zeros(3 * count)
    b[rows[1]], b[rows[2]] = terms.d, 1
    old_rows = sp.eye_array(height, height + 3 * count, format="csr")
    old_columns = sp.eye_array(form.width, form.width + count, format="csr")
    wide = replace(
        form,
        A=sp.csr_array(sp.vstack([form.A @ old_columns, sp.hstack(new)])),
        b=np.append(form.b, b),
        cones=form.cones + tuple(cone for cone, _ in layouts),
        named={name: price.then(old_rows) for name, price in form.named.items()},
        integer=np.pad(form.integer, (0, count)),
        variables={name: value.then(old_columns) for name, value in form.variables.items()},
    )
    # An exponential varies too much over its argument's range, so its scale is taken at `point`.
    at = np.where(
        terms.where(EXP.__eq__), terms.arguments(point[None]), terms.argument_sizes(units[None])
    )
    logarithmic = terms.where(lambda function: function.kind in ("log", "entropy"))
    sizes = np.abs(terms.values(at)) + logarithmic * np.abs(terms.c) * np.where(signs > 0, 1, at)
    sizes = np.clip(sizes[0] / np.abs(terms.c), 1 / _LARGEST, _LARGEST)
    return Epigraphs(
        wide, np.append(terms.linear, terms.c), np.append(units, sizes), terms, rows, signs
    )


def _layout(function: Function) -> tuple[Cone, tuple[int, int, int]]:
    """Choose the cone that bounds y by f(u), and say which of its rows hold y, u and 1."""
    p = function.p
    if function.kind != "power":
        places = {"exp": (2, 0, 1), "log": (0, 2, 1), "entropy": (0, 1, 2)}
        return Exponential(), places[function.kind]
    first, rows = (
        (1 / p, (0, 2, 1)) if p > 1 else (p, (2, 0, 1)) if p > 0 else (1 / (1 - p), (0, 1, 2))
    )
    kind = PowerEpigraph if p > 0 else Power
    return Rotated(3) if first == 0.5 else kind(3, (first, 1 - first)), rows
