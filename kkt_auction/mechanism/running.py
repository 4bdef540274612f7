"""Run a rule on given bids, to get allocations, payments and prices without enumeration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.bids import scored
from kkt_auction.bidders.priors import sells, stated
from kkt_auction.bidders.score_tables import levels_at, weights_at
from kkt_auction.mechanism.payments import paid_beyond, paid_steps, payments_by_search
from kkt_auction.mechanism.rule import Rule, ScoreRule
from kkt_auction.solvers.base import Maximiser, batches
from kkt_auction.solvers.shares import penalised, share_curves, without_abstainers
from kkt_auction.solvers.tie_order import restated_curves, times
from kkt_auction.support.arrays import Floats, Named, distinct_rows, frozen
from kkt_auction.support.errors import InputError
from kkt_auction.support.tolerances import SOLVER_ERROR
from kkt_auction.support.work import run_chunks

_SOLVES_PER_PROFILE = 16  # a rough count, since finding the payments takes several solves
_NAMED = 5  # the most bidders that an error message names
_THREADED_SECONDS = 2e-5  # slower solvers stay on this thread, where Ctrl-C reaches them


class IndispensableError(InputError):
    """The domain has no feasible allocation without the bidders who abstain."""


class Awards(NamedTuple):
    """The weights, allocations and payments of a run, each in the shape of the bids.

    The weights are net of any cost per unit, and are −∞ for a bidder who abstains.
    """

    weights: Floats
    allocation: Floats
    payments: Floats


def profiles_at_a_time(maximiser: Maximiser) -> int:
    """Return how many profiles to run in one chunk, allowing for the solves that payments take."""
    return max(1, maximiser.effort.batch // _SOLVES_PER_PROFILE)


def run(rule: ScoreRule, bids: Floats, charge: bool = True, scales: Floats | None = None) -> Awards:
    """Compute the allocation and the truthful payments for bids of shape (n,) or (profiles, n).

    Each distinct profile of weights is solved once. Without `charge`, the payments are left at 0.
    With `scales` of shape (profiles, n), each bidder's allocation is that positive multiple of its
    share of the rule's domain.
    """
    maximiser, bidders = rule.maximiser, rule.bidders
    indices, weights = scored(bidders, bids)
    levels = levels_at(bidders, indices)
    # All negative weights of one level give the same allocation.
    keys = np.maximum(weights, weights_at(bidders, levels, "weights"))
    distinct, place = distinct_rows(keys if scales is None else np.hstack([keys, scales]))
    step = profiles_at_a_time(maximiser)

    def work(start: int) -> Floats:
        rows = distinct[start : start + step]
        asked = weights[rows] if scales is None else times(weights[rows], scales[rows])
        finite, present = _finite_weights(rule, asked), levels[rows] >= 0
        if not charge:
            return np.stack([maximiser.allocate(finite) * present, np.zeros(finite.shape)])
        curves = share_curves(maximiser, asked, finite)
        if scales is not None:
            curves = restated_curves(curves, np.arange(len(bidders)), scales[rows])
        shares = np.where(present, curves.here.share, 0)
        return np.stack([shares, payments_by_search(rule, curves, levels[rows], weights[rows])])

    threaded = maximiser.effort.threaded and maximiser.effort.seconds < _THREADED_SECONDS
    parts = run_chunks(work, range(0, len(distinct), step), "Running", threaded)
    results = np.concatenate([np.zeros((2, 0, len(bidders))), *parts], axis=1)
    return Awards(weights.reshape(bids.shape), *frozen(results[:, place].reshape(2, *bids.shape)))


def weights_of(rule: ScoreRule, bids: Floats) -> Floats:
    """Return each bid's weight, in the shape of the bids. A bidder who abstains gets −∞."""
    return scored(rule.bidders, bids)[1].reshape(bids.shape)


def gross_weights(rule: ScoreRule, bids: Floats) -> Floats:
    """Return each bid's score, which is its weight before the cost per unit is taken off."""
    indices, weights = scored(rule.bidders, bids)
    beyond = weights > weights_at(rule.bidders, indices)
    scores = np.where(
        beyond, weights + rule.cost.per_unit, weights_at(rule.bidders, indices, "ironed")
    )
    return scores.reshape(bids.shape)


