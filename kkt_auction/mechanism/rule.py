"""The optimal auction as a value: at each profile, maximise Σ φ̃_i a_i − C(a) over the domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.levels import Levels, bidder_levels, levels_of
from kkt_auction.bidders.priors import Prior
from kkt_auction.cones.cost import Cost
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.structure.blocks import Blocks
from kkt_auction.support import limits
from kkt_auction.support.arrays import Ints, T, count_text, product_of_lengths
from kkt_auction.support.errors import TooLargeError

_COUNTLESS = 10**100  # a larger count would overflow a float


@dataclass(frozen=True, eq=False)
class Rule:
    """Each bidder's levels, and the maximiser that is asked about them."""

    bidders: tuple[Levels, ...]
    names: tuple[str, ...]
    alpha: float
    maximiser: Maximiser
    cost: Cost  # its part per unit is in the weights, and the maximiser sees to its own variables
    #: Must alike bidders be solved by multisets, or must they not? By default, if that is quicker.
    multisets: bool | None = None

    @property
    def priors(self) -> tuple[Prior, ...]:
        return tuple(bidder.prior for bidder in self.bidders)

    def at(self, alpha: float) -> Rule:
        """The optimal rule for another α, by the same methods."""
        other = optimal_rule(self.priors, self.names, alpha, self.maximiser, self.cost)
        return replace(other, multisets=self.multisets)

    @property
    def weight_vectors(self) -> int:
        """How many distinct questions the maximiser can be asked."""
        return product_of_lengths(self.bidders)

    @property
    def enumeration_seconds(self) -> float:
        """The rough cost of asking them all, on one core."""
        return min(self.weight_vectors, _COUNTLESS) * self.maximiser.effort.warm_seconds


def optimal_rule(
    priors: Sequence[Prior], names: tuple[str, ...], alpha: float, maximiser: Maximiser, cost: Cost
) -> Rule:
    bidders = bidder_levels(priors, alpha, cost.per_unit, maximiser.downward_closed)
    return Rule(bidders, names, alpha, maximiser, cost)


def priced(rule: Rule) -> Rule:
    """For work that needs the multipliers at each profile."""
    return replace(rule, maximiser=rule.maximiser.general)


def for_other_bounds(rule: Rule) -> Rule:
    """The priced rule, with levels that stay distinct enough when the constraints' bounds move.

    On a downward-closed domain a bidder's negative weights are merged into one level, since none of
    them is served. Other bounds may change that: a₀ − a₁ ≤ 1 is idle beside a ≤ 1, but once a₀ may
    pass 1, bidder 1 is served at a negative weight to make room for it. So the merged level is kept
    only for a bidder whose allocation cannot help to satisfy any row.
    """
    form = rule.maximiser.form
    helping = form.A[form.sections != 1].indices, form.A.indices[form.A.data < 0]
    helps = np.isin(np.arange(form.n), np.concatenate(helping))
    helps &= [bidder.net[0] < bidder.weights[0] for bidder in rule.bidders]  # is any level merged?
    apart = cache(lambda b: levels_of(b.prior, b.virtual, b.ironed, b.net, b.tau, False))
    bidders = (apart(b) if own else b for b, own in zip(rule.bidders, helps, strict=True))
    return priced(replace(rule, bidders=tuple(bidders)))


class Part(NamedTuple):
    """Independent blocks with the same rows and the same priors. Each array has a line for each."""

    rule: Rule  # of the first
    bidders: Ints
    columns: Ints
    rows: Ints
    entries: Ints  # of the named constraints


def parts_of(rule: Rule) -> list[Part]:
    """Empty unless the domain falls into blocks."""
    parts = []
    for kind in rule.maximiser.kinds if isinstance(rule.maximiser, Blocks) else ():
        copies: dict[tuple[Levels, ...], list[int]] = {}
        for copy, members in enumerate(kind.bidders.tolist()):
            copies.setdefault(tuple(rule.bidders[i] for i in members), []).append(copy)
        for bidders, same in copies.items():
            first, maximiser = kind.bidders[same[0]], kind.maximiser
            cost = Cost(rule.cost.per_unit[first], 0, maximiser.form if maximiser.costs else None)
            own = Rule(bidders, tuple(rule.names[i] for i in first), rule.alpha, maximiser, cost)
            places = (kind.bidders, kind.columns, kind.rows, kind.entries)
            parts.append(Part(own, *(array[same] for array in places)))
    return parts


def gathered(parts: Sequence[Part], found: Sequence[Sequence[T]]) -> list[T]:
    """By bidder, from what each part gives by its own bidders."""
    by_bidder: dict[int, T] = {}
    for part, own in zip(parts, found, strict=True):
        for bidders in part.bidders.tolist():
            by_bidder.update(zip(bidders, own, strict=True))
    return [by_bidder[i] for i in range(len(by_bidder))]


def require_enumeration(rule: Rule, way_out: str) -> None:
    if rule.enumeration_seconds > limits.EXACT_SECONDS:
        raise TooLargeError(
            f"Solving {count_text(rule.weight_vectors)} distinct weight vectors would take "
            f"longer than the limit of {limits.EXACT_SECONDS:g} s. {way_out}"
        )
