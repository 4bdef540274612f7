"""The optimal auction: at each profile, maximise Σ φ̃_i a_i over the domain, and charge for it."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction import descriptions, outcomes, tables
from kkt_auction.arrays import (
    Floats,
    Immutable,
    Named,
    as_number,
    count_text,
    frozen,
    product_of_lengths,
)
from kkt_auction.audience import advice
from kkt_auction.checks.auction import certify_auction
from kkt_auction.checks.certificate import Certificate
from kkt_auction.checks.price_ranges import PriceRange, price_ranges
from kkt_auction.errors import TooLargeError
from kkt_auction.expectations import sampling
from kkt_auction.expectations.exact import MAX_SECONDS, Expectations, from_interim
from kkt_auction.expectations.grid import Grid, interim_by_sweep, solutions_by_sweep
from kkt_auction.expectations.order_statistics import interim_by_ranks, seconds_by_ranks
from kkt_auction.expectations.prices import ExpectedPrices, expected_prices
from kkt_auction.payments import payments_along, reserve_values
from kkt_auction.priors import draw_values
from kkt_auction.solvers.base import Maximiser, require_multipliers
from kkt_auction.solvers.ranking import Ranking
from kkt_auction.summary import Summarised, Summary
from kkt_auction.weights import Levels, weights_at

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.problem import Problem

_SAMPLING_SECONDS = 10.0
_KEPT_ENTRIES = 2**23  # an exact sum this small keeps its allocations, in case tables follow


@dataclass(frozen=True, eq=False, repr=False)
class Auction(Immutable, Summarised):
    """The result of `Problem.solve()`. Expectations and tables are computed on first use."""

    problem: Problem
    _bidders: tuple[Levels, ...]

    # Ironing, by bidder and value

    @cached_property
    def virtual_values(self) -> tuple[Floats, ...]:
        return tuple(bidder.virtual for bidder in self._bidders)

    @cached_property
    def ironed_values(self) -> tuple[Floats, ...]:
        return tuple(bidder.ironed for bidder in self._bidders)

    @cached_property
    def tau(self) -> tuple[Floats, ...]:
        """The ironing multipliers on the BIC scale; under DSIC, multiply by f(v_−i)."""
        return tuple(bidder.tau for bidder in self._bidders)

    @cached_property
    def reserves(self) -> Floats:
        """Each bidder's lowest winning value when alone; NaN if it cannot win alone."""
        return frozen(reserve_values(self._maximiser, self._bidders))

    # Single profiles

    def run(self, bids: Any) -> outcomes.Outcome:
        """The outcome at one profile of bids, or at each row of a 2-D batch.

        A bid counts as the next lower value of its prior, and one below the lowest abstains.
        """
        return outcomes.run(self.problem, self._bidders, bids)

    def price_ranges(self, bids: Any) -> Named[PriceRange]:
        """The lowest and highest each price can be among all optimal duals. Linear domains only."""
        return price_ranges(self.run(bids))

    # Expectations

    def expectations(
        self, executor: Executor | None = None, max_seconds: float = MAX_SECONDS
    ) -> Expectations:
        """The exact expectations, refused at once if they would take one core over `max_seconds`.

        Their chunks run on `executor`, if one is given.
        """
        if self._exact_seconds > as_number(max_seconds, "max_seconds"):
            raise TooLargeError(
                f"An exact sum over {count_text(self._weight_vectors)} distinct weight vectors "
                f"would take longer than the limit of {max_seconds:g} s. "
                + advice(
                    python="Use estimate(samples), or expectations(executor, max_seconds) with a "
                    "higher limit.",
                    command_line="Use `kkt-auction solve` with --samples for an estimate.",
                )
            )
        if "_expectations" not in vars(self):
            if isinstance(self._maximiser, Ranking):
                interim = interim_by_ranks(self._maximiser.rates, self._bidders)
            elif "_sweep" in vars(self) or (
                executor is None and self._weight_vectors * len(self._bidders) <= _KEPT_ENTRIES
            ):
                interim = self._sweep[0]
            else:
                interim = interim_by_sweep(Grid(self._maximiser, self._bidders), executor)
            vars(self)["_expectations"] = from_interim(self._bidders, interim, self.problem.alpha)
        result: Expectations = vars(self)["_expectations"]
        return result

    @property
    def objective(self) -> float:
        return self.expectations().objective

    @property
    def revenue(self) -> float:
        return self.expectations().revenue

    @property
    def welfare(self) -> float:
        return self.expectations().welfare

    @property
    def interim_allocation(self) -> tuple[Floats, ...]:
        return self.expectations().interim_allocation

    @property
    def interim_payments(self) -> tuple[Floats, ...]:
        return self.expectations().interim_payments

    def estimate(
        self,
        samples: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        *,
        relative_error: float | None = None,
    ) -> sampling.Estimate:
        """Monte Carlo estimates with standard errors, for any domain at any size.

        With `relative_error`, sample until every standard error is within that share of its
        mean; `samples` is then the most to draw.
        """
        return sampling.estimate(
            self._maximiser,
            self._bidders,
            self.problem.alpha,
            samples,
            seed,
            executor,
            relative_error,
        )

    def expected_prices(self) -> ExpectedPrices:
        """What each constraint costs on average. Exact if that is quick, else a marked estimate."""
        return self._expected_prices

    @cached_property
    def cost_of_indivisibility(self) -> float:
        """The divisible optimum's objective less the indivisible one's."""
        domain = self.problem.domain
        twin = domain.divisible() if domain.is_indivisible else domain.indivisible()
        gain = self.problem.replace(domain=twin).solve().objective - self.objective
        return max(gain if domain.is_indivisible else -gain, 0.0)

    def compare_with_vcg(self) -> pd.DataFrame:
        """Revenue and welfare of this auction beside those of the efficient one (α = 0)."""
        import pandas as pd

        rows = {"this auction": self, "VCG": self.problem.replace(alpha=0).solve()}
        return pd.DataFrame(
            [(auction.revenue, auction.welfare) for auction in rows.values()],
            index=list(rows),
            columns=["revenue", "welfare"],
        )

    # Tables

    @cached_property
    def allocation(self) -> Floats:
        self._require_table(len(self._bidders))
        return tables.spread(self._bidders, self._sweep[1])

    @cached_property
    def payments(self) -> Floats:
        self._require_table(len(self._bidders))
        shares = self._sweep[1].reshape(-1, *map(len, self._bidders))
        paid = tables.bidder_rows(
            lambda i: payments_along(self._bidders[i].entry_values, shares[i], i),
            *self._sweep[1].shape,
        )
        return tables.spread(self._bidders, paid)

    @cached_property
    def prices(self) -> Named[Floats]:
        """By constraint, a table of its price."""
        require_multipliers(self._maximiser)
        return self._maximiser.form.prices(self._solutions[1])

    @cached_property
    def psi(self) -> Named[Floats]:
        """The prices on the paper's scale: ψ(v) = f(v)·price."""
        priors = self.problem.priors
        return Named({name: tables.times_probability(priors, p) for name, p in self.prices.items()})

    @cached_property
    def kappa(self) -> Floats:
        """The multiplier of a ≥ 0, on the paper's scale."""
        require_multipliers(self._maximiser)
        z = self._solutions[1].reshape(self.problem.profiles, -1)
        kappa = self._maximiser.form.kappa(tables.profile_values(self.ironed_values), z)
        return tables.times_probability(self.problem.priors, kappa.reshape(self.allocation.shape))

    @cached_property
    def is_integral(self) -> bool:
        """Is the allocation whole at every profile?"""
        maximiser = self._maximiser
        if isinstance(maximiser, Ranking):  # at the top values, every rank that can be is filled
            return _is_whole(maximiser.rates[: sum(b.weights[-1] >= 0 for b in self._bidders)], 0)
        if maximiser.form.integer[: maximiser.n].all():
            return True
        # A few profiles usually show a fraction if there is one, however large the problem is.
        size = min(maximiser.batch, 256, self._weight_vectors)
        probe = outcomes.value_indices(
            self._bidders, draw_values(self.problem.priors, size, 0, evenly=True)
        )
        if not _is_whole(maximiser.allocate(weights_at(self._bidders, probe)), maximiser.tolerance):
            return False
        self._require_time(
            advice(
                python="Use check_integrality(domain), which needs no profiles.",
                command_line="Use `kkt-auction check`, which needs no profiles.",
            )
        )
        grid = Grid(maximiser, self._bidders)
        chunks = (maximiser.allocate(grid.chunk_weights(chunk)) for chunk in grid.chunks)
        return all(_is_whole(allocation, maximiser.tolerance) for allocation in chunks)

    def to_frame(self) -> pd.DataFrame:
        """One row per profile: its probability, allocations, payments, and prices if they exist."""
        prices = {} if self._maximiser.no_multipliers else {"price": self.prices}
        by_bidder = {"allocation": self.allocation, "payment": self.payments}
        return tables.profile_frame(self.problem.priors, self.problem.names, by_bidder, prices)

    # Checks

    def verify(self, bids: Any = None) -> Certificate:
        """Check the KKT conditions and every misreport, from the arrays.

        With `bids`, check those profiles only. Past the table limit, check a sample.
        """
        return certify_auction(self, bids)

    # What the above share

    @property
    def _maximiser(self) -> Maximiser:
        return self.problem.domain.maximiser

    @cached_property
    def _weight_vectors(self) -> int:
        return product_of_lengths(self._bidders)

    @property
    def _sweep_seconds(self) -> float:
        return min(self._weight_vectors, 10**100) * self._maximiser.sweep_seconds

    @property
    def _exact_seconds(self) -> float:
        """The rough cost of the exact expectations, on one core."""
        if "_expectations" in vars(self):
            return 0.0
        if isinstance(self._maximiser, Ranking):
            return seconds_by_ranks(self._maximiser.rates, self._bidders)
        return self._sweep_seconds

    def _exact_or_estimate(
        self, executor: Executor | None = None, seed: int = 0
    ) -> sampling.Estimate | None:
        """Compute the exact expectations if they are within reach, and else return an estimate."""
        if self._exact_seconds <= MAX_SECONDS:
            self.expectations(executor)
            return None
        samples = sampling.affordable_samples(self._maximiser, _SAMPLING_SECONDS)
        return self.estimate(samples, seed, executor)

    @cached_property
    def _expected_prices(self) -> ExpectedPrices:
        require_multipliers(self._maximiser)
        return expected_prices(self._maximiser, self._bidders, descriptions.labels(self.problem))

    def _require_time(self, advice: str) -> None:
        if self._sweep_seconds > MAX_SECONDS:
            raise TooLargeError(
                f"Solving {count_text(self._weight_vectors)} distinct weight vectors would take "
                f"longer than the limit of {MAX_SECONDS:g} s. {advice}"
            )

    def _require_table(self, per_profile: int) -> None:
        tables.require_fit(self.problem.priors, per_profile)
        self._require_time(
            advice(
                python="Use run(bids) for the profiles you need, and estimate().",
                command_line="Drop --output, and use `kkt-auction run` for the profiles you need.",
            )
        )

    @cached_property
    def _sweep(self) -> tuple[list[Floats], Floats]:
        """Interim allocations by level, and the (n, weight vectors) allocations they came from."""
        table = np.empty((len(self._bidders), self._weight_vectors))
        return interim_by_sweep(Grid(self._maximiser, self._bidders), table=table), table

    @cached_property
    def _solutions(self) -> tuple[Floats, Floats]:
        """Tables of x and z."""
        self._require_table(sum(self._maximiser.form.A.shape))
        xs, zs = zip(*solutions_by_sweep(Grid(self._maximiser, self._bidders)), strict=True)
        rows = tables.level_rows(self._bidders)
        return np.concatenate(xs)[rows], np.concatenate(zs)[rows]

    def _summary(self) -> Summary:
        return descriptions.auction_summary(self)


def _is_whole(allocation: Floats, tolerance: float) -> bool:
    return bool(np.allclose(allocation, np.round(allocation), rtol=0, atol=tolerance))
