"""Choose the method for a domain with whole variables, and enumerate its points if they are few."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.rows import row_maxima, with_entries
from kkt_auction.cones.scaling import scaled
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import (
    OUR_LIMIT,
    WHOLE_VARIABLES,
    Effort,
    Maximiser,
    ScaledMaximiser,
    is_packing,
)
from kkt_auction.solvers.conic.convex_cost import ConvexCost
from kkt_auction.solvers.integer.branch_and_bound import ALMOST_WHOLE, NO_POINT, BranchAndBound
from kkt_auction.solvers.integer.exact_rows import whole_rows
from kkt_auction.solvers.integer.outer_approximation import OuterApproximation
from kkt_auction.solvers.libraries.clarabel import deepest_point
from kkt_auction.solvers.linear.highs import Highs
from kkt_auction.solvers.units import prober
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InfeasibleError, InputError, SolverError, TooLargeError
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO, TIE

_STRAY = 2.0**10


def integer_maximiser(
    form: ConeForm,
    divisible: ScaledMaximiser,
    costs: CostTerms | None,
    listing: bool,
    convex: Callable[..., Maximiser],
) -> Maximiser:
    """Build the maximiser for a form with whole variables.

    It uses enumeration if `listing` allows that and the points are few, and always under cones.
    Otherwise it uses outer approximation for a curved cost, and branch and bound for the rest.

    `divisible` solves the form's relaxation without costs, which is bounded and not empty. `convex`
    builds the maximiser for a divisible form, a cost and scales.
    """
    n, checker = form.n, Checker(form, costs=costs)
    only_bidders = form.integer[:n].all() and not form.integer[n:].any()
    if form.cones and not only_bidders:
        raise InputError(
            "Boolean or integer cvxpy variables cannot be combined with nonlinear constraints, nor "
            "with a cost that needs them, such as a norm. Make them linear or piecewise linear, or "
            "use domain.indivisible() for whole allocations."
        )
    ranges = _ranges(divisible)
    ceilings = np.where(form.integer[:n], np.floor(ranges + ALMOST_WHOLE), ranges)
    # No multipliers will prove these answers optimal, so the scales must be reliable. The bidders'
    # have just been checked, and the others are kept near their natural sizes.
    sizes = divisible.checker.scales.sizes
    units = np.clip(divisible.scaling.units, sizes / _STRAY, sizes * _STRAY)
    units[:n] = np.where(ranges > ROUNDING * sizes[:n], ranges, sizes[:n])
    plain = listing and form.width == n and form.integer.all() and not form.cones
    if plain and (listed := _linear_points(checker.denoised, ceilings)) is not None:
        return Enumeration(checker, listed)
    few = (
        listing
        and only_bidders
        and np.log(ceilings + 1).sum() <= np.log(limits.LISTED_POINTS / 2 + 1)
    )
    if form.cones or (checker.is_curved and few):
        points = _conic_points(checker, units, ceilings)
        return Enumeration(checker, _cheapest(checker, units, points))
    if checker.is_curved:
        return OuterApproximation(
            checker, partial(convex, costs=costs, units=units), units, ceilings
        )
    if costs:
        divisible = Highs(divisible.checker.with_costs(costs), divisible.scaling)
    return BranchAndBound(checker, divisible, units, ceilings)


def _ranges(divisible: ScaledMaximiser) -> Floats:
    """Compute the most that each bidder can get in the continuous relaxation."""
    checker, scaling, n = divisible.checker, divisible.scaling, divisible.n
    if is_packing(checker.denoised) and np.isfinite(checker.scales.extent[0]).all():
        return np.asarray(checker.scales.extent[0])
    probe, ranges = prober(scaling.form), np.full(n, np.inf)
    for bidder in range(n):
        axis = np.eye(1, n, bidder)
        found = probe(axis[0])  # skips the tie rule, which would take n solves each
        x, z = scaling.restore(found.x[None], found.z[None])
        if checker.error(axis / scaling.unit, x, z)[0] > divisible.tolerance:
            x = divisible.allocate(axis)
        ranges[bidder] = x[0, bidder]
    return ranges


def _extend(points: Floats, ceiling: float) -> Floats:
    """Extend each point by each of ceiling, …, 1, 0, which keeps a falling lexicographic order."""
    choices = np.arange(ceiling, -1, -1)
    return np.column_stack([np.repeat(points, len(choices), axis=0), np.tile(choices, len(points))])


def _linear_points(form: ConeForm, ceilings: Floats) -> Floats | None:
    """List the feasible whole points of a linear form, or return None if there are too many.

    Points grow bidder by bidder, and a prefix is dropped once no completion can meet some row.
    """
    if form.n * len(form.b) > limits.LISTED_ENTRIES:
        return None
    faint = with_entries(form.A, np.abs(form.A.data) * form.possible_noise.entries) @ ceilings
    noise = np.minimum(faint, ROUNDING * row_maxima(abs(form.A)))
    A, twins = form.A.toarray(), slice(form.equalities)
    A, b = np.vstack([A, -A[twins]]), np.append(form.b + noise, (noise - form.b)[twins])
    points: Floats = np.zeros((1, 0))
    for known, ceiling in enumerate(ceilings, start=1):
        # The list seldom shrinks, so expect at least this much work for each remaining bidder.
        if (
            len(points) * (ceiling + 1) * (len(b) + form.n) * (form.n - known + 1)
            > 2_000 * limits.LISTED_POINTS
        ):
            return None
        points = _extend(points, ceiling)
        least_rest = np.minimum(A[:, known:], 0) @ ceilings[known:]
        rounding = ROUNDING * (points @ np.abs(A[:, :known]).T - least_rest)
        points = points[(points @ A[:, :known].T + least_rest <= b + rounding).all(axis=1)]
        if len(points) > limits.LISTED_POINTS:
            return None
    return points


def _conic_points(checker: Checker, units: Floats, ceilings: Floats) -> Floats:
    """List the feasible whole allocations of a conic form, each with feasible auxiliary variables.

    Points grow bidder by bidder, with one feasibility solve by Clarabel for each prefix.
    """
    scaling, n = scaled(checker.denoised, units, trim=False), checker.form.n
    form, tests = scaling.form, 0.0
    points: Floats = np.zeros((1, form.width))
    for known, ceiling in enumerate(ceilings, start=1):
        tests += len(points) * (ceiling + 1)
        if tests > limits.LISTED_POINTS:
            raise TooLargeError(
                "Listing this nonlinear domain's whole allocations takes over "
                f"{limits.LISTED_POINTS:,} feasibility tests, which is the limit. "
                "Make the constraints linear, or tighter."
            )
        fix, fitting = np.vstack([np.eye(known, form.width), -np.eye(known, form.width)]), []
        for start in _extend(points[:, : known - 1], ceiling):
            held = start / scaling.units[:known]
            depth, x = deepest_point(form.with_rows(fix, np.r_[held, -held]))
            x = np.append(start, (x * scaling.units)[known:])
            # A prefix that Clarabel cannot decide is kept, until a complete point can be checked.
            if not depth <= -SOLVER_ZERO:
                fitting.append(x)
        points = np.reshape(fitting, (-1, form.width))
    for point in points[~checker.is_feasible(points, 10 * Enumeration.conic_tolerance)][:1]:
        raise SolverError(f"No method could tell whether {point[:n]} is feasible. {OUR_LIMIT}")
    return points


def _cheapest(checker: Checker, units: Floats, points: Floats) -> Floats:
    """Re-optimise the auxiliary variables of each point, so that its allocation costs the least."""
    form, costs, n = checker.denoised, checker.costs, checker.form.n
    if not costs or form.width == n:
        return points
    # The solver needs a bidder, so it gets a dummy that appears in no other constraint.
    own, cheapest = sp.eye_array(form.width, format="csr")[:, n - 1 :], points.copy()
    own.data[0] = 0
    rest = replace(form, n=1, A=form.A @ own, variables={}, integer=np.zeros(own.shape[1], bool))
    for point in cheapest:
        b, d = form.b - form.A[:, :n] @ point[:n], costs.d + costs.L[:, :n] @ point[:n]
        held = replace(rest, b=b).with_rows(sp.eye_array(1, rest.width), np.ones(1))
        solver = ConvexCost(
            Checker(held, costs=replace(costs.then(own), d=d)),
            scaled(held, units[n - 1 :], trim=False),
            has_interior=True,
            typical=point @ own,
        )
        solver.library_only = True
        point[n:] = solver.solve(np.zeros((1, 1)))[0][0, 1:]
    return cheapest


class Enumeration(Maximiser):
    """Maximises by evaluating every feasible whole point.

    The points are listed in falling lexicographic order, and the first wins a tie.
    """

    method = "enumeration"
    no_multipliers = WHOLE_VARIABLES
    conic_tolerance = 1e-7

    def __init__(self, checker: Checker, points: Floats) -> None:
        points = points[~whole_rows(checker.form).broken(points).any(axis=1)]
        if not len(points):
            raise InfeasibleError(NO_POINT)
        self.n, self.form, self.checker = checker.form.n, checker.form, checker
        self.costs = checker.costs
        self.downward_closed = is_packing(self.form) and not checker.costs
        self._completed, self._points = points, np.ascontiguousarray(points[:, : self.n])
        # append each point's cost, less the least, so that a constant hides no difference
        if self.costs:
            costs = self.costs.total(points)
            if not (finite := np.isfinite(costs)).any():
                raise InfeasibleError("The cost is infinite at every whole allocation.")
            self._completed = points[finite]
            self._points = np.c_[self._points, costs - costs[finite].min()][finite]
        self.effort = Effort.of(self.n, 1e-7 + 1e-8 * len(points) + 1e-9 * self._points.size)
        if self.form.cones:
            self.tolerance = self.conic_tolerance

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        best = np.empty(len(weights), np.int64)
        if self.costs:
            weights = np.c_[weights, -np.ones(len(weights))]
        step = max(1, 2**18 // len(self._points))
        for start in range(0, len(weights), step):
            best[start : start + step] = self._best(weights[start : start + step])
        return self._completed[best], np.zeros((len(weights), len(self.form.b)))

    def _best(self, weights: Floats) -> Any:
        """Return the index of the first optimal point for each row of weights."""
        scores, noise = weights @ self._points.T, TIE * np.abs(weights) @ self._points.T
        near = scores + noise >= (scores - noise).max(axis=1, keepdims=True)
        # Compare the few near-best by their differences, in which large shared terms cancel.
        profile, point = np.nonzero(near)
        starts = np.searchsorted(profile, np.arange(len(weights)))
        terms = weights[profile] * (self._points[point] - self._points[point[starts]][profile])
        gain, noise = terms.sum(axis=1), TIE * np.abs(terms).sum(axis=1)
        tied = gain + noise >= np.maximum.reduceat(gain - noise, starts)[profile]
        return np.minimum.reduceat(np.where(tied, point, len(self._points)), starts)
