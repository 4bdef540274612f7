"""A compiled batch interior-point method, for small programs with smooth cones and costs.

A few interior-point steps identify the active constraints, and Newton's method polishes the answer.
Where that fails the check, the interior-point method continues to a smaller τ, and Newton's method
is tried again, at the cones' apexes too. All profiles start from the same point and are solved
independently, so an answer is a function of w alone, bit for bit.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling
from kkt_auction.solvers.conic.interior_point import (
    apex_state,
    interior_step,
    newton_step,
    solution,
    starting_state,
)
from kkt_auction.solvers.conic.smooth import SmoothProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO
from kkt_auction.support.tracing.arrays import as_array
from kkt_auction.support.tracing.machine import Bytecode
from kkt_auction.support.tracing.program import run, trace, trace_loop
from kkt_auction.support.tracing.symbols import Numbers, TooLongError

_DEPTHS = (1e-6, 1e-9, 1e-12)  # the τ at which Newton's method is tried, in turn
_OFF_CENTRE = 100.0  # the factor by which one constraint's σ μ may fall below τ
_MOST_INTERIOR_STEPS, _MOST_NEWTON_STEPS = 40, 8  # for each τ in `_DEPTHS`
#: For the time estimate. Two checks of the answer are counted as three interior-point steps.
_USUAL_INTERIOR_STEPS, _USUAL_NEWTON_STEPS = 12, 4
_INSTRUCTION_SECONDS = 5e-10  # the time of one instruction, for one profile of a batch
_LOWEST_GAIN = 1e3  # a weight below minus this multiple of the objective's scale is clipped
_CACHED_REGISTERS = 16_000  # a program with this many runs at half that speed


class CompiledCheck:
    """`Checker.error`, the largest relative KKT residual, traced into a program for batches."""

    def __init__(self, checker: Checker) -> None:
        n, width = checker.form.n, checker.form.width

        def error(inputs: Numbers) -> Numbers:
            return list(checker.error(*np.split(as_array(inputs)[None], [n, n + width], axis=1)))

        self.program = trace(error, n + width + len(checker.form.b))

    def error(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Return each profile's largest relative KKT residual, as `Checker.error` does."""
        inputs = np.empty((self.program.inputs, len(x)))
        return np.asarray(run(self.program, np.concatenate([weights.T, x.T, z.T], out=inputs))[0])