def share_steps(rule: ScoreRule, bids: Floats) -> list[tuple[Floats, Floats]]:
    """Find the steps of each bidder's share as its value rises to its bid, at one profile.

    Returns a pair of arrays for each bidder: the rising values at which the share steps up, and the
    heights of those steps. Their dot product is the bidder's payment. All that a share gains beyond
    the last threshold is one step, at its mean price. That step may stand for several.
    """
    indices, weights = scored(rule.bidders, bids)
    actual = share_curves(rule.maximiser, weights, _finite_weights(rule, weights))
    curves, beyond = paid_beyond(rule, actual, weights)
    steps, values = paid_steps(rule, curves, levels_at(rule.bidders, indices))
    rises = (actual.here.share - curves.here.share)[0]
    raised = np.flatnonzero(rises > 0)
    owners, values = (
        np.append(steps.bidder, raised),
        np.append(values, beyond[0, raised] / rises[raised]),
    )
    heights = np.append(steps.high_share - steps.low_share, rises[raised])
    order = np.lexsort((values, owners))
    ends = np.bincount(owners, minlength=len(bids)).cumsum()[:-1]
    return list(zip(*(np.split(a[order], ends) for a in (values, heights)), strict=True))


def prices_at(maximiser: Maximiser, weights: Floats) -> Named[Floats]:
    """Compute the shadow prices of the named constraints at one weight vector or a batch.

    A batch adds a first axis. The prices are one optimal dual, so they are complementary to every
    optimal allocation, whatever the tie rule.
    """
    batch, general = np.atleast_2d(weights), maximiser.general
    parts = batches(general, max(len(batch), 1), with_rows=True)
    found = [general.solve(penalised(maximiser, batch[part]))[1] for part in parts]
    return Named(_by_name(list(map(maximiser.form.prices, found)), weights))


class Readings(NamedTuple):
    """The values of the domain's named variables, and its cost, at one profile or a batch."""

    variables: Named[Floats]
    cost: Floats  # without the fixed part and the part per unit


def readings(
    maximiser: Maximiser, weights: Floats, allocation: Floats, drawn: Floats | None
) -> Readings | None:
    """Recover the domain's variables and its cost behind a given allocation, by solving again.

    If the allocation came from a random draw, `drawn` holds each profile's solution x, and nothing
    is solved. Returns None if the solution does not reproduce `allocation`.
    """
    batch, variables, costs = np.atleast_2d(weights), [], []
    for part in batches(maximiser, max(len(batch), 1), with_rows=True):
        if drawn is None:
            x = without_abstainers(
                maximiser, batch[part], maximiser.optimum(penalised(maximiser, batch[part]))
            )
        else:
            x = drawn[part]
        a = np.atleast_2d(allocation)[part]
        if not (np.abs(x[:, : maximiser.n] - a) <= SOLVER_ERROR * (a + maximiser.unit)).all():
            return None
        variables.append(maximiser.form.values(x))
        costs.append(maximiser.costs.total(x) if maximiser.costs else np.zeros(len(x)))
    return Readings(Named(_by_name(variables, weights), "variable"), _joined(costs, weights))


def _joined(parts: Sequence[Floats], weights: Floats) -> Floats:
    """Concatenate the results of several batches, dropping the first axis if `weights` is 1-D."""
    return np.concatenate(parts)[0 if weights.ndim == 1 else slice(None)]


def _by_name(parts: Sequence[Mapping[str, Floats]], weights: Floats) -> dict[str, Floats]:
    return {name: _joined([part[name] for part in parts], weights) for name in parts[0]}


def _finite_weights(rule: ScoreRule, weights: Floats) -> Floats:
    """Replace each abstainer's weight −∞ by an exact penalty, under which it gets nothing.

    Raises `IndispensableError`, naming the abstainers, if the domain cannot leave them out.
    """
    finite = penalised(rule.maximiser, weights)
    for row in np.flatnonzero(np.isnan(finite[:, 0]))[:1]:
        raise IndispensableError(_needed(rule, np.flatnonzero(np.isneginf(weights[row])).tolist()))
    return finite


def _needed(rule: ScoreRule, absent: list[int]) -> str:
    """Write the error message for a profile at which the domain cannot leave out those `absent`."""
    priors = rule.bidders
    sellers = [i for i in absent if sells(priors[i])]
    ends = {True: "highest cost", False: "lowest value"}
    who = ", ".join(
        f"{rule.names[i]!r} ({ends[sells(priors[i])]} {stated(priors[i])[0]:g})"
        for i in absent[:_NAMED]
    ) + (", …" if len(absent) > _NAMED else "")
    if rule.cost.form is not None and rule.maximiser.curved:
        who += ", or its cost is infinitely steep there"
    table = "the prior" if isinstance(rule, Rule) else "its scores"
    if not sellers:
        return (
            f"A bid below the lowest value abstains, as does one that is missing, but the domain "
            f"cannot leave out {who}. Bid at least that value, or add a lower one to {table}."
        )
    if len(sellers) == sum(map(sells, priors)):
        cause = "A purchase is required, but every ask is too high"
    else:
        cause = "A purchase is required, but too many asks are too high"
    return (
        f"{cause}. An ask above the seller's highest cost abstains, as does one that is missing, "
        f"and the domain cannot leave out {who}. Add a higher cost to {table}, or make the "
        "purchase optional."
    )
