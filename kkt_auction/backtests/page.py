"""The web page on a backtest."""

from __future__ import annotations

from functools import partial
from typing import Any

from kkt_auction.backtests.result import Backtest
from kkt_auction.backtests.values import MODELLED
from kkt_auction.report.subjects import page_of
from kkt_auction.support.rendering import Summary, summary_of

_SEGMENTS = 10_000  # the recommendation refers to their list, so it is not cut at the usual length


@page_of.register
def _(result: Backtest) -> tuple[Any, str]:
    """The recommendation, the evidence for it, and the caveats."""
    from kkt_auction.backtests import plots  # late, since both import matplotlib
    from kkt_auction.report.parts import Page, Panel, Part, picture

    summary = summary_of(result)
    formats, *segments = summary.tables
    buying = result.findings.log.terms.procurement
    caption = "Spending by format" if buying else "Held-out revenue by format"
    drawn = picture(caption, partial(plots.backtest, result), (5.4, 3.6))
    sections: dict[str, list[Part]] = {
        f"What each format {'cost' if buying else 'earned'}": [
            drawn,
            Summary("", tables=[formats]),
        ],
        "Before you rely on it": [Summary("", notes=summary.notes)],
        "How it was tested": [Summary("", summary.facts)],
    }
    if result.format in MODELLED:
        caption = "Asks against recovered costs" if buying else "Bids against recovered values"
        sections["How it was tested"] += [picture(caption, partial(plots.recovered_values, result))]
    if segments:
        sections["The amounts to use"] = [Summary("", tables=segments)]
    return Page([Panel("What to do", result.recommendation)], sections, _SEGMENTS), "Backtest"
