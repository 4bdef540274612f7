"""Implement the cone of positive semidefinite matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.kinds import Cone
from kkt_auction.cones.rows import power_of_two
from kkt_auction.support.arrays import Bools, Floats, Ints


class Semidefinite(Cone):
    """The cone of positive semidefinite matrices, in Clarabel's packed form.

    A point lists the upper triangle by columns, with the entries off the diagonal times √2.
    """

    @property
    def _side(self) -> int:
        return math.isqrt(2 * self.size)

    def _triangle(self) -> tuple[Ints, Ints, Floats]:
        """Return the matrix row and column, and the factor (1 or √2) of each packed entry."""
        j, i = np.tril_indices(self._side)
        return i, j, np.where(i == j, 1.0, math.sqrt(2))

    def _roots(self, values: Floats) -> Floats:
        """Take the square roots of the diagonal entries of packed matrices."""
        return np.sqrt(values[..., self.interior() > 0])

    def _outer(self, vectors: Floats) -> Floats:
        """Compute the packed entries v_i v_j of each vector's outer product, without the √2."""
        i, j, _ = self._triangle()
        return vectors[..., i] * vectors[..., j]

    def _matrices(self, points: Floats, sizes: Floats) -> Floats:
        """Unpack points into lower triangles, scaled symmetrically by the diagonal of `sizes`."""
        (i, j, factor), roots = self._triangle(), self._roots(sizes)
        entries = points / factor / roots[..., i] / roots[..., j]
        matrices = np.zeros((*points.shape[:-1], self._side, self._side))
        matrices[..., j, i] = np.clip(np.nan_to_num(entries, nan=-1), -1e100, 1e100)
        return matrices

    def contains(self, points: Floats, sizes: Floats, margin: Floats | float) -> Bools:
        least = np.linalg.eigvalsh(self._matrices(points, sizes))[..., :1]
        return np.asarray(least + margin >= 0)[..., 0]

    def distance(self, points: Floats, sizes: Floats) -> Floats:
        found: Floats = np.maximum(-np.linalg.eigvalsh(self._matrices(points, sizes))[..., 0], 0)
        return found

    def is_corner(self, points: Floats, sizes: Floats, tolerance: float) -> Bools:
        values = np.linalg.eigvalsh(self._matrices(points, sizes))
        return np.asarray((values <= math.sqrt(tolerance)).sum(axis=-1) > 1)

    def normal(self, points: Floats, sizes: Floats, tolerance: float) -> Floats:
        return self.tangents(points, sizes, 0 * points)

    def corner_normals(
        self, point: Floats, sizes: Floats, tolerance: float
    ) -> tuple[Floats, Cone | None]:
        """Describe the normals at a singular matrix, by a linear map and a smaller such cone.

        They are V Y Vᵀ, where Y is semidefinite and V is a basis of the matrix's null space.
        """
        values, vectors = np.linalg.eigh(self._matrices(point, sizes))
        null = vectors.T[values <= math.sqrt(tolerance)] / self._roots(sizes)
        small = Semidefinite(len(null) * (len(null) + 1) // 2)
        (i, j, factor), (p, q, own) = self._triangle(), small._triangle()
        products = null[p][:, i] * null[q][:, j] + null[q][:, i] * null[p][:, j]
        return products * factor * own[:, None] / 2, small

    def slack_limits(self, highest: Floats) -> tuple[Floats, Floats]:
        i, j, factor = self._triangle()
        limit = factor * self._outer(self._roots(highest))
        return np.where(i == j, 0, -limit), np.where(i == j, np.inf, limit)

    def balanced_levels(self, levels: Floats, filled: Floats, guessing: bool) -> Floats:
        return self._outer(self._roots(filled))

    def scaling_exponents(self) -> Floats:
        (i, j, _), diagonal = self._triangle(), self.first_tangents()
        return np.asarray((diagonal[i] + diagonal[j]) / 2)

    def scaling_factors(self, wanted: Floats) -> tuple[Floats, float]:
        return self._outer(power_of_two(self._roots(wanted))), 0.0

    def interior(self) -> Floats:
        i, j, _ = self._triangle()
        return np.where(i == j, 1.0, 0.0)

    def for_clarabel(self, clarabel: Any) -> Any:
        return clarabel.PSDTriangleConeT(self._side)

    def for_cvxpy(self, cp: Any, points: Any) -> Any:
        (i, j, factor), side, count = self._triangle(), self._side, points.shape[1]
        unpack = np.zeros((side, side, self.size))
        unpack[i, j, np.arange(self.size)] = unpack[j, i, np.arange(self.size)] = 1 / factor
        unpack_all = sp.kron(sp.eye_array(count), sp.csr_array(unpack.reshape(side**2, -1)))
        entries = unpack_all @ cp.vec(points, order="F")
        return cp.PSD(cp.reshape(entries, (count, side, side), order="C"))

    def first_tangents(self) -> Floats:
        return np.eye(self.size)[self.interior() > 0]

    def tangents(self, points: Floats, sizes: Floats, distances: Floats) -> Floats:
        vectors = np.linalg.eigh(self._matrices(points, sizes))[1][..., 0] / self._roots(sizes)
        return self._outer(vectors) * self._triangle()[2]
