"""The auctioneer's cost as arrays:  C = fixed + per_unit·a + own·y.

y are the variables of the user's own, and those with which cvxpy bounds a convex expression from
above. Maximising w·a − C presses them down onto it. The part on a only shifts the weights. The part
on y is put to a solver as one more bidder, the *bill* t ≥ own·y − floor, with the fixed weight −1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, intersect
from kkt_auction.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Cost:
    per_unit: Floats  # by bidder
    fixed: float = 0.0
    #: If there is a part on y: the domain's rows together with those that define the cost.
    form: ConeForm | None = None
    own: Floats = field(default_factory=lambda: np.zeros(0))  # by column of `form` after a

    def __bool__(self) -> bool:
        return bool(self.form is not None or self.fixed or self.per_unit.any())

    def linear_part(self, allocation: Floats) -> Floats:
        """For allocations on the last axis."""
        return np.asarray(self.fixed + (allocation * self.per_unit).sum(axis=-1))

    def on(self, change: Callable[[ConeForm], ConeForm]) -> Cost:
        """The same cost, after a change to the domain that keeps its columns."""
        return self if self.form is None else replace(self, form=change(self.form))


def summed(costs: Sequence[Cost], forms: Callable[[], Sequence[ConeForm]]) -> Cost:
    """The cost on the intersection of two domains, whose rows `forms` gives if they are needed."""
    first, second = costs
    linear = Cost(first.per_unit + second.per_unit, first.fixed + second.fixed)
    if first.form is None and second.form is None:
        return linear
    parts = [
        (rows, np.zeros(rows.width - rows.n)) if cost.form is None else (cost.form, cost.own)
        for cost, rows in zip(costs, forms(), strict=True)
    ]
    rows, own = zip(*parts, strict=True)
    return replace(linear, form=intersect(*rows), own=np.concatenate(own))


def from_row(form: ConeForm, name: str) -> Cost:
    """Take the constraint  C ≤ 0  of this name out of the form, and read C off its row."""
    (rest, coefficients, fixed), n = form.without_constraint(name), form.n
    if not coefficients[n:].any():
        return Cost(coefficients[:n], fixed)
    rest, columns = _without_idle_squares(rest, coefficients)
    return Cost(coefficients[:n], fixed, rest, coefficients[columns][n:])


def _without_idle_squares(form: ConeForm, costs: Floats) -> tuple[ConeForm, Ints]:
    """Drop each  u ≥ r²  whose u is free of charge, as in 0·x². Also says which columns are left.

    Tables of costs often have such zeros. With them a linear program would go to a conic solver,
    and nothing would hold u down.
    """
    A, starts = form.A, form.linear_rows + np.cumsum([0, *(cone.size for cone in form.cones)])
    idle = (np.bincount(A.indices, minlength=form.width) == 1) & (costs == 0) & ~form.integer
    idle[: form.n] = False
    for readout in form.variables.values():
        idle[readout.matrix.indices] = False
    priced = np.zeros(len(form.b), bool)
    for readout in form.named.values():
        priced[readout.matrix.indices] = True
    rows, columns, cones = np.ones(len(form.b), bool), np.ones(form.width, bool), []
    for cone, (start, stop) in zip(form.cones, pairwise(starts), strict=True):
        entries = A.indices[A.indptr[start] : A.indptr[start + 2]]
        constant = start + int(A.indptr[start + 1] > A.indptr[start])
        if (
            cone.kind == "rotated"
            and len(entries) == 1
            and idle[entries[0]]
            and form.b[constant] > 0
            and not priced[start:stop].any()
        ):
            rows[start:stop] = columns[entries[0]] = False
        else:
            cones.append(cone)
    form = replace(form.take(np.flatnonzero(rows), form.equalities), cones=tuple(cones))
    keep = sp.eye_array(form.width, format="csr")[:, columns]
    variables = {name: readout.then(keep) for name, readout in form.variables.items()}
    narrow = replace(form, A=form.A[:, columns], integer=form.integer[columns], variables=variables)
    return narrow, np.flatnonzero(columns)


def billed(form: ConeForm, own: Floats, floor: float, cap: float) -> ConeForm:
    """With the bill after the bidders. Its rows are the last linear ones. Nothing has a name."""
    n = form.n
    A = sp.hstack([form.A[:, :n], sp.csr_array((len(form.b), 1)), form.A[:, n:]], format="csr")
    integer = np.insert(form.integer, n, False)
    wide = ConeForm(n + 1, A, form.b, form.equalities, form.cones, {}, integer, billed=True)
    # Magnified, a cost of 1e-16 on a fourth power is not taken for rounding noise.
    factor = 2.0 ** max(-np.floor(np.log2(np.abs(own[own != 0]).min())), 0)
    rows = np.vstack([factor * np.r_[np.zeros(n), -1, own], np.eye(1, wide.width, n)])
    return wide.with_rows(rows, np.array([factor * floor, cap])).without_infinite_rows()
