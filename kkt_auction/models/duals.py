"""What GM1's duals say about virtual values.

In any optimal dual  λ↓_{k+1} − λ↑_k = α S_k,  which gives back φ. What remains of stationarity is
Gᵀψ − κ = f·w,  with the *effective* values  w_k = φ_k − (t_k − t_{k−1}) / f_k  and  t = τ + Δ λ↑.
Many t are optimal. The ironing is the one that minimises Σ f w².
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import nnls

from kkt_auction.arrays import Floats, as_count
from kkt_auction.cones.form import ConeForm
from kkt_auction.errors import InputError, TooLargeError

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.models.solution import Solution

MAX_IRONED_VALUES = 3_000  # the least-squares problem is dense


def couplings(solution: Solution) -> list[tuple[ConeForm, Floats, Floats]]:
    """The incentive and the extra constraints, each with its point and its duals."""
    program, extra = solution._program, solution._extra
    u = np.append(solution.allocation, solution.payments)
    z = program.incentive_duals(solution.lambda_down, solution.lambda_up, solution.tau)
    added = [] if extra is None else [(extra.form, np.append(u, extra.own), extra.z)]
    return [(program.incentives, u, z), *added]


def net_cost(solution: Solution) -> Floats:
    """(2, profiles, n): the objective's gradient in a and in p, less the couplings' part."""
    program = solution._program
    gradient = program.gradient
    taken = sum((form.A.T @ z)[: gradient.size] for form, _, z in couplings(solution))
    net: Floats = gradient - np.reshape(taken, gradient.shape)
    return net


def kappa(solution: Solution) -> Floats:
    return solution._program.domain.kappa(net_cost(solution)[0], solution._z)


def over_others(table: Floats, bidder: int) -> Floats:
    """Sum a DSIC table over the other bidders' values, which puts it on the BIC scale."""
    if table.ndim == 1:
        return table
    summed: Floats = table.sum(axis=tuple(axis for axis in range(table.ndim) if axis != bidder))
    return summed


def virtual_values(solution: Solution) -> tuple[Floats, ...]:
    result = []
    for i, prior in enumerate(solution.problem.priors):
        down, up = (
            over_others(family[i], i) for family in (solution.lambda_down, solution.lambda_up)
        )
        rent = np.append(np.diff(prior.values) * (down[1:] - up), 0)
        result.append(prior.values - rent / prior.probabilities)
    return tuple(result)


def effective_values(solution: Solution) -> tuple[Floats, ...]:
    mass = net_cost(solution)[0].reshape(solution.allocation.shape)
    priors = solution.problem.priors
    if solution.truthfulness == "bic" and solution._extra is None:
        return tuple(over_others(mass[..., i], i) / p.probabilities for i, p in enumerate(priors))
    f = solution._program.probability.reshape(mass.shape[:-1])
    return tuple(mass[..., i] / f for i in range(len(priors)))


def minimum_norm_tau(f: Floats, phi: Floats) -> Floats:
    """argmin over τ ≥ 0 of Σ f (φ − (τ_k − τ_{k−1}) / f)², the dual of the isotonic QP."""
    if len(f) > MAX_IRONED_VALUES:
        raise TooLargeError(
            f"Ironing from the duals is limited to {MAX_IRONED_VALUES:,} values. Use Prior.iron()."
        )
    if len(f) == 1:
        return np.zeros(0)
    design = -np.diff(np.eye(len(f)), axis=1) / np.sqrt(f)[:, None]
    target = np.sqrt(f) * phi
    columns, size = np.linalg.norm(design, axis=0), np.abs(target).max() or 1.0
    tau: Floats = nnls(design / columns, target / size)[0] * size / columns
    return tau


def multiplier_frame(solution: Solution, bidder: int) -> pd.DataFrame:
    import pandas as pd

    problem = solution.problem
    if as_count(bidder, "bidder", least=0) >= len(problem.priors):
        raise InputError(f"bidder must be an index below {len(problem.priors)}; got {bidder}.")
    interim = solution.truthfulness == "bic"
    axes = [bidder] if interim else list(range(len(problem.priors)))
    index = pd.MultiIndex.from_product(
        [problem.priors[i].values for i in axes], names=[problem.names[i] for i in axes]
    )
    padding = [(0, int(axis == bidder)) for axis in axes]
    columns = {"lambda_down": solution.lambda_down[bidder].ravel()}
    for name, family in (("lambda_up", solution.lambda_up), ("tau", solution.tau)):
        columns[name] = np.pad(family[bidder], padding, constant_values=np.nan).ravel()
    return pd.DataFrame(columns, index=index.get_level_values(0) if interim else index)
