"""A solved reduced form: a lottery over a few ironed rules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.constrained import Constrained
from kkt_auction.api.outcome import Outcome, basis_of, outcome_of
from kkt_auction.api.result import Workings
from kkt_auction.api.setting import Setting, costless_maximiser, rule_for
from kkt_auction.api.summaries import mean_columns, objective_facts, sample_notes
from kkt_auction.bidders.priors import sells
from kkt_auction.checks.certificate import Certificate
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism import running
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.mechanism.prices import ExpectedPrices, expected_prices, scaled_prices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.reduced import gains
from kkt_auction.models.reduced.certify import certify_lottery
from kkt_auction.models.reduced.lottery import (
    ALL_PAY,
    FORMULA,
    PER_UNIT,
    ReducedAnswer,
    fixed_in_a_draw,
    payments_due,
    run_lottery,
)
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Named, count_text, counted, frozen, generator
from kkt_auction.support.errors import advice
from kkt_auction.support.rendering import Summary, Table, cell
from kkt_auction.support.tolerances import SOLVER_ZERO

if TYPE_CHECKING:
    import pandas as pd


_TERMS = {FORMULA: "formula", PER_UNIT: "per unit won", ALL_PAY: "all-pay"}
_NAMED = 3  # how many bidders a caveat names


@dataclass(frozen=True, eq=False, repr=False)
class ReducedSolution(Constrained):
    """A lottery over a few ironed rules, from `ReducedForm.solve()` or a problem with caps.

    Rule r is drawn with probability `probabilities[r]`. At the value indices k it maximises the sum
    of `ironed_values_by_rule[r][i][k_i]` times a_i, less any cost.

    It also has `revenue`, `run` and the other members of `Result`, and `extra_gain` and
    `extra_loss`.
    """

    _answer: ReducedAnswer

    @property
    def gap(self) -> float:
        """The most, in money, by which any truthful auction under the constraints could gain."""
        return max(self._answer.bound - self.objective, 0.0)

    @property
    def rounds(self) -> int:
        """How many rounds of column generation it took."""
        return self._answer.rounds

    @property
    def truthfulness(self) -> str:
        """It is "dsic" if the truth is best at every profile, and "bic" if only in expectation.

        Under "bic", the `caveats` say who does not pay by the payment formula.
        """
        return "dsic" if self._answer.dsic else "bic"

    @property
    def participation(self) -> str:
        """Is there a bidder who pays win or lose ("interim"), or none ("ex_post")?"""
        return "interim" if (self._answer.terms == ALL_PAY).any() else "ex_post"

    @cached_property
    def extra(self) -> Named[Floats]:
        """One optimal multiplier of each cap and extra constraint, by name and in its own shape.

        Each is in money per unit of the constraint. "budgets" and "quotas" have shape (n,), and are
        0 where there is no cap.
        """
        return self._answer.program.multipliers(self._answer.z)

    @property
    def probabilities(self) -> Floats:
        """The chance that each rule is drawn, as an array of shape (n_rules,)."""
        return frozen(self._answer.chances)

    @cached_property
    def ironed_values_by_rule(self) -> tuple[tuple[Floats, ...], ...]:
        """By rule and then by bidder, the weights that it maximises, of shape (K_i,)."""
        return tuple(self._by_bidder(b.ironed for b in rule.bidders) for rule in self._answer.rules)

    @property
    def ironed_values(self) -> tuple[tuple[Floats, ...], ...]:
        """`ironed_values_by_rule` again. Unlike on other results, its first index is a rule."""
        return self.ironed_values_by_rule

    @cached_property
    def virtual_values(self) -> tuple[Floats, ...]:
        """The Lagrangian virtual values at the multipliers `extra`, before ironing.

        By bidder, an array of shape (K_i,), in money.
        """
        return self._by_bidder(bidder.virtual for bidder in self._answer.lagrangian.rule.bidders)

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on who does not pay by the payment formula, and what that risks."""
        return _payment_caveats(self, self._answer.terms)

    def verify(self) -> Certificate:
        """Check the constraints, every interim misreport, the gap, and the rules themselves.

        The 20 likeliest rules are checked, at a sample of profiles.

        Returns
        -------
        Certificate
            A failure shows in its `ok`, and raises nothing.
        """
        return certify_lottery(self._answer)

    def to_frame(self) -> pd.DataFrame:
        """The interim rules, with one row per bidder and value.

        Returns
        -------
        pandas.DataFrame
            With the columns `probability`, `allocation`, `payment` and `virtual_value`.
        """
        return super().to_frame().assign(virtual_value=np.concatenate(self.virtual_values))

    @cached_property
    def _totals(self) -> Expectations:
        groups, costs = self._answer.program.groups, region_of(self.problem.domain).cost
        x, p, own = groups.split(self._answer.point)
        per_unit = groups.mass * groups.spread(costs.per_unit[groups.first])
        cost = float(per_unit @ x) + costs.fixed + own
        revenue, welfare = float(groups.mass @ p), float((groups.mass * groups.values) @ x) - cost
        allocation, payments = (self._by_bidder(groups.by_bidder(flat)) for flat in (x, p))
        return Expectations(self._answer.objective, revenue, welfare, allocation, payments, cost)

    @property
    def _workings(self) -> Workings:
        answer, program = self._answer, self._answer.program
        constrained = bool(program.caps or len(program.form.b) or program.own_objective)
        flags, ends = (constrained, program.own_objective), partial(self._kept, self._extra_ends)
        rules = program.groups.rule, answer.lagrangian.rule
        return Workings(*rules, *flags, self._mean_awards, ends, answer)

    def _run(self, bids: Floats, seed: int | None) -> Outcome:
        answer, program, random = self._answer, self._answer.program, generator(seed)
        awards, picked = run_lottery(answer, bids, random)
        fixed = fixed_in_a_draw(answer, awards.allocation, awards.payments)
        drawn = answer.rules[picked[0]] if len(picked) else answer.rules[0]
        outcome = outcome_of(
            self._market, bids, awards, drawn, answer.lagrangian.rule, self.problem
        )
        outcome = replace(
            outcome, _basis=replace(basis_of(outcome), all_pay=fixed, budgets=program.budgets)
        )
        return outcome.draw(int(random.integers(2**62))) if program.groups.draws_ties else outcome

    def _mean_awards(self, bids: Floats) -> Floats:
        runs = (running.run(rule, bids) for rule in self._answer.rules)
        awards = [(run.allocation, payments_due(self._answer, bids, run)) for run in runs]
        return np.tensordot(self.probabilities, awards, 1)

    def _prices(self, max_seconds: float) -> ExpectedPrices:
        lagrangian, region = self._answer.lagrangian, self._market.region
        prices = expected_prices(lagrangian.rule, self._market.labels(), max_seconds)

        def loosened(name: str, amount: float) -> tuple[Rule, Maximiser]:
            changed = self.problem.loosened({name: amount}).replace(ties="first")
            return (rule := rule_for(changed)), costless_maximiser(changed, rule)

        prices = scaled_prices(prices, lagrangian.money)
        return gains.of_domain(self._answer, prices, region.maximiser, loosened, max_seconds)

    def _extra_ends(self, max_seconds: float) -> Named[Floats]:
        return gains.of_extras(self._answer, max_seconds)

    def _summary(self) -> Summary:
        problem, dsic = self.problem, self._answer.dsic
        caps, terms = self._answer.program.caps, self._answer.terms
        facts = [
            ("domain", problem.domain.description),
            ("profiles", count_text(problem.profiles)),
            ("method", f"the reduced form, in {counted(self.rounds, 'round')}"),
            ("truthfulness", "DSIC, by the payment formula" if dsic else "BIC"),
            ("participation", self.participation.replace("_", " ")),
            *objective_facts(problem, self._totals, self._workings.own_objective),
            ("proved gap", f"{self.gap:.1e}"),
        ]
        tables = [
            _bidder_table(problem, self._totals, side, caps, terms) for side in self._market.sides
        ]
        notes = [*self.caveats, *sample_notes(problem, self.interim_payments)]
        rules = counted(len(self.probabilities), "ironed rule")
        title = f"Lottery over {rules} for {self._market.head_count}"
        return self._with_multipliers(Summary(title, facts, tables, notes))


