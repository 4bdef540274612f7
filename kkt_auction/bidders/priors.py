"""A bidder's finite prior, given outright or made by rounding draws down to a grid.

A seller with cost c is a bidder with value −c, so rounding its value down rounds its cost up.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.bidders import ironing
from kkt_auction.bidders.discretisation import (
    SampleCounts,
    histogram_prior,
    rounded_down,
    rounded_up,
    tails_of,
)
from kkt_auction.bidders.labels import named
from kkt_auction.bidders.score_tables import ScoreTable
from kkt_auction.bidders.ticks import checked_tick, distribution_on_ticks, histogram_on_ticks
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Immutable, as_count, as_floats, frozen
from kkt_auction.support.errors import InputError, TooLargeError
from kkt_auction.support.precision import DOUBLE, as_typed, float_sizes, narrowest, sum_error
from kkt_auction.support.rationals import as_stated, rational, with_fractions

_HOW_TO_BUILD = "Prior(values, probabilities), or for a seller with Costs(costs, probabilities)"
_TYPED_ERROR = 1e-8  # probabilities typed with eight decimals still sum to 1


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a prior remembers about the numbers that it was made from."""

    samples: SampleCounts | None = None
    #: Their size in bytes as floats. Bids are compared with the prior's values in that precision.
    float_size: int = DOUBLE
    #: The values and the probabilities as they were given, if any of them is a fraction.
    fractions: tuple[Any, Any] | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Prior(Immutable):
    """A buyer's finitely many values and their probabilities.

    A value is what one unit of allocation is worth to the bidder. Its unit is the money in which
    every result is stated. `len(prior)` is K, the number of values. A seller has `Costs`.

    Parameters
    ----------
    values : array_like, shape (K,)
        In any order, and of either sign. Repeats are merged.
    probabilities : array_like, shape (K,)
        One per value, summing to 1. Values with probability 0 are dropped. In both, a `Fraction` or
        a `Decimal` is kept for `exact()`.

    Attributes
    ----------
    values : ndarray, shape (K,)
        Rising.
    probabilities : ndarray, shape (K,)
        Positive, in the order of `values`.

    Raises
    ------
    InputError
        If the lengths differ, a number is not finite, or the probabilities are negative or do not
        sum to 1.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> ka.Prior([5, 3, 5], [0.25, 0.5, 0.25])
    Prior([3.0, 5.0], [0.5, 0.5])
    """

    values: Floats
    probabilities: Floats
    _provenance: Provenance = Provenance()

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        self._fill(values, probabilities, "A prior's values")

    def _fill(self, given: ArrayLike, probabilities: ArrayLike, what: str) -> None:
        v = _listed(given, what)
        f = _non_negative(probabilities, "A prior's probabilities")
        if len(v) != len(f):
            raise InputError(
                f"A prior has {len(v)} values but {len(f)} probabilities. Give one for each value."
            )
        total = math.fsum(f)
        if abs(total - 1) > max(_TYPED_ERROR, sum_error(probabilities)):
            raise InputError(
                f"A prior's probabilities must sum to 1, but they sum to {total:.10g}. "
                "Correct them, or divide each by that sum."
            )
        note_provenance(self, float_size=narrowest(given))
        note_provenance(self, fractions=with_fractions([given, probabilities], [v, f]))
        support, inverse = np.unique((-v if sells(self) else v)[f > 0], return_inverse=True)
        object.__setattr__(self, "values", frozen(support + 0.0))
        object.__setattr__(self, "probabilities", frozen(np.bincount(inverse, f[f > 0]) / total))

    @classmethod
    def from_samples(
        cls,
        samples: ArrayLike,
        points: int | None = None,
        *,
        confidence: float | None = None,
        tick: float | None = None,
    ) -> Self:
        """The empirical prior, with each sample rounded to one of at most `points` quantiles.

        Values are rounded down, and costs up. Revenue under it is in-sample, and overstates what
        new bidders will pay, unless you give a `confidence`.

        Parameters
        ----------
        samples : array_like, shape (n_samples,)
            Past values, or for `Costs` past costs.
        points : int, optional
            The most values to keep, at quantiles. By default every distinct one is kept.
        confidence : float, optional
            Between 0 and 1, such as 0.95. It makes the prior cautious: with that probability, the
            true distribution is at least as high, if the samples are independent draws. Not for
            `Costs`.
        tick : float, optional
            In place of `points`: round each sample to a multiple of this, such as 0.01, and have a
            value at every multiple from the lowest to the highest. Those with no sample share a
            billionth of the probability of the next better value. So at α = 0 the better bid
            always wins, while at a clearly positive α ironing pools them with the next worse one.

        Returns
        -------
        Prior
            Or `Costs`, if called on that class.

        Raises
        ------
        InputError
            If there are no samples, one is not finite, or an option is wrong.
        TooLargeError
            If `points` or `tick` asks for over 10 million values.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> ka.Prior.from_samples([3, 5, 5, 8])
        Prior([3.0, 5.0, 8.0], [0.25, 0.5, 0.25])
        >>> ka.Prior.from_samples([1, 2, 3, 4, 5, 6], points=2)
        Prior([1.0, 4.0], [0.5, 0.5])
        >>> ka.Prior.from_samples([0.052, 0.07, 0.089], tick=0.01).values.tolist()
        [0.05, 0.06, 0.07, 0.08]
        """
        draws = _listed(samples, "Samples")
        if tick is not None:
            return cls.from_counts(
                samples, np.ones(len(draws)), points, confidence=confidence, tick=tick
            )
        prior = cls.from_counts(draws, np.ones(len(draws)), points, confidence=confidence)
        note_provenance(prior, float_size=narrowest(samples))
        _note_fractions(prior, samples, draws, np.ones(len(draws)), points, confidence)
        return prior

    @classmethod
    def from_counts(
        cls,
        values: ArrayLike,
        counts: ArrayLike,
        points: int | None = None,
        *,
        confidence: float | None = None,
        tick: float | None = None,
    ) -> Self:
        """As `from_samples`, for a histogram.

        Parameters
        ----------
        values : array_like, shape (K,)
            The values that were seen, or for `Costs` the costs.
        counts : array_like of int, shape (K,)
            How often each was seen.
        points : int, optional
            The most values to keep, at quantiles. By default every distinct one is kept.
        confidence : float, optional
            Between 0 and 1, such as 0.95. It makes the prior cautious: with that probability, the
            true distribution is at least as high, if the samples are independent draws. Not for
            `Costs`.
        tick : float, optional
            In place of `points`: round each sample to a multiple of this, such as 0.01, and have a
            value at every multiple from the lowest to the highest. Those with no sample share a
            billionth of the probability of the next better value. So at α = 0 the better bid
            always wins, while at a clearly positive α ironing pools them with the next worse one.

        Returns
        -------
        Prior
            Or `Costs`, if called on that class.

        Raises
        ------
        InputError
            If the lengths differ, the counts are negative, fractional or all 0, or an option is
            wrong.
        TooLargeError
            If `points` or `tick` asks for over 10 million values.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> ka.Prior.from_counts([10, 20], [30, 10])
        Prior([10.0, 20.0], [0.75, 0.25])
        """
        seen = _listed(values, "A histogram's values")
        tally, selling = _non_negative(counts, "Counts"), issubclass(cls, Costs)
        if len(tally) != len(seen):
            raise InputError(
                f"There are {len(seen)} values but {len(tally)} counts. Give one each."
            )
        if not tally.any() or (tally != tally.round()).any():
            raise InputError(
                "Counts must be whole numbers, and not all 0. Give shares as probabilities instead."
            )
        if selling and confidence is not None:
            raise InputError(
                "Samples put no limit on how high a cost can be, so there is no cautious prior "
                "for a seller. Drop confidence."
            )
        sign = -1 if selling else 1
        if tick is None:
            points = None if points is None else _checked_points(points)
            grid, f, sample = histogram_prior(sign * seen, tally, points, confidence)
            prior = cls(sign * grid, f)
            note_provenance(prior, float_size=narrowest(values))
            _note_fractions(prior, values, seen, tally, points, confidence)
        else:
            typed, step = (
                as_typed(seen.astype(float), float_sizes(values)),
                tick_alone(tick, points),
            )
            grid, f, sample = histogram_on_ticks(sign * typed, tally, step, confidence)
            prior = cls(sign * grid, f)
        note_provenance(prior, samples=replace(sample, counts=sample.counts[f > 0]))
        return prior

    @classmethod
    def from_distribution(
        cls, frozen: Any, points: int | None = None, *, tick: float | None = None
    ) -> Prior:
        """A scipy distribution, with each draw rounded down to `points` values or to a `tick`.

        A discrete distribution with no more than `points` values is kept as it is. Otherwise half
        of the points are spread evenly in probability, and half where rounding down would lose the
        most, which is in the tail. If it has no lower end, it is cut off where at most one draw in
        a million lies below.

        With a `tick`, both unbounded tails are cut off so, and a bounded one where its probability
        falls below 1e-12. Multiples that no draw is rounded to are kept, as in `from_samples`.

        Parameters
        ----------
        frozen : scipy.stats distribution
            With its parameters set, such as `stats.lognorm(0.5, scale=4)`.
        points : int, optional
            The most values to keep. Give either this or `tick`.
        tick : float, optional
            The step between bids, such as 0.01. There is a value at every multiple of it.

        Returns
        -------
        Prior

        Raises
        ------
        InputError
            If `frozen` is not a usable distribution, or not exactly one of a positive integer
            `points` and a positive `tick` is given.
        TooLargeError
            If `points` or `tick` asks for over 10 million values.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> from scipy import stats
        >>> ka.Prior.from_distribution(stats.uniform(0, 100), 4).values.round(2)
        array([ 0., 25., 50., 75.])
        >>> ka.Prior.from_distribution(stats.uniform(0, 100), tick=0.01)
        <Prior: 10,000 values from 0 to 99.99>
        """
        if tick is not None or points is None:
            step = tick_alone(tick, points)
            return cls(*distribution_on_ticks(tails_of(frozen, selling=False), step))
        return cls(*rounded_down(frozen, _checked_points(points)))

    def virtual_values(self, alpha: float = 1) -> Floats:
        """Myerson's virtual values: φ_k = v_k − α Δ_k S_k / f_k.

        Here f_k is the probability of the value v_k, Δ_k the step to the next value, and S_k the
        probability of a higher one.

        Parameters
        ----------
        alpha : float, default 1
            The weight on profit against welfare. At 0 the virtual values are the values.

        Returns
        -------
        ndarray, shape (K,)
            In money, in the order of `values`.

        Raises
        ------
        InputError
            If `alpha` is outside [0, 1], or a probability is so small that φ overflows.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> prior.virtual_values()
        array([-2.,  0.,  2.,  4.])
        """
        return ironing.virtual_values(self.values, self.probabilities, ironing.checked_alpha(alpha))

    def iron(self, alpha: float = 1) -> ironing.Ironing:
        """Myerson's ironing: where the virtual values fall, pool them into their mean.

        Parameters
        ----------
        alpha : float, default 1
            The weight on profit against welfare.

        Returns
        -------
        Ironing
            The ironed `values`, their multipliers `tau`, and the pooled `intervals`.

        Raises
        ------
        InputError
            As for `virtual_values`.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> ironing = ka.Prior([1, 2, 3, 4], [0.5, 0.05, 0.05, 0.4]).iron()
        >>> ironing.values.round(6), ironing.intervals
        (array([-1., -1., -1.,  4.]), ((0, 2),))
        """
        return ironing.iron(self.values, self.probabilities, ironing.checked_alpha(alpha))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        if len(self) <= 8:
            return f"Prior({self.values.tolist()}, {self.probabilities.tolist()})"
        return f"<Prior: {len(self):,} values from {self.values[0]:g} to {self.values[-1]:g}>"


