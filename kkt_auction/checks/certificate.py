"""A certificate, and the collector that keeps the worst residual of each condition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kkt_auction.bidders.priors import Prior, sells, stated
from kkt_auction.bidders.score_tables import ScoreTable
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY
from kkt_auction.support.arrays import Floats, Ints, Named
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import CANCELLED

TRUTHFULNESS = "truthfulness"


@prints_anywhere
@dataclass(frozen=True)
class Residual:
    """The worst relative violation of one condition.

    Attributes
    ----------
    value : float
        As a share of the size of the condition's terms. It is 0 if there is none.
    where : str
        The constraint or the bidder, and the values, in words.
    profile : tuple of int or None
        The value indices where it occurs, if it belongs to one profile.
    """

    value: float
    where: str
    profile: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Summarised):
    """What `verify()` found. As a bool it is `ok`.

    Attributes
    ----------
    residuals : mapping of str to Residual
        By condition. "primal feasibility", "dual feasibility", "stationarity" and "complementary
        slackness" are the Karush-Kuhn-Tucker (KKT) conditions. The others are "duality gap" and
        "truthfulness".
    tolerance : float
        The largest relative residual that passes.
    scope : str
        What was checked, in words.
    sampled : bool
        True if that was only a sample of the profiles.
    notes : tuple of str
        Further remarks on the check.
    """

    residuals: Named[Residual]
    tolerance: float
    scope: str
    sampled: bool = False
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[str, ...]:
        """The names of the conditions whose residual exceeds the tolerance, as a tuple."""
        return tuple(name for name, r in self.residuals.items() if not r.value <= self.tolerance)

    @property
    def ok(self) -> bool:
        """Whether every residual is within the tolerance."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def _summary(self) -> Summary:
        rows = [
            (
                name,
                "FAILED" if name in self.failures else "ok",
                f"{r.value:.1e}",
                r.where if r.value > CANCELLED else "",
            )
            for name, r in self.residuals.items()
        ]
        return Summary(
            f"Certificate: {'passed' if self.ok else 'FAILED'}",
            facts=[("checked", self.scope), ("tolerance", f"{self.tolerance:g}, relative")],
            tables=[Table(("condition", "result", "residual", "worst at"), rows)],
            notes=self.notes,
        )


def worst_failure(certificate: Certificate) -> str:
    """Say which condition of a failed certificate is furthest off, by how much, and where."""
    name = max(certificate.failures, key=lambda name: certificate.residuals[name].value)
    worst = certificate.residuals[name]
    return f"{name} is off by {worst.value:.1e} ({worst.where})"


class Collector:
    def __init__(self, priors: Sequence[Any], names: Sequence[str]) -> None:
        """Score tables may stand in for the `priors`, where only their values are shown."""
        self.priors, self.names = priors, names
        self.worst: dict[str, Residual] = {}

    def note(self, condition: str, value: float, where: str, profile: Sequence[int] = ()) -> None:
        value = np.inf if np.isnan(value) else max(float(value), 0.0)
        if condition in self.worst and value <= self.worst[condition].value:
            return
        if len(profile):
            shown = zip(self.priors[:8], profile, strict=False)
            values = ", ".join(_shown(prior, k) for prior, k in shown)
            more = ", …" if len(profile) > 8 else ""
            where = f"{where} at values ({values}{more})".strip()
        place = tuple(map(int, profile)) or None
        self.worst[condition] = Residual(value, where, place) if value else Residual(0.0, "")

    def residuals(self) -> Named[Residual]:
        order = (PRIMAL, DUAL, STATIONARITY, SLACKNESS, GAP, TRUTHFULNESS)
        return Named({condition: self.worst[condition] for condition in order})

    def note_array(
        self, condition: str, residuals: Floats, item: Callable[[int], str], indices: Ints | None
    ) -> None:
        """The worst of (profiles, items) residuals; `indices` says which profiles they are."""
        if residuals.size:
            row, column = np.unravel_index(np.argmax(residuals), residuals.shape)  # NaN wins
            profile = () if indices is None else indices[row]
            self.note(condition, residuals[row, column], item(int(column)), profile)

    def note_kkt(self, form: ConeForm, residuals: dict[str, Floats], indices: Ints) -> None:
        """The output of `kkt_residuals` for a domain's form."""
        for condition, values in residuals.items():
            self.note_array(condition, values, partial(self._item, form, condition), indices)

    def _item(self, form: ConeForm, condition: str, item: int) -> str:
        if condition == GAP:
            return ""
        if condition == STATIONARITY:
            return form.column_name(item, self.names)
        return form.item_name(item, self.names)


def _shown(prior: Prior | ScoreTable, index: int) -> str:
    if index < 0:
        return "out"
    return f"{'cost ' if sells(prior) else ''}{stated(prior)[index]:g}"
