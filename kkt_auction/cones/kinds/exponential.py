"""Implement the exponential cone of the points (x, y, z) with  y exp(x / y) ≤ z  and  y ≥ 0."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from kkt_auction.cones.kinds import LARGEST_EXPONENT, Boundary, Cone, SmoothCone, Term, raised
from kkt_auction.cones.terms import EXP, Function
from kkt_auction.support.arrays import Bools, Floats, Ints


class Exponential(SmoothCone):
    """The exponential cone, which represents exponentials, logarithms and entropies."""

    def __init__(self) -> None:
        super().__init__(3)

    @property
    def positive_rows(self) -> slice:
        return slice(1, 3)

    @np.errstate(all="ignore")
    def contains(self, points: Floats, sizes: Floats, margin: Floats | float) -> Bools:
        low, high = points - margin * sizes, points + margin * sizes
        z = high[..., 2]
        # y log(z / y) is greatest at y = z / e.
        y = np.minimum(np.maximum(z / math.e, low[..., 1]), high[..., 1])
        found: Bools = (y > 0) & (z > 0) & (y * (np.log(z) - np.log(y)) >= low[..., 0])
        return found

    def dual_distance(self, points: Floats, sizes: Floats) -> Floats:
        order, factors = [1, 0, 2], np.array([-1, -1, math.e])
        return self.distance(points[..., order] * factors, sizes[..., order] * np.abs(factors))

    def is_corner(self, points: Floats, sizes: Floats, tolerance: float) -> Bools:
        return np.asarray((points <= tolerance * sizes)[..., 1:].all(axis=-1))

    def normal(self, points: Floats, sizes: Floats, tolerance: float) -> Floats:
        flat = (points <= tolerance * sizes)[..., 1:2]
        return np.where(flat, [0.0, 1.0, 0.0], self.boundary(points).gradient)

    def corner_normals(
        self, point: Floats, sizes: Floats, tolerance: float
    ) -> tuple[Floats, Cone | None]:
        if point[0] < -tolerance * sizes[0]:
            return np.eye(3)[1:], None
        return np.array([[0, -1, 0], [-1, 0, 0], [0, 0, 1 / math.e]]), self

    def slack_limits(self, highest: Floats) -> tuple[Floats, Floats]:
        best, z = np.minimum(highest[:, 1], highest[:, 2] / math.e), highest[:, 2]
        x = np.where(np.isinf(best), np.inf, best * (np.log(z) - np.log(best)))
        return np.array([-np.inf, 0, 0]), np.where([True, False, False], x[:, None], np.inf)

    def balanced_levels(self, levels: Floats, filled: Floats, guessing: bool) -> Floats:
        y = filled[:, 1]
        return np.stack([y, y, y * np.exp(np.minimum(levels[:, 0] / y, LARGEST_EXPONENT))], axis=1)

    def scaling_exponents(self) -> Floats:
        return np.array([[0, 1, 0], [0, 1, 0], [0, 0, 1.0]])

    def scaling_factors(self, wanted: Floats) -> tuple[Floats, Floats]:
        """Scale x and y by one factor and z by another, and shear x to preserve the cone.

        Multiplying z by c preserves the cone if y·log c is added to x.
        """
        return wanted[:, [1, 1, 2]], wanted[:, 1] * np.log(wanted[:, 2] / wanted[:, 1])

    def interior(self) -> Floats:
        return np.array([-1.0, 1.0, 1.0])

    def for_clarabel(self, clarabel: Any) -> Any:
        return clarabel.ExponentialConeT()

    def for_cvxpy(self, cp: Any, points: Any) -> Any:
        return cp.ExpCone(points[0], points[1], points[2])

    def first_tangents(self) -> Floats:
        return np.array([[0, 1, 0], [0, 0, 1], [-1, -1, 1.0]])

    def tangents(self, points: Floats, sizes: Floats, distances: Floats) -> Floats:
        low, (_, y, z) = points - distances * sizes, raised(points, sizes, distances).T
        ratio = np.minimum(np.maximum(z / math.e, low[:, 1]), y) / z
        return np.column_stack([-np.ones(len(z)), -np.log(ratio) - 1, ratio])

    def boundary(self, s: Floats) -> Boundary:
        """Evaluate h = y log(z / y) − x, with its gradient and Hessian, at the points s."""
        x, y, z = np.split(s, 3, axis=-1)
        ratio, ones = y / z, np.ones(x.shape)
        logarithm = np.log(ratio)
        return Boundary(
            -(y * logarithm + x)[..., 0],
            np.concatenate([-ones, -1 - logarithm, ratio], axis=-1),
            1 / y,
            np.concatenate([-ones, ratio], axis=-1),
        )

    def pattern(self) -> tuple[Ints, Ints]:
        return np.array([0, 0]), np.array([1, 2])

    def cost_terms(self, row: int, price: float, constants: Floats) -> list[Term] | None:
        _, y, z = constants
        if row == 2 and price >= 0 and y > 0:
            return [Term(EXP, price * y, 0, y)]
        if row == 0 and price <= 0 and y > 0:
            return [Term(Function("log"), price * y, 2, y)]
        if row == 0 and price <= 0 and z > 0:
            return [Term(Function("entropy"), -price * z, 1, z)]
        return None