class Costs(Prior):
    """A seller's prior, for procurement: finitely many costs and their probabilities.

    In procurement the auctioneer buys. A seller is a bidder whose `values` are minus its costs,
    rising, and tables follow them. `run` takes the seller's ask as a cost, and what it is paid is a
    negative payment. `Costs` has every member of `Prior`, and its `from_samples`, `from_counts` and
    `from_distribution` round costs up.

    Parameters
    ----------
    costs : array_like, shape (K,)
        Per unit, in any order. One who would pay to deliver has a negative cost. Repeats are
        merged.
    probabilities : array_like, shape (K,)
        One per cost, summing to 1. Costs with probability 0 are dropped.

    Raises
    ------
    InputError
        As for `Prior`.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> seller = ka.Costs([2, 3, 5], [0.5, 0.25, 0.25])
    >>> seller.values
    array([-5., -3., -2.])
    >>> outcome = ka.Problem([seller] * 2, ka.domains.tender(2)).solve().run([2, 5])
    >>> outcome.allocation.tolist(), float(outcome.payments[0])
    ([1.0, 0.0], -5.0)
    """

    def __init__(self, costs: ArrayLike, probabilities: ArrayLike) -> None:
        self._fill(costs, probabilities, "A seller's costs")

    @classmethod
    def from_distribution(
        cls, frozen: Any, points: int | None = None, *, tick: float | None = None
    ) -> Costs:
        """A scipy distribution, with each cost rounded up to `points` costs or to a `tick`.

        If it has no upper end, the highest cost is one that a draw in a million exceeds.

        Parameters
        ----------
        frozen : scipy.stats distribution
            Of the cost, with its parameters set.
        points : int, optional
            The most costs to keep. Give either this or `tick`.
        tick : float, optional
            The step between asks, such as 0.01. There is a cost at every multiple of it, with the
            tails cut off as in `Prior.from_distribution`.

        Returns
        -------
        Costs

        Raises
        ------
        InputError
            If `frozen` is not a usable distribution, or not exactly one of a positive integer
            `points` and a positive `tick` is given.
        TooLargeError
            If `points` or `tick` asks for over 10 million values.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> from scipy import stats
        >>> -ka.Costs.from_distribution(stats.uniform(0, 100), 4).values.round(2)
        array([100.,  75.,  50.,  25.])
        """
        if tick is not None or points is None:
            step = tick_alone(tick, points)
            values, masses = distribution_on_ticks(tails_of(frozen, selling=True), step)
            return cls(-values, masses)
        return cls(*rounded_up(frozen, _checked_points(points)))

    def __repr__(self) -> str:
        costs, probabilities = 0.0 - self.values[::-1], self.probabilities[::-1]
        if len(self) <= 8:
            return f"Costs({costs.tolist()}, {probabilities.tolist()})"
        return f"<Costs: {len(self):,} costs from {costs[0]:g} to {costs[-1]:g}>"


