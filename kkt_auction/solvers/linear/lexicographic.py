"""The lexicographically greatest optimum of a linear form, through HiGHS.

HiGHS works to an absolute tolerance, so it overlooks weights that are small next to the largest.
We therefore optimise in rounds. Each round pins the rows and bounds that have a clear multiplier,
subtracts their part from the objective, and magnifies what is left. When only rounding is left,
the pinned set is the optimal face, and the same rounds maximise a_1, a_2, … over it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import CANCELLED, SUM_ERROR, TIE

#: Keys of optimal faces: no other allocation is optimal; and nothing is known, not even x.
NO_TIE, UNKNOWN_FACE = 0, -1
_CLEAR = 1e-6  # a multiplier above this share of the round's objective is no artefact
_ROUNDS = 30
_MOST_LEAKAGE = 1e-7  # of the smallest weight, which must stay visible
_OWN_ERROR, _DRIFT = 1e-3, 1e4  # as multiples of a tie: our own error, and that of HiGHS's duals
_FEW = 3  # bidders, whom it is quicker to push one by one than to test for freedom


class Face:
    """A face of the polyhedron: some columns and rows are pinned to their bounds."""

    def __init__(self, form: ConeForm, **options: Any) -> None:
        self.form, self.program = form, LinearProgram(form, **options)
        self.pinned: Bools = self.program.lower == self.program.upper
        self._generic = np.random.default_rng(0).uniform(1, 2, form.n)
        self.x: Floats = np.zeros(form.width)

    @property
    def _rows(self) -> Sparse:
        return self.program.bounded.A

    @cached_property
    def _entries(self) -> Sparse:
        return abs(self._rows)

    @cached_property
    def _transposes(self) -> tuple[Sparse, Sparse]:
        """Of the rows and the entries. On a small form, building one takes as long as a solve."""
        return self._rows.T, self._entries.T

    def fix(self, columns: Ints, values: Floats) -> None:
        """Hold these columns at these values from now on."""
        self.program.lower[columns] = self.program.upper[columns] = values
        self.program.set_bounds(columns, values, values)

    def any_optimum(self, weights: Floats) -> tuple[Floats, Floats]:
        """x and each variable's dual, from one plain solve, unchecked. If it fails, x is NaN."""
        self._release()
        cost, program = np.zeros(self.form.width), self.program
        scale = np.abs(weights).max() or 1.0
        cost[: len(weights)] = weights / scale
        if program.maximise(cost) != "kOptimal":
            return np.full(self.form.width, np.nan), np.zeros(len(self.pinned))
        x, duals = program.solution()
        return snapped(x), duals * scale

    def optimum(self, weights: Floats) -> tuple[Floats, Floats]:
        """x under the tie rule, and z, unchecked. Where HiGHS fails, x is NaN."""
        z = self.program.bounded.multipliers(self._optimal_face(weights))
        self._break_ties(weights)
        return snapped(self.x), z

    def _optimal_face(self, weights: Floats) -> Floats:
        self._release()
        return self._narrow(np.pad(weights, (0, self.form.width - len(weights))))

    def _break_ties(self, weights: Floats) -> None:
        """Maximise a_1, a_2, … in turn, until the face leaves the allocation no freedom."""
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
        """Is the face a vertex, or at least flat in a generic direction of the allocation?"""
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
        """Shrink to the part that maximises cost·x, and return the dual of each variable."""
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

            # A multiplier is a tie if it is lost in the rounding of every column that it enters.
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
            # What HiGHS's own inexact duals leave cancels on the face, but only if it stays whole.
            left = np.where(significance > (_OWN_ERROR if largest < _DRIFT else 1), reduced, 0)
        return np.append(np.where(self.pinned[:width], reduced, 0), y)

    def _nonbasic(self) -> Ints:
        """The variables that the last solve left at a bound. If all are pinned, x is a vertex."""
        nonbasic = np.ones(len(self.pinned), bool)
        nonbasic[self.program.basis()] = False
        return np.flatnonzero(nonbasic)

    def _pin(self, variables: Ints, values: Floats) -> None:
        self.pinned[variables] = True
        self.program.set_bounds(variables, values, values)

    def _release(self, kept: Bools | bool = False) -> None:
        lower, upper = self.program.lower, self.program.upper
        kept = (lower == upper) | kept
        if len(variables := np.flatnonzero(self.pinned & ~kept)):
            self.program.set_bounds(variables, lower[variables], upper[variables])
        self.pinned = kept


def snapped(x: Floats) -> Floats:
    whole = np.round(x)
    return np.where(np.abs(x - whole) < CANCELLED, whole, x) + 0.0
