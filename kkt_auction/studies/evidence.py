"""How few samples does a stated revenue rest on?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kkt_auction.bidders.priors import Prior, evidence_of, sells
from kkt_auction.support.arrays import Floats

_HANDFUL = 10


def handful(
    priors: Sequence[Prior], alpha: float, interim_payments: Sequence[Floats] | None
) -> tuple[int, int] | None:
    """If a handful of samples bring in over half of the revenue: how many, and out of how many.

    Without the payments, it is the samples that can win at all that are counted.
    """
    found = {p: evidence for p in priors if not sells(p) and (evidence := evidence_of(p))}
    # Bidders may have equal priors that were made one by one, from the same samples.
    keys = {
        prior: (prior.probabilities.tobytes(), e.counts.tobytes()) for prior, e in found.items()
    }
    one_each = {key: prior for prior, key in keys.items()}
    counts = np.concatenate([found[prior].counts for prior in one_each.values()])
    if interim_payments is None:
        served = np.concatenate([prior.iron(alpha).values >= 0 for prior in one_each.values()])
        needed = counts[served].sum()
    else:
        earned, total = dict.fromkeys(one_each, 0 * counts[0]), 0.0
        for prior, paid in zip(priors, interim_payments, strict=True):
            total += float(prior.probabilities @ np.maximum(paid, 0))
            if prior in keys:
                earned[keys[prior]] = earned[keys[prior]] + prior.probabilities * np.maximum(
                    paid, 0
                )
        each = np.concatenate(list(earned.values())) / np.maximum(counts, 1)
        order = np.argsort(-each)
        brought = np.append(0, np.cumsum((each * counts)[order]))
        if not brought[-1] > total / 2:
            return None
        needed = np.floor(np.interp(total / 2, brought, np.append(0, np.cumsum(counts[order])))) + 1
    return (int(needed), round(counts.sum())) if 0 < needed <= _HANDFUL else None
