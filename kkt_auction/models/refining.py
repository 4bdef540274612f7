"""Iterative refinement: a program whose gains span many orders of magnitude, one layer at a time.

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
from kkt_auction.models.whole import Whole
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats

_ACCURACY = 1e-8  # of what is at stake in a column; well inside the certificate's tolerance
_ROUNDING = 1e-14  # of the terms of a column
_WORTH_MENDING = 1e-3  # of the accuracy: smaller errors are left out of the gains
_CLIP = 1e4  # times the largest error; rounding at this size stays below the solver's tolerance
_TIGHT = 1e-6  # of a unit: a row with more slack loses its multiplier


def refined(whole: Whole, near: Floats | None) -> tuple[Floats, Floats] | None:
    """x and z, unchecked. None if the simplex method finds no optimum."""
    relaxation, found = Relaxation(whole.form, near), None
    y: Floats = np.zeros(len(relaxation.lower))
    for _ in range(limits.REFINEMENTS):
        places = relaxation.places
        errors = whole.gains - places.T @ y
        noise = _ROUNDING * (np.abs(whole.gains) + abs(places).T @ np.abs(y))
        if found and (np.abs(errors) <= _ACCURACY * whole.stakes + noise).all():
            break
        errors[np.abs(errors) <= _WORTH_MENDING * _ACCURACY * whole.stakes + noise] = 0
        level = np.abs(errors).max() or 1.0
        clipped = np.clip(y, -_CLIP * level, _CLIP * level) * (relaxation.lower < relaxation.upper)
        if relaxation.maximise((errors + places.T @ clipped) / level) != OPTIMAL:
            break
        kept = np.pad(y - clipped, (0, len(relaxation.duals) - len(y)))
        y = _complementary(relaxation, kept + level * relaxation.duals)
        found = relaxation.x, relaxation.multipliers(y)
    if found is None or not whole.preferences.any():
        return found
    return _preferred(whole, relaxation, y, found[0]), found[1]


def _complementary(relaxation: Relaxation, y: Floats) -> Floats:
    """Without the multipliers of bounds that x is not at."""
    loads = relaxation.places @ relaxation.x
    slack = np.where(y > 0, relaxation.upper - loads, loads - relaxation.lower)
    return np.where(slack <= _TIGHT, y, 0)


def _preferred(whole: Whole, relaxation: Relaxation, y: Floats, x: Floats) -> Floats:
    """Of the points that these multipliers prove optimal, the best by the preferences."""
    sway = abs(relaxation.places[: len(y)]) @ (1 / whole.stakes)
    relaxation.hold(np.where(np.abs(y) * sway > _ACCURACY, y, 0))
    gains = whole.preferences / np.abs(whole.preferences).max()
    return relaxation.x if relaxation.maximise(gains) == OPTIMAL else x
