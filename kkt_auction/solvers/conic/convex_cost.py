"""Maximise w·a − C(x), where the cost has smooth terms or the domain has cones.

The cost stays in the objective, and the compiled kernel uses its exact gradient. Clarabel takes its
squares as a quadratic objective and its other terms as epigraph cones. Clarabel's answer is then
the starting point of Newton's method.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.epigraphs import epigraphs
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.cones.terms import SQUARE, CostTerms
from kkt_auction.solvers.conic.kernel import normalised
from kkt_auction.solvers.conic.maximiser import Conic
from kkt_auction.solvers.conic.optimal_faces import OptimalFaces
from kkt_auction.solvers.libraries.clarabel import ConeProgram
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InfeasibleError
from kkt_auction.support.tolerances import ROUNDING

INFINITELY_STEEP = (
    "The constraints hold a quantity at 0 where the cost is infinitely steep, as √x is, so "
    "loosening them has no finite price. Leave that term out of the cost."
)


class ConvexCost(Conic):
    """The conic maximiser for an objective w·a − C(x) with a convex cost C."""

    costs: CostTerms
    _faces: OptimalFaces | None = None  # set only under fair ties

    def __init__(
        self, checker: Checker, scaling: Scaling, has_interior: bool, typical: Floats
    ) -> None:
        super().__init__(checker, scaling, has_interior, typical)
        costs = self.costs
        if not self.form.cones:
            self.tolerance = 1e-9

        # A term that is constant on the domain cannot move the optimum, but its slope may be far
        # larger than the weights. It is left out of the solves, and only adds to the multipliers.
        point = self._implied.point[None]
        constant = self._implied.constant(costs.L) & np.isfinite(point).all()
        fixed, u = costs.take(constant), costs.arguments(point)[:, constant]
        u[np.abs(u) <= ROUNDING * fixed.argument_sizes(point)] = 0
        if not np.isfinite(fixed.values(u)).all():
            raise InfeasibleError(
                "The cost is infinite, or too large for a float, at every feasible allocation. "
                "Look for a logarithm or a reciprocal of a quantity that is held at 0."
            )
        steep = np.zeros(len(constant), bool)
        steep[constant] = ~np.isfinite(fixed.slopes(u)[0])
        if steep.any():
            self.no_multipliers = self.no_multipliers or INFINITELY_STEEP
            self.costs = costs.take(~steep)
        self.checker = checker.with_costs(self.costs)
        self._checker = checker.with_costs(costs.take(~constant))
        slopes = np.nan_to_num(fixed.slopes(u)[0], posinf=0, neginf=0)
        self._shift = self._implied.multipliers(-slopes @ fixed.L, len(self.form.b) + self.n)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        x, z = super().solve(weights)
        if self._shift.any():
            z = np.hstack([z, self._checker.kappa(weights, x, z)]) + self._shift
            z = self._implied.net(z)[:, : -self.n]
        return x, z

    def around(self, typical: Floats, weights: Floats) -> ConvexCost:
        """Return a copy that takes its scales from `typical`, the optimum at `weights`."""
        twin = self._changed(typical=typical, typical_weights=weights)
        for name in ("_cost_scale", "_twins"):
            vars(twin).pop(name, None)
        return twin

    def with_least_norm(self) -> ConvexCost:
        """Return a copy with fair ties, which picks the optimum whose allocation has least norm.

        With cones the optimal face is not a polyhedron, and the maximiser is returned unchanged.
        Only interchangeable bidders with equal weights then share equally.
        """
        if self.form.cones:
            return self
        return self._changed(_faces=OptimalFaces(self._checker, self.scaling.units, self.tolerance))

    def _changed(self, **changes: Any) -> ConvexCost:
        """Return a copy with these attributes replaced, and without its cached solvers."""
        twin = copy(self)
        state: dict[str, Any] = twin.__dict__
        for name in ("kernel", "effort", "method", "_newton"):
            state.pop(name, None)
        state.update(changes)
        return twin

    def probe(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return x and z from Clarabel without compiling a kernel, even if they fail the check."""
        return self._best_answers(weights, None)

    @cached_property
    def _cost_scale(self) -> float:
        """The scale of the cost: the largest marginal cost at the typical x, in scaled variables.

        Where the cost is flat at that point, as a penalty on an excess can be, the computed slope
        is only the solver's noise. It then counts as 0.
        """
        assert self._checker.costs
        terms = self._checker.costs.gradient(self.typical[None])[1][0] * self.scaling.units
        most = float(terms[np.isfinite(terms)].max(initial=0))
        sold = np.abs(self.typical_weights * self.typical[: self.n])
        return 0.0 if most <= ROUNDING * min(sold[sold > 0], default=0) else most

    def _normalised(self, weights: Floats) -> tuple[Floats, Floats]:
        """Replace each weight ≤ 0 by a standard negative one, and return a scale factor of 1.

        The other weights are not rescaled, because their size relative to the cost matters.
        """
        size = np.maximum(weights * self.unit, self._cost_scale).max(axis=1, keepdims=True)
        penalty = np.where(size > 0, size, 1) / self.unit
        return np.where(weights <= 0, -penalty, weights), np.ones(size.shape)

    def _solve_in_order(self, weights: Floats) -> tuple[Floats, Floats]:
        x, z = super()._solve_in_order(weights)
        return (self._faces.least_norm(weights, x, z) if self._faces else x), z

    def _solve_each(self, weights: Floats) -> tuple[Floats, Floats]:
        return self._best_answers(weights, self.kernel)

    @property
    def _is_polished(self) -> bool:
        return self._has_interior and self.form.is_smooth

    def _from_clarabel(
        self, scaling: Scaling, options: dict[str, Any], weights: Floats
    ) -> tuple[Floats, Floats]:
        """Solve by Clarabel, with the cost's squares in the objective and the rest as epigraphs.

        Return unchecked x, and z followed by the multipliers of a ≥ 0, in the user's units.
        """
        costs, form, n = self._checker.costs, self._checker.denoised, self.n
        assert costs
        is_square = costs.where(SQUARE.__eq__)
        wide = epigraphs(form, costs.take(~is_square), scaling.units, self.typical)
        scaling = scaled(wide.form, wide.units, trim=False)
        to_scaled = sp.eye_array(form.width, wide.form.width) @ sp.diags_array(scaling.units)
        gains, size = normalised(weights * scaling.unit, self._cost_scale)
        gains = np.hstack([gains, -(wide.costs * scaling.units)[n:] / size])
        squares = costs.take(is_square).then(to_scaled)
        statuses, x, z = ConeProgram(scaling.form, squares, **options).maximise(gains, 1 / size)
        x, rows = scaling.restore(x, z[:, :-n] * size)
        x = x[:, : form.width]
        z = np.hstack([rows[:, : len(form.b)], z[:, -n:] * size / scaling.unit])
        # Where Clarabel failed, Newton's method starts from a feasible point, which takes longer.
        lost = np.array(["Infeasible" in status for status in statuses])
        slopes = costs.slopes(np.abs(costs.arguments(x)) + 1)
        lost |= ~np.isfinite(slopes.sum(axis=1) + z.sum(axis=1))
        x[lost], z[lost] = self.typical, 0
        return x, z
