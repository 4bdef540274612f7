"""Match the constraints that a user wrote for a ranking domain with its standard rows.

The gain of each constraint then follows from order statistics, as it does in the catalogue. Every
constraint that can be tight must be a positive multiple of a standard row: a bound on one bidder, a
limit on the total, or a limit on the sum of the k largest allocations.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import components, row_maxima
from kkt_auction.cones.symmetry import Symmetry
from kkt_auction.solvers.ranking import Margins, Ranks
from kkt_auction.solvers.units import prober
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import ROUNDING

_BOUND, _OTHER = 0, -1  # in the place of k: a bound on one bidder, and a row of no standard kind


def written_margins(form: ConeForm, ranks: Ranks) -> Margins | None:
    """Describe the prices of a user's ranking constraints by the marginal ranks.

    The result is None if a constraint that can be tight is not a standard row, or if a standard row
    is missing.
    """
    n, rates = form.n, ranks.rates
    if not rates[0] or (form.price_map.data != 1).any() or not (found := _tight_rows(form, rates)):
        return None
    rows, counts, scales = found
    full, filled = np.count_nonzero(rates == rates[0]), np.count_nonzero(rates)
    # A limit on the largest allocation is a bound on each, unless it alone separates two rates.
    bounded = _BOUND in counts or (n > 1 and 1 in counts and (full > 1 or filled == 1))
    low = high = np.arange(full + 1 if bounded else 1, filled + 1)
    if (np.diff(rates[low - 1]) == 0).any():
        return None
    if not len(low) and n in counts:
        low, high = np.array([filled + 1]), np.array([filled])
    sums = {k: place for place, k in enumerate([*low[:-1].tolist(), n][: len(low)])}
    standard: list[Ints] = []
    for row, k in zip(rows.tolist(), counts.tolist(), strict=True):
        if k == _BOUND:
            standard.append(len(sums) + form.A.indices[[form.A.indptr[row]]])
        elif k in sums:
            standard.append(np.array([sums[k]]))
        elif k == 1:
            standard.append(len(sums) + np.arange(n))
        else:
            return None
    lengths, places = list(map(len, standard)), np.concatenate(standard)
    copies = np.bincount(places, minlength=len(sums) + n * bounded)
    if not copies.all() or (form.equalities and copies[len(sums) - 1] > 1):
        return None
    entries = np.repeat(1 / scales, lengths), (np.repeat(rows, lengths), places)
    losses = form.price_map @ sp.csr_array(entries, (len(form.b), len(copies)))
    gains = losses @ sp.diags_array(1.0 * (copies == 1))  # a duplicate of the row would still bind
    return Margins(low, high, bool(bounded), (sp.csr_array(gains), sp.csr_array(losses)))


def _tight_rows(form: ConeForm, rates: Floats) -> tuple[Ints, Ints, Floats] | None:
    """Find the rows that can be tight, and write each as a multiple of a sum of the k largest.

    Return the rows, their k and their multiples, or None if one of them is of another kind. A bound
    on one bidder has `_BOUND` for k.
    """
    n, A = form.n, form.A
    lengths, scales = np.diff(A.indptr), row_maxima(A)
    is_total = (lengths == n) & np.isclose(A.sum(axis=1), n * scales, ROUNDING, 0)
    counts = np.where((lengths == 1) & (form.sections == 1), _BOUND, np.where(is_total, n, _OTHER))
    counts[scales <= 0] = _OTHER
    kept = np.ones(len(form.b), bool)
    for rows in _definitions(form):
        named = rows[form.named_rows[rows]]
        if len(named) != 1 or not (found := _top_sum(form, rows, int(named[0]))):
            return None
        kept[rows], kept[named] = False, True
        counts[named], scales[named] = found
    most = scales * rates.cumsum()[np.maximum(counts - 1, 0)]
    for row in np.flatnonzero(kept & (counts == _OTHER)):
        entries = np.sort(A.data[A.indptr[row] : A.indptr[row + 1]])[::-1]
        most[row] = entries.clip(0) @ rates[: len(entries)]
    tight = np.flatnonzero(kept & ((most >= form.b * (1 - ROUNDING)) | (form.sections == 0)))
    return (tight, counts[tight], scales[tight]) if (counts[tight] != _OTHER).all() else None


def _definitions(form: ConeForm) -> list[Ints]:
    """Return the groups of rows that are linked by auxiliary variables."""
    own = abs(form.A[:, form.n :])
    groups = np.where(np.diff(own.indptr) > 0, components(own)[: len(form.b)], -1)
    return [np.flatnonzero(groups == group) for group in np.unique(groups[groups >= 0])]


def _top_sum(form: ConeForm, rows: Ints, named: int) -> tuple[int, float] | None:
    """Recognise rows as c times the sum of the k largest allocations ≤ b; return k and c, or None.

    Here b is the bound of the row `named`. If no other row has a bound, the rows say g(a) ≤ b for a
    sublinear g. Let g be symmetric and non-decreasing, and let M_j be the most that j bidders can
    get together. Then g(e_1) = b / M_1 and g(1) = n b / M_n, so g is at most that sum with c = b
    / M_1 and k = n M_1 / M_n. It is at least that sum if M_k = M_1.
    """
    n, part = form.n, form.take(rows, 0)
    part = replace(
        part, A=part.A[:, np.union1d(np.arange(n), part.A.indices)], b=1.0 * (rows == named)
    )
    part = replace(part, integer=np.zeros(part.width, bool))
    simple = rows.min() >= form.equalities and np.array_equal(form.b[rows] != 0, rows == named)
    if not simple or (part.A[:, :n].data < 0).any() or len(Symmetry(part, None).classes) > 1:
        return None
    probe = prober(part)

    def most(bidders: int) -> float:
        """Return the most that this many bidders can get together, or NaN if the solve fails."""
        found = probe(1.0 * (np.arange(n) < bidders))
        return float(found.x[:bidders].sum()) if found.solved else np.nan

    alone, together = most(1), most(n)
    if not 0 < alone <= together * (1 + ROUNDING):
        return None
    k = round(n * alone / together)
    exact = np.allclose([k * together, n * most(k)], n * alone, ROUNDING, 0)
    return (k, 1 / alone) if exact else None
