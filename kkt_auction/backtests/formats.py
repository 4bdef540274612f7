"""Five ways to sell k units, one to a bidder: how each is fitted, and what it then earns.

The optimal formats take the bids as independent draws from one prior. A reserve or a posted price
needs no prior. It is the one that would have gained most on the past sales as they were, less one
standard error, so that a lone huge bid cannot set it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kkt_auction.backtests.clearing import clear
from kkt_auction.backtests.sales import Sales
from kkt_auction.bidders.ironing import survival
from kkt_auction.bidders.levels import bidder_levels
from kkt_auction.bidders.priors import Prior
from kkt_auction.bidders.scores import Scores
from kkt_auction.mechanism.baselines import POSTED, RESERVE, VCG
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import TIE

OPTIMAL, CAUTIOUS = "optimal", "cautious optimal"
CONFIDENCE = 0.95
_BOUNDS = 20_000  # the most values of a cautious prior; each adds time, and widens the bounds


class Replay(NamedTuple):
    """The revenue of each sale, net and in units of its scale, and the number of units sold."""

    revenue: Floats
    sold: Floats


@dataclass(frozen=True)
class Fitted:
    """A fitted format: the `units` highest bids that reach the reserve win, and ties are shared.

    With `entries`, a bid is first rounded down to one of them. A posted price is the case of a
    single entry. An optimal format does not round the bids above its last entry. With no entries,
    the format is VCG with a reserve. Amounts are net, as in `Sales`.
    """

    units: int
    reserve: float
    entries: tuple[float, ...] = ()
    at_least: tuple[float, ...] = ()  # for an optimal format, P(value ≥ entry) under its prior
    weights: tuple[float, ...] = ()  # for an optimal format, the ironed virtual value of each entry
    mean: float = 0.0  # for any other format, the mean revenue on the training sales

    @property
    def steps(self) -> tuple[float, ...]:
        """The amounts to which an optimal format rounds bids down. Other formats have none."""
        return self.entries if self.at_least else ()

    def scores(self, lowest: float) -> Scores:
        """The scores of every bidder, if no bid below `lowest` is accepted.

        Only the order of the scores matters among alike bidders. So each threshold is its own
        score, and ranks as its ironed virtual value would.
        """
        thresholds = np.unique(np.maximum(self.entries or self.reserve, lowest))
        posted = bool(self.entries) and not self.steps
        return Scores(thresholds, thresholds, slope=0 if posted else 1)

    def awards(self, sales: Sales) -> tuple[Floats, Floats]:
        """Each bid's share of a unit and its net payment, in the order of `sales.bids`."""
        # Thresholds are finite, so the worst bid stands in where a sale has no old reserve.
        floors = sales.floors[sales.sale]
        unlimited = np.isneginf(floors)
        lowest = np.where(unlimited, sales.bids, floors).min() if len(floors) else 0.0
        shares, payments = clear(self.scores(lowest), self.units, sales)
        # With no rival and no ceiling, the truthful payment has no limit. A seller is paid its ask.
        unopposed = unlimited & (sales.sizes[sales.sale] <= self.units) & np.isneginf(self.reserve)
        return shares, np.where(unopposed, sales.bids, payments)

    def replay(self, sales: Sales) -> Replay:
        """What the format earns and sells at each of these sales, if the bids are the values."""
        totals = [np.bincount(sales.sale, by_bid, len(sales)) for by_bid in self.awards(sales)]
        sold, revenue = np.array(totals, float)
        return Replay(revenue, sold.round())  # the shares of a tie add up to whole units

    def predict(self, sales: Sales) -> Floats:
        """The revenue that the fit expects of each sale, from its number of bids alone.

        For an optimal format it is the expected ironed virtual welfare under the fitted prior,
        which has no value above the last entry.
        """
        if not self.weights:
            return np.full(len(sales), self.mean)
        sizes, inverse = np.unique(sales.sizes, return_inverse=True)
        rises, chances = np.diff(self.weights, prepend=0), np.array(self.at_least)
        return np.array([rises @ _expected_sold(n, self.units, chances) for n in sizes])[inverse]


