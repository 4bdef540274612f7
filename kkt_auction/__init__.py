"""Optimal truthful auctions over convex domains, with their multipliers and certificates."""

TYPE_CHECKING = False  # not from typing, which takes a while to import
if TYPE_CHECKING:
    from typing import Any

    from kkt_auction import domains as domains
    from kkt_auction import plots as plots
    from kkt_auction.api.auction import Auction as Auction
    from kkt_auction.api.exact import Exact as Exact
    from kkt_auction.api.lottery import Lottery as Lottery
    from kkt_auction.api.model import Model as Model
    from kkt_auction.api.outcome import Outcome as Outcome
    from kkt_auction.api.plan import Plan as Plan
    from kkt_auction.api.problem import Problem as Problem
    from kkt_auction.api.reduced_form import ReducedForm as ReducedForm
    from kkt_auction.api.reduced_solution import ReducedSolution as ReducedSolution
    from kkt_auction.api.rules import Rules as Rules
    from kkt_auction.api.solution import Solution as Solution
    from kkt_auction.backtests.logs import backtest as backtest
    from kkt_auction.backtests.result import Backtest as Backtest
    from kkt_auction.bidders.joint import JointPrior as JointPrior
    from kkt_auction.bidders.priors import Costs as Costs
    from kkt_auction.bidders.priors import Prior as Prior
    from kkt_auction.bidders.scores import Scores as Scores
    from kkt_auction.checks.certificate import Certificate as Certificate
    from kkt_auction.checks.incentives import Audit as Audit
    from kkt_auction.checks.incentives import audit as audit
    from kkt_auction.domains import Domain as Domain
    from kkt_auction.integrality import Verdict as Verdict
    from kkt_auction.integrality import check_integrality as check_integrality
    from kkt_auction.integrality import check_tu as check_tu
    from kkt_auction.io.data_files import read_table as read_table
    from kkt_auction.io.exports import export as export
    from kkt_auction.io.gaslib import read_gaslib as read_gaslib
    from kkt_auction.io.problem_files import load_problem as load_problem
    from kkt_auction.io.rules_files import load_rules as load_rules
    from kkt_auction.mechanism.expectations.estimates import Estimate as Estimate
    from kkt_auction.models.chain import single_item_chain as single_item_chain
    from kkt_auction.report.page import write_report as write_report
    from kkt_auction.studies.ascending import buy_in as buy_in
    from kkt_auction.studies.frontier import Frontier as Frontier
    from kkt_auction.support.errors import AuctionError as AuctionError
    from kkt_auction.support.errors import AuctionWarning as AuctionWarning
    from kkt_auction.support.errors import InfeasibleError as InfeasibleError
    from kkt_auction.support.errors import InputError as InputError
    from kkt_auction.support.errors import NoMultipliersError as NoMultipliersError
    from kkt_auction.support.errors import NotConvexError as NotConvexError
    from kkt_auction.support.errors import SolverError as SolverError
    from kkt_auction.support.errors import TooLargeError as TooLargeError
    from kkt_auction.support.errors import UnboundedError as UnboundedError

# Every name is imported on first use. Start-up then does not wait for cvxpy or matplotlib, and
# the command line is ready for Ctrl-C before numpy loads.
_MODULES = {"domains": "domains", "plots": "plots"}
_NAMES = {
    "api.auction": "Auction",
    "api.exact": "Exact",
    "api.lottery": "Lottery",
    "api.model": "Model",
    "api.outcome": "Outcome",
    "api.plan": "Plan",
    "api.problem": "Problem",
    "api.reduced_form": "ReducedForm",
    "api.reduced_solution": "ReducedSolution",
    "api.rules": "Rules",
    "api.solution": "Solution",
    "backtests.logs": "backtest",
    "backtests.result": "Backtest",
    "bidders.joint": "JointPrior",
    "bidders.priors": "Costs Prior",
    "bidders.scores": "Scores",
    "checks.certificate": "Certificate",
    "checks.incentives": "Audit audit",
    "domains": "Domain",
    "integrality": "Verdict check_integrality check_tu",
    "io.data_files": "read_table",
    "io.exports": "export",
    "io.gaslib": "read_gaslib",
    "io.problem_files": "load_problem",
    "io.rules_files": "load_rules",
    "mechanism.expectations.estimates": "Estimate",
    "models.chain": "single_item_chain",
    "report.page": "write_report",
    "studies.ascending": "buy_in",
    "studies.frontier": "Frontier",
    "support.version": "__version__",
    "support.errors": "AuctionError AuctionWarning InfeasibleError InputError NoMultipliersError "
    "NotConvexError SolverError TooLargeError UnboundedError",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

if not TYPE_CHECKING:  # type checkers take the public names from the imports above
    __all__ = sorted({*_MODULES, *_HOMES} - {"__version__"})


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
    return list(globals()["__all__"])
