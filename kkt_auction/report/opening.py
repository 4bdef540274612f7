"""The panels that open a report: what to do and what it earns, in sentences true of the domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kkt_auction.api.auction import Auction
from kkt_auction.api.lottery import Lottery
from kkt_auction.api.problem import Problem
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.result import Result, rule_of, why_incomparable, workings_of
from kkt_auction.api.summaries import sample_notes
from kkt_auction.bidders.levels import Levels
from kkt_auction.bidders.priors import sells
from kkt_auction.domains.domain import Domain, region_of
from kkt_auction.mechanism.expectations import Expectations, exact_seconds, expectations
from kkt_auction.mechanism.expectations.estimates import Estimate
from kkt_auction.report.canvas import side_of
from kkt_auction.report.parts import Panel
from kkt_auction.report.scales import short
from kkt_auction.solvers.ranking import Ranks
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, counted
from kkt_auction.support.money import fact
from kkt_auction.support.rendering import Summary, aligned, grouped, threshold

_HEADING = "What to do"
_TIES = {"first": "A tie goes to whoever is listed first.", "fair": "Ties are shared evenly."}
_CAPS = {"budgets": "Budgets cap each payment", "quotas": "Quotas cap the expected award"}
_TRUTHFUL = "Then nobody gains by misreporting."
_SAME = 1e-6  # of an amount: a smaller difference does not show in its six digits
_LISTED = 5  # more amounts than this are given as a range


def auction_instructions(auction: Auction) -> Panel:
    problem, rule = auction.problem, rule_of(auction)
    maximiser, reserves = region_of(problem.domain).maximiser, _reserves(auction)
    if reserves is not None and np.isnan(reserves).all():
        reason = "No bid or ask that the priors allow is worth taking."
        return Panel(_HEADING, "Award nothing.", [reason])
    ranks = maximiser.ranks if len(set(map(sells, problem.priors))) == 1 else None
    by_bid = bool(ranks) and _alike(rule.bidders)
    sides = set(map(sells, problem.priors))
    statement = (
        award_by_rank(ranks, True in sides, by_bid)
        if ranks
        else award_by_total(problem.domain, sides)
    )
    sentences = []
    if reserves is not None and len(set(reserves)) == 1:
        selling = sells(problem.priors[0])
        limit = "Refuse asks above" if selling else "Set a reserve of"
        amount = side_of(problem.priors[0]).sign * reserves[0] + 0.0
        statement = f"{limit} {threshold(amount, up=selling)}. {statement}"
    elif reserves is not None:
        sentences += _own_reserves(problem, reserves)
    sentences += [_rounding(problem)]
    sentences += _pools(rule.bidders[0], reserves) if by_bid else [_score(problem)]
    if ranks and len(problem.priors) > 1:
        sentences[-1] += f" {_TIES[problem.ties]}"
    whole = wins_one_unit(problem.domain, ranks, problem.ties == "fair")
    return Panel(_HEADING, statement, [*sentences, f"{payment_rule(sides, whole)} {_TRUTHFUL}"])


def lottery_instructions(lottery: Lottery) -> list[Panel]:
    """The draw, and then each auction's own instructions."""
    panels = list(map(auction_instructions, lottery.auctions))
    verb = "cost at most" if lottery.floor < 0 else "earn at least"
    aim = f"It has the most welfare of all auctions that {verb} {grouped(abs(lottery.floor))}."
    if len(panels) == 1:
        return [replace(panels[0], sentences=[*panels[0].sentences, aim])]
    headings = [f"With probability {grouped(chance)}" for chance in lottery.probabilities]
    draw = Panel(_HEADING, "Each time, draw one of the two auctions below, and run it.", [aim])
    return [draw, *(replace(panel, heading=h) for panel, h in zip(panels, headings, strict=True))]


