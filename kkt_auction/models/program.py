"""GM1 as arrays, in units that suit a solver.

The unknown is the allocations, then the payments, then any variables of the extra constraints.
A solver sees allocations in the domain's unit, and each bidder's payments in that unit times its
highest value. *Coupling* constraints, unlike the domain's, may join several profiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.priors import value_scales
from kkt_auction.bidders.profiles import profile_probabilities, profile_values
from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.matrices import Matrices
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, count_text
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import TooLargeError

_FEWER_ROWS = (0, 1, 1)  # λ↓ has K entries along a bidder's axis; λ↑ and τ have K − 1


def require_model_size(profiles: int, per_profile: int) -> None:
    if profiles * per_profile > limits.MODEL_COEFFICIENTS:
        instead = advice(python="Use problem.solve()", command_line="Drop --model")
        raise TooLargeError(
            f"A model of {count_text(profiles)} profiles would have over "
            f"{limits.MODEL_COEFFICIENTS:,} coefficients, which is the limit. {instead}, which "
            "reaches the same optimum profile by profile."
        )


@dataclass(frozen=True, eq=False)
class Program:
    rule: Rule
    matrices: Matrices

    @property
    def domain(self) -> ConeForm:
        return self.rule.maximiser.written

    @property
    def scaling(self) -> Scaling:
        return self.rule.maximiser.scaling

    @cached_property
    def probability(self) -> Floats:
        return profile_probabilities(self.rule.priors).ravel()

    @cached_property
    def values(self) -> Floats:
        return profile_values([prior.values for prior in self.rule.priors])

    def with_money(self, allocation: Floats) -> Floats:
        """(2, profiles, n): these sizes of allocations, and those of their payments."""
        tops = np.array([value_scales(prior.values).max() for prior in self.rule.priors])
        return np.repeat(
            np.stack([allocation, allocation * tops])[:, None], len(self.probability), axis=1
        )

    @cached_property
    def gradient(self) -> Floats:
        """(2, profiles, n): the objective's coefficients on allocations and on payments."""
        alpha = self.rule.alpha
        on_allocation = (1 - alpha) * self.values - self.rule.cost.per_unit
        per_unit = np.stack([on_allocation, np.full(self.values.shape, alpha)])
        gradient: Floats = per_unit * self.probability[:, None]
        return gradient

    @property
    def own_costs(self) -> Floats:
        """Of the domain's own variables, at one profile."""
        cost = self.rule.cost
        return np.zeros(self.domain.width - self.domain.n) if cost.form is None else cost.own

    @cached_property
    def own_gradient(self) -> Floats:
        """The objective's coefficients on those, flat and in the units that a solver sees."""
        return -np.outer(
            self.probability, self.own_costs * self.scaling.units[self.domain.n :]
        ).ravel()

    @cached_property
    def incentives(self) -> ConeForm:
        """The downward, upward and monotonicity rows."""
        m = self.matrices
        rows = sp.block_array([[m.A_down, m.B_down], [m.A_up, m.B_up], [m.M, None]], format="csr")
        return linear_form(0, [(None, rows, np.zeros(rows.shape[0]))])

    def multipliers(self, z: Floats) -> list[tuple[Floats, ...]]:
        """λ↓, λ↑ and τ by bidder, from the duals of `incentives`."""
        ends = np.cumsum([self.matrices.B_down.shape[0], self.matrices.M.shape[0]])
        parts = np.split(z, ends)
        return [self.matrices.by_bidder(*pair) for pair in zip(parts, _FEWER_ROWS, strict=True)]

    def incentive_duals(self, *multipliers: Sequence[Floats]) -> Floats:
        """The inverse of `multipliers`."""
        return np.concatenate([array.ravel() for family in multipliers for array in family])

    def coupling_scaling(self, form: ConeForm) -> Scaling:
        """Coupling constraints in the units that a solver sees."""
        units = self.with_money(self.scaling.unit).ravel()
        known = np.pad(units, (0, form.width - len(units)), constant_values=np.nan)
        return scaled(
            form, fitted_units(form, known) if form.width > len(units) else units, trim=False
        )
