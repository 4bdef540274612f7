"""Which capacity to buy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.api.changes import Bounds
from kkt_auction.api.gains import cap_sizes
from kkt_auction.api.setting import (
    rule_for,
)
from kkt_auction.mechanism.expectations import profiles_within
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.estimates import Estimated
from kkt_auction.mechanism.expectations.sample import Sample, mean_and_stderr, moments
from kkt_auction.mechanism.prices import mean_prices, row_sizes
from kkt_auction.mechanism.rule import Rule, for_other_bounds, require_enumeration
from kkt_auction.solvers.base import require_multipliers
from kkt_auction.studies.planning import (
    Cuts,
    Offer,
    best_purchase,
    cuts_of,
    feasibility_rows,
    solved,
)
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Immutable, Ints, Named, as_count, as_floats, counted
from kkt_auction.support.errors import InputError, NoMultipliersError, TooLargeError, advice, warn
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import ROUNDING

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.problem import Problem

_GAPS = {False: 1e-9, True: 1e-7}  # of the objective, by whether it is known only roughly
_SAMPLED_GAP = 1e-3  # of the gain, whose own error is far larger
_FRESH = 5  # times as many profiles test the plan as made it, since they are solved only twice


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Immutable, Summarised):
    """Which constraints to loosen, from `Problem.plan`.

    A plan that was made on a sample proves its gap for that sample only. Its objective and gain are
    then measured on a fresh one.

    Attributes
    ----------
    problem : Problem
        The problem loosened by `amounts`.
    amounts : mapping of str to ndarray
        By constraint, in its shape and unit: how far to loosen it.
    objective : float
        That of `problem`, net of `spent`, in money.
    gain : float
        What that adds to the objective of buying nothing.
    spent : float
        What the amounts cost.
    gap : float
        No purchase does better by more.
    rounds : int
        Of cuts, each with one pass over the profiles.
    samples : int or None
        How many profiles it was made on, or None if on all.
    stderr : float or None
        The standard error of `objective`, if it was sampled.
    gain_stderr : float or None
        Likewise of `gain`.
    """

    problem: Problem
    amounts: Named[Floats]
    objective: float
    gain: float
    spent: float
    gap: float
    rounds: int
    _items: dict[str, tuple[str, float, float]]  # by entry: its label, amount and unit cost
    samples: int | None = None
    stderr: float | None = None
    gain_stderr: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row for each entry of a constraint that was on sale.

        Returns
        -------
        pandas.DataFrame
            With the columns `amount`, `unit_cost` and `spent`.
        """
        import pandas as pd

        rows = [(amount, cost, amount * cost) for _, amount, cost in self._items.values()]
        index = pd.Index(list(self._items), name="constraint")
        return pd.DataFrame(rows, index, ["amount", "unit_cost", "spent"])

    def _summary(self) -> Summary:
        rows = [(label, x, cost, x * cost) for label, x, cost in self._items.values() if x]
        rows.sort(key=lambda row: -row[3])
        objective: object = self.objective
        gain: object = self.gain
        notes = [] if rows else ["No purchase gains more than it costs."]
        if self.stderr is not None and self.gain_stderr is not None:
            objective = f"{Estimated(self.objective, self.stderr)} (estimate)"
            gain = f"{Estimated(self.gain, self.gain_stderr)} (estimate)"
            notes.append(
                f"Planned on {self.samples:,} sampled profiles, for which alone the gap holds. "
                "The gain is measured on fresh ones; ± is one standard error."
            )
            notes += ["That gain is within its error. Use more samples."] * (
                bool(rows) and self.gain < 2 * self.gain_stderr
            )
        facts = [
            ("spent", self.spent),
            ("gain, net of that", gain),
            ("objective, net of that", objective),
            ("proved gap", f"{self.gap:.1e}, after {counted(self.rounds, 'round')}"),
        ]
        tables = [Table(("constraint", "loosen by", "unit cost", "spent"), rows)] if rows else []
        return Summary("What to buy", facts, tables, notes)


def plan(
    problem: Problem, costs: Any, budget: Any, samples: Any, seed: Any, method: str | None
) -> Plan:
    bounds, seed = Bounds(problem), as_count(seed, "seed", least=0)
    prices, _ = bounds.read(costs, "unit cost", np.inf, finite=False)
    if np.isposinf(prices).all():
        raise InputError("Nothing is on sale. Give a finite unit cost for at least one constraint.")
    if (prices < 0).any():
        raise InputError(
            f"The unit cost of {bounds.names[int(prices.argmin())]!r} is {prices.min():g}, and "
            "cannot be negative. To weigh giving up capacity, tighten it first and plan from there."
        )
    budget = np.inf if budget is None else float(as_floats(budget, "The budget", 0, finite=False))
    if budget < 0:
        raise InputError(f"The budget cannot be negative; got {budget:g}. Give none for no limit.")
    if problem.domain.is_indivisible:
        raise NoMultipliersError(
            "A plan rests on multipliers, and a domain with whole variables has none. "
            + advice(
                python="Plan on domain.divisible(), and try whole purchases with problem.loosened.",
                command_line="Plan on the divisible domain.",
            )
        )
    rule = for_other_bounds(rule_for(problem, method))
    require_multipliers(rule.maximiser)
    offer, items = _offer(bounds, rule, prices, budget)

    def bought(x: Floats) -> Problem:
        return bounds.loosened(np.bincount(items, x, len(prices)).astype(float))

    def rule_at(x: Floats) -> Rule:
        changed = bought(x).replace(ties="first")
        return replace(rule, maximiser=rule_for(changed, method).maximiser.general)

    samples = _sample_size(rule, samples, bool(bounds.caps))
    sample = None if samples is None else list(Sample(rule, samples, seed).batches("Pricing"))

    def cuts_at(x: Floats) -> Cuts:
        if bounds.caps:
            return _capped_cuts(bought(x), items, method)
        at = rule_at(x)
        return cuts_of(
            at, sample or AllProfiles(at).batches("Pricing"), samples or rule.weight_vectors, items
        )

    def target(objective: float, gain: float) -> float:
        rough = rule.maximiser.curved or bool(bounds.caps)
        return max(_GAPS[rough] * abs(objective), _SAMPLED_GAP * gain if samples else 0)

    found = best_purchase(cuts_at, offer, target)
    if not found.converged:
        warn(f"After {counted(found.rounds, 'round')} the plan's gap is still {found.gap:.3g}.")
    amounts = np.bincount(items, found.amounts, len(prices)).astype(float)
    on_sale = bounds.by_name(np.isfinite(prices).astype(float))
    by_name = {n: x for n, x in bounds.by_name(amounts).items() if n in costs or on_sale[n].any()}
    result = Plan(
        problem=bounds.loosened(amounts),
        amounts=Named(by_name | {key: amounts[bounds.places(key)] for key, _ in costs.items()}),
        objective=found.objective,
        gain=found.objective - found.before,
        spent=float(offer.costs @ found.amounts),
        gap=found.gap,
        rounds=found.rounds,
        _items={
            bounds.names[k]: (bounds.labels[k], float(amounts[k]), float(prices[k]))
            for k in np.flatnonzero(np.isfinite(prices))
        },
    )
    return result if samples is None else _tested(result, rule_at, found.amounts, samples, seed)


