"""Try every misreport, and staying away, against anyone's allocation and payment tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.bidders.joint import JointPrior, beliefs, bidders_of
from kkt_auction.bidders.labels import in_bidder_order, in_profile_order
from kkt_auction.bidders.priors import Prior, sells, value_scales
from kkt_auction.bidders.profiles import profile_probabilities
from kkt_auction.checks.certificate import TRUTHFULNESS, Collector, Residual
from kkt_auction.checks.feasibility import worst_infeasibility
from kkt_auction.domains import Domain
from kkt_auction.domains.binding import for_bidders
from kkt_auction.domains.domain import region_of
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, as_floats, as_number, product_of_lengths
from kkt_auction.support.errors import InputError, TooLargeError, expect
from kkt_auction.support.plain_text import prints_anywhere, verbatim
from kkt_auction.support.rendering import Summarised, Summary
from kkt_auction.support.tolerances import ROUNDING, SCALE_FLOOR


@prints_anywhere
@dataclass(frozen=True)
class Lie:
    """A profitable misreport that `audit` found. It prints as a sentence.

    Attributes
    ----------
    bidder : int
        The bidder's index.
    value : float
        Its true value. For a seller, minus its cost.
    bid : float or None
        What it bids instead, or None for staying away. For a seller, minus its ask.
    gain : float
        What that gains it, in money.
    profile : tuple of int or None
        Everyone's true value indices. None for a lie judged in expectation over the others.
    """

    bidder: int
    name: str
    value: float
    bid: float | None
    gain: float
    profile: tuple[int, ...] | None
    seller: bool = False

    def __str__(self) -> str:
        value, bidding = ("cost", "asking") if self.seller else ("value", "bidding")
        sign = -1 if self.seller else 1
        move = "staying away" if self.bid is None else f"{bidding} {sign * self.bid + 0.0:g}"
        mean = " in expectation" if self.profile is None else ""
        who = f"{self.name!r} with {value} {sign * self.value + 0.0:g}"
        return f"{who} gains {self.gain:.3g}{mean} by {move}"


@dataclass(frozen=True, repr=False)
class Audit(Summarised):
    """What `audit` found.

    Attributes
    ----------
    dsic : bool
        Is it dominant-strategy incentive compatible: at every profile, does no bidder gain by lying
        or by staying away?
    bic : bool
        Is it Bayesian incentive compatible: the same, in expectation over the others?
    participation : bool
        Does no bidder gain by staying away, at any profile?
    interim_participation : bool
        The same, in expectation over the others.
    lie : Lie or None
        The most profitable violation of `dsic`, if there is one.
    interim_lie : Lie or None
        Likewise of `bic`.
    feasible : bool or None
        Does every allocation lie in the domain? None if no domain was given.
    infeasibility : Residual or None
        The worst violation of the domain, with its profile, if there is one.
    """

    dsic: bool
    bic: bool
    participation: bool
    interim_participation: bool
    lie: Lie | None
    interim_lie: Lie | None
    feasible: bool | None = None
    infeasibility: Residual | None = None

    def _summary(self) -> Summary:
        profile = f" at value indices {self.lie.profile}" if self.lie else ""
        worst = self.infeasibility
        verdict = "yes" if worst is None else f"no: {worst.where}, by a relative {worst.value:.2g}"
        return Summary(
            "Incentive audit",
            facts=[
                *([] if self.feasible is None else [("feasible", verdict)]),
                ("DSIC", "yes" if self.dsic else f"no: {self.lie}{profile}"),
                ("BIC", "yes" if self.bic else f"no: {self.interim_lie}"),
                ("participation, ex post", "yes" if self.participation else "no"),
                ("participation, interim", "yes" if self.interim_participation else "no"),
            ],
        )


def misreport_count(priors: Sequence[Prior]) -> int:
    return product_of_lengths(priors) * sum(map(len, priors))


def audit(
    priors: Iterable[Prior] | Mapping[str, Prior] | JointPrior,
    allocation: ArrayLike,
    payments: ArrayLike,
    tolerance: float = 1e-7,
    domain: Domain | None = None,
) -> Audit:
    """Is this mechanism truthful, and are its allocations feasible?

    It tries every misreport, and staying away, against anyone's tables.

    Parameters
    ----------
    priors : list of Prior, dict of Prior by name, or JointPrior
        As for `Problem`. Under a joint prior, each value has its own beliefs about the others.
    allocation : array_like or DataFrame
        A table of shape (K_1, …, K_n, n), or (profiles, n) in C order, by rising values. A
        DataFrame goes by its labels, so it may be part of `to_frame()`.
    payments : array_like or DataFrame
        Likewise, in money. What a seller is paid is negative.
    tolerance : float, default 1e-7
        A gain counts if it exceeds this share of the value times the largest allocation, and a
        violation if it exceeds this share of its constraint's terms.
    domain : Domain, optional
        The domain that every allocation should lie in.

    Returns
    -------
    Audit

    Raises
    ------
    InputError
        If a table or the domain does not fit the priors, or an entry is not finite.
    TooLargeError
        If there are over 2·10¹⁰ misreports, or feasibility would take over 600 s.

    Examples
    --------
    A lone bidder who always wins, and pays its bid, does better to bid low.

    >>> import kkt_auction as ka
    >>> found = ka.audit([ka.Prior([1, 3], [0.5, 0.5])], [[1], [1]], [[1], [3]])
    >>> found.dsic, found.participation
    (False, True)
    >>> print(found.lie)
    'bidder 0' with value 3 gains 2 by bidding 1
    """
    names, listed, joint = bidders_of(priors)
    tolerance = as_number(tolerance, "tolerance")
    if domain is not None:
        expect(domain, Domain, "a Domain")
        domain = for_bidders(domain, names)
    if misreport_count(listed) > limits.AUDIT_MISREPORTS:
        raise TooLargeError(
            f"There are over {limits.AUDIT_MISREPORTS:,} misreports. Use coarser priors."
        )
    shape = (*map(len, listed), len(listed))
    tables = []
    for what, given in (("allocation", allocation), ("payments", payments)):
        table = in_profile_order(given, names, [prior.values for prior in listed], what)
        columns = in_bidder_order(table, names, what) if hasattr(table, "columns") else None
        array = as_floats(table, what) if columns is None else as_floats(columns, what).T
        if array.shape not in (shape, (math.prod(shape[:-1]), shape[-1])):
            raise InputError(
                f"{what} has shape {array.shape}, but these priors need {shape}: one axis per "
                "bidder, and a last one for whose entry it is."
            )
        tables.append(array.reshape(shape))
    largest = float(np.abs(tables[0]).max())
    unit = largest if largest > ROUNDING else 1.0
    f = None if joint is None else joint.probabilities
    lies = [
        [
            lie
            for gain, lie in _temptations(
                listed, names, tables[0], tables[1], interim, tolerance, unit, f
            )
            if gain > tolerance
        ]
        for interim in (False, True)
    ]
    dsic, bic = (not found for found in lies)
    stays, stays_on_average = (all(lie.bid is not None for lie in found) for found in lies)
    lie, interim_lie = (max(found, key=lambda lie: lie.gain, default=None) for found in lies)
    if domain is None:
        return Audit(dsic, bic, stays, stays_on_average, lie, interim_lie)
    worst = worst_infeasibility(
        Collector(listed, names), region_of(domain).costless_maximiser, tables[0], tolerance
    )
    return Audit(dsic, bic, stays, stays_on_average, lie, interim_lie, worst is None, worst)


def note_misreports(
    found: Collector,
    allocation: Floats,
    payments: Floats,
    unit: Floats | float,
    interim: bool,
    interim_participation: bool | None = None,
    joint: Floats | None = None,
) -> None:
    """By default, participation is judged in expectation if truthfulness is."""
    stays = interim if interim_participation is None else interim_participation
    temptations = (
        (gain, lie)
        for mean in sorted({interim, stays})
        for gain, lie in _temptations(
            found.priors, found.names, allocation, payments, mean, np.inf, unit, joint
        )
        if mean == (stays if lie.bid is None else interim)
    )
    gain, lie = max(temptations, key=lambda each: np.nan_to_num(each[0], nan=np.inf))
    with verbatim():
        found.note(TRUTHFULNESS, gain, str(lie), lie.profile or ())


def _temptations(
    priors: Sequence[Prior],
    names: Sequence[str],
    allocation: Floats,
    payments: Floats,
    interim: bool,
    tolerance: float,
    unit: Floats | float,
    joint: Floats | None,
) -> Iterable[tuple[float, Lie]]:
    """Yield each bidder's gain at each value from staying away, and from its best lie.

    Each is a pair of the relative gain and the `Lie`. The best lie is the most profitable of those
    beyond the tolerance, or else the nearest to it.
    """
    units = np.broadcast_to(unit, len(priors))
    for i, prior in enumerate(priors):
        others = [*priors[:i], *priors[i + 1 :]]
        a, p = (
            np.moveaxis(t[..., i], i, 0).reshape(len(prior), -1) for t in (allocation, payments)
        )
        scales = value_scales(prior.values) * max(np.abs(a).max(), SCALE_FLOOR * units[i])
        expected = beliefs(joint, i) if interim and joint is not None else None
        if interim and expected is None:
            a, p = (t @ profile_probabilities(others).reshape(-1, 1) for t in (a, p))
        for k, value in enumerate(prior.values):
            utilities = value * a - p
            if expected is not None:
                utilities = utilities @ expected[k, :, None]
            gains = utilities - utilities[k]
            best = gains.max(axis=1)
            relative = best / np.maximum(scales, scales[k])
            counted = relative > tolerance
            told = int(np.argmax(np.where(counted, best, 0) if counted.any() else relative))
            for bid, gain, scale in (
                (float(prior.values[told]), gains[told], max(scales[told], scales[k])),
                (None, -utilities[k], scales[k]),
            ):
                place = int(np.argmax(gain))
                rest = tuple(map(int, np.unravel_index(place, list(map(len, others)))))
                profile = None if interim else (*rest[:i], k, *rest[i:])
                lie = Lie(i, names[i], float(value), bid, float(gain[place]), profile, sells(prior))
                yield lie.gain / scale, lie
