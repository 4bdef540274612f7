"""A basis for one large program, by iterative refinement (Gleixner, Steffy and Wolter, 2016).

HiGHS solves the program as seen from the last basis, with what is still wrong there magnified to
about 1. Each round so gains the digits of a float, where an exact pivot would mend a single row.
"""

from __future__ import annotations

from statistics import median

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.rows import entry_rows, with_entries
from kkt_auction.exact.simplex import Basis, Polyhedron
from kkt_auction.solvers.libraries.highs import OPTIONS, linear_model, run_with_costs
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Sparse
from kkt_auction.support.elimination import ONE, ZERO, Rational, Row

_FAR = 10**6  # times the worst violation: a larger slack or multiplier would only cost accuracy
_SCALING_ROUNDS = 4


def refined_basis(polyhedron: Polyhedron, cost: Row) -> Basis:
    count, width = polyhedron.count, polyhedron.width
    A, factors = _scaled(polyhedron)
    equal = np.isin(np.arange(count), list(polyhedron.equal))
    bounds = np.append(np.full(width, np.inf), np.zeros(count))  # each round sets those of the rows
    highs = linear_model(A[:count], -bounds, bounds, OPTIONS)
    basis = polyhedron.basis(range(count, count + width))
    seen: set[tuple[int, ...]] = set()
    while basis.rows not in seen and len(seen) < limits.REFINEMENTS:
        seen.add(basis.rows)
        y = basis.multipliers(cost)
        improving = basis.improving(y)
        if not improving and not basis.violated:
            break
        slacks = [slack * factors[r] for r, slack in enumerate(basis.slacks)]
        upper = _magnified(slacks, basis.violated)
        prices = [y.get(r, ZERO) / factor for r, factor in enumerate(factors)]
        gains = _magnified(prices, improving) * np.append(~equal, np.ones(width))
        for r in range(count):
            highs.changeRowBounds(r, upper[r] if equal[r] else -np.inf, upper[r])
        run_with_costs(highs, gains @ A)
        found = highs.getBasis()
        if not found.valid:
            break
        statuses = enumerate([*found.row_status, *found.col_status])
        basis = polyhedron.basis(r for r, status in statuses if status.name != "kBasic")
    return basis


def _magnified(amounts: list[Rational], wrong: list[int]) -> Floats:
    usual = [abs(amount) for amount in amounts if amount] or [ONE]
    unit = max(abs(amounts[r]) for r in wrong) if wrong else median(usual)
    return np.array([float(max(min(amount / unit, _FAR), -_FAR)) for amount in amounts])


def _scaled(polyhedron: Polyhedron) -> tuple[Sparse, list[Rational]]:
    """In floats, with the artificial rows, after geometric scaling; and each row's factor."""
    rows = polyhedron.rows
    entries = [float(value) for row in rows for value in row.values()]
    starts = np.cumsum([0, *map(len, rows)])
    A = sp.csr_array((entries, [j for row in rows for j in row], starts))
    A.eliminate_zeros()
    logs, of_row = np.log2(np.abs(A.data)), entry_rows(A)
    by_row, by_column = np.zeros(len(rows)), np.zeros(polyhedron.width)
    for _ in range(_SCALING_ROUNDS):
        by_column = -np.bincount(A.indices, logs + by_row[of_row]) / np.bincount(A.indices)
        by_row = np.bincount(of_row, logs + by_column[A.indices]) / -np.diff(A.indptr).clip(min=1)
    by_row, by_column = by_row.round(), by_column.round()
    scaled = with_entries(A, A.data * np.exp2(by_row[of_row] + by_column[A.indices]))
    return scaled, [(2 * ONE) ** int(power) for power in by_row]
