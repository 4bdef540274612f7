"""What an auction earns, in plain sentences, beside what else could be run."""

from __future__ import annotations

from collections.abc import Mapping

from kkt_auction.api.auction import Auction
from kkt_auction.api.problem import Problem
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.summaries import sample_notes
from kkt_auction.bidders.priors import sells
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.mechanism.sampling import Estimate
from kkt_auction.report.numbers import short
from kkt_auction.report.parts import Lead
from kkt_auction.support import limits
from kkt_auction.support.errors import TooLargeError
from kkt_auction.support.money import fact
from kkt_auction.support.rendering import Summary, aligned, grouped

_TOTALS = ("revenue", "cost", "profit")
_SAME = 1e-6  # of an amount: a smaller difference does not show in its six digits


def auction_earnings(
    auction: Auction, totals: Expectations | Estimate, compared: Summary | None
) -> Lead:
    problem = auction.problem
    if isinstance(totals, Estimate):
        amounts = {name: getattr(totals, name).mean for name in _TOTALS}
        error = grouped(float(f"{totals.profit.stderr:.2g}"))
        sentences, payments = [f"That is an estimate, with a standard error of {error}."], None
    else:
        amounts = {name: getattr(totals, name) for name in _TOTALS}
        sentences, payments = [], totals.interim_payments
    if compared is None:
        sentences.append("The usual formats are left out: they would take too long to work out.")
    else:
        sentences += _against(problem, amounts["profit"], compared)
    return _lead(problem, amounts, sentences, sample_notes(problem, payments), compared)


def lottery_earnings(solution: ReducedSolution) -> Lead:
    """The usual formats ignore caps, so the measure here is the optimum without them."""
    problem, amounts = solution.problem, {name: getattr(solution, name) for name in _TOTALS}
    priors = dict(zip(problem.names, problem.priors, strict=True))
    free = Problem(priors, problem.domain, problem.alpha, problem.ties).solve()
    try:
        profit = free.expectations(max_seconds=limits.REPORT_COMPARE_SECONDS).profit
        verb = "cost" if profit < 0 else "earn"
        sentences = [f"With no budgets or quotas, the optimum would {verb} {grouped(abs(profit))}."]
    except TooLargeError:
        sentences = []
    return _lead(problem, amounts, sentences, sample_notes(problem, solution.interim_payments))


def _lead(
    problem: Problem,
    amounts: Mapping[str, float],
    sentences: list[str],
    caveats: list[str],
    table: Summary | None = None,
) -> Lead:
    profit, revenue, cost = amounts["profit"], amounts["revenue"], amounts["cost"]
    verb, first = "costs" if profit < 0 else "earns", []
    if problem.domain.cost:
        paid = "paid out" if revenue < 0 else "taken in"
        first.append(
            f"That nets {grouped(abs(revenue))} {paid} against a "
            f"{'benefit' if cost < 0 else 'cost'} of {grouped(abs(cost))}."
        )
    elif len(set(map(sells, problem.priors))) == 2:
        first.append("Buyers' payments are counted net of what sellers are paid.")
    if problem.alpha < 1:
        own = "profit" if problem.domain.cost else "revenue"
        sentences = [
            *sentences,
            f"With α = {grouped(problem.alpha)}, welfare has {short(100 - 100 * problem.alpha)}% "
            f"of the weight in the objective, and {own} the rest.",
        ]
    statement = f"It {verb} {grouped(abs(profit))} per auction, on average."
    return Lead(f"What it {verb}", statement, [*first, *sentences], caveats, table)


def _against(problem: Problem, profit: float, compared: Summary) -> list[str]:
    """The margin over the best of the other rows."""
    name = "profit" if problem.domain.cost else "revenue"
    (label, own), table = fact(name, profit), compared.tables[0]
    if label not in table.header or len(table.rows) < 2:
        return []
    column, outlay = list(table.header).index(label), label != name
    others = {str(row[0]): float(str(row[column])) for row in table.rows[1:]}
    best = (min if outlay else max)(others, key=others.__getitem__)
    rival = f"{best}, the best of the usual formats" if len(others) > 1 else best
    gap = own - others[best]
    if abs(gap) <= _SAME * abs(own):
        return [f"That is the same as under {rival}."]
    shown = aligned([own, abs(gap)])[1]
    share = f" ({short(100 * abs(gap) / others[best], 2)}%)" if others[best] > 0 else ""
    return [f"That is {shown}{share} {'more' if gap > 0 else 'less'} than under {rival}."]
