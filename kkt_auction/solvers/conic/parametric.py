"""Follow a quadratic program's optimum as one weight changes, by a parametric active-set method.

The optimum is piecewise affine in the weight, and a *walk* follows it for one bidder. The KKT
matrix of the profile's own active set is factorised once. Each constraint that then enters or
leaves adds a column to a small Schur complement, and all bidders' walks share those columns.
Proximal terms keep every matrix nonsingular, and iterative refinement removes their error.

A *state* is x, followed for each row by its multiplier if it is active, and else by its slack.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.rows import row_maxima, with_bounds
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import SOLVER_ZERO, TIE

_PROXIMAL = 1e-7  # pivots then lie between this and its reciprocal, which floats can tell apart
_FLAT = 0.01  # a step is a jump if the proximal terms give this fraction of its curvature
_MARGIN = 100 * _PROXIMAL  # how far the proximal terms may move a jump
_REFINEMENTS = 2
_MOST_CHANGES = 150  # the limit on changes to the active set in one walk


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """The program max (w + gains)·x − ½ xᵀ H x subject to A x ≤ b, scaled to numbers near 1.

    H is `hessian`. The form's equalities come first among the rows, and a ≥ 0 last.
    """

    checker: Checker
    units: Floats
    row_units: Floats
    A: Sparse
    b: Floats
    hessian: Sparse
    gains: Floats  # the linear part of minus the cost

    @staticmethod
    def of(checker: Checker, units: Floats) -> QuadraticProgram:
        """Build the scaled program from a linear domain whose cost terms are all squares."""
        form, costs = checker.denoised, checker.costs
        assert costs
        A = with_bounds(form.A, form.n) @ sp.diags_array(units)
        sizes = row_maxima(abs(A))
        sizes[sizes == 0] = 1
        L = costs.L @ sp.diags_array(units)
        hessian = sp.csr_array(L.T @ sp.diags_array(2 * costs.c) @ L)
        A, b = sp.csr_array(sp.diags_array(1 / sizes) @ A), np.pad(form.b, (0, form.n)) / sizes
        gains = -costs.linear * units - (2 * costs.c * costs.d) @ L
        return QuadraticProgram(checker, units, sizes, A, b, hessian, gains)

    @property
    def form(self) -> ConeForm:
        return self.checker.denoised

    @cached_property
    def dense(self) -> Floats:
        return np.asarray(self.A.toarray())

    @cached_property
    def is_bound(self) -> Bools:
        """A mask of the rows that involve only one variable."""
        return np.asarray(np.diff(self.A.indptr) == 1)

    @cached_property
    def bounding(self) -> tuple[Sparse, Sparse]:
        """The lower and the upper bounds of each variable, as two (variables, rows) matrices."""
        bounds = sp.csr_array(self.A.T @ sp.diags_array(1.0 * self.is_bound))
        return (-bounds).maximum(0), bounds.maximum(0)


class Walks:
    """Follows the optimum of a quadratic program from (x, z) as each bidder's weight changes."""

    def __init__(self, program: QuadraticProgram, weights: Floats, x: Floats, z: Floats) -> None:
        from scipy.sparse.linalg import splu

        form, A, width = program.form, program.A, len(x)
        self._program, self._weights = program, weights
        assert program.checker.costs
        terms = program.checker.costs.gradient(x[None])[1][0] * program.units
        self._money = max(terms.max(), np.abs(weights * x[: form.n]).max()) or 1.0
        kappa = program.checker.kappa(weights[None], x[None], z[None])[0]
        y, prices = x / program.units, np.append(z, kappa) * program.row_units / self._money
        slack, self._free = program.b - A @ y, np.arange(len(prices)) < form.equalities
        self._active = self._free | (prices > np.maximum(slack, 0))
        self._start = np.append(y, np.where(self._active, prices, np.maximum(slack, 0)))
        curvature, rows = program.hessian / self._money, A[self._active]
        matrix = sp.block_array([[curvature, rows.T], [rows, None]], format="csc")
        signs = np.where(np.arange(matrix.shape[0]) < width, _PROXIMAL, -_PROXIMAL)
        self._factors = splu(sp.csc_array(matrix + sp.diags_array(signs)), "MMD_AT_PLUS_A", 0.01)
        self._columns = np.empty((len(prices), len(self._start)))  # filled as they are needed
        self._known = np.zeros(len(prices), bool)

    def shares(self, bidders: Ints, targets: Sequence[Floats], absent: Bools) -> list[Floats]:
        """Return the share of each of `bidders` at each of the weights in its `targets`.

        A share is NaN at a tie, if its check fails, or if an `absent` bidder would be served.
        Between two changes of the active set the optimum is affine in the weight. So only the first
        and the last target there are solved and checked, and the others are interpolated.
        """
        program, lengths = self._program, np.array(list(map(len, targets)))
        own = np.concatenate(targets)
        firsts, walk = lengths.cumsum() - lengths, np.repeat(np.arange(len(bidders)), lengths)
        moves = (own - self._weights[bidders[walk]]) * program.units[bidders[walk]] / self._money
        margins = _MARGIN * (1 + np.abs(own) * program.units[bidders[walk]] / self._money)
        stops, states, changed, final, leaps = self._walk(bidders, moves, margins, firsts, lengths)

        weights = np.tile(self._weights, (len(stops), 1))
        places = np.arange(len(stops)), bidders[walk[stops]]
        weights[places] = own[stops]
        x, z = self._refined(weights, states, changed)
        good = program.checker.error(weights, x, z) <= SOLVER_ZERO
        found, known = np.full(len(own), np.nan), np.arange(len(own))
        found[stops] = np.where(
            good & ~x[:, : len(absent)][:, absent].any(axis=1), x[places], np.nan
        )
        for start, stop in leaps:
            shares = (own[start + 1 : stop] - own[start]) / (own[stop] - own[start])
            found[start + 1 : stop] = found[start] + shares * (found[stop] - found[start])
        for stop in stops[final].tolist():  # the share is at its bound for all later targets
            known[stop : firsts[walk[stop]] + lengths[walk[stop]]] = stop
        return np.split(found[known], firsts[1:])

    def _walk(
        self, bidders: Ints, moves: Floats, margins: Floats, firsts: Ints, lengths: Ints
    ) -> tuple[Ints, Floats, Bools, Bools, list[tuple[int, int]]]:
        """Move each bidder's weight through its targets, changing the active set at breakpoints.

        Return the indices of the targets that were reached away from a jump, the state at each, the
        rows that have entered or left by then, and whether the share has reached its bound. Last
        come the pairs of targets between which the others were passed over. All walks take each
        step together.
        """
        width, count = len(self._program.units), len(bidders)
        ways, distances = np.sign(moves[firsts]), np.abs(moves)
        pushes = np.zeros((count, width))
        pushes[np.arange(count), bidders] = ways
        pushed = self._response(pushes, np.zeros((count, len(self._active))))
        ahead = (self._program.dense[:, bidders] * ways).T * self._program.is_bound > 0
        states, changed = np.tile(self._start, (count, 1)), np.zeros(ahead.shape, bool)
        goal, gone, changes = firsts.copy(), np.zeros(count), np.zeros(count, np.int64)
        walks, tied, found = np.arange(count), np.zeros(len(moves), bool), []
        owner, turned, leaps = np.repeat(walks, lengths), np.zeros(count), []
        spans = [
            slice(first, first + length) for first, length in zip(firsts, lengths, strict=True)
        ]
        while len(walks):
            rates, rows = self._corrected(pushed[walks], changed[walks]), np.arange(len(walks))
            at, values, falls = gone[walks], states[walks, width:], -rates[:, width:]
            # From a target that is clear of the last change, go to the last one before the next.
            left = (firsts + lengths - goal)[walks] > 1
            for k in np.flatnonzero(
                left & (at - turned[walks] > margins[goal[walks] - 1])
            ).tolist():
                walk, falling = walks[k], (falls[k] > 0) & ~self._free
                reach = at[k] + (values[k, falling] / falls[k, falling]).min(initial=np.inf)
                own = spans[walk]
                last = own.start + distances[own].searchsorted(reach) - 1
                while last > goal[walk] and distances[last] + margins[last] >= reach:
                    last -= 1
                if last > goal[walk]:
                    leaps.append((int(goal[walk]) - 1, int(last)))
                    goal[walk] = last
            target = goal[walks]
            # A walk looks a little past its last target, for a jump there.
            past = target == (firsts + lengths)[walks]
            end = np.where(past, (distances + margins)[target - 1], distances[target - past])
            blocks = (falls * (end - at)[:, None] > values + TIE) & ~self._free
            ratios = np.divide(
                np.maximum(values, 0), falls, np.full(falls.shape, np.inf), where=blocks
            )
            row = ratios.argmin(axis=1)
            step, blocked = np.minimum(ratios[rows, row], end - at), blocks[rows, row]
            states[walks] += rates * step[:, None]
            # At a tie the share jumps, so only the proximal terms keep its rate finite.
            drag = _PROXIMAL * np.einsum("wj,wj->w", rates[:, :width], rates[:, :width])
            gone[walks] = at + step
            for j in np.flatnonzero(drag > _FLAT * np.abs(rates[rows, bidders[walks]]) + TIE):
                own = spans[walks[j]]
                beside = np.abs(distances[own] - at[j] - step[j] / 2) - step[j] / 2
                tied[own] |= beside <= margins[own]
            turned[walks[blocked]] = gone[walks[blocked]]

            turning, arrived = (walks[blocked], row[blocked]), walks[~blocked & ~past]
            changed[turning] ^= True
            states[turning[0], width + turning[1]] = 0
            changes[turning[0]] += 1
            held = ahead[arrived] & (self._active ^ changed[arrived])
            final = (held * states[arrived, width:]).sum(axis=1) > margins[goal[arrived]]
            found.append((goal[arrived], states[arrived], changed[arrived], final))
            goal[arrived] += 1
            going = (blocked | ~past) & (changes[walks] <= _MOST_CHANGES)
            going[~blocked & ~past] &= ~final
            walks = walks[going]
        stops, states, changed, final = map(np.concatenate, zip(*found, strict=True))
        clear = ~tied[stops] & (changes[owner[stops]] <= _MOST_CHANGES)
        return stops[clear], states[clear], changed[clear], final[clear], leaps

    def _response(self, gains: Floats, bounds: Floats) -> Floats:
        """Solve the KKT system for the change of state that changes of gains and bounds cause.

        The active set is the profile's own: no row enters or leaves.
        """
        width = gains.shape[1]
        moved = self._factors.solve(np.hstack([gains, bounds[:, self._active]]).T)
        by_row = bounds - (self._program.A @ moved[:width]).T
        by_row[:, self._active] = moved[width:].T
        return np.hstack([moved[:width].T, by_row])

    def _corrected(self, moves: Floats, changed: Bools) -> Floats:
        """Correct changes of state for the rows that entered or left, by the Schur complement."""
        width, (walk, row) = (
            len(self._program.units),
            np.divmod(np.flatnonzero(changed), changed.shape[1]),
        )
        if not len(row):
            return moves
        if len(new := np.unique(row[~self._known[row]])):
            entering, bounds = ~self._active[new], np.zeros((len(new), len(self._active)))
            bounds[np.arange(len(new)), new] = np.where(entering, _PROXIMAL, -1)
            gains = -self._program.dense[new] * entering[:, None]
            self._columns[new], self._known[new] = self._response(gains, bounds), True
        counts = changed.sum(axis=1)
        used = np.arange(counts.max()) < counts[:, None]
        rows = np.full(used.shape, row[0])
        rows[used] = row
        schur = self._columns[rows[:, None, :], width + rows[:, :, None]]
        schur = np.where(used[:, :, None] & used[:, None, :], schur, np.eye(used.shape[1]))
        right = -np.take_along_axis(moves, width + rows, 1) * used
        amounts = np.linalg.solve(schur, right[..., None])
        moves += (amounts.mT @ self._columns[rows])[:, 0]
        moves[walk, width + row] = amounts[used, 0]
        return moves

    def _refined(self, weights: Floats, states: Floats, changed: Bools) -> tuple[Floats, Floats]:
        """Remove the proximal error by iterative refinement; return x and z in the user's units."""
        program, n, width = self._program, weights.shape[1], len(self._program.units)
        gains = (np.pad(weights, ((0, 0), (0, width - n))) * program.units + program.gains).T
        active, A = self._active ^ changed, program.A
        for _ in range(_REFINEMENTS):
            y, by_row = states[:, :width].T, states[:, width:]
            surplus = (gains - program.hessian @ y) / self._money - A.T @ (by_row * active).T
            excess = program.b - (A @ y).T - by_row * ~active
            states = states + self._corrected(self._response(surplus.T, excess), changed)
        x, prices = states[:, :width] * program.units, states[:, width:] * active
        lower, upper = program.checker.bounds
        for bound, rows in zip((lower, upper), program.bounding, strict=True):
            x = np.where((rows @ active.T).T > 0, bound, x)
        z = np.where(self._free, prices, np.maximum(prices, 0)) * self._money / program.row_units
        return x, z[:, :-n]
