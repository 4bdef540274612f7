"""A domain's constraints in words, by name and bound, read back from its compiled rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from kkt_auction.api.market import Market
from kkt_auction.cones.form import ConeForm, entry_name
from kkt_auction.report.score_rows import rounded
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse

_MOST_ROWS = 2_000
_OPEN_TERMS = 6  # a longer sum is folded


class Constraint(NamedTuple):
    """One constraint. `terms` has its sum in full, if `subject` only describes it."""

    name: str
    subject: str
    bound: str = ""  # such as "at most 3"; empty if it is not linear
    terms: str = ""


class Constraints(NamedTuple):
    """The entries of one named constraint, of which `omitted` are too many to list."""

    name: str
    entries: list[Constraint]
    omitted: int = 0


def constraint_rows(market: Market) -> tuple[list[Constraints], bool]:
    """Describe the named constraints, and tell whether that leaves nothing of the domain out."""
    source = market.region.source
    form = source if isinstance(source, ConeForm) else source.form
    reader = _Reader(market, form, _column_names(market, form), market.labels(), _switches(form))
    found, room = [], _MOST_ROWS
    for name, readout in form.named.items():
        entries = reader.entries(name)
        listed = list(islice(entries, max(room, 1)))
        omitted = readout.matrix.shape[0] - len(listed) if next(entries, None) else 0
        found += [Constraints(name, listed, omitted)] * bool(listed)
        room -= len(listed)
    unnamed = form.A[~form.named_rows]  # nothing is missing if these only bound the switches
    stated = all(not own.omitted and all(entry.bound for entry in own.entries) for own in found)
    return found, stated and bool(reader.switches[unnamed.indices].all())


def _switches(form: ConeForm) -> Bools:
    """Mark the variables that are 0 or 1, and are in only one row besides their own bounds."""
    lower, upper, _ = form.column_bounds()
    shared = form.A[(np.diff(form.A.indptr) > 1) | (form.sections == 2)]
    once = np.bincount(shared.indices, minlength=form.width) == 1
    auxiliary = np.arange(form.width) >= form.n
    return np.asarray(form.integer & auxiliary & once & (lower == 0) & (upper == 1))


@dataclass(frozen=True)
class _Reader:
    market: Market
    form: ConeForm
    columns: dict[int, str]
    labels: dict[str, str]
    switches: Bools

    def entries(self, name: str) -> Iterator[Constraint]:
        """Describe a constraint entry by entry, or at once if it is alike for all bidders."""
        form, readout = self.form, self.form.named[name]
        select = readout.matrix.real.tocsr()
        if not select.nnz:  # every bound is infinite
            return
        sums, bounds = (select @ form.A).tocsr().sorted_indices(), select @ form.b
        equal = bool(select.indices.max() < form.equalities)
        linear = np.diff(select.indptr).max() == 1 and select.indices.max() < form.linear_rows
        parts = [slice(*ends) for ends in pairwise(sums.indptr.tolist())]
        if linear and equal and not bounds.any() and self._is_all_or_nothing(sums):
            for factors, places in ((sums.data[part], sums.indices[part]) for part in parts):
                size = rounded(-factors[1] / factors[0])
                yield Constraint(name, self.columns[places[0]], f"either 0 or {size}")
            return
        if not linear or not self.columns.keys() >= set(sums.indices.tolist()):
            yield Constraint(name, "This is not a plain sum of awards. See the rules file.")
            return
        on_each = form.n > 1 and np.array_equal(sums.indptr, np.arange(form.n + 1))
        on_each = on_each and np.array_equal(sums.indices, np.arange(form.n))
        if on_each and not np.ptp(sums.data) and not np.ptp(bounds):
            factors, bound = _facing(sums.data[:1], bounds[0], equal)
            yield Constraint(name, _term(factors[0], "each award"), bound)
            return
        for k in np.flatnonzero(np.diff(select.indptr)).tolist():
            entry = entry_name(name, k, readout.shape)
            factors, bound = _facing(sums.data[parts[k]], bounds[k], equal)
            if len(factors):
                subject, terms = _sum(factors, sums.indices[parts[k]], self.columns, form.n)
                yield Constraint(self.labels.get(entry, entry), subject, bound, terms)
            elif form is not self.market.region.source and self.market.region.maximiser.ranks:
                # The catalogue's positions leave the rows of these sums empty.
                subject = f"the {k + 1:,} largest awards together" if k else "the largest award"
                yield Constraint(entry, subject, bound)

    def _is_all_or_nothing(self, sums: Sparse) -> bool:
        """Tell whether each row has just one award, and one variable that switches it on."""
        if (np.diff(sums.indptr) != 2).any():
            return False
        awards, others = sums.indices[::2], sums.indices[1::2]
        return bool((awards < self.form.n).all() and self.switches[others].all())


def _column_names(market: Market, form: ConeForm) -> dict[int, str]:
    """Name the columns that a reader can know: the awards, and the variables that have a name."""
    names = dict(enumerate(market.names))
    for name, readout in form.variables.items():
        entries = readout.matrix.tocoo()
        alone = (np.diff(readout.matrix.indptr)[entries.row] == 1) & (entries.data == 1)
        for k, column in zip(entries.row[alone].tolist(), entries.col[alone].tolist(), strict=True):
            names.setdefault(column, entry_name(name, k, readout.shape))
    return names


def _facing(factors: Floats, bound: float, equal: bool) -> tuple[Floats, str]:
    """State  factors·x ≤ bound  as a lower bound if no factor is positive."""
    if len(factors) and (factors < 0).all():
        return -factors, f"{'exactly' if equal else 'at least'} {rounded(-bound)}"
    return factors, f"{'exactly' if equal else 'at most'} {rounded(bound)}"


def _sum(factors: Floats, places: Ints, columns: dict[int, str], n: int) -> tuple[str, str]:
    """Return a short description of a sum, and its terms if they are too many to stand in it."""
    plain, awards = bool((factors == 1).all()), bool(places.max() < n)
    if plain and awards and len(places) == n > 1:
        return "all awards together", ""
    order = np.argsort(factors < 0, kind="stable")
    terms = " ".join(
        f"{'+' if factor > 0 else '−'} {_term(abs(factor), columns[place])}"
        for factor, place in zip(factors[order].tolist(), places[order].tolist(), strict=True)
    ).removeprefix("+ ")
    if len(places) <= _OPEN_TERMS:
        return terms, ""
    things = f"{len(places):,} {'awards' if awards else 'quantities'}"
    return f"{'the sum' if plain else 'a weighted sum'} of {things}", terms


def _term(factor: float, name: str) -> str:
    return name if factor == 1 else f"{rounded(factor)} × {name}"
