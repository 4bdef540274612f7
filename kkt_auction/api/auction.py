"""The optimal auction, as users hold it."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.api.comparison import comparison
from kkt_auction.api.frames import profile_frame
from kkt_auction.api.outcome import Outcome, basis_of, certificate_of, outcome_of
from kkt_auction.api.result import Result, Workings, rule_of
from kkt_auction.api.setting import Setting, market_of, rule_for
from kkt_auction.api.summaries import (
    TimeLimit,
    mean_columns,
    sample_notes,
    solve_seconds,
    total_facts,
    total_names,
)
from kkt_auction.bidders.priors import sells, stated
from kkt_auction.bidders.profiles import times_probability
from kkt_auction.checks import optimality
from kkt_auction.checks.certificate import Certificate
from kkt_auction.mechanism import running, tables
from kkt_auction.mechanism.baselines import VCG
from kkt_auction.mechanism.expectations import (
    MULTISETS,
    Expectations,
    exact_seconds,
    expectations,
    quickest_way,
    require_exact,
)
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.estimates import Estimate, estimate, worded_estimate
from kkt_auction.mechanism.expectations.sample import affordable_samples
from kkt_auction.mechanism.expectations.totals import fallbacks_of
from kkt_auction.mechanism.payments import reserve_solves, reserve_values
from kkt_auction.mechanism.price_ranges import PriceRange, price_ranges
from kkt_auction.mechanism.prices import ExpectedPrices, expected_prices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.whole_awards import is_integral
from kkt_auction.solvers.base import Maximiser, require_multipliers
from kkt_auction.solvers.choose import FALLBACKS, METHODS, method_title
from kkt_auction.studies.caveats import order_dependent_pair, twins_of
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Named, as_number, count_text, counted, frozen
from kkt_auction.support.errors import TooLargeError, advice
from kkt_auction.support.rendering import Summary, Table, grouped

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.exact import Exact


_SUMS = {MULTISETS: f", {METHODS[MULTISETS]}", "convolution": ", and expectations by convolution"}


@dataclass
class _Cache:
    """The solves at all profiles and the exact expectations, each kept once it is computed."""

    solved: tables.Solved | None = None
    expectations: Expectations | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Auction(Result):
    """The optimal auction, from `Problem.solve()`.

    Like every result it has `revenue`, `welfare`, `run`, `expected_prices` and the other members of
    `Result`. Expectations and tables are computed on first use, and raise `TooLargeError` if they
    are out of reach. `run`, `estimate` and `verify` still work then.

    A table has an axis for each bidder's rising values, and then the shape of one entry. What is by
    bidder takes an index or a name. Money is the unit of the priors' values.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
    >>> auction.revenue, auction.welfare
    (2.375, 3.0625)
    >>> auction.ironed_values[0]
    array([-2.,  0.,  2.,  4.])
    >>> auction.payments.shape
    (4, 4, 2)
    """

    _rule: Rule
    _cache: _Cache = field(default_factory=_Cache, init=False)

    # Ironing, by bidder and value

    @cached_property
    def virtual_values(self) -> tuple[Floats, ...]:
        """Myerson's φ at the problem's α. By bidder, an array of shape (K_i,), in money."""
        return self._by_bidder(bidder.virtual for bidder in self._rule.bidders)

    @cached_property
    def ironed_values(self) -> tuple[Floats, ...]:
        """φ̃, which is φ pooled so that it never falls. By bidder, shape (K_i,), in money."""
        return self._by_bidder(bidder.ironed for bidder in self._rule.bidders)

    @cached_property
    def tau(self) -> tuple[Floats, ...]:
        """The multipliers τ of monotonicity. By bidder, shape (K_i − 1,), in money.

        They are on the BIC scale. Under DSIC, multiply by the others' probability f(v_−i).
        """
        return self._by_bidder(bidder.tau for bidder in self._rule.bidders)

    @cached_property
    def reserves(self) -> Floats:
        """Each bidder's lowest winning value when alone, of shape (n,), in money.

        It is NaN if the bidder cannot win alone. For a seller it is minus its highest winning ask.
        It need not be the best reserve of a second-price auction, which `compare` gives.
        """
        return frozen(reserve_values(self._rule))

    # Single profiles

    def _one_rule(self) -> Rule:
        return self._rule

    def _run(self, bids: Floats, seed: int | None) -> Outcome:
        awards = running.run(self._rule, bids)
        return outcome_of(self._market, bids, awards, self._rule, problem=self.problem)

    def price_ranges(self, bids: Any) -> Named[PriceRange]:
        """The lowest and highest each shadow price can be among all optimal duals.

        Parameters
        ----------
        bids : array_like of shape (n,), dict or Series
            One profile, as for `run`.

        Returns
        -------
        mapping of str to PriceRange
            By constraint: `low`, `high` and `unique`.

        Raises
        ------
        InputError
            If `run` refuses the bids, or they are a batch.
        NoMultipliersError
            If the domain has whole variables, or no interior.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 3, ka.domains.k_unit(3, 2), alpha=0).solve()
        >>> supply = auction.price_ranges([4, 3, 1])["supply"]
        >>> float(supply.low), float(supply.high)
        (1.0, 3.0)
        """
        return price_ranges(self._maximiser, basis_of(self.run(bids)).net)

    # Expectations

    def expectations(
        self, executor: Executor | None = None, max_seconds: float = limits.EXACT_SECONDS
    ) -> Expectations:
        """The exact expectations and interim rules, which the auction then keeps.

        Parameters
        ----------
        executor : concurrent.futures.Executor, optional
            Runs the chunks of the sum. For Dask, pass `client.get_executor()`.
        max_seconds : float, default 600
            The most that the sum may take one core, as foretold by a formula and not by a clock.

        Returns
        -------
        Expectations

        Raises
        ------
        TooLargeError
            At once, if it would take longer, or the interim rules have over 20 million entries.
        """
        max_seconds, cache = as_number(max_seconds, "max_seconds"), self._cache
        if cache.expectations is None:
            rule = self._rule
            require_exact(rule, max_seconds)
            shared = (executor is None or cache.solved) and tables.serves_expectations(rule)
            found = expectations(rule, executor, self._solved().interim if shared else None)
            cache.expectations = replace(
                found,
                interim_allocation=self._by_bidder(found.interim_allocation),
                interim_payments=self._by_bidder(found.interim_payments),
            )
        return cache.expectations

    def estimate(
        self,
        samples: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        *,
        relative_error: float | None = None,
    ) -> Estimate:
        """Monte Carlo estimates with standard errors, for any domain at any size.

        Parameters
        ----------
        samples : int, optional
            How many profiles to draw: at least 2, and 10,000 by default. With `relative_error` it
            is the most to draw, and 10⁸ by default.
        seed : int, default 0
            One seed gives one answer, on any executor.
        executor : concurrent.futures.Executor, optional
            Runs the chunks of samples.
        relative_error : float, optional
            Sample until every standard error is within this share of its mean.

        Returns
        -------
        Estimate

        Raises
        ------
        InputError
            If `samples` is below 2, `seed` is negative, or `relative_error` is not positive.
        TooLargeError
            If `samples` is above 10¹⁰.

        Warns
        -----
        AuctionWarning
            If the samples run out before `relative_error` is reached.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
        >>> revenue = auction.estimate(100_000).revenue
        >>> round(revenue.mean, 1), revenue.stderr < 0.01
        (2.4, True)
        """
        return estimate(self._rule, samples, seed, executor, relative_error)

    @cached_property
    def cost_of_indivisibility(self) -> float:
        """The divisible optimum's objective less the indivisible one's, in money.

        It solves whichever of the two this auction is not.
        """
        domain = self.problem.domain
        other = domain.divisible() if domain.is_indivisible else domain.indivisible()
        gain = self.problem.replace(domain=other, ties="first").solve().objective - self.objective
        return max(gain if domain.is_indivisible else -gain, 0.0)

    def compare_with_vcg(self) -> pd.DataFrame:
        """Revenue and welfare of this auction beside those of Vickrey-Clarke-Groves (VCG).

        Returns
        -------
        pandas.DataFrame
            The first two rows of `compare()`, as "this auction" and "VCG", without the reserve.
            VCG's row is NaN where it makes no sense.

        Raises
        ------
        TooLargeError
            If the exact figures are out of reach.
        """
        frame = compared(self, with_prices=False).reindex(["optimal", VCG])
        return frame.set_axis(["this auction", VCG])[list(total_names(self.problem)[1:])]

    # Tables

    @cached_property
    def allocation(self) -> Floats:
        """What each bidder gets at each profile, as a table of shape (K_1, …, K_n, n).

        Raises
        ------
        TooLargeError
            If the table would pass the limits on size or time.
        """
        tables.require_table(self._rule, len(self._rule.bidders))
        return tables.allocations(self._rule, self._solved())

    @cached_property
    def payments(self) -> Floats:
        """What each bidder pays at each profile, as a table of shape (K_1, …, K_n, n), in money.

        Raises
        ------
        TooLargeError
            If the table would pass the limits on size or time.
        """
        tables.require_table(self._rule, len(self._rule.bidders))
        return tables.payments(self._rule, self._solved())

    @cached_property
    def prices(self) -> Named[Floats]:
        """By constraint, a table of its shadow price, in money per unit of the constraint.

        That is its multiplier in one optimal dual at each profile. The shape is (K_1, …, K_n),
        followed by that of the constraint.

        Raises
        ------
        NoMultipliersError
            If the domain has whole variables, or no interior.
        TooLargeError
            If the table would pass the limits on size or time.
        """
        require_multipliers(self._maximiser)
        return self._maximiser.form.prices(self._solutions[1])

    @cached_property
    def psi(self) -> Named[Floats]:
        """By constraint, its table of `prices` on the paper's scale, ψ(v) = f(v)·price.

        Raises
        ------
        NoMultipliersError
            If the domain has whole variables, or no interior.
        TooLargeError
            If the table would pass the limits on size or time.
        """
        priors = self.problem.priors
        return Named({name: times_probability(priors, p) for name, p in self.prices.items()})

    @cached_property
    def kappa(self) -> Floats:
        """The multipliers κ of a ≥ 0, on the scale of `psi`, as a table of shape (K_1, …, K_n, n).

        Raises
        ------
        NoMultipliersError
            If the domain has whole variables, or no interior.
        TooLargeError
            If the table would pass the limits on size or time.
        """
        require_multipliers(self._maximiser)
        return tables.kappa(self._rule, *self._solutions)

    @cached_property
    def is_integral(self) -> bool:
        """Whether the allocation is whole at every profile.

        Raises
        ------
        TooLargeError
            If only a pass over all profiles can tell, and that is out of reach.
        """
        return is_integral(self._rule)

    def to_frame(self) -> pd.DataFrame:
        """The tables, with one row per profile, indexed by the bidders' values.

        Returns
        -------
        pandas.DataFrame
            Columns in two levels, as in `frame["payment"]["mill"]`: `probability`, `allocation`,
            `payment`, and `price` if there are prices.

        Raises
        ------
        TooLargeError
            If the table would pass the limits on size or time.
        """
        prices = {} if self._maximiser.no_multipliers else {"price": self.prices}
        by_bidder = {"allocation": self.allocation, "payment": self.payments}
        return profile_frame(self.problem, by_bidder, prices)

    # Checks

    def verify(self, bids: Any = None) -> Certificate:
        """Check the Karush-Kuhn-Tucker (KKT) conditions and every misreport, from the arrays.

        Parameters
        ----------
        bids : array_like, dict, Series or DataFrame, optional
            Check these profiles only, given as for `run`. By default all are checked, or a sample
            if the tables are out of reach.

        Returns
        -------
        Certificate
            A failure shows in its `ok`, and raises nothing.

        Raises
        ------
        InputError
            If `run` refuses the bids.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
        >>> certificate = auction.verify()
        >>> certificate.ok, certificate.sampled, certificate.failures
        (True, False, ())
        """
        rule = self._rule
        if bids is None and optimality.can_certify_tables(rule):
            awards = self.allocation, self.payments
            return optimality.certify_tables(rule, *awards, *self._solutions, self._totals)
        if bids is None:
            return optimality.certify(rule)
        return certificate_of(self.run(bids))

    def exact(self) -> Exact:
        """The same auction in fractions, with a proof that needs no solver to check.

        Returns
        -------
        Exact
            Its proof has been checked, and `export` writes it.

        Raises
        ------
        InputError
            If the domain or its cost is curved, or the domain is indivisible.
        TooLargeError
            If there are too many profiles, or the fractions grow too long.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
        >>> auction.exact().revenue
        Fraction(19, 8)
        """
        from kkt_auction.api.exact import exact_of

        return exact_of(self.problem, self._rule)

    # Shared by the members above

    @property
    def _maximiser(self) -> Maximiser:
        return self._rule.maximiser

    def _solved(self) -> tables.Solved:
        if self._cache.solved is None:
            self._cache.solved = tables.solve_all(self._rule)
        return self._cache.solved

    @cached_property
    def _solutions(self) -> tuple[Floats, Floats]:
        return tables.solutions(self._rule)

    @property
    def _totals(self) -> Expectations:
        return self._cache.expectations or self.expectations()

    @property
    def _workings(self) -> Workings:
        return Workings(self._rule, self._rule)

    def _prices(self, max_seconds: float) -> ExpectedPrices:
        return expected_prices(self._rule, self._market.labels(), max_seconds)

    def _comparison(self) -> pd.DataFrame:
        return compared(self)

    def _summary(self) -> Summary:
        seconds = exact_seconds(self._rule) if self._cache.expectations is None else 0
        quick = not seconds or max(seconds, solve_seconds(self._maximiser)) <= limits.PRINT_SECONDS
        return auction_summary(self, self.expectations() if quick else None, seconds)


def compared(
    result: Result, with_prices: bool = True, max_seconds: float = limits.COMPARE_SECONDS
) -> pd.DataFrame:
    """Tabulate a result's expected revenue and welfare beside those of the usual auction formats.

    If the result is an auction whose bidders all have one reserve, its row shows that reserve.
    """
    if isinstance(result, Auction):  # the others already have their expectations
        result.expectations(max_seconds=min(max_seconds, limits.EXACT_SECONDS))
    totals = result.revenue, result.welfare, result.cost
    frame = comparison(rule_of(result), totals, with_prices, max_seconds)
    if isinstance(result, Auction) and with_prices and len(set(result.reserves)) == 1:
        frame.loc["optimal", "reserve"] = result.reserves[0]
    return frame


def best_totals(
    auction: Auction, executor: Executor | None = None, seed: int = 0
) -> Expectations | Estimate:
    """The exact expectations if they are within reach, and else an estimate."""
    try:
        return auction.expectations(executor)
    except TooLargeError:
        samples = affordable_samples(rule_of(auction).maximiser, limits.ESTIMATE_SECONDS)
        return auction.estimate(samples, seed, executor)


def indivisibility(auction: Auction) -> dict[str, float]:
    """Return the divisible objective and the cost of indivisibility, by their printed labels.

    The result is empty if the domain is divisible, or if they would take too long to compute.
    """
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
    """What an auction prints as, with these exact or estimated totals, or with none.

    `seconds` is given when the user only printed the auction, and is how long the exact totals
    would take. Figures that are slow to compute are then left out.
    """
    rule = rule_of(auction)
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
        facts += total_facts(problem, totals)
        known = seconds is None or "cost_of_indivisibility" in vars(auction)
        if known or limit.covers(_divisible_seconds(auction), "the cost of indivisibility"):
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


def _divisible_seconds(auction: Auction) -> float:
    """About how long the expectations on the divisible domain take, or 0 if it is this one."""
    problem = auction.problem
    if not problem.domain.is_indivisible:
        return 0
    relaxed = problem.replace(domain=problem.domain.divisible(), ties="first")
    return exact_seconds(rule_for(relaxed))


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
    # With sellers often nobody can trade alone, and then there is no reserve to show.
    if reserves is not None and not (
        any(map(sells, problem.priors)) and np.isnan(reserves[shown]).all()
    ):
        columns["highest winning ask" if selling else "reserve"] = list(sign * reserves[shown])
    if totals is not None:
        columns |= mean_columns(problem, totals, shown)
    return Table.of_columns(columns, omitted=len(side) - len(shown))


def _favour_note(problem: Setting, first: int, second: int) -> str:
    fair = advice(python='ties="fair"', command_line="--ties fair")
    if problem.domain.is_indivisible:
        draw = advice(python="outcome.draw(seed)", command_line="`kkt-auction run --draw SEED`")
        fair = f"the divisible domain, if that is integral, with {fair} and {draw}"
    return (
        f"Ties go to whoever is listed first, so {problem.names[first]!r} is favoured over the "
        f"identical {problem.names[second]!r}. To treat them alike, use {fair}."
    )
