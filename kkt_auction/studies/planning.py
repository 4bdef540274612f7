"""Capacity planning:  maximise  E V(w, b + x) − c·x  over  x ≥ 0  with  c·x ≤ budget.

This is a two-stage stochastic program, solved by the L-shaped method (Van Slyke and Wets, 1969). V
is concave in the bounds and any optimal prices are a supergradient, so each pass over the profiles
gives cuts that lie above it: one for each group of profiles. A box around the best purchase keeps
the steps short (Linderoth and Wright, 2003). The cuts alone, without the box, bound the optimum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.scaling import scaled
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import OUR_LIMIT, Maximiser, batches
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Sparse
from kkt_auction.support.errors import SolverError, UnboundedError
from kkt_auction.support.tolerances import FEASIBLE
from kkt_auction.support.work import progress

_FIRST_RADIUS, _GROWTH = 0.5, 4.0  # of the box, in each amount's own unit
_ENDLESS = 1e12  # times its row's size: an amount that still gains there has no bound
_GROUPS_PER_ITEM, _MOST_GROUPS = 16, 500


class Cuts(NamedTuple):
    """The objective at one purchase. At any other, each group's part is below its tangent."""

    value: float
    heights: Floats  # by group
    slopes: Floats  # by group and item


@dataclass(frozen=True, eq=False)
class Offer:
    """The items on sale, each of which loosens one row."""

    names: list[str]
    costs: Floats
    sizes: Floats  # of their rows
    budget: float
    #: If a purchase could leave no allocation: the domain's scaled rows, and what each item adds.
    feasible: tuple[ConeForm, Sparse] | None = None


class Purchase(NamedTuple):
    """`before` is the objective if nothing is bought, and `objective` is net of the purchase."""

    amounts: Floats
    objective: float
    before: float
    gap: float
    rounds: int
    converged: bool


def best_purchase(
    cuts_at: Callable[[Floats], Cuts], offer: Offer, target: Callable[[float, float], float]
) -> Purchase:
    """`target` gives the gap to stop at, from the objective and the gain so far."""
    best: Floats = np.zeros(len(offer.costs))
    radius = _FIRST_RADIUS
    with progress(hold=True) as show:
        first = cuts_at(best)
        tried, value, first_gap = [(best, first)], first.value, 0.0
        while True:
            master = _Master(offer, tried, best)
            gap = max(master.bound() - value, 0.0)
            wanted = max(target(value, value - first.value), master.noise)
            if gap <= wanted or len(tried) >= limits.PLAN_ROUNDS:
                return Purchase(best, value, first.value, gap, len(tried), gap <= wanted)
            first_gap = first_gap or (gap if gap < np.inf else 0)
            done = np.log(first_gap / gap) / np.log(first_gap / wanted) if gap < first_gap else 0
            show(f"Round {len(tried):,}, gap {gap:.1e}", max(done, 0), True)

            x, promised = master.step(radius)
            while promised - value < wanted / _GROWTH and radius < _ENDLESS:
                x, promised = master.step(radius := radius * _GROWTH)
            tried.append((x, cuts_at(x)))
            reached = tried[-1][1].value - float(offer.costs @ x)
            if reached - value > (promised - value) / 2:
                radius = min(radius * _GROWTH, max(radius, _GROWTH))
            if reached > value:
                best, value = x, reached
            else:
                radius /= 2
            _require_bounded(offer, best)


def _require_bounded(offer: Offer, amounts: Floats) -> None:
    if offer.budget < np.inf:
        amounts = amounts * (offer.costs == 0)
    if (amounts > _ENDLESS * offer.sizes).any():
        name = offer.names[int((amounts / offer.sizes).argmax())]
        raise UnboundedError(
            f"The plan has no bound: more of {name!r} still gains more than it costs at "
            f"{_ENDLESS:g} times its size. Give it a higher unit cost and a budget, or add a "
            "constraint that limits what can be sold."
        )


