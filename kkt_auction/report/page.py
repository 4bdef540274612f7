"""One self-contained HTML page on a problem or a backtest."""

from __future__ import annotations

from functools import cache
from importlib import resources
from pathlib import Path

import jinja2

from kkt_auction.api.backtest import Backtest
from kkt_auction.api.problem import Problem
from kkt_auction.report.backtest_page import backtest_page
from kkt_auction.report.problem_page import problem_page
from kkt_auction.support.atomic import require_suffix, write_atomically
from kkt_auction.support.errors import expect
from kkt_auction.support.plain_text import verbatim
from kkt_auction.support.rendering import printable
from kkt_auction.support.version import __version__


@verbatim()
def write_report(problem: Problem | Backtest, path: str | Path, title: str | None = None) -> None:
    """Solve a problem and write its report, or write that of a backtest, atomically."""
    require_suffix(path, ".html", ".htm")
    expect(problem, Problem | Backtest, "a Problem, such as auction.problem, or a backtest")
    if isinstance(problem, Backtest):
        page, usual = backtest_page(problem), "Backtest"
    else:
        page, usual = problem_page(problem), "Optimal auction"
    title = usual if title is None else title
    html = _template().render(title=title, page=page, rows=page.rows, version=__version__)
    write_atomically(path, html.encode())


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source)
