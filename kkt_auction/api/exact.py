"""An optimal auction in fractions, with its proof."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kkt_auction.api.of_problem import OfProblem
from kkt_auction.bidders.priors import sells
from kkt_auction.checks.check_proof import Key
from kkt_auction.domains.domain import region_of
from kkt_auction.exact.proof import Proof, prove
from kkt_auction.exact.statement import rows_of
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.answer import Answer
from kkt_auction.support.arrays import ByBidder, Floats, Named, counted, frozen
from kkt_auction.support.rationals import Fractions
from kkt_auction.support.rendering import Summarised, Summary, Table, cell

_SHOWN_BITS = 200  # a longer numerator or denominator is printed as a rounded decimal
_SHOWN_READINGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Exact(OfProblem, Summarised):
    """An optimal auction in which every number is a `Fraction`, from `exact()` of a result.

    Its proof has been checked, and `export` writes it. Tables run over `values`, which may tell
    apart values that floats do not. What is by bidder takes an index or a name.

    Attributes
    ----------
    problem : Problem
        What was solved.
    objective : Fraction
        What was maximised. It and the next three are expectations, in money.
    revenue : Fraction
        The sum of the payments.
    cost : Fraction
        The auctioneer's.
    welfare : Fraction
        Net of the cost.
    allocation : ndarray of Fraction, shape (K_1, …, K_n, n)
        What each bidder gets at each profile.
    payments : ndarray of Fraction, shape (K_1, …, K_n, n)
        What each bidder pays, in money.
    multipliers : dict of tuple to Fraction
        Those that are not 0, by the proof's key for their constraint, such as
        `("domain", row, profile)`.
    readings : dict of float to Fraction
        The fraction that each float of the problem was taken for. One within 4 units in its last
        place of a short fraction is that fraction, so 0.1 is 1/10. Any other is the decimal that it
        prints as.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([3, 4, 5, 6], [0.6, 0.05, 0.05, 0.3])
    >>> exact = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve().exact()
    >>> exact.objective, exact.ironed_values[0][0], exact.readings[0.05]
    (Fraction(39, 10), Fraction(12, 7), Fraction(1, 20))
    """

    objective: Fraction
    revenue: Fraction
    cost: Fraction
    welfare: Fraction
    allocation: Fractions
    payments: Fractions
    multipliers: dict[Key, Fraction]
    readings: dict[float, Fraction]
    _proof: Proof

    @property
    def profit(self) -> Fraction:
        """Revenue less cost, in money."""
        return self.revenue - self.cost

    @property
    def values(self) -> tuple[Fractions, ...]:
        """By bidder, its rising values, of shape (K_i,). A seller's are minus its costs."""
        return self._by_bidder(self._proof.program.values)

    @property
    def probability(self) -> Fractions:
        """Each profile's probability, as a table of shape (K_1, …, K_n)."""
        return frozen(np.array(self._proof.program.f, object).reshape(self._proof.program.shape))

    @cached_property
    def interim_allocation(self) -> tuple[Fractions, ...]:
        """E[a_i | v_i]. By bidder, shape (K_i,) over its own values."""
        return self._by_bidder(self._proof.interim(0))

    @cached_property
    def interim_payments(self) -> tuple[Fractions, ...]:
        """E[p_i | v_i], in money. By bidder, shape (K_i,) over its own values."""
        return self._by_bidder(self._proof.interim(self._proof.program.width))

    @property
    def virtual_values(self) -> tuple[Fractions, ...]:
        """Myerson's φ. By bidder, shape (K_i,), in money.

        Raises
        ------
        NoMultipliersError
            Under a joint prior, caps, extra constraints or your own objective.
        """
        return self._by_bidder(own.virtual for own in self._proof.ironed())

    @property
    def ironed_values(self) -> tuple[Fractions, ...]:
        """φ̃, which is φ pooled so that it never falls. By bidder, shape (K_i,), in money.

        Raises
        ------
        NoMultipliersError
            Under a joint prior, caps, extra constraints or your own objective.
        """
        return self._by_bidder(own.ironed for own in self._proof.ironed())

    @property
    def tau(self) -> tuple[Fractions, ...]:
        """By bidder, the multipliers τ of a_k ≤ a_{k+1}, in the shapes of the result in floats."""
        if self._proof.extra_prices is None:
            return self._by_bidder(own.tau for own in self._proof.ironed())
        return self._by_bidder(tau for _, _, tau in self._proof.incentives)

    @property
    def lambda_down(self) -> tuple[Fractions, ...]:
        """By bidder, the multipliers λ↓ against the next lower bid, as for a `Solution`."""
        return self._by_bidder(down for down, _, _ in self._proof.incentives)

    @property
    def lambda_up(self) -> tuple[Fractions, ...]:
        """By bidder, the multipliers λ↑ against the next higher bid, as for a `Solution`."""
        return self._by_bidder(up for _, up, _ in self._proof.incentives)

    @cached_property
    def psi(self) -> Named[Fractions]:
        """By constraint of the domain, a table of its multiplier, ψ(v) = f(v)·price."""
        return Named(self._proof.psi(rows_of(region_of(self.problem.domain)).named))

    @cached_property
    def prices(self) -> Named[Fractions]:
        """By constraint, a table of its shadow price, in money per unit of the constraint.

        An entry is None at a profile of probability 0.
        """
        per = np.frompyfunc(lambda psi, f: psi / f if f else None, 2, 1)
        return Named({name: per(psi.T, self.probability.T).T for name, psi in self.psi.items()})

    @cached_property
    def kappa(self) -> Fractions:
        """The multipliers κ of a ≥ 0, on the scale of `psi`, of shape (K_1, …, K_n, n)."""
        return frozen(self._proof.kappa())

    @cached_property
    def extra(self) -> Named[Fractions]:
        """The multipliers of caps and extra constraints, by name, as for a `Solution`."""
        return Named(self._proof.extra())

    def _by_bidder(self, arrays: Any) -> tuple[Fractions, ...]:
        return ByBidder((np.array(own, object) for own in arrays), self.problem.names)

    def _summary(self) -> Summary:
        problem, stated, rows = self.problem, self._proof.statement, []
        for i, (name, prior) in enumerate(zip(problem.names, problem.priors, strict=True)):
            ironed = [] if self._proof.ironings is None else [self.ironed_values[i]]
            columns = self.values[i], *ironed, self.interim_allocation[i], self.interim_payments[i]
            for value, *rest in zip(*columns, strict=True):
                first = f"cost {shown(-value)}" if sells(prior) else shown(value)
                rows.append((name, first, *map(shown, rest)))
        ironed_header = ["ironed value"] * (self._proof.ironings is not None)
        header = ["bidder", "value", *ironed_header, "mean allocation", "mean payment"]
        accounts = ["objective", "revenue", *["cost", "profit"] * bool(self.cost), "welfare"]
        facts = [
            ("domain", problem.domain.description),
            ("α", shown(self._proof.program.alpha)),
            ("among", f"{stated['truthfulness'].upper()} auctions"),
            ("participation", stated["participation"].replace("_", " ")),
            *((name, shown(getattr(self, name), near=True)) for name in accounts),
        ]
        notes = [*_reading_notes(self.readings), *self._proof.notes]
        return Summary("Exact optimum, with its proof checked", facts, [Table(header, rows)], notes)


