"""Evaluate and differentiate a cost of the form  C(x) = linear·x + Σ_k c_k f_k(u_k).

Each f_k is a smooth function of one argument u_k = L_k·x + d_k, and each term is convex. Solvers
and the certificate work with its true gradient. `linear` is 0 on the allocation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import LAST_BITS

_TINY = 1e-150  # keeps a power's derivatives finite at 0
#: The slope of u log u is held constant below this u, where its value is negligible.
_LEAST_ENTROPY = 1e-20


@dataclass(frozen=True)
class Function:
    """A smooth scalar function: |u|^p for p > 1, u^p for p < 1, exp u, log u, or u log u."""

    kind: Literal["power", "exp", "log", "entropy"]
    p: float = 0.0

    @property
    def needs_positive(self) -> bool:
        """Whether the function is defined only for u ≥ 0. Its slope is then unbounded at 0."""
        return self.kind != "exp" and self.p < 1

    def value(self, u: Floats) -> Any:
        if self.kind == "power":
            return np.abs(u) ** self.p
        if self.kind == "entropy":
            return u * np.log(np.maximum(u, _TINY))
        return np.exp(u) if self.kind == "exp" else np.log(u)

    def slope(self, u: Any) -> Any:
        """Evaluate the first derivative f′(u)."""
        if self.kind == "exp":
            return np.exp(u)
        if self.kind != "power":
            return 1 / u if self.kind == "log" else np.log(np.maximum(u, _LEAST_ENTROPY)) + 1
        if self.needs_positive:
            return self.p * u ** (self.p - 1)
        return self.p * u * (abs(u) + _TINY) ** (self.p - 2)

    def curvature(self, u: Any) -> Any:
        """Evaluate the second derivative f″(u)."""
        if self.kind == "power":
            return self.p * (self.p - 1) * (abs(u) + _TINY) ** (self.p - 2)
        if self.kind == "exp":
            return np.exp(u)
        return -1 / (u * u) if self.kind == "log" else 1 / np.maximum(u, _LEAST_ENTROPY)

    def argument(self, slope: Floats) -> Any:
        """Invert the derivative: find the u with f′(u) = `slope`, or NaN if there is none."""
        if self.kind == "exp":
            return np.log(slope)
        if self.kind == "entropy":
            return np.exp(slope - 1)
        ratio = slope / self.p if self.kind == "power" else slope
        u = np.sign(ratio) * np.abs(ratio) ** (1 / (self.p - 1))
        return np.where(u > 0, u, np.nan) if self.needs_positive else u


SQUARE, EXP = Function("power", 2.0), Function("exp")


@dataclass(frozen=True, eq=False)
class CostTerms:
    """The convex cost  C(x) = linear·x + Σ_k c_k f_k(L_k·x + d_k),  with the f_k in `functions`.

    The methods take points x of shape (profiles, width), or arguments u of shape (profiles, terms).
    """

    linear: Floats
    L: Sparse
    d: Floats
    c: Floats
    functions: tuple[Function, ...]

    @staticmethod
    def of_linear(linear: Floats) -> CostTerms:
        """Build the cost linear·x, which has no smooth terms."""
        return CostTerms(linear, sp.csr_array((0, len(linear))), np.zeros(0), np.zeros(0), ())

    @property
    def is_curved(self) -> bool:
        return bool(self.functions)

    @cached_property
    def groups(self) -> dict[Function, Ints]:
        """The indices of the terms that use each distinct function."""
        found: dict[Function, list[int]] = {}
        for term, function in enumerate(self.functions):
            found.setdefault(function, []).append(term)
        return {function: np.array(terms) for function, terms in found.items()}

    def where(self, test: Callable[[Function], bool]) -> Bools:
        """Mark the terms whose function passes the test."""
        found = np.zeros(len(self.c), bool)
        for function, terms in self.groups.items():
            found[terms] = test(function)
        return found

    @cached_property
    def needs_positive(self) -> Bools:
        return self.where(lambda function: function.needs_positive)

    @cached_property
    def entries(self) -> Sparse:
        return abs(self.L)

    def take(self, terms: Bools) -> CostTerms:
        """Return the cost with the same linear part, and only the marked smooth terms."""
        functions = tuple(self.functions[k] for k in np.flatnonzero(terms))
        return CostTerms(self.linear, self.L[terms], self.d[terms], self.c[terms], functions)

    def then(self, change: Sparse) -> CostTerms:
        """Express the cost in new variables, where the old x is `change` @ new."""
        return replace(self, linear=self.linear @ change, L=sp.csr_array(self.L @ change))

    def __add__(self, other: CostTerms) -> CostTerms:
        return CostTerms(
            self.linear + other.linear,
            sp.csr_array(sp.vstack([self.L, other.L])),
            np.append(self.d, other.d),
            np.append(self.c, other.c),
            self.functions + other.functions,
        )

    def arguments(self, x: Floats) -> Floats:
        """Compute each term's argument u = L x + d, clipped at 0 if its function needs u ≥ 0."""
        u = x @ self.L.T + self.d
        found: Floats = np.where(self.needs_positive, np.maximum(u, 0), u)
        return found

    def argument_sizes(self, x: Floats) -> Floats:
        """Compute |L| |x| + |d|, the scale of each term's argument before any cancellation."""
        found: Floats = np.abs(x) @ self.entries.T + np.abs(self.d)
        return found

    def values(self, u: Floats) -> Floats:
        """Evaluate each term c_k f_k(u_k) at the arguments u."""
        return self.c * self._each(Function.value, u)

    def slopes(self, u: Floats) -> Floats:
        """Evaluate each term's first derivative c_k f_k′(u_k)."""
        return self.c * self._each(Function.slope, u)

    def curvatures(self, u: Floats) -> Floats:
        """Evaluate each term's second derivative c_k f_k″(u_k)."""
        return self.c * self._each(Function.curvature, u)

    def arguments_at(self, slopes: Floats) -> Floats:
        """Find the arguments at which the terms have these derivatives, or NaN if none do."""
        return self._each(Function.argument, slopes / self.c)

    def total(self, x: Floats) -> Floats:
        """Evaluate the cost C(x) at each profile."""
        linear = np.einsum("pi,i->p", x, self.linear)
        return np.asarray(linear + self.values(self.arguments(x)).sum(axis=1))

    @np.errstate(invalid="ignore")
    def gradient(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Compute ∇C(x), the sum of its terms' magnitudes, and an estimate of its rounding error.

        Each has the shape of x. The error is the change in the slopes when the arguments move by
        their own rounding error.
        """
        u = self.arguments(x)
        slopes = self.slopes(u)
        doubts = np.abs(self.slopes(u + LAST_BITS * self.argument_sizes(x)) - slopes)
        return (
            self.linear + slopes @ self.L,
            np.abs(self.linear) + np.abs(slopes) @ self.entries,
            doubts @ self.entries,
        )

    @np.errstate(all="ignore")
    def _each(self, method: Callable[[Function, Floats], Floats], u: Floats) -> Floats:
        found = np.empty_like(u)
        for function, terms in self.groups.items():
            found[..., terms] = method(function, u[..., terms])
        return found
