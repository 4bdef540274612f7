"""What each format would have earned on sales that it had not seen, and what to run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.backtests import words
from kkt_auction.backtests.findings import Findings
from kkt_auction.backtests.running import Sale, run_advice
from kkt_auction.backtests.sales import common_floor
from kkt_auction.bidders.priors import Costs, Prior
from kkt_auction.support import limits
from kkt_auction.support.arrays import as_floats
from kkt_auction.support.errors import InputError
from kkt_auction.support.rendering import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd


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
        The rank correlation of two values in one sale. It is NaN if too few sales show it.
    """

    sales: int
    bids: int
    units: int
    folds: int
    scale: str | None
    by: str | None
    correlation: float
    findings: Findings

    @property
    def format(self) -> str | None:
        """How the past sales were run, as "second_price", "first_price", "ascending" or None."""
        return self.findings.format

    @property
    def best(self) -> str:
        """The name of the simplest format that no other clearly beats, nor any simpler one equals.

        With a `format`, it is "today" unless a change is clearly worth having, and unless the log
        bears out any model that the change rests on.
        """
        return self.findings.best

    @property
    def recommendation(self) -> str:
        """What to run and what it would earn, in words."""
        return words.recommendation(self.findings)

    @property
    def checks(self) -> tuple[str, ...]:
        """What the log says of the assumptions, as a tuple of sentences."""
        return tuple(words.checks(self.findings))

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
        return self.findings.to_frame()

    @property
    def reserves(self) -> pd.DataFrame:
        """The reserves fitted on all sales, as a DataFrame by segment and format.

        They are in money, or in multiples of any scale. In procurement they are ceilings. NaN
        stands for each lot's old one, where those differ.
        """
        return self.findings.reserves.copy()

    @property
    def steps(self) -> dict[str, tuple[float, ...]]:
        """The amounts to which `best` rounds bids down, as a dict of tuples by segment.

        They are in the unit of `reserves`, and empty unless `best` is an optimal format. In
        procurement, asks are rounded up to them. A bid beyond the last step is not rounded.
        """
        return self.findings.steps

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
        terms = self.findings.log.terms
        kind = Costs if terms.procurement else Prior
        return kind.from_samples(
            terms.gross(self.findings.held_out.values.bids), limits.FITTED_POINTS
        )

    def run(self, bids: Any, *, scale: float | None = None, reserve: float | None = None) -> Sale:
        """The recommended auction at new bids, or at each row of a batch.

        Parameters
        ----------
        bids : array_like of shape (n_bidders,) or (n_rows, n_bidders), dict, Series or DataFrame
            In money, from any number of bidders. In an ascending auction, a bid is the price at
            which its bidder drops out.
        scale : float, optional
            The new lot's scale, which is 1 by default.
        reserve : float, optional
            The old reserve that this lot would have had, in money. It is needed if old reserves
            differ by lot.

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
        terms, floors = self.findings.log.terms, self.findings.log.sales.floors
        if reserve is not None:
            floors = np.array([terms.net(float(as_floats(reserve, "The reserve", 0)) / size)])
        if (floor := common_floor(floors)) is None:
            raise InputError("The old reserves differ by lot. Give this lot's, as the reserve.")
        return run_advice(self.best, self.findings.advice, terms, floor, bids, size)

    def _require_one_segment(self, what: str) -> None:
        if len(self.findings.log.segments) > 1:
            raise InputError(
                f"Each {self.by} has its own {what}. Filter the rows to backtest one alone."
            )

    def _summary(self) -> Summary:
        return words.summary(self.findings)
