"""GM1 and GM2 as cvxpy models.

GM1:  max α fᵀp + (1 − α) fᵀν a   s.t.  A↓a + B↓p ≤ 0,  A↑a + B↑p ≤ 0,  M a ≤ 0,  G(a) ≤ 0
GM2:  max fᵀφ̃ a                   s.t.  p = C a,  G(a) ≤ 0
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from kkt_auction import tables
from kkt_auction.arrays import Floats, Immutable, count_text
from kkt_auction.cones.compiler import compile_constraints, named_constraints
from kkt_auction.errors import (
    InfeasibleError,
    InputError,
    SolverError,
    TooLargeError,
    suggestion,
    warn,
)
from kkt_auction.ironing import survival
from kkt_auction.models.matrices import Matrices
from kkt_auction.models.program import Program
from kkt_auction.models.solution import Extra, Solution
from kkt_auction.models.stacking import Stack
from kkt_auction.weights import Levels, bidder_levels

if TYPE_CHECKING:
    from kkt_auction.problem import Problem

MAX_COEFFICIENTS = 20_000_000
#: The certificate weighs each profile alike, which takes more than a solver's usual accuracy.
SOLVER_OPTIONS: dict[str, dict[str, float]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-10},
    "HIGHS": {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}


def require_model_size(profiles: int, per_profile: int) -> None:
    if profiles * per_profile > MAX_COEFFICIENTS:
        raise TooLargeError(
            f"A model of {count_text(profiles)} profiles would have over {MAX_COEFFICIENTS:,} "
            "coefficients, which is the limit. Use problem.solve(), which reaches the same optimum "
            "profile by profile."
        )


def build_model(problem: Problem, name: str, truthfulness: str) -> Model:
    truthfulness = str(truthfulness).lower()
    if truthfulness not in ("dsic", "bic"):
        raise InputError(f"truthfulness must be 'dsic' or 'bic'; got {truthfulness!r}.")
    n = len(problem.priors)
    require_model_size(problem.profiles, 10 * n)
    tables.require_fit(problem.priors, n)
    if problem.domain.is_indivisible:
        raise InputError(
            "GM1 and GM2 are convex programs, and this domain has whole variables. Use "
            "problem.solve(), or build the model on domain.divisible()."
        )
    form = problem.solve()._maximiser.form
    require_model_size(problem.profiles, 10 * n + form.A.nnz + len(form.b))
    program = Program(problem, Matrices(problem.priors, interim=truthfulness == "bic"))
    allocation = cp.Variable(program.values.shape, name="allocation", nonneg=True)
    payments = cp.Variable(program.values.shape, name="payments")
    return Model(name, allocation, payments, program.values, program.probability, program)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Immutable):
    """One program over all profiles, from `Problem.gm1()` or `Problem.gm2()`.

    `allocation` and `payments` are cvxpy variables of shape (profiles, n) on which to write extra
    constraints; `values` has that shape too, and `probability` has one entry per profile.
    """

    name: str
    allocation: Any
    payments: Any
    values: Floats
    probability: Floats
    _program: Program = field(repr=False)

    @property
    def matrices(self) -> Matrices:
        """The paper's A↓, B↓, A↑, B↑, M and C."""
        return self._program.matrices

    def solve(self, extra: Any = None, solver: str | None = None) -> Solution:
        """Solve, and warn if the answer fails its certificate.

        Parameters
        ----------
        extra
            Further named constraints on `allocation` and `payments`. GM2's theory does not cover
            them, so with them a GM2 model solves GM1 under DSIC.
        solver
            Any installed cvxpy solver. By default HiGHS if everything is linear, else Clarabel.
        """
        added = None if extra in (None, {}, [], ()) else self._compile(extra)
        if self.name == "gm2" and added is None:
            solution = _solve_gm2(self._program, solver)
        else:
            solution = _solve_gm1(self._program, added, solver)
        self.allocation.value = np.maximum(solution.allocation, 0).reshape(self.values.shape)
        self.payments.value = solution.payments.reshape(self.values.shape)
        certificate = solution.verify()
        if not certificate.ok:
            name = max(certificate.failures, key=lambda name: certificate.residuals[name].value)
            worst = certificate.residuals[name]
            unless = "" if added is None else ", though without the extra constraints"
            warn(
                f"{solution.solver}'s solution fails its certificate: {name} is off by "
                f"{worst.value:.1e} ({worst.where}). Rare profiles weigh too little in one large "
                f"program; problem.solve() gets each of them right{unless}."
            )
        return solution

    def _compile(self, extra: Any) -> Extra:
        named = named_constraints(extra, "extra")
        for name, constraint in named.items():
            for variable in constraint.variables():
                own = variable is self.allocation or variable is self.payments
                if variable.name() in ("allocation", "payments") and not own:
                    raise InputError(
                        f"Constraint {name!r} is written on another model's variables. Keep the "
                        "model in a name, and use its allocation and payments."
                    )
        form = compile_constraints([self.allocation, self.payments], self.values.size, named)
        if form.integer.any():
            raise InputError("Extra constraints must be convex; drop their integer variables.")
        return Extra(self._program.in_own_units(form))

    def __repr__(self) -> str:
        truthfulness = "BIC" if self.matrices.interim else "DSIC"
        return f"<Model: {self.name.upper()} under {truthfulness}, {len(self.values):,} profiles>"


