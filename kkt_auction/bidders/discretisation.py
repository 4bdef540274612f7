"""Discretise a scipy distribution, or samples, into a prior with finitely many values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.support.arrays import Floats, Immutable, as_floats, as_number
from kkt_auction.support.errors import InputError, warn
from kkt_auction.support.tolerances import SUM_ERROR

#: scipy computes the lower end of a support as loc + scale·a, with at most this relative error.
_LOWER_END_ERROR = 16 * np.finfo(np.float64).eps
#: The pmf is evaluated at up to this many integers, which takes well under a second.
_MOST_LISTED = 2**20
#: Rounding a tail of this probability down to one value is worth a warning.
_NOTABLE_TAIL = 0.01
#: The probabilities at which the quantile function is sampled: evenly, then far into the tail.
_QUANTILES = np.append(np.arange(1024) / 1024, 1 - 2.0 ** -np.arange(10.25, 24, 0.25))
#: Costs with no upper bound, and values with no lower, are truncated at a tail of this probability.
_LOST_TAIL = 1e-6


class _Bins(NamedTuple):
    """A partition of a distribution's support: each interval's two ends, and its probability."""

    lows: Floats
    highs: Floats
    masses: Floats


def rounded_down(frozen: Any, points: int) -> tuple[Floats, Floats]:
    """Discretise a scipy distribution by rounding each draw down to one of at most `points` values.

    Returns the rising values and their probabilities. Both scipy's frozen distributions and its
    newer random variables are accepted.
    """
    lows, _, masses = _bins(frozen, points)
    return lows, masses


def rounded_up(frozen: Any, points: int) -> tuple[Floats, Floats]:
    """Discretise a scipy distribution by rounding each draw up to one of at most `points` values.

    Returns the rising values and their probabilities. An unbounded upper tail is truncated.
    """
    lows, highs, masses = _bins(frozen, points)
    if np.isinf(highs[-1]):
        highs[-1] = _quantile(frozen)(1 - _LOST_TAIL)
    return np.maximum(highs, lows), masses


class Tails(NamedTuple):
    """The distribution of a bidder's value V, by its two ends and its two tail probabilities."""

    low: float
    high: float
    below: Callable[[Any], Any]  # P(V < v)
    rest: Callable[[Any], Any]  # P(V ≥ v)
    discrete: bool


def tails_of(frozen: Any, selling: bool) -> Tails:
    """Describe a scipy distribution of a buyer's value, or of a seller's cost, as one of values.

    An unbounded tail ends where at most one draw in a million lies beyond.
    """
    from scipy import stats

    lowest, family, loc = _lower_end(frozen), getattr(frozen, "dist", frozen), _loc(frozen)
    discrete = isinstance(family, stats.rv_discrete) or _is_discrete_variable(frozen)
    with np.errstate(all="ignore"):
        if discrete:
            low, high, cdf, sf = _discrete_law(_without_loc(frozen))
        else:
            low, high, cdf, sf = lowest, frozen.support()[1], frozen.cdf, _survival(frozen)
            low = _quantile(frozen)(_LOST_TAIL) if np.isinf(low) else low
            high = _quantile(frozen)(1 - _LOST_TAIL) if np.isinf(high) else high
    shift = loc if discrete else 0
    low, high = (as_floats([low, high], "The distribution's ends") + shift).tolist()

    def at(tail: Callable[[Any], Any], values: Any) -> Any:
        # Just short of v, so that an atom at v counts as reaching it, also after rounding errors.
        noise = SUM_ERROR * (np.abs(values) + abs(shift))
        short = np.nextafter(values - noise, -np.inf) if discrete else values
        with np.errstate(all="ignore"):
            return tail((-short if selling else short) - shift)

    if selling:
        return Tails(-high, -low, partial(at, sf), partial(at, cdf), discrete)
    return Tails(low, high, partial(at, cdf), partial(at, sf), discrete)


def _discrete_law(frozen: Any) -> tuple[float, float, Callable[[Any], Any], Callable[[Any], Any]]:
    """Return the two ends of a discrete distribution, its cdf and its survival function."""
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):
        atoms, masses = family.xk, family.pk
    elif _cdf_is_a_sum(frozen):
        atoms, _, masses = _from_integers(frozen, _MOST_LISTED)
    else:
        first, last = _integer_ends(frozen)
        last = _quantile(frozen)(1 - _LOST_TAIL) if np.isinf(last) else last
        sf = _survival(frozen)  # between integers, scipy's newer variables interpolate
        return first, last, lambda x: frozen.cdf(np.floor(x)), lambda x: sf(np.floor(x))
    below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
    endless = np.isinf(frozen.support()[1])
    return (
        atoms[0],
        atoms[np.argmax(above[1:] <= _LOST_TAIL * endless)],
        lambda x: below[atoms.searchsorted(x, "right")],
        lambda x: above[atoms.searchsorted(x, "right")],
    )


