"""The restricted master program: the best lottery over the rules found so far.

Its columns are the variables y, the rays, slacks, and one probability for each rule. Phase one
minimises the slacks to find a feasible lottery. Phase two holds them down. Nothing here is checked.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.scaling import scaled
from kkt_auction.models.reduced.program import ReducedProgram
from kkt_auction.solvers.base import OUR_LIMIT
from kkt_auction.solvers.libraries.clarabel import ATTEMPTS, ConeProgram
from kkt_auction.solvers.libraries.highs import OPTIONS, LinearProgram, linear_model, run_with_costs
from kkt_auction.support.arrays import Floats, Ints, Sparse
from kkt_auction.support.errors import AuctionError, SolverError, UnboundedError, advice
from kkt_auction.support.tolerances import SOLVER_ZERO, SUM_ERROR

#: A column is scaled down until no entry is larger. A rule that far over a cap is seldom drawn.
_MAX_LOAD = 1e3
_DEPTH = 1e-4  # phase one goes on this far into the cones, since an objective may be a logarithm


class MasterSolution(NamedTuple):
    """A solution of the master program, in the user's units.

    It has the objective, the rows' multipliers z, the rules' probabilities, the amounts of the
    rays, and the variables y. In phase one, `value` is minus the total slack.
    """

    value: float
    z: Floats
    chances: Floats
    rays: Floats
    own: Floats


class Master(ABC):
    """The restricted master program, which has one scaled column for each rule found so far.

    Phase one finds a lottery that meets the constraints, and phase two maximises the objective. A
    subclass supplies the solver.
    """

    def __init__(self, program: ReducedProgram, scale: float, options: Mapping[str, Any]) -> None:
        """Scale the rows, and set up all columns but those of the rules.

        `scale` is about the size of the objective's terms in u.
        """
        form, size = program.form, program.size
        known = np.pad(program.groups.units, (0, form.width - size), constant_values=np.nan)
        scaling = scaled(form, fitted_units(form, known) if form.width > size else known, False)
        # A budget far below the highest value must still be met closely.
        bound, linear = np.abs(scaling.form.b), np.arange(len(form.b)) < form.linear_rows
        finer = sp.diags_array(1 / np.where(linear & (bound > SUM_ERROR), bound, 1))
        needed, self._own_units = program.needed_rows, scaling.units[size:]
        self._rows = sp.csr_array(finer @ scaling.rows)[needed]
        self._form = replace(scaling.form, b=finer @ scaling.form.b).take(needed, form.equalities)
        scale = scale or float(np.abs(program.gains[size:]) @ self._own_units) or 1.0
        self._program, self._scale, self._options = program, scale, options

        own = sp.eye_array(form.width, form.width - size, k=-size) @ sp.diags_array(self._own_units)
        rays = sp.vstack([program.rays, sp.csr_array((form.width - size, program.rays.shape[1]))])
        fixed, slacks = sp.hstack([own, rays], format="csc"), _slack_columns(self._form)
        self._fixed = sp.hstack([self._rows @ form.A @ fixed, slacks], format="csc")
        self._slacks = slice(fixed.shape[1], self._fixed.shape[1])
        self._fixed_gains = np.pad(program.gains @ fixed / scale, (0, slacks.shape[1]))
        self._columns: list[Floats] = []
        self._gains: list[float] = []
        self._units: list[float] = []  # the probability for which each rule's column stands
        self.phase_one = True
        self.deepest = _DEPTH if form.cones else 0.0  # how far into the cones phase one can go

    def add(self, gain: float, image: Floats) -> None:
        """Add a rule's column, given its objective and its A u."""
        loads = self._rows @ image
        unit = min(_MAX_LOAD / np.abs(loads).max(initial=1), 1)
        self._columns.append(unit * loads)
        self._gains.append(unit * gain / self._scale)
        self._units.append(unit)

    def keep(self, kept: Ints) -> None:
        """Drop all rules' columns but those with these indices."""
        self._columns = [self._columns[k] for k in kept]
        self._gains = [self._gains[k] for k in kept]
        self._units = [self._units[k] for k in kept]

    def rescale(self, size: float) -> bool:
        """Measure the objective in units of `size`, if that is far below its present unit.

        Returns whether the unit has changed, in which case the master must be solved again.
        """
        if self.phase_one or not 0 < size < self._scale / _MAX_LOAD:
            return False
        factor, self._scale = self._scale / size, size
        self._gains = [factor * gain for gain in self._gains]
        self._fixed_gains = factor * self._fixed_gains
        return True

    def start_phase_two(self) -> None:
        self.phase_one = False

    def solve(self) -> MasterSolution:
        x, z = self._solve()
        scale, own = 1.0 if self.phase_one else self._scale, len(self._own_units)
        constant = 0 if self.phase_one else self._program.constant
        signed = slice(self._form.equalities, self._form.linear_rows)
        z[signed] = np.maximum(z[signed], 0)
        return MasterSolution(
            float(self._costs() @ x) * scale + constant,
            self._rows.T @ z * scale,
            x[self._slacks.stop :] * self._units,
            np.maximum(x[own : self._slacks.start], 0),
            x[:own] * self._own_units,
        )

    def used(self, rmp: MasterSolution) -> Ints:
        """The indices of the rules that have a positive probability in this solution."""
        return np.flatnonzero(rmp.chances)

    def basic_solution(self, rmp: MasterSolution) -> MasterSolution:
        """An equally good solution that uses few rules. The simplex method's already does."""
        return rmp

    @abstractmethod
    def _solve(self) -> tuple[Floats, Floats]:
        """Solve the scaled master, and return its columns' values and its rows' multipliers."""

    def _costs(self) -> Floats:
        if not self.phase_one:
            return np.append(self._fixed_gains, self._gains)
        costs = np.zeros(self._slacks.stop + len(self._gains))
        costs[self._slacks] = -1
        return costs

    def _failure(self, solver: str, status: str) -> AuctionError:
        if "Unbounded" in status or "DualInfeasible" in status:
            fix = advice(python="Pass subsidies=False", command_line="Set subsidies = false")
            return UnboundedError(
                "The objective can grow without limit, as it does if it gains by paying bidders. "
                f"{fix}, or bound the payments or your own variables."
            )
        given = sorted(self._options.keys() - {"verbose"})
        fix = f"Loosen or drop the options {given}." if given else OUR_LIMIT
        return SolverError(f"{solver} could not mix the rules ({status}). {fix}")


