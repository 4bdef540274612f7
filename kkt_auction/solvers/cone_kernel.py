"""Our own batch solver for small second-order, exponential and power cone programs.

A few interior-point steps tell which constraints bind, and Newton's method does the rest. Where
that fails the check, the interior-point method goes deeper, and Newton's tries again. All profiles
start from the same point and never meet, so an answer is a function of w alone, bit for bit.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.scaling import Scaling
from kkt_auction.cones.traced_residuals import CompiledCheck
from kkt_auction.solvers.clarabel import UNSERVED
from kkt_auction.solvers.interior import interior_step, newton_step, starting_state
from kkt_auction.solvers.polish import ROUNDING
from kkt_auction.solvers.smooth import Smooth
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tracing.program import run, trace, trace_loop
from kkt_auction.support.tracing.symbols import (
    Number,
    TooLongError,
    largest,
    less,
    maximum,
    minimum,
    where,
)
from kkt_auction.support.tracing.vectors import inner, rows_of

_DEPTHS = (1e-5, 1e-8, 1e-11)  # the τ at which Newton's method is tried, in turn
_MOST_INTERIOR_STEPS, _MOST_NEWTON_STEPS = 40, 8  # at each depth
_USUAL_INTERIOR_STEPS, _USUAL_NEWTON_STEPS = 9, 4
_INSTRUCTION_SECONDS = 4e-10  # for one profile of a batch


class ConeKernel:
    """Holds arrays only."""

    def __init__(self, judge: Judge, scaling: Scaling, smooth: Smooth) -> None:
        slopes, start = starting_state(smooth)
        self._unit, self._start = scaling.unit[:, None], np.array([*start, _DEPTHS[0]])[:, None]
        self._width, self._shared = smooth.width, smooth.n + smooth.width + smooth.count
        self._interior = trace_loop(
            partial(interior_step, smooth, slopes), smooth.n + len(start) + 1, _MOST_INTERIOR_STEPS
        )
        self._newton = trace_loop(partial(newton_step, smooth), self._shared, _MOST_NEWTON_STEPS)
        self._restore = trace(partial(_restored, judge, scaling, smooth), self._shared)
        self.check = CompiledCheck(judge)
        self.seconds = _INSTRUCTION_SECONDS * (
            _USUAL_INTERIOR_STEPS * len(self._interior.instructions)
            + _USUAL_NEWTON_STEPS * len(self._newton.instructions)
            + 2 * len(self.check.program.instructions)
        )

    @np.errstate(all="ignore")  # a solve that ran away fails the check
    def solve(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """x and z in the user's units, and by profile their error, which may be infinite."""
        n = len(self._unit)
        state = np.empty((n + len(self._start), len(weights)))
        state[:n], state[n:] = weights.T * self._unit, self._start
        size = np.abs(state[:n]).max(axis=0)
        state[:n] /= np.where(size > 0, size, 1)
        state = run(self._interior, state)
        x, z, error = self._finish(weights, size, state)
        pending = np.arange(len(weights))
        for depth in _DEPTHS[1:]:
            rough = np.flatnonzero(error[pending] > ROUNDING)
            if not len(rough):
                break
            pending, state = pending[rough], state[:, rough]
            state[-1] = depth
            state = run(self._interior, state)
            new_x, new_z, new_error = self._finish(weights[pending], size[pending], state)
            better = new_error < error[pending]
            rows = pending[better]
            x[rows], z[rows], error[rows] = new_x[better], new_z[better], new_error[better]
        return x, z, error

    def _finish(self, weights: Floats, size: Floats, state: Floats) -> tuple[Floats, ...]:
        answer = run(self._restore, run(self._newton, state[: self._shared]))
        answer[self._width :] *= size
        x, z = answer[: self._width].T, answer[self._width :].T
        return x, z, self.check.error(weights, x, z)


def cone_kernel(judge: Judge, scaling: Scaling) -> ConeKernel | None:
    """None for a form that is too large, or has a cone that the kernel does not know."""
    form = judge.form
    large = form.A.nnz + len(form.b) > limits.KERNEL_ENTRIES
    if large or any(cone.kind == "psd" for cone in form.cones):
        return None
    smooth = Smooth(scaling.form)
    try:
        return ConeKernel(judge, scaling, smooth) if smooth.exists else None
    except TooLongError:
        return None


def _restored(judge: Judge, scaling: Scaling, smooth: Smooth, state: list[Number]) -> list[Number]:
    """x and z in the user's units, tidied as Clarabel's are."""
    n, width = smooth.n, smooth.width
    costs, x = state[:n], state[n : n + width]
    z = smooth.multipliers(x, state[n + width :])
    anything_sold = less(UNSERVED, largest(x[:n]))
    for i, cost in enumerate(costs):
        nothing = where(less(0.0, cost) * anything_sold, ROUNDING, UNSERVED)
        x[i] = where(less(nothing, x[i]), x[i], 0.0)
    for j, (unit, lower, upper) in enumerate(np.c_[scaling.units, *judge.bounds].tolist()):
        x[j] = minimum(maximum(x[j] * unit, lower), upper)
    return x + [inner(row, z) for row in rows_of(scaling.rows.T)]
