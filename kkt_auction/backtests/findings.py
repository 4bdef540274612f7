"""All that a backtest has found, as one value from which its words, files and plots are made."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.backtests.assumptions import Assumptions
from kkt_auction.backtests.folds import TODAY, HeldOut, mean_and_error
from kkt_auction.backtests.formats import Fitted
from kkt_auction.backtests.sales import Log, common_floor
from kkt_auction.backtests.values import MODELLED

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Findings:
    """A log, the cross-validation of the formats on it, and the tests of their assumptions.

    `Backtest` is the user's view of this value, and documents the members that both have.
    """

    log: Log
    held_out: HeldOut
    assumptions: Assumptions
    scale: str | None  # the column by which the bids were divided
    by: str | None  # the columns that define the segments

    @property
    def format(self) -> str | None:
        return self.log.terms.format

    @property
    def best(self) -> str:
        trusted = self.format not in MODELLED or self.assumptions.support_a_model
        return self.held_out.formats[self.held_out.best if trusted else 0]

    @property
    def advice(self) -> Fitted:
        """The reserve and the steps of the recommended format, in a log with one segment."""
        return self.held_out.rules[0][self.best]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        found, rows = self.held_out, []
        for row in range(len(found.formats)):
            revenue, error = mean_and_error(found.revenue[row])
            rows.append((revenue, np.hypot(error, found.model_error(row, 0)), *found.gain(row, 0)))
        reserves = self.reserves.to_numpy()
        frame = pd.DataFrame(
            rows, list(found.formats), ["revenue", "stderr", "gain", "gain_stderr"]
        )
        frame = frame.assign(
            sold=found.sold.mean(axis=1),
            predicted=found.predicted.mean(axis=1),
            reserve=np.where((reserves == reserves[0]).all(axis=0), reserves[0], np.nan),
        )
        if self.log.terms.value:
            frame["profit"] = found.profit.mean(axis=1)
        frame.loc[self.assumptions.unpayable] = np.nan
        frame.loc[self.assumptions.unpayable_prediction, "predicted"] = np.nan
        if self.format:
            frame["modelled"] = (frame.index != TODAY) & (self.format in MODELLED)
        return frame

    @cached_property
    def reserves(self) -> pd.DataFrame:
        import pandas as pd

        sales, found = self.log.sales, []
        for segment, rules in zip(sales.by_segment(), self.held_out.rules, strict=True):
            floors, own = sales.floors[segment], np.array([rule.reserve for rule in rules.values()])
            floor = common_floor(floors)
            raised = np.where(own > floors.min(), own, np.nan)
            found.append(raised if floor is None else np.maximum(own, floor))
        index = pd.Index(self.log.segments, name=self.by)
        amounts = self.log.terms.gross(np.array(found)) + 0.0
        return pd.DataFrame(amounts, index, list(self.held_out.formats))

    @property
    def steps(self) -> dict[str, tuple[float, ...]]:
        gross, fits = self.log.terms.gross, zip(self.log.segments, self.held_out.rules, strict=True)
        return {segment: tuple(map(gross, rules[self.best].steps)) for segment, rules in fits}
