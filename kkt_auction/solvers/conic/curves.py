"""Compute a bidder's share at its other weights on a curved domain, from the profile's optimum.

A share that the parametric methods cannot certify, as at a tie, is found by an ordinary solve.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.conic.parametric import QuadraticProgram, Walks
from kkt_auction.solvers.conic.separable import Separable
from kkt_auction.solvers.shares import Ranging, ShareCurves, shares_at
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import SOLVER_ERROR, SOLVER_ZERO

_PRICE_ERROR = 100 * SOLVER_ERROR


def curved_curves(
    maximiser: Maximiser,
    method: Separable | None,
    program: Callable[[], QuadraticProgram] | None,
    walk_levels: int,
    weights: Floats,
    finite: Floats,
) -> ShareCurves:
    """Solve a batch of profiles on a curved domain, and return each bidder's share curve.

    Shares at other weights come from Newton's method on a separable dual if there is such a
    `method`, and else from ordinary solves. On a quadratic `program`, a bid with at least
    `walk_levels` levels to solve is followed by the parametric active-set method instead.
    """
    x, z = maximiser.solve(finite)
    here, solved = _cost_ranging(maximiser, finite, x, z), partial(shares_at, maximiser, weights)

    def completed(shares: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        """Fill in each share that is NaN by an ordinary solve."""
        left = np.isnan(shares)
        shares[left] = solved(profiles[left], bidders[left], own[left])
        return shares

    def query(profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        assert method
        shares, size = np.empty(len(own)), max(1, limits.BATCH_ENTRIES // (8 * maximiser.n))
        for part in (slice(start, start + size) for start in range(0, len(own), size)):
            changed = weights[profiles[part]]
            changed[np.arange(len(changed)), bidders[part]] = own[part]
            prices = z[profiles[part, None], method.rows]
            shares[part] = method.shares(changed, prices, bidders[part])
        return completed(shares, profiles, bidders, own)

    @lru_cache(1)  # a profile's bids are walked one after another
    def walks_at(profile: int) -> Walks:
        assert program
        return Walks(program(), finite[profile], x[profile], z[profile])

    def walk(profiles: Ints, bidders: Ints, targets: Sequence[Floats]) -> list[Floats | None]:
        found: dict[int, Floats] = {}
        for profile in np.unique(profiles).tolist():
            mine = np.flatnonzero(profiles == profile)
            own, absent = [targets[k] for k in mine.tolist()], np.isneginf(weights[profile])
            with suppress(np.linalg.LinAlgError, RuntimeError):  # singular after all
                walked = walks_at(profile).shares(bidders[mine], own, absent)
                found.update(zip(mine.tolist(), walked, strict=True))
        if not (lengths := list(map(len, targets))):
            return []
        shares = [found.get(k, np.full(length, np.nan)) for k, length in enumerate(lengths)]
        bids = profiles.repeat(lengths), bidders.repeat(lengths), np.concatenate(targets)
        return [*np.split(completed(np.concatenate(shares), *bids), np.cumsum(lengths)[:-1])]

    group = 1 if method else maximiser.effort.batch // 4
    if program and walk_levels == 1:
        group = 4 * limits.BATCH_ENTRIES // len(program().b)
    walks = walk if program else None
    return ShareCurves(
        here, lambda: query if method else solved, bool(method), group, walks, walk_levels
    )


def _cost_ranging(maximiser: Maximiser, weights: Floats, x: Floats, z: Floats) -> Ranging:
    """Find for each share an interval of its bidder's weight over which it is constant.

    A share at 0 or at its own upper bound stays there until the weight has moved by that bound's
    multiplier. For any other share the interval is empty.
    """
    form, checker, shares = maximiser.form, maximiser.checker, x[:, : maximiser.n]
    _, upper, sources = checker.denoised.column_bounds()
    rows, bidders = sources[1, : form.n], np.arange(form.n)
    held = (rows >= form.equalities) & (shares >= upper[: form.n] * (1 - SOLVER_ZERO))
    surplus = np.where(held, z[:, rows] * form.A[rows, bidders], 0)
    shortfall = np.where(shares == 0, checker.kappa(weights, x, z), 0)
    doubt = _PRICE_ERROR * (np.abs(weights) + surplus + shortfall)
    low, high = (np.maximum(room - doubt, 0) for room in (surplus, shortfall))
    return Ranging(shares, weights - low, weights + high)
