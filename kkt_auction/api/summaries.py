"""What is said of auctions and outcomes, in a terminal, a notebook or the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.setting import (
    market_of,
    rule_for,
)
from kkt_auction.bidders.priors import sample_counts, sells, stated
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.expectations import MULTISETS, Expectations, exact_seconds, quickest_way
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.estimates import Estimate, worded_estimate
from kkt_auction.mechanism.expectations.totals import fallbacks_of
from kkt_auction.mechanism.payments import reserve_solves
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.choose import FALLBACKS, METHODS, method_title
from kkt_auction.studies.caveats import decisive_samples, order_dependent_pair, twins_of
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, count_text, counted
from kkt_auction.support.errors import TooLargeError, advice
from kkt_auction.support.money import fact
from kkt_auction.support.rendering import Summary, Table, grouped

if TYPE_CHECKING:
    from kkt_auction.api.auction import Auction
    from kkt_auction.api.problem import Problem
    from kkt_auction.api.result import Result
    from kkt_auction.integrality import Integrality

TOTALS = ("objective", "revenue", "cost", "profit", "welfare")

_SUMS = {MULTISETS: f", {METHODS[MULTISETS]}", "convolution": ", and expectations by convolution"}


@dataclass
class TimeLimit:
    """The seconds that printing may still take, by the cost formulas, and what it left out."""

    left: float = field(default_factory=lambda: limits.PRINT_SECONDS)
    omitted: list[str] = field(default_factory=list)

    def covers(self, seconds: float, what: str) -> bool:
        if seconds > self.left:
            self.omitted.append(what)
            return False
        self.left -= seconds
        return True

    @property
    def notes(self) -> list[str]:
        return [f"Left out, as too slow to print: {', '.join(self.omitted)}."] * bool(self.omitted)


def solve_seconds(maximiser: Maximiser) -> float:
    """Of one solve. Branch and bound on many whole variables can take any time."""
    hard = maximiser.searches and maximiser.form.integer.sum() > limits.PRINT_WHOLE_VARIABLES
    return np.inf if hard else maximiser.effort.seconds


def total_names(problem: Problem) -> tuple[str, ...]:
    """Those of the totals that are worth showing."""
    return TOTALS if region_of(problem.domain).cost else ("objective", "revenue", "welfare")


def total_facts(result: Result) -> list[tuple[str, object]]:
    """Those totals under their labels, the objective first."""
    return [fact(name, getattr(result, name)) for name in total_names(result.problem)]


def objective_facts(result: Result, own: bool) -> list[tuple[str, object]]:
    """The same after α, or with the user's `own` objective in the place of both."""
    if own:
        return [("your objective", result.objective), *total_facts(result)[1:]]
    return [("α", result.problem.alpha), *total_facts(result)]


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
    auction: Auction, totals: Expectations | Estimate | None, seconds: float | None = None
) -> Summary:
    """`seconds` is what the exact totals would take, if they were not asked for but printed."""
    rule = auction._rule  # noqa: SLF001
    problem, maximiser, way = auction.problem, rule.maximiser, quickest_way(rule).name
    facts: list[tuple[str, object]] = [
        ("domain", problem.domain.description),
        ("profiles", count_text(problem.profiles)),
        ("method", method_title(maximiser) + _SUMS.get(way, "")),
        ("α", problem.alpha),
    ]
    facts += [("ties", "fair")] if problem.ties == "fair" else []
    if (
        isinstance(totals, Expectations)
        and maximiser.method in FALLBACKS
        and way == AllProfiles.name
    ):
        count, library = fallbacks_of(totals), METHODS[FALLBACKS[maximiser.method]]
        distinct = counted(rule.weight_vectors, "distinct profile")
        facts.append(("fell back", f"{counted(count, 'solve')} on {library}, in {distinct}"))
    notes, limit = [], TimeLimit()
    if (
        maximiser.library_only
        and maximiser.curved
        and not maximiser.checker.is_curved
        and problem.ties == "first"
    ):
        notes.append("Clarabel ends inside the optimal face, so it shares ties.")
    if isinstance(totals, Estimate):
        for name in total_names(problem):
            label, total = worded_estimate(totals, name)
            facts.append((label, f"{total} (estimate)"))
        notes.append(f"Estimated from {totals.samples:,} samples; ± is one standard error.")
    elif totals is not None:
        facts += total_facts(auction)
        known = seconds is None or "cost_of_indivisibility" in vars(auction)
        if known or limit.covers(_divisible_seconds(problem), "the cost of indivisibility"):
            facts += indivisibility(auction).items()
    elif seconds is not None and seconds <= limits.EXACT_SECONDS:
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
    each, reserves = solve_seconds(rule.maximiser), None
    if "reserves" in vars(auction) or limit.covers(reserve_solves(rule) * each, "the reserves"):
        reserves = auction.reserves
    groups = twins_of(rule) if problem.ties == "first" else []
    if groups and limit.covers(2 * len(groups) * each, "whom ties favour"):
        pair = order_dependent_pair(rule, groups, 2 * len(groups) + int(limit.left / 3 / each))
        notes += [_favour_note(problem, *pair)] if pair else []
    exact = totals if isinstance(totals, Expectations) else None
    notes += sample_notes(problem, None if exact is None else exact.interim_payments)
    tables = [_bidder_table(auction, side, exact, reserves) for side in market_of(problem).sides]
    return Summary(
        f"Optimal auction for {market_of(problem).head_count}", facts, tables, notes + limit.notes
    )


