"""GM1 and GM2 as cvxpy models.

GM1:  max α fᵀp + (1 − α) fᵀν a   s.t.  A↓a + B↓p ≤ 0,  A↑a + B↑p ≤ 0,  M a ≤ 0,  G(a) ≤ 0
GM2:  max fᵀφ̃ a                   s.t.  p = C a,  G(a) ≤ 0
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from kkt_auction import tables
from kkt_auction.arrays import Floats, Immutable, count_text
from kkt_auction.audience import advice
from kkt_auction.cones.compiler import compile_constraints
from kkt_auction.cones.written import named_constraints, reserve_ids, untangled, variables_of
from kkt_auction.errors import (
    InputError,
    TooLargeError,
    warn,
)
from kkt_auction.models.evaluation import worst_violation
from kkt_auction.models.matrices import Matrices
from kkt_auction.models.program import Program
from kkt_auction.models.solution import Extra, Solution
from kkt_auction.models.solving import solve_program

if TYPE_CHECKING:
    from kkt_auction.problem import Problem

MAX_COEFFICIENTS = 20_000_000


def require_model_size(profiles: int, per_profile: int) -> None:
    if profiles * per_profile > MAX_COEFFICIENTS:
        instead = advice(python="Use problem.solve()", command_line="Drop --model")
        raise TooLargeError(
            f"A model of {count_text(profiles)} profiles would have over {MAX_COEFFICIENTS:,} "
            f"coefficients, which is the limit. {instead}, which reaches the same optimum "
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
            "GM1 and GM2 are convex programs, and this domain has whole variables. "
            + advice(
                python="Use problem.solve(), or build the model on domain.divisible().",
                command_line="Drop --model, or make the domain divisible in the problem file.",
            )
        )
    form = problem.solve()._maximiser.written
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
        nothing = extra is None or (isinstance(extra, dict | list | tuple) and not extra)
        leading = [self.allocation, self.payments]
        named = {} if nothing else untangled(leading, named_constraints(extra, "extra"))
        own = {
            str(v.id): v for v in variables_of(named.values()) if not any(v is u for u in leading)
        }
        added = None if nothing else self._compile(named, own)
        ironed = self.name == "gm2" and nothing
        solution, certificate = solve_program(self._program, ironed, added, solver)
        if solution._extra is not None:
            evaluated = worst_violation(named, leading, own, solution)
            solution = replace(solution, _extra=replace(solution._extra, evaluated=evaluated))
            if not evaluated.value <= certificate.tolerance:
                certificate = solution.verify()
        self.allocation.value = np.maximum(solution.allocation, 0).reshape(self.values.shape)
        self.payments.value = solution.payments.reshape(self.values.shape)
        if not certificate.ok:
            name = max(certificate.failures, key=lambda name: certificate.residuals[name].value)
            worst = certificate.residuals[name]
            unless = "" if added is None else ", though without the extra constraints"
            instead = advice(
                python="problem.solve()", command_line="the same command without --model"
            )
            warn(
                f"{solution.solver}'s solution fails its certificate: {name} is off by "
                f"{worst.value:.1e} ({worst.where}). One large program loses rare profiles and "
                f"small values; {instead} gets each profile right{unless}."
            )
        return solution

    def _compile(self, named: dict[str, Any], own: dict[str, Any]) -> Extra:
        for name, constraint in named.items():
            for variable in constraint.variables():
                if variable.name() in ("allocation", "payments") and str(variable.id) in own:
                    raise InputError(
                        f"Constraint {name!r} is written on another model's variables. Keep the "
                        "model in a name, and use its allocation and payments."
                    )
        form = compile_constraints([self.allocation, self.payments], self.values.size, named, own)
        if form.integer.any():
            raise InputError("Extra constraints must be convex; drop their integer variables.")
        return Extra(replace(form, n=0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        reserve_ids([self.allocation, self.payments])

    def __repr__(self) -> str:
        truthfulness = "BIC" if self.matrices.interim else "DSIC"
        return f"<Model: {self.name.upper()} under {truthfulness}, {len(self.values):,} profiles>"
