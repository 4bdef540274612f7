"""What every way of summing over the profiles offers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple, Protocol

from kkt_auction.mechanism.baselines import Baseline
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support.arrays import Floats


class Question(Enum):
    """What can be asked of a `Way`. Each value names the answer in a message."""

    INTERIM = "The exact interim rules"
    MEAN_VALUES = "The exact slopes in the priors"
    GAINS = "The exact gains"
    VCG = "The exact baselines"
    BASELINES = "The exact baselines, with the search for the best prices,"


class Interim(NamedTuple):
    """The interim allocations of a rule, with what was learnt while summing them."""

    shares: list[Floats]  # by bidder and level
    cost: float = 0.0  # the expected cost, without its part per unit
    fallbacks: int = 0  # solves that a compiled kernel left to the library


@dataclass(frozen=True, eq=False)
class Way:
    """One way to take a rule's exact expectations. It need not answer every question."""

    rule: Rule
    name: ClassVar[str]

    def seconds(self, question: Question) -> float:
        """The rough cost of the answer on one core. It is infinite if this way cannot give it."""
        return math.inf

    def interim(self, executor: Executor | None = None) -> Interim:
        """Each bidder's mean allocation at each of its levels."""
        raise NotImplementedError

    def mean_values(self) -> list[Floats]:
        """By bidder and level, the mean of max w·a − C given that level, up to a constant."""
        raise NotImplementedError

    def gains(self) -> Floats:
        """The mean of each price's lowest and highest optimal value, of shape (2, prices)."""
        raise NotImplementedError

    def baselines(self, with_prices: bool) -> dict[str, Baseline]:
        """VCG, and `with_prices` also VCG at the best reserve and the best posted price."""
        raise NotImplementedError


class Profiles(Protocol):
    """All profiles, or a sample of them, for a mean of anything that a solve gives."""

    @property
    def samples(self) -> int | None:
        """How many profiles are drawn, or None if all are taken."""

    def batches(self, label: str) -> Iterator[tuple[Floats, Floats]]:
        """Weights with a row for each profile, and the mass of each row in the mean.

        The masses of a sample do not sum to 1. `label` is shown on the progress bar.
        """
