"""The one question that is asked of a domain: which allocation maximises w·a − C, at what prices?

`Maximiser` is what every method offers. What only some can do is a protocol, beside its user.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self, runtime_checkable

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling, scaled, unscaled
from kkt_auction.cones.symmetry import Symmetry
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.ranking import Margins, Ranks
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.errors import NoMultipliersError, SolverError

WHOLE_VARIABLES = (
    "A domain with whole variables has no multipliers. Solve the divisible domain to see prices."
)
OUR_LIMIT = (
    "This is a limit of our numerical methods, and need not be a fault in the domain. Stating it "
    "in units that keep its numbers nearer to 1 may get round it."
)
SOLVES_PER_SEARCH = 4  # to find the steps of a winner's share by bisection, typically
_fallbacks: ContextVar[list[int]] = ContextVar("fallbacks")


@dataclass(frozen=True)
class Effort:
    """Rough costs. They come from formulas and not from a clock, so that limits are repeatable."""

    seconds: float  # of one solve
    warm_seconds: float  # the same, where each profile differs little from the one before
    search_seconds: float  # of finding the steps of one bidder's share
    batch: int  # how many profiles to solve at a time
    threaded: bool  # does it release the interpreter's lock, so that threads help?

    @staticmethod
    def of(
        n: int,
        seconds: float,
        warm: float | None = None,
        search: float | None = None,
        threaded: bool = True,
    ) -> Effort:
        warm = seconds if warm is None else warm
        batch = max(1, min(int(limits.BATCH_SECONDS / seconds), limits.BATCH_ENTRIES // n))
        return Effort(seconds, warm, search or SOLVES_PER_SEARCH * warm, batch, threaded)


class Maximiser(ABC):
    """Answers for a batch of weights, one row per profile. The answer depends on w alone.

    Maximisers hold arrays only, so they can be pickled and shared between threads.
    """

    n: int
    #: The constraints that x and z refer to, in the user's own units.
    form: ConeForm
    #: What is subtracted from w·a, if anything.
    costs: CostTerms | None = None
    #: A key of `choose.METHODS`.
    method: str
    effort: Effort
    #: The relative accuracy that its answers are held to.
    tolerance: float = 1e-9
    #: Is it known that lowering an allocation always keeps it feasible?
    downward_closed: bool = False
    #: May its answers lie off the vertices, and change continuously with the weights?
    curved: bool = False
    #: Was it asked for by the library's name, so that no kernel of ours may run?
    library_only: bool = False
    #: Why there are no multipliers, if there are none.
    no_multipliers: str | None = None
    #: If the domain is a ranking, what each rank gets.
    ranks: Ranks | None = None
    #: Under a smooth cost, a point that is typical of the optima.
    typical: Floats | None = None
    #: Does it search by branch and bound, whose time no formula foretells?
    searches: bool = False

    @abstractmethod
    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        """The optimal x, and the multipliers z of the form's rows."""

    def allocate(self, weights: Floats) -> Floats:
        """The first n entries of x."""
        return self.solve(weights)[0][:, : self.n]

    def optimum(self, weights: Floats) -> Floats:
        """x without z."""
        parts = batches(self, max(len(weights), 1), with_rows=True)
        return np.vstack([self.solve(weights[part])[0] for part in parts])

    def warm_solver(self) -> Callable[[Floats], tuple[Floats, Floats]]:
        """Like `solve`, but free to return any optimal multipliers if a warm start is quicker."""
        return self.solve

    def price_ranges(self, weights: Floats) -> Floats | None:
        """The lowest and highest optimal prices, as (2, profiles, prices), if a formula gives them.

        The weight of a bidder who abstains is −∞.
        """
        return None

    def with_ranks(self, ranks: Ranks) -> Self:
        """The same ranking domain under another tie rule."""
        twin = copy(self)
        twin.rank_by(ranks)
        return twin

    def rank_by(self, ranks: Ranks) -> None:
        """Set the ranks of a maximiser that is being built, and all that follows from them."""
        self.ranks, self.downward_closed, self.shares_ties = ranks, ranks.optional, ranks.shared
        self.effort = Effort.of(self.n, (1e-7 + 5e-8 * self.n) * (1 + ranks.shared))

    @cached_property
    def margins(self) -> Margins | None:
        """On a ranking domain, how its prices follow from the sorted weights, if that is known."""
        return None

    @cached_property
    def full_form(self) -> ConeForm:
        """All the constraints written out, of which `form` may hold only those with a price."""
        return self.form

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.form)

    @cached_property
    def scaling(self) -> Scaling:
        """The constraints in units that suit a solver."""
        return scaled(self.form, np.ones(self.form.width), trim=False)

    @property
    def general(self) -> Maximiser:
        """The method that looks for no structure in the rows. It is quickest for multipliers."""
        return self

    @cached_property
    def shares_ties(self) -> bool:
        """Does permuting `interchangeable` bidders' weights just permute the allocation?"""
        return self.curved

    @cached_property
    def interchangeable(self) -> list[Ints]:
        """The classes of bidders that the domain treats alike."""
        return Symmetry(self.form, self.costs).classes

    @property
    def column_units(self) -> Floats:
        """By variable, about how far it can go."""
        return self.scaling.units

    @property
    def unit(self) -> Floats:
        """By bidder, about how far it can go."""
        return np.ones(self.n)

    @property
    def least_units(self) -> Floats:
        """By bidder, a unit that is not too large, for telling a small allocation from none."""
        return self.unit


