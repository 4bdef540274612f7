"""Gains and losses by solving again, where the multipliers cannot tell.

Those of a lottery over rules may not be unique. And with cones, a program across profiles finds its
point only to the root of its objective's error, too roughly to tell which constraints are tight.

The optimum is concave in each bound. So the secant over a short step is the one-sided slope, unless
a kink lies within the step. The step is the root of the solves' relative error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.setting import (
    marginal_rule,
    rule_for,
)
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.prices import ExpectedPrices, row_sizes
from kkt_auction.mechanism.rule import Rule, priced
from kkt_auction.support.arrays import Floats, Named, Sparse
from kkt_auction.support.errors import InfeasibleError
from kkt_auction.support.work import progress

if TYPE_CHECKING:
    from kkt_auction.api.problem import Problem
    from kkt_auction.models.answer import Answer
    from kkt_auction.models.reduced.lottery import ReducedAnswer

#: For an amount of loosening: the rough seconds that the optimum takes, and how to find it.
Solver = Callable[[float], tuple[float, Callable[[], float]]]
_MODEL_ERROR = 1e-7  # of the objective that Clarabel finds for GM1
_BUILD_SECONDS = 0.02  # of a domain with other bounds


@dataclass
class Secants:
    """`seconds` is the time that is left, by the cost formulas."""

    value: float
    error: float
    seconds: float

    def ends(self, solver: Solver, size: float, price: float) -> tuple[float, float]:
        """The gain and the loss, or NaN past the time. Near 0 or the price, they are that."""
        step, found = np.sqrt(self.error) * size, []
        for sign in (1, -1):
            secant = self._secant(solver, sign * step)
            noise = np.sqrt(self.error) * (10 * abs(secant) + abs(self.value) / size)
            near = [known for known in (0.0, price) if abs(secant - known) <= noise < np.inf]
            found.append(min(near, key=lambda known: abs(secant - known), default=secant))
        return found[0], found[1]

    def _secant(self, solver: Solver, step: float) -> float:
        if self.seconds < _BUILD_SECONDS:
            return np.nan
        try:
            seconds, optimum = solver(step)
            self.seconds -= _BUILD_SECONDS + seconds * (affordable := seconds <= self.seconds)
            return (optimum() - self.value) / step if affordable else np.nan
        except InfeasibleError:
            return float(-np.inf * np.sign(step))


def with_secants(
    prices: ExpectedPrices,
    problem: Problem,
    secants: Secants,
    solver: Callable[[Problem], tuple[float, Callable[[], float]]],
) -> ExpectedPrices:
    """With the gains and losses of the domain's rows from `solver`."""
    maximiser = region_of(problem.domain).maximiser
    sizes = dict(zip(maximiser.form.entry_names, row_sizes(maximiser), strict=True))
    ends = np.stack([prices.price, prices.price], axis=1)
    with progress(hold=True) as show:
        for k in np.flatnonzero(~np.isnan(prices.price)):
            show("Ranging", k / len(ends), True)
            if sizes[name := prices.names[k]]:
                at = partial(_loosened, problem, name, solver)
                ends[k] = secants.ends(at, sizes[name], prices.price[k])
    return replace(prices, gain=ends[:, 0], loss=ends[:, 1], gain_stderr=None, loss_stderr=None)


def _loosened(
    problem: Problem,
    name: str,
    solver: Callable[[Problem], tuple[float, Callable[[], float]]],
    amount: float,
) -> tuple[float, Callable[[], float]]:
    return solver(problem.loosened({name: amount}))


def reduced_domain_gains(
    problem: Problem, answer: ReducedAnswer, prices: ExpectedPrices, seconds: float
) -> ExpectedPrices:
    """`prices` are those of the Lagrangian rule, which hold if its multipliers are unique."""
    from kkt_auction.models.reduced import ranges

    if not any(doubt.any() for doubt in ranges.doubtful(answer).values()):
        return prices

    def solver(changed: Problem) -> tuple[float, Callable[[], float]]:
        rule, program = rule_for(changed.replace(ties="first")), answer.program
        costless = (
            region_of(changed.domain).costless_maximiser if rule.cost.form else rule.maximiser
        )
        optimum = partial(ranges.optimum_with, program, rule, costless, program.caps)
        return ranges.solve_seconds(answer, rule), optimum

    return with_secants(prices, problem, _secants(answer, seconds), solver)