def sells(prior: Prior | ScoreTable) -> bool:
    return prior.seller if isinstance(prior, ScoreTable) else isinstance(prior, Costs)


def signs(priors: Sequence[Prior | ScoreTable]) -> Floats:
    """What turns values into bids, and back: −1 for a seller, whose ask is a cost."""
    return np.where([sells(prior) for prior in priors], -1.0, 1.0)


def stated(prior: Prior | ScoreTable) -> Floats:
    """Its values as people state them, in the same order."""
    return 0.0 - prior.values if sells(prior) else prior.values


def provenance_of(prior: Prior) -> Provenance:
    """Where the prior came from. Only the package needs it, so the attribute is private."""
    return prior._provenance  # noqa: SLF001


def note_provenance(prior: Prior, **facts: Any) -> None:
    """Set these fields of the `Provenance` of a prior that is still being built."""
    vars(prior)["_provenance"] = replace(provenance_of(prior), **facts)


def _note_fractions(
    prior: Prior, values: Any, floats: Floats, counts: Floats, *roundings: object
) -> None:
    """Unless the prior is a rounded or a cautious one, whose numbers are its own."""
    if all(how is None for how in roundings) and (kept := as_stated(values, floats)) is not None:
        total = sum(map(int, counts))
        note_provenance(
            prior, fractions=(kept, np.array([Fraction(int(c), total) for c in counts], object))
        )


