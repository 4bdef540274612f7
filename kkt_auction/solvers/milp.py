"""HiGHS's branch and bound at zero gap, and then again among the optima for the tie rule."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.rows import entry_rows, row_maxima, with_entries
from kkt_auction.cones.scaling import Scaling, scaled, unscaled
from kkt_auction.solvers.base import WHOLE_VARIABLES, Maximiser, failure, is_packing
from kkt_auction.solvers.face import Face
from kkt_auction.solvers.highs import LinearProgram
from kkt_auction.solvers.wide import solve_wide
from kkt_auction.support.arrays import TIE, Floats
from kkt_auction.support.errors import InfeasibleError, SolverError

NO_POINT = "The domain is empty: it contains no whole allocation. Loosen it, or allow fractions."
_OPTIONS = {
    "presolve": "on",
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
}
_MAGNIFIED = (
    2.0**12
)  # a large objective keeps HiGHS's absolute tolerances far below real differences
_PROVED = 1e-8  # of the objective: how near HiGHS's bound must be to our point
_SLACK = 1e-9  # HiGHS needs this much room in a row that holds it to the optima
_MOVED = 1e-10  # of a unit: a smaller difference between two points is rounding
_FEASIBLE = 1e-8
_DIGITS = 2**16  # how many allocations one tie-breaking objective tells apart
_BIG = 16  # a coefficient this many times what it needs to be is a big-M


class _Failed(Exception):
    """HiGHS gave no answer that passes the checks."""


class Milp(Maximiser):
    method = "HiGHS MILP"
    no_multipliers = WHOLE_VARIABLES
    threaded = False
    tolerance = 1e-7

    def __init__(self, judge: Judge, divisible: Maximiser, units: Floats, ceilings: Floats) -> None:
        self.n, self.form, self.judge = judge.form.n, judge.form, judge
        self._divisible, self._ceilings = divisible, ceilings
        self.downward_closed = is_packing(self.form)
        self.seconds = 0.02 + 1e-4 * self.form.A.nnz
        extent = judge.yardstick.extent.copy()
        extent[0, : self.n] = ceilings
        tight = without_big_m(judge.meant, extent)
        units = np.where(tight.integer, np.maximum(units, 1), units)
        self._scalings = [
            _counting(scaled(tight, units)),
            _counting(scaled(tight, units, trim=False)),
            unscaled(tight),
        ]
        if (
            branch_and_bound(self._scalings[1].form).maximise(np.zeros(self.form.width))
            == "kInfeasible"
        ):
            raise InfeasibleError(NO_POINT)
        self.scaling = self._scalings[0]

    @property
    def unit(self) -> Floats:
        return self.scaling.unit

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        return solve_wide(self._solve_each, weights, self.unit)

    def _solve_each(self, weights: Floats) -> tuple[Floats, Floats]:
        try:  # the divisible optimum is often whole already
            x = self._divisible.solve(weights)[0]
        except SolverError:
            x = np.full((len(weights), self.form.width), np.nan)
        whole = (x == np.round(x))[:, self.form.integer].all(axis=1)
        for row in np.flatnonzero(~(whole & self.judge.is_feasible(x, _FEASIBLE))):
            x[row] = self._first_that_works(weights[row])
        return x, np.zeros((len(weights), len(self.form.b)))

    def _first_that_works(self, weights: Floats) -> Floats:
        for scaling in self._scalings:
            try:
                return self._lexicographic_optimum(scaling, weights * scaling.unit) * scaling.units
            except _Failed:
                continue
        raise failure("HiGHS's branch and bound", weights)

    def _lexicographic_optimum(self, scaling: Scaling, weights: Floats) -> Floats:
        n, program, ceilings = self.n, branch_and_bound(scaling.form), self._ceilings / scaling.unit
        if self.downward_closed:
            weights = np.maximum(weights, -(weights.max() if weights.max() > 0 else 1))
        objectives = [weights * (_MAGNIFIED / (np.abs(weights).max() or 1)), *self._tie_breakers()]
        x, bound = self._optimum(scaling, program, objectives[0], weights)
        if bound - objectives[0] @ x[:n] > _PROVED * np.abs(objectives[0]) @ np.maximum(x[:n], 1):
            raise _Failed
        for reached, objective in pairwise(objectives):
            # A rival that only got in through this row's slack is no tie.
            floor = reached @ x[:n] - _SLACK * np.abs(reached) @ np.maximum(x[:n], 1)
            program.highs.addRow(floor, np.inf, n, np.arange(n, dtype=np.int32), reached)
            if objective @ x[:n] < objective @ ceilings:
                rival = self._optimum(scaling, program, objective, weights)[0]
                move = np.where(np.abs(rival - x) > _MOVED, rival - x, 0)[:n]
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
            if span > _DIGITS:
                objectives.append(np.zeros(self.n))
                span = digits
            else:
                objectives[-1] *= digits
            objectives[-1][bidder] = 1
        return objectives

    def _optimum(
        self, scaling: Scaling, program: LinearProgram, objective: Floats, weights: Floats
    ) -> tuple[Floats, float]:
        """A feasible point with the whole variables of an optimum, and the bound HiGHS proved."""
        form = scaling.form
        cost = np.pad(objective, (0, form.width - self.n))
        if program.maximise(cost) != "kOptimal":
            program.highs.setOptionValue("presolve", "off")  # it can misjudge the thin set of ties
            if program.maximise(cost) != "kOptimal":
                raise _Failed
        x = np.round(program.solution()[0]) + 0.0
        if not form.integer.all():  # with those fixed, the rest is a linear domain
            face, whole = Face(form), np.flatnonzero(form.integer)
            face.fix(whole, x[whole])
            x = face.lexicographic_optimum(weights)[0]
        if not self.judge.is_feasible(x[None] * scaling.units, _FEASIBLE)[0]:
            raise _Failed
        return x, program.highs.getInfo().mip_dual_bound


def branch_and_bound(form: ConeForm) -> LinearProgram:
    program = LinearProgram(form, **_OPTIONS)
    whole = np.flatnonzero(form.integer).astype(np.int32)
    program.highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    return program


def _counting(scaling: Scaling) -> Scaling:
    """The same rows, with whole variables counted in ones."""
    units = np.where(scaling.form.integer, 1.0, scaling.units)
    A = sp.csr_array(scaling.form.A @ sp.diags_array(units / scaling.units))
    return replace(scaling, form=replace(scaling.form, A=A), units=units)


def without_big_m(form: ConeForm, extent: Floats) -> ConeForm:
    """The same whole points, with each big-M cut down to what switches its row off.

    Otherwise a variable that is whole only to a solver's tolerance would open the row.
    """
    A, rows, b = form.A, entry_rows(form.A), form.b.copy()
    above, below = extent[:, A.indices]
    size = np.abs(A.data)
    switch = form.integer[A.indices] & (below == 0) & ((A.data < 0) | (above == 1))
    switch &= (rows >= form.equalities) & (size == row_maxima(with_entries(A, size * switch))[rows])
    switch &= np.bincount(rows, switch, len(b))[rows] == 1
    with np.errstate(invalid="ignore"):
        loads = np.where(switch, 0, size * np.where(A.data > 0, above, below))
    most = np.bincount(rows, loads, len(b))[rows]  # that the rest of the row can come to
    closed = b[rows] - np.maximum(A.data, 0)  # what it is held to while the row is on
    needed = most - closed
    big = switch & (needed > 0) & (size > _BIG * needed)
    b[rows[big & (A.data > 0)]] = most[big & (A.data > 0)]
    return replace(form, A=with_entries(A, np.where(big, np.sign(A.data) * needed, A.data)), b=b)
