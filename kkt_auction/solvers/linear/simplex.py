"""Solve small linear domains by the compiled simplex, and by HiGHS where that fails its checks."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kkt_auction.solvers.base import (
    Effort,
    ScaledMaximiser,
    fell_back,
    is_packing,
    linear_objective,
)
from kkt_auction.solvers.linear.highs import Highs
from kkt_auction.solvers.linear.lexicographic import UNKNOWN_FACE
from kkt_auction.solvers.shares import ShareCurves
from kkt_auction.solvers.weight_splitting import is_wide
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO

_BOUND_NUDGE = 1e-4  # the perturbation of a bound, relative to that of a row with several variables


class Simplex(ScaledMaximiser):
    """Maximises over a small linear domain by a dense primal simplex that caches its bases."""

    method = "simplex"

    def __init__(self, fallback: Highs, feasible_point: Floats) -> None:
        super().__init__(fallback.checker, fallback.scaling)
        form, self._fallback = self.scaling.form, fallback
        feasible_point = feasible_point / self.scaling.units
        seconds = 1e-7 + 2.5e-9 * form.width * (form.width**2 + 3 * form.A.nnz)
        warm = 3e-9 * form.width**2 + 2e-12 * form.width**4 + 1e-9 * self.form.A.nnz
        # A new basis costs this kernel a dense factorisation, and the parametric simplex only a
        # sparse update.
        self.is_large = seconds > limits.SIMPLEX_PAYMENTS_SECONDS
        search = fallback.effort.search_seconds if self.is_large else None
        self.effort = Effort.of(self.n, seconds, warm, search)

        # Every constraint becomes a row of R x ≤ h: an equality two, and a ≥ 0 one per bidder.
        size = len(form.b)
        signs = sp.vstack(
            [sp.eye_array(size), -sp.eye_array(form.equalities, size), sp.csr_array((form.n, size))]
        ).tocsr()
        R = (signs @ form.A).toarray()
        R[-form.n :, : form.n] = -np.eye(form.n)
        # Bounds go first, so that a variable at its bound is exactly there.
        order = np.argsort(np.count_nonzero(R, axis=1), kind="stable")
        R, self._signs = R[order], signs[order]
        h = self._signs @ form.b

        # An auxiliary column that depends on the others would leave no vertices, so it stays at 0.
        self._columns = np.r_[np.arange(form.n), form.n + _independent(R[:, form.n :].T)]
        point = feasible_point[self._columns]
        if len(point) < form.width:
            point = np.linalg.lstsq(R[:, self._columns], R @ feasible_point)[0]
        R = R[:, self._columns]
        self._start = _vertex_rows(R, h, point)

        random = np.random.default_rng(0)
        self._salts = random.integers(2**62, size=len(h))
        self._bounds = np.stack([h, _nudges(R, h, self._start, random.uniform(1, 2, len(h)))])
        sparse = sp.csr_array(R)
        self._rows = (sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data)

        # The kernel's own checks are relative to each term, so they hold under any scaling. But if
        # its rows or columns may differ from the user's, the checker looks at every answer.
        self._sees_all = len(self._columns) == form.width and self.checker.can_omit(
            self.scaling.omitted, self.scaling.loose
        )
        self.downward_closed = is_packing(form if self._sees_all else self.form)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        kept, multipliers, doubtful = self._run(weights, len(self._columns), len(self._salts))
        x: Floats = np.zeros((len(weights), self.form.width))
        x[:, self._columns] = kept
        x, z = self.scaling.restore(x, (self._signs.T @ multipliers.T).T)
        if not self._sees_all:
            failed = self.checker.error(weights, x, z) > self.tolerance
            doubtful = np.union1d(doubtful, np.flatnonzero(failed))
        if len(doubtful):
            fell_back(len(doubtful))
            x[doubtful], z[doubtful] = self._fallback.solve(weights[doubtful])
        return x, z

    def allocate(self, weights: Floats) -> Floats:
        return self._leading(weights, self.n)

    def optimum(self, weights: Floats) -> Floats:
        return self._leading(weights, self.form.width)

    def _leading(self, weights: Floats, columns: int) -> Floats:
        """Return the first `columns` entries of each profile's optimal x."""
        if not self._sees_all:
            return super().optimum(weights)[:, :columns]
        x, _, doubtful = self._run(weights, columns, 0)
        if np.any((units := self.scaling.units[:columns]) != 1):
            x *= units
        if len(doubtful):
            fell_back(len(doubtful))
            solve = self._fallback.allocate if columns == self.n else self._fallback.optimum
            x[doubtful] = solve(weights[doubtful])
        return x

    def faces(self, weights: Floats) -> tuple[Floats, Ints]:
        """Return the entries of x that the objective covers, and a key for each optimal face."""
        keys, x = np.zeros(len(weights), np.int64), np.zeros_like(linear_objective(self, weights))
        columns = self._columns[self._columns < x.shape[1]]
        kept, _, doubtful = self._run(weights, len(columns), 0, keys)
        x[:, columns] = kept * self.scaling.units[columns]
        keys[doubtful] = UNKNOWN_FACE
        if not self._sees_all:
            keys[(x[:, : self.n] != self.allocate(weights)).any(axis=1)] = UNKNOWN_FACE
        return x, keys

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves | None:
        """Return share curves by the parametric simplex, or None if bisection is quicker."""
        # HiGHS needs many rounds for weights of very different sizes, and the kernel does not.
        if not self.is_large or is_wide(np.abs(self._scaled(finite))):
            return None
        return self._fallback.curves(weights, finite)

    def _scaled(self, weights: Floats) -> Floats:
        """Convert weights to the objective over the kernel's scaled variables."""
        if self.costs:
            return (linear_objective(self, weights) * self.scaling.units)[:, self._columns]
        return weights * self.unit if np.any(self.unit != 1) else weights

    def _run(
        self, weights: Floats, columns: int, rows: int, faces: Ints | None = None
    ) -> tuple[Floats, Floats, Ints]:
        """Run the kernel, and return scaled x, the multipliers, and the indices of failed solves.

        `columns` and `rows` say how many entries of x and of the multipliers are wanted.
        """
        from kkt_auction.solvers.linear.simplex_kernel import maximise

        count = len(weights)
        x, multipliers = np.zeros((count, columns)), np.zeros((count, rows))
        solved = np.zeros(count, bool)
        # One type of array, so one compilation.
        gains = np.require(self._scaled(weights), requirements=["C", "W"])
        answers = (x, multipliers, np.zeros(0, np.int64) if faces is None else faces, solved)
        maximise(self._rows, self._bounds, self._salts, self._start, self.n, gains, *answers)
        return x, multipliers, np.flatnonzero(~solved)


