"""Choose how a maximiser's price ranges are found, and find them for a batch of its answers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.rows import with_bounds
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.duals.library import farthest_moves
from kkt_auction.solvers.duals.normals import (
    CORNER,
    NormalCones,
    Optima,
    normal_cones,
    row_units,
)
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ERROR, SOLVER_ZERO

#: For linear and for curved domains: the relative slack that counts as 0, and the relative error of
#: a normal.
TIGHT, NOISE = {False: 1e-10, True: 1e-8}, {False: SOLVER_ZERO, True: 10 * SOLVER_ERROR}


@dataclass(frozen=True, eq=False)
class _System:
    """The matrices from which price ranges are computed.

    `rows` has the form's rows and then a ≥ 0, with scaled columns. `prices` maps their multipliers
    to the prices of the named constraints.
    """

    form: ConeForm
    rows: Sparse
    prices: Sparse

    @staticmethod
    def of(form: ConeForm, A: Sparse, units: Floats) -> _System:
        rows = sp.csr_array(with_bounds(A, form.n) @ sp.diags_array(units))
        rows.eliminate_zeros()
        return _System(form, rows, form.price_map @ sp.eye_array(len(form.b), rows.shape[0]))

    @cached_property
    def _compressed(self) -> tuple[tuple[Ints, Ints, Floats], ...]:
        """The transposed rows and the price map as CSR arrays for the kernel, with unit rows."""
        lines = (
            sp.csr_array(matrix @ sp.diags_array(1 / self._units))
            for matrix in (self.rows.T, self.prices)
        )
        return tuple((m.indptr.astype(np.int64), m.indices.astype(np.int64), m.data) for m in lines)

    @cached_property
    def _units(self) -> Floats:
        return row_units(self.form, self.rows)

    @cached_property
    def _single(self) -> Ints:
        """The column of each linear row that has one entry, and −1 for every other row."""
        single = np.diff(self.rows.indptr) == 1
        single[self.form.linear_rows : len(self.form.b)] = False
        return np.where(single, np.append(self.rows.indices, 0)[self.rows.indptr[:-1]], -1).astype(
            np.int64
        )

    def by_kernel(self, normals: NormalCones) -> tuple[Floats, Bools]:
        """Compute how far each price can fall and rise, and mark the profiles left to the library.

        The kernel leaves the multipliers at a cone's corner unconstrained. Its answer is kept for
        such a profile only if no price can move even so.
        """
        from kkt_auction.solvers.duals.kernel import ranges

        form, roles, units = self.form, normals.roles, self._units
        linear = np.ones(len(units), bool)
        linear[form.linear_rows : len(form.b)] = False
        # A linear generator is its row, scaled so that the largest entry is 1.
        mixes = (
            np.where(linear | (roles == CORNER), 1, normals.mix * units)
            if form.cones
            else np.ones((1, len(units)))
        )
        starts = normals.start * np.where(linear, units, 1)
        moves, solved = np.zeros((2, len(roles), self.prices.shape[0])), np.zeros(len(roles), bool)
        (columns, prices), noise = self._compressed, NOISE[bool(form.cones)]
        ranges(
            columns,
            prices,
            self._single,
            roles.copy("C"),
            mixes.copy("C"),
            starts.copy("C"),
            noise,
            limits.TABLEAU_ENTRIES,
            moves,
            solved,
        )
        if form.cones:
            solved &= ~((roles == CORNER).any(axis=1) & moves.any(axis=(0, 2)))
        return moves, ~solved


class Ranger:
    """Computes the lowest and highest optimal price of each entry of the named constraints.

    If the library is quick enough for the expected number of `profiles`, no kernel is loaded.
    """

    def __init__(self, maximiser: Maximiser, profiles: int) -> None:
        self._maximiser = maximiser
        each = self._library_seconds(maximiser.form.price_map.shape[0])
        quick = profiles <= limits.LIBRARY_RANGES_SECONDS / each
        self._compiled = not quick and not maximiser.library_only

    def ranges(self, weights: Floats, x: Floats, z: Floats, absent: Bools | None = None) -> Floats:
        """Return the price ranges at the optima x and z, with shape (2, profiles, prices).

        The weights of the bidders who are `absent` are only penalties, and do not limit the prices.
        """
        maximiser = self._maximiser
        given = weights if absent is None else np.where(absent, -np.inf, weights)
        if (closed := maximiser.price_ranges(given)) is not None:
            return closed
        system, normals = self._normals(weights, x, z, np.isneginf(given))
        moves, left = self._moves(system, normals)
        for profile in np.flatnonzero(left):
            found = normals.generators(int(profile))
            moves[:, profile] = farthest_moves(system.rows, found, system.prices, NOISE[True])
        return ends((maximiser.form.price_map @ z.T).T, moves, NOISE[bool(maximiser.form.cones)])

    def seconds(self, weights: Floats) -> float:
        """Estimate the time to find one profile's price ranges, from typical weights."""
        maximiser = self._maximiser
        x, z = maximiser.solve(weights)
        size = sum(maximiser.form.A.shape)
        if maximiser.price_ranges(weights) is not None:
            return 5e-8 * size
        system, normals = self._normals(weights, x, z, np.zeros(weights.shape, bool))
        moves, left = self._moves(system, normals)
        varying = np.count_nonzero(moves) / len(weights) if self._compiled else moves.shape[2]
        tight = np.count_nonzero(normals.roles) / len(weights)
        kernel = 5e-8 * size + 1e-9 * tight**2 + 5e-9 * tight * varying
        return kernel + float(left.mean()) * self._library_seconds(varying)

    def _library_seconds(self, prices: float) -> float:
        return float(4e-3 + prices * (2e-4 + 1e-6 * sum(self._maximiser.form.A.shape)))

    def _moves(self, system: _System, normals: NormalCones) -> tuple[Floats, Bools]:
        """Return how far each price can fall and rise, and the profiles left to the library."""
        if self._compiled:
            return system.by_kernel(normals)
        count = len(normals.roles)
        return np.zeros((2, count, system.prices.shape[0])), np.ones(count, bool)

    @cached_property
    def _system(self) -> _System:
        maximiser = self._maximiser
        A = maximiser.checker.denoised.A - maximiser.scaling.omitted
        return _System.of(maximiser.form, A, maximiser.scaling.units)

    def _normals(
        self, weights: Floats, x: Floats, z: Floats, absent: Bools
    ) -> tuple[_System, NormalCones]:
        """Return the rows to range over, and the normal cones at these optima."""
        maximiser, checker = self._maximiser, self._maximiser.checker
        if maximiser.ranks:  # only slots with equal rates come this far
            form, x, z = _in_rank_order(maximiser.ranks.rates, weights, z)
            system = _System.of(form, form.A, np.ones(form.n))
            slack, size = np.hstack([form.b - x @ form.A.T, x]), np.full(z.shape, form.b[-1] or 1)
            optima = Optima(slack, size, z, 0 * z, np.zeros(z.shape, bool))
            return system, normal_cones(form, optima, ROUNDING)
        (slack, size, _), a = checker.slack(x), x[:, : maximiser.n]
        slack[:, checker.scales.noise_rows] = np.inf
        z = np.hstack([z, checker.kappa(weights, x, z)])
        size = np.hstack([size, np.broadcast_to(maximiser.least_units, a.shape)])
        share = (z != 0) * maximiser.tolerance  # a vertex has exact zeros
        if maximiser.curved:
            share = np.minimum(np.abs(z) * size / checker.stake(weights, x)[:, None], NOISE[True])
        waived = np.hstack([np.zeros(slack.shape, bool), absent])
        optima = Optima(np.hstack([slack, a]), size, z, share, waived)
        return self._system, normal_cones(maximiser.form, optima, TIGHT[maximiser.curved])


