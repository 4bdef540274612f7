"""A solved reduced form as arrays, and running it on bids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.checks.certificate import Residual
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.running import Awards, ironed_at, run
from kkt_auction.models.extras import Written, evaluated
from kkt_auction.models.reduced.generation import Optimum, bound_at, coefficients_at
from kkt_auction.models.reduced.pricing import Column, best_column
from kkt_auction.models.reduced.program import Program
from kkt_auction.support.arrays import Floats

_GAPS = {False: 1e-9, True: 1e-7}  # to aim for, by whether anything is nonlinear
_TOLERANCE = 1e-7  # of the certificate, at the least
_SAME = 1e-9  # of a payment's size: a smaller difference is rounding


@dataclass(frozen=True, eq=False)
class Solved:
    """`lagrangian` is the best rule at the multipliers z, and gives the `bound`."""

    program: Program
    rules: tuple[Rule, ...]
    chances: Floats
    point: Floats
    z: Floats
    lagrangian: Column
    bound: float
    objective: float
    dsic: bool  # else everyone pays its interim payment
    rounds: int
    tolerance: float
    evaluated: Residual  # the worst violation of the extra constraints, by cvxpy


def solved(optimum: Optimum, program: Program, written: Written | None, gap: float) -> Solved:
    kinds, point = program.kinds, optimum.point.copy()
    x, p, _ = kinds.split(point)
    point[program.size - 1] = optimum.chances @ [column.u[-1] for column in optimum.columns]
    formula = kinds.payments(kinds.values, x)
    apart = kinds.mass @ np.abs(p - formula) / (kinds.mass @ np.abs(formula) or 1)
    if dsic := bool(not program.constrains_payments and apart <= default_gap(program)):
        p[:] = formula
    if "budgets" in program.caps:  # not even rounding may break one
        budgets = kinds.spread(program.caps["budgets"][kinds.first])
        slight = p <= budgets * (1 + _SAME) + _SAME**2 * kinds.split(kinds.units)[1]
        p[slight] = np.minimum(p, budgets)[slight]
    violation, objective = Residual(0.0, ""), None
    if written is not None:
        violation, objective = evaluated(written, program.form, point, kinds.units)
    if objective is None:
        objective = float(program.goal.gains @ point) + program.goal.constant
    lagrangian = best_column(program, coefficients_at(program, optimum.z))
    return Solved(
        program=program,
        rules=tuple(column.rule for column in optimum.columns),
        chances=optimum.chances,
        point=point,
        z=optimum.z,
        lagrangian=lagrangian,
        bound=bound_at(program, optimum.z, lagrangian),
        objective=objective,
        dsic=dsic,
        rounds=optimum.rounds,
        tolerance=max(10 * default_gap(program), _TOLERANCE, gap),
        evaluated=violation,
    )


def with_typical_size(program: Program, written: Written | None) -> Program:
    """A distance to a target is best at 0, and gives no size of its own to judge a gap by."""
    if written is None or not program.form.cones:
        return program
    kinds = program.kinds
    usual = np.pad(
        best_column(program, kinds.gains(kinds.rule.alpha)).u,
        (0, program.form.width - program.size),
    )
    sizes: list[Any] = [np.abs(program.goal.gains) @ np.abs(usual)]
    if program.own_objective:
        sizes += [evaluated(written, program.form, u, kinds.units)[1] for u in (usual, 0 * usual)]
    return replace(program, typical=float(np.abs(sizes)[np.isfinite(sizes)].max()))


def default_gap(program: Program) -> float:
    """What the solvers' own accuracy allows."""
    return _GAPS[bool(program.form.cones) or program.kinds.rule.maximiser.curved]


def run_lottery(answer: Solved, bids: Floats, random: np.random.Generator) -> tuple[Awards, Floats]:
    """Draw a rule for each profile. Also gives the ironed values at the bids."""
    batch, kinds = np.atleast_2d(bids), answer.program.kinds
    picked = random.choice(len(answer.rules), len(batch), p=answer.chances)
    weights, allocation, payments, ironed = arrays = np.zeros((4, *batch.shape))
    for number in np.unique(picked):
        rule, rows = answer.rules[number], picked == number
        awards = run(rule, batch[rows], charge=answer.dsic)
        weights[rows], allocation[rows], payments[rows] = awards
        ironed[rows] = ironed_at(rule, batch[rows])
    if not answer.dsic:
        indices = value_indices(kinds.rule.bidders, batch)
        starts = kinds.starts[kinds.of_bidder]
        payments[:] = np.where(indices < 0, 0, kinds.split(answer.point)[1][starts + indices])
    *awarded, ironed = arrays.reshape(4, *bids.shape)
    return Awards(*awarded), ironed
