"""The most welfare above a floor on profit: a lottery between two optimal auctions.

With the floor's multiplier μ, the Lagrangian  welfare + μ·(profit − floor)  is, up to a constant,
1 + μ times the usual objective at α = μ / (1 + μ). The auction at that α gives the dual bound and
the prices.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kkt_auction.api.auction import Auction
from kkt_auction.api.outcome import Outcome, outcome_of
from kkt_auction.api.result import Result, Workings, rule_of
from kkt_auction.api.summaries import total_facts, total_names
from kkt_auction.checks.certificate import Certificate
from kkt_auction.checks.optimality import certify_floor
from kkt_auction.mechanism import running
from kkt_auction.mechanism.expectations import Expectations, exact_seconds
from kkt_auction.mechanism.prices import ExpectedPrices, scaled_prices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.secants import Job, Secants
from kkt_auction.support.arrays import Floats, generator
from kkt_auction.support.errors import InputError
from kkt_auction.support.money import fact, worded_columns
from kkt_auction.support.rendering import Summary, Table
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO

_SOLVES = 20  # about how many auctions are solved in the search for one lottery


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
        """The optimal auction at α = μ / (1 + μ). For a lottery made by hand, it is found here."""
        if self._lagrangian is not None:
            return self._lagrangian
        found: Lottery = self.problem.with_revenue_floor(self.floor)
        return found._dual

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
        auctions = (*self.auctions, self._dual)
        parts = [auction.verify() for auction in dict.fromkeys(auctions)]
        totals, dual = [auction.expectations() for auction in auctions], rule_of(self._dual)
        return certify_floor(parts, totals, self.probabilities, self.floor, dual)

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
    def _efficient(self) -> Rule:
        return rule_of(self._dual).at(0.0)

    @property
    def _workings(self) -> Workings:
        lagrangian, mean = rule_of(self._dual), self._mean_awards
        return Workings(self._efficient, lagrangian, own_objective=True, mean_awards=mean)

    def _one_rule(self) -> Rule:
        if len(self.auctions) > 1:
            raise InputError(
                "Rules have one score for each bid, and this lottery draws between two auctions. "
                "Store the rules of each of its `auctions`, and before each sale draw one by its "
                "`probabilities`. That is truthful too."
            )
        return rule_of(self.auctions[0])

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
        awards = [running.run(rule_of(auction), bids)[1:] for auction in self.auctions]
        return np.tensordot(self.probabilities, awards, 1)

    def _prices(self, max_seconds: float) -> ExpectedPrices:
        prices = scaled_prices(self._dual.expected_prices(max_seconds), 1 + self.multiplier)
        if not self._is_at_a_corner:
            return prices

        def job(name: str, amount: float) -> Job:
            changed = self.problem.loosened({name: amount})
            seconds = _SOLVES * exact_seconds(rule_of(changed.solve()))
            return Job(seconds, lambda: changed.with_revenue_floor(self.floor).welfare)

        secants = Secants(self.welfare, ROUNDING, max_seconds)
        return secants.of_domain(prices, self._market.region.maximiser, job)

    @property
    def _is_at_a_corner(self) -> bool:
        """Whether the floor is at a corner of the frontier, where its multiplier is not unique."""
        exactly = np.isclose(self.profit, self.floor, rtol=SOLVER_ZERO, atol=0)
        return (
            len(self.auctions) == 1 and bool(exactly) and not rule_of(self._dual).maximiser.curved
        )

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
            "Lottery between optimal auctions",
            total_facts(self.problem, self._totals)[1:] + floor,
            [table],
            notes,
        )
