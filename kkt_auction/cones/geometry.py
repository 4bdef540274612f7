"""What solvers need of the nonlinear cones: an inner point, and the boundary's derivatives.

Points are on the last axis. Solvers never meet rotated cones, which scaling makes plain.
"""

from __future__ import annotations

import math

import numpy as np

from kkt_auction.cones.form import Cone
from kkt_auction.support.arrays import Floats, Ints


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
