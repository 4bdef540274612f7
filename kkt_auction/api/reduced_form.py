"""The reduced form: convex constraints on interim allocations and payments, at any size."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import monotonic
from typing import Any

from kkt_auction.api.of_problem import OfProblem
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.setting import caps_for, costless_maximiser
from kkt_auction.bidders.levels import bidder_levels
from kkt_auction.checks.certificate import worst_failure
from kkt_auction.mechanism.expectations import exact_seconds
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.backend import ARGUMENTS, solver_with_options
from kkt_auction.models.reduced.certify import certify_interim
from kkt_auction.models.reduced.generation import SearchSettings, optimise, unconstrained
from kkt_auction.models.reduced.groups import BidderGroups, singleton_groups
from kkt_auction.models.reduced.lottery import (
    ReducedAnswer,
    default_gap,
    reduced_answer,
    with_typical_size,
)
from kkt_auction.models.reduced.master import ConicMaster, LinearMaster, Master
from kkt_auction.models.reduced.program import Extras, ReducedProgram, build_program, unmet_caps
from kkt_auction.solvers.base import OUR_LIMIT
from kkt_auction.support import limits
from kkt_auction.support.arrays import ByBidder, as_count, as_number, count_text, counted
from kkt_auction.support.errors import InfeasibleError, InputError, TooLargeError, warn

_MASTERS: dict[str, type[Master]] = {"HIGHS": LinearMaster, "CLARABEL": ConicMaster}


def require_quick_rounds(rule: Rule, profiles: int) -> None:
    """Refuse a reduced form in which one round's exact expectations would take too long."""
    # Multipliers can give every value a weight of its own, so no two values are merged here.
    distinct = bidder_levels(rule.priors, 0, 0 * rule.cost.per_unit, merge_negative=False)
    if exact_seconds(replace(rule, bidders=distinct)) > limits.EXACT_SECONDS:
        raise TooLargeError(
            f"The reduced form sums over all {count_text(profiles)} profiles in every "
            f"round, and each would take over the limit of {limits.EXACT_SECONDS:g} s. Use coarser "
            "priors or fewer bidders, or one of the domains that sorting solves."
        )


