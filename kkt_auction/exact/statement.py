"""A problem's numbers as fractions, in the form in which a proof states them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.joint import JointPrior, given_table
from kkt_auction.bidders.priors import Prior, given_numbers, sells
from kkt_auction.checks import check_proof
from kkt_auction.checks.check_proof import Program
from kkt_auction.cones.form import ConeForm, Readout, entry_name
from kkt_auction.domains.domain import Region
from kkt_auction.models.answer import Extra
from kkt_auction.support import limits
from kkt_auction.support.arrays import count_text, product_of_lengths
from kkt_auction.support.errors import InputError, TooLargeError
from kkt_auction.support.rationals import Fractions, exactly, rational

Statement = dict[str, Any]
_LONGEST = 10 ** (check_proof.MAX_DIGITS - 1)


def rows_of(region: Region) -> ConeForm:
    """The domain's rows, together with those that define a piecewise linear cost."""
    return region.cost.form or region.form


def require_exact(priors: Sequence[Prior], region: Region) -> None:
    """Refuse what has no rational answer, or too long a one."""
    if region.is_indivisible:
        raise InputError(
            "An exact proof is the dual of a linear program, and a domain with whole variables has "
            "none. Make the domain divisible."
        )
    profiles = product_of_lengths(priors)
    if len(priors) > limits.TABLE_AXES:
        raise TooLargeError(
            f"An exact answer is a table, whose limit is {limits.TABLE_AXES} bidders. Use fewer."
        )
    require_size(profiles, len(priors), sum(map(len, priors)))
    form, terms = rows_of(region), region.cost.terms
    if form.cones or (terms is not None and terms.is_curved):
        raise InputError(
            f"The {'domain' if region.form.cones else 'cost'} is curved, so the optimum need not "
            "be rational. Exact answers need linear constraints and a piecewise linear cost."
        )
    require_size(profiles, form.width + form.n + len(form.b) + form.A.nnz, 1)


def require_size(profiles: int, terms: int, values: int) -> None:
    for each, limit, what in (
        (terms, check_proof.MAX_TERMS, "variables, rows and coefficients"),
        (values, check_proof.MAX_MISREPORTS, "misreports"),
    ):
        if profiles * each > limit:
            raise TooLargeError(
                f"A proof for {count_text(profiles)} profiles would have over {limit:,} {what}, "
                "which is the limit. Use fewer values or bidders."
            )


def written(number: Fraction) -> str:
    if max(abs(number.numerator), number.denominator) >= _LONGEST:
        raise TooLargeError(
            f"A number of this proof has over {check_proof.MAX_DIGITS:,} digits, which is the "
            "limit. Give the problem's numbers as shorter fractions."
        )
    return str(number)


written_table: Any = np.frompyfunc(written, 1, 1)


