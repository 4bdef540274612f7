"""Estimate each variable's natural size from the constraints as written, by bound propagation.

A residual is measured relative to its own terms. Where those all vanish, these sizes give the scale
that separates rounding from a real error. They depend on nothing that a solver or the scaling
chose, and they change with the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.bounds import entry_limits, extent
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows, row_maxima, with_entries
from kkt_auction.support.arrays import Bools, Floats
from kkt_auction.support.tolerances import NEGLIGIBLE

_CANCELLING = 1e3  # a term seldom exceeds its row's bound by more than this factor
_LOOSE = 1e4  # a bound this many times the size that balances a variable's rows is ignored
_NOISE_SPREAD = 1e3  # how much larger one computed zero may be than another
# The largest coefficient of a row of pure noise, and its largest sum of terms.
_NOISE, _UNSEEN = 1e-13, 1e-9
_WAVES = 200  # the most rounds of `_spread`; each sizes the variables one row further on


@dataclass(frozen=True, eq=False)
class NaturalScales:
    """The typical size and proved range of each variable, and the form without rounding noise."""

    sizes: Floats  # by column, positive and finite
    reach: Floats  # by column: a generous size, larger than `sizes` where terms may cancel
    extent: Floats  # (2, width): proved limits above and below 0
    noise_rows: Bools  # by row: is it nothing but rounding noise, where 0 ≤ 0 was meant?
    #: The form with those rows zeroed, and without variables that only noise links to the rest.
    denoised: ConeForm


@np.errstate(over="ignore")  # a bound may be the largest float
def natural_scales(form: ConeForm, given: Floats | None = None) -> NaturalScales:
    """Estimate the natural size of each variable of a form, and find the rows that are pure noise.

    `given` holds the sizes of the first columns, where the caller knows them.
    """
    none = np.zeros(len(form.b), bool)
    if given is not None and len(given) == form.width:
        return NaturalScales(given, given, np.full((2, form.width), np.inf), none, form)
    sizes, reach, limits = _measure(form, given)
    noise_rows, noise = _all_noise(form, sizes)
    if noise.any():
        A = with_entries(form.A, np.where(noise, 0, form.A.data))
        A.eliminate_zeros()
        denoised = replace(form, A=A, b=np.where(noise_rows, 0, form.b))
        found = NaturalScales(*_measure(denoised, given), noise_rows, denoised)
        if (abs(form.A[noise_rows]) @ found.sizes <= _UNSEEN).all():
            return found
    return NaturalScales(sizes, reach, limits, none, form)


def _all_noise(form: ConeForm, sizes: Floats) -> tuple[Bools, Bools]:
    """Find the rows that are nothing but rounding noise, and the entries of such rows and columns.

    By themselves they look like real rows in a tiny unit. So they are marked only if other entries
    are negligible over their variables' range, which shows that there is noise, and how large it
    is. Returns a mask by row, and a mask by stored entry.
    """
    A, rows, faint = abs(form.A), entry_rows(form.A), form.possible_noise.entries
    terms = A.data * sizes[A.indices]
    proved = faint & (terms <= NEGLIGIBLE * row_maxima(with_entries(A, terms * ~faint))[rows])
    largest = row_maxima(A)
    shares = A.data / largest[rows]
    level = _NOISE_SPREAD * A.data[proved].max(initial=0)
    noise_rows = (largest > 0) & (np.maximum(largest, np.abs(form.b)) <= min(level, _NOISE))
    noise_rows[form.linear_rows :] = False
    noise = shares <= min(_NOISE_SPREAD * shares[proved].max(initial=0), NEGLIGIBLE)
    if noise.any():
        noise &= ~_tied_to_bidders(form, ~noise & ~noise_rows[rows])[A.indices]
    return noise_rows, noise_rows[rows] | noise


def _tied_to_bidders(form: ConeForm, entries: Bools) -> Bools:
    """Mark the columns that are connected to the allocation through the marked entries of A.

    Two columns are adjacent if they have such entries in one row, or in one cone.
    """
    from scipy.sparse.csgraph import connected_components

    height = len(form.b)
    rows = form.pool_cones(np.arange(float(height))).astype(int)[entry_rows(form.A)[entries]]
    ends = (form.A.indices[entries], form.width + rows)
    graph = sp.coo_array((np.ones(len(rows)), ends), shape=(form.width + height,) * 2)
    parts = connected_components(graph, directed=False)[1][: form.width]
    return np.isin(parts, parts[: form.n])


def _measure(form: ConeForm, given: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Compute the `sizes`, `reach` and `extent` of a form's `NaturalScales`."""
    linear = np.arange(len(form.b)) < form.linear_rows
    likely = np.where(linear & ~form.possible_noise.bounds, _CANCELLING * np.abs(form.b), np.inf)
    guess = extent(form, likely)
    limits = guess.max(axis=0)
    # A variable that is held at 0 gets the size that its other rows would allow it.
    held = limits == 0
    if held.any():
        by_entry = entry_limits(form, guess, likely)
        limits[held] = np.inf
        allowed = np.where(held[form.A.indices] & (by_entry > 0), by_entry, np.inf).min(axis=0)
        np.minimum.at(limits, form.A.indices, allowed)

    proved = extent(form)
    sizes = _completed(form, limits[: form.n] if given is None else given, limits)
    if given is not None:
        return sizes, sizes, proved

    # Terms that cancel may far exceed a small bound, so the reach relies on proved bounds.
    farthest = proved.max(axis=0)
    roomiest = np.zeros(form.width)
    anchored = np.isfinite(likely)[entry_rows(form.A)] & ~form.possible_noise.entries
    room = likely[entry_rows(form.A)] / np.abs(form.A.data)
    np.maximum.at(roomiest, form.A.indices[anchored], room[anchored])
    large = np.maximum(np.where(np.isinf(farthest), roomiest, farthest), sizes)[: form.n]
    if (large <= 2 * sizes[: form.n]).all():
        return sizes, sizes, proved
    return sizes, np.maximum(_completed(form, large, np.maximum(farthest, sizes)), sizes), proved


