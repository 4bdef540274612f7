"""Compute the auctioneer's supply curve: the total T that maximises price·T − C(T) at a price."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Maximiser, failure
from kkt_auction.solvers.structure.base import Build
from kkt_auction.solvers.structure.totals import Total
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import CANCELLED

_CHORDS = 200  # the limit on rounds; each halves an interval, or finds a breakpoint in it


@dataclass(frozen=True, eq=False)
class ClosedSupply:
    """A supply curve in closed form, for a total in an interval with at most one cost term."""

    least: float
    most: float
    costs: CostTerms | None
    usual: float = 0.0  # the typical total, or 0 if that is not known
    seconds = 2e-8  # the time to evaluate one price

    @property
    def curved(self) -> bool:
        return self.costs is not None

    @property
    def units(self) -> Floats:
        return np.array([self.usual or self.most])

    @np.errstate(all="ignore")
    def quantities(self, prices: Floats) -> Floats:
        """Return the total supplied at each price, which is where the marginal cost equals it."""
        if not (costs := self.costs):
            return np.where(prices >= 0, self.most, self.least)
        factor, ends = costs.L.data[0], np.array([[self.least], [self.most]])
        low, high = costs.gradient(ends)[0][:, 0]
        within = (costs.arguments_at(prices[..., None] / factor)[..., 0] - costs.d[0]) / factor
        within = np.clip(within, self.least, self.most)
        return np.where(prices <= low, self.least, np.where(prices >= high, self.most, within))

    def points(self, totals: Floats, prices: Floats) -> Floats:
        """Return each total as a point of the supply's domain, which has no other variable."""
        return totals[:, None]


@dataclass(frozen=True, eq=False)
class SolvedSupply:
    """A supply curve that is evaluated by solving, with the total T as the only bidder."""

    maximiser: Maximiser
    build: Build

    @property
    def costs(self) -> CostTerms | None:
        return self.maximiser.costs

    @property
    def curved(self) -> bool:
        return self.maximiser.curved

    @property
    def units(self) -> Floats:
        return self.maximiser.column_units

    @property
    def seconds(self) -> float:
        return self.maximiser.effort.seconds

    @cached_property
    def least(self) -> float:
        """The smallest feasible total."""
        return float(self.build(self.maximiser.form, None).allocate(-np.ones((1, 1)))[0, 0])

    def quantities(self, prices: Floats) -> Floats:
        """Return the total supplied at each price, with one solve for each distinct price."""
        distinct, place = np.unique(prices, return_inverse=True)
        found = self.maximiser.optimum(distinct[:, None])[:, 0]
        return np.asarray(found[place].reshape(prices.shape))

    def points(self, totals: Floats, prices: Floats) -> Floats:
        """Find the cheapest auxiliary variables for each total, by the sandwich algorithm.

        The supply at the lowest and highest of the `prices` must enclose the totals. A chord of the
        convex C is exact if no point lies below it, which one solve at its slope decides.
        """
        maximiser, cost = self.maximiser, self.maximiser.checker.cost
        wanted, place = np.unique(totals, return_inverse=True)
        ends = maximiser.optimum(np.array([[prices.min()], [prices.max()]]))
        low, high = (np.tile(end, (len(wanted), 1)) for end in ends)
        open_ = np.ones(len(wanted), bool)
        # Where the cost is flat, its computed slope is the solver's noise. We measure that against
        # the prices, since the cost itself may be 0 on the whole chord.
        flat = CANCELLED * np.abs(prices[prices != 0]).min(initial=np.abs(prices).max())
        for _ in range(_CHORDS):
            open_ &= (low[:, 0] < wanted) & (wanted < high[:, 0])
            if not len(rows := np.flatnonzero(open_)):
                break
            left, right = low[rows], high[rows]
            slopes = (cost(right) - cost(left)) / (right - left)[:, 0]
            slopes[np.abs(slopes) <= flat] = 0
            distinct, which = np.unique(slopes, return_inverse=True)
            x = maximiser.optimum(distinct[:, None])[which]
            below = slopes * (x - left)[:, 0] - (cost(x) - cost(left))
            size = np.abs(slopes) * right[:, 0] + np.abs(cost(left)) + np.abs(cost(right))
            open_[rows] = inner = below > CANCELLED * size + flat * right[:, 0]
            for end, side in ((low, x[:, 0] <= wanted[rows]), (high, x[:, 0] > wanted[rows])):
                end[rows[inner & side]] = x[inner & side]
        else:
            raise failure("the supply curve", prices)
        widths = (high - low)[:, 0]
        shares = np.divide(wanted - low[:, 0], widths, 0 * widths, where=widths > 0).clip(0, 1)
        return np.asarray((low * (1 - shares[:, None]) + high * shares[:, None])[place])


Supply = ClosedSupply | SolvedSupply


def supply_of(total: Total, build: Build) -> Supply:
    """Build the supply curve of a total, in closed form if possible and otherwise by a solver."""
    form, costs = total.form, total.costs
    (least, *_), (most, *_), _ = form.column_bounds()
    constant = np.diff(form.A.indptr) == 0
    interval = form.width == 1 and not form.cones and not form.b[constant].any()
    if interval and not costs and least <= most < np.inf:
        return ClosedSupply(least, most, None)
    if interval and costs and len(costs.c) == costs.L.nnz == 1 and least < most < np.inf:
        return ClosedSupply(least, most, costs)
    return SolvedSupply(build(form, costs), build)
