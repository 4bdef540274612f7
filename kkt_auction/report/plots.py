"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them.

An axis turns logarithmic, and says so, where a few values would squeeze the rest.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kkt_auction.api.lottery import Lottery
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.result import Result, rule_of, workings_of
from kkt_auction.report.canvas import (
    A_RESULT,
    ACCENT,
    BUYER,
    MAIN,
    MUTED,
    SELLER,
    Side,
    axes,
    label,
    legend,
    marker_for,
    side_of,
)
from kkt_auction.report.network_plot import network
from kkt_auction.report.scales import distinct, scale_axis, short, short_ticks
from kkt_auction.report.slope_plots import prices, sensitivity, sweep
from kkt_auction.studies.frontier import Frontier
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, bidder_index
from kkt_auction.support.errors import InputError, expect
from kkt_auction.support.money import worded
from kkt_auction.support.tolerances import SOLVER_ZERO

__all__ = [
    "allocation_map",
    "frontier",
    "hull",
    "interim",
    "ironing",
    "lagrangian",
    "network",
    "payment_map",
    "prices",
    "sensitivity",
    "sweep",
]
_RASTERISED = 1_000  # an area with more corners is kept as pixels, or its file is megabytes
_MOST_CURVES = 8


def _unironed_style(points: Floats) -> dict[str, Any]:
    """The style of a curve before ironing. A long one is jagged, and dashes would blot it."""
    if marker_for(points):
        return {"linestyle": "--", "marker": "x", "linewidth": 1.2}
    return {"linewidth": 0.8, "alpha": 0.7}


def _ironing(result: Result, bidder: int | str) -> tuple[int, Side, Floats, Floats, Floats]:
    """The bidder's index and side, and its values, virtual values and ironed ones as shown."""
    expect(result, Result, A_RESULT)
    i = bidder_index(result.problem.names, bidder)
    prior, lagrangian = result.problem.priors[i], workings_of(result).lagrangian
    if lagrangian is None:
        virtual, ironed = (getattr(result, name)[i] for name in ("virtual_values", "ironed_values"))
    else:
        virtual, ironed = lagrangian.bidders[i].virtual, lagrangian.bidders[i].ironed
    side = side_of(prior)
    return i, side, side.money(prior.values), side.money(virtual), side.money(ironed)


