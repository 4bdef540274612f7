"""Break ties on a linear domain without regard to the bidders' order.

Any choice among the optimal allocations that depends on w alone is monotone, and so truthful. A
linear domain is solved as usual. Only where that finds a tie does `LeastNormFace` compute the
optimum of least norm, once for each optimal face.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kkt_auction.cones.scaling import Scaling
from kkt_auction.solvers.base import Maximiser, failure, fell_back, linear_objective
from kkt_auction.solvers.linear.highs import Highs
from kkt_auction.solvers.linear.least_norm import ConvexCombination, LeastNormFace, has_two_sides
from kkt_auction.solvers.linear.lexicographic import NO_TIE, UNKNOWN_FACE, Face
from kkt_auction.solvers.linear.simplex import Simplex
from kkt_auction.solvers.shares import ShareCurves, ShareQuery, share_curves, shares_at
from kkt_auction.support.arrays import Floats, Ints, pattern_keys
from kkt_auction.support.tolerances import CLEAR_OF_TIE, SOLVER_ZERO, TIE

_FACES = 2**22  # the most numbers that the cache of optimal faces may hold
_NUDGE = 1e-8  # a relative change of weight, far above a tie and far below real differences


@runtime_checkable
class FindsFaces(Protocol):
    """A maximiser that tells which profiles have a tie, and which share an optimal face."""

    def faces(self, weights: Floats) -> tuple[Floats, Ints]:
        """Return the entries of x that the objective covers, and a key for each optimal face.

        The key is `NO_TIE` if the allocation is unique, and `UNKNOWN_FACE` if the solve failed.
        """


class _LeastNormHighs(Highs):
    """The HiGHS maximiser, changed to return the optimal allocation of least norm."""

    def _face(self, scaling: Scaling, **options: Any) -> Face:
        return LeastNormFace(scaling, **options)

    def points(self, weights: Floats) -> Floats:
        """Return the checked optimal x whose allocation has least norm, for each profile."""
        return self._checked(weights, self._face(self.scaling))[0]

    def lottery(self, weights: Floats, allocation: Floats) -> ConvexCombination:
        """Write one profile's optimal allocation as a checked lottery over optimal vertices."""
        gains = linear_objective(self, weights[None])[0]
        for scaling, face, _ in self._methods(None):
            assert isinstance(face, LeastNormFace)
            x, chances = face.lottery(scaling.objective(gains), allocation / scaling.unit)
            likely = chances > TIE
            mix = ConvexCombination(
                x[likely] * scaling.units, chances[likely] / chances[likely].sum()
            )
            error = np.abs(mix.mean[: self.n] - allocation) / self.least_units
            if (
                error.max() <= SOLVER_ZERO
                and self.checker.is_feasible(mix.vertices, self.tolerance).all()
            ):
                return mix
        raise failure("HiGHS", weights)