def table_instructions(result: Result, caveats: Sequence[str]) -> Panel:
    """For a solved model, whose rule is its tables."""
    when = {True: "whatever the others bid", False: "in expectation over the others' bids"}
    sentences = [
        f"{_rounding(result.problem)} A bid beyond the prior has no row in the tables.",
        f"The truth is best {when[result.truthfulness == 'dsic']}.",
        f"Taking part pays {when[result.participation == 'ex_post']}.",
    ]
    statement = "Look up the awards and payments in the solution's exported tables."
    return Panel(_HEADING, statement, sentences, caveats)


def reduced_instructions(solution: ReducedSolution) -> Panel:
    problem, rules = solution.problem, len(solution.probabilities)
    caps = {
        name: amounts
        for name, amounts in workings_of(solution).reduced.program.caps.items()
        if np.isfinite(amounts).any()
    }
    limited = [*caps, *["extra constraints"] * any(name not in caps for name in solution.extra)]
    kept = f", adjusted to keep within the {' and '.join(limited)}" if limited else ""
    statement = f"Award by score{kept}."
    sentences = [f"{_CAPS[name]}: {_amounts(problem.names, cap)}." for name, cap in caps.items()]
    net = ", less the cost" if region_of(problem.domain).cost else ""
    draw = f"For each auction, draw one of {counted(rules, 'rule')} by lottery. " * (rules > 1)
    sentences.append(
        f"{draw}The rule scores each bid by its ironed Lagrangian virtual value, and picks the "
        f"feasible awards with the highest total score{net}."
    )
    if solution.truthfulness == "dsic":
        sentences.append(
            f"{payment_rule(set(map(sells, problem.priors)), whole=False)} {_TRUTHFUL}"
        )
    return Panel(_HEADING, statement, sentences, solution.caveats)


def _reserves(auction: Auction) -> Floats | None:
    """None unless a bid that cannot win alone can never win, which makes it a true reserve."""
    problem, maximiser = auction.problem, region_of(auction.problem.domain).maximiser
    quick = (
        10 * len(problem.priors) * rule_of(auction).maximiser.effort.seconds <= limits.PRINT_SECONDS
    )
    one_side = len(set(map(sells, problem.priors))) == 1
    plain = maximiser.downward_closed and region_of(problem.domain).cost.form is None
    return auction.reserves if quick and one_side and plain else None


def _alike(bidders: Sequence[Levels]) -> bool:
    """Do all score a bid alike, so that the order of the scores is that of the bids?"""
    first = bidders[0]
    return all(
        np.array_equal(other.values, first.values) and np.array_equal(other.net, first.net)
        for other in set(bidders)
    )


def award_by_rank(ranks: Ranks, selling: bool, by_bid: bool) -> str:
    """Who gets what, from the rates alone, so that it is true however the domain was written."""
    rates = ranks.rates[ranks.rates > 0]
    verb, to, who = ("Buy", "from", "seller") if selling else ("Sell", "to", "bidder")
    end = "lowest" if selling else "highest"
    best = f"{end} {('ask' if selling else 'bid') if by_bid else 'score'}"
    if not len(rates):
        return "Award nothing."
    each, total = float(rates[0]), float(rates.sum())
    if len(rates) == 1:
        lot = "the item" if ranks.optional else "one unit"
        lot = lot if each == 1 else f"all {grouped(each)} units"
        return f"{verb} {lot} {to} the {who} with the {best}."
    if rates[-2] < each or (len(rates) == 2 and rates[-1] < each and not selling):
        amounts = [grouped(rate) for rate in rates.tolist()]
        if len(amounts) > _LISTED:
            amounts[_LISTED - 2 : -1] = ["…"]
        listed = f"{', '.join(amounts[:-1])} and {amounts[-1]}"
        return f"Give the best position to the {best}, and so on down. They hold {listed}."
    if ranks.optional and rates[-1] == each and len(rates) == len(ranks.rates):
        amount = "one unit" if each == 1 else f"{grouped(each)} units"
        return f"{verb} {amount} {to} everyone who meets the {'limit' if selling else 'reserve'}."
    many = f"{'up to' if ranks.optional else 'exactly'} {grouped(total)} units"
    share = "one each" if each == 1 else f"{grouped(each)} each"
    rest = (
        f" The last of them gets the remaining {grouped(float(rates[-1]))}."
        if rates[-1] < each
        else ""
    )
    return f"{verb} {many}, {share}, {to} the {who}s with the {best}s.{rest}"


