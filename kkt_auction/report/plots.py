"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from kkt_auction.api.auction import Auction
from kkt_auction.api.frames import entry_columns
from kkt_auction.api.outcome import Outcome
from kkt_auction.report.canvas import ACCENT, MAIN, MUTED, axes, label, legend
from kkt_auction.report.network_plot import network
from kkt_auction.studies.frontier import Frontier
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, expect

__all__ = [
    "allocation_map",
    "frontier",
    "hull",
    "interim",
    "ironing",
    "network",
    "payment_map",
    "prices",
]
_AUCTION = "the auction from problem.solve()"
_MARKED = 40  # longer curves are drawn without markers
_BARS = 15
_CURVES = 8


def _index(auction: Auction, bidder: int | str) -> int:
    expect(auction, Auction, _AUCTION)
    names = auction.problem.names
    if bidder in names:
        return names.index(bidder)
    if bidder not in range(len(names)):
        raise InputError(
            f"There is no bidder {bidder!r}. Give a name, or an index below {len(names)}."
        )
    return int(bidder)


def _marker(points: Floats, shape: str = "o") -> str:
    return shape if len(points) <= _MARKED else ""


def ironing(auction: Auction, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """Virtual values against ironed ones."""
    i, ax = _index(auction, bidder), axes(ax)
    values = auction.problem.priors[i].values
    ax.axhline(0, color=MUTED, linewidth=0.6)
    ax.plot(
        values,
        auction.virtual_values[i],
        "--",
        marker=_marker(values, "x"),
        color=ACCENT,
        label="virtual φ",
    )
    ax.plot(values, auction.ironed_values[i], marker=_marker(values), color=MAIN, label="ironed φ̃")
    ax.set(
        xlabel="value", ylabel="virtual value", title=label(f"Ironing: {auction.problem.names[i]}")
    )
    ax.legend(frameon=False)
    return ax


def hull(auction: Auction, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """Σ f φ against the cumulative probability, and its convex hull. The gap between them is τ."""
    i, ax = _index(auction, bidder), axes(ax)
    f = auction.problem.priors[i].probabilities
    quantile, curve, convex = (
        np.append(0, np.cumsum(f * y))
        for y in (1, auction.virtual_values[i], auction.ironed_values[i])
    )
    ax.fill_between(quantile, convex, curve, color=ACCENT, alpha=0.15, linewidth=0, label="τ")
    ax.plot(quantile, curve, "--", marker=_marker(f, "x"), color=ACCENT, label="Σ f φ")
    ax.plot(quantile, convex, color=MAIN, label="convex hull, Σ f φ̃")
    title = label(f"Hull: {auction.problem.names[i]}")
    ax.set(xlabel="cumulative probability", ylabel="cumulative virtual value", title=title)
    ax.legend(frameon=False)
    return ax


def allocation_map(
    auction: Auction, bidder: int | str = 0, rival: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """A bidder's allocation over its own and a rival's values. Any others bid their median."""
    return _map(auction, "allocation", bidder, rival, ax)


def payment_map(
    auction: Auction, bidder: int | str = 0, rival: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """A bidder's payment over its own and a rival's values. Any others bid their median."""
    return _map(auction, "payments", bidder, rival, ax)


def _map(
    auction: Auction, what: str, bidder: int | str, rival: int | str | None, ax: Axes | None
) -> Axes:
    i = _index(auction, bidder)
    priors, names = auction.problem.priors, auction.problem.names
    j = int(i == 0) % len(names) if rival is None else _index(auction, rival)
    if i == j:
        raise InputError("A map needs two different bidders. For one, plot its interim rule.")
    # Long priors are thinned, the more so the longer each profile takes.
    most = int(
        np.clip(
            (limits.MAP_SECONDS / auction.problem.domain.maximiser.seconds / len(priors)) ** 0.5,
            4,
            60,
        )
    )
    own, other = (
        priors[k].values[np.unique(np.linspace(0, len(priors[k]) - 1, most).round().astype(int))]
        for k in (i, j)
    )
    medians = [p.values[np.searchsorted(np.cumsum(p.probabilities), 0.5)] for p in priors]
    bids = np.tile(medians, (len(other), len(own), 1))
    bids[..., i], bids[..., j] = own, other[:, None]
    shown = getattr(auction.run(bids.reshape(-1, len(priors))), what)[:, i].reshape(bids.shape[:2])

    ax = axes(ax)
    top = shown.max() if shown.max() > 0 else 1
    image = ax.imshow(
        shown,
        origin="lower",
        aspect="auto",
        cmap="Blues",
        vmin=0,
        vmax=top,
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax)
    for axis, values in ((ax.xaxis, own), (ax.yaxis, other)):
        ticks = np.arange(0, len(values), -(-len(values) // 6))
        axis.set_ticks(ticks, [f"{value:.3g}" for value in values[ticks]])
    if max(len(text.get_text()) for text in ax.get_xticklabels()) > 5:
        ax.tick_params(axis="x", labelrotation=35)
    if max(shown.shape) <= 6:
        for (row, column), value in np.ndenumerate(shown):
            colour = "white" if value > 0.6 * top else "black"
            ax.text(
                column,
                row,
                f"{round(value / top, 9) * top:.3g}",
                ha="center",
                va="center",
                color=colour,
                fontsize=8,
            )
    others = "\n(others at their median)" if len(priors) > 2 else ""
    ax.set(xlabel=label(f"value of {names[i]}"), ylabel=label(f"value of {names[j]}"))
    ax.set_title(label(f"{what.removesuffix('s').capitalize()} of {names[i]}") + others)
    return ax


def interim(auction: Auction, ax: Axes | None = None, *, payments: bool = False) -> Axes:
    """The first bidders' expected allocation, or payment, by their own value."""
    expect(auction, Auction, _AUCTION)
    ax, problem = axes(ax), auction.problem
    rules = auction.interim_payments if payments else auction.interim_allocation
    lines = [
        ax.plot(prior.values, rule, marker=_marker(rule), drawstyle="steps-post", alpha=0.85)[0]
        for prior, rule in zip(problem.priors[:_CURVES], rules, strict=False)
    ]
    what = "payment" if payments else "allocation"
    ax.set(xlabel="own value", ylabel=f"expected {what}", title=f"Interim {what}")
    legend(ax, lines, problem.names[:_CURVES])
    return ax


def prices(result: Auction | Outcome, ax: Axes | None = None) -> Axes:
    """The highest prices by constraint: expected ones for an auction, or those of an outcome."""
    expect(result, Auction | Outcome, f"{_AUCTION}, or the outcome of auction.run(bids)")
    if isinstance(result, Auction):
        expected = result.expected_prices()
        names, heights = expected.labels, expected.price
        title = "Expected prices" + ("" if expected.samples is None else " (estimated)")
    else:
        columns = entry_columns(
            result.prices, len(np.atleast_2d(result.bids)), result.bids.ndim - 1
        )
        names, heights = tuple(columns), np.array([c.real.mean() for c in columns.values()])
        title = "Prices" if result.bids.ndim == 1 else "Mean prices"
    order = np.argsort(-np.abs(heights), kind="stable")[:_BARS][::-1]
    ax = axes(ax)
    ax.bar_label(
        ax.barh(range(len(order)), heights[order], color=MAIN, height=0.6), fmt="%.3g", padding=3
    )
    ax.set_yticks(range(len(order)), [label(names[k]) for k in order])
    ax.margins(x=0.15)
    ax.set(xlabel="gain per unit of loosening", title=title)
    return ax


def frontier(frontier: Frontier, ax: Axes | None = None) -> Axes:
    """Welfare against revenue, with the α of both ends."""
    expect(frontier, Frontier, "the result of problem.frontier()")
    ax, revenue, welfare = axes(ax), frontier.revenue, frontier.welfare
    ax.plot(revenue, welfare, marker=_marker(revenue), color=MAIN)
    if frontier.stderr is not None:
        across, up = frontier.stderr.T
        ax.errorbar(revenue, welfare, yerr=up, xerr=across, fmt="none", color=MUTED)
    for end, side, shift in [(0, "left", (6, 6)), (-1, "right", (-6, -12))][: len(revenue)]:
        place = (revenue[end], welfare[end])
        ax.annotate(
            f"α = {frontier.alpha[end]:.3g}", place, shift, textcoords="offset points", ha=side
        )
    ax.margins(0.12)
    kind = "exact" if frontier.exact else f"within {frontier.tolerance:.0e}"
    ax.set(xlabel="revenue", ylabel="welfare", title=f"Frontier ({kind})")
    return ax
