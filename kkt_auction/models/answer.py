"""A solved program, as arrays in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kkt_auction.checks.certificate import Residual
from kkt_auction.cones.form import ConeForm
from kkt_auction.models.program import Program
from kkt_auction.support.arrays import Floats

CAVEATS = (
    "With extra constraints the allocation need not maximise ironed virtual values, and there is "
    "no canonical ironing.",
    "DSIC and BIC may have different optima, and an integral domain may have a fractional one.",
    "Payments are the solver's, and need not follow the payment formula.",
)


@dataclass(frozen=True, eq=False)
class Extra:
    """Extra constraints as written; once solved, their own variables and their duals.

    `evaluated` is the worst violation when cvxpy itself evaluates them at the solution.
    """

    form: ConeForm
    evaluated: Residual = field(default_factory=lambda: Residual(0.0, ""))
    own: Floats = field(default_factory=lambda: np.zeros(0))
    z: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Answer:
    """Allocations and payments are tables. λ and τ are by bidder, on the paper's scale."""

    allocation: Floats
    payments: Floats
    lambda_down: tuple[Floats, ...]
    lambda_up: tuple[Floats, ...]
    tau: tuple[Floats, ...]
    program: Program
    own: Floats  # (profiles, the domain's own variables)
    z: Floats  # (profiles, the domain's rows)
    extra: Extra | None

    @property
    def interim(self) -> bool:
        """Is it truthful in expectation only (BIC)?"""
        return self.program.matrices.interim

    @property
    def revenue(self) -> float:
        return float(self.program.probability @ self.payments.sum(axis=-1).ravel())

    @property
    def cost(self) -> float:
        program = self.program
        linear = program.rule.cost.linear_part(self.allocation).ravel()
        return float(program.probability @ (linear + self.own @ program.own_costs))

    @property
    def welfare(self) -> float:
        values = self.program.values
        worth = (values * self.allocation.reshape(values.shape)).sum(axis=1)
        return float(self.program.probability @ worth) - self.cost

    @property
    def objective(self) -> float:
        alpha = self.program.rule.alpha
        return alpha * (self.revenue - self.cost) + (1 - alpha) * self.welfare
