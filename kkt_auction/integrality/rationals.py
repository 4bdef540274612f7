"""Reading a float as the rational that its writer meant."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

#: A float may be this many units in the last place away from the fraction it stands for.
ULPS = 4


@lru_cache(maxsize=4096)
def rational(value: float) -> Fraction:
    """A simple fraction within rounding of `value`, else the decimal that it prints as.

    So 0.1 + 0.2 is 3/10 and 1/3 is a third, while 1 + 1e-12 is not 1.
    """
    if value.is_integer():
        return Fraction(int(value))
    simple = Fraction(value).limit_denominator(10**6)
    # With more digits than this, some fraction would be within rounding by mere chance.
    is_short = 0 < abs(simple.numerator) * simple.denominator <= 10**12
    if is_short and abs(float(simple) - value) <= ULPS * math.ulp(value):
        return simple
    return Fraction(str(value))
