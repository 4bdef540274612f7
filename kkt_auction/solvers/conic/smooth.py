"""State a scaled form as smooth concave constraints h_k(x) ≥ 0, and build its Newton system.

The code handles one point, so that it can be traced. A linear row's h is its slack, and each cone
gives its h by `boundary`. Each −∇²h is a sum of a few rank-one terms, which keeps it as sparse as
the rows are. The objective is one more such function, with the cost's arguments as further rows.
The *positive rows* are those that must be positive for all these functions to be defined. Newton's
matrix is quasi-definite, so its sparse L D Lᵀ needs no pivoting, and one minimum-degree order
serves every profile.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.kinds import SmoothCone
from kkt_auction.cones.terms import CostTerms
from kkt_auction.support.arrays import Ints
from kkt_auction.support.tracing.arrays import as_array
from kkt_auction.support.tracing.symbols import (
    Number,
    Numbers,
    Vector,
    combination,
    inner,
    maximum,
    rows_of,
    sqrt,
)

RankOne = tuple[Number, Vector]
#: Keeps Newton's matrix nonsingular on flat faces. Its product with the dual regularisation must
#: stay above the rounding error, since there is no pivoting.
_PRIMAL_REGULARISATION = 1e-8
_DENSE_TERM = 12  # a rank-one term in more variables gets its own unknown, to avoid fill-in
#: In the order of elimination: the unknown, one over its pivot, and its column of L.
Factors = list[tuple[int, Number, Vector]]


class LocalModel(NamedTuple):
    """The value, gradient and negated Hessian of one concave function h at a point."""

    height: Number
    gradient: Vector
    hessian: Sequence[RankOne] = ()
    normal: Sequence[Number] = (1.0,)  # ∇h with respect to the slacks; z is μ times this


class SmoothProgram:
    """A scaled form and its cost, as smooth functions that can be evaluated at a traced point.

    The constraints are in the order: equalities, inequalities, a ≥ 0, cones. Empty rows are left
    out.
    """

    def __init__(self, form: ConeForm, costs: CostTerms | None = None) -> None:
        self.n, self.width, self.form_rows = form.n, form.width, len(form.b)
        #: The objective's inputs are the weights, and a factor on the cost if there is one.
        self.costs, self.inputs = costs, form.n + bool(costs)
        #: The slacks are `bounds` + `slopes`·x. The form's rows are followed by a ≥ 0.
        self.slopes: list[Vector] = rows_of(-form.A)
        self.slopes += [{i: 1.0} for i in range(form.n)]
        self.bounds: list[float] = form.b.tolist() + [0.0] * form.n
        start = form.linear_rows
        linear = [*range(start), *range(len(form.b), len(self.bounds))]
        self.linear = [row for row in linear if self.slopes[row]]
        self.equalities = sum(row < form.equalities for row in self.linear)
        self.cones: list[tuple[SmoothCone, range]] = []
        self.positive_rows: list[int] = []
        for cone in form.cones:
            assert isinstance(cone, SmoothCone)
            rows = range(start, start + cone.size)
            self.cones.append((cone, rows))
            self.positive_rows += rows[cone.positive_rows]
            start += cone.size
        self.functions = costs.functions if costs else ()
        self.arguments = range(len(self.bounds), len(self.bounds) + len(self.functions))
        if costs:
            self.slopes += rows_of(costs.L)
            self.bounds += costs.d.tolist()
            self.positive_rows += compress(self.arguments, costs.needs_positive)
        #: False if a positive row is a constant ≤ 0, so that the functions are nowhere defined.
        self.exists = all(self.slopes[row] or self.bounds[row] > 0 for row in self.positive_rows)
        self.positive_rows = [row for row in self.positive_rows if self.slopes[row]]
        self.cone_rows = [row for row in range(form.linear_rows, start) if self.slopes[row]]
        self._copies = cast(dict[SmoothCone, Ints], form.cone_rows())
        self.count = len(self.linear) + len(self.cones)

    def slacks(self, x: Numbers, slopes: list[Vector]) -> Numbers:
        """Compute each row's slack at x. `slopes` may have further columns, such as that of θ."""
        return [bound + inner(row, x) for bound, row in zip(self.bounds, slopes, strict=True)]

    def near(self, s: Numbers, slopes: list[Vector], extra: Sequence[int] = ()) -> list[LocalModel]:
        """Build a `LocalModel` of each constraint and each `extra` row, at the slacks `s`."""
        found = [LocalModel(s[row], slopes[row]) for row in self.linear]
        slacks, curved = as_array(s), {}
        for cone, copies in self._copies.items():
            terms, places = cone.pattern()
            cuts = np.flatnonzero(np.diff(terms, prepend=-1, append=-1)).tolist()
            parts = (part.tolist() for part in (copies, *cone.boundary(slacks[copies])))
            for rows, height, normal, weights, entries in zip(*parts, strict=True):
                vectors = [slopes[rows[place]] for place in places]
                hessian = [
                    (weight, combination(entries[start:stop], vectors[start:stop]))
                    for weight, (start, stop) in zip(weights, pairwise(cuts), strict=True)
                ]
                gradient = combination(normal, (slopes[row] for row in rows))
                curved[rows[0]] = LocalModel(height, gradient, hessian, normal)
        found += [curved[rows.start] for _, rows in self.cones]
        return found + [LocalModel(s[row], slopes[row]) for row in extra]

    def objective(self, inputs: Any, s: Numbers, slopes: list[Vector]) -> LocalModel:
        """Compute the gradient and Hessian of w·a − C(x). Its unused value is left 0."""
        factors: Numbers = [1.0]
        vectors, hessian = [dict(enumerate(inputs[: self.n]))], []
        if costs := self.costs:
            factor, u = inputs[-1], as_array([s[row] for row in self.arguments])
            factors += [-factor, *(-factor * slope for slope in costs.slopes(u).tolist())]
            vectors.append({j: c for j, c in enumerate(costs.linear.tolist()) if c})
            vectors += (rows := [slopes[row] for row in self.arguments])
            curvatures = costs.curvatures(u).tolist()
            hessian = [(factor * each, row) for each, row in zip(curvatures, rows, strict=True)]
        return LocalModel(0.0, combination(factors, vectors), hessian)

    def multipliers(self, near: list[LocalModel], mu: Numbers, extra: Sequence[int]) -> Numbers:
        """Convert the multipliers μ of the constraints and `extra` rows to a z for each row."""
        z: Numbers = [0.0] * len(self.bounds)
        starts = [*self.linear, *(rows.start for _, rows in self.cones), *extra]
        for start, local, multiplier in zip(starts, near, mu, strict=True):
            for row, entry in enumerate(local.normal, start):
                z[row] = z[row] + multiplier * entry
        return z


