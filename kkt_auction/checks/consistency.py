"""Checks of what the KKT conditions leave open: that the auction reported is the one that is run.

Where several allocations are optimal, each passes the KKT conditions. A shortcut for expectations
may still have assumed another choice among them than the tables make.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kkt_auction.checks.certificate import Collector
from kkt_auction.cones.residuals import PRIMAL
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats, Ints


def note_interim_rules(
    found: Collector, maximiser: Maximiser, allocation: Floats, interim: Sequence[Floats]
) -> None:
    """Each interim allocation must be the mean of the table over the other bidders' values."""
    scales = maximiser.checker.allocation_scales(allocation.reshape(-1, maximiser.n))
    for i, stated in enumerate(interim):
        mean = np.moveaxis(allocation[..., i], i, 0)
        for other in reversed([*found.priors[:i], *found.priors[i + 1 :]]):
            mean = mean @ other.probabilities
        error = np.abs(mean - stated).max() / scales[i]
        found.note(PRIMAL, error, f"the interim allocation of {found.names[i]!r}")


def note_unequal_twins(
    found: Collector, maximiser: Maximiser, indices: Ints, weights: Floats, allocation: Floats
) -> None:
    """Where ties are shared, interchangeable bidders with equal weights must get equal shares."""
    if not maximiser.shares_ties or maximiser.n < 2:
        return
    kinds = np.empty(weights.shape, np.int64)
    for kind, members in enumerate(maximiser.interchangeable):
        kinds[:, members] = kind
    order = np.lexsort((weights, kinds))
    keys = np.take_along_axis(np.stack([kinds, weights]), order[None], 2)
    tied = (keys[..., 1:] == keys[..., :-1]).all(axis=0)
    shares = np.take_along_axis(allocation, order, 1)
    scales = maximiser.checker.allocation_scales(allocation)[order]
    errors = tied * np.abs(np.diff(shares)) / np.maximum(scales[:, 1:], scales[:, :-1])
    row, place = np.unravel_index(errors.argmax(), errors.shape)
    first, second = (found.names[i] for i in order[row, place : place + 2])
    where = f"the equal shares of {first!r} and {second!r}"
    found.note(PRIMAL, errors[row, place], where, indices[row].tolist())
