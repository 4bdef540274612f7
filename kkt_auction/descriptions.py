"""What the summaries of an auction and of an outcome say."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.arrays import count_text, counted
from kkt_auction.audience import advice
from kkt_auction.errors import TooLargeError
from kkt_auction.expectations.exact import MAX_SECONDS
from kkt_auction.plain_text import verbatim
from kkt_auction.summary import Summary, Table, cell

if TYPE_CHECKING:
    from kkt_auction.auction import Auction
    from kkt_auction.expectations.sampling import Estimate
    from kkt_auction.outcomes import Outcome
    from kkt_auction.problem import Problem

_QUICK_SECONDS = 3.0  # printing computes nothing that takes longer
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
    """On an indivisible domain whose objective is at hand, what insisting on whole units costs."""
    if not auction.problem.domain.is_indivisible or auction._exact_seconds > _QUICK_SECONDS:
        return {}
    try:
        cost = auction.cost_of_indivisibility
    except TooLargeError:
        return {}
    return {"divisible objective": auction.objective + cost, "cost of indivisibility": cost}


def auction_summary(auction: Auction, estimate: Estimate | None = None) -> Summary:
    problem, maximiser = auction.problem, auction._maximiser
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
            np.count_nonzero(np.append(b.tau, 0) + np.append(0, b.tau))
            for b in auction._bidders[:_BIDDERS]
        ],
    }
    if 10 * len(problem.priors) * maximiser.seconds <= _QUICK_SECONDS:
        columns["reserve"] = list(auction.reserves[:_BIDDERS])
    notes = []
    if estimate is not None:
        facts += [(name, f"{getattr(estimate, name)} (estimate)") for name in TOTALS]
        notes.append(f"Estimated from {estimate.samples:,} samples; ± is one standard error.")
    elif auction._exact_seconds <= _QUICK_SECONDS:
        facts += [(name, getattr(auction, name)) for name in TOTALS]
        facts += indivisibility(auction).items()
        for label, rules in (
            ("allocation", auction.interim_allocation),
            ("payment", auction.interim_payments),
        ):
            columns[f"expected {label}"] = [
                p.probabilities @ rule for p, rule in zip(priors, rules, strict=False)
            ]
    elif auction._exact_seconds <= MAX_SECONDS:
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
