"""Optimal truthful auctions over convex domains, with their multipliers and certificates."""

TYPE_CHECKING = False  # not from typing, which takes a while to import
if TYPE_CHECKING:
    from typing import Any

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
    from kkt_auction.integrality import Verdict, check_integrality, check_tu
    from kkt_auction.io.exports import export
    from kkt_auction.io.gaslib import read_gaslib
    from kkt_auction.io.problem_files import load_problem
    from kkt_auction.io.tables import read_table
    from kkt_auction.models import Model, Solution, single_item_chain
    from kkt_auction.networks.ascending import buy_in
    from kkt_auction.outcomes import Outcome
    from kkt_auction.priors import Prior
    from kkt_auction.problem import Problem
    from kkt_auction.report import plots
    from kkt_auction.report.page import write_report

__version__ = "0.1.0"

# Every name is imported on first use. Start-up then does not wait for cvxpy or matplotlib, and
# the command line is ready for Ctrl-C before numpy loads.
_MODULES = {"domains": "domains", "plots": "report.plots"}
_HOMES = {
    "Auction": "auction",
    "AuctionError": "errors",
    "AuctionWarning": "errors",
    "Audit": "checks.incentives",
    "Certificate": "checks.certificate",
    "Domain": "domains",
    "Estimate": "expectations.sampling",
    "Frontier": "frontier",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Lottery": "frontier",
    "Model": "models",
    "NoMultipliersError": "errors",
    "NotConvexError": "errors",
    "Outcome": "outcomes",
    "Prior": "priors",
    "Problem": "problem",
    "Solution": "models",
    "SolverError": "errors",
    "TooLargeError": "errors",
    "UnboundedError": "errors",
    "Verdict": "integrality",
    "audit": "checks.incentives",
    "buy_in": "networks.ascending",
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


def __getattr__(name: str) -> "Any":
    from importlib import import_module

    if name in _MODULES:
        found = import_module(f"{__name__}.{_MODULES[name]}")
    elif name in _HOMES:
        found = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return __all__
