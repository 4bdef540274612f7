"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from kkt_auction.api.auction import Auction, rule_of
from kkt_auction.api.frames import entry_columns
from kkt_auction.api.outcome import Outcome
from kkt_auction.api.reduced_solution import ReducedSolution, solved_of
from kkt_auction.report.canvas import ACCENT, MAIN, MUTED, axes, label, legend
from kkt_auction.report.network_plot import network
from kkt_auction.report.sides import BUYER, SELLER, side_of
from kkt_auction.studies.frontier import Frontier
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, expect
from kkt_auction.support.money import worded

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
]
_AUCTION = "the auction from problem.solve()"
_REDUCED = "the result of problem.reduced_form().solve()"
_MARKED = 40  # longer curves are drawn without markers
_BARS = 15
_CURVES = 8


def _index(auction: Auction, bidder: int | str) -> int:
    expect(auction, Auction, _AUCTION)
    return _place(auction.problem.names, bidder)


def _place(names: tuple[str, ...], bidder: int | str) -> int:
    if bidder in names:
        return names.index(bidder)
    if bidder not in range(len(names)):
        raise InputError(
            f"There is no bidder {bidder!r}. Give a name, or an index below {len(names)}."
        )
    return int(bidder)


def _marker(points: Floats, shape: str = "o") -> str:
    return shape if len(points) <= _MARKED else ""


def _short(number: float) -> str:
    """Three digits, but 1,500 rather than 1.5e+03."""
    return f"{number:,.0f}" if 999.5 <= abs(number) < 1e6 else f"{number:.3g}"


def ironing(auction: Auction, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """Virtual values against ironed ones, or for a seller, virtual costs."""
    i, ax = _index(auction, bidder), axes(ax)
    prior = auction.problem.priors[i]
    side = side_of(prior)
    values, virtual, ironed = map(
        side.money, (prior.values, auction.virtual_values[i], auction.ironed_values[i])
    )
    if side is BUYER:  # a virtual cost never crosses 0
        ax.axhline(0, color=MUTED, linewidth=0.6)
    ax.plot(values, virtual, "--", marker=_marker(values, "x"), color=ACCENT, label=side.virtual)
    ax.plot(values, ironed, marker=_marker(values), color=MAIN, label=side.ironed)
    title = label(f"Ironing: {auction.problem.names[i]}")
    ax.set(xlabel=side.value, ylabel=f"virtual {side.value}", title=title)
    ax.legend(frameon=False)
    return ax


def lagrangian(solution: ReducedSolution, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """What constraints do to a bidder's virtual values: the Lagrangian ones against the plain."""
    expect(solution, ReducedSolution, _REDUCED)
    i, ax, answer = _place(solution.problem.names, bidder), axes(ax), solved_of(solution)
    plain, bent = answer.program.kinds.rule.bidders[i], answer.lagrangian.rule.bidders[i]
    side = side_of(plain.prior)
    values = side.money(plain.values)
    if side is BUYER:
        ax.axhline(0, color=MUTED, linewidth=0.6)
    # Irregular virtual values swing widely, and it is the ironed ones that decide.
    for levels, name, colour in ((plain, "plain", MUTED), (bent, "Lagrangian", MAIN)):
        ironed, marker = side.money(levels.ironed), _marker(values)
        ax.plot(values, ironed, marker=marker, markersize=4, color=colour, label=f"{name}, ironed")
    low, high = ax.get_ylim()
    raw, marker = side.money(bent.virtual), _marker(values, "x")
    ax.plot(
        values, raw, "--", marker=marker, color=ACCENT, linewidth=1, label="Lagrangian", zorder=1
    )
    room = (high - low) / 2
    ax.set_ylim(max(ax.get_ylim()[0], low - room), min(ax.get_ylim()[1], high + room))
    title = label(f"Lagrangian virtual {side.value}s: {solution.problem.names[i]}")
    ax.set(xlabel=side.value, ylabel=f"virtual {side.value}", title=title)
    ax.legend(frameon=False)
    return ax


def hull(auction: Auction, bidder: int | str = 0, ax: Axes | None = None) -> Axes:
    """Σ f φ against the cumulative probability, and its convex hull. The gap between them is τ.

    For a seller the sum is of virtual costs, from the lowest cost up.
    """
    i, ax = _index(auction, bidder), axes(ax)
    side = side_of(auction.problem.priors[i])
    f = side.rising(auction.problem.priors[i].probabilities)
    quantile, curve, convex = (
        np.append(0, np.cumsum(f * y))
        for y in (1, side.money(auction.virtual_values[i]), side.money(auction.ironed_values[i]))
    )
    names = ("Σ f φ", "convex hull, Σ f φ̃") if side is BUYER else ("as given", "convex hull")
    ax.fill_between(quantile, convex, curve, color=ACCENT, alpha=0.15, linewidth=0, label="τ")
    ax.plot(quantile, curve, "--", marker=_marker(f, "x"), color=ACCENT, label=names[0])
    ax.plot(quantile, convex, color=MAIN, label=names[1])
    title = label(f"Hull: {auction.problem.names[i]}")
    ax.set(xlabel="cumulative probability", ylabel=f"cumulative virtual {side.value}", title=title)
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
    """What a bidder pays, or a seller is paid, over the same values as in `allocation_map`."""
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
            (limits.MAP_SECONDS / rule_of(auction).maximiser.seconds / len(priors)) ** 0.5,
            4,
            60,
        )
    )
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
    shown = getattr(auction.run(bids.reshape(-1, len(priors))), what)[:, i].reshape(bids.shape[:2])
    title = f"{what.removesuffix('s').capitalize()} of {names[i]}"
    if what == "payments" and sides[i] is SELLER:
        shown, title = 0.0 - shown, f"Paid to {names[i]}"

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
        axis.set_ticks(ticks, [_short(value) for value in values[ticks]])
    if max(len(text.get_text()) for text in ax.get_xticklabels()) > 5:
        ax.tick_params(axis="x", labelrotation=35)
    if max(shown.shape) <= 6:
        for (row, column), value in np.ndenumerate(shown):
            colour = "white" if value > 0.6 * top else "black"
            ax.text(
                column,
                row,
                _short(round(value / top, 9) * top),
                ha="center",
                va="center",
                color=colour,
                fontsize=8,
            )
    others = "\n(others at their median)" if len(priors) > 2 else ""
    across, up = (label(f"{sides[k].value} of {names[k]}") for k in (i, j))
    ax.set(xlabel=across, ylabel=up, title=label(title) + others)
    return ax


