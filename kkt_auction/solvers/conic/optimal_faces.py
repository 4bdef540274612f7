"""Break ties fairly under a smooth cost on a linear domain, by the optimum of least norm.

Each smooth term of the cost is strictly convex in its argument, so all optima have the same
arguments L x. With those held fixed the rest is a linear program, whose optimal face is that of
the whole problem. Its point of least norm is found as on any linear domain. No scale of money
enters, so the result is the same in cents and in millions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.rows import row_maxima, with_bounds
from kkt_auction.cones.scaling import scaled
from kkt_auction.solvers.base import failure
from kkt_auction.solvers.implied_equalities import is_determined
from kkt_auction.solvers.linear.least_norm import LeastNormFace
from kkt_auction.support.arrays import Bools, Floats, pattern_keys
from kkt_auction.support.tolerances import SOLVER_ZERO


class OptimalFaces:
    """Finds the optimal allocation of least norm, under a smooth cost on a linear domain.

    `checker` has the domain and the cost, and `units` a scale for each variable.
    """

    def __init__(self, checker: Checker, units: Floats, tolerance: float) -> None:
        form, costs = checker.denoised, checker.costs
        assert costs
        self._checker, self._linear, self._tolerance = checker, costs.linear, tolerance
        self._scaling = scaling = scaled(form, units, trim=False)
        L = sp.csr_array(costs.L @ sp.diags_array(scaling.units))
        self._arguments = L = sp.csr_array(sp.diags_array(1 / row_maxima(abs(L))) @ L)
        rows, count = scaling.form, L.shape[0]
        self._rows = with_bounds(rows.A, form.n)
        # Each argument becomes a further column, which is fixed anew for every profile.
        self._lifted = replace(
            rows,
            A=sp.block_array([[L, -sp.eye_array(count)], [rows.A, None]], format="csr"),
            b=np.append(np.zeros(count), rows.b),
            equalities=count + rows.equalities,
            integer=np.zeros(form.width + count, bool),
        )

    def least_norm(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Given any optimal x and z, return the optimal x whose allocation has the least norm."""
        width, units = x.shape[1], self._scaling.units
        determined = self._determined(weights, x, z)
        tied = np.flatnonzero(~determined[:, : weights.shape[1]].all(axis=1))
        if not len(tied):
            return x
        face, found = LeastNormFace(replace(self._scaling, form=self._lifted)), x.copy()
        gains = (np.pad(weights, ((0, 0), (0, width - weights.shape[1]))) - self._linear) * units
        fixed = np.arange(width, self._lifted.width)
        for row in tied:
            face.fix(fixed, self._arguments @ (x[row] / units))
            point = face.optimum(np.append(gains[row], 0 * fixed))[0][:width] * units
            found[row] = np.where(determined[row], x[row], point.clip(*self._checker.bounds))
        for row in tied[
            self._checker.error(weights[tied], found[tied], z[tied]) > 10 * self._tolerance
        ]:
            raise failure("HiGHS", weights[row])
        return found

    def _determined(self, weights: Floats, x: Floats, z: Floats) -> Bools:
        """Mark the variables that are the same at all optima, with shape (profiles, variables).

        They are those fixed by the cost's arguments and by the rows with a clearly positive
        multiplier. Most profiles have no tie, and this test saves them the linear programs.
        """
        checker, form = self._checker, self._checker.form
        unsold = checker.kappa(weights, x, z) * checker.sizes / checker.stake(weights, x)[:, None]
        held = np.hstack([checker.price_shares(weights, x, z), unsold]) > SOLVER_ZERO
        held[:, : form.equalities] = True
        _, first, place = np.unique(pattern_keys(held), return_index=True, return_inverse=True)
        columns = sp.eye_array(form.width, format="csr")
        equalities = (sp.vstack([self._arguments, self._rows[own]]) for own in held[first])
        by_pattern = [is_determined(columns, sp.csr_array(rows)) for rows in equalities]
        return np.reshape(by_pattern, (-1, form.width))[place]
