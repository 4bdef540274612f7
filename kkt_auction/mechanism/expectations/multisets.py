"""Compute exact expectations for symmetric bidders, with one solve for each multiset of levels.

Bidders are symmetric if they have the same levels and the domain is unchanged by swapping them.
Where ties are shared, permuting their weights permutes the allocation, so one order is enough.

Where ties go to the first bidder, the allocation is the lexicographically greatest optimum, so a
multiset is solved once with each of its distinct levels in front. If those answers agree, that is
the answer in every order, and the t-th bidder at a level gets the t-th share of that level. A class
of symmetric bidders must then be listed consecutively.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.levels import Levels
from kkt_auction.bidders.profiles import digits
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.way import Interim, Question, Way
from kkt_auction.mechanism.rule import Rule, require_enumeration
from kkt_auction.solvers.base import Maximiser, allocation_and_cost, counting_fallbacks
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import run_chunks

_COUNTLESS = 10**100


class OrderMatters(Exception):
    """Raised when the bidders' order breaks a tie between unequal weights.

    Multisets do not apply then.
    """


@dataclass(frozen=True, eq=False)
class SymmetryClass:
    """A set of interchangeable bidders with the same levels."""

    members: Ints
    levels: Levels

    @property
    def count(self) -> int:
        """The number of multisets of levels that the members can have."""
        return math.comb(len(self.members) + len(self.levels) - 1, len(self.members))

    @cached_property
    def _binomials(self) -> Ints:
        """The binomial coefficients that number the multisets, in the combinatorial number system.

        Row j − 1 holds C(k + j − 1, j) for each level k.
        """
        lines = [np.arange(len(self.levels))]
        while len(lines) < len(self.members):
            lines.append(lines[-1].cumsum())
        return np.array(lines)

    def multisets(self, numbers: Ints) -> _Multisets:
        """Decode multisets of levels from their numbers, with their multinomial probabilities."""
        size = len(self.members)
        levels, turns = np.zeros((2, size, len(numbers)), np.int64)
        for place, line in enumerate(self._binomials[::-1]):
            levels[place] = line.searchsorted(numbers, "right") - 1
            numbers = numbers - line[levels[place]]
            if place:
                turns[place] = (turns[place - 1] + 1) * (levels[place] == levels[place - 1])
        logs = np.log(self.levels.probabilities)[levels] - np.log(np.arange(1, size + 1))[turns]
        return _Multisets(levels.T, turns.T, logs.sum(axis=0) + math.lgamma(size + 1))

    def interim(self, mass: Floats) -> Floats:
        """Compute the members' interim allocations when ties go to the first.

        The result has shape (members, levels).

        `mass[k, m, t]` is the sum of probability times share for the t-th of m + 1 members who tie
        at level k. Given m, the number of tied members who precede a given one is hypergeometric.
        """
        from scipy.stats import hypergeom

        size = len(self.members)
        place, turn = np.arange(size)[:, None], np.arange(size)
        shares = sum(
            (hypergeom.pmf(turn, size - 1, place, others) if others else turn[None] == 0 * place)
            @ mass[:, others].T
            * (others + 1)
            for others in range(size)
        )
        return np.asarray(shares / (size * self.levels.probabilities))


class _Multisets(NamedTuple):
    """A batch of multisets of one class's levels. Its 2-D arrays are (multisets, members)."""

    levels: Ints  # falling along each row
    turns: Ints  # how many earlier entries of the row have the same level
    log_probability: Floats

    @property
    def others(self) -> Ints:
        """For each entry, the number of other entries in its multiset that have the same level."""
        line = self.levels + (self.levels.max() + 1) * np.arange(len(self.levels))[:, None]
        return np.asarray(np.bincount(line.ravel())[line] - 1)

    def rotated(self, number: int) -> Ints:
        """Return, for each multiset, the cyclic permutation that puts one of its levels first.

        That is its distinct level with index `number`, counted from the highest. A multiset with
        too few distinct levels keeps its order.
        """
        first = ((self.turns == 0).cumsum(axis=1) == number + 1).argmax(axis=1)
        return np.asarray((first[:, None] + np.arange(self.turns.shape[1])) % self.turns.shape[1])


def classes_of(rule: Rule) -> list[SymmetryClass]:
    """Partition the bidders into classes that the priors, the domain and the tie rule treat alike.

    Unless ties are shared, a class holds only consecutive bidders. The list is empty if every class
    would have a single member.
    """
    maximiser, kinds = rule.maximiser, {}
    keys = {b: b.weights.tobytes() + b.probabilities.tobytes() for b in set(rule.bidders)}
    if len(set(keys.values())) == len(rule.bidders):
        return []
    for number, members in enumerate(maximiser.interchangeable):
        for i in members.tolist():
            kinds[i] = number, keys[rule.bidders[i]]
    classes: dict[object, list[int]] = {}
    run = 0
    for i in range(len(rule.bidders)):
        run += not maximiser.shares_ties and kinds[i] != kinds.get(i - 1)
        classes.setdefault((run, kinds[i]), []).append(i)
    found = [
        SymmetryClass(np.array(members), rule.bidders[members[0]]) for members in classes.values()
    ]
    return found if len(found) < len(rule.bidders) else []


