"""Flows on a forest as a min-cost circulation, solved by the network simplex method.

With x_i = d_i a_i, add to the edges one arc per bidder, from its sink back to its source, with
capacity d_i and gain w_i / d_i. Circulations are then exactly the feasible allocations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import Readout, linear_form
from kkt_auction.networks.tree import TreeNetwork
from kkt_auction.solvers.base import Effort, Maximiser
from kkt_auction.solvers.linear.lexicographic import NO_TIE
from kkt_auction.solvers.shares import Ranging, ShareCurves, ShareQuery, shares_by
from kkt_auction.support.arrays import Floats, Ints, pattern_keys
from kkt_auction.support.errors import SolverError

_MARGIN = 1e-9  # shrinks each cost range, to exclude a weight that ties with its path's price


class Circulation(Maximiser):
    """Allocates requests for paths in a forest, by the network simplex method on a circulation."""

    method = "circulation"

    def __init__(self, network: TreeNetwork) -> None:
        self.n = n = len(network.requests)
        self.network = network
        forward, backward = network.capacities, network.reverse_capacities
        loads = network.paths @ sp.diags_array(network.demands)
        # No request runs against a one-way edge, so that direction needs no bound.
        backward = np.where(network.two_way, backward, np.inf)
        form = linear_form(
            n,
            [
                ("capacity", loads, forward),
                ("reverse_capacity", -loads, backward),
                ("demand", sp.eye_array(n), network.shares),
            ],
        )
        self.form = replace(form, variables={"flow": Readout(network.flow_map, network.flow_shape)})
        self.downward_closed = bool(
            (loads.min(axis=1).toarray() * loads.max(axis=1).toarray() >= 0).all()
        )
        arcs = n + len(forward)
        self.effort = Effort.of(n, 4e-9 * arcs * (4 + n / 2), search=1e-5 + 4e-8 * arcs)

        self._ends = np.hstack([network.request_ends[::-1], network.edge_ends])
        # The perturbation loosens edges far more than demands, so that zero flow is not degenerate.
        nudges = np.random.default_rng(0).uniform(1, 2, n + len(forward))
        nudges[:n] *= 0.01 / n
        self._limits = np.stack(
            [np.r_[np.zeros(n), -backward], np.r_[network.demands, forward], nudges]
        )

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        allocation, prices = self._run(self._first_basis(), weights, with_prices=True)
        edges, demands = prices[:, self.n :], prices[:, : self.n] * self.network.demands
        signed = np.maximum(np.hstack([edges, -edges, demands]), 0)
        bounded = np.isfinite(
            np.r_[self._limits[1, self.n :], self._limits[0, self.n :], np.ones(self.n)]
        )
        return allocation, signed[:, bounded]

    def allocate(self, weights: Floats) -> Floats:
        return self.warm_allocator()(weights)

    def faces(self, weights: Floats) -> tuple[Floats, Ints]:
        """Return the optimal allocations, and a key for each optimal face, or `NO_TIE`.

        There are n nonbasic arcs, and a tie is reported if one of them has a reduced cost of 0.
        """
        allocation, prices = self._run(self._first_basis(), weights, with_prices=True)
        keys = pattern_keys(np.hstack([prices > 0, prices < 0]))
        return allocation, np.where(np.count_nonzero(prices, axis=1) == self.n, NO_TIE, keys)

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves:
        """Return share curves, with cost ranges from the price of each bidder's path.

        A bidder gets all it asks for while its weight is above that price, and nothing while it is
        below. Queries at other weights start from an optimal basis.
        """
        basis = self._first_basis()
        allocation, prices = self._run(basis, finite, with_prices=True)
        surplus = prices[:, : self.n] * self.network.demands
        price, margin = finite - surplus, _MARGIN * (np.abs(finite) + np.abs(surplus))
        low = np.where(
            surplus > margin, price + margin, np.where(surplus < -margin, -np.inf, finite)
        )
        high = np.where(
            surplus < -margin, price - margin, np.where(surplus > margin, np.inf, finite)
        )

        def make_query() -> ShareQuery:
            own = (basis[0].copy(), basis[1].copy())
            # For a single profile, its own basis is a better start than that of the last query.
            return partial(
                shares_by,
                self,
                lambda rows: self._run(own, rows, False, len(weights) == 1)[0],
                weights,
            )

        return ShareCurves(Ranging(allocation, low, high), make_query, threaded=True)

    def warm_allocator(self) -> Callable[[Floats], Floats]:
        basis = self._first_basis()
        return lambda weights: self._run(basis, weights, with_prices=False)[0]

    def _first_basis(self) -> tuple[Ints, Ints]:
        """Build the starting basis: the network's edges, with every bidder's flow at 0."""
        parents, edges = self.network.parents, self.network.parent_edges
        forest = np.stack([parents, self.n + edges, np.zeros_like(edges), np.zeros_like(edges)])
        return forest, np.repeat([-1, 0], [self.n, len(self.network.edges)])

    def _run(
        self, basis: tuple[Ints, Ints], weights: Floats, with_prices: bool, restart: bool = False
    ) -> tuple[Floats, Floats]:
        """Run the network simplex from `basis`, and return the allocations and the arcs' prices.

        The basis is updated in place, unless `restart` starts every profile from it.
        """
        from kkt_auction.solvers.linear.circulation_kernel import maximise

        allocation = np.zeros(weights.shape)
        prices = np.zeros((len(weights), self._ends.shape[1] if with_prices else 0))
        weights = np.require(weights, requirements=["C", "W"])
        solved = maximise(self._ends, self._limits, *basis, weights, allocation, prices, restart)
        if solved < len(weights):
            raise SolverError(
                "Rounding spoiled the circulation, so its answer was discarded. Demands or "
                "capacities differ too much in size; merge or drop the tiniest requests."
            )
        return allocation + 0.0, prices
