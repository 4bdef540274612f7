"""Define the standard conic form  b − A x ∈ K,  to which every domain is compiled.

The first `n` entries of x are the allocation. The rest are the user's own variables, or auxiliary
ones that cvxpy added. The rows are equalities, then inequalities, then nonlinear cones, and keep
the coefficients that the user wrote. The bound a ≥ 0 is implied and has no rows. With z in the dual
cone and κ the multiplier of a ≥ 0, stationarity reads  Aᵀz − κ = w,  and each named constraint's
price is a linear map of z.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.kinds import Cone, SmoothCone
from kkt_auction.cones.noise import PossibleNoise, possible_noise
from kkt_auction.support.arrays import Bools, Floats, Ints, Named, Sparse
from kkt_auction.support.rationals import Fractions
from kkt_auction.support.tolerances import CANCELLED


@dataclass(frozen=True, eq=False)
class Readout:
    """A linear map from the multipliers z to one constraint's price, or from x to one variable.

    `matrix` gives the entries in C order, and `shape` is the shape that the user sees.
    """

    matrix: Sparse
    shape: tuple[int, ...]
    known: bool = True  # False if cvxpy has no dual for the constraint; its price is then NaN
    #: The numbers of a constraint that the user gave as exact fractions, keyed by (entry, bidder).
    #: The bidder −1 stands for the bound.
    fractions: Mapping[tuple[int, int], Fraction] = field(default_factory=dict)

    def then(self, change: Sparse) -> Readout:
        """Compose the map with a change of coordinates, where the old vector is `change` @ new."""
        return replace(self, matrix=sp.csr_array(self.matrix @ change))


@dataclass(frozen=True, eq=False)
class ConeForm:
    """The constraints  b − A x ∈ K  and  x[:n] ≥ 0,  with the maps back to the user's names.

    K is the zero cone on the first `equalities` rows, then the non-negative orthant, and then the
    nonlinear `cones` in order. `named` maps the multipliers to each named constraint's price.
    """

    n: int
    A: Sparse
    b: Floats
    equalities: int
    cones: tuple[Cone, ...]
    named: dict[str, Readout]
    integer: Bools  # by column: must this variable be whole?
    variables: dict[str, Readout] = field(default_factory=dict)  # those that the user named
    unnamed: Bools | None = None  # by column: is it in a user's variable that has no name?

    def __post_init__(self) -> None:
        # Sort the entries now, or scipy may do so later and invalidate masks on them.
        self.A.sum_duplicates()

    @property
    def width(self) -> int:
        """The number of variables, which is the length of x."""
        return int(self.A.shape[1])

    @property
    def named_columns(self) -> Bools:
        """A mask of the columns of the allocation, and of the variables that the user named."""
        named = np.arange(self.width) < self.n
        for readout in self.variables.values():
            named[readout.matrix.indices] = True
        return named

    @property
    def unnamed_columns(self) -> Bools:
        """A mask of the columns that belong to variables which the user made without a name.

        Columns that were appended after compiling are not marked.
        """
        return np.pad(np.zeros(0, bool) if self.unnamed is None else self.unnamed, (0, self.width))[
            : self.width
        ]

    @property
    def named_rows(self) -> Bools:
        """A mask of the rows whose multipliers enter the price of a named constraint."""
        named = np.zeros(len(self.b), bool)
        for readout in self.named.values():
            named[readout.matrix.indices] = True
        return named

    @property
    def linear_rows(self) -> int:
        """The number of rows that are linear equalities or inequalities."""
        return len(self.b) - sum(cone.size for cone in self.cones)

    @property
    def sections(self) -> Ints:
        """The kind of each row: 0 for an equality, 1 for an inequality, and 2 in a cone."""
        return np.searchsorted([self.equalities, self.linear_rows], np.arange(len(self.b)), "right")

    @property
    def is_smooth(self) -> bool:
        """Whether every nonlinear cone is a `SmoothCone`, so that Newton's method applies."""
        return all(isinstance(cone, SmoothCone) for cone in self.cones)

    def cone_rows(self) -> dict[Cone, Ints]:
        """Map each distinct nonlinear cone to the rows of its copies, of shape (copies, size)."""
        starts: dict[Cone, list[int]] = {}
        row = self.linear_rows
        for cone in self.cones:
            starts.setdefault(cone, []).append(row)
            row += cone.size
        return {cone: np.add.outer(rows, np.arange(cone.size)) for cone, rows in starts.items()}

    def pool_cones(self, by_row: Floats) -> Floats:
        """Replace the entries on each nonlinear cone's rows by their maximum over that cone.

        The rows are on the last axis. Entries on linear rows are unchanged.
        """
        pooled = by_row.copy()
        for rows in self.cone_rows().values():
            pooled[..., rows] = by_row[..., rows].max(axis=-1, keepdims=True)
        return pooled

    @property
    def cone_links(self) -> Sparse:
        """A matrix that links each row to the first row of its cone, and a linear row to itself."""
        rows = np.arange(len(self.b))
        firsts = (-self.pool_cones(-1.0 * rows)).astype(np.int64)
        return sp.csr_array((np.ones(len(rows)), (rows, firsts)), (len(rows), len(rows)))

    @cached_property
    def possible_noise(self) -> PossibleNoise:
        """The coefficients and bounds that may be rounding errors where 0 was meant."""
        return possible_noise(self.A, self.b, self.linear_rows, self.integer)

    def column_bounds(self) -> tuple[Floats, Floats, Ints]:
        """Find each variable's lower and upper bound from the linear rows that hold it alone.

        The third result gives the rows that the bounds come from, as in `tightest_bounds`.
        """
        A = self.A
        single = np.flatnonzero(np.diff(A.indptr[: self.linear_rows + 1]) == 1)
        entries = A.indptr[single]
        return tightest_bounds(self, single, A.indices[entries], A.data[entries], self.width)

    def kappa(self, weights: Floats, z: Floats, noise: Floats | float = 0.0) -> Floats:
        """Compute the multiplier κ = (Aᵀz − w)⁺ of a ≥ 0, of shape (profiles, n).

        An entry that is within rounding error of 0 is set to 0. If a marginal cost was subtracted
        from the weights, `noise` bounds the error that this added.
        """
        cost, size = (z @ self.A)[:, : self.n], (np.abs(z) @ abs(self.A))[:, : self.n]
        return np.where(cost - weights > CANCELLED * size + noise, cost - weights, 0.0)

    def with_whole_allocation(self) -> ConeForm:
        """Return the same form with every bidder's allocation required to be an integer."""
        return replace(self, integer=self.integer | (np.arange(self.width) < self.n))

    def relaxed(self) -> ConeForm:
        """Return the continuous relaxation, in which no variable must be an integer."""
        return replace(self, integer=np.zeros(self.width, bool))

    def prices(self, z: Floats) -> Named[Floats]:
        """Compute each named constraint's price from multipliers z of shape (..., rows)."""
        return _read(self.named, z)

    @cached_property
    def price_map(self) -> Sparse:
        """The sparse matrix that maps z to the prices of all the scalar constraints.

        It has a row for each entry of each named constraint, and gives the real part of a complex
        price.
        """
        empty = sp.csr_array((0, len(self.b)))
        return sp.csr_array(
            sp.vstack([empty, *(price.matrix.real for price in self.named.values())])
        )

    @property
    def entry_names(self) -> list[str]:
        """The name of each scalar constraint, such as "capacity[3]", in `price_map`'s order."""
        named = self.named.items()
        return [entry_name(n, k, p.shape) for n, p in named for k in range(p.matrix.shape[0])]

    def by_name(self, entries: Floats) -> Named[Floats]:
        """Split an array in the order of `price_map` into one for each constraint, in its shape."""
        ends = np.cumsum([price.matrix.shape[0] for price in self.named.values()], dtype=int)
        parts = zip(self.named.items(), np.split(entries, ends), strict=False)
        return Named(
            {n: np.where(p.known, part.reshape(p.shape), np.nan) for (n, p), part in parts}
        )

    def values(self, x: Floats) -> Named[Floats]:
        """Read each named variable's value from points x of shape (..., width)."""
        return _read(self.variables, x, "variable")

    def row_name(self, row: int) -> str:
        """Describe the user's constraint that a row came from, as in "constraint 'capacity[3]'".

        A row that cvxpy added is attributed to the first named constraint that it is linked to
        through auxiliary variables.
        """
        entries, auxiliary = abs(self.A), ~self.named_columns
        reached = np.arange(len(self.b)) == row
        own = self.A[[row]].indices
        while True:
            if found := _first_entry(self.named, reached):
                return f"constraint {found!r}"
            wider = self.pool_cones(reached + entries @ (auxiliary * (reached @ entries))) > 0
            if (wider == reached).all():
                break
            reached = wider
        bound = len(own) == 1 and row < self.linear_rows
        if bound and (found := _first_entry(self.variables, np.arange(self.width) == own[0])):
            return f"the bounds of variable {found!r}"
        return "the definition of the cost, or of a variable"

    def column_name(self, column: int, bidders: Sequence[str]) -> str:
        """Describe a column in the user's terms for a message, as in "variable 'flow[2]'"."""
        if column < self.n:
            return f"allocation of {bidders[column]!r}"
        if found := _first_entry(self.variables, np.arange(self.width) == column):
            return f"variable {found!r}"
        rows = self.A[:, [column]].nonzero()[0]
        return f"a variable in {self.row_name(int(rows[0])) if len(rows) else 'the cost'}"

    def item_name(self, item: int, bidders: Sequence[str]) -> str:
        """Describe the constraint at an index of a residual, which lists rows and then a ≥ 0."""
        if item < len(self.b):
            return self.row_name(item)
        return f"a ≥ 0 of {bidders[item - len(self.b)]!r}"

    def take(self, rows: Ints, equalities: int) -> ConeForm:
        """Return the form with the given rows in that order, the first `equalities` as equalities.

        The list of cones is unchanged, so only linear rows may be left out unless the caller
        updates it.
        """
        named = {
            name: replace(price, matrix=price.matrix[:, rows]) for name, price in self.named.items()
        }
        return replace(self, A=self.A[rows], b=self.b[rows], equalities=equalities, named=named)

    def without_constraint(self, name: str) -> tuple[ConeForm, Floats, float]:
        """Remove the scalar constraint  c·x + constant ≤ 0  that has this name.

        Returns the remaining form, c and the constant.
        """
        select = self.named[name].matrix
        rest = replace(self, named={key: item for key, item in self.named.items() if key != name})
        rest = rest.take(np.delete(np.arange(len(self.b)), select.indices), self.equalities)
        return rest, (select @ self.A).toarray()[0], 0.0 - float((select @ self.b)[0])

    def with_rows(self, G: Sparse, bound: Floats) -> ConeForm:
        """Return the form with the further, unnamed inequalities G x ≤ bound."""
        old, new = len(self.b), len(bound)
        widen = sp.eye_array(old, old + new, format="csr")
        named = {name: price.then(widen) for name, price in self.named.items()}
        A = sp.csr_array(sp.vstack([self.A, sp.csr_array(G)]))
        order = np.insert(np.arange(old), self.linear_rows, np.arange(old, old + new))
        return replace(self, A=A, b=np.r_[self.b, bound], named=named).take(order, self.equalities)

    def keeping_fractions(self, name: str, G: Fractions | None, b: Fractions | None) -> ConeForm:
        """Return the form with a record of the exact `Fraction`s in a constraint G a ≤ b."""
        given = [] if G is None else list(np.ndenumerate(np.atleast_2d(G)))
        given += [] if b is None else [((k, -1), bound) for k, bound in enumerate(b.flat)]
        kept = {(int(at[0]), int(at[1])): x for at, x in given if isinstance(x, Fraction)}
        return replace(self, named=self.named | {name: replace(self.named[name], fractions=kept)})

    def without_infinite_rows(self) -> ConeForm:
        """Drop the inequalities whose bound is +∞. They keep their names, and their price is 0."""
        infinite = np.isposinf(self.b)
        infinite[: self.equalities] = infinite[self.linear_rows :] = False
        return self.take(np.flatnonzero(~infinite), self.equalities) if infinite.any() else self