class ConeKernel:
    """The interior-point and Newton methods for one form, traced into programs that run on batches.

    Their states have a column for each profile.
    """

    def __init__(
        self,
        checker: Checker,
        scaling: Scaling,
        smooth: SmoothProgram,
        typical: Floats,
        cost_scale: float,
    ) -> None:
        self._smooth, self._restore = smooth, partial(_restored, checker, scaling, smooth)
        self._slopes, start = starting_state(smooth, typical / scaling.units)
        # Under a cost many shares are small but positive, so start with a smaller τ to tell them
        # from 0.
        self._depths = _DEPTHS[bool(checker.costs) :]
        self._unit = scaling.unit[:, None]
        self._start = np.array([*start, self._depths[0]])[:, None]
        step, self._cost_scale = partial(interior_step, smooth, self._slopes), cost_scale
        self._interior = trace_loop(step, smooth.inputs + len(self._start), _MOST_INTERIOR_STEPS)
        self._plain = self._newton(smooth.inputs + smooth.width + smooth.count)
        # numpy is slow only along short rows, so it checks a form too wide to trace fast enough.
        self.check: CompiledCheck | Checker = checker
        with suppress(TooLongError):
            self.check = CompiledCheck(checker)
        each = _INSTRUCTION_SECONDS * (1 + self._interior.registers / _CACHED_REGISTERS)
        self.seconds = each * (
            _USUAL_INTERIOR_STEPS * len(self._interior.instructions)
            + _USUAL_NEWTON_STEPS * len(self._plain[0].instructions)
        )

    @np.errstate(all="ignore")  # a solve that diverged fails the check
    def solve(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Solve a batch, and return x and z in the user's units with each profile's KKT residual.

        The residual is infinite where the method diverged.
        """
        n, inputs = self._smooth.n, self._smooth.inputs
        state: Floats = np.empty((inputs + len(self._start), len(weights)))
        state[:n], state[inputs:] = weights.T * self._unit, self._start
        if self._smooth.costs:
            gains, size = normalised(state[:n].T, self._cost_scale)
            state[:n], state[n], size = gains.T, 1 / size.T, size[:, 0]
        else:
            size = np.abs(state[:n]).max(axis=0)
            state[:n] /= np.where(size > 0, size, 1)
        state = run(self._interior, state)
        x, z, error = self._finish(self._plain, weights, size, state)

        def improve(programs: list[Bytecode], wanted: Bools) -> None:
            """Polish the `wanted` profiles again, and keep the answers with smaller residuals."""
            rows = np.flatnonzero(wanted)
            found = self._finish(programs, weights[rows], size[rows], state[:, rows])
            better = found[2] < error[rows]
            for old, new in zip((x, z, error), found, strict=True):
                old[rows[better]] = new[better]

        for depth in self._depths[1:]:
            if not (rough := error > ROUNDING).any():
                break
            state[-1] = depth
            state[:, rough] = run(self._interior, state[:, rough])
            improve(self._plain, rough)
            # A positive row's slack times its multiplier is about τ, so the row is active if the
            # multiplier is above about √τ.
            positive_rows = state[self._plain[0].inputs :][: len(self._smooth.positive_rows)]
            at_apex = (error > ROUNDING) & (positive_rows**2 > depth / _OFF_CENTRE).any(axis=0)
            if at_apex.any() and self._at_apex:
                improve(self._at_apex, at_apex)
        return x, z, error

    def _newton(self, inputs: int) -> list[Bytecode]:
        """Trace the Newton loop and the conversion to the user's units, for a state this long."""
        step = partial(newton_step, self._smooth)
        return [trace_loop(step, inputs, _MOST_NEWTON_STEPS), trace(self._restore, inputs)]

    @cached_property
    def _at_apex(self) -> list[Bytecode]:
        """The programs for Newton's method at cone apexes, traced on first use as few need them.

        The list is empty if they are too long to trace.
        """
        try:
            pin = trace(partial(apex_state, self._smooth, self._slopes), self._interior.inputs)
            return [pin, *self._newton(len(pin.results))]
        except TooLongError:
            return []

    def _finish(
        self, programs: list[Bytecode], weights: Floats, size: Floats, state: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Run the Newton programs from an interior-point state; return x, z and the residuals."""
        for program in programs:
            state = run(program, state[: program.inputs])
        x, z = state[: self._smooth.width], state[self._smooth.width :] * size
        return x.T, z.T, self.check.error(weights, x.T, z.T)


def normalised(gains: Floats, cost_scale: float) -> tuple[Floats, Floats]:
    """Divide each profile's gains by the scale of its objective, and return both.

    The scale is the size of the highest nonzero gain, or `cost_scale` if that is larger. Very
    negative gains are clipped.
    """
    best = np.where(gains != 0, gains, -np.inf).max(axis=1, keepdims=True)
    size = np.maximum(np.abs(np.nan_to_num(best, neginf=0)), cost_scale)
    size[size == 0] = 1
    return np.maximum(gains / size, -_LOWEST_GAIN), size


def cone_kernel(
    checker: Checker, scaling: Scaling, typical: Floats, cost_scale: float
) -> ConeKernel | None:
    """Build the compiled interior-point method for a form.

    The result is None if the form is too large, or is not smooth enough for the method.
    """
    form, costs = checker.form, checker.costs
    large = form.A.nnz + len(form.b) + (costs.L.nnz if costs else 0) > limits.KERNEL_ENTRIES
    if large or not form.is_smooth:
        return None
    smooth = SmoothProgram(scaling.form, costs and costs.then(sp.diags_array(scaling.units)))
    try:
        return ConeKernel(checker, scaling, smooth, typical, cost_scale) if smooth.exists else None
    except TooLongError:
        return None


def _restored(checker: Checker, scaling: Scaling, smooth: SmoothProgram, state: Numbers) -> Numbers:
    """Convert a Newton state to x and z in the user's units, with x clipped to its bounds."""
    gains, (x, z) = as_array(state[: smooth.n]), solution(smooth, state)
    x = tidied(gains[None], x[None], 1.0)[0] * scaling.units
    return [*np.clip(x, *checker.bounds), *(z[None] @ scaling.rows)[0]]


def tidied(weights: Floats, x: Floats, unit: Floats | float) -> Floats:
    """Return x with 0 for each allocation that is small enough to be a solver's noise.

    The threshold is lower for a bidder with a positive weight, unless nobody is clearly served.
    """
    x, a = x.copy(), x[:, : weights.shape[1]]
    served = (weights > 0) & (a > SOLVER_ZERO * unit).any(axis=1, keepdims=True)
    x[:, : a.shape[1]] = np.where(a > np.where(served, ROUNDING, SOLVER_ZERO) * unit, a, 0)
    return x
