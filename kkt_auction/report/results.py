"""What the summaries of an auction and of an outcome say."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.arrays import Named, count_text
from kkt_auction.errors import TooLargeError
from kkt_auction.expectations.exact import MAX_SECONDS
from kkt_auction.report.summary import Summary, Table, cell
from kkt_auction.tables import price_columns

if TYPE_CHECKING:
    from kkt_auction.auction import Auction
    from kkt_auction.checks.price_ranges import PriceRange
    from kkt_auction.expectations.sampling import Estimate
    from kkt_auction.integrality import Integrality
    from kkt_auction.outcomes import Outcome

_QUICK_SECONDS = 3.0  # printing computes nothing that takes longer
_SAMPLING_SECONDS = 10.0
_BIDDERS = 200
TOTALS = ("objective", "revenue", "welfare")


def exact_or_estimate(
    auction: Auction, executor: Executor | None = None, seed: int = 0
) -> Estimate | None:
    """Compute the exact expectations if they are within reach, and else return an estimate."""
    try:
        auction.expectations(executor)
    except TooLargeError:
        samples = np.clip(_SAMPLING_SECONDS / auction._maximiser.seconds, 200, 100_000)
        return auction.estimate(int(samples), seed, executor)
    return None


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
        notes.append("Expectations take a while here. Ask for .revenue, or use estimate().")
    else:
        notes.append("Exact expectations are out of reach at this size. Use estimate().")
    if maximiser.no_multipliers and not problem.domain.is_indivisible:
        notes.append(maximiser.no_multipliers)
    rows = list(zip(*columns.values(), strict=True))
    table = Table(list(columns), rows, omitted=len(problem.priors) - len(priors))
    count = len(problem.priors)
    return Summary(
        f"Optimal auction for {count:,} bidder{'s' * (count > 1)}", facts, [table], notes
    )


def outcome_summary(outcome: Outcome) -> Summary:
    names = outcome.problem.names
    if outcome.bids.ndim == 2:
        totals = (outcome.allocation.sum(axis=1), outcome.payments.sum(axis=1))
        winners = np.count_nonzero(outcome.allocation, axis=1)
        rows = list(zip(range(_BIDDERS), winners, *totals, strict=False))
        header = ("profile", "winners", "total allocation", "total payment")
        return Summary(
            f"Outcomes of {len(winners):,} profiles",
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
    prices = {name: column[0] for name, column in price_columns(outcome.prices, 1, 0).items()}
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
        notes.append(
            f"The other {len(prices) - len(rows):,} of {len(prices):,} constraints have price 0."
        )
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