def ends(prices: Floats, moves: Floats, tolerance: float) -> Floats:
    """Compute the ends of the ranges from the prices and how far each can fall and rise.

    A move or an end that is below `tolerance` times the price is the solver's noise, and becomes 0.
    """
    noise = tolerance * np.abs(prices)
    found = prices + np.where(moves <= noise, 0, moves) * np.reshape(
        [-1, 1], (2,) + (1,) * prices.ndim
    )
    return np.where(np.abs(found) <= noise, 0.0, found)


def _in_rank_order(rates: Floats, weights: Floats, z: Floats) -> tuple[ConeForm, Floats, Floats]:
    """Restate positions over the sorted allocation; return that form, its x, and z followed by κ.

    The rows of sponsored positions are too many to write out. These limit the sums of the first k,
    and require a_k ≥ a_{k+1}. One loser stands for all.
    """
    slots = z.shape[1]
    n = min(len(rates), slots + 1)
    sums = np.tri(slots, n)
    sums[-1] = 1
    steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    form = linear_form(n, [("slots", sums, rates[:slots].cumsum()), (None, steps, np.zeros(n - 1))])
    ranked = np.sort(weights)[:, ::-1][:, :n]
    duals = np.hstack([z, np.zeros((len(z), n - 1)), np.maximum(z @ sums - ranked, 0)])
    return form, rates[:n] * (ranked >= 0), duals
