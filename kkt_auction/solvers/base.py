"""The interface of all solvers: find the allocation that maximises w·a − C, and its prices.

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
# the typical number of solves that bisection needs to find the steps of a winner's share
SOLVES_PER_SEARCH = 4
_fallbacks: ContextVar[list[int]] = ContextVar("fallbacks")


@dataclass(frozen=True)
class Effort:
    """Estimates of a maximiser's running time, and the batch size that follows from them.

    They come from formulas and not from a clock, so that limits on work are repeatable.
    """

    seconds: float  # the time of one solve
    warm_seconds: float  # the time of one solve that starts from the answer to a similar profile
    search_seconds: float  # the time to find the steps of one bidder's share
    batch: int  # how many profiles to solve at a time
    threaded: bool  # whether a solve releases the interpreter's lock, so that threads help

    @staticmethod
    def of(
        n: int,
        seconds: float,
        warm: float | None = None,
        search: float | None = None,
        threaded: bool = True,
    ) -> Effort:
        """Build the estimates for `n` bidders from the time of one solve, with defaults."""
        warm = seconds if warm is None else warm
        batch = max(1, min(int(limits.BATCH_SECONDS / seconds), limits.BATCH_ENTRIES // n))
        return Effort(seconds, warm, search or SOLVES_PER_SEARCH * warm, batch, threaded)


class Maximiser(ABC):
    """A method that maximises w·a − C over one domain, for a batch of weight vectors w.

    Weights have shape (profiles, n), and each answer depends on its own row alone. The primal
    solution x holds the allocation a, followed by the domain's auxiliary variables. The dual
    solution z has a multiplier for each row of `form`.

    Maximisers hold arrays only, so they can be pickled and shared between threads.
    """

    n: int
    #: The constraints that x and z refer to, in the user's own units.
    form: ConeForm
    #: The cost C that is subtracted from w·a, if there is one.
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
    #: Under a smooth cost, the optimal x at typical weights.
    typical: Floats | None = None
    #: Does it use branch and bound, whose running time no formula predicts?
    searches: bool = False

    @abstractmethod
    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the optimal x and the multipliers z of the form's rows, a row for each profile."""

    def allocate(self, weights: Floats) -> Floats:
        """Return the optimal allocations, which are the first n entries of each x."""
        return self.solve(weights)[0][:, : self.n]

    def optimum(self, weights: Floats) -> Floats:
        """Return the optimal x at each profile, without the multipliers."""
        parts = batches(self, max(len(weights), 1), with_rows=True)
        return np.vstack([self.solve(weights[part])[0] for part in parts])

    def warm_solver(self) -> Callable[[Floats], tuple[Floats, Floats]]:
        """Return a function like `solve` that may start from its previous answers.

        Where the optimal multipliers are not unique, it may return other ones than `solve` does.
        """
        return self.solve

    def price_ranges(self, weights: Floats) -> Floats | None:
        """Return the lowest and highest optimal prices, or None if no formula gives them.

        The shape is (2, profiles, prices). The weight of a bidder who abstains is −∞.
        """
        return None

    def with_ranks(self, ranks: Ranks) -> Self:
        """Return a copy of this ranking maximiser with other ranks, such as another tie rule."""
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
        """The checker that measures the KKT residuals of answers, in the user's units."""
        return Checker(self.form)

    @cached_property
    def scaling(self) -> Scaling:
        """The constraints, rescaled so that their coefficients suit a numerical solver."""
        return scaled(self.form, np.ones(self.form.width), trim=False)

    @property
    def general(self) -> Maximiser:
        """A maximiser for the same domain that uses no special structure of its constraints.

        It is the quickest way to get multipliers. Most maximisers return themselves.
        """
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
        """The scale of each variable, which is roughly the largest value that it takes."""
        return self.scaling.units

    @property
    def unit(self) -> Floats:
        """The scale of each bidder's allocation, which is roughly the most that it can get."""
        return np.ones(self.n)

    @property
    def least_units(self) -> Floats:
        """A cautiously small scale for each allocation, for telling a small allocation from 0."""
        return self.unit


