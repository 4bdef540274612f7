"""GM1 as one cone form in a solver's units, and the way back from its x and z to an answer.

Its columns are the allocations, the payments, the expected cost of the domain's own variables, any
variables of the extra constraints, and the domain's own variables profile by profile.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.priors import value_scales
from kkt_auction.bidders.profiles import digits, profile_values
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.scaling import Scaling
from kkt_auction.models.answer import Answer, Extra
from kkt_auction.models.backend import maximise_form
from kkt_auction.models.incentives import Incentives
from kkt_auction.models.payments import canonical_payments
from kkt_auction.models.program import FullProgram
from kkt_auction.models.stacking import Block, copies_of, equation, stack
from kkt_auction.support.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class StackedProgram:
    """One copy of the domain for each profile, with the incentive and the extra rows below."""

    program: FullProgram
    extra: Extra | None

    @property
    def form(self) -> ConeForm:
        return self._stacked[0]

    @cached_property
    def _stacked(self) -> tuple[ConeForm, list[Ints]]:
        """The form, and the places of the rows of the domain, the incentives and any extras."""
        program, cost = self.program, 2 * self.program.values.size
        domain = copies_of(program.scaling.form, len(program.values), self._spread.shape[1])
        coupling = [Block(s.form, s.form.A @ self._spread[: s.form.width]) for s in self._scalings]
        link = np.append(self._spread[[cost]].toarray(), -self._own_cost / self._units[cost])
        return stack([domain, *coupling, equation(link)])

    @cached_property
    def gains(self) -> Floats:
        """The objective's coefficients on the columns of `form`."""
        goal = None if self.extra is None else self.extra.gains
        gradient = self.program.gradient.ravel()
        if goal is not None:
            return np.append(self._spread.T @ (goal * self._units), 0 * self._own_cost)
        joined = np.pad(gradient, (0, len(self._units) - len(gradient))) * self._units
        return np.append(self._spread.T @ joined, -self._own_cost)

    @cached_property
    def stakes(self) -> Floats:
        """For each column, the scale against which an error in its gain is measured.

        It is about the value that is traded at the column's profile, times that profile's
        probability.
        """
        program, size = self.program, self.program.values.size
        units = self._units[: 2 * size].reshape(2, *program.values.shape)
        values = profile_values([value_scales(prior.values) for prior in program.rule.priors])
        weights = np.maximum(program.weights, np.finfo(float).tiny)
        by_profile = weights * (values * units[0]).max(axis=1)
        joined = np.full(len(self._units), by_profile.min())
        joined[:size] = np.repeat(by_profile, program.domain.n)
        joined[size : 2 * size] = (weights[:, None] * units[1]).ravel()
        own = np.repeat(by_profile, len(program.own_costs))
        stakes = np.append(self._spread.T @ joined, own)
        if self.extra is not None and self.extra.gains is not None:
            stakes *= np.abs(self.gains).sum() / by_profile.sum() or 1
        return stakes

    @cached_property
    def preferences(self) -> Floats:
        """The coefficients of a second objective, which chooses among the optima of the first.

        Profiles of probability 0 should have the most welfare. And whatever the objective, the
        domain's own variables should cost no more than they must.
        """
        program = self.program
        impossible = program.impossible[:, None]
        worth = impossible * (program.values - program.rule.cost.per_unit) * program.scaling.unit
        loose = impossible | (self.extra is not None and self.extra.gains is not None)
        own = loose * program.own_costs * program.scaling.units[program.domain.n :]
        return np.concatenate(
            [worth.flat, np.zeros(self._spread.shape[1] - worth.size), -own.ravel()]
        )

    def answer(self, x: Floats, z: Floats) -> Answer:
        """Convert a point x and multipliers z of `form` to an `Answer` in the user's units."""
        program, extra, size = self.program, self.extra, self.program.values.size
        profiles, n = program.values.shape
        stacked, *rest = (z[places] for places in self._stacked[1])
        duals = [scaling.rows.T @ part for scaling, part in zip(self._scalings, rest, strict=False)]
        u, own = np.split(x, [self._spread.shape[1]])
        scaled = np.hstack([x[:size].reshape(profiles, n), own.reshape(profiles, -1)])
        points, domain_z = program.scaling.restore(scaled, stacked.reshape(profiles, -1))
        u = self._spread @ u * self._units
        allocation, payments = (
            u[: 2 * size].reshape(2, *program.incentives.probability.shape, n) + 0.0
        )
        down, up, tau, further = self._incentives.split(duals[0])
        further = np.pad(further, (0, program.incentives.further_rows - len(further)))
        if extra is not None:
            extra = replace(extra, own=u[2 * size + 1 :], z=duals[1])
        payments = canonical_payments(program, extra, allocation, payments)
        return Answer(
            allocation, payments, down, up, tau, program, points[:, n:], domain_z, extra, further
        )

    @property
    def _by_own_value(self) -> bool:
        """Can each bidder have one payment variable for each of its values, not for each profile?

        That is so under BIC with independent values, if nothing depends on single payments. A
        variable for each profile would then make the program singular. The payment formula is
        optimal there, so participation holds ex post without rows of its own.
        """
        matrices, free = self.program.matrices, self.extra is None or not self.extra.on_payments
        return matrices.interim and matrices.joint is None and free

    @cached_property
    def _incentives(self) -> Incentives:
        stated = self.program.incentives
        return replace(stated, ex_post=False) if stated.ex_post and self._by_own_value else stated

    @cached_property
    def _scalings(self) -> list[Scaling]:
        forms = [self._incentives.form] + ([] if self.extra is None else [self.extra.form])
        return [self.program.coupling_scaling(form) for form in forms]

    @cached_property
    def _units(self) -> Floats:
        """The units in which the solver sees the entries of `Answer.point`."""
        if self.extra is not None:
            return self._scalings[1].units
        return np.append(self._scalings[0].units, self.program.cost_unit)

    @cached_property
    def _spread(self) -> Sparse:
        """The 0/1 matrix that maps the form's leading columns to the entries of `Answer.point`.

        It is the identity, unless one payment variable stands for many profiles (`_by_own_value`).
        """
        size, shape = self.program.values.size, self.program.incentives.probability.shape
        payments = np.arange(size)
        if self._by_own_value:
            starts = np.cumsum([0, *shape[:-1]])
            payments = (digits(np.arange(size // len(shape)), shape) + starts).ravel()
        rest = size + payments.max() + 1 + np.arange(len(self._units) - 2 * size)
        columns = np.concatenate([np.arange(size), size + payments, rest])
        return sp.eye_array(columns[-1] + 1, format="csr")[columns]

    @cached_property
    def _own_cost(self) -> Floats:
        """The coefficients of the expected cost on the domain's own variables, at all profiles."""
        program = self.program
        each = program.own_costs * program.scaling.units[program.domain.n :]
        return np.outer(program.probability, each).ravel()


def solve_gm1(
    stacked: StackedProgram, solver: str, options: dict[str, Any]
) -> tuple[str, Answer | None]:
    """Solve GM1 once through cvxpy. Returns the status, and any answer, which is unchecked."""
    scale = np.abs(stacked.gains).sum() / (2 * stacked.form.n) or 1.0
    status, found = maximise_form(stacked.form, stacked.gains / scale, solver, options)
    return status, None if found is None else stacked.answer(found[0], found[1] * scale)
