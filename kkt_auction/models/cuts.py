"""Solve a cone form with the simplex method, by replacing its cones with tangent planes.

A tangent is a vector t of the dual cone, and gives the row t·(b − A x) ≥ 0. So its multiplier times
t lies in the dual cone, and is complementary to the slack, however few tangents there are. Only
feasibility is approximate, and tangents are added until it holds. The caller must check the result.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.solvers.libraries.highs import LinearProgram, add_rows
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse

OPTIMAL, INFEASIBLE = "kOptimal", "kInfeasible"
#: A cone is violated beyond this share of its terms. Closer tangents trouble the simplex method.
_OUTSIDE = 2e-8
_VANISHED = 1e-2  # the least size, in solver units, of the terms of a row with no constant
#: Artificial bounds (a box) keep the relaxation bounded while it has few tangents. They also stop
#: a payment at a rare profile from growing huge to move a mean. These are their first size in
#: solver units, the factor by which they grow, and their largest size.
_BOX, _WIDER, _WIDEST = 16.0, 256.0, 1e12
_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    # Perturbed gains would outweigh those of rare profiles, and move them anew in every round.
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class Relaxation:
    """A linear outer approximation of a cone form, which is tightened by cutting planes.

    As in `BoundedForm`, its *variables* are the columns and then the activities of the rows.
    `variables` maps x to them, and `lower`, `upper` and `duals` have an entry for each. The form
    must be in units that suit a solver.
    """

    def __init__(self, form: ConeForm) -> None:
        straight = form.take(np.arange(form.linear_rows), form.equalities)
        self._program = program = LinearProgram(replace(straight, cones=()), **_OPTIONS)
        self._form, self._cones = form, form.cone_rows()
        self.variables = sp.vstack([sp.eye_array(form.width), program.bounded.A], format="csr")
        self.lower, self.upper = program.lower, program.upper
        self._tangents = sp.csr_array((0, len(form.b)))  # each added row, as a mix of the form's
        self.x: Floats = np.zeros(form.width)
        self.duals: Floats = np.zeros(0)
        self._work = limits.REFINEMENT_WORK  # what is left of the budget for pivots
        self._boxes = np.full(form.width, -1)  # by column, the variable of its box if it has one
        for cone, rows in self._cones.items():
            for tangent in cone.first_tangents():
                self._cut(rows, np.broadcast_to(tangent, rows.shape))

    def maximise(self, gains: Floats) -> str:
        """Maximise gains·x, adding tangents until x lies in all cones or a limit is reached.

        Returns HiGHS's status. If that is `OPTIMAL`, the attributes `x` and `duals` hold the
        solution.
        """
        highs, fresh = self._program.highs, False
        for _ in range(limits.TANGENT_ROUNDS):
            highs.setOptionValue("simplex_iteration_limit", max(self._work // len(self.lower), 0))
            status = self._program.maximise(gains)
            self._work -= (1 + max(highs.getInfo().simplex_iteration_count, 0)) * len(self.lower)
            if "Unbounded" in status and self._enclose(self._boxes < 0):
                continue
            if status == INFEASIBLE and self._widen(self._boxes >= 0):
                continue
            if status != OPTIMAL:
                return status
            self.x, self.duals = self._program.solution()
            astray = (np.abs(self.x) > _BOX) & (self._boxes < 0) & gains.any()
            if self._separate() | self._enclose(astray):
                fresh = False
            elif fresh:
                break
            else:  # factorise the basis anew, since rounding adds up over the pivots
                highs.setBasis(highs.getBasis())
                fresh = True
        self.duals = np.pad(self.duals, (0, len(self.lower) - len(self.duals)))
        return status

    def make_room(self, duals: Floats, negligible: Floats) -> bool:
        """Widen the artificial bounds whose multipliers are not negligible. Did any widen?"""
        return self._widen((self._boxes >= 0) & (np.abs(duals[self._boxes]) > negligible))

    def hold(self, duals: Floats) -> None:
        """From now on, keep each variable with a multiplier at the bound that it belongs to."""
        held = np.flatnonzero(duals)
        bounds = np.where(duals > 0, self.upper[: len(duals)], self.lower[: len(duals)])[held]
        self._program.set_bounds(held, bounds, bounds)

    def multipliers(self, duals: Floats) -> Floats:
        """Convert the duals of the variables, tangents included, to the form's multipliers z."""
        bounded = self._program.bounded
        own, added = np.split(duals, [len(bounded.lower)])
        z: Floats = self._tangents[: len(added)].T @ added
        z[: self._form.linear_rows] = bounded.multipliers(own)
        return z

    def _enclose(self, columns: Bools) -> bool:
        """Give these columns artificial bounds, and return whether there were any.

        The bounds are rows, since the simplex method would leave an unused column at a bound of its
        own, and not at 0.
        """
        if count := int(columns.sum()):
            self._boxes[columns] = len(self.lower) + np.arange(count)
            box, nothing = np.full(count, _BOX), sp.csr_array((count, len(self._form.b)))
            self._add(self.variables[np.flatnonzero(columns)], -box, box, nothing)
        return bool(count)

    def _widen(self, columns: Bools) -> bool:
        """Widen the artificial bounds of these columns, and return whether any could still grow."""
        boxes = np.sort(self._boxes[columns])
        boxes = boxes[self.upper[boxes] < _WIDEST]
        self.lower[boxes] *= _WIDER
        self.upper[boxes] *= _WIDER
        self._program.set_bounds(boxes, self.lower[boxes], self.upper[boxes])
        return bool(len(boxes))

    def _separate(self) -> bool:
        """Add a tangent for each cone that x violates, and return whether there was any."""
        form, found = self._form, False
        if not form.cones:
            return False
        slack = form.b - form.A @ self.x
        sizes = np.abs(form.b) + abs(form.A) @ np.abs(self.x) + _VANISHED * (form.b == 0)
        for cone, rows in self._cones.items():
            gaps = cone.distance(slack[rows], sizes[rows])
            if (outside := gaps > _OUTSIDE).any():
                rows, found = rows[outside], True
                tangents = cone.tangents(slack[rows], sizes[rows], gaps[outside, None])
                terms = (np.abs(tangents) * sizes[rows]).sum(axis=1, keepdims=True)
                self._cut(rows, tangents / terms)
        return found

    def _cut(self, rows: Ints, tangents: Floats) -> None:
        form, starts = self._form, np.arange(len(rows) + 1) * rows.shape[1]
        mix = sp.csr_array((tangents.flatten(), rows.flatten(), starts), (len(rows), len(form.b)))
        self._add(sp.csr_array(mix @ form.A), np.full(len(rows), -np.inf), mix @ form.b, mix)

    def _add(self, A: Sparse, lower: Floats, upper: Floats, tangents: Sparse) -> None:
        add_rows(self._program.highs, A, lower, upper)
        self.variables = sp.vstack([self.variables, A], format="csr")
        self._tangents = sp.vstack([self._tangents, tangents], format="csr")
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)


def is_empty(form: ConeForm) -> bool:
    """Is even the linear outer approximation of this form infeasible? Then so is the form."""
    return Relaxation(form).maximise(np.zeros(form.width)) == INFEASIBLE
