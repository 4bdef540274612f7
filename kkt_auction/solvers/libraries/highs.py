"""Build every HiGHS model, and hold a linear form in one. Nothing that HiGHS returns is checked."""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kkt_auction.cones.form import ConeForm, tightest_bounds
from kkt_auction.cones.rows import entry_rows, with_entries
from kkt_auction.support.arrays import Floats, Ints, Sparse
from kkt_auction.support.tolerances import ROUNDING

# The thread count stays unset: HiGHS has one scheduler per process, and fails if two of its users
# ask for different counts.
OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 0,  # its own choice: the primal simplex where only costs have changed
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_bound": np.inf,
}
_PRIMAL_SIMPLEX = 4
_GAVE_UP = ("kUnknown", "kNotset", "kSolveError")
_scheduler_owner = None if multiprocessing.parent_process() else os.getpid()


def prepare_threads(options: Mapping[str, Any]) -> None:
    """Reset HiGHS's one scheduler per process, where a run with these options needs that.

    A forked process inherits the scheduler without its threads, and would wait for them for ever.
    The scheduler also keeps the thread count of its first run, and refuses any other until reset.
    """
    import highspy

    global _scheduler_owner
    if _scheduler_owner != os.getpid() and threading.current_thread() is threading.main_thread():
        highspy.Highs.resetGlobalScheduler(False)
        _scheduler_owner = os.getpid()
    if options.get("threads"):
        highspy.Highs.resetGlobalScheduler(True)


@dataclass(frozen=True, eq=False)
class BoundedForm:
    """A form with bounded variables: the columns, and after them the activity of each row of `A`.

    Rows with one variable become that variable's bounds, and rows that are multiples of each other,
    as the two sides of a line's rating are, become one row with two bounds.
    """

    A: Sparse
    lower: Floats
    upper: Floats
    sources: Ints  # (2, variables): the form's rows that the bounds come from, or −1
    factors: Floats  # each row of the form is this multiple of one bounded variable
    equalities: int

    def multipliers(self, duals: Floats) -> Floats:
        """Convert the duals of the bounded variables (last axis) to the form's multipliers z.

        Each dual goes to the row of the form that supplied the bound at which its variable lies.
        """
        z = np.zeros((*duals.shape[:-1], len(self.factors)))
        for rows, part in zip(self.sources, (np.minimum, np.maximum), strict=True):
            z[..., rows[rows >= 0]] += part(duals[..., rows >= 0], 0)
        z /= self.factors
        z[..., self.equalities :] = np.maximum(z[..., self.equalities :], 0)
        return z


def bounded_form(form: ConeForm) -> BoundedForm:
    """Restate a linear form as bounds on its columns and on the activities of its distinct rows."""
    A, counts = form.A, np.diff(form.A.indptr)
    factors = np.ones(len(counts))
    factors[counts > 0] = A.data[A.indptr[:-1][counts > 0]]
    general = np.flatnonzero(counts != 1)
    unit_rows = with_entries(A, A.data / factors[entry_rows(A)])[general]
    prints = unit_rows @ np.random.default_rng(0).random(form.width)
    _, first, twin = np.unique(prints, return_index=True, return_inverse=True)
    leader = np.where(
        abs(unit_rows - unit_rows[first[twin]]).sum(axis=1) == 0,
        first[twin],
        np.arange(len(general)),
    )
    kept, row = np.unique(leader, return_inverse=True)
    factors[general] /= factors[general][leader]

    variable = np.empty(len(counts), np.int64)
    variable[general] = form.width + row
    variable[counts == 1] = A.indices[A.indptr[:-1][counts == 1]]
    lower, upper, sources = tightest_bounds(
        form, np.arange(len(counts)), variable, factors, form.width + len(kept)
    )
    crossed = (lower > upper) & (lower - upper <= ROUNDING * np.maximum(np.abs(lower), 1))
    return BoundedForm(
        A[general[kept]], lower, np.where(crossed, lower, upper), sources, factors, form.equalities
    )


def empty_model(options: Mapping[str, Any]) -> Any:
    """A HiGHS model that maximises, with these options and as yet no columns or rows."""
    import highspy

    prepare_threads(options)
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    return highs


def linear_model(A: Sparse, lower: Floats, upper: Floats, options: Mapping[str, Any]) -> Any:
    """A HiGHS model with the constraints  lower ≤ (x, A x) ≤ upper  and an objective of zero."""
    highs, width = empty_model(options), A.shape[1]
    highs.addVars(width, lower[:width], upper[:width])
    add_rows(highs, A, lower[width:], upper[width:])
    return highs


def add_rows(highs: Any, A: Sparse, lower: Floats, upper: Floats) -> None:
    """Add the constraints  lower ≤ A x ≤ upper  to a model. A is in CSR form."""
    highs.addRows(len(lower), lower, upper, A.nnz, A.indptr, A.indices, A.data)


def run_with_costs(highs: Any, costs: Floats) -> None:
    """Replace the whole objective of a model, and solve it from its last basis."""
    highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
    highs.run()


class LinearProgram:
    """A linear form in HiGHS, which is solved for one objective after another from a warm basis."""

    def __init__(self, form: ConeForm, **options: Any) -> None:
        self.form, self.bounded, self._options = form, bounded_form(form), OPTIONS | options
        self.lower, self.upper = self.bounded.lower.copy(), self.bounded.upper.copy()
        self.highs = linear_model(self.bounded.A, self.lower, self.upper, self._options)
        self._cost: Floats = np.zeros(form.width)

    def maximise(self, cost: Floats) -> str:
        """Maximise cost·x from the last basis, and return HiGHS's status, such as "kOptimal"."""
        highs = self.highs
        changed = np.flatnonzero(cost != self._cost)
        highs.changeColsCost(len(changed), changed.astype(np.int32), cost[changed])
        self._cost = cost.copy()
        highs.run()
        for presolve in ("on", "off"):  # on an unbounded problem, it sometimes gives up at first
            if highs.getModelStatus().name in _GAVE_UP:
                highs.clearSolver()
                highs.setOptionValue("presolve", presolve)
                highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
                highs.run()
                highs.setOptionValue("presolve", self._options["presolve"])
                highs.setOptionValue("simplex_strategy", self._options["simplex_strategy"])
        return str(highs.getModelStatus().name)

    def solution(self) -> tuple[Floats, Floats]:
        """The point x of the last solve, and the duals of the columns and then of the rows."""
        found = self.highs.getSolution()
        return _array(found.col_value), _array(found.col_dual + found.row_dual)

    def basis(self) -> Ints:
        """The indices of the last solve's basic variables, with rows numbered after columns."""
        if not self.bounded.A.nnz:
            return self.form.width + np.arange(self.bounded.A.shape[0])
        basic = self.highs.getBasicVariables()[1].astype(np.int64)
        return np.asarray(np.where(basic < 0, self.form.width - basic - 1, basic))

    def set_bounds(self, variables: Ints, lower: Floats, upper: Floats) -> None:
        """Change the bounds of these variables, given in ascending order, inside HiGHS.

        The attributes `lower` and `upper` keep their values, so that a caller can restore them.
        """
        first = int(np.searchsorted(variables, self.form.width))
        if first:
            self.highs.changeColsBounds(
                first, variables[:first].astype(np.int32), lower[:first], upper[:first]
            )
        for variable, low, high in zip(
            variables[first:].tolist(), lower[first:], upper[first:], strict=True
        ):
            self.highs.changeRowBounds(variable - self.form.width, low, high)


def _array(numbers: list[float]) -> Floats:
    return np.fromiter(numbers, float, len(numbers))