class _Master:
    """The cuts as a linear program, in units that suit the best purchase so far.

    Its columns are the amounts, each group's gain over buying nothing, and any of the domain's own.
    """

    def __init__(self, offer: Offer, tried: list[tuple[Floats, Cuts]], centre: Floats) -> None:
        base, costs, items = tried[0][1].heights, offer.costs, len(centre)
        affordable = np.divide(offer.budget, costs, out=np.full(items, np.inf), where=costs > 0)
        units = np.maximum(np.minimum(offer.sizes, affordable), centre)
        units = np.where(units > 0, units, offer.sizes)
        slopes = np.vstack([cuts.slopes for _, cuts in tried])
        levels = np.concatenate([cuts.heights - base - cuts.slopes @ x for x, cuts in tried])
        money = (
            max(max(abs(cuts.value) for _, cuts in tried), (np.abs(slopes) @ units).max()) or 1.0
        )
        each = money / len(base)
        groups = sp.kron(np.ones((len(tried), 1)), sp.eye_array(len(base)), format="csr")
        A, b = sp.hstack([sp.csr_array(-slopes * units / each), groups]), levels / each
        if offer.budget < np.inf:
            spending = np.append(costs * units / (offer.budget or 1), 0 * base)
            A, b = sp.vstack([A, sp.csr_array(spending[None])]), np.append(b, offer.budget > 0)
        form = ConeForm(items, sp.csr_array(A), b, 0, (), {}, np.zeros(A.shape[1], bool))
        if offer.feasible:
            rows, added = offer.feasible
            link = -added @ sp.diags_array(units) @ sp.eye_array(items, form.width)
            A = sp.block_array([[link, rows.A], [form.A, None]], format="csr")
            whole = np.zeros(A.shape[1], bool)
            form = ConeForm(items, A, np.append(rows.b, b), rows.equalities, (), {}, whole)
        gains = np.append(-costs * units / each, np.ones(len(base)))
        self._gains = np.pad(gains, (0, form.width - len(gains)))
        self._program, self._offer, self._centre = LinearProgram(form), offer, centre / units
        self._units, self._each, self._base = units, each, float(base.sum())
        self.noise = 1e-10 * money

    def bound(self) -> float:
        """No purchase does better, as HiGHS's duals prove. Infinite if they do not."""
        program, items = self._program, len(self._units)
        if program.maximise(self._gains) != "kOptimal":
            return np.inf
        z = program.bounded.multipliers(program.solution()[1])
        left = self._gains - z @ program.form.A
        left[items:] = np.abs(left[items:])
        if (left > FEASIBLE * (1 + np.abs(z) @ abs(program.form.A))).any():
            return np.inf
        return self._base + self._each * float(z @ program.form.b)

    def step(self, radius: float) -> tuple[Floats, float]:
        """The best purchase within the box by the cuts, and what they promise for it."""
        program, offer, items = self._program, self._offer, len(self._units)
        low = np.maximum(self._centre - radius, 0)
        program.set_bounds(
            np.arange(items), low, np.minimum(self._centre + radius, program.upper[:items])
        )
        if (status := program.maximise(self._gains)) != "kOptimal":
            raise SolverError(f"HiGHS could not combine the plan's cuts ({status}). {OUR_LIMIT}")
        found = program.solution()[0]
        x = np.where(found[:items] > 1e-12, found[:items], 0) * self._units
        if (spent := float(offer.costs @ x)) > offer.budget:  # by rounding
            x[offer.costs > 0] *= offer.budget / spent * (1 - np.finfo(float).eps)
        return x, self._base + self._each * float(self._gains @ found)


def feasibility_rows(maximiser: Maximiser, items: Ints) -> tuple[ConeForm, Sparse]:
    """For `Offer.feasible`, on a linear domain."""
    form = maximiser.full_form
    form = form.with_rows(-sp.eye_array(form.n, form.width), np.zeros(form.n))
    scaling = scaled(form, maximiser.scaling.units, trim=False)
    return replace(scaling.form, n=0), sp.csr_array(scaling.rows @ form.price_map[items].T)


def solved(rule: Rule, profiles: Iterable[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, ...]]:
    """For batches of weights and their probabilities: those, the optimal values, and the duals."""
    maximiser = rule.maximiser
    solve = maximiser.warm_solver()
    for weights, f in profiles:
        for part in batches(maximiser, len(f), with_rows=True):
            x, z = solve(weights[part])
            worth = np.einsum("pi,pi->p", weights[part], x[:, : maximiser.n])
            yield f[part], worth - maximiser.checker.cost(x) - rule.cost.fixed, z


def cuts_of(rule: Rule, profiles: Iterable[tuple[Floats, Floats]], count: int, items: Ints) -> Cuts:
    """Neighbours among the `count` profiles form a group, since they tend to have alike prices."""
    groups = min(count, _GROUPS_PER_ITEM * max(len(items), 1), _MOST_GROUPS)
    prices, sums, done = rule.maximiser.form.price_map[items], np.zeros((groups, 2 + len(items))), 0
    for f, values, z in solved(rule, profiles):
        places = np.arange(len(f))
        mass = sp.csr_array((f, ((done + places) * groups // count, places)), (groups, len(f)))
        sums += np.column_stack([mass.sum(axis=1), mass @ values, (mass @ z) @ prices.T])
        done += len(f)
    sums /= sums[:, 0].sum()
    return Cuts(float(sums[:, 1].sum()), sums[:, 1], sums[:, 2:])
