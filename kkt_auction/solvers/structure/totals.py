"""Recognise a domain whose bidders are coupled only by one total, T = Σ s_i a_i with s > 0.

Each bidder may have a bound of its own. The cost, and every other row that is not redundant,
involves only T and the auxiliary variables. What is left is a domain with T as its one bidder.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, Readout, tightest_bounds
from kkt_auction.cones.rows import entry_rows
from kkt_auction.cones.terms import CostTerms
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import LAST_BITS, ROUNDING, SUM_ERROR


@dataclass(frozen=True, eq=False)
class Total:
    """A domain restated as bounds on each bidder, and constraints and costs on T = Σ s_i a_i."""

    sizes: Floats  # s, whose largest is 1
    upper: Floats  # each bidder's own bound, which may be infinite
    form: ConeForm  # the constraints on T and the auxiliary variables
    costs: CostTerms | None


def total_of(form: ConeForm, costs: CostTerms | None) -> Total | None:
    """Restate a domain in terms of one total, or return None if it has no such form."""
    n, rows = form.n, np.arange(len(form.b))
    L = costs.L if costs else sp.csr_array((0, form.width))
    on_bidders, counts = sp.csr_array(form.A[:, :n]), np.diff(form.A.indptr)
    touched = np.diff(on_bidders.indptr)
    plain = (touched == counts) & (form.sections == 1)  # inequalities among the bidders alone
    bounds = plain & (counts == 1)
    first = on_bidders.indptr[:-1][bounds]
    own = on_bidders.indices[first], on_bidders.data[first]
    lower, upper, _ = tightest_bounds(form, rows[bounds], *own, n)
    if lower.any() or (upper < 0).any():
        return None

    needed = sp.csr_array(sp.vstack([L[:, :n], on_bidders[~plain]]))
    needed = needed[np.diff(needed.indptr) > 0]
    sizes = _sizes(needed, on_bidders[plain & ~bounds], form.b[plain & ~bounds], upper)
    if sizes is None or not _multiples(needed, sizes).all():
        return None
    kept = ~bounds & _multiples(on_bidders, sizes)
    pick = sp.eye_array(form.width, format="csr")[:, np.r_[sizes.argmax(), n : form.width]]
    inner = replace(
        form.take(rows[kept], form.equalities),
        n=1,
        A=sp.csr_array(form.A[kept] @ pick),
        integer=form.integer[n - 1 :],
        variables={"": Readout(sp.csr_array((pick.T @ pick)[form.named_columns[n - 1 :]]), (-1,))},
        unnamed=form.unnamed_columns[n - 1 :],
    )
    if np.isfinite(everything := sizes @ upper):
        inner = inner.with_rows(sp.eye_array(1, inner.width), np.array([everything]))
    most, others = inner.column_bounds()[1][0], ~bounds & ~kept
    if not (0 <= most < np.inf or not others.any()):
        return None
    if others.any() and not _implied(on_bidders[others], form.b[others], sizes, upper, most):
        return None
    return Total(sizes, upper, inner, costs and costs.then(pick))


def is_uniform(amounts: Floats) -> bool:
    """Test whether these non-negative amounts are all equal, up to rounding error."""
    return bool(amounts.min() >= amounts.max() * (1 - LAST_BITS))


def in_steps(amounts: Floats | float, step: float) -> Floats:
    """Divide the amounts by `step`, and round the quotients that are whole up to rounding error."""
    steps = np.divide(amounts, step)
    return np.where(np.abs(steps - steps.round()) <= ROUNDING * steps, steps.round(), steps)


def _sizes(needed: Sparse, G: Sparse, b: Floats, upper: Floats) -> Floats | None:
    """Guess the coefficients s of the total, with the largest as 1, or return None if none fit.

    They come from a row that is `needed`, or else from the tightest row of G a ≤ b, which alone can
    imply the others.
    """
    n = len(upper)
    full = np.flatnonzero(((G > 0).sum(axis=1) == n) & (G.maximum(0) @ upper > b))
    if needed.shape[0]:
        row = needed[[0]].toarray()[0]
    elif len(full):
        dense = G[full].toarray()
        reach = np.minimum(upper, (b[full, None] / dense).min(axis=0))
        with np.errstate(all="ignore"):
            row = dense[(dense @ reach / b[full]).argmax()]
    else:
        row = np.ones(n)
    if not row.all() or np.ptp(np.sign(row)):
        return None
    sizes: Floats = np.abs(row) / np.abs(row).max()
    return np.ones(n) if is_uniform(sizes) else sizes


def _multiples(G: Sparse, sizes: Floats) -> Bools:
    """Test, for each row of G, whether it is empty or a multiple of `sizes`."""
    counts = np.diff(G.indptr)
    ratios = G.data / sizes[G.indices]
    first = ratios[G.indptr[:-1][entry_rows(G)]]
    off = np.abs(ratios - first) > LAST_BITS * np.abs(first)
    alike = np.bincount(entry_rows(G), off, len(counts)) == 0
    return np.asarray(alike & np.isin(counts, (0, len(sizes))))


def _implied(G: Sparse, b: Floats, sizes: Floats, upper: Floats, most: float) -> bool:
    """Test whether G a ≤ b follows from the bounds and T ≤ most, by fractional knapsacks."""
    G = sp.csr_array(G.maximum(0))
    row, density = entry_rows(G), G.data / sizes[G.indices]
    order: Ints = np.lexsort((-density, row))
    blocks = np.minimum(sizes * upper, most)[G.indices[order]]
    before = np.zeros(len(blocks))
    for start, stop in zip(G.indptr[:-1], G.indptr[1:], strict=True):
        before[start + 1 : stop] = blocks[start : max(stop - 1, start)].cumsum()
    highest = np.bincount(row, density[order] * np.clip(most - before, 0, blocks), len(b))
    return bool((highest <= b + SUM_ERROR * np.abs(b)).all())
