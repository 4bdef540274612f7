"""Running a rule on bids, at any size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.levels import levels_at, weights_at
from kkt_auction.mechanism.payments import payments_by_search
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats, Named, frozen
from kkt_auction.support.errors import InputError
from kkt_auction.support.work import run_chunks

_SOLVES_PER_PROFILE = 16  # payments take several
_SAME = 1e-6  # of a unit: two allocations this close are one
_THREADED_SECONDS = 2e-5  # slower solvers stay on this thread, where Ctrl-C reaches them


class Awards(NamedTuple):
    """Each has the shape of the bids."""

    weights: Floats
    allocation: Floats
    payments: Floats


def profiles_at_a_time(maximiser: Maximiser) -> int:
    return max(1, maximiser.batch // _SOLVES_PER_PROFILE)


def run(rule: Rule, bids: Floats) -> Awards:
    maximiser, bidders = rule.maximiser, rule.bidders
    indices = value_indices(bidders, bids)
    weights, levels = weights_at(bidders, indices), levels_at(bidders, indices)
    as_bytes = np.ascontiguousarray(levels).view(f"V{8 * len(bidders)}").ravel()
    _, distinct, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    step = profiles_at_a_time(maximiser)

    def work(start: int) -> Floats:
        rows = distinct[start : start + step]
        curves = maximiser.curves(weights[rows], _finite_weights(rule, weights[rows]))
        shares = np.where(levels[rows] < 0, 0, curves.here.share)
        return np.stack(
            [
                shares,
                payments_by_search(rule, curves, levels[rows]),
            ]
        )

    threaded = maximiser.threaded and maximiser.seconds < _THREADED_SECONDS
    parts = run_chunks(work, range(0, len(distinct), step), "Running", threaded)
    results = np.concatenate([np.zeros((2, 0, len(bidders))), *parts], axis=1)
    return Awards(weights.reshape(bids.shape), *frozen(results[:, place].reshape(2, *bids.shape)))


def prices_and_variables(
    maximiser: Maximiser, weights: Floats, allocation: Floats
) -> tuple[Named[Floats], Named[Floats] | None]:
    """At one profile of weights or at a batch. One solve gives both.

    Prices hold for every optimum. Variables are None if that solve found another than `allocation`.
    """
    batch, prices, variables, same = np.atleast_2d(weights), [], [], True
    for part in maximiser.batches(max(len(batch), 1), with_rows=True):
        x, z = maximiser.solve(maximiser.deter(batch[part]))
        prices.append(maximiser.form.prices(z))
        variables.append(maximiser.form.values(x))
        a = np.atleast_2d(allocation)[part]
        same &= bool((np.abs(x[:, : maximiser.n] - a) <= _SAME * (a + maximiser.unit)).all())
    pick = 0 if weights.ndim == 1 else slice(None)

    def joined(parts: list[Named[Floats]]) -> dict[str, Floats]:
        return {name: np.concatenate([part[name] for part in parts])[pick] for name in parts[0]}

    return Named(joined(prices)), Named(joined(variables), "variable") if same else None


def _finite_weights(rule: Rule, weights: Floats) -> Floats:
    """Weights under which abstainers get nothing, or an error that names them."""
    finite = rule.maximiser.deter(weights)
    for row in np.flatnonzero(np.isnan(finite[:, 0]))[:1]:
        absent = np.flatnonzero(np.isneginf(weights[row]))[:5]
        who = ", ".join(
            f"{rule.names[i]!r} (lowest value {rule.bidders[i].prior.values[0]:g})" for i in absent
        )
        raise InputError(
            f"A bid below the lowest value abstains, but the domain cannot leave out {who}. "
            "Bid at least that value, or add a lower one to the prior."
        )
    return finite