def fit_all(past: Sales, units: int, quantile: float = 1) -> dict[str, Fitted]:
    """Every format, the simplest first, fitted on these bids winsorised at a quantile.

    None goes below a sale's old reserve.
    """
    floors, bids = np.maximum(past.floors, 0), past.bids if len(past.bids) else np.zeros(1)
    bids = np.minimum(bids, np.quantile(bids, quantile))
    cut = replace(past, bids=bids[: len(past.bids)])
    reserve, gains = _best_price(cut, units, np.maximum(cut.after(units, cut.bids, 0), floors))
    reserve, price = reserve * gains, _best_price(cut, units, floors)[0]
    return {
        VCG: _from_past(past, Fitted(units, -np.inf)),
        RESERVE: _from_past(past, Fitted(units, reserve)),
        POSTED: _from_past(past, Fitted(units, price, (price,))),
        CAUTIOUS: _optimal(Prior.from_samples(bids, _BOUNDS, confidence=CONFIDENCE), units),
        OPTIMAL: _optimal(Prior.from_samples(bids), units),
    }


def _from_past(past: Sales, rule: Fitted) -> Fitted:
    return replace(rule, mean=float(np.average(rule.replay(past).revenue, weights=past.scales)))


def _best_price(past: Sales, units: int, paid: Floats) -> tuple[float, bool]:
    """Find the reserve with the highest gain on past sales, less one standard error.

    `paid` is what the winners of each sale pay without it. Returns the reserve, and whether that
    cautious gain is positive. Every bid is tried as the reserve.

    Above what it pays now, a sale with m of its K winners left gains m·price − K·paid. The sums of
    that and of its square are polynomials in the price, with new terms at each bid and payment, so
    cumulative sums give them at all prices at once.
    """
    prices = np.unique(past.bids[past.bids >= 0])
    if not len(prices):
        return 0.0, False
    wins = (past.ranks < units) & (past.bids >= paid[past.sale])
    bids, rank, sale = past.bids[wins], past.ranks[wins], past.sale[wins]
    scale, now = past.scales[sale] / past.scales.max(), paid[sale]
    total = scale * now * past.count(wins)[sale]

    def below(amounts: Floats, *terms: Floats) -> Floats:
        """By term and price, the sum over the winners whose amount is below that price."""
        places = prices.searchsorted(amounts, "right")
        return np.array([np.bincount(places, t, len(prices) + 1)[:-1].cumsum() for t in terms])

    left = scale, scale**2 * (2 * rank + 1), scale * total
    sold, squared, cross = below(now, *left) - below(bids, *left)
    lost, lost_squared = below(now, scale * now, scale * now * total)
    spread = prices**2 * squared - 2 * prices * cross + lost_squared
    safe = prices * sold - lost - np.sqrt(np.maximum(spread, 0)) - TIE * (scale @ now)
    return float(prices[safe.argmax()]), bool(safe.max() > 0)


def _optimal(prior: Prior, units: int) -> Fitted:
    """Myerson's auction for bidders with this prior, by ironing its virtual values."""
    (levels,) = bidder_levels([prior], 1, np.zeros(1), merge_negative=True)
    if not (served := levels.weights >= 0).any():  # every past bid was negative
        return Fitted(units, 0.0)
    entries, weights = tuple(levels.entry_values[served].tolist()), tuple(levels.weights[served])
    at_least = (survival(levels.probabilities) + levels.probabilities)[served].clip(max=1)
    return Fitted(units, entries[0], entries, tuple(at_least), weights)


def _expected_sold(bidders: int, units: int, chances: Floats) -> Floats:
    """The expected number of units sold if each bidder buys with one of these chances.

    It is E min(N, units), where N is binomial.
    """
    from scipy.special import bdtr, bdtrc

    if bidders <= units:
        return bidders * chances
    few = bidders * chances * bdtr(units - 1, bidders - 1, chances)
    return np.asarray(few + units * bdtrc(units, bidders, chances))
