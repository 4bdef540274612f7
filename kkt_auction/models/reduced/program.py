"""The reduced form as arrays:  max gains·u  s.t.  b − A (u, y) ∈ K,  for u of a truthful auction.

u holds the interim rules, laid out by `BidderGroups`, and y the extra constraints' variables.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.caps import least_rates
from kkt_auction.bidders.priors import Prior
from kkt_auction.cones.form import ConeForm, intersect, linear_form
from kkt_auction.mechanism.expectations import expectations
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.extras import CvxpyExtras, compile_extras
from kkt_auction.models.reduced.groups import BidderGroups, singleton_groups, with_twins_merged
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Bools, Floats, Ints, Named, Sparse
from kkt_auction.support.tolerances import TIE


class Extras(NamedTuple):
    """The user's constraints and any objective, compiled."""

    form: ConeForm
    gains: Floats | None
    constant: float
    on_payments: bool  # is a constraint written on them?

    @staticmethod
    def of(exprs: CvxpyExtras) -> Extras:
        return Extras(*compile_extras(exprs), exprs.constrains_payments())


@dataclass(frozen=True, eq=False)
class ReducedProgram:
    """The constraints and the objective, and what pricing needs to know about payments."""

    groups: BidderGroups
    form: ConeForm
    gains: Floats  # on u and y
    constant: float  # of the objective
    subsidies: bool
    costless: Maximiser  # of the domain, for objectives that ignore its cost
    caps: Mapping[str, Floats]  # "budgets" and "quotas" by bidder, if any is finite
    extras: Extras | None
    mentioned: Bools  # by group: are its payments in an extra constraint, or a curved objective?
    typical: float = 0.0  # size of the objective at ordinary auctions, if it is curved

    @property
    def constrains_payments(self) -> bool:
        return self.extras is not None and self.extras.on_payments

    @property
    def own_objective(self) -> bool:
        return self.extras is not None and self.extras.gains is not None

    @property
    def size(self) -> int:
        """The length of u, which holds the interim allocations and payments, and the cost."""
        return len(self.groups.units)

    @property
    def u_gains(self) -> Floats:
        return self.gains[: self.size]

    @cached_property
    def budgets(self) -> Floats:
        """Each bidder's budget, or infinity if it has none."""
        return self.caps.get("budgets", np.full(len(self.groups.of_bidder), np.inf))

    @cached_property
    def loads(self) -> Sparse:
        """The constraints' coefficients on the interim rules u, which are A's first columns."""
        return self.form.A[:, : self.size]

    @cached_property
    def lower_values(self) -> Floats:
        """For each value v_k, the lowest truthful price of a step of x there, which is v_{k−1}."""
        groups, lower = self.groups, np.roll(self.groups.values, 1)
        # With subsidies the lowest value has no lowest price. The `rays` account for that.
        lower[groups.starts] = (
            groups.values[groups.starts] if self.subsidies else least_rates(groups.priors)
        )
        return lower

    @cached_property
    def rays(self) -> Sparse:
        """The directions in which u is unbounded, as the columns of a matrix.

        They are a flat subsidy to a group, and a cost that is higher than it need be.
        """
        groups, size = self.groups, len(self.groups.values)
        group = groups.spread(np.arange(len(groups.first))).astype(int)
        amounts = -groups.units[size : 2 * size]
        shape = (self.size, len(groups.first))
        subsidies = sp.csc_array((amounts, (size + np.arange(size), group)), shape)
        waste = sp.csc_array(([groups.units[-1]], ([self.size - 1], [0])), (self.size, 1))
        paying = self.subsidies and not self.prefers_the_formula
        wanted = [paying] * shape[1] + [groups.rule.cost.form is not None]
        return sp.hstack([subsidies, waste], format="csc")[:, np.flatnonzero(wanted)]

    @cached_property
    def needed_rows(self) -> Ints:
        """The indices of the rows that the master program needs.

        Interim rules rise with the value, so a cap at one value is left out if a cap at a higher
        value implies it.
        """
        form, groups, size = self.form, self.groups, len(self.groups.values)
        rows = np.arange(form.equalities, form.linear_rows)
        rows = rows[np.diff(form.A.indptr)[rows] == 1]
        columns, factors = (part[form.A.indptr[rows]] for part in (form.A.indices, form.A.data))
        capping = (factors > 0) & (columns < 2 * size)
        rows, columns, caps = rows[capping], columns[capping], (form.b[rows] / factors)[capping]
        lowest, above = np.full((2, 2 * size), np.inf)
        np.minimum.at(lowest, columns, caps)
        for prior, span in zip(groups.priors, groups.spans, strict=True):
            # A payment falls where a step is won at a negative value, as a seller's usually is.
            for start in (0,) if prior.values[0] < 0 else (0, size):
                own = np.arange(span.start, span.stop)[::-1] + start
                above[own[1:]] = np.minimum.accumulate(lowest[own])[:-1]
        return np.delete(np.arange(len(form.b)), rows[above[columns] <= caps])

    @property
    def prefers_the_formula(self) -> bool:
        """Are the highest truthful payments sure to be as good as any?"""
        payments = slice(len(self.groups.values), self.size - 1)
        return not self.form.A[:, payments].count_nonzero() and self.gains[payments].min() >= 0

    def multipliers(self, z: Floats) -> Named[Floats]:
        """Split the duals z of the rows by constraint name. Those of caps are given by bidder."""
        prices, groups = dict(self.form.prices(z)), self.groups
        return Named(prices | {n: (prices[n] / groups.copies)[groups.of_bidder] for n in self.caps})


