"""A solved reduced form: the lottery over rules, how each bidder pays, and running it on bids."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.checks.certificate import Residual
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.running import Awards, run
from kkt_auction.models.budgets import (
    award_bounds,
    exact_award_bounds,
    largest_shares,
    unit_prices,
    worth,
)
from kkt_auction.models.extras import CvxpyExtras, evaluated
from kkt_auction.models.reduced.generation import Optimum, bound_at, coefficients_at
from kkt_auction.models.reduced.pricing import Column, best_column
from kkt_auction.models.reduced.program import ReducedProgram
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.errors import SolverError
from kkt_auction.support.tolerances import SOLVER_ERROR, SOLVER_ZERO

_GAPS = {False: 1e-9, True: 1e-7}  # the gap to aim for, by whether anything is nonlinear
_TOLERANCE = 1e-7  # the certificate's tolerance is never smaller
FORMULA, PER_UNIT, ALL_PAY = range(3)


@dataclass(frozen=True, eq=False)
class ReducedAnswer(Optimum):
    """The optimal lottery, with how each bidder pays and all that its certificate needs.

    `lagrangian` is the best rule at the multipliers z, and gives the upper `bound` on the
    objective.
    """

    program: ReducedProgram
    rules: tuple[Rule, ...]
    lagrangian: Column
    bound: float
    objective: float
    terms: Ints  # how each bidder pays: FORMULA, PER_UNIT or ALL_PAY
    tolerance: float
    evaluated: Residual  # the worst violation of the extra constraints, by cvxpy

    @property
    def dsic(self) -> bool:
        return bool((self.terms == FORMULA).all())


def reduced_answer(
    optimum: Optimum, program: ReducedProgram, exprs: CvxpyExtras | None, gap: float
) -> ReducedAnswer:
    """Turn the result of column generation into an answer.

    Interim payments are replaced by the payment formula's where that does no harm. Then the user's
    expressions are evaluated, the bound is computed, and each bidder's way of paying is chosen.
    """
    groups, point = program.groups, optimum.point.copy()
    x, p, _ = groups.split(point)
    point[program.size - 1] = optimum.chances @ [column.u[-1] for column in optimum.columns]
    formula = groups.payments(groups.values, x)
    budgets = groups.spread(program.budgets[groups.first])
    free = _takes_formula(program, p, formula, budgets)
    p[:] = np.where(groups.spread(free), formula, p)
    slight = p <= budgets * (1 + SOLVER_ZERO) + SOLVER_ZERO**2 * groups.split(groups.units)[1]
    p[slight] = np.minimum(p, budgets)[slight]  # not even rounding may break a budget
    violation, objective = Residual(0.0, ""), None
    if exprs is not None:
        violation, objective = evaluated(exprs, program.form, point, groups.units)
    if objective is None:
        objective = float(program.gains @ point) + program.constant
    lagrangian = best_column(program, coefficients_at(program, optimum.z))
    rules = tuple(column.rule for column in optimum.columns)
    return ReducedAnswer(
        **vars(replace(optimum, point=point)),
        program=program,
        rules=rules,
        lagrangian=lagrangian,
        bound=bound_at(program, optimum.z, lagrangian),
        objective=objective,
        terms=_terms(program, rules, point, optimum.z, free),
        tolerance=max(10 * default_gap(program), _TOLERANCE, gap),
        evaluated=violation,
    )


def _takes_formula(program: ReducedProgram, p: Floats, formula: Floats, budgets: Floats) -> Bools:
    """For each group, can the payment formula replace its interim payments p?

    The formula gives the highest truthful payments. It must meet the budget, and either equal p or
    leave the constraints and the objective no worse.
    """
    groups = program.groups
    disliked = groups.totals(np.minimum(groups.split(program.gains)[1], 0)) < 0
    harmless = ~program.mentioned & ~disliked
    apart = groups.totals(groups.mass * np.abs(p - formula)) / (groups.mass @ np.abs(formula) or 1)
    same = (apart <= default_gap(program)) & (not program.constrains_payments)
    excess = np.maximum(formula - budgets * (1 + SOLVER_ZERO), 0)
    return np.asarray((harmless | same) & (groups.totals(excess) == 0))


def _terms(
    program: ReducedProgram, rules: tuple[Rule, ...], point: Floats, z: Floats, free: Bools
) -> Ints:
    """How each bidder pays. The program fixes only its interim payments p_k and allocations x_k.

        FORMULA    the drawn rule's payment formula   dominant strategy, ex-post participation
        PER_UNIT   p_k / x_k for each unit it wins    Bayesian, ex-post participation
        ALL_PAY    p_k, win or lose                   Bayesian, interim participation

    Each gets the first that its budget allows. The first two need p to be the formula's, which is
    so for the groups where `free` is true. Where ties are settled by lot, only `award_bounds` holds
    for every draw, and the exact maxima are not used.
    """
    groups, budgets = program.groups, program.budgets
    x, p, _ = groups.split(point)
    prices = np.where(x > 0, unit_prices(groups.values, x, p), 0)
    paid, price = (np.maximum.reduceat(own, groups.starts)[groups.of_bidder] for own in (p, prices))
    priced = program.multipliers(z).get("budgets", 0) > 0
    binds = priced & (paid >= budgets * (1 - SOLVER_ERROR))
    free, drawn = free[groups.of_bidder], groups.draws_ties
    room = budgets * (1 + rules[0].maximiser.tolerance)
    formula, per_unit = free.copy(), free & ~binds
    for rule in rules:
        if not (np.isfinite(budgets) & (formula | per_unit)).any():
            break
        bounds = award_bounds(rule)
        if not drawn and (free & ~binds & (bounds.payments > room) & (formula | per_unit)).any():
            with suppress(SolverError):  # the looser bounds then stand
                bounds = exact_award_bounds(rule)
        formula &= bounds.payments <= room
        per_unit &= worth(price, bounds.shares) <= room
    return np.select([formula, per_unit], [FORMULA, PER_UNIT], ALL_PAY)


def with_typical_size(program: ReducedProgram, exprs: CvxpyExtras | None) -> ReducedProgram:
    """Give a program with cones a typical size of its objective, by which gaps are divided.

    Its optimum may be 0, so the size is taken at the unconstrained auction and at no trade.
    """
    if exprs is None or not program.form.cones:
        return program
    groups = program.groups
    unconstrained = best_column(program, groups.gains(groups.rule.alpha))
    usual = np.pad(unconstrained.u, (0, program.form.width - program.size))
    sizes: list[Any] = [np.abs(program.gains) @ np.abs(usual)]
    if program.own_objective:
        sizes += [evaluated(exprs, program.form, u, groups.units)[1] for u in (usual, 0 * usual)]
    return replace(program, typical=float(np.abs(sizes)[np.isfinite(sizes)].max()))


def default_gap(program: ReducedProgram) -> float:
    """The relative gap that the solvers' own accuracy allows."""
    return _GAPS[bool(program.form.cones) or program.groups.rule.maximiser.curved]


