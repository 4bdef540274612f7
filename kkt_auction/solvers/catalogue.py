"""Closed-form allocations and prices for the catalogue's rankings and its public project."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.cones.top_sums import TopSumChecker, written_out
from kkt_auction.solvers.base import WHOLE_VARIABLES, Effort, Maximiser
from kkt_auction.solvers.ranking import Margins, Ranks
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.rationals import added
from kkt_auction.support.tolerances import TIE


@dataclass(frozen=True, eq=False)
class RankedRows:
    """The constraints of a ranking domain, which are the standard rows of `Margins`.

    With `bounds`, each allocation is at most 1, and `amounts` is the number of units in all.
    Without, `amounts` has the rate of each slot, or is one number if there is only one lot.
    """

    n: int
    sums: str | None  # the name of the limits on sums, if there are any
    amounts: Floats
    bounds: str | None = None  # the name of a ≤ 1
    required: bool = False  # must all units be allocated?

    @property
    def has_slots(self) -> bool:
        """Whether the domain has a rate for each slot, and not one total amount."""
        return self.amounts.ndim == 1

    @property
    def rates(self) -> Floats:
        """The allocation of each of the n ranks, from the highest weight to the lowest."""
        if self.bounds:
            return np.asarray(np.clip(self.amounts - np.arange(self.n), 0.0, 1.0))
        return np.pad(self.amounts.ravel(), (0, self.n - self.amounts.size))

    @property
    def margins(self) -> Margins:
        """The marginal ranks whose weights give the prices of these constraints."""
        if not self.bounds:
            ranks = np.arange(1, self.amounts.size + 1)
            return Margins(ranks, ranks, bounded=False)
        ends = np.array([[np.floor(self.amounts) + 1], [np.ceil(self.amounts)]])
        low, high = ends.clip(max=self.n + 1).astype(np.int64)[:, : bool(self.sums)]
        return Margins(low, high, bounded=True)

    def form(self) -> ConeForm:
        """Build a cone form with one row for each price.

        A limit on the sum of the k largest allocations is not linear for k < n, so its row is left
        empty and holds only the bound.
        """
        n, totals = self.n, self.amounts.cumsum().reshape(self.amounts.shape)
        sums = sp.vstack([sp.csr_array((totals.size - 1, n)), np.ones((1, n))])
        rows = [(self.sums, sums, totals), (self.bounds, sp.eye_array(n), np.ones(n))]
        form = linear_form(n, [block for block in rows if block[0]])
        return replace(form, equalities=int(self.required))

    def loosened(self, change: Floats) -> RankedRows | None:
        """Return these constraints with `change` added to the right-hand side of `form`.

        The result is None if the changed constraints are no longer a ranking of this kind.
        """
        if self.has_slots:
            amounts = self.amounts + np.diff(change, prepend=0)
            falling = (np.diff(amounts, prepend=1, append=0) <= 0).all()
            return replace(self, amounts=amounts) if falling else None
        if not self.sums or change[1:].any():
            return None
        total = added(float(self.amounts), change[0])
        fits = 0 <= total <= (self.n if self.required else np.inf) if self.bounds else total > 0
        return replace(self, amounts=np.array(total)) if fits else None


class CatalogueRanking(Maximiser):
    """Solves a ranking domain by sorting, and reads the multipliers off the sorted weights.

    With `whole` allocations the rates are rounded down. That is optimal because no rate is above 1
    where there are several, so k bidders can get whole units only if the first k rates are whole.
    """

    method = "sorting"
    ranks: Ranks

    def __init__(self, rows: RankedRows, whole: bool = False) -> None:
        self.n, self.rows, self.whole = rows.n, rows, whole
        self.rank_by(
            Ranks(np.floor(rows.rates) if whole else rows.rates, -np.inf if rows.required else 0)
        )
        self.no_multipliers = WHOLE_VARIABLES if whole else None

    @cached_property
    def form(self) -> ConeForm:  # type: ignore[override]
        """The constraints, built on first use since running and exact expectations need none."""
        return self.rows.form().with_whole_allocation() if self.whole else self.rows.form()

    @cached_property
    def full_form(self) -> ConeForm:
        return written_out(self.form) if self.rows.has_slots else self.form

    @cached_property
    def checker(self) -> Checker:
        return (TopSumChecker if self.rows.has_slots else Checker)(self.form.relaxed())

    @cached_property
    def scaling(self) -> Scaling:
        return scaled(self.full_form, np.ones(self.full_form.width), trim=False)

    @cached_property
    def margins(self) -> Margins | None:
        """The marginal ranks that give the ranges of the prices, or None if they do not.

        Slots with equal rates leave the multipliers more freedom than `Margins` describes, and
        whole allocations have no multipliers.
        """
        flat = self.rows.has_slots and (np.diff(self.rows.amounts, append=0) >= 0).any()
        return None if flat or self.whole else self.rows.margins

    def allocate(self, weights: Floats) -> Floats:
        return self.ranks.allocate(weights)

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        return self.ranks.draw(weights, random)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        if self.whole:
            return self.allocate(weights), np.zeros((len(weights), len(self.form.b)))
        # The sums get their lowest prices, or the last weight if a tender takes everyone.
        margins = self.rows.margins
        ranks = margins.low.clip(max=self.n + (not self.rows.required))
        prices = replace(margins, low=ranks, high=ranks).ranges_at(weights, self.ranks.lowest)[0]
        return self.allocate(weights), prices

    def price_ranges(self, weights: Floats) -> Floats | None:
        return self.margins.ranges_at(weights, self.ranks.lowest) if self.margins else None


def sorting(rows: RankedRows | None, whole: bool) -> CatalogueRanking | None:
    """Build the maximiser that solves these ranking constraints by sorting.

    The result is None if `rows` is None, or if whole units cannot add up to a required total.
    """
    if rows is None or (whole and rows.required and rows.amounts % 1):
        return None
    return CatalogueRanking(rows, whole)


class Project(NamedTuple):
    """A project that gives everyone `size` if the weights sum to at least `hurdle`, or else 0."""

    size: float = 1.0
    hurdle: float = 0.0

    def allocate(self, weights: Floats) -> Floats:
        """Give everyone `size` at each profile whose weights sum to at least `hurdle`, or else 0.

        A sum within rounding error of the hurdle counts as reaching it.
        """
        built = weights.sum(axis=1) >= self.hurdle - TIE * np.abs(weights).sum(axis=1)
        return np.repeat(self.size * built[:, None], weights.shape[1], axis=1)


class PublicProject(Maximiser):
    """Solves the catalogue's public project, in which all allocations are equal and at most 1.

    The project is built if the weights sum to at least 0.
    """

    method = "sum"
    shares_ties = True
    project = Project()

    def __init__(self, n: int) -> None:
        steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
        rows = [("shared", steps, np.zeros(n - 1)), ("demand", sp.eye_array(n), np.ones(n))]
        self.n, self.form = n, replace(linear_form(n, rows), equalities=n - 1)
        self.effort = Effort.of(n, 1e-7 + 2e-8 * n)

    @cached_property
    def interchangeable(self) -> list[Ints]:
        return [np.arange(self.n)]

    def allocate(self, weights: Floats) -> Floats:
        return self.project.allocate(weights)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        # Each equality is priced at the weights of those after it, and the first bound at the sum.
        onward = weights[:, ::-1].cumsum(axis=1)[:, ::-1]
        demand = np.maximum(onward[:, :1], 0) * np.eye(1, self.n)
        return self.allocate(weights), np.hstack([onward[:, 1:], demand])

    def price_ranges(self, weights: Floats) -> Floats | None:
        """Return the lowest and highest optimal prices in closed form, as (2, profiles, prices).

        The multiplier of any one bidder's bound may be the whole sum of the weights. So the price
        of a_i+1 = a_i lies between the sum of the later weights and minus the sum of the earlier
        ones.
        """
        onward, before = weights[:, :0:-1].cumsum(axis=1)[:, ::-1], weights[:, :-1].cumsum(axis=1)
        most = np.maximum(weights.sum(axis=1, keepdims=True), 0) + np.zeros(weights.shape)
        least = most * (self.n == 1)
        return np.concatenate([np.sort([onward, -before], axis=0), [least, most]], axis=2)
