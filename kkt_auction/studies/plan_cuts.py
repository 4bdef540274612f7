"""What `planning` needs from an auction: the items on sale, the cuts, and a fresh test."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kkt_auction.mechanism.expectations import profiles_within
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.sample import Sample, mean_and_stderr, moments
from kkt_auction.mechanism.prices import mean_prices
from kkt_auction.mechanism.rule import Rule, require_enumeration
from kkt_auction.solvers.base import Maximiser
from kkt_auction.studies.planning import Cuts, Offer, cuts_of, feasibility_rows, solved
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, as_count
from kkt_auction.support.errors import InputError, TooLargeError
from kkt_auction.support.tolerances import ROUNDING

_EXACT_GAP, _ROUGH_GAP = 1e-9, 1e-7  # as shares of the objective
_SAMPLED_GAP = 1e-3  # as a share of the gain, whose sampling error is far larger
_FRESH = 5  # the test has this many times the plan's samples, since it solves each only twice


def offer_of(
    maximiser: Maximiser, names: list[str], costs: Floats, sizes: Floats, budget: float
) -> tuple[Offer, Ints]:
    """The offer, and the indices of the entries that it holds.

    `names`, `costs` and `sizes` run over the entries of the domain's constraints, and then over any
    caps. An entry of size 0 has no finite bound, so it cannot gain, and is left out.
    """
    form, items = maximiser.form, np.flatnonzero(np.isfinite(costs) & (sizes > 0))
    own, capped = items[items < form.price_map.shape[0]], len(names) > form.price_map.shape[0]
    # An item only enlarges the domain if what it adds to the bounds lies in the rows' cones.
    added = form.price_map[own]
    loosens = (abs(added[:, : form.equalities]).sum(axis=1) == 0) & (
        added[:, : form.linear_rows].minimum(0).sum(axis=1) == 0
    )
    for cone, rows in form.cone_rows().items():
        for item in np.unique(added[:, rows.ravel()].nonzero()[0]):
            points = added[[item]].toarray()[0][rows]
            loosens[item] &= cone.contains(points, np.ones(points.shape), ROUNDING).all()
    if not loosens.all() and (form.cones or capped):
        raise InputError(
            f"Raising {names[own[loosens.argmin()]]!r} can shut out allocations, and a plan "
            "allows for that only on linear domains without caps. Write it as an inequality."
        )
    feasible = None if loosens.all() else feasibility_rows(maximiser, items)
    return Offer([names[k] for k in items], costs[items], sizes[items], budget, feasible), items


def sample_size(rule: Rule, samples: Any, capped: bool) -> int | None:
    """How many profiles to plan on, or None for all. By default only large problems are sampled."""
    if samples is not None:
        if capped:
            raise InputError("Budgets and quotas join all profiles. Drop those, or the samples.")
        count = as_count(samples, "samples", least=2)
        if _FRESH * count * len(rule.bidders) > limits.TABLE_ENTRIES:
            most = limits.TABLE_ENTRIES // (_FRESH * len(rule.bidders))
            raise TooLargeError(f"A plan for these bidders takes at most {most:,} samples.")
        return count
    reading = 2e-8 * sum(rule.maximiser.form.A.shape)  # seconds to read one profile's solution
    found = profiles_within(rule, limits.PLAN_PASS_SECONDS, reading, limits.SAMPLED_PRICES_SECONDS)
    return None if capped else found.samples


def target_gap(rough: bool, sampled: bool, objective: float, gain: float) -> float:
    """The gap at which to stop. `rough` says that the objective comes from an iterative solver."""
    gap = (_ROUGH_GAP if rough else _EXACT_GAP) * abs(objective)
    return max(gap, _SAMPLED_GAP * gain if sampled else 0)


def profile_cuts(
    rule: Rule, rule_at: Callable[[Floats], Rule], items: Ints, samples: int | None, seed: int
) -> Callable[[Floats], Cuts]:
    """The function from a purchase to its cuts, over all profiles or over one fixed sample."""
    sample = None if samples is None else list(Sample(rule, samples, seed).batches("Pricing"))

    def cuts_at(x: Floats) -> Cuts:
        at, count = rule_at(x), samples or rule.weight_vectors
        return cuts_of(at, sample or AllProfiles(at).batches("Pricing"), count, items)

    return cuts_at


def dual_cut(
    objective: float, gap: float, lagrangian: Rule, money: float, of_caps: Floats, items: Ints
) -> Cuts:
    """One cut under caps, since the dual function at fixed multipliers bounds every optimum.

    Its slopes are the mean prices of the Lagrangian rule, times `money` per unit of that rule's
    weights, followed by the multipliers `of_caps`.
    """
    prices: Floats = np.zeros(lagrangian.maximiser.form.price_map.shape[0])
    if (items < len(prices)).any():
        require_enumeration(lagrangian, "Plan without the caps, or use coarser priors.")
        prices = money * mean_prices(lagrangian)
    return Cuts(objective, np.array([objective + gap]), np.append(prices, of_caps)[None, items])


def retested(before: Rule, after: Rule, samples: int, seed: int) -> Floats:
    """Estimate the objective after a purchase, and its gain, on profiles that the plan never saw.

    Both rules see the same profiles. The two means are stacked on their standard errors.
    """
    fresh = list(Sample(before, _FRESH * samples, seed + 1).batches("Pricing"))
    new, old = (np.concatenate([v for _, v, _ in solved(rule, fresh)]) for rule in (after, before))
    sums = moments(np.concatenate([f for _, f in fresh]), np.stack([new, new - old]))
    return np.array(mean_and_stderr(sums, len(new)))
