"""Describe the optimal duals of sponsored positions, whose rows are too many to write out."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.support.arrays import Floats


def in_rank_order(rates: Floats, weights: Floats, z: Floats) -> tuple[ConeForm, Floats, Floats]:
    """Restate positions over the sorted allocation; return that form, its x, and z followed by κ.

    Its rows limit the sums of the first k, and require a_k ≥ a_{k+1}. One loser stands for all.
    """
    slots = z.shape[1]
    n = min(len(rates), slots + 1)
    sums = np.tri(slots, n)
    sums[-1] = 1
    steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    form = linear_form(n, [("slots", sums, rates[:slots].cumsum()), (None, steps, np.zeros(n - 1))])
    ranked = np.sort(weights)[:, ::-1][:, :n]
    duals = np.hstack([z, np.zeros((len(z), n - 1)), np.maximum(z @ sums - ranked, 0)])
    return form, rates[:n] * (ranked >= 0), duals