def _read(
    readouts: Mapping[str, Readout], points: Floats, noun: str = "constraint"
) -> Named[Floats]:
    """Apply each readout to the vectors on the last axis of `points`. The results go by name."""
    flat = points.reshape(int(np.prod(points.shape[:-1])), points.shape[-1])
    return Named(
        {
            name: (readout.matrix @ flat.T).T.reshape(points.shape[:-1] + readout.shape)
            + (0 if readout.known else np.nan)
            for name, readout in readouts.items()
        },
        noun,
    )


def _first_entry(readouts: Mapping[str, Readout], sources: Bools) -> str | None:
    """Name the first entry of a readout that depends on the marked rows or columns, if any."""
    for name, readout in readouts.items():
        for entry in np.flatnonzero(abs(readout.matrix) @ sources)[:1]:
            return entry_name(name, int(entry), readout.shape)
    return None


def tightest_bounds(
    form: ConeForm, rows: Ints, places: Ints, factors: Floats, count: int
) -> tuple[Floats, Floats, Ints]:
    """Find the tightest lower and upper bounds that some linear rows put on `count` quantities.

    The left side of row `rows[k]` is `factors[k]` times the quantity `places[k]`. The first n
    quantities are the allocation, and so at least 0. Returns the lower bounds, the upper bounds,
    and an array of shape (2, count) with the row that gives each bound, or −1.
    """
    bounds, sources = np.full((2, count), np.inf), np.full((2, count), -1)  # of −x and of x
    bounds[0, : form.n] = 0
    for side, sign in enumerate((-1, 1)):
        with np.errstate(over="ignore"):
            limits = sign * form.b[rows] / factors
        applies = (sign * factors > 0) | (rows < form.equalities)
        np.minimum.at(bounds[side], places[applies], limits[applies])
        tightest = applies & (limits == bounds[side, places])
        bounded, first = np.unique(places[tightest], return_index=True)
        sources[side, bounded] = rows[tightest][first]
    return 0.0 - bounds[0], bounds[1], sources


