"""From flags to the things they name: a problem, bids, a solved model, an executor."""

from __future__ import annotations

import json
import re
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np

from kkt_auction.api.problem import CappedProblem, Problem
from kkt_auction.api.result import Result
from kkt_auction.api.rules import Rules
from kkt_auction.bidders.priors import draw_bids
from kkt_auction.cli import stored
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.atomic import require_suffix
from kkt_auction.support.errors import InputError, warn


def problem(args: Namespace, outputs: tuple[str, ...] = ()) -> Problem:
    """Also checks the name of the output, before any work could be wasted."""
    from kkt_auction.io.problem_files import load_problem, mentioned_files

    if stored.is_json(args.file) and stored.holds_rules(args.file):
        raise InputError(
            f"This command needs the bidders' priors, and the rules in {args.file} have none. Give "
            "the problem file. Stored rules go with run, verify, explain, duals, check and rules."
        )
    if getattr(args, "parameter", None):
        raise InputError("--parameter needs stored rules. Write them with `kkt-auction rules`.")
    if args.output:
        require_suffix(args.output, *outputs)
    with redirect_stdout(sys.stderr):  # what a .py file prints must not end up in our JSON
        loaded = load_problem(args.file)
    if args.output and args.output.resolve() in mentioned_files(args.file):
        raise InputError(
            f"Writing to {args.output} would overwrite the problem's data. Choose another name."
        )
    return loaded.replace(alpha=args.alpha, ties=args.ties)


def subject(args: Namespace, outputs: tuple[str, ...] = ()) -> Problem | Rules:
    """Load the problem or the stored rules, for a command that takes either."""
    return stored.rules(args, outputs) if stored.is_json(args.file) else problem(args, outputs)


def bids(args: Namespace, subject: Problem | Rules, required: bool = False) -> Floats | None:
    """Return the bids, from whichever flag gives them, or None if there are none."""
    path, typed = args.bids_file, args.bids or args.flagged_bids
    sources = sum(map(bool, (args.bids, args.flagged_bids, args.random_bids is not None, path)))
    if sources > 1 or (required and not sources):
        raise InputError(
            f"Give the bids in one way: {len(subject.names):,} numbers, "
            + "or --random-bids SEED, " * isinstance(subject, Problem)
            + "or --bids-file PATH."
        )
    if not path and (args.bidder_column or args.bid_column):
        raise InputError("--bidder-column and --bid-column describe a file. Add --bids-file.")
    if not sources and args.missing:
        raise InputError("--missing applies to given bids. Give those, or drop it.")
    if path is not None:
        return _bids_from_file(args, subject.names)
    if args.random_bids is not None and isinstance(subject, Problem):
        return np.asarray(draw_bids(subject.priors, 1, args.random_bids)[0])
    return np.array(typed) if typed else None


def profile(args: Namespace, subject: Problem | Rules, required: bool = False) -> Floats | None:
    """As `bids`, for a command that takes only one profile."""
    found = bids(args, subject, required)
    if found is None or found.ndim == 1:
        return found
    if len(found) > 1:
        raise InputError(
            f"{args.bids_file} has {len(found):,} profiles of bids, and this command takes one. "
            "Choose its row with --where."
        )
    return np.asarray(found[0])


def unit_costs(args: Namespace) -> dict[str, Any]:
    costs: dict[str, Any] = {}
    for text in args.cost:
        name, _, numbers = (part.strip() for part in text.rpartition("="))
        try:
            listed = [float(number) for number in numbers.split(",")] if name else []
        except ValueError:
            listed = []
        if not listed:
            raise InputError(
                f"--cost takes a constraint and its unit cost, as in 'supply = 2.5'; got {text!r}."
            )
        if name in costs:
            raise InputError(f"--cost names {name!r} twice. Keep one.")
        costs[name] = listed if len(listed) > 1 else listed[0]
    return costs


def reading_options(args: Namespace) -> dict[str, Any]:
    where: dict[str, list[str]] = {}
    for test in args.where:
        if not (parts := re.fullmatch(r"\s*(.+?)\s*(!=|>=|<=|==?|>|<)(.*)", test, re.DOTALL)):
            raise InputError(
                f'--where takes a column, a sign and a value, as in "state = 30"; got {test!r}.'
            )
        where.setdefault(parts[1], []).append(parts[2].replace("==", "=") + parts[3].strip())
    options = {key: getattr(args, key) for key in ("decimal", "delimiter", "encoding", "sheet")}
    return options | {"where": where or None}


def _bids_from_file(args: Namespace, names: tuple[str, ...]) -> Floats:
    from kkt_auction.io.bids_files import read_bids

    path = args.bids_file
    if args.output and args.output.resolve() == path.resolve():
        raise InputError(f"Writing to {path} would overwrite the bids. Choose another name.")
    columns = args.bidder_column, args.bid_column
    return read_bids(path, names, bool(args.missing), columns, reading_options(args))


def result(args: Namespace, problem: Problem) -> Result:
    """By the model that was asked for, the reduced form under caps, or else profile by profile."""
    for flag in ("truthfulness", "participation"):
        if getattr(args, flag) and args.model != "gm1":
            raise InputError(f"--{flag} belongs to GM1. Add --model gm1.")
    options = dict(map(_option, args.option))
    if args.model is None:
        if isinstance(problem, CappedProblem):
            return problem.reduced_form(args.method).solve(None, args.solver, **options)
        if args.solver or options:
            flag = "--solver" if args.solver else "--option"
            raise InputError(f"{flag} belongs to the full programs. Add --model gm1 or gm2.")
        return problem.solve(args.method)
    if args.method is not None:
        raise InputError(
            "--method solves one profile at a time, and a model solves all at once. Drop --model, "
            "or choose the model's solver with --solver."
        )
    if args.ties:
        warn("A model leaves ties to its solver, so --ties has no effect with --model.")
    gm1 = args.model == "gm1"
    model = problem.gm1(args.truthfulness or "dsic", args.participation) if gm1 else problem.gm2()
    # A solver never looks at Python's signal flag, so let Ctrl-C end the process outright.
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        return model.solve(None, args.solver, **options)
    finally:
        signal.signal(signal.SIGINT, handler)


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or key in ("self", "extra", "solver", "objective"):
        raise InputError(f"--option takes a solver's setting, = and its value; got {text!r}.")
    try:
        return key, json.loads(value.lower())
    except ValueError:
        return key, value


@contextmanager
def executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(address, timeout=limits.CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one with `dask scheduler`."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=limits.CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The scheduler has no workers. Start one with `dask worker {address}`."
            ) from None
        yield client.get_executor()
