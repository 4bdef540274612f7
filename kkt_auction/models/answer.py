"""A solved program, as arrays in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kkt_auction.checks.certificate import Residual
from kkt_auction.cones.form import ConeForm
from kkt_auction.models.program import FullProgram
from kkt_auction.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Extra:
    """The extra constraints and any objective of the user's, compiled to a cone form.

    After a solve, `own` holds the values of the variables that they introduce, and `z` their
    multipliers. `evaluated` is then the worst violation that cvxpy finds in the user's own
    expressions at the solution, and `value` is cvxpy's value of the objective there.
    """

    form: ConeForm
    budgets: Floats  # by bidder; the form has rows for these, and for a ban on subsidies
    subsidies: bool
    writes_payments: bool  # is there an objective, or a constraint of the user's on payments?
    gains: Floats | None = None  # the objective is gains·x + constant, on the form's columns
    constant: float = 0.0
    value: float | None = None
    evaluated: Residual = field(default_factory=lambda: Residual(0.0, ""))
    own: Floats = field(default_factory=lambda: np.zeros(0))
    z: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def on_payments(self) -> bool:
        """Does anything depend on the payments at single profiles?"""
        return self.writes_payments or not self.subsidies or bool(np.isfinite(self.budgets).any())


@dataclass(frozen=True, eq=False)
class Answer:
    """A primal and dual solution of GM1.

    Allocations and payments have an axis for each bidder's value, and a last axis for the bidders.
    The multipliers λ↓, λ↑ and τ have an array for each bidder. As in the paper, all multipliers
    include the factor of their profile's probability.
    """

    allocation: Floats
    payments: Floats
    lambda_down: tuple[Floats, ...]
    lambda_up: tuple[Floats, ...]
    tau: tuple[Floats, ...]
    program: FullProgram
    own: Floats  # (profiles, the domain's own variables)
    z: Floats  # (profiles, the domain's rows)
    extra: Extra | None
    further: Floats  # the multipliers of the incentive rows that the paper does not have

    @property
    def point(self) -> Floats:
        """The solution as one vector, in the order of the columns of the extra constraints.

        That is the allocations, the payments, the expected cost of the domain's own variables, and
        the variables that the extra constraints introduce.
        """
        own = np.zeros(0) if self.extra is None else self.extra.own
        cost = self.program.probability @ self.own @ self.program.own_costs
        return np.concatenate([self.allocation.ravel(), self.payments.ravel(), [cost], own])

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
        if self.extra is not None and self.extra.value is not None:
            return self.extra.value
        alpha = self.program.rule.alpha
        return alpha * (self.revenue - self.cost) + (1 - alpha) * self.welfare