def entry_name(name: str, entry: int, shape: tuple[int, ...]) -> str:
    """Name the entry of an array at a flat index, as in "flow[1, 2]". A scalar keeps its name."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(k) for k in np.unravel_index(entry, shape))}]"


def linear_form(n: int, blocks: Sequence[tuple[str | None, Sparse, Floats | float]]) -> ConeForm:
    """Build the form of the inequalities G x ≤ b from a list of blocks (name, G, b).

    A scalar b makes a scalar constraint, and a block with the name None has no reported price.
    """
    A = sp.csr_array(sp.vstack([sp.csr_array(G, dtype=float) for _, G, _ in blocks]))
    A.eliminate_zeros()
    named, start = {}, 0
    for name, _, bound in blocks:
        size = int(np.size(bound))
        if name is not None:
            rows = sp.eye_array(size, A.shape[0], k=start, format="csr")
            named[name] = Readout(rows, np.shape(bound))
        start += size
    b = np.concatenate([np.ravel(bound) for _, _, bound in blocks]).astype(float)
    return ConeForm(n, A, b, 0, (), named, np.zeros(A.shape[1], bool)).without_infinite_rows()


def intersect(first: ConeForm, second: ConeForm) -> ConeForm:
    """Build the form in which one allocation must satisfy the constraints of both forms.

    Each keeps its own further variables. A name that both use becomes `name_2` in the second.
    """
    n, m1 = first.n, len(first.b)
    A = sp.block_array(
        [[first.A[:, :n], first.A[:, n:], None], [second.A[:, :n], None, second.A[:, n:]]],
        format="csr",
    )
    rows, columns = (sp.eye_array(size, format="csr") for size in A.shape)
    named = _joined(first.named, rows[:m1], second.named, rows[m1:])
    later = columns[np.r_[:n, first.width : A.shape[1]]]
    variables = _joined(first.variables, columns[: first.width], second.variables, later)
    integer = np.r_[first.integer[:n] | second.integer[:n], first.integer[n:], second.integer[n:]]
    section = np.append(first.sections, second.sections)
    b, unnamed = np.r_[first.b, second.b], np.r_[first.unnamed_columns, second.unnamed_columns[n:]]
    stacked = ConeForm(n, A, b, 0, first.cones + second.cones, named, integer, variables, unnamed)
    return stacked.take(np.argsort(section, kind="stable"), first.equalities + second.equalities)


def _joined(
    first: Mapping[str, Readout], early: Sparse, second: Mapping[str, Readout], late: Sparse
) -> dict[str, Readout]:
    """Merge two dicts of readouts, composed with `early` and `late`, and rename any duplicates."""
    joined = {name: item.then(early) for name, item in first.items()}
    for name, item in second.items():
        joined[unused_name(name, joined, second)] = item.then(late)
    return joined


def unused_name(name: str, taken: Container[str], to_come: Container[str]) -> str:
    """Return `name` if it is not `taken`, and else the first free one of `name_2`, `name_3`, ….

    A numbered name must not be among the names `to_come` either.
    """
    unique, copy = name, 1
    while unique in taken or (copy > 1 and unique in to_come):
        copy += 1
        unique = f"{name}_{copy}"
    return unique
