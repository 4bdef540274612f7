"""Pictures of a backtest."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kkt_auction.backtests.result import Backtest
from kkt_auction.backtests.values import ASCENDING, MODELLED
from kkt_auction.report.canvas import ACCENT, MAIN, MUTED, axes, label
from kkt_auction.report.scales import short
from kkt_auction.support.errors import InputError, expect

_PALE = "#b4c3d3"
_ROOM = 1.35  # the axis ends at this multiple of the longest bar, whatever was predicted
_ABOVE = 0.33  # predictions are drawn this share of a row above their bars, clear of the labels
_SHOWN = np.linspace(0.01, 0.99, 99)  # quantiles; beyond them a few bids would squeeze the rest
_CURVES = 5


def backtest(result: Backtest, ax: Axes | None = None) -> Axes:
    """Draw each format's held-out revenue, ± one standard error, and what its fit predicted.

    In procurement it is the spending. A prediction beyond the axis is written as a number.

    Parameters
    ----------
    result : Backtest
        From `kkt_auction.backtest`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `result` is of another kind.
    """
    expect(result, Backtest, "the result of a backtest")
    frame, ax = result.to_frame(), axes(ax)
    revenue, error = np.nan_to_num(frame[["revenue", "stderr"]]).T
    predicted, blank = frame["predicted"].to_numpy(), frame["revenue"].isna().to_numpy()
    buying = result.findings.log.terms.procurement
    revenue, predicted = (-revenue, -predicted) if buying else (revenue, predicted)
    rows, best = np.arange(len(frame)), list(frame.index).index(result.best)
    end = _ROOM * ((revenue + error).max() or np.nanmax(predicted) or 1)

    colours = [MAIN if row == best else _PALE for row in rows]
    ax.barh(rows, revenue, 0.46, color=colours)
    spread = ax.errorbar(revenue, rows, xerr=error, fmt="none", color="#222", capsize=3, lw=1)
    beside: dict[str, Any] = {"textcoords": "offset points", "va": "center"}
    for row, tip in enumerate(revenue + error):
        text = "the log cannot tell" if blank[row] else short(revenue[row])
        ax.annotate(text, (tip, row), (5, 0), **beside)
    ax.hlines(rows[1:] - _ABOVE - 0.2, 0, end, color=_PALE, linewidth=0.4)  # separate the formats
    near = predicted <= end
    marks: dict[str, Any] = {"color": ACCENT, "linewidths": 0, "clip_on": False}
    forecast = ax.scatter(predicted[near], rows[near] - _ABOVE, marker="v", **marks)
    for row in rows[predicted > end]:
        ax.scatter(end, row - _ABOVE, marker=">", **marks)
        text, place = f"predicted {short(predicted[row])}", (end, row - _ABOVE)
        ax.annotate(text, place, (-6, -1), ha="right", color=ACCENT, fontsize="small", **beside)

    names = [f"{name}\n(recommended)" if name == result.best else name for name in frame.index]
    ax.set_yticks(rows, names)
    ax.get_yticklabels()[best].set(color=MAIN, fontweight="bold")
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
    what = (
        "spending per tender, which falls too if less is bought"
        if buying
        else "held-out revenue per sale"
    )
    ax.set(xlim=(0, end), ylim=(len(rows) - 0.5, -0.7), xlabel=what)
    ax.legend(
        [spread, forecast],
        ["± standard error", "predicted"],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )
    return ax


def recovered_values(result: Backtest, ax: Axes | None = None) -> Axes:
    """Draw the recovered values against the bids, quantile by quantile.

    There is a curve for each of the five most common numbers of bidders.

    In an ascending log the bids are the winners', which are the prices.

    Parameters
    ----------
    result : Backtest
        Of a first-price or an ascending log.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `result` is not such a backtest.
    """
    expect(result, Backtest, "the result of a backtest")
    if result.format not in MODELLED:
        raise InputError(
            "Here the bids are the values. Only first-price and ascending logs differ."
        )
    log, found, ax = result.findings.log, result.findings.held_out, axes(ax)
    sales, gross, prices = log.sales, log.terms.gross, result.format == ASCENDING
    counts = np.bincount(sales.listed[sales.sale])
    for count in np.sort(
        np.argsort(-counts, kind="stable")[: min(_CURVES, np.count_nonzero(counts))]
    ):
        own = sales.listed[sales.sale] == count
        own &= (sales.ranks == 0) | (not prices)
        bids, values = (gross(np.quantile(s.bids[own], _SHOWN)) for s in (sales, found.values))
        ax.plot(bids, values, label=f"{count} bidder{'s' * int(count > 1)}")
    bid, value = ("ask", "cost") if log.terms.procurement else ("bid", "value")
    bid, value = ("price", f"winner's {value}") if prices else (bid, value)
    ends, per = ax.get_xlim(), f" ÷ {result.scale}" * bool(result.scale)
    ax.plot(ends, ends, ":", color=MUTED, label=f"{value} = {bid}")
    ax.set(xlim=ends, xlabel=label(bid + per), ylabel=label(f"recovered {value}{per}"))
    ax.legend(frameon=False, fontsize="small")
    return ax
