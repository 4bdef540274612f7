"""What an auction does at given bids."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.frames import entry_columns, labelled_frame
from kkt_auction.api.summaries import outcome_summary
from kkt_auction.domains.routing import Routed, route
from kkt_auction.mechanism.running import Awards, prices_and_variables
from kkt_auction.solvers.base import OUR_LIMIT, require_multipliers
from kkt_auction.studies.explanation import Explanation, explain, network_of
from kkt_auction.support.arrays import Floats, Immutable, Named
from kkt_auction.support.errors import InputError, SolverError
from kkt_auction.support.rendering import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(Immutable, Summarised):
    """What happens at one profile of bids, or at each row of a batch.

    `weights` holds each bid's ironed virtual value, and −∞ for a bidder who abstains.
    """

    problem: Problem
    bids: Floats
    weights: Floats
    allocation: Floats
    payments: Floats

    @cached_property
    def prices(self) -> Named[Floats]:
        """By constraint: the gain in w·a per unit by which it is loosened."""
        require_multipliers(self.problem.domain.maximiser)
        return self._readings[0]

    @cached_property
    def variables(self) -> Named[Floats]:
        """By name, the value of each variable that the constraints were written with."""
        values = {
            name: route(readout.network, self.allocation)
            if isinstance(readout, Routed)
            else self._solved(name)
            for name, readout in self.problem.domain.maximiser.form.variables.items()
        }
        return Named(values, "variable")

    def _solved(self, name: str) -> Floats:
        if (variables := self._readings[1]) is None:
            raise SolverError(f"We found no values of {name!r} for this allocation. {OUR_LIMIT}")
        return variables[name]

    @cached_property
    def _readings(self) -> tuple[Named[Floats], Named[Floats] | None]:
        return prices_and_variables(self.problem.domain.maximiser, self.weights, self.allocation)

    def explain(self) -> Explanation:
        """On a flow domain: what each bidder's path costs, and how full each edge is."""
        network = network_of(self.problem.domain)
        if self.bids.ndim != 1:
            raise InputError(
                "Only one profile can be explained at a time. Run a single row of bids."
            )
        awards = Awards(self.weights, self.allocation, self.payments)
        flow = self.variables["flow"]
        return explain(network, self.problem.names, self.bids, awards, self.prices, flow)

    def to_frame(self) -> pd.DataFrame:
        """One row per profile: bids, allocations, payments, and any prices and variables."""
        import pandas as pd

        count = len(np.atleast_2d(self.bids))
        arrays = {"bid": self.bids, "allocation": self.allocation, "payment": self.payments}
        groups = {
            group: dict(zip(self.problem.names, np.atleast_2d(array).T, strict=True))
            for group, array in arrays.items()
        }
        if not self.problem.domain.maximiser.no_multipliers:
            groups["price"] = entry_columns(self.prices, count, self.bids.ndim - 1)
        groups["variable"] = entry_columns(self.variables, count, self.bids.ndim - 1)
        return labelled_frame(groups, pd.RangeIndex(count, name="profile"))

    def _summary(self) -> Summary:
        return outcome_summary(self)