def build_program(
    rule: Rule,
    costless: Maximiser,
    caps: Mapping[str, Floats],
    subsidies: bool,
    extras: Extras | None,
    without: Container[str] = (),
) -> ReducedProgram:
    """Assemble the reduced form from a rule, its budgets and quotas, and any extra constraints.

    Without extra constraints, identical bidders may be merged into groups. The caps named in
    `without` get no rows, and so have multipliers of 0.
    """
    caps = {name: given for name, given in caps.items() if np.isfinite(given).any()}
    rows = {name: given + np.inf if name in without else given for name, given in caps.items()}
    alone = extras or all(name in without for name in caps)
    groups = singleton_groups(rule) if alone else with_twins_merged(rule, [*rows.values()])
    form, gains, mentioned = _cap_rows(groups, rows), None, np.zeros(len(groups.first), bool)
    if extras is not None:
        extra, gains, constant, _ = extras
        form = intersect(form, replace(extra, n=form.n))
        mentioned = groups.totals(groups.split(abs(extra.A).sum(axis=0))[1]) > 0
    if gains is None:
        gains = np.pad(groups.gains(rule.alpha), (0, form.width - form.n))
        constant = -rule.cost.fixed
    form = replace(form, n=0)
    return ReducedProgram(
        groups, form, gains, constant, subsidies, costless, caps, extras, mentioned
    )


def unmet_caps(rule: Rule, caps: Mapping[str, Floats]) -> list[str]:
    """The names of the caps that this rule's interim payments or expected allocations exceed."""
    if not caps:
        return []
    totals = expectations(rule)
    used = caps_used(rule.priors, totals.interim_allocation, totals.interim_payments)
    return [name for name, cap in caps.items() if (used[name] > cap * (1 + TIE)).any()]


def caps_used(
    priors: Sequence[Prior], allocation: Sequence[Floats], payments: Sequence[Floats]
) -> dict[str, Floats]:
    """Each bidder's interim payment at its top value, and its expected allocation.

    These are the amounts that a budget and a quota limit, and are returned under those names.
    """
    won = [prior.probabilities @ x for prior, x in zip(priors, allocation, strict=True)]
    return {"budgets": np.array([paid[-1] for paid in payments]), "quotas": np.array(won)}


def _cap_rows(groups: BidderGroups, caps: Mapping[str, Floats]) -> ConeForm:
    """The rows of the budgets and quotas, one of each for each group with a finite cap.

    A budget needs a row at the top value only, since a positive payment rises with the value.
    """
    size, count, width = len(groups.values), len(groups.first), len(groups.units)
    ends = np.array([span.stop for span in groups.spans])
    rows = {
        "budgets": (np.ones(count), size + ends - 1, np.arange(count + 1)),
        "quotas": (groups.probabilities, np.arange(size), np.append(0, ends)),
    }
    blocks: list[tuple[str | None, Sparse, Floats]] = [
        (name, sp.csr_array(rows[name], (count, width)), given[groups.first])
        for name, given in caps.items()
    ]
    return linear_form(width, blocks or [(None, sp.csr_array((0, width)), np.zeros(0))])
