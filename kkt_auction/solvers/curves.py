"""How a bidder's share changes with its own weight, the others' staying as they are.

The optimal value is convex in w_i, and a_i is its slope. So the share rises with the weight, and
on a linear domain it is a staircase. A method that knows how far a stair runs says so, and spares
the search for payments most of its solves.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kkt_auction.support.arrays import Floats, Ints


class Stairs(NamedTuple):
    """Shares. Each holds at its own weight, and at all strictly between `low` and `high`."""

    share: Floats
    low: Floats | None = None
    high: Floats | None = None


#: Takes profiles, bidders and their own weights, as `Maximiser.respond` does.
Ask = Callable[[Ints, Ints, Floats], Floats]
#: Takes a row of own weights for each, leading away from the profile's. None is for "ask instead".
Walk = Callable[[Ints, Ints, Sequence[Floats]], list[Floats | None]]


@dataclass(frozen=True, eq=False)
class Curves:
    """Around a batch of profiles."""

    here: Stairs  # by profile and bidder
    #: Each has a warm start of its own, so threads can have one each.
    asker: Callable[[], Ask]
    threaded: bool = False
    #: The fewest bids that are worth an asker.
    group: int = 1
    #: A quicker way to all of a bid's shares than searching among them, if there is one.
    walk: Walk | None = None