def award_by_total(domain: Domain, selling: set[bool], whose: str = "your own") -> str:
    """Who gets what on any domain. `selling` holds True if anyone sells, and False if any buys."""
    net = ", less the cost" if region_of(domain).cost else ""
    if len(selling) == 2:
        return f"Make the trades in which buyers' scores exceed sellers' by the most{net}."
    if True in selling:
        net = f", counting {whose} cost or benefit" if region_of(domain).cost else ""
        return f"Buy the feasible mix of offers with the lowest total score{net}."
    if region_of(domain).maximiser.method == "sum":
        bar = "the cost" if region_of(domain).cost else "0"
        return f"Serve everyone if the scores add up to more than {bar}, and nobody if to less."
    if region_of(domain).network is not None:
        return f"Of the requests, grant the shares that fit the network and score most{net}."
    shares = "shares"
    if domain.is_indivisible:
        whole = region_of(domain).maximiser.form.integer[: domain.n].all()
        shares = "whole awards" if whole else "awards"
    return f"Pick the feasible {shares} with the highest total score{net}."


def _own_reserves(problem: Problem, reserves: Floats) -> list[str]:
    selling, never = sells(problem.priors[0]), np.flatnonzero(np.isnan(reserves))
    limit = "Refuse asks above each seller's limit" if selling else "Give each bidder a reserve"
    amounts = side_of(problem.priors[0]).sign * reserves + 0.0
    sentence = f"{limit}: {_amounts(problem.names, amounts, up=selling)}."
    if len(never):
        who = problem.names[never[0]] if len(never) == 1 else f"any of {len(never):,} others"
        sentence += f" Award nothing to {who}."
    return [sentence]


def _amounts(names: Sequence[str], amounts: Floats, up: bool = False) -> str:
    """Who has which finite amount. Those who share one are named together."""
    groups: dict[float, list[str]] = {}
    for name, amount in zip(names, amounts.tolist(), strict=True):
        if np.isfinite(amount):
            groups.setdefault(amount, []).append(name)
    if len(groups) > _LISTED:
        return f"from {grouped(min(groups))} to {grouped(max(groups))}"
    return "; ".join(f"{threshold(amount, up)} for {_group(who)}" for amount, who in groups.items())


def _group(names: Sequence[str]) -> str:
    if len(names) > 3:
        return f"{names[0]} and {len(names) - 1:,} others"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _rounding(problem: Problem) -> str:
    ways = {
        False: "each bid down to a value in the bidder's prior",
        True: "each ask up to a cost in the seller's prior",
    }
    return f"Round {', and '.join(ways[s] for s in sorted(set(map(sells, problem.priors))))}."


def _score(problem: Problem) -> str:
    selling = sorted(set(map(sells, problem.priors)))
    what = " or ".join("cost" if side else "value" for side in selling)
    ranked = region_of(problem.domain).maximiser.ranks and len(selling) == 1
    net = ", net of your own cost or benefit" if ranked and region_of(problem.domain).cost else ""
    each = "" if ranked else " It counts in proportion to the award."
    if not problem.alpha:
        return f"The score is that {what}{net}.{each}"
    return f"The score is its ironed virtual {what}, from “Priors and ironing” below{net}.{each}"