class ScaledMaximiser(Maximiser):
    """A maximiser that solves a rescaled problem, and checks each answer in the user's units."""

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
    """A maximiser that shares ties, and can also draw the shared allocation as a lottery.

    Maximisers that do not share ties need no lottery on a linear domain: they return vertices.
    """

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        """Draw a random optimal vertex x for each profile, whose mean is the shared optimum."""


def allocation_and_cost(maximiser: Maximiser, weights: Floats) -> tuple[Floats, Floats | None]:
    """Return the optimal allocations, and the cost C at each profile's optimum.

    The cost is None if the maximiser has no cost terms. Costs per unit are part of the weights.
    """
    if not maximiser.costs:
        return maximiser.allocate(weights), None
    x = maximiser.optimum(weights)
    return x[:, : maximiser.n], maximiser.costs.total(x)


def linear_objective(maximiser: Maximiser, weights: Floats) -> Floats:
    """Build the objective of a linear program over x from each profile of weights.

    If there are costs, the weights are followed by minus the linear costs of the auxiliary
    variables. Otherwise the weights are returned as they are.
    """
    if not maximiser.costs:
        return weights
    return np.hstack([weights, np.tile(-maximiser.costs.linear[maximiser.n :], (len(weights), 1))])


def lowest_served(maximiser: Maximiser) -> float:
    """Return a weight below which a bidder gets nothing, or −∞ if none is known."""
    if maximiser.ranks:
        return maximiser.ranks.lowest
    return 0 if maximiser.downward_closed else -np.inf


def batches(maximiser: Maximiser, count: int, with_rows: bool = False) -> Iterator[slice]:
    """Split `count` profiles into slices of the maximiser's batch size.

    With `with_rows`, the slices are also small enough to hold a multiplier for every row.
    """
    size = maximiser.effort.batch
    size = min(size, fitting_profiles(maximiser.form)) if with_rows else size
    return (slice(start, start + size) for start in range(0, count, size))


def fitting_profiles(form: ConeForm) -> int:
    """How many profiles fit in memory at a time, with all their variables and multipliers."""
    return max(1, 8 * limits.BATCH_ENTRIES // int(sum(form.A.shape)))


@contextmanager
def counting_fallbacks() -> Iterator[list[int]]:
    """Yield a list that collects the counts that this thread reports to `fell_back`."""
    counts: list[int] = []
    token = _fallbacks.set(counts)
    try:
        yield counts
    finally:
        _fallbacks.reset(token)


def fell_back(solves: int) -> None:
    """Record that one of our compiled kernels has handed this many solves to a library solver."""
    _fallbacks.get([]).append(solves)


def require_multipliers(maximiser: Maximiser) -> None:
    """Raise `NoMultipliersError`, with the reason, if the maximiser gives no multipliers."""
    if maximiser.no_multipliers:
        raise NoMultipliersError(maximiser.no_multipliers)


def fallback_scalings(form: ConeForm, first: Scaling) -> Iterator[Scaling]:
    """Yield the scalings of a form to try in turn, each closer to what the user wrote.

    They are `first`, the same scales with no noise or loose bound dropped, and no scaling.
    """
    yield first
    yield scaled(form, first.units, trim=False)
    yield unscaled(form)


def failure(solver: str, weights: Floats) -> SolverError:
    """Build the error that says that no answer of `solver` at these weights passed the checks."""
    shown = np.array2string(weights, threshold=12, max_line_width=200)
    return SolverError(f"No answer from {solver} passed our checks at weights {shown}. {OUR_LIMIT}")


def is_packing(form: ConeForm) -> bool:
    """Test whether the form is A a ≤ b with A ≥ 0, which makes the domain downward closed."""
    plain = not form.cones and not form.equalities and form.width == form.n
    return plain and bool((form.A.data >= 0).all())
