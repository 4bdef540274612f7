"""Priors with a value at every multiple of a tick, such as every whole cent.

Everything here is in terms of values, which are rounded down. A seller's value is minus its cost.
"""

from __future__ import annotations

import math
import sys
from bisect import bisect_left
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import count
from typing import Any

import numpy as np

from kkt_auction.bidders.discretisation import SampleCounts, Tails, histogram_prior
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, as_floats, as_number, count_text
from kkt_auction.support.errors import InputError, TooLargeError
from kkt_auction.support.precision import as_typed, narrowest
from kkt_auction.support.rationals import WHOLE, exactly, rational
from kkt_auction.support.tolerances import SUM_ERROR

#: A virtual value divides by a probability. Those of a thinner tail would be so large that the
#: difference of a tick between two others is lost in a sum with them.
_THINNEST_TAIL = 1e-12
#: The share of a value's probability that goes to the empty multiples just below it.
_TOKEN_SHARE = 1e-9
#: Farther from 0 than so many ticks, a tenth of a tick is within the rounding error of a bid.
_FARTHEST = round(0.1 / SUM_ERROR)


def checked_tick(tick: Any) -> Fraction:
    """Read a tick as the fraction that it stands for, so that 0.01 is exactly a hundredth."""
    if not 0 < (size := as_number(tick, "tick")) < math.inf:
        raise InputError(f"tick must be positive and finite, such as 0.01; got {size:g}.")
    return exactly(tick) or rational(float(as_typed(np.array(size), narrowest(tick))))


def multiples(steps: Any, tick: Fraction) -> Floats:
    """Multiply whole numbers by the tick, and return the floats nearest to the exact products.

    One division of two exact integers rounds only once. So 7 ticks of 0.01 are 0.07, as typed.
    """
    steps = np.asarray(steps)
    if max(int(np.abs(steps).max(initial=1)) * tick.numerator, tick.denominator) > WHOLE:
        steps = steps.astype(object)
    return np.asarray(steps * tick.numerator / tick.denominator, float)


def rounded_to_ticks(values: Floats, tick: Fraction) -> Floats:
    """Round values down to multiples. As with bids, one that just misses a multiple reaches it."""
    _require_distinct(float(np.abs(values).max()), tick)
    return multiples(_steps(values, tick), tick)


def step_range(tails: Tails, tick: Fraction) -> range:
    """Find the multiples of the tick to which a distribution's draws are rounded down."""
    size = max(abs(tails.low), abs(tails.high))
    noise = min(Fraction(SUM_ERROR * size), tick / 10)  # scipy computes an end as loc + scale·a
    first = math.floor((Fraction(tails.low) + noise) / tick)
    last = math.floor((Fraction(tails.high) + (noise if tails.discrete else -noise)) / tick)
    if last - first < sys.maxsize:
        inner = range(first + 1, last + 1)
        thin = bisect_left(inner, True, key=lambda k: tails.below(float(k * tick)) > _THINNEST_TAIL)
        kept = bisect_left(inner, True, key=lambda k: tails.rest(float(k * tick)) <= _THINNEST_TAIL)
        first, last = first + thin, first + max(kept, thin)
    _require_room(first * tick, last * tick, tick)
    return range(first, last + 1)


def distribution_on_ticks(tails: Tails, tick: Fraction) -> tuple[Floats, Floats]:
    """Round each draw down to a multiple, and return the rising multiples and their probabilities.

    The first and the last multiple also take the tails beyond them. Each probability is a
    difference within the nearer tail, so that a small one keeps its digits.
    """
    steps = step_range(tails, tick)
    values = multiples(np.arange(steps.start, steps.stop), tick)
    if len(values) == 1:
        return values, np.ones(1)
    below, rest = as_floats(
        [tails.below(values[1:]), tails.rest(values[1:])], "The distribution's probabilities"
    )
    lower, upper = np.diff(below, prepend=0, append=1), -np.diff(rest, prepend=1, append=0)
    masses = np.maximum(np.where(np.append(below, 1) <= 0.5, lower, upper), 0)
    return values, _without_gaps(masses)


def histogram_on_ticks(
    values: Floats, counts: Floats, tick: Fraction, confidence: float | None
) -> tuple[Floats, Floats, SampleCounts]:
    """Build an empirical prior as `histogram_prior` does, with a value at every multiple."""
    values, counts = values[counts > 0], counts[counts > 0]
    low = values.min() if confidence is None else min(values.min(), 0)  # a cautious prior has 0
    _require_room(Fraction(float(low)), Fraction(float(values.max())), tick)
    seen, shares, sample = histogram_prior(
        _steps(values, tick).astype(float), counts, None, confidence
    )
    steps = np.arange(int(seen[0]), int(seen[-1]) + 1)
    masses, tally = np.zeros((2, len(steps)))
    places = seen.astype(np.int64) - steps[0]
    masses[places], tally[places] = shares, sample.counts
    return multiples(steps, tick), _without_gaps(masses), replace(sample, counts=tally)


def _steps(values: Floats, tick: Fraction) -> Any:
    """Count the whole ticks in each value."""
    return np.floor((values + SUM_ERROR * np.abs(values)) / float(tick)).astype(np.int64)


def _without_gaps(masses: Floats) -> Floats:
    """Give each run of empty multiples a token share of the probability of the value above it.

    A prior drops values of probability 0, and bids in such a gap would then tie even at α = 0.
    Probability only moves down, so a cautious prior stays cautious.
    """
    held = np.flatnonzero(masses)
    gaps = np.diff(held, prepend=held[0] - 1) - 1
    lent = _TOKEN_SHARE * masses[held] * (gaps > 0)
    filled = masses.copy()
    filled[held[0] : held[-1] + 1] = np.repeat(lent / np.maximum(gaps, 1), gaps + 1)
    filled[held] = masses[held] - lent
    return filled


def _require_room(low: Fraction, high: Fraction, tick: Fraction) -> None:
    """Refuse a tick that has too many multiples between two values, and name one that fits."""
    size = max(abs(low), abs(high))
    if (needed := high // tick - low // tick + 1) > limits.PRIOR_POINTS:
        # Rounding to a coarser tick can add a multiple at each end.
        fitting = _round_tick(max((high - low) / (limits.PRIOR_POINTS - 3), size / _FARTHEST))
        raise TooLargeError(
            f"A tick of {float(tick):g} gives {count_text(needed)} values, over a range of "
            f"{float(high - low):g}; the limit is {limits.PRIOR_POINTS:,}. Use a tick of "
            f"{fitting} or more, or give points instead."
        )
    _require_distinct(size, tick)


def _require_distinct(size: Fraction | float, tick: Fraction) -> None:
    if size > _FARTHEST * tick:
        raise InputError(
            f"Near {float(size):g}, floats cannot tell apart bids that differ by a tick of "
            f"{float(tick):g}. Use a tick of {_round_tick(Fraction(size) / _FARTHEST)} or more."
        )


def _round_tick(least: Fraction) -> str:
    """Write the smallest tick of at least this size that is 1, 2 or 5 times a power of ten."""
    powers = count(math.floor(math.log10(least)) - 1)
    ticks = (Decimal(digit).scaleb(power) for power in powers for digit in (1, 2, 5))
    return f"{float(next(tick for tick in ticks if tick >= least)):g}"
