"""Check that a table of allocations lies in a domain, by projection and a separating hyperplane.

Where the constraints are on the allocation alone, they are evaluated. Otherwise a solver looks for
the nearest point of the domain. A "yes" is that point, checked. A "no" is the direction in which
the allocation sticks out, checked by asking the domain how far it goes that way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.profiles import digits
from kkt_auction.checks.certificate import Collector, Residual
from kkt_auction.cones.bounds import without_big_m
from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import PRIMAL
from kkt_auction.cones.scaling import LOOSE, Scaling, scaled
from kkt_auction.solvers.base import OUR_LIMIT, Maximiser, batches, fallback_scalings
from kkt_auction.solvers.integer.branch_and_bound import branch_and_bound
from kkt_auction.solvers.integer.exact_rows import whole_rows
from kkt_auction.solvers.libraries.clarabel import ConeProgram
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.errors import SolverError, TooLargeError
from kkt_auction.support.work import track

_NEIGHBOURHOOD = 16  # times the largest allocation: the nearest point is no farther out
_LONG = 1e4  # next to smaller terms, one unit is far above every tolerance
_SEARCH_SECONDS = (3e-3, 1e-5)  # to set one up, and for each coefficient


def worst_infeasibility(
    found: Collector, maximiser: Maximiser, table: Floats, tolerance: float
) -> Residual | None:
    """The worst violation beyond the tolerance, in a table of shape (K_1, …, K_n, n)."""
    form, n = maximiser.form, maximiser.n
    allocations, first = np.unique(table.reshape(-1, n), axis=0, return_index=True)
    order = np.argsort(first)  # of several profiles that are as bad, name the first
    allocations, indices = allocations[order], digits(first[order], table.shape[:-1])
    whole = form.integer[:n]
    fractions = np.abs(allocations - np.round(allocations)) * whole
    found.note_array(PRIMAL, fractions, lambda i: f"a fraction for {found.names[i]!r}", indices)
    note_whole_rows(found, form, allocations, indices)
    if form.width == n:
        # Anyone's solver may have made the table, so errors are judged on the whole table's scale.
        checker = type(maximiser.checker)(
            maximiser.checker.denoised, 1.0, maximiser.checker.allocation_scales(allocations)
        )
        for part in batches(maximiser, len(allocations), with_rows=True):
            residuals = checker.infeasibility(allocations[part])
            found.note_kkt(form, {PRIMAL: residuals}, indices[part])
    else:
        each = _SEARCH_SECONDS[0] + max(_SEARCH_SECONDS[1] * form.A.nnz, maximiser.effort.seconds)
        if len(allocations) * each > limits.EXACT_SECONDS:
            raise TooLargeError(
                f"Checking {len(allocations):,} distinct allocations against this domain would "
                f"take longer than the limit of {limits.EXACT_SECONDS:g} s. Use coarser priors."
            )
        sizes = maximiser.checker.allocation_scales(allocations)
        allocations = np.where(whole, np.round(allocations), allocations)
        for allocation, profile in track(
            zip(allocations, indices, strict=True), len(indices), "Auditing"
        ):
            distance, row = _distance(maximiser, allocation, sizes, tolerance)
            found.note(
                PRIMAL,
                distance,
                "the domain" if row is None else form.item_name(row, found.names),
                profile,
            )
    worst = found.worst[PRIMAL]
    return worst if worst.value > tolerance else None


def note_whole_rows(found: Collector, form: ConeForm, x: Floats, indices: Ints) -> None:
    """Long whole rows fail outright if they are off by one, which no relative residual shows.

    `x` may hold the first columns only.
    """
    known, sizes = x.shape[1], abs(form.A)
    long = sizes[:, :known] @ np.abs(x).max(axis=0) > _LONG
    exact = whole_rows(form, long & (sizes[:, known:].sum(axis=1) == 0))
    broken = replace(exact, A=exact.A[:, :known]).broken(x)
    found.note_array(PRIMAL, 1.0 * broken, lambda j: form.row_name(exact.rows[j]), indices)


def _distance(
    maximiser: Maximiser, a: Floats, sizes: Floats, tolerance: float
) -> tuple[float, int | None]:
    """How far `a` is from the domain, relative to the bidders' sizes, and the row at fault."""
    checker, form, n = maximiser.checker, maximiser.form, maximiser.n
    for scaling in _scalings(maximiser, sizes):
        x, z, direction = _nearest(scaling, a, sizes)
        if not checker.is_feasible(x[None], 10 * maximiser.tolerance)[0]:
            continue
        distance = float((np.abs(x[:n] - a) / sizes).max())
        if distance <= max(tolerance, maximiser.tolerance):
            return min(distance, tolerance), None
        if form.integer[n:].any():  # not convex, so there is only the solver's own proof
            return distance, None
        excess = direction @ (a - maximiser.allocate(direction[None])[0])
        if excess > distance / 2 * (np.abs(direction) @ sizes):
            return distance, _culprit(maximiser, direction, a, x, z)
    raise SolverError(f"No method could tell whether {a} is feasible. {OUR_LIMIT}")


