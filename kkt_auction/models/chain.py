"""The paper's chain of seven linear programs for revenue from a single item.

LP1 → DP1 is duality. DP1 → DP2 sets the upward λ to 0 and substitutes ρ for the downward ones.
DP2 → LP2 is duality again, and brings out the virtual values and the payment formula. BLP1, BDP1
and BLP2 do the same with interim constraints. All seven have the same value.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.priors import Prior, named_priors
from kkt_auction.bidders.profiles import profile_probabilities, profile_values, require_fit
from kkt_auction.models.matrices import Matrices
from kkt_auction.models.program import require_model_size
from kkt_auction.support.arrays import Floats, Sparse, product_of_lengths


def single_item_chain(priors: Iterable[Prior] | Mapping[str, Prior]) -> dict[str, Any]:
    """The paper's chain of seven linear programs for revenue from a single item.

    All seven have the same value. The first four are dominant-strategy incentive compatible, and
    those that start with B are Bayesian.

    Parameters
    ----------
    priors : list of Prior, or dict of Prior by name
        One per bidder.

    Returns
    -------
    dict of str to cvxpy.Problem
        "LP1", "DP1", "DP2", "LP2", "BLP1", "BDP1" and "BLP2", each unsolved and with variables of
        its own. Those carry the paper's names, so a dual's `var_dict["psi"]` is ψ.

    Raises
    ------
    InputError
        If `priors` is not a list or dict of priors.
    TooLargeError
        If there are too many profiles to state them.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> round(float(ka.single_item_chain([prior] * 2)["DP2"].solve("HIGHS")), 6)
    2.375
    """
    listed = named_priors(priors)[1]
    n, profiles = len(listed), product_of_lengths(listed)
    require_model_size(profiles, 10 * n + sum(map(len, listed)))
    require_fit(listed, n)
    f = np.repeat(profile_probabilities(listed).ravel(), n)
    phi = profile_values([prior.virtual_values() for prior in listed]).ravel()
    supply = sp.kron(sp.eye_array(profiles), np.ones((1, n)), "csr")
    # B↓ takes the differences x_k − x_{k−1}, so B↓ a ≥ 0 says that the allocation rises.
    # As in the paper, that includes a_1 − 0.
    dsic, bic = Matrices(listed, interim=False), Matrices(listed, interim=True)
    return {
        "LP1": _incentive_primal(dsic, supply, f),
        "DP1": _incentive_dual(dsic, supply, f),
        "DP2": _substituted_dual(dsic, supply, f),
        "LP2": _virtual_welfare(dsic, supply, f * phi),
        "BLP1": _incentive_primal(bic, supply, f),
        "BDP1": _incentive_dual(bic, supply, f),
        "BLP2": _virtual_welfare(bic, supply, f * phi),
    }


def _incentive_primal(m: Matrices, supply: Sparse, f: Floats) -> Any:
    """LP1 or BLP1: maximise revenue under the local incentive constraints and monotonicity."""
    a, p = cp.Variable(len(f), name="a", nonneg=True), cp.Variable(len(f), name="p")
    constraints = [
        m.A_down @ a + m.B_down @ p <= 0,
        m.A_up @ a + m.B_up @ p <= 0,
        m.B_down @ a >= 0,
        supply @ a <= 1,
    ]
    return cp.Problem(cp.Maximize(f @ p), [c for c in constraints if c.size])


def _incentive_dual(m: Matrices, supply: Sparse, f: Floats) -> Any:
    """DP1 or BDP1: the linear programming dual of `_incentive_primal`."""
    psi = cp.Variable(supply.shape[0], name="psi", nonneg=True)
    down = cp.Variable(m.A_down.shape[0], name="lambda_down", nonneg=True)
    tau = cp.Variable(down.size, name="tau", nonneg=True)
    on_a, on_p = -m.A_down.T @ down + m.B_down.T @ tau, m.B_down.T @ down
    if m.A_up.shape[0]:
        up = cp.Variable(m.A_up.shape[0], name="lambda_up", nonneg=True)
        on_a, on_p = on_a - m.A_up.T @ up, on_p + m.B_up.T @ up
    return cp.Problem(cp.Minimize(cp.sum(psi)), [supply.T @ psi >= on_a, on_p == f])


def _substituted_dual(m: Matrices, supply: Sparse, f: Floats) -> Any:
    """DP2: the dual with the upward λ set to 0, and ρ in place of the downward λ."""
    psi = cp.Variable(supply.shape[0], name="psi", nonneg=True)
    rho, tau = cp.Variable(len(f), name="rho"), cp.Variable(len(f), name="tau", nonneg=True)
    constraints = [supply.T @ psi >= m.C.T @ rho + m.B_down.T @ tau, rho == f]
    return cp.Problem(cp.Minimize(cp.sum(psi)), constraints)


def _virtual_welfare(m: Matrices, supply: Sparse, gains: Floats) -> Any:
    """LP2 or BLP2: maximise virtual welfare over monotone allocations."""
    a, p = cp.Variable(len(gains), name="a", nonneg=True), cp.Variable(len(gains), name="p")
    return cp.Problem(cp.Maximize(gains @ a), [p == m.C @ a, m.B_down @ a >= 0, supply @ a <= 1])
