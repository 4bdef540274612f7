"""Make a solver's answers independent of the order of bidders whom the domain treats alike.

A curved cost need not be strictly convex: a cost of the total is flat along every swap between
bidders. The optimum is then a whole face, and where a solver ends on it depends on the bidders'
order. So each profile is solved with the weights of every class in rising order, and the answer is
permuted back. *Twins*, bidders of one class with equal weights, get the mean of their shares, which
is feasible and optimal by convexity. Permuting a class's weights then just permutes its shares.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.cones.symmetry import Symmetry, run_means
from kkt_auction.solvers.weight_splitting import Solve
from kkt_auction.support.arrays import Floats, Ints, distinct_rows


class Twins:
    """Wraps a solver so that permuting interchangeable bidders' weights permutes their shares.

    `typical` has a weight for each bidder, and orders the places within a class. The highest weight
    of a profile then goes to the place whose scaling suits the highest weights.
    """

    def __init__(self, symmetry: Symmetry, typical: Floats) -> None:
        self.symmetry = symmetry
        by_size: dict[int, list[Ints]] = {}
        for members in symmetry.classes:
            by_size.setdefault(len(members), []).append(
                members[np.argsort(typical[members], kind="stable")]
            )
        #: For each size above 1, the classes of that size as a (classes, size) array.
        self._groups = [np.array(classes) for size, classes in by_size.items() if size > 1]

    def allocate(self, solve: Solve, weights: Floats) -> Floats:
        """Solve with each class's weights sorted, and return the allocation in the bidders' order.

        This is quicker than `solve`, which must also permute the other variables and the rows.
        """
        if not self._groups or not len(weights):
            return solve(weights)[0][:, : weights.shape[1]]
        order, tags, ordered = self._sorted(weights)
        first, place = distinct_rows(ordered)
        shares = solve(ordered[first])[0][:, : weights.shape[1]]
        for places in map(np.ravel, self._groups):
            shares[:, places] = run_means(shares[:, places], tags[first][:, places])
        allocation = np.empty(weights.shape)
        np.put_along_axis(allocation, order, shares[place], 1)
        return allocation

    def solve(self, solve: Solve, weights: Floats) -> tuple[Floats, Floats]:
        """Solve with each class's weights sorted, and return x and z in the original order.

        The allocation is the same as `allocate` gives.
        """
        if not self._groups or not len(weights):
            return solve(weights)
        order, tags, ordered = self._sorted(weights)
        first, place = distinct_rows(ordered)
        x, z = (found[place] for found in solve(ordered[first]))
        own_tags = np.empty_like(tags)
        np.put_along_axis(own_tags, order, tags, 1)
        moved = (own_tags != np.arange(weights.shape[1])).any(axis=1)
        if moved.any():
            x[moved], z[moved] = self.symmetry.carried(
                x[moved], z[moved], tags[moved], own_tags[moved]
            )
        return x, z

    def _sorted(self, weights: Floats) -> tuple[Ints, Ints, Floats]:
        """Sort the weights within each class of interchangeable bidders.

        Return three (profiles, n) arrays: the bidder who is put in each place, the first place of
        its class with the same weight, and the sorted weights.
        """
        order = np.tile(np.arange(weights.shape[1]), (len(weights), 1))
        tags, ordered = order.copy(), weights.copy()
        for group in self._groups:
            classes, places = np.ogrid[: len(group), : group.shape[1]]
            rising = np.argsort(weights[:, group], axis=2, kind="stable")
            order[:, group] = group[classes, rising]
            ordered[:, group] = own = np.take_along_axis(weights[:, group], rising, 2)
            is_new = np.diff(own, axis=2, prepend=-np.inf) != 0
            tags[:, group] = group[classes, np.maximum.accumulate(is_new * places, axis=2)]
        return order, tags, ordered
