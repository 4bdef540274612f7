"""Measure a scale, or unit, for each variable: roughly the largest value that the domain allows.

The coefficients give a first guess. A solver is unreliable far from its scales, so we maximise the
total allocation inside a trust region, and enlarge the scales until that region no longer binds. A
few more solves then maximise the allocations that have not yet been large. The auxiliary variables
take the sizes that they had in those solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows
from kkt_auction.cones.scaling import LOOSE, is_loose, scaled
from kkt_auction.solvers.base import is_packing
from kkt_auction.solvers.libraries.clarabel import ConeProgram
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.errors import UnboundedError

_GROWTHS = 25  # each multiplies a scale by about LOOSE; a variable past 1e80 counts as unbounded
PASSES = 3
NEAR = 16.0  # a scale within this factor of the true size is good enough
_MATTERS = 1e-6  # a row or a variable with a smaller share of the objective is ignored
# a solver's noise relative to the scale, without and with cones
_NOTHING = {False: 1e-10, True: 1e-6}
_FEWEST_PUSHES, _PUSHED_ENTRIES = 8, 3e6  # large forms get fewer solves


@dataclass(frozen=True, eq=False)
class Probe:
    """A solver's unchecked answer to a scaled problem, which is used only to estimate scales.

    `needed` is |x|, with 0 for each auxiliary variable that hardly affects the objective.
    """

    solved: bool
    x: Floats
    z: Floats
    needed: Floats


def measured_units(form: ConeForm) -> Floats:
    """Return a scale for every variable of the form. For an empty domain they are only a guess."""
    if is_packing(form) and (form.b >= 0).all():
        return fitted_units(form, _packing_ranges(form))
    known = _grown(form)
    units = fitted_units(form, known)
    for _ in range(PASSES):
        scaling = scaled(form, units)
        seen = _pushed(scaling.form)
        # An auxiliary variable may be small in these solves and large at other weights. So its
        # scale shrinks only if it was enlarged before.
        telling = (seen > NEAR) | ((seen > _NOTHING[bool(form.cones)]) & ~np.isnan(known))
        telling[: form.n] = seen[: form.n] > _NOTHING[bool(form.cones)]
        known = np.where(telling, seen * scaling.units, known)
        units, before = fitted_units(form, known), units
        if np.abs(np.log(units / before)).max() <= np.log(NEAR):
            break
    return units


def prober(form: ConeForm) -> Callable[[Floats], Probe]:
    """Return a function that maximises direction·x over a scaled form, by HiGHS or Clarabel.

    A direction with fewer entries than x is padded with zeros.
    """
    program = ConeProgram(form) if form.cones else LinearProgram(form)
    entries = abs(form.A).T

    def probe(direction: Floats) -> Probe:
        if isinstance(program, ConeProgram):
            (status,), (x,), (z,) = program.maximise(direction[None])
            if "Infeasible" in status or not np.isfinite(x).all():
                x, z = np.zeros(len(x)), np.zeros(len(z))
            solved, z = "Solved" in status, z[: len(form.b)]
        else:
            cost = np.pad(direction, (0, form.width - len(direction)))
            solved = program.maximise(cost) == "kOptimal"
            nothing = np.zeros(form.width), np.zeros(len(program.lower))
            x, duals = program.solution() if solved else nothing
            z = program.bounded.multipliers(duals)
        at_stake = _MATTERS * np.abs(direction @ x[: len(direction)])
        priced = (entries @ np.abs(z)) * np.abs(x) > at_stake
        return Probe(solved, x, z, np.abs(x) * (priced | (np.arange(form.width) < form.n)))

    return probe


def _packing_ranges(form: ConeForm) -> Floats:
    """Compute each bidder's largest allocation in a packing domain, the least b_j / A_ji.

    It is NaN for a bidder who can get nothing. One with no limit raises `UnboundedError`.
    """
    A, rows = form.A, entry_rows(form.A)
    faint, unanchored, _ = form.possible_noise
    real = ~(faint & unanchored[rows]) & (A.data > 0)
    ranges = np.full(form.n, np.inf)
    np.minimum.at(ranges, A.indices[real], form.b[rows[real]] / A.data[real])
    if np.isinf(ranges).any():  # then tiny coefficients that looked like noise are the only limit
        unlimited = np.isinf(ranges)[A.indices] & (A.data > 0)
        np.minimum.at(ranges, A.indices[unlimited], form.b[rows[unlimited]] / A.data[unlimited])
    for bidder in np.flatnonzero(np.isinf(ranges))[:1].tolist():
        raise UnboundedError.of(bidder, f"bidder {bidder}")
    return np.where(ranges > 0, ranges, np.nan)


def _grown(form: ConeForm) -> Floats:
    """Enlarge the scales until the largest total allocation lies inside the trust region.

    Return the scales that had to grow, with NaN for the rest. If they never stop growing, raise
    `UnboundedError`.
    """
    known, gains = np.full(form.width, np.nan), np.zeros(form.n)
    for _ in range(_GROWTHS):
        units = scaled(form, fitted_units(form, known)).units
        region, boundary = _trust_region(form, units)
        probe = prober(scaled(region, units).form)(np.ones(form.n))
        if not probe.x.any() and not probe.solved:  # the domain may lie wholly outside
            probe = prober(scaled(form, units, trim=False).form)(np.zeros(form.n))
            needed, confined = np.abs(probe.x), False
        else:
            pressure = probe.z[boundary].max() / max(probe.x[: form.n].sum(), 1)
            needed, confined = probe.needed, probe.solved and pressure <= _MATTERS
        large = needed > NEAR
        if confined or not large.any():
            return np.where(large & (np.arange(form.width) < form.n), needed * units, known)
        known = np.where(large, np.minimum(needed, LOOSE**2) * units, known)
        gains = np.log1p(needed[: form.n])
    bidder = int(gains.argmax())
    raise UnboundedError.of(bidder, f"bidder {bidder}")


def _trust_region(form: ConeForm, units: Floats) -> tuple[ConeForm, Ints]:
    """Restrict the form to a trust region of `LOOSE` times the scales.

    Loose bounds are tightened, and each allocation gets an upper bound. Return the restricted form
    and the indices of those rows.
    """
    loose = is_loose(form, units)
    pulled = replace(form, b=np.where(loose, LOOSE * (abs(form.A) @ units), form.b))
    region = pulled.with_rows(sp.eye_array(form.n, form.width), LOOSE * units[: form.n])
    return region, np.append(np.flatnonzero(loose), form.linear_rows + np.arange(form.n))


def _pushed(form: ConeForm) -> Floats:
    """Return the largest size that each variable reaches over a few solves of a scaled form.

    Each solve maximises the total allocation of the bidders who have not yet had a large one. The
    result is 0 for those who never do.
    """
    probe, seen, pending = prober(form), np.zeros(form.width), np.ones(form.n, bool)
    for _ in range(max(_FEWEST_PUSHES, int(_PUSHED_ENTRIES / (form.A.nnz + 1_000)))):
        found = probe(pending.astype(float))
        # If the pending bidders can get nothing, x is noise, which shows as a large duality gap.
        gain = found.x[: form.n][pending].sum()
        if not found.solved or not abs(form.b @ found.z - gain) <= gain / NEAR:
            break
        seen = np.maximum(seen, found.needed)
        farthest = found.x[: form.n][pending].max()
        pending &= seen[: form.n] < min(farthest, 1) / NEAR
        if not pending.any() or farthest <= _NOTHING[bool(form.cones)]:
            break
    seen[: form.n][pending] = 0
    return seen
