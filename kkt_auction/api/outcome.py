"""What an auction does at given bids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from kkt_auction.api.frames import entry_columns, labelled_frame
from kkt_auction.api.market import Market
from kkt_auction.api.summaries import TimeLimit, solve_seconds
from kkt_auction.bidders.score_tables import each
from kkt_auction.checks.certificate import Certificate
from kkt_auction.checks.optimality import certify_awards
from kkt_auction.cones.form import unused_name
from kkt_auction.domains.routing import Routed, route
from kkt_auction.mechanism import running
from kkt_auction.mechanism.price_ranges import PriceRange
from kkt_auction.mechanism.prices import by_gain, gain_columns, virtual_money
from kkt_auction.mechanism.rule import Rule, ScoreRule
from kkt_auction.mechanism.running import Awards, Readings, readings
from kkt_auction.mechanism.whole_awards import drawn
from kkt_auction.solvers.base import OUR_LIMIT, require_multipliers
from kkt_auction.studies.caveats import beyond_prior_notes, rounding_notes
from kkt_auction.studies.explanation import (
    COST,
    NONNEGATIVE,
    OTHER,
    UNPRICED,
    Award,
    Explanation,
    reason,
)
from kkt_auction.studies.path_prices import in_market, network_of, path_prices
from kkt_auction.studies.weight_terms import split_weights
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Immutable, Ints, Named, counted, frozen
from kkt_auction.support.errors import InputError, SolverError
from kkt_auction.support.money import fact
from kkt_auction.support.rendering import ROWS, Summarised, Summary, Table
from kkt_auction.support.tolerances import ROUNDING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Basis(Immutable):
    """What an `Outcome` computes its prices, draws, explanation and labels from.

    Weights have the shape of the bids, and are net of any cost per unit.
    """

    market: Market
    rule: ScoreRule  # which made the awards; in a batch from a lottery, one of its rules
    net: Floats  # the weights that made the awards
    priced: Floats  # the weights that make the prices: for a lottery, the Lagrangian ones
    drawn: Floats | None = None  # after a draw, all the domain's variables at each profile
    all_pay: Bools | bool = False  # marks the payments that are owed whatever is drawn
    rounds: bool = False  # is it the optimal auction, which rounds bids to its priors' values?
    budgets: Floats | float = np.inf  # no payment may exceed these after a draw, even by rounding
    lagrangian: Rule | None = None  # for a lottery, the rule whose weights are `priced`


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(Immutable, Summarised):
    """What happens at one profile of bids, or at each row of a batch. It comes from `run`.

    Attributes
    ----------
    bids : ndarray, shape (n,) or (n_rows, n)
        In the bidders' order, in money per unit. The next three have the same shape.
    weights : ndarray
        Each bid's ironed virtual value, and −∞ for a bidder who abstains. Those of a lottery are
        the Lagrangian ones, whichever rule was drawn, and so are its prices. Those of a `Solution`
        are its effective values, and NaN at a profile of probability 0.
    allocation : ndarray
        What each bidder gets, in the domain's units.
    payments : ndarray
        What each bidder pays, in money. What a seller is paid is negative.
    """

    #: The `Problem` whose solution was run, or None. Nothing in this class reads it.
    problem: Any
    bids: Floats
    weights: Floats
    allocation: Floats
    payments: Floats
    _basis: Basis

    @cached_property
    def prices(self) -> Named[Floats]:
        """By constraint, one optimal shadow price, in money per unit of the constraint.

        Each has the constraint's shape, after an axis for the rows of a batch. The result's
        `price_ranges` tells whether there are others.

        Raises
        ------
        NoMultipliersError
            If the domain has whole variables, or no interior.
        """
        require_multipliers(self._basis.rule.maximiser)
        return self._prices()

    def _prices(self) -> Named[Floats]:
        return running.prices_at(self._basis.rule.maximiser, self._basis.priced)

    @cached_property
    def variables(self) -> Named[Floats]:
        """By name, the value of each variable that the constraints were written with.

        Each has its own shape, after an axis for the rows of a batch. On a network there is "flow",
        in the unit of the demands.

        Raises
        ------
        SolverError
            If no values that fit the allocation are found.
        """
        values = {
            name: route(readout.network, self.allocation)
            if isinstance(readout, Routed)
            else self._solved(name)
            for name, readout in self._basis.rule.maximiser.form.variables.items()
        }
        return Named(values, "variable")

    def _solved(self, name: str) -> Floats:
        if self._readings is None:
            raise SolverError(f"We found no values of {name!r} for this allocation. {OUR_LIMIT}")
        return self._readings.variables[name]

    @cached_property
    def cost(self) -> Floats:
        """The auctioneer's cost, in money. One number, or shape (n_rows,) for a batch.

        Raises
        ------
        SolverError
            If no cost that fits the allocation is found.
        """
        cost = self._basis.rule.cost
        own = 0 if cost.form is None else self._readings and self._readings.cost
        if own is None:
            raise SolverError(f"We found no cost for this allocation. {OUR_LIMIT}")
        return frozen((cost.linear_part(self.allocation) + own)[()])

    @cached_property
    def _readings(self) -> Readings | None:
        basis = self._basis
        return readings(basis.rule.maximiser, basis.net, self.allocation, basis.drawn)

    def draw(self, seed: int | None = None) -> Outcome:
        """A random outcome at vertices of the domain, whose mean is this one.

        On an integral domain the awards are whole. Each bidder pays in proportion to what it gets,
        unless it pays win or lose, or that could break its budget. Each row is drawn on its own.

        Parameters
        ----------
        seed : int, optional
            Fixes the draw.

        Returns
        -------
        Outcome

        Raises
        ------
        InputError
            If the domain or its cost is curved, or the outcome is that of a `Solution`.

        Warns
        -----
        AuctionWarning
            If a piecewise linear cost leaves some awards fractional.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2), ties="fair").solve()
        >>> outcome = auction.run([4, 4])
        >>> outcome.allocation, sorted(outcome.draw(seed=0).allocation.tolist())
        (array([0.5, 0.5]), [0.0, 1.0])
        """
        if (basis := self._basis).drawn is not None:
            return self
        mean = Awards(basis.net, self.allocation, self.payments)
        awards, x = drawn(basis.rule.maximiser, basis.rule.cost, mean, seed)
        paid = np.where(basis.all_pay, self.payments, awards.payments).clip(max=basis.budgets)
        return replace(
            self, allocation=awards.allocation, payments=paid, _basis=replace(basis, drawn=x)
        )

    def explain(self) -> Explanation:
        """Each bidder's weight split over what prices it, why it won or lost, and its payment.

        On a network, also what each bidder's path costs, and how full each edge is.

        Returns
        -------
        Explanation
            With `terms`, `reasons`, `bidders` and `edges`.

        Raises
        ------
        InputError
            If this is a batch, or a profile of probability 0 under a joint prior.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem({"mill": prior, "farm": prior}, ka.domains.single_item(2)).solve()
        >>> auction.run([3, 4]).explain().reasons["mill"]
        'mill loses, since its weight of 2 is below its price: 4 for supply.'
        """
        import pandas as pd

        _require_one(self)
        market, (terms, shortfalls) = self._basis.market, self._terms()
        index = pd.Index(market.names, name="bidder")
        reasons, last = [], each(self._basis.rule.bidders, "values")
        for i, (values, steps) in enumerate(self._steps()):
            amounts = self.weights[i], self.allocation[i], self.payments[i]
            award = Award(
                market.names[i], bool(market.selling[i]), *amounts, values, steps, last[i]
            )
            own = {} if shortfalls is None else {name: column[i] for name, column in terms.items()}
            said = reason(award, own, None if shortfalls is None else shortfalls[i])
            reasons.append(f"{award.name} did not bid." if np.isnan(self.bids[i]) else said)
        rest = np.zeros(len(index)) if shortfalls is None else 0 - shortfalls
        terms[unused_name(NONNEGATIVE, terms, ())] = np.where(np.isinf(self.weights), -np.inf, rest)
        arrays = {
            "bid": self.bids,
            "weight": self.weights,
            "share": self.allocation,
            "payment": self.payments,
        }
        plain = pd.DataFrame(arrays, index), pd.DataFrame()
        frames = flow_frames(self) if market.region.network else plain
        notes = () if shortfalls is None else tuple(_money_notes(self))
        return Explanation(
            *frames, pd.DataFrame(terms, index), pd.Series(reasons, index, name="reason"), notes
        )

    def _terms(self) -> tuple[dict[str, Floats], Floats | None]:
        """Split each weight over the constraints and the cost, as the columns of `terms`.

        Also return the multipliers κ of a ≥ 0, or None if the domain has no multipliers.
        """
        rule = self._basis.rule
        names, per_unit = self._basis.market.region.readouts, rule.cost.per_unit
        if rule.maximiser.no_multipliers:
            rest = np.where(np.isinf(self.weights), 0, self.weights - per_unit)
            found = np.vstack([np.full((len(names), len(rest)), np.nan), 0 * rest, rest])
            kappa = None
        else:
            found, kappa = self._stationarity()
        terms = dict(zip(names, found, strict=False))
        terms[unused_name(COST, terms, ())] = found[-2] + per_unit
        if kappa is None or found[-1].any():
            terms[unused_name(UNPRICED if kappa is None else OTHER, terms, ())] = found[-1]
        return terms, kappa

    def _stationarity(self) -> tuple[Floats, Floats]:
        return split_weights(self._basis.rule.maximiser, self._basis.priced)

    def _steps(self) -> list[tuple[Floats, Floats]]:
        return running.share_steps(self._basis.rule, self.bids)

    def to_frame(self, by: Literal["profile", "bidder"] = "profile") -> pd.DataFrame:
        """The awards, with a row for each profile of bids, or for each bidder.

        Parameters
        ----------
        by : {"profile", "bidder"}, default "profile"
            What a row stands for.

        Returns
        -------
        pandas.DataFrame
            By profile, it has columns in two levels, as in `frame["payment"]["mill"]`: `bid`,
            `allocation`, `payment`, and any `cost`, `price` and `variable`. By bidder, it has the
            columns `bid`, `allocation` and `payment`, and a batch is indexed by profile and bidder.

        Raises
        ------
        InputError
            If `by` is neither of those.
        """
        import pandas as pd

        market, count = self._basis.market, len(np.atleast_2d(self.bids))
        arrays = {"bid": self.bids, "allocation": self.allocation, "payment": self.payments}
        if by == "bidder":
            index = pd.Index(market.names, name="bidder")
            if self.bids.ndim == 2:
                index = pd.MultiIndex.from_product([pd.RangeIndex(count, name="profile"), index])
            return pd.DataFrame({name: array.ravel() for name, array in arrays.items()}, index)
        if by != "profile":
            raise InputError(f'by must be "profile" or "bidder"; got {by!r}.')
        groups = {
            group: dict(zip(market.names, np.atleast_2d(array).T, strict=True))
            for group, array in arrays.items()
        }
        if market.region.cost:
            groups["cost"] = {"": np.atleast_1d(self.cost)}
        if not self._basis.rule.maximiser.no_multipliers:
            groups["price"] = entry_columns(self.prices, count, self.bids.ndim - 1)
        groups["variable"] = entry_columns(self.variables, count, self.bids.ndim - 1)
        return labelled_frame(groups, pd.RangeIndex(count, name="profile"))

    def _summary(self) -> Summary:
        return outcome_summary(self)


def basis_of(outcome: Outcome) -> Basis:
    """Return the rule and the weights from which an outcome computes its prices and its draws."""
    return outcome._basis  # noqa: SLF001


def outcome_of(
    market: Market,
    bids: Floats,
    awards: Awards,
    rule: ScoreRule,
    lagrangian: Rule | None = None,
    problem: Any = None,
) -> Outcome:
    """Wrap the awards that `rule` made at these bids.

    If `rule` was drawn from a lottery, the weights and the prices are those of `lagrangian`.
    """
    shown = priced = awards.weights if lagrangian is None else running.weights_of(lagrangian, bids)
    if market.region.cost:
        shown = running.gross_weights(lagrangian or rule, bids)
    basis = Basis(
        market,
        rule,
        awards.weights,
        priced,
        rounds=isinstance(rule, Rule) and not lagrangian,
        lagrangian=lagrangian,
    )
    return Outcome(problem, bids, shown, awards.allocation, awards.payments, basis)


def flow_frames(outcome: Outcome) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frames `bidders` and `edges` that explain an outcome on a network."""
    market, priced = basis_of(outcome).market, basis_of(outcome).priced
    network = network_of(market.region, market.domain.description)
    _require_one(outcome)
    awards, flow = Awards(priced, outcome.allocation, outcome.payments), outcome.variables["flow"]
    bidders, edges = path_prices(network, market.names, outcome.bids, awards, outcome.prices, flow)
    return in_market(bidders, market.selling, market.region.cost.per_unit), edges


