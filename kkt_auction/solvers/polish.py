"""Newton's method on the KKT system, started from an interior-point answer.

On a curved boundary, a duality gap of 1e-10 leaves the allocation uncertain by 1e-5, and payments
inherit that. Write each row, bound and cone as one function h_j(x) ≥ 0 with multiplier μ_j. Then

    w + Σ μ_j ∇h_j(x) = 0,    min(μ_j, h_j(x)) = 0

is piecewise smooth, and a few Newton steps solve it to rounding error. At a cone's apex they may
fail; the caller checks the result and keeps the better answer.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.geometry import boundary
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats

#: What Newton's method leaves, and the error that it cannot better.
ROUNDING = 1e-12
_STEPS = 6
_CONVERGED = 1e-9  # the step after one this short would be rounding
_APEX = 1e7  # at a greater curvature, damping is lost in rounding
_DAMPING = 1e-8  # keeps the system regular on flat faces and at degenerate corners


def can_polish(form: ConeForm) -> bool:
    unknowns = form.width + form.n + form.linear_rows + len(form.cones)
    return unknowns <= limits.POLISHED_UNKNOWNS and all(cone.kind != "psd" for cone in form.cones)


def polish(form: ConeForm, weights: Floats, x: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Improve x and z. The last n columns of the given z are the multipliers of a ≥ 0."""
    width, flat = form.width, form.linear_rows + form.n
    cost = np.pad(weights, ((0, 0), (0, width - form.n)))
    x = x.copy()
    with np.errstate(all="ignore"):
        mu = [z[:, : form.linear_rows], z[:, len(form.b) :]]
        slack = form.b - (form.A @ x.T).T
        for cone, rows in form.cone_rows().items():
            normal = boundary(cone, slack[:, rows])[1]
            mu.append((z[:, rows] * normal).sum(axis=-1) / (normal**2).sum(axis=-1))
        multipliers = np.hstack(mu)

        moving = np.arange(len(x))
        for _ in range(_STEPS):
            step_x, step_mu = _newton_step(form, cost[moving], x[moving], multipliers[moving])
            x[moving] += step_x
            multipliers[moving] += step_mu
            moving = moving[np.abs(np.hstack([step_x, step_mu])).max(axis=1) > _CONVERGED]
            if not len(moving):
                break

        polished = np.zeros((len(x), len(form.b)))
        polished[:, : form.linear_rows] = multipliers[:, : form.linear_rows]
        slack = form.b - (form.A @ x.T).T
        for cone, rows in form.cone_rows().items():
            own = multipliers[:, flat : flat + len(rows), None]
            polished[:, rows] = np.where(own != 0, own * boundary(cone, slack[:, rows])[1], 0)
            flat += len(rows)
    return x, polished


def _newton_step(form: ConeForm, cost: Floats, x: Floats, mu: Floats) -> tuple[Floats, Floats]:
    count, width = x.shape
    A, linear = form.A.toarray(), form.linear_rows
    slack = form.b - (form.A @ x.T).T
    heights = [slack[:, :linear], x[:, : form.n]]
    straight = np.vstack([-A[:linear], np.eye(form.n, width)])
    gradients = [np.broadcast_to(straight, (count, *straight.shape))]
    curvature = np.zeros((count, width, width))
    start = len(straight)
    for cone, rows in form.cone_rows().items():
        height, gradient, hessian = boundary(cone, slack[:, rows])
        own = mu[:, start : start + len(rows)]
        binding = (own > height)[..., None, None]
        weighted = np.where(binding, own[..., None, None] * hessian, 0)
        bent = (weighted @ A[rows]).reshape(count, rows.size, width)
        curvature += A[rows.ravel()].T @ bent
        heights.append(height)
        gradients.append(-(gradient[..., None, :] @ A[rows])[..., 0, :])
        start += len(rows)

    h = np.hstack(heights)
    active = mu > h
    active[:, : form.equalities] = True
    jacobian = np.where(active[..., None], np.concatenate(gradients, axis=1), 0)
    size = width + h.shape[1]
    system = np.zeros((count, size, size))
    system[:, :width, :width] = curvature
    system[:, width:, :width], system[:, :width, width:] = jacobian, jacobian.transpose(0, 2, 1)
    diagonal = np.hstack([np.full(x.shape, -_DAMPING), np.where(active, _DAMPING, 1)])
    system[:, np.arange(size), np.arange(size)] += diagonal
    stationarity = cost + (mu[:, None, :] @ jacobian)[:, 0]
    residual = np.hstack([stationarity, np.where(active, h, mu)])
    broken = ~np.isfinite(system.sum(axis=(1, 2)) + residual.sum(axis=1))
    broken |= np.abs(curvature).max(axis=(1, 2)) > _APEX
    system[broken], residual[broken] = np.eye(size), 0
    step = np.linalg.solve(system, -residual[..., None])[..., 0]
    return step[:, :width], step[:, width:]