def _bidder_table(
    problem: Setting, totals: Expectations, side: Ints, caps: Mapping[str, Floats], terms: Ints
) -> Table:
    shown = side[: limits.LISTED_ROWS].tolist()
    selling = sells(problem.priors[side[0]])
    columns = mean_columns(problem, totals, shown)
    if len(set(terms[side])) > 1:
        columns["terms"] = [_TERMS[terms[i]] for i in shown]
    elif terms[side[0]] == ALL_PAY:
        columns["at most"] = [((-1) ** selling * totals.interim_payments[i]).max() for i in shown]
    for name, given in caps.items():
        columns[name[:-1]] = [cap if np.isfinite(cap) else np.nan for cap in given[shown]]
    return Table.of_columns(columns, omitted=len(side) - len(shown))


def _payment_caveats(solution: ReducedSolution, terms: Ints) -> tuple[str, ...]:
    problem, payments = solution.problem, solution.interim_payments
    formula, per_unit, all_pay = (np.flatnonzero(terms == way).tolist() for way in _TERMS)
    if len(formula) == len(terms):
        return ()
    bayesian, caveats = "Truth is best only in expectation over the others' bids.", []
    if all_pay:
        who = _who(problem.names, all_pay)
        caveats.append(f"{who} pays its interim payment, win or lose. {bayesian}")
    if per_unit:
        caveats.append(
            f"{_who(problem.names, per_unit)} pays for each unit that it wins its interim payment "
            "over its interim allocation, since the payment formula could break its budget. "
            + bayesian
        )
    if formula:
        caveats.append(
            "Everyone else keeps the payment formula: each part of an award is priced at the "
            "worst bid or ask that would still have won it, and losing costs nothing."
        )
    buyers = [i for i in all_pay if not sells(problem.priors[i])]
    least = SOLVER_ZERO * max(np.abs(paid).max() for paid in payments)
    if buyers:
        receiver, payer = (pick(buyers, key=lambda i: pick(payments[i])) for pick in (min, max))
        if (most := payments[payer].max()) > least:
            caveats.append(
                "A bidder who loses can end up worse off than by staying away: "
                f"{problem.names[payer]!r} pays up to {cell(most)}."
            )
        if (most := -payments[receiver].min()) > least and problem.priors[receiver].values[0] >= 0:
            fix = advice(python="Pass subsidies=False", command_line="Set subsidies = false")
            caveats.append(
                f"Buyers are paid to take part: {problem.names[receiver]!r} gets up to "
                f"{cell(most)}. {fix} to forbid that."
            )
    if len(buyers) < len(all_pay):
        caveats.append("A seller who wins can be paid less than its cost, and so end up worse off.")
    return tuple(caveats)


def _who(names: Sequence[str], bidders: Sequence[int]) -> str:
    """Name these bidders as the singular subject of a sentence: "Each of 'a' and 'b'"."""
    if len(bidders) == len(names):
        return "Each bidder"
    *first, last = (repr(names[i]) for i in bidders[: _NAMED + 1])
    if len(bidders) > _NAMED + 1:
        last = f"{len(bidders) - _NAMED:,} others"
    return f"Each of {', '.join(first)} and {last}" if first else last