def reduced_extra_gains(answer: ReducedAnswer, seconds: float) -> Named[Floats]:
    """By name, the gains stacked on the losses."""
    from kkt_auction.models.reduced import ranges

    program, secants, found = answer.program, _secants(answer, seconds), {}
    rule, groups, sizes = program.groups.rule, program.groups, ranges.row_sizes(answer)

    def solver(name: str, entry: int, amount: float) -> tuple[float, Callable[[], float]]:
        caps, amounts = dict(program.caps), None
        if name in caps:
            caps[name] = caps[name] + amount * np.eye(1, len(caps[name]), entry)[0]
        elif program.extras:
            named = program.extras.form.named.items()
            amounts = np.concatenate(
                [
                    amount * (own == name) * np.eye(1, p.matrix.shape[0], entry)[0]
                    for own, p in named
                ]
            )
        optimum = partial(ranges.optimum_with, program, rule, program.costless, caps, amounts)
        return ranges.solve_seconds(answer, rule), optimum

    multipliers = program.multipliers(answer.z)
    with progress(hold=True):
        for name, doubts in ranges.doubtful(answer).items():
            prices = np.real(multipliers[name]).ravel()
            ends, size = np.stack([prices, prices]), abs(program.form.named[name].matrix) @ sizes
            twins = np.arange(len(prices))
            if name in program.caps:
                twins, size = (
                    groups.first[groups.of_bidder],
                    cap_sizes(rule, name, program.caps[name]),
                )
            for entry in np.flatnonzero(
                doubts.ravel() & (twins == np.arange(len(prices)))
            ).tolist():
                ends[:, entry] = secants.ends(
                    partial(solver, name, entry), size[entry], prices[entry]
                )
            found[name] = ends[:, twins].reshape(2, *doubts.shape)
    return Named(found)


def model_domain_gains(
    problem: Problem, answer: Answer, prices: ExpectedPrices, seconds: float
) -> ExpectedPrices:
    """Of GM1 with cones."""
    from kkt_auction.models import ranges

    def solver(changed: Problem) -> tuple[float, Callable[[], float]]:
        rule = priced(marginal_rule(changed))
        return ranges.solve_seconds(answer), partial(ranges.optimum_with, answer, rule, None)

    return with_secants(prices, problem, Secants(answer.objective, _MODEL_ERROR, seconds), solver)


def model_extra_gains(
    answer: Answer, entries: Sparse, sizes: Floats, prices: Floats, seconds: float
) -> Floats:
    """(2, entries), of GM1 with cones. Loosening an entry adds its line to the extra bounds."""
    from kkt_auction.models import ranges

    def solver(entry: int, amount: float) -> tuple[float, Callable[[], float]]:
        change = amount * entries[[entry]].toarray()[0]
        optimum = partial(ranges.optimum_with, answer, answer.program.rule, change)
        return ranges.solve_seconds(answer), optimum

    secants, found = Secants(answer.objective, _MODEL_ERROR, seconds), np.zeros((2, len(prices)))
    with progress(hold=True):
        for entry in np.flatnonzero(ranges.may_be_tight(answer, entries)).tolist():
            found[:, entry] = secants.ends(partial(solver, entry), sizes[entry], prices[entry])
    return found


def _secants(answer: ReducedAnswer, seconds: float) -> Secants:
    from kkt_auction.models.reduced.lottery import default_gap

    gap = (answer.bound - answer.objective) / (abs(answer.objective) or 1)
    return Secants(answer.objective, max(gap, default_gap(answer.program)), seconds)


def cap_sizes(rule: Rule, name: str, caps: Floats) -> Floats:
    """By bidder, its cap, or for a cap of 0 about the most that it could use."""
    tops = [np.abs(prior.values).max() if name == "budgets" else 1 for prior in rule.priors]
    return np.where(caps > 0, caps, rule.maximiser.least_units * tops)
