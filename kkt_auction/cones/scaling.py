"""Scale a form's variables and rows, for solvers that work to absolute tolerances.

The scaling is not trusted: every answer is converted back to the user's units, and checked there.
Factors are powers of two where the cones allow, so linear rows take no rounding error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.kinds.means import Rotated, SecondOrder
from kkt_auction.cones.rows import (
    entry_rows,
    power_of_two,
    row_maxima,
    sum_and_difference,
    with_entries,
)
from kkt_auction.support.arrays import Bools, Floats, Sparse
from kkt_auction.support.tolerances import NEGLIGIBLE

#: An inequality is loose if its bound is over this many times the size of its terms.
LOOSE = 2.0**12


@dataclass(frozen=True, eq=False)
class Scaling:
    """A scaled form for a solver, with the maps from its solutions back to the original form.

    If x and z solve `form`, then `units`·x and `rows`ᵀ z solve the original.
    """

    form: ConeForm
    units: Floats
    rows: Sparse
    omitted: Sparse  # the written terms that `form` leaves out as rounding noise
    loose: Bools  # the written rows that `form` leaves out because they are loose

    @property
    def unit(self) -> Floats:
        """The scale of each bidder's allocation."""
        return self.units[: self.form.n]

    def objective(self, gains: Floats) -> Floats:
        """Convert objective coefficients on the first columns to those of the scaled variables."""
        return gains * self.units[: gains.shape[-1]]

    def restore(self, x: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Convert a batch of solutions x and multipliers z back to the original form's units."""
        return x * self.units, (self.rows.T @ z.T).T


def scaled(form: ConeForm, units: Floats, trim: bool = True) -> Scaling:
    """Scale a form so that x is in `units`, and each row's largest term or bound is near 1.

    With `trim`, coefficients that are rounding noise and loose inequalities are left out. If the
    units are right, those change no answer and only hurt the conditioning.
    """
    units = power_of_two(units)
    terms = np.abs(form.A.data) * units[form.A.indices]
    levels = np.maximum(row_maxima(with_entries(form.A, terms)), np.abs(form.b))
    noise = trim & form.possible_noise.entries & (terms <= NEGLIGIBLE * levels[entry_rows(form.A)])
    loose = trim & is_loose(form, units)
    return _restated(form, units, _row_transform(form, levels), noise, loose)


def unscaled(form: ConeForm) -> Scaling:
    """Return the `Scaling` that changes no units, as cvxpy would pass them to a solver."""
    same, nothing = sp.eye_array(len(form.b), format="csr"), np.zeros(form.A.nnz, bool)
    return _restated(form, np.ones(form.width), same, nothing, np.zeros(len(form.b), bool))


def is_loose(form: ConeForm, units: Floats) -> Bools:
    """Mark the inequalities whose bound far exceeds their terms, when x is of the size `units`."""
    loose: Bools = form.b > LOOSE * (abs(form.A) @ units)
    loose[: form.equalities] = loose[form.linear_rows :] = False
    return loose


def _restated(form: ConeForm, units: Floats, rows: Sparse, noise: Bools, loose: Bools) -> Scaling:
    """Build the `Scaling` with the column scales `units` and the row transformation `rows`.

    The `noise` entries and `loose` rows are dropped, and rotated cones become second-order cones.
    """
    omitted = with_entries(form.A, form.A.data * noise)
    omitted.eliminate_zeros()
    rows = sp.csr_array(_unrotate(form) @ rows)[np.flatnonzero(~loose)]
    A = sp.csr_array(rows @ (form.A - omitted) @ sp.diags_array(units))
    cones = tuple(SecondOrder(c.size) if isinstance(c, Rotated) else c for c in form.cones)
    plain = replace(form, A=A, b=rows @ form.b, cones=cones, named={}, variables={})
    return Scaling(plain, units, rows, omitted, loose)


def _row_transform(form: ConeForm, levels: Floats) -> Sparse:
    """Build a matrix that scales each row from its size in `levels` to near 1, preserving cones."""
    pooled = form.pool_cones(levels)
    factors = 1 / power_of_two(np.where(levels > 0, levels, np.where(pooled > 0, pooled, 1)))
    shear = np.zeros(len(levels))
    for cone, rows in form.cone_rows().items():
        factors[rows], shear[rows[:, 0]] = cone.scaling_factors(factors[rows])
    sheared = np.flatnonzero(shear)
    shape = (len(levels), len(levels))
    return sp.diags_array(factors) + sp.csr_array((shear[sheared], (sheared, sheared + 1)), shape)


def _unrotate(form: ConeForm) -> Sparse:
    """Build the row transformation that turns each rotated cone into a second-order cone.

    It uses that u v ≥ ‖r‖² is the same as ‖((u − v) / 2, r)‖ ≤ (u + v) / 2.
    """
    firsts = [rows[:, 0] for cone, rows in form.cone_rows().items() if isinstance(cone, Rotated)]
    return sum_and_difference(len(form.b), np.concatenate([np.zeros(0, np.int64), *firsts]), 0.5)
