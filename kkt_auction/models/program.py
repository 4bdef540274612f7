"""GM1 as arrays, in units that suit a solver.

The unknown u is the allocations, then the payments, then any variables of the extra constraints.
Allocations are measured in the domain's unit, and each bidder's payments in that unit times its
highest value. *Coupling* constraints, unlike the domain's, may join several profiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Floats
from kkt_auction.checks.incentives import value_scales
from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.scaling import equilibrate
from kkt_auction.models.matrices import Matrices
from kkt_auction.tables import profile_probabilities, profile_values

if TYPE_CHECKING:
    from kkt_auction.problem import Problem

_FEWER_ROWS = (0, 1, 1)  # λ↓ has K entries along a bidder's axis; λ↑ and τ have K − 1


@dataclass(frozen=True, eq=False)
class Program:
    problem: Problem
    matrices: Matrices

    @property
    def domain(self) -> ConeForm:
        return self.problem.domain.maximiser.form

    @cached_property
    def probability(self) -> Floats:
        return profile_probabilities(self.problem.priors).ravel()

    @cached_property
    def values(self) -> Floats:
        return profile_values([prior.values for prior in self.problem.priors])

    @cached_property
    def bidder_units(self) -> Floats:
        """(2, n): each bidder's unit of allocation and of money."""
        tops = np.array([value_scales(prior)[-1] for prior in self.problem.priors])
        units: Floats = self.domain.unit * np.stack([np.ones_like(tops), tops])
        return units

    @cached_property
    def units(self) -> Floats:
        """(2, profiles, n): what one unit of u is in allocation and in payment."""
        return np.repeat(self.bidder_units[:, None], len(self.probability), axis=1)

    @cached_property
    def cost(self) -> Floats:
        """(2, profiles, n): the objective's coefficients on u."""
        alpha = self.problem.alpha
        per_unit = np.stack([(1 - alpha) * self.values, np.full(self.values.shape, alpha)])
        cost: Floats = per_unit * self.probability[:, None] * self.units
        return cost

    @cached_property
    def _row_units(self) -> Floats:
        allocation, money = self.bidder_units
        return np.concatenate(
            [
                np.repeat(unit, [np.prod(shape) for shape in self.matrices.row_shapes(fewer)])
                for unit, fewer in zip((money, money, allocation), _FEWER_ROWS, strict=True)
            ]
        )

    @cached_property
    def incentives(self) -> ConeForm:
        """The downward, upward and monotonicity rows."""
        m = self.matrices
        rows = sp.block_array([[m.A_down, m.B_down], [m.A_up, m.B_up], [m.M, None]], format="csr")
        scaled = sp.diags_array(1 / self._row_units) @ rows @ sp.diags_array(self.units.ravel())
        return linear_form(0, [(None, scaled, np.zeros(rows.shape[0]))])

    def multipliers(self, z: Floats) -> list[tuple[Floats, ...]]:
        """λ↓, λ↑ and τ by bidder, from the duals of `incentives`."""
        ends = np.cumsum([self.matrices.B_down.shape[0], self.matrices.M.shape[0]])
        parts = np.split(z / self._row_units, ends)
        return [self.matrices.by_bidder(*pair) for pair in zip(parts, _FEWER_ROWS, strict=True)]

    def incentive_duals(self, *multipliers: Sequence[Floats]) -> Floats:
        """The inverse of `multipliers`."""
        flat = np.concatenate([array.ravel() for family in multipliers for array in family])
        return flat * self._row_units

    def in_own_units(self, extra: ConeForm) -> ConeForm:
        """Extra constraints, compiled on a and p, restated on u."""
        units = self.units.ravel()
        columns = sp.diags_array(np.append(units, np.ones(extra.width - len(units))))
        scaled = equilibrate(replace(extra, n=len(units), A=extra.A @ columns), np.ones(len(units)))
        return replace(scaled, n=0, unit=1.0)
