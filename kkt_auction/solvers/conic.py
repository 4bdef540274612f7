"""Nonlinear domains: Clarabel, with only the cost vector changed between profiles.

An interior-point method ends near the centre of the optimal face, a function of w alone. Every
answer is polished by Newton's method where the boundary is smooth, and then checked.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Floats
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.geometry import interior, triangle
from kkt_auction.cones.residuals import worst_residual
from kkt_auction.errors import SolverError
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.polish import can_polish, polish
from kkt_auction.solvers.wide import solve_wide

#: Clarabel's settings, tried in turn on the profiles that still fail the check.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.5, "static_regularization_constant": 1e-11},
)
NO_INTERIOR = (
    "The domain's nonlinear constraints have no interior point, so multipliers may not exist and "
    "allocations are rough: errors of 1e-4 are usual, and flat boundaries give more. Loosen the "
    "constraints, or write the tight part as linear equalities."
)


def load(form: ConeForm, **options: Any) -> Any:
    """A Clarabel instance whose cost can be updated. Its last n rows are a ≥ 0."""
    import clarabel

    settings = clarabel.DefaultSettings()
    defaults = {
        "verbose": False,
        "max_threads": 1,
        "presolve_enable": False,  # either of these two makes Clarabel refuse updates
        "chordal_decomposition_enable": False,
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-10,
    }
    for name, value in (defaults | options).items():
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
    return clarabel.DefaultSolver(no_quadratic, np.ones(form.width), A, b, cones, settings)


def run(solver: Any, cost: Floats) -> tuple[str, Floats]:
    """Maximise cost·x, and return Clarabel's status and x, both unchecked."""
    solver.update(q=-cost)
    answer = solver.solve()
    return str(answer.status), np.array(answer.x)


def room(form: ConeForm) -> float:
    """How deep inside all nonlinear cones a point can lie, up to 1. Negative for an empty form."""
    inward = np.concatenate([np.zeros(form.linear_rows), *map(interior, form.cones)])
    widened = replace(form, A=sp.csr_array(sp.hstack([form.A, sp.csr_array(inward[:, None])])))
    depth = np.eye(1, widened.width, form.width)
    status, x = run(load(widened.with_rows(depth, np.ones(1))), depth[0])
    return -np.inf if "PrimalInfeasible" in status else float(x[-1])


class Conic(Maximiser):
    method = "Clarabel"
    # Where a_1 ≤ √a_0, a huge penalty would push a_0 below any threshold while a_1 stays above it.
    _zero, _penalty_rounds = 1e-9, 4

    def __init__(self, form: ConeForm, has_interior: bool) -> None:
        self.n, self.form = form.n, form
        self.no_multipliers = None if has_interior else NO_INTERIOR
        self.tolerance = 1e-7 if has_interior else 1e-4
        dense = sum(cone.size**2 for cone in form.cones if cone.kind == "psd")
        self.seconds = 4e-5 + 5e-6 * (form.A.nnz + len(form.b) + dense) + 2e-6 * form.width**1.5
        self._scaled = replace(form, unit=1.0)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        form, weights = self._scaled, weights * self.unit
        if not len(weights):
            return np.zeros((0, form.width)), np.zeros((0, len(form.b)))
        # First suppose that no bidder with w ≤ 0 is served. Profiles that differ only in those
        # weights then share a solve, and a hugely negative weight never reaches the solver.
        size = np.maximum(weights.max(axis=1, keepdims=True), 0)
        hopeless = weights <= 0
        x, z = self._solve_distinct(np.where(hopeless, -1, weights / np.where(size > 0, size, 1)))
        z *= size
        reduced = (form.A.T @ z.T).T[:, : self.n] - weights
        wrong = hopeless & ((x[:, : self.n] > 1e-9) | (reduced < -1e-9 * size))
        x[:, : self.n][hopeless] = 0
        again = wrong.any(axis=1) | (worst_residual(form, weights, x, z) > self.tolerance)
        if again.any():
            x[again], z[again] = self._solve_distinct(weights[again])
            failed = worst_residual(form, weights[again], x[again], z[again]) > 10 * self.tolerance
            if failed.any():
                raise SolverError(
                    "Clarabel gave no answer that passes the KKT check at weights "
                    f"{weights[again][failed][0] / self.unit}. Look for constraints that "
                    "leave almost no room, or that let an allocation creep up without limit."
                )
        x[:, : self.n] = np.where(x[:, : self.n] > 1e-12, x[:, : self.n], 0)
        return x, z

    def _solve_distinct(self, weights: Floats) -> tuple[Floats, Floats]:
        distinct, place = np.unique(weights, axis=0, return_inverse=True)
        x, z = solve_wide(self._best_effort, distinct, partial(worst_residual, self._scaled))
        return x[place], z[place]

    def _best_effort(self, weights: Floats) -> tuple[Floats, Floats]:
        form = self._scaled
        size = np.abs(weights).max(axis=1, keepdims=True)
        weights = weights / np.where(size > 0, size, 1)
        x, z = np.zeros((len(weights), form.width)), np.zeros((len(weights), len(form.b)))
        error = np.full(len(weights), np.inf)

        def keep_better(rows: Any, new_x: Floats, new_z: Floats) -> None:
            new_error = worst_residual(form, weights[rows], new_x, new_z)
            better = new_error <= error[rows]
            x[rows[better]], z[rows[better]] = new_x[better], new_z[better]
            error[rows[better]] = new_error[better]

        for options in _ATTEMPTS:
            rows = np.flatnonzero(error > self.tolerance / 10)
            if not len(rows):
                break
            raw_x, raw_z = _interior_point(form, weights[rows], options)
            if can_polish(form) and not self.no_multipliers:
                keep_better(rows, *polish(form, weights[rows], raw_x, raw_z))
            rough = error[rows] > 1e-12
            keep_better(rows[rough], raw_x[rough], raw_z[rough, : len(form.b)])
        return x, z * size


def _interior_point(
    form: ConeForm, weights: Floats, options: dict[str, Any]
) -> tuple[Floats, Floats]:
    solver = load(form, **options)
    xs, zs = [], []
    for cost in np.pad(-weights, ((0, 0), (0, form.width - form.n))).tolist():
        solver.update(q=cost)
        answer = solver.solve()
        xs.append(answer.x)
        zs.append(answer.z)
    return np.array(xs), np.array(zs)
