"""Bound each variable by propagating bounds through the rows, and tighten big-M coefficients.

An *extent* is an array of shape (2, width), which bounds x in its first row and −x in its second.
Both are at least 0: they say how far above 0 each variable can be, and how far below.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows, row_maxima, with_entries
from kkt_auction.support.arrays import Floats, Sparse

_ROUNDS = 30  # the most rounds of propagation; each carries bounds one row further
_STARTS = (1e100, 1e140)
_PROGRESS = 0.9  # a round that brings no bound below this share of itself is the last
_BIG = 16  # a coefficient this many times what it needs to be is a big-M


def extent(form: ConeForm, likely: Floats | None = None) -> Floats:
    """Compute how far above and below 0 each variable can be, by bound propagation.

    The result has shape (2, width), and is infinite where no bound was found. With `likely`, it is
    a heuristic estimate and not a proof: no term of row r is taken to exceed `likely[r]`, and
    coefficients that may be rounding noise are taken as 0.
    """
    found = np.full((2, form.width), np.inf)
    found[1, : form.n] = 0
    early = _narrowed(form, found, likely)
    middle = _narrowed(form, early, likely)
    found = _narrowed(form, middle, likely) if (middle < early).any() else middle
    if likely is not None:  # bounds that keep shrinking, as under a ≤ b / 2, b ≤ a, tend to 0
        vanishing = np.isfinite(early) & (middle < _PROGRESS * early) & (found < _PROGRESS * middle)
        found = _narrowed(form, np.where(vanishing, 0, found), likely) if vanishing.any() else found
    if np.isinf(found).any() and any(len(cone.exponents) > 1 for cone in form.cones):
        # In a² ≤ t u, u² ≤ a each bound needs the other, but propagation converges from any finite
        # start. A bound is accepted if two very different starts give about the same one.
        low, high = (_narrowed(form, np.minimum(found, start), likely) for start in _STARTS)
        found = np.where(high <= 2 * low, high, found)
    return found


def _narrowed(form: ConeForm, found: Floats, likely: Floats | None) -> Floats:
    """Tighten the bounds `found` on x and −x by rounds of bound propagation.

    It stops when a round makes little progress. `likely` is as in `extent`.
    """
    found = found.copy()
    for _ in range(_ROUNDS):
        before = found.copy()
        for side, limits in enumerate(entry_limits(form, before, likely)):
            np.minimum.at(found[side], form.A.indices, limits)
        if not (found < _PROGRESS * before).any():
            break
    return found


def entry_limits(form: ConeForm, known: Floats, likely: Floats | None) -> Floats:
    """Compute, for each stored entry of A, the extent that its row implies for its variable.

    The row's other variables range over the extent `known`. The result has shape (2, entries), and
    `likely` is as in `extent`.
    """
    A, rows, b = form.A, entry_rows(form.A), form.b
    faint, unanchored, _ = form.possible_noise
    if likely is not None:
        b = np.where(unanchored & (np.bincount(rows, faint, len(b)) > 0), 0, b)
    size, positive = np.abs(A.data), A.data > 0
    with np.errstate(all="ignore"):
        # How far each term can rise above 0, and fall below.
        terms = size * np.where(positive, known[:, A.indices], known[::-1, A.indices])
        if likely is not None:
            terms[:, faint & unanchored[rows]] = 0
        least, most = _slack_limits(form, b + np.bincount(rows, terms[1], len(b)))
        room = np.stack(
            [
                np.maximum(b - least, 0)[rows] + _rest_of_row(A, terms[1]),
                np.maximum(most - b, 0)[rows] + _rest_of_row(A, terms[0]),
            ]
        )
        if likely is not None:
            limited = np.isfinite(np.stack([least, most]))[:, rows]
            room = np.where(limited, np.minimum(room, likely[rows]), room)
        # A coefficient that may be noise bounds nothing: 3e-17·a_0 + a_1 ≤ 0 leaves a_0 free.
        room[:, faint & unanchored[rows]] = np.inf
        return np.asarray(np.where(positive, room, room[::-1]) / size)


def _rest_of_row(A: Sparse, terms: Floats) -> Floats:
    """Sum, for each stored entry, the non-negative `terms` of the other entries in its row.

    The largest terms are summed separately, since subtracting a huge or infinite one from the row's
    total would lose the rest.
    """
    rows, height = entry_rows(A), A.shape[0]
    largest = row_maxima(with_entries(A, terms))[rows]
    is_top = terms == largest
    lesser = np.bincount(rows, np.where(is_top, 0, terms), height)[rows]
    other_tops = np.bincount(rows, is_top, height)[rows] - is_top
    tops = np.where(other_tops > 0, other_tops * largest, 0)
    return tops + np.where(is_top, lesser, lesser - terms)


def _slack_limits(form: ConeForm, highest: Floats) -> tuple[Floats, Floats]:
    """Compute the lower and upper bounds that K puts on each slack b − A x.

    `highest` holds an upper bound on every slack, which limits the other rows of the same cone.
    """
    least, most = np.zeros(len(form.b)), np.full(len(form.b), np.inf)
    most[: form.equalities] = 0
    highest = np.maximum(highest, np.finfo(float).tiny)
    for cone, rows in form.cone_rows().items():
        least[rows], most[rows] = cone.slack_limits(highest[rows])
    return least, most


def without_big_m(form: ConeForm, extent: Floats) -> ConeForm:
    """Reduce each big-M coefficient to the least that makes its row redundant when switched off.

    The integer points within `extent` stay the same. With a larger M, a variable that is an integer
    only to a solver's tolerance could switch the row off.
    """
    A, rows, b = form.A, entry_rows(form.A), form.b.copy()
    above, below = extent[:, A.indices]
    size = np.abs(A.data)
    switch = form.integer[A.indices] & (below == 0) & ((A.data < 0) | (above == 1))
    switch &= (rows >= form.equalities) & (size == row_maxima(with_entries(A, size * switch))[rows])
    switch &= np.bincount(rows, switch, len(b))[rows] == 1
    with np.errstate(invalid="ignore"):
        loads = np.where(switch, 0, size * np.where(A.data > 0, above, below))
    most = np.bincount(rows, loads, len(b))[rows]  # the maximum of the row's other terms
    closed = b[rows] - np.maximum(A.data, 0)  # their bound while the row is switched on
    needed = most - closed
    big = switch & (needed > 0) & (size > _BIG * needed)
    b[rows[big & (A.data > 0)]] = most[big & (A.data > 0)]
    return replace(form, A=with_entries(A, np.where(big, np.sign(A.data) * needed, A.data)), b=b)
