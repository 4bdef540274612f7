"""Results as CSV, and as strict JSON with a format version."""

from __future__ import annotations

from dataclasses import asdict
from itertools import compress
from pathlib import Path
from typing import Any, Literal

from kkt_auction.api.auction import Auction, indivisibility
from kkt_auction.api.exact import Exact
from kkt_auction.api.lottery import Lottery
from kkt_auction.api.outcome import Outcome, basis_of
from kkt_auction.api.plan import Plan
from kkt_auction.api.problem import Problem
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.result import Result
from kkt_auction.api.rules import Rules
from kkt_auction.api.summaries import TOTALS
from kkt_auction.bidders.priors import sells, signs
from kkt_auction.checks.certificate import Certificate
from kkt_auction.domains.domain import region_of
from kkt_auction.integrality import Integrality
from kkt_auction.io.documents import (
    CSV_OPTIONS,
    Document,
    document,
    file_text,
    to_json,
    without_formula,
)
from kkt_auction.io.proofs import claims_of, proof_text
from kkt_auction.mechanism.expectations.estimates import Estimate
from kkt_auction.mechanism.prices import ExpectedPrices
from kkt_auction.studies.explanation import Explanation
from kkt_auction.studies.frontier import Frontier
from kkt_auction.support.atomic import require_suffix, write_atomically
from kkt_auction.support.errors import InputError, advice

_COMMON = (*TOTALS, "truthfulness", "participation", "method")  # to every `Result`
_FOR_SELLERS = {"value": "cost", "bid": "ask"}


def export(result: object, path: str | Path, by: Literal["profile", "bidder"] = "profile") -> None:
    """Write a result's tables to a file, atomically.

    Parameters
    ----------
    result : Auction, Solution, ReducedSolution, Lottery, Outcome, Frontier, Plan, Backtest or Exact
        What to write. It may also be `Rules`, which `load_rules` reads back. Of an `Exact` it is
        the proof, which `kkt-auction verify` checks.
    path : str or Path
        Ends in .csv or .json; for `Rules` or an `Exact`, in .json. For a backtest, a .toml file is
        the recommended auction as a problem file. An existing file is replaced.
    by : {"profile", "bidder"}, default "profile"
        What a row stands for in the CSV file of an `Outcome`.

    Raises
    ------
    InputError
        If `result` is of another kind, the ending or `by` does not fit, or the file cannot be
        written.
    TooLargeError
        If an auction's tables are past the limits on size or time, or rules are too large to load.

    Warns
    -----
    AuctionWarning
        If rules are stored with their Parameters frozen, because the domain is not affine in them.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
    >>> import json
    >>> from pathlib import Path
    >>> ka.export(auction, "auction.json")
    >>> json.loads(Path("auction.json").read_text())["revenue"]
    2.375
    """
    if not isinstance(by, str) or by not in ("profile", "bidder"):
        raise InputError(f'by must be "profile" or "bidder"; got {by!r}.')
    text = file_text(result, path) if by == "profile" else _awards_csv(result, path)
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII can do without.
    write_atomically(
        path, text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
    )


@file_text.register
def _(exact: Exact, path: str | Path) -> str:
    require_suffix(path, ".json")
    return proof_text(exact)


@file_text.register
def _(rules: Rules, path: str | Path) -> str:
    from kkt_auction.io.rules_files import rules_text  # it loads pydantic

    require_suffix(path, ".json")
    return rules_text(rules)


@file_text.register
def _(result: Result | Outcome | Frontier | Plan, path: str | Path) -> str:
    if require_suffix(path, ".csv", ".json") == ".json":
        return to_json(with_tables(result) if isinstance(result, Result) else document(result))
    if isinstance(result, Plan):  # a name stands inside brackets, so it starts no formula
        return str(result.to_frame().rename(index="constraint[{}]".format).to_csv(**CSV_OPTIONS))
    return _interim_csv(result) if isinstance(result, ReducedSolution | Lottery) else _csv(result)


def _csv(result: Result | Outcome | Frontier) -> str:
    """Names occur only inside headers such as `payment[mill]`, so no cell can start a formula."""
    frame = result.to_frame()
    sellers = set() if isinstance(result, Frontier) else set(_about_result(result)["sellers"])

    def header(group: str, name: object) -> str:
        if name in sellers:
            group = _FOR_SELLERS.get(group, group)
        return f"{group}[{name}]".removesuffix("[]")

    if isinstance(result, Outcome | Frontier):
        index = list(frame.index.names)
    else:
        index = [header("value", name) for name in frame.index.names]
        if sellers:  # their values are minus their costs
            levels = frame.index.to_frame() * signs(result.problem.priors) + 0.0
            frame = frame.set_index([levels[name] for name in levels]) + 0.0  # and no −0.0
    columns = [c if isinstance(c, str) else header(*c) for c in frame.columns]
    return str(frame.to_csv(header=columns, index_label=index, **CSV_OPTIONS))


def _awards_csv(outcome: object, path: str | Path) -> str:
    """Write an outcome with a row for each bidder, and in a batch for each profile and bidder."""
    if not isinstance(outcome, Outcome) or Path(path).suffix.lower() != ".csv":
        raise InputError(
            "Only the CSV file of an outcome can have a row for each bidder. Give an outcome and a "
            "name that ends in .csv, or drop "
            + advice(python='by="bidder".', command_line="--by bidder.")
        )
    frame = outcome.to_frame(by="bidder").reset_index()
    frame["bidder"] = frame["bidder"].map(without_formula)
    if basis_of(outcome).market.selling.all():
        frame = frame.rename(columns=_FOR_SELLERS)
    return str(frame.to_csv(index=False, **CSV_OPTIONS))


