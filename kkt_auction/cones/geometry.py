"""The nonlinear cones themselves: how far a point is from one, and its boundary's derivatives.

    soc     (t, u):     t ≥ ‖u‖
    psd     the upper triangle by columns, off-diagonal entries times √2
    exp     (x, y, z):  y exp(x / y) ≤ z,  y ≥ 0
    power   (u, z):     Π u_i^α_i ≥ |z|,  u ≥ 0

Points are on the last axis.
"""

from __future__ import annotations

import math

import numpy as np

from kkt_auction.arrays import Bools, Floats, Ints
from kkt_auction.cones.form import Cone


def triangle(cone: Cone) -> tuple[int, Ints, Ints, Floats]:
    """A psd cone's side, and for each row of the cone its matrix row, column and factor."""
    side = math.isqrt(2 * cone.size)
    columns, rows = np.tril_indices(side)
    return side, rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def interior(cone: Cone) -> Floats:
    """A point well inside the cone."""
    if cone.kind == "psd":
        _, rows, columns, _ = triangle(cone)
        return np.where(rows == columns, 1.0, 0.0)
    if cone.kind == "exp":
        return np.array([-1.0, 1.0, 1.0])
    if cone.kind == "power":
        return np.append(np.ones(cone.size - 1), 0.0)
    return np.append(1.0, np.zeros(cone.size - 1))


def violation(cone: Cone, points: Floats, dual: bool = False) -> Floats:
    """The least t ≥ 0 that brings `points + t * interior` into the cone, or into its dual."""
    distance: Floats
    if cone.kind == "soc":
        distance = np.linalg.norm(points[..., 1:], axis=-1) - points[..., 0]
    elif cone.kind == "psd":
        side, rows, columns, factor = triangle(cone)
        matrices = np.zeros((*points.shape[:-1], side, side))
        matrices[..., columns, rows] = np.nan_to_num(points) / factor
        distance = -np.linalg.eigvalsh(matrices)[..., 0]
    else:
        distance = _bisect(cone, _from_dual(cone, points) if dual else points)
    return np.maximum(distance, 0)


def _from_dual(cone: Cone, points: Floats) -> Floats:
    """The dual of either cone is a linear image of the cone itself."""
    image: Floats
    if cone.kind == "exp":
        image = points[..., [1, 0, 2]] * [-1, -1, math.e]
    else:
        image = points / np.append(cone.exponents, 1.0)
    return image


def _bisect(cone: Cone, points: Floats) -> Floats:
    """To within a few percent, which is all that a residual needs."""
    low, high = np.full(points.shape[:-1], -53.0), np.full(points.shape[:-1], 11.0)
    for _ in range(10):
        middle = (low + high) / 2
        inside = _contains(cone, points + 2 ** middle[..., None] * interior(cone))
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    distance: Floats = np.exp2(high)
    return distance


def _contains(cone: Cone, points: Floats) -> Bools:
    positive = points[..., 1:] if cone.kind == "exp" else points[..., :-1]
    with np.errstate(all="ignore"):
        inside: Bools = (positive > 0).all(axis=-1) & (_height(cone, points) >= 0)
    return inside


def _height(cone: Cone, s: Floats) -> Floats:
    height: Floats
    if cone.kind == "soc":
        height = s[..., 0] - np.linalg.norm(s[..., 1:], axis=-1)
    elif cone.kind == "exp":
        height = s[..., 1] * np.log(s[..., 2] / s[..., 1]) - s[..., 0]
    else:
        height = np.prod(s[..., :-1] ** cone.exponents, axis=-1) - np.abs(s[..., -1])
    return height


def boundary(cone: Cone, s: Floats) -> tuple[Floats, Floats, Floats]:
    """A concave h with h(s) ≥ 0 on the cone, its gradient and its Hessian. Not for psd cones."""
    height = _height(cone, s)
    gradient, hessian = np.zeros(s.shape), np.zeros((*s.shape, cone.size))
    if cone.kind == "soc":
        length = np.maximum(s[..., :1] - height[..., None], 1e-100)
        direction = s[..., 1:] / length
        gradient[..., 0], gradient[..., 1:] = 1, -direction
        hessian[..., 1:, 1:] = (_outer(direction) - np.eye(cone.size - 1)) / length[..., None]
    elif cone.kind == "exp":
        ratio = s[..., 1] / s[..., 2]
        gradient[..., 0], gradient[..., 1], gradient[..., 2] = -1, -np.log(ratio) - 1, ratio
        bend = np.stack([np.ones_like(ratio), -ratio], axis=-1)
        hessian[..., 1:, 1:] = -_outer(bend) / s[..., 1, None, None]
    else:
        mean = (height + np.abs(s[..., -1]))[..., None]
        slope = cone.exponents / s[..., :-1]
        gradient[..., :-1], gradient[..., -1] = mean * slope, -np.sign(s[..., -1])
        diagonal = (slope / s[..., :-1])[..., None] * np.eye(cone.size - 1)
        hessian[..., :-1, :-1] = mean[..., None] * (_outer(slope) - diagonal)
    return height, gradient, hessian


def _outer(vectors: Floats) -> Floats:
    return vectors[..., :, None] * vectors[..., None, :]
