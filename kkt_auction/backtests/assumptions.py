"""Test a log against the assumptions of the formats, and of the models that recover its values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kkt_auction.backtests.folds import HeldOut, mean_and_error
from kkt_auction.backtests.sales import Log, Sales, Terms, correlation, trend
from kkt_auction.backtests.values import ASCENDING, FIRST_PRICE, MODELLED, lone_bids
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats
from kkt_auction.support.tolerances import SOLVER_ERROR

DEPENDENT = 0.2  # values in one sale with a higher rank correlation count as dependent
_TREND, _CLEAR = 0.1, 4.0  # a trend needs this rank correlation, and this many standard errors
_UNEXPLAINED = 0.05  # the share of the bids, or of the money, that a model may fail to explain
_UNEVEN = 0.04  # old reserves are uneven if they vary by this share of the spread of the bids
_FEW = 10  # this many sales or bids are too few to draw a conclusion from
_LIKELY = 2.5  # the standard errors at which a trend counts as a sign of hidden rivals
_STRAY = 0.01  # lone bids above the reserve are ignored in up to this share of the sales
_BEST = 0.05  # a gap is looked for among this share of the best bids
#: In equilibrium, n bidders for one item can be made to pay at most n / (n − 1) times the top bid.
_MOST_SHADED = 2.0


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The results of the tests, from which the summary's caveats are written."""

    correlation: float  # the rank correlation of two values in one sale
    with_bidders: float  # that of the values with the number of bidders; 0 unless significant
    unexplained: float  # the share of the bids that no equilibrium explains
    misfit: float  # the model's relative error in today's payments; 0 unless significant
    has_reserve: bool
    uneven_reserves: bool
    few_sales: bool  # did too few sales have rivals to fit a model?
    largest_share: float  # the share of all the money that the ten largest sales make up
    #: Did first-price bidders reckon with rivals whom the old reserve kept out of the log?
    hidden_rivals: bool
    #: How many of the best first-price bids lie beyond a gap, which no equilibrium leaves.
    beyond_gap: int
    #: By format, whether its held-out figures, and its prediction, are more than bids could pay.
    unpayable: Bools
    unpayable_prediction: Bools

    @property
    def dependent(self) -> bool:
        return self.correlation > DEPENDENT

    @property
    def in_equilibrium(self) -> bool:
        return self.unexplained <= _UNEXPLAINED

    @property
    def support_a_model(self) -> bool:
        """Does the log pass all the tests that a model of bidding needs?

        A misfit is excused if there was a reserve. That hides bidders, and the control variate
        corrects for it.
        """
        hidden_reserve = self.misfit and not self.has_reserve
        unfit = self.dependent or self.uneven_reserves or self.few_sales or hidden_reserve
        return self.in_equilibrium and not (unfit or self.beyond_gap or self.unpayable.any())


def assumptions(log: Log, found: HeldOut) -> Assumptions:
    """Run all the tests on a log and on the values that were recovered from it."""
    terms, bids, has_reserve = log.terms, log.sales, log.has_reserve
    format_, units, values, paid = terms.format, terms.units, found.values, found.revenue[0]
    excess, error = mean_and_error(found.excess)
    clear = abs(excess) > max(_CLEAR * error, _UNEXPLAINED * np.abs(paid).mean())
    related, within_counts = _correlations(terms, bids, values)
    slope, errors = trend(values, values.listed)
    # A model that ignores what a sale's values have in common makes up a trend of its own.
    unlike_lots = within_counts > DEPENDENT
    has_trend = abs(slope) > _TREND and abs(errors) > _CLEAR and not unlike_lots
    may_hide = format_ == FIRST_PRICE and has_reserve and not unlike_lots
    floors, modelled = bids.floors[np.isfinite(bids.floors)], format_ in MODELLED
    spread = np.ptp(np.quantile(bids.bids, [0.1, 0.9]))
    largest = np.sort(np.abs(paid))[-_FEW:].sum() / (np.abs(paid).sum() or 1)
    none = np.zeros(len(found.formats), bool)
    checked = Assumptions(
        correlation=related,
        with_bidders=slope if has_trend else 0.0,
        unexplained=found.unexplained,
        misfit=float(abs(excess) / np.abs(paid).mean()) if clear else 0.0,
        has_reserve=has_reserve,
        uneven_reserves=modelled and len(floors) > 0 and bool(floors.std() > _UNEVEN * spread),
        few_sales=bool((bids.sizes > units).sum() < limits.MODEL_SALES),
        largest_share=float(largest) if len(paid) > 10 * _FEW else 0.0,
        hidden_rivals=may_hide and _hides_rivals(bids, units),
        beyond_gap=_beyond_gap(bids, units) if format_ == FIRST_PRICE else 0,
        unpayable=none,
        unpayable_prediction=none,
    )
    if not modelled:
        return checked
    multiple = _MOST_SHADED if checked.support_a_model and not clear else 1.0
    earned, predicted = (
        _unpayable(r, found, log, multiple) for r in (found.revenue, found.predicted)
    )
    return replace(checked, unpayable=earned, unpayable_prediction=predicted)