def _lower_end(frozen: Any) -> float:
    """Return where a distribution's support starts, and refuse what is no scipy distribution."""
    try:
        _quantile(frozen), _survival(frozen)
        lowest = frozen.support()[0]
        return float(as_floats(lowest, "The distribution's lower end", 0, finite=False))
    except (AttributeError, TypeError):
        raise InputError(
            "Expected a frozen scipy distribution, such as scipy.stats.expon(scale=3); "
            f"got {type(frozen).__name__}."
        ) from None


def _bins(frozen: Any, points: int) -> _Bins:
    """Partition the support of a discrete or continuous distribution into at most `points` bins."""
    from scipy import stats

    lowest, quantile, above = _lower_end(frozen), _quantile(frozen), _survival(frozen)
    family = getattr(frozen, "dist", frozen)
    loc = _loc(frozen)
    with np.errstate(all="ignore"):  # scipy takes logarithms and quotients at the support's ends
        if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):
            values, highs, masses = _from_atoms(family.xk + loc, family.pk, points)
            typical = np.median(family.xk + loc)
        elif isinstance(family, stats.rv_discrete) or _is_discrete_variable(frozen):
            # scipy finds an atom by subtracting loc again, which can miss the integer.
            integers, highs, masses = _from_integers(_without_loc(frozen), points)
            values, highs, typical = integers + loc, highs + loc, 0
        else:
            start = quantile(_LOST_TAIL) if lowest == -np.inf else lowest
            values = _grid(quantile, float(start), points)
            highs = np.append(values[1:], frozen.support()[1])
            masses, typical = _masses(above(values[1:])), quantile(0.5)
    if -_LOWER_END_ERROR * max(abs(loc), typical) <= values[0] < 0:
        values = np.maximum(values, 0)
    return _Bins(values, highs, masses)


def _quantile(frozen: Any) -> Any:
    return getattr(frozen, "ppf", None) or frozen.icdf


def _survival(frozen: Any) -> Any:
    return getattr(frozen, "sf", None) or frozen.ccdf


def _is_discrete_variable(frozen: Any) -> bool:
    """Return whether this is a discrete random variable of scipy's newer interface.

    The test goes by the name of a base class, because that class is private, and continuous
    variables have a `pmf` too.
    """
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(frozen).__mro__)


def _loc(frozen: Any) -> float:
    """Return the location parameter by which a distribution is shifted, or 0 if it has none."""
    if not hasattr(frozen, "dist"):
        return float(getattr(frozen, "loc", 0))
    after_shapes = frozen.args[frozen.dist.numargs :]
    return float(after_shapes[0] if after_shapes else frozen.kwds.get("loc", 0))


def _without_loc(frozen: Any) -> Any:
    """Return a frozen distribution with its location set to 0, and any other kind unchanged."""
    if not hasattr(frozen, "dist"):
        return frozen
    shapes = {name: value for name, value in frozen.kwds.items() if name != "loc"}
    return frozen.dist(*frozen.args[: frozen.dist.numargs], **shapes)


def _from_atoms(values: Floats, masses: Floats, points: int, endless: bool = False) -> _Bins:
    """Group rising atoms into at most `points` bins, with one atom to a bin if
    there are few enough.

    `endless` says that the support has no upper bound. If atoms must be grouped, the last bin then
    ends at a high quantile, and not at the last atom listed.
    """
    values, masses = values[masses > 0], masses[masses > 0] / masses.sum()
    if len(values) <= points:
        return _Bins(values, values, masses)
    below = np.cumsum(masses)[:-1]
    grid = _grid(lambda quantiles: values[np.searchsorted(below, quantiles)], values[0], points)
    starts = np.searchsorted(values, grid)
    last = np.searchsorted(below, 1 - _LOST_TAIL) if endless else len(below)
    return _Bins(grid, values[np.append(starts[1:] - 1, last)], np.add.reduceat(masses, starts))


def _from_integers(frozen: Any, points: int) -> _Bins:
    """Partition a distribution on the integers into at most `points` bins.

    A wide support is divided by its quantiles, if the cdf has a formula. Otherwise the pmf is
    listed from the lower end, and any tail beyond the list is added to the last atom.
    """
    first, last = _integer_ends(frozen)
    most = max(points, _MOST_LISTED)
    if last - first >= most and not _cdf_is_a_sum(frozen):
        grid = _grid(_quantile(frozen), first, points)
        return _Bins(grid, np.append(grid[1:] - 1, last), _masses(_survival(frozen)(grid[1:] - 1)))

    integers = first + np.arange(min(last - first + 1, most))
    masses = frozen.pmf(integers)
    # Far in the tail the pmf may overflow, or be too small to divide by in a virtual value.
    masses = np.where(np.isfinite(masses) & (masses >= np.finfo(np.float64).tiny), masses, 0)
    if integers[-1] < last and not np.isclose(tail := 1 - masses.sum(), 0):
        masses[-1] += max(tail, 0)
        if tail > _NOTABLE_TAIL:
            warn(
                f"The distribution has no formula for its tail, so the {tail:.0%} of draws that "
                f"lie over {most:,} above its lower end were rounded down to there."
            )
    if not np.isclose(masses.sum(), 1):
        raise InputError(
            f"The distribution's probabilities sum to {masses.sum():.10g}, not 1. Correct its pmf."
        )
    return _from_atoms(integers, masses, points, endless=np.isinf(last))


