"""Solve a cone form by Clarabel. None of the answers here has been checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import row_maxima
from kkt_auction.cones.terms import CostTerms
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import SOLVER_ZERO

_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "presolve_enable": False,  # either of these two makes Clarabel refuse updates
    "chordal_decomposition_enable": False,
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
}
#: Further settings, to try in turn until an answer passes its check.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.5, "static_regularization_constant": 1e-11}
    | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13),
)


class ConeProgram:
    """A Clarabel model that maximises costs·x minus a multiple of the cost terms in `squares`.

    The constraints are fixed. Only the costs and that multiple change between solves.
    """

    def __init__(self, form: ConeForm, squares: CostTerms | None = None, **options: Any) -> None:
        import clarabel

        settings = clarabel.DefaultSettings()
        for name, value in (_SETTINGS | options).items():
            setattr(settings, name, value)
        cones = [
            clarabel.ZeroConeT(form.equalities),
            clarabel.NonnegativeConeT(form.linear_rows - form.equalities),
        ]
        cones += [cone.for_clarabel(clarabel) for cone in form.cones]
        cones.append(clarabel.NonnegativeConeT(form.n))
        A = sp.vstack([form.A, -sp.eye_array(form.n, form.width)])
        b, self._squares = np.append(form.b, np.zeros(form.n)), np.zeros(0)
        if squares and squares.is_curved:  # each argument is a variable, so that P is diagonal
            sizes = np.maximum(row_maxima(squares.entries), np.abs(squares.d))
            defined = [sp.diags_array(-1 / sizes) @ squares.L, sp.eye_array(len(sizes))]
            A, b = sp.block_array([[A, None], defined]), np.append(b, squares.d / sizes)
            cones.append(clarabel.ZeroConeT(len(sizes)))
            self._squares = 2 * squares.c * sizes**2
        self.form, self._width = form, A.shape[1]
        diagonal = np.arange(form.width, self._width)
        P = sp.csc_matrix((np.ones(len(diagonal)), (diagonal, diagonal)), (self._width,) * 2)
        self._solver = clarabel.DefaultSolver(
            P, np.ones(self._width), sp.csc_matrix(A), b, cones, settings
        )

    def maximise(
        self, costs: Floats, factors: Floats | None = None
    ) -> tuple[list[str], Floats, Floats]:
        """Solve for each row of `costs`, and return Clarabel's statuses, x and z.

        z is followed by the multipliers of a ≥ 0. `factors` has each row's multiple of the squares.
        """
        form, statuses = self.form, []
        x = np.full((len(costs), form.width), np.nan)
        z = np.full((len(costs), len(form.b) + form.n), np.nan)
        for row, cost in enumerate(
            np.pad(-costs, ((0, 0), (0, self._width - costs.shape[1]))).tolist()
        ):
            self._solver.update(q=cost)
            if factors is not None and len(self._squares):
                self._solver.update(P=(factors[row] * self._squares).tolist())
            try:
                answer = self._solver.solve()
            except BaseException as error:  # a panic in Rust is no Exception
                if type(error).__name__ != "PanicException":
                    raise
                statuses.append("Panicked")
                continue
            statuses.append(str(answer.status))
            x[row], z[row] = answer.x[: form.width], answer.z[: z.shape[1]]
        return statuses, x, z


def deepest_point(form: ConeForm) -> tuple[float, Floats]:
    """Maximise a point's depth inside all nonlinear cones, up to 1; return the depth and the point.

    The depth is negative for an empty form, and NaN if Clarabel cannot tell.
    """
    inward = np.concatenate([np.zeros(form.linear_rows), *(cone.interior() for cone in form.cones)])
    widened = replace(form, A=sp.csr_array(sp.hstack([form.A, sp.csr_array(inward[:, None])])))
    depth = np.eye(1, widened.width, form.width)
    (status,), (x,), _ = ConeProgram(widened.with_rows(depth, np.ones(1))).maximise(depth)
    x[: form.n][x[: form.n] < SOLVER_ZERO] = 0
    if "PrimalInfeasible" in status:
        return -np.inf, x[:-1]
    return float(x[-1]) if "Solved" in status else np.nan, x[:-1]
