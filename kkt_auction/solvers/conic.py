"""Nonlinear domains: our own kernel where the form is small, and Clarabel for what it leaves.

An interior-point method ends near the centre of the optimal face, a function of w alone. Every
answer is polished by Newton's method where the boundary is smooth, and then checked. The form and
w decide which solver answers, and the size of a batch never does: on a flat face they would differ.
"""

from __future__ import annotations

from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.solvers.base import ScaledMaximiser, failure, fallback_scalings
from kkt_auction.solvers.clarabel import ATTEMPTS, UNSERVED, ConeProgram
from kkt_auction.solvers.cone_kernel import ConeKernel, cone_kernel
from kkt_auction.solvers.polish import ROUNDING, can_polish, polish
from kkt_auction.solvers.wide import Error, solve_wide
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.work import run_chunks, thread_count

NO_INTERIOR = (
    "The domain's nonlinear constraints have no interior point, so multipliers may not exist and "
    "allocations are rough: errors of 1e-4 are usual, and flat boundaries give more. Loosen the "
    "constraints, or write the tight part as linear equalities."
)
_REFOCUS = (2.0**-10, 2.0**20)  # how far one profile's own units may stray from the domain's
_UNPOLISHED = 1e-10  # the error that Clarabel is asked for
_TRIAL_PROFILES = 32  # tell how much of the work the kernel will leave to Clarabel
_TRIAL_WEIGHTS = (-0.25, 1.0)  # so that a fifth of the bidders are hopeless