def _domain_stack(program: Program) -> tuple[Any, Any, Stack]:
    form, profiles = program.domain, len(program.probability)
    a = cp.Variable(profiles * form.n, nonneg=True)
    own = cp.Variable(profiles * (form.width - form.n))
    return a, own, Stack(form, profiles, [a, own])


def _value(variable: Any, rows: int) -> Floats:
    """Zero for a variable that is empty, or that no constraint mentions."""
    value = np.zeros(variable.size) if variable.value is None else variable.value
    return np.reshape(value, (rows, -1))


def _solve_gm1(program: Program, extra: Extra | None, solver: str | None) -> Solution:
    priors, profiles = program.problem.priors, len(program.probability)
    shape = (*map(len, priors), len(priors))
    a, own, domain = _domain_stack(program)
    p = cp.Variable(a.size)
    incentives = Stack(program.incentives, 1, [a, p])
    stacks = [domain, incentives]
    if extra is not None:
        extra_own = cp.Variable(extra.form.width - 2 * a.size)
        stacks.append(Stack(extra.form, 1, [a, p, extra_own]))
    scale = np.abs(program.cost).mean() or 1.0
    objective = (program.cost[0] / scale).ravel() @ a + (program.cost[1] / scale).ravel() @ p
    name = _maximise(objective, stacks, solver, extra)

    allocation = (_value(a, profiles) * program.units[0]).reshape(shape)
    if extra is None:  # α = 0 leaves payments free, and BIC fixes only their interim means
        payments = tables.payment_table(priors, allocation)
    else:
        payments = (_value(p, profiles) * program.units[1]).reshape(shape)
        extra = replace(extra, own=_value(extra_own, 1)[0], z=stacks[2].duals()[0] * scale)
    down, up, tau = program.multipliers(incentives.duals()[0] * scale)
    own, z = _value(own, profiles), domain.duals() * scale
    return Solution("gm1", name, allocation, payments, down, up, tau, program, own, z, extra)


def _solve_gm2(program: Program, solver: str | None) -> Solution:
    priors, profiles = program.problem.priors, len(program.probability)
    bidders = bidder_levels(priors, program.problem.alpha, merge_negative=False)
    a, own, domain = _domain_stack(program)
    weights = tables.profile_values([bidder.ironed for bidder in bidders])
    cost = weights * program.probability[:, None] * program.units[0]
    scale = np.abs(cost).mean() or 1.0
    name = _maximise((cost / scale).ravel() @ a, [domain], solver, None)

    # A solver breaks ties as it likes, which is not truthful. The mean over the profiles that
    # share their weights is as good, and is a function of the weights alone.
    cell = tables.level_rows(bidders).ravel()
    x = np.hstack([_value(a, profiles), _value(own, profiles)])
    totals = np.zeros((cell.max() + 1, x.shape[1]))
    np.add.at(totals, cell, x)
    shares, own = np.hsplit((totals / np.bincount(cell)[:, None])[cell], [len(priors)])
    allocation = (shares * program.units[0]).reshape(*map(len, priors), -1)
    payments = tables.payment_table(priors, allocation)
    down, up, tau = _canonical_multipliers(bidders, program.problem.alpha)
    z = domain.duals() * scale
    return Solution("gm2", name, allocation, payments, down, up, tau, program, own, z, None)


def _canonical_multipliers(bidders: tuple[Levels, ...], alpha: float) -> list[tuple[Floats, ...]]:
    """The λ↓, λ↑ and τ under which GM2's optimum satisfies GM1's conditions for DSIC."""
    priors = [bidder.prior for bidder in bidders]

    def table(i: int, own: Floats) -> Floats:
        others = tables.profile_probabilities(priors[:i] + priors[i + 1 :])
        return np.moveaxis(np.multiply.outer(own, others), 0, i)

    down = [alpha * np.append(1, survival(prior.probabilities)[:-1]) for prior in priors]
    families = (down, [0 * b.tau for b in bidders], [b.tau for b in bidders])
    return [tuple(table(i, own) for i, own in enumerate(family)) for family in families]


def _maximise(objective: Any, stacks: list[Stack], solver: str | None, extra: Extra | None) -> str:
    """Solve, and return the solver's name. The caller must still check the answer."""
    constraints = [constraint for stack in stacks for constraint in stack.constraints]
    linear = not any(isinstance(c, cp.constraints.cones.Cone) for c in constraints)
    name = str(solver or ("HIGHS" if linear else "CLARABEL")).upper()
    if name not in SOLVER_OPTIONS and name not in (installed := cp.installed_solvers()):
        raise InputError(f"cvxpy has no installed solver {name!r}. {suggestion(name, installed)}")
    problem = cp.Problem(cp.Maximize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about accuracy, which the certificate judges better
            problem.solve(solver=name, **SOLVER_OPTIONS.get(name, {}))
    except cp.SolverError as error:
        raise SolverError(f"{error} Name another solver, or use problem.solve().") from error
    if extra is not None and "infeasible" in problem.status:
        raise InfeasibleError(
            f"No truthful auction satisfies the extra constraints "
            f"{', '.join(map(repr, extra.form.named))}. Loosen or remove one."
        )
    if problem.status not in cp.settings.SOLUTION_PRESENT or any(
        dual.value is None for constraint in constraints for dual in constraint.dual_variables
    ):
        raise SolverError(
            f"{name} ended with status {problem.status!r} and no usable solution. Name another "
            "solver, or use problem.solve()."
        )
    return name