@dataclass(frozen=True, eq=False, repr=False)
class ReducedForm(OfProblem):
    """The model on interim rules, from `Problem.reduced_form()`.

    An interim rule is a bidder's mean allocation or payment by its own value. The model is Bayesian
    incentive compatible (BIC), with interim participation. Write extra constraints on its vectors
    and expressions, and pass them to `solve`.
    """

    _rule: Rule

    @cached_property
    def allocation(self) -> tuple[Any, ...]:
        """The interim allocations. By bidder's index or name, a cvxpy vector of shape (K_i,)."""
        return ByBidder(self._groups.by_bidder(self._variables[0]), self.problem.names)

    @cached_property
    def payments(self) -> tuple[Any, ...]:
        """The interim payments, in money, laid out as `allocation` is."""
        return ByBidder(self._groups.by_bidder(self._variables[1]), self.problem.names)

    @property
    def revenue(self) -> Any:
        """The expected sum of the payments, in money, as a linear cvxpy expression."""
        return self._groups.mass @ self._variables[1]

    @property
    def cost(self) -> Any:
        """The auctioneer's expected cost, in money, as a cvxpy expression.

        Unless it is linear in the allocation it is convex, so it can have a cap but no floor.
        """
        groups, cost, (x, _, own) = self._groups, self._rule.cost, self._variables
        linear = (groups.mass * groups.spread(cost.per_unit)) @ x + cost.fixed
        # A solver could always waste money, so a floor on this part would mean nothing. The maximum
        # of its one entry is the same number, but cvxpy accepts only caps on it.
        return linear if cost.form is None else linear + own.max()

    @property
    def profit(self) -> Any:
        """Revenue less cost, in money, as a concave cvxpy expression."""
        return self.revenue - self.cost

    @property
    def welfare(self) -> Any:
        """The expected worth of the allocation less the cost, as a concave cvxpy expression."""
        return (self._groups.mass * self._groups.values) @ self._variables[0] - self.cost

    def solve(
        self,
        extra: Any = None,
        solver: str | None = None,
        *,
        budgets: Any = None,
        quotas: Any = None,
        subsidies: bool = True,
        objective: Any = None,
        gap: float | None = None,
        max_rounds: int = limits.ROUNDS,
        **options: Any,
    ) -> ReducedSolution:
        """Find the best lottery over ironed rules, and warn if its gap is not closed.

        Parameters
        ----------
        extra : dict or list of cvxpy constraints, optional
            Further convex constraints on the model's vectors and expressions. A dict names them.
        solver : {"HIGHS", "CLARABEL"}, optional
            That mixes the rules. By default HiGHS if everything is linear, else Clarabel.
        budgets : float, list or dict, optional
            Caps on each buyer's payment, in money: one number for all buyers, a list with None for
            no cap, or a dict by name. By default those of the problem, if it has any.
        quotas : float, list or dict, optional
            Caps on each bidder's expected allocation, given likewise.
        subsidies : bool, default True
            May a buyer be paid, or a seller more per unit than its highest cost?
        objective : cvxpy.Expression, optional
            A concave expression to maximise instead of the problem's own.
        gap : float, optional
            The relative gap to stop at, between 0 and 1: by default 1e-9, or 1e-7 if anything is
            nonlinear.
        max_rounds : int, default 20000
            Of column generation. Each round computes one set of exact expectations.
        **options : dict
            For the solver, as for `Model.solve`. A `time_limit`, in seconds, is on the whole
            search.

        Returns
        -------
        ReducedSolution

        Raises
        ------
        InfeasibleError
            If the constraints cannot all be met.
        NotConvexError
            If an extra constraint is not convex, or the objective is not concave.
        UnboundedError
            If the objective has no maximum.
        InputError
            If a cap, the solver or an option is wrong.
        SolverError
            If the solver gives no answer.

        Warns
        -----
        AuctionWarning
            If the search stops before the lottery passes its certificate.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem({"old": prior, "new": prior}, ka.domains.single_item(2))
        >>> model = problem.reduced_form()
        >>> solution = model.solve({"a chance": model.allocation["new"][0] >= 0.25}, budgets=3)
        >>> round(solution.revenue, 6), solution.verify().ok
        (2.25, True)
        """
        problem, written = self.problem, None
        if extra is not None or objective is not None:
            from kkt_auction.models.extras import checked_extras

            written = checked_extras(extra, self._variables, objective)
        caps, subsidies = caps_for(problem, budgets, quotas, subsidies)
        costless = costless_maximiser(problem, self._rule)
        extras = None if written is None else Extras.of(written)
        build = partial(build_program, self._rule, costless, caps, subsidies, extras)
        unmet = list(caps) if written else unmet_caps(self._rule, caps)
        program = with_typical_size(build(() if unmet else caps), written)
        gap = default_gap(program) if gap is None else as_number(gap, "gap")
        if not 0 < gap < 1:
            raise InputError(f"gap must be between 0 and 1; got {gap:g}.")
        effort = _effort(solver, bool(program.form.cones), max_rounds, options)

        def best(program: ReducedProgram) -> ReducedAnswer:
            optimum = optimise(program, gap, effort) if written or unmet else unconstrained(program)
            return reduced_answer(optimum, program, written, gap)

        try:
            # Budgets that never bind must not change which of several optima is found. So first
            # solve without their rows, and keep that answer if the payment formula meets them.
            others = (written or "quotas" in unmet) and not program.constrains_payments
            answer = None
            if others and "budgets" in program.caps:
                answer = best(with_typical_size(build(["budgets"]), written))
            if answer is None or not answer.dsic:
                answer = best(program)
        except InfeasibleError:
            if objective is None:
                raise
            self.solve(extra, budgets=budgets, quotas=quotas, subsidies=subsidies, gap=0.5)
            raise InfeasibleError(
                "The constraints can be met, but only where the objective is not finite, as with "
                "the logarithm of 0. Loosen them, or leave that term out."
            ) from None
        if not (certificate := certify_interim(answer)).ok:
            spent = effort.limit_reached(answer.rounds)
            warn(
                f"After {counted(answer.rounds, 'round')} the lottery fails its certificate: "
                f"{worst_failure(certificate)}. {f'Raise {spent}.' if spent else OUR_LIMIT}"
            )
        return ReducedSolution(problem, answer)

    @cached_property
    def _groups(self) -> BidderGroups:
        return singleton_groups(self._rule)

    @cached_property
    def _variables(self) -> tuple[Any, ...]:
        import cvxpy as cp

        size = len(self._groups.values)
        return (
            cp.Variable(size, name="allocation", nonneg=True),
            cp.Variable(size, name="payments"),
            cp.Variable(1, name="cost"),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_variables" in state:
            from kkt_auction.cones.cvxpy_input import reserve_ids

            reserve_ids(self._variables)

    def __repr__(self) -> str:
        return f"<ReducedForm: {counted(len(self.problem.priors), 'bidder')}>"


def _effort(
    solver: str | None, nonlinear: bool, max_rounds: int, given: dict[str, Any]
) -> SearchSettings:
    """Check the solver and its options, and turn them into settings for column generation."""
    able = ["CLARABEL"] if nonlinear else list(_MASTERS)
    if solver and str(solver).upper() not in able:
        raise InputError(
            f"The reduced form cannot use the solver {solver!r} here. Name CLARABEL, or HIGHS if "
            "all the constraints and the objective are linear."
        )
    names = [str(solver).upper()] if solver else able
    name, options = solver_with_options(names, given, (*ARGUMENTS, "gap", "max_rounds"))
    options["verbose"] = bool(options.get("verbose"))
    # The solver runs once in every round, and the user's limit is on them all.
    deadline = monotonic() + float(options.pop("time_limit", "inf"))
    return SearchSettings(_MASTERS[name], options, as_count(max_rounds, "max_rounds"), deadline)
