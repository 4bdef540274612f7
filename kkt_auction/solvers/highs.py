"""A linear form inside HiGHS. Nothing that comes out of it has been checked."""

from __future__ import annotations

import multiprocessing
import os
import threading
from typing import Any

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.support.arrays import Floats, Ints

# The thread count stays unset: HiGHS has one scheduler per process, and fails if two of its users
# ask for different counts.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_bound": np.inf,
}
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
_GAVE_UP = ("kUnknown", "kNotset", "kSolveError")
_CROSSED = 1e-12  # a lower bound this little above its upper bound is equal to it
_scheduler_owner = None if multiprocessing.parent_process() else os.getpid()


def forget_inherited_threads() -> None:
    """A forked process inherits HiGHS's scheduler without its threads, and would wait for them."""
    global _scheduler_owner
    if _scheduler_owner != os.getpid() and threading.current_thread() is threading.main_thread():
        import highspy

        highspy.Highs.resetGlobalScheduler(False)
        _scheduler_owner = os.getpid()


class LinearProgram:
    """Rows with one variable become that variable's bounds, which costs the simplex nothing.

    A *place* is a column, or after the columns one of the `general` rows.
    """

    def __init__(self, form: ConeForm, **options: Any) -> None:
        import highspy

        forget_inherited_threads()
        self.form, self.highs = form, highspy.Highs()
        self._options = _OPTIONS | options
        for name, value in self._options.items():
            self.highs.setOptionValue(name, value)
        self.general = np.flatnonzero(np.diff(form.A.indptr) != 1)
        self.A = A = form.A[self.general]
        self.transpose = A.T.tocsr()
        lower, upper, self._bounding_rows = form.column_bounds()
        crossed = (lower > upper) & (lower - upper <= _CROSSED * np.maximum(np.abs(lower), 1))
        upper[crossed] = lower[crossed]
        bound = form.b[self.general]
        floor = np.where(self.general < form.equalities, bound, -np.inf)
        self.lower, self.upper = np.append(lower, floor), np.append(upper, bound)
        self.highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self.highs.addVars(form.width, lower, upper)
        self.highs.addRows(len(bound), floor, bound, A.nnz, A.indptr, A.indices, A.data)
        self._columns = np.arange(form.width, dtype=np.int32)

    def maximise(self, cost: Floats) -> str:
        """Returns HiGHS's status, such as "kOptimal"."""
        highs = self.highs
        highs.changeColsCost(len(cost), self._columns, cost)
        highs.run()
        for presolve in ("on", "off"):  # on an unbounded problem, it sometimes gives up at first
            if highs.getModelStatus().name in _GAVE_UP:
                highs.clearSolver()
                highs.setOptionValue("presolve", presolve)
                highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
                highs.run()
                highs.setOptionValue("presolve", self._options["presolve"])
                highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        return str(highs.getModelStatus().name)

    def solution(self) -> tuple[Floats, Floats]:
        """x, and the dual of each place."""
        found = self.highs.getSolution()
        return np.array(found.col_value), np.array(found.col_dual + found.row_dual)

    def multipliers(self, duals: Floats) -> Floats:
        """The form's z, from the dual of each place."""
        form, z = self.form, np.zeros(len(self.form.b))
        z[self.general] = duals[form.width :]
        reduced = duals[: form.width]
        rows = np.where(reduced > 0, self._bounding_rows[1], self._bounding_rows[0])
        priced = (reduced != 0) & (rows >= 0)
        z[rows[priced]] = reduced[priced] / form.A.data[form.A.indptr[rows[priced]]]
        z[form.equalities :] = np.maximum(z[form.equalities :], 0)
        return z

    def set_bounds(self, places: Ints, lower: Floats, upper: Floats) -> None:
        """For rising `places`. The program's own `lower` and `upper` stay as they are."""
        first = int(np.searchsorted(places, self.form.width))
        if first:
            self.highs.changeColsBounds(
                first, places[:first].astype(np.int32), lower[:first], upper[:first]
            )
        for place, low, high in zip(
            places[first:].tolist(), lower[first:], upper[first:], strict=True
        ):
            self.highs.changeRowBounds(place - self.form.width, low, high)
