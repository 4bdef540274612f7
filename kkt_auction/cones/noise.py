"""Flag the coefficients and bounds of a form that may be rounding errors where 0 was meant.

A flag is only a suspicion. Whether a term matters depends on the range of its variable, which the
scaling and the checker each work out for themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kkt_auction.cones.rows import entry_rows, row_maxima, with_entries
from kkt_auction.support.arrays import Bools, Floats, Sparse
from kkt_auction.support.tolerances import CANCELLED, NEGLIGIBLE

_SMALL = 1e-3  # no larger number is noise, whatever stands beside it
_UNUSUAL = 1e-3  # noise is at most this fraction of its column's largest coefficient
#: A bound above this fraction of its row's largest coefficient is not noise, nor is a term above
#: this size.
_SLIGHT = 1e-6
_BIG_M = 1e3  # an integer variable's coefficient counts as at most this, as it may be a big-M


class PossibleNoise(NamedTuple):
    """Masks of the coefficients and the bounds of a form that may be rounding errors."""

    entries: Bools  # by stored entry of A
    bounds: Bools  # by row, and true where the bound is 0
    negligible_bounds: (
        Bools  # by row: is the bound also negligible beside the range of the row's terms?
    )


def possible_noise(A: Sparse, b: Floats, linear_rows: int, integer: Bools) -> PossibleNoise:
    """Flag the entries of A and b that are so small beside their neighbours that they may be noise.

    A coefficient is flagged if it is tiny within both its row and its column, or if its term stays
    negligible over the variable's range. A bound is flagged if it is tiny beside its row's
    coefficients or terms.
    """
    rows, bound, size = entry_rows(A), np.abs(b), np.abs(A.data)
    size = np.where(integer[A.indices], np.minimum(size, _BIG_M), size)
    top = row_maxima(with_entries(A, size))
    faint = np.minimum(NEGLIGIBLE * top, _SMALL)
    # A column whose coefficients are all tiny reflects its variable's unit, and is not noise.
    shared = (np.diff(A.indptr) > 1)[rows] | (rows >= linear_rows)
    usual = np.zeros(A.shape[1])
    np.maximum.at(usual, A.indices[shared], size[shared])
    entries = size <= np.minimum(faint[rows], _UNUSUAL * usual[A.indices])

    # Rescaling a variable can disguise noise in a coefficient, so compare the terms |A_ij x_j| too.
    real = bound > np.minimum(_SLIGHT * np.where(top > 0, top, 1), _SMALL)
    limiting = real[rows] & (rows < linear_rows) & ~entries
    spans = np.full(A.shape[1], np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        np.minimum.at(spans, A.indices[limiting], bound[rows[limiting]] / size[limiting])
        terms = size * spans[A.indices]
    levels = CANCELLED * row_maxima(
        with_entries(A, np.where(np.isfinite(terms) & ~entries, terms, 0))
    )
    entries |= (size <= _SMALL) & (terms <= np.minimum(levels, _SLIGHT)[rows])
    largest = bound[:linear_rows][real[:linear_rows]].max(initial=0)
    negligible_bounds = ~real & (bound <= np.where(levels > 0, levels, CANCELLED * largest))
    return PossibleNoise(entries, (bound <= faint) | negligible_bounds, negligible_bounds)
