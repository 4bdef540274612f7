"""Optimal truthful auctions over convex domains, with their multipliers and certificates."""

TYPE_CHECKING = False  # not from typing, which takes a while to import
if TYPE_CHECKING:
    from typing import Any

    from kkt_auction import domains
    from kkt_auction.api.auction import Auction
    from kkt_auction.api.backtest import Backtest
    from kkt_auction.api.lottery import Lottery
    from kkt_auction.api.model import Model
    from kkt_auction.api.outcome import Outcome
    from kkt_auction.api.problem import Problem
    from kkt_auction.api.reduced_form import ReducedForm
    from kkt_auction.api.reduced_solution import ReducedSolution
    from kkt_auction.api.solution import Solution
    from kkt_auction.bidders.joint import JointPrior
    from kkt_auction.bidders.priors import Costs, Prior
    from kkt_auction.checks.certificate import Certificate
    from kkt_auction.checks.incentives import Audit, audit
    from kkt_auction.domains import Domain
    from kkt_auction.integrality import Verdict, check_integrality, check_tu
    from kkt_auction.io.data_files import read_table
    from kkt_auction.io.exports import export
    from kkt_auction.io.gaslib import read_gaslib
    from kkt_auction.io.logs import backtest
    from kkt_auction.io.problem_files import load_problem
    from kkt_auction.mechanism.sampling import Estimate
    from kkt_auction.models.chain import single_item_chain
    from kkt_auction.report import plots
    from kkt_auction.report.page import write_report
    from kkt_auction.studies.ascending import buy_in
    from kkt_auction.studies.frontier import Frontier
    from kkt_auction.support.errors import (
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

# Every name is imported on first use. Start-up then does not wait for cvxpy or matplotlib, and
# the command line is ready for Ctrl-C before numpy loads.
_MODULES = {"domains": "domains", "plots": "report.plots"}
_HOMES = {
    "__version__": "support.version",
    "Auction": "api.auction",
    "AuctionError": "support.errors",
    "AuctionWarning": "support.errors",
    "Audit": "checks.incentives",
    "Backtest": "api.backtest",
    "Certificate": "checks.certificate",
    "Costs": "bidders.priors",
    "Domain": "domains",
    "Estimate": "mechanism.sampling",
    "Frontier": "studies.frontier",
    "InfeasibleError": "support.errors",
    "InputError": "support.errors",
    "JointPrior": "bidders.joint",
    "Lottery": "api.lottery",
    "Model": "api.model",
    "NoMultipliersError": "support.errors",
    "NotConvexError": "support.errors",
    "Outcome": "api.outcome",
    "Prior": "bidders.priors",
    "Problem": "api.problem",
    "ReducedForm": "api.reduced_form",
    "ReducedSolution": "api.reduced_solution",
    "Solution": "api.solution",
    "SolverError": "support.errors",
    "TooLargeError": "support.errors",
    "UnboundedError": "support.errors",
    "Verdict": "integrality",
    "audit": "checks.incentives",
    "backtest": "io.logs",
    "buy_in": "studies.ascending",
    "check_integrality": "integrality",
    "check_tu": "integrality",
    "export": "io.exports",
    "load_problem": "io.problem_files",
    "read_gaslib": "io.gaslib",
    "read_table": "io.data_files",
    "single_item_chain": "models.chain",
    "write_report": "report.page",
}

__all__ = [
    "Auction",
    "AuctionError",
    "AuctionWarning",
    "Audit",
    "Backtest",
    "Certificate",
    "Costs",
    "Domain",
    "Estimate",
    "Frontier",
    "InfeasibleError",
    "InputError",
    "JointPrior",
    "Lottery",
    "Model",
    "NoMultipliersError",
    "NotConvexError",
    "Outcome",
    "Prior",
    "Problem",
    "ReducedForm",
    "ReducedSolution",
    "Solution",
    "SolverError",
    "TooLargeError",
    "UnboundedError",
    "Verdict",
    "audit",
    "backtest",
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
