"""One self-contained HTML page on a problem: results, multipliers, checks and pictures."""

from __future__ import annotations

import base64
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from kkt_auction.api.auction import Auction, best_totals, rule_of
from kkt_auction.api.problem import Problem
from kkt_auction.api.reduced_solution import ReducedSolution, solved_of
from kkt_auction.api.reduced_summaries import multipliers_summary
from kkt_auction.api.summaries import auction_summary, integrality_summary
from kkt_auction.bidders.priors import draw_bids, sells
from kkt_auction.integrality import check_integrality
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.report import plots
from kkt_auction.report.canvas import render
from kkt_auction.report.sides import side_of
from kkt_auction.studies.frontier import trace_frontier
from kkt_auction.support import limits
from kkt_auction.support.atomic import require_suffix, write_atomically
from kkt_auction.support.errors import expect
from kkt_auction.support.plain_text import verbatim
from kkt_auction.support.rendering import Summary, Table, printable, summary_of
from kkt_auction.support.version import __version__
from kkt_auction.support.work import track

_ROWS = 50
_PRIORS = 4  # distinct priors whose ironing is shown


@verbatim()
def write_report(problem: Problem, path: str | Path, title: str = "Optimal auction") -> None:
    """Solve a problem and write its report, atomically."""
    require_suffix(path, ".html", ".htm")
    expect(problem, Problem, "a Problem, such as auction.problem")
    result: Auction | ReducedSolution = problem.solve()
    writers: dict[str, Callable[[Any], list[Any]]] = {
        "Results": _results,
        "Priors and ironing": _ironing,
        "Multipliers": _multipliers,
        _trade_off_heading(problem): _trade_off,
        "Checks": _checks,
    }
    if isinstance(result, ReducedSolution):
        writers = {
            "Results": _lottery,
            "Lagrangian virtual values": _lagrangian,
            "Multipliers": _cap_multipliers,
            "Checks": _checks,
        }
    sections = {name: writers[name](result) for name in track(writers, len(writers), "Reporting")}
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    page = template.render(
        title=printable(title), sections=sections, rows=_ROWS, version=__version__
    )
    write_atomically(path, page.encode())


def _trade_off_heading(problem: Problem) -> str:
    if problem.domain.cost:
        return "Profit and welfare"
    return "Payments and social cost" if all(map(sells, problem.priors)) else "Revenue and welfare"


def _picture(
    caption: str, draw: Callable[..., object], size: tuple[float, float] = (5, 3.6)
) -> dict[str, Any]:
    svg = render(lambda ax: draw(ax=ax), "svg", size)
    return {"caption": caption, "data": base64.b64encode(svg).decode(), "wide": size[0] > 5}


def _results(auction: Auction) -> list[Any]:
    problem, totals = auction.problem, best_totals(auction)
    parts: list[Any] = [auction_summary(auction, rule_of(auction), totals)]
    parts += _interim(auction) if isinstance(totals, Expectations) else []
    if (
        len(problem.priors) > 1
        and len(problem.priors) * rule_of(auction).maximiser.seconds < limits.REPORT_MAP_SECONDS
    ):
        parts.append(_picture("Allocation map", partial(plots.allocation_map, auction)))
        parts.append(_picture("Payment map", partial(plots.payment_map, auction)))
    if problem.domain.network is not None:
        outcome = auction.run(draw_bids(problem.priors, 1, seed=0)[0])
        explained = summary_of(outcome.explain())
        parts.append(replace(explained, title="One profile drawn from the priors"))
        parts.append(_picture("Flows at that profile", partial(plots.network, outcome), (9, 6.5)))
    return parts


def _interim(result: Auction | ReducedSolution) -> list[Any]:
    return [
        _picture("Interim allocations", partial(plots.interim, result)),
        _picture("Interim payments", partial(plots.interim, result, payments=True)),
    ]


def _lottery(solution: ReducedSolution) -> list[Any]:
    return [summary_of(solution), *_interim(solution)]


def _lagrangian(solution: ReducedSolution) -> list[Any]:
    """For the kinds of bidder whose caps bind, and then for others."""
    priced = np.any([np.zeros(len(solution.problem.names)), *solution.extra.values()], axis=0)
    firsts = solved_of(solution).program.kinds.first
    shown = firsts[np.argsort(~priced[firsts], kind="stable")][:_PRIORS].tolist()
    note = (
        "Each rule of the lottery serves the highest ironed values. A budget that binds flattens "
        "them at the top, where a higher value can pay no more. A quota lowers them all."
    )
    caption = "Lagrangian against plain virtual values"
    pictures = [_picture(caption, partial(plots.lagrangian, solution, i)) for i in shown]
    return [Summary("What the caps change", notes=[note]), *pictures]


def _cap_multipliers(solution: ReducedSolution) -> list[Any]:
    caps = solved_of(solution).program.caps
    return [multipliers_summary(solution, caps), *_multipliers(solution)]


def _ironing(auction: Auction) -> list[Any]:
    problem = auction.problem
    firsts = {
        (sells(p), p.values.tobytes(), p.probabilities.tobytes()): i
        for i, p in reversed(list(enumerate(problem.priors)))
    }
    parts: list[Any] = []
    for i in sorted(firsts.values())[:_PRIORS]:
        prior = problem.priors[i]
        side = side_of(prior)
        columns = {
            side.value: side.money(prior.values),
            "probability": side.rising(prior.probabilities),
            side.virtual: side.money(auction.virtual_values[i]),
            side.ironed: side.money(auction.ironed_values[i]),
            "τ": [*side.rising(auction.tau[i]), float("nan")],
        }
        table = Table(list(columns), list(zip(*columns.values(), strict=True)))
        parts.append(Summary(problem.names[i], tables=[table]))
        caption = f"Virtual and ironed {side.value}s"
        parts.append(_picture(caption, partial(plots.ironing, auction, i)))
        parts.append(_picture("Convex hull", partial(plots.hull, auction, i)))
    if len(firsts) > _PRIORS:
        parts.append(Summary(f"… and {len(firsts) - _PRIORS:,} more priors"))
    return parts


def _multipliers(auction: Auction | ReducedSolution) -> list[Any]:
    if reason := auction.problem.domain.maximiser.no_multipliers:
        return [Summary("No multipliers", notes=[reason])]
    expected = auction.expected_prices()
    prices = summary_of(expected)
    if (expected.price < 0).any():
        note = "A negative price belongs to an equality, and is the cost of requiring one more."
        prices = replace(prices, notes=[*prices.notes, note])
    return [prices, _picture("Expected prices", partial(plots.prices, auction))]


def _checks(auction: Auction | ReducedSolution) -> list[Any]:
    verdicts = check_integrality(auction.problem.domain)
    return [summary_of(auction.verify()), integrality_summary(verdicts)]


def _trade_off(auction: Auction) -> list[Any]:
    frontier = trace_frontier(rule_of(auction), None, limits.REPORT_FRONTIER_SECONDS)
    return [_picture("The frontier", partial(plots.frontier, frontier)), summary_of(frontier)]
