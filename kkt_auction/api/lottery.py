"""The most welfare above a floor on profit: a lottery between two optimal auctions.

With the floor's multiplier μ, the Lagrangian  welfare + μ·(profit − floor)  is, up to a constant,
1 + μ times the usual objective at α = μ / (1 + μ). The auction at that α gives the dual bound and
the prices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.api.auction import Auction
from kkt_auction.api.gains import Secants, with_secants
from kkt_auction.api.outcome import Outcome, outcome_of
from kkt_auction.api.result import Result, rule_of
from kkt_auction.api.summaries import total_facts, total_names
from kkt_auction.checks.certificate import Certificate, Collector
from kkt_auction.cones.residuals import GAP, PRIMAL, SLACKNESS
from kkt_auction.mechanism import running
from kkt_auction.mechanism.expectations import Expectations, exact_seconds
from kkt_auction.mechanism.prices import ExpectedPrices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support.arrays import Floats, generator
from kkt_auction.support.money import fact, worded_columns
from kkt_auction.support.rendering import Summary, Table
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO

if TYPE_CHECKING:
    from kkt_auction.api.problem import Problem

_SOLVES = 20  # of an auction, to find a lottery


@dataclass(frozen=True, eq=False, repr=False)
class Lottery(Result):
    """A draw between optimal auctions, from `Problem.with_revenue_floor`.

    It is truthful whichever is drawn. It also has `revenue`, `run` and the other members of
    `Result`. Its `objective` is the welfare, whatever the α of its `problem`, and its expected
    prices hold the floor fixed.

    Attributes
    ----------
    auctions : tuple of Auction
        One or two, each optimal at an α of its own.
    probabilities : tuple of float
        The chance that each is run.
    problem : Problem
        What was solved.
    """

    auctions: tuple[Auction, ...]
    probabilities: tuple[float, ...]
    problem: Any = field(default=None, kw_only=True)  # by default, that of the first auction
    _floor: float | None = None
    _lagrangian: Auction | None = None

    def __post_init__(self) -> None:
        vars(self)["problem"] = self.problem or self.auctions[0].problem

    @property
    def floor(self) -> float:
        """The least expected profit that was asked for, in money. Without a cost, revenue."""
        return self.profit if self._floor is None else self._floor

    @cached_property
    def _dual(self) -> Auction:
        return self._lagrangian or self.problem.with_revenue_floor(self.floor)._dual  # noqa: SLF001

    @property
    def multiplier(self) -> float:
        """The welfare that a unit of the floor costs.

        At a corner of the frontier, it lies between the slopes on either side. On a curved domain
        it grows without limit as the floor nears the highest profit.
        """
        return self._dual.problem.alpha / (1 - self._dual.problem.alpha)

    def verify(self) -> Certificate:
        """Check each auction, the floor, and that the welfare reaches the dual bound.

        Returns
        -------
        Certificate
            A failure shows in its `ok`, and raises nothing.
        """
        auctions, chances = (*self.auctions, self._dual), np.array(self.probabilities)
        parts = [auction.verify() for auction in dict.fromkeys(auctions)]
        found = Collector(self.problem.priors, self.problem.names)
        found.worst = {
            condition: max((part.residuals[condition] for part in parts), key=lambda r: r.value)
            for condition in parts[0].residuals
        }
        size = max(abs(x) for a in auctions for x in (a.profit, a.welfare, a.cost)) or 1
        alpha, slack = self._dual.problem.alpha, self.profit - self.floor
        gap = self._dual.objective - alpha * self.floor - (1 - alpha) * self.welfare
        found.note(PRIMAL, max(abs(chances.sum() - 1), -chances.min()), "the probabilities")
        found.note(PRIMAL, -slack / size, "the floor")
        found.note(SLACKNESS, alpha * slack / size, "the floor")
        found.note(GAP, abs(gap) / size, "the whole lottery")
        weakest = max(parts, key=lambda part: part.sampled)
        scope = f"the floor; the dual bound; and for each auction, {weakest.scope}"
        return replace(weakest, residuals=found.residuals(), scope=scope)

    @cached_property
    def _totals(self) -> Expectations:
        revenue, cost, welfare = (
            float(np.dot(self.probabilities, [getattr(a, name) for a in self.auctions]))
            for name in ("revenue", "cost", "welfare")
        )
        allocation, payments = (
            self._by_bidder(np.dot(self.probabilities, own) for own in zip(*rules, strict=True))
            for rules in (
                [auction.interim_allocation for auction in self.auctions],
                [auction.interim_payments for auction in self.auctions],
            )
        )
        return Expectations(welfare, revenue, welfare, allocation, payments, cost)

    @cached_property
    def _unconstrained_rule(self) -> Rule:
        return rule_of(self._dual).at(0.0)

    @property
    def _has_own_objective(self) -> bool:
        return True

    def _run(self, bids: Floats, seed: int | None) -> Outcome:
        first, last = (running.run(rule_of(self.auctions[k]), bids) for k in (0, -1))
        drawn = generator(seed).random((*bids.shape[:-1], 1)) < self.probabilities[0]
        awards = running.Awards(*np.where(drawn, first, last))
        rule = rule_of(self.auctions[0 if drawn.all() else -1])
        lagrangian = rule_of(self._lagrangian) if self._lagrangian else None
        outcome = outcome_of(self._market, bids, awards, rule, lagrangian, self.problem)
        return (
            outcome if lagrangian else replace(outcome, weights=awards.weights + rule.cost.per_unit)
        )

    def _mean_awards(self, bids: Floats) -> Floats:
        awards = [auction._mean_awards(bids) for auction in self.auctions]  # noqa: SLF001
        return np.tensordot(self.probabilities, awards, 1)

    def _prices(self, max_seconds: float) -> ExpectedPrices:
        prices = self._dual.expected_prices(max_seconds).scaled(1 + self.multiplier)
        if not self._is_at_a_corner:
            return prices

        def solver(problem: Problem) -> tuple[float, Callable[[], float]]:
            seconds = _SOLVES * exact_seconds(rule_of(problem.solve()))
            return seconds, lambda: problem.with_revenue_floor(self.floor).welfare

        return with_secants(
            prices, self.problem, Secants(self.welfare, ROUNDING, max_seconds), solver
        )

    @property
    def _is_at_a_corner(self) -> bool:
        """Of the frontier. The floor's multiplier is then not unique."""
        exactly = np.isclose(self.profit, self.floor, rtol=SOLVER_ZERO, atol=0)
        return (
            len(self.auctions) == 1 and bool(exactly) and not rule_of(self._dual).maximiser.curved
        )

    def _ironing(self, bidder: int) -> tuple[Floats, Floats]:
        return self._dual.virtual_values[bidder], self._dual.ironed_values[bidder]

    def _summary(self) -> Summary:
        names = total_names(self.problem)[1:]
        columns = {
            "probability": self.probabilities,
            "α": [auction.problem.alpha for auction in self.auctions],
            **{name: [getattr(auction, name) for auction in self.auctions] for name in names},
        }
        floor = [fact("floor", self.floor)]
        floor += [("its multiplier", self.multiplier)] if self._lagrangian else []
        table = Table.of_columns(worded_columns(columns))
        notes = ["The floor is at a corner of the frontier, so its multiplier is not unique."]
        notes = notes if self._lagrangian and self._is_at_a_corner else []
        return Summary(
            "Lottery between optimal auctions", total_facts(self)[1:] + floor, [table], notes
        )
