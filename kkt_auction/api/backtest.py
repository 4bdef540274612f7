"""What each format would have earned on sales that it had not seen, and what to run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.api import backtest_words
from kkt_auction.bidders.priors import Costs, Prior
from kkt_auction.studies.backtests.assumptions import Assumptions
from kkt_auction.studies.backtests.folds import TODAY, HeldOut, mean_and_error
from kkt_auction.studies.backtests.running import Sale, run_advice
from kkt_auction.studies.backtests.sales import Sales, Terms
from kkt_auction.studies.backtests.values import MODELLED
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, as_floats
from kkt_auction.support.errors import InputError
from kkt_auction.support.rendering import Summarised, Summary
from kkt_auction.support.tolerances import ROUNDING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Log:
    """The sales as they were read, and what was set aside."""

    sales: Sales
    terms: Terms
    segments: tuple[str, ...]
    has_reserve: bool
    beyond_reserve: int  # bids that were void for that
    under_floor: int
    placeholders: dict[float, int]  # how often each stood for a missing bid


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarised):
    """What each format would have earned on past sales, from `backtest`.

    The formats are "today", if the log's own `format` was given, "VCG" (Vickrey-Clarke-Groves, a
    second-price auction), "VCG with reserve", "posted price", "cautious optimal" and "optimal".

    Attributes
    ----------
    sales : int
        How many sales were read.
    bids : int
        How many bids counted.
    correlation : float
        That of the ranks of two values in one sale. It is NaN if too few sales show it.
    """

    sales: int
    bids: int
    units: int
    folds: int
    scale: str | None
    by: str | None
    correlation: float
    _log: Log
    _found: HeldOut
    _assumptions: Assumptions

    @property
    def format(self) -> str | None:
        """How the past sales were run, as "second_price", "first_price", "ascending" or None."""
        return self._log.terms.format

    @property
    def best(self) -> str:
        """The name of the simplest format that no other clearly beats, nor any simpler one equals.

        With a `format`, it is "today" unless a change is clearly worth having, and unless the log
        bears out any model that the change rests on.
        """
        trusted = self.format not in MODELLED or self._assumptions.support_a_model
        return self._found.formats[self._found.best if trusted else 0]

    @property
    def recommendation(self) -> str:
        """What to run and what it would earn, in words."""
        return backtest_words.recommendation(self)

    @property
    def checks(self) -> tuple[str, ...]:
        """What the log says of the assumptions, as a tuple of sentences."""
        return tuple(backtest_words.checks(self))

    def to_frame(self) -> pd.DataFrame:
        """The evidence, with one row per format, the simplest first.

        Returns
        -------
        pandas.DataFrame
            `revenue` per held-out sale and the paired `gain` over the first row, in money, with
            `stderr` and `gain_stderr`; the share `sold`; the revenue that the fits `predicted`; and
            the `reserve`. In procurement, revenue is minus the spending. With a `format`,
            `modelled` tells whether a row rests on a model of bidding. With a value, `profit` is
            net of it, and gains are in profit. Figures that a model puts beyond what the bids
            could pay are NaN.
        """
        import pandas as pd

        found, rows = self._found, []
        for row in range(len(found.formats)):
            revenue, error = mean_and_error(found.revenue[row])
            rows.append((revenue, np.hypot(error, found.model_error(row, 0)), *found.gain(row, 0)))
        reserves = self._reserves
        frame = pd.DataFrame(
            rows, list(found.formats), ["revenue", "stderr", "gain", "gain_stderr"]
        )
        frame = frame.assign(
            sold=found.sold.mean(axis=1),
            predicted=found.predicted.mean(axis=1),
            reserve=np.where((reserves == reserves[0]).all(axis=0), reserves[0], np.nan),
        )
        if self._log.terms.value:
            frame["profit"] = found.profit.mean(axis=1)
        frame.loc[self._assumptions.unpayable] = np.nan
        frame.loc[self._assumptions.unpayable_prediction, "predicted"] = np.nan
        if self.format:
            frame["modelled"] = (frame.index != TODAY) & (self.format in MODELLED)
        return frame

    @property
    def reserves(self) -> pd.DataFrame:
        """A DataFrame by segment and format, fitted on all sales.

        They are in money, or in multiples of any scale. In procurement they are ceilings. NaN
        stands for each lot's old one, where those differ.
        """
        import pandas as pd

        index = pd.Index(self._log.segments, name=self.by)
        return pd.DataFrame(self._reserves, index, list(self._found.formats))

    @property
    def steps(self) -> dict[str, tuple[float, ...]]:
        """By segment, a tuple of the amounts that `best` rounds bids down to.

        They are in the unit of `reserves`, and empty unless `best` is an optimal format. In
        procurement, asks are rounded up to them.
        """
        gross, fits = self._log.terms.gross, zip(self._log.segments, self._found.rules, strict=True)
        return {segment: tuple(map(gross, rules[self.best].steps)) for segment, rules in fits}

    @cached_property
    def prior(self) -> Prior:
        """The `Prior` of one bidder's value, or in procurement its `Costs`.

        It is that of a bidder who meets any old reserve. With a scale, it is in multiples of it.

        Raises
        ------
        InputError
            If the log has several segments.
        """
        self._require_one_segment("prior")
        terms = self._log.terms
        kind = Costs if terms.procurement else Prior
        return kind.from_samples(terms.gross(self._found.values.bids), limits.FITTED_POINTS)

    def run(self, bids: Any, *, scale: float | None = None, reserve: float | None = None) -> Sale:
        """The recommended auction at new bids, or at each row of a batch.

        Parameters
        ----------
        bids : array_like of shape (n_bidders,) or (n_rows, n_bidders), dict, Series or DataFrame
            In money, from any number of bidders. In an ascending auction, a bid is the price at
            which its bidder drops out.
        scale : float, optional
            The new lot's, and 1 by default.
        reserve : float, optional
            The one that the lot would have had, in money. It is needed if old reserves differ by
            lot.

        Returns
        -------
        Sale
            With `bids`, `allocation` and `payments`.

        Raises
        ------
        InputError
            If the log has several segments, the bids have the wrong shape, a needed `reserve` is
            missing, or `scale` is not positive or the backtest had none.
        """
        self._require_one_segment("auction")
        if scale is not None and not self.scale:
            raise InputError("This backtest has no scale. Give the bids alone.")
        size = 1.0 if scale is None else float(as_floats(scale, "The scale", 0))
        if size <= 0:
            raise InputError(f"The scale must be positive; got {size:g}.")
        terms, floors = self._log.terms, self._log.sales.floors
        if reserve is not None:
            floors = np.array([terms.net(float(as_floats(reserve, "The reserve", 0)) / size)])
        if (floor := common_floor(floors)) is None:
            raise InputError("The old reserves differ by lot. Give this lot's, as the reserve.")
        return run_advice(self.best, self._found.rules[0][self.best], terms, floor, bids, size)

    @cached_property
    def _reserves(self) -> Floats:
        """(segments, formats)"""
        sales, found = self._log.sales, []
        for segment, rules in zip(sales.by_segment(), self._found.rules, strict=True):
            floors, own = sales.floors[segment], np.array([rule.reserve for rule in rules.values()])
            floor = common_floor(floors)
            raised = np.where(own > floors.min(), own, np.nan)
            found.append(raised if floor is None else np.maximum(own, floor))
        return np.asarray(self._log.terms.gross(np.array(found)) + 0.0)

    def _require_one_segment(self, what: str) -> None:
        if len(self._log.segments) > 1:
            raise InputError(
                f"Each {self.by} has its own {what}. Filter the rows to backtest one alone."
            )

    def _summary(self) -> Summary:
        return backtest_words.summary(self)


def common_floor(floors: Floats) -> float | None:
    """If the old reserves are all the same, but for the rounding of their division by a scale."""
    return float(floors.max()) if np.allclose(floors, floors.max(), ROUNDING, 0) else None


def parts_of_backtest(result: Backtest) -> tuple[Log, HeldOut, Assumptions]:
    """For the rest of the package."""
    return result._log, result._found, result._assumptions  # noqa: SLF001
