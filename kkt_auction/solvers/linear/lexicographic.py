"""Find the lexicographically greatest optimum of a linear program, by HiGHS.

HiGHS works to an absolute tolerance, so it overlooks weights that are small next to the largest. We
therefore optimise in rounds. Each round pins the rows and bounds with a clearly nonzero multiplier,
which makes them equalities, and rescales the reduced costs as the next objective. When those are
only rounding error, the pinned set defines the optimal face. The same rounds then maximise a_1,
a_2, … over it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import CANCELLED, SUM_ERROR, TIE

#: Special keys of optimal faces: the optimal allocation is unique; and the solve failed.
NO_TIE, UNKNOWN_FACE = 0, -1
_CLEAR = 1e-6  # a multiplier above this fraction of the round's objective is taken as nonzero
_ROUNDS = 30
_MOST_LEAKAGE = 1e-7  # the cap on spread rounding error, relative to the smallest weight
_OWN_ERROR, _DRIFT = 1e-3, 1e4  # our own error and that of HiGHS's duals, in tie tolerances
_FEW = 3  # so few free bidders are quicker to maximise in turn than to test for uniqueness


class Face:
    """A HiGHS model that is narrowed to a face of its polyhedron, to optimise lexicographically.

    The face is defined by the columns and rows that are `pinned` to one of their bounds.
    """

    def __init__(self, form: ConeForm, **options: Any) -> None:
        self.form, self.program = form, LinearProgram(form, **options)
        self._rows = self.program.bounded.A
        self.pinned: Bools = self.program.lower == self.program.upper
        self._generic = np.random.default_rng(0).uniform(1, 2, form.n)
        self.x: Floats = np.zeros(form.width)

    @cached_property
    def _entries(self) -> Sparse:
        return abs(self._rows)

    @cached_property
    def _transposes(self) -> tuple[Sparse, Sparse]:
        """The transposes of A and |A|, cached because building one can take as long as a solve."""
        return self._rows.T, self._entries.T

    def fix(self, columns: Ints, values: Floats) -> None:
        """Fix these variables of the model at these values, for all later solves."""
        self.program.lower[columns] = self.program.upper[columns] = values
        self.program.set_bounds(columns, values, values)

    def any_optimum(self, weights: Floats) -> tuple[Floats, Floats]:
        """Solve once with no tie rule, and return unchecked x and the duals of columns and rows.

        If HiGHS fails, x is NaN.
        """
        self._release()
        cost, program = np.zeros(self.form.width), self.program
        scale = np.abs(weights).max() or 1.0
        cost[: len(weights)] = weights / scale
        if program.maximise(cost) != "kOptimal":
            return np.full(self.form.width, np.nan), np.zeros(len(self.pinned))
        x, duals = program.solution()
        return snapped(x), duals * scale

    def optimum(self, weights: Floats) -> tuple[Floats, Floats]:
        """Maximise weights·x under the tie rule; return unchecked x (NaN on failure) and z."""
        z = self.program.bounded.multipliers(self._optimal_face(weights))
        self._break_ties(weights)
        return snapped(self.x), z

    def _optimal_face(self, weights: Floats) -> Floats:
        """Narrow the whole polyhedron to its optimal face, and return the duals."""
        self._release()
        return self._narrow(np.pad(weights, (0, self.form.width - len(weights))))

    def _break_ties(self, weights: Floats) -> None:
        """Maximise a_1, a_2, … in turn over the face, until the allocation is unique."""
        n, upper, moved = self.form.n, self.program.upper, True
        for bidder in np.flatnonzero(~self.pinned[:n]).tolist():
            if self.pinned[bidder]:
                continue
            if moved and self._is_settled():
                return
            before = self.x
            if self.x[bidder] >= upper[bidder]:
                self._pin(np.array([bidder]), upper[[bidder]])
            else:
                self._narrow(np.eye(1, self.form.width, bidder)[0])
            moved = not np.abs(self.x - before)[:n].max() <= TIE

    def _is_settled(self) -> bool:
        """Test whether the allocation is unique on the face, so that tie-breaking can stop.

        It is if the face is a vertex, or if optimising along a random direction, both ways, does
        not move it. With few free bidders the second test is skipped.
        """
        if np.isnan(self.x[0]) or self.pinned[self._nonbasic()].all():
            return True
        free = np.flatnonzero(~self.pinned[: self.form.n])
        if len(free) <= _FEW:
            return False
        direction = np.zeros(self.form.width)
        direction[free] = self._generic[free]
        for sign in (1, -1):
            if self.program.maximise(sign * direction) != "kOptimal":
                return False
            if np.abs(self.program.solution()[0] - self.x)[free].max() > TIE:
                return False
        return True

    def _narrow(self, cost: Floats) -> Floats:
        """Narrow the face to where cost·x is greatest, and return the duals of columns and rows."""
        program, width = self.program, self.form.width
        columns, column_entries = self._transposes
        least = np.abs(cost[cost != 0]).min(initial=np.inf)
        y, reduced = np.zeros(self._rows.shape[0]), cost
        left = np.where(self.pinned[:width], 0, cost)
        for _ in range(_ROUNDS):
            scale = np.abs(left).max() or 1.0
            if program.maximise(left / scale) != "kOptimal":
                self.x = np.full(width, np.nan)
                break
            self.x, duals = program.solution()
            clear = np.abs(duals) > _CLEAR
            duals *= scale

            # A multiplier counts as 0 if it is below the rounding error of each of its columns.
            prices = np.abs(y + duals[width:])
            leakage = np.clip(SUM_ERROR * prices.max(initial=0), TIE * least, _MOST_LEAKAGE * least)
            noise = TIE * (np.abs(cost) + column_entries @ prices) + leakage
            inverse_noise = ~self.pinned[:width] / noise
            clear &= np.abs(duals) * np.append(inverse_noise, self._entries @ inverse_noise) > 1
            bounds = np.where(duals > 0, program.upper, program.lower)
            variables = np.flatnonzero(clear & ~self.pinned & np.isfinite(bounds))
            self._pin(variables, bounds[variables])

            y += np.where(self.pinned[width:], duals[width:], 0)
            reduced = cost - columns @ y
            significance = np.where(self.pinned[:width], 0, np.abs(reduced) / noise)
            if (largest := significance.max()) <= 1:
                break
            # The error of HiGHS's duals cancels on the face, but only if no entry of it is dropped.
            left = np.where(significance > (_OWN_ERROR if largest < _DRIFT else 1), reduced, 0)
        return np.append(np.where(self.pinned[:width], reduced, 0), y)

    def _nonbasic(self) -> Ints:
        """Return the columns and rows that are nonbasic in the last solve."""
        nonbasic = np.ones(len(self.pinned), bool)
        nonbasic[self.program.basis()] = False
        return np.flatnonzero(nonbasic)

    def _pin(self, variables: Ints, values: Floats) -> None:
        """Fix these columns or rows at these values, which narrows the face."""
        self.pinned[variables] = True
        self.program.set_bounds(variables, values, values)

    def _release(self, kept: Bools | bool = False) -> None:
        """Restore the original bounds of all pinned variables, except the `kept` ones."""
        lower, upper = self.program.lower, self.program.upper
        kept = (lower == upper) | kept
        if len(variables := np.flatnonzero(self.pinned & ~kept)):
            self.program.set_bounds(variables, lower[variables], upper[variables])
        self.pinned = kept


def snapped(x: Floats) -> Floats:
    """Round each entry that is within rounding error of a whole number."""
    whole = np.round(x)
    return np.where(np.abs(x - whole) < CANCELLED, whole, x) + 0.0
