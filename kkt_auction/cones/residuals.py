"""How far a point and its multipliers are from the KKT conditions of  max w·a  over a form.

Each residual is relative to its own row and its own profile, so neither the units of a
constraint nor the probability of a profile can hide an error.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.arrays import Floats
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.geometry import violation

PRIMAL = "primal feasibility"
DUAL = "dual feasibility"
STATIONARITY = "stationarity"
SLACKNESS = "complementary slackness"
GAP = "duality gap"


def weight_scale(form: ConeForm, weights: Floats, x: Floats) -> Floats:
    """By profile, the largest weight that matters: a hopeless bidder's does not."""
    size = np.abs(weights * form.unit)
    matters = np.where((weights > 0) | (x[:, : form.n] > 1e-7), size, 0).max(axis=1)
    least = np.where(size > 0, size, np.inf).min(axis=1)
    scale: Floats = np.where(matters > 0, matters, np.where(np.isfinite(least), least, 1.0))
    return scale


def _slack_and_size(form: ConeForm, x: Floats) -> tuple[Floats, Floats]:
    # A continuous variable may be off by a little of its unit, but a whole one is exact.
    blur = form.row_norms(~form.integer if form.integer.any() else None)
    size = form.pool_cones(np.abs(form.b) + (abs(form.A) @ np.abs(x).T).T + blur)
    return form.b - (form.A @ x.T).T, size


def relative_slack(form: ConeForm, x: Floats) -> Floats:
    return np.divide(*_slack_and_size(form, x))


def _outside(form: ConeForm, points: Floats, dual: bool) -> Floats:
    distance = np.maximum(-points, 0)
    distance[:, : form.equalities] = 0 if dual else np.abs(points[:, : form.equalities])
    for cone, rows in form.cone_rows().items():
        distance[:, rows] = violation(cone, points[:, rows], dual)[..., None]
    return distance


def infeasibility(form: ConeForm, x: Floats) -> Floats:
    """By profile: one residual per row, then one per bound a_i ≥ 0."""
    rows = _outside(form, relative_slack(form, x), dual=False)
    return np.hstack([rows, np.maximum(-x[:, : form.n], 0)])


def kkt_residuals(
    form: ConeForm, weights: Floats, x: Floats, z: Floats, kappa: Floats, scale: Floats
) -> dict[str, Floats]:
    """Residuals by profile and item.

    The items are rows and then bounds, except for stationarity (columns) and the gap (one).
    """
    n, scale = form.n, scale[:, None]
    weights, kappa = weights * form.unit, kappa * form.unit
    slack, size = _slack_and_size(form, x)

    force = z * form.row_norms()
    dual = _outside(form, force / (scale + form.pool_cones(np.abs(force))), dual=True)

    gradient, terms = (form.A.T @ z.T).T, (abs(form.A).T @ np.abs(z).T).T + scale
    gradient[:, :n] -= kappa + weights
    terms[:, :n] += np.abs(weights)

    product = z * slack
    product[:, : form.equalities] = 0
    for rows in form.cone_rows().values():
        product[:, rows] = product[:, rows].sum(axis=-1, keepdims=True)
    product = np.abs(product) / (scale + form.pool_cones(np.abs(z)) * size)

    gap = (z * form.b).sum(axis=1) - (weights * x[:, :n]).sum(axis=1)
    extent = scale[:, 0] * np.maximum(np.abs(x[:, :n]).sum(axis=1), 1)
    cancellation = 1e-6 * np.abs(z * form.b).sum(axis=1)
    return {
        PRIMAL: infeasibility(form, x),
        DUAL: np.hstack([dual, np.maximum(-kappa, 0) / (scale + np.abs(kappa))]),
        STATIONARITY: np.abs(gradient) / terms,
        SLACKNESS: np.hstack([product, np.abs(kappa * x[:, :n]) / (scale + np.abs(kappa))]),
        GAP: (np.abs(gap) / (extent + cancellation))[:, None],
    }


def worst_residual(form: ConeForm, weights: Floats, x: Floats, z: Floats) -> Floats:
    """By profile, the largest KKT residual of a solver's answer; infinite for a broken one."""
    with np.errstate(all="ignore"):
        kappa = form.kappa(weights, z)
        residuals = kkt_residuals(form, weights, x, z, kappa, weight_scale(form, weights, x))
    worst: Floats = np.hstack(list(residuals.values())).max(axis=1)
    return np.where(np.isnan(worst), np.inf, worst)