def shown(number: Fraction, near: bool = False) -> str:
    size = max(number.numerator.bit_length(), number.denominator.bit_length())
    if size > _SHOWN_BITS:
        decimal = Decimal(number.numerator) / number.denominator
        return f"about {decimal:.12g}, in {int(size * np.log10(2)) + 1:,} digits"
    return str(number) + f" ≈ {cell(float(number))}" * (near and number.denominator > 1)


def _reading_notes(readings: Mapping[float, Fraction]) -> list[str]:
    """A note on which fraction each float was taken for.

    Large denominators come first, since those are the likeliest to differ from what was meant.
    """
    listed = [pair for pair in readings.items() if pair[1].denominator > 1]
    listed.sort(key=lambda pair: (-pair[1].denominator, pair[0]))
    texts = [f"{given!r} as {shown(read)}" for given, read in listed[:_SHOWN_READINGS]]
    more = f"; and {counted(len(listed) - len(texts), 'other')}" * (len(listed) > len(texts))
    return [f"Floats were read as fractions: {'; '.join(texts)}{more}."] * bool(texts)


def exact_of(
    problem: Any, rule: Rule, answer: Answer | None = None, caps: Mapping[str, Floats] = {}
) -> Exact:
    """Solve the `Problem` in fractions. `answer` and `caps` are those of a model's solution."""
    region, fair = region_of(problem.domain), problem.ties == "fair"
    proof = prove(rule, region, problem.joint, problem.alpha, fair, answer, caps)
    tables = proof.tables
    return Exact(
        problem=problem,
        **proof.totals,
        allocation=tables[..., : proof.program.n],
        payments=tables[..., proof.program.width :],
        multipliers=proof.multipliers,
        readings=proof.readings,
        _proof=proof,
    )


def proof_of(exact: Exact) -> Proof:
    """The checked proof. Only the package needs it, so the attribute is private."""
    return exact._proof  # noqa: SLF001
