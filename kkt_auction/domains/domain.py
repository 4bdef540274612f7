"""A set of feasible allocations, compiled once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kkt_auction.cones.form import ConeForm, intersect, linear_form
from kkt_auction.networks.graph import Network
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.choose import choose_maximiser
from kkt_auction.support.arrays import Floats, as_count, as_floats, counted
from kkt_auction.support.errors import InputError
from kkt_auction.support.plain_text import prints_anywhere

_WHOLE = ", indivisible"


@prints_anywhere
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Domain:
    """The allocations a ≥ 0 of `n` bidders that satisfy some convex constraints.

    Parameters
    ----------
    n
        The number of bidders.
    constraints
        Takes the cvxpy variable `a` and returns a dict of named constraints, or a list of them.
        It is called once, and may create variables of its own.
    """

    n: int
    description: str
    # Rows that still need a maximiser chosen for them, or a maximiser made for its own rows.
    _source: ConeForm | Maximiser
    _network: Network | None = None

    def __init__(self, n: int, constraints: Callable[[Any], Any]) -> None:
        n = as_count(n, "n, the number of bidders,")
        if not callable(constraints):
            raise InputError(
                'constraints must be a function of a, such as lambda a: {"supply": cp.sum(a) <= 1}.'
            )
        from kkt_auction.cones.compiler import compile_domain

        form = compile_domain(n, constraints)
        vars(self).update(n=n, description=", ".join(form.named), _source=form)

    @staticmethod
    def linear(G: Any, b: ArrayLike) -> Domain:
        """G a ≤ b, under the name "rows". G may be dense or sparse, and is kept as written."""
        if sp.issparse(G) and G.ndim == 2:
            matrix = sp.csr_array(G, copy=True)
            matrix.data = as_floats(matrix.data, "G")
        else:
            matrix = as_floats(G, "G", ndim=2)
        bound = np.atleast_1d(as_floats(b, "b", finite=False))
        height, n = matrix.shape
        if bound.shape != (height,) or not height * n:
            raise InputError(
                f"G has shape {matrix.shape} and b has shape {bound.shape}. Give G a column for "
                "each bidder and at least one row, and b an entry for each row."
            )
        if np.isneginf(bound).any():
            raise InputError(f"b[{bound.argmin()}] is -inf, which nothing can meet. Raise it.")
        return built(linear_form(n, [("rows", matrix, bound)]), counted(height, "linear row"))

    def __and__(self, other: Domain) -> Domain:
        """The allocations feasible in both. A constraint name used twice becomes `name_2`."""
        if not isinstance(other, Domain):
            return NotImplemented
        if other.n != self.n:
            raise InputError(
                f"Cannot intersect a domain of {self.n} bidders with one of {other.n}. "
                "Build both for the same bidders."
            )
        return built(intersect(self.form, other.form), f"{self.description} & {other.description}")

    def indivisible(self) -> Domain:
        """The same domain with whole allocations only."""
        source, description = self._source, f"{self.description.removesuffix(_WHOLE)}{_WHOLE}"
        twin = None if isinstance(source, ConeForm) else source.whole()
        return built(twin or self.form.with_whole_allocation(), description)

    def divisible(self) -> Domain:
        """The same domain with every integer and boolean variable free to take fractions."""
        if not self.is_indivisible:
            return self
        return built(self._source.relaxed(), self.description.removesuffix(_WHOLE))

    @property
    def is_indivisible(self) -> bool:
        """Must some variable be whole?"""
        source = self._source
        return (
            bool(source.integer.any())
            if isinstance(source, ConeForm)
            else source.relaxed() is not source
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The names under which prices are reported."""
        source = self._source
        return tuple((source if isinstance(source, ConeForm) else source.form).named)

    # The next four serve the rest of the package, and are not part of the public interface.

    @property
    def form(self) -> ConeForm:
        """The rows as they were written."""
        return self._source if isinstance(self._source, ConeForm) else self._source.written

    @cached_property
    def maximiser(self) -> Maximiser:
        """Chosen on first use, since a domain may be unbounded until it is intersected."""
        source = self._source
        return choose_maximiser(source) if isinstance(source, ConeForm) else source

    @property
    def network(self) -> Network | None:
        """The network, if flow on it is all that the domain is."""
        return self._network

    @property
    def polymatroid_rates(self) -> Floats | None:
        source = self._source.relaxed()
        return None if isinstance(source, ConeForm) or not source.polymatroid else source.rates

    def __repr__(self) -> str:
        return f"<Domain of {self.n:,} bidders: {self.description}>"


def built(source: ConeForm | Maximiser, description: str, network: Network | None = None) -> Domain:
    """A domain from rows that need no compiling."""
    domain = object.__new__(Domain)
    vars(domain).update(n=source.n, description=description, _source=source, _network=network)
    return domain
