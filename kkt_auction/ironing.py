"""Virtual values and their ironing.

For values v_1 < … < v_K with probabilities f_k, let Δ_k = v_{k+1} − v_k and S_k = P(v > v_k):

    φ_k = v_k − α Δ_k S_k / f_k            the generalized virtual value
    φ̃   = argmin Σ f (x − φ)², x rising    the ironed value
    τ_k = Σ_{l≤k} f_l (φ_l − φ̃_l) ≥ 0      the multiplier of a_k ≤ a_{k+1}
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kkt_auction.arrays import TIE, Floats, Immutable, as_number, frozen
from kkt_auction.errors import InputError


@dataclass(frozen=True, eq=False)
class Ironing(Immutable):
    """Ironed values φ̃ (length K) and their multipliers τ (length K − 1).

    `intervals` lists each run of equal φ̃ as (first, last) indices, both included.
    """

    values: Floats
    tau: Floats
    intervals: tuple[tuple[int, int], ...]
    _noise: Floats = field(repr=False)  # how far rounding may have moved each value


def checked_alpha(alpha: float) -> float:
    alpha = as_number(alpha, "alpha")
    if not 0 <= alpha <= 1:
        raise InputError(f"alpha must be in [0, 1] (0 is welfare, 1 is revenue); got {alpha:g}.")
    return alpha


def survival(probabilities: Floats) -> Floats:
    """S_k, summed from the top and in extended precision so that small tails stay accurate."""
    at_least = np.cumsum(probabilities[::-1], dtype=np.longdouble)[::-1]
    return np.append(at_least[1:], 0).astype(np.float64)


def virtual_values(values: Floats, probabilities: Floats, alpha: float) -> Floats:
    return frozen(_virtual_values_and_noise(values, probabilities, alpha)[0])


def _virtual_values_and_noise(v: Floats, f: Floats, alpha: float) -> tuple[Floats, Floats]:
    following = np.append(v[1:], v[-1])
    with np.errstate(over="ignore", invalid="ignore"):
        odds = alpha * survival(f) / f
        rent = (following - v) * odds
        # Δ inherits the rounding of both its ends, and the odds magnify it.
        noise = np.minimum(1e-15 * (v + following * odds), 1e-9 * (v + rent))
    if not np.isfinite(rent).all():
        raise InputError(
            f"The probability {f[~np.isfinite(rent)][0]:g} is so small that its virtual value "
            "overflows. Drop that point."
        )
    phi = v - rent
    return np.where(np.abs(phi) <= noise, 0.0, phi), noise


def iron(values: Floats, probabilities: Floats, alpha: float) -> Ironing:
    phi, noise = _virtual_values_and_noise(values, probabilities, alpha)
    ironed = phi
    if (np.diff(phi) < 0).any():
        from scipy.optimize import isotonic_regression  # slow to import; regular priors skip it

        fit = isotonic_regression(phi, weights=probabilities)
        pooled_noise = np.add.reduceat(probabilities * noise, fit.blocks[:-1]) / fit.weights
        ironed, noise = fit.x, np.repeat(pooled_noise, np.diff(fit.blocks))
    ironed = merge_near_ties(ironed, noise)

    tau = np.zeros(len(phi) - 1)
    edges = np.flatnonzero(np.diff(ironed, prepend=-np.inf, append=np.inf))
    runs = np.flatnonzero(np.diff(edges) > 1)
    intervals = tuple((int(edges[run]), int(edges[run + 1]) - 1) for run in runs)
    excess = probabilities * (phi - ironed)
    for first, last in intervals:
        tau[first:last] = np.maximum(np.cumsum(excess[first:last]), 0)
    return Ironing(ironed, tau, intervals, noise)


def merge_near_ties(weights: Floats, noise: Floats) -> Floats:
    """Make weights that differ by rounding alone, from each other or from 0, exactly equal."""
    weights, noise = np.append(weights, 0.0), np.append(noise, 0.0)
    order = np.argsort(weights, kind="stable")
    rising, error = weights[order], noise[order]
    apart = np.diff(rising) > np.maximum(error[1:] + error[:-1], TIE * np.abs(rising[1:]))
    starts = np.append(True, apart)
    group = np.cumsum(starts) - 1
    most_accurate = np.lexsort((error, group))[starts]
    weights[order] = rising[most_accurate][group]
    return weights[:-1]
