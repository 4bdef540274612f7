"""Estimate a scale (a *unit*) for each variable, from the coefficients and the known scales.

The scales' exponents solve a least-squares problem in the logarithms of the coefficients (the
method of Curtis and Reid). It is iteratively reweighted so that an outlier has little weight, and
possible rounding noise has none. The bounds b stay out of the fit, since any of them may be loose.
They only correct it: no term should far exceed its row's bound, and a row that excludes x = 0 needs
terms large enough to satisfy it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows, row_maxima, with_entries
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse

_NEAR = 4  # binary orders of magnitude that make no difference to a solver
_CORRECTIONS = 4
_REWEIGHTINGS = 4
_ITERATIONS = 200
_FLAT = 1e-6  # conjugate gradients stop at this squared gradient; exponents are rounded anyway


@np.errstate(over="ignore")  # a bound may be the largest float
def fitted_units(form: ConeForm, known: Floats) -> Floats:
    """Estimate the scale of each variable whose entry of `known` is NaN, and return all the scales.

    A least-squares fit alternates with corrections from the bounds. Integer variables have scale 1.
    """
    first = bool(np.isnan(known).all())
    known = np.where(form.integer, 1.0, known)
    units = _fit(form, known)
    for _ in range(_CORRECTIONS):
        corrected = _corrected(form, units, np.isnan(known), first)
        if (corrected == units).all():
            break
        known = np.where(corrected != units, corrected, known)
        units = _fit(form, known)
    return units


def _corrected(form: ConeForm, units: Floats, free: Bools, first: bool) -> Floats:
    """Correct the `free` scales that are far too large or too small for the bounds of their rows.

    A scale is lowered if its term would exceed a row's bound, and raised if a row's terms could not
    reach a bound that they must meet. A row whose terms can cancel lowers scales only in the
    `first` estimate, before any solve.
    """
    A, rows, place = form.A, entry_rows(form.A), np.arange(len(form.b))
    faint, unanchored, negligible_bounds = form.possible_noise
    makes_room = ~faint & ((A.data < 0) | (form.column_bounds()[0] < 0)[A.indices])
    alone = np.bincount(rows, makes_room, len(form.b)) == 0
    alone |= np.diff(A.indptr) == 1
    # A bound that may be noise counts only where it plainly is a limit.
    plain = (np.bincount(rows, faint | (A.data < 0), len(form.b)) == 0) & (
        (form.b > 0) | ~negligible_bounds
    )
    bounding = (place < form.linear_rows) & (form.b != 0) & (alone | first) & (plain | ~unanchored)
    demanding = (
        (place < form.linear_rows) & ~unanchored & ((form.b < 0) | (place < form.equalities))
    )

    ceiling, floor = np.full(form.width, np.inf), np.zeros(form.width)
    limits = bounding[rows] & (
        (A.data > 0) | (place < form.equalities)[rows] | (A.indices >= form.n)
    )
    np.minimum.at(ceiling, A.indices[limits], np.abs(form.b[rows] / A.data)[limits])
    reach = row_maxima(with_entries(A, np.abs(A.data) * units[A.indices]))[rows]
    lacking = demanding[rows] & ~faint
    np.maximum.at(
        floor, A.indices[lacking], (np.abs(form.b[rows]) / reach * units[A.indices])[lacking]
    )
    wanted = np.where(ceiling < units, ceiling, np.clip(floor, units, np.maximum(ceiling, units)))
    return np.where(free & (np.abs(np.log2(wanted / units)) > _NEAR), wanted, units)


def _fit(form: ConeForm, known: Floats) -> Floats:
    """Fit the scales that are NaN in `known`, by reweighted least squares on log₂ |A|.

    They are rounded to powers of two. The constants in cones take part, as a last column of scale
    1.
    """
    real = ~form.possible_noise.entries
    constant = form.linear_rows + np.flatnonzero(form.b[form.linear_rows :])
    rows = np.append(entry_rows(form.A)[real], constant)
    columns = np.append(form.A.indices[real], np.full(len(constant), form.width))
    free = np.append(np.isnan(known), False)
    exponents = np.append(np.log2(np.nan_to_num(known, nan=1)), 0)
    logs = np.log2(np.abs(np.append(form.A.data[real], form.b[constant]))) + exponents[columns]

    # A linear row with one variable says nothing of its scale, since the row can be scaled too.
    telling = (np.bincount(rows, minlength=len(form.b)) > 1)[rows] | (rows >= form.linear_rows)
    rows, columns, logs = rows[telling], columns[telling], logs[telling]
    if free[columns].any() and np.abs(logs).max() > _NEAR:
        freedom = _row_freedom(form)
        design = sp.hstack([freedom[rows], sp.eye_array(len(free), format="csr")[columns][:, free]])
        # The least-norm solution then prefers scaling rows to scaling variables, so variables stay
        # near the user's units where nothing says otherwise.
        cheap = np.append(np.full(freedom.shape[1], 2.0**_NEAR), np.ones(free.sum()))
        design = design @ sp.diags_array(cheap)
        solution, row_weights = np.zeros(design.shape[1]), np.ones(len(logs))
        for _ in range(_REWEIGHTINGS):
            weighted = sp.diags_array(row_weights) @ design
            solution = _least_squares(sp.csr_array(weighted), -row_weights * logs, solution)
            row_weights = np.maximum(np.abs(design @ solution + logs), 1) ** -0.5
        exponents[free] = np.round(solution[freedom.shape[1] :])
    return np.where(free[:-1], np.exp2(exponents[:-1]), known)


def _least_squares(A: Sparse, b: Floats, x: Floats) -> Floats:
    """Find the minimiser of ‖A x − b‖ that is nearest to the given x, by conjugate gradients.

    scipy's lsqr is avoided because it starts BLAS threads for every norm, which is slow on a busy
    machine.
    """
    transpose, residual = A.T.tocsr(), b - A @ x
    direction = gradient = transpose @ residual
    steepness = (gradient**2).sum()
    for _ in range(_ITERATIONS):
        if steepness <= _FLAT:
            break
        image = A @ direction
        step = steepness / (image**2).sum()
        x, residual = x + step * direction, residual - step * image
        gradient = transpose @ residual
        steepness, before = (gradient**2).sum(), steepness
        direction = gradient + steepness / before * direction
    return x


def _row_freedom(form: ConeForm) -> Sparse:
    """Build the matrix from free parameters to the log₂ row scalings that preserve every cone."""
    linear = np.arange(form.linear_rows)
    parts: list[tuple[Ints, Ints, Floats]] = [(linear, linear, np.ones(len(linear)))]
    for cone, rows in form.cone_rows().items():
        mix = cone.scaling_exponents()
        follower, leader = np.nonzero(mix)
        shares = np.tile(mix[follower, leader], len(rows))
        parts.append((rows[:, follower].ravel(), rows[:, leader].ravel(), shares))
    followers, leaders, shares = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((shares, (followers, leaders)), shape=(len(form.b), len(form.b)))
