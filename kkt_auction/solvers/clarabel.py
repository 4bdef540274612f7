"""A form inside Clarabel. Nothing that comes out of it has been checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.geometry import interior, triangle
from kkt_auction.support.arrays import Floats

#: Of a unit: what an interior-point method leaves to a bidder who gets nothing.
UNSERVED = 1e-9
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
    """Only the cost changes between solves."""

    def __init__(self, form: ConeForm, **options: Any) -> None:
        import clarabel

        settings = clarabel.DefaultSettings()
        for name, value in (_SETTINGS | options).items():
            setattr(settings, name, value)
        cones = [
            clarabel.ZeroConeT(form.equalities),
            clarabel.NonnegativeConeT(form.linear_rows - form.equalities),
        ]
        for cone in form.cones:
            if cone.kind == "soc":
                cones.append(clarabel.SecondOrderConeT(cone.size))
            elif cone.kind == "psd":
                cones.append(clarabel.PSDTriangleConeT(triangle(cone)[0]))
            elif cone.kind == "exp":
                cones.append(clarabel.ExponentialConeT())
            elif cone.size == 3:
                cones.append(clarabel.PowerConeT(cone.exponents[0]))
            else:
                cones.append(clarabel.GenPowerConeT(list(cone.exponents), 1))
        cones.append(clarabel.NonnegativeConeT(form.n))
        A = sp.csc_matrix(sp.vstack([form.A, -sp.eye_array(form.n, form.width)]))
        no_quadratic = sp.csc_matrix((form.width, form.width))
        b = np.append(form.b, np.zeros(form.n))
        self.form = form
        self._solver = clarabel.DefaultSolver(
            no_quadratic, np.ones(form.width), A, b, cones, settings
        )

    def maximise(self, costs: Floats) -> tuple[list[str], Floats, Floats]:
        """For each row of costs: Clarabel's status, x, and z followed by the duals of a ≥ 0."""
        form, statuses = self.form, []
        x = np.full((len(costs), form.width), np.nan)
        z = np.full((len(costs), len(form.b) + form.n), np.nan)
        for row, cost in enumerate(
            np.pad(-costs, ((0, 0), (0, form.width - costs.shape[1]))).tolist()
        ):
            self._solver.update(q=cost)
            try:
                answer = self._solver.solve()
            except BaseException as error:  # a panic in Rust is no Exception
                if type(error).__name__ != "PanicException":
                    raise
                statuses.append("Panicked")
                continue
            statuses.append(str(answer.status))
            x[row], z[row] = answer.x, answer.z
        return statuses, x, z


def deepest_point(form: ConeForm) -> tuple[float, Floats]:
    """How deep inside all nonlinear cones a point can lie, up to 1, and that point.

    The depth is negative for an empty form, and NaN if Clarabel cannot tell.
    """
    inward = np.concatenate([np.zeros(form.linear_rows), *map(interior, form.cones)])
    widened = replace(form, A=sp.csr_array(sp.hstack([form.A, sp.csr_array(inward[:, None])])))
    depth = np.eye(1, widened.width, form.width)
    (status,), (x,), _ = ConeProgram(widened.with_rows(depth, np.ones(1))).maximise(depth)
    x[: form.n][x[: form.n] < UNSERVED] = 0
    if "PrimalInfeasible" in status:
        return -np.inf, x[:-1]
    return float(x[-1]) if "Solved" in status else np.nan, x[:-1]