def _divisible_seconds(problem: Problem) -> float:
    if not problem.domain.is_indivisible:
        return 0
    relaxed = problem.replace(domain=problem.domain.divisible(), ties="first")
    return exact_seconds(rule_for(relaxed))


def sample_notes(problem: Problem, interim_payments: Sequence[Floats] | None) -> list[str]:
    """What to know of the revenue if priors were made from samples."""
    found = {prior: evidence for prior in problem.priors if (evidence := sample_counts(prior))}
    plain = {prior: evidence for prior, evidence in found.items() if evidence.confidence is None}
    if not found:
        return []
    if not plain:
        confidence = min(evidence.confidence or 0 for evidence in found.values())
        return [
            f"The samples were read cautiously, at {100 * confidence:.4g}% confidence. If they are "
            "independent draws of what new bidders value, then on one item or k units the "
            "revenue is really earned with that probability for each prior."
        ]
    fix = advice(
        python="Use confidence=0.95 for a cautious prior, and ka.backtest for held-out revenue.",
        command_line="Set confidence = 0.95 for a cautious prior, and see `kkt-auction backtest`.",
    )
    if all(map(sells, plain)):
        return ["The figures are in-sample: they hold if future costs are drawn from the samples."]
    notes = [f"Revenue is in-sample, and new bidders will probably pay less. {fix}"]
    if few := decisive_samples(problem.priors, problem.alpha, interim_payments):
        notes.append(
            f"Do not rely on it: most of it rests on only {few[0]:,} of the "
            f"{counted(few[1], 'sample')}."
        )
    return notes


def _bidder_table(
    auction: Auction, side: Ints, totals: Expectations | None, reserves: Floats | None
) -> Table:
    problem, shown = auction.problem, side[: limits.LISTED_ROWS].tolist()
    priors, selling = [problem.priors[i] for i in shown], sells(problem.priors[side[0]])
    sign = -1 if selling else 1
    columns: dict[str, Sequence[object]] = {
        "seller" if selling else "bidder": [problem.names[i] for i in shown],
        "costs" if selling else "values": [len(prior) for prior in priors],
        "range": [f"{grouped(stated(p).min())} to {grouped(stated(p).max())}" for p in priors],
        "ironed": [
            np.count_nonzero(np.append(auction.tau[i], 0) + np.append(0, auction.tau[i]))
            for i in shown
        ],
    }
    # In a market with sellers, often nobody can trade alone.
    if reserves is not None and not (
        any(map(sells, problem.priors)) and np.isnan(reserves[shown]).all()
    ):
        columns["highest winning ask" if selling else "reserve"] = list(sign * reserves[shown])
    if totals is not None:
        columns |= mean_columns(auction, shown)
    return Table.of_columns(columns, omitted=len(side) - len(shown))


def mean_columns(result: Result, shown: list[int]) -> dict[str, Sequence[object]]:
    """The name, expected allocation and payment of these bidders, who all buy or all sell."""
    priors, won, paid = result.problem.priors, result.interim_allocation, result.interim_payments
    selling = sells(priors[shown[0]])
    label, sign = ("is paid on average", -1) if selling else ("expected payment", 1)
    return {
        "seller" if selling else "bidder": [result.problem.names[i] for i in shown],
        "expected allocation": [priors[i].probabilities @ won[i] for i in shown],
        label: [sign * priors[i].probabilities @ paid[i] for i in shown],
    }


def _favour_note(problem: Problem, first: int, second: int) -> str:
    fair = advice(python='ties="fair"', command_line="--ties fair")
    if problem.domain.is_indivisible:
        draw = advice(python="outcome.draw(seed)", command_line="`kkt-auction run --draw SEED`")
        fair = f"the divisible domain, if that is integral, with {fair} and {draw}"
    return (
        f"Ties go to whoever is listed first, so {problem.names[first]!r} is favoured over the "
        f"identical {problem.names[second]!r}. To treat them alike, use {fair}."
    )


def integrality_summary(verdicts: Integrality) -> Summary:
    labels = {
        "totally unimodular": verdicts.tu,
        "totally dual integral": verdicts.tdi,
        "integral": verdicts.integral,
    }
    return Summary(
        "Integrality", [(label, str(v)) for label, v in labels.items()], notes=[verdicts.system]
    )
