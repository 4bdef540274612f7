"""Solve linear domains of any size by HiGHS, under the same tie rule as the compiled simplex."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling
from kkt_auction.solvers.base import (
    Effort,
    ScaledMaximiser,
    failure,
    fallback_scalings,
    is_packing,
    linear_objective,
)
from kkt_auction.solvers.linear.lexicographic import Face
from kkt_auction.solvers.linear.parametric import ParametricSimplex, cost_ranging, start_at
from kkt_auction.solvers.shares import ShareCurves, ShareQuery, shares_by
from kkt_auction.solvers.weight_splitting import solve_wide
from kkt_auction.support.arrays import Floats

#: HiGHS's settings, tried in turn on the profiles that still fail the check.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    {"simplex_scale_strategy": 0, "primal_feasibility_tolerance": 1e-8},
)


class Highs(ScaledMaximiser):
    """Maximises over a linear domain by HiGHS, and breaks ties lexicographically.

    Payments use our parametric simplex, or only HiGHS if `parametric` is False.
    """

    method = "highs"
    tolerance = 1e-8

    def __init__(self, checker: Checker, scaling: Scaling, parametric: bool = True) -> None:
        super().__init__(checker, scaling)
        self.downward_closed, self.library_only = is_packing(self.form), not parametric
        A = self.form.A
        seconds = 1e-3 + 4e-6 * A.nnz + 2e-7 * self.n**2  # ties can take n more solves
        search = 1e-4 + 1e-6 * sum(A.shape) + 3e-8 * A.nnz if parametric else None
        self.effort = Effort.of(self.n, seconds, search=search, threaded=False)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        # Where multipliers are not unique a warm start would choose among them, so start cold.
        return self._checked(weights, None)

    def allocate(self, weights: Floats) -> Floats:
        return self.warm_allocator()(weights)

    def _face(self, scaling: Scaling, **options: Any) -> Face:
        """Build the HiGHS model, with its tie rule, for one scaling of the form."""
        return Face(scaling.form, **options)

    def warm_solver(self) -> Callable[[Floats], tuple[Floats, Floats]]:
        return partial(self._checked, warm=self._face(self.scaling))

    def warm_allocator(self) -> Callable[[Floats], Floats]:
        solve = self.warm_solver()
        return lambda weights: solve(weights)[0][:, : self.n]

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves:
        """Return share curves by cost ranging and, unless it is off, the parametric simplex."""
        face = self._face(self.scaling)
        here = cost_ranging(self, finite, *self._checked(finite, face))

        def make_query() -> ShareQuery:
            allocator = cache(self.warm_allocator)  # built late, as most queries are never called
            return lambda *question: shares_by(self, allocator(), weights, *question)

        if self.library_only:
            return ShareCurves(here, make_query, threaded=True)
        starts = [
            start_at(face, row) for row in self.scaling.objective(linear_objective(self, finite))
        ]
        walk = ParametricSimplex(self, face.program.bounded, finite, np.isneginf(weights), starts)
        return ShareCurves(here, make_query, threaded=True, walk=walk)

    def _checked(self, weights: Floats, warm: Face | None) -> tuple[Floats, Floats]:
        """Return checked x and z, trying other settings and scalings on the profiles that fail."""
        x, z = np.zeros((len(weights), self.form.width)), np.zeros((len(weights), len(self.form.b)))
        pending = np.arange(len(weights))
        for scaling, face, is_warm in self._methods(warm):
            solve = partial(_solve_each, scaling, face, is_warm)
            gains = linear_objective(self, weights[pending])
            x[pending], z[pending] = solve_wide(solve, gains, scaling.units[: gains.shape[1]])
            errors = self.checker.error(weights[pending], x[pending], z[pending])
            pending = pending[errors > self.tolerance]
            if not len(pending):
                return x, z
        raise failure("HiGHS", weights[pending[0]])

    def _methods(self, warm: Face | None) -> Iterator[tuple[Scaling, Face, bool]]:
        """Yield the attempts to make in turn: a scaling, its model, and whether it starts warm."""
        if warm:
            yield self.scaling, warm, True
        for options in _ATTEMPTS:
            for scaling in fallback_scalings(self.checker.denoised, self.scaling):
                yield scaling, self._face(scaling, **options), False


def _solve_each(scaling: Scaling, face: Face, warm: bool, weights: Floats) -> tuple[Floats, Floats]:
    """Solve each profile by HiGHS, and return unchecked x and z in the user's units."""
    x, z = np.zeros((len(weights), face.form.width)), np.zeros((len(weights), len(face.form.b)))
    for row, cost in enumerate(scaling.objective(weights)):
        if not warm:
            face.program.highs.clearSolver()
        x[row], z[row] = face.optimum(cost)
    return scaling.restore(x, z)
