"""Bidders that the priors and the domain treat alike: one solve for each multiset of their levels.

Where ties are shared, permuting the weights permutes the allocation. Where they go to the first,
the allocation is the greatest in the bidders' order, so a multiset is solved with each of its
levels in front. If those answers agree, that is the answer in every order, and the t-th bidder of a
level gets the t-th share of that level. A class must then be bidders who are listed together.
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
    """A tie between unequal weights goes by the bidders' order."""


@dataclass(frozen=True, eq=False)
class SymmetryClass:
    members: Ints
    levels: Levels

    @property
    def count(self) -> int:
        return math.comb(len(self.members) + len(self.levels) - 1, len(self.members))

    @cached_property
    def _binomials(self) -> Ints:
        """Line j − 1 has C(k + j − 1, j) by level k: the combinatorial number system."""
        lines = [np.arange(len(self.levels))]
        while len(lines) < len(self.members):
            lines.append(lines[-1].cumsum())
        return np.array(lines)

    def multisets(self, numbers: Ints) -> _Multisets:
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
        """(members, levels), from Σ f·share by level, by how many others have it, and by turn."""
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
    levels: Ints  # falling along each line
    turns: Ints  # how many of the same level come before
    log_probability: Floats

    @property
    def others(self) -> Ints:
        """How many others have the same level."""
        line = self.levels + (self.levels.max() + 1) * np.arange(len(self.levels))[:, None]
        return np.asarray(np.bincount(line.ravel())[line] - 1)

    def rotated(self, number: int) -> Ints:
        """The places in another order, with this one of the levels in front, if there is one."""
        first = ((self.turns == 0).cumsum(axis=1) == number + 1).argmax(axis=1)
        return np.asarray((first[:, None] + np.arange(self.turns.shape[1])) % self.turns.shape[1])


def classes_of(rule: Rule) -> list[SymmetryClass]:
    """Empty if no two bidders are alike."""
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
        """The tie rule moves the allocation, but not the optimal value."""
        ordered = question is Question.INTERIM and not self.rule.maximiser.shares_ties
        return _Sums(self.rule.maximiser, self.classes, ordered)


@dataclass(frozen=True, eq=False)
class _Sums:
    """The sums over all multisets, in chunks that can be sent to workers."""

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
        return max(min(len(own.members), len(own.levels)) for own in self.classes)

    def over_all(self, executor: Executor | None) -> tuple[Interim, list[Floats]]:
        """The interim allocations, and the mean optimal value by bidder and level."""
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
        """The cost and the fallbacks; then for each class, the masses of shares and of values."""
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
        maximiser, order = self.maximiser, np.empty(weights.shape, np.int64)
        for number in range(1, self._orders):
            for own, found in zip(self.classes, sets, strict=True):
                order[:, own.members] = own.members[found.rotated(number)]
            rows = np.flatnonzero((order != np.arange(maximiser.n)).any(axis=1))
            moved, expected = (a[rows[:, None], order[rows]] for a in (weights, allocation))
            errors = np.abs(maximiser.allocate(moved) - expected) if len(rows) else 0
            if np.any(errors > maximiser.tolerance * maximiser.least_units):
                raise OrderMatters
