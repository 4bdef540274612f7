"""What the page on a backtest holds: the recommendation, the evidence for it, and the caveats."""

from __future__ import annotations

from functools import partial

from kkt_auction.api.backtest import Backtest
from kkt_auction.report import plots
from kkt_auction.report.parts import Lead, Page, Part, picture
from kkt_auction.support.rendering import Summary, summary_of

_SEGMENTS = 10_000  # the recommendation refers to their list, so it is not cut at the usual length


def backtest_page(result: Backtest) -> Page:
    summary = summary_of(result)
    formats, *segments = summary.tables
    drawn = picture("Held-out revenue by format", partial(plots.backtest, result), (5.4, 3.6))
    sections: dict[str, list[Part]] = {
        "What each format earned": [drawn, Summary("", tables=[formats])],
        "Before you rely on it": [Summary("", notes=summary.notes)],
        "How it was tested": [Summary("", summary.facts)],
    }
    if segments:
        sections["The amount for each segment"] = [Summary("", tables=segments)]
    return Page([Lead("What to do", result.recommendation)], sections, _SEGMENTS)