def interim(
    auction: Auction | ReducedSolution, ax: Axes | None = None, *, payments: bool = False
) -> Axes:
    """The first bidders' expected allocation, or payment, by their own value or cost."""
    expect(auction, Auction | ReducedSolution, f"{_AUCTION}, or {_REDUCED}")
    ax, problem = axes(ax), auction.problem
    rules = auction.interim_payments if payments else auction.interim_allocation
    sides = [side_of(prior) for prior in problem.priors[:_CURVES]]
    present = [side for side in (BUYER, SELLER) if side in sides]
    lines, names = [], []
    for side, prior, name, rule in zip(sides, problem.priors, problem.names, rules, strict=False):
        lines += ax.plot(
            side.money(prior.values),
            side.money(rule) if payments else side.rising(rule),
            "--" if side is not present[0] else "-",
            marker=_marker(rule),
            # A bid counts as the next lower value, and an ask as the next higher cost.
            drawstyle="steps-post" if side is BUYER else "steps-pre",
            alpha=0.85,
        )
        role = side.pays if payments else "buys" if side is BUYER else "sells"
        names.append(f"{name} {role}" if len(present) > 1 else name)
    what = "payment" if payments else "allocation"
    ax.set(
        xlabel="own " + " or ".join(side.value for side in present),
        ylabel="is paid on average" if payments and present == [SELLER] else f"expected {what}",
        title=f"Interim {what}",
    )
    legend(ax, lines, names)
    return ax


def prices(result: Auction | ReducedSolution | Outcome, ax: Axes | None = None) -> Axes:
    """The highest prices by constraint: expected ones for an auction, or those of an outcome."""
    expect(
        result,
        Auction | ReducedSolution | Outcome,
        f"{_AUCTION}, or the outcome of auction.run(bids)",
    )
    if not isinstance(result, Outcome):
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
        ax.barh(range(len(order)), heights[order], color=MAIN, height=0.6), fmt=_short, padding=3
    )
    ax.set_yticks(range(len(order)), [label(names[k]) for k in order])
    xlabel, losing = "gain per unit of loosening", (heights[order] < 0).any()
    if losing:  # only an equality's price can be negative, such as that of a tender's need
        xlabel += "\n(below 0: the cost of requiring one more)"
    ax.margins(x=0.25 if losing else 0.15)
    ax.set(xlabel=xlabel, title=title)
    return ax


def frontier(frontier: Frontier, ax: Axes | None = None) -> Axes:
    """Welfare against profit, which without a cost is revenue, with the α of both ends."""
    expect(frontier, Frontier, "the result of problem.frontier()")
    xlabel, right = worded("profit" if frontier.cost.any() else "revenue", frontier.profit)
    ylabel, upward = worded("welfare", frontier.welfare)
    ax, profit, welfare = axes(ax), right * frontier.profit, upward * frontier.welfare
    ax.plot(profit, welfare, marker=_marker(profit), color=MAIN)
    if frontier.stderr is not None:
        across, up = frontier.stderr.T
        ax.errorbar(profit, welfare, yerr=up, xerr=across, fmt="none", color=MUTED)
    for end, away in [(0, 1), (-1, -1)][: len(profit)]:  # labels keep off the curve, either way up
        ax.annotate(
            f"α = {frontier.alpha[end]:.3g}",
            (profit[end], welfare[end]),
            (6 * away * right, 6 if away * upward > 0 else -12),
            textcoords="offset points",
            ha="left" if away * right > 0 else "right",
        )
    ax.margins(0.12)
    kind = "exact" if frontier.exact else f"within {frontier.tolerance:.0e}"
    ax.set(xlabel=xlabel, ylabel=ylabel, title=f"Frontier ({kind})")
    return ax
