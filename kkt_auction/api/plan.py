"""Which capacity to buy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.api.changes import Bounds
from kkt_auction.api.of_problem import OfProblem
from kkt_auction.api.result import workings_of
from kkt_auction.api.setting import rule_for
from kkt_auction.mechanism.expectations.estimates import Estimated
from kkt_auction.mechanism.prices import row_sizes
from kkt_auction.mechanism.rule import Rule, for_other_bounds
from kkt_auction.models.secants import cap_sizes
from kkt_auction.solvers.base import require_multipliers
from kkt_auction.studies import plan_cuts
from kkt_auction.studies.planning import Cuts, best_purchase
from kkt_auction.support.arrays import Floats, Named, as_count, as_floats, counted
from kkt_auction.support.errors import InputError, NoMultipliersError, advice, warn
from kkt_auction.support.rendering import Summarised, Summary, Table

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Plan(OfProblem, Summarised):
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
    bounds: Bounds,
    loosened: Callable[[Floats], Any],
    costs: Any,
    budget: Any,
    samples: Any,
    seed: Any,
    method: str | None,
) -> Plan:
    """Check the arguments of `Problem.plan`, find the best purchase, and wrap it.

    `loosened` takes an amount for every entry of `bounds`, and returns the changed `Problem`.
    """
    problem, seed = bounds.problem, as_count(seed, "seed", least=0)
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
    capped, sizes = bool(bounds.caps), [row_sizes(rule.maximiser)]
    sizes += [np.nan_to_num(cap_sizes(rule, *caps), posinf=0) for caps in bounds.caps.items()]
    offer, items = plan_cuts.offer_of(
        rule.maximiser, bounds.names, prices, np.hstack(sizes), budget
    )
    samples = plan_cuts.sample_size(rule, samples, capped)

    def bought(x: Floats) -> Any:
        return loosened(np.bincount(items, x, len(prices)).astype(float))

    def rule_at(x: Floats) -> Rule:
        changed = bought(x).replace(ties="first")
        return replace(rule, maximiser=rule_for(changed, method).maximiser.general)

    def capped_cut(x: Floats) -> Cuts:
        best = bought(x).solve(method)
        dual = workings_of(best).reduced.lagrangian
        of_caps = np.hstack([best.extra.get(n, np.zeros(len(c))) for n, c in bounds.caps.items()])
        return plan_cuts.dual_cut(best.objective, best.gap, dual.rule, dual.money, of_caps, items)

    cuts_at = capped_cut if capped else plan_cuts.profile_cuts(rule, rule_at, items, samples, seed)
    target = partial(plan_cuts.target_gap, rule.maximiser.curved or capped, bool(samples))
    found = best_purchase(cuts_at, offer, target)
    if not found.converged:
        warn(f"After {counted(found.rounds, 'round')} the plan's gap is still {found.gap:.3g}.")
    amounts = np.bincount(items, found.amounts, len(prices)).astype(float)
    on_sale = bounds.by_name(np.isfinite(prices).astype(float))
    by_name = {n: x for n, x in bounds.by_name(amounts).items() if n in costs or on_sale[n].any()}
    result = Plan(
        problem=loosened(amounts),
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
    if samples is None:
        return result
    rules = rule_at(0 * found.amounts), rule_at(found.amounts)
    (objective, gain), (stderr, gain_stderr) = plan_cuts.retested(*rules, samples, seed).tolist()
    net = {"objective": objective - result.spent, "gain": gain - result.spent}
    return replace(result, **net, samples=samples, stderr=stderr, gain_stderr=gain_stderr)
