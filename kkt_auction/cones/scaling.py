"""Restate a form in units that bring its coefficients near 1, whatever units the user chose.

The exponents solve a least-squares problem in the logarithms of the coefficients (the method of
Curtis and Reid), reweighted so that a stray coefficient has little say. All factors are powers
of two, so linear rows take no rounding error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Floats, Ints, Sparse
from kkt_auction.cones.form import Cone, ConeForm, PriceMap


def equilibrate(form: ConeForm, unit: Floats | None = None) -> ConeForm:
    """The same constraints and prices in better units. `unit` dictates those of a."""
    rotated = _rotated_cones(form)
    mix = _sum_and_difference(len(form.b), rotated)
    data = sp.csr_array(mix @ sp.hstack([form.A, sp.csr_array(form.b[:, None])]))
    data.eliminate_zeros()

    fixed = np.append(np.where(form.integer, 0.0, np.nan), 0.0)  # the last column is b
    if unit is not None:
        fixed[: form.n] = np.where(form.integer[: form.n], 0, np.round(np.log2(unit)))
    row_exponents, column_exponents = _exponents(data.tocoo(), _row_freedom(form, rotated), fixed)
    columns = sp.diags_array(2.0**column_exponents)

    # A loose bound such as a ≤ 1e9 must not leave a large number behind, so cap every row at 1.
    rows = 2.0**row_exponents
    if len(rows):
        largest = form.pool_cones(rows * abs(data @ columns).max(axis=1).toarray().ravel())
        rows /= 2.0 ** np.floor(np.log2(np.where(largest > 0, largest, 1)))
    unmix = sp.diags_array(np.where(np.diff(mix.indptr) > 1, 0.5, 1.0)) @ mix
    transform = unmix @ sp.diags_array(rows) + _shear(form, rows)
    scaled = sp.csr_array(transform @ data @ columns)
    named = {
        name: PriceMap(sp.csr_array(price.matrix @ mix @ transform.T), price.shape)
        for name, price in form.named.items()
    }
    b = scaled[:, [-1]].toarray().ravel()
    return replace(form, A=scaled[:, :-1], b=b, named=named, unit=2.0 ** column_exponents[: form.n])


def _rotated_cones(form: ConeForm) -> Ints:
    """First rows of the cones (u + v, u − v, r), which is how cvxpy writes 4uv ≥ ‖r‖².

    There u and v have units of their own, as in `sum_squares(a) <= 1e12`.
    """
    groups = [
        rows[:, 0]
        for cone, rows in form.cone_rows().items()
        if cone.kind == "soc" and cone.size > 2
    ]
    first = np.concatenate([np.zeros(0, np.int64), *groups])
    top, second = abs(form.A[first]), abs(form.A[first + 1])
    same_size = (abs(top - second).sum(axis=1) == 0) & (top.sum(axis=1) > 0)
    rotated: Ints = first[same_size]
    return rotated


def _exponential_cones(form: ConeForm) -> Ints:
    """Their first rows. Here z has a unit of its own, as in `sum(exp(a)) <= 1e9`."""
    return form.cone_rows().get(Cone("exp", 3), np.zeros((0, 3), np.int64))[:, 0]


def _shear(form: ConeForm, rows: Floats) -> Sparse:
    """An exponential cone stays itself if z is multiplied by c and y·log c is added to x."""
    x = _exponential_cones(form)
    entries = rows[x] * np.log(rows[x + 2] / rows[x])
    return sp.csr_array((entries, (x, x + 1)), shape=(len(rows), len(rows)))


def _sum_and_difference(size: int, first: Ints) -> Sparse:
    """Replaces rows (r, r + 1) by their sum and their difference, for each r in `first`."""
    diagonal = np.ones(size)
    diagonal[first + 1] = -1
    places = (np.r_[first, first + 1], np.r_[first + 1, first])
    across = sp.csr_array((np.ones(2 * len(first)), places), shape=(size, size))
    return sp.csr_array(sp.diags_array(diagonal) + across)


def _row_freedom(form: ConeForm, rotated: Ints) -> Sparse:
    """Maps free exponents to row exponents in the ways that leave every cone as it is."""
    size = len(form.b)
    leader = -form.pool_cones(-np.arange(size, dtype=float)).astype(np.int64)
    last = _exponential_cones(form) + 2
    leader[last] = last
    shared = sp.csr_array((np.ones(size), (np.arange(size), leader)), shape=(size, size))
    signs = np.repeat([1.0, -1.0], len(rotated))
    places = (np.r_[rotated, rotated + 1], np.r_[rotated + 1, rotated + 1])
    return shared + sp.csr_array((signs, places), shape=(size, size))


def _exponents(data: Sparse, freedom: Sparse, fixed: Floats) -> tuple[Floats, Floats]:
    """Row and column exponents; `fixed` holds the given column exponents and NaN elsewhere."""
    free = np.isnan(fixed)
    columns = np.nan_to_num(fixed)
    logs = np.log2(np.abs(data.data)) + columns[data.col]
    if not len(logs) or np.abs(logs).max() <= 4:
        return np.zeros(data.shape[0]), columns

    from scipy.sparse.linalg import lsqr

    design = sp.hstack(
        [freedom[data.row], sp.eye_array(len(free), format="csr")[data.col][:, free]]
    )
    solution, say = np.zeros(design.shape[1]), np.ones(len(logs))
    for _ in range(4):
        solution = lsqr(sp.diags_array(say) @ design, -say * logs, x0=solution, iter_lim=200)[0]
        say = np.maximum(np.abs(design @ solution + logs), 1) ** -0.5
    solution = np.round(solution)
    columns[free] = solution[freedom.shape[1] :]
    return freedom @ solution[: freedom.shape[1]], columns
