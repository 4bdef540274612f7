"""What each format earned on sales that it had not seen, beside what its fit promised."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kkt_auction.api.backtest import Backtest
from kkt_auction.report.canvas import ACCENT, MAIN, axes
from kkt_auction.report.numbers import short
from kkt_auction.support.errors import expect

_PALE = "#b4c3d3"
_ROOM = 1.35  # the axis ends at this multiple of the longest bar, whatever was predicted
_ABOVE = 0.33  # of a row: predictions sit over their bars, clear of the labels


def backtest(result: Backtest, ax: Axes | None = None) -> Axes:
    """Held-out revenue by format, ± one standard error. A prediction off the scale is named."""
    expect(result, Backtest, "the result of a backtest")
    frame, ax = result.to_frame(), axes(ax)
    revenue, error, predicted = np.nan_to_num(frame[["revenue", "stderr", "predicted"]]).T
    rows, best = np.arange(len(frame)), list(frame.index).index(result.best)
    end = _ROOM * ((revenue + error).max() or predicted.max() or 1)

    colours = [MAIN if row == best else _PALE for row in rows]
    ax.barh(rows, revenue, 0.46, color=colours)
    spread = ax.errorbar(revenue, rows, xerr=error, fmt="none", color="#222", capsize=3, lw=1)
    beside: dict[str, Any] = {"textcoords": "offset points", "va": "center"}
    for row, tip in enumerate(revenue + error):
        ax.annotate(short(revenue[row]), (tip, row), (5, 0), **beside)
    ax.hlines(rows[1:] - _ABOVE - 0.2, 0, end, color=_PALE, linewidth=0.4)  # whose mark is whose
    near = predicted <= end
    marks: dict[str, Any] = {"color": ACCENT, "linewidths": 0, "clip_on": False}
    promised = ax.scatter(predicted[near], rows[near] - _ABOVE, marker="v", **marks)
    for row in rows[~near]:
        ax.scatter(end, row - _ABOVE, marker=">", **marks)
        text, place = f"predicted {short(predicted[row])}", (end, row - _ABOVE)
        ax.annotate(text, place, (-6, -1), ha="right", color=ACCENT, fontsize="small", **beside)

    names = [f"{name}\n(recommended)" if name == result.best else name for name in frame.index]
    ax.set_yticks(rows, names)
    ax.get_yticklabels()[best].set(color=MAIN, fontweight="bold")
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlim=(0, end), ylim=(len(rows) - 0.5, -0.7), xlabel="held-out revenue per sale")
    ax.legend(
        [spread, promised],
        ["± standard error", "predicted"],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )
    return ax
