"""The commands' flags, and the call of the command that they name."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kkt_auction.cli import commands
from kkt_auction.solvers.choose import METHODS
from kkt_auction.support import limits
from kkt_auction.support.errors import AuctionError, addressing
from kkt_auction.support.plain_text import fitted, verbatim
from kkt_auction.support.rendering import printable
from kkt_auction.support.version import __version__

_TAKE_RULES = ("rules", "run", "verify", "explain", "duals", "check")


def dispatch(argv: Sequence[str] | None) -> int:
    """Run the command, and turn an error into one line and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    # Text is fitted to its stream where it is printed, so that JSON and files stay as they are.
    with addressing("command_line"), verbatim(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            status: int = arguments.command(arguments)
            sys.stdout.flush()
        except AuctionError as error:
            _say("error", error)
            return 2
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return status


def _say(kind: str, message: object) -> None:
    line = printable(" ".join(str(message).splitlines()))
    print(f"{kind}: {fitted(line, sys.stderr)}", file=sys.stderr)


def parse(argv: Sequence[str]) -> Namespace:
    root, subparsers = parsers()
    if argv and argv[0] in subparsers:  # only this way may flags stand between FILE and the bids
        return subparsers[argv[0]].parse_intermixed_args(argv[1:])
    return root.parse_args(argv)


def parsers() -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
    root = ArgumentParser(prog="kkt-auction", description="Compute optimal truthful auctions.")
    root.add_argument("--version", action="version", version=f"kkt-auction {__version__}")
    subparsers = root.add_subparsers(required=True, metavar="COMMAND")

    def command(
        function: Callable[[Namespace], int], output: str = "", json: bool = True
    ) -> ArgumentParser:
        sub = _command(subparsers, function, output, json)
        files = "a .toml or .py problem file"
        files += ", or .json rules" * (function.__name__ in _TAKE_RULES)
        files += ", or a .json proof" * (function is commands.verify)
        sub.add_argument("file", metavar="FILE", type=Path, help=files)
        sub.add_argument("--alpha", type=fraction, help=fitted("use this α instead of the file's"))
        sub.add_argument(
            "--ties", choices=["first", "fair"], help="use this tie rule instead of the file's"
        )
        if function is not commands.check:
            sub.add_argument("--method", help=f"for each profile: {', '.join(METHODS)}")
        return sub

    solve = command(commands.solve, "also write the tables to a .csv or .json file")
    _model_flags(solve)
    solve.add_argument(
        "--exact", action="store_true", help="give fractions; -o then writes a proof, as .json"
    )
    solve.add_argument("--samples", type=int, help="estimate from this many samples")
    solve.add_argument("--relative-error", type=float, help="estimate until this is reached")
    solve.add_argument("--seed", type=int, default=0, help="for estimates (default 0)")
    solve.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")

    rules = command(commands.rules, "write a .json file, or a .html page for bidders", json=False)
    rules.add_argument(
        "--order", nargs="+", metavar="BIDDER", help="all names, in the order that ties favour"
    )
    rules.add_argument("--order-seed", type=int, metavar="SEED", help="draw that order by lot")
    rules.add_argument("--title", help="of the page (default: the name of FILE)")

    run = command(commands.run, "also write the outcomes to a .csv or .json file")
    _model_flags(run)
    run.add_argument(
        "--by", choices=["profile", "bidder"], help="what a row of the .csv file stands for"
    )
    run.add_argument(
        "--draw", type=int, metavar="SEED", help="turn shares into awards by a random draw"
    )

    verify = command(commands.verify)
    _model_flags(verify)
    duals = command(commands.duals)
    duals.add_argument(
        "--max-seconds",
        type=float,
        default=limits.EXACT_SECONDS,
        help="estimate if an exact sum would take longer",
    )
    plan = command(commands.plan, "also write it to a .csv or .json file")
    plan.add_argument(
        "--cost",
        required=True,
        action="append",
        metavar="NAME=COST",
        help="of loosening a constraint or one entry by a unit, or a list like 1,2,inf; repeat it",
    )
    plan.add_argument("--budget", type=float, help="the most to spend")
    plan.add_argument("--samples", type=int, help="plan on this many sampled profiles")
    plan.add_argument("--seed", type=int, default=0, help="of the samples (default 0)")
    command(commands.check).add_argument(
        "--budget", type=int, help="steps of work before giving up"
    )
    explain = command(commands.explain, "also draw it in a .png, .svg or .pdf file")
    for sub in (run, verify, duals, explain):
        _bid_flags(sub)
    for sub in (run, duals, explain):
        sub.add_argument(
            "--seed", type=int, help="for the lottery that budgets and quotas call for"
        )

    frontier = command(commands.frontier, "also write it to a .csv, .json, .png, .svg or .pdf file")
    frontier.add_argument("--tolerance", type=float, help="stop at this relative accuracy")
    frontier.add_argument(
        "--floor",
        type=float,
        help="find the most welfare at this profit instead; to pay out at most 9, give -9",
    )
    command(commands.compare)
    formats = "also write a table, a picture, a .html page, or the auction as a .toml problem file"
    _backtest_flags(_command(subparsers, commands.backtest, formats, json=True))
    _model_flags(command(commands.report, "the page (default report.html)", json=False))
    return root, subparsers.choices


def _command(
    subparsers: Any, function: Callable[[Namespace], int], output: str, json: bool
) -> ArgumentParser:
    summary = (function.__doc__ or "").strip()
    sub: ArgumentParser = subparsers.add_parser(
        function.__name__, help=summary, description=summary, allow_abbrev=False
    )
    # Before Python 3.14, argparse takes a bid such as -1e3 for a flag.
    vars(sub)["_negative_number_matcher"] = re.compile(r"-\.?\d")
    sub.set_defaults(command=function, output=None)
    if json:
        sub.add_argument("--json", action="store_true", help="print JSON instead of text")
    if output:
        sub.add_argument("-o", "--output", type=Path, metavar="PATH", help=output)
    return sub


def _backtest_flags(sub: ArgumentParser) -> None:
    sub.add_argument("log", metavar="LOG", type=Path, help="a CSV or xlsx file of past bids")
    sub.add_argument(
        "--auction",
        action="append",
        metavar="COLUMN",
        help="names the sale; repeat it if several columns do",
    )
    repeated: dict[str, Any] = {"action": "append", "metavar": "COLUMN"}
    sub.add_argument(
        "--bid", required=True, help="holds the bid; repeat it if a row has several", **repeated
    )
    sub.add_argument(
        "--format", help="how the sales were run: second_price, first_price or ascending"
    )
    sub.add_argument("--procurement", action="store_true", help="you buy, and the lowest ask wins")
    for flag, meaning in {
        "--reserve": "the old reserve, or ceiling",
        "--value": "what a unit is worth to you",
        "--floor": "in procurement, asks under it are void",
    }.items():
        sub.add_argument(flag, type=_column_or_number, metavar="COLUMN_OR_NUMBER", help=meaning)
    sub.add_argument("--bidder", metavar="COLUMN", help="count only each bidder's best bid")
    sub.add_argument("--scale", metavar="COLUMN", help="divide bids by this, such as an appraisal")
    sub.add_argument("--by", help="fit one auction for each value of this; repeat it", **repeated)
    sub.add_argument("--units", type=int, default=1, help="on sale each time (default 1)")
    sub.add_argument("--folds", type=int, default=5, help="of the split by sales (default 5)")
    sub.add_argument("--seed", type=int, default=0, help="of that split (default 0)")
    _reading_flags(sub)


def fraction(text: str) -> float:
    """Such as 0.5 or 1/3. argparse names this function when it fails."""
    from kkt_auction.io.schema import number

    return number(text) if "/" in text else float(text)


def _column_or_number(text: str) -> str | float:
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text) else text


