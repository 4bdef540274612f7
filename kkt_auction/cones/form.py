"""The compiled form of a set of constraints:  b − A x ∈ K.

The first `n` entries of x are the allocation; the rest are variables of the user's own or of
cvxpy's making. The rows are equalities, then inequalities, then nonlinear cones, and keep the
coefficients the user wrote. The bound a ≥ 0 is implied and has no rows. With z in the dual cone,
stationarity reads  Aᵀz − κ = w,  and each named constraint's price is a linear map of z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Bools, Floats, Ints, Named, Sparse


@dataclass(frozen=True)
class Cone:
    """A nonlinear cone in Clarabel's conventions. `size` counts its rows."""

    kind: Literal["soc", "psd", "exp", "power"]
    size: int
    exponents: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class PriceMap:
    """Takes the multipliers z of the rows to one constraint's price, flattened in C order."""

    matrix: Sparse
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ConeForm:
    n: int
    A: Sparse
    b: Floats
    equalities: int
    cones: tuple[Cone, ...]
    named: dict[str, PriceMap]
    integer: Bools  # by column: must this variable be whole?
    unit: Floats | float = 1.0  # a = unit * x[:n]; it is not 1 only after `equilibrate`

    @property
    def width(self) -> int:
        return int(self.A.shape[1])

    @property
    def linear_rows(self) -> int:
        """How many rows are equalities or inequalities."""
        return len(self.b) - sum(cone.size for cone in self.cones)

    def cone_rows(self) -> dict[Cone, Ints]:
        """For each distinct cone, the rows of its copies as a (copies, size) array."""
        starts: dict[Cone, list[int]] = {}
        row = self.linear_rows
        for cone in self.cones:
            starts.setdefault(cone, []).append(row)
            row += cone.size
        return {cone: np.add.outer(rows, np.arange(cone.size)) for cone, rows in starts.items()}

    def pool_cones(self, by_row: Floats) -> Floats:
        """Give every row of a cone the cone's largest entry. Rows are on the last axis."""
        pooled = by_row.copy()
        for rows in self.cone_rows().values():
            pooled[..., rows] = by_row[..., rows].max(axis=-1, keepdims=True)
        return pooled

    def row_norms(self, columns: Bools | None = None) -> Floats:
        """The largest coefficient of each row or cone, among `columns`; 1 where there is none."""
        if not len(self.b):
            return np.zeros(0)
        A = self.A if columns is None else sp.csr_array(self.A.multiply(columns))
        norms = self.pool_cones(abs(A).max(axis=1).toarray().ravel())
        return np.where(norms > 0, norms, 1.0)

    def kappa(self, weights: Floats, z: Floats) -> Floats:
        """The multiplier of a ≥ 0 that stationarity implies, without rounding noise."""
        cost, size = (
            (A.T @ y.T).T[:, : self.n] / self.unit for A, y in ((self.A, z), (abs(self.A), abs(z)))
        )
        return np.where(cost - weights > 1e-13 * size, cost - weights, 0.0)

    def with_whole_allocation(self) -> ConeForm:
        return replace(self, integer=self.integer | (np.arange(self.width) < self.n))

    def relaxed(self) -> ConeForm:
        return replace(self, integer=np.zeros(self.width, bool))

    def prices(self, z: Floats) -> Named[Floats]:
        """Each named constraint's price, for multipliers of shape (..., rows)."""
        flat = z.reshape(int(np.prod(z.shape[:-1])), len(self.b))
        return Named(
            {
                name: (price.matrix @ flat.T).T.reshape(z.shape[:-1] + price.shape)
                for name, price in self.named.items()
            }
        )

    def row_name(self, row: int) -> str:
        """The constraint that a row came from, as in "constraint 'capacity[3]'"."""
        for name, price in self.named.items():
            entries = price.matrix[:, [row]].nonzero()[0]
            if len(entries):
                return f"constraint {entry_name(name, int(entries[0]), price.shape)!r}"
        return f"row {row} of the compiled constraints"

    def item_name(self, item: int, bidders: Sequence[str]) -> str:
        """Residuals list the rows, and then the bounds a_i ≥ 0."""
        if item < len(self.b):
            return self.row_name(item)
        return f"a ≥ 0 of {bidders[item - len(self.b)]!r}"

    def take(self, rows: Ints, equalities: int) -> ConeForm:
        """The same form with its rows reordered, or with some linear rows left out."""
        named = {
            name: PriceMap(price.matrix[:, rows], price.shape) for name, price in self.named.items()
        }
        return replace(self, A=self.A[rows], b=self.b[rows], equalities=equalities, named=named)

    def with_rows(self, G: Sparse, bound: Floats) -> ConeForm:
        """The same form with further, unnamed inequalities G x ≤ bound."""
        old, new = len(self.b), len(bound)
        widen = sp.eye_array(old, old + new, format="csr")
        named = {name: PriceMap(p.matrix @ widen, p.shape) for name, p in self.named.items()}
        A = sp.csr_array(sp.vstack([self.A, sp.csr_array(G)]))
        order = np.insert(np.arange(old), self.linear_rows, np.arange(old, old + new))
        return replace(self, A=A, b=np.r_[self.b, bound], named=named).take(order, self.equalities)

    def without_infinite_rows(self) -> ConeForm:
        """Drop the inequalities with an infinite bound; their price stays, and is zero."""
        infinite = np.isposinf(self.b)
        infinite[: self.equalities] = infinite[self.linear_rows :] = False
        return self.take(np.flatnonzero(~infinite), self.equalities) if infinite.any() else self