def _slack_columns(form: ConeForm) -> Sparse:
    """The columns of the slack variables of phase one.

    There are two for each equality, one that loosens all inequalities, and last one for all cones.
    """
    height, equal = len(form.b), sp.eye_array(len(form.b), form.equalities)
    loosen = np.zeros((height, 2))
    loosen[form.equalities : form.linear_rows, 0] = -1
    loosen[form.linear_rows :, 1] = -np.concatenate(
        [np.zeros(0), *(cone.interior() for cone in form.cones)]
    )
    return sp.hstack([equal, -equal, sp.csr_array(loosen[:, : 1 + bool(form.cones)])])


class LinearMaster(Master):
    """A master without cones, in one HiGHS model that keeps its basis from round to round."""

    def __init__(self, program: ReducedProgram, scale: float, options: Mapping[str, Any]) -> None:
        super().__init__(program, scale, options)
        settings = dict(options)
        settings.setdefault("output_flag", settings.pop("verbose"))
        # The last row makes the probabilities sum to 1. So far it has no entries.
        A = sp.vstack([self._fixed, sp.csr_array((1, self._slacks.stop))], format="csr")
        least = np.where(np.arange(A.shape[1]) < len(self._own_units), -np.inf, 0)
        lower = np.r_[least, np.where(self._form.sections == 0, self._form.b, -np.inf), 1]
        upper = np.r_[np.full(A.shape[1], np.inf), self._form.b, 1]
        self._highs = linear_model(A, lower, upper, OPTIONS | settings)

    def add(self, gain: float, image: Floats) -> None:
        super().add(gain, image)
        column = np.append(self._columns[-1], self._units[-1])
        rows = np.flatnonzero(column).astype(np.int32)
        self._highs.addCol(0, 0, np.inf, len(rows), rows, column[rows])

    def keep(self, kept: Ints) -> None:
        gone = self._slacks.stop + np.setdiff1d(np.arange(len(self._gains)), kept)
        self._highs.deleteCols(len(gone), gone.astype(np.int32))
        super().keep(kept)

    def start_phase_two(self) -> None:
        super().start_phase_two()
        highs = self._highs
        slacks = np.arange(self._slacks.start, self._slacks.stop, dtype=np.int32)
        left = np.maximum(highs.getSolution().col_value[self._slacks], 0)  # rounding, at most
        highs.changeColsBounds(len(slacks), slacks, 0 * left, left)

    def _solve(self) -> tuple[Floats, Floats]:
        highs = self._highs
        run_with_costs(highs, self._costs())
        if highs.getModelStatus().name != "kOptimal":  # a warm start can go astray
            highs.clearSolver()
            highs.run()
        if (status := highs.getModelStatus().name) != "kOptimal":
            raise self._failure("HiGHS", status)
        found = highs.getSolution()
        return np.array(found.col_value), np.array(found.row_dual[:-1])


