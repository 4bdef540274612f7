"""The reduced form as arrays:  max gains·u  s.t.  b − A (u, y) ∈ K,  for u of a truthful auction.

u holds the interim allocations x, then the interim payments p, then the expected cost of the
domain's own variables. y are the variables of the extra constraints. Bidders who are alike in all
respects may be one *kind*, and then have their x and p in common.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.priors import Prior, value_scales
from kkt_auction.cones.form import ConeForm, intersect, linear_form
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.extras import Goal, Written, compile_extras
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.ranking import Ranking
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Named, Sparse


@dataclass(frozen=True, eq=False)
class Kinds:
    """`rule` is the optimum without constraints."""

    rule: Rule
    of_bidder: Ints

    @cached_property
    def first(self) -> Ints:
        """By kind, one of its bidders."""
        return np.unique(self.of_bidder, return_index=True)[1]

    @cached_property
    def copies(self) -> Ints:
        return np.bincount(self.of_bidder)

    @cached_property
    def priors(self) -> list[Prior]:
        return [self.rule.bidders[i].prior for i in self.first]

    @cached_property
    def spans(self) -> list[slice]:
        """By kind, its place in x and in p."""
        return [slice(*ends) for ends in pairwise([0, *accumulate(map(len, self.priors))])]

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([prior.values for prior in self.priors])

    @cached_property
    def probabilities(self) -> Floats:
        return np.concatenate([prior.probabilities for prior in self.priors])

    @cached_property
    def mass(self) -> Floats:
        """By kind and value, how many bidders have it on average."""
        return self.probabilities * self.spread(self.copies)

    def spread(self, by_kind: Floats | Ints) -> Floats:
        return np.repeat(by_kind, [len(prior) for prior in self.priors]).astype(float)

    @cached_property
    def units(self) -> Floats:
        """The natural size of each entry of u."""
        x = self.spread(self.rule.maximiser.least_units[self.first])
        p = x * self.spread(np.array([value_scales(prior.values).max() for prior in self.priors]))
        return np.concatenate([x, p, [self.mass @ (x * np.abs(self.values)) or 1]])

    def gains(self, alpha: float) -> Floats:
        """Of α·profit + (1 − α)·welfare, but for the fixed cost."""
        on_x = (1 - alpha) * self.values - self.spread(self.rule.cost.per_unit[self.first])
        return np.concatenate([self.mass * on_x, self.mass * alpha, [-1]])

    def split(self, u: Floats) -> tuple[Floats, Floats, float]:
        size = len(self.values)
        return u[:size], u[size : 2 * size], float(u[2 * size])

    def by_bidder(self, flat: Floats) -> tuple[Floats, ...]:
        parts = [flat[span] for span in self.spans]
        return tuple(parts[kind] for kind in self.of_bidder)

    def flat(self, by_bidder: Sequence[Floats]) -> Floats:
        return np.concatenate([by_bidder[i] for i in self.first])


@dataclass(frozen=True, eq=False)
class Program:
    kinds: Kinds
    form: ConeForm
    goal: Goal  # on u and y
    subsidies: bool
    costless: Maximiser  # of the domain, for objectives that ignore its cost
    caps: Mapping[str, Floats]  # "budgets" and "quotas" by bidder, if any is finite

    @property
    def size(self) -> int:
        """Of u."""
        return len(self.kinds.units)

    @cached_property
    def loads(self) -> Sparse:
        """The columns of A for u."""
        return self.form.A[:, : self.size]

    @cached_property
    def rays(self) -> Sparse:
        """By column, a way for u to go on for ever: a flat subsidy, or needless cost."""
        kinds, size = self.kinds, len(self.kinds.values)
        kind = kinds.spread(np.arange(len(kinds.first))).astype(int)
        amounts = -kinds.units[size : 2 * size]
        shape = (self.size, len(kinds.first))
        subsidies = sp.csc_array((amounts, (size + np.arange(size), kind)), shape)
        waste = sp.csc_array(([kinds.units[-1]], ([self.size - 1], [0])), (self.size, 1))
        wanted = [self.subsidies] * shape[1] + [kinds.rule.cost.form is not None]
        return sp.hstack([subsidies, waste], format="csc")[:, np.flatnonzero(wanted)]

    @property
    def constrains_payments(self) -> bool:
        size = len(self.kinds.values)
        return bool(self.form.A[:, size : 2 * size].count_nonzero())

    def multipliers(self, z: Floats) -> Named[Floats]:
        """By name. Those of caps are by bidder."""
        prices, kinds = dict(self.form.prices(z)), self.kinds
        return Named(prices | {n: (prices[n] / kinds.copies)[kinds.of_bidder] for n in self.caps})


def each_alone(rule: Rule) -> Kinds:
    return Kinds(rule, np.arange(len(rule.bidders)))


def with_twins_merged(rule: Rule, caps: Sequence[Floats]) -> Kinds:
    """Some optimum treats twins alike, and on a ranking domain shared ties make every rule do so.

    Otherwise each twin would need a rule of its own.
    """
    maximiser = rule.maximiser
    seen: dict[tuple[object, ...], int] = {}
    if not isinstance(maximiser, Ranking) or maximiser.no_multipliers:
        return each_alone(rule)
    marks = np.column_stack([rule.cost.per_unit, *caps]).tolist()
    contents = {b: (b.values.tobytes(), b.prior.probabilities.tobytes()) for b in set(rule.bidders)}
    kinds = [
        seen.setdefault((*contents[bidder], *mark), len(seen))
        for bidder, mark in zip(rule.bidders, marks, strict=True)
    ]
    if not maximiser.shares_rates and len(kinds) - len(seen) <= limits.UNMERGED_TWINS:
        return each_alone(rule)
    return Kinds(replace(rule, maximiser=maximiser.sharing()), np.array(kinds))


def build_program(
    rule: Rule,
    costless: Maximiser,
    caps: Mapping[str, Floats],
    subsidies: bool,
    written: Written | None,
) -> Program:
    caps = {name: given for name, given in caps.items() if np.isfinite(given).any()}
    kinds = each_alone(rule) if written or not caps else with_twins_merged(rule, [*caps.values()])
    form, goal = _cap_rows(kinds, caps), None
    if written is not None:
        extra, goal = compile_extras(written)
        form = intersect(form, replace(extra, n=form.n))
    if goal is None:
        goal = Goal(np.pad(kinds.gains(rule.alpha), (0, form.width - form.n)), -rule.cost.fixed)
    return Program(kinds, replace(form, n=0), goal, subsidies, costless, caps)


def _cap_rows(kinds: Kinds, caps: Mapping[str, Floats]) -> ConeForm:
    """A buyer's payment rises with its value, so a budget needs one row. No seller pays at all."""
    size, count, width = len(kinds.values), len(kinds.first), len(kinds.units)
    ends = np.array([span.stop for span in kinds.spans])
    rows = {
        "budgets": (np.ones(count), size + ends - 1, np.arange(count + 1)),
        "quotas": (kinds.probabilities, np.arange(size), np.append(0, ends)),
    }
    blocks: list[tuple[str | None, Sparse, Floats]] = [
        (name, sp.csr_array(rows[name], (count, width)), given[kinds.first])
        for name, given in caps.items()
    ]
    return linear_form(width, blocks or [(None, sp.csr_array((0, width)), np.zeros(0))])
