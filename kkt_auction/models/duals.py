"""What GM1's duals say about virtual values.

In any optimal dual  λ↓_{k+1} − λ↑_k = α S_k,  which gives back φ. What remains of stationarity is
Gᵀψ − κ = f·w,  with the *effective* values  w_k = φ_k − (t_k − t_{k−1}) / f_k  and  t = τ + Δ λ↑.
Many t are optimal. The ironing is the one that minimises Σ f w².
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from kkt_auction.cones.form import ConeForm
from kkt_auction.models.answer import Answer
from kkt_auction.models.program import FullProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import TooLargeError


def couplings(answer: Answer) -> list[tuple[ConeForm, Floats, Floats]]:
    """The constraints that join profiles, each as its form, its point and its multipliers.

    The incentive rows come first, and then the extra constraints if there are any.
    """
    incentives, extra, u = answer.program.incentives, answer.extra, answer.point
    z = incentives.joined(answer.lambda_down, answer.lambda_up, answer.tau, answer.further)
    added = [] if extra is None else [(extra.form, u, extra.z)]
    return [(incentives.form, u[: incentives.form.width], z), *added]


def gains(answer: Answer) -> Floats:
    """The gradient of the objective with respect to `Answer.point`."""
    extra = answer.extra
    if extra is not None and extra.gains is not None:
        return extra.gains
    own = np.zeros(0 if extra is None else len(extra.own))
    return np.concatenate([answer.program.gradient.ravel(), [-1], own])


def net_gains(answer: Answer) -> Floats:
    """The gradient of the Lagrangian that prices the incentive rows and the extra constraints.

    It is the objective's gradient less Aᵀz, summed over the `couplings`.
    """
    net = gains(answer).copy()
    for form, _, z in couplings(answer):
        net[: form.width] -= form.A.T @ z
    return net


def net_tables(answer: Answer) -> Floats:
    """The entries of `net_gains` for allocations and for payments, with shape (2, profiles, n)."""
    shape = answer.program.values.shape
    return net_gains(answer)[: 2 * answer.allocation.size].reshape(2, *shape)


def per_probability(program: FullProgram, rows: Floats) -> Floats:
    """Divide each profile's row by its probability. The result is NaN where that is 0."""
    f = program.probability[:, None]
    return np.asarray(rows / np.where(f > 0, f, np.nan))


def kappa(answer: Answer) -> Floats:
    """The multipliers of a ≥ 0 at each profile, as the stationarity condition implies them."""
    return answer.program.domain.kappa(net_tables(answer)[0], answer.z)


def over_others(table: Floats, bidder: int) -> Floats:
    """Sum a DSIC table over the other bidders' values, which puts it on the BIC scale."""
    if table.ndim == 1:
        return table
    return np.asarray(table.sum(axis=tuple(axis for axis in range(table.ndim) if axis != bidder)))


def virtual_values(answer: Answer) -> tuple[Floats, ...]:
    """Each bidder's virtual values, from λ:  φ_k = v_k − (v_{k+1} − v_k)(λ↓_{k+1} − λ↑_k) / f_k."""
    result = []
    for i, prior in enumerate(answer.program.rule.priors):
        down, up = (over_others(family[i], i) for family in (answer.lambda_down, answer.lambda_up))
        rent = np.append(np.diff(prior.values) * (down[1:] - up), 0)
        result.append(prior.values - rent / prior.probabilities)
    return tuple(result)


def effective_values(answer: Answer) -> tuple[Floats, ...]:
    """For each bidder, the weights w for which the allocation is optimal on the domain alone.

    They come from the solver's duals, as in the module's formula. They are by value under plain BIC
    with independent priors, and otherwise by profile.
    """
    program, priors = answer.program, answer.program.rule.priors
    mass = net_tables(answer)[0] + np.outer(program.probability, program.rule.cost.per_unit)
    mass = mass.reshape(answer.allocation.shape)
    if answer.interim and answer.extra is None and program.matrices.joint is None:
        return tuple(over_others(mass[..., i], i) / p.probabilities for i, p in enumerate(priors))
    tables = per_probability(program, mass.reshape(program.values.shape)).reshape(mass.shape)
    return tuple(tables[..., i] for i in range(len(priors)))


def canonical_tau(answer: Answer) -> tuple[Floats, ...]:
    """Each bidder's τ that irons its virtual values, by non-negative least squares."""
    pairs = zip(answer.program.rule.priors, virtual_values(answer), strict=True)
    return tuple(_minimum_norm_tau(prior.probabilities, phi) for prior, phi in pairs)


def _minimum_norm_tau(f: Floats, phi: Floats) -> Floats:
    """argmin over τ ≥ 0 of Σ f (φ − (τ_k − τ_{k−1}) / f)², the dual of the isotonic QP."""
    if len(f) > limits.IRONED_VALUES:
        raise TooLargeError(
            f"Ironing from the duals is limited to {limits.IRONED_VALUES:,} values. "
            "Use Prior.iron()."
        )
    if len(f) == 1:
        return np.zeros(0)
    design = -np.diff(np.eye(len(f)), axis=1) / np.sqrt(f)[:, None]
    target = np.sqrt(f) * phi
    columns, size = np.linalg.norm(design, axis=0), np.abs(target).max() or 1.0
    return np.asarray(nnls(design / columns, target / size)[0] * size / columns)