def given_numbers(prior: Prior) -> tuple[Any, Any]:
    """Its values as people state them, and their probabilities: fractions where they were so."""
    return provenance_of(prior).fractions or (stated(prior), prior.probabilities)


def sample_counts(prior: Prior) -> SampleCounts | None:
    return provenance_of(prior).samples


def rescaled(prior: Prior, factor: float) -> Prior:
    """The same prior in another unit."""
    values, chances = given_numbers(prior)
    scaled = type(prior)(values * (rational(factor) if values.dtype == object else factor), chances)
    note_provenance(scaled, samples=sample_counts(prior) if len(scaled) == len(prior) else None)
    return scaled


def named_priors(
    priors: Iterable[Prior] | Mapping[str, Prior],
) -> tuple[tuple[str, ...], tuple[Prior, ...]]:
    """Names and priors in bidder order, from a dict by name or a list."""
    return named(priors, Prior, "priors", _HOW_TO_BUILD)


def draw_bids(priors: Sequence[Prior], count: int, seed: int, evenly: bool = False) -> Floats:
    """`count` random profiles of truthful bids; `evenly` makes rare values as likely as any."""
    random = np.random.default_rng(as_count(seed, "seed", least=0))
    values = {prior: stated(prior) for prior in set(priors)}
    if evenly:
        return np.column_stack([random.choice(values[prior], count) for prior in priors])
    sums = {prior: prior.probabilities.cumsum() for prior in values}
    cdfs = {prior: total / total[-1] for prior, total in sums.items()}  # once for all who share it
    return np.column_stack(
        [values[p][cdfs[p].searchsorted(random.random(count), "right")] for p in priors]
    )