def ironing(auction: Result, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """Virtual values against ironed ones, or for a seller, virtual costs.

    Those of a lottery are the Lagrangian ones, and those of a `Solution` come from its duals.

    Parameters
    ----------
    auction : Auction, Solution, ReducedSolution or Lottery
        Any result.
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
        If `auction` is not a result, or has no such bidder.
    NoMultipliersError
        For a `Solution` that has no ironing, as under caps or a joint prior.
    """
    (i, side, values, virtual, ironed), ax = _ironing(auction, bidder), axes(ax)
    if side is BUYER or values[0] < 0:  # a virtual cost is at least the cost
        ax.axhline(0, color=MUTED, linewidth=0.6)
    ax.plot(values, virtual, color=ACCENT, label=side.virtual, **_unironed_style(values))
    ax.plot(values, ironed, marker=marker_for(values), markersize=4, color=MAIN, label=side.ironed)
    scale_axis(ax, "x", side.value, values)
    scale_axis(ax, "y", f"virtual {side.value}", virtual, ironed)
    ax.set_title(label(f"Ironing: {auction.problem.names[i]}"))
    ax.legend(frameon=False)
    return ax


def lagrangian(solution: Result, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """What constraints do to a bidder's virtual values: the Lagrangian ones against the plain.

    Parameters
    ----------
    solution : ReducedSolution or Lottery
        Its multipliers make the Lagrangian values.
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
        If `solution` is of another kind, or has no such bidder.
    """
    if isinstance(solution, Result) and not isinstance(solution, ReducedSolution | Lottery):
        raise InputError(
            "Only the reduced form and a revenue floor have Lagrangian virtual values. Use "
            "plots.ironing, or read a model's effective_values, which can differ by profile."
        )
    (i, side, values, raw, ironed), ax = _ironing(solution, bidder), axes(ax)
    plain = side.money(rule_of(solution).bidders[i].ironed)
    if side is BUYER or values[0] < 0:
        ax.axhline(0, color=MUTED, linewidth=0.6)
    # Irregular virtual values swing widely, and it is the ironed ones that decide.
    for curve, name, colour in ((plain, "plain", MUTED), (ironed, "Lagrangian", MAIN)):
        marker = marker_for(values)
        ax.plot(values, curve, marker=marker, markersize=4, color=colour, label=f"{name}, ironed")
    scale_axis(ax, "x", side.value, values)
    scale_axis(ax, "y", f"virtual {side.value}", ironed, plain)
    low, high = ax.get_ylim()
    ax.plot(values, raw, color=ACCENT, label="Lagrangian", zorder=1, **_unironed_style(values))
    room = (high - low) / 2
    ax.set_ylim(max(ax.get_ylim()[0], low - room), min(ax.get_ylim()[1], high + room))
    ax.set_title(label(f"Lagrangian virtual {side.value}s: {solution.problem.names[i]}"))
    ax.legend(frameon=False)
    return ax


def hull(auction: Result, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """Σ f φ against the cumulative probability, and its convex hull. The gap between them is τ.

    The hull's slopes are the ironed values. For a seller the sum is of virtual costs, from the
    lowest cost up. A lottery's values are the Lagrangian ones.

    Parameters
    ----------
    auction : Auction, Solution, ReducedSolution or Lottery
        Any result.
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
        If `auction` is not a result, or has no such bidder.
    NoMultipliersError
        For a `Solution` that has no ironing, as under caps or a joint prior.
    """
    (i, side, _, virtual, ironed), ax = _ironing(auction, bidder), axes(ax)
    f = side.rising(auction.problem.priors[i].probabilities)
    quantile, curve, convex = (np.append(0, np.cumsum(f * y)) for y in (1, virtual, ironed))
    names = ("Σ f φ", "convex hull, Σ f φ̃") if side is BUYER else ("as given", "convex hull")
    gap = ax.fill_between(quantile, convex, curve, color=ACCENT, alpha=0.15, lw=0, label="τ")
    gap.set_rasterized(len(f) > _RASTERISED)
    ax.plot(quantile, curve, color=ACCENT, label=names[0], **_unironed_style(f))
    ax.plot(quantile, convex, color=MAIN, label=names[1])
    title = label(f"Hull: {auction.problem.names[i]}")
    ax.set(xlabel="cumulative probability", ylabel=f"cumulative virtual {side.value}", title=title)
    ax.legend(frameon=False)
    return ax


def interim(auction: Result, ax: Axes | None = None, *, payments: bool = False) -> Axes:
    """The first eight bidders' expected allocation, or payment, by their own value or cost.

    Parameters
    ----------
    auction : Auction, Solution, ReducedSolution or Lottery
        Any result.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    payments : bool, default False
        Draw the payments instead of the allocations.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `auction` is not a result.
    TooLargeError
        If its exact expectations are out of reach.
    """
    expect(auction, Result, A_RESULT)
    ax, problem = axes(ax), auction.problem
    rules = auction.interim_payments if payments else auction.interim_allocation
    sides = [side_of(prior) for prior in problem.priors[:_MOST_CURVES]]
    present = [side for side in (BUYER, SELLER) if side in sides]
    lines, names = [], []
    for side, prior, name, rule in zip(sides, problem.priors, problem.names, rules, strict=False):
        lines += ax.plot(
            side.money(prior.values),
            side.money(rule) if payments else side.rising(rule),
            "--" if side is not present[0] else "-",
            marker=marker_for(rule),
            markersize=4,
            # A bid counts as the next lower value, and an ask as the next higher cost.
            drawstyle="steps-post" if side is BUYER else "steps-pre",
            alpha=0.85,
        )
        role = side.pays if payments else "buys" if side is BUYER else "sells"
        names.append(f"{name} {role}" if len(present) > 1 else name)
    what = "payment" if payments else "allocation"
    upward = "is paid on average" if payments and present == [SELLER] else f"expected {what}"
    ax.set(ylabel=upward, title=f"Interim {what}")
    across, up = np.concatenate([np.asarray(line.get_xydata()) for line in lines]).T
    # Values that never win are no reason for a log scale.
    own = "own " + " or ".join(side.value for side in present)
    if scale_axis(ax, "x", own, across, across[up != 0]) and payments:
        scale_axis(ax, "y", upward, up, up[up != 0])
    legend(ax, lines, names)
    return ax


def frontier(frontier: Frontier, ax: Axes | None = None) -> Axes:
    """Welfare against profit, which without a cost is revenue, with the α of both ends.

    Parameters
    ----------
    frontier : Frontier
        From `Problem.frontier`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `frontier` is of another kind.
    """
    expect(frontier, Frontier, "the result of problem.frontier()")
    xlabel, right = worded("profit" if frontier.cost.any() else "revenue", frontier.profit)
    ylabel, upward = worded("welfare", frontier.welfare)
    ax, profit, welfare = axes(ax), right * frontier.profit, upward * frontier.welfare
    ax.plot(profit, welfare, marker=marker_for(profit), color=MAIN)
    if frontier.stderr is not None:
        across, up = frontier.stderr.T
        ax.errorbar(profit, welfare, yerr=up, xerr=across, fmt="none", color=MUTED)
    for end, away in [(0, 1), (-1, -1)][: len(profit)]:  # labels keep off the curve, either way up
        ax.annotate(
            f"α = {short(frontier.alpha[end])}",
            (profit[end], welfare[end]),
            (6 * away * right, 6 if away * upward > 0 else -12),
            textcoords="offset points",
            ha="left" if away * right > 0 else "right",
        )
    ax.margins(0.12)
    ax.locator_params(axis="x", nbins=6)
    kind = "exact" if frontier.exact else f"within {short(100 * frontier.tolerance, 1)}%"
    ax.set(xlabel=xlabel, ylabel=ylabel, title=f"Frontier ({kind})")
    return ax


def allocation_map(
    auction: Result, bidder: int | str = 0, rival: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """A bidder's allocation over its own and a rival's values. Any others bid their median.

    For a lottery it is the mean over the draw. Long priors are thinned to at most 60 values.

    Parameters
    ----------
    auction : Auction, Solution, ReducedSolution or Lottery
        Any result.
    bidder : int or str, default 0
        Its index or its name.
    rival : int or str, optional
        The other bidder. By default the first that is not `bidder`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `auction` is not a result, or these are not two different bidders of it.
    """
    return _map(auction, "allocation", bidder, rival, ax)


def payment_map(
    auction: Result, bidder: int | str = 0, rival: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """What a bidder pays, or a seller is paid, over the same values as in `allocation_map`.

    Parameters
    ----------
    auction : Auction, Solution, ReducedSolution or Lottery
        Any result.
    bidder : int or str, default 0
        Its index or its name.
    rival : int or str, optional
        The other bidder. By default the first that is not `bidder`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `auction` is not a result, or these are not two different bidders of it.
    """
    return _map(auction, "payments", bidder, rival, ax)


def profile_seconds(result: Result) -> float:
    """The rough cost of one cell of a map, which runs every rule of a lottery."""
    rules = len(getattr(result, "probabilities", [1]))
    return rules * len(result.problem.priors) * rule_of(result).maximiser.effort.seconds


def _map(
    auction: Result, what: str, bidder: int | str, rival: int | str | None, ax: Axes | None
) -> Axes:
    expect(auction, Result, A_RESULT)
    priors, names = auction.problem.priors, auction.problem.names
    i = bidder_index(names, bidder)
    j = int(i == 0) % len(names) if rival is None else bidder_index(names, rival)
    if i == j:
        raise InputError("A map needs two different bidders. For one, plot its interim rule.")
    # Long priors are thinned, the more so the longer each profile takes.
    most = int(np.clip((limits.MAP_SECONDS / profile_seconds(auction)) ** 0.5, 4, 60))
    sides = [side_of(prior) for prior in priors]
    stated = [side.money(prior.values) for side, prior in zip(sides, priors, strict=True)]
    own, other = (
        stated[k][np.unique(np.linspace(0, len(priors[k]) - 1, most).round().astype(int))]
        for k in (i, j)
    )
    medians = [
        values[np.searchsorted(np.cumsum(side.rising(prior.probabilities)), 0.5)]
        for values, side, prior in zip(stated, sides, priors, strict=True)
    ]
    bids = np.tile(medians, (len(other), len(own), 1))
    bids[..., i], bids[..., j] = own, other[:, None]
    batch, mean = bids.reshape(-1, len(priors)), workings_of(auction).mean_awards
    awards = mean(batch)[int(what == "payments")] if mean else getattr(auction.run(batch), what)
    shown = awards[:, i].reshape(bids.shape[:2])
    title = f"{what.removesuffix('s').capitalize()} of {names[i]}"
    if what == "payments" and sides[i] is SELLER:
        shown, title = 0.0 - shown, f"Paid to {names[i]}"

    ax = axes(ax)
    top = np.abs(shown).max() or 1
    signed = shown.min() < -SOLVER_ZERO * top  # where values or costs are negative
    image = ax.imshow(
        shown,
        origin="lower",
        aspect="auto",
        cmap="RdBu" if signed else "Blues",
        vmin=-top if signed else 0,
        vmax=top,
        interpolation="nearest",
    )
    short_ticks(ax.figure.colorbar(image, ax=ax).ax.yaxis)
    for axis, values in ((ax.xaxis, own), (ax.yaxis, other)):
        ticks = np.unique(np.linspace(0, len(values) - 1, 6).round().astype(int))
        axis.set_ticks(ticks, distinct(values[ticks]))
    if max(len(text.get_text()) for text in ax.get_xticklabels()) > 5:
        ax.tick_params(axis="x", labelrotation=35)
    if max(shown.shape) <= 6:
        for (row, column), value in np.ndenumerate(shown):
            colour = "white" if abs(value) > 0.6 * top else "black"
            text = short(float(round(value / top, 6) * top))  # without a solver's noise
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    others = "\n(others at their median)" if len(priors) > 2 else ""
    across, up = (label(f"{sides[k].value} of {names[k]}") for k in (i, j))
    ax.set(xlabel=across, ylabel=up, title=label(title) + others)
    return ax
