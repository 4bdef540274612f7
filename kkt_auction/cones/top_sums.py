"""Handle the constraints of a position auction: the k largest allocations sum to at most R_k.

As linear rows they take bidders × slots variables and rows. But the KKT conditions at one profile
involve only two chains of sets: the k largest allocations for feasibility, and the k highest
weights for the prices. So they can be checked by sorting.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY, Checker
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import TooLargeError


def written_out(form: ConeForm) -> ConeForm:
    """Write the limits on the sums of the k largest allocations as linear rows, in epigraph form.

    For k below the number of slots, row k becomes  k·t_k + Σ_i u_ki ≤ R_k,  with  u_ki ≥ a_i − t_k
    and  u_ki ≥ 0.
    """
    n, tops, (name,) = form.n, len(form.b) - 1, form.named
    if n * tops > limits.POSITION_PAIRS:
        raise TooLargeError(
            f"This needs the constraints of {len(form.b):,} positions among {n:,} bidders "
            f"written out, and the limit is {limits.POSITION_PAIRS:,} pairs of the two. "
            "Leave out bidders or slots."
        )
    each_bidder = sp.kron(np.ones((tops, 1)), sp.eye_array(n))
    each_top = sp.kron(sp.eye_array(tops), np.ones((n, 1)))
    excess, zeros = sp.eye_array(tops * n), np.zeros(tops * n)
    sums = [
        [sp.csr_array((tops, n)), sp.diags_array(np.arange(1.0, tops + 1)), each_top.T],
        [np.ones((1, n)), None, None],
    ]
    rows = [
        (name, sp.block_array(sums), form.b),
        (None, sp.hstack([each_bidder, -each_top, -excess]), zeros),
        (None, sp.hstack([sp.csr_array((tops * n, n + tops)), -excess]), zeros),
    ]
    full = linear_form(n, rows)
    return full.with_whole_allocation() if form.integer.any() else full


class TopSumChecker(Checker):
    """Computes the KKT residuals of a position auction by sorting, without writing out its rows.

    The form's b holds the limits R_k, and its last row sums all the allocations.
    """

    def infeasibility(self, x: Floats) -> Floats:
        residuals = super().infeasibility(x)
        loads = self._loads(np.sort(x, axis=1)[:, ::-1])
        residuals[:, : len(self.form.b)] = np.maximum(loads - self.form.b, 0) / self._size(loads)
        return residuals

    def residuals(
        self,
        weights: Floats,
        x: Floats,
        z: Floats,
        kappa: Floats | None = None,
        stake: Floats | None = None,
    ) -> dict[str, Floats]:
        form, order = self.form, np.argsort(-weights, axis=1, kind="stable")
        kappa = form.kappa(weights, z) if kappa is None else kappa
        stake = (self.stake(weights, x) if stake is None else stake)[:, None]
        ranks = np.minimum(np.argsort(order, axis=1), len(form.b) - 1)
        cost = np.take_along_axis(z[:, ::-1].cumsum(axis=1)[:, ::-1], ranks, axis=1)
        loads = self._loads(np.take_along_axis(x, order, axis=1))
        negligible, size = self.scale_floor * stake, self._size(loads)
        terms = np.abs(cost) + np.abs(weights) + negligible / self.sizes
        idle = np.abs(z * (form.b - loads)) / (np.abs(z) * size + negligible)
        gap = z @ form.b - (weights * x).sum(axis=1)
        return {
            PRIMAL: self.infeasibility(x),
            DUAL: np.hstack([self.wrong_sign(z, size, negligible), np.maximum(-kappa, 0) / terms]),
            STATIONARITY: np.abs(cost - kappa - weights) / terms,
            SLACKNESS: np.hstack([idle, np.abs(kappa * x) / (terms * np.abs(x) + negligible)]),
            GAP: np.abs(gap[:, None]) / stake,
        }

    def _loads(self, ordered: Floats) -> Floats:
        """Sum the first k sorted allocations for each row k, and all of them for the last row."""
        sums = ordered.cumsum(axis=1)
        return np.hstack([sums[:, : len(self.form.b) - 1], sums[:, -1:]])

    def _size(self, loads: Floats) -> Floats:
        return np.asarray(np.maximum(self.form.b + np.abs(loads), np.finfo(float).tiny))
