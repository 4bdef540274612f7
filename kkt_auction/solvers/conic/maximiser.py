"""Solve nonlinear domains, by the batch interior-point method if they are small, else by Clarabel.

An interior-point method ends near the centre of the optimal face, a function of w alone. Every
answer is polished by Newton's method where the boundary is smooth, and then checked. The form and w
decide which solver answers, and the size of a batch never does, since on a flat face the two would
differ. There the answer would also depend on the order of interchangeable bidders, which `Twins`
prevents.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from kkt_auction.cones.kinds import SmoothCone
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.cones.symmetry import Symmetry
from kkt_auction.cones.terms import SQUARE
from kkt_auction.solvers.base import Effort, ScaledMaximiser, failure, fallback_scalings, fell_back
from kkt_auction.solvers.conic.active_set import ActiveSet
from kkt_auction.solvers.conic.curves import curved_curves
from kkt_auction.solvers.conic.kernel import ConeKernel, cone_kernel, tidied
from kkt_auction.solvers.conic.parametric import QuadraticProgram
from kkt_auction.solvers.conic.separable import Separable, separable
from kkt_auction.solvers.conic.twins import Twins
from kkt_auction.solvers.implied_equalities import ImpliedEqualities, implied_equalities
from kkt_auction.solvers.libraries.clarabel import ATTEMPTS, ConeProgram
from kkt_auction.solvers.shares import ShareCurves
from kkt_auction.solvers.weight_splitting import solve_wide
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints, distinct_rows
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO

NO_INTERIOR = (
    "The domain's nonlinear constraints have no interior point, so multipliers may not exist and "
    "allocations are rough: errors of 1e-4 are usual, and flat boundaries give more. Loosen the "
    "constraints, or write the tight part as linear equalities."
)
_REFOCUS = (2.0**-10, 2.0**20)  # the range of one profile's own scales, relative to the domain's
_UNPOLISHED = 1e-10  # the error that Clarabel is asked for
_POLISHING = 2.0  # Newton's method takes about as long as Clarabel
_TRIAL_PROFILES = 32  # polishing by Newton's method about doubles Clarabel's time
_TRIAL_WEIGHTS = (-0.25, 1.0)  # random profiles that estimate how often the kernel falls back


class Conic(ScaledMaximiser):
    """Maximises w·a over a domain with cones, by an interior-point method and Newton's method."""

    curved = True
    typical: Floats

    def __init__(
        self, checker: Checker, scaling: Scaling, has_interior: bool, typical: Floats | None = None
    ) -> None:
        super().__init__(checker, scaling)
        self.no_multipliers = None if has_interior else NO_INTERIOR
        self.tolerance = 1e-7 if has_interior else 1e-4
        # `_checker` has the problem that is solved, which may leave out part of the cost.
        self._checker, self._has_interior = checker, has_interior
        #: A feasible point, ideally the optimum at typical weights. Only a cost needs one.
        self.typical = np.zeros(self.form.width) if typical is None else typical
        #: The weights at which that point is optimal, or zeros if they are not known.
        self.typical_weights: Floats = np.zeros(self.n)

    @cached_property
    def kernel(self) -> ConeKernel | None:
        """The compiled interior-point method, or None if Clarabel must do every solve."""
        if not self._has_interior or self.library_only:
            return None
        return cone_kernel(self._checker, self.scaling, self.typical, self._cost_scale)

    @cached_property
    def method(self) -> str:  # type: ignore[override]
        return "interior_point" if self.kernel else "clarabel"

    @cached_property
    def effort(self) -> Effort:  # type: ignore[override]
        effort = Effort.of(self.n, self._seconds())
        return replace(effort, batch=min(effort.batch, limits.KERNEL_BATCH))

    def _seconds(self) -> float:
        """Estimate the time of one solve, including the fraction that falls back on Clarabel."""
        form = self.form
        dense = sum(cone.size**2 for cone in form.cones if not isinstance(cone, SmoothCone))
        clarabel: float = 4e-5 + 5e-6 * (form.A.nnz + len(form.b) + dense) + 2e-6 * form.width**1.5
        if self._is_polished:
            clarabel *= _POLISHING
        if not self.kernel:
            return clarabel
        trial = np.random.default_rng(0).uniform(*_TRIAL_WEIGHTS, (_TRIAL_PROFILES, self.n))
        # Profiles with no positive weight share one solve, so their time is negligible.
        trial = trial[(trial > 0).any(axis=1)] * (self._cost_scale or 1)
        return self.kernel.seconds + self.clarabel_share(trial / self.unit) * clarabel

    def clarabel_share(self, weights: Floats) -> float:
        """Return the fraction of these profiles whose first solve the kernel leaves to Clarabel."""
        if not self.kernel:
            return 1.0
        best = self._from_kernel(self.kernel, self._normalised(weights)[0])
        return float(self._doubts(best.error).mean())

    @cached_property
    def _twins(self) -> Twins:
        return Twins(Symmetry(self.form, self._checker.costs), self.typical_weights)

    @property
    def interchangeable(self) -> list[Ints]:
        return self._twins.symmetry.classes

    def allocate(self, weights: Floats) -> Floats:
        return self._twins.allocate(self._solve_in_order, weights)

    def optimum(self, weights: Floats) -> Floats:
        return self.allocate(weights) if self.form.width == self.n else super().optimum(weights)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        x, z = self._twins.solve(self._solve_in_order, weights)
        return x, self._net(weights, x, z)

    def _solve_in_order(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return checked x and z, without reordering interchangeable bidders."""
        form, n, unit = self.form, self.n, self.unit
        if not len(weights):
            return np.zeros((0, form.width)), np.zeros((0, len(form.b)))
        weights = np.asfortranarray(weights)  # numpy is slow along short rows otherwise
        # First suppose that no bidder with w ≤ 0 is served. Profiles that differ only in those
        # weights then share a solve, and a hugely negative weight never reaches the solver.
        supposed, size = self._normalised(weights)
        x, z = self._solve_distinct(supposed)
        z *= size
        wrong = self._error(weights, x, z) > self.tolerance
        if (nonpositive := weights <= 0).any():
            reduced = (form.A.T @ z.T).T[:, :n] - weights
            if costs := self._checker.costs:
                reduced += costs.gradient(x)[0][:, :n]
                size = np.maximum(weights * unit, self._cost_scale).max(axis=1, keepdims=True)
            wanted = reduced * unit < -SOLVER_ZERO * size
            wrong |= (nonpositive & ((x[:, :n] > 0) | wanted)).any(axis=1)
        if len(again := np.flatnonzero(wrong)):
            x[again], z[again] = self._solve_as_given(weights[again], x[again])
        return x, z

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves | None:
        """Return share curves by cost ranging, with a parametric method if bisection is slow."""
        if self.library_only or self.no_multipliers:
            return None
        slow = self.n * self.effort.search_seconds > limits.WALK_SECONDS
        method, costs = self._separable if slow else None, self.checker.costs
        squares = not self.form.cones and costs and costs.groups.keys() == {SQUARE}
        height = len(self.form.b) + self.n
        walks = squares and height * (height + self.form.width) <= limits.WALK_ENTRIES
        program = (lambda: self._quadratic) if walks else None
        levels = 1 if slow and not method else limits.WALK_LEVELS
        return curved_curves(self, method, program, levels, weights, finite)

    @cached_property
    def _separable(self) -> Separable | None:
        return separable(self.checker)

    @cached_property
    def _quadratic(self) -> QuadraticProgram:
        return QuadraticProgram.of(self.checker, self.scaling.units)

    def _solve_as_given(self, weights: Floats, supposed: Floats) -> tuple[Floats, Floats]:
        """Solve at the true weights, where supposing that no w ≤ 0 is served failed the check.

        Often only the multipliers were wrong. The `supposed` x is then kept, if the new multipliers
        prove it optimal.
        """
        x, z = self._solve_distinct(weights)
        errors = self._error(weights, x, z)
        # A solver may serve a slightly negative weight, since that hardly lowers the objective.
        nonpositive = weights <= 0
        unserved = ~(nonpositive & (supposed[:, : self.n] > 0)).any(axis=1)
        served = (nonpositive & (x[:, : self.n] > 0)).any(axis=1)
        if len(rows := np.flatnonzero(unserved & served)):
            values = weights[rows] * supposed[rows, : self.n]
            loss = (weights[rows] * x[rows, : self.n] - values).sum(axis=1)
            loss += self._checker.cost(supposed[rows]) - self._checker.cost(x[rows])
            proved = self._error(weights[rows], supposed[rows], z[rows]) <= self.tolerance
            rows = rows[proved & (loss <= _UNPOLISHED * np.abs(values).sum(axis=1))]
            x[rows], errors[rows] = supposed[rows], 0
        for row in np.flatnonzero(errors > 10 * self.tolerance)[:1]:
            raise failure("Clarabel", weights[row])
        return x, z

    def _normalised(self, weights: Floats) -> tuple[Floats, Floats]:
        """Rescale each profile so that its largest weight is 1, and set each weight ≤ 0 to −1.

        Sizes are measured per scale of the allocation. Return the new weights and the divisors.
        """
        nonpositive = weights <= 0
        size = np.where(nonpositive, 0, np.abs(weights * self.unit)).max(axis=1, keepdims=True)
        return np.where(nonpositive, -1 / self.unit, weights / np.where(size > 0, size, 1)), size

    @cached_property
    def _cost_scale(self) -> float:
        return 0.0

    @cached_property
    def _implied(self) -> ImpliedEqualities:
        return implied_equalities(self.checker.denoised, self.scaling.units)

    @cached_property
    def _newton(self) -> ActiveSet:
        return ActiveSet(self._checker.denoised, self._checker.costs, self.scaling.units)

    @property
    def _is_polished(self) -> bool:
        """Whether Clarabel's answers are polished by Newton's method."""
        form = self.scaling.form
        small = form.width + form.n + form.linear_rows + len(form.cones) <= limits.POLISHED_UNKNOWNS
        return small and self._has_interior and form.is_smooth

    def _net(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Cancel the multipliers of opposing implied equalities in z."""
        if not self._implied:
            return z
        return self._implied.net(np.hstack([z, self._checker.kappa(weights, x, z)]))[:, : -self.n]

    def _error(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Return each profile's largest relative KKT residual."""
        # The kernel's check is the quicker one, but not worth tracing a kernel for.
        kernel = vars(self).get("kernel")
        return np.asarray((kernel.check if kernel else self._checker).error(weights, x, z))

    def _doubts(self, error: Floats) -> Bools:
        """Mark the kernel's answers whose residual is so large that Clarabel should try."""
        return error > (ROUNDING if self._is_polished else _UNPOLISHED)

    def _solve_distinct(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return x and z for every profile, solving repeated profiles only once."""
        first, place = distinct_rows(weights)
        if len(first) == len(weights):
            return self._solve_each(weights)
        x, z = self._solve_each(weights[first])
        return x[place], z[place]

    def _solve_each(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return x and z for each profile, splitting weights that differ widely in size."""
        solve = partial(self._best_answers, kernel=self.kernel)
        return solve_wide(solve, weights, self.unit, self._error)

    @np.errstate(all="ignore")  # a solve that diverged fails the check
    def _best_answers(self, weights: Floats, kernel: ConeKernel | None) -> tuple[Floats, Floats]:
        """Return x and z from the kernel, or from Clarabel where that has a smaller residual.

        The best answer found is returned even if it fails the check.
        """
        best = self._from_kernel(kernel, weights)
        if (doubted := self._doubts(best.error)).any():
            fell_back(int(doubted.sum()) * bool(kernel))
            self._ask_clarabel(best, np.flatnonzero(doubted))
        return best.x, best.z

    @np.errstate(all="ignore")
    def _from_kernel(self, kernel: ConeKernel | None, weights: Floats) -> _Best:
        """Collect the kernel's answers and residuals. Without a kernel the residuals are ∞."""
        if kernel is None:
            x, z = (np.zeros((len(weights), size)) for size in self.form.A.shape[::-1])
            return _Best(weights, x, z, np.full(len(weights), np.inf))
        x, z, error = kernel.solve(weights)
        if self._implied:
            x = self._implied.exact(x)
            z = self._net(weights, x, z)
            error = self._error(weights, x, z)
        return _Best(weights, x, z, error)

    def _ask_clarabel(self, best: _Best, rows: Ints) -> None:
        """Improve these rows of `best` by Clarabel, with other settings and scalings as needed."""
        denoised, units = self.checker.denoised, self.scaling.units
        for options in ATTEMPTS:
            self._attempt(best, self.scaling, options, rows)
            rows = np.flatnonzero(best.error > self.tolerance / 10)
        others = islice(fallback_scalings(denoised, self.scaling), 1, None)
        while (best.error > self.tolerance).any() and (scaling := next(others, None)):
            for options in ATTEMPTS:
                self._attempt(best, scaling, options, np.flatnonzero(best.error > self.tolerance))
        for row in np.flatnonzero(best.error > self.tolerance):
            # Some profiles use a tiny part of a variable's range, and need units of their own.
            focus = np.clip(np.abs(best.x[row]) / units, *_REFOCUS)
            scaling = scaled(denoised, units * focus, trim=False)
            for options in ATTEMPTS:
                if best.error[row] > self.tolerance:
                    self._attempt(best, scaling, options, np.array([row]))

    def _attempt(self, best: _Best, scaling: Scaling, options: dict[str, Any], rows: Ints) -> None:
        """Solve these rows once by Clarabel, polish them, and keep any improvement in `best`."""
        if len(rows):
            x, z = self._from_clarabel(scaling, options, best.weights[rows])
            self._finish(best, rows, x, z, scaling.unit)

    @np.errstate(all="ignore")
    def _finish(self, best: _Best, rows: Ints, x: Floats, z: Floats, unit: Floats) -> None:
        """Polish an approximate answer by Newton's method, and update `best` where it improves.

        The unpolished answer is a candidate too.
        """
        weights, z = best.weights[rows], self._implied.net(z)
        candidates = [self._newton.finish(weights, x, z)] if self._is_polished else []
        for x_, z_ in [*candidates, (x, z[:, : -self.n])]:
            tidy = tidied(weights, x_, unit)
            self._keep(best, rows, tidy, z_, best.error[rows] > ROUNDING)
            if self.costs:  # a tiny share may be real, as under the benefit √a
                self._keep(best, rows, x_, z_, best.error[rows] > self.tolerance / 10)

    def _from_clarabel(
        self, scaling: Scaling, options: dict[str, Any], weights: Floats
    ) -> tuple[Floats, Floats]:
        """Solve by Clarabel, and return x and z unchecked, in the user's units.

        The multipliers z are followed by those of a ≥ 0.
        """
        gains = weights * scaling.unit
        size = np.abs(gains).max(axis=1, keepdims=True)
        _, x, z = ConeProgram(scaling.form, **options).maximise(gains / np.where(size > 0, size, 1))
        x, rows = scaling.restore(x, z[:, : -self.n] * size)
        return x, np.hstack([rows, z[:, -self.n :] * size / scaling.unit])

    def _keep(self, best: _Best, rows: Ints, x: Floats, z: Floats, wanted: Bools) -> None:
        """Store each `wanted` candidate in `best`, if its residual is the smaller."""
        if not wanted.any():
            return
        rows = rows[wanted]
        # Clip x to its bounds, so that a user's logarithm or root is defined.
        x = np.clip(self._implied.exact(x[wanted]), *self.checker.bounds)
        z = self._net(best.weights[rows], x, z[wanted])
        error = self._error(best.weights[rows], x, z)
        better = error < best.error[rows]
        best.x[rows[better]], best.z[rows[better]] = x[better], z[better]
        best.error[rows[better]] = error[better]


@dataclass(frozen=True, eq=False)
class _Best:
    """The best x and z found so far for each row of weights, with their KKT residual."""

    weights: Floats
    x: Floats
    z: Floats
    error: Floats
