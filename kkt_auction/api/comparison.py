"""A table that compares an auction with VCG, VCG with a reserve, and a posted price."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.setting import Setting
from kkt_auction.api.summaries import total_names
from kkt_auction.bidders.priors import sells
from kkt_auction.mechanism.baselines import POSTED, RESERVE, VCG, has_one_price
from kkt_auction.mechanism.expectations import Question, exact_way
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support import limits
from kkt_auction.support.money import worded_columns
from kkt_auction.support.rendering import Summary, Table

if TYPE_CHECKING:
    import pandas as pd


def comparison(
    rule: Rule,
    totals: tuple[float, float, float],
    with_prices: bool = True,
    max_seconds: float = limits.COMPARE_SECONDS,
) -> pd.DataFrame:
    """A row "optimal" with this revenue, welfare and cost, and one for each usual format.

    The formats are VCG and, if `with_prices`, VCG with a reserve and a posted price. Those that
    make no sense on the rule's domain are left out.
    """
    import pandas as pd

    way_out = "Use coarser priors or fewer bidders."
    # Refuse a problem that is too large before `has_one_price`, which has to solve.
    way = exact_way(rule, Question.VCG, max_seconds, way_out)
    if with_prices := with_prices and has_one_price(rule):
        way = exact_way(rule, Question.BASELINES, max_seconds, way_out)
    rows = {"optimal": (*totals[:2], np.nan, totals[2])}
    for name, b in way.baselines(with_prices).items():
        rows[name] = b.revenue, b.worth - b.cost, b.reserve, b.cost
    frame = pd.DataFrame(
        rows.values(), list(rows), ["revenue", "welfare", "reserve", "cost"], float
    )
    if not rule.cost:
        return frame.drop(columns="cost")
    return frame.assign(profit=frame["revenue"] - frame["cost"])


def frame_summary(frame: pd.DataFrame, problem: Setting) -> Summary:
    """The frame of `comparison` as a printed table."""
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