def _offer(bounds: Bounds, rule: Rule, prices: Floats, budget: float) -> tuple[Offer, Ints]:
    """With the entries that it holds. One with no finite bound cannot gain, and is left out."""
    maximiser, form = rule.maximiser, rule.maximiser.form
    sizes = [row_sizes(maximiser)]
    sizes += [np.nan_to_num(cap_sizes(rule, *caps), posinf=0) for caps in bounds.caps.items()]
    items = np.flatnonzero(np.isfinite(prices) & (np.concatenate(sizes) > 0))
    own = items[items < bounds.in_domain]
    added = form.price_map[own]
    loosens = (abs(added[:, : form.equalities]).sum(axis=1) == 0) & (
        added[:, : form.linear_rows].minimum(0).sum(axis=1) == 0
    )
    for cone, rows in form.cone_rows().items():
        for item in np.unique(added[:, rows.ravel()].nonzero()[0]):
            points = added[[item]].toarray()[0][rows]
            loosens[item] &= cone.contains(points, np.ones(points.shape), ROUNDING).all()
    if not loosens.all() and (form.cones or bounds.caps):
        raise InputError(
            f"Raising {bounds.names[own[loosens.argmin()]]!r} can shut out allocations, and a plan "
            "allows for that only on linear domains without caps. Write it as an inequality."
        )
    feasible = None if loosens.all() else feasibility_rows(maximiser, items)
    names = [bounds.names[k] for k in items]
    return Offer(names, prices[items], np.concatenate(sizes)[items], budget, feasible), items


def _sample_size(rule: Rule, samples: Any, capped: bool) -> int | None:
    if samples is not None:
        if capped:
            raise InputError("Budgets and quotas join all profiles. Drop those, or the samples.")
        count = as_count(samples, "samples", least=2)
        if _FRESH * count * len(rule.bidders) > limits.TABLE_ENTRIES:
            most = limits.TABLE_ENTRIES // (_FRESH * len(rule.bidders))
            raise TooLargeError(f"A plan for these bidders takes at most {most:,} samples.")
        return count
    reading = 2e-8 * sum(rule.maximiser.form.A.shape)
    found = profiles_within(rule, limits.PLAN_PASS_SECONDS, reading, limits.SAMPLED_PRICES_SECONDS)
    return None if capped else found.samples


def _capped_cuts(problem: Any, items: Ints, method: str | None) -> Cuts:
    """The dual function at any multipliers bounds the optimum, whatever the bounds."""
    from kkt_auction.api.reduced_solution import solved_of

    solution = problem.solve(method)
    lagrangian, bounds = solved_of(solution).lagrangian, Bounds(problem)
    prices: Floats = np.zeros(bounds.in_domain)
    if (items < bounds.in_domain).any():
        require_enumeration(lagrangian.rule, "Plan without the caps, or use coarser priors.")
        prices = lagrangian.money * mean_prices(lagrangian.rule)
    slopes = np.concatenate(
        [prices, *(solution.extra.get(n, np.zeros(len(c))) for n, c in bounds.caps.items())]
    )
    return Cuts(
        solution.objective, np.array([solution.objective + solution.gap]), slopes[None, items]
    )


def _tested(
    made: Plan, rule_at: Callable[[Floats], Rule], x: Floats, samples: int, seed: int
) -> Plan:
    """On fresh profiles, the same ones with and without the purchase."""
    without = rule_at(0 * x)
    fresh = list(Sample(without, _FRESH * samples, seed + 1).batches("Pricing"))
    after, before = (
        np.concatenate([values for _, values, _ in solved(rule, fresh)])
        for rule in (rule_at(x), without)
    )
    sums = moments(np.concatenate([f for _, f in fresh]), np.stack([after, after - before]))
    (objective, gain), (stderr, gain_stderr) = np.array(mean_and_stderr(sums, len(after))).tolist()
    net = {"objective": objective - made.spent, "gain": gain - made.spent}
    return replace(made, **net, samples=samples, stderr=stderr, gain_stderr=gain_stderr)
