"""The certificates of `Problem.solve()`, and of a lottery between such auctions.

GM1's KKT system splits in three. The ironing must be optimal for each bidder, the allocation
must maximise the ironed weights at each profile, and the downward incentive constraints must be
tight, which is the payment formula. On top of that, no misreport may pay. The interim rules must be
the means of the tables, however they were summed. Where ties are shared, twins must get the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.priors import draw_bids, signs, value_scales
from kkt_auction.bidders.profiles import digits, fits, profile_values
from kkt_auction.bidders.score_tables import weights_at
from kkt_auction.checks.certificate import Certificate, Collector, Residual
from kkt_auction.checks.feasibility import note_whole_rows
from kkt_auction.checks.incentives import misreport_count, note_misreports
from kkt_auction.checks.misreports import check_misreports
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY
from kkt_auction.mechanism import running, tables
from kkt_auction.mechanism.expectations import Expectations, expectations
from kkt_auction.mechanism.payments import payment_table
from kkt_auction.mechanism.rule import AnyRule, Rule, ScoreRule, parts_of, priced
from kkt_auction.mechanism.running import Awards
from kkt_auction.solvers.base import Maximiser, batches
from kkt_auction.solvers.shares import penalised
from kkt_auction.solvers.structure.blocks import with_names_of
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Named, count_text, counted, product_of_lengths
from kkt_auction.support.errors import InputError
from kkt_auction.support.tolerances import SOLVER_ZERO
from kkt_auction.support.work import track

_CARRIED = 1e-6  # τ is a running sum, so the mass below a value adds this much to its rounding


def can_certify_tables(rule: Rule, among: int = 1) -> bool:
    """So many rules share the time."""
    return (
        fits(rule.priors, sum(rule.maximiser.form.A.shape))
        and misreport_count(rule.priors) <= limits.VERIFY_MISREPORTS
        and among * _checked(rule).enumeration_seconds <= limits.VERIFY_TABLES_SECONDS
    )


def certify(rule: Rule) -> Certificate:
    """Past the tables: each independent block on its own, or else a sample."""
    if not (parts := parts_of(rule)):
        return _at_sample(rule, sample_bids(rule))
    # The rows as written check, at a few profiles, that the blocks are what was solved.
    found = [_at_sample(rule, sample_bids(rule)[[0, -1]])]
    for part in track(parts, len(parts), "Verifying"):
        own, form = part.rule, rule.maximiser.form
        named = copy(own.maximiser)
        named.form = with_names_of(form, named.form, part.rows[0], part.columns[0])
        own = replace(own, maximiser=named)
        if can_certify_tables(own, len(parts)):
            solved = tables.solve_all(own)
            awards = tables.allocations(own, solved), tables.payments(own, solved)
            totals = expectations(own)
            found.append(certify_tables(own, *awards, *tables.solutions(own), totals))
        else:
            found.append(_at_sample(own, sample_bids(own, len(parts))))
    sampled, blocks = sum(c.sampled for c in found[1:]), sum(len(p.bidders) for p in parts)
    scope = f"every profile and every misreport in each of {blocks:,} independent blocks"
    scope += f", but a sample in {sampled:,} of their {len(parts):,} kinds" * bool(sampled)
    notes = tuple(dict.fromkeys(note for c in found[1:] for note in c.notes))
    # A block's profile is not one of the whole auction.
    residuals = Named({name: replace(r, profile=None) for name, r in _worst(found).items()})
    return Certificate(residuals, max(c.tolerance for c in found), scope, bool(sampled), notes)


def _at_sample(rule: Rule, bids: Floats) -> Certificate:
    return certify_awards(rule, bids, running.run(rule, bids), drawn=True)


def certify_tables(
    rule: Rule,
    allocation: Floats,
    payments: Floats,
    x: Floats,
    z: Floats,
    totals: Expectations | None = None,
) -> Certificate:
    """At every profile. `totals` are the expectations that were reported, if any were."""
    found = Collector(rule.priors, rule.names)
    with np.errstate(invalid="ignore"):  # NaN fails the certificate
        _check_tables(found, rule, allocation, payments, x, z)
        # An infeasible table would miss the interim rules too, but its row is the cause to name.
        if totals is not None and found.worst[PRIMAL].value <= _tolerance(rule):
            _note_interim_rules(found, rule.maximiser, allocation, totals.interim_allocation)
    scope = f"every profile ({count_text(product_of_lengths(rule.priors))}) and every misreport"
    return _certificate(found, rule, scope, False, [])


def certify_awards(rule: ScoreRule, bids: Floats, awards: Awards, drawn: bool) -> Certificate:
    """At given bids, or at those `drawn` by `sample_bids`."""
    found, count = Collector(rule.bidders, rule.names), len(np.atleast_2d(bids))
    if not count:
        raise InputError("There are no bids to verify. Give at least one profile.")
    _check_awards(found, rule, bids, awards)
    seconds = limits.VERIFY_SAMPLE_SECONDS if drawn else limits.VERIFY_LEVELS_SECONDS
    tried, notes = check_misreports(found, rule, bids, awards, seconds)
    scope = counted(count, "given profile")
    if drawn and isinstance(rule, Rule):
        profiles = counted(product_of_lengths(rule.priors), "profile")
        scope = f"a sample of {count:,} of the {profiles}"
    elif drawn:
        scope = f"a sample of {counted(count, 'profile')} at and beyond the thresholds"
    scope += f", and every misreport for {tried:,} of the {bids.size:,} bids there"
    return _certificate(found, rule, scope, drawn or tried < bids.size, notes)


def _certificate(
    found: Collector, rule: ScoreRule, scope: str, sampled: bool, notes: list[str]
) -> Certificate:
    if isinstance(rule, Rule):
        _check_ironing(found, rule)
    else:  # rules claim no optimality under a prior
        for condition in (PRIMAL, DUAL, STATIONARITY, SLACKNESS):
            found.note(condition, 0, "")
    if rule.maximiser.no_multipliers:
        notes.append(
            "This domain has no multipliers, so the gap is not a proof: each allocation was only "
            "compared with a second solve, and with those of the other profiles checked."
        )
    return Certificate(found.residuals(), _tolerance(rule), scope, sampled, tuple(notes))


def _tolerance(rule: ScoreRule) -> float:
    return 10 * max(rule.maximiser.tolerance, _checked(rule).maximiser.tolerance)


def _checked(rule: AnyRule) -> AnyRule:
    """With the method whose answers a certificate solves for."""
    return rule if rule.maximiser.no_multipliers else priced(rule)


def _check_ironing(found: Collector, rule: Rule) -> None:
    """f(φ − φ̃) = τ_k − τ_{k−1} with τ ≥ 0, φ̃ rising, and τ = 0 wherever it rises.

    And the weights are φ̃ less the cost per unit.
    """
    bidders, costs = rule.bidders, dict(zip(rule.bidders, rule.cost.per_unit, strict=True))
    named = dict(zip(bidders[::-1], found.names[::-1], strict=True))
    for length in {len(bidder.prior) for bidder in named}:  # a row for each distinct bidder
        alike = [bidder for bidder in named if len(bidder.prior) == length]
        values, f = (
            np.array([getattr(b.prior, name) for b in alike])
            for name in ("values", "probabilities")
        )
        virtual, ironed, net, tau = (
            np.array([getattr(b, name) for b in alike])
            for name in ("virtual", "ironed", "net", "tau")
        )
        cost = np.array([[costs[bidder]] for bidder in alike])
        size = value_scales(values) + np.abs(virtual) + np.abs(ironed)
        mass = f * size
        balance = f * (virtual - ironed) - np.diff(tau, prepend=0, append=0)
        rises, pair = np.diff(ironed), np.minimum(mass[:, 1:], mass[:, :-1])
        residuals = {
            PRIMAL: -rises / size[:, 1:],
            DUAL: -tau / pair,
            STATIONARITY: np.abs(balance) / (mass + _CARRIED * np.cumsum(mass, axis=1))
            + np.abs(ironed - cost - net) / (size + np.abs(cost)),
            SLACKNESS: np.where(rises != 0, tau / pair, 0),
        }
        for condition, by_value in residuals.items():
            worst = by_value.max(axis=1, initial=0)
            found.note(condition, worst.max(), f"the ironing of {named[alike[worst.argmax()]]!r}")


def _check_profiles(
    found: Collector,
    maximiser: Maximiser,
    indices: Ints,
    weights: Floats,
    allocation: Floats,
    x: Floats,
    z: Floats,
) -> None:
    """The KKT conditions of each profile's own problem, for the allocation as it was reported."""
    form, checker = maximiser.form, maximiser.checker
    reported = np.hstack([allocation, x[:, form.n :]])
    _note_unequal_twins(found, maximiser, indices, weights, allocation)
    if not maximiser.no_multipliers:
        found.note_kkt(form, checker.residuals(weights, reported, z), indices)
        return
    found.note_kkt(form, {PRIMAL: checker.infeasibility(reported)}, indices)
    fractions = np.abs(reported - np.round(reported)) * form.integer
    found.note_array(PRIMAL, fractions, lambda _: "a variable that must be whole", indices)
    note_whole_rows(found, form, reported, indices)
    costs = checker.cost(x)
    best = (weights * x[:, : form.n]).sum(axis=1) - costs
    for rival in np.unique(np.column_stack([allocation, costs]), axis=0)[: limits.VERIFY_RIVALS]:
        best = np.maximum(best, weights @ rival[:-1] - rival[-1])
    gap = (best + costs - (weights * allocation).sum(axis=1)) / checker.stake(weights, reported)
    found.note_kkt(form, {GAP: gap[:, None]}, indices)