def certificate_of(outcome: Outcome) -> Certificate:
    """Certify the awards that one rule made, before any draw."""
    basis = basis_of(outcome)
    awards = Awards(basis.net, outcome.allocation, outcome.payments)
    return certify_awards(basis.rule, outcome.bids, awards, drawn=False)


def _money_notes(outcome: Outcome) -> list[str]:
    """Say what money an outcome's prices are in, unless they are market prices."""
    basis = basis_of(outcome)
    if isinstance(rule := basis.lagrangian or basis.rule, Rule):
        return virtual_money(rule.alpha)
    scores, bidding = (
        outcome.weights * np.where(basis.market.selling, -1, 1),
        np.isfinite(outcome.weights),
    )
    if np.allclose(scores[bidding], outcome.bids[bidding], rtol=ROUNDING, atol=0):
        return []
    return [
        "Prices are in score money, since the scores differ from the bids, and are not market "
        "prices. For market prices, use rules whose scores equal the bids, as at α = 0."
    ]


def _require_one(outcome: Outcome) -> None:
    if outcome.bids.ndim != 1:
        raise InputError("Only one profile can be explained at a time. Run a single row of bids.")
    if np.isnan(outcome.weights).any():
        raise InputError(
            "Bids of probability 0 have no prices to explain them. Read the allocation and the "
            "payments instead."
        )


