"""A solved model: its tables, and its duals under the paper's names."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.frames import multiplier_frame, profile_frame
from kkt_auction.api.summaries import total_names
from kkt_auction.checks.certificate import Certificate
from kkt_auction.models import duals
from kkt_auction.models.answer import CAVEATS, Answer, Extra
from kkt_auction.models.certify import certify_answer
from kkt_auction.models.program import Program
from kkt_auction.solvers.base import require_multipliers
from kkt_auction.support.arrays import Floats, Immutable, Named, frozen
from kkt_auction.support.errors import NoMultipliersError
from kkt_auction.support.money import fact
from kkt_auction.support.rendering import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Immutable, Summarised):
    """The result of `Model.solve()`. Multipliers are on the paper's scale, which includes f.

    For bidder i under BIC, `lambda_down[i]` has K_i entries, the first being participation, and
    `lambda_up[i]` and `tau[i]` have K_i − 1. Under DSIC they are tables with that length on axis i.
    """

    problem: Problem
    model: str
    solver: str
    allocation: Floats
    payments: Floats
    lambda_down: tuple[Floats, ...]
    lambda_up: tuple[Floats, ...]
    tau: tuple[Floats, ...]
    # These complete the fields of an `Answer`.
    _program: Program
    _own: Floats
    _z: Floats
    _extra: Extra | None

    @property
    def _answer(self) -> Answer:
        return Answer(
            self.allocation,
            self.payments,
            self.lambda_down,
            self.lambda_up,
            self.tau,
            self._program,
            self._own,
            self._z,
            self._extra,
        )

    @property
    def truthfulness(self) -> str:
        return "bic" if self._program.matrices.interim else "dsic"

    @property
    def caveats(self) -> tuple[str, ...]:
        """The guarantees that extra constraints have taken away."""
        return () if self._extra is None else CAVEATS

    @property
    def revenue(self) -> float:
        return self._answer.revenue

    @property
    def cost(self) -> float:
        return self._answer.cost

    @property
    def profit(self) -> float:
        return self.revenue - self.cost

    @property
    def welfare(self) -> float:
        return self._answer.welfare

    @property
    def objective(self) -> float:
        return self._answer.objective

    @cached_property
    def psi(self) -> Named[Floats]:
        """By name: a table for each of the domain's constraints, then the `extra` multipliers."""
        return Named({**self.extra, **self._domain_psi})

    @property
    def _domain_psi(self) -> Named[Floats]:
        require_multipliers(self.problem.domain.maximiser)
        return self._program.domain.prices(self._z.reshape(*self.allocation.shape[:-1], -1))

    @cached_property
    def extra(self) -> Named[Floats]:
        """By name, in its own shape: the gain in the objective per unit an extra is loosened."""
        return Named({}) if self._extra is None else self._extra.form.prices(self._extra.z)

    @cached_property
    def kappa(self) -> Floats:
        require_multipliers(self.problem.domain.maximiser)
        return frozen(duals.kappa(self._answer).reshape(self.allocation.shape))

    @cached_property
    def virtual_values(self) -> tuple[Floats, ...]:
        """φ by bidder, recovered from λ↓ and λ↑."""
        self._require_no_extras()
        return frozen(duals.virtual_values(self._answer))

    @cached_property
    def effective_values(self) -> tuple[Floats, ...]:
        """The weights that this solver's dual implies, which need not be monotone.

        By bidder: one per value under BIC, and a table under DSIC or with extra constraints.
        """
        return frozen(duals.effective_values(self._answer))

    @cached_property
    def canonical_tau(self) -> tuple[Floats, ...]:
        """By bidder, on the BIC scale: the τ of the optimal dual that minimises Σ f φ̃²."""
        self._require_no_extras()
        return frozen(duals.canonical_tau(self._answer))

    @cached_property
    def ironed_values(self) -> tuple[Floats, ...]:
        """φ̃ by bidder, from `canonical_tau`. It is the same for every solver."""
        parts = zip(self.problem.priors, self.virtual_values, self.canonical_tau, strict=True)
        return frozen(
            tuple(phi - np.diff(np.pad(tau, 1)) / p.probabilities for p, phi, tau in parts)
        )

    def verify(self) -> Certificate:
        """Check GM1's KKT conditions and every misreport, from the arrays."""
        return certify_answer(self._answer)

    def to_frame(self) -> pd.DataFrame:
        """One row per profile: its probability, allocations, payments, κ and ψ."""
        by_bidder = {"allocation": self.allocation, "payment": self.payments}
        by_constraint = {}
        if not self.problem.domain.maximiser.no_multipliers:
            by_bidder["kappa"], by_constraint["psi"] = self.kappa, self._domain_psi
        return profile_frame(self.problem.priors, self.problem.names, by_bidder, by_constraint)

    def multipliers(self, bidder: int) -> pd.DataFrame:
        """One bidder's λ↓, λ↑ and τ, by value under BIC and by profile under DSIC.

        λ↑ and τ join a value to the next, so they are NaN at the highest.
        """
        return multiplier_frame(self._answer, bidder)

    def _require_no_extras(self) -> None:
        if self._extra is not None:
            raise NoMultipliersError(f"{CAVEATS[0]} Read effective_values instead.")

    def _summary(self) -> Summary:
        return Summary(
            f"{self.model.upper()} under {self.truthfulness.upper()}, solved by {self.solver}",
            facts=[
                ("domain", self.problem.domain.description),
                ("profiles", f"{self.problem.profiles:,}"),
                ("α", self.problem.alpha),
                *(fact(name, getattr(self, name)) for name in total_names(self.problem)),
            ],
            notes=self.caveats,
        )
