"""Solve in two parts where the weights differ so much in size that a solver would miss the small.

Split w = narrow + excess, where `narrow` brings the large weights down near the small ones. An
allocation that is optimal for both parts is optimal for w, and their multipliers add up.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import ROUNDING

Solve = Callable[[Floats], tuple[Floats, Floats]]
Error = Callable[[Floats, Floats, Floats], Floats]
_WIDE = 1e5  # the ratio of the largest weight to the smallest above which weights are split
_INEXACT_LOSS = (4e-15, 1e-9)  # the range of the relative loss that an iterative solver is allowed
_GAPS = (8.0, 256.0)  # the ratios of large to small weights that `narrow` is given, in turn


def is_wide(sizes: Floats) -> bool:
    """Test whether the positive sizes span so wide a range that a solver may miss the smallest."""
    return bool(sizes.max(initial=0) > _WIDE * sizes.min(initial=np.inf, where=sizes > 0))


def solve_wide(
    solve: Solve, weights: Floats, unit: Floats, error: Error | None = None
) -> tuple[Floats, Floats]:
    """Return x and z from `solve`, splitting the profiles whose weights differ widely in size.

    The size of a weight is its product with `unit`, the scale of that bidder's allocation. A
    profile is split at the largest ratio between consecutive sizes, and keeps its first answer
    unless one x is optimal for both parts. For an iterative solver, `error(weights, x, z)` gives
    the residual of each answer.
    """
    x, z = solve(weights)
    n = weights.shape[1]
    sizes = np.abs(weights * unit)
    if n == 1 or not is_wide(sizes):
        return x, z
    sizes.sort(axis=1)
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=1)
    ratios = sizes[:, 1:] / np.where(sizes[:, :-1] > 0, sizes[:, :-1], np.inf)
    gap, cut = ratios.max(axis=1), sizes[np.arange(len(sizes)), ratios.argmax(axis=1)]
    large = np.where(np.abs(weights * unit) > cut[:, None], weights, 0)
    pending = np.flatnonzero(sizes[:, -1] > _WIDE * smallest)
    for target in _GAPS:
        pending = pending[gap[pending] > 2 * target]
        if not len(pending):
            break
        kept = large[pending] * (target / gap[pending, None])
        excess = large[pending] - kept
        narrow = np.where(kept != 0, kept, weights[pending])
        narrow_x, narrow_z = solve_wide(solve, narrow, unit, error)
        excess_x, excess_z = solve_wide(solve, excess, unit, error)
        # On a curved boundary a loss of ε hides a move of √ε, so allow no more than the noise.
        noise: Floats | float = ROUNDING
        if error is not None:
            errors = error(narrow, narrow_x, narrow_z) + error(excess, excess_x, excess_z)
            noise = np.clip(10 * errors, *_INEXACT_LOSS)
        loss = (excess * (excess_x - narrow_x)[:, :n]).sum(axis=1)
        both = loss <= noise * np.abs(excess * unit).max(axis=1)
        if error is not None:  # rounding in the large part may exceed the small part's multipliers
            whole = partial(error, weights[pending])
            allowed = np.maximum(whole(x[pending], z[pending]), _INEXACT_LOSS[1])
            both &= whole(narrow_x, narrow_z + excess_z) <= allowed
        x[pending[both]], z[pending[both]] = narrow_x[both], (narrow_z + excess_z)[both]
        pending = pending[~both]
    return x, z