def outcome_summary(outcome: Outcome, weight: str = "ironed virtual") -> Summary:
    """What an outcome prints as. `weight` is the word for its weights in the table's header."""
    basis = basis_of(outcome)
    market, groups = basis.market, basis.market.sides
    labels = ["paid to sellers" if market.selling[g[0]] else "payments" for g in groups]
    labels[0] = "paid by buyers" if len(groups) > 1 else labels[0]
    payments = outcome.payments * np.where(market.selling, -1, 1)
    paid = [payments[..., side].sum(axis=-1) for side in groups]
    facts = [(label, float(total.sum())) for label, total in zip(labels, paid, strict=True)]
    limit, cost = TimeLimit(), market.region.cost
    solves = 0 if cost.form is None or "cost" in vars(outcome) else len(np.atleast_2d(outcome.bids))
    if cost and limit.covers(solves and solves * solve_seconds(basis.rule.maximiser), "the cost"):
        facts.append(fact("cost", float(np.sum(outcome.cost))))
    notes, rule = [], basis.rule
    if basis.rounds and basis.drawn is None:
        seconds = solve_seconds(rule.maximiser)
        notes = rounding_notes(rule, outcome.bids, outcome.allocation, limit.covers, seconds)
    elif isinstance(rule, Rule) and not basis.rounds:
        notes = beyond_prior_notes(rule, outcome.bids)
    notes += limit.notes
    if outcome.bids.ndim == 1:
        weight = weight if isinstance(rule, Rule) else "scored"
        return Summary("Outcome", facts, [_awards_table(outcome, s, weight) for s in groups], notes)
    winners = np.count_nonzero(outcome.allocation, axis=1)
    rows = list(
        zip(range(limits.LISTED_ROWS), winners, outcome.allocation.sum(axis=1), *paid, strict=False)
    )
    totals = ["total payment"] if labels == ["payments"] else labels
    header = ("profile", "winners", "total allocation", *totals)
    table = Table(header, rows, omitted=len(winners) - len(rows))
    return Summary(f"Outcomes of {counted(len(winners), 'profile')}", facts, [table], notes)


