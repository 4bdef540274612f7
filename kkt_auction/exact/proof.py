"""Solve a problem in fractions, check the proof, and read the paper's multipliers from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kkt_auction.bidders.joint import JointPrior
from kkt_auction.bidders.priors import Prior
from kkt_auction.checks import check_proof
from kkt_auction.checks.check_proof import ZERO, Key, Program
from kkt_auction.cones.form import ConeForm, Readout
from kkt_auction.domains.domain import Region
from kkt_auction.exact.ironed import ExactIroning, iron, solve_by_profile
from kkt_auction.exact.programs import require_gm1_columns, solve_gm1
from kkt_auction.exact.statement import (
    Reader,
    Statement,
    require_exact,
    require_size,
    rows_of,
    written,
)
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.answer import Answer
from kkt_auction.models.extras import NO_SUBSIDIES
from kkt_auction.support.arrays import Floats, product_of_lengths
from kkt_auction.support.errors import InputError, NoMultipliersError, SolverError, TooLargeError
from kkt_auction.support.rationals import Fractions, rational


@dataclass(frozen=True, eq=False)
class Proof:
    """An optimal point `x` of the stated linear program, and the dual that proves it optimal."""

    statement: Statement
    program: Program
    x: list[Fraction]
    multipliers: dict[Key, Fraction]
    totals: dict[str, Fraction]
    readings: dict[float, Fraction]
    notes: tuple[str, ...]
    ironings: list[ExactIroning] | None  # None if the program was solved in one piece
    extra_prices: Mapping[str, Readout] | None  # None for an auction that no model gave

    @property
    def tables(self) -> Fractions:
        """At each profile: the allocation, the domain's own variables, and the payments."""
        return _tables(self.program, self.x)

    def psi(self, named: Mapping[str, Readout]) -> dict[str, Fractions]:
        """A table of the multiplier of each of these constraints of the domain."""
        by_row = self._family("domain").T.reshape(*self.program.shape, -1)
        return {name: _read(price, by_row) for name, price in named.items()}

    def kappa(self) -> Fractions:
        """The multipliers of a ≥ 0, which are the reduced costs of the allocations."""
        program, found = self.program, np.full(self.program.columns, ZERO)
        rows = [(Fraction(-1), program.accounts()["objective"])]
        for y, row in [*rows, *((y, program.constraint(k)) for k, y in self.multipliers.items())]:
            for column, coefficient in row.terms:
                found[column] += y * coefficient
        return _tables(program, found)[..., : program.n]

    def extra(self) -> dict[str, Fractions]:
        """The multipliers of the caps and of the user's own constraints, by name."""
        program, named = self.program, self.extra_prices or {}
        found = {name: _read(price, self._family("extra")) for name, price in named.items()}
        if program.budgets:
            found["budgets"] = self._family("budget").sum(axis=1)
        if program.quotas:
            found["quotas"] = self._family("quota")
        if not program.subsidies:
            found[NO_SUBSIDIES] = self._family("subsidy").T
        return found

    def _family(self, kind: str) -> Fractions:
        """The multipliers of one kind of constraint as a dense array."""
        program, count = self.program, len(self.program.f)
        sizes = {"domain": [len(program.domain), count], "extra": [len(program.extra)]}
        found = np.full((sizes | {"quota": [program.n]}).get(kind, [program.n, count]), ZERO)
        for key, y in self.multipliers.items():
            if key[0] == kind:
                found[key[1:]] = y
        return found

    @cached_property
    def incentives(self) -> list[tuple[Fractions, Fractions, Fractions]]:
        """By bidder, the multipliers λ↓, λ↑ and τ.

        The proof has multipliers for misreports only. The two misreports between neighbouring
        values add up to monotonicity, so the part that their multipliers share is read as τ.
        """
        program, y, found = self.program, self.multipliers, []
        interim = program.interim["misreport"]
        for i, values in enumerate(program.values):
            down, up = np.full((2, len(program.types("misreport", i))), ZERO)
            for type_ in program.types("misreport", i):
                k = type_ if interim else program.profiles[type_][i]
                down[type_], up[type_] = (
                    y.get(("misreport", i, type_, k + s), ZERO) for s in (-1, 1)
                )
                if not k and program.interim["participation"] == interim:
                    down[type_] = y.get(("participation", i, type_), ZERO)
            shape, axis = (len(values), 0) if interim else (program.shape, i)
            down, up = (np.moveaxis(own.reshape(shape), axis, -1) for own in (down, up))
            shared = np.minimum(down[..., 1:], up[..., :-1])
            down[..., 1:] -= shared
            parts = down, up[..., :-1] - shared, shared * np.diff(np.array(values, object))
            down, up, tau = (np.moveaxis(part, -1, axis) for part in parts)
            found.append((down, up, tau))
        return found

    def ironed(self) -> list[ExactIroning]:
        if self.ironings is None:
            raise NoMultipliersError(
                "With a joint prior, caps, extra constraints or your own objective there is no "
                "canonical ironing. Read lambda_down, lambda_up and tau instead."
            )
        return self.ironings

    def interim(self, offset: int) -> list[list[Fraction]]:
        """By bidder and value, the conditional mean of the column at `offset` plus its index."""
        program = self.program
        return [
            [check_proof.dot(own, self.x[offset + i :: program.block]) for own in beliefs]
            for i, beliefs in enumerate(program.beliefs)
        ]


