"""The slopes of GM1's optimum, as its constraints are loosened or tightened.

In a linear program they are the least and the greatest multiplier among all optimal duals. With
cones they are found by finite differences.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.rows import row_maxima
from kkt_auction.mechanism.prices import ExpectedPrices, expected_prices, summed_prices
from kkt_auction.mechanism.rule import Rule, priced
from kkt_auction.models import ranges
from kkt_auction.models.answer import Answer
from kkt_auction.models.duals import net_tables
from kkt_auction.models.extras import NO_SUBSIDIES
from kkt_auction.models.secants import Job, Secants
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Named
from kkt_auction.support.tolerances import SCALE_FLOOR, SOLVER_ERROR
from kkt_auction.support.work import progress

_ERROR = 1e-7  # the relative error of the objective that Clarabel finds for GM1


@dataclass(frozen=True, eq=False)
class ModelGains:
    """Finds the slopes at one answer. `caps` holds any "budgets" and "quotas", by bidder."""

    answer: Answer
    caps: Mapping[str, Floats]

    @cached_property
    def duals(self) -> ranges.OptimalDuals:
        none = np.full(len(self.answer.program.rule.bidders), np.inf)
        return ranges.OptimalDuals(self.answer, self.caps.get("budgets", none))

    def of_domain(
        self,
        labels: dict[str, str],
        plain: bool,
        maximiser: Maximiser,
        loosened: Callable[[str, float], Rule],
        seconds: float,
    ) -> ExpectedPrices:
        """Each row's multiplier summed over the profiles, with its gain and its loss.

        `plain` says that bidders are independent and nothing was added to the model. `loosened`
        takes a row's name and an amount, and gives the rule on the changed domain.
        """
        answer, program, f = self.answer, self.answer.program, self.answer.program.probability
        # One large solve leaves the same noise at every profile, so the scale is that of them all.
        weights = np.tile(np.abs(net_tables(answer)[0]).sum(axis=0), (len(f), 1))
        x = np.hstack([answer.allocation.reshape(program.values.shape), answer.own])
        shares = Checker(program.domain).price_shares(
            weights, x, answer.z / program.weights[:, None]
        )
        nonzero = shares > SOLVER_ERROR
        summed = partial(summed_prices, program.domain, answer.z, f, nonzero, labels=labels)
        if plain:  # it has Myerson's optimum whatever the bounds, whose slopes are far quicker
            frame = expected_prices(program.rule, {}, limits.EXACT_SECONDS).to_frame()
            return summed(frame.loc[program.domain.entry_names, ["gain", "loss"]].to_numpy().T)
        if not ranges.has_cones(answer):
            return summed(self.duals.of_domain(seconds))
        prices = summed(np.zeros((2, program.domain.price_map.shape[0])))
        return Secants(answer.objective, _ERROR, seconds).of_domain(
            prices, maximiser, lambda name, amount: self._job(priced(loosened(name, amount)), None)
        )

    def of_extras(self, multipliers: Named[Floats], seconds: float) -> Named[Floats]:
        """For each cap and extra constraint, by name, its gains stacked on its losses."""
        extra, found, each = self.answer.extra, {}, seconds / (len(multipliers) or 1)
        for name, prices in multipliers.items():
            if name == NO_SUBSIDIES and extra is not None and not extra.subsidies:
                continue
            ends, known = np.zeros((2, *prices.shape)), np.isfinite(self.caps.get(name, prices))
            if known.any():
                ends[:, known] = self._ends_of(name, np.real(prices)[known], each)
            found[name] = np.where(np.isnan(prices), np.nan, ends)
        return Named(found)

    def _ends_of(self, name: str, prices: Floats, seconds: float) -> Floats:
        answer, extra = self.answer, self.answer.extra
        if extra is None or name not in extra.form.named:  # budgets that no payment can exceed
            if not ranges.has_cones(answer):
                return self.duals.of_idle_budgets(seconds)
            caps, paid = self.caps[name], answer.payments.reshape(-1, len(self.caps[name]))
            met = (paid.max(axis=0) >= caps * (1 - SCALE_FLOOR))[np.isfinite(caps)]
            return np.stack([prices, np.where(met, np.nan, 0)])
        entries = extra.form.named[name].matrix.real
        entries = ranges.by_cap(entries, len(prices)) if name in self.caps else entries
        if not ranges.has_cones(answer):
            return self.duals.of_extra(entries, seconds)

        def job(k: int, amount: float) -> Job:  # row k of `entries` is what is added to the bounds
            return self._job(answer.program.rule, amount * entries[[k]].toarray()[0])

        sizes = row_maxima(sp.csr_array(abs(entries) * ranges.extra_sizes(answer)))
        secants, found = Secants(answer.objective, _ERROR, seconds), np.zeros((2, len(prices)))
        with progress(hold=True):
            for k in np.flatnonzero(ranges.may_be_tight(answer, entries)).tolist():
                found[:, k] = secants.ends(partial(job, k), sizes[k], prices[k])
        return found

    def _job(self, rule: Rule, change: Floats | None) -> Job:
        optimum = partial(ranges.optimum_with, self.answer, rule, change)
        return Job(ranges.solve_seconds(self.answer), optimum)