def _completed(form: ConeForm, first: Floats, limits: Floats) -> Floats:
    """Extend the sizes of the `first` columns to a finite size for every variable.

    An infinite entry of `first` is unknown too. `limits` bounds each variable's magnitude, and is
    used where the rows give no size. A variable with neither gets the size 1.
    """
    sizes = np.pad(first, (0, form.width - len(first)), constant_values=np.inf)
    for with_faint in (False, True):
        sizes = _spread(form, sizes, limits, with_faint)
    sizes = _spread(form, np.where(np.isinf(sizes), limits, sizes), limits, with_faint=True)
    sizes[np.isinf(sizes)] = 1  # nothing limits them, and they touch nothing that is limited
    sizes[form.integer] = np.maximum(sizes[form.integer], 1)
    return sizes


def _spread(form: ConeForm, sizes: Floats, limits: Floats, with_faint: bool) -> Floats:
    """Give each variable of unknown (infinite) size the size at which it balances its rows' terms.

    Sizes propagate outwards from the known ones, a row at a time. A variable takes its entry of
    `limits` instead if that is not far larger. Coefficients that may be noise count only
    `with_faint`.
    """
    A, rows, sizes = form.A, entry_rows(form.A), sizes.copy()
    entries = np.where(with_faint | ~form.possible_noise.entries, np.abs(A.data), 0)
    must_be_met = (form.b < 0) | (np.arange(len(form.b)) < form.equalities)
    must_be_met[form.linear_rows :] = True
    constants = np.where(must_be_met, np.abs(form.b), 0)
    for _ in range(_WAVES):
        unknown = np.isinf(sizes)
        if not unknown.any():
            break
        terms = row_maxima(with_entries(A, entries * np.where(unknown, 0, sizes)[A.indices]))
        reached = form.pool_cones(terms) > 0
        for guessing in (False, True):  # guess only where nothing is left to be deduced
            levels = _across_cones(form, np.maximum(terms, constants), guessing) * reached
            needed = np.zeros(form.width)
            np.maximum.at(needed, A.indices, levels[rows] / np.where(entries > 0, entries, np.inf))
            if (new := unknown & (needed > 0)).any():
                break
        else:
            break
        telling = np.isfinite(limits) if guessing else limits <= _LOOSE * needed
        sizes[new] = np.where(telling, limits, needed)[new]
    return sizes


def _across_cones(form: ConeForm, levels: Floats, guessing: bool) -> Floats:
    """Raise the scale of each row of a cone to the scale that the cone's other rows imply.

    A geometric mean with several rows of unknown scale is used only with `guessing`.
    """
    levels = levels.copy()
    for cone, rows in form.cone_rows().items():
        own = levels[rows]
        largest = own.max(axis=1, keepdims=True)
        filled = np.where(own > 0, own, np.where(largest > 0, largest, 1))
        levels[rows] = np.maximum(own, cone.balanced_levels(own, filled, guessing))
    return levels
