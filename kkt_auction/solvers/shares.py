"""Compute how a bidder's share changes with its own weight, while the other weights are fixed.

The optimal value is convex in w_i, and the share a_i is its slope. So the share rises with the
weight, and on a linear domain it is a step function. A method that reports the breakpoints saves
the search for payments most of its solves. A bidder who abstains has the weight −∞.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.bounds import extent
from kkt_auction.solvers.base import SOLVES_PER_SEARCH, Maximiser, batches
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, distinct_rows
from kkt_auction.support.tolerances import SOLVER_ZERO
from kkt_auction.support.work import run_chunks, thread_count

Allocate = Callable[[Floats], Floats]
#: Maps profile indices, bidders and their changed weights to shares, as `shares_at` does.
ShareQuery = Callable[[Ints, Ints, Floats], Floats]
#: Takes profile indices, bidders, and for each such bid a sequence of own weights that leads away
#: from its actual weight. Returns each bid's shares at those weights, or None for a bid whose
#: shares must be found by a `ShareQuery`.
Walk = Callable[[Ints, Ints, Sequence[Floats]], list[Floats | None]]
#: Takes profile indices, bidders, and a lower own weight for each such bid. Returns the share at
#: that weight, and how much more the others' w·a less the cost is there than at the actual weight.
Displace = Callable[[Ints, Ints, Floats], tuple[Floats, Floats]]


class Ranging(NamedTuple):
    """Optimal shares, each with an interval of the bidder's own weight over which it is constant.

    This is the cost ranging of linear programming. A share holds at the weight for which it was
    solved, and strictly between `low` and `high`. Those are None if the method does no ranging.
    """

    share: Floats
    low: Floats | None = None
    high: Floats | None = None


@dataclass(frozen=True, eq=False)
class ShareCurves:
    """Each bidder's share as a function of its own weight, around a batch of profiles."""

    here: Ranging  # the shares at the given weights, with shape (profiles, bidders)
    #: Makes a query with a warm start of its own, so that each thread can have one.
    make_query: Callable[[], ShareQuery]
    threaded: bool = False
    #: The smallest number of bids for which a separate query is worth making.
    group: int = 1
    #: A parametric method that finds all of a bid's shares faster than bisection, if there is one.
    walk: Walk | None = None
    #: The fewest levels of one bid for which `walk` is faster.
    walk_levels: int = 1
    #: What a bidder takes from the others by its weight. `share_curves` always sets it.
    displace: Displace | None = None


@runtime_checkable
class Parametric(Protocol):
    """A maximiser that finds share curves by cost ranging or by a parametric method."""

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves | None:
        """Solve a batch, and trace each share in its own weight. None means: use bisection."""


