"""Compute the range of each constraint's shadow price over the optimal duals at one profile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.solvers.base import Maximiser, require_multipliers
from kkt_auction.solvers.duals.ranges import Ranger
from kkt_auction.solvers.shares import penalised
from kkt_auction.support.arrays import Bools, Floats, Immutable, Named
from kkt_auction.support.errors import InputError


@dataclass(frozen=True, eq=False)
class PriceRange(Immutable):
    """How far a constraint's shadow price can move among the optimal duals at one profile.

    Attributes
    ----------
    low : ndarray
        What loosening gains, in money per unit, in the constraint's own shape.
    high : ndarray
        What tightening costs, likewise. It is infinite if that would leave no allocation.
    """

    low: Floats
    high: Floats

    @property
    def unique(self) -> Bools:
        """Whether `low` equals `high`, as booleans in the constraint's shape."""
        return np.equal(self.low, self.high)


def price_ranges(maximiser: Maximiser, given: Floats) -> Named[PriceRange]:
    """Compute the lowest and highest optimal price of each named constraint at one profile.

    `given` holds the n weights, with −∞ for a bidder who abstains.
    """
    require_multipliers(maximiser)
    require_one_profile(given)
    weights, maximiser = penalised(maximiser, given[None]), maximiser.general
    x, z = maximiser.solve(weights)
    ends = Ranger(maximiser, 1).ranges(weights, x, z, np.isneginf(given[None]))
    return named_ranges(maximiser.form, ends[:, 0])


def require_one_profile(bids: Floats) -> None:
    """Raise `InputError` if the bids are a batch of profiles."""
    if bids.ndim != 1:
        raise InputError("Price ranges are for one profile. Give one bid per bidder.")


def named_ranges(form: ConeForm, ends: Floats) -> Named[PriceRange]:
    """Split the lowest and highest prices, of shape (2, prices), into ranges by constraint."""
    low, high = map(form.by_name, ends)
    return Named({name: PriceRange(low[name], high[name]) for name in low})
