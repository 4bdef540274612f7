"""What `Solution` and `ReducedSolution` share: the worth of their caps and extra constraints."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from kkt_auction.api.frames import entry_columns
from kkt_auction.api.result import Result, workings_of
from kkt_auction.bidders.caps import CAPS
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.prices import by_gain, differ, gain_columns
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Named
from kkt_auction.support.errors import advice
from kkt_auction.support.rendering import Summary, Table
from kkt_auction.support.tolerances import SOLVER_ZERO

_NAMED = 3  # how many rows a note names


@dataclass(frozen=True, eq=False, repr=False)
class Constrained(Result):
    """What `Solution` and `ReducedSolution` add to `Result`: the worth of further constraints."""

    @property
    @abstractmethod
    def extra(self) -> Named[Floats]:
        """One optimal multiplier of each cap and extra constraint, by name and in its own shape.

        Each is in money per unit of the constraint. "budgets" and "quotas" have shape (n,), and are
        0 where there is no cap.
        """

    @property
    def extra_gain(self) -> Named[Floats]:
        """The objective's slope as one entry is loosened, laid out as `extra` is.

        A slope that would take too long to find is NaN.
        """
        found = self._workings.extra_ends(limits.EXACT_SECONDS)
        return Named({name: ends[0] for name, ends in found.items()})

    @property
    def extra_loss(self) -> Named[Floats]:
        """The objective's loss per unit of tightening one entry, laid out as `extra` is.

        It is infinite if the entry cannot be tightened.
        """
        found = self._workings.extra_ends(limits.EXACT_SECONDS)
        return Named({name: ends[1] for name, ends in found.items()})

    def _with_multipliers(self, summary: Summary) -> Summary:
        """Extend a printed summary with a table of what loosening each cap or extra row gains.

        A note is added if the multipliers of the domain's constraints are not unique.
        """
        own = extra_summary(self, limits.PRINT_SECONDS)
        notes = [*summary.notes, *own.notes]
        if not region_of(self.problem.domain).maximiser.no_multipliers:
            notes += self._on_the_domains_multipliers()
        return replace(summary, tables=[*summary.tables, *own.tables], notes=notes)

    def _on_the_domains_multipliers(self) -> list[str]:
        prices = self.expected_prices(limits.PRINT_SECONDS)
        wide = differ(prices.gain, prices.loss) & (prices.gain < prices.loss)
        apart = [prices.names[k] for k in np.flatnonzero(wide)]
        act = advice(
            python="Act on the gains of expected_prices().",
            command_line="Act on gains, which `duals` shows, and not on these.",
        )
        if apart:
            names = ", ".join(apart[:_NAMED]) + ", …" * (len(apart) > _NAMED)
            return [f"The multipliers ψ are not unique, for {names}. {act}"]
        doubtful = (np.isnan([prices.gain, prices.loss]) & ~np.isnan(prices.price)).any()
        return [f"The multipliers ψ may not be unique. {act}"] * bool(doubtful)


def extra_summary(result: Constrained, seconds: float, of: str = "") -> Summary:
    """A table of the gain and the loss of the caps and extra constraints, found within `seconds`.

    It lists every scalar constraint, and those entries of the others that are not all 0.
    """
    title, names = f"Multipliers of {of}", result.problem.names
    found = workings_of(result).extra_ends(seconds)
    stacked = Named({n: np.stack([*found[n], np.real(result.extra[n])]) for n in found})
    columns = entry_columns(stacked, 3, 1)
    floor = SOLVER_ZERO * max((abs(column[2]) for column in columns.values()), default=0)
    shown = {n: c for n, c in columns.items() if n in found or not (np.abs(c) <= floor).all()}
    if not shown:
        return Summary(title, notes=["None binds."] * bool(of))
    caps = [cap for cap in CAPS if np.shape(result.extra.get(cap, 0)) == (len(names),)]
    known = {f"{cap}[{i}]": f"{cap[:-1]} of {name}" for cap in caps for i, name in enumerate(names)}
    gain, loss, price = np.array(list(shown.values())).T
    worth, notes = gain_columns(gain, loss)
    worth |= {"multiplier": price} if len(worth) > 1 or np.isnan(gain).any() else {}
    rows = list(zip([known.get(name, name) for name in shown], *worth.values(), strict=True))
    table = Table(["constraint", *worth], [rows[k] for k in by_gain(gain, loss)])
    return Summary(title, tables=[table], notes=notes)
