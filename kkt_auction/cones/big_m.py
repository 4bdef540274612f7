"""Rows that a whole variable switches on and off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows, row_maxima, with_entries
from kkt_auction.support.arrays import Floats

_BIG = 16  # a coefficient this many times what it needs to be is a big-M


def without_big_m(form: ConeForm, extent: Floats) -> ConeForm:
    """The same whole points, with each big-M cut down to what switches its row off.

    Otherwise a variable that is whole only to a solver's tolerance would open the row.
    """
    A, rows, b = form.A, entry_rows(form.A), form.b.copy()
    above, below = extent[:, A.indices]
    size = np.abs(A.data)
    switch = form.integer[A.indices] & (below == 0) & ((A.data < 0) | (above == 1))
    switch &= (rows >= form.equalities) & (size == row_maxima(with_entries(A, size * switch))[rows])
    switch &= np.bincount(rows, switch, len(b))[rows] == 1
    with np.errstate(invalid="ignore"):
        loads = np.where(switch, 0, size * np.where(A.data > 0, above, below))
    most = np.bincount(rows, loads, len(b))[rows]  # that the rest of the row can come to
    closed = b[rows] - np.maximum(A.data, 0)  # what it is held to while the row is on
    needed = most - closed
    big = switch & (needed > 0) & (size > _BIG * needed)
    b[rows[big & (A.data > 0)]] = most[big & (A.data > 0)]
    return replace(form, A=with_entries(A, np.where(big, np.sign(A.data) * needed, A.data)), b=b)
