"""Which multipliers of the reduced form are unique, and its optimum under other bounds.

Every optimal dual leaves the master program indifferent between the rules of the lottery. Usually
there is one more rule than binding constraints, and those equations alone fix the multipliers.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.mechanism.expectations import exact_seconds
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.reduced.generation import SearchSettings, optimise
from kkt_auction.models.reduced.lottery import ReducedAnswer, default_gap
from kkt_auction.models.reduced.master import ConicMaster, LinearMaster
from kkt_auction.models.reduced.program import ReducedProgram, build_program, caps_used
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.duals.library import may_vary
from kkt_auction.solvers.duals.normals import Optima, normal_cones
from kkt_auction.solvers.duals.ranges import NOISE
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats
from kkt_auction.support.tolerances import SCALE_FLOOR, SOLVER_ERROR

_FEWEST_ROUNDS = 30  # to expect of a solve


def row_sizes(answer: ReducedAnswer) -> Floats:
    """The size of the terms of each row of the reduced form's constraints, at the answer."""
    form, point = answer.program.form, np.abs(answer.point)
    point[: answer.program.size] += SCALE_FLOOR * answer.program.groups.units
    return np.asarray(np.abs(form.b) + abs(form.A) @ point + np.finfo(float).tiny)


def doubtful(answer: ReducedAnswer) -> dict[str, Bools]:
    """Mark the multipliers that may differ between optimal duals, with a mask for each constraint.

    A multiplier is unique if the equations of the master program's active columns determine it.
    With cones or a curved domain, every multiplier of a nearly active row is marked.
    """
    program, form = answer.program, answer.program.form
    size = row_sizes(answer)
    worth = np.abs(answer.z) * size
    share = np.minimum(worth / (worth.sum() or 1), NOISE[True])
    optima = Optima.of_one(form.b - form.A @ answer.point, size, answer.z, share)
    basis = normal_cones(form, optima, SOLVER_ERROR).generators(0).basis
    rows = sp.hstack([sp.csr_array(answer.spans), form.A[:, program.size :]], format="csr")
    varying = may_vary(basis @ rows, form.price_map @ basis.T, SOLVER_ERROR)
    if form.cones or program.groups.rule.maximiser.curved:  # the equations then hold only noise
        near = normal_cones(form, optima, SCALE_FLOOR).generators(0).basis
        varying = abs(form.price_map) @ abs(near).sum(axis=0) > 0
    found = {name: np.asarray(part > 0) for name, part in form.by_name(1.0 * varying).items()}

    # A cap that the optimum meets anyway has no row, but may be met exactly.
    groups, met = program.groups, False
    used = caps_used(groups.rule.priors, *map(groups.by_bidder, groups.split(answer.point)[:2]))
    for name, caps in program.caps.items():
        exactly = (used[name] >= caps * (1 - SOLVER_ERROR)) & (not form.named[name].matrix.nnz)
        found[name], met = found[name][groups.of_bidder] | exactly, met or bool(exactly.any())
    if met:
        priced = program.multipliers(answer.z)
        found = {name: doubt | (priced[name] != 0) for name, doubt in found.items()}
    return found


def solve_seconds(answer: ReducedAnswer, rule: Rule) -> float:
    """A rough estimate of the seconds that one call of `optimum_with` takes."""
    return max(answer.rounds, _FEWEST_ROUNDS) * (exact_seconds(rule) + 1e-3 + 1e-5 * len(answer.z))


def optimum_with(
    program: ReducedProgram,
    rule: Rule,
    costless: Maximiser,
    caps: Mapping[str, Floats],
    amounts: Floats | None = None,
) -> float:
    """Solve the reduced form again with other data, and return its optimal objective.

    The domain is that of `rule`, the budgets and quotas are `caps`, and each entry of the extra
    constraints is loosened by its entry of `amounts`.
    """
    extras = program.extras
    if extras is not None and amounts is not None:
        extras = extras._replace(
            form=replace(extras.form, b=extras.form.b + amounts @ extras.form.price_map)
        )
    changed = replace(
        build_program(rule, costless, caps, program.subsidies, extras), typical=program.typical
    )
    master = ConicMaster if changed.form.cones else LinearMaster
    settings = SearchSettings(master, {"verbose": False}, limits.ROUNDS, np.inf)
    found = optimise(changed, default_gap(changed), settings)
    return float(changed.gains @ found.point) + changed.constant
