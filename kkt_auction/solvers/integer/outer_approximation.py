"""Solve for whole variables under a smooth cost by outer approximation (Duran and Grossmann, 1986).

A master MILP, with tangents in the place of each term of the cost, proposes the whole variables and
bounds the optimum. The convex program with those variables fixed gives a feasible point, and the
next tangents. Each solve starts afresh, so that its answer depends on the weights alone.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import scaled
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Effort, Maximiser, failure
from kkt_auction.solvers.integer.branch_and_bound import (
    MAGNIFIED,
    NO_POINT,
    PROVED,
    MixedInteger,
    branch_and_bound,
    counting,
    tie_breakers,
)
from kkt_auction.solvers.integer.exact_rows import whole_rows
from kkt_auction.solvers.libraries.highs import add_rows
from kkt_auction.solvers.shares import Ranging, ShareCurves, shares_at
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.errors import InfeasibleError
from kkt_auction.support.tolerances import CLEAR_OF_TIE, FEASIBLE, SOLVER_ERROR, SOLVER_ZERO, TIE

#: Where the first tangents are taken, as relative offsets from the cost's arguments at the optimum
#: of the relaxation.
_SPREAD = (0.0, 0.01, -0.01, 0.04, -0.04, 0.15, -0.15)
_NEAR_ZERO = 1e-3  # a tangent at an infinitely steep 0 is taken this much nearer to 0 each time
_USUAL_MILPS = 6
_KEPT = 64


class OuterApproximation(MixedInteger):
    """Maximises w·a − C(x) with whole variables and a smooth convex cost, by outer approximation.

    `convex` builds the maximiser for a form with no whole variables.
    """

    shares_ties = False
    costs: CostTerms

    def __init__(
        self,
        checker: Checker,
        convex: Callable[[ConeForm], Maximiser],
        units: Floats,
        ceilings: Floats,
    ) -> None:
        assert checker.costs
        super().__init__(checker, ceilings)
        self.curved = not self.form.integer[: self.n].all()
        self.convex = convex
        self.scaling = counting(
            scaled(self.tight, np.where(self.form.integer, np.maximum(units, 1), units), trim=False)
        )
        self._held: dict[object, Maximiser] = {}
        self.divisible = convex(self.tight.relaxed())
        self.effort = Effort.of(
            self.n, _USUAL_MILPS * (0.02 + 1e-4 * self.form.A.nnz), threaded=False
        )
        if branch_and_bound(self.scaling.form).maximise(np.zeros(self.form.width)) == "kInfeasible":
            raise InfeasibleError(NO_POINT)

    @cached_property
    def interchangeable(self) -> list[Ints]:
        """The classes of bidders treated alike. Each is alone unless all allocations are whole.

        The reason is that only ties among whole allocations follow a rule.
        """
        return list(np.arange(self.n)[:, None]) if self.curved else super().interchangeable

    def holding(self, columns: tuple[int, ...], amounts: tuple[float, ...]) -> Maximiser:
        """Return a cached maximiser for the convex program with `columns` fixed at `amounts`."""
        if (found := self._held.get((columns, amounts))) is None:
            rows = sp.eye_array(self.form.width, format="csr")[list(columns)]
            bounds = np.append(amounts, np.negative(amounts))
            found = self.convex(self.tight.relaxed().with_rows(sp.vstack([rows, -rows]), bounds))
            self._held = self._held if len(self._held) < _KEPT else {}
            self._held[columns, amounts] = found
        return found

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        x = np.reshape([self._first_optimum(row)[0] for row in weights], (-1, self.form.width))
        return x, np.zeros((len(weights), len(self.form.b)))

    def _first_optimum(self, weights: Floats) -> tuple[Floats, list[Floats]]:
        """Solve one profile, and return x with the arguments at which tangents were taken.

        Of several optima, x is the lexicographically greatest in the whole allocations.
        """
        u = self.costs.arguments(self.divisible.optimum(weights[None]))[0]
        sizes = self.costs.argument_sizes(self.scaling.units[None])[0]
        master = _Master(
            self, weights, [u + share * np.where(u, np.abs(u), sizes) for share in _SPREAD]
        )
        if (x := master.optimum()) is None:
            raise failure("outer approximation", weights)
        whole = np.flatnonzero(self.form.integer[: self.n])
        objectives = tie_breakers(self.ceilings[whole], np.ones(len(whole), bool), len(whole))
        master.add_row(master.gains, master.value(x) - SOLVER_ZERO * master.size(x))
        for objective in objectives:
            gains = np.bincount(whole, objective, len(master.gains)).astype(float)
            if objective @ x[whole] < objective @ self.ceilings[whole]:
                x = master.greatest_tied(gains, x)
            master.add_row(gains, float(objective @ x[whole]) - 0.5)
        return x, master.tangents

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves:
        optima, query = list(map(self._first_optimum, finite)), partial(shares_at, self, weights)

        def switched(profile: int, bidder: int, own: Floats) -> Floats | None:
            """Return a binary bidder's shares at the weights `own`, or None for another bidder.

            Its critical weight comes from one solve in which its allocation is flipped.
            """
            if not self.form.integer[bidder] or self.ceilings[bidder] != 1:
                return None
            (x, tangents), absent = optima[profile], np.isneginf(weights[profile])
            others = np.where(absent | (np.arange(self.n) == bidder), 0, weights[profile])
            held = dict.fromkeys(np.flatnonzero(absent).tolist(), 0.0) | {bidder: 1 - x[bidder]}
            master = _Master(self, others, tangents, held)
            if (rival := master.optimum()) is None:
                return np.full(len(own), x[bidder])
            critical = master.money * (master.value(rival) - master.value(x)) * (2 * x[bidder] - 1)
            shares: Floats = 1.0 * (own > critical)
            near = np.flatnonzero(
                np.abs(own - critical) <= CLEAR_OF_TIE * master.money * master.size(x)
            )
            shares[near] = query(0 * near + profile, 0 * near + bidder, own[near])
            return shares

        def walk(profiles: Ints, bidders: Ints, targets: Sequence[Floats]) -> list[Floats | None]:
            return list(map(switched, profiles.tolist(), bidders.tolist(), targets))

        shares = np.reshape([x[: self.n] for x, _ in optima], finite.shape)
        return ShareCurves(Ranging(shares), lambda: query, threaded=True, walk=walk)


class _Master:
    """The master MILP of outer approximation at one profile of weights.

    Each term of the cost has an epigraph variable, bounded below by tangents. Objective values are
    in units of `money`.
    """

    def __init__(
        self,
        outer: OuterApproximation,
        weights: Floats,
        tangents: Sequence[Floats],
        held: Mapping[int, float] | None = None,
    ) -> None:
        form, units, costs = outer.scaling.form, outer.scaling.units, outer.costs
        self._outer, self._weights, self._held = outer, weights, held or {}
        self._linear = np.pad(weights, (0, form.width - outer.n)) - costs.linear
        self._nearest = costs.argument_sizes(units[None])[0]
        u = np.where(
            costs.needs_positive, np.maximum(tangents[0], _NEAR_ZERO * self._nearest), tangents[0]
        )
        largest = np.append(
            np.abs(self._linear) * units, np.abs(costs.slopes(u)) @ costs.entries * units
        )
        self.money = float(largest.max() or 1) / MAGNIFIED
        self.gains = np.append(self._linear * units / self.money, -np.ones(len(costs.c)))
        A = sp.csr_array(form.A @ sp.eye_array(form.width, len(self.gains)))
        whole = np.pad(form.integer, (0, len(costs.c)))
        self._program = branch_and_bound(replace(form, A=A, integer=whole))
        for column, amount in self._held.items():
            self.add_row(np.eye(1, len(self.gains), column)[0], *[amount / units[column]] * 2)
        with np.errstate(all="ignore"):  # tangents alone cannot keep x off the pole of a logarithm
            poles = np.flatnonzero(np.isinf(costs.values(0 * self._nearest)))
        for k, row in zip(poles, costs.L[poles].toarray() * units, strict=True):
            self.add_row(row / self._nearest[k], SOLVER_ERROR - costs.d[k] / self._nearest[k])
        self.tangents: list[Floats] = []
        for u in tangents:
            self._add_tangents(u)

    def value(self, x: Floats) -> float:
        """Return the true objective w·a − C(x), in units of `money`."""
        with np.errstate(all="ignore"):
            return float(self._linear @ x - self._terms(x).sum()) / self.money

    def size(self, x: Floats) -> float:
        """Return 1 plus the sizes of the objective's terms at x, as the scale for tolerances."""
        return (
            1 + float(np.abs(self._linear) @ np.abs(x) + np.abs(self._terms(x)).sum()) / self.money
        )

    def add_row(self, row: Floats, least: float, most: float = np.inf) -> None:
        columns = np.flatnonzero(row).astype(np.int32)
        self._program.highs.addRow(least, most, len(columns), columns, row[columns])

    def optimum(self) -> Floats | None:
        """Add tangents until a feasible point meets the MILP's upper bound, and return that point.

        The result is None if there is no feasible point.
        """
        best, value = None, -np.inf
        for _ in range(limits.TANGENT_ROUNDS):
            if (found := self._proposal(self.gains)) is None:
                return best
            x, bound = found
            if self.value(x) > value:
                best, value = x, self.value(x)
            if best is not None and bound - value <= TIE * self.size(best):
                return best
            if not self._add_tangents(self._outer.costs.arguments(x)):
                if best is not None and bound - value <= PROVED * self.size(best):
                    return best
                break
        raise failure("outer approximation", self._weights)

    def greatest_tied(self, gains: Floats, x: Floats) -> Floats:
        """Maximise `gains` over the points whose true objective ties with that of x.

        A point that the MILP admits only through the slack of a row does not count as a tie.
        """
        while found := self._proposal(gains):
            if self.value(found[0]) >= self.value(x) - TIE * self.size(x):
                return found[0]
            if not self._add_tangents(self._outer.costs.arguments(found[0])):
                break
        return x

    def _terms(self, x: Floats) -> Floats:
        return self._outer.costs.values(self._outer.costs.arguments(x))

    def _proposal(self, gains: Floats) -> tuple[Floats, float] | None:
        """Solve the MILP, and then the convex program with its whole variables fixed.

        Return that checked point and the MILP's upper bound, or None if the MILP is infeasible.
        """
        outer, program = self._outer, self._program
        if (status := program.maximise(gains)) == "kInfeasible":
            return None
        form, bound = outer.tight, program.highs.getInfo().mip_dual_bound
        x = np.round(program.solution()[0][: form.width]) + 0.0
        if status == "kOptimal" and not form.integer.all():
            x[list(self._held)] = list(self._held.values())
            fixed = np.union1d(np.flatnonzero(form.integer), list(self._held)).astype(np.int64)
            rest = outer.holding(tuple(fixed.tolist()), tuple(x[fixed].tolist()))
            x[:], x[fixed] = rest.optimum(self._weights[None])[0], x[fixed]
        feasible = outer.checker.is_feasible(x[None], FEASIBLE)[0]
        if status != "kOptimal" or not feasible or whole_rows(outer.form).broken(x[None]).any():
            raise failure("outer approximation", self._weights)
        return x, bound

    def _add_tangents(self, u: Floats) -> bool:
        """Add each cost term's tangent at the arguments u, and return whether these were new."""
        costs, units = self._outer.costs, self._outer.scaling.units
        if (steep := costs.needs_positive & (u <= 0)).any():
            self._nearest = np.where(steep, _NEAR_ZERO * self._nearest, self._nearest)
            u = np.where(steep, self._nearest, u)
        if any(np.allclose(u, old, SOLVER_ZERO, 0) for old in self.tangents):
            return False
        self.tangents.append(u)
        slopes = costs.slopes(u) / self.money
        least = costs.values(u) / self.money + slopes * (costs.d - u)
        rows = sp.hstack([-sp.diags_array(slopes) @ costs.L * units, sp.eye_array(len(u))], "csr")
        most = np.full(len(u), np.inf)
        add_rows(self._program.highs, rows, least, most)
        return True