def _reading_flags(sub: ArgumentParser) -> None:
    sub.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="TEST",
        help='keep rows with, say, "year >= 2020"',
    )
    sub.add_argument("--decimal", help="the table's decimal mark")
    sub.add_argument("--delimiter", help="the table's column separator")
    sub.add_argument("--encoding", help="the table's text encoding")
    sub.add_argument("--sheet", help="the workbook's sheet")


def _model_flags(sub: ArgumentParser) -> None:
    sub.add_argument("--model", choices=["gm1", "gm2"], help="solve one full program in cvxpy")
    sub.add_argument("--truthfulness", choices=["dsic", "bic"], help="for gm1 (default dsic)")
    sub.add_argument("--participation", choices=["ex_post", "interim"], help="for gm1")
    sub.add_argument("--solver", help="for --model: any installed cvxpy solver")
    sub.add_argument(
        "--option", action="append", default=[], metavar="KEY=VALUE", help="for the solver"
    )


def _bid_flags(sub: ArgumentParser) -> None:
    sub.add_argument(
        "bids",
        nargs="*",
        type=float,
        metavar="BID",
        help="one per bidder; a seller's ask is its cost",
    )
    sub.add_argument(
        "--bids", nargs="+", type=float, dest="flagged_bids", metavar="BID", help="the same"
    )
    sub.add_argument(
        "--random-bids", type=int, metavar="SEED", help="draw the bids from the priors"
    )
    sub.add_argument(
        "--bids-file", type=Path, metavar="PATH", help="a table with a row or a column per bidder"
    )
    sub.add_argument("--bidder-column", metavar="COLUMN", help="names the bidder of each row")
    sub.add_argument("--bid-column", metavar="COLUMN", help="holds that bidder's bid or ask")
    _reading_flags(sub)
    sub.add_argument(
        "--missing", choices=["abstain"], help="let bidders be absent, or their bids empty or nan"
    )
    sub.add_argument(
        "--parameter",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="for stored rules: a Parameter's value, such as 2 or 0.5,1,0.8; repeat it",
    )