def _check_tables(
    found: Collector, rule: Rule, allocation: Floats, payments: Floats, x: Floats, z: Floats
) -> None:
    priors, maximiser, count = rule.priors, rule.maximiser, product_of_lengths(rule.priors)
    flat, x, z = (table.reshape(count, -1) for table in (allocation, x, z))
    excess = np.abs(payments - payment_table(priors, allocation)).reshape(count, -1)
    units = maximiser.checker.allocation_scales(flat)
    excess /= profile_values([value_scales(prior.values) for prior in priors]) * units
    for part in batches(maximiser, count, with_rows=True):
        indices = digits(np.arange(*part.indices(count)), allocation.shape[:-1])
        weights = weights_at(rule.bidders, indices)
        _check_profiles(found, maximiser, indices, weights, flat[part], x[part], z[part])
        found.note_array(
            SLACKNESS, excess[part], lambda i: f"payment of {found.names[i]!r}", indices
        )
    note_misreports(found, allocation, payments, units, interim=False)


def sample_bids(rule: Rule, among: int = 1) -> Floats:
    """Half from the prior, and half uniform over the values so that rare ones are met."""
    priors, half = rule.priors, _half_sample(rule, among)
    return np.vstack([draw_bids(priors, half, 0), draw_bids(priors, half, 1, evenly=True)])


