"""Cross-validation of the formats, split by sale, and paired t-tests between them.

Where values come from a model, each auction price gets a control variate: what the winner really
paid, less what the old rule would charge on those values. In equilibrium that has a mean of 0 at
every value, and it cancels most of the model's error. The jackknife over the folds finds the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from kkt_auction.backtests.formats import Fitted, fit_all
from kkt_auction.backtests.sales import Sales, Terms, rounded_up
from kkt_auction.backtests.values import ASCENDING, MODELLED, Recovery, paid, recovery
from kkt_auction.mechanism.baselines import POSTED, RESERVE, VCG
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import TIE
from kkt_auction.support.work import track

TODAY = "today"
WORTH_HAVING = 0.01  # a change must gain this share of what is earned today
_CLEAR = 0.975  # the confidence with which one format must beat another
_TAIL = 0.01  # this top share of the recovered values is too uncertain to set a price by
_LUCKY = 3  # a change must still pay without this many sales that favour it most


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The result of cross-validation.

    The arrays `profit`, `predicted`, `sold` and `revenue` have a row for each of the `formats` and
    a column for each sale. Each entry comes from a fit that had not seen that sale.
    """

    formats: tuple[str, ...]
    profit: Floats
    predicted: Floats
    sold: Floats
    revenue: Floats  # the profit, and the auctioneer's own value of what is traded
    replicates: Floats  # by fold: the mean profit on the values that its training sales give
    rules: list[dict[str, Fitted]]  # by segment, fitted on all its sales
    values: Sales  # the sales with values in place of bids, from the fit on all of them
    excess: Floats  # by sale: what was paid, less what the old rule would charge on its values
    rivals_known: bool
    unexplained: float  # the share of the bids that no equilibrium explains
    pooled: int  # how many segments were too small for a fit of their own

    def gain(self, row: int, over: int) -> tuple[float, float]:
        """The mean paired gain in profit of one format over another, and its standard error."""
        gain, error = mean_and_error(self.profit[row] - self.profit[over])
        return gain, float(np.hypot(error, self.model_error(row, over)))

    def model_error(self, row: int, over: int) -> float:
        """The jackknife standard error that the recovery of values adds to a gain."""
        gains = self.replicates[row] - self.replicates[over]
        return float(gains.std() * np.sqrt(len(gains) - 1))

    def beats(self, row: int, over: int) -> bool:
        """Does one format earn more than another, by a paired t-test and by `worth_having`?"""
        from scipy.special import stdtrit

        gain, error = mean_and_error(self.profit[row] - self.profit[over])
        if gain <= self.worth_having:
            return False
        degrees = np.array([self.profit.shape[1], self.replicates.shape[1]]) - 1
        margin = np.hypot(*stdtrit(degrees, _CLEAR) * [error, self.model_error(row, over)])
        return bool(gain > margin + TIE * abs(self.profit[row].mean()))

    def is_worth_a_change(self, row: int) -> bool:
        """Is this format clearly better than today's, even without its three luckiest sales?

        A format that is less simple than VCG with a reserve must clearly beat that too.
        """
        if self.formats[row] == POSTED and self.excess.any():
            return False  # it has no control variate, and as a reserve its amount earns as much
        if RESERVE in self.formats[:row] and not self.beats(row, self.formats.index(RESERVE)):
            return False
        gain, error = mean_and_error(np.sort(self.profit[row] - self.profit[0])[:-_LUCKY])
        return self.beats(row, 0) and gain > 2 * error

    @cached_property
    def worth_having(self) -> float:
        """The least gain that counts: 1% of today's earnings, or 0 if those are unknown."""
        today = np.abs([self.profit[0], self.revenue[0]]).mean(axis=1).min()
        return float(WORTH_HAVING * today * (self.formats[0] == TODAY))

    @cached_property
    def best(self) -> int:
        """The row of the simplest format that no other clearly beats.

        A noisy format is hard to beat clearly, so its mean must also exceed those of all simpler
        ones. If today's format is known, only changes that are worth making compete, and it stays
        if none is.
        """
        rows, means = list(range(len(self.formats))), self.profit.mean(axis=1)
        if self.formats[0] == TODAY:
            rows = list(filter(self.is_worth_a_change, rows[1:])) or [0]
        unbeaten = (row for row in rows if not any(self.beats(other, row) for other in rows))
        return next(r for r in unbeaten if all(means[r] > means[s] for s in rows if s < r))


def mean_and_error(by_sale: Floats) -> tuple[float, float]:
    """The mean of an amount over the sales, and the standard error of that mean."""
    return float(by_sale.mean()), float(by_sale.std(ddof=1) / len(by_sale) ** 0.5)


class _Fit(NamedTuple):
    recovery: Recovery
    formats: dict[str, Fitted]
    corrections: list[float]  # by format, the mean control variate on the training sales


def _fit(past: Sales, terms: Terms) -> _Fit:
    """Recover the values from the training sales, and fit every format to them."""
    found = recovery(terms, past)
    values, modelled = found.values(past), terms.format in MODELLED
    formats = fit_all(values, terms.units, 1 - _TAIL * modelled)
    formats = {VCG: formats[VCG]} if terms.must_buy else formats
    formats = {TODAY: formats[VCG]} | formats if terms.format else formats
    if not modelled:
        return _Fit(found, formats, [0.0] * len(formats))
    earned, _, variates = _replays(past, values, formats, terms, found.rivals_known)
    corrections = np.average(variates, axis=1, weights=past.scales).tolist()
    today = float(np.average(earned[0], weights=past.scales))
    for row, name in enumerate((TODAY, VCG)):
        formats[name] = replace(formats[name], mean=today)
        corrections[row] = 0.0
    return _Fit(found, formats, corrections)


