"""GM1 and GM2 as cvxpy models.

GM1:  max α fᵀp + (1 − α) fᵀν a   s.t.  A↓a + B↓p ≤ 0,  A↑a + B↑p ≤ 0,  M a ≤ 0,  G(a) ≤ 0
GM2:  max fᵀφ̃ a                   s.t.  p = C a,  G(a) ≤ 0

Where the auctioneer has a cost, both objectives are less its expectation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from kkt_auction.api.solution import Solution
from kkt_auction.bidders.profiles import require_fit
from kkt_auction.cones.written import reserve_ids
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.answer import Extra
from kkt_auction.models.certify import certify_answer
from kkt_auction.models.extras import checked_extras, compile_extras, with_evaluation
from kkt_auction.models.matrices import Matrices
from kkt_auction.models.program import Program, require_model_size
from kkt_auction.models.solving import chosen_solver, solve_program, warn_if_failed
from kkt_auction.support.arrays import Floats, Immutable
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import (
    InputError,
)

if TYPE_CHECKING:
    from kkt_auction.api.problem import Problem


def build_model(
    problem: Problem, solved: Callable[[], Rule], name: str, truthfulness: str
) -> Model:
    truthfulness = str(truthfulness).lower()
    if truthfulness not in ("dsic", "bic"):
        raise InputError(f"truthfulness must be 'dsic' or 'bic'; got {truthfulness!r}.")
    n = len(problem.priors)
    require_model_size(problem.profiles, 10 * n)
    require_fit(problem.priors, n)
    if problem.domain.is_indivisible:
        raise InputError(
            "GM1 and GM2 are convex programs, and this domain has whole variables. "
            + advice(
                python="Use problem.solve(), or build the model on domain.divisible().",
                command_line="Drop --model, or make the domain divisible in the problem file.",
            )
        )
    rule = solved()
    form = rule.maximiser.written
    require_model_size(problem.profiles, 10 * n + form.A.nnz + len(form.b))
    program = Program(rule, Matrices(problem.priors, interim=truthfulness == "bic"))
    allocation = cp.Variable(program.values.shape, name="allocation", nonneg=True)
    payments = cp.Variable(program.values.shape, name="payments")
    return Model(name, allocation, payments, program.values, program.probability, problem, program)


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
    _problem: Problem
    _program: Program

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
        written = checked_extras(extra, [self.allocation, self.payments])
        added, nothing = None if written is None else Extra(compile_extras(written)[0]), not written
        ironed, name = self.name == "gm2" and nothing, chosen_solver(self._program, added, solver)
        answer, certificate = solve_program(self._program, ironed, added, name)
        if written is not None:
            answer = with_evaluation(answer, written)
            if answer.extra and answer.extra.evaluated.value > certificate.tolerance:
                certificate = certify_answer(answer)
        self.allocation.value = np.maximum(answer.allocation, 0).reshape(self.values.shape)
        self.payments.value = answer.payments.reshape(self.values.shape)
        warn_if_failed(certificate, name, not nothing)
        return Solution(self._problem, "gm2" if ironed else "gm1", name, *vars(answer).values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        reserve_ids([self.allocation, self.payments])

    def __repr__(self) -> str:
        truthfulness = "BIC" if self.matrices.interim else "DSIC"
        return f"<Model: {self.name.upper()} under {truthfulness}, {len(self.values):,} profiles>"
