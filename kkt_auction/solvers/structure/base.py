"""The base class of the maximisers that solve a domain by its recognised structure."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import WHOLE_VARIABLES, Draws, Maximiser
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import SOLVER_ZERO

Build = Callable[[ConeForm, CostTerms | None], Maximiser]


class Structured(Maximiser):
    """A maximiser that allocates by a recognised structure, and gets multipliers from `general`.

    So prices are those of the rows as written. The certificate checks the allocation against those
    multipliers, and so does not rely on the recognition. The general method is built only if it is
    needed.
    """

    #: A description of the recognised structure, for summaries.
    structure: str
    _general: Callable[[], Maximiser]

    def _written_as(self, form: ConeForm, costs: CostTerms | None, general: Build) -> None:
        """Store the user's constraints and costs, and how to build their general maximiser."""
        self.n, self.form, self.costs = form.n, form, costs
        self._general = partial(general, form, costs)
        if form.integer.any():
            self.no_multipliers = WHOLE_VARIABLES

    @cached_property
    def general(self) -> Maximiser:
        return self._general()

    def changed(self, change: Callable[[Maximiser], Maximiser], **attributes: Any) -> Self:
        """Return a copy with these attributes, and `change` applied to its general method."""
        twin = copy(self)
        state: dict[str, Any] = twin.__dict__
        for name in ("general", "checker", "scaling"):
            state.pop(name, None)
        state.update(attributes, _general=partial(_changed_general, self, change))
        return twin

    @cached_property
    def checker(self) -> Checker:
        if self.form.integer.any():
            return Checker(self.form, costs=self.costs)
        return self.general.checker

    @cached_property
    def scaling(self) -> Scaling:
        return self.general.scaling

    def optimum(self, weights: Floats) -> Floats:
        if self.form.width == self.n:
            return self.allocate(weights)
        return self.general.optimum(weights)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        if self.form.integer.any():
            return self.optimum(weights), np.zeros((len(weights), len(self.form.b)))
        x, z = self.general.solve(weights)
        if self.curved:  # on a flat face, the interior-point method may find another optimum
            a = self.allocate(weights)
            apart = (np.abs(x[:, : self.n] - a) > SOLVER_ZERO * (a + self.unit)).any(axis=1)
            x[apart] = self.optimum(weights[apart]) if apart.any() else 0
        return x, z

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        if isinstance(general := self.general, Draws):
            return general.draw(weights, random)
        return self.optimum(weights)


def _changed_general(parent: Structured, change: Callable[[Maximiser], Maximiser]) -> Maximiser:
    return change(parent.general)