def _interim_csv(result: Result) -> str:
    """A name stands inside `bidder[mill]`, for the same reason."""
    frame = result.to_frame().reset_index()
    frame["bidder"] = "bidder[" + frame["bidder"] + "]"
    return str(frame.to_csv(index=False, **CSV_OPTIONS))


def about(problem: Problem) -> Document:
    """What a reader must know of the problem to make sense of a result."""
    sellers = [name for name, p in zip(problem.names, problem.priors, strict=True) if sells(p)]
    return {
        "alpha": problem.alpha,
        "ties": problem.ties,
        "bidders": problem.names,
        "sellers": sellers,
    }


def _about_result(result: Any) -> Document:
    """As `about` its problem. An outcome of `Rules` has no problem, and so no α."""
    if result.problem is not None:
        return about(result.problem)
    market = basis_of(result).market
    return {"bidders": market.names, "sellers": list(compress(market.names, market.selling))}


def _fields(result: Any, kind: str, *names: str) -> Document:
    return {"kind": kind, **_about_result(result), **_members(result, *names)}


def _members(result: Any, *names: str) -> Document:
    return {name: getattr(result, name) for name in names}


def _priced(result: Any, *names: str) -> tuple[str, ...]:
    domain = (basis_of(result).market if isinstance(result, Outcome) else result.problem).domain
    return () if region_of(domain).maximiser.no_multipliers else names


def with_tables(result: Result) -> Document:
    """A result's document, with its priors, its interim rules and its own arrays."""
    content, problem = document(result), result.problem
    content["values"] = [prior.values for prior in problem.priors]
    # A lottery's document already has the "probabilities" of its auctions.
    key = "prior_probabilities" if isinstance(result, Lottery) else "probabilities"
    content[key] = [prior.probabilities for prior in problem.priors]
    if problem.joint is not None:
        content["joint"] = problem.joint.probabilities
    tables = ("tau", "allocation", "payments", *_priced(result, "psi", "kappa"))
    own = {
        "auction": ("ironed_values", "reserves", *tables),
        "solution": ("lambda_down", "lambda_up", *tables),
        "reduced form": ("virtual_values", "ironed_values"),
        "lottery": (),
    }[content["kind"]]
    return content | _members(result, "interim_allocation", "interim_payments", *own)


@document.register(object)
def _(solution: Any) -> Document:
    """A `Solution` is the default, since naming its class would import cvxpy."""
    content = _fields(
        solution, "solution", *_COMMON, "model", "extra", "caveats", "solver", "repair"
    )
    # A model leaves ties to its solver, whatever the problem's rule.
    return content | {"ties": None, "certified": solution.verify().ok}


@document.register
def _(solution: ReducedSolution) -> Document:
    content = _fields(solution, "reduced form", *_COMMON, "extra", "caveats", "gap", "rounds")
    return content | {"lottery": solution.probabilities, "certified": solution.verify().ok}


@document.register
def _(exact: Exact) -> Document:
    return {"kind": "exact", **about(exact.problem), **claims_of(exact), "exact": True}


@document.register
def _(auction: Auction) -> Document:
    content = _fields(auction, "auction", *_COMMON) | {"exact": True}
    return content | {label.replace(" ", "_"): x for label, x in indivisibility(auction).items()}


@document.register
def _(estimate: Estimate) -> Document:
    means = {name: getattr(estimate, name).mean for name in TOTALS}
    stderr = {name: getattr(estimate, name).stderr for name in TOTALS}
    return {"kind": "estimate", **asdict(estimate), **means, "exact": False, "stderr": stderr}


@document.register
def _(outcome: Outcome) -> Document:
    names = ("bids", "allocation", "payments", "cost", *_priced(outcome, "prices"), "variables")
    return _fields(outcome, "outcome", *names)


@document.register
def _(certificate: Certificate) -> Document:
    content = _members(certificate, "ok", "tolerance", "scope", "sampled", "notes")
    residuals = {name: asdict(residual) for name, residual in certificate.residuals.items()}
    return {"kind": "certificate", **content, "residuals": residuals}


@document.register
def _(prices: ExpectedPrices) -> Document:
    public = {name: value for name, value in asdict(prices).items() if not name.startswith("_")}
    return {"kind": "expected prices", "exact": prices.samples is None, **public}


@document.register
def _(verdicts: Integrality) -> Document:
    named = {name: getattr(verdicts, name) for name in ("tu", "tdi", "integral")}
    answers = {name: asdict(v) | {"answer": v.answer} for name, v in named.items()}
    return {"kind": "integrality", "system": verdicts.system, **answers}


@document.register
def _(explanation: Explanation) -> Document:
    frames = {
        "bidders": explanation.bidders.reset_index(),
        "edges": explanation.edges.reset_index(),
    }
    rows = {name: frame.to_dict("records") for name, frame in frames.items()}
    own = {"terms": explanation.terms.to_dict("index"), "reasons": explanation.reasons.to_dict()}
    return {"kind": "explanation", **rows, **own}


@document.register
def _(plan: Plan) -> Document:
    names = (
        "amounts",
        "objective",
        "gain",
        "spent",
        "gap",
        "rounds",
        "samples",
        "stderr",
        "gain_stderr",
    )
    return _fields(plan, "plan", *names) | {"exact": plan.samples is None}


@document.register
def _(frontier: Frontier) -> Document:
    return {"kind": "frontier", **asdict(frontier), "profit": frontier.profit}


@document.register
def _(lottery: Lottery) -> Document:
    content = _fields(lottery, "lottery", *_COMMON, "probabilities", "floor", "multiplier")
    return content | {"alpha": [auction.problem.alpha for auction in lottery.auctions]}