def _correlations(terms: Terms, bids: Sales, values: Sales) -> tuple[float, float]:
    """The rank correlation of two values in one sale, overall and among equally many bidders.

    The second is NaN unless values come from a model.
    """
    if terms.format == ASCENDING:  # drawn values show nothing, but the further losers' bids do
        values = replace(values, bids=np.where(bids.ranks > terms.units, bids.bids, values.bids))
        values = values.take(np.flatnonzero(bids.sizes > terms.units + 1))
    if len(values) < limits.LOG_SALES:
        return np.nan, np.nan
    if terms.format not in MODELLED:
        return correlation(values), np.nan
    # Against equally many rivals, first-price bids rank as the true values do. Recovered values
    # may not: where the model fails, ironing makes most of them equal.
    within = correlation(_split_by_bidders(bids if terms.format == FIRST_PRICE else values))
    return float(np.fmax(correlation(values), within)), within


def _split_by_bidders(sales: Sales) -> Sales:
    """The same sales, with a segment of its own for each number of bidders that is not rare."""
    base = sales.segments * (sales.listed.max() + 1)
    _, group, counts = np.unique(base + sales.listed, return_inverse=True, return_counts=True)
    return replace(sales, segments=base + sales.listed * (counts[group] >= _FEW))


def _hides_rivals(bids: Sales, units: int) -> bool:
    """Did first-price bidders reckon with rivals who are not in the log?

    That is concluded if bids rise with the number of logged bidders, and yet lone bidders bid more
    than the reserve.
    """
    surprised = lone_bids(bids, units)[1].sum() > _STRAY * len(bids)
    return bool(surprised and trend(bids, bids.listed)[1] > _LIKELY)


def _beyond_gap(bids: Sales, units: int) -> int:
    """Count the best bids that lie beyond a gap, which no first-price equilibrium leaves.

    A gap counts if it is wider than the spread of the next best 5% of the bids. A bid beyond it
    would have won as surely at its near side. Bids are compared within each segment and number of
    bidders. A gap among the very best few, or among bids that are all sparse, is only a long tail.
    """
    found, rivalled = 0, bids.take(np.flatnonzero(bids.listed > units))
    if not len(rivalled):
        return 0
    groups = _split_by_bidders(rivalled)
    for group in map(groups.take, groups.by_segment()):
        best, few = np.sort(group.bids)[::-1], max(int(_BEST * len(group.bids)), 2 * _FEW)
        ends = np.arange(_FEW // 2, min(few, len(best) // 2 - few))
        if not len(ends) or len(amounts := np.unique(best)) < _FEW:
            continue
        step = np.median(np.diff(amounts))  # of rounded bids
        spread = np.maximum(best[ends] - best[ends + few], _CLEAR * step)
        spread = np.maximum(spread, _CLEAR * (best[ends - _FEW // 2] - best[ends - 1]))
        found += int(ends[best[ends - 1] - best[ends] > spread].max(initial=0))
    return found


def _unpayable(revenue: Floats, found: HeldOut, log: Log, multiple: float) -> Bools:
    """Mark the formats whose modelled revenue is more than the bidders could have paid.

    The limit is what would be earned if every unit went at `multiple` times the log's best bid. In
    procurement a negative spending is also marked, unless some ask is negative.
    """
    bids, terms = log.sales, log.terms
    own_value = terms.sign * terms.value * terms.units * (found.sold * bids.scales).mean(axis=1)
    best, means = bids.bids.max(), revenue.mean(axis=1)
    most = (np.minimum(bids.sizes, terms.units) * bids.scales).mean() * best
    rounding = SOLVER_ERROR * np.abs(means[0])
    beyond = means - own_value > max(multiple * most, 0) + rounding
    if terms.procurement and terms.gross(best) >= 0:
        beyond |= means > rounding
    beyond[:2] = False  # today and VCG are read from the log
    return np.asarray(beyond)