def run_lottery(
    answer: ReducedAnswer, bids: Floats, random: np.random.Generator
) -> tuple[Awards, Ints]:
    """Draw a rule for each profile of bids and run it. Returns the awards and the draws."""
    batch = np.atleast_2d(bids)
    picked = random.choice(len(answer.rules), len(batch), p=answer.chances)
    weights, allocation, payments = arrays = np.zeros((3, *batch.shape))
    for number in np.unique(picked):
        rule, rows = answer.rules[number], picked == number
        awards = run(rule, batch[rows], charge=bool((answer.terms == FORMULA).any()))
        weights[rows], allocation[rows], payments[rows] = awards
    due = payments_due(answer, batch, Awards(weights, allocation, payments))
    payments[:] = np.minimum(due, answer.program.budgets)
    return Awards(*arrays.reshape(3, *bids.shape)), picked


def fixed_in_a_draw(answer: ReducedAnswer, allocation: Floats, payments: Floats) -> Bools:
    """Mark the payments that stay fixed when a share is turned into a whole award by lot.

    A payment normally grows in proportion to the award. It stays fixed if it could then exceed the
    bidder's budget, or if the bidder pays whether it wins or loses.
    """
    budgets, rule = answer.program.budgets, answer.program.groups.rule
    prices = np.divide(payments, allocation, np.zeros(payments.shape), where=allocation > 0)
    risky = worth(prices, largest_shares(rule)) > budgets * (1 + SOLVER_ZERO)
    return np.asarray(risky | (answer.terms == ALL_PAY))


def payments_due(answer: ReducedAnswer, bids: Floats, awards: Awards) -> Floats:
    """What each bidder pays at a batch of bids, given a rule's awards and its way of paying."""
    groups, terms = answer.program.groups, answer.terms
    (x, p, _), indices = groups.split(answer.point), value_indices(groups.rule.bidders, bids)
    at = groups.starts[groups.of_bidder] + indices
    per_unit = unit_prices(groups.values, x, p)[at] * awards.allocation
    due = np.select([terms == PER_UNIT, terms == ALL_PAY], [per_unit, p[at]], awards.payments)
    return np.where(indices < 0, 0, due) + 0.0
