"""Define the interface of the nonlinear cones, with a subclass for each kind of cone.

Arrays have a cone's rows on their last axis, and any copies or profiles before it. A *point* is a
value of the slack s = b − A x on those rows, and its `sizes` give the scale against which each
coordinate is judged.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kkt_auction.cones.terms import Function
from kkt_auction.support.arrays import Bools, Floats, Ints

LARGEST_EXPONENT = 200.0  # keeps exp() finite
_DISTANCES = (-53.0, 1.0)  # distances are sought between these powers of two
_HALVINGS = 9  # bisection steps: a few percent is all the accuracy that a residual needs


class Boundary(NamedTuple):
    """The value, gradient and Hessian at a point of a concave h for which h(s) ≥ 0 on the cone.

    `height` is h(s). The Hessian is in factored form:  −∇²h = Σ_k weights_k v_k v_kᵀ.
    """

    height: Floats
    gradient: Floats
    weights: Floats
    entries: Floats  # the nonzeros of the vectors v_k, at the places in `SmoothCone.pattern`


class Term(NamedTuple):
    """A smooth term c·f(s / divisor) of a cost, where s is the slack of one row of a cone."""

    function: Function
    c: float
    row: int
    divisor: float = 1.0


@dataclass(frozen=True)
class Cone(ABC):
    """A nonlinear convex cone, with the operations that solvers, scaling and checks need of it."""

    size: int  # the number of its rows
    exponents: tuple[float, ...] = ()
    #: Whether all its rows must be scaled by the same factor.
    has_one_unit: ClassVar[bool] = False

    @property
    def roles(self) -> range | list[int]:
        """A label for each row, such that swapping rows with equal labels preserves the cone."""
        return range(self.size)

    # For checking an answer

    @abstractmethod
    def contains(self, points: Floats, sizes: Floats, margin: Floats | float) -> Bools:
        """Test whether each point is in the cone, if its coordinates may move by `margin`·`sizes`.

        A negative margin requires the point to be that far inside.
        """

    def distance(self, points: Floats, sizes: Floats) -> Floats:
        """Compute each point's relative distance from the cone, as the least margin for `contains`.

        The default is a bisection on the logarithm of the margin. The result does not depend on
        units.
        """
        high = np.full(points.shape[:-1], 2.0 ** _DISTANCES[1])
        for halving in range(1, _HALVINGS + 1):
            middle = high * 2.0 ** ((_DISTANCES[0] - _DISTANCES[1]) / 2**halving)
            high = np.where(self.contains(points, sizes, middle[..., None]), middle, high)
        return high

    def dual_distance(self, points: Floats, sizes: Floats) -> Floats:
        """Compute each point's relative distance from the dual cone.

        Each dual cone here is a linear image of the cone itself. The default is for a self-dual
        one.
        """
        return self.distance(points, sizes)

    # For the ranges of prices. A coordinate within `tolerance` of its size counts as 0.

    @abstractmethod
    def is_corner(self, points: Floats, sizes: Floats, tolerance: float) -> Bools:
        """Test whether the boundary has more than one normal direction at each point."""

    @abstractmethod
    def normal(self, points: Floats, sizes: Floats, tolerance: float) -> Floats:
        """Compute the inward normal at each point, which must be on the boundary and no corner."""

    @abstractmethod
    def corner_normals(
        self, point: Floats, sizes: Floats, tolerance: float
    ) -> tuple[Floats, Cone | None]:
        """Describe the inward normals at one corner, by a matrix B and a cone.

        The normals are the vectors y B for y in that cone, or for y ≥ 0 if it is None.
        """

    # For bound propagation and scaling

    def vanishing(self, highest: Floats) -> Bools | None:
        """Find the rows that are forced to 0 when another row's upper bound in `highest` is 0.

        The cone then reduces to linear constraints: the marked rows are 0, and the others at least
        0. Returns None if there is no such reduction.
        """
        return None

    @abstractmethod
    def slack_limits(self, highest: Floats) -> tuple[Floats, Floats]:
        """Compute the lower and upper bound on each row, given the upper bounds `highest`."""

    @abstractmethod
    def balanced_levels(self, levels: Floats, filled: Floats, guessing: bool) -> Floats:
        """Estimate the scale of each row from the scales `levels` of the cone's other rows.

        A level of 0 is unknown, and `filled` has a positive substitute for it. Without `guessing`,
        a cone may return 0 where the known levels do not determine the others.
        """

    @abstractmethod
    def scaling_exponents(self) -> Floats:
        """Return a matrix M such that scaling the rows by 2^(M e) preserves the cone, for any e."""

    @abstractmethod
    def scaling_factors(self, wanted: Floats) -> tuple[Floats, Floats | float]:
        """Find a scaling of the rows that preserves the cone, with factors close to those `wanted`.

        Returns the factors, and a multiple of the second row that must be added to the first. That
        multiple is 0 except for the exponential cone.
        """

    # For solvers, which see only scaled forms

    @abstractmethod
    def interior(self) -> Floats:
        """Return a point well inside the cone."""

    @abstractmethod
    def for_clarabel(self, clarabel: Any) -> Any:
        """Return this cone as an object of the `clarabel` module, which the caller imports."""

    @abstractmethod
    def for_cvxpy(self, cp: Any, points: Any) -> Any:
        """Return the cvxpy constraint that each column of `points` is in the cone."""

    @abstractmethod
    def first_tangents(self) -> Floats:
        """Return a few y in the dual cone, whose cuts y·s ≥ 0 start an outer approximation."""

    @abstractmethod
    def tangents(self, points: Floats, sizes: Floats, distances: Floats) -> Floats:
        """Compute, for each point outside the cone, a separating vector y of the dual cone.

        The cut y·s ≥ 0 holds on the cone and excludes the point. `distances` come from `distance`.
        """

    def cost_terms(self, row: int, price: float, constants: Floats) -> list[Term] | None:
        """Recover the smooth function for which one `row` of the cone is an epigraph variable.

        Returns terms that sum to `price` times that row at an optimum, or None if there are none.
        `constants` holds the value of each row that has no variable, and NaN for the others.
        """
        return None


class SmoothCone(Cone):
    """A cone given by h(s) ≥ 0 for a smooth concave h, so that Newton's method applies."""

    @property
    @abstractmethod
    def positive_rows(self) -> slice:
        """The rows that must be positive for h to be defined."""

    @abstractmethod
    def boundary(self, s: Floats) -> Boundary: ...

    @abstractmethod
    def pattern(self) -> tuple[Ints, Ints]:
        """Return the sparsity pattern of `Boundary.entries`: each entry's vector k, and its row."""


def raised(points: Floats, sizes: Floats, distances: Floats) -> Floats:
    """Move each coordinate up by `distances` times its size, and keep it strictly positive."""
    return np.maximum(points + distances * sizes, np.finfo(float).eps * sizes)