class ScaledMaximiser(Maximiser):
    """Solves in units of its own, and has each answer checked in the user's."""

    def __init__(self, checker: Checker, scaling: Scaling) -> None:
        self.n, self.form = checker.form.n, checker.form
        self.checker, self.scaling, self.costs = checker, scaling, checker.costs

    @property
    def unit(self) -> Floats:
        return self.scaling.unit

    @property
    def least_units(self) -> Floats:
        return np.minimum(self.unit, self.checker.sizes)


@runtime_checkable
class Draws(Protocol):
    """A maximiser that shares ties. The others' answers are vertices already."""

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        """For each profile, an optimal x at a vertex, whose mean is the usual answer."""


def allocation_and_cost(maximiser: Maximiser, weights: Floats) -> tuple[Floats, Floats | None]:
    """With the cost at each profile, if there is one besides that per unit."""
    if not maximiser.costs:
        return maximiser.allocate(weights), None
    x = maximiser.optimum(weights)
    return x[:, : maximiser.n], maximiser.costs.total(x)


def linear_objective(maximiser: Maximiser, weights: Floats) -> Floats:
    """The weights, and then minus any linear costs of the domain's own variables."""
    if not maximiser.costs:
        return weights
    return np.hstack([weights, np.tile(-maximiser.costs.linear[maximiser.n :], (len(weights), 1))])


def lowest_served(maximiser: Maximiser) -> float:
    """No lower weight wins anything."""
    if maximiser.ranks:
        return maximiser.ranks.lowest
    return 0 if maximiser.downward_closed else -np.inf


def batches(maximiser: Maximiser, count: int, with_rows: bool = False) -> Iterator[slice]:
    """Slices of `count` profiles; smaller ones if every row gets a multiplier."""
    size = maximiser.effort.batch
    size = min(size, fitting_profiles(maximiser.form)) if with_rows else size
    return (slice(start, start + size) for start in range(0, count, size))


def fitting_profiles(form: ConeForm) -> int:
    """How many profiles fit in memory at a time, with all their variables and multipliers."""
    return max(1, 8 * limits.BATCH_ENTRIES // int(sum(form.A.shape)))


@contextmanager
def counting_fallbacks() -> Iterator[list[int]]:
    """Collects what `fell_back` is told on this thread."""
    counts: list[int] = []
    token = _fallbacks.set(counts)
    try:
        yield counts
    finally:
        _fallbacks.reset(token)


def fell_back(solves: int) -> None:
    """A kernel of ours has left this many solves to the library."""
    _fallbacks.get([]).append(solves)


def require_multipliers(maximiser: Maximiser) -> None:
    if maximiser.no_multipliers:
        raise NoMultipliersError(maximiser.no_multipliers)


def fallback_scalings(form: ConeForm, first: Scaling) -> Iterator[Scaling]:
    """Ways to put a form to a solver, each trusting our own judgement less than the last."""
    yield first
    yield scaled(form, first.units, trim=False)
    yield unscaled(form)


def failure(solver: str, weights: Floats) -> SolverError:
    shown = np.array2string(weights, threshold=12, max_line_width=200)
    return SolverError(f"No answer from {solver} passed our checks at weights {shown}. {OUR_LIMIT}")


def is_packing(form: ConeForm) -> bool:
    """Only inequalities with non-negative coefficients on a, so downward closed."""
    plain = not form.cones and not form.equalities and form.width == form.n
    return plain and bool((form.A.data >= 0).all())
