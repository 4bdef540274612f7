"""Each bidder's unit: how far the domain really lets it go, found by solving.

The coefficients give a first guess. A solver cannot be trusted far from its units, so we grow them
inside a trust region until it no longer binds. Then a few more solves push every bidder in turn.
The domain's own variables take the sizes that those solves needed of them.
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

_GROWTHS = 25  # of about LOOSE each; what still grows after them, past 1e80, has no limit
PASSES = 3
NEAR = 16.0  # a unit within this factor of the truth is as good as exact
_MATTERS = 1e-6  # of the objective: a row or a variable with less at stake plays no part
_NOTHING = {False: 1e-10, True: 1e-6}  # of a unit: a solver's noise, by whether there are cones
_FEWEST_PUSHES, _PUSHED_ENTRIES = 8, 3e6  # large forms get fewer solves


@dataclass(frozen=True, eq=False)
class Probe:
    """A solver's unchecked answer, in its own units. `needed` is |x| where that mattered."""

    solved: bool
    x: Floats
    z: Floats
    needed: Floats


def measured_units(form: ConeForm) -> Floats:
    """A unit for every variable. For an empty form they are only a guess."""
    if is_packing(form) and (form.b >= 0).all():
        return fitted_units(form, _packing_ranges(form))
    known = _grown(form)
    units = fitted_units(form, known)
    for _ in range(PASSES):
        scaling = scaled(form, units)
        seen = _pushed(scaling.form)
        # A push may leave a variable idle that other weights need, so its guess only shrinks if
        # it was grown before.
        telling = (seen > NEAR) | ((seen > _NOTHING[bool(form.cones)]) & ~np.isnan(known))
        telling[: form.n] = seen[: form.n] > _NOTHING[bool(form.cones)]
        known = np.where(telling, seen * scaling.units, known)
        units, before = fitted_units(form, known), units
        if np.abs(np.log(units / before)).max() <= np.log(NEAR):
            break
    return units


def prober(form: ConeForm) -> Callable[[Floats], Probe]:
    """Maximises direction·x over a scaled form. The direction may stop after the allocation."""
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
    """A bidder goes farthest alone. NaN for one that can get nothing."""
    A, rows = form.A, entry_rows(form.A)
    faint, unanchored, _ = form.possible_noise
    real = ~(faint & unanchored[rows]) & (A.data > 0)
    ranges = np.full(form.n, np.inf)
    np.minimum.at(ranges, A.indices[real], form.b[rows[real]] / A.data[real])
    if np.isinf(ranges).any():  # then what looked like noise is all that there is
        unlimited = np.isinf(ranges)[A.indices] & (A.data > 0)
        np.minimum.at(ranges, A.indices[unlimited], form.b[rows[unlimited]] / A.data[unlimited])
    for bidder in np.flatnonzero(np.isinf(ranges))[:1].tolist():
        raise UnboundedError.of(bidder, f"bidder {bidder}")
    return np.where(ranges > 0, ranges, np.nan)


def _grown(form: ConeForm) -> Floats:
    """The units that had to grow for the domain to fit in the trust region; NaN for the rest."""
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
    """Loose bounds pulled in, and one more on each bidder; and which rows those are."""
    loose = is_loose(form, units)
    pulled = replace(form, b=np.where(loose, LOOSE * (abs(form.A) @ units), form.b))
    region = pulled.with_rows(sp.eye_array(form.n, form.width), LOOSE * units[: form.n])
    return region, np.append(np.flatnonzero(loose), form.linear_rows + np.arange(form.n))


def _pushed(form: ConeForm) -> Floats:
    """The most that was needed of each variable, in pushing out the bidders not yet seen far."""
    probe, seen, pending = prober(form), np.zeros(form.width), np.ones(form.n, bool)
    for _ in range(max(_FEWEST_PUSHES, int(_PUSHED_ENTRIES / (form.A.nnz + 1_000)))):
        found = probe(pending.astype(float))
        # Where nobody pending can get anything, a solver's noise disagrees with its own bound.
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
