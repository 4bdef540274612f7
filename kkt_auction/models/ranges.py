"""The ranges of GM1's multipliers over all its optimal duals, and its optimum under other bounds.

For a linear GM1, the optimal duals are the combinations of the active rows that give the
objective's gradient. A linear program over that set finds each end of a range. A row of the domain
is loosened at every profile at once, so the range is that of the sum of its multipliers, Σψ. The
same goes for a budget.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import linear_form
from kkt_auction.cones.rows import with_bounds
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models import duals
from kkt_auction.models.answer import Answer
from kkt_auction.models.cuts import is_empty
from kkt_auction.models.extras import GM1Extras
from kkt_auction.models.gm1 import StackedProgram
from kkt_auction.models.solving import solve_program
from kkt_auction.models.stacking import Block, copies_of, equation, stack
from kkt_auction.solvers.duals.library import farthest_moves
from kkt_auction.solvers.duals.normals import Generators, Optima, normal_cones
from kkt_auction.solvers.duals.ranges import NOISE, TIGHT, ends
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.errors import InfeasibleError, SolverError
from kkt_auction.support.tolerances import SCALE_FLOOR


@dataclass(frozen=True, eq=False)
class OptimalDuals:
    """The set of optimal duals of a linear GM1, over which multipliers are ranged.

    `budgets` are by bidder. They count as constraints even if the program left them out as slack.
    """

    answer: Answer
    budgets: Floats

    def of_domain(self, seconds: float, profile: int | None = None) -> Floats:
        """The lowest and highest Σψ of each entry of the domain's constraints, as (2, entries).

        With a `profile`, it is the range of ψ there. Ends that were not found in time are NaN.
        """
        count = len(self.answer.z)
        profiles = np.ones((1, count)) if profile is None else np.eye(1, count, profile)
        return self._ends(0, sp.kron(profiles, self.answer.program.domain.price_map), seconds)

    def of_extra(self, entries: Sparse, seconds: float) -> Floats:
        """The lowest and highest value of each row of `entries` times the extras' multipliers."""
        return self._ends(3, entries, seconds)

    def of_idle_budgets(self, seconds: float) -> Floats:
        """The lowest and highest multiplier of each finite budget that has no rows in GM1."""
        capped, rows = int(np.isfinite(self.budgets).sum()), len(self._parts[-1][1])
        return self._ends(-1, by_cap(sp.eye_array(rows), capped), seconds)

    def _ends(self, part: int, prices: Sparse, seconds: float) -> Floats:
        """The range of each row of `prices` times the multipliers of one of the `_parts`."""
        rows, generators, places = self._system
        own = sp.eye_array(rows.shape[0], format="csr")[places[part]]
        entries = (abs(generators.basis).sum(axis=0) > 0) @ np.diff(rows.indptr)
        each = 5e-4 + 2e-6 * entries + 2e-10 * entries**2
        moves = farthest_moves(
            rows, generators, sp.csr_array(prices @ own), NOISE[True], seconds / each
        )
        return ends(prices @ self._parts[part][1], moves, TIGHT[True])

    @cached_property
    def _parts(self) -> list[tuple[Block, Floats]]:
        """The blocks of GM1's rows, each with its multipliers in the answer.

        They are the domain, the equation of the expected cost, the incentives, any extra
        constraints, and the budgets that the program left out.
        """
        answer, program = self.answer, self.answer.program
        (count, n), size, shared = program.values.shape, program.values.size, len(answer.point)
        costs = np.outer(program.probability, program.own_costs)
        left_out = answer.extra is None or "budgets" not in answer.extra.form.named
        budgets = np.tile(self.budgets if left_out else np.full(n, np.inf), count)
        slack = linear_form(0, [(None, sp.eye_array(size, shared, k=size), budgets)])
        return [
            (copies_of(program.domain, count, shared), answer.z.ravel()),
            (equation(np.append(np.eye(1, shared, 2 * size), -costs)), np.zeros(1)),
            *((Block(form, form.A), z) for form, _, z in duals.couplings(answer)),
            (Block(slack, slack.A), np.zeros(len(slack.b))),
        ]

    @cached_property
    def _system(self) -> tuple[Sparse, Generators, list[Ints]]:
        """GM1's scaled rows, the generators of its normal cone, and each part's row indices."""
        answer, program = self.answer, self.answer.program
        blocks, multipliers = zip(*self._parts, strict=True)
        form, places = stack(blocks)
        units = np.append(program.with_money(program.scaling.unit), program.cost_unit)
        if answer.extra is not None:
            units = program.coupling_scaling(answer.extra.form).units
        units = np.append(units, np.tile(program.scaling.units[program.domain.n :], len(answer.z)))
        rows, b = with_bounds(form.A, form.n), np.pad(form.b, (0, form.n))
        x, z = np.append(answer.point, answer.own), np.append(0 * form.b, duals.kappa(answer))
        z[np.concatenate(places)] = np.concatenate(multipliers)
        size = np.abs(b) + abs(rows) @ (np.abs(x) + SCALE_FLOOR * units) + np.finfo(float).tiny
        size[-form.n :] = units[: form.n]
        worth = np.abs(z) * size
        share = np.minimum(worth * len(answer.z) / (worth.sum() or 1), NOISE[True])
        optima = Optima.of_one(b - rows @ x, size, z, share)
        generators = normal_cones(form, optima, TIGHT[True]).generators(0)
        return sp.csr_array(rows @ sp.diags_array(units)), generators, places