@dataclass(frozen=True, eq=False)
class ByMultisets(Way):
    """Exact expectations from the multisets of levels within each class of symmetric bidders.

    The interim allocations fall back on enumeration if they turn out to depend on the order.
    """

    classes: list[SymmetryClass]
    name = "multisets"

    def seconds(self, question: Question) -> float:
        return self._sums(question).seconds

    def interim(self, executor: Executor | None = None) -> Interim:
        try:
            return self._sums(Question.INTERIM).over_all(executor)[0]
        except OrderMatters:
            require_enumeration(
                self.rule,
                "Alike bidders need them all, since here their order settles ties between unequal "
                "weights. With fair ties it does not, and the objective is the same.",
            )
        return AllProfiles(self.rule).interim(executor)

    def mean_values(self) -> list[Floats]:
        return self._sums(Question.MEAN_VALUES).over_all(None)[1]

    def _sums(self, question: Question) -> _Sums:
        """Set up the sum over the multisets that answers a question.

        The bidders' order matters only for allocations, since no tie rule changes the optimal
        value.
        """
        ordered = question is Question.INTERIM and not self.rule.maximiser.shares_ties
        return _Sums(self.rule.maximiser, self.classes, ordered)


@dataclass(frozen=True, eq=False)
class _Sums:
    """The sum over all combinations of one multiset from each class, in chunks for workers."""

    maximiser: Maximiser
    classes: list[SymmetryClass]
    _ordered: bool  # do ties go by the bidders' order?

    @cached_property
    def count(self) -> int:
        return math.prod(own.count for own in self.classes)

    @property
    def seconds(self) -> float:
        maximiser, ordered = self.maximiser, self._ordered
        each = maximiser.effort.warm_seconds + 5e-8 * maximiser.n
        seconds = min(self.count, _COUNTLESS) * each * (self._orders if ordered else 1)
        return seconds + ordered * sum(1e-6 * len(own.members) ** 3 for own in self.classes)

    @property
    def _orders(self) -> int:
        """The most orders in which a multiset is solved: one for each distinct level in it."""
        return max(min(len(own.members), len(own.levels)) for own in self.classes)

    def over_all(self, executor: Executor | None) -> tuple[Interim, list[Floats]]:
        """Compute the interim allocations, and the mean optimal value given each bidder's level."""
        effort, total = self.maximiser.effort, None
        chunks, seconds = range(0, self.count, effort.batch), effort.batch * effort.warm_seconds
        for part in run_chunks(self._chunk, chunks, "Solving", effort.threaded, executor, seconds):
            total = part if total is None else [a + b for a, b in zip(total, part, strict=True)]
        assert total
        shares: dict[int, Floats] = {}
        values: dict[int, Floats] = {}
        for own, mass, worth in zip(self.classes, total[1::2], total[2::2], strict=True):
            size, chances = len(own.members), len(own.members) * own.levels.probabilities
            if not self._ordered:
                rules: Floats = np.tile(mass / chances, (size, 1))
            else:
                rules = own.interim(mass.reshape(-1, size, size))
            shares |= dict(zip(own.members.tolist(), rules, strict=True))
            values |= dict.fromkeys(own.members.tolist(), worth / chances)
        (cost, fallbacks), bidders = total[0], range(self.maximiser.n)
        interim = Interim([shares[i] for i in bidders], float(cost), int(fallbacks))
        return interim, [values[i] for i in bidders]

    def _chunk(self, start: int) -> list[Floats]:
        """Solve the batch of multisets numbered from `start`, and sum them by probability.

        The first array holds the cost and the count of solves left to the library. Two arrays
        follow for each class: the sums of the shares, and of the optimal values, by level. If ties
        go by order, the shares are split further, as `SymmetryClass.interim` takes them.
        """
        maximiser, classes = self.maximiser, self.classes
        numbers = np.arange(start, min(start + maximiser.effort.batch, self.count))
        columns = digits(numbers, [own.count for own in classes]).T
        sets = [own.multisets(column) for own, column in zip(classes, columns, strict=True)]
        weights = np.empty((len(numbers), maximiser.n))
        f = np.exp(sum(s.log_probability for s in sets))
        for own, found in zip(classes, sets, strict=True):
            weights[:, own.members] = own.levels.weights[found.levels]
        with counting_fallbacks() as fallbacks:
            allocation, costs = allocation_and_cost(maximiser, weights)
            if self._ordered:
                self._require_same_in_any_order(sets, weights, allocation)
        costs = 0 * f if costs is None else costs
        values = f * (np.einsum("pi,pi->p", weights, allocation) - costs)
        sums = [np.array([(f * costs).sum(), sum(fallbacks)])]
        for own, found in zip(classes, sets, strict=True):
            cells, size, count = found.levels, len(own.members), len(own.levels)
            worth = np.bincount(cells.ravel(), values.repeat(size), count)
            if self._ordered:
                cells, count = (cells * size + found.others) * size + found.turns, count * size**2
            shares = f[:, None] * allocation[:, own.members]
            sums += [np.bincount(cells.ravel(), shares.ravel(), count), worth]
        return sums

    def _require_same_in_any_order(
        self, sets: list[_Multisets], weights: Floats, allocation: Floats
    ) -> None:
        """Solve the multisets again with each level first.

        If that changes a share, raise `OrderMatters`.
        """
        maximiser, order = self.maximiser, np.empty(weights.shape, np.int64)
        for number in range(1, self._orders):
            for own, found in zip(self.classes, sets, strict=True):
                order[:, own.members] = own.members[found.rotated(number)]
            rows = np.flatnonzero((order != np.arange(maximiser.n)).any(axis=1))
            moved, expected = (a[rows[:, None], order[rows]] for a in (weights, allocation))
            errors = np.abs(maximiser.allocate(moved) - expected) if len(rows) else 0
            if np.any(errors > maximiser.tolerance * maximiser.least_units):
                raise OrderMatters
