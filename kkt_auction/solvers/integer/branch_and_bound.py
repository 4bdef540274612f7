"""Solve linear domains with whole variables by HiGHS's branch and bound, at zero gap.

Further solves over the set of optima then apply the lexicographic tie rule.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.bounds import without_big_m
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling, scaled, unscaled
from kkt_auction.solvers.base import (
    WHOLE_VARIABLES,
    Effort,
    Maximiser,
    failure,
    is_packing,
    linear_objective,
)
from kkt_auction.solvers.integer.exact_rows import Row, whole_rows
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.solvers.linear.lexicographic import Face
from kkt_auction.solvers.shares import Ranging, ShareCurves, shares_at
from kkt_auction.solvers.weight_splitting import solve_wide
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.errors import InfeasibleError, SolverError
from kkt_auction.support.tolerances import CLEAR_OF_TIE, FEASIBLE, TIE

NO_POINT = "The domain is empty: it contains no whole allocation. Loosen it, or allow fractions."
_OPTIONS: dict[str, Any] = {
    "presolve": "on",
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # These cost more than they save on the small models that auctions bring.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_feasibility_tolerance": 1e-9,
}
MAGNIFIED = 2.0**12  # objectives are scaled to this, far above HiGHS's absolute tolerances
ALMOST_WHOLE = 1e-3  # an upper bound this close below a whole number is rounded up to it
PROVED = 1e-8  # the largest relative gap between HiGHS's bound and our point
_SLACK = 1e-9  # the slack that HiGHS needs in the row that restricts it to the optima
_MOVED = 1e-10  # a smaller difference between two scaled points is rounding error
_DIGITS = 2**16  # how many allocations one tie-breaking objective tells apart
_USUAL_TIE_BREAKERS = 3  # the tie-breaking solves that the time estimate already includes
_LARGE = 1e6  # in a row with larger terms, HiGHS's tolerance is not far below one unit
_WIDE = 1e5  # beyond this ratio of weights, one plain solve may overlook the small ones


class _Failed(Exception):
    """Raised when HiGHS gives no answer that passes the checks."""


class MixedInteger(Maximiser):
    """The base of the methods that hand mixed-integer programs to HiGHS.

    `ceilings` has the most that each bidder can get. `tight` is the form with each big-M cut down
    to what those ceilings need.
    """

    method = "highs"
    searches = True
    no_multipliers = WHOLE_VARIABLES
    tolerance = 1e-7

    def __init__(self, checker: Checker, ceilings: Floats) -> None:
        self.n, self.form = checker.form.n, checker.form
        self.checker, self.costs = checker, checker.costs
        extent = checker.scales.extent.copy()
        extent[0, : self.n] = ceilings
        self.ceilings, self.tight = ceilings, without_big_m(checker.denoised, extent)

    @property
    def unit(self) -> Floats:
        return self.scaling.unit


class BranchAndBound(MixedInteger):
    """Maximises over a linear domain with whole variables, by HiGHS's branch and bound.

    `divisible` solves the continuous relaxation, which is tried first.
    """

    def __init__(
        self, checker: Checker, divisible: Maximiser, units: Floats, ceilings: Floats
    ) -> None:
        super().__init__(checker, ceilings)
        self._divisible, tight = divisible, self.tight
        self._lots = lot_sizes(self.form)
        self._most_lots = np.floor(ceilings / self._lots + ALMOST_WHOLE)
        self._binary = self._most_lots <= 1  # by bidder: does it get one lot or nothing?
        self.downward_closed = is_packing(self.form)
        solves = max(len(self._tie_breakers(np.ones(self.n), self.n)) / _USUAL_TIE_BREAKERS, 1)
        self.effort = Effort.of(self.n, solves * (0.02 + 1e-4 * self.form.A.nnz), threaded=False)
        units = np.where(tight.integer, np.maximum(units, 1), units)
        self._whole = whole_rows(self.form)
        large = whole_rows(tight, abs(tight.A) @ units > _LARGE)
        self._large = large.inequalities()
        kept = np.delete(np.arange(len(tight.b)), large.rows)
        rest = tight.take(kept, int((kept < tight.equalities).sum()))
        self._scalings = [
            counting(scaled(rest, units)),
            counting(scaled(rest, units, trim=False)),
            unscaled(rest),
        ]
        with suppress(_Failed):
            if self._search(self._program(self._scalings[1]), np.zeros(self.form.width)) is None:
                raise InfeasibleError(NO_POINT)
        self.scaling = counting(scaled(tight, units))

    def _tie_breakers(self, unit: Floats, width: int) -> list[Floats]:
        """Build the tie-breaking objectives, for allocations that are measured in `unit`."""
        in_lots = np.isfinite(self._lots)
        counts = np.pad(np.where(in_lots, unit / self._lots, 1), (0, width - self.n))
        return [counts * objective for objective in tie_breakers(self._most_lots, in_lots, width)]

    def _program(self, scaling: Scaling) -> LinearProgram:
        """Build the MILP for one scaling, with the large whole-number rows slightly relaxed."""
        program = branch_and_bound(scaling.form)
        for row in self._large:
            row.add_to(program.highs)
        # presolve confuses such a row with its branches
        if any(row.is_long for row in self._large):
            program.highs.setOptionValue("presolve", "off")
        return program

    def _search(self, program: LinearProgram, cost: Floats) -> tuple[Floats, float] | None:
        """Maximise cost·x, branching further wherever HiGHS's answer breaks a large row exactly.

        Return the rounded optimum and HiGHS's bound on its value, or None if there is no point.
        """
        highs, best, floor = program.highs, None, -np.inf
        nodes: list[list[Row]] = [[]]
        for _ in range(limits.WHOLE_ROW_BRANCHES):
            rows, first = nodes.pop(), highs.getNumRow()
            for row in rows:
                row.add_to(highs)
            if (status := program.maximise(cost)) != "kOptimal":
                # presolve can misjudge a thin set of tied optima
                highs.setOptionValue("presolve", "off")
                status = program.maximise(cost)
            if status not in ("kOptimal", "kInfeasible"):
                break
            if status == "kOptimal" and (bound := highs.getInfo().mip_dual_bound) > floor:
                x = np.round(program.solution()[0]) + 0.0
                if broken := [row for row in (*self._large, *rows) if row.is_broken(x)]:
                    nodes += [[*rows, branch] for branch in broken[-1].branches(x)]
                else:
                    best, floor = x, bound
            highs.deleteRows(len(rows), first + np.arange(len(rows), dtype=np.int32))
            if not nodes:
                return None if best is None else (best, floor)
        raise _Failed

    def _is_feasible(self, x: Floats) -> Bools:
        return self.checker.is_feasible(x, FEASIBLE) & ~self._whole.broken(x).any(axis=1)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        try:  # the divisible optimum is often whole already
            x = self._divisible.solve(weights)[0]
        except SolverError:
            x = np.full((len(weights), self.form.width), np.nan)
        whole = (x == np.round(x))[:, self.form.integer].all(axis=1)
        if len(rows := np.flatnonzero(~(whole & self._is_feasible(x)))):
            gains = linear_objective(self, weights[rows])
            x[rows] = solve_wide(self._solve_each, gains, self.scaling.units[: gains.shape[1]])[0]
        return x, np.zeros((len(weights), len(self.form.b)))

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves:
        x, query = self.solve(finite)[0], partial(shares_at, self, weights)

        def walk(profiles: Ints, bidders: Ints, targets: Sequence[Floats]) -> list[Floats | None]:
            questions = zip(profiles.tolist(), bidders.tolist(), targets, strict=True)
            return [self._switched(weights[p], x[p], i, own) for p, i, own in questions]

        return ShareCurves(Ranging(x[:, : self.n]), lambda: query, threaded=True, walk=walk)

    def _switched(self, weights: Floats, point: Floats, bidder: int, own: Floats) -> Floats | None:
        """Return a binary bidder's shares at the weights `own`, from its critical weight.

        That weight comes from one solve in which the bidder's allocation at `point` is flipped. The
        result is None if the bidder is not binary, or if that solve cannot be trusted.
        """
        scaling, absent = self._scalings[0], np.flatnonzero(np.isneginf(weights))
        costs = scaling.objective(
            linear_objective(self, np.where(np.isneginf(weights), 0, weights)[None])[0]
        )
        costs[bidder] = 0
        sizes = np.abs(costs[costs != 0])
        if not self._binary[bidder] or sizes.max(initial=0) > _WIDE * sizes.min(initial=np.inf):
            return None
        lot, program = self._lots[bidder], self._program(scaling)
        won, held = point[bidder] > lot / 2, np.union1d(absent, [bidder])
        values = np.where((held == bidder) & ~won, lot / scaling.units[bidder], 0.0)
        too_high = values > program.upper[held] * (1 + FEASIBLE)
        if (values < program.lower[held]).any() or too_high.any():
            return np.full(len(own), point[bidder])
        program.set_bounds(held, values, values)
        try:
            x = self._proved(scaling, program, costs, dict(zip(held, values, strict=True)))
        except _Failed:
            return None
        here, rival = (point / scaling.units)[: len(costs)], x[: len(costs)]
        critical = costs @ (rival - here) * (1 if won else -1) / lot
        shares = np.where(own > critical, point[bidder] if won else lot, 0.0)
        margin = CLEAR_OF_TIE * np.abs(costs) @ (np.abs(rival) + np.abs(here)) / lot
        near = np.flatnonzero(np.abs(own - critical) <= margin)
        shares[near] = shares_at(self, weights[None], 0 * near, 0 * near + bidder, own[near])
        return shares

    def _solve_each(self, gains: Floats) -> tuple[Floats, Floats]:
        x = np.array([self._first_that_works(row) for row in gains])
        return x, np.zeros((len(gains), len(self.form.b)))

    def _first_that_works(self, weights: Floats) -> Floats:
        """Solve one profile under each scaling in turn, and return the first x that passes."""
        for scaling in self._scalings:
            try:
                x = self._lexicographic_optimum(scaling, scaling.objective(weights))
                return x * scaling.units
            except _Failed:
                continue
        raise failure("HiGHS's branch and bound", weights)

    def _lexicographic_optimum(self, scaling: Scaling, weights: Floats) -> Floats:
        """Return the optimal x, in scaled units, whose allocation is lexicographically greatest.

        `weights` may go on past the bidders, with the gains of the auxiliary variables.
        """
        n, program = len(weights), self._program(scaling)
        ceilings = np.pad(self.ceilings / scaling.unit, (0, n - self.n))
        if self.downward_closed:
            weights = np.maximum(weights, -(weights.max() if weights.max() > 0 else 1))
        objectives = [_magnified(weights), *self._tie_breakers(scaling.unit, n)]
        x = self._proved(scaling, program, weights, {})
        if len(objectives) > 2 and self._is_alone(scaling, x, objectives[0]):
            return x
        for reached, objective in pairwise(objectives):
            # A point that is feasible only by this row's slack does not count as a tie.
            floor = reached @ x[:n] - _SLACK * np.abs(reached) @ np.maximum(np.abs(x[:n]), 1)
            program.highs.addRow(floor, np.inf, n, np.arange(n, dtype=np.int32), reached)
            if objective @ x[:n] < objective @ np.where(objective, ceilings, 0):
                rival = self._optimum(scaling, program, objective, weights, {})[0]
                move = np.where(np.abs(rival - x) > _MOVED, rival - x, 0)[:n]
                tied = weights @ move >= -TIE * np.abs(weights) @ (np.abs(rival) + np.abs(x))[:n]
                if tied and move[np.argmax(move[: self.n] != 0)] > 0:
                    x = rival
        return x

    def _is_alone(self, scaling: Scaling, x: Floats, objective: Floats) -> bool:
        """Test by one more solve whether every allocation other than x's is clearly worse.

        The solve cuts off x by a no-good cut, so the answer is False unless all bidders are binary.
        """
        if not self._binary.all():
            return False
        counts, program = scaling.unit / self._lots, self._program(scaling)
        won = np.round(counts * x[: self.n])
        columns = np.arange(self.n, dtype=np.int32)
        program.highs.addRow(1 - won.sum(), np.inf, self.n, columns, counts * (1 - 2 * won))
        if program.maximise(np.pad(objective, (0, len(x) - len(objective)))) != "kOptimal":
            return False
        clearly_less = objective @ x[: len(objective)] - CLEAR_OF_TIE * np.abs(objective).sum()
        return bool(program.highs.getInfo().mip_dual_bound < clearly_less)

    def _proved(
        self, scaling: Scaling, program: LinearProgram, weights: Floats, held: Mapping[int, float]
    ) -> Floats:
        """Return any optimal x, after checking that its value meets HiGHS's upper bound."""
        objective = _magnified(weights)
        x, bound = self._optimum(scaling, program, objective, weights, held)
        a = x[: len(objective)]
        if bound - objective @ a > PROVED * np.abs(objective) @ np.maximum(np.abs(a), 1):
            raise _Failed
        return x

    def _optimum(
        self,
        scaling: Scaling,
        program: LinearProgram,
        objective: Floats,
        weights: Floats,
        held: Mapping[int, float],
    ) -> tuple[Floats, float]:
        """Maximise `objective`, and return a checked feasible point with HiGHS's upper bound.

        The continuous variables are then optimised for `weights`, with the whole variables and the
        `held` ones fixed.
        """
        form = scaling.form
        cost = np.pad(objective, (0, form.width - len(objective)))
        if (found := self._search(program, cost)) is None:
            raise _Failed
        x, bound = found
        if not form.integer.all():  # with those fixed, the rest is a linear domain
            x[list(held)] = list(held.values())
            whole, face = np.union1d(np.flatnonzero(form.integer), [*held]).astype(int), Face(form)
            face.fix(whole, x[whole])
            x = face.optimum(weights)[0]
        if not self._is_feasible(x[None] * scaling.units)[0]:
            raise _Failed
        return x, bound