@runtime_checkable
class Sorts(Protocol):
    """An object that finds shares by sorting: the ranks of a ranking domain, or a merit order."""

    def shares_at(self, weights: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        """Return what `bidders[q]` gets at `weights[profiles[q]]` if its weight is `own[q]`."""


@runtime_checkable
class WarmStarted(Protocol):
    """A maximiser that solves faster when it starts from the answer to similar weights."""

    def warm_allocator(self) -> Allocate:
        """Return a function like `allocate` that may start each batch where the last one ended."""


def sorter(maximiser: Maximiser) -> Sorts | None:
    """Return the object that finds this maximiser's shares by sorting, or None if it has none."""
    return maximiser.ranks or (maximiser if isinstance(maximiser, Sorts) else None)


def share_curves(maximiser: Maximiser, weights: Floats, finite: Floats) -> ShareCurves:
    """Solve a batch of profiles, and return the shares with a way to query them at other weights.

    `weights` is −∞ for bidders who abstain, and `finite` is the same batch after `penalised`.
    """
    curves = maximiser.curves(weights, finite) if isinstance(maximiser, Parametric) else None
    if curves is None:
        here, query = Ranging(maximiser.allocate(finite)), partial(shares_at, maximiser, weights)
        # Each round of a search among ranks sorts all the weights, however few bids it asks about.
        group = weights.size if sorter(maximiser) else maximiser.effort.batch // SOLVES_PER_SEARCH
        curves = ShareCurves(here, lambda: query, group=group)
    if curves.displace:
        return curves
    method = maximiser.ranks.displace if maximiser.ranks else partial(displaced, maximiser)
    return replace(curves, displace=partial(method, weights, curves.here.share))


def displaced(
    maximiser: Maximiser,
    weights: Floats,
    shares: Floats,
    profiles: Ints,
    bidders: Ints,
    own: Floats,
) -> tuple[Floats, Floats]:
    """Answer a `Displace` by one solve for each bid. `shares` is the allocation at `weights`.

    Both answers are NaN where those who abstain cannot be left out.
    """
    found, asked = np.full((2, len(own)), np.nan), np.unique(profiles)
    costs = np.zeros(len(weights))
    if maximiser.costs:
        costs[asked] = awards_at(maximiser, weights[asked])[1]
    size = max(1, limits.BATCH_ENTRIES // maximiser.form.width)
    for part in (slice(start, start + size) for start in range(0, len(own), size)):
        changed, rows = weights[profiles[part]], profiles[part]
        place = np.arange(len(changed)), bidders[part]
        changed[place] = own[part]
        first, copy = distinct_rows(changed)
        allocation, cost = (part[copy] for part in awards_at(maximiser, changed[first]))
        changed[place] = 0
        # Differences come first, so that a huge weight whose share stays adds no rounding error.
        gains = np.where(np.isfinite(changed), changed, 0) * (allocation - shares[rows])
        found[:, part] = allocation[place], gains.sum(axis=1) - (cost - costs[rows])
    return found[0], found[1]


def awards_at(maximiser: Maximiser, weights: Floats) -> tuple[Floats, Floats]:
    """Return the allocation and its cost at weights that are −∞ for those who abstain.

    The cost is without its part per unit. A row is NaN if its abstainers cannot be left out.
    """
    finite = penalised(maximiser, weights)
    possible = np.flatnonzero(~np.isnan(finite[:, 0]))
    allocation, cost = np.full(weights.shape, np.nan), np.full(len(weights), np.nan)
    for rows in (possible[part] for part in batches(maximiser, len(possible))):
        if maximiser.costs:
            x = without_abstainers(maximiser, weights[rows], maximiser.optimum(finite[rows]))
            allocation[rows], cost[rows] = x[:, : maximiser.n], maximiser.costs.total(x)
        else:
            allocation[rows], cost[rows] = maximiser.allocate(finite[rows]), 0
    return allocation * np.isfinite(weights), cost


def without_abstainers(maximiser: Maximiser, weights: Floats, x: Floats) -> Floats:
    """Set to exactly 0 the shares of those who abstain, and the variables that this forces to 0.

    A curved solver leaves them just above 0, where a benefit such as √a is still far from 0.
    """
    form = maximiser.form
    if not maximiser.costs or not maximiser.curved:
        return x
    patterns, place = np.unique(np.isneginf(weights), axis=0, return_inverse=True)
    for number, absent in enumerate(patterns):
        if absent.any():
            held = sp.eye_array(form.n, form.width, format="csr")[absent]
            above, below = extent(form.with_rows(held, np.zeros(absent.sum())))
            rows = place.ravel() == number
            x[rows] = np.clip(x[rows], -below, above)
    return x


def shares_at(
    maximiser: Maximiser, weights: Floats, profiles: Ints, bidders: Ints, own: Floats
) -> Floats:
    """Return what `bidders[q]` gets at `weights[profiles[q]]` if its weight becomes `own[q]`.

    The answer is NaN where no feasible allocation gives nothing to the bidders who abstain.
    """
    if not len(own):
        return np.zeros(0)
    if sorts := sorter(maximiser):
        return sorts.shares_at(weights, profiles, bidders, own)
    if isinstance(maximiser, WarmStarted):
        return shares_by(maximiser, maximiser.warm_allocator(), weights, profiles, bidders, own)
    solve = partial(shares_by, maximiser, maximiser.allocate, weights)
    if not maximiser.curved or len(own) * maximiser.effort.seconds < limits.SHARED_SECONDS:
        return solve(profiles, bidders, own)
    # No answer depends on its batch, so the batch size may depend on the number of threads.
    size = min(maximiser.effort.batch, -(-len(own) // thread_count()))

    def work(start: int) -> Floats:
        part = slice(start, start + size)
        return solve(profiles[part], bidders[part], own[part])

    return np.concatenate([*run_chunks(work, range(0, len(own), size), "Solving", True)])


def shares_by(
    maximiser: Maximiser,
    allocate: Allocate,
    weights: Floats,
    profiles: Ints,
    bidders: Ints,
    own: Floats,
) -> Floats:
    """Compute `shares_at` by solving each changed profile with `allocate`, a batch at a time."""
    shares, size = np.empty(len(own)), maximiser.effort.batch
    if isinstance(maximiser, WarmStarted):  # warm solves are quick, so only memory limits a batch
        size = max(size, limits.BATCH_ENTRIES // sum(maximiser.form.A.shape))
    for part in (slice(start, start + size) for start in range(0, len(own), size)):
        changed = weights[profiles[part]]
        place = (np.arange(len(changed)), bidders[part])
        changed[place] = own[part]
        changed = penalised(maximiser, changed)
        possible = ~np.isnan(changed[:, 0])
        changed[possible] = allocate(changed[possible])
        shares[part] = changed[place]
    return shares


def penalty_rounds(maximiser: Maximiser) -> int:
    """Return how many times `penalised` may multiply its penalty by 16 before it gives up."""
    if not maximiser.curved:
        return 16
    # Where a_1 ≤ √a_0, a huge penalty would push a_0 below any threshold while a_1 stays above it.
    return 4 if maximiser.form.cones else 10


def penalised(maximiser: Maximiser, weights: Floats) -> Floats:
    """Replace each weight −∞ by an exact penalty: a weight low enough to be given nothing.

    An optimum that gives these bidders nothing is also the optimum without them. Profiles where no
    weight is low enough become NaN.
    """
    absent = np.isneginf(weights)
    if not absent.any():
        return weights
    unit = maximiser.unit
    present = np.where(absent, 0, weights) * unit
    if maximiser.ranks and not maximiser.ranks.optional:
        size = np.abs(present).max(axis=1, keepdims=True)
        finite = np.where(absent, -2 * np.where(size > 0, size, 1), weights)
        finite[(~absent).sum(axis=1) < np.count_nonzero(maximiser.ranks.rates)] = np.nan
        return finite
    penalty = present.max(axis=1, keepdims=True)
    if costs := maximiser.costs:  # a negative cost favours an abstainer as a weight does
        slopes = costs.gradient(np.zeros((1, len(costs.linear))))[1] * maximiser.column_units
        penalty = np.maximum(penalty, slopes[np.isfinite(slopes)].max(initial=0))
    penalty[penalty <= 0] = 1
    finite = np.where(absent, -penalty / unit, weights)
    if maximiser.downward_closed:
        return finite
    pending = np.flatnonzero(absent.any(axis=1))
    nothing = SOLVER_ZERO * maximiser.least_units if maximiser.curved else 0
    for _ in range(penalty_rounds(maximiser)):
        served = maximiser.allocate(finite[pending]) > nothing
        unsettled = (served & absent[pending]).any(axis=1)
        pending, served = pending[unsettled], served[unsettled]
        if not len(pending):
            break
        at_stake = np.abs(present[pending] * served).max(axis=1, keepdims=True)
        penalty[pending] = 16 * np.maximum(penalty[pending], at_stake)
        finite[pending] = np.where(absent[pending], -penalty[pending] / unit, weights[pending])
    finite[pending] = np.nan
    return finite
