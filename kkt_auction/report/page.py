"""One self-contained HTML page on a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from kkt_auction.api.auction import Auction, auction_summary, best_totals, compared
from kkt_auction.api.comparison import frame_summary
from kkt_auction.api.constrained import Constrained, extra_summary
from kkt_auction.api.lottery import Lottery
from kkt_auction.api.problem import Problem
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.result import Result, rule_of, why_incomparable, workings_of
from kkt_auction.api.rules import Rules
from kkt_auction.api.summaries import integrality_summary
from kkt_auction.bidders.priors import draw_bids, sells
from kkt_auction.domains.domain import region_of
from kkt_auction.integrality import check_integrality
from kkt_auction.mechanism.expectations.estimates import Estimate
from kkt_auction.report import opening, plots
from kkt_auction.report.bidders_page import BiddersPage, bidders_page
from kkt_auction.report.canvas import side_of
from kkt_auction.report.network_plot import NAMED_NODES
from kkt_auction.report.parts import Folded, Page, Panel, Part, picture
from kkt_auction.report.subjects import page_of
from kkt_auction.studies.frontier import trace_frontier
from kkt_auction.support import limits
from kkt_auction.support.arrays import counted
from kkt_auction.support.atomic import require_suffix, write_atomically
from kkt_auction.support.errors import TooLargeError
from kkt_auction.support.plain_text import verbatim
from kkt_auction.support.rendering import Summary, Table, grouped, printable, summary_of
from kkt_auction.support.version import __version__
from kkt_auction.support.work import track

_PRIORS = 4  # distinct priors whose ironing is shown
_OPEN_ROWS = 12  # a longer table is folded away
_WARNED = "Before you act on this, read the warnings on what it earns."


@verbatim()
def write_report(problem: object, path: str | Path, title: str | None = None) -> None:
    """Write one self-contained web page, which opens with what to do and what it earns.

    The page on `Rules` is for the bidders instead: who wins, what winners pay, why the truth is
    best, the constraints, and each bidder's table of scores.

    Parameters
    ----------
    problem : Problem, Auction, Solution, ReducedSolution, Lottery, Backtest or Rules
        What to report on. A problem is solved first.
    path : str or Path
        Ends in .html or .htm. It is written atomically, over any existing file.
    title : str, optional
        By default "Optimal auction", "Backtest", or "Auction rules".

    Raises
    ------
    InputError
        If `problem` is of another kind or cannot be solved, the ending does not fit, or the file
        cannot be written.
    """
    require_suffix(path, ".html", ".htm")
    page, usual = page_of(problem)
    title = usual if title is None else title
    html = _template(page.template).render(title=title, page=page, version=__version__)
    write_atomically(path, html.encode())


@page_of.register
def _(subject: Problem | Result) -> tuple[Page, str]:
    result = subject.solve() if isinstance(subject, Problem) else subject
    return _result_page(result), "Optimal auction"


@page_of.register
def _(subject: Rules) -> tuple[BiddersPage, str]:
    return bidders_page(subject), "Auction rules"


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    source = resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
    return environment.from_string(source)


def comparison_summary(result: Result, max_seconds: float) -> Summary | None:
    """The result beside the usual formats, or None if that would take longer than this."""
    try:
        return frame_summary(compared(result, max_seconds=max_seconds), result.problem)
    except TooLargeError:
        return None


def _result_page(result: Result) -> Page:
    totals: Any = best_totals(result) if isinstance(result, Auction) else result
    comparable = why_incomparable(result) is None
    formats = comparison_summary(result, limits.REPORT_COMPARE_SECONDS) if comparable else None
    summary = auction_summary(result, totals) if isinstance(result, Auction) else summary_of(result)
    writers: dict[str, Callable[[], list[Part]]] = {
        "Results": lambda: [*_overview(summary, panels), *_outcomes(result, totals)]
    }
    if isinstance(result, Auction):
        panels = [opening.auction_instructions(result)]
        writers["Priors and ironing"] = partial(_ironing, result)
    elif isinstance(result, Lottery):
        panels = opening.lottery_instructions(result)
        writers["Priors and ironing"] = partial(_lottery_ironing, result)
    elif isinstance(result, ReducedSolution):
        panels = [opening.reduced_instructions(result)]
        writers["Lagrangian virtual values"] = partial(_lagrangian, result)
    else:
        panels = [opening.table_instructions(result, summary.notes)]
    panels.insert(1, opening.earnings(result, totals, formats))
    writers["Multipliers"] = partial(_multipliers, result)
    if comparable:
        writers[_trade_off_heading(result.problem)] = partial(_trade_off, result)
    if len(panels[1].caveats) > 1:  # more than the usual one, and on a phone they are out of sight
        panels[0] = replace(panels[0], caveats=[_WARNED, *panels[0].caveats])
    writers["Checks"] = partial(_checks, result)
    names = track(writers, len(writers), "Reporting")
    return Page(panels, {name: writers[name]() for name in names})


def _trade_off_heading(problem: Problem) -> str:
    if region_of(problem.domain).cost:
        return "Profit and welfare"
    return "Payments and social cost" if all(map(sells, problem.priors)) else "Revenue and welfare"


def _folded(summary: Summary) -> Part:
    return Folded(summary) if len(summary.tables[0].rows) > _OPEN_ROWS else summary


def _overview(summary: Summary, panels: list[Panel]) -> list[Part]:
    """Without the notes that the opening already has."""
    said = {caveat for panel in panels for caveat in panel.caveats}
    summary = replace(summary, notes=[note for note in summary.notes if note not in said])
    if all(len(table.rows) <= _OPEN_ROWS for table in summary.tables):
        return [summary]
    return [replace(summary, tables=[]), Folded(Summary("Bidder by bidder", tables=summary.tables))]


def _outcomes(result: Result, totals: object) -> list[Part]:
    problem = result.problem
    parts: list[Part] = []
    if not isinstance(totals, Estimate):
        parts.append(picture("Interim allocations", partial(plots.interim, result)))
        parts.append(picture("Interim payments", partial(plots.interim, result, payments=True)))
    if len(problem.priors) > 1 and plots.profile_seconds(result) < limits.REPORT_MAP_SECONDS:
        parts.append(picture("Allocation map", partial(plots.allocation_map, result)))
        parts.append(picture("Payment map", partial(plots.payment_map, result)))
    # Independent draws could give a profile that a joint prior rules out, and that has no prices.
    if (network := region_of(problem.domain).network) is not None and problem.joint is None:
        outcome = result.run(draw_bids(problem.priors, 1, seed=0)[0], seed=0)
        explained = summary_of(outcome.explain())
        parts.append(replace(explained, title="One profile drawn from the priors"))
        # The smaller the picture, the larger its names are on a phone.
        size = (5.5, 4.2) if len(network.nodes) <= NAMED_NODES else (9, 6.5)
        parts.append(picture("Flows at that profile", partial(plots.network, outcome), size))
    return parts


def _lagrangian(solution: ReducedSolution) -> list[Part]:
    """For the kinds of bidder whose caps bind, and then for others."""
    program = workings_of(solution).reduced.program
    prices = [solution.extra[name] for name in program.caps]
    priced, firsts = np.any([0 * program.groups.of_bidder, *prices], axis=0), program.groups.first
    shown = firsts[np.argsort(~priced[firsts], kind="stable")][:_PRIORS].tolist()
    note = (
        "Each rule of the lottery serves the highest ironed values. A budget that binds flattens "
        "them at the top, where a higher value can pay no more. A quota lowers them all."
    )
    caption = "Lagrangian against plain virtual values"
    pictures = [picture(caption, partial(plots.lagrangian, solution, i)) for i in shown]
    return [Summary("What the constraints change", notes=[note]), *pictures]


def _lottery_ironing(lottery: Lottery) -> list[Part]:
    parts: list[Part] = []
    for chance, auction in zip(lottery.probabilities, lottery.auctions, strict=True):
        title = f"With probability {grouped(chance)}: α = {grouped(auction.problem.alpha)}"
        parts += [Summary(title), *_ironing(auction)]
    return parts


def _ironing(auction: Auction) -> list[Part]:
    problem = auction.problem
    firsts = {
        (sells(p), p.values.tobytes(), p.probabilities.tobytes()): i
        for i, p in reversed(list(enumerate(problem.priors)))
    }
    parts: list[Part] = []
    for i in sorted(firsts.values())[:_PRIORS]:
        prior = problem.priors[i]
        side = side_of(prior)
        columns: dict[str, Any] = {
            side.value: side.money(prior.values),
            "probability": side.rising(prior.probabilities),
            side.virtual: side.money(auction.virtual_values[i]),
            side.ironed: side.money(auction.ironed_values[i]),
            "τ": [*side.rising(auction.tau[i]), float("nan")],
        }
        caption = f"Virtual and ironed {side.value}s"
        parts.append(picture(caption, partial(plots.ironing, auction, i)))
        parts.append(picture("Convex hull", partial(plots.hull, auction, i)))
        title = f"{problem.names[i]}: {counted(len(prior), side.value)}"
        parts.append(_folded(Summary(title, tables=[Table.of_columns(columns)])))
    if len(firsts) > _PRIORS:
        parts.append(Summary(f"… and {len(firsts) - _PRIORS:,} more priors"))
    return parts


def _multipliers(result: Result) -> list[Part]:
    parts: list[Part] = []
    if isinstance(result, Constrained) and result.extra:
        parts.append(extra_summary(result, limits.EXACT_PRICES_SECONDS, "the added constraints"))
    if reason := region_of(result.problem.domain).maximiser.no_multipliers:
        return [*parts, Summary("No multipliers", notes=[reason])]
    expected = result.expected_prices(limits.EXACT_PRICES_SECONDS)
    parts.append(_folded(summary_of(expected)))
    if np.nan_to_num([expected.gain, expected.loss]).any(axis=0).sum() > 1:  # one bar says nothing
        parts.append(picture("What each constraint is worth", partial(plots.prices, expected)))
    return parts


def _checks(result: Result) -> list[Part]:
    verdicts = check_integrality(result.problem.domain)
    return [summary_of(result.verify()), integrality_summary(verdicts)]


def _trade_off(result: Result) -> list[Part]:
    frontier = trace_frontier(rule_of(result), None, limits.REPORT_FRONTIER_SECONDS)
    if len(frontier.alpha) == 1:
        note = "There is no trade-off: one auction is best in both."
        return [replace(summary_of(frontier), notes=[note])]
    drawn = picture("The frontier", partial(plots.frontier, frontier))
    return [drawn, _folded(summary_of(frontier))]
