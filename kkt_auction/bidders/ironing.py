"""Compute the virtual values of a discrete prior, and iron them by isotonic regression.

For values v_1 < … < v_K with probabilities f_k, let Δ_k = v_{k+1} − v_k and S_k = P(v > v_k):

    φ_k = v_k − α Δ_k S_k / f_k            the generalized virtual value
    φ̃   = argmin Σ f (x − φ)², x rising    the ironed value
    τ_k = Σ_{l≤k} f_l (φ_l − φ̃_l) ≥ 0      the multiplier of a_k ≤ a_{k+1}
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from kkt_auction.support.arrays import Floats, Immutable, as_number, frozen
from kkt_auction.support.errors import InputError
from kkt_auction.support.tolerances import LAST_BITS, TIE

_MOST_NOISE = 1e-9  # the cap on a virtual value's rounding error, relative to its terms


@dataclass(frozen=True, eq=False)
class Ironing(Immutable):
    """A prior's ironed virtual values and their multipliers, from `Prior.iron`.

    Attributes
    ----------
    values : ndarray, shape (K,)
        The ironed virtual values φ̃, in money. They never fall.
    tau : ndarray, shape (K − 1,)
        The multipliers τ of monotonicity, a_k ≤ a_{k+1}, in money. They are 0 outside the
        `intervals`.
    """

    values: Floats
    tau: Floats
    virtual: Floats = field(repr=False)
    noise: Floats = field(repr=False)  # a bound on each ironed value's rounding error

    @property
    def intervals(self) -> tuple[tuple[int, int], ...]:
        """Each run of two or more equal φ̃, as a pair of indices (first, last), both included."""
        edges = np.flatnonzero(np.diff(self.values, prepend=-np.inf, append=np.inf)).tolist()
        return tuple((first, end - 1) for first, end in pairwise(edges) if end - first > 1)


def checked_alpha(alpha: float) -> float:
    """Return α as a float, or raise `InputError` unless it lies in [0, 1]."""
    alpha = as_number(alpha, "alpha")
    if not 0 <= alpha <= 1:
        raise InputError(f"alpha must be in [0, 1] (0 is welfare, 1 is revenue); got {alpha:g}.")
    return alpha


def survival(probabilities: Floats) -> Floats:
    """Compute the survival function S_k = P(v > v_k) from the probabilities of rising values.

    It is summed from the top and in extended precision, so that small tails stay accurate.
    """
    above = np.zeros(len(probabilities))
    above[:-1] = probabilities[:0:-1].cumsum(dtype=np.longdouble)[::-1]
    return above


def virtual_values(values: Floats, probabilities: Floats, alpha: float) -> Floats:
    """Compute the virtual value φ_k = v_k − α Δ_k S_k / f_k of each value, before ironing."""
    return frozen(_virtual_values_and_noise(values, probabilities, alpha)[0])


def _virtual_values_and_noise(v: Floats, f: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Compute the virtual values φ of values v with probabilities f, and their rounding errors.

    A virtual value that is within its error of 0 is returned as exactly 0.
    """
    following = np.concatenate((v[1:], v[-1:]))
    with np.errstate(over="ignore", invalid="ignore"):
        odds = alpha * survival(f) / f
        rent = (following - v) * odds
        # Δ carries the rounding error of both its values, and α S / f multiplies that error.
        size, farther = np.abs(v), np.maximum(following, -v)
        noise = np.minimum(LAST_BITS * (size + farther * odds), _MOST_NOISE * (size + rent))
    if not np.isfinite(rent).all():
        raise InputError(
            f"The probability {f[~np.isfinite(rent)][0]:g} is so small that its virtual value "
            "overflows. Drop that point."
        )
    phi = v - rent
    return np.where(np.abs(phi) <= noise, 0.0, phi), noise


def iron(values: Floats, probabilities: Floats, alpha: float) -> Ironing:
    """Iron the virtual values of a prior, and compute the multipliers τ of monotonicity."""
    phi, noise = _virtual_values_and_noise(values, probabilities, alpha)
    ironed, noise = pooled_means(phi, noise, probabilities)
    ironed = merge_near_ties(ironed, noise)
    return Ironing(ironed, tau_of(phi, ironed, probabilities), phi, noise)


def pooled_means(phi: Floats, noise: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """Compute the isotonic regression of φ, weighted by the probabilities, and its rounding errors.

    The algorithm is pool-adjacent-violators. The errors `noise` are averaged over the same pools.
    """
    if not (phi[1:] < phi[:-1]).any():
        return phi, noise
    from scipy.optimize import isotonic_regression  # slow to import; regular priors skip it

    fit = isotonic_regression(phi, weights=probabilities)
    pooled_noise = np.add.reduceat(probabilities * noise, fit.blocks[:-1]) / fit.weights
    return fit.x, pooled_noise.repeat(fit.blocks[1:] - fit.blocks[:-1])


def tau_of(phi: Floats, ironed: Floats, probabilities: Floats) -> Floats:
    """Compute the K − 1 multipliers τ_k = Σ_{l≤k} f_l (φ_l − φ̃_l) of a_k ≤ a_{k+1}."""
    # The sum restarts at each ironed interval, so rounding is not carried into the next one.
    totals = np.cumsum(probabilities * (phi - ironed))[:-1]
    rising = ironed[1:] > ironed[:-1]
    last_rise = np.maximum.accumulate(np.where(rising, np.arange(len(totals)), -1))
    return np.maximum(totals - np.where(last_rise < 0, 0, totals[last_rise]), 0)


def merge_near_ties(weights: Floats, noise: Floats) -> Floats:
    """Make weights exactly equal where they differ, from each other or from 0, by rounding alone.

    `noise` bounds the error of each weight. A group of close weights takes the value of its most
    accurate member.
    """
    with_zero = np.concatenate((weights, [0.0]))
    order = with_zero.argsort(kind="stable")
    rising, error = with_zero[order], np.concatenate((noise, [0.0]))[order]
    gaps = rising[1:] - rising[:-1]
    apart = gaps > np.maximum(error[1:] + error[:-1], TIE * np.abs(rising[1:]))
    if not gaps[~apart].any():
        return weights
    starts = np.append(True, apart)
    group = np.cumsum(starts) - 1
    most_accurate = np.lexsort((error, group))[starts]
    shared, least_error = rising[most_accurate][group], error[most_accurate][group]
    with_zero[order] = shared
    # A weight with a large error can link distinct weights of a far smaller scale into one group.
    # Those that are too far from the group's value are merged again among themselves.
    allowed = np.maximum(error + least_error, TIE * np.bincount(group)[group] * np.abs(rising))
    far = np.abs(rising - shared) > allowed
    far &= order < len(weights)
    if far.any():
        with_zero[order[far]] = merge_near_ties(rising[far], error[far])
    return with_zero[:-1]
