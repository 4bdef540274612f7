"""Define the interface that all the ways of summing over the profiles share."""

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
    """The expectations that a `Way` can be asked for. Each value names one in error messages."""

    INTERIM = "The exact interim rules"
    MEAN_VALUES = "The exact slopes in the priors"
    GAINS = "The exact gains"
    VCG = "The exact baselines"
    BASELINES = "The exact baselines, with the search for the best prices,"


class Interim(NamedTuple):
    """A rule's interim allocations E[a_i | level of i], and its expected cost."""

    shares: list[Floats]  # by bidder and level
    cost: float = 0.0  # without the fixed part and the part per unit
    fallbacks: int = 0  # solves that a compiled kernel left to the library


@dataclass(frozen=True, eq=False)
class Way:
    """An algorithm for a rule's exact expectations, such as enumeration or order statistics.

    A subclass need not answer every `Question`.
    """

    rule: Rule
    name: ClassVar[str]

    def seconds(self, question: Question) -> float:
        """Estimate the time to answer a question on one core, or ∞ if this way cannot answer it."""
        return math.inf

    def interim(self, executor: Executor | None = None) -> Interim:
        """Compute each bidder's expected allocation at each level, and the expected cost."""
        raise NotImplementedError

    def mean_values(self) -> list[Floats]:
        """Compute the expected optimal value max w·a − C(a), given each level of each bidder.

        Each bidder's array is determined only up to an additive constant.
        """
        raise NotImplementedError

    def gains(self) -> Floats:
        """Compute the means of each constraint's lowest and highest optimal price.

        The result has shape (2, prices): the gains from loosening, then the losses from tightening.
        """
        raise NotImplementedError

    def baselines(self, with_prices: bool) -> dict[str, Baseline]:
        """Compute the expected revenue, value and cost of the baseline auctions, by name.

        These are VCG and, if `with_prices`, VCG with the best reserve and the best posted price.
        """
        raise NotImplementedError


class Profiles(Protocol):
    """A source of weighted profiles to average over: either all of them, or a sample."""

    @property
    def samples(self) -> int | None:
        """The number of profiles that are drawn, or None if all are enumerated."""

    def batches(self, label: str) -> Iterator[tuple[Floats, Floats]]:
        """Yield batches of weight vectors, as (profiles, n), with each one's mass in the mean.

        The masses of a sample do not sum to 1. `label` is shown on the progress bar.
        """
