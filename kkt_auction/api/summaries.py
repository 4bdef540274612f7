"""What is said of auctions and outcomes, in a terminal, a notebook or the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.frames import entry_columns
from kkt_auction.checks.price_ranges import PriceRange
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.mechanism.sampling import Estimate
from kkt_auction.support import limits
from kkt_auction.support.arrays import Named, count_text, counted
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import TooLargeError
from kkt_auction.support.plain_text import verbatim
from kkt_auction.support.rendering import Summary, Table, cell

if TYPE_CHECKING:
    from kkt_auction.api.auction import Auction
    from kkt_auction.api.outcome import Outcome
    from kkt_auction.api.problem import Problem
    from kkt_auction.integrality import Integrality

_BIDDERS = 200
TOTALS = ("objective", "revenue", "welfare")


@verbatim()
def labels(problem: Problem) -> dict[str, str]:
    """Prices' entries with the edge or bidder they belong to, as in "capacity[3] (hub → city)"."""
    network, shapes = problem.domain.network, problem.domain.maximiser.form.named
    owners: dict[str, Sequence[object]] = {}
    if "demand" in shapes and shapes["demand"].shape == (len(problem.names),):
        owners["demand"] = problem.names
    if network is not None:
        owners |= {"capacity": network.edges, "reverse_capacity": network.edges}
    return {
        f"{name}[{j}]": f"{name}[{j}] ({owner})"
        for name in owners
        for j, owner in enumerate(owners[name])
    }


def indivisibility(auction: Auction) -> dict[str, float]:
    """On an indivisible domain, what insisting on whole units costs."""
    if not auction.problem.domain.is_indivisible:
        return {}
    try:
        cost = auction.cost_of_indivisibility
    except TooLargeError:
        return {}
    return {"divisible objective": auction.objective + cost, "cost of indivisibility": cost}


def auction_summary(
    auction: Auction, totals: Expectations | Estimate | None, seconds: float = 0
) -> Summary:
    """Without `totals`, `seconds` is what the exact ones would take."""
    problem, maximiser = auction.problem, auction.problem.domain.maximiser
    facts: list[tuple[str, object]] = [
        ("domain", problem.domain.description),
        ("profiles", count_text(problem.profiles)),
        ("method", maximiser.method),
        ("α", problem.alpha),
    ]
    priors = problem.priors[:_BIDDERS]
    columns: dict[str, list[object]] = {
        "bidder": list(problem.names[:_BIDDERS]),
        "values": [len(prior) for prior in priors],
        "range": [f"{cell(prior.values[0])} to {cell(prior.values[-1])}" for prior in priors],
        "ironed": [
            np.count_nonzero(np.append(tau, 0) + np.append(0, tau))
            for tau in auction.tau[:_BIDDERS]
        ],
    }
    if 10 * len(problem.priors) * maximiser.seconds <= limits.PRINT_SECONDS:
        columns["reserve"] = list(auction.reserves[:_BIDDERS])
    notes = []
    if isinstance(totals, Estimate):
        facts += [(name, f"{getattr(totals, name)} (estimate)") for name in TOTALS]
        notes.append(f"Estimated from {totals.samples:,} samples; ± is one standard error.")
    elif totals is not None:
        facts += [(name, getattr(auction, name)) for name in TOTALS]
        facts += indivisibility(auction).items()
        for label, rules in (
            ("allocation", auction.interim_allocation),
            ("payment", auction.interim_payments),
        ):
            columns[f"expected {label}"] = [
                p.probabilities @ rule for p, rule in zip(priors, rules, strict=False)
            ]
    elif seconds <= limits.EXACT_SECONDS:
        notes.append(
            "Expectations take a while here. "
            + advice(
                python="Ask for .revenue, or use estimate().",
                command_line="Use --samples for an estimate.",
            )
        )
    else:
        notes.append(
            "Exact expectations are out of reach at this size. "
            + advice(python="Use estimate().", command_line="Use --samples for an estimate.")
        )
    if maximiser.no_multipliers and not problem.domain.is_indivisible:
        notes.append(maximiser.no_multipliers)
    rows = list(zip(*columns.values(), strict=True))
    table = Table(list(columns), rows, omitted=len(problem.priors) - len(priors))
    title = f"Optimal auction for {counted(len(problem.priors), 'bidder')}"
    return Summary(title, facts, [table], notes)


def outcome_summary(outcome: Outcome) -> Summary:
    names = outcome.problem.names
    if outcome.bids.ndim == 2:
        totals = (outcome.allocation.sum(axis=1), outcome.payments.sum(axis=1))
        winners = np.count_nonzero(outcome.allocation, axis=1)
        rows = list(zip(range(_BIDDERS), winners, *totals, strict=False))
        header = ("profile", "winners", "total allocation", "total payment")
        return Summary(
            f"Outcomes of {counted(len(winners), 'profile')}",
            facts=[("payments", float(outcome.payments.sum()))],
            tables=[Table(header, rows, omitted=len(winners) - len(rows))],
        )
    weights = ["abstains" if np.isinf(weight) else weight for weight in outcome.weights]
    listed = zip(names, outcome.bids, weights, outcome.allocation, outcome.payments, strict=True)
    # In a long list, the winners are what one looks for.
    bidders = sorted(listed, key=lambda row: len(names) > 20 and row[3] == 0)
    table = Table(("bidder", "bid", "ironed virtual value", "allocation", "payment"), bidders)
    return Summary("Outcome", [("payments", float(outcome.payments.sum()))], [table])


def prices_summary(outcome: Outcome, ranges: Named[PriceRange] | None) -> Summary:
    """The constraints that have a price at one profile, and on a linear domain their ranges."""
    maximiser = outcome.problem.domain.maximiser
    known, columns = labels(outcome.problem), entry_columns(outcome.prices, 1, 0)
    prices = {known.get(name, name): column[0] for name, column in columns.items()}
    header, notes = ["constraint", "price"], []
    if ranges is None:
        floor = maximiser.tolerance * max(map(abs, prices.values()))
        rows: list[list[object]] = [[name, p] for name, p in prices.items() if abs(p) > floor]
    else:
        low, high = (
            np.concatenate([getattr(r, end).ravel() for r in ranges.values()])
            for end in ("low", "high")
        )
        rows = [
            [name, price, "unique" if least == most else f"{cell(least)} to {cell(most)}"]
            for (name, price), least, most in zip(prices.items(), low, high, strict=True)
            if least or most
        ]
        header.append("over all optimal duals")
    if len(rows) < len(prices):
        notes.append(f"Not listed, with price 0: {len(prices) - len(rows):,} of {len(prices):,}.")
    return Summary("Binding constraints", tables=[Table(header, rows)] if rows else [], notes=notes)


def integrality_summary(verdicts: Integrality) -> Summary:
    labels = {
        "totally unimodular": verdicts.tu,
        "totally dual integral": verdicts.tdi,
        "integral": verdicts.integral,
    }
    return Summary(
        "Integrality", [(label, str(v)) for label, v in labels.items()], notes=[verdicts.system]
    )
