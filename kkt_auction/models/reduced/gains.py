"""The slopes of the reduced form's optimum, as its constraints are loosened or tightened.

A multiplier that is unique is both slopes. For the others the reduced form is solved again.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kkt_auction.mechanism.prices import ExpectedPrices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.reduced import ranges
from kkt_auction.models.reduced.lottery import ReducedAnswer, default_gap
from kkt_auction.models.secants import Job, Secants, cap_sizes
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats, Named
from kkt_auction.support.work import progress


def of_domain(
    answer: ReducedAnswer,
    prices: ExpectedPrices,
    maximiser: Maximiser,
    loosened: Callable[[str, float], tuple[Rule, Maximiser]],
    seconds: float,
) -> ExpectedPrices:
    """The gains and losses of the domain's rows, given the `prices` of the Lagrangian rule.

    Those already hold if the extra multipliers are unique. `loosened` takes a row's name and an
    amount, and gives the rule on the changed domain, and that domain's maximiser without its cost.
    """
    if not any(doubt.any() for doubt in ranges.doubtful(answer).values()):
        return prices

    def job(name: str, amount: float) -> Job:
        return _job(answer, *loosened(name, amount), answer.program.caps)

    return _secants(answer, seconds).of_domain(prices, maximiser, job)


def of_extras(answer: ReducedAnswer, seconds: float) -> Named[Floats]:
    """For each cap and extra constraint, by name, its entries' gains stacked on their losses."""
    program, secants, found = answer.program, _secants(answer, seconds), {}
    rule, groups, sizes = program.groups.rule, program.groups, ranges.row_sizes(answer)

    def job(name: str, entry: int, amount: float) -> Job:
        caps, amounts = dict(program.caps), None
        if name in caps:
            caps[name] = caps[name] + amount * np.eye(1, len(caps[name]), entry)[0]
        elif program.extras:
            counts = {own: p.matrix.shape[0] for own, p in program.extras.form.named.items()}
            units = [(own == name) * np.eye(1, count, entry)[0] for own, count in counts.items()]
            amounts = amount * np.concatenate(units)
        return _job(answer, rule, program.costless, caps, amounts)

    multipliers = program.multipliers(answer.z)
    with progress(hold=True):
        for name, doubts in ranges.doubtful(answer).items():
            prices = np.real(multipliers[name]).ravel()
            ends, size = np.stack([prices, prices]), abs(program.form.named[name].matrix) @ sizes
            first = entries = np.arange(len(prices))
            if name in program.caps:  # identical bidders share the slopes of the first of them
                first = groups.first[groups.of_bidder]
                size = cap_sizes(rule, name, program.caps[name])
            for k in np.flatnonzero(doubts.ravel() & (first == entries)).tolist():
                ends[:, k] = secants.ends(partial(job, name, k), size[k], prices[k])
            found[name] = ends[:, first].reshape(2, *doubts.shape)
    return Named(found)


def _job(answer: ReducedAnswer, rule: Rule, *changes: Any) -> Job:
    optimum = partial(ranges.optimum_with, answer.program, rule, *changes)
    return Job(ranges.solve_seconds(answer, rule), optimum)


def _secants(answer: ReducedAnswer, seconds: float) -> Secants:
    gap = (answer.bound - answer.objective) / (abs(answer.objective) or 1)
    return Secants(answer.objective, max(gap, default_gap(answer.program)), seconds)
