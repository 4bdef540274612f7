"""From the [[bidders]] sections of a problem file to buyers' and sellers' priors."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.bidders.discretisation import tails_of
from kkt_auction.bidders.priors import Costs, Prior, require_few_values, rescaled
from kkt_auction.bidders.ticks import checked_tick, step_range
from kkt_auction.domains import Domain
from kkt_auction.domains.domain import region_of
from kkt_auction.io import schema
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, TooLargeError, suggestion


def read_prior(group: schema.Bidders, folder: Path) -> Prior:
    selling = _sells(group)
    kind, listed = (Costs, group.costs) if selling else (Prior, group.values)
    sources = (listed, group.samples, group.table, group.distribution)
    shares = sum(given is not None for given in (group.probabilities, group.counts))
    if sum(s is not None for s in sources) != 1 or shares != (listed is not None):
        raise InputError(
            f"Give exactly one of: {'costs' if selling else 'values'} with probabilities or with "
            "counts, samples, table, distribution."
        )
    confidence, tick = group.confidence, _tick(group)
    if (samples := group.samples) is not None:
        table = samples.read(folder, *([samples.column] if samples.column else []))
        if not samples.column and table.width != 1:
            raise InputError(
                f'{samples.file} has {table.width} columns. Name one with column = "…".'
            )
        confidence = confidence if samples.confidence is None else samples.confidence
        draws = table.numbers(samples.column or 0, empty="skip")
        return kind.from_samples(draws, samples.points, confidence=confidence, tick=tick)
    values: ArrayLike = listed or []
    masses: ArrayLike = group.counts or group.probabilities or []
    counted = group.counts is not None
    if group.table is not None:
        values, masses, counted = _columns(group.table, folder, selling)
    if counted:
        return kind.from_counts(values, masses, confidence=confidence, tick=tick)
    if confidence is not None:
        raise InputError("confidence is for a prior from samples or counts. Drop it.")
    if group.distribution is not None:
        law, points = _frozen(group.distribution), group.distribution.points
        return kind.from_distribution(law, points, tick=tick)
    if tick is not None:
        raise InputError("tick is for a prior from samples, counts or a distribution. Drop it.")
    return kind(values, masses)


def _tick(group: schema.Bidders) -> float | None:
    """The tick may stand in the section itself, or in its samples or distribution."""
    source = group.samples or group.distribution
    if source is None or source.tick is None:
        return group.tick
    if group.tick is not None:
        raise InputError("tick is given twice. Keep one.")
    return source.tick


def _foreseen_values(group: schema.Bidders) -> int:
    """Count the values that a group's distribution will give, without computing them."""
    if (distribution := group.distribution) is None:
        return 0
    if distribution.points is not None:
        return min(distribution.points, limits.PRIOR_POINTS) * _is_continuous(distribution)
    with suppress(InputError, TooLargeError):  # `read_prior` raises it again, with its place
        tick = checked_tick(_tick(group))
        return len(step_range(tails_of(_frozen(distribution), _sells(group)), tick))
    return 0


def times_demand(prior: Prior, domain: Domain, bidder: int) -> Prior:
    if (network := region_of(domain).network) is None:
        raise InputError(
            "per_unit scales values by a request's demand, so it needs tree_flow, network_flow or "
            "multicommodity_flow."
        )
    return rescaled(prior, network.requests[bidder].demand)


def _sells(group: schema.Bidders) -> bool:
    if group.costs is not None and group.values is not None:
        raise InputError("A buyer has values and a seller has costs. Keep one of the two.")
    if group.seller and group.values is not None:
        raise InputError("A seller has costs, not values. Rename values to costs.")
    if group.seller is False and group.costs is not None:
        raise InputError("Only a seller has costs. Drop seller = false, or rename costs to values.")
    return bool(group.seller) or group.costs is not None


def _columns(source: schema.ValueTable, folder: Path, selling: bool) -> tuple[Floats, Floats, bool]:
    """A table's values or costs, their probabilities or counts, and whether those are counts."""
    if source.probabilities is not None and source.counts is not None:
        raise InputError("A table has probabilities or counts. Name one of the two columns.")
    masses = source.counts or source.probabilities or "probability"
    named = [] if selling and source.values is None else [source.values or "value"]
    counted = source.counts is not None
    try:
        table = source.read(folder, *named, masses)
    except InputError as error:
        if counted or source.probabilities is not None:
            raise
        try:
            table, masses, counted = source.read(folder, *named, "count"), "count", True
        except InputError:
            raise error from None
    column = (
        named[0] if named else "value" if table.has("value") and not table.has("cost") else "cost"
    )
    # A histogram often leaves a count of 0 blank. A missing probability is more likely a slip.
    table = table.without_gaps([masses]) if counted else table
    return table.numbers(column), table.numbers(masses), counted


def _is_continuous(distribution: schema.Distribution) -> bool:
    from scipy import stats

    return isinstance(vars(stats).get(distribution.name), stats.rv_continuous)


def _frozen(distribution: schema.Distribution) -> Any:
    from scipy import stats

    families = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }
    if (family := families.get(name := distribution.name)) is None:
        raise InputError(f"scipy.stats has no distribution {name!r}. {suggestion(name, families)}")
    shapes = family.shapes.split(", ") if family.shapes else []
    allowed = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    parameters = distribution.model_extra or {}
    for key in parameters.keys() - allowed:
        raise InputError(f"{name} has no parameter {key!r}. {suggestion(key, allowed)}")
    for key in set(shapes) - parameters.keys():
        raise InputError(f"{name} needs the parameter {key!r}. Add it.")
    numbers = {
        key: schema.number(value, f"distribution.{key}") for key, value in parameters.items()
    }
    try:
        frozen = family(**numbers)
    except (TypeError, ValueError):  # a few families take lists
        frozen = None
    if frozen is None or np.isnan(frozen.support()[0]):
        raise InputError(
            f"These parameters are out of range for {name}: {parameters}. Correct them."
        )
    return frozen


def require_room(groups: Sequence[schema.Bidders], counts: Sequence[int], folder: Path) -> None:
    """Check the limits on all priors together, as far as they are known before any is made."""
    distributions = [group.distribution for group in groups if group.distribution]
    files = [file for group in groups for file in (group.samples, group.table) if file]
    share = "Give bidders who share a prior one [[bidders]] section, with a count."
    if (made := len(distributions) + len(files)) > limits.FILE_SOURCES:
        raise TooLargeError(
            f"{made:,} priors come from distributions and files; the limit is "
            f"{limits.FILE_SOURCES:,}. {share}"
        )
    require_few_values(sum(map(_foreseen_values, groups)))
    if (size := sum(_file_size(folder / file.file) for file in files)) > limits.FILE_DATA_BYTES:
        raise TooLargeError(
            f"The priors read {size:,} bytes of data files in all; the limit is "
            f"{limits.FILE_DATA_BYTES:,}. {share} Or give each a file with its own rows only."
        )
    letters = sum(len(g.name or "") * count for g, count in zip(groups, counts, strict=True))
    if letters > limits.FILE_NAME_LETTERS:
        raise TooLargeError(
            f"The bidders' names have {letters:,} letters in all; the limit is "
            f"{limits.FILE_NAME_LETTERS:,}. Shorten them."
        )


def _file_size(path: Path) -> int:
    """The reader has the message for a file that is missing, or too large on its own."""
    with suppress(OSError, ValueError):
        return min(path.stat().st_size, limits.DATA_FILE_BYTES)
    return 0