def _replays(
    bids: Sales, values: Sales, formats: dict[str, Fitted], terms: Terms, rivals_known: bool
) -> Floats:
    """Replay each format on the values, and correct its profit by the control variate.

    Returns an array of shape (3, formats, sales): the profit, the units sold, and the correction
    that the profit includes.
    """
    found = np.zeros((3, len(formats), len(bids)))
    found[:2] = np.swapaxes([fitted.replay(values) for fitted in formats.values()], 0, 1)
    if terms.format not in MODELLED:
        return found
    prices, payments = found[0] / np.maximum(found[1], 1), paid(terms.format, bids, terms.units)
    excess = payments - prices[0, bids.sale]
    # A lower price takes its share of the excess, and so is never corrected to below 0.
    shares = np.divide(
        prices, prices[0], np.ones(prices.shape), where=(prices >= 0) & (prices < prices[0])
    )
    # A bidder who knew that it was alone, and yet paid more than it had to, is no sign of an error
    # in the values. It pays the same again, or the new price if that is higher.
    bidders = bids.sizes if terms.format == ASCENDING else bids.listed
    alone = (bidders[bids.sale] <= terms.units) & rivals_known
    for row, name in enumerate(formats):
        served = (bids.ranks < found[1, row, bids.sale]) & (name != POSTED)
        overpaid = np.maximum(payments - prices[row, bids.sale], 0)
        variates = np.where(alone, overpaid, shares[row, bids.sale] * excess)
        found[2, row] = np.bincount(bids.sale, variates * served, len(bids))
    found[0] += found[2]
    # Today is read from the log, whatever the values. VCG equals it by revenue equivalence.
    won = (bids.ranks < terms.units) & (rounded_up(bids.bids) >= bids.floors[bids.sale])
    found[0, :2], found[1, :2] = np.bincount(bids.sale, payments * won, len(bids)), bids.count(won)
    return found


def cross_validate(sales: Sales, terms: Terms, folds: int, seed: int) -> HeldOut:
    """Split the sales into folds at random, and replay each fold with the others' fit.

    The split is stratified by segment. Each segment has its own fit, unless it has too few sales
    and gets that of the whole log. A last fit on all sales gives the recommended rules.
    """
    segments, fold = sales.by_segment(), np.empty(len(sales), int)
    shuffle = np.random.default_rng(seed).permutation
    fold[np.concatenate(list(map(shuffle, segments)))] = np.arange(len(sales)) % folds
    modelled = terms.format in MODELLED
    fewest = limits.MODEL_SALES if modelled else limits.SEGMENT_SALES

    @cache
    def pooled_fit(left_out: int) -> _Fit:
        return _fit(sales.take(np.flatnonzero(fold != left_out)), terms)

    def fit(segment: Ints, left_out: int) -> _Fit:
        if np.count_nonzero(sales.sizes[segment]) < fewest or len(segments) == 1:
            return pooled_fit(left_out)
        return _fit(sales.take(segment[fold[segment] != left_out]), terms)

    formats, final = tuple(pooled_fit(-1).formats), [fit(segment, -1) for segment in segments]
    profit, predicted, sold = np.zeros((3, len(formats), len(sales)))
    excess = np.zeros(len(sales))
    replicates, work = np.zeros((len(formats), folds)), product(enumerate(segments), range(folds))
    for (number, segment), left_out in track(work, len(segments) * folds, "Replaying"):
        trained, chosen = fit(segment, left_out), segment[fold[segment] == left_out]
        if len(chosen):
            values = trained.recovery.values(unseen := sales.take(chosen))
            earned, sold[:, chosen], variates = _replays(
                unseen, values, trained.formats, terms, trained.recovery.rivals_known
            )
            profit[:, chosen], excess[chosen] = earned, variates[0]
            for row, fitted in enumerate(trained.formats.values()):
                predicted[row, chosen] = fitted.predict(values) + trained.corrections[row]
        if modelled:
            values = trained.recovery.values(sales.take(segment))
            rules = final[number].formats.values()
            replicates[:, left_out] += [f.replay(values).revenue @ values.scales for f in rules]

    parts = [own.recovery.values(sales.take(s)) for own, s in zip(final, segments, strict=True)]
    order = np.concatenate(segments)
    recovered = replace(sales.take(order), bids=np.concatenate([part.bids for part in parts]))
    counts = np.array([np.count_nonzero(sales.sizes[segment]) for segment in segments])
    traded = terms.sign * terms.value * sold
    return HeldOut(
        formats=formats,
        profit=profit * sales.scales,
        predicted=(predicted + traded) * sales.scales,
        sold=sold / terms.units,
        revenue=(profit + traded) * sales.scales,
        replicates=replicates / len(sales),
        rules=[own.formats for own in final],
        values=recovered.take(np.argsort(order)),
        excess=excess * sales.scales,
        rivals_known=all(own.recovery.rivals_known for own in final),
        unexplained=float(np.average([own.recovery.unexplained for own in final], weights=counts)),
        pooled=int((counts < fewest).sum()) * (len(segments) > 1),
    )