def _pools(bidder: Levels, reserves: Floats | None) -> list[str]:
    """Ironing makes some bids that can win count as equal, so the higher may lose."""
    least = -np.inf if reserves is None else reserves[0]
    runs = np.split(bidder.values, np.flatnonzero(np.diff(bidder.net)) + 1)
    money = side_of(bidder.prior).money
    spans = sorted(tuple(money(run[[0, -1]])) for run in runs if len(run) > 1 and run[-1] >= least)
    what = "asks" if sells(bidder.prior) else "bids"
    if len(spans) > 2:
        return [f"In {len(spans):,} ranges, where the prior is ironed flat, treat {what} as equal."]
    ranges = ", and likewise those ".join(f"from {grouped(a)} to {grouped(b)}" for a, b in spans)
    return [f"Treat as equal all {what} {ranges}."] if spans else []


def wins_one_unit(domain: Domain, ranks: Ranks | None, shares_ties: bool) -> bool:
    """Tell whether every winner gets exactly one unit, so that it pays a single threshold."""
    undivided = not shares_ties or domain.is_indivisible
    return ranks is not None and undivided and bool(np.isin(ranks.rates, (0, 1)).all())


def payment_rule(selling: set[bool], whole: bool) -> str:
    """What winners pay or are paid. With `whole`, an award has only one part."""
    part, won = ("", "won") if whole else (", for each part of its award,", "won that part")
    ways = {
        False: f"Charge each winning bidder{part} the lowest bid that would still have {won}.",
        True: f"Pay each winning seller{part} the highest ask that would still have {won}.",
    }
    said = [ways[side] for side in sorted(selling)]
    if len(said) == 2:
        said[1] = "Pay sellers likewise, by the highest ask."
    return " ".join(said)


def earnings(
    result: Result, totals: Result | Expectations | Estimate, compared: Summary | None
) -> Panel:
    """`compared` is the table of the usual formats, if they apply and were quick enough."""
    problem, sentences, payments = result.problem, [], None
    if isinstance(totals, Estimate):
        profit, revenue, cost = totals.profit.mean, totals.revenue.mean, totals.cost.mean
        error = grouped(float(f"{totals.profit.stderr:.2g}"))
        sentences.append(f"That is an estimate, with a standard error of {error}.")
    else:
        profit, revenue, cost = totals.profit, totals.revenue, totals.cost
        payments = totals.interim_payments
    if compared is not None:
        sentences += _against(problem, profit, compared)
    elif why_incomparable(result):
        sentences += _against_unconstrained(result)
    else:
        sentences.append("The usual formats are left out: they would take too long to work out.")
    verb, first = "costs" if profit < 0 else "earns", []
    if region_of(problem.domain).cost:
        paid = "paid out" if revenue < 0 else "taken in"
        first.append(
            f"That nets {grouped(abs(revenue))} {paid} against a "
            f"{'benefit' if cost < 0 else 'cost'} of {grouped(abs(cost))}."
        )
    elif len(set(map(sells, problem.priors))) == 2:
        first.append("Buyers' payments are counted net of what sellers are paid.")
    if problem.alpha < 1 and not workings_of(result).own_objective:
        own = "profit" if region_of(problem.domain).cost else "revenue"
        sentences.append(
            f"With α = {grouped(problem.alpha)}, welfare has {short(100 - 100 * problem.alpha)}% "
            f"of the weight in the objective, and {own} the rest."
        )
    statement = f"It {verb} {grouped(abs(profit))} per auction, on average."
    caveats = sample_notes(problem, payments)
    return Panel(f"What it {verb}", statement, [*first, *sentences], caveats, compared)


def _against_unconstrained(result: Result) -> list[str]:
    """The usual formats ignore constraints, so the benchmark is the optimum without them."""
    rule = rule_of(result)
    if result.problem.joint is not None or exact_seconds(rule) > limits.REPORT_COMPARE_SECONDS:
        return []
    profit = expectations(rule).profit
    amount = f"{'cost' if profit < 0 else 'earn'} {grouped(abs(profit))}"
    return [f"With no budgets, quotas or other additions, the optimum would {amount}."]


def _against(problem: Problem, profit: float, compared: Summary) -> list[str]:
    """The margin over the best of the other rows."""
    name = "profit" if region_of(problem.domain).cost else "revenue"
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
