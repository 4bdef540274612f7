"""Domains with whole variables: a list of the feasible points if they are few, else a MILP."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from kkt_auction.arrays import TIE, Floats
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import infeasibility, worst_residual
from kkt_auction.errors import InfeasibleError, InputError, SolverError, TooLargeError
from kkt_auction.solvers import conic, highs
from kkt_auction.solvers.base import WHOLE_VARIABLES, Maximiser, is_packing
from kkt_auction.solvers.wide import solve_wide

MAX_POINTS = 20_000
_NO_POINT = "The domain is empty: it contains no whole allocation. Loosen it, or allow fractions."


def integer_maximiser(form: ConeForm) -> Maximiser:
    """For a form whose relaxation is bounded and not empty."""
    n = form.n
    if form.cones and (form.integer[n:].any() or not form.integer[:n].all()):
        raise InputError(
            "Boolean or integer cvxpy variables cannot be combined with nonlinear constraints. "
            "Make the constraints linear, or use domain.indivisible() for whole allocations."
        )
    ceilings = _ceilings(form)
    if form.cones:
        return PointList(form, _conic_points(form, ceilings))
    points = _linear_points(form, ceilings) if form.width == n and form.integer.all() else None
    return Milp(form, ceilings) if points is None else PointList(form, points)


def _ceilings(form: ConeForm) -> Floats:
    """For each bidder, a whole number that its allocation cannot exceed."""
    solver, tops = (conic if form.cones else highs).load(form), np.zeros(form.n)
    for bidder in range(form.n):
        axis = np.eye(1, form.width, bidder)[0]
        if form.cones:
            status, x = conic.run(solver, axis)
        else:
            status, x = highs.run(solver, axis), solver.getSolution().col_value
        if status not in ("Solved", "AlmostSolved", "kOptimal"):
            raise SolverError(f"No bound on a[{bidder}] was found ({status}). State one yourself.")
        tops[bidder] = x[bidder]
    return np.where(form.integer[: form.n], np.floor(tops + 1e-3), np.ceil(tops))


def _extend(points: Floats, ceiling: float) -> Floats:
    """Each point followed by ceiling, …, 1, 0, which keeps the list lexicographically falling."""
    choices = np.arange(ceiling, -1, -1)
    return np.column_stack([np.repeat(points, len(choices), axis=0), np.tile(choices, len(points))])


def _linear_points(form: ConeForm, ceilings: Floats) -> Floats | None:
    """All whole points, bidder by bidder, dropping starts that no ending can repair."""
    if form.n * len(form.b) > 100_000:
        return None
    A = form.A.toarray()
    A, b = np.vstack([A, -A[: form.equalities]]), np.append(form.b, -form.b[: form.equalities])
    points: Floats = np.zeros((1, 0))
    for known, ceiling in enumerate(ceilings, start=1):
        # Points seldom get fewer, so this many again is the least for each bidder still to come.
        if (
            len(points) * (ceiling + 1) * (len(b) + form.n) * (form.n - known + 1)
            > 2_000 * MAX_POINTS
        ):
            return None
        points = _extend(points, ceiling)
        least_rest = np.minimum(A[:, known:], 0) @ ceilings[known:]
        rounding = 1e-12 * (points @ np.abs(A[:, :known]).T - least_rest)
        points = points[(points @ A[:, :known].T + least_rest <= b + rounding).all(axis=1)]
        if len(points) > MAX_POINTS:
            return None
    return points


def _conic_points(form: ConeForm, ceilings: Floats) -> Floats:
    points: Floats = np.zeros((1, 0))
    tests = 0.0
    for known, ceiling in enumerate(ceilings, start=1):
        tests += len(points) * (ceiling + 1)
        if tests > MAX_POINTS:
            raise TooLargeError(
                f"Listing this nonlinear domain's whole allocations takes over {MAX_POINTS:,} "
                "feasibility tests, which is the limit. Make the constraints linear, or tighter."
            )
        points = _extend(points, ceiling)
        fix = np.vstack([np.eye(known, form.width), -np.eye(known, form.width)])
        fits = [conic.room(form.with_rows(fix, np.r_[point, -point])) > -1e-9 for point in points]
        points = points[np.array(fits, dtype=bool)]
    return points


class PointList(Maximiser):
    """Takes the first best of all feasible points, listed in falling lexicographic order."""

    method = "list of whole points"
    no_multipliers = WHOLE_VARIABLES

    def __init__(self, form: ConeForm, points: Floats) -> None:
        if not len(points):
            raise InfeasibleError(_NO_POINT)
        self.n, self.form, self._points = form.n, form, points
        self.downward_closed = is_packing(form)
        self.seconds = 1e-7 + 1e-8 * len(points) + 1e-9 * points.size

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        """The x of this maximiser is the allocation alone."""
        best = np.empty(len(weights), np.int64)
        step = max(1, 2**18 // len(self._points))
        for start in range(0, len(weights), step):
            best[start : start + step] = self._best(weights[start : start + step])
        return self._points[best], np.zeros((len(weights), len(self.form.b)))

    def _best(self, weights: Floats) -> Any:
        scores, noise = weights @ self._points.T, TIE * np.abs(weights) @ self._points.T
        near = scores + noise >= (scores - noise).max(axis=1, keepdims=True)
        # Compare the few near-best by their differences, in which large shared terms cancel.
        profile, point = np.nonzero(near)
        starts = np.searchsorted(profile, np.arange(len(weights)))
        terms = weights[profile] * (self._points[point] - self._points[point[starts]][profile])
        gain, noise = terms.sum(axis=1), TIE * np.abs(terms).sum(axis=1)
        tied = gain + noise >= np.maximum.reduceat(gain - noise, starts)[profile]
        return np.minimum.reduceat(np.where(tied, point, len(self._points)), starts)


class Milp(Maximiser):
    """HiGHS's branch and bound at zero gap, and then again among the optima for the tie rule."""

    method = "HiGHS MILP"
    no_multipliers = WHOLE_VARIABLES
    threaded = False
    tolerance = 1e-7

    def __init__(self, form: ConeForm, ceilings: Floats) -> None:
        self.n, self.form, self._ceilings = form.n, form, ceilings
        self.downward_closed = is_packing(form)
        self.seconds = 0.02 + 1e-4 * form.A.nnz
        if highs.run(self._load(), np.zeros(form.width)) == "kInfeasible":
            raise InfeasibleError(_NO_POINT)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        return solve_wide(self._solve_each, weights * self.unit)

    def _solve_each(self, weights: Floats) -> tuple[Floats, Floats]:
        x = np.array([self._lexicographic_optimum(row) for row in weights])
        return x.reshape(-1, self.form.width), np.zeros((len(weights), len(self.form.b)))

    def _load(self) -> Any:
        model = highs.load(self.form)
        whole = np.flatnonzero(self.form.integer).astype(np.int32)
        model.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        model.setOptionValue("presolve", "on")
        model.setOptionValue("mip_rel_gap", 0.0)
        model.setOptionValue("mip_abs_gap", 0.0)
        model.setOptionValue("mip_feasibility_tolerance", 1e-9)
        return model

    def _lexicographic_optimum(self, weights: Floats) -> Floats:
        x, z = highs.Face(self.form).lexicographic_optimum(weights)
        error = worst_residual(replace(self.form, unit=1.0), weights[None], x[None], z[None])[0]
        if error <= 1e-9 and (x == np.round(x))[self.form.integer].all():
            return x  # the divisible optimum is whole already
        n, model = self.n, self._load()
        if self.downward_closed:
            weights = np.maximum(weights, -(weights.max() if weights.max() > 0 else 1))
        # A large objective keeps HiGHS's absolute tolerances far below real differences.
        objectives = [weights * (2.0**12 / (np.abs(weights).max() or 1)), *self._tie_breakers()]
        x, bound = self._optimum(model, objectives[0], weights)
        if bound - objectives[0] @ x[:n] > 1e-8 * np.abs(objectives[0]) @ np.maximum(x[:n], 1):
            raise _failure(weights)
        for reached, objective in pairwise(objectives):
            # HiGHS needs some slack in this row. A rival that only got in through it is no tie.
            floor = reached @ x[:n] - 1e-9 * np.abs(reached) @ np.maximum(x[:n], 1)
            model.addRow(floor, np.inf, n, np.arange(n, dtype=np.int32), reached)
            if objective @ x[:n] < objective @ self._ceilings:
                rival = self._optimum(model, objective, weights)[0]
                move = np.where(np.abs(rival - x) > 1e-10, rival - x, 0)[:n]
                tied = weights @ move >= -TIE * np.abs(weights) @ (rival + x)[:n]
                if tied and move[np.argmax(move != 0)] > 0:
                    x = rival
        return x

    def _tie_breakers(self) -> list[Floats]:
        """Objectives that order allocations lexicographically, several whole bidders at a time."""
        objectives: list[Floats] = []
        span = np.inf
        for bidder, ceiling in enumerate(self._ceilings):
            digits = ceiling + 1 if self.form.integer[bidder] else np.inf
            span *= digits
            if span > 2**16:
                objectives.append(np.zeros(self.n))
                span = digits
            else:
                objectives[-1] *= digits
            objectives[-1][bidder] = 1
        return objectives

    def _optimum(self, model: Any, objective: Floats, weights: Floats) -> tuple[Floats, float]:
        """A feasible point with the whole variables of an optimum, and the bound HiGHS proved."""
        form = self.form
        cost = np.pad(objective, (0, form.width - self.n))
        if highs.run(model, cost) != "kOptimal":
            model.setOptionValue("presolve", "off")  # it can misjudge the thin set of ties
            if highs.run(model, cost) != "kOptimal":
                raise _failure(weights)
        x = np.round(model.getSolution().col_value) + 0.0
        if not form.integer.all():  # with those fixed, the rest is a linear domain
            face, whole = highs.Face(form), np.flatnonzero(form.integer)
            face.fix(whole, x[whole])
            x = face.lexicographic_optimum(weights)[0]
        if not infeasibility(form, x[None]).max() <= 1e-9:
            raise _failure(weights)
        return x, model.getInfo().mip_dual_bound


def _failure(weights: Floats) -> SolverError:
    return SolverError(
        f"HiGHS gave no whole allocation that passes our checks at weights {weights}. Look for "
        "coefficients of very different sizes in one constraint, and tighten any big-M bound."
    )
