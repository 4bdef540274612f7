"""An auction beside the formats that people run now."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.summaries import total_names
from kkt_auction.bidders.priors import sells
from kkt_auction.mechanism.baselines import POSTED, RESERVE, VCG, Baseline, has_one_price
from kkt_auction.mechanism.expectations import Question, exact_way
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support import limits
from kkt_auction.support.errors import TooLargeError
from kkt_auction.support.money import worded_columns
from kkt_auction.support.rendering import Summary, Table

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.problem import Problem
    from kkt_auction.api.result import Result


def baselines(rule: Rule, with_prices: bool, max_seconds: float) -> dict[str, Baseline]:
    """Those that make sense on the domain."""
    way_out = "Use coarser priors or fewer bidders."
    way = exact_way(rule, Question.VCG, max_seconds, way_out)  # before any solve for a single price
    if with_prices := with_prices and has_one_price(rule):
        way = exact_way(rule, Question.BASELINES, max_seconds, way_out)
    return way.baselines(with_prices)


def comparison(
    result: Result, with_prices: bool = True, max_seconds: float = limits.COMPARE_SECONDS
) -> pd.DataFrame:
    """A row for the result, and one for each baseline."""
    import pandas as pd

    from kkt_auction.api.auction import Auction

    rule, reserve = result._unconstrained_rule, np.nan  # noqa: SLF001
    if isinstance(result, Auction):  # the others already have their expectations
        result.expectations(max_seconds=min(max_seconds, limits.EXACT_SECONDS))
    found = baselines(rule, with_prices, max_seconds)
    if isinstance(result, Auction) and with_prices and len(set(result.reserves)) == 1:
        reserve = result.reserves[0]
    rows = {
        "optimal": (result.revenue, result.welfare, reserve, result.cost),
        **{name: (b.revenue, b.worth - b.cost, b.reserve, b.cost) for name, b in found.items()},
    }
    frame = pd.DataFrame(
        rows.values(), list(rows), ["revenue", "welfare", "reserve", "cost"], float
    )
    if not rule.cost:
        return frame.drop(columns="cost")
    return frame.assign(profit=frame["revenue"] - frame["cost"])


def frame_summary(frame: pd.DataFrame, problem: Problem) -> Summary:
    columns = worded_columns({name: frame[name] for name in total_names(problem)[1:]})
    if frame["reserve"].notna().any():
        if sells(problem.priors[0]):
            columns["highest ask taken"] = -frame["reserve"].to_numpy()
        else:
            columns["reserve or price"] = frame["reserve"].to_numpy()
    notes = []
    if missing := [name for name in (VCG, RESERVE, POSTED) if name not in frame.index]:
        notes.append(f"Left out, as making no sense on this domain: {', '.join(missing)}.")
    table = Table.of_columns({"format": frame.index, **columns})
    return Summary("Against the usual formats", tables=[table], notes=notes)


def comparison_summary(result: Result, max_seconds: float) -> Summary | None:
    """None if it would take longer."""
    try:
        return frame_summary(comparison(result, max_seconds=max_seconds), result.problem)
    except TooLargeError:
        return None
