"""The one place where this folder's files refer back to `Problem`.

`Problem.solve` returns an `Auction`, whose attribute `problem` is that `Problem`. So each class
needs the other's name. Here it is needed as a type only, and nothing is imported at run time.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from kkt_auction.support.arrays import Immutable

if TYPE_CHECKING:
    from kkt_auction.api.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class OfProblem(Immutable):
    """Something that a `Problem` returns, and that keeps it as `problem`."""

    problem: Problem
