"""Define the optimal allocation rule, which maximises Σ φ̃_i a_i − C(a) at each profile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from kkt_auction.bidders.levels import Levels, bidder_levels, levels_of
from kkt_auction.bidders.priors import Prior
from kkt_auction.bidders.score_tables import ScoreTable, Tables
from kkt_auction.cones.cost import Cost
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.structure.blocks import Blocks
from kkt_auction.support import limits
from kkt_auction.support.arrays import Ints, T, count_text, product_of_lengths
from kkt_auction.support.errors import TooLargeError

_COUNTLESS = 10**100  # a larger count would overflow a float


@dataclass(frozen=True, eq=False)
class ScoreRule:
    """A truthful auction: score each bid by its bidder's table, and maximise over the domain.

    That is all that running an auction takes. The maximiser holds the domain and the tie rule.
    """

    bidders: tuple[ScoreTable, ...]
    names: tuple[str, ...]
    maximiser: Maximiser
    cost: Cost  # its part per unit is already in the weights, and the maximiser subtracts the rest

    def __post_init__(self) -> None:
        if not isinstance(self.bidders, Tables):
            vars(self)["bidders"] = Tables(self.bidders)


@dataclass(frozen=True, eq=False)
class Rule(ScoreRule):
    """A rule whose scores were ironed from priors, so that it has expectations too."""

    bidders: tuple[Levels, ...]
    alpha: float
    #: The method that the user asked for. It decides whether alike bidders are summed by multisets.
    method: str | None = None

    @property
    def priors(self) -> tuple[Prior, ...]:
        return tuple(bidder.prior for bidder in self.bidders)

    def at(self, alpha: float) -> Rule:
        """Return the optimal rule for another α, with the same priors, maximiser and cost."""
        other = optimal_rule(self.priors, self.names, alpha, self.maximiser, self.cost)
        return replace(other, method=self.method)

    @property
    def weight_vectors(self) -> int:
        """The number of distinct weight vectors, which is the product of the numbers of levels."""
        return product_of_lengths(self.bidders)

    @property
    def enumeration_seconds(self) -> float:
        """The estimated time to solve every distinct weight vector, on one core."""
        return min(self.weight_vectors, _COUNTLESS) * self.maximiser.effort.warm_seconds


AnyRule = TypeVar("AnyRule", bound=ScoreRule)


def optimal_rule(
    priors: Sequence[Prior], names: tuple[str, ...], alpha: float, maximiser: Maximiser, cost: Cost
) -> Rule:
    """Build the rule that maximises α·profit + (1 − α)·welfare, by ironing the priors."""
    bidders = bidder_levels(priors, alpha, cost.per_unit, maximiser.downward_closed)
    return Rule(bidders, names, maximiser, cost, alpha)


def priced(rule: AnyRule) -> AnyRule:
    """Return the same rule with the domain's general maximiser, which also gives multipliers."""
    return replace(rule, maximiser=rule.maximiser.general)


def for_other_bounds(rule: Rule) -> Rule:
    """Return the `priced` rule, with levels that remain valid when the constraints' bounds move.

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
    """A group of identical independent blocks of a domain, which need to be solved only once.

    The blocks have the same constraints and the same priors. Each array has one row for each block,
    with that block's indices in the whole problem.
    """

    rule: Rule  # the rule of the first block, taken by itself
    bidders: Ints
    columns: Ints
    rows: Ints
    entries: Ints  # indices among the scalar entries of the named constraints


def parts_of(rule: Rule) -> list[Part]:
    """Split a rule into its independent blocks of bidders, grouping identical blocks into a `Part`.

    The list is empty if the domain is not solved by blocks.
    """
    parts = []
    for kind in rule.maximiser.kinds if isinstance(rule.maximiser, Blocks) else ():
        copies: dict[tuple[Levels, ...], list[int]] = {}
        for copy, members in enumerate(kind.bidders.tolist()):
            copies.setdefault(tuple(rule.bidders[i] for i in members), []).append(copy)
        for bidders, same in copies.items():
            first, maximiser = kind.bidders[same[0]], kind.maximiser
            cost = Cost(rule.cost.per_unit[first], 0, maximiser.form if maximiser.costs else None)
            own = Rule(bidders, tuple(rule.names[i] for i in first), maximiser, cost, rule.alpha)
            places = (kind.bidders, kind.columns, kind.rows, kind.entries)
            parts.append(Part(own, *(array[same] for array in places)))
    return parts


def gathered(parts: Sequence[Part], found: Sequence[Sequence[T]]) -> list[T]:
    """Merge the results of the independent blocks into one list, in the order of the bidders.

    `found[p]` has one result for each bidder of a block of `parts[p]`, and serves all its blocks.
    """
    by_bidder: dict[int, T] = {}
    for part, own in zip(parts, found, strict=True):
        for bidders in part.bidders.tolist():
            by_bidder.update(zip(bidders, own, strict=True))
    return [by_bidder[i] for i in range(len(by_bidder))]


def require_enumeration(rule: Rule, way_out: str) -> None:
    """Raise `TooLargeError` if solving every distinct weight vector would exceed the time limit.

    The message ends with the advice `way_out`.
    """
    if rule.enumeration_seconds > limits.EXACT_SECONDS:
        raise TooLargeError(
            f"Solving {count_text(rule.weight_vectors)} distinct weight vectors would take "
            f"longer than the limit of {limits.EXACT_SECONDS:g} s. {way_out}"
        )
