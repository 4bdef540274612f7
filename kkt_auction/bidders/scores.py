"""A bidder's scores as users state them, and the tables that an auction runs on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.bidders.ironing import merge_near_ties
from kkt_auction.bidders.priors import require_few_values
from kkt_auction.bidders.score_tables import ScoreTable, level_fields
from kkt_auction.support.arrays import Floats, Immutable, as_floats, as_number, frozen
from kkt_auction.support.errors import InputError, expect
from kkt_auction.support.precision import DOUBLE, narrowest
from kkt_auction.support.tolerances import LAST_BITS


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scores(Immutable):
    """How one bidder's bid becomes the score that an auction maximises.

    A bid gets the score of the highest threshold that it reaches. Above the last threshold, the
    score goes on rising with `slope`. A bid below the first threshold abstains.

    A seller is the mirror image, and everything is stated in costs. Its ask gets the score of the
    lowest threshold at or above it, and a lower score is better. Below the least threshold the
    score goes on falling with `slope`. An ask above the highest threshold abstains.

    Parameters
    ----------
    thresholds : float or array_like, shape (K,)
        Distinct bids or asks, in money per unit, in any order.
    scores : float or array_like, shape (K,)
        The score at each threshold, in money per unit. It may not fall as the threshold rises.
    slope : float, default 1
        At least 0. With 0, all bids beyond the last threshold tie.
    seller : bool, default False
        Whether the bidder sells to the auctioneer.

    Attributes
    ----------
    thresholds : ndarray, shape (K,)
        In rising order.
    scores : ndarray, shape (K,)
        In the same order.
    slope : float
        As given.
    seller : bool
        As given.

    Raises
    ------
    InputError
        If a number is not finite, a threshold is repeated, a score falls, or `slope` is negative.

    Examples
    --------
    A reserve of 10, and the same with a bidding credit of 25%:

    >>> import kkt_auction as ka
    >>> ka.Scores(10, 10)
    Scores([10.0], [10.0], slope=1)
    >>> ka.Scores(10, 12.5, slope=1.25)
    Scores([10.0], [12.5], slope=1.25)
    """

    thresholds: Floats
    scores: Floats
    slope: float
    seller: bool
    #: The bytes of the float type of the thresholds, in which bids are compared with them.
    _float_size: int = DOUBLE

    def __init__(
        self, thresholds: ArrayLike, scores: ArrayLike, slope: float = 1, seller: bool = False
    ) -> None:
        bids, points = (
            np.atleast_1d(as_floats(given, what))
            for given, what in ((thresholds, "Thresholds"), (scores, "Scores"))
        )
        if bids.ndim != 1 or bids.shape != points.shape or not len(bids):
            raise InputError(
                f"The thresholds have shape {bids.shape} and the scores {points.shape}. Give a "
                "list of at least one threshold, and one score for each."
            )
        expect(seller, bool | np.bool_, "True or False for seller")
        if (slope := as_number(slope, "slope")) < 0 or slope == np.inf:
            raise InputError(f"slope must be finite and at least 0; got {slope:g}.")
        order = np.argsort(bids, kind="stable")
        bids, points = bids[order] + 0.0, points[order] + 0.0
        for k in np.flatnonzero(np.diff(bids) == 0)[:1]:
            raise InputError(f"The threshold {bids[k]:g} is there twice. Keep one.")
        for k in np.flatnonzero(np.diff(points) < 0)[:1]:
            raise InputError(
                f"The score falls from {float(points[k])} to {float(points[k + 1])} as the "
                f"threshold rises from {bids[k]:g} to {bids[k + 1]:g}, so a lie could pay. Give "
                "scores that never fall."
            )
        vars(self).update(
            thresholds=frozen(bids),
            scores=frozen(points),
            slope=slope,
            seller=bool(seller),
            _float_size=narrowest(thresholds),
        )

    def __repr__(self) -> str:
        terms = f"slope={self.slope:g}" + ", seller=True" * self.seller
        if len(self.thresholds) <= 8:
            return f"Scores({self.thresholds.tolist()}, {self.scores.tolist()}, {terms})"
        low, high = self.thresholds[[0, -1]]
        return f"<Scores: {len(self.thresholds):,} thresholds from {low:g} to {high:g}, {terms}>"


def float_size_of_scores(scores: Scores) -> int:
    """The bytes of the float type in which bids are compared with these thresholds."""
    return scores._float_size  # noqa: SLF001


def with_float_size(scores: Scores, size: int) -> Scores:
    """Note on new scores that their thresholds came from floats of so many bytes."""
    vars(scores)["_float_size"] = size
    return scores


def scores_of(table: ScoreTable, unit_cost: float, slope: float) -> Scores:
    """State a table's weights as scores, for a bidder with this cost per unit."""
    sign = -1 if table.seller else 1
    scores = Scores(sign * table.values, sign * (table.net + unit_cost), slope, table.seller)
    return with_float_size(scores, table.float_size)


def score_tables(
    scores: Sequence[Scores], unit_costs: Floats, merge_negative: bool
) -> tuple[ScoreTable, ...]:
    """Turn each bidder's scores into weights, by subtracting its cost per unit.

    Weights that differ only by rounding are made exactly equal, also between bidders, so that the
    tie rule decides between them. Bidders with the same `Scores` and cost share one table.
    """
    keys = list(zip(scores, unit_costs.tolist(), strict=True))
    signed = {key: _signed(key[0]) for key in dict.fromkeys(keys)}
    sizes = [len(values) for values, _ in signed.values()]
    require_few_values(sum(sizes))
    gross = np.concatenate([points for _, points in signed.values()])
    costs = np.repeat([cost for _, cost in signed], sizes)
    merged = merge_near_ties(gross - costs, LAST_BITS * (np.abs(gross) + np.abs(costs)))
    tables = {}
    for ((own, cost), (values, points)), end in zip(signed.items(), accumulate(sizes), strict=True):
        # For VCG and bidding credits this is exactly 0, so that equal bids give equal scores.
        offset = float(points[-1] - own.slope * values[-1])
        offset *= abs(offset) > LAST_BITS * (abs(points[-1]) + abs(cost))
        tables[own, cost] = ScoreTable(
            **level_fields(values, merged[end - len(values) : end], merge_negative),
            seller=own.seller,
            float_size=float_size_of_scores(own),
            ironed=points,
            slope=own.slope,
            intercept=offset - cost,
        )
    return tuple(tables[key] for key in keys)


def _signed(scores: Scores) -> tuple[Floats, Floats]:
    """The thresholds and scores as rising values, which for a seller are minus its costs."""
    if scores.seller:
        return 0.0 - scores.thresholds[::-1], 0.0 - scores.scores[::-1]
    return scores.thresholds, scores.scores
