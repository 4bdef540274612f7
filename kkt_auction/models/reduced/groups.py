"""Where each bidder's interim rules lie in the reduced form's unknown u.

u holds the interim allocations x, then the interim payments p, then the expected cost of the
domain's own variables. Bidders who are alike in all respects may be one *group*, and then have
their x and p in common.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from kkt_auction.bidders.priors import Prior, largest_value_scales
from kkt_auction.mechanism.expectations.tied_ranks import standings
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class BidderGroups:
    """A partition of the bidders, with u's layout. `rule` is the optimum without constraints."""

    rule: Rule
    of_bidder: Ints
    draws_ties: bool = False  # true if ties are shared only so that equal bidders can be merged

    @cached_property
    def first(self) -> Ints:
        """The index of the first bidder of each group."""
        return np.unique(self.of_bidder, return_index=True)[1]

    @cached_property
    def copies(self) -> Ints:
        return np.bincount(self.of_bidder)

    @cached_property
    def priors(self) -> list[Prior]:
        return [self.rule.bidders[i].prior for i in self.first]

    @cached_property
    def spans(self) -> list[slice]:
        """For each group, the slice of x, and of p, that holds its values."""
        return [slice(*ends) for ends in pairwise([0, *accumulate(map(len, self.priors))])]

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([prior.values for prior in self.priors])

    @cached_property
    def probabilities(self) -> Floats:
        return np.concatenate([prior.probabilities for prior in self.priors])

    @cached_property
    def mass(self) -> Floats:
        """The expected number of bidders with each value, for all groups end to end."""
        return self.probabilities * self.spread(self.copies)

    @cached_property
    def starts(self) -> Ints:
        return np.array([span.start for span in self.spans])

    @cached_property
    def standings(self) -> Floats:
        return np.concatenate([standings(prior.probabilities) for prior in self.priors])

    def running_sums(self, terms: Floats, from_top: bool = False) -> Floats:
        """Cumulative sums over each group's values, which are on the last axis."""
        sums = np.empty(terms.shape)
        for indices in self._indices_by_length:
            ordered = indices[:, ::-1] if from_top else indices
            sums[..., ordered] = terms[..., ordered].cumsum(axis=-1)
        return sums

    def payments(self, charges: Floats, x: Floats) -> Floats:
        """The interim payments, if each step of x is paid for at its entry of `charges`."""
        steps = np.diff(x, prepend=0)
        steps[self.starts] = x[self.starts]
        return self.running_sums(charges * steps)

    @cached_property
    def _indices_by_length(self) -> list[Ints]:
        sizes = np.array([len(prior) for prior in self.priors])
        return [self.starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]

    def totals(self, terms: Floats) -> Floats:
        """Sum an array over the values of each group."""
        return np.add.reduceat(terms, self.starts)

    def spread(self, by_group: Floats | Ints | Bools) -> Floats:
        """Repeat each group's entry once for each of its values."""
        return np.repeat(by_group, np.diff(self.starts, append=len(self.values))).astype(float)

    @cached_property
    def units(self) -> Floats:
        """The natural size of each entry of u."""
        x = self.spread(self.rule.maximiser.least_units[self.first])
        p = x * self.spread(largest_value_scales(self.priors))
        return np.concatenate([x, p, [self.mass @ (x * np.abs(self.values)) or 1]])

    def gains(self, alpha: float) -> Floats:
        """The coefficients on u of α·profit + (1 − α)·welfare, without the fixed cost."""
        on_x = (1 - alpha) * self.values - self.spread(self.rule.cost.per_unit[self.first])
        return np.concatenate([self.mass * on_x, self.mass * alpha, [-1]])

    def split(self, u: Floats) -> tuple[Floats, Floats, float]:
        """Split u into the interim allocations x, the interim payments p and the expected cost."""
        size = len(self.values)
        return u[:size], u[size : 2 * size], float(u[2 * size])

    def by_bidder(self, flat: Floats) -> tuple[Floats, ...]:
        """Split an array over the groups' values into one array for each bidder."""
        parts = [flat[span] for span in self.spans]
        return tuple(parts[group] for group in self.of_bidder)

    def flat(self, by_bidder: Sequence[Floats]) -> Floats:
        """Join the arrays of each group's first bidder. It is the inverse of `by_bidder`."""
        return np.concatenate([by_bidder[i] for i in self.first])


def singleton_groups(rule: Rule) -> BidderGroups:
    return BidderGroups(rule, np.arange(len(rule.bidders)))


def with_twins_merged(rule: Rule, caps: Sequence[Floats]) -> BidderGroups:
    """Group identical bidders on a ranking domain, where shared ties make every rule symmetric.

    Some optimum is symmetric, and without groups each twin would need a rule of its own.
    """
    maximiser = rule.maximiser
    seen: dict[tuple[object, ...], int] = {}
    if not maximiser.ranks or maximiser.no_multipliers:
        return singleton_groups(rule)
    marks = np.column_stack([rule.cost.per_unit, *caps]).tolist()
    contents = {b: (b.values.tobytes(), b.prior.probabilities.tobytes()) for b in set(rule.bidders)}
    of_bidder = [
        seen.setdefault((*contents[bidder], *mark), len(seen))
        for bidder, mark in zip(rule.bidders, marks, strict=True)
    ]
    draws = not maximiser.shares_ties
    if draws and len(of_bidder) - len(seen) <= limits.UNMERGED_TWINS:
        return singleton_groups(rule)
    sharing = maximiser.with_ranks(replace(maximiser.ranks, shared=True))
    return BidderGroups(replace(rule, maximiser=sharing), np.array(of_bidder), draws)
