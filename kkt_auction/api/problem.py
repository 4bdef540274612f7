"""What the user states: priors, a domain, and a weight between revenue and welfare."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.api.auction import Auction
from kkt_auction.api.changes import Bounds, ByName, sweep_of, with_parameters
from kkt_auction.api.lottery import Lottery
from kkt_auction.api.plan import Plan, plan
from kkt_auction.api.setting import (
    Capped,
    Setting,
    Ties,
    caps_for,
    require_independent,
    require_plain,
    rule_for,
)
from kkt_auction.bidders.ironing import checked_alpha
from kkt_auction.bidders.joint import JointPrior, bidders_of
from kkt_auction.bidders.labels import by_bidder
from kkt_auction.bidders.priors import Prior
from kkt_auction.domains import Domain
from kkt_auction.domains.binding import for_bidders
from kkt_auction.domains.domain import region_of
from kkt_auction.studies.frontier import Frontier, Point, best_above_floor, trace_frontier
from kkt_auction.studies.sweeps import Sweep
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, as_number, frozen, product_of_lengths
from kkt_auction.support.errors import InfeasibleError, InputError, advice, warn
from kkt_auction.support.labels import has_labels
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rationals import ExactFloat, exactly

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.model import Model
    from kkt_auction.api.reduced_form import ReducedForm
    from kkt_auction.api.reduced_solution import ReducedSolution


@prints_anywhere
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem(Setting):
    """Maximise α·profit + (1 − α)·welfare over truthful auctions.

    Profit is revenue less the auctioneer's cost, if the domain has one. Welfare is what the
    allocation is worth to the bidders, net of that cost too. A *profile* is one value for each
    bidder. A problem is immutable: the methods that change it return a new one.

    Parameters
    ----------
    priors : list of Prior, dict or Series of Prior by name, or JointPrior
        One per bidder, and independent. A seller has `Costs`. Only `gm1()` can solve a problem with
        a `JointPrior`.
    domain : Domain
        The allocations that are feasible at every profile.
    alpha : float, default 1
        1 for profit, 0 for welfare, or anything between.
    ties : {"first", "fair"}, default "first"
        Of equally good allocations, "first" takes the one that gives most to the first bidder, then
        to the second, and so on. "fair" shares evenly, whatever the bidders' order.

    Attributes
    ----------
    priors : tuple of Prior
        In the bidders' order. Under a joint prior, its marginals.
    names : tuple of str
        The given names, or else "bidder 0", "bidder 1" and so on.
    domain : Domain
        As given, with any data that has labels put in the bidders' order.
    alpha : float
        As given.
    ties : str
        As given.
    joint : JointPrior or None
        The joint prior, if one was given.

    Raises
    ------
    InputError
        If there is not one prior for each of the domain's bidders, the domain's labels do not match
        their names, `alpha` is outside [0, 1], or `ties` is unknown, or is "fair" on an indivisible
        domain.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> problem = ka.Problem({"mill": prior, "farm": prior}, ka.domains.single_item(2))
    >>> problem.names, problem.profiles
    (('mill', 'farm'), 16)
    >>> problem.solve().revenue
    2.375
    """

    def __init__(
        self,
        priors: Iterable[Prior] | Mapping[str, Prior] | JointPrior,
        domain: Domain,
        alpha: float = 1,
        ties: Ties = "first",
    ) -> None:
        names, listed, joint = bidders_of(priors)
        if not isinstance(domain, Domain):
            raise InputError(
                f"domain must be a Domain, such as domains.single_item({len(listed)}); "
                f"got {type(domain).__name__}."
            )
        domain = for_bidders(domain, names)
        _check_ties(ties, domain)
        given, alpha = exactly(alpha), checked_alpha(alpha)
        alpha = alpha if given is None else ExactFloat(given)
        vars(self).update(
            priors=listed, names=names, domain=domain, alpha=alpha, ties=ties, joint=joint
        )

    @property
    def profiles(self) -> int:
        """How many profiles of values there are, which is the product of the K_i."""
        return product_of_lengths(self.priors)

    def replace(
        self,
        *,
        priors: Iterable[Prior] | Mapping[str, Prior] | JointPrior | None = None,
        domain: Domain | None = None,
        alpha: float | None = None,
        ties: Ties | None = None,
    ) -> Problem:
        """The same problem with other priors, another domain, α or tie rule.

        Parameters
        ----------
        priors : list, dict, Series or JointPrior, optional
            A list of the same length keeps the bidders' names. A dict of some of the bidders
            replaces only their priors. One with other names and at least as many entries names the
            bidders anew, and so does a `JointPrior`. Caps, and whatever else was given by name,
            then follow the names; the rest of the domain goes by position.
        domain : Domain, optional
            The new domain.
        alpha : float, optional
            The new weight on profit.
        ties : {"first", "fair"}, optional
            The new tie rule.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            As for `Problem`; if a name is unknown; or if only part of a joint prior is replaced.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> problem.replace(alpha=0).solve().welfare
        3.125
        """
        return Problem(
            self._with_priors(priors),
            self.domain if domain is None else domain,
            self.alpha if alpha is None else alpha,
            self.ties if ties is None else ties,
        )

    def loosened(self, amounts: Mapping[str, Any]) -> Problem:
        """The same problem with these constraints loosened. A negative amount tightens.

        Parameters
        ----------
        amounts : dict
            By name, in the constraint's own unit: one number for every entry, an array of the
            constraint's shape, or a dict, Series or DataFrame whose labels name bidders or entries.
            A name may be that of one entry, such as "capacity[3]". To loosen an equality is to
            raise its right side. Under caps, "budgets" and "quotas" can be named too.

        Returns
        -------
        Problem

        Raises
        ------
        InfeasibleError
            If the change leaves no allocation, or a negative cap.
        InputError
            If a name is unknown, an entry is named twice, or an amount has the wrong shape.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.k_unit(2, 1))
        >>> problem.solve().revenue, problem.loosened({"supply": 1}).solve().revenue
        (2.375, 3.0)
        """
        bounds = Bounds(self)
        flat, by_name = bounds.read(amounts, "amount", 0.0)
        return _feasible(self._loosened(bounds, flat, by_name), "That change")

    def with_parameters(self, values: Mapping[Any, Any]) -> Problem:
        """The same problem at other values of its domain's `cp.Parameter` objects.

        Parameters
        ----------
        values : dict
            By Parameter or by its name: one number, a dense or sparse array of its shape, or a
            dict, Series or DataFrame whose labels name bidders or entries. An infinite bound is no
            bound.

        Returns
        -------
        Problem

        Raises
        ------
        InfeasibleError
            If the values leave no allocation.
        InputError
            If a Parameter is unknown or is a `CallbackParam`, its name is ambiguous, or a value has
            the wrong shape or labels.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> import cvxpy as cp
        >>> size = cp.Parameter(value=1.0, name="size")
        >>> problem = ka.Problem([prior] * 2, ka.Domain(2, lambda a: [size * cp.sum(a) <= 1]))
        >>> round(problem.with_parameters({"size": 2}).solve().revenue, 6)
        1.1875
        """
        return _feasible(self.replace(domain=with_parameters(self, values)), "That value")

    def sweep(self, name: Any, points: ArrayLike, method: str | None = None) -> Sweep:
        """The objective and its slope as one constraint is loosened, or a Parameter is varied.

        Parameters
        ----------
        name : str or cvxpy.Parameter
            A constraint, one entry of it, or a scalar `cp.Parameter` or its name.
        points : array_like
            The amounts of loosening, or the Parameter's values. On a linear domain the kinks
            between them are added.
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        Sweep

        Raises
        ------
        InfeasibleError
            If a point leaves no allocation.
        InputError
            If the name is unknown, the Parameter is not a scalar, there are no points, or the prior
            is joint.
        TooLargeError
            If the exact expectations are out of reach.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> curve = ka.Problem([prior] * 2, ka.domains.k_unit(2, 1)).sweep("supply", [0, 2])
        >>> curve.points, curve.objective, curve.kinks
        (array([0., 1., 2.]), array([2.375, 3.   , 3.   ]), array([1.]))
        """
        require_independent(self)

        def optimum(of_parameter: bool, change: dict[Any, float]) -> float:
            changed = self.with_parameters(change) if of_parameter else self.loosened(change)
            return changed.solve(method).objective

        return sweep_of(self, name, points, method, optimum)

    def plan(
        self,
        costs: Mapping[str, Any],
        budget: float | None = None,
        *,
        samples: int | None = None,
        seed: int = 0,
        method: str | None = None,
    ) -> Plan:
        """Which constraints to loosen, and how far, for the best objective net of what that costs.

        Parameters
        ----------
        costs : dict
            In money per unit of loosening, named as for `loosened`. An entry that costs infinity is
            not for sale. They are per auction, as the objective is.
        budget : float, optional
            The most to spend. By default there is no limit.
        samples : int, optional
            Plan on so many sampled profiles. By default only a large problem is sampled. Not under
            caps.
        seed : int, default 0
            Of that sample.
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        Plan

        Raises
        ------
        InputError
            If a name is unknown, a cost or the budget is negative, nothing is for sale, or the
            prior is joint. Also if an equality is for sale under cones or caps.
        NoMultipliersError
            If the domain has whole variables, or no interior.
        TooLargeError
            If the sample would be too large to hold.

        Warns
        -----
        AuctionWarning
            If the search stops before its gap is closed.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> plan = ka.Problem([prior] * 2, ka.domains.k_unit(2, 1)).plan({"supply": 0.25})
        >>> round(float(plan.amounts["supply"]), 6), round(plan.gain, 6)
        (1.0, 0.375)
        """
        bounds = Bounds(self)
        return plan(bounds, partial(self._loosened, bounds), costs, budget, samples, seed, method)

    def with_caps(
        self, budgets: Any = None, quotas: Any = None, subsidies: bool = True
    ) -> CappedProblem:
        """The same problem with budgets and quotas, which all its models apply.

        Parameters
        ----------
        budgets : float, list or dict, optional
            Caps on each buyer's payment, in money: one number for all buyers, a list with None for
            no cap, or a dict by name.
        quotas : float, list or dict, optional
            Caps on each bidder's expected allocation, given likewise.
        subsidies : bool, default True
            May a buyer be paid, or a seller more per unit than its highest cost?

        Returns
        -------
        CappedProblem
            A `Problem` with `budgets`, `quotas` and `subsidies`, whose `solve()` goes by the
            reduced form and gives a `ReducedSolution`.

        Raises
        ------
        InputError
            If a cap is negative, the caps do not match the bidders, or a seller has a budget.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> solution = problem.with_caps(budgets=2).solve()
        >>> round(solution.revenue, 6), solution.truthfulness
        (2.275, 'bic')
        """
        caps, subsidies = caps_for(self, budgets, quotas, subsidies)
        capped, none = object.__new__(CappedProblem), np.full(len(self.names), np.inf)
        vars(capped).update(
            vars(self),
            budgets=frozen(caps.get("budgets", none)),
            quotas=frozen(caps.get("quotas", none)),
            subsidies=subsidies,
        )
        return capped

    def solve(self, method: str | None = None) -> Auction:
        """The optimal auction. This irons and compiles; results are computed on first use.

        At each profile it maximises the sum of ironed virtual values times allocations, less any
        cost, and charges by Myerson's payment formula. It is dominant-strategy incentive compatible
        (DSIC): the truth is best whatever the others bid.

        Parameters
        ----------
        method : str, optional
            How each profile is solved; by default the quickest method that fits the domain. The
            Notes list them.

        Returns
        -------
        Auction

        Raises
        ------
        InfeasibleError
            If the domain has no allocation.
        UnboundedError
            If it lets an allocation grow without limit.
        InputError
            If the prior is joint, or the method does not fit. The message names those that do.

        Warns
        -----
        AuctionWarning
            If a divisible domain has no multipliers.

        Notes
        -----
        These are the methods. The first four look for no structure in the domain, and the first two
        use none of our compiled kernels.

        - "highs": linear and mixed-integer linear domains, by HiGHS alone. With whole variables and
          a smooth cost, by outer approximation.
        - "clarabel": divisible domains, by Clarabel alone. On a linear one it shares ties.
        - "simplex": small linear domains, by our batch simplex.
        - "interior_point": small nonlinear domains, by our batch interior point.
        - "multisets": bidders that are alike, once for each multiset of weights, by the default
          method.
        - "sorting", "sum", "blocks", "circulation", "enumeration": only the domains for which each
          is the default.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> auction = problem.solve()
        >>> auction.revenue, auction.method
        (2.375, 'sorting')
        >>> round(problem.solve("highs").revenue, 6)
        2.375
        """
        return Auction(self, rule_for(self, method))

    def gm1(
        self,
        truthfulness: Literal["dsic", "bic"] = "dsic",
        participation: Literal["ex_post", "interim"] | None = None,
    ) -> Model:
        """GM1, the paper's general model: every allocation and payment is a variable.

        It is far slower than `solve`. Use it for its duals, for constraints on single profiles, and
        for a joint prior.

        Parameters
        ----------
        truthfulness : {"dsic", "bic"}, default "dsic"
            Dominant-strategy incentive compatible (DSIC): the truth is best at every profile. Or
            Bayesian incentive compatible (BIC): it is best in expectation over the others.
        participation : {"ex_post", "interim"}, optional
            Whether taking part must pay at every profile, or only in expectation over the others.
            By default it is the first under DSIC, and the second under BIC.

        Returns
        -------
        Model
            Not yet solved.

        Raises
        ------
        InputError
            If a choice is unknown, or the domain is indivisible, infeasible or unbounded.
        TooLargeError
            If there are too many profiles to state it.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> round(problem.gm1("bic").solve().revenue, 6)
        2.375
        """
        from kkt_auction.api.model import build_model

        return build_model(self, "gm1", truthfulness, participation)

    def gm2(self) -> Model:
        """GM2, the paper's ironed virtual welfare maximisation, as one program over all profiles.

        Returns
        -------
        Model
            Not yet solved. It is DSIC, with ex post participation.

        Raises
        ------
        InputError
            If the prior is joint, or the domain is indivisible, infeasible or unbounded.
        TooLargeError
            If there are too many profiles to state it.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> round(problem.gm2().solve().revenue, 6)
        2.375
        """
        from kkt_auction.api.model import build_model

        require_independent(self)
        return build_model(self, "gm2", "dsic", None)

    def reduced_form(self, method: str | None = None) -> ReducedForm:
        """The model on interim allocations and payments, for budgets and quotas at large sizes.

        An interim amount is a bidder's mean over the others' values, given its own.

        Parameters
        ----------
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        ReducedForm
            Not yet solved.

        Raises
        ------
        InputError
            As for `solve`.
        TooLargeError
            If one set of exact expectations would take over 600 s.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> round(problem.reduced_form().solve(quotas=0.25).revenue, 6)
        1.875
        """
        from kkt_auction.api.reduced_form import ReducedForm, require_quick_rounds

        require_quick_rounds(rule := rule_for(self, method), self.profiles)
        return ReducedForm(self, rule)

    def compare(self, method: str | None = None) -> pd.DataFrame:
        """The optimal auction beside the usual formats, as `solve(method).compare()`.

        Parameters
        ----------
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        pandas.DataFrame
            By format, such as Vickrey-Clarke-Groves (VCG): `revenue`, `welfare` and `reserve`. With
            a cost, also `cost` and `profit`.

        Raises
        ------
        InputError
            Under a joint prior or caps.
        TooLargeError
            If the exact figures are out of reach.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> problem.compare()
                          revenue  welfare  reserve
        optimal            2.3750   3.0625      2.0
        VCG                1.8750   3.1250      NaN
        VCG with reserve   2.3125   2.6875      3.0
        posted price       2.2500   2.6250      3.0
        """
        require_plain(self, "The comparison with the usual formats")
        return self.solve(method).compare()

    def frontier(self, tolerance: float | None = None, method: str | None = None) -> Frontier:
        """The auctions that no other beats in both profit and welfare, by rising α.

        Without a cost, profit is revenue. The problem's own α plays no part.

        Parameters
        ----------
        tolerance : float, optional
            How far the best of the points may fall short of the optimum at any α. It is relative to
            the largest profit, welfare or cost in size, which is usually the highest welfare. By
            default a linear domain gets its exact corners, and a nonlinear one 1e-4. A very large
            problem gets what a minute allows, from samples if need be.
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        Frontier
            Its `tolerance` is the one that was reached.

        Raises
        ------
        InputError
            Under a joint prior or caps, or if `tolerance` is not positive.

        Warns
        -----
        AuctionWarning
            If a given `tolerance` was not reached.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> frontier = problem.frontier()
        >>> frontier.revenue, frontier.welfare
        (array([2.25 , 2.375]), array([3.125 , 3.0625]))
        """
        require_plain(self, "The frontier")
        if tolerance is not None and as_number(tolerance, "tolerance") <= 0:
            raise InputError(f"tolerance must be positive; got {tolerance}.")
        frontier = trace_frontier(rule_for(self, method), tolerance, limits.FRONTIER_SECONDS)
        if tolerance is not None and frontier.tolerance > tolerance:
            warn(f"At this size the frontier reached a tolerance of {frontier.tolerance:.1e} only.")
        return frontier

    def with_revenue_floor(self, floor: float, method: str | None = None) -> Lottery:
        """The auction with the most welfare among those that earn at least `floor`.

        Parameters
        ----------
        floor : float
            The least expected revenue, in money. Where there is a cost, the floor is on what is
            left after it: the profit.
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        Lottery
            Between at most two optimal auctions. The problem's own α plays no part.

        Raises
        ------
        InfeasibleError
            If no truthful auction earns that much.
        InputError
            Under a joint prior or caps.
        TooLargeError
            If the exact expectations are out of reach.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> lottery = problem.with_revenue_floor(2.3125)
        >>> round(lottery.revenue, 6), round(lottery.welfare, 6), lottery.probabilities
        (2.3125, 3.09375, (0.5, 0.5))
        """
        require_plain(self, "The frontier")
        floor = as_number(floor, "The revenue floor")
        solved = cache(lambda alpha: self.replace(alpha=alpha).solve(method))

        def point(alpha: float) -> Point:
            return Point(alpha, solved(alpha).profit, solved(alpha).welfare, solved(alpha).cost)

        chances, alpha = best_above_floor(point, floor)
        auctions = tuple(map(solved, chances))
        return Lottery(auctions, tuple(chances.values()), floor, solved(alpha), problem=self)

    def _loosened(self, bounds: Bounds, amounts: Floats, by_name: ByName = ()) -> Problem:
        domain, caps = bounds.loosened(amounts, by_name)
        changed = self.replace(domain=domain)
        return changed.with_caps(**caps, subsidies=True) if caps else changed

    def _with_priors(self, priors: Any) -> Any:
        own = dict(zip(self.names, self.priors, strict=True))
        if priors is None or isinstance(priors, JointPrior):
            return priors or self.joint or own
        if not has_labels(priors):
            listed = bidders_of(priors)[1]
            return dict(zip(own, listed, strict=True)) if len(listed) == len(own) else listed
        if not own.keys() >= set(map(str, priors.keys())) and len(priors) >= len(own):
            return priors
        given = by_bidder(priors, self.names, "priors") or {}
        if self.joint is not None and len(given) < len(own):
            raise InputError("The priors are joint. Give a JointPrior, or one for every bidder.")
        return own | {self.names[i]: prior for i, prior in given.items()}

    def __repr__(self) -> str:
        who = f"{self.domain.n:,} {'correlated ' if self.joint else ''}bidders"
        return f"<Problem: {who}, {self.domain.description}, α = {self.alpha:g}>"


class CappedProblem(Problem, Capped):
    """A `Problem` with budgets and quotas, from `Problem.with_caps`.

    All its models apply the caps. `compare`, `frontier` and `with_revenue_floor` are refused.

    Attributes
    ----------
    budgets : ndarray, shape (n,)
        The most that each bidder pays, in money. Infinity is no cap.
    quotas : ndarray, shape (n,)
        The most that each bidder gets in expectation. Infinity is no cap.
    subsidies : bool
        May a buyer be paid, or a seller more per unit than its highest cost?
    """

    def solve(self, method: str | None = None) -> ReducedSolution:  # type: ignore[override]
        """Solve by the reduced form: DSIC, unless the payment formula could break a budget.

        Parameters
        ----------
        method : str, optional
            How each profile is solved, as for `Problem.solve`.

        Returns
        -------
        ReducedSolution

        Raises
        ------
        InfeasibleError
            If no auction keeps to the caps.
        InputError
            As for `Problem.solve`.
        TooLargeError
            If one set of exact expectations would take over 600 s.
        """
        return self.reduced_form(method).solve()

    def replace(self, **changes: Any) -> CappedProblem:
        """As `Problem.replace`, keeping the caps.

        Parameters
        ----------
        **changes : dict
            Any of `priors`, `domain`, `alpha` and `ties`.

        Returns
        -------
        CappedProblem

        Raises
        ------
        InputError
            As for `Problem.replace`, or if the caps no longer match the bidders.
        """
        changed = super().replace(**changes)
        caps: list[Any] = [self.budgets, self.quotas]
        places = {name: i for i, name in enumerate(self.names)}
        if any(places.get(name, i) != i for i, name in enumerate(changed.names)):
            # A bidder has changed places, so this is no mere renaming, and caps go by name.
            caps = [{n: own[i] for n, i in places.items() if own[i] < np.inf} for own in caps]
        return changed.with_caps(caps[0], caps[1], self.subsidies)


def _feasible(problem: Problem, change: str) -> Problem:
    """The changed problem, or an error that blames `change` if its domain is empty."""
    try:
        region_of(problem.domain).maximiser  # noqa: B018
    except InfeasibleError as error:
        raise InfeasibleError(f"{change} leaves no allocation. {error}") from None
    return problem


def _check_ties(ties: object, domain: Domain) -> None:
    if not isinstance(ties, str) or ties not in ("first", "fair"):
        raise InputError(f'ties must be "first" or "fair"; got {ties!r}.')
    if ties == "fair" and domain.is_indivisible:
        raise InputError(
            "Fair ties share an award, and this domain is indivisible. "
            + advice(
                python="If domain.divisible() is integral, solve that with fair ties, and get "
                'whole awards from outcome.draw(seed). Otherwise use ties="first".',
                command_line="If the divisible domain is integral, use that, and get whole awards "
                'from `kkt-auction run --draw SEED`. Otherwise use ties = "first".',
            )
        )