def lot_sizes(form: ConeForm) -> Floats:
    """Find for each bidder an amount of which its allocation is a whole multiple, or NaN.

    It is |s| if an equality says a_i = s·z for a whole variable z, and else 1 if a_i is whole.
    """
    lots, rows = np.where(form.integer[: form.n], 1.0, np.nan), form.A[: form.equalities]
    pairs = rows.indptr[:-1][(np.diff(rows.indptr) == 2) & (form.b[: form.equalities] == 0)]
    for own, other in ((pairs, pairs + 1), (pairs + 1, pairs)):
        bidders = rows.indices[own]
        linked = (bidders < form.n) & form.integer[rows.indices[other]]
        linked &= (rows.data[own] != 0) & (rows.data[other] != 0)
        sizes = np.abs(rows.data[other[linked]] / rows.data[own[linked]])
        np.fmax.at(lots, bidders[linked], sizes)
    return lots


def tie_breakers(ceilings: Floats, integer: Bools, width: int) -> list[Floats]:
    """Build objectives that, maximised in turn, select the lexicographically greatest allocation.

    One objective covers several whole bidders, as the digits of a mixed-radix number.
    """
    objectives: list[Floats] = []
    span = np.inf
    for bidder, ceiling in enumerate(ceilings):
        digits = ceiling + 1 if integer[bidder] else np.inf
        span *= digits
        if span > _DIGITS:
            objectives.append(np.zeros(width))
            span = digits
        else:
            objectives[-1] *= digits
        objectives[-1][bidder] = 1
    return objectives


def _magnified(weights: Floats) -> Floats:
    return np.asarray(weights * (MAGNIFIED / (np.abs(weights).max() or 1)))


def branch_and_bound(form: ConeForm) -> LinearProgram:
    """Build a HiGHS model of the form in which its whole variables are integer, at zero gap."""
    program = LinearProgram(form, **_OPTIONS)
    whole = np.flatnonzero(form.integer).astype(np.int32)
    program.highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    return program


def counting(scaling: Scaling) -> Scaling:
    """Undo the scaling of the whole variables, so that they take whole values in the solver."""
    units = np.where(scaling.form.integer, 1.0, scaling.units)
    A = sp.csr_array(scaling.form.A @ sp.diags_array(units / scaling.units))
    return replace(scaling, form=replace(scaling.form, A=A), units=units)