def _listed(data: ArrayLike, what: str) -> Floats:
    array = as_floats(data, what, ndim=1)
    if not len(array):
        raise InputError(f"{what} are empty. Give at least one.")
    return array


def _non_negative(data: ArrayLike, what: str) -> Floats:
    array = _listed(data, what)
    if array.min() < 0:
        raise InputError(
            f"{what} cannot be negative, but position {array.argmin()} holds {array.min():g}. "
            "Correct or remove it."
        )
    return array


def _checked_points(points: int) -> int:
    points = as_count(points, "points")
    if points > limits.PRIOR_POINTS:
        raise TooLargeError(
            f"points is {points:,}; the limit is {limits.PRIOR_POINTS:,}. Ask for fewer."
        )
    return points


def tick_alone(tick: object, points: object) -> Fraction:
    """Check a tick, and that no number of points competes with it."""
    if tick is None:
        raise InputError(
            "Give points, the most values to keep, or a tick such as 0.01, for a value at every "
            "multiple of it."
        )
    if points is not None:
        raise InputError("points and tick both say which values to keep. Give one of the two.")
    return checked_tick(tick)


def require_few_values(total: int) -> None:
    if total > limits.TOTAL_VALUES:
        raise TooLargeError(
            f"The priors have {total:,} values or more in all, and the limit is "
            f"{limits.TOTAL_VALUES:,}. Use fewer points, or a larger tick. Bidders count once if "
            "they share a prior, and a cost per unit."
        )


def value_scales(values: Floats) -> Floats:
    """The sizes of values, on the last axis, with 0 replaced by the nearest, to be divided by."""
    sizes = np.abs(values)
    least = np.where(sizes > 0, sizes, np.inf).min(axis=-1, keepdims=True)
    return np.where(sizes > 0, sizes, np.where(np.isinf(least), 1, least))


def largest_value_scales(priors: Sequence[Prior]) -> Floats:
    return np.array([value_scales(prior.values).max() for prior in priors])