def entry_name(name: str, entry: int, shape: tuple[int, ...]) -> str:
    if not shape:
        return name
    return f"{name}[{', '.join(str(k) for k in np.unravel_index(entry, shape))}]"


def linear_form(n: int, blocks: Sequence[tuple[str | None, Sparse, Floats | float]]) -> ConeForm:
    """Inequalities G x ≤ b from (name, G, b) blocks. A scalar b makes a scalar constraint."""
    A = sp.csr_array(sp.vstack([sp.csr_array(G, dtype=float) for _, G, _ in blocks]))
    A.eliminate_zeros()
    named, start = {}, 0
    for name, _, bound in blocks:
        size = int(np.size(bound))
        if name is not None:
            rows = sp.eye_array(size, A.shape[0], k=start, format="csr")
            named[name] = PriceMap(rows, np.shape(bound))
        start += size
    b = np.concatenate([np.ravel(bound) for _, _, bound in blocks]).astype(float)
    return ConeForm(n, A, b, 0, (), named, np.zeros(A.shape[1], bool)).without_infinite_rows()


def intersect(first: ConeForm, second: ConeForm) -> ConeForm:
    """Both sets of constraints on one allocation. A name used twice becomes `name_2`."""
    n, m1, m2 = first.n, len(first.b), len(second.b)
    A = sp.block_array(
        [[first.A[:, :n], first.A[:, n:], None], [second.A[:, :n], None, second.A[:, n:]]],
        format="csr",
    )
    named: dict[str, PriceMap] = {}
    for form, start in ((first, 0), (second, m1)):
        shift = sp.eye_array(len(form.b), m1 + m2, k=start, format="csr")
        for name, price in form.named.items():
            unique, copy = name, 1
            while unique in named or (copy > 1 and unique in second.named):
                copy += 1
                unique = f"{name}_{copy}"
            named[unique] = PriceMap(price.matrix @ shift, price.shape)
    integer = np.r_[first.integer[:n] | second.integer[:n], first.integer[n:], second.integer[n:]]
    section = np.concatenate(
        [
            np.searchsorted([form.equalities, form.linear_rows], np.arange(len(form.b)), "right")
            for form in (first, second)
        ]
    )
    stacked = ConeForm(
        n, A, np.r_[first.b, second.b], 0, first.cones + second.cones, named, integer
    )
    return stacked.take(np.argsort(section, kind="stable"), first.equalities + second.equalities)
