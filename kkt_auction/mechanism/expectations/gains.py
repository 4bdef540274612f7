"""Compute each constraint's expected price, and the means of its least and greatest optimal one."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from kkt_auction.mechanism.expectations.choose import profiles_within, quickest_way
from kkt_auction.mechanism.expectations.sample import Sample, mean_and_stderr, moments
from kkt_auction.mechanism.expectations.way import Question
from kkt_auction.mechanism.rule import Rule, for_other_bounds, parts_of
from kkt_auction.solvers.duals.ranges import Ranger
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.work import track

_TRIAL_PROFILES = 8  # so many profiles are solved first, to estimate the time for the price ranges
_FEWEST_SAMPLES = 100


def price_means(rule: Rule, max_seconds: float) -> tuple[dict[str, Floats], int | None]:
    """Compute the arrays of `ExpectedPrices`.

    They are found by enumeration if that takes at most `max_seconds`, and otherwise by sampling.

    Returns the arrays by name, in the order of the scalar constraints, and the sample size or None.
    Independent blocks are summed one by one. A standard error is then 0 if its own block is exact,
    and the size is that of the smallest sample.
    """
    if not (parts := parts_of(rule)):
        return _means(rule, max_seconds, 1)
    count = rule.maximiser.form.price_map.shape[0]
    arrays: dict[str, Floats] = defaultdict(lambda: np.zeros(count))
    sizes = []
    for part in track(parts, len(parts), "Pricing"):
        own, samples = _means(part.rule, max_seconds / len(parts), len(parts))
        sizes += [samples] if samples else []
        for name, array in own.items():
            arrays[name][part.entries] = array
    return arrays, min(sizes, default=None)


def _means(rule: Rule, max_seconds: float, blocks: int) -> tuple[dict[str, Floats], int | None]:
    """Compute `price_means` for a rule that is not split further into blocks.

    The rule is one of `blocks` independent ones, which divide the time for sampling equally. Gains
    and losses come from a formula if there is one, and else from each profile's price ranges.
    """
    exact, rule = quickest_way(rule, Question.GAINS), for_other_bounds(rule)
    maximiser, form = rule.maximiser, rule.maximiser.form
    ranger, reading = Ranger(maximiser, blocks * rule.weight_vectors), 5e-8 * sum(form.A.shape)
    ranging = ranger.seconds(next(Sample(rule, _TRIAL_PROFILES).batches("Pricing"))[0])
    has_formula = exact.seconds(Question.GAINS) <= max_seconds
    if has_formula:  # the gains need no profiles then, so the mean price gets less time
        max_seconds = min(max_seconds, limits.EXACT_PRICES_SECONDS)
    solving = maximiser.effort.warm_seconds + reading
    max_seconds *= solving / (solving + ranging)  # the rest of the time goes to the ranges
    profiles = profiles_within(rule, max_seconds, reading, limits.SAMPLED_PRICES_SECONDS / blocks)
    # Ranges take longer than prices, so they are found for only the first profiles of a sample.
    if (ranged := (samples := profiles.samples)) is not None:
        most = max(int(limits.SAMPLED_GAINS_SECONDS / blocks / ranging), _FEWEST_SAMPLES)
        ranged = 0 if has_formula else min(ranged, most)

    rows, count = (form.price_map != 0).astype(float), form.price_map.shape[0]
    sums, (rent, binding), done = np.zeros((3, 5, count)), np.zeros((2, count)), 0
    infinite = np.zeros((2, count))  # an infinite slope does not depend on the profile
    for weights, f in profiles.batches("Pricing"):
        x, z = maximiser.solve(weights)
        shares = maximiser.checker.price_shares(weights, x, z)
        sums[0] += moments(f, form.price_map @ z.T)
        rent += rows @ (form.b * (f @ z))
        binding += (rows @ shares.T > 10 * maximiser.tolerance) @ f
        if (part := slice(len(f) if ranged is None else max(ranged - done, 0))).stop:
            for side, ends in enumerate(ranger.ranges(weights[part], x[part], z[part])):
                if (endless := np.isinf(ends)).any():
                    infinite[side] += np.where(endless, ends, 0).sum(axis=0)
                    ends[endless] = 0
                sums[1 + side] += moments(f[part], ends.T)
        done += len(f)
    price, stderr = mean_and_stderr(sums[0], samples or 2)
    arrays = {"price": price, "rent": rent / sums[0, 0], "binding": binding / sums[0, 0]}
    arrays |= {"stderr": stderr} if samples else {}
    if ranged == 0:
        return arrays | dict(zip(("gain", "loss"), exact.gains(), strict=True)), samples
    means, errors = np.swapaxes([mean_and_stderr(side, ranged or 2) for side in sums[1:]], 0, 1)
    arrays |= {"gain_stderr": errors[0], "loss_stderr": errors[1]} if samples else {}
    return arrays | dict(zip(("gain", "loss"), means + infinite, strict=True)), samples
