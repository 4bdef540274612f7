"""A cone form as a linear program in HiGHS, with tangents in place of its cones.

A tangent is a vector t of the dual cone, and gives the row t·(b − A x) ≥ 0. So its multiplier times
t lies in the dual cone, and is complementary to the slack, however few tangents there are. Only
feasibility is approximate, and tangents are added until it holds. Nothing here is trusted.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import Cone, ConeForm
from kkt_auction.cones.geometry import triangle
from kkt_auction.cones.membership import distance
from kkt_auction.solvers.highs import LinearProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Sparse

OPTIMAL, INFEASIBLE = "kOptimal", "kInfeasible"
_OUTSIDE = 2e-8  # of a cone's terms; tangents any closer together trouble the simplex method
_VANISHED = 1e-2  # of a unit: stands in for the terms of a row that has no constant
_BOX = 1e3  # units; holds the variables where the tangents do not yet
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Relaxation:
    """Its *places* are the columns and then the rows, each with a lower and an upper bound.

    The form must be in units that suit a solver. `near` is a guess at the optimum.
    """

    def __init__(self, form: ConeForm, near: Floats | None = None) -> None:
        straight = form.take(np.arange(form.linear_rows), form.equalities)
        self._program = program = LinearProgram(replace(straight, cones=()), **_OPTIONS)
        self._form, self._cones, self._boxed = form, form.cone_rows(), False
        self.places = sp.vstack([sp.eye_array(form.width), program.places.A], format="csr")
        self.lower, self.upper = program.lower, program.upper
        self._tangents = sp.csr_array((0, len(form.b)))  # of each added row
        self.x: Floats = np.zeros(form.width) if near is None else near
        self.duals: Floats = np.zeros(0)
        self._box = _BOX * np.maximum(np.abs(self.x), 1)
        for cone, rows in self._cones.items():
            for tangent in _first_tangents(cone):
                self._cut(rows, np.broadcast_to(tangent, rows.shape))

    def maximise(self, gains: Floats) -> str:
        """HiGHS's status. If that is `OPTIMAL`, `x` and the `duals` of the places are set."""
        for _ in range(limits.TANGENT_ROUNDS):
            status = self._program.maximise(gains)
            if "Unbounded" in status and not self._boxed:
                self._boxed, width = True, self._form.width
                nothing = sp.csr_array((width, len(self._form.b)))
                self._add(sp.eye_array(width, format="csr"), -self._box, self._box, nothing)
                continue
            if status != OPTIMAL:
                return status
            self.x, self.duals = self._program.solution()
            if not self._separate():
                return status
        self.duals = np.pad(self.duals, (0, len(self.lower) - len(self.duals)))
        return OPTIMAL

    def hold(self, duals: Floats) -> None:
        """From now on, keep each place with a multiplier at the bound that it belongs to."""
        held = np.flatnonzero(duals)
        bounds = np.where(duals > 0, self.upper[: len(duals)], self.lower[: len(duals)])[held]
        self._program.set_bounds(held, bounds, bounds)

    def multipliers(self, duals: Floats) -> Floats:
        """The form's z, from the duals of the places."""
        places = self._program.places
        own, added = np.split(duals, [len(places.lower)])
        z: Floats = self._tangents[: len(added)].T @ added
        z[: self._form.linear_rows] = places.multipliers(own)
        return z

    def _separate(self) -> bool:
        """Cut x off from each cone that it is outside of. Was there any?"""
        form, found = self._form, False
        if not form.cones:
            return False
        slack = form.b - form.A @ self.x
        sizes = np.abs(form.b) + abs(form.A) @ np.abs(self.x) + _VANISHED * (form.b == 0)
        for cone, rows in self._cones.items():
            gaps = distance(cone, slack[rows], sizes[rows])
            if (outside := gaps > _OUTSIDE).any():
                rows, found = rows[outside], True
                tangents = _tangents(cone, slack[rows], sizes[rows], gaps[outside, None])
                terms = (np.abs(tangents) * sizes[rows]).sum(axis=1, keepdims=True)
                self._cut(rows, tangents / terms)
        return found

    def _cut(self, rows: Ints, tangents: Floats) -> None:
        form, starts = self._form, np.arange(len(rows) + 1) * rows.shape[1]
        mix = sp.csr_array((tangents.flatten(), rows.flatten(), starts), (len(rows), len(form.b)))
        self._add(sp.csr_array(mix @ form.A), np.full(len(rows), -np.inf), mix @ form.b, mix)

    def _add(self, A: Sparse, lower: Floats, upper: Floats, tangents: Sparse) -> None:
        self._program.highs.addRows(len(upper), lower, upper, A.nnz, A.indptr, A.indices, A.data)
        self.places = sp.vstack([self.places, A], format="csr")
        self._tangents = sp.vstack([self._tangents, tangents], format="csr")
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)


def is_empty(form: ConeForm) -> bool:
    """Is there no point even between the tangents?"""
    return Relaxation(form).maximise(np.zeros(form.width)) == INFEASIBLE


def _first_tangents(cone: Cone) -> Floats:
    """The signs that the cone implies, and a rough outline."""
    unit = np.eye(cone.size)
    if cone.kind == "exp":
        return np.vstack([unit[1:], [-1, -1, 1]])
    if cone.kind == "power":
        return np.vstack([unit[:-1], [*cone.exponents, 1], [*cone.exponents, -1]])
    if cone.kind == "psd":
        _, rows, columns, _ = triangle(cone)
        return np.asarray(unit[rows == columns])
    return np.vstack([unit[:1], unit[0] + unit[1:], unit[0] - unit[1:]])


def _tangents(cone: Cone, points: Floats, sizes: Floats, gaps: Floats) -> Floats:
    """Where each point meets the cone, if every coordinate moves by its gap times its size."""
    move = gaps * sizes
    if cone.kind == "soc":
        length = np.linalg.norm(points[:, 1:], axis=1, keepdims=True)
        return np.hstack([np.ones_like(length), -points[:, 1:] / np.where(length > 0, length, 1)])
    if cone.kind == "psd":
        side, rows, columns, factor = triangle(cone)
        roots, matrices = np.sqrt(sizes[:, rows == columns]), np.zeros((len(points), side, side))
        matrices[:, columns, rows] = points / factor / roots[:, rows] / roots[:, columns]
        vector = np.linalg.eigh(matrices)[1][..., 0] / roots
        return np.asarray(vector[:, rows] * vector[:, columns] * factor)
    raised = np.maximum(points + move, np.finfo(float).eps * sizes)
    if cone.kind == "exp":
        z = raised[:, 2]
        ratio = np.minimum(np.maximum(z / math.e, (points - move)[:, 1]), raised[:, 1]) / z
        return np.column_stack([-np.ones(len(z)), -np.log(ratio) - 1, ratio])
    mean = np.prod(raised[:, :-1] ** cone.exponents, axis=1, keepdims=True)
    return np.hstack([mean * cone.exponents / raised[:, :-1], -np.sign(points[:, -1:])])
