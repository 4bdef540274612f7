"""Find a step of which given numbers are whole multiples, so that their sums can be convolved."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import CANCELLED


def common_step(amounts: Floats, most_steps: float) -> float | None:
    """Find the largest step of which all the non-negative `amounts` are multiples, up to rounding.

    It is found by continued fractions. Returns None if the largest amount would take more than
    `most_steps` steps or a positive one would take none, and 1 if all amounts are 0.
    """
    top = float(amounts.max(initial=0))
    if not top:
        return 1.0
    steps = 1
    while (off := np.abs((k := amounts / top * steps) - np.round(k)) > CANCELLED * steps).any():
        finer = Fraction(k[off.argmax()]).limit_denominator(max(int(most_steps / steps), 1))
        if finer.denominator == 1:
            return None
        steps *= finer.denominator
    return None if np.any((amounts > 0) & (k < 0.5)) else top / steps