class ConicMaster(Master):
    """A master with cones, which Clarabel solves afresh in each round."""

    def _solve(self) -> tuple[Floats, Floats]:
        form, own = self._form, len(self._own_units)
        A = sp.hstack([self._fixed, sp.csc_array(np.transpose(self._columns))], format="csc")
        total = np.append(np.zeros(self._slacks.stop), self._units)
        signed = np.arange(own, A.shape[1])  # a cone form has its non-negative columns first
        b, shift = form.b, np.zeros(A.shape[1])
        if not self.phase_one:
            signed = np.setdiff1d(signed, np.arange(self._slacks.start, self._slacks.stop))
        elif form.cones:
            shift[self._slacks.stop - 1] = -_DEPTH
            b = b - A @ shift
        order = np.append(signed, np.arange(own))
        A = sp.vstack([sp.csr_array(total[None]), A], format="csr")[:, order]
        master = ConeForm(
            len(signed), A, np.append(1, b), form.equalities + 1, form.cones, {}, 0 * order > 0
        )
        for attempt in ATTEMPTS:
            solver = ConeProgram(master, **{**attempt, **self._options})
            (status,), (found,), (z,) = solver.maximise(self._costs()[None, order])
            if status == "Solved":
                break
        if "Solved" not in status:
            raise self._failure("Clarabel", status)
        shift[order] += found
        return shift, z[1 : len(master.b)]

    def used(self, rmp: MasterSolution) -> Ints:
        amounts = rmp.chances / self._units
        return np.flatnonzero(amounts > SOLVER_ZERO * rmp.chances.max())

    def basic_solution(self, rmp: MasterSolution) -> MasterSolution:
        """Reduce an interior-point solution to a lottery over few rules, by the simplex method.

        The linear program keeps the inequalities satisfied, and holds the rows of the equalities
        and cones at their present values.
        """
        likely = self.used(rmp)
        units, form = np.array(self._units)[likely], self._form
        chances = rmp.chances[likely] / rmp.chances[likely].sum() / units
        columns = np.transpose(self._columns)[:, likely]
        loose = np.zeros(len(form.b), bool)
        loose[form.equalities : form.linear_rows] = True
        others = self._fixed[:, : self._slacks.start] @ np.append(
            rmp.own / self._own_units, rmp.rays
        )
        bound = np.where(loose, np.maximum(form.b - others, columns @ chances), columns @ chances)
        A = sp.csr_array(np.vstack([units, columns[~loose], columns[loose]]))
        b, equalities = np.r_[1, bound[~loose], bound[loose]], 1 + int((~loose).sum())
        program = LinearProgram(ConeForm(len(likely), A, b, equalities, (), {}, 0 * likely > 0))
        if program.maximise(np.array(self._gains)[likely]) == "kOptimal":
            chances = program.solution()[0]
        chances = np.bincount(likely, chances * units, len(rmp.chances)).astype(float)
        return rmp._replace(chances=chances)
