"""Warn of constraints that were written as if an allocation could be negative."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.bounds import extent
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows, row_maxima
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.errors import warn

_SELLERS = "For a bidder who sells, give it Costs and a positive allocation"
_VISIBLE = 1e-6  # a solver may take a coefficient below this fraction of its row's largest for 0
_MOST_BIDDERS = 10  # the most bidders to examine, since each takes a linear program


def warn_of_negative_bounds(form: ConeForm, also_balances: bool) -> None:
    """Warn if a constraint gives an allocation a negative lower bound, which a ≥ 0 overrides.

    With `also_balances`, also warn if a balance such as Σa = 0 forces a bidder to 0 only because a
    ≥ 0. Callers turn that off once a Parameter has changed, since a supply may well reach 0.
    """
    names = [name for name in form.named if _is_negative_floor(form, name)]
    for name in names:
        warn(
            f"Constraint {name!r} allows a negative allocation, but a ≥ 0 always holds. "
            f"{_SELLERS}; otherwise raise the bound to 0."
        )
    if also_balances and not names and (bidder := _shut_out_bidder(form)) is not None:
        warn(
            "The domain allows a negative allocation, but a ≥ 0 always holds. That leaves only "
            f"a[{bidder}] = 0, since it could be positive only if another allocation were "
            f"negative. {_SELLERS}, and subtract that in the balance."
        )


def _is_negative_floor(form: ConeForm, name: str) -> bool:
    """Test whether a constraint is only lower bounds on distinct bidders, at least one negative."""
    rows = form.named[name].matrix.indices
    if not ((rows >= form.equalities) & (rows < form.linear_rows)).all():
        return False
    A, negative = form.A[rows], (form.b[rows] > 0) & ~form.possible_noise.bounds[rows]
    bidders = A.indices[(A.indices < form.n) & (A.data < 0)]
    return bool(negative.any()) and len(set(bidders)) == len(rows) == A.nnz


def _shut_out_bidder(form: ConeForm) -> int | None:
    """Find a bidder with a negative lower bound whom a balance forces to 0 only because a ≥ 0.

    A *balance* consists of linear rows with the bound 0. An example is Σa = 0 with |a| ≤ 1. Returns
    None if no such bidder is found.
    """
    A, rows = form.A, entry_rows(form.A)
    sizes = row_maxima(abs(A))
    balances = (form.b == 0) & (form.sections < 2) & (sizes > 0)
    balances[rows[np.abs(A.data) < _VISIBLE * sizes[rows]]] = False
    if not balances.any():
        return None
    suspects = np.flatnonzero(_has_negative_limit(form))
    if not len(suspects):
        return None
    A = sp.csr_array(sp.diags_array(1 / sizes[balances]) @ A[balances])
    equalities = int(balances[: form.equalities].sum())
    held = suspects[_reach(A, equalities, suspects, form.n) < 0.5]
    if 0 < len(held) < form.n:
        # A sum at 0 is also a way to bar some bidders on purpose. So it must be an equality, and
        # the negative limit must come from another constraint.
        kept = np.flatnonzero(~(balances & form.named_rows))
        others = form.take(kept, int((kept < form.equalities).sum()))
        held = held[_has_negative_limit(others)[held] & (equalities > 0)]
    for bidder in held[:_MOST_BIDDERS]:
        if _reach(A, equalities, np.array([bidder]), 0)[0] > 0.5:
            return int(bidder)
    return None


def _has_negative_limit(form: ConeForm) -> Bools:
    """Mark the bidders whose lower bound would be finite and negative if a ≥ 0 were dropped."""
    below = extent(replace(form, n=0))[1, : form.n]
    return np.asarray((below > 0) & np.isfinite(below))


def _reach(A: Sparse, equalities: int, columns: Ints, nonnegative: int) -> Floats:
    """Test by a linear program which of the `columns` can be positive under A x ≤ 0.

    The result is 1 or 0 for each, or NaN if the solver fails. The first rows are `equalities`, and
    the first `nonnegative` entries of x are at least 0. The solutions form a cone, so it is enough
    to maximise the sum of min(x, 1) over the columns.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    (height, width), count = A.shape, len(columns)
    chosen = sp.eye_array(width, format="csr")[columns]
    rows = sp.block_array([[A, None], [-chosen, sp.eye_array(count)]], format="csr")
    added = np.arange(width + count) >= width
    lowest = np.where(added | (np.arange(width + count) < nonnegative), 0, -np.inf)
    found = milp(
        -1.0 * added,
        constraints=LinearConstraint(
            rows, np.where(np.arange(height + count) < equalities, 0, -np.inf), 0
        ),
        bounds=Bounds(lowest, np.where(added, 1, np.inf)),
    )
    return np.asarray(found.x[width:]) if found.success else np.full(count, np.nan)
