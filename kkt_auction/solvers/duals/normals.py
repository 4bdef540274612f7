"""Describe the normal cone of a form at its optima, by generators with a coefficient each.

Rows are the form's, followed by the bounds a ≥ 0. An active linear row is a generator. So is the
normal of a cone at a smooth point of its boundary. A *corner*, such as the apex, has more normals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.kinds import Cone
from kkt_auction.cones.rows import row_maxima
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import SOLVER_ERROR

#: A row's role: no generator, one whose coefficient is ≥ 0, one whose coefficient may have either
#: sign, a further row of the generator above, or a row of a cone at a corner.
SLACK, SIGNED, FREE, JOINED, CORNER = range(5)


@dataclass(frozen=True, eq=False)
class Optima:
    """The slack and the multiplier of each row at a batch of optima, as (profiles, rows) arrays."""

    slack: Floats
    size: Floats  # the size of the terms of each slack
    z: Floats
    share: Floats  # z times that size, as a fraction of the size of the objective
    waived: Bools  # whether the multiplier is free in sign, as an abstainer's κ is

    @staticmethod
    def of_one(slack: Floats, size: Floats, z: Floats, share: Floats) -> Optima:
        """Build a batch of one optimum from arrays with an entry for each row."""
        return Optima(slack[None], size[None], z[None], share[None], np.zeros((1, len(z)), bool))


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators of the normal cone at one optimum, with the coefficients of the known duals.

    The optimal duals are z + basisᵀ(y − start), for the y that keep stationarity, are non-negative
    where `signed`, and lie in the `cones`.
    """

    basis: Sparse  # (generators, rows)
    start: Floats
    signed: Bools
    cones: list[tuple[Cone, Ints]]  # each with the generators whose y must lie in it
    curved: Bools  # marks the generators from cones, which are only as accurate as the solver


@dataclass(frozen=True, eq=False)
class NormalCones:
    """The normal cones at a batch of optima, given by each row's role in a generator."""

    form: ConeForm
    optima: Optima
    tolerance: float  # a smaller relative slack counts as 0
    roles: NDArray[np.int8]
    mix: Floats  # each row's factor in its generator
    start: Floats  # at a generator's first row, its coefficient in the known z

    def generators(self, profile: int) -> Generators:
        """Build one profile's generators as a matrix, including those at the corners of cones."""
        roles, optima = self.roles[profile], self.optima
        first = (roles == SIGNED) | (roles == FREE)
        rows = np.flatnonzero(first | (roles == JOINED))
        entries = self.mix[profile, rows], (first.cumsum()[rows] - 1, rows)
        parts = [sp.csr_array(entries, shape=(first.sum(), len(roles)))]
        start, signed = [self.start[profile, first]], [roles[first] == SIGNED]
        cones, count = [], int(first.sum())
        for cone, copies in self.form.cone_rows().items():
            for own in copies[roles[copies[:, 0]] == CORNER]:
                slack, size, z = (a[profile, own] for a in (optima.slack, optima.size, optima.z))
                basis, within = cone.corner_normals(slack, size, self.tolerance)
                parts.append(sp.csr_array(basis) @ sp.eye_array(len(own), len(roles), k=own[0]))
                start.append(np.linalg.lstsq((basis * size).T, z * size)[0])
                signed.append(np.full(len(basis), within is None))
                cones += [] if within is None else [(within, count + np.arange(len(basis)))]
                count += len(basis)
        basis = sp.csr_array(sp.vstack(parts))
        curved = abs(basis[:, self.form.linear_rows : len(self.form.b)]).sum(axis=1) > 0
        return Generators(basis, np.concatenate(start), np.concatenate(signed), cones, curved)


def row_units(form: ConeForm, rows: Sparse) -> Floats:
    """Return a scale for each row: its largest entry, or that of its cone if the row is empty."""
    sizes, height = row_maxima(abs(rows)), len(form.b)
    pooled = np.append(form.pool_cones(sizes[:height]), sizes[height:])
    return np.where(sizes > 0, sizes, np.where(pooled > 0, pooled, 1))


def normal_cones(form: ConeForm, optima: Optima, tolerance: float) -> NormalCones:
    """Find the active rows and cones at each optimum, and from them the normal cones.

    An interior-point method leaves a little slack in active rows. So a row is active if its
    relative slack is at most `tolerance`, or at most its multiplier's `share` of the objective.
    """
    slack, size, z = optima.slack, optima.size, optima.z
    roles = (slack <= np.maximum(optima.share, tolerance) * size).astype(np.int8)
    roles[:, : form.equalities] = roles[optima.waived] = FREE
    mix, start = np.ones(z.shape) if form.cones else np.broadcast_to(1.0, z.shape), np.maximum(z, 0)
    for cone, rows in form.cone_rows().items():
        s, sizes, own = slack[:, rows], size[:, rows], z[:, rows]
        share = optima.share[:, rows].max(axis=-1, keepdims=True)
        tight = ~cone.contains(s, sizes, -np.maximum(share, tolerance))
        with np.errstate(all="ignore"):
            terms = np.where(share > SOLVER_ERROR, own, cone.normal(s, sizes, tolerance)) * sizes
            terms /= np.abs(terms).max(axis=-1, keepdims=True)
        terms = np.where(np.abs(terms) > tolerance, terms, 0)
        corner = (tight & cone.is_corner(s, sizes, tolerance))[..., None]
        ray = np.where(np.arange(cone.size) == 0, SIGNED, JOINED) * tight[..., None]
        roles[:, rows], mix[:, rows] = (
            np.where(corner, CORNER, ray),
            np.where(corner, 1, terms / sizes),
        )
        start[:, rows] = np.maximum(own * sizes * np.sign(terms), 0).max(axis=-1, keepdims=True)
    return NormalCones(form, optima, tolerance, roles, mix, start)