def _awards_table(outcome: Outcome, side: Ints, weight: str) -> Table:
    market = basis_of(outcome).market
    sign = -1 if market.selling[side[0]] else 1
    rows = [
        (
            market.names[i],
            "none" if np.isnan(outcome.bids[i]) else outcome.bids[i],
            "abstains" if np.isinf(outcome.weights[i]) else sign * outcome.weights[i],
            outcome.allocation[i],
            sign * outcome.payments[i],
        )
        for i in side
    ]
    # In a long list, the winners are what one looks for.
    rows.sort(key=lambda row: len(side) > ROWS and row[3] == 0)
    if sign < 0:
        return Table(("seller", "ask", f"{weight} cost", "allocation", "is paid"), rows)
    return Table(("bidder", "bid", f"{weight} value", "allocation", "payment"), rows)


def prices_summary(outcome: Outcome, ranges: Named[PriceRange]) -> Summary:
    """A table of the constraints whose shadow price can be nonzero at one profile of bids."""
    known, prices = basis_of(outcome).market.labels(), entry_columns(outcome.prices, 1, 0)
    gain, loss = (
        np.concatenate([getattr(r, end).ravel() for r in ranges.values()])
        for end in ("low", "high")
    )
    shown = by_gain(gain, loss)
    shown = shown[(gain[shown] != 0) | (loss[shown] != 0)]
    columns, notes = gain_columns(gain[shown], loss[shown])
    names = list(prices)
    columns = {"constraint": [known.get(names[k], names[k]) for k in shown], **columns}
    columns["price"] = [prices[names[k]][0] for k in shown]
    if len(shown) < len(prices):
        notes.append(f"Not listed, with price 0: {len(prices) - len(shown):,} of {len(prices):,}.")
    notes += _money_notes(outcome)
    return Summary(
        "Binding constraints", tables=[Table.of_columns(columns)] * bool(len(shown)), notes=notes
    )
