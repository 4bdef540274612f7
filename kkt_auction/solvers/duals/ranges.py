"""Choose how a maximiser's price ranges are found, and find them for a batch of its answers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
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
from kkt_auction.solvers.duals.positions import in_rank_order
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ERROR, SOLVER_ZERO

#: By whether answers are curved: the relative slack that is none, and the error of a normal.
TIGHT, NOISE = {False: 1e-10, True: 1e-8}, {False: SOLVER_ZERO, True: 10 * SOLVER_ERROR}


@dataclass(frozen=True, eq=False)
class _System:
    """Rows followed by a ≥ 0, with columns in a solver's units, and the prices that they make."""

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
        single = np.diff(self.rows.indptr) == 1
        single[self.form.linear_rows : len(self.form.b)] = False
        return np.where(single, np.append(self.rows.indices, 0)[self.rows.indptr[:-1]], -1).astype(
            np.int64
        )

    def by_kernel(self, normals: NormalCones) -> tuple[Floats, Bools]:
        """The moves, and which profiles are left to the library.

        The kernel lets a corner's multipliers be anything. If no price moves even so, none can.
        """
        from kkt_auction.solvers.duals.kernel import ranges

        form, roles, units = self.form, normals.roles, self._units
        linear = np.ones(len(units), bool)
        linear[form.linear_rows : len(form.b)] = False
        # A linear generator is its row at unit length.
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
    """The lowest and highest optimal price of each entry of the named constraints, in order.

    If the library is quick for so many `profiles`, no kernel of ours is loaded.
    """

    def __init__(self, maximiser: Maximiser, profiles: int) -> None:
        self._maximiser = maximiser
        each = self._library_seconds(maximiser.form.price_map.shape[0])
        quick = profiles <= limits.LIBRARY_RANGES_SECONDS / each
        self._compiled = not quick and not maximiser.library_only

    def ranges(self, weights: Floats, x: Floats, z: Floats, absent: Bools | None = None) -> Floats:
        """(2, profiles, prices). The weights of those who are `absent` are only penalties."""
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
        """Roughly what one profile costs, given some typical ones."""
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
        maximiser, checker = self._maximiser, self._maximiser.checker
        if maximiser.ranks:  # only slots with equal rates come this far
            form, x, z = in_rank_order(maximiser.ranks.rates, weights, z)
            system = _System.of(form, form.A, np.ones(form.n))
            slack, size = np.hstack([form.b - x @ form.A.T, x]), np.full(z.shape, form.b[-1] or 1)
            optima = Optima(slack, size, z, 0 * z, np.zeros(z.shape, bool))
            return system, normal_cones(form, optima, ROUNDING)
        (slack, size), a = checker.slack_and_size(x), x[:, : maximiser.n]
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
    """The ranges around these prices, without what the solver's error alone would make of them."""
    noise = tolerance * np.abs(prices)
    found = prices + np.where(moves <= noise, 0, moves) * np.reshape(
        [-1, 1], (2,) + (1,) * prices.ndim
    )
    return np.where(np.abs(found) <= noise, 0.0, found)