class FairTies(Maximiser):
    """Wraps a linear maximiser so that a tie gives the optimal allocation of least norm."""

    shares_ties = True

    def __init__(self, first: Maximiser) -> None:
        self._first, self._least_norm = first, _LeastNormHighs(first.checker, first.scaling)
        self.n, self.form, self.costs = first.n, first.form, first.costs
        self.checker, self.scaling = first.checker, first.scaling
        self.method, self.effort, self.library_only = first.method, first.effort, first.library_only
        self.tolerance, self.downward_closed = self._least_norm.tolerance, first.downward_closed
        self.no_multipliers = first.no_multipliers
        self._met: dict[int, Floats] = {}

    @property
    def unit(self) -> Floats:
        return self._first.unit

    @property
    def least_units(self) -> Floats:
        return self._first.least_units

    def allocate(self, weights: Floats) -> Floats:
        return self._leading(weights)[:, : self.n]

    def optimum(self, weights: Floats) -> Floats:
        return self._leading(weights) if self.costs else super().optimum(weights)

    def _faces(self, weights: Floats) -> tuple[Floats, Ints]:
        """Return the wrapped maximiser's x and face keys, or `UNKNOWN_FACE` if it has no keys."""
        if isinstance(self._first, FindsFaces):
            return self._first.faces(weights)
        return np.zeros(linear_objective(self, weights).shape), np.full(len(weights), UNKNOWN_FACE)

    def _leading(self, weights: Floats) -> Floats:
        """Return the allocation under fair ties, followed under a cost by the rest of x."""
        x, keys = self._faces(weights)
        rows, points = self._at_ties(weights, x, keys)
        x[rows] = points[:, : x.shape[1]]
        if len(unknown := np.flatnonzero(keys == UNKNOWN_FACE)):
            fell_back(len(unknown) * isinstance(self._first, FindsFaces))
            x[unknown] = self._least_norm.points(weights[unknown])[:, : x.shape[1]]
        return x

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        allocation, keys = self._faces(weights)
        rows, points = self._at_ties(weights, allocation, keys)
        x, z = np.empty((len(keys), self.form.width)), np.empty((len(keys), len(self.form.b)))
        for method, which in (
            (self._first, keys != UNKNOWN_FACE),
            (self._least_norm, keys == UNKNOWN_FACE),
        ):
            if which.any():
                x[which], z[which] = method.solve(weights[which])
        x[rows] = points
        return x, z

    def _at_ties(self, weights: Floats, first: Floats, keys: Ints) -> tuple[Ints, Floats]:
        """Return the indices of the profiles with a tie on a known face, and their least-norm x.

        Each face is solved once and cached. If the cached point is not optimal for a profile, its
        entry of `keys` is set to `UNKNOWN_FACE`.
        """
        rows = np.flatnonzero(keys > NO_TIE)
        keys[rows] = self._trading_faces(weights[rows], keys[rows])
        rows = rows[keys[rows] > NO_TIE]
        tied = weights[rows]
        distinct, sample, place = np.unique(
            keys[rows] ^ (pattern_keys(tied == 0) << 1), return_index=True, return_inverse=True
        )
        if len(self._met) * self.form.width > _FACES:
            self._met = {}
        met = self._met
        if new := [k for k, key in enumerate(distinct.tolist()) if key not in met]:
            points = self._least_norm.points(tied[sample[new]])
            met.update(zip(distinct[new].tolist(), points, strict=True))
        points = np.reshape([met[key] for key in distinct.tolist()], (-1, self.form.width))[place]
        # The two methods may differ on a near tie, and then a key stands for more than one face.
        gains, even = linear_objective(self, tied), points[:, : first.shape[1]]
        terms = gains * (even - first[rows])
        size = np.abs(gains * (even + first[rows])).sum(axis=1)
        fits = terms.sum(axis=1) >= -TIE * size
        keys[rows[~fits]] = UNKNOWN_FACE
        return rows[fits], points[fits]

    def _trading_faces(self, weights: Floats, keys: Ints) -> Ints:
        """Replace each key by that of the part of its optimal face where Σ |w| a is greatest.

        That part is the optimal face at the slightly raised weights w + ε |w|.
        """
        if (
            self.downward_closed
            or not (sided := has_two_sides(linear_objective(self, weights), self.n)).any()
        ):
            return keys
        vertices, found = self._faces(weights[sided] + _NUDGE * np.abs(weights[sided]))
        found[found == NO_TIE] = [hash(a.tobytes()) % 2**62 + 1 for a in vertices[found == NO_TIE]]
        keys[sided] = found
        return keys

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves | None:
        """Return share curves that reuse those of the wrapped maximiser away from ties.

        Where its share is the same just below and just above a weight, that is the fair share too.
        Only the other weights are solved under fair ties.
        """
        if isinstance(self._first, Simplex) and not self._first.is_large:
            return None
        usual = share_curves(self._first, weights, finite)
        margin = partial(_margins, finite, self.unit)

        def settled(profiles: Ints, bidders: Ints, own: Floats, sides: Floats) -> Floats:
            """Keep the shares that agree on both sides of a weight, and solve for the rest."""
            below, above = sides.reshape(-1, 2).T
            shares, at = below.copy(), ~(np.abs(above - below) <= TIE * self.least_units[bidders])
            shares[at] = shares_at(self, weights, profiles[at], bidders[at], own[at])
            return shares

        def make_query() -> ShareQuery:
            query = usual.make_query()

            def fair(profiles: Ints, bidders: Ints, own: Floats) -> Floats:
                beside = own[:, None] + margin(profiles, bidders, own)[:, None] * [-1, 1]
                sides = query(profiles.repeat(2), bidders.repeat(2), beside.ravel())
                return settled(profiles, bidders, own, sides)

            return fair

        def walk(profiles: Ints, bidders: Ints, targets: Sequence[Floats]) -> list[Floats | None]:
            assert usual.walk is not None
            bids = [
                (np.full(len(own), p), np.full(len(own), i), own)
                for p, i, own in zip(profiles, bidders, targets, strict=True)
            ]
            away = [np.sign(own - finite[p, i])[:, None] * [-1, 1] for p, i, own in bids]
            beside = [
                (bid[2][:, None] + margin(*bid)[:, None] * sign).ravel()
                for bid, sign in zip(bids, away, strict=True)
            ]
            walked = zip(bids, usual.walk(profiles, bidders, beside), strict=True)
            return [None if sides is None else settled(*bid, sides) for bid, sides in walked]

        here = usual.here._replace(share=self.allocate(finite))
        walks = usual.walk and walk
        return replace(usual, here=here, make_query=make_query, walk=walks, displace=None)

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        """Draw a random optimal vertex x for each profile, with the fair allocation as mean."""
        weights, profile = np.unique(weights, axis=0, return_inverse=True)
        x = self._first.solve(weights)[0]
        allocation = self.allocate(weights)
        profile = profile.ravel()
        moved = np.abs(x[:, : self.n] - allocation) > TIE * self.least_units
        shared, x = np.asarray(moved.any(axis=1)), x[profile]
        rows = np.flatnonzero(shared[profile])
        _, sample, place = np.unique(
            allocation[profile[rows]], axis=0, return_index=True, return_inverse=True
        )
        for group, row in enumerate(profile[rows[sample]]):
            vertices, chances = self._least_norm.lottery(weights[row], allocation[row])
            alike = rows[place.ravel() == group]
            x[alike] = vertices[random.choice(len(chances), len(alike), p=chances)]
        return x


def _margins(finite: Floats, unit: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
    """Return how far each weight in `own` must move to be clear of a tie."""
    largest = np.abs(finite * unit).max(axis=1)[profiles] / unit[bidders]
    return np.asarray(CLEAR_OF_TIE * np.maximum(np.abs(own), largest) + np.finfo(float).tiny)