def _scalings(maximiser: Maximiser, sizes: Floats) -> Iterator[Scaling]:
    """A table that uses a tiny part of the domain is best seen in units of its own."""
    checker, form, n = maximiser.checker, maximiser.checker.denoised, maximiser.n
    if (sizes < maximiser.scaling.unit / LOOSE).any():
        extent = checker.scales.extent.copy()
        extent[0, :n] = np.minimum(extent[0, :n], _NEIGHBOURHOOD * sizes)
        near = without_big_m(form, extent)
        units = np.pad(sizes, (0, form.width - n), constant_values=np.nan)
        yield scaled(near, fitted_units(near, units), trim=False)
    yield from fallback_scalings(form, maximiser.scaling)


def _culprit(
    maximiser: Maximiser, direction: Floats, a: Floats, x: Floats, z: Floats
) -> int | None:
    """The named row whose price is worth most, or the bound of a negative allocation."""
    form = maximiser.form
    shares = maximiser.checker.price_shares(direction[None], x[None], z[None])[0] * form.named_rows
    if shares.max(initial=0) > maximiser.tolerance**0.5:
        return int(shares.argmax())
    return len(form.b) + int(a.argmin()) if a.min() < 0 else None


def _nearest(scaling: Scaling, a: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """x and z of  min t  s.t.  |x_i − a_i| ≤ t·size_i,  and the way from x to a. Unchecked."""
    form, n = scaling.form, len(a)
    whole = np.append(np.where(np.arange(form.width) < n, False, form.integer), False)
    widened: ConeForm = replace(
        form, A=sp.csr_array(sp.hstack([form.A, sp.csr_array((len(form.b), 1))])), integer=whole
    )
    own = sp.diags_array(scaling.unit / sizes) @ sp.eye_array(n, form.width)
    near = sp.hstack([sp.vstack([own, -own]), -np.ones((2 * n, 1))])
    widened = widened.with_rows(near, np.append(a / sizes, -a / sizes))
    cost = -np.eye(1, widened.width, form.width)
    if form.cones:
        _, (x,), (z,) = ConeProgram(widened).maximise(cost)
    else:
        program = branch_and_bound(widened) if whole.any() else LinearProgram(widened)
        if program.maximise(cost[0]) != "kOptimal":
            return np.full(form.width, np.nan), np.zeros(0), np.zeros(n)
        x, duals = program.solution()
        x, z = np.where(whole, np.round(x), x), program.bounded.multipliers(duals)
    rows, pull, cones = np.split(z[: len(widened.b)], [form.linear_rows, form.linear_rows + 2 * n])
    x[:n] = np.maximum(x[:n], 0)
    (x,), (z,) = scaling.restore(x[None, :-1], np.append(rows, cones)[None])
    return x, z, (pull[n:] - pull[:n]) / sizes
