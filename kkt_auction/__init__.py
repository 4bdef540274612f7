"""Optimal truthful auctions over convex domains, with their multipliers and certificates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kkt_auction import domains
from kkt_auction.auction import Auction
from kkt_auction.checks.certificate import Certificate
from kkt_auction.checks.incentives import Audit, audit
from kkt_auction.domains import Domain
from kkt_auction.errors import (
    AuctionError,
    AuctionWarning,
    InfeasibleError,
    InputError,
    NoMultipliersError,
    NotConvexError,
    SolverError,
    TooLargeError,
    UnboundedError,
)
from kkt_auction.expectations.sampling import Estimate
from kkt_auction.frontier import Frontier, Lottery
from kkt_auction.networks.ascending import buy_in
from kkt_auction.outcomes import Outcome
from kkt_auction.priors import Prior
from kkt_auction.problem import Problem

if TYPE_CHECKING:
    from kkt_auction.integrality import Verdict, check_integrality, check_tu
    from kkt_auction.io.exports import export
    from kkt_auction.io.gaslib import read_gaslib
    from kkt_auction.io.problem_files import load_problem
    from kkt_auction.io.tables import read_table
    from kkt_auction.models import Model, Solution, single_item_chain
    from kkt_auction.report import plots
    from kkt_auction.report.page import write_report

__version__ = "0.1.0"

# Imported on first use, so that start-up does not wait for cvxpy, pydantic or matplotlib.
_LAZY = {
    "Model": "models",
    "Solution": "models",
    "Verdict": "integrality",
    "check_integrality": "integrality",
    "check_tu": "integrality",
    "export": "io.exports",
    "load_problem": "io.problem_files",
    "read_gaslib": "io.gaslib",
    "read_table": "io.tables",
    "single_item_chain": "models",
    "write_report": "report.page",
}

__all__ = [
    "Auction",
    "AuctionError",
    "AuctionWarning",
    "Audit",
    "Certificate",
    "Domain",
    "Estimate",
    "Frontier",
    "InfeasibleError",
    "InputError",
    "Lottery",
    "Model",
    "NoMultipliersError",
    "NotConvexError",
    "Outcome",
    "Prior",
    "Problem",
    "Solution",
    "SolverError",
    "TooLargeError",
    "UnboundedError",
    "Verdict",
    "audit",
    "buy_in",
    "check_integrality",
    "check_tu",
    "domains",
    "export",
    "load_problem",
    "plots",
    "read_gaslib",
    "read_table",
    "single_item_chain",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("kkt_auction.report.plots")
    if name in _LAZY:
        return getattr(import_module(f"kkt_auction.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'kkt_auction' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
