"""The pricing problem: the truthful auction that maximises  d·x + c·p + γ·cost,  by ironing.

Let T_k = Σ_{l≥k} c_l. A step of x at value k may be charged anything from v_{k−1} to v_k, so charge
u_k = v_k if T_k ≥ 0, and else v_{k−1}. Then the objective is Σ f φ x, with the Lagrangian virtual
value

    φ_k = (T_k u_k − T_{k+1} u_{k+1} + d_k) / f_k.

For c = α f and d = (1 − α) f v that is the paper's. Iron it, and hand it to the domain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.ironing import merge_near_ties, pooled_means, tau_of
from kkt_auction.bidders.levels import levels_of
from kkt_auction.mechanism.expectations import quickest_way
from kkt_auction.mechanism.expectations.order_statistics import shares_in_order
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.reduced.groups import BidderGroups
from kkt_auction.models.reduced.program import ReducedProgram
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats, dot
from kkt_auction.support.tolerances import LAST_BITS

_MOST_NOISE = 1e-10  # at most this share of a virtual value's terms is taken for rounding error
_LEAST_COST_WEIGHT = 1e-6  # the smallest weight of the cost in a rule, relative to the usual one


@dataclass(frozen=True, eq=False)
class Weights:
    """The virtual and ironed values of all groups, end to end and net of the cost per unit."""

    groups: BidderGroups
    maximiser: Maximiser
    virtual: Floats
    ironed: Floats

    @cached_property
    def rule(self) -> Rule:
        """The auction that maximises these ironed values over the domain."""
        groups, levels = self.groups, []
        costs = groups.rule.cost.per_unit[groups.first]
        for prior, span, cost in zip(groups.priors, groups.spans, costs, strict=True):
            phi, net = self.virtual[span], self.ironed[span]
            tau, merge = tau_of(phi, net, prior.probabilities), self.maximiser.downward_closed
            levels.append(levels_of(prior, phi + cost, net + cost, net, tau, merge))
        bidders = tuple(levels[group] for group in groups.of_bidder)
        return replace(groups.rule, bidders=bidders, maximiser=self.maximiser)

    def point(self, charges: Floats) -> Floats:
        """The rule's interim point u, if each step of x is paid for at its entry of `charges`.

        On a ranking with ordered ties it comes from order statistics, without building the rule.
        """
        groups, ranks = self.groups, self.maximiser.ranks
        if not ranks or ranks.shared:
            return point_of(groups, self.rule, charges)
        new = np.diff(self.ironed, prepend=-np.inf) > 0
        new[groups.starts] = True
        lowest, level = np.flatnonzero(new), new.cumsum() - 1
        highest = np.append(lowest[1:], len(new)) - 1
        chances = np.hstack([groups.standings[highest, :2], groups.standings[lowest, 2:]])
        ends = np.append(level[groups.starts[1:]], len(lowest))
        x = shares_in_order(ranks, self.ironed[lowest], chances, ends)[level]
        return np.concatenate([x, groups.payments(charges, x), [0]])


class Column(NamedTuple):
    """The best rule for some coefficients, and its interim point u."""

    weights: Weights
    u: Floats
    value: float  # the most that any truthful auction reaches
    money: float  # what one unit of the weights is worth in the objective

    @property
    def rule(self) -> Rule:
        return self.weights.rule


def best_column(program: ReducedProgram, coefficients: Floats) -> Column:
    """Solve the pricing problem: find the truthful rule that maximises coefficients·u.

    If the coefficients all but ignore a convex cost, the rule still gives the cost a small weight,
    and `value` comes from the domain without its cost, so that it remains an upper bound.
    """
    groups = program.groups
    rule, (d, c, gamma) = groups.rule, groups.split(coefficients)
    phi, noise, charges = _virtual_values(program, d, c)
    money, ignored = 1.0, False
    if rule.cost.form is not None:  # the maximiser gives the cost the weight −1
        stake = groups.mass @ (np.maximum(phi, 0) * groups.split(groups.units)[0])
        least = _LEAST_COST_WEIGHT * (stake / groups.units[-1] or 1)
        money, ignored = max(-gamma, least), -gamma < least
    ironed = _ironed(groups, phi, noise)
    weights = Weights(groups, rule.maximiser, phi / money, ironed / money)
    u = weights.point(charges)
    if not ignored:
        return Column(weights, u, dot(coefficients, u), money)
    free = Weights(groups, program.costless, phi, ironed).point(charges)
    return Column(weights, u, dot(coefficients, free) + gamma * u[-1], money)


def point_of(groups: BidderGroups, rule: Rule, charges: Floats) -> Floats:
    """A rule's point u: its interim allocations, its payments at `charges`, and its mean cost."""
    interim = quickest_way(rule).interim()
    x = np.concatenate([interim.shares[i][rule.bidders[i].of_value] for i in groups.first])
    return np.concatenate([x, groups.payments(charges, x), [interim.cost]])


def _virtual_values(program: ReducedProgram, d: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
    """The Lagrangian virtual values φ, a bound on their rounding error, and the charges u_k.

    d and c are the coefficients on x and on p, as in the module's formula.
    """
    groups = program.groups
    T, error = groups.running_sums(np.stack([c, LAST_BITS * np.abs(c)]), from_top=True)
    u = np.where(-error <= T, groups.values, program.lower_values)
    T[groups.starts] = error[groups.starts] = 0
    T_next, error_next, u_next = (np.append(array[1:], 0) for array in (T, error, u))
    rent = T_next * (u_next - u)
    terms = np.abs(c * u) + np.abs(rent) + np.abs(d)
    noise = LAST_BITS * terms + error_next * (np.abs(u) + np.abs(u_next))
    phi = (c * u - rent + d) / groups.mass
    noise = np.minimum(noise, _MOST_NOISE * terms) / groups.mass
    return np.where(np.abs(phi) <= noise, 0, phi), noise, u


def _ironed(groups: BidderGroups, phi: Floats, noise: Floats) -> Floats:
    """Iron each group's virtual values, and merge those that differ only by rounding."""
    f = groups.probabilities
    ironed, noises = zip(*(pooled_means(phi[s], noise[s], f[s]) for s in groups.spans), strict=True)
    return merge_near_ties(np.concatenate(ironed), np.concatenate(noises))
