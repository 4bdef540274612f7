"""Enforce exactly, with no tolerance, the rows that have whole coefficients on whole variables.

Floats add whole numbers exactly below 2⁵³, but no solver can tell 10¹² from 10¹² + 1. So a solver
is given such a row slightly relaxed, and if its x breaks the row we branch. Write A = g Q + R,
where Q holds the leading digits, and let t = Q x. Every point that meets A y ≤ b meets one of

    Q y ≤ t − 1,        R y ≤ b − g t,

and x meets neither. Both have fewer digits than A, and the solver is exact on the first.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import ROUNDING

_EXACT = 2.0**53
# a bound within this and a relative ROUNDING of a whole number is taken as that
_MOST_ROUNDING = 1e-3
_BITS = 12  # the bits in Q; few, since a solver's cuts can square the ratios of coefficients
_ROOM = 2.0**-20  # the relaxation, relative to the largest coefficient: far above solver tolerances


class Row(NamedTuple):
    """One inequality in whole numbers: coefficients · x[columns] ≤ bound."""

    columns: Ints
    coefficients: Floats
    bound: float

    @property
    def unit(self) -> float:
        """The smallest power of two that exceeds every coefficient in size."""
        return 2.0 ** int(np.abs(self.coefficients).max()).bit_length()

    @property
    def is_long(self) -> bool:
        """Whether the coefficients have too many bits for a solver to meet the row exactly."""
        return self.unit > 2.0**_BITS

    def add_to(self, highs: Any) -> None:
        """Add the scaled row to a HiGHS model, slightly relaxed if its coefficients are large."""
        bound = (self.bound + np.floor(_ROOM * self.unit)) / self.unit
        highs.addRow(-np.inf, bound, len(self.columns), self.columns, self.coefficients / self.unit)

    def is_broken(self, x: Floats) -> bool:
        """Test whether x violates the row. It is False if the sum is too large to be exact."""
        own = x[self.columns]
        return bool(self.coefficients @ own > self.bound) and (
            bool(np.abs(self.coefficients) @ np.abs(own) < _EXACT)
        )

    def branches(self, x: Floats) -> tuple[Row, Row]:
        """Return two rows that x violates, of which every point that meets this row meets one."""
        g = max(self.unit / 2**_BITS, 1)
        Q = np.round(self.coefficients / g)
        t = float(Q @ x[self.columns])
        R = self.coefficients - g * Q
        return Row(self.columns, Q, t - 1), Row(self.columns, R, self.bound - g * t)


@dataclass(frozen=True, eq=False)
class WholeRows:
    """The rows of a form that involve only whole numbers, stated as lower ≤ A x ≤ upper."""

    rows: Ints
    A: Sparse
    lower: Floats
    upper: Floats

    def broken(self, x: Floats) -> Bools:
        """Mark the rows that each rounded x violates, with shape (profiles, rows).

        Only sums that floats hold exactly are judged.
        """
        x = np.round(x)
        loads, terms = (self.A @ x.T).T, (abs(self.A) @ np.abs(x).T).T
        return np.asarray(((loads > self.upper) | (loads < self.lower)) & (terms < _EXACT))

    def inequalities(self) -> list[Row]:
        """Return a one-sided `Row` for each finite bound."""
        sides = [(1, self.upper), (-1, self.lower)]
        return [
            Row(self.A.indices[start:stop], sign * self.A.data[start:stop], sign * bounds[j])
            for j, (start, stop) in enumerate(pairwise(self.A.indptr))
            for sign, bounds in sides
            if np.isfinite(bounds[j])
        ]


def whole_rows(form: ConeForm, among: Bools | bool = True) -> WholeRows:
    """Select the linear rows with whole coefficients on whole variables, and round their bounds.

    Only the rows marked in `among` are considered.
    """
    A, b = form.A, form.b
    other = (A.data != np.round(A.data)) | ~form.integer[A.indices] | (np.abs(A.data) >= _EXACT)
    whole = (np.bincount(entry_rows(A), other, len(b)) == 0) & (np.abs(b) < _EXACT) & among
    rows = np.flatnonzero(whole[: form.linear_rows])
    slack = np.minimum(ROUNDING * np.maximum(np.abs(b[rows]), 1), _MOST_ROUNDING)
    lower = np.where(rows < form.equalities, np.ceil(b[rows] - slack), -np.inf)
    return WholeRows(rows, A[rows], lower, np.floor(b[rows] + slack))