def by_cap(rows: Sparse, count: int) -> Sparse:
    """Sum over the profiles a matrix that has `count` rows for each, one for each budget."""
    return sp.csr_array(sp.kron(np.ones((1, rows.shape[0] // count)), sp.eye_array(count)) @ rows)


def has_cones(answer: Answer) -> bool:
    return bool(answer.program.domain.cones or (answer.extra and answer.extra.form.cones))


def extra_sizes(answer: Answer) -> Floats:
    """The size of the terms of each row of the extra constraints, at the answer."""
    assert answer.extra
    form = answer.extra.form
    floor = SCALE_FLOOR * answer.program.coupling_scaling(form).units
    return np.asarray(np.abs(form.b) + abs(form.A) @ (np.abs(answer.point) + floor))


def may_be_tight(answer: Answer, entries: Sparse) -> Bools:
    """For each row of `entries`, does it involve an extra row that is not clearly slack?"""
    assert answer.extra
    form = answer.extra.form
    slack = (form.b - form.A @ answer.point > SCALE_FLOOR * extra_sizes(answer)) & (
        form.sections == 1
    )
    return np.asarray(abs(entries) @ ~slack > 0)


def solve_seconds(answer: Answer) -> float:
    """A rough estimate of the seconds that one call of `optimum_with` takes."""
    entries = answer.program.values.size
    return 0.05 + 2e-4 * entries + 1e-7 * entries**2


def optimum_with(answer: Answer, rule: Rule, change: Floats | None) -> float:
    """Solve GM1 again on the domain of `rule`, with `change` added to the extras' bounds.

    Returns the optimal objective, or NaN if no answer passes its certificate. Raises
    `InfeasibleError` if the changed constraints are shown to be infeasible.
    """
    program, extra = replace(answer.program, rule=rule), answer.extra
    if extra is not None:
        form = extra.form if change is None else replace(extra.form, b=extra.form.b + change)
        budgets = extra.budgets.copy()
        if change is not None and np.isfinite(budgets).any():
            capped = np.isfinite(budgets)
            budgets[capped] += (form.named["budgets"].matrix @ change)[: capped.sum()]
        extra = replace(extra, form=form, budgets=budgets, value=None)
    with suppress(SolverError):
        found = solve_program(program, False, GM1Extras(None, extra), "CLARABEL", {})
        if found.certificate.ok and extra is not None and extra.gains is not None:
            return float(extra.gains @ found.answer.point) + extra.constant
        if found.certificate.ok:
            return found.answer.objective
    if is_empty(StackedProgram(program, extra).form):
        raise InfeasibleError("No truthful auction meets these bounds.")
    return np.nan
