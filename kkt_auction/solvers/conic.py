"""Nonlinear domains: Clarabel, with only the cost vector changed between profiles.

An interior-point method ends near the centre of the optimal face, a function of w alone. Every
answer is polished by Newton's method where the boundary is smooth, and then checked.
"""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np

from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.solvers.base import ScaledMaximiser, failure, fallback_scalings
from kkt_auction.solvers.clarabel import UNSERVED, ConeProgram
from kkt_auction.solvers.polish import can_polish, polish
from kkt_auction.solvers.wide import solve_wide
from kkt_auction.support.arrays import Floats, Ints

#: Clarabel's settings, tried in turn on the profiles that still fail the check.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.5, "static_regularization_constant": 1e-11}
    | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13),
)
NO_INTERIOR = (
    "The domain's nonlinear constraints have no interior point, so multipliers may not exist and "
    "allocations are rough: errors of 1e-4 are usual, and flat boundaries give more. Loosen the "
    "constraints, or write the tight part as linear equalities."
)
_ROUNDING = 1e-12  # what Newton's method leaves, and the error that it cannot better
_REFOCUS = (2.0**-10, 2.0**20)  # how far one profile's own units may stray from the domain's


class Conic(ScaledMaximiser):
    method = "Clarabel"
    curved = True
    # Where a_1 ≤ √a_0, a huge penalty would push a_0 below any threshold while a_1 stays above it.
    _zero, _penalty_rounds = UNSERVED, 4

    def __init__(self, judge: Judge, scaling: Scaling, has_interior: bool) -> None:
        super().__init__(judge, scaling)
        form = self.form
        self.no_multipliers = None if has_interior else NO_INTERIOR
        self.tolerance = 1e-7 if has_interior else 1e-4
        dense = sum(cone.size**2 for cone in form.cones if cone.kind == "psd")
        self.seconds = 4e-5 + 5e-6 * (form.A.nnz + len(form.b) + dense) + 2e-6 * form.width**1.5

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        form, n, unit = self.form, self.n, self.unit
        if not len(weights):
            return np.zeros((0, form.width)), np.zeros((0, len(form.b)))
        # First suppose that no bidder with w ≤ 0 is served. Profiles that differ only in those
        # weights then share a solve, and a hugely negative weight never reaches the solver.
        size = np.maximum((weights * unit).max(axis=1, keepdims=True), 0)
        hopeless = weights <= 0
        x, z = self._solve_distinct(
            np.where(hopeless, -1 / unit, weights / np.where(size > 0, size, 1))
        )
        z *= size
        reduced = ((form.A.T @ z.T).T[:, :n] - weights) * unit
        wrong = hopeless & ((x[:, :n] > 0) | (reduced < -UNSERVED * size))
        again = np.flatnonzero(
            wrong.any(axis=1) | (self.judge.error(weights, x, z) > self.tolerance)
        )
        if len(again):
            x[again], z[again] = self._solve_distinct(weights[again])
            errors = self.judge.error(weights[again], x[again], z[again])
            for row in again[errors > 10 * self.tolerance][:1]:
                raise failure("Clarabel", weights[row])
        return x, z

    def _solve_distinct(self, weights: Floats) -> tuple[Floats, Floats]:
        distinct, place = np.unique(weights, axis=0, return_inverse=True)
        x, z = solve_wide(self._best_effort, distinct, self.unit, self.judge.error)
        return x[place], z[place]

    def _best_effort(self, weights: Floats) -> tuple[Floats, Floats]:
        """The best of ever more laborious attempts, until one is good enough."""
        best = _Best(self.judge, weights, smooth=not self.no_multipliers)
        meant, units = self.judge.meant, self.scaling.units
        for options in _ATTEMPTS:
            best.attempt(self.scaling, options, np.flatnonzero(best.error > self.tolerance / 10))
        others = islice(fallback_scalings(meant, self.scaling), 1, None)
        while (best.error > self.tolerance).any() and (scaling := next(others, None)):
            for options in _ATTEMPTS:
                best.attempt(scaling, options, np.flatnonzero(best.error > self.tolerance))
        for row in np.flatnonzero(best.error > self.tolerance):
            # Some profiles use a tiny part of a variable's range, and need units of their own.
            focus = np.clip(np.abs(best.x[row]) / units, *_REFOCUS)
            scaling = scaled(meant, units * focus, trim=False)
            for options in _ATTEMPTS:
                if best.error[row] > self.tolerance:
                    best.attempt(scaling, options, np.array([row]))
        return best.x, best.z


class _Best:
    """The best answer so far to each row of weights."""

    def __init__(self, judge: Judge, weights: Floats, smooth: bool) -> None:
        self._judge, self._weights, self._smooth = judge, weights, smooth
        self.x = np.zeros((len(weights), judge.form.width))
        self.z = np.zeros((len(weights), len(judge.form.b)))
        self.error = np.full(len(weights), np.inf)

    @np.errstate(all="ignore")  # a solve that ran away fails the check
    def attempt(self, scaling: Scaling, options: dict[str, Any], rows: Ints) -> None:
        if not len(rows):
            return
        form, costs = scaling.form, self._weights[rows] * scaling.unit
        size = np.abs(costs).max(axis=1, keepdims=True)
        costs /= np.where(size > 0, size, 1)
        _, x, z = ConeProgram(form, **options).maximise(costs)
        if self._smooth and can_polish(form):
            polished_x, polished_z = polish(form, costs, x, z)
            self._keep(scaling, rows, polished_x, polished_z * size)
        rough = self.error[rows] > _ROUNDING
        if rough.any():
            self._keep(scaling, rows[rough], x[rough], (z * size)[rough, : len(form.b)])

    def _keep(self, scaling: Scaling, rows: Ints, x: Floats, z: Floats) -> None:
        weights, a = self._weights[rows], x[:, : scaling.form.n]
        unserved = (weights <= 0) | (a < UNSERVED).all(axis=1, keepdims=True)
        a[a <= np.where(unserved, UNSERVED, _ROUNDING)] = 0
        x, z = scaling.restore(x, z)
        x = np.clip(x, *self._judge.bounds)  # so that a user's logarithm or root is defined
        error = self._judge.error(weights, x, z)
        better = error < self.error[rows]
        self.x[rows[better]], self.z[rows[better]] = x[better], z[better]
        self.error[rows[better]] = error[better]