class NewtonSystem:
    """The factorised KKT matrix [[W + δ, Gᵀ], [G, −regularisation]] of a Newton step (dx, −dμ).

    G is ∇h, and W is minus the Hessian of the Lagrangian. Any column past x belongs to the
    infeasibility θ, which the step takes to 0.
    """

    def __init__(
        self,
        width: int,
        objective: LocalModel,
        near: list[LocalModel],
        mu: Any,
        regularisation: Any,
        theta: Number = 0.0,
    ) -> None:
        diagonal: Numbers = [*[_PRIMAL_REGULARISATION] * width, *(-regularisation).tolist()]
        neighbours: list[Vector] = [{} for _ in diagonal]
        multipliers, models = [1.0, *mu], [objective, *near]
        imbalance = combination(multipliers, [local.gradient for local in models])
        self._imbalance = [imbalance.get(j, 0.0) for j in range(width)]

        def link(k: int, factor: Number, row: Vector) -> None:
            for j, entry in row.items():
                if j < width:
                    neighbours[k][j] = neighbours[j][k] = factor * entry

        for k, local in enumerate(near, width):
            link(k, 1.0, local.gradient)
        for local, multiplier in zip(models, multipliers, strict=True):
            for curvature, vector in local.hessian:
                weight = multiplier * curvature
                entries = [(j, entry) for j, entry in vector.items() if j < width]
                for j, entry in entries if width in vector else ():
                    self._imbalance[j] += weight * vector[width] * theta * entry
                if len(entries) > _DENSE_TERM:
                    diagonal.append(-1.0)
                    neighbours.append({})
                    link(len(diagonal) - 1, sqrt(maximum(weight, 0.0)), vector)
                    continue
                for place, (i, entry) in enumerate(entries):
                    row, weighted = neighbours[i], weight * entry
                    diagonal[i] += weighted * entry
                    for j, other in entries[:place]:
                        row[j] = neighbours[j][i] = row.get(j, 0.0) + weighted * other
        self._factors = _factorise(diagonal, neighbours)

    def solve(self, changes: Any) -> tuple[Any, Any]:
        """Return the step (dx, −dμ) that restores stationarity and changes each h by `changes`."""
        width, values = len(self._imbalance), self._imbalance + changes.tolist()
        values += [0.0] * (len(self._factors) - len(values))
        for i, _, column in self._factors:
            for j, entry in column.items():
                values[j] -= entry * values[i]
        for i, inverse, column in reversed(self._factors):
            values[i] = values[i] * inverse - inner(column, values)
        return as_array(values[:width]), as_array(values[width : width + len(changes)])


def _factorise(diagonal: list[Number], neighbours: list[Vector]) -> Factors:
    """Compute the sparse L D Lᵀ factors of a symmetric matrix, in minimum-degree order.

    `neighbours` holds the entries off the diagonal, in both triangles. Both inputs are overwritten.
    """
    queue = sorted((len(row), -i) for i, row in enumerate(neighbours))  # ties: the last goes first
    factors: Factors = []
    gone = set()
    while queue:
        degree, i = heapq.heappop(queue)
        i = -i
        if i in gone or degree != len(neighbours[i]):
            continue
        gone.add(i)
        inverse, entries = 1 / diagonal[i], list(neighbours[i].items())
        column = {j: entry * inverse for j, entry in entries}
        for place, (j, entry) in enumerate(entries):
            row = neighbours[j]
            del row[i]
            diagonal[j] = diagonal[j] - column[j] * entry
            for k, other in entries[:place]:
                row[k] = neighbours[k][j] = row.get(k, 0.0) - column[j] * other
        for j in column:
            heapq.heappush(queue, (len(neighbours[j]), -j))
        factors.append((i, inverse, column))
    return factors
