"""Find a bidder's share at its other weights by the parametric simplex method.

From the profile's optimal basis, a few pivots of a compiled simplex lead from each weight to the
next; we call that sequence a *walk*. Both ends of every step of the share are then checked like any
other answer, and convexity covers the weights between them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from kkt_auction.solvers.base import ScaledMaximiser, fitting_profiles, linear_objective
from kkt_auction.solvers.libraries.highs import BoundedForm
from kkt_auction.solvers.linear.lexicographic import Face
from kkt_auction.solvers.shares import Ranging
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import CANCELLED, TIE

if TYPE_CHECKING:
    from kkt_auction.solvers.linear.parametric_kernel import Etas, Factors, Matrix

# A weight must differ from a price by far more than the tolerance of the check.
_BESIDE_OWN, _BESIDE_LARGEST = 1e-6, 1e-8
_WIDE = 1e6  # beyond this ratio of weights, the kernel cannot tell a small one from a tie
_PIVOTS, _ETA_ENTRIES = 5_000, 2**21  # the limits for one walk


def cost_ranging(maximiser: ScaledMaximiser, weights: Floats, x: Floats, z: Floats) -> Ranging:
    """Find for each share an interval of its bidder's weight over which it is constant.

    x and z are the checked answers at the (profiles, n) weights. A bidder's price is Aᵀz over the
    rows with several variables. A share at its upper bound stays there while the weight is above
    that price, and one at its lower bound while it is below. Other intervals are empty.
    """
    n = maximiser.n
    lower, upper = (bounds[:n] for bounds in maximiser.checker.bounds)
    # Bounds on a single variable are not part of the price.
    shared = z * (np.diff(maximiser.form.A.indptr) > 1)
    price, share = (maximiser.form.A.T @ shared.T).T[:, :n], x[:, :n]
    margin = _beside(weights, maximiser.unit)
    at_top = (share >= upper - TIE * maximiser.least_units) & (weights > price + margin)
    at_bottom = (share <= lower + TIE * maximiser.least_units) & (weights < price - margin)
    low = np.where(at_top, price + margin, np.where(at_bottom, -np.inf, weights))
    high = np.where(at_bottom, price - margin, np.where(at_top, np.inf, weights))
    return Ranging(share, low, high)


def _beside(weights: Floats, unit: Floats) -> Floats:
    """Return the margin by which each weight must differ from a price not to count as a tie."""
    largest = np.maximum(weights * unit, 0).max(axis=1, keepdims=True)
    return np.asarray(np.maximum(_BESIDE_OWN * np.abs(weights), _BESIDE_LARGEST * largest / unit))


@dataclass(frozen=True, eq=False)
class Start:
    """An optimal basis with its LU factors, from which the parametric simplex starts.

    The rows of `matrix` and the basic variables in `head` are in the order of the factors.
    """

    matrix: tuple[Matrix, Matrix]
    factors: Factors
    head: Ints
    x: Floats  # the values of the columns and then of the rows, in the same order as the duals
    duals: Floats
    scale: float  # the largest weight, which the duals are divided by


def start_at(face: Face, weights: Floats) -> Start | None:
    """Solve one profile of scaled weights by HiGHS, and factorise its optimal basis.

    The result is None if no weight is positive, or if HiGHS gives no usable basis.
    """
    from scipy.sparse.linalg import splu

    A = face.program.bounded.A
    x, duals = face.any_optimum(weights)
    if not A.nnz or np.isnan(x[0]) or weights.max() <= 0:
        return None
    matrix, head = sp.hstack([A, -sp.eye_array(A.shape[0])], format="csc"), face.program.basis()
    try:
        lu = splu(matrix[:, head])
    except RuntimeError:  # singular
        return None
    matrix, head = matrix[np.argsort(lu.perm_r)], head[np.argsort(lu.perm_c)]
    level, lower, upper = np.append(x, A @ x), face.program.lower, face.program.upper
    # A nonbasic variable lies exactly on a bound, unless it has none.
    nearest = np.where(level - lower < upper - level, lower, upper)
    nearest[head], duals[head] = np.inf, 0
    factors = (_triangle(lu.L), _triangle(lu.U), _triangle(lu.U.T), _triangle(lu.L.T))
    by_column_and_row = (_arrays(matrix), _arrays(matrix.tocsr()))
    level, scale = np.where(np.isfinite(nearest), nearest, level), float(weights.max())
    return Start(by_column_and_row, factors, head, level, duals / scale, scale)


def _arrays(matrix: Sparse) -> Matrix:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def _triangle(matrix: Sparse) -> Matrix:
    """Store a triangular matrix by compressed columns, each with its diagonal entry first."""
    starts, rows, entries = _arrays(sp.csc_array(matrix))
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    order = np.argsort(2 * columns + (rows != columns), kind="stable")
    return starts, rows[order], entries[order]


@dataclass(frozen=True, eq=False)
class ParametricSimplex:
    """Finds bidders' shares at other weights by pivoting from each profile's optimal basis.

    `weights` are finite, with a penalty for each bidder who is `absent`. `starts` has the basis of
    each profile, or None.
    """

    maximiser: ScaledMaximiser
    bounded: BoundedForm
    weights: Floats
    absent: Bools
    starts: Sequence[Start | None]

    def __call__(
        self, profiles: Ints, bidders: Ints, targets: Sequence[Floats]
    ) -> list[Floats | None]:
        """Return each bid's checked shares at its `targets`, which lead away from its own weight.

        The entry is None for a bid whose walk failed or did not pass the check.
        """
        etas = (
            np.zeros(_PIVOTS, np.int64),
            np.empty(_ETA_ENTRIES, np.int64),
            np.empty(_ETA_ENTRIES),
        )
        checked_at_once = max(1, limits.BATCH_ENTRIES // (8 * len(self.bounded.lower)))
        found: list[Floats | None] = []
        waiting: list[tuple[int, Floats]] = []
        for bid, question in enumerate(
            zip(profiles.tolist(), bidders.tolist(), targets, strict=True)
        ):
            shares, certificates = self._walk(etas, *question)
            found.append(shares)
            waiting += [(bid, certificate) for certificate in certificates]
            if waiting and (len(waiting) >= checked_at_once or bid == len(targets) - 1):
                bids, rows = map(np.array, zip(*waiting, strict=True))
                for failed in bids[~self._passes(profiles[bids], bidders[bids], rows)]:
                    found[failed] = None
                waiting = []
        return found

    def _walk(
        self, etas: Etas, profile: int, bidder: int, targets: Floats
    ) -> tuple[Floats | None, Floats]:
        """Run the compiled parametric simplex for one bid, and return its shares and certificates.

        A certificate is a row with a weight, x and the duals. The shares are None on failure.
        """
        from kkt_auction.solvers.linear.parametric_kernel import walk

        start, unit, size = self.starts[profile], self.maximiser.unit, len(self.bounded.lower)
        certificates = np.empty(
            (min(len(targets), fitting_profiles(self.maximiser.form)), 1 + 2 * size)
        )
        if start is None:
            return None, certificates[:0]
        bounds, costs = np.stack([self.bounded.lower, self.bounded.upper]), np.zeros((3, size))
        bounds[1, np.flatnonzero(self.absent[profile] & (np.arange(len(unit)) != bidder))] = 0
        costs[0], shares = start.duals, np.empty(len(targets))
        weights = self.weights[profile] * unit / start.scale
        targets = targets * unit[bidder] / start.scale
        gains = self.maximiser.scaling.objective(
            linear_objective(self.maximiser, self.weights[[profile]])
        )
        sizes = np.abs(np.append(gains / start.scale, targets))
        state = (bounds, start.head.copy(), start.x.copy(), costs)
        narrow = not ((sizes > 0) & (sizes < 1 / _WIDE)).any()
        question = (bidder, weights[bidder], targets, narrow)
        count = walk(start.matrix, start.factors, etas, *state, *question, shares, certificates)
        if count < 0:
            return None, certificates[:0]
        certificates[:count, 0] *= start.scale / unit[bidder]
        certificates[:count, 1 + size :] *= start.scale
        return np.where(shares > CANCELLED, shares, 0) * unit[bidder], certificates[:count]

    def _passes(self, profiles: Ints, bidders: Ints, certificates: Floats) -> Bools:
        """Test whether each certificate satisfies the KKT conditions in the user's units."""
        maximiser, size = self.maximiser, len(self.bounded.lower)
        x, duals = certificates[:, 1 : 1 + maximiser.form.width], certificates[:, 1 + size :]
        absent = self.absent[profiles]
        absent[np.arange(len(absent)), bidders] = False
        duals[:, : maximiser.n][absent] = 0
        x, z = maximiser.scaling.restore(
            np.where(np.abs(x) > CANCELLED, x, 0), self.bounded.multipliers(duals)
        )
        weights = self.weights[profiles]
        if absent.any():  # an absent bidder may have any weight at which it gets nothing
            prices = (maximiser.form.A.T @ z.T).T[:, : maximiser.n]
            weights = np.where(absent, np.minimum(weights, prices), weights)
        weights[np.arange(len(weights)), bidders] = certificates[:, 0]
        return maximiser.checker.error(weights, x, z) <= maximiser.tolerance