def _integer_ends(frozen: Any) -> tuple[float, float]:
    """Return the first and last integer of a distribution's support, truncating
    it if unbounded below.

    scipy's search for a quantile can fail on such a support. So a range around the mean is doubled
    until the probability outside it is negligible.
    """
    first, last = map(float, frozen.support())
    if first > -np.inf:
        return first, last
    middle, reach = round(as_number(frozen.mean(), "The distribution's mean")), 1.0
    while frozen.cdf(middle - reach) + _survival(frozen)(middle + reach) > _LOST_TAIL:
        reach *= 2
    return middle - reach, min(middle + reach, last)


def _cdf_is_a_sum(frozen: Any) -> bool:
    """Return whether scipy has no formula for this discrete cdf, and sums the pmf instead.

    It then adds up every atom for each quantile, which takes hours for a heavy tail.
    """
    from scipy import stats

    return getattr(type(getattr(frozen, "dist", frozen)), "_cdf", None) is stats.rv_discrete._cdf


def _masses(at_least: Floats) -> Floats:
    """Compute the probability of each value v, given P(X ≥ v) for all values but the lowest."""
    return np.asarray(np.maximum(-np.diff(at_least, prepend=1, append=0), 0))


def _grid(quantile: Callable[[Floats], Floats], lowest: float, points: int) -> Floats:
    """Choose at most `points` rising values, starting at `lowest`, to round a distribution down to.

    For a density f, a grid with density proportional to √f minimises the mean loss from rounding.
    The grid returned is an equal mixture of that one and of equally spaced quantiles.
    """
    pilot = as_floats(np.append(lowest, quantile(_QUANTILES[1:])), "The distribution's quantiles")
    if len(np.unique(pilot)) <= min(points, len(pilot) // 2):  # a few atoms hold nearly everything
        return np.unique(pilot)
    loss = np.append(0, np.cumsum(np.sqrt(np.diff(_QUANTILES) * np.maximum(np.diff(pilot), 0))))
    share = (_QUANTILES + _QUANTILES[-1] * loss / loss[-1]) / 2
    chosen = np.interp(np.arange(1, points) / points, share, _QUANTILES)
    return np.unique(np.append(lowest, quantile(chosen) if points > 1 else []))


@dataclass(frozen=True, eq=False)
class SampleCounts(Immutable):
    """How many samples lie behind each value of an empirical prior.

    `confidence` is the confidence level of a dominated empirical prior, and None for a plain one.
    """

    counts: Floats  # by value: the samples that were rounded to it
    confidence: float | None

    @property
    def size(self) -> int:
        return int(self.counts.sum())


def histogram_prior(
    values: Floats, counts: Floats, points: int | None, confidence: float | None
) -> tuple[Floats, Floats, SampleCounts]:
    """Build an empirical prior from sampled values and the number of times that each was seen.

    Returns rising values, their probabilities and the counts. If there are more than `points`
    distinct values, each sample is rounded down to one of `points` equally spaced order statistics.

    With a `confidence` this is the dominated empirical prior (Guo, Huang and Zhang, 2019): each
    P(value ≥ v) becomes its Clopper–Pearson lower bound, and the mass taken away goes to 0, or to
    the lowest sample if that is negative. The bounds must hold all at once, so they share the
    chance of failing. The plain empirical prior overstates its revenue, and chases the largest
    samples.
    """
    values, inverse = np.unique(values[counts > 0], return_inverse=True)
    counts = np.bincount(inverse, counts[counts > 0]).astype(float)
    size = counts.sum()
    below, bounds = np.cumsum(counts) - counts, size
    if points is not None and len(values) > points:
        ranks = np.floor(np.arange(points) * size / points)
        starts, first = np.unique(below.searchsorted(ranks, "right") - 1, return_index=True)
        # The union bound is valid only over ranks that were fixed before seeing the samples.
        values, counts, below = values[starts], np.add.reduceat(counts, starts), ranks[first]
        bounds = points
    if confidence is None:
        return values, counts / size, SampleCounts(counts, None)
    from scipy.special import betaincinv

    at_least = betaincinv(size - below, below + 1, (1 - _checked_confidence(confidence)) / bounds)
    if values[0] > 0:
        values, counts, at_least = (np.append(0, array) for array in (values, counts, at_least))
    at_least[0] = 1
    return values, -np.diff(at_least, append=0), SampleCounts(counts, float(confidence))


def _checked_confidence(confidence: object) -> float:
    if not 0 < (number := as_number(confidence, "confidence")) < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95; got {number:g}.")
    return number
