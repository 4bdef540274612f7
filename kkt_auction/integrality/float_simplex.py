"""HiGHS's simplex method in floating point. It proposes bases, for others to check exactly."""

from __future__ import annotations

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.integrality.system import System
from kkt_auction.integrality.work_limit import WorkLimit
from kkt_auction.solvers.libraries.highs import linear_model, run_with_costs
from kkt_auction.support.arrays import Floats, Ints

_BASIC, _AT_UPPER = 1, 2  # of HighsBasisStatus


class FloatSimplex:
    """A warm-started LP. Rows are numbered as in `Inequalities`: the system's, then the signs."""

    def __init__(self, system: System) -> None:
        G, b, columns = system.G, system.b, np.arange(system.width)
        self.size = G.nnz + system.height + system.width
        # As bounds, rows with one entry cost the simplex method no iterations.
        form = ConeForm(system.n, G.astype(float), b, 0, (), {}, columns < 0)
        lower, upper, sources = form.column_bounds()
        sources[
            0, (columns < system.n) & (lower == 0)
        ] = -1  # x ≥ 0 goes before a row that repeats it
        self._lower_row, self._upper_row = np.where(sources < 0, system.height + columns, sources)
        self._rows = np.flatnonzero(np.diff(G.indptr) > 1)
        G, b = G[self._rows], b[self._rows]
        self._bounds, self._relaxed = b, np.zeros(system.height + system.width, bool)
        lower, upper = np.append(lower, np.full(len(b), -np.inf)), np.append(upper, b)
        options = {"output_flag": False, "solver": "simplex", "presolve": "off"}
        self._highs = linear_model(G, lower, upper, options)

    @property
    def value(self) -> float:
        """The objective's value where the last solve stopped."""
        return float(self._highs.getObjectiveValue())

    def relax(self, row: int, relaxed: bool) -> None:
        """Take a row of several entries out of the system, or put it back."""
        position, self._relaxed[row] = int(self._rows.searchsorted(row)), relaxed
        self._highs.changeRowBounds(
            position, -np.inf, np.inf if relaxed else self._bounds[position]
        )

    def uses_relaxed(self, basis: Ints) -> bool:
        return bool(self._relaxed[basis].any())

    def basis(self, weights: Ints | Floats, work: WorkLimit) -> Ints | None:
        """The rows held tight where the simplex method stops, if that point seems feasible."""
        highs = self._highs
        if (highs.getNumRow(), highs.getNumCol()) != (len(self._rows), len(self._lower_row)):
            return None  # HiGHS refused numbers of this size
        work.spend(500 + self.size // 10 + 2 * (len(self._rows) + len(self._lower_row)))
        per_iteration = 10 + self.size // 300
        # One slow objective must leave some work for the next.
        limit = min(work.left // (2 * per_iteration), 2**30)
        highs.setOptionValue("simplex_iteration_limit", limit)
        run_with_costs(highs, weights.astype(float))
        info, basis = highs.getInfo(), highs.getBasis()
        work.spend(max(info.simplex_iteration_count, 0) * per_iteration)
        # The last vertex before an unbounded ray is as good a candidate as an optimum.
        if not basis.valid or info.num_primal_infeasibilities:
            return None
        rows, columns = (
            np.fromiter(map(int, part), int) for part in (basis.row_status, basis.col_status)
        )
        bounds = np.where(columns == _AT_UPPER, self._upper_row, self._lower_row)
        return np.concatenate([self._rows[rows != _BASIC], bounds[columns != _BASIC]])
