"""Compute expectations over the profiles of values.

Callers ask a `Question` of a rule: its interim allocations, the conditional means of its optimal
value, the gains of its constraints, or the baselines. `choose` finds the quickest of the ways of
summing, each of which has a file here. `way` is the interface that they share.
"""

from kkt_auction.mechanism.expectations.choose import (
    MULTISETS,
    exact_way,
    profiles_within,
    quickest_way,
)
from kkt_auction.mechanism.expectations.totals import (
    Expectations,
    exact_seconds,
    expectations,
    require_exact,
)
from kkt_auction.mechanism.expectations.way import Question

__all__ = [
    "MULTISETS",
    "Expectations",
    "Question",
    "exact_seconds",
    "exact_way",
    "expectations",
    "profiles_within",
    "quickest_way",
    "require_exact",
]
