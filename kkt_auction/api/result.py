"""The interface that `Auction`, `Solution`, `ReducedSolution` and `Lottery` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from kkt_auction.api.comparison import comparison
from kkt_auction.api.market import Market
from kkt_auction.api.of_problem import OfProblem
from kkt_auction.api.outcome import Outcome
from kkt_auction.api.rules import Rules, rules_from
from kkt_auction.api.setting import (
    market_of,
)
from kkt_auction.bidders.bids import checked_bids
from kkt_auction.bidders.levels import probe_weights
from kkt_auction.bidders.scores import scores_of
from kkt_auction.checks.certificate import Certificate
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.expectations import MULTISETS, Expectations, quickest_way
from kkt_auction.mechanism.prices import ExpectedPrices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import require_multipliers
from kkt_auction.studies.frontier import Frontier
from kkt_auction.studies.sensitivity import Sensitivity, sensitivity, value_frame
from kkt_auction.support import limits
from kkt_auction.support.arrays import ByBidder, Floats, Named, T, as_count, as_number
from kkt_auction.support.errors import InputError, advice
from kkt_auction.support.rendering import Summarised

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.exact import Exact


class Workings(NamedTuple):
    """What reports, plots and plans need to know about a result beyond its public members."""

    #: The optimum for independent bidders, without any constraint across profiles.
    rule: Rule
    #: The rule that maximises the Lagrangian. A `Solution` has none: its duals give its ironing.
    lagrangian: Rule | None = None
    #: Was it solved with caps, extra constraints or an objective of the user's?
    constrained: bool = False
    #: Does it maximise something other than α·profit + (1 − α)·welfare?
    own_objective: bool = False
    #: For a lottery: from a batch of bids, the mean allocations stacked on the mean payments.
    mean_awards: Callable[[Floats], Floats] | None = None
    #: From a time limit, each extra constraint's gains stacked on its losses. NaN is out of time.
    extra_ends: Callable[[float], Named[Floats]] = lambda _: Named({})
    #: The `ReducedAnswer` of a `ReducedSolution`.
    reduced: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Result(OfProblem, Summarised):
    """What `Auction`, `Solution`, `ReducedSolution` and `Lottery` all have.

    A result is a truthful auction that solves `problem`, with its exact expectations. Those are per
    auction, and in money: the unit of the priors' values. `export`, `write_report` and the plots
    take any result.

    What is *by bidder* is a tuple that takes a bidder's index or its name. An integer is always an
    index. A *table* has an axis for each bidder's rising values, (K_1, …, K_n), and then the shape
    of one entry.

    Attributes
    ----------
    problem : Problem
        What was solved.
    """

    @property
    def objective(self) -> float:
        """What was maximised, in money.

        That is α·profit + (1 − α)·welfare, or your own objective. For a `Lottery` it is the
        welfare.
        """
        return self._totals.objective

    @property
    def revenue(self) -> float:
        """The expected sum of the payments, in money. What sellers are paid counts against it."""
        return self._totals.revenue

    @property
    def cost(self) -> float:
        """The auctioneer's expected cost, in money. It is 0 if the domain has none."""
        return self._totals.cost

    @property
    def profit(self) -> float:
        """Revenue less cost, in money."""
        return self._totals.profit

    @property
    def welfare(self) -> float:
        """The expected sum of values times allocations, less the cost, in money."""
        return self._totals.welfare

    @property
    def interim_allocation(self) -> tuple[Floats, ...]:
        """E[a_i | v_i]. By bidder, an array of shape (K_i,) over its own values.

        Under a joint prior, the others' values are conditional on the bidder's own.
        """
        return self._totals.interim_allocation

    @property
    def interim_payments(self) -> tuple[Floats, ...]:
        """E[p_i | v_i], in money, laid out and conditioned as `interim_allocation` is."""
        return self._totals.interim_payments

    @property
    def truthfulness(self) -> str:
        """Either "dsic" or "bic".

        Dominant-strategy incentive compatible (DSIC) means that the truth is best at every profile.
        Bayesian incentive compatible (BIC) means that it is best in expectation over the others.
        """
        return "dsic"

    @property
    def participation(self) -> str:
        """Does taking part pay at every profile ("ex_post"), or in expectation ("interim")?"""
        return "ex_post"

    @property
    def method(self) -> str:
        """What solves each profile, by the name that `Problem.solve` takes."""
        rule = rule_of(self)
        return MULTISETS if quickest_way(rule).name == MULTISETS else rule.maximiser.method

    def run(self, bids: Any, seed: int | None = None, missing: str | None = None) -> Outcome:
        """The outcome at one profile of bids, or at each row of a batch.

        A bid counts as the next lower value of its prior, and one below the lowest abstains. A
        seller's ask is a cost. It counts as the next higher, and above all it abstains. A bid and a
        value are compared in the narrower of their float types. For an auction in which a higher
        bid beyond the prior still counts, use `rules`.

        Parameters
        ----------
        bids : array_like of shape (n,) or (n_rows, n), dict, Series or DataFrame
            In money per unit, in the bidders' order or by label. Labels may be of any type. The
            default labels 0, 1, … are positions, unless they are the bidders' own.
        seed : int, optional
            Fixes the draws of a `Lottery` or a `ReducedSolution`, which draw a rule for each
            profile. Other results draw nothing.
        missing : {"abstain"}, optional
            Lets a bidder be left out, or bid None or NaN. It then gets and pays nothing.

        Returns
        -------
        Outcome
            Its arrays have the shape of the bids.

        Raises
        ------
        InputError
            If the bids do not match the bidders or are not finite, or a bidder abstains whom the
            domain cannot leave out. A `Solution` refuses every abstainer.
        SolverError
            If no method's answer passes its check.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem({"mill": prior, "farm": prior}, ka.domains.single_item(2)).solve()
        >>> outcome = auction.run({"farm": 4, "mill": 1})
        >>> outcome.allocation, outcome.payments
        (array([0., 1.]), array([0., 2.]))
        >>> auction.run([[4, 3], [1, 1]]).payments
        array([[3., 0.],
               [0., 0.]])
        """
        seed = None if seed is None else as_count(seed, "seed", least=0)
        bidders = self._workings.rule.bidders
        return self._run(checked_bids(bids, bidders, self.problem.names, missing), seed)

    def rules(self, order: Any = None) -> Rules:
        """The auction apart from its priors, to be stored, published and run on any real bids.

        At the priors' values it is this very auction. Beyond a bidder's highest value, or a
        seller's least cost, the score goes on improving with slope 1, so the better bid still wins.

        Parameters
        ----------
        order : list of bidders, or int, optional
            All the bidders, by name or index, in the order in which ties favour them. An integer
            is a seed that draws the order by lot. By default the tie rule is the problem's.

        Returns
        -------
        Rules

        Raises
        ------
        InputError
            If this result is a lottery or a table, and so not one set of scores. Also if an
            `order` is given for a curved domain or cost, where tied bidders share.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
        >>> auction.run([50, 900]).payments, auction.rules().run([50, 900]).payments
        (array([4., 0.]), array([ 0., 50.]))
        """
        problem, rule = self.problem, self._one_rule()
        pairs = list(zip(rule.bidders, rule.cost.per_unit.tolist(), strict=True))
        scores = {pair: scores_of(*pair, slope=1) for pair in set(pairs)}
        listed, probes = tuple(map(scores.__getitem__, pairs)), None
        if rule.cost.form is not None:
            probes = probe_weights(problem.priors, rule.cost.per_unit)
        method = None if rule.method == MULTISETS else rule.method
        ties = problem.ties if order is None else order
        return rules_from(problem.domain, problem.names, listed, ties, method, probes)

    @abstractmethod
    def verify(self) -> Certificate:
        """Check feasibility, truthfulness and optimality, without trusting the solver.

        Returns
        -------
        Certificate
            A failure shows in its `ok`, and raises nothing.
        """

    def exact(self) -> Exact:
        """The same optimum in fractions, with a proof that needs no solver to check.

        Only an `Auction` and a `Solution` have one.

        Returns
        -------
        Exact

        Raises
        ------
        InputError
            Always, for a `ReducedSolution` or a `Lottery`.
        """
        raise InputError(
            "A lottery over rules has no exact form. "
            + advice(
                python="Solve problem.gm1() with the same constraints, and call exact() on that.",
                command_line="Add --model gm1.",
            )
        )

    def expected_prices(self, max_seconds: float = limits.EXACT_SECONDS) -> ExpectedPrices:
        """What `objective` gains as each row of the domain is loosened, and loses if tightened.

        These slopes bound the row's shadow price, which is its multiplier in an optimal dual. For a
        `Solution` the price is Σψ over the profiles. A `Lottery` holds its floor fixed.

        Parameters
        ----------
        max_seconds : float, default 600
            They are exact if that would take one core at most so long, and else a marked estimate.
            A slope that needs further solves, and is not found in that time, is NaN.

        Returns
        -------
        ExpectedPrices

        Raises
        ------
        NoMultipliersError
            If the domain has whole variables, or no interior.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.k_unit(2, 1)).solve()
        >>> auction.expected_prices().to_frame().loc["supply", ["gain", "loss"]].tolist()
        [0.625, 2.375]
        """
        require_multipliers(region_of(self.problem.domain).maximiser)
        return self._kept(self._prices, as_number(max_seconds, "max_seconds"))

    def sensitivity(self) -> Sensitivity:
        """The slopes of `objective` in each value and each probability of each prior.

        Returns
        -------
        Sensitivity

        Raises
        ------
        InputError
            Under a joint prior, caps, extra constraints, your own objective or a revenue floor.
        TooLargeError
            If the exact slopes would take over 600 s.
        """
        if reason := why_incomparable(self) or "a revenue floor" * self._workings.own_objective:
            raise InputError(
                f"The slopes in the priors do not allow for {reason}. Solve "
                "problem.replace(priors=…) and compare."
            )
        return self._sensitivity

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return sensitivity(rule_of(self), self._totals)

    def to_frame(self) -> pd.DataFrame:
        """The interim rules, with one row per bidder and value.

        Returns
        -------
        pandas.DataFrame
            With the columns `probability`, `allocation` and `payment`.
        """
        columns = {"allocation": self.interim_allocation, "payment": self.interim_payments}
        return value_frame(self.problem.priors, self.problem.names, columns)

    def compare(self) -> pd.DataFrame:
        """This auction beside textbook VCG, VCG with the best common reserve, and the best price.

        Vickrey-Clarke-Groves (VCG) maximises welfare, and charges each bidder what it takes from
        the others. All figures are exact.

        Returns
        -------
        pandas.DataFrame
            The rows are "optimal", "VCG", "VCG with reserve" and "posted price"; one that makes no
            sense on the domain is left out. The columns are `revenue`, `welfare` and `reserve`, in
            money. With a cost there are also `cost` and `profit`.

        Raises
        ------
        InputError
            Under a joint prior, caps, extra constraints or your own objective.
        TooLargeError
            If the exact figures are out of reach.
        """
        if reason := why_incomparable(self):
            raise InputError(f"The usual formats do not allow for {reason}. Drop those to compare.")
        return self._comparison()

    def frontier(self, tolerance: float | None = None) -> Frontier:
        """The frontier of profit and welfare of `problem`.

        Parameters
        ----------
        tolerance : float, optional
            As for `Problem.frontier`.

        Returns
        -------
        Frontier

        Raises
        ------
        InputError
            Under a joint prior, caps, extra constraints or your own objective, since this result
            then need not lie on it.
        """
        if reason := why_incomparable(self):
            raise InputError(f"The frontier does not allow for {reason}. Solve at several α.")
        return self.problem.frontier(tolerance)

    # What each kind of result supplies

    @property
    @abstractmethod
    def _totals(self) -> Expectations: ...

    @property
    @abstractmethod
    def _workings(self) -> Workings: ...

    @abstractmethod
    def _run(self, bids: Floats, seed: int | None) -> Outcome: ...

    @abstractmethod
    def _prices(self, max_seconds: float) -> ExpectedPrices: ...

    def _comparison(self) -> pd.DataFrame:
        return comparison(self._workings.rule, (self.revenue, self.welfare, self.cost))

    def _one_rule(self) -> Rule:
        """The one table of scores for each bidder that makes this result, if there is one."""
        raise InputError(
            "Rules have one score for each bid, and charge by the payment formula. A solved model "
            "may need a lottery over scores, or other payments, so it has no such rules. "
            + advice(
                python="Use its own run(), or export its tables.",
                command_line="Use `kkt-auction run` on the problem file.",
            )
        )

    def _kept(self, find: Callable[[float], T], seconds: float) -> T:
        """Return `find(seconds)`, which is computed only once for each method and time limit."""
        kept, key = vars(self).setdefault("_found", {}), (find.__name__, seconds)
        if key not in kept:
            kept[key] = find(seconds)
        return cast(T, kept[key])

    @cached_property
    def _market(self) -> Market:
        return market_of(self.problem)

    def _by_bidder(self, arrays: Iterable[Floats]) -> tuple[Floats, ...]:
        return ByBidder(arrays, self.problem.names)


def workings_of(result: Result) -> Workings:
    """How the result was reached. Only the package needs it, so the attribute is private."""
    return result._workings  # noqa: SLF001


def rule_of(result: Result) -> Rule:
    return workings_of(result).rule


def why_incomparable(result: Result) -> str | None:
    """Words for what the result allows for but the frontier and the usual formats do not."""
    if result.problem.joint is not None:
        return "correlated values"
    constrained = workings_of(result).constrained
    return "budgets, quotas, extra constraints or your own objective" if constrained else None
