"""Run a rule on given bids, to get allocations, payments and prices without enumeration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.levels import levels_at, weights_at
from kkt_auction.bidders.priors import sells, stated
from kkt_auction.cones.bounds import extent
from kkt_auction.mechanism.payments import paid_steps, payments_by_search
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import Maximiser, batches
from kkt_auction.solvers.shares import penalised, share_curves
from kkt_auction.support.arrays import Floats, Named, frozen
from kkt_auction.support.errors import InputError
from kkt_auction.support.tolerances import SOLVER_ERROR
from kkt_auction.support.work import run_chunks

_SOLVES_PER_PROFILE = 16  # a rough count, since finding the payments takes several solves
_NAMED = 5  # the most bidders that an error message names
_THREADED_SECONDS = 2e-5  # slower solvers stay on this thread, where Ctrl-C reaches them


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


def run(rule: Rule, bids: Floats, charge: bool = True) -> Awards:
    """Compute the allocation and the truthful payments for bids of shape (n,) or (profiles, n).

    Each distinct profile of levels is solved once. Without `charge`, the payments are left at 0.
    """
    maximiser, bidders = rule.maximiser, rule.bidders
    indices = value_indices(bidders, bids)
    weights, levels = weights_at(bidders, indices), levels_at(bidders, indices)
    as_bytes = np.ascontiguousarray(levels).view(f"V{8 * len(bidders)}").ravel()
    _, distinct, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    step = profiles_at_a_time(maximiser)

    def work(start: int) -> Floats:
        rows = distinct[start : start + step]
        finite, present = _finite_weights(rule, weights[rows]), levels[rows] >= 0
        if not charge:
            return np.stack([maximiser.allocate(finite) * present, np.zeros(finite.shape)])
        curves = share_curves(maximiser, weights[rows], finite)
        shares = np.where(present, curves.here.share, 0)
        return np.stack([shares, payments_by_search(rule, curves, levels[rows])])

    threaded = maximiser.effort.threaded and maximiser.effort.seconds < _THREADED_SECONDS
    parts = run_chunks(work, range(0, len(distinct), step), "Running", threaded)
    results = np.concatenate([np.zeros((2, 0, len(bidders))), *parts], axis=1)
    return Awards(weights.reshape(bids.shape), *frozen(results[:, place].reshape(2, *bids.shape)))


def weights_of(rule: Rule, bids: Floats, field: str = "net") -> Floats:
    """Look up each bid's weight, or another `field` of `Levels`, in the shape of the bids.

    A bidder who abstains gets −∞.
    """
    return weights_at(rule.bidders, value_indices(rule.bidders, bids), field).reshape(bids.shape)


def share_steps(rule: Rule, bids: Floats) -> list[tuple[Floats, Floats]]:
    """Find the steps of each bidder's share as its value rises to its bid, at one profile.

    Returns a pair of arrays for each bidder: the rising values at which the share steps up, and the
    heights of those steps. Their dot product is the bidder's payment.
    """
    indices = value_indices(rule.bidders, bids)
    weights = weights_at(rule.bidders, indices)
    curves = share_curves(rule.maximiser, weights, _finite_weights(rule, weights))
    steps, values = paid_steps(rule, curves, levels_at(rule.bidders, indices))
    order = np.lexsort((values, steps.bidder))
    ends = np.bincount(steps.bidder, minlength=len(bids)).cumsum()[:-1]
    columns = (np.split(a[order], ends) for a in (values, steps.high_share - steps.low_share))
    return list(zip(*columns, strict=True))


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
    """The values of the domain's named variables, and its cost, at one profile
    or each of a batch.
    """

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
            x = _left_out(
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


def _left_out(maximiser: Maximiser, weights: Floats, x: Floats) -> Floats:
    """Clip the solutions x, in place, to the bounds implied by giving the abstainers exactly 0.

    On a curved domain a solver leaves an abstainer's allocation just above 0, where a steep term of
    the cost, such as √a, is still far from 0.
    """
    form = maximiser.form
    if not maximiser.costs or not maximiser.curved:
        return x
    patterns, place = np.unique(np.isneginf(weights), axis=0, return_inverse=True)
    for number, absent in enumerate(patterns):
        if absent.any():
            held = sp.eye_array(form.n, form.width, format="csr")[absent]
            above, below = extent(form.with_rows(held, np.zeros(absent.sum())))
            rows = place.ravel() == number
            x[rows] = np.clip(x[rows], -below, above)
    return x


def _finite_weights(rule: Rule, weights: Floats) -> Floats:
    """Replace each abstainer's weight −∞ by an exact penalty, under which it gets nothing.

    Raises `InputError`, naming the abstainers, if the domain cannot leave them out.
    """
    finite = penalised(rule.maximiser, weights)
    for row in np.flatnonzero(np.isnan(finite[:, 0]))[:1]:
        raise InputError(_needed(rule, np.flatnonzero(np.isneginf(weights[row])).tolist()))
    return finite


def _needed(rule: Rule, absent: list[int]) -> str:
    """Write the error message for a profile at which the domain cannot leave out those `absent`."""
    priors = rule.priors
    sellers = [i for i in absent if sells(priors[i])]
    ends = {True: "highest cost", False: "lowest value"}
    who = ", ".join(
        f"{rule.names[i]!r} ({ends[sells(priors[i])]} {stated(priors[i])[0]:g})"
        for i in absent[:_NAMED]
    ) + (", …" if len(absent) > _NAMED else "")
    if rule.cost.form is not None and rule.maximiser.curved:
        who += ", or its cost is infinitely steep there"
    if not sellers:
        return (
            f"A bid below the lowest value abstains, but the domain cannot leave out {who}. "
            "Bid at least that value, or add a lower one to the prior."
        )
    if len(sellers) == sum(map(sells, priors)):
        cause = "A purchase is required, but every ask is too high"
    else:
        cause = "A purchase is required, but too many asks are too high"
    return (
        f"{cause}. An ask above the seller's highest cost abstains, and the domain cannot leave "
        f"out {who}. Add a higher cost to the prior, or make the purchase optional."
    )
