"""Pictures of what moves the objective: constraints, Parameters and priors."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kkt_auction.api.frames import entry_columns
from kkt_auction.api.outcome import Outcome
from kkt_auction.api.result import Result
from kkt_auction.mechanism.prices import ExpectedPrices, by_gain, differ
from kkt_auction.report.canvas import (
    A_RESULT,
    ACCENT,
    MAIN,
    MUTED,
    axes,
    label,
    marker_for,
    side_of,
)
from kkt_auction.report.scales import short
from kkt_auction.studies.sweeps import Sweep, axis_label
from kkt_auction.support.arrays import bidder_index
from kkt_auction.support.errors import expect
from kkt_auction.support.tolerances import SOLVER_ZERO

_MOST_BARS = 15
_LABELLED_KINKS = 6


def prices(result: Result | ExpectedPrices | Outcome, ax: Axes | None = None) -> Axes:
    """The 15 highest gains by constraint, with the losses that differ. Of an outcome, its prices.

    A single one is written out, since its bar would compare with nothing.

    Parameters
    ----------
    result : Auction, Solution, ReducedSolution, Lottery, ExpectedPrices or Outcome
        A result, its `expected_prices()`, or an outcome. A batch shows its mean prices.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `result` is of another kind.
    NoMultipliersError
        If the domain has whole variables, or no interior.
    """
    wanted = f"{A_RESULT}, its expected_prices(), or the outcome of auction.run(bids)"
    expect(result, Result | ExpectedPrices | Outcome, wanted)
    if isinstance(result, Outcome):
        rows, leading = len(np.atleast_2d(result.bids)), result.bids.ndim - 1
        columns = entry_columns(result.prices, rows, leading)
        names, gain = tuple(columns), np.array([c.real.mean() for c in columns.values()])
        loss, what, title = gain, "price", "Mean prices" if leading else "Prices"
    else:
        found = result.expected_prices() if isinstance(result, Result) else result
        names, gain, loss, what = found.labels, found.gain, found.loss, "gain per unit of loosening"
        title = "What each constraint is worth" + " (estimated)" * (found.gain_stderr is not None)
    largest = by_gain(np.abs(gain), loss)[:_MOST_BARS]
    order, ax = largest[by_gain(gain[largest], loss[largest])][::-1], axes(ax)
    gain, loss, names = gain[order], loss[order], tuple(label(names[k]) for k in order)
    apart = differ(gain, loss)
    ax.set_title(title)
    if len(order) == 1:
        style: dict[str, Any] = {"ha": "center", "transform": ax.transAxes}
        ax.text(0.5, 0.55, _slope(gain[0], 4), color=MAIN, fontsize=32, **style)
        ax.text(0.5, 0.4, f"{names[0]}: {what}", **style)
        if apart[0]:
            ax.text(
                0.5,
                0.3,
                f"loss per unit of tightening: {_slope(loss[0], 4)}",
                color=ACCENT,
                **style,
            )
        ax.set_axis_off()
        return ax
    heights, places = np.nan_to_num(gain, posinf=0, neginf=0), np.arange(len(order))
    floor = SOLVER_ZERO * np.abs(heights).max(initial=0)
    ax.barh(places, heights, color=MAIN, height=0.6)
    marked = apart & np.isfinite(loss)
    for place, tip in enumerate(
        np.maximum(np.where(marked, loss, heights), np.maximum(heights, 0))
    ):
        text = _slope(0 if abs(gain[place]) < floor else gain[place])
        text += f" (loss {_slope(loss[place])})" if apart[place] else ""
        ax.annotate(text, (tip, place), (5, 0), textcoords="offset points", va="center")
    if marked.any():
        ax.hlines(places[marked], heights[marked], loss[marked], color=ACCENT, linewidth=0.8)
        ax.plot(loss[marked], places[marked], "|", color=ACCENT, markersize=9)
        what += "\n(red: up to the loss per unit of tightening)"
    if (gain < 0).any():  # only an equality's can be negative, such as that of a tender's need
        what += "\n(below 0: the cost of requiring one more)"
    ax.locator_params(axis="x", nbins=5)  # long names leave the axis little room
    ax.set_yticks(places, names)
    low, high = ax.get_xlim()
    ax.set(xlabel=what, xlim=(low, high + (high - low) * (0.55 if apart.any() else 0.2)))
    return ax


def _slope(slope: float, digits: int = 3) -> str:
    return (
        short(slope, digits) if np.isfinite(slope) else {np.inf: "∞", -np.inf: "−∞"}.get(slope, "–")
    )


def sweep(result: Sweep, ax: Axes | None = None) -> Axes:
    """The objective against a capacity or a Parameter, with its kinks.

    Parameters
    ----------
    result : Sweep
        From `Problem.sweep`.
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
    expect(result, Sweep, "the result of problem.sweep(name, points)")
    ax, kinked = axes(ax), np.isin(result.points, result.kinks)
    marker = "" if result.exact else marker_for(result.points)
    line = ":" if np.isnan(result.slope).all() else "-"  # whole units rise in steps
    ax.plot(result.points, result.objective, line, marker=marker, markersize=4, color=MAIN)
    kinks = result.points[kinked], result.objective[kinked]
    if kinked.any():
        ax.plot(
            *kinks, "o", color=ACCENT, markersize=5 if marker_for(result.kinks) else 2, label="kink"
        )
        ax.legend(frameon=False, loc="best")
    for point in zip(*kinks, strict=True) if kinked.sum() <= _LABELLED_KINKS else ():
        ax.annotate(short(point[0], 4), point, (5, -12), textcoords="offset points", color=ACCENT)
    ax.set(
        xlabel=label(axis_label(result)),
        ylabel="objective",
        title=label(f"The objective against {result.name}"),
    )
    return ax


def sensitivity(auction: Result, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """The objective's slope in each of a bidder's probabilities, and in a 100% rise of each value.

    Both are in the objective's units, so they share an axis.

    Parameters
    ----------
    auction : Auction, Solution or ReducedSolution
        A result that has a `sensitivity()`.
    bidder : int or str, default 0
        Its index or its name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `sensitivity()` is refused, or there is no such bidder.
    """
    expect(auction, Result, A_RESULT)
    found, i = auction.sensitivity(), bidder_index(auction.problem.names, bidder)
    prior, ax = auction.problem.priors[i], axes(ax)
    side = side_of(prior)
    curves = {
        "moving probability to it": (side.rising(found.probabilities[i]), MAIN),
        f"raising it, times the {side.value}": (
            side.rising(found.values[i] * prior.values),
            ACCENT,
        ),
    }
    ax.axhline(0, color=MUTED, linewidth=0.6)
    for name, (curve, colour) in curves.items():
        marker = marker_for(curve)
        ax.plot(
            side.money(prior.values), curve, marker=marker, markersize=4, color=colour, label=name
        )
    title = label(f"Sensitivity: {auction.problem.names[i]}")
    ax.set(xlabel=side.value, ylabel="slope of the objective", title=title)
    ax.legend(frameon=False)
    return ax