class Conic(ScaledMaximiser):
    curved = True
    # Where a_1 ≤ √a_0, a huge penalty would push a_0 below any threshold while a_1 stays above it.
    _zero, penalty_rounds = UNSERVED, 4

    def __init__(self, judge: Judge, scaling: Scaling, has_interior: bool) -> None:
        super().__init__(judge, scaling)
        self.no_multipliers = None if has_interior else NO_INTERIOR
        self.tolerance = 1e-7 if has_interior else 1e-4

    @cached_property
    def kernel(self) -> ConeKernel | None:
        return None if self.no_multipliers else cone_kernel(self.judge, self.scaling)

    @cached_property
    def method(self) -> str:  # type: ignore[override]
        return "batch interior point" if self.kernel else "Clarabel"

    @cached_property
    def seconds(self) -> float:  # type: ignore[override]
        form = self.form
        dense = sum(cone.size**2 for cone in form.cones if cone.kind == "psd")
        clarabel: float = 4e-5 + 5e-6 * (form.A.nnz + len(form.b) + dense) + 2e-6 * form.width**1.5
        if not self.kernel:
            return clarabel
        trial = np.random.default_rng(0).uniform(*_TRIAL_WEIGHTS, (_TRIAL_PROFILES, self.n))
        trial[:, self.form.bidders :] = -1
        # Profiles where nobody has a chance share one solve, so they cost nothing.
        trial = trial[(trial > 0).any(axis=1)]
        return self.kernel.seconds + self.clarabel_share(trial / self.unit) * clarabel

    @property
    def batch(self) -> int:
        return min(super().batch, limits.KERNEL_BATCH)

    def clarabel_share(self, weights: Floats) -> float:
        """The share of these profiles whose first solve the kernel leaves to Clarabel."""
        if not self.kernel:
            return 1.0
        return float(self._doubts(self.kernel.solve(self._normalised(weights)[0])[2]).mean())

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        form, n, unit = self.form, self.n, self.unit
        if not len(weights):
            return np.zeros((0, form.width)), np.zeros((0, len(form.b)))
        weights = np.asfortranarray(weights)  # numpy is slow along short rows otherwise
        # First suppose that no bidder with w ≤ 0 is served. Profiles that differ only in those
        # weights then share a solve, and a hugely negative weight never reaches the solver.
        supposed, size = self._normalised(weights)
        x, z = self._solve_distinct(supposed)
        z *= size
        wrong = self._error(weights, x, z) > self.tolerance
        if (hopeless := self._hopeless(weights)).any():
            reduced = ((form.A.T @ z.T).T[:, :n] - weights) * unit
            wrong |= (hopeless & ((x[:, :n] > 0) | (reduced < -UNSERVED * size))).any(axis=1)
        if len(again := np.flatnonzero(wrong)):
            x[again], z[again] = self._solve_as_given(weights[again], x[again])
        return x, z

    def _solve_as_given(self, weights: Floats, supposed: Floats) -> tuple[Floats, Floats]:
        """Where the supposed answer could not be proved. Often only its multipliers were amiss."""
        x, z = self._solve_distinct(weights)
        errors = self._error(weights, x, z)
        # A faint negative weight does not keep a solver from handing out what hardly costs.
        hopeless = self._hopeless(weights)
        unserved = ~(hopeless & (supposed[:, : self.n] > 0)).any(axis=1)
        served = (hopeless & (x[:, : self.n] > 0)).any(axis=1)
        if len(rows := np.flatnonzero(unserved & served)):
            values = weights[rows] * supposed[rows, : self.n]
            loss = (weights[rows] * x[rows, : self.n] - values).sum(axis=1)
            proved = self._error(weights[rows], supposed[rows], z[rows]) <= self.tolerance
            rows = rows[proved & (loss <= _UNPOLISHED * np.abs(values).sum(axis=1))]
            x[rows], errors[rows] = supposed[rows], 0
        for row in np.flatnonzero(errors > 10 * self.tolerance)[:1]:
            raise failure("Clarabel", weights[row])
        return x, z

    def respond(self, weights: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        """On all threads. No answer depends on its batch, so the split may follow the machine."""
        respond = super().respond
        if len(own) * self.seconds < limits.SHARED_SECONDS:
            return respond(weights, profiles, bidders, own)
        size = min(self.batch, -(-len(own) // thread_count()))

        def work(start: int) -> Floats:
            part = slice(start, start + size)
            return respond(weights, profiles[part], bidders[part], own[part])

        return np.concatenate([*run_chunks(work, range(0, len(own), size), "Solving", True)])

    def _normalised(self, weights: Floats) -> tuple[Floats, Floats]:
        """The largest weight made 1 and the hopeless ones −1, per unit; and that largest."""
        hopeless = self._hopeless(weights)
        size = np.where(hopeless, 0, np.abs(weights * self.unit)).max(axis=1, keepdims=True)
        return np.where(hopeless, -1 / self.unit, weights / np.where(size > 0, size, 1)), size

    def _hopeless(self, weights: Floats) -> Bools:
        hopeless = weights <= 0
        hopeless[:, self.form.bidders :] = False  # a bill is always paid
        return hopeless

    def _error(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        return (self.kernel.check if self.kernel else self.judge).error(weights, x, z)

    def _doubts(self, error: Floats) -> Bools:
        """Which of the kernel's answers Clarabel and the polish might improve on."""
        return error > (ROUNDING if can_polish(self.scaling.form) else _UNPOLISHED)

    def _solve_distinct(self, weights: Floats) -> tuple[Floats, Floats]:
        first, place = _distinct_rows(weights)
        if len(first) == len(weights):
            return solve_wide(self._best_effort, weights, self.unit, self._error)
        x, z = solve_wide(self._best_effort, weights[first], self.unit, self._error)
        return x[place], z[place]

    def _best_effort(self, weights: Floats) -> tuple[Floats, Floats]:
        """The best of ever more laborious attempts, until one is good enough."""
        best = _Best(self.judge, self._error, weights, smooth=not self.no_multipliers)
        if self.kernel:
            best.x, best.z, best.error = self.kernel.solve(weights)
        if (doubted := self._doubts(best.error)).any():
            self._ask_clarabel(best, np.flatnonzero(doubted))
        return best.x, best.z

    def _ask_clarabel(self, best: _Best, rows: Ints) -> None:
        meant, units = self.judge.meant, self.scaling.units
        for options in ATTEMPTS:
            best.attempt(self.scaling, options, rows)
            rows = np.flatnonzero(best.error > self.tolerance / 10)
        others = islice(fallback_scalings(meant, self.scaling), 1, None)
        while (best.error > self.tolerance).any() and (scaling := next(others, None)):
            for options in ATTEMPTS:
                best.attempt(scaling, options, np.flatnonzero(best.error > self.tolerance))
        for row in np.flatnonzero(best.error > self.tolerance):
            # Some profiles use a tiny part of a variable's range, and need units of their own.
            focus = np.clip(np.abs(best.x[row]) / units, *_REFOCUS)
            scaling = scaled(meant, units * focus, trim=False)
            for options in ATTEMPTS:
                if best.error[row] > self.tolerance:
                    best.attempt(scaling, options, np.array([row]))


def _distinct_rows(weights: Floats) -> tuple[Ints, Ints]:
    """Rows that stand for the rest, and by row which of them it equals.

    Sorting by one mixed key is many times quicker than np.unique. If two different rows share a
    key, a row may be listed twice, which only costs a solve.
    """
    order = np.argsort((weights * np.sqrt(np.arange(weights.shape[1]) + np.pi)).sum(axis=1))
    columns, new = weights.T.take(order, axis=1), np.ones(len(order), bool)
    new[1:] = (columns[:, 1:] != columns[:, :-1]).any(axis=0)
    place = np.empty_like(order)
    place[order] = new.cumsum() - 1
    return order[new], place


class _Best:
    """The best answer so far to each row of weights."""

    def __init__(self, judge: Judge, error: Error, weights: Floats, smooth: bool) -> None:
        self._judge, self._error, self._weights, self._smooth = judge, error, weights, smooth
        self.x: Floats = np.zeros((len(weights), judge.form.width))
        self.z: Floats = np.zeros((len(weights), len(judge.form.b)))
        self.error: Floats = np.full(len(weights), np.inf)

    @np.errstate(all="ignore")  # a solve that ran away fails the check
    def attempt(self, scaling: Scaling, options: dict[str, Any], rows: Ints) -> None:
        if not len(rows):
            return
        form, costs = scaling.form, self._weights[rows] * scaling.unit
        size = np.abs(costs).max(axis=1, keepdims=True)
        costs /= np.where(size > 0, size, 1)
        _, x, z = ConeProgram(form, **options).maximise(costs)
        if self._smooth and can_polish(form):
            polished_x, polished_z = polish(form, costs, x, z)
            self._keep(scaling, rows, polished_x, polished_z * size)
        rough = self.error[rows] > ROUNDING
        if rough.any():
            self._keep(scaling, rows[rough], x[rough], (z * size)[rough, : len(form.b)])

    def _keep(self, scaling: Scaling, rows: Ints, x: Floats, z: Floats) -> None:
        weights, a = self._weights[rows], x[:, : scaling.form.n]
        nothing_sold = (a[:, : scaling.form.bidders] < UNSERVED).all(axis=1, keepdims=True)
        unserved = (weights <= 0) | nothing_sold
        a[a <= np.where(unserved, UNSERVED, ROUNDING)] = 0
        x, z = scaling.restore(x, z)
        x = np.clip(x, *self._judge.bounds)  # so that a user's logarithm or root is defined
        error = self._error(weights, x, z)
        better = error < self.error[rows]
        self.x[rows[better]], self.z[rows[better]] = x[better], z[better]
        self.error[rows[better]] = error[better]
