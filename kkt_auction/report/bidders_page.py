"""The page that tells bidders the rules of an auction. `bidders_page.html` lays it out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kkt_auction.api.rules import Rules, engine_of
from kkt_auction.bidders.scores import Scores
from kkt_auction.domains.families import Family
from kkt_auction.report import opening
from kkt_auction.report.constraint_rows import Constraints, constraint_rows
from kkt_auction.report.parts import Panel
from kkt_auction.report.score_rows import ScoreRows, rounded, score_rows
from kkt_auction.solvers.ranking import Ranks

_MOST_ROWS = 250_000  # of all tables of scores together; they take about 12 MB


@dataclass(frozen=True)
class Group:
    """Bidders who have the same table of scores, and the same cost per unit."""

    names: Sequence[str]
    selling: bool
    notes: Sequence[str]
    table: ScoreRows


@dataclass(frozen=True)
class BiddersPage:
    opening: Sequence[Panel]
    cases: Sequence[tuple[str, str]]  # what happens if: a heading and its answer
    order: Sequence[str]  # the bidders as ties favour them, if an order settles ties
    constraints: Sequence[Constraints]
    constraint_notes: Sequence[str]
    groups: Sequence[Group]
    template: ClassVar[str] = "bidders_page.html"


def bidders_page(rules: Rules) -> BiddersPage:
    engine = engine_of(rules)
    sides = set(engine.market.selling.tolist())
    # A ranking at today's parameters need not be one at the next run's.
    fixed = not engine.family.parameters and engine.rule.cost.form is None
    ranks = engine.market.region.maximiser.ranks if fixed and len(sides) == 1 else None
    optional = fixed and engine.rule.maximiser.downward_closed
    ties, order = _ties(rules)
    constraints, complete = constraint_rows(engine.market)
    return BiddersPage(
        [_winners(rules, sides, ranks), _payments(rules, sides, ranks), _truth(sides)],
        [*_cases(rules, sides), ("A tie", ties)],
        order,
        constraints,
        _constraint_notes(rules, complete),
        _groups(rules, ranks.lowest if ranks else 0.0 if optional else -np.inf),
    )


def _word(sides: set[bool], buyers: str, sellers: str, joint: str = " or ") -> str:
    """Say what applies to buyers, what applies to sellers, or both."""
    return joint.join(sellers if side else buyers for side in sorted(sides))


def _winners(rules: Rules, sides: set[bool], ranks: Ranks | None) -> Panel:
    cost = engine_of(rules).rule.cost
    better = _word(sides, "A bid with a higher score", "An ask with a lower score", " is better. ")
    sentences = [
        f"Each {_word(sides, 'bid', 'ask')} is an amount per unit, and gets a score from its "
        f"bidder's table below. {better} is better."
    ]
    if ranks:
        statement = opening.award_by_rank(ranks, True in sides, by_bid=False)
        if np.ptp(cost.per_unit):
            sentences.append("Scores are first adjusted by the amount stated with each table.")
        if ranks.optional:
            sentences.append("A score must also meet the limit that is stated with its table.")
    else:
        statement = opening.award_by_total(rules.domain, sides, whose="the auctioneer's")
        sentences.append(
            "Each score counts times the quantity awarded, and the awards must meet the "
            "constraints below. So a better score can lose to a worse one that fits them better."
        )
    if cost.form is not None:
        sentences.append(
            "The auctioneer's cost or benefit is not a fixed amount per unit. The rules file "
            "states it in full."
        )
    return Panel("Who wins", statement, sentences)


def _payments(rules: Rules, sides: set[bool], ranks: Ranks | None) -> Panel:
    whole = opening.wins_one_unit(rules.domain, ranks, rules.ties == "fair")
    promise = _word(
        sides,
        "A buyer never pays more per unit than it bid.",
        "A seller is never paid less per unit than it asked.",
        " ",
    )
    sentences = [
        f"That is worked out with everyone else's {_word(sides, 'bids', 'asks', ' and ')} as they "
        "were. It is an amount of money per unit, not a score.",
        f"{promise} Whoever wins nothing pays nothing and is paid nothing.",
    ]
    heading = "What winners are paid" if sides == {True} else "What winners pay"
    return Panel(heading, opening.payment_rule(sides, whole), sentences)


def _truth(sides: set[bool]) -> Panel:
    offer, own = _word(sides, "bid", "ask"), _word(sides, "value", "cost")
    statement = _word(sides, "Bid what a unit is worth to you.", "Ask what a unit costs you.", " ")
    sentences = [
        f"Your {offer} decides how much you win, but not the price of any part of it. The truth "
        f"wins you every part that is worth its price, and no other. Any other {offer} can only "
        "lose you a part on which you would gain, or win you one on which you would lose.",
        f"This holds whatever the others do, if each unit has the same {own} to you. It holds for "
        "each bidder alone: not for bidders who act together, or a firm that enters as several.",
    ]
    return Panel("Why the truth is best", statement, sentences)


def _cases(rules: Rules, sides: set[bool]) -> list[tuple[str, str]]:
    cases = []
    for selling in sorted(sides):
        an, word, worse, better = (
            ("An ask", "ask", "above", "below") if selling else ("A bid", "bid", "below", "above")
        )
        best, worst = ("lowest", "highest") if selling else ("highest", "lowest")
        rising = {own.slope > 0 for own in rules.scores if own.seller == selling}
        beyond = {
            True: f"Its score goes on improving, by the formula in the table's {best} row.",
            False: f"It gets the score of that threshold, so a better {word} gains nothing.",
        }
        mixed = f"The {best} row of the table applies. If that is a formula, the score improves."
        cases += [
            (
                f"{an} between two thresholds",
                f"It gets the score of the threshold {worse} it. Different {word}s can therefore "
                "tie.",
            ),
            (
                f"{an} {better} the {best} threshold",
                mixed if rising == {*beyond} else beyond[any(rising)],
            ),
            (f"{an} {worse} the {worst} threshold", f"It counts as no {word}."),
        ]
    absent = "The bidder gets nothing and pays nothing, and the same rules apply to the others."
    engine = engine_of(rules)
    if engine.family.parameters or not engine.rule.maximiser.downward_closed:
        absent += " If the constraints cannot be met by those who remain, there is no result."
    return [*cases, (f"No {_word(sides, 'bid', 'ask')}", absent)]


def _ties(rules: Rules) -> tuple[str, Sequence[str]]:
    """State the tie rule, and the order of the bidders if it goes by one."""
    if rules.ties == "fair":
        return "Among equally good sets of awards, the most even one is taken.", ()
    if (maximiser := engine_of(rules).rule.maximiser).curved:
        solver = "is settled by the solver, in the same way whenever the bids are the same."
        if maximiser.form.integer.any():
            return f"A tie {solver}", ()
        alike = "Tied bidders whom the constraints and the cost treat alike get equal awards."
        return f"{alike} Any other tie {solver}", ()
    return (
        "Among equally good sets of awards, the bidder who is first in the order below gets as "
        "much as possible, then the second, and so on."
    ), rules.names if rules.ties == "first" else rules.ties


def _constraint_notes(rules: Rules, complete: bool) -> list[str]:
    engine = engine_of(rules)
    notes = ["A bidder's name stands for the quantity that it is awarded, which is never negative."]
    if rules.domain.is_indivisible:
        whole = engine.rule.maximiser.form.integer[: len(rules.names)].all()
        notes.append("Awards are whole numbers." if whole else "Some quantities cannot be split.")
    if names := [parameter.name for parameter in engine.family.parameters]:
        notes.append(
            f"The auctioneer may set these anew for each run, without regard to the bids: "
            f"{', '.join(names)}. The numbers on this page are for their present values."
        )
        stored = not isinstance(engine.family, Family) or engine.family.affine
        notes.append(
            "To repeat a result, you need the values that they had in that run."
            if stored
            else "The rules file holds their present values only, and cannot repeat any other run."
        )
    if not complete:
        notes.append("This list is not complete. The rules file states every constraint in full.")
    return notes


def _groups(rules: Rules, lowest: float) -> list[Group]:
    """List bidders with equal tables together. A weight below `lowest` wins nothing."""
    keys = {
        own: (own.seller, own.slope, own.thresholds.tobytes(), own.scores.tobytes())
        for own in set(rules.scores)
    }
    members: dict[object, list[int]] = {}
    costs = engine_of(rules).rule.cost.per_unit.tolist()
    for i, own in enumerate(rules.scores):
        members.setdefault((keys[own], costs[i]), []).append(i)
    groups, firsts = [], [rules.scores[indices[0]] for indices in members.values()]
    for indices, table in zip(members.values(), _tables(firsts), strict=True):
        own, cost = rules.scores[indices[0]], costs[indices[0]]
        notes = [_adjustment(cost, own.seller)] if cost else []
        if lowest > -np.inf:
            side, limit = ("above", -cost - lowest) if own.seller else ("below", cost + lowest)
            notes.append(f"A score {side} {rounded(limit)} in this table wins nothing.")
        names = [rules.names[i] for i in indices]
        groups.append(Group(names, own.seller, notes, table))
    return groups


def _tables(scores: Sequence[Scores]) -> list[ScoreRows]:
    """Lay out the tables. If the page cannot hold them all, the longest get only an excerpt."""
    tables = {own: score_rows(own, in_full=False) for own in set(scores)}
    counts = np.sort([tables[own].count for own in scores])
    too_long = counts[counts.cumsum() > _MOST_ROWS].min(initial=_MOST_ROWS + 1)
    for own, table in tables.items():
        if not table.whole and table.count < too_long:
            tables[own] = score_rows(own, in_full=True)
    return [tables[own] for own in scores]


def _adjustment(cost: float, selling: bool) -> str:
    what = f"{'cost' if cost > 0 else 'benefit'} of {rounded(abs(cost))} per unit"
    how = "added to" if (cost > 0) == selling else "taken off"
    return f"The auctioneer's {what} is {how} these scores before they are compared."