def _half_sample(rule: ScoreRule, among: int) -> int:
    """Return half the number of profiles that fit in the time, which `among` rules share."""
    searches = len(rule.bidders) * 4 * rule.maximiser.effort.seconds
    seconds = _checked(rule).maximiser.effort.seconds + searches + 2e-7 * rule.maximiser.form.A.nnz
    most = limits.VERIFY_SAMPLE_SECONDS / among / seconds
    return int(np.clip(most, 2, limits.VERIFY_PROFILES)) // 2


def certify_scores(rule: ScoreRule) -> Certificate:
    """Certify a rule without priors on a sample: half at its thresholds, and half beyond them."""
    random, half = np.random.default_rng(0), _half_sample(rule, 1)
    values = np.column_stack([random.choice(b.values, 2 * half) for b in rule.bidders])
    values[half:] += random.exponential(np.abs(values).max() or 1, values[half:].shape)
    bids = values * signs(rule.bidders)
    return certify_awards(rule, bids, running.run(rule, bids), drawn=True)


def joined(parts: Sequence[Certificate]) -> Certificate:
    """Combine the certificates of single profiles that each have a domain of their own."""
    if len(parts) == 1:
        return parts[0]
    sampled = any(part.sampled for part in parts)
    scope = f"{len(parts):,} given profiles, each with its own parameters, and every misreport"
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    tolerance = max(part.tolerance for part in parts)
    scope += " of the winners" * sampled
    return Certificate(Named(_worst(parts)), tolerance, scope, sampled, notes)


def _worst(parts: Sequence[Certificate]) -> dict[str, Residual]:
    """Return the largest residual of each condition among several certificates."""
    return {
        condition: max((part.residuals[condition] for part in parts), key=lambda r: r.value)
        for condition in parts[0].residuals
    }


