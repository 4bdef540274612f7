"""Build and index tables over all profiles of values.

A *profile* is one value for each bidder. A *table* has shape (K_1, …, K_n), where K_i is the number
of bidder i's values, followed by the shape of one entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from kkt_auction.bidders.priors import Prior
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, count_text, frozen, product_of_lengths
from kkt_auction.support.errors import TooLargeError, advice


def fits(priors: Sequence[Prior], per_profile: int) -> bool:
    """Return whether a table with `per_profile` numbers at each profile is
    within the size limits.
    """
    return (
        len(priors) <= limits.TABLE_AXES
        and product_of_lengths(priors) * per_profile <= limits.TABLE_ENTRIES
    )


def require_fit(priors: Sequence[Prior], per_profile: int) -> None:
    """Raise `TooLargeError` if a table with `per_profile` numbers at each profile is too large."""
    if not fits(priors, per_profile):
        raise TooLargeError(
            f"This table has {count_text(product_of_lengths(priors))} profiles of "
            f"{len(priors):,} bidders, with {per_profile:,} entries each. The limit is "
            f"{limits.TABLE_ENTRIES:,} entries and {limits.TABLE_AXES} bidders. "
            + advice(
                python="Use run(bids) for the profiles you need, and revenue or estimate() for "
                "expectations.",
                command_line="Use `kkt-auction run` for the profiles you need, and "
                "`kkt-auction solve` without --output or --model for expectations.",
            )
        )


def profile_probabilities(priors: Sequence[Prior]) -> Floats:
    """Compute the table of the probabilities f(v) = Π f_i(v_i) of the profiles."""
    return reduce(np.multiply.outer, [prior.probabilities for prior in priors], np.ones(()))


def profile_values(by_bidder: Sequence[Floats]) -> Floats:
    """List every combination of one entry from each bidder's array, in C order.

    The result has shape (profiles, n).
    """
    return np.stack(np.meshgrid(*by_bidder, indexing="ij"), axis=-1).reshape(-1, len(by_bidder))


def times_probability(priors: Sequence[Prior], table: Floats) -> Floats:
    """Multiply each entry of a table by the probability of its profile."""
    return frozen((table.T * profile_probabilities(priors).T).T)


def digits(numbers: Ints, sizes: Sequence[int]) -> Ints:
    """Write each number in the mixed radix `sizes`, as one row of digits, the
    last changing fastest.

    This turns flat profile numbers into an index for each bidder. It is `np.unravel_index` without
    numpy's limit on the number of axes.
    """
    result = np.empty((len(numbers), len(sizes)), np.int64)
    for axis in reversed(range(len(sizes))):
        numbers, result[:, axis] = np.divmod(numbers, sizes[axis])
    return result
