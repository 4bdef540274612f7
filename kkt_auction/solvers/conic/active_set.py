"""Polish an approximate optimum to rounding error, by Newton's method on the active set.

Write each row, bound and cone as one h_j(x) ≥ 0. The KKT conditions of max w·a − C(x) are

    w − ∇C(x) + Σ μ_j ∇h_j(x) = 0,    h_j(x) = 0 where j is active,    μ_j = 0 elsewhere.

A step solves their linearisation, and stops early where a slack or a multiplier would turn
negative; that constraint then enters or leaves the set. This is the parametric active-set method
(Best, 1996), which ends after finitely many steps on a quadratic program. Other costs get a new
quadratic model after each full step, as in sequential quadratic programming.

The work is in the user's units. Every tolerance is relative to the terms at the current point, so
no guess at the size of the answer has to be right. The caller checks the result.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, fields
from typing import cast

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.kinds import SmoothCone
from kkt_auction.cones.rows import entry_rows
from kkt_auction.cones.terms import SQUARE, CostTerms
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.tolerances import CANCELLED, LAST_BITS, SCALE_FLOOR, SOLVER_ZERO, SUM_ERROR

_UNMOVED = 5e-16  # a smaller residual is ignored, or it would move x along a flat face
_TOGETHER = 1e-6  # step lengths this close count as equal, as those of identical bidders should
#: Proximal terms keep the matrix nonsingular on flat faces and under dependent rows. The primal one
#: falls after each full step, so that it does not hide a slight curvature for long.
_PRIMAL_REGULARISATION, _DUAL_REGULARISATION = (1e-9, 1e-11, 1e-13), 1e-12
#: The limits on steps. A power with no slope at the optimum only halves its error in each full
#: step. On cones, the method converges quickly or not at all.
_FULL_STEPS, _CONIC_STEPS = 60, 16
_FAR = 0.1  # a distance between logarithms, below which plain Newton steps converge
_TO_BOUNDARY = 0.9  # the longest step, as a fraction of the way to where a cone's h is undefined
_APEX = 1e-7  # a cone is at its apex if each of its rows has less relative slack than this


@dataclass
class _State:
    """The iterates of the active-set method, with a row for each profile that is unfinished."""

    profile: Ints
    gains: Floats  # the objective's linear part
    x: Floats
    mu: Floats
    active: Bools
    free: Bools  # the constraints held as equalities, whose multipliers may have either sign
    u: Floats  # the arguments of the cost's terms, at which its quadratic model is taken
    full_steps: Ints

    def take(self, which: Bools) -> _State:
        """Return the iterates of the selected profiles only."""
        return _State(*(getattr(self, field.name)[which] for field in fields(self)))


class ActiveSet:
    """The active-set Newton method for one domain and cost, applied to batches of profiles.

    The constraints are the form's rows, the bounds a ≥ 0, and the cones. The rows of a cone take
    part only at its apex, where h has no gradient and they are equalities. The Newton matrix has a
    row for each constraint, then one for each term of the cost and each rank-one term of the cones'
    Hessians, which keeps it as sparse as the form.
    """

    def __init__(self, form: ConeForm, costs: CostTerms | None, units: Floats) -> None:
        self._form, self._units = form, units
        self._costs = costs = costs or CostTerms.of_linear(np.zeros(form.width))
        self._rows = sp.csr_array(sp.vstack([form.A, -sp.eye_array(form.n, form.width)]))
        self._bounds = np.append(form.b, np.zeros(form.n))
        self._entries, self._cones = abs(self._rows), cast(dict[SmoothCone, Ints], form.cone_rows())
        self._levels = self._entries @ units
        self._straight = len(self._bounds)
        self._count = self._straight + len(form.cones)
        self._smooth = ~costs.where(SQUARE.__eq__)
        self._below_square = costs.where(lambda f: f.kind == "power" and 1 < f.p < 2)
        single = np.flatnonzero(np.diff(self._rows.indptr) == 1)
        self._simple_bounds = single, self._rows.indptr[single]
        # Where the cost is infinitely steep at 0, a variable matters however small it is.
        steep = costs.needs_positive @ costs.entries > 0
        self._exact = single[steep[self._rows.indices[self._rows.indptr[single]]]]

        # Each row of the matrix is a combination of the form's rows and the cost's arguments.
        straight, terms = np.arange(self._straight), np.arange(len(costs.c))
        targets, sources = [straight, self._count + terms], [straight, self._straight + terms]
        normal, square = self._straight, self._count + len(terms)
        for cone, rows in self._cones.items():
            squares, places = cone.pattern()
            copies, each = np.arange(len(rows))[:, None], squares.max() + 1
            targets += [
                (normal + copies).repeat(cone.size),
                (square + each * copies + squares).ravel(),
            ]
            sources += [rows.ravel(), rows[:, places].ravel()]
            normal, square = normal + len(rows), square + each * len(rows)
        self._height = square
        parts = sp.csr_array(sp.vstack([self._rows, costs.L]))[np.concatenate(sources)]
        factor = entry_rows(parts)
        cells, entry = np.unique(
            np.concatenate(targets)[factor] * form.width + parts.indices, return_inverse=True
        )
        self._row, self._column = np.divmod(cells, form.width)
        self._to_entries = sp.csr_array((parts.data, (entry, factor)), (len(cells), parts.shape[0]))
        self._by_row, self._by_column = (
            sp.csr_array((np.ones(len(cells)), (index, np.arange(len(cells)))), (size, len(cells)))
            for index, size in ((self._row, self._height), (self._column, form.width))
        )
        self._row_starts = np.searchsorted(self._row, np.arange(self._height))

    @np.errstate(all="ignore")  # an answer that ran away fails the caller's check
    def finish(self, weights: Floats, x: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Improve approximate x and z by active-set Newton steps, and return them unchecked.

        The given z ends with n multipliers for a ≥ 0, which the returned z leaves out.
        """
        form, width = self._form, self._form.width
        found_x, found_z = np.empty(x.shape), np.empty((len(x), len(form.b)))
        size = max(1, limits.BATCH_ENTRIES // (len(self._row) + width))
        for first in range(0, len(x), size):
            profiles = np.arange(first, min(first + size, len(x)))
            state = self._start(profiles, weights[profiles], x[profiles], z[profiles])
            most = _CONIC_STEPS if form.cones else _FULL_STEPS + 2 * self._count
            for left in range(most, -1, -1):
                found_x[state.profile], found_z[state.profile] = state.x, self._z(state)
                if not left or not len((state := self._step(state)).x):
                    break
        return found_x, found_z

    def _start(self, profiles: Ints, weights: Floats, x: Floats, z: Floats) -> _State:
        """Build the first iterate from approximate x and z, by guessing the active set.

        A constraint starts as active if its scaled multiplier exceeds its scaled slack.
        """
        form, costs = self._form, self._costs
        gains = np.pad(weights, ((0, 0), (0, form.width - form.n))) - costs.linear
        slack, sizes = self._slack(x), self._row_sizes(x)
        free = np.zeros((len(x), self._count), bool)
        free[:, : form.equalities] = True
        mu, heights, levels = [z.copy()], [slack], [np.tile(self._levels, (len(x), 1))]
        for cone, rows in self._cones.items():
            height, normal, _, _ = cone.boundary(slack[:, rows])
            apex = (np.abs(slack[:, rows]) <= _APEX * (sizes + self._levels)[:, rows]).all(axis=-1)
            free[:, rows] = apex[..., None]
            scales = np.abs(normal) * (sizes + self._levels)[:, rows]
            # Recover μ from z = μ ∇h, using the row with the largest scaled gradient.
            telling = np.nan_to_num(scales).argmax(axis=-1)[..., None]
            ratio = np.take_along_axis(z[:, rows] / normal, telling, -1)[..., 0]
            mu.append(np.where(apex, 0, ratio))
            heights.append(np.where(apex, np.inf, height))
            levels.append(scales.sum(axis=-1))
        multipliers, level = np.hstack(mu), np.hstack(levels)
        stake = np.abs(gains * x).max(axis=1, keepdims=True) + self._least_stake(gains)
        active = (multipliers * level**2 > np.hstack(heights) * stake) & (multipliers > 0)
        active[:, form.linear_rows : len(form.b)] = False
        active |= free
        u = costs.arguments(x)
        u = np.where(u == 0, SCALE_FLOOR * costs.argument_sizes(self._units[None]), u)
        steps = np.zeros(len(x), np.int64)
        return _State(profiles, gains, x, np.where(active, multipliers, 0), active, free, u, steps)

    def _step(self, state: _State) -> _State:
        """Take one Newton step with a ratio test, dropping profiles that converged or failed."""
        costs, count, x, mu = self._costs, self._count, state.x, state.mu
        slopes, curvatures = costs.slopes(state.u), costs.curvatures(state.u)
        heights, sizes, entries = self._linearised(state, curvatures)
        magnitudes = np.abs(entries)

        def by_column(values: Floats, by_row: Floats) -> Floats:
            """Multiply `by_row` by the transpose of the matrix whose entries are `values`."""
            padded = np.pad(by_row, ((0, 0), (0, self._height - by_row.shape[1])))
            return np.asarray((self._by_column @ (values * padded[:, self._row]).T).T)

        marginal, terms, doubt = costs.gradient(x)
        shift = (costs.L @ x.T).T + costs.d - state.u
        modelled = slopes + curvatures * shift
        surplus = state.gains - by_column(entries, mu)
        imbalance = surplus - (costs.L.T @ modelled.T).T
        terms = np.fmin(terms, np.abs(costs.linear) + (costs.entries.T @ np.abs(slopes).T).T)
        terms += np.abs(state.gains) + by_column(magnitudes, np.abs(mu))
        terms += SCALE_FLOOR * self._least_stake(state.gains) / self._units
        errors = np.hstack(
            [
                (np.abs(surplus - marginal + costs.linear) - doubt) / terms,
                np.where(state.active, np.abs(heights), -heights - CANCELLED * sizes) / sizes,
            ]
        )
        going = ~(errors.max(axis=1) <= SUM_ERROR) & (state.full_steps < _FULL_STEPS)
        going &= np.isfinite(imbalance.sum(axis=1) + entries.sum(axis=1))
        if not going.all():
            return self._step(state.take(going)) if going.any() else state.take(going)

        regularisation = np.take(_PRIMAL_REGULARISATION, state.full_steps, mode="clip")[:, None]
        dx, change = self._solve(
            entries,
            terms / self._sizes(x),
            regularisation,
            state.active,
            np.where(np.abs(imbalance) > _UNMOVED * terms, imbalance, 0),
            np.where(state.active & (np.abs(heights) > _UNMOVED * sizes), heights, 0),
        )

        # The ratio tests. Slacks and multipliers start a little above 0, so that of several
        # constraints that block at once, the one that would be violated most goes first.
        rates = entries * dx[:, self._column]
        fall, scope = ((self._by_row @ each.T).T[:, :count] for each in (rates, np.abs(rates)))
        prices = self._row_minima(terms[:, self._column] / magnitudes)[:, :count]
        room = np.where(
            state.active, mu + CANCELLED * prices, np.maximum(heights, 0) + CANCELLED * sizes
        )
        end = np.where(
            state.active,
            mu + change + CANCELLED * prices,
            heights - fall + CANCELLED * (sizes + scope),
        )
        lengths = np.where((end < 0) & ~state.free, np.maximum(room, 0) / (room - end), np.inf)
        longest = self._longest_step(state, dx)
        length = np.minimum(lengths.min(axis=1, keepdims=True), longest)
        blocking = lengths <= length * (1 + _TOGETHER)
        active, full = state.active ^ blocking, ~blocking.any(axis=1)
        mu = np.where(active, mu + length * change, 0)
        mu = np.where(state.free, mu, np.maximum(mu, 0))
        x = self._on_bounds(x + length * dx, active)

        u = np.where(full[:, None], self._next_arguments(state.u, x), state.u)
        return _State(
            state.profile, state.gains, x, mu, active, state.free, u, state.full_steps + full
        )

    def _next_arguments(self, u: Floats, x: Floats) -> Floats:
        """Choose the arguments at which the next quadratic model of the cost is taken.

        The model predicts an argument and a slope, which give two points on the true curve, and the
        optimum lies between them. The nearer one cannot overshoot, however steep the cost is. But
        near a pole of the curvature at 0 it converges slowly, so there we take the geometric mean.
        An argument held at that pole is modelled there, and leaves it by its predicted slope.
        """
        costs = self._costs
        reached = x @ costs.L.T + costs.d
        by_slope = costs.arguments_at(costs.slopes(u) + costs.curvatures(u) * (reached - u))
        nearer = self._smooth & (np.abs(by_slope - u) < np.abs(reached - u))
        between = np.sqrt(by_slope * np.maximum(reached, SOLVER_ZERO * u))
        far = (costs.needs_positive | self._below_square) & (abs(np.log(between / by_slope)) > _FAR)
        found = np.where(far, between, np.where(nearer, by_slope, reached))
        found = np.where(self._below_square & (u == 0), by_slope, found)
        held = self._below_square & (reached == 0)
        found = np.where(held, LAST_BITS * costs.argument_sizes(x), found)
        return np.where(np.isfinite(found), found, u)

    def _linearised(self, state: _State, curvatures: Floats) -> tuple[Floats, Floats, Floats]:
        """Linearise the constraints at the current iterate.

        Return each constraint's value h, the size of its terms, and the Newton matrix's entries.
        """
        slack, sizes, form = self._slack(state.x), self._row_sizes(state.x), self._form
        heights, scales, first = [slack.copy()], [sizes], self._straight
        factors = [np.ones(slack.shape), np.sqrt(curvatures)]
        for cone, rows in self._cones.items():
            apex = state.free[:, rows[:, 0]]
            height, normal, weights, vectors = cone.boundary(
                np.where(apex[..., None], 1, slack[:, rows])
            )
            mu = state.mu[:, first : first + len(rows), None]
            heights.append(np.where(apex, np.inf, height))
            scales.append((np.abs(normal) * sizes[:, rows]).sum(axis=-1))
            roots = np.sqrt(mu * weights)[..., cone.pattern()[0]] * vectors
            factors += [part.reshape(len(slack), -1) for part in (normal, roots)]
            first += len(rows)
        own = slice(form.linear_rows, len(form.b))
        heights[0][:, own] = np.where(state.free[:, own], slack[:, own], np.inf)
        return np.hstack(heights), np.hstack(scales), (self._to_entries @ np.hstack(factors).T).T

    def _solve(
        self,
        entries: Floats,
        proximal: Floats,
        regularisation: Floats,
        active: Bools,
        imbalance: Floats,
        heights: Floats,
    ) -> tuple[Floats, Floats]:
        """Solve the regularised Newton system for the steps dx and dμ, after equilibrating it.

        The steps are NaN for a profile whose system is singular.
        """
        width, count = self._form.width, self._count
        used = np.pad(active, ((0, 0), (0, self._height - count)), constant_values=True)
        squares = self._row >= count
        columns = (proximal + (self._by_column @ (entries**2 * squares).T).T) ** -0.5
        entries = entries * columns[:, self._column] * used[:, self._row]
        norms = np.sqrt((self._by_row @ (entries**2).T).T)
        used &= norms > 0
        rows = np.where(used & (np.arange(self._height) < count), 1 / norms, 1)
        entries *= rows[:, self._row]
        dual = np.where(used & (np.arange(self._height) < count), _DUAL_REGULARISATION, 1)
        diagonal = np.hstack([regularisation * proximal * columns**2, -dual])
        heights = np.pad(heights, ((0, 0), (0, self._height - count))) * used
        kept = np.pad(used, ((0, 0), (width, 0)), constant_values=True)
        right = np.hstack([imbalance * columns, heights * rows])
        step = _solve_symmetric(diagonal, width + self._row, self._column, entries, kept, right)
        return step[:, :width] * columns, (step[:, width:] * rows)[:, :count]

    def _longest_step(self, state: _State, dx: Floats) -> Floats:
        """Return the longest step along dx, up to 1, that keeps every cone's h defined."""
        longest = np.ones((len(dx), 1))
        if self._cones:
            rows = np.hstack(
                [own[:, cone.positive_rows].ravel() for cone, own in self._cones.items()]
            )
            slack, fall = self._slack(state.x)[:, rows], (self._rows[rows] @ dx.T).T
            limits_ = np.where((fall > 0) & ~state.free[:, rows], _TO_BOUNDARY * slack / fall, 1)
            longest = np.minimum(longest, limits_.min(axis=1, keepdims=True))
        return longest

    def _on_bounds(self, x: Floats, active: Bools) -> Floats:
        """Set each variable with an active bound exactly to that bound, in place."""
        rows, entries = self._simple_bounds
        profile, which = np.nonzero(active[:, rows])
        values = self._bounds[rows] / self._rows.data[entries] + 0.0
        x[profile, self._rows.indices[entries[which]]] = values[which]
        return x

    def _z(self, state: _State) -> Floats:
        """Convert μ to multipliers z of the form's rows. A cone's rows get μ ∇h."""
        z, slack, first = state.mu[:, : len(self._form.b)].copy(), self._slack(state.x), 0
        for cone, rows in self._cones.items():
            mu = state.mu[:, self._straight + first :][:, : len(rows), None]
            z[:, rows] += np.where(mu != 0, mu * cone.boundary(slack[:, rows]).gradient, 0)
            first += len(rows)
        return z

    def _slack(self, x: Floats) -> Floats:
        return np.asarray(self._bounds - (self._rows @ x.T).T)

    def _sizes(self, x: Floats) -> Floats:
        """Return a size for each variable, to which tolerances are relative.

        It is |x| plus a small floor, which shrinks if all of x is small next to its scales.
        """
        used = np.clip(np.abs(x / self._units).max(axis=1, keepdims=True), SUM_ERROR, 1)
        return np.asarray(np.abs(x) + SCALE_FLOOR * used * self._units)

    def _row_sizes(self, x: Floats) -> Floats:
        """Return the size of the terms of each row at x, to which its residual is compared."""
        sizes = np.abs(self._bounds) + (self._entries @ self._sizes(x).T).T
        sizes[:, self._exact] = (np.abs(self._bounds) + np.abs(x) @ self._entries.T)[:, self._exact]
        return np.asarray(np.maximum(sizes, np.finfo(float).tiny))

    def _least_stake(self, gains: Floats) -> Floats:
        """Return each profile's smallest nonzero gain times its variable's scale, or 1 if none."""
        worth = np.abs(gains) * self._units
        least = np.where(worth > 0, worth, np.inf).min(axis=1, keepdims=True)
        return np.where(np.isfinite(least), least, 1)

    def _row_minima(self, values: Floats) -> Floats:
        """Return the minimum of `values` over the entries of each row of the Newton matrix."""
        padded = np.pad(values, ((0, 0), (0, 1)), constant_values=np.inf)
        return np.asarray(np.fmin.reduceat(padded, self._row_starts, axis=1))


def _solve_symmetric(
    diagonal: Floats, row: Ints, column: Ints, entries: Floats, kept: Bools, right: Floats
) -> Floats:
    """Solve a symmetric linear system for each profile, by dense or sparse LU.

    The matrix is given by its `diagonal`, and by its `entries` at (`row`, `column`) below that.
    Unknowns that are not `kept` are 0, and a singular system gives NaN.
    """
    count, size = right.shape
    found = np.full(right.shape, np.nan)
    if size <= limits.DENSE_UNKNOWNS:
        systems = np.zeros((count, size, size))
        systems[:, row, column] = systems[:, column, row] = entries
        systems[:, np.arange(size), np.arange(size)] = diagonal
        for profile in range(count):
            with suppress(np.linalg.LinAlgError):
                found[profile] = np.linalg.solve(systems[profile], right[profile])
        return found

    from scipy.sparse.linalg import splu

    for profile, used in enumerate(kept):
        place, inside = np.cumsum(used) - 1, used[row]
        i, j, own = place[row[inside]], column[inside], np.arange(used.sum())
        values = entries[profile, inside]
        system = sp.csc_array(
            (np.r_[values, values, diagonal[profile, used]], (np.r_[i, j, own], np.r_[j, i, own]))
        )
        with suppress(RuntimeError):  # singular
            factors = splu(system, "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True})
            found[profile] = 0
            found[profile, used] = factors.solve(right[profile, used])
    return found