class Reader:
    """Turns numbers into fractions, and remembers how it read each float."""

    def __init__(self) -> None:
        self.readings: dict[float, Fraction] = {}
        self.notes: list[str] = []

    def number(self, given: Any) -> Fraction:
        if (kept := exactly(given)) is not None:
            return kept
        return self.readings.setdefault(float(given) + 0.0, rational(float(given)))

    def priors(
        self, priors: Sequence[Prior], names: Sequence[str], joint: JointPrior | None
    ) -> Statement:
        if joint is not None:
            values, table = self._table(*given_table(joint), "the joint prior")
            chances = {"probabilities": None, "joint": written_table(table).tolist()}
        else:
            values, listed = [], []
            for prior, name in zip(priors, names, strict=True):
                own, f = given_numbers(prior)
                (own,), f = self._table([own], f, repr(name), -1 if sells(prior) else 1)
                values.append(own)
                listed.append(list(map(written, f)))
            chances = {"probabilities": listed, "joint": None}
        return {"bidders": list(names), "values": [list(map(written, v)) for v in values]} | chances

    def _table(
        self, axes: Sequence[Any], chances: Any, whose: str, sign: int = 1
    ) -> tuple[list[list[Fraction]], Fractions]:
        """Values sorted and merged, without those that never occur, and probabilities of sum 1."""
        table, values = np.frompyfunc(self.number, 1, 1)(chances), []
        for axis, given in enumerate(axes):
            merged: dict[Fraction, Any] = {}
            for value, part in zip(given, np.moveaxis(table, axis, 0), strict=True):
                if np.any(part):
                    key = sign * self.number(value)
                    merged[key] = merged.get(key, 0) + part
            values.append(sorted(merged))
            table = np.moveaxis(np.array([merged[key] for key in values[-1]], object), 0, axis)
        if (total := table.sum()) != 1:
            self.notes.append(
                f"As fractions, the probabilities of {whose} miss a sum of 1 by "
                f"{float(abs(total - 1)):.0e}, so each was divided by their sum."
            )
        return values, table / total

    def domain(self, region: Region) -> Statement:
        form, cost = rows_of(region), region.cost
        costs = np.pad(cost.per_unit, (0, form.width - form.n))
        costs += 0 if cost.terms is None else cost.terms.linear
        rows = [dict(row) for row in _entries(form)]  # the bound is at column −1
        for price in form.named.values():
            for (entry, column), given in price.fractions.items():
                for row in _rows_read(price, entry):
                    if rows[row].get(column, 0) == float(given):  # unless it was loosened since
                        rows[row][column] = given
        read = [{column: self.number(entry) for column, entry in row.items()} for row in rows]
        return {
            "domain": _named_rows(form, read),
            "costs": [written(self.number(entry)) for entry in costs],
            "fixed_cost": written(self.number(cost.fixed)),
        }

    def caps(self, caps: Mapping[str, Any]) -> Statement:
        return {
            name: [[i, written(self.number(cap))] for i, cap in enumerate(own) if cap < math.inf]
            for name, own in ({"budgets": (), "quotas": ()} | dict(caps)).items()
        }

    def extras(self, extra: Extra, form: ConeForm, program: Program, f: Any) -> Statement:
        """`form` has those of the extra rows that the user wrote, and `f` the float probabilities.

        Its columns are the allocations, the payments, the expected cost of the domain's own
        variables, and variables of its own.
        """
        n, count = program.n, len(program.f)
        given = [dict(pair for own in beliefs for pair in own) for beliefs in program.beliefs]

        def terms(column: int, entry: float) -> Iterator[tuple[int, Fraction]]:
            if column < 0 or column > 2 * count * n:
                last = count * program.block + column - 2 * count * n - 1
                yield -1 if column < 0 else last, self.number(entry)
            elif column == 2 * count * n:
                for p, j in np.ndindex(count, program.width - n):
                    share = program.f[p] * program.costs[n + j]
                    yield p * program.block + n + j, share * self.number(entry)
            else:
                paid, p, i = map(int, np.unravel_index(column, (2, count, n)))
                value, chance = program.values[i][program.profiles[p][i]], program.f[p]
                factors = [(chance, f[p]), (chance * value, f[p] * float(value))]
                factors += [(given[i][p], float(given[i][p]))]
                yield p * program.block + paid * program.width + i, self._multiple(entry, factors)

        def read(row: Iterator[tuple[int, float]]) -> dict[int, Fraction]:
            return dict(term for column, entry in row for term in terms(column, entry))

        goal = None
        if extra.gains is not None:
            gains = [(int(j), extra.gains[j]) for j in np.flatnonzero(extra.gains)]
            goal = _row("objective", read(iter([*gains, (-1, extra.constant)])), False)
        return {
            "extra": _named_rows(form, list(map(read, _entries(form)))),
            "extra_variables": form.width - 2 * count * n - 1,
            "goal": goal,
        }

    def _multiple(self, entry: float, factors: Sequence[tuple[Fraction, float]]) -> Fraction:
        """An expectation has probabilities in its coefficients, and those we know exactly."""
        choices = [(rational(float(entry / near)), exact) for exact, near in factors if near]
        short, factor = min(
            [(rational(float(entry)), Fraction(1)), *choices],
            key=lambda choice: abs(choice[0].numerator) * choice[0].denominator,
        )
        self.readings.setdefault(float(entry), short * factor)
        return short * factor


def _entries(form: ConeForm) -> Iterator[Iterator[tuple[int, Any]]]:
    A = sp.csr_array(form.A)
    for (start, stop), bound in zip(pairwise(A.indptr.tolist()), form.b.tolist(), strict=True):
        columns, entries = A.indices[start:stop].tolist(), A.data[start:stop].tolist()
        yield zip([*columns, -1], [*entries, bound], strict=True)


def _rows_read(price: Readout, entry: int) -> list[int]:
    starts = price.matrix.indptr
    return list(price.matrix.indices[starts[entry] : starts[entry + 1]].tolist())


def _named_rows(form: ConeForm, rows: Sequence[dict[int, Fraction]]) -> list[Statement]:
    names = {
        row: entry_name(name, entry, price.shape)
        for name, price in form.named.items()
        for entry in range(price.matrix.shape[0])
        for row in _rows_read(price, entry)
    }
    return [_row(names.get(r), row, r < form.equalities) for r, row in enumerate(rows)]


def _row(name: str | None, row: dict[int, Fraction], equal: bool) -> Statement:
    terms = [[column, written(entry)] for column, entry in row.items() if column >= 0 and entry]
    return {
        "name": name,
        "terms": terms,
        "sense": "=" if equal else "<=",
        "bound": written(row[-1]),
    }
