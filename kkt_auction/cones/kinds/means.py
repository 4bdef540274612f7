"""Implement the power and second-order cones, in which a geometric mean bounds a norm.

A point is (u, r), with u ≥ 0 and ‖r‖ ≤ m = Π u_i^α_i. The entries of u are called the *sides*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kkt_auction.cones.kinds import LARGEST_EXPONENT, Boundary, Cone, SmoothCone, Term, raised
from kkt_auction.cones.terms import SQUARE, Function
from kkt_auction.support.arrays import Bools, Floats, Ints


class Power(SmoothCone):
    """The generalised power cone  ‖r‖ ≤ Π u_i^α_i,  whose `exponents` α sum to 1.

    Solvers accept it only with a scalar r.
    """

    @property
    def _alpha(self) -> Floats:
        return np.array(self.exponents)

    @property
    def positive_rows(self) -> slice:
        return slice(len(self.exponents))

    @property
    def roles(self) -> list[int]:
        sides = [self.exponents.index(exponent) for exponent in self.exponents]
        return sides + [len(sides)] * (self.size - len(sides))

    def _split(self, points: Floats) -> tuple[Floats, Floats]:
        return points[..., : len(self.exponents)], points[..., len(self.exponents) :]

    def _mean(self, sides: Floats) -> Floats:
        found: Floats = (sides**self._alpha).prod(axis=-1, keepdims=True)
        return found

    @np.errstate(all="ignore")
    def contains(self, points: Floats, sizes: Floats, margin: Floats | float) -> Bools:
        move = margin * sizes
        sides, rest = self._split(points + move)[0], self._split(np.abs(points) - move)[1]
        bounded = self._mean(sides)[..., 0] >= _norm(np.maximum(rest, 0))
        return np.asanyarray((sides >= 0).all(axis=-1) & bounded)

    def dual_distance(self, points: Floats, sizes: Floats) -> Floats:
        factors = np.append(1 / self._alpha, np.ones(self.size - len(self.exponents)))
        return self.distance(points * factors, sizes * factors)

    def _zero_sides(self, points: Floats, sizes: Floats, tolerance: float) -> Bools:
        return np.asarray(points <= tolerance * sizes)[..., : len(self.exponents)]

    def is_corner(self, points: Floats, sizes: Floats, tolerance: float) -> Bools:
        zeros = self._zero_sides(points, sizes, tolerance).sum(axis=-1)
        return np.asarray(zeros >= min(2, len(self.exponents)))

    def normal(self, points: Floats, sizes: Floats, tolerance: float) -> Floats:
        least = np.where(np.arange(self.size) < len(self.exponents), tolerance**2 * sizes, -np.inf)
        return self.boundary(np.maximum(points, least)).gradient

    def corner_normals(
        self, point: Floats, sizes: Floats, tolerance: float
    ) -> tuple[Floats, Cone | None]:
        zero = self._zero_sides(point, sizes, tolerance)
        if not zero.all():
            return np.eye(self.size)[np.flatnonzero(zero)], None
        factors = np.append(self._alpha, np.ones(self.size - len(zero)))
        # Scaling each side, and r by the geometric mean of those factors, preserves the cone.
        return np.diag(factors * self.scaling_factors(1 / sizes[None])[0][0]), self

    def vanishing(self, highest: Floats) -> Bools | None:
        bounded = np.arange(self.size) >= len(self.exponents)
        return bounded if (self._split(highest)[0] == 0).any() else None

    def slack_limits(self, highest: Floats) -> tuple[Floats, Floats]:
        bounded = np.arange(self.size) >= len(self.exponents)
        limit = self._mean(self._split(highest)[0])
        return np.where(bounded, -limit, 0), np.where(bounded, limit, np.inf)

    def balanced_levels(self, levels: Floats, filled: Floats, guessing: bool) -> Floats:
        """Estimate the scales of the unknown rows, so that the geometric mean has that of r.

        If more than one is unknown, the result is 0 unless `guessing` is set.
        """
        (known, rest), sides = self._split(levels), self._split(filled)[0]
        mean, top = self._mean(sides), rest.max(axis=1, keepdims=True, initial=0)
        # The sides of unknown scale are all multiplied by the factor that makes the mean match r.
        unknown = known == 0
        share = np.maximum(unknown @ self._alpha, min(self.exponents))[:, None]
        change = np.log(np.where(top > 0, top / mean, 1)) / share
        factor = np.exp(np.clip(change, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        found = np.hstack(
            [np.where(unknown, sides * factor, sides), np.where(rest > 0, rest, mean)]
        )
        return np.asarray(
            found * (guessing | (unknown.sum(axis=1, keepdims=True) + (top == 0) <= 1))
        )

    def scaling_exponents(self) -> Floats:
        sides = len(self.exponents)
        return np.vstack([np.eye(sides), np.tile(self._alpha, (self.size - sides, 1))])

    def scaling_factors(self, wanted: Floats) -> tuple[Floats, float]:
        bounded = np.arange(self.size) >= len(self.exponents)
        return np.where(bounded, self._mean(self._split(wanted)[0]), wanted), 0.0

    def interior(self) -> Floats:
        return 1.0 * (np.arange(self.size) < len(self.exponents))

    def for_clarabel(self, clarabel: Any) -> Any:
        if self.size == 3:
            return clarabel.PowerConeT(self.exponents[0])
        return clarabel.GenPowerConeT(list(self.exponents), 1)

    def for_cvxpy(self, cp: Any, points: Any) -> Any:
        if self.size == 3:
            return cp.PowCone3D(points[0], points[1], points[2], self.exponents[0])
        return cp.PowConeND(points[:-1], points[-1], np.tile(self._alpha[:, None], points.shape[1]))

    def first_tangents(self) -> Floats:
        return np.vstack([np.eye(self.size)[:-1], [*self.exponents, 1], [*self.exponents, -1]])

    def tangents(self, points: Floats, sizes: Floats, distances: Floats) -> Floats:
        sides = raised(points, sizes, distances)[:, :-1]
        return np.hstack([self._mean(sides) * self._alpha / sides, -np.sign(points[:, -1:])])

    def boundary(self, s: Floats) -> Boundary:
        """Evaluate h = m − ‖r‖² / m with its gradient and Hessian, for the geometric mean m."""
        (u, r), alpha = self._split(s), self._alpha
        mean, shares = self._mean(u), alpha / u  # the second is ∇ log m
        ratios = r * (1 / mean)
        gain = 1 + (ratios * ratios).sum(axis=-1, keepdims=True)  # ∂h/∂m
        across = [-r[..., None] * shares[..., None, :], np.ones((*r.shape, 1))]
        along = np.eye(len(alpha)) / u[..., None] - shares[..., None, :]
        vectors = np.concatenate(across, axis=-1), along
        return Boundary(
            mean[..., 0] - (ratios * r).sum(axis=-1),
            np.concatenate([gain * mean * shares, -2 * ratios], axis=-1),
            np.concatenate([np.ones(r.shape) * (2 / mean), alpha * (gain * mean)], axis=-1),
            np.concatenate([part.reshape(*s.shape[:-1], -1) for part in vectors], axis=-1),
        )

    def pattern(self) -> tuple[Ints, Ints]:
        sides = [*range(len(self.exponents))]
        rows = [[*sides, row] for row in range(len(sides), self.size)] + [sides] * len(sides)
        return np.repeat(np.arange(len(rows)), [len(row) for row in rows]), np.concatenate(rows)

    def cost_terms(self, row: int, price: float, constants: Floats) -> list[Term] | None:
        if self.size != 3 or len(self.exponents) != 2:
            return None
        if row < 2 and price >= 0:
            p = 1 / self.exponents[row]
            if (k := constants[1 - row]) > 0:
                return [Term(Function("power", p), price * k, 2, k)]
            if (k := abs(constants[2])) > 0:
                return [Term(Function("power", 1 - p), price * k, 1 - row, k)]
        for side in (0, 1):
            if row == 2 and price <= 0 and (k := constants[1 - side]) > 0:
                return [Term(Function("power", self.exponents[side]), price * k, side, k)]
        return None


class PowerEpigraph(Power):
    """A power cone (u, v, r) with a constant v, treated as the epigraph  u ≥ v |r / v|^p.

    Here p is 1 over the first exponent. In this form the boundary is smooth at r = 0 too.
    """

    @property
    def positive_rows(self) -> slice:
        return slice(1, 2)

    def boundary(self, s: Floats) -> Boundary:
        """Evaluate h = u − v |r / v|^p, with its gradient and Hessian, at the points s."""
        (u, v, r), power = np.split(s, 3, axis=-1), Function("power", 1 / self.exponents[0])
        slope, ones = power.slope(r / v), np.ones(u.shape)
        value = slope * (r / v) / power.p
        return Boundary(
            (u - v * value)[..., 0],
            np.concatenate([ones, (power.p - 1) * value, -slope], axis=-1),
            power.curvature(r / v) / v,
            np.concatenate([-r / v, ones], axis=-1),
        )

    def pattern(self) -> tuple[Ints, Ints]:
        return np.array([0, 0]), np.array([1, 2])


class Rotated(Power):
    """The rotated second-order cone, u v ≥ ‖r‖². Scaling turns it into a `SecondOrder` cone."""

    def __init__(self, size: int) -> None:
        super().__init__(size, (0.5, 0.5))

    def cost_terms(self, row: int, price: float, constants: Floats) -> list[Term] | None:
        if row < 2 and price >= 0 and (k := constants[1 - row]) > 0:
            return [Term(SQUARE, price / k, rest) for rest in range(2, self.size)]
        return super().cost_terms(row, price, constants)


class SecondOrder(Power):
    """The second-order cone of the points (t, r) with ‖r‖ ≤ t."""

    has_one_unit = True

    def __init__(self, size: int) -> None:
        super().__init__(size, (1.0,))

    def distance(self, points: Floats, sizes: Floats) -> Floats:
        excess = _norm(points[..., 1:]) - points[..., 0]
        return np.asanyarray(np.maximum(excess / (sizes[..., 0] + _norm(sizes[..., 1:])), 0))

    def scaling_factors(self, wanted: Floats) -> tuple[Floats, float]:
        return wanted.min(axis=1, keepdims=True), 0.0

    def for_clarabel(self, clarabel: Any) -> Any:
        return clarabel.SecondOrderConeT(self.size)

    def for_cvxpy(self, cp: Any, points: Any) -> Any:
        return cp.SOC(points[0], points[1:])

    def first_tangents(self) -> Floats:
        unit = np.eye(self.size)
        return np.vstack([unit[:1], unit[0] + unit[1:], unit[0] - unit[1:]])

    def tangents(self, points: Floats, sizes: Floats, distances: Floats) -> Floats:
        length = _norm(points[:, 1:])[:, None]
        return np.hstack([np.ones_like(length), -points[:, 1:] / np.where(length > 0, length, 1)])


def _norm(points: Floats) -> Floats:
    if points.shape[-1] == 1:
        return np.abs(points[..., 0])
    found: Floats = np.sqrt((points * points).sum(axis=-1))
    return found
