"""Iterative refinement of a linear program whose gains span many orders of magnitude.

A solver sees gains down to about 10⁻⁹ of the largest, and a profile can be 10⁻¹⁸ as likely as
another. So take the multipliers y found so far, and what they leave of the gains, r = c − Aᵀy.
Solve the same constraints again for the gains

    (r + Aᵀ clip(y)) / max |r|.

What was too small to see is now of size 1. The clipped multipliers keep what is already right at
its bounds, and the new ones take their place in y. Each solve starts from the last one's basis.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.models.cuts import OPTIMAL, Relaxation
from kkt_auction.models.gm1 import StackedProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import SOLVER_ERROR, SUM_ERROR

_ACCURACY = 1e-8  # the dual residual to reach, relative to each column's `stakes`
_NEGLIGIBLE = 1e-3  # residuals below this share of the accuracy are set to 0
#: Multipliers are clipped at `_CLIP` times the largest residual. When a round makes that residual
#: worse, the limit grows by the factor `_FIRMER`, up to `_FIRMEST`.
_CLIP, _FIRMER, _FIRMEST = 1e4, 30.0, 1e7
_EXACT = 1e-10  # a row with less slack than this counts as tight, however large its multiplier


def refined(stacked: StackedProgram) -> tuple[Floats, Floats] | None:
    """Solve a stacked GM1 by iterative refinement, and return its unchecked x and z.

    The result is None if the simplex method finds no optimum.
    """
    relaxation = Relaxation(stacked.form)
    y: Floats = np.zeros(len(relaxation.lower))
    residuals, noise = _dual_residuals(stacked.gains, relaxation, y)
    least, best, scale, clip = np.inf, None, np.inf, _CLIP
    for _ in range(limits.REFINEMENTS):
        residuals[np.abs(residuals) <= _NEGLIGIBLE * _ACCURACY * stacked.stakes + noise] = 0
        scale, before = np.abs(residuals).max() or 1.0, scale
        if scale > before:  # the clipped multipliers were too small to keep their rows tight
            clip = min(clip * _FIRMER, _FIRMEST)
        clipped = np.clip(y, -clip * scale, clip * scale) * (relaxation.lower < relaxation.upper)
        if relaxation.maximise((residuals + relaxation.variables.T @ clipped) / scale) != OPTIMAL:
            break
        kept = np.pad(y - clipped, (0, len(relaxation.duals) - len(y)))
        y = _complementary(stacked, relaxation, kept + scale * relaxation.duals)
        residuals, noise = _dual_residuals(stacked.gains, relaxation, y)
        negligible = _ACCURACY * stacked.stakes + noise
        if (np.abs(residuals) <= negligible).all() and relaxation.make_room(y, negligible):
            y = _complementary(stacked, relaxation, y)
            residuals, noise = _dual_residuals(stacked.gains, relaxation, y)
        with np.errstate(over="ignore"):
            worst = (np.abs(residuals) / negligible).max()
        if worst <= least:
            least, best = worst, (relaxation.x, y)
        if worst <= 1:
            break
    if best is None:
        return None
    x, y = best
    z = relaxation.multipliers(y)
    return _preferred(stacked, relaxation, y, x) if stacked.preferences.any() else x, z


def _dual_residuals(gains: Floats, relaxation: Relaxation, y: Floats) -> tuple[Floats, Floats]:
    """The dual residual r = c − Aᵀy of each column, and a bound on its rounding error."""
    columns = relaxation.variables.T
    return gains - columns @ y, SUM_ERROR * (np.abs(gains) + abs(columns) @ np.abs(y))


def _complementary(stacked: StackedProgram, relaxation: Relaxation, y: Floats) -> Floats:
    """Restore complementary slackness: zero the multipliers of bounds that x is not at."""
    loads = relaxation.variables @ relaxation.x
    slack = np.where(y > 0, relaxation.upper - loads, loads - relaxation.lower)
    gap = np.minimum(slack, SOLVER_ERROR) * _relative_sizes(stacked, relaxation, y)
    harmless = gap <= SOLVER_ERROR
    harmless |= relaxation.duals != 0  # the solver has these at their bounds, as well as it can
    return np.where(slack <= np.where(harmless, SOLVER_ERROR, _EXACT), y, 0)


def _relative_sizes(stacked: StackedProgram, relaxation: Relaxation, y: Floats) -> Floats:
    """The size of each multiplier, relative to the objective's scale in the columns of its row."""
    return np.asarray(np.abs(y) * (abs(relaxation.variables[: len(y)]) @ (1 / stacked.stakes)))


def _preferred(stacked: StackedProgram, relaxation: Relaxation, y: Floats, x: Floats) -> Floats:
    """Among the optimal points, find the best by `stacked.preferences`.

    Every constraint with a significant multiplier is held tight, and the program is solved again.
    If that fails, x is returned.
    """
    relaxation.hold(np.where(_relative_sizes(stacked, relaxation, y) > _ACCURACY, y, 0))
    gains = stacked.preferences / np.abs(stacked.preferences).max()
    return relaxation.x if relaxation.maximise(gains) == OPTIMAL else x
