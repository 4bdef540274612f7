"""Represent the auctioneer's cost as  C = fixed + per_unit·a + the `CostTerms`.

cvxpy compiles a convex expression to epigraph variables, each bounded by a cone or by linear rows.
Where such a cone represents a square, a power, an exponential or a logarithm, we recover that
function and drop the cone. The other epigraph variables stay, with a linear cost, as the user's own
variables do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, intersect
from kkt_auction.cones.kinds import Term
from kkt_auction.cones.rows import entry_rows
from kkt_auction.cones.terms import CostTerms
from kkt_auction.support.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Cost:
    """The auctioneer's cost: a constant, a cost per unit for each bidder, and any further `terms`.

    It is false if the cost is zero.
    """

    per_unit: Floats  # by bidder; it only shifts the weights
    fixed: float = 0.0
    #: The domain's rows together with those that define `terms`. Both are None for an affine cost.
    form: ConeForm | None = None
    terms: CostTerms | None = None

    def __bool__(self) -> bool:
        return bool(self.form is not None or self.fixed or self.per_unit.any())

    def linear_part(self, allocation: Floats) -> Floats:
        """Evaluate fixed + per_unit·a, for allocations on the last axis."""
        return np.asarray(self.fixed + (allocation * self.per_unit).sum(axis=-1))

    def on(self, change: Callable[[ConeForm], ConeForm]) -> Cost:
        """Return the cost with `change` applied to its form. The change must keep the columns."""
        return self if self.form is None else replace(self, form=change(self.form))


def summed(costs: Sequence[Cost], forms: Callable[[], Sequence[ConeForm]]) -> Cost:
    """Add the costs of two domains, to get the cost on their intersection.

    `forms` returns the two domains' own forms, and is called only if a cost is not affine.
    """
    first, second = costs
    linear = Cost(first.per_unit + second.per_unit, first.fixed + second.fixed)
    if first.form is None and second.form is None:
        return linear
    early, late = (cost.form or rows for cost, rows in zip(costs, forms(), strict=True))
    both = intersect(early, late)
    columns = sp.eye_array(both.width, format="csr")
    terms = CostTerms.of_linear(np.zeros(both.width))
    if first.terms:
        terms += first.terms.then(columns[: early.width])
    if second.terms:
        terms += second.terms.then(columns[np.r_[: both.n, early.width : both.width]])
    return replace(linear, form=both, terms=terms)


def from_row(form: ConeForm, name: str) -> tuple[ConeForm, Cost]:
    """Extract the cost C from a form in which it was compiled as the constraint  C ≤ 0.

    `name` names that constraint. Returns the form without it, and the cost.
    """
    (form, linear, fixed), n = form.without_constraint(name), form.n
    per_unit, linear[:n] = linear[:n].copy(), 0
    form, terms = _with_smooth_terms(form, linear)
    form, terms = _without_unused_epigraphs(form, terms)
    if not terms.is_curved and not terms.linear.any():
        return form, Cost(per_unit, fixed)
    return form, Cost(per_unit, fixed, form, terms)


def terms_of_rows(form: ConeForm, linear: Floats, found: Sequence[Term]) -> CostTerms:
    """Build `CostTerms` from a linear part, and smooth terms in the slacks of a form's rows."""
    sources, divisors = [term.row for term in found], np.array([term.divisor for term in found])
    return CostTerms(
        linear,
        sp.csr_array(sp.diags_array(-1 / divisors) @ form.A[sources]),
        form.b[sources] / divisors,
        np.array([term.c for term in found]),
        tuple(term.function for term in found),
    )


def _with_smooth_terms(form: ConeForm, linear: Floats) -> tuple[ConeForm, CostTerms]:
    """Replace each cone that only defines an epigraph variable by the function that it bounds.

    `linear` is the cost of each column. Returns the form without those cones and variables, and the
    cost on the remaining columns.
    """
    A, counts = form.A, np.diff(form.A.indptr)
    auxiliary, priced = ~form.integer & ~form.named_columns, form.named_rows
    auxiliary &= np.bincount(A.indices, minlength=form.width) == 1
    rows, columns = np.ones(len(form.b), bool), np.ones(form.width, bool)
    found: list[Term] = []
    cones, stop = [], form.linear_rows
    for cone in form.cones:
        start, stop = stop, stop + cone.size
        constants = np.where(counts[start:stop] == 0, form.b[start:stop], np.nan)
        for row in range(start, min(start + 3, stop)):
            if counts[row] != 1 or form.b[row] or priced[start:stop].any():
                continue
            column, entry = A.indices[A.indptr[row]], A.data[A.indptr[row]]
            read = cone.cost_terms(row - start, -linear[column] / entry, constants)
            if auxiliary[column] and read is not None:
                found += [term._replace(row=start + term.row) for term in read]
                rows[start:stop] = columns[column] = False
                break
        else:
            cones.append(cone)

    terms = terms_of_rows(form, linear, found)
    form = replace(form.take(np.flatnonzero(rows), form.equalities), cones=tuple(cones))
    # A dropped cone also implied u ≥ 0 for a log or a root. Add that row unless a ≥ 0 implies it.
    can_fall = (terms.L.minimum(0).sum(axis=1) < 0) | (terms.entries[:, form.n :].sum(axis=1) > 0)
    limited = terms.needs_positive & (can_fall | (terms.d < 0))
    form = form.with_rows(-terms.L[limited], terms.d[limited])
    return _narrowed(form, terms.take(terms.c != 0), columns)


def _without_unused_epigraphs(form: ConeForm, terms: CostTerms) -> tuple[ConeForm, CostTerms]:
    """Drop each auxiliary variable that costs nothing and only loosens rows, with those rows.

    A term with a zero coefficient, such as 0·|x|, leaves such a variable, which is unbounded.
    """
    while True:
        A, unused, priced = form.A, ~form.integer & ~form.named_columns, form.named_rows
        rows = entry_rows(A)
        loosens = (A.data < 0) & (rows >= form.equalities) & (rows < form.linear_rows)
        unused &= (terms.linear == 0) & (terms.entries.sum(axis=0) == 0)
        unused[A.indices[~loosens | priced[rows]]] = False
        if not unused.any():
            return form, terms
        kept = np.flatnonzero(abs(A) @ unused == 0)
        form, terms = _narrowed(form.take(kept, form.equalities), terms, ~unused)


def _narrowed(form: ConeForm, terms: CostTerms, columns: Bools) -> tuple[ConeForm, CostTerms]:
    """Restrict a form and its cost terms to the marked columns."""
    keep = sp.eye_array(form.width, format="csr")[:, columns]
    variables = {name: readout.then(keep) for name, readout in form.variables.items()}
    narrow = replace(form, A=form.A[:, columns], integer=form.integer[columns], variables=variables)
    return replace(narrow, unnamed=form.unnamed_columns[columns]), terms.then(keep)
