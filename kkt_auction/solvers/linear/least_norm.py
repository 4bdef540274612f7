"""Find the optimum of least norm, as a lottery over vertices, by Wolfe's minimum-norm algorithm.

Trades that just break even are made, as by default: we first maximise Σ |w| a over the optimal
face, and then the total of the bidders with weight 0. On the face that remains, the allocation of
least norm is unique, so the bidders' order does not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from kkt_auction.cones.scaling import Scaling
from kkt_auction.solvers.linear.lexicographic import Face, snapped
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.tolerances import CANCELLED, SUM_ERROR

_COMPARABLE = 2.0**-8  # bidders of a smaller relative scale get a later round of their own
_STEPS = 50  # the limit on Wolfe's steps for each coordinate; a few are usual


def has_two_sides(weights: Floats, bidders: int) -> Bools:
    """Test, for each profile, whether Σ |w| a can differ between optimal allocations.

    It can if the weights have both signs, or if costs follow the bidders' weights.
    """
    mixed = (weights > 0).any(axis=1) & (weights < 0).any(axis=1)
    return np.asarray(mixed | (bidders < weights.shape[1]))


class LeastNormFace(Face):
    """A `Face` that breaks ties by the least norm of the allocation, not by the bidders' order."""

    def __init__(self, scaling: Scaling, **options: Any) -> None:
        super().__init__(scaling.form, **options)
        self._unit = scaling.unit

    def lottery(self, weights: Floats, target: Floats) -> ConvexCombination:
        """Write the allocation `target` as an unchecked convex combination of optimal vertices."""
        self._optimal_face(weights)
        free = self._free()
        if np.isnan(self.x[0]):
            return ConvexCombination(self.x[None], np.ones(1))

        def farthest(direction: Floats) -> Floats:
            return self._farthest(free, direction, corner=self.form.width > self.form.n)

        return minimum_norm_point(
            farthest(np.ones(len(free))), lambda x: x[free] - target[free], farthest
        )

    def _break_ties(self, weights: Floats) -> None:
        """Move x to the point of the optimal face that the fair tie rule selects."""
        if np.isnan(self.x[0]) or self.pinned[self._nonbasic()].all():
            return
        free = self._free()
        if has_two_sides(weights[None], self.form.n)[0]:
            self._narrow(self._along(free, np.abs(weights[free])))
        if len(idle := free[weights[free] == 0]):
            self._narrow(self._along(idle, self._unit[idle]))
        first = True
        while len(free := self._free()) and not np.isnan(self.x[0]):
            sizes, before = self._unit[free] / self._unit[free].max(), self.x
            self.x = self._least_norm(free, sizes)
            if np.isnan(self.x[0]) and not first:  # the remaining bidders are below rounding error
                self.x = before
                return
            if (large := sizes >= _COMPARABLE).all():
                return
            self._pin(free[large], self.x[free[large]])
            first = False

    def _least_norm(self, free: Ints, sizes: Floats) -> Floats:
        """Return the point of the current face that minimises ‖x[free] * sizes‖."""
        return minimum_norm_point(
            self.x, lambda x: x[free] * sizes, lambda towards: self._farthest(free, towards * sizes)
        ).mean

    def _free(self) -> Ints:
        """Return the bidders whose allocations are not pinned on the current face."""
        return np.flatnonzero(~self.pinned[: self.form.n])

    def _along(self, columns: Ints, direction: Floats) -> Floats:
        """Build an objective over x that is `direction` on these columns and 0 elsewhere."""
        cost = np.zeros(self.form.width)
        cost[columns] = direction
        return cost

    def _farthest(self, columns: Ints, direction: Floats, corner: bool = False) -> Floats:
        """Return a vertex of the current face that maximises direction·x[columns].

        The face is left unchanged. With `corner`, ties are broken lexicographically, so that the
        allocation is also a vertex of the face's projection onto the allocations.
        """
        face = self.pinned.copy()
        self._narrow(self._along(columns, direction))
        if corner:
            super()._break_ties(direction)
        self._release(face)
        return snapped(self.x)


class ConvexCombination(NamedTuple):
    """A lottery over vertices: a row for each vertex, and the probability of each."""

    vertices: Floats
    probabilities: Floats

    @property
    def mean(self) -> Floats:
        """The expected point, which is exact in the entries on which all vertices agree."""
        mean: Floats = (self.probabilities[:, None] * self.vertices).sum(axis=0)
        return np.where((self.vertices == self.vertices[0]).all(axis=0), self.vertices[0], mean)


def minimum_norm_point(
    start: Floats, offset: Callable[[Floats], Floats], farthest: Callable[[Floats], Floats]
) -> ConvexCombination:
    """Minimise ‖offset(x)‖ over a polytope by Wolfe's algorithm, where `offset` is affine.

    `farthest(d)` returns a vertex that maximises d·offset(x), or NaN, and `start` is any vertex.
    The result is a convex combination of vertices, which are NaN if the method fails.
    """
    vertices, offsets = start[None], offset(start)[None]
    chances: Floats = np.ones(1)
    Q, R = scipy.linalg.qr(np.append(1, offsets[0])[:, None], mode="economic")
    for _ in range(_STEPS * (offsets.size + 1)):
        here, terms = chances @ offsets, chances @ np.abs(offsets)
        here[np.abs(here) <= CANCELLED * terms] = 0
        if not here.any():
            return ConvexCombination(vertices, chances)
        vertex = farthest(-here)
        if np.isnan(vertex).any():
            break
        new = offset(vertex)
        if here @ (here - new) <= CANCELLED * np.abs(here) @ (terms + np.abs(new)):
            return ConvexCombination(vertices, chances)
        if len(vertices) > len(new):  # the vertices span the space, so the gain is rounding
            return ConvexCombination(vertices, chances)
        try:
            Q, R = scipy.linalg.qr_insert(Q, R, np.append(1, new), len(chances), "col", CANCELLED)
        except np.linalg.LinAlgError:  # the new vertex is affinely dependent on the others
            return ConvexCombination(vertices, chances)
        vertices, offsets = np.vstack([vertices, vertex]), np.vstack([offsets, new])
        chances = np.append(chances, 0)
        while True:
            # Move to the nearest point of the affine hull, or as far as the convex hull allows.
            count = len(chances)
            best = scipy.linalg.solve_triangular(R[:count], Q[0, :count])
            best /= best.sum()
            if not len(unneeded := np.flatnonzero(best <= SUM_ERROR)):
                break
            if chances[-1] == 0 and best[-1] <= SUM_ERROR:  # the new vertex is no help
                return ConvexCombination(vertices[:-1], chances[:-1])
            steps = chances[unneeded] / np.maximum(chances - best, SUM_ERROR)[unneeded]
            chances = chances + min(steps.min(), 1) * (best - chances)
            gone = unneeded[steps.argmin()]
            vertices, offsets, chances = (
                np.delete(v, gone, 0) for v in (vertices, offsets, chances)
            )
            Q, R = scipy.linalg.qr_delete(Q, R, gone, which="col")
            Q, R = Q[:, : count - 1], R[: count - 1]
        chances = best
    return ConvexCombination(np.full((1, len(start)), np.nan), np.ones(1))
