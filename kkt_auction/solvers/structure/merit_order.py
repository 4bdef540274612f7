"""Allocate in merit order: by falling weight per unit of one total, up to a supply curve.

Bidder i adds s_i a_i to the total, and its *block* is the most that it can add. With the supply Q
at the price w_i / s_i, and a load L of the blocks that are ahead of it, it adds

    clip(Q − L, 0, its block)

whatever the other weights are. So one sort gives the allocation and all payments.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Effort
from kkt_auction.solvers.structure.base import Build, Structured
from kkt_auction.solvers.structure.supply import ClosedSupply, Supply
from kkt_auction.solvers.structure.totals import Total
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import CANCELLED

_PRICE_BITS = 37  # prices that agree in this many bits are tied, as in the other linear methods
_ENDLESS = 1e150  # stands for an infinite block, so that sums of blocks can be subtracted


class MeritOrder(Structured):
    """Solves a domain with one coupling total, by sorting the bidders against its supply curve."""

    method = "sorting"
    structure = "the bidders meet only in one total"

    def __init__(
        self, form: ConeForm, costs: CostTerms | None, general: Build, total: Total, supply: Supply
    ) -> None:
        self._written_as(form, costs, general)
        self.sizes, self.supply = total.sizes, supply
        self.upper = np.minimum(total.upper, _ENDLESS)
        self.blocks = self.sizes * self.upper
        #: Do bidders who tie get the allocation of least norm? Else the first is ahead.
        self.shares_ties = self.curved = supply.curved
        self.tolerance = 1e-7 if form.cones else 1e-9
        closed = isinstance(supply, ClosedSupply)
        self.downward_closed = closed and not costs and not supply.least
        self.effort = Effort.of(self.n, 3e-7 + 2e-7 * self.n)

    @property
    def unit(self) -> Floats:
        most = np.minimum(self.upper, self.supply.units[0] / self.sizes)
        return np.where(most > 0, most, most.max() or 1)

    @property
    def column_units(self) -> Floats:
        return np.append(self.unit, self.supply.units[1:])

    def priorities(self, weights: Floats, sizes: Floats) -> Floats:
        """Return the keys that order the bidders: their weights per unit of the total.

        With unequal sizes the keys are rounded, so that the error of the division breaks no tie.
        """
        if self.sizes.min() == 1:
            return weights
        if self.shares_ties:  # serve weights of 0 as far as possible
            weights = np.where(weights == 0, np.finfo(float).tiny, weights)
        fractions, exponents = np.frexp(weights / sizes)
        return np.asarray(np.ldexp(np.round(fractions * 2.0**_PRICE_BITS), exponents - _PRICE_BITS))

    def allocate(self, weights: Floats) -> Floats:
        profiles, bidders = np.divmod(np.arange(weights.size), self.n)
        return self.shares_at(weights, profiles, bidders, weights.ravel()).reshape(weights.shape)

    def optimum(self, weights: Floats) -> Floats:
        allocation = self.allocate(weights)
        if self.form.width == self.n or not len(weights):
            return np.pad(allocation, ((0, 0), (0, self.form.width - self.n)))
        totals = np.einsum("pi,i->p", allocation, self.sizes)
        return np.hstack([allocation, self.supply.points(totals, weights / self.sizes)[:, 1:]])

    def shares_at(self, weights: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        """Return what `bidders[q]` gets at `weights[profiles[q]]` if its weight is `own[q]`.

        The share is NaN where the bidders who are present cannot take the least total.
        """
        queue = _Queue(self, weights, profiles, bidders, own)
        supply = self.supply.quantities(own / self.sizes[bidders])
        room, noise = supply - queue.load_ahead(), CANCELLED * supply
        shares = room / self.sizes[bidders]
        if self.shares_ties:
            tied = np.flatnonzero((room > noise) & (queue.last > queue.first))
            shares[tied] = self.sizes[bidders[tied]] * queue.water_level(tied, room[tied])
        full = (shares - self.upper[bidders]) * self.sizes[bidders] >= -noise
        shares = np.where(room > noise, np.where(full, self.upper[bidders], shares), 0.0)
        if np.isneginf(weights).any():
            present = np.isfinite(weights) * self.blocks
            joining = self.blocks[bidders] - present[profiles, bidders]
            most = present.sum(axis=1)[profiles] + joining
            shares[most < self.supply.least * (1 - self.tolerance)] = np.nan
        return shares


class _Queue:
    """The merit order of each profile, and the place in it of a bidder whose weight becomes `own`.

    Those who tie with that bidder have the places from `first` up to but excluding `last`. They are
    ordered by index, or if ties are shared, by the water level at which they reach their bounds.
    """

    def __init__(
        self, merit: MeritOrder, weights: Floats, profiles: Ints, bidders: Ints, own: Floats
    ) -> None:
        n, sizes = merit.n, merit.sizes
        prices = np.append(merit.priorities(weights, sizes), merit.priorities(own, sizes[bidders]))
        distinct, ranks = np.unique(-prices, return_inverse=True)
        old, new = ranks[: weights.size].reshape(weights.shape), ranks[weights.size :]
        levels = merit.upper / sizes
        turn = np.argsort(np.argsort(levels, kind="stable")) if merit.shares_ties else np.arange(n)
        # One integer key orders by profile, priority and turn.
        keys = (np.arange(len(weights))[:, None] * len(distinct) + old) * n + turn
        order = np.argsort(keys, axis=1)
        ranked = np.take_along_axis(keys, order, 1).ravel()
        tie = (profiles * len(distinct) + new) * n
        start = tie if merit.shares_ties else tie + turn[bidders]
        self.first, self.last = (
            ranked.searchsorted(key) - profiles * n for key in (start, tie + n)
        )
        self._was_ahead = keys[profiles, bidders] < start
        self._joins = old[profiles, bidders] != new
        self._merit, self._order, self._levels = merit, order, levels
        self._profiles, self._bidders = profiles, bidders

    def load_ahead(self) -> Floats:
        """Sum the blocks of the other bidders who are ahead of each queried bidder.

        The largest block is summed apart, so that subtracting a bidder's own loses no accuracy.
        """
        blocks, at = self._merit.blocks[self._order], (self._profiles, self.first)
        largest = np.maximum.accumulate(np.pad(blocks, ((0, 0), (1, 0))), axis=1)
        rest = _running_sums(np.minimum(blocks, largest[:, :-1]))
        own = self._merit.blocks[self._bidders] * self._was_ahead
        return np.asarray(rest[at] + (largest[at] - own))

    def water_level(self, which: Ints, room: Floats) -> Floats:
        """Share `room` among tied bidders by water-filling, and return the level θ.

        Each gets min(upper, s·θ). For a bidder who joins the tie, the caller applies its own bound.
        """
        merit, n = self._merit, self._merit.n
        first, last = (self._profiles[which] * n + end[which] for end in (self.first, self.last))
        ties, tie = np.unique(first * (self._order.size + 1) + last, return_inverse=True)
        starts, stops = np.divmod(ties, self._order.size + 1)
        places = starts[:, None] + np.arange((stops - starts).max(initial=0))
        inside = places < stops[:, None]
        members = self._order.ravel()[np.where(inside, places, 0)]
        filled = _running_sums(merit.blocks[members] * inside)
        rising = _running_sums((merit.sizes[members] ** 2 * inside)[:, ::-1])[:, ::-1]
        joining = merit.sizes[self._bidders[which]] ** 2 * self._joins[which]
        # Bisect for the number of tied bidders who reach their bounds.
        low, high = np.zeros(len(which), np.int64), last - first
        while (open_ := low < high).any():
            k = np.minimum((low + high) // 2, last - first - 1)
            slope = rising[tie, k] + joining
            full = self._levels[members[tie, k]] <= (room - filled[tie, k]) / slope
            low, high = np.where(open_ & full, k + 1, low), np.where(open_ & ~full, k, high)
        slope = rising[tie, low] + joining
        level = np.full(len(low), np.inf)
        return np.asarray(np.divide(room - filled[tie, low], slope, level, where=slope > 0))


def _running_sums(rows: Floats) -> Floats:
    """Return the sums of the first 0, 1, 2, … entries of each row."""
    return np.pad(rows, ((0, 0), (1, 0))).cumsum(axis=1)
