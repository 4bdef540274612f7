"""The certificate of `Problem.solve()`.

GM1's KKT system splits in three. The ironing must be optimal for each bidder, the allocation
must maximise the ironed weights at each profile, and the downward incentive constraints must be
tight, which is the payment formula. On top of that, no misreport may pay.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction import outcomes, tables
from kkt_auction.arrays import Floats, Ints, count_text, counted
from kkt_auction.checks.certificate import TRUTHFULNESS, Certificate, Collector
from kkt_auction.checks.incentives import misreport_count, note_misreports, value_scales
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY
from kkt_auction.errors import InputError
from kkt_auction.expectations.grid import digits
from kkt_auction.payments import payments_along
from kkt_auction.priors import draw_values
from kkt_auction.solvers.base import Maximiser
from kkt_auction.weights import Levels, weights_at

if TYPE_CHECKING:
    from kkt_auction.auction import Auction

_TABLE_SECONDS = 60.0
_TABLE_MISREPORTS = 2 * 10**9
_SAMPLE_SECONDS = 2.0
_SAMPLE_PROFILES = 1_000
_RIVALS = 2_000  # distinct allocations to compare against where there are no multipliers


def certify_auction(auction: Auction, bids: Any) -> Certificate:
    problem, maximiser = auction.problem, auction._maximiser
    found = Collector(problem.priors, problem.names)
    profiles = counted(problem.profiles, "profile")
    whole = (
        bids is None
        and tables.fits(problem.priors, sum(maximiser.form.A.shape))
        and misreport_count(problem.priors) <= _TABLE_MISREPORTS
        and auction._sweep_seconds <= _TABLE_SECONDS
    )
    if whole:
        with np.errstate(invalid="ignore"):  # NaN fails the certificate
            _check_tables(found, auction)
        scope, sampled = (
            f"every profile ({count_text(problem.profiles)}) and every misreport",
            False,
        )
    else:
        outcome = auction.run(_sample(auction) if bids is None else bids)
        count = len(np.atleast_2d(outcome.bids))
        if not count:
            raise InputError("There are no bids to verify. Give at least one profile.")
        tried = _check_outcome(found, auction, outcome, patient=bids is not None)
        scope = f"a sample of {count:,} of the {profiles}"
        if bids is not None:
            scope = counted(count, "given profile")
        scope += f", and every misreport for {tried:,} of the {outcome.bids.size:,} bids there"
        sampled = bids is None or tried < outcome.bids.size
    _check_ironing(found, auction._bidders)
    notes = []
    if maximiser.no_multipliers:
        notes.append(
            "This domain has no multipliers, so the gap is not a proof: each allocation was only "
            "compared with a second solve, and with those of the other profiles checked."
        )
    return Certificate(found.residuals(), 10 * maximiser.tolerance, scope, sampled, tuple(notes))


def _check_ironing(found: Collector, bidders: Sequence[Levels]) -> None:
    """f(φ − φ̃) = τ_k − τ_{k−1} with τ ≥ 0, φ̃ rising, and τ = 0 wherever it rises."""
    for bidder, name in dict(zip(bidders[::-1], found.names[::-1], strict=True)).items():
        prior, tau, where = bidder.prior, bidder.tau, f"the ironing of {name!r}"
        size = value_scales(prior) + np.abs(bidder.virtual) + np.abs(bidder.ironed)
        mass = prior.probabilities * size
        padded = np.pad(tau, 1)
        balance = prior.probabilities * (bidder.virtual - bidder.ironed) - np.diff(padded)
        rises, pair = np.diff(bidder.ironed), np.minimum(mass[1:], mass[:-1])
        residuals = {
            PRIMAL: -rises / size[1:],
            DUAL: -tau / pair,
            STATIONARITY: np.abs(balance) / (mass + 1e-6 * np.cumsum(mass)),
            SLACKNESS: np.where(rises != 0, tau / pair, 0),
        }
        for condition, values in residuals.items():
            found.note(condition, values.max(initial=0), where)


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
    form, judge = maximiser.form, maximiser.judge
    reported = np.hstack([allocation, x[:, form.n :]])
    if not maximiser.no_multipliers:
        found.note_kkt(form, judge.residuals(weights, reported, z), indices)
        return
    found.note_kkt(form, {PRIMAL: judge.infeasibility(reported)}, indices)
    fractions = np.abs(reported - np.round(reported)) * form.integer
    found.note_array(PRIMAL, fractions, lambda _: "a variable that must be whole", indices)
    best = (weights * x[:, : form.n]).sum(axis=1)
    for rival in np.unique(allocation, axis=0)[:_RIVALS]:
        best = np.maximum(best, weights @ rival)
    gap = (best - (weights * allocation).sum(axis=1)) / judge.stake(weights, reported)
    found.note_kkt(form, {GAP: gap[:, None]}, indices)


def _check_tables(found: Collector, auction: Auction) -> None:
    priors, maximiser, count = auction.problem.priors, auction._maximiser, auction.problem.profiles
    allocation, payments = auction.allocation, auction.payments
    flat, x, z = (table.reshape(count, -1) for table in (allocation, *auction._solutions))
    excess = np.abs(payments - tables.payment_table(priors, allocation)).reshape(count, -1)
    units = maximiser.judge.scales(flat)
    excess /= tables.profile_values([value_scales(prior) for prior in priors]) * units
    for part in maximiser.batches(count, with_rows=True):
        indices = digits(np.arange(*part.indices(count)), allocation.shape[:-1])
        weights = weights_at(auction._bidders, indices)
        _check_profiles(found, maximiser, indices, weights, flat[part], x[part], z[part])
        found.note_array(
            SLACKNESS, excess[part], lambda i: f"payment of {found.names[i]!r}", indices
        )
    note_misreports(found, allocation, payments, units, interim=False)


def _sample(auction: Auction) -> Floats:
    """Half from the prior, and half uniform over the values so that rare ones are met."""
    priors = auction.problem.priors
    seconds = (
        auction._maximiser.seconds * (1 + 4 * len(priors)) + 2e-7 * auction._maximiser.form.A.nnz
    )
    half = int(np.clip(_SAMPLE_SECONDS / seconds, 2, _SAMPLE_PROFILES)) // 2
    return np.vstack([draw_values(priors, half, 0), draw_values(priors, half, 1, evenly=True)])


def _check_outcome(
    found: Collector, auction: Auction, outcome: outcomes.Outcome, patient: bool
) -> int:
    """Check these profiles, and all misreports for as many bids as time allows; say how many."""
    maximiser, bidders = auction._maximiser, auction._bidders
    allocation, payments, weights = map(
        np.atleast_2d, (outcome.allocation, outcome.payments, outcome.weights)
    )
    indices = outcomes.value_indices(bidders, outcome.bids)
    finite = maximiser.deter(weights)
    for part in maximiser.batches(len(finite), with_rows=True):
        x, z = maximiser.solve(finite[part])
        _check_profiles(found, maximiser, indices[part], finite[part], allocation[part], x, z)

    # Winners first: theirs are the payments that can be wrong.
    shuffled = np.random.default_rng(0).permutation(weights.size)
    queue = shuffled[np.argsort(allocation.ravel()[shuffled] <= 0, kind="stable")]
    seconds = np.cumsum([len(bidders[i]) * maximiser.seconds + 1e-4 for i in queue % len(bidders)])
    tried = max(1, int(np.searchsorted(seconds, _SAMPLE_SECONDS * (15 if patient else 1))))
    rows, who = np.divmod(np.sort(queue[:tried]), len(bidders))
    sizes = [len(bidders[i]) for i in who]
    own = np.concatenate([bidders[i].weights for i in who])
    responses = maximiser.respond(weights, np.repeat(rows, sizes), np.repeat(who, sizes), own)
    most = np.abs(allocation).max(axis=0)
    np.fmax.at(most, np.repeat(who, sizes), responses)
    units = maximiser.judge.scales(most[None])
    for row, i, shares in zip(rows, who, np.split(responses, np.cumsum(sizes)[:-1]), strict=True):
        bidder, k = bidders[i], indices[row, i]
        value, scales = np.atleast_2d(outcome.bids)[row, i], value_scales(bidder.prior) * units[i]
        shares = shares[bidder.of_value]
        owed = payments_along(bidder.prior.values, shares)
        utility = value * allocation[row, i] - payments[row, i]
        gains = (value * shares - owed - utility) / np.maximum(scales, abs(value) * units[i])
        name, scale = found.names[i], scales[max(k, 0)]
        found.note(
            TRUTHFULNESS, max(gains.max(), -utility / scale), f"a lie by {name!r}", indices[row]
        )
        excess = abs(payments[row, i] - (owed[k] if k >= 0 else 0)) / scale
        found.note(SLACKNESS, excess, f"payment of {name!r}", indices[row])
    return tried
