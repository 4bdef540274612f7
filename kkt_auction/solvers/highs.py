"""Linear domains through HiGHS, under the same tie rule as the compiled simplex.

HiGHS works to an absolute tolerance, so it overlooks weights that are small next to the largest.
We therefore optimise in rounds. Each round pins the rows and bounds that have a clear multiplier,
subtracts their part from the objective, and magnifies what is left. When nothing is left, the
pinned set is the optimal face, and the same rounds maximise a_1, a_2, … over it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kkt_auction.arrays import TIE, Floats, Ints
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import worst_residual
from kkt_auction.errors import SolverError
from kkt_auction.solvers.base import Maximiser, is_packing
from kkt_auction.solvers.wide import solve_wide

_PRIMAL_SIMPLEX = 4
_CLEAR = 1e-6  # a multiplier above this share of the round's objective is no artefact


def load(form: ConeForm) -> Any:
    """A HiGHS instance that maximises over a linear form."""
    import highspy

    highs = highspy.Highs()
    # The thread count stays unset: HiGHS has one scheduler per process, and fails if two of its
    # users ask for different counts.
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("primal_feasibility_tolerance", 1e-10)
    highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    A, (lower, upper) = form.A, bounds(form)
    highs.addVars(form.width, lower[: form.width], upper[: form.width])
    highs.addRows(len(form.b), lower[form.width :], form.b, A.nnz, A.indptr, A.indices, A.data)
    return highs


def bounds(form: ConeForm) -> tuple[Floats, Floats]:
    """Lower and upper bounds of the columns, followed by those of the rows."""
    lower = np.full(form.width + len(form.b), -np.inf)
    lower[: form.n] = 0
    lower[form.width : form.width + form.equalities] = form.b[: form.equalities]
    return lower, np.append(np.full(form.width, np.inf), form.b)


def run(highs: Any, cost: Floats) -> str:
    """Maximise cost·x, and return HiGHS's status, such as "kOptimal"."""
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    highs.run()
    for presolve in ("on", "off"):  # on an unbounded problem, it sometimes gives up at first
        if highs.getModelStatus().name == "kUnknown":
            highs.clearSolver()
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
            highs.run()
            highs.setOptionValue("presolve", "off")
    return str(highs.getModelStatus().name)


class Highs(Maximiser):
    method = "HiGHS"
    threaded = False
    tolerance = 1e-8

    def __init__(self, form: ConeForm) -> None:
        self.n, self.form = form.n, form
        self.downward_closed = is_packing(form)
        self.seconds = 1e-3 + 4e-6 * form.A.nnz + 2e-7 * form.n**2  # ties can take n more solves

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        # Where multipliers are not unique a warm start would choose among them, so start cold.
        return self._checked(weights, warm=False)

    def allocate(self, weights: Floats) -> Floats:
        return self._checked(weights, warm=True)[0][:, : self.n] * self.unit

    def _checked(self, weights: Floats, warm: bool) -> tuple[Floats, Floats]:
        face = Face(self.form)

        def solve_each(costs: Floats) -> tuple[Floats, Floats]:
            x, z = np.zeros((len(costs), self.form.width)), np.zeros((len(costs), len(self.form.b)))
            for row, cost in enumerate(costs):
                if not warm:
                    face.highs.clearSolver()
                x[row], z[row] = face.lexicographic_optimum(cost)
            return x, z

        x, z = solve_wide(solve_each, weights * self.unit)
        failed = worst_residual(self.form, weights, x, z) > self.tolerance
        if failed.any():
            if not warm:
                raise SolverError(
                    f"HiGHS gave no answer that passes the KKT check at weights "
                    f"{weights[failed][0]}. The constraints are ill-conditioned: look for rows "
                    "that are nearly parallel, coefficients of very different sizes in one row, "
                    "or very loose bounds on your own variables."
                )
            x[failed], z[failed] = self._checked(weights[failed], warm=False)
        return x, z


class Face:
    """A face of the polyhedron: some columns and rows are pinned to their bounds."""

    def __init__(self, form: ConeForm) -> None:
        self.form, self.highs = form, load(form)
        self.lower, self.upper = bounds(form)
        self.pinned = self.lower == self.upper
        self.transpose = form.A.T.tocsr()
        self.sizes = abs(self.transpose)
        self.x = np.zeros(form.width)

    def fix(self, columns: Ints, values: Floats) -> None:
        """Hold these columns at these values from now on."""
        self.lower[columns] = self.upper[columns] = values
        for column, value in zip(columns.tolist(), values, strict=True):
            self._set(column, value, value)

    def lexicographic_optimum(self, weights: Floats) -> tuple[Floats, Floats]:
        width = self.form.width
        self._release()
        z = self._narrow(np.pad(weights, (0, width - len(weights))))
        for bidder in range(self.form.n):
            if self._is_vertex():
                break
            if not self.pinned[bidder]:
                self._narrow(np.eye(1, width, bidder)[0])
        whole = np.round(self.x)
        return np.where(np.abs(self.x - whole) < 1e-13, whole, self.x) + 0.0, z

    def _narrow(self, cost: Floats) -> Floats:
        """Shrink to the part that maximises cost·x, and return the rows' multipliers."""
        width = self.form.width
        z, left = np.zeros(len(self.form.b)), cost
        for _ in range(30):
            scale = np.abs(left).max()
            if run(self.highs, left / (scale or 1)) != "kOptimal":
                break
            solution = self.highs.getSolution()
            self.x = np.array(solution.col_value)
            duals = np.append(solution.col_dual, solution.row_dual)
            # A multiplier at rounding level next to the weights it stems from is a tie.
            size = np.abs(cost) + self.sizes @ np.abs(z)
            clear = np.abs(duals) > _CLEAR
            clear[:width] &= np.abs(duals[:width]) * scale > TIE * size
            clear &= np.isfinite(self.lower) | np.isfinite(self.upper)
            for place in np.flatnonzero(clear & ~self.pinned).tolist():
                bound = self.lower[place] if place < width else self.upper[place]
                self._set(place, bound, bound)
            self.pinned |= clear
            z += (
                np.where(self.pinned[width:] & (np.abs(duals[width:]) > 1e-13), duals[width:], 0)
                * scale
            )
            left = cost - self.transpose @ z
            size = np.abs(cost) + self.sizes @ np.abs(z)
            left[self.pinned[:width] | (np.abs(left) <= TIE * size)] = 0
            if not left.any():
                return z
        self.x = np.full(width, np.nan)
        return z

    def _is_vertex(self) -> bool:
        """Is every nonbasic column and row pinned?"""
        basic = self.highs.getBasicVariables()[1]
        loose = ~self.pinned
        loose[np.where(basic < 0, self.form.width - basic - 1, basic)] = False
        return not loose.any() or bool(np.isnan(self.x[0]))

    def _release(self) -> None:
        always = self.lower == self.upper
        for place in np.flatnonzero(self.pinned & ~always).tolist():
            self._set(place, self.lower[place], self.upper[place])
        self.pinned = always

    def _set(self, place: int, lower: float, upper: float) -> None:
        if place < self.form.width:
            self.highs.changeColBounds(place, lower, upper)
        else:
            self.highs.changeRowBounds(place - self.form.width, lower, upper)