def _independent(rows: Floats) -> Ints:
    """Return the indices of a largest linearly independent set of rows, by QR with pivoting."""
    if not rows.size:
        return np.zeros(0, np.int64)
    triangular, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangular))
    return np.sort(order[: np.count_nonzero(pivots > ROUNDING * pivots[0])]).astype(np.int64)


def _is_tight(R: Floats, h: Floats, x: Floats) -> Ints:
    """Return the indices of the rows of R x ≤ h that are active at x."""
    return np.flatnonzero(h - R @ x <= SOLVER_ZERO * (np.abs(h) + np.abs(R).sum(axis=1)))


def _vertex_rows(R: Floats, h: Floats, x: Floats) -> Ints:
    """Move from a feasible point to a vertex of R x ≤ h, and return a basis of active rows there.

    If rounding defeats this, the basis is a wrong one, which the kernel detects.
    """
    width = R.shape[1]
    for _ in range(width + 1):
        tight = _is_tight(R, h, x)
        basis = tight[_independent(R[tight])]
        if len(basis) == width:
            break
        direction = np.linalg.svd(np.vstack([R[basis], np.zeros(width)]))[2][-1]
        rates = R @ direction
        rates[tight] = 0
        moving = np.flatnonzero(np.abs(rates) > ROUNDING)
        if len(moving):
            steps = (h - R @ x)[moving] / rates[moving]
            x = x + steps[np.abs(steps).argmin()] * direction
    return np.pad(basis, (0, width - len(basis)))


def _nudges(R: Floats, h: Floats, start: Ints, generic: Floats) -> Floats:
    """Choose the perturbation of h, in units of ε, that removes degeneracy.

    The basis `start` stays feasible. Rows with several variables are loosened far more than bounds.
    Where prices are not unique, this picks the low ones on such rows, which is what loosening those
    rows would really gain.
    """
    nudges = generic * np.where(np.count_nonzero(R, axis=1) > 1, 1, _BOUND_NUDGE)
    vertex, shift = np.linalg.lstsq(R[start], np.column_stack([h, nudges])[start])[0].T
    degenerate = np.setdiff1d(_is_tight(R, h, vertex), start)
    nudges[degenerate] += np.maximum(R[degenerate] @ shift, 0)
    return nudges
