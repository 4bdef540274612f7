"""GM1 and GM2 as cvxpy models.

GM1:  max α fᵀp + (1 − α) fᵀν a   s.t.  A↓a + B↓p ≤ 0,  A↑a + B↑p ≤ 0,  M a ≤ 0,  G(a) ≤ 0
GM2:  max fᵀφ̃ a                   s.t.  p = C a,  G(a) ≤ 0

Where the auctioneer has a cost, both objectives are less its expectation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from kkt_auction.api.setting import Setting, caps_for, marginal_rule
from kkt_auction.api.solution import Solution
from kkt_auction.bidders.profiles import require_fit
from kkt_auction.cones.cvxpy_input import reserve_ids
from kkt_auction.mechanism.rule import priced
from kkt_auction.models.backend import chosen_solver
from kkt_auction.models.budgets import never_bind
from kkt_auction.models.extras import gm1_extras, with_evaluation
from kkt_auction.models.incentives import Incentives
from kkt_auction.models.matrices import Matrices
from kkt_auction.models.program import FullProgram, coefficients, conic_form, require_model_size
from kkt_auction.models.solving import solve_program, warn_if_failed
from kkt_auction.support.arrays import ByBidder, Floats, Immutable, product_of_lengths
from kkt_auction.support.errors import InputError, advice


def build_model(problem: Setting, name: str, truthfulness: str, participation: str | None) -> Model:
    """Check the arguments and the size of the model `name`, and make its cvxpy variables."""
    truthfulness = str(truthfulness).lower()
    if truthfulness not in ("dsic", "bic"):
        raise InputError(f"truthfulness must be 'dsic' or 'bic'; got {truthfulness!r}.")
    interim, n = truthfulness == "bic", len(problem.priors)
    if participation is None:
        participation = "interim" if interim else "ex_post"
    if (participation := str(participation).lower()) not in ("ex_post", "interim"):
        raise InputError(f"participation must be 'ex_post' or 'interim'; got {participation!r}.")
    joint = None if problem.joint is None else problem.joint.probabilities
    correlated, profiles = joint is not None, product_of_lengths(problem.priors)
    coupling = coefficients(problem.priors, interim and correlated)
    require_model_size(profiles, coupling, correlated)
    require_fit(problem.priors, n)
    if problem.domain.is_indivisible:
        raise InputError(
            "GM1 and GM2 are convex programs, and this domain has whole variables. "
            + advice(
                python="Build the model on domain.divisible()"
                + ("." if correlated else ", or use problem.solve()."),
                command_line="Make the domain divisible in the problem file"
                + ("." if correlated else ", or drop --model."),
            )
        )
    rule = priced(marginal_rule(problem))
    form = conic_form(rule.maximiser).form
    require_model_size(profiles, coupling + form.A.nnz + len(form.b), correlated)
    matrices = Matrices(problem.priors, interim, joint)
    program = FullProgram(rule, Incentives(matrices, ex_post=participation == "ex_post"))
    allocation = cp.Variable(program.values.shape, name="allocation", nonneg=True)
    payments = cp.Variable(program.values.shape, name="payments")
    own_cost = cp.Variable(1, name="cost")
    return Model(
        name, allocation, payments, program.values, program.probability, problem, program, own_cost
    )


@dataclass(frozen=True, eq=False, repr=False)
class Model(Immutable):
    """One program over all profiles, from `Problem.gm1()` or `Problem.gm2()`.

    GM1 and GM2 are the paper's general models. Write extra constraints on the variables and
    expressions here, and pass them to `solve`. Profiles are in C order: the last bidder's value
    runs fastest.

    Attributes
    ----------
    allocation : cvxpy.Variable, shape (profiles, n)
        What each bidder gets.
    payments : cvxpy.Variable, shape (profiles, n)
        What each bidder pays, in money.
    values : ndarray, shape (profiles, n)
        Each bidder's value. A seller's is minus its cost.
    probability : ndarray, shape (profiles,)
        Of each profile.
    """

    name: str
    allocation: Any
    payments: Any
    values: Floats
    probability: Floats
    _problem: Any  # the `Problem`, which is handed on to the `Solution`
    _program: FullProgram
    _own_cost: Any  # the expected cost of the domain's own variables

    @property
    def matrices(self) -> Matrices:
        """The paper's sparse A↓, B↓, A↑, B↑, M and C, as `Matrices`."""
        return self._program.matrices

    @property
    def revenue(self) -> Any:
        """The expected sum of the payments, in money, as a linear cvxpy expression."""
        return self.probability @ cp.sum(self.payments, axis=1)

    @property
    def cost(self) -> Any:
        """The auctioneer's expected cost, in money, as a cvxpy expression.

        Unless it is linear in the allocation it is convex, so it can have a cap but no floor.
        """
        cost = self._program.rule.cost
        linear = self.probability @ self.allocation @ cost.per_unit + cost.fixed
        # A solver could always waste money, so a floor on this part would mean nothing. The maximum
        # of its one entry is the same number, but cvxpy accepts only caps on it.
        return linear if cost.form is None else linear + cp.max(self._own_cost)

    @property
    def profit(self) -> Any:
        """Revenue less cost, in money, as a concave cvxpy expression."""
        return self.revenue - self.cost

    @property
    def welfare(self) -> Any:
        """The expected worth of the allocation less the cost, as a concave cvxpy expression."""
        worth = cp.multiply(self.probability[:, None] * self.values, self.allocation)
        return cp.sum(worth) - self.cost

    def solve(
        self,
        extra: Any = None,
        solver: str | None = None,
        *,
        budgets: Any = None,
        quotas: Any = None,
        subsidies: bool = True,
        objective: Any = None,
        **options: Any,
    ) -> Solution:
        """Solve, mend what the solver got wrong, and warn if the certificate still fails.

        GM2's theory covers no added constraint or objective, so with any a GM2 model solves GM1
        under DSIC.

        Parameters
        ----------
        extra : dict or list of cvxpy constraints, optional
            Further convex constraints on the model's variables and expressions. A dict names them.
        solver : str, optional
            Any installed cvxpy solver. By default HiGHS, but Clarabel if anything is nonlinear, and
            for large models under BIC that restrict payments.
        budgets : float, list or dict, optional
            Caps on each buyer's payment, in money: one number for all buyers, a list with None for
            no cap, or a dict by name. By default those of the problem, if it has any.
        quotas : float, list or dict, optional
            Caps on each bidder's expected allocation, given likewise.
        subsidies : bool, default True
            May a buyer be paid, or a seller more per unit than its highest cost?
        objective : cvxpy.Expression, optional
            A concave expression to maximise instead of the problem's own.
        **options : dict
            For the solver, over our own settings, such as `time_limit` or `verbose`. They pick the
            solver that has them.

        Returns
        -------
        Solution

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
        TooLargeError
            If the model is past the limits on size.

        Warns
        -----
        AuctionWarning
            If the answer fails its certificate, or your own limit stopped the solver.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> model = ka.Problem([prior] * 2, ka.domains.single_item(2), alpha=0).gm1()
        >>> solution = model.solve({"floor": model.revenue >= 2.3125})
        >>> round(solution.welfare, 6), round(float(solution.extra_gain["floor"]), 6)
        (3.09375, 0.5)
        >>> round(model.solve(budgets=2, objective=model.revenue).revenue, 6)
        2.166667
        """
        problem, program = self._problem, self._program
        caps, subsidies = caps_for(problem, budgets, quotas, subsidies)
        rows = dict(caps)
        # Without side bets nobody pays more than an award is worth. Budgets above that cannot
        # bind, and are left out, since their rows would change which optimum the solver finds.
        no_bets = program.incentives.ex_post or problem.joint is None
        plain = no_bets and extra is None and objective is None
        if plain and "budgets" in caps and never_bind(program.rule, caps["budgets"]):
            del rows["budgets"]
        request = gm1_extras(program, self._leading, extra, rows, subsidies, objective)
        gm2 = self.name == "gm2" and request.extra is None
        name, options = chosen_solver(program, request.extra, solver, options)
        solved = solve_program(program, gm2, request, name, options)
        answer = solved.answer
        if request.exprs is not None:  # leaves the user's own variables at this answer
            with_evaluation(answer, request.exprs)
        self.allocation.save_value(np.maximum(answer.allocation, 0).reshape(self.values.shape))
        self.payments.save_value(answer.payments.reshape(self.values.shape).copy())
        self._own_cost.save_value(answer.point[2 * self.values.size :][:1])
        warn_if_failed(solved, name)
        return Solution(
            problem=problem,
            model="gm2" if gm2 else "gm1",
            solver=name,
            allocation=answer.allocation,
            payments=answer.payments,
            lambda_down=ByBidder(answer.lambda_down, problem.names),
            lambda_up=ByBidder(answer.lambda_up, problem.names),
            tau=ByBidder(answer.tau, problem.names),
            repair=solved.repair,
            _solved=answer,
            _caps=caps,
        )

    @property
    def _leading(self) -> list[Any]:
        return [self.allocation, self.payments, self._own_cost]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        reserve_ids(self._leading)

    def __repr__(self) -> str:
        truthfulness = "BIC" if self.matrices.interim else "DSIC"
        return f"<Model: {self.name.upper()} under {truthfulness}, {len(self.values):,} profiles>"