def _check_awards(found: Collector, rule: ScoreRule, bids: Floats, awards: Awards) -> None:
    maximiser = rule.maximiser
    weights, allocation = np.atleast_2d(awards.weights), np.atleast_2d(awards.allocation)
    indices, finite = value_indices(rule.bidders, bids), penalised(maximiser, weights)
    parts = list(batches(maximiser, len(finite), with_rows=True))
    for part in track(parts, len(parts), "Verifying"):
        x, z = maximiser.solve(finite[part])
        # Under a benefit such as √a, no finite penalty takes an abstainer quite to 0.
        a, solved = allocation[part], x[:, : maximiser.n]
        left = np.isneginf(weights[part]) & (np.abs(solved - a) <= SOLVER_ZERO * maximiser.unit)
        shares = np.where(left, solved, a)
        _check_profiles(found, maximiser, indices[part], finite[part], shares, x, z)


def _note_interim_rules(
    found: Collector, maximiser: Maximiser, allocation: Floats, interim: Sequence[Floats]
) -> None:
    """Check that each interim allocation is the mean of the table over the others' values.

    Where several allocations are optimal, each passes the KKT conditions. A shortcut for
    expectations may still have assumed another choice among them than the tables make.
    """
    scales = maximiser.checker.allocation_scales(allocation.reshape(-1, maximiser.n))
    for i, stated in enumerate(interim):
        mean = np.moveaxis(allocation[..., i], i, 0)
        for other in reversed([*found.priors[:i], *found.priors[i + 1 :]]):
            mean = mean @ other.probabilities
        error = np.abs(mean - stated).max() / scales[i]
        found.note(PRIMAL, error, f"the interim allocation of {found.names[i]!r}")


def _note_unequal_twins(
    found: Collector, maximiser: Maximiser, indices: Ints, weights: Floats, allocation: Floats
) -> None:
    """Where ties are shared, interchangeable bidders with equal weights must get equal shares."""
    if not maximiser.shares_ties or maximiser.n < 2:
        return
    kinds = np.empty(weights.shape, np.int64)
    for kind, members in enumerate(maximiser.interchangeable):
        kinds[:, members] = kind
    order = np.lexsort((weights, kinds))
    keys = np.take_along_axis(np.stack([kinds, weights]), order[None], 2)
    tied = (keys[..., 1:] == keys[..., :-1]).all(axis=0)
    shares = np.take_along_axis(allocation, order, 1)
    scales = maximiser.checker.allocation_scales(allocation)[order]
    errors = tied * np.abs(np.diff(shares)) / np.maximum(scales[:, 1:], scales[:, :-1])
    row, place = np.unravel_index(errors.argmax(), errors.shape)
    first, second = (found.names[i] for i in order[row, place : place + 2])
    where = f"the equal shares of {first!r} and {second!r}"
    found.note(PRIMAL, errors[row, place], where, indices[row].tolist())


def certify_floor(
    parts: Sequence[Certificate],
    totals: Sequence[Expectations],
    chances: Sequence[float],
    floor: float,
    dual: Rule,
) -> Certificate:
    """Certify that a lottery has the most welfare among auctions above a floor on profit.

    For any α below 1, no truthful auction above the floor has more welfare than (optimum at α −
    α·floor) / (1 − α). A lottery that meets the floor and this bound is optimal.

    `parts` are the auctions' own certificates. `totals` has an entry for each chance, and a last
    one for `dual`, the rule that gives the bound.
    """
    found = Collector(dual.priors, dual.names)
    found.worst = _worst(parts)
    size = max(abs(x) for t in totals for x in (t.profit, t.welfare, t.cost)) or 1
    profit, welfare = np.dot(chances, [(t.profit, t.welfare) for t in totals[:-1]])
    gap = totals[-1].objective - dual.alpha * floor - (1 - dual.alpha) * welfare
    found.note(PRIMAL, max(abs(sum(chances) - 1), -min(chances)), "the probabilities")
    found.note(PRIMAL, (floor - profit) / size, "the floor")
    found.note(SLACKNESS, dual.alpha * (profit - floor) / size, "the floor")
    found.note(GAP, abs(gap) / size, "the whole lottery")
    weakest = max(parts, key=lambda part: part.sampled)
    scope = f"the floor; the dual bound; and for each auction, {weakest.scope}"
    return replace(weakest, residuals=found.residuals(), scope=scope)
