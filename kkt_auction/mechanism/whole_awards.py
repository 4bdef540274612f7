"""Test whether a rule's allocations are integral, and round fractional ones at random.

The rounding draws a vertex of the domain whose mean is the allocation, and each bidder pays in
proportion to what it gets. So its expected payment is as before, which keeps the auction truthful
in expectation over the draw, and nobody pays more than its award is worth.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.levels import Levels
from kkt_auction.bidders.priors import draw_bids
from kkt_auction.bidders.score_tables import weights_at
from kkt_auction.cones.cost import Cost
from kkt_auction.mechanism.expectations.all_profiles import Grid
from kkt_auction.mechanism.rule import Rule, require_enumeration
from kkt_auction.mechanism.running import Awards
from kkt_auction.solvers.base import Draws, Maximiser, batches
from kkt_auction.solvers.shares import penalised
from kkt_auction.support.arrays import Floats, generator
from kkt_auction.support.errors import InputError, advice, warn
from kkt_auction.support.tolerances import SOLVER_ZERO
from kkt_auction.support.work import track

_USE_WHOLE = "For whole awards, solve the indivisible domain."
_PROBES = 256  # a few profiles usually show a fraction if there is one, however large the problem


def drawn(
    maximiser: Maximiser, cost: Cost, awards: Awards, seed: int | None
) -> tuple[Awards, Floats]:
    """Replace each profile's allocation by a random optimal one with the same mean.

    Each payment is scaled in proportion to the bidder's allocation. Returns the new awards, and the
    drawn solutions x with a row for each profile. A curved domain or cost is refused.
    """
    if maximiser.curved:
        raise InputError(
            "Draws need a linear domain and a cost that is linear, at least piecewise. Here every "
            f"draw would break a constraint or raise the cost. {_USE_WHOLE}"
        )
    random = generator(seed)
    weights, shares, payments = map(np.atleast_2d, awards)
    parts = list(batches(maximiser, len(weights), with_rows=True))
    x = np.zeros((len(weights), maximiser.form.width))
    for part in track(parts, len(parts), "Drawing"):
        finite = penalised(maximiser, weights[part])
        if isinstance(maximiser, Draws):
            x[part] = maximiser.draw(finite, random)
        else:
            x[part] = maximiser.optimum(finite)
    allocation = x[:, : maximiser.n] = np.where(shares > 0, x[:, : maximiser.n], 0)
    if cost.form is not None and not np.allclose(allocation, allocation.round(), 0, SOLVER_ZERO):
        warn(
            "The cost is not linear in the allocation, and a draw stays among the best "
            f"allocations so as not to raise it. Some of those are fractions. {_USE_WHOLE}"
        )
    paid = payments * np.divide(allocation, shares, np.zeros(shares.shape), where=shares > 0) + 0.0
    shape = awards.weights.shape
    return Awards(awards.weights, allocation.reshape(shape), paid.reshape(shape)), x


def is_integral(rule: Rule) -> bool:
    """Return whether the rule's allocation is integral at every profile.

    Most ranking domains are decided from their rates, and integer variables need no test. Otherwise
    a few sampled profiles are tried, and then all are enumerated, which may raise `TooLargeError`.
    """
    maximiser, bidders = rule.maximiser, rule.bidders
    # The most ranks are filled when every bidder has its highest value.
    if (ranks := maximiser.ranks) and (ranks.rates[0] <= 1 or not ranks.shared):
        rates = ranks.rates[: sum(b.weights[-1] >= ranks.lowest for b in bidders)]
        splits = ranks.shared and _can_share(bidders, int(rates.sum()), ranks.lowest)
        return _is_whole(rates, 0) and not splits
    if maximiser.form.integer[: maximiser.n].all():
        return True
    size = min(maximiser.effort.batch, _PROBES, rule.weight_vectors)
    probe = value_indices(bidders, draw_bids(rule.priors, size, 0, evenly=True))
    if not _is_whole(maximiser.allocate(weights_at(bidders, probe)), maximiser.tolerance):
        return False
    require_enumeration(
        rule,
        advice(
            python="Use check_integrality(domain), which needs no profiles.",
            command_line="Use `kkt-auction check`, which needs no profiles.",
        ),
    )
    grid = Grid(rule)
    chunks = (maximiser.allocate(grid.chunk_weights(chunk)) for chunk in grid.chunks)
    return all(_is_whole(allocation, maximiser.tolerance) for allocation in chunks)


def _can_share(bidders: Sequence[Levels], units: int, lowest: float) -> bool:
    """Return whether some profile has a tie across the last winning rank, so that units are split.

    Each of the `units` highest weights wins one unit, provided that it is at least `lowest`.
    """
    weights, counts = np.unique(np.concatenate([b.weights for b in bidders]), return_counts=True)
    ties = weights[(counts > 1) & (weights >= lowest)]
    bottoms, tops = (np.sort([bidder.weights[end] for bidder in bidders]) for end in (0, -1))
    always_ahead = len(bidders) - bottoms.searchsorted(ties, "right")
    ever_level = len(bidders) - tops.searchsorted(ties, "left")
    return bool(((always_ahead < units) & (ever_level > units)).any())


def _is_whole(allocation: Floats, tolerance: float) -> bool:
    return bool(np.allclose(allocation, np.round(allocation), rtol=0, atol=tolerance))