def prove(
    rule: Rule,
    region: Region,
    joint: JointPrior | None,
    alpha: float,
    fair: bool,
    answer: Answer | None,
    caps: Mapping[str, Floats],
) -> Proof:
    """Find the optimum in fractions, and check its proof. `answer` is a model's, if one was solved.

    Independent bidders without caps or extra constraints are ironed exactly and solved profile by
    profile. Anything else is solved as one linear program.
    """
    require_exact(rule.priors, region)
    reader, extra = Reader(), None if answer is None else answer.extra
    bic = answer is not None and answer.interim
    ex_post = answer is None or answer.program.incentives.ex_post
    needs_gm1 = extra or joint or any(np.isfinite(own).any() for own in caps.values())
    if needs_gm1:
        require_gm1_size(rule.priors, region, bic and joint is not None)
    stated = reader.priors(rule.priors, rule.names, joint)
    stated |= {
        "alpha": written(reader.number(alpha)),
        "truthfulness": "bic" if bic else "dsic",
        "participation": "ex_post" if ex_post else "interim",
        **reader.domain(region),
        **reader.caps(caps),
        "subsidies": extra is None or extra.subsidies,
        **{"extra": [], "extra_variables": 0, "goal": None},
    }
    program = _program(stated)
    named: Mapping[str, Readout] | None = None if answer is None else {}
    if answer is not None and extra is not None:
        form = _users_rows(extra.form, [*caps, *[NO_SUBSIDIES] * (not extra.subsidies)])
        if len(form.b) or extra.gains is not None:
            if program.shape != list(map(len, rule.priors)):
                raise InputError(
                    "Your extra constraints are written on profiles of floats, in which some of "
                    "these values are one. Move those values apart, or use budgets and quotas."
                )
            stated |= reader.extras(extra, form, program, answer.program.probability)
            program, named = _program(stated), form.named

    ironings = None
    if needs_gm1:
        x, y = solve_gm1(program, joint is not None)
    else:
        chances = ([Fraction(text) for text in own] for own in stated["probabilities"])
        ironings = [iron(v, f, program.alpha) for v, f in zip(program.values, chances, strict=True)]
        x, y = solve_by_profile(program, ironings, rule, rows_of(region), fair)
    try:
        totals = {
            name: check_proof.dot(r.terms, x) + r.bound for name, r in program.accounts().items()
        }
        failure = next(check_proof.failures(program, x, y.items(), totals), None)
    except check_proof.Malformed as error:
        raise TooLargeError(f"There is no proof, since {error}. Use shorter fractions.") from None
    if failure:
        raise SolverError(
            f"The exact answer fails its own proof, at {failure}. Please report this."
        )
    notes = tuple(reader.notes)
    return Proof(stated, program, x, y, totals, reader.readings, notes, ironings, named)


def require_gm1_size(priors: Sequence[Prior], region: Region, dense: bool) -> None:
    """Refuse a model that is too large to solve in one piece. BIC with a joint prior is `dense`."""
    form = rows_of(region)
    require_gm1_columns(product_of_lengths(priors) * (form.width + len(priors)), dense)


def _program(stated: Statement) -> Program:
    sizes = list(map(len, stated["values"]))
    terms = len(stated["costs"]) + len(sizes) + sum(1 + len(r["terms"]) for r in stated["domain"])
    require_size(int(np.prod(sizes, dtype=object)), terms, sum(sizes))
    return Program(stated)


def _users_rows(form: ConeForm, ours: list[str]) -> ConeForm:
    """The extra rows without `ours`: caps and the ban on subsidies are stated exactly elsewhere."""
    if form.cones:
        raise InputError(
            "An extra constraint or the objective is curved, so the optimum need not be rational. "
            "Exact answers need linear or piecewise linear ones."
        )
    rows = [row for name in ours if name in form.named for row in form.named[name].matrix.indices]
    form = form.take(np.delete(np.arange(len(form.b)), rows), form.equalities)
    named = {name: price for name, price in form.named.items() if name not in ours}
    return ConeForm(0, form.A, form.b, form.equalities, (), named, form.integer)


def _read(price: Readout, y: Fractions) -> Fractions:
    entries = price.matrix.real.tocoo()
    found = np.full((*y.shape[:-1], entries.shape[0]), ZERO)
    for entry, row, factor in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        found[..., entry] += rational(factor) * y[..., row]
    return found.reshape(y.shape[:-1] + price.shape)


def _tables(program: Program, x: Any) -> Fractions:
    return np.array(x[: len(program.f) * program.block], object).reshape(*program.shape, -1)
