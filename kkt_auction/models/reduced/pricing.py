"""The truthful auction that maximises  d·x + c·p + γ·cost:  an ironed rule, as ever.

Let T_k = Σ_{l≥k} c_l. A step of x at value k may be charged anything from v_{k−1} to v_k, so charge
u_k = v_k if T_k ≥ 0, and else v_{k−1}. Then the objective is Σ f φ x, with the Lagrangian virtual
value

    φ_k = (T_k u_k − T_{k+1} u_{k+1} + d_k) / f_k.

For c = α f and d = (1 − α) f v that is the paper's. Iron it, and hand it to the domain.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.caps import least_rates
from kkt_auction.bidders.ironing import iron_virtual
from kkt_auction.bidders.levels import Ironed, levels_of
from kkt_auction.mechanism.expectations import interim_of
from kkt_auction.mechanism.payments import payments_along
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.reduced.program import Kinds, Program
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats

_ROUNDING = 1e-15  # of a term
_MOST_NOISE = 1e-10  # of a virtual value's terms, however a small probability magnifies rounding
_FAINT_COST = 1e-6  # the least say that the cost has in a rule, next to the usual


class Column(NamedTuple):
    """`money` is what one unit of the rule's weights is worth in the objective."""

    rule: Rule
    u: Floats
    value: float  # the most that any truthful auction reaches
    money: float


def best_column(program: Program, coefficients: Floats) -> Column:
    kinds = program.kinds
    rule, (d, c, gamma) = kinds.rule, kinds.split(coefficients)
    phi, noise, charges = _virtual_values(program, d, c)
    money, ignored = 1.0, False
    if rule.cost.form is not None:  # the maximiser gives the cost the weight −1
        stake = kinds.mass @ (np.maximum(phi, 0) * kinds.split(kinds.units)[0])
        faint = _FAINT_COST * (stake / kinds.units[-1] or 1)
        money, ignored = max(-gamma, faint), -gamma < faint
    ironed = _ironed_rule(kinds, rule.maximiser, phi / money, noise / money)
    u = point_of(kinds, ironed, charges)
    if not ignored:
        return Column(ironed, u, float(coefficients @ u), money)
    free = point_of(kinds, _ironed_rule(kinds, program.costless, phi, noise), charges)
    return Column(ironed, u, float(coefficients @ free + gamma * u[-1]), money)


def point_of(kinds: Kinds, rule: Rule, charges: Floats) -> Floats:
    """u, if each step of x is paid for at its entry of `charges`."""
    interim = interim_of(rule)
    x = [interim.shares[i][rule.bidders[i].of_value] for i in kinds.first]
    p = [payments_along(charges[span], own) for span, own in zip(kinds.spans, x, strict=True)]
    return np.concatenate([*x, *p, [interim.cost]])


def _virtual_values(program: Program, d: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
    """φ, its rounding error, and the charges u. All kinds are end to end."""
    kinds = program.kinds
    v, firsts = kinds.values, [span.start for span in kinds.spans]
    tails = np.empty((2, len(v)))
    for span in kinds.spans:  # from the top, so that small tails stay accurate
        np.cumsum([c[span][::-1], np.abs(c[span])[::-1]], axis=1, out=tails[:, span][:, ::-1])
    T, doubt = tails[0], _ROUNDING * tails[1]
    lower = np.roll(v, 1)
    # With subsidies, a negative T_1 is ruled out, since it would pay without end.
    lower[firsts] = v[firsts] if program.subsidies else least_rates(kinds.priors)
    u = np.where(-doubt <= T, v, lower)
    T[firsts] = doubt[firsts] = 0
    T_next, doubt_next, u_next = (np.roll(array, -1) for array in (T, doubt, u))
    rent = T_next * (u_next - u)
    terms = np.abs(c * u) + np.abs(rent) + np.abs(d)
    noise = _ROUNDING * terms + doubt_next * (np.abs(u) + np.abs(u_next))
    return (c * u - rent + d) / kinds.mass, np.minimum(noise, _MOST_NOISE * terms) / kinds.mass, u


def _ironed_rule(kinds: Kinds, maximiser: Maximiser, net: Floats, noise: Floats) -> Rule:
    rule, net = kinds.rule, np.where(np.abs(net) <= noise, 0, net)
    costs = rule.cost.per_unit[kinds.first].tolist()
    ironed = [
        Ironed(prior, iron_virtual(net[span] + cost, noise[span], prior.probabilities), cost)
        for prior, span, cost in zip(kinds.priors, kinds.spans, costs, strict=True)
    ]
    levels = levels_of(ironed, maximiser.downward_closed)
    return replace(rule, bidders=tuple(levels[k] for k in kinds.of_bidder), maximiser=maximiser)
