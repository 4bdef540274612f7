"""Find the implied equalities: the inequalities that hold with equality on the whole domain.

A plant that is out of service has 0 ≤ g ≤ 0. The multipliers of those two rows can grow together
without limit, and an interior-point method returns any such pair. Only their difference means
anything. So the multipliers are moved, without changing Aᵀz or b·z, until the rows with a nonzero
multiplier are linearly independent.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import components, row_maxima
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import ROUNDING, SCALE_FLOOR

_DEPENDENT = 1e-10  # a combination of unit-sized rows that is this small counts as 0
_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class ImpliedEqualities:
    """The written and implied equalities of a domain, with the linear dependencies among them.

    Rows are numbered as in the form, followed by the bounds a ≥ 0.
    """

    point: Floats  # a point that satisfies the linear rows to rounding error
    _rows: Ints  # the equalities, written and implied
    _implied: Bools  # which of those were written as inequalities
    _matrix: Sparse  # their coefficients, in units near 1
    _scales: Floats  # the factor by which each row was multiplied
    _units: Floats
    _ray: Floats  # multipliers y with Aᵀy = 0 that are positive on the implied equalities
    #: For each group of dependent rows: its indices in `_rows`, and a basis of the y with Aᵀy = 0.
    _groups: tuple[tuple[Ints, Floats], ...]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def net(self, z: Floats) -> Floats:
        """Cancel the multipliers of opposing implied equalities, without changing Aᵀz or b·z.

        Both `z` and the result have shape (profiles, rows).
        """
        z = z.copy()
        for indices, null in self._groups:
            rows, scales = self._rows[indices], self._scales[indices]
            z[:, rows] = _basic(z[:, rows] / scales, null, self._implied[indices]) * scales
        return z

    def exact(self, x: Floats) -> Floats:
        """Set each variable that the equalities fix to its exact value, in each row of `x`."""
        return np.where(self._fixed, self.point, x) if self else x

    @cached_property
    def _fixed(self) -> Bools:
        """A mask of the variables that take one value on the whole domain."""
        return self.constant(sp.eye_array(len(self.point), format="csr"))

    def constant(self, L: Sparse) -> Bools:
        """Test, for each row of L, whether the equalities make L x constant on the domain."""
        return is_determined(L @ sp.diags_array(self._units), self._matrix)

    def multipliers(self, gradient: Floats, height: int) -> Floats:
        """Compute optimal multipliers for a linear objective that is constant on the domain.

        They solve Aᵀz − κ = `gradient` with the right signs, where κ belongs to a ≥ 0. The result
        holds z and then κ, `height` entries in all.
        """
        y = _least_squares(self._matrix, gradient * self._units)
        y += self._ray * (-y[self._implied] / self._ray[self._implied]).max(initial=0)
        z = np.zeros((1, height))
        z[0, self._rows] = y * self._scales
        z = self.net(z)[0]
        noise = np.abs(z[self._rows] / self._scales) <= ROUNDING * np.abs(y).max(initial=0)
        z[self._rows[noise]] = 0
        return np.asarray(z)


def is_determined(L: Sparse, equalities: Sparse) -> Bools:
    """Test, for each row of L, whether the equalities fix the value of L x.

    They do if the row is orthogonal to a random direction in their null space. The coefficients of
    the equalities must be scaled to about 1.
    """
    generic = np.random.default_rng(0).uniform(1, 2, L.shape[1])
    direction = generic - equalities.T @ _least_squares(equalities, generic)
    return np.asarray(np.abs(L @ direction) <= _DEPENDENT * (abs(L) @ generic))


def implied_equalities(form: ConeForm, units: Floats) -> ImpliedEqualities:
    """Find the implied equalities among the form's linear rows and a ≥ 0, by two linear programs.

    `units` has the scale of each variable. Cones that have an interior point imply no others.
    """
    indices = np.r_[: form.linear_rows, len(form.b) : len(form.b) + form.n]
    A = sp.csr_array(sp.vstack([form.A, -sp.eye_array(form.n, form.width)]))[indices]
    A, b = sp.csr_array(A @ sp.diags_array(units)), np.append(form.b, np.zeros(form.n))[indices]
    sizes = row_maxima(abs(A))
    scales = 1 / np.where(sizes > 0, sizes, 1)
    A, b = sp.csr_array(sp.diags_array(scales) @ A), b * scales
    A.data[np.abs(A.data) <= ROUNDING] = 0
    A.eliminate_zeros()
    signed = indices >= form.equalities
    program = _program(A, b, form.equalities)
    point, held, ray = np.nan * units, np.zeros(len(b), bool), 0 * b
    if program.maximise(np.zeros(form.width)) == "kOptimal":
        point = program.solution()[0]
        point[np.abs(point) <= ROUNDING * SCALE_FLOOR * np.abs(point).max()] = 0
        held, ray = _never_slack(A, b, signed, point)
    rows = np.flatnonzero(held | ~signed)
    groups = _dependent_groups(A[rows], signed[rows]) if held.any() else ()
    return ImpliedEqualities(
        point * units, indices[rows], signed[rows], A[rows], scales[rows], units, ray[rows], groups
    )


def _never_slack(A: Sparse, b: Floats, signed: Bools, point: Floats) -> tuple[Bools, Floats]:
    """Return a mask of the implied equalities, and multipliers y that prove them to be so.

    They are among the rows that are active at any feasible `point`. A y with Aᵀy = 0 on those rows,
    and y ≥ 0 on the inequalities, leaves no slack where it is positive. Such y form a cone, so one
    linear program finds a y that is at least 1 wherever any is positive.
    """
    held, ray = np.zeros(len(b), bool), np.zeros(len(b))
    sizes = np.abs(b) + abs(A) @ (np.abs(point) + SCALE_FLOOR * np.abs(point).max())
    tight = np.flatnonzero(~signed | (b - A @ point <= ROUNDING * sizes))
    own = sp.eye_array(len(tight), format="csr")[signed[tight]]
    count, same = own.shape[0], sp.eye_array(own.shape[0])
    if not count:
        return held, ray
    # The unknowns are y, and t with 0 ≤ t ≤ min(y, 1).
    rows = sp.block_array([[A[tight].T, None], [-own, same], [None, -same], [None, same]])
    program = _program(rows, np.r_[np.zeros(A.shape[1] + 2 * count), np.ones(count)], A.shape[1])
    if program.maximise(np.r_[np.zeros(len(tight)), np.ones(count)]) == "kOptimal":
        ray[tight], t = np.split(program.solution()[0], [len(tight)])
        held[tight[signed[tight]]] = t > 0.5
    return held, ray


def _program(A: Sparse, b: Floats, equalities: int) -> LinearProgram:
    """Build a linear program over free x with A x ≤ b, whose first rows are equalities."""
    form = ConeForm(0, sp.csr_array(A), b, equalities, (), {}, np.zeros(A.shape[1], bool))
    return LinearProgram(form, presolve="on")


def _dependent_groups(A: Sparse, implied: Bools) -> tuple[tuple[Ints, Floats], ...]:
    """Split the linearly dependent rows into groups that share no variable.

    For each group with an implied equality, return its rows and a basis of the y with Aᵀy = 0.
    """
    # A row that has the only entry of some column is independent of the others.
    pattern, rows = (A != 0).astype(float), np.arange(A.shape[0])
    while (alone := pattern[rows] @ (pattern[rows].sum(axis=0) == 1) > 0).any():
        rows = rows[~alone]
    labels, groups = components(pattern[rows])[: len(rows)], []
    for label in np.unique(labels[implied[rows]]):
        indices = rows[labels == label]
        part = A[indices]
        null = scipy.linalg.null_space(part[:, np.unique(part.indices)].toarray().T, _DEPENDENT)
        # Leave out the combinations of written equalities alone.
        _, spans, turn = np.linalg.svd(null[implied[indices]], full_matrices=False)
        groups.append((indices, null @ turn[spans > _DEPENDENT].T))
    return tuple(groups)


@np.errstate(divide="ignore", invalid="ignore")
def _basic(z: Floats, null: Floats, signed: Bools) -> Floats:
    """Reduce each row of multipliers to a basic solution, as in Carathéodory's theorem.

    We move along each column of `null` until an entry that must stay non-negative (`signed`)
    reaches 0. That entry is then eliminated from the remaining null vectors, so that it stays 0.
    """
    profiles, vectors = np.arange(len(z)), np.tile(null.T[:, None], (1, len(z), 1))
    z = np.where(signed, np.maximum(z, 0), z)
    while len(vectors):
        y, vectors = vectors[0], vectors[1:]
        y[np.abs(y) <= _DEPENDENT * np.abs(y).max(axis=1, keepdims=True)] = 0
        y *= np.where((y * signed).sum(axis=1, keepdims=True) < 0, -1, 1)
        lengths = np.where(signed & (y > 0), z / y, np.inf)
        first = profiles, lengths.argmin(axis=1)
        move = lengths[first][:, None] * y
        z = np.where(np.abs(z - move) > ROUNDING * np.abs(move), z - move, 0)
        vectors = vectors - (vectors[:, *first] / y[first])[..., None] * y
    return z


def _least_squares(A: Sparse, target: Floats) -> Floats:
    """Minimise ‖Aᵀy − target‖ over y, where the rows of A may be dependent.

    The regularised augmented system is solved by sparse LU with iterative refinement.
    """
    from scipy.sparse.linalg import splu

    height, width = A.shape
    y = np.zeros(height)
    if height:
        system = sp.block_array([[sp.eye_array(width), A.T], [A, -ROUNDING * sp.eye_array(height)]])
        factors = splu(sp.csc_array(system))
        for _ in range(_REFINEMENTS):
            y += factors.solve(np.append(target - A.T @ y, np.zeros(height)))[width:]
    return y
