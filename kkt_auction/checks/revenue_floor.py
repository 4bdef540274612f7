"""The certificate of a lottery that has the most welfare above a floor on profit.

For any α below 1, no truthful auction above the floor has more welfare than
(optimum at α − α·floor) / (1 − α). A lottery that meets the floor and this bound is optimal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kkt_auction.checks.certificate import Certificate, Collector
from kkt_auction.cones.residuals import GAP, PRIMAL, SLACKNESS
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.mechanism.rule import Rule


def certify_floor(
    parts: Sequence[Certificate],
    totals: Sequence[Expectations],
    chances: Sequence[float],
    floor: float,
    dual: Rule,
) -> Certificate:
    """Join the auctions' certificates `parts`, and check the chances, the floor and the bound.

    `totals` has an entry for each chance, and a last one for `dual`, the rule that gives the bound.
    """
    found = Collector(dual.priors, dual.names)
    found.worst = {
        condition: max((part.residuals[condition] for part in parts), key=lambda r: r.value)
        for condition in parts[0].residuals
    }
    size = max(abs(x) for t in totals for x in (t.profit, t.welfare, t.cost)) or 1
    profit, welfare = np.dot(chances, [(t.profit, t.welfare) for t in totals[:-1]])
    gap = totals[-1].objective - dual.alpha * floor - (1 - dual.alpha) * welfare
    found.note(PRIMAL, max(abs(sum(chances) - 1), -min(chances)), "the probabilities")
    found.note(PRIMAL, (floor - profit) / size, "the floor")
    found.note(SLACKNESS, dual.alpha * (profit - floor) / size, "the floor")
    found.note(GAP, abs(gap) / size, "the whole lottery")
    weakest = max(parts, key=lambda part: part.sampled)
    scope = f"the floor; the dual bound; and for each auction, {weakest.scope}"
    return replace(weakest, residuals=found.residuals(), scope=scope)
