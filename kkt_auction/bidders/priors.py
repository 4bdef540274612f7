"""A bidder's finite prior, given outright or made by rounding draws down to a grid."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.bidders import ironing
from kkt_auction.bidders.distributions import rounded_down
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Immutable, as_count, as_floats, frozen
from kkt_auction.support.errors import InputError, TooLargeError

_SUM_ERROR = 1e-8  # probabilities typed with eight decimals still sum to 1


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Prior(Immutable):
    """Finitely many values and their probabilities.

    Parameters
    ----------
    values
        Non-negative, in any order. Repeats are merged.
    probabilities
        One per value, summing to 1. Values with probability 0 are dropped.
    """

    values: Floats
    probabilities: Floats

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        v = _non_negative(values, "A prior's values")
        f = _non_negative(probabilities, "A prior's probabilities")
        if len(v) != len(f):
            raise InputError(
                f"A prior has {len(v)} values but {len(f)} probabilities. Give one for each value."
            )
        total = math.fsum(f)
        if abs(total - 1) > _SUM_ERROR:
            raise InputError(
                f"A prior's probabilities must sum to 1, but they sum to {total:.10g}. "
                "Correct them, or divide each by that sum."
            )
        support, place = np.unique(v[f > 0], return_inverse=True)
        object.__setattr__(self, "values", frozen(support + 0.0))
        object.__setattr__(self, "probabilities", frozen(np.bincount(place, f[f > 0]) / total))

    @classmethod
    def from_samples(cls, samples: ArrayLike, points: int | None = None) -> Prior:
        """The empirical prior, with each sample rounded down to one of `points` quantiles."""
        draws = np.sort(_non_negative(samples, "Samples"))
        grid = np.unique(draws)
        if points is not None and len(grid) > (points := _checked_points(points)):
            grid = np.unique(draws[np.arange(points) * len(draws) // points])
        counts = np.diff(np.searchsorted(draws, grid), append=len(draws))
        return cls(grid, counts / len(draws))

    @classmethod
    def from_distribution(cls, frozen: Any, points: int) -> Prior:
        """A scipy distribution, with each draw rounded down to one of at most `points` values.

        A discrete distribution with no more values than that is kept as it is. Otherwise half of
        the points are spread evenly in probability, and half where rounding down would lose the
        most, which is in the tail.
        """
        return cls(*rounded_down(frozen, _checked_points(points)))

    def virtual_values(self, alpha: float = 1) -> Floats:
        """φ_k = v_k − α Δ_k S_k / f_k."""
        return ironing.virtual_values(self.values, self.probabilities, ironing.checked_alpha(alpha))

    def iron(self, alpha: float = 1) -> ironing.Ironing:
        """The ironed virtual values φ̃, with their multipliers τ."""
        return ironing.iron(self.values, self.probabilities, ironing.checked_alpha(alpha))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        if len(self) <= 8:
            return f"Prior({self.values.tolist()}, {self.probabilities.tolist()})"
        return f"<Prior: {len(self):,} values from {self.values[0]:g} to {self.values[-1]:g}>"


def named_priors(
    priors: Iterable[Prior] | Mapping[str, Prior],
) -> tuple[tuple[str, ...], tuple[Prior, ...]]:
    """Names and priors in bidder order, from a dict by name or a list."""
    if isinstance(priors, Mapping):
        names, listed = tuple(map(str, priors)), tuple(priors.values())
    else:
        listed = tuple(priors) if isinstance(priors, Iterable) else ()
        names = tuple(f"bidder {place}" for place in range(len(listed)))
    if not listed:
        raise InputError("priors must be a list with one Prior per bidder, or a dict by name.")
    if len(set(names)) < len(names):
        raise InputError("Two bidders have names that read the same. Rename one.")
    for name, prior in zip(names, listed, strict=True):
        if not isinstance(prior, Prior):
            raise InputError(
                f"The prior of {name!r} is a {type(prior).__name__}. Build it with "
                "Prior(values, probabilities)."
            )
    return names, listed


def draw_values(priors: Sequence[Prior], count: int, seed: int, evenly: bool = False) -> Floats:
    """`count` random profiles of values; `evenly` makes rare values as likely as any."""
    random = np.random.default_rng(as_count(seed, "seed", least=0))
    return np.column_stack(
        [random.choice(p.values, count, p=None if evenly else p.probabilities) for p in priors]
    )


def _non_negative(data: ArrayLike, what: str) -> Floats:
    array = as_floats(data, what, ndim=1)
    if not len(array):
        raise InputError(f"{what} are empty. Give at least one.")
    if array.min() < 0:
        raise InputError(
            f"{what} cannot be negative, but position {array.argmin()} holds {array.min():g}. "
            "Correct or remove it."
        )
    return array


def _checked_points(points: int) -> int:
    points = as_count(points, "points")
    if points > limits.PRIOR_POINTS:
        raise TooLargeError(
            f"points is {points:,}; the limit is {limits.PRIOR_POINTS:,}. Ask for fewer."
        )
    return points


def value_scales(values: Floats) -> Floats:
    """Rising values, on the last axis, with 0 replaced by the next so that it can be divided by."""
    least = np.where(values > 0, values, np.inf).min(axis=-1, keepdims=True)
    return np.where(values > 0, values, np.where(np.isinf(least), 1, least))
