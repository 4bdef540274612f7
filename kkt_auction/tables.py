"""Tables over all profiles: shape (K_1, …, K_n), followed by the shape of one entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.arrays import Floats, Ints, Named, count_text, frozen, product_of_lengths
from kkt_auction.audience import advice
from kkt_auction.cones.form import entry_name
from kkt_auction.errors import TooLargeError
from kkt_auction.payments import payments_along
from kkt_auction.priors import Prior
from kkt_auction.weights import Levels
from kkt_auction.work import run_chunks

if TYPE_CHECKING:
    import pandas as pd

MAX_ENTRIES = 50_000_000  # 400 MB
MAX_AXES = 32  # bidders; numpy's broadcasting stops there


def fits(priors: Sequence[Prior], per_profile: int) -> bool:
    return len(priors) <= MAX_AXES and product_of_lengths(priors) * per_profile <= MAX_ENTRIES


def require_fit(priors: Sequence[Prior], per_profile: int) -> None:
    if not fits(priors, per_profile):
        raise TooLargeError(
            f"This table has {count_text(product_of_lengths(priors))} profiles of "
            f"{len(priors):,} bidders, with {per_profile:,} entries each. The limit is "
            f"{MAX_ENTRIES:,} entries and {MAX_AXES} bidders. "
            + advice(
                python="Use run(bids) for the profiles you need, and revenue or estimate() for "
                "expectations.",
                command_line="Use `kkt-auction run` for the profiles you need, and "
                "`kkt-auction solve` without --output or --model for expectations.",
            )
        )


def profile_probabilities(priors: Sequence[Prior]) -> Floats:
    """f(v), as a table."""
    return reduce(np.multiply.outer, [prior.probabilities for prior in priors], np.ones(()))


def profile_values(by_bidder: Sequence[Floats]) -> Floats:
    """Each bidder's own entry at every profile, as a (profiles, n) array."""
    return np.stack(np.meshgrid(*by_bidder, indexing="ij"), axis=-1).reshape(-1, len(by_bidder))


def times_probability(priors: Sequence[Prior], table: Floats) -> Floats:
    return frozen((table.T * profile_probabilities(priors).T).T)


def payment_table(priors: Sequence[Prior], allocation: Floats) -> Floats:
    columns = [
        payments_along(prior.values, allocation[..., i], i) for i, prior in enumerate(priors)
    ]
    return np.stack(columns, axis=-1)


def level_rows(bidders: Sequence[Levels]) -> Ints:
    """For each profile of values, its row among the profiles of levels."""
    rows = np.zeros((), np.int64)
    for bidder in bidders:
        rows = np.add.outer(rows * len(bidder), bidder.of_value)
    return rows


def bidder_rows(row: Callable[[int], Floats], n: int, size: int) -> Floats:
    """An (n, size) array of `row(i)`, computed in parallel if that pays."""
    rows = np.empty((n, size))

    def fill(i: int) -> None:
        rows[i] = row(i).ravel()

    list(run_chunks(fill, range(n), "Tabulating", threaded=size > 50_000))
    return rows


def spread(bidders: Sequence[Levels], by_level: Floats) -> Floats:
    """A table with one entry per bidder, from an (n, profiles of levels) array.

    Its memory holds one bidder after another, which is several times quicker to fill.
    """
    shape = [len(bidder.prior) for bidder in bidders]
    table = by_level
    if by_level.shape[1] < math.prod(shape):
        table = np.take(by_level, level_rows(bidders), axis=1)
    return np.moveaxis(frozen(table.reshape(len(bidders), *shape)), 0, -1)


def price_columns(prices: Named[Floats], rows: int, leading: int) -> dict[str, Floats]:
    """One column per entry of each price, whose first `leading` axes run over profiles."""
    columns = {}
    for name, price in prices.items():
        for entry, column in enumerate(price.reshape(rows, price.size // max(rows, 1)).T):
            columns[entry_name(name, entry, price.shape[leading:])] = column
    return columns


def labelled_frame(groups: Mapping[str, Mapping[str, Floats]], index: pd.Index) -> pd.DataFrame:
    """Columns in two levels, so that `frame["payment"]["mill"]` is one of them."""
    import pandas as pd

    columns = {(group, name): column for group in groups for name, column in groups[group].items()}
    return pd.DataFrame(columns, index=index)


def profile_frame(
    priors: Sequence[Prior],
    names: Sequence[str],
    by_bidder: Mapping[str, Floats],
    by_constraint: Mapping[str, Named[Floats]],
) -> pd.DataFrame:
    """Tables as one DataFrame, with a row per profile, indexed by the bidders' values."""
    import pandas as pd

    index = pd.MultiIndex.from_product([prior.values for prior in priors], names=list(names))
    groups = {"probability": {"": profile_probabilities(priors).ravel()}}
    for group, table in by_bidder.items():
        groups[group] = dict(zip(names, table.reshape(len(index), -1).T, strict=True))
    for group, prices in by_constraint.items():
        groups[group] = price_columns(prices, len(index), len(priors))
    return labelled_frame(groups, index)
