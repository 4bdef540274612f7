"""Tabulate a rule's allocations, payments and multipliers over all profiles of values.

Each distinct weight vector is solved once, and copied to the profiles that share it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.levels import Levels, level_rows
from kkt_auction.bidders.profiles import profile_values, require_fit, times_probability
from kkt_auction.mechanism.expectations import quickest_way
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles, Grid
from kkt_auction.mechanism.expectations.way import Interim
from kkt_auction.mechanism.payments import payments_along
from kkt_auction.mechanism.rule import Rule, priced, require_enumeration
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, frozen
from kkt_auction.support.errors import advice
from kkt_auction.support.work import run_chunks

_THREADED_ENTRIES = 50_000  # a shorter row is filled before a thread has started


def _spread(bidders: Sequence[Levels], by_level: Floats) -> Floats:
    """Expand an array of shape (n, profiles of levels) to a table of shape (K_1, …, K_n, n).

    The table's memory holds one bidder after another, which is several times quicker to fill.
    """
    shape = [len(bidder.prior) for bidder in bidders]
    table = by_level
    if by_level.shape[1] < math.prod(shape):
        table = np.take(by_level, level_rows(bidders), axis=1)
    return np.moveaxis(frozen(table.reshape(len(bidders), *shape)), 0, -1)


def require_table(rule: Rule, per_profile: int) -> None:
    """Raise `TooLargeError` if a table of `per_profile` numbers a profile is too large or slow."""
    require_fit(rule.priors, per_profile)
    require_enumeration(
        rule,
        advice(
            python="Use run(bids) for the profiles you need, and estimate().",
            command_line="Drop --output, and use `kkt-auction run` for the profiles you need.",
        ),
    )


class Solved(NamedTuple):
    """The allocation at every distinct weight vector, and the interim allocations that follow."""

    interim: Interim
    shares: Floats  # (n, weight vectors)


def solve_all(rule: Rule) -> Solved:
    """Solve every distinct weight vector, keeping the allocations and summing the interim ones."""
    shares = np.empty((len(rule.bidders), rule.weight_vectors))
    return Solved(AllProfiles(rule).interim(table=shares), shares)


def serves_expectations(rule: Rule) -> bool:
    """Return whether the expectations should come from `solve_all`, whose result tables can reuse.

    That is so if they need enumeration anyway, and the allocations are few enough to keep.
    """
    small = rule.weight_vectors * len(rule.bidders) <= limits.KEPT_ENTRIES
    return small and isinstance(quickest_way(rule), AllProfiles)


def allocations(rule: Rule, solved: Solved) -> Floats:
    """Build the table of allocations at every profile of values, of shape (K_1, …, K_n, n)."""
    return _spread(rule.bidders, solved.shares)


def payments(rule: Rule, solved: Solved) -> Floats:
    """Build the table of truthful payments at every profile, of shape (K_1, …, K_n, n)."""
    shares, paid = solved.shares.reshape(-1, *map(len, rule.bidders)), np.empty(solved.shares.shape)

    def fill(i: int) -> None:
        paid[i] = payments_along(rule.bidders[i].entry_values, shares[i], i).ravel()

    list(run_chunks(fill, range(len(paid)), "Tabulating", rule.weight_vectors > _THREADED_ENTRIES))
    return _spread(rule.bidders, paid)


def solutions(rule: Rule) -> tuple[Floats, Floats]:
    """Tabulate the primal solution x and the multipliers z at every profile of values."""
    maximiser = rule.maximiser
    require_table(priced(rule), sum(maximiser.form.A.shape))
    grid, rows = Grid(priced(rule)), level_rows(rule.bidders)
    parts = run_chunks(
        lambda chunk: maximiser.solve(grid.chunk_weights(chunk)),
        grid.chunks,
        "Pricing",
        maximiser.general.effort.threaded,
    )
    xs, zs = zip(*parts, strict=True)
    return np.concatenate(xs)[rows], np.concatenate(zs)[rows]


def kappa(rule: Rule, x: Floats, z: Floats) -> Floats:
    """Tabulate the multipliers κ of a ≥ 0, from the tables of solutions x and multipliers z.

    They follow from stationarity, and are multiplied by each profile's probability, as in the
    paper.
    """
    weights = profile_values([bidder.net for bidder in rule.bidders])
    x_rows, z_rows = (table.reshape(len(weights), -1) for table in (x, z))
    by_profile = rule.maximiser.checker.kappa(weights, x_rows, z_rows)
    return times_probability(rule.priors, by_profile.reshape(*z.shape[:-1], -1))
