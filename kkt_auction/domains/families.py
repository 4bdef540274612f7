"""A domain as a function of its Parameters, for data that changes from one run to the next.

The values of all Parameters are laid end to end in one vector θ. Where cvxpy's rules for
parametrised programs hold, every number of the compiled domain is affine in θ. That map is found by
compiling once for each entry of θ, and is checked at further points. It needs no cvxpy afterwards,
so it is quick, and can be stored.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.cost import Cost
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import power_of_two
from kkt_auction.domains.changes import parametrised_parts, with_parameters
from kkt_auction.domains.domain import Domain, region_of
from kkt_auction.support.arrays import Floats, Ints, Sparse
from kkt_auction.support.errors import InputError
from kkt_auction.support.tolerances import ROUNDING, SUM_ERROR
from kkt_auction.support.work import track

_SIGNS = {"nonneg": 1, "pos": 1, "nonpos": -1, "neg": -1}


class ParameterValue(NamedTuple):
    """One Parameter: its name, its value in the domain, and the sign that it must have, or 0."""

    name: str
    value: Floats
    sign: int = 0


class Compiled(NamedTuple):
    """A domain's rows and its cost, at one value of θ."""

    form: ConeForm
    cost: Cost

    def numbers(self) -> Sparse:
        """Lay all its numbers end to end, in one sparse row."""
        parts = [sp.coo_array(np.atleast_2d(p) if not sp.issparse(p) else p) for p in self._parts()]
        return sp.csr_array(sp.hstack([_flat(part) for part in parts]))

    def with_numbers(self, places: Ints, numbers: Floats) -> Compiled:
        """Return the same structure, with these entries in the row of `numbers` and 0 elsewhere."""
        parts, start = [], 0
        for old in self._parts():
            shape = np.shape(old)
            size = int(np.prod(shape))
            own = (places >= start) & (places < start + size) & (numbers != 0)
            at, start = places[own] - start, start + size
            if sp.issparse(old):
                parts.append(sp.csr_array((numbers[own], np.divmod(at, shape[1])), shape))
            else:
                parts.append(np.bincount(at, numbers[own], size).astype(float).reshape(shape))
        form, cost = replace(self.form, A=parts[0], b=parts[1]), Cost(parts[2], float(parts[3]))
        if self.cost.form is None or self.cost.terms is None:
            return Compiled(form, cost)
        A, b, linear, L, d, c = parts[4:]
        terms = replace(self.cost.terms, linear=linear, L=L, d=d, c=c).take(c != 0)
        if not c.any() and not linear.any() and A.shape == form.A.shape:  # the cost has vanished
            return Compiled(form, cost)
        return Compiled(form, replace(cost, form=replace(self.cost.form, A=A, b=b), terms=terms))

    def has_structure_of(self, other: Compiled) -> bool:
        """Tell whether the two differ in their numbers alone."""
        return self.structure() == other.structure()

    def is_near(self, other: Compiled, factor: float) -> bool:
        """Tell whether the two have the same zeros, and other numbers within this factor."""
        if not self.has_structure_of(other):
            return False
        for parts in zip(self._parts(), other._parts(), strict=True):
            (places, ours), (their_places, theirs) = map(_nonzero_sizes, parts)
            if not np.array_equal(places, their_places):
                return False
            if (ours > factor * theirs).any() or (theirs > factor * ours).any():
                return False
        return True

    def _parts(self) -> list[Any]:
        form, cost = self
        parts = [form.A, form.b, cost.per_unit, np.array(cost.fixed)]
        if cost.form is not None and (terms := cost.terms):
            parts += [cost.form.A, cost.form.b, terms.linear, terms.L, terms.d, terms.c]
        return parts

    def structure(self) -> list[Any]:
        """List its shapes, cones, priced rows and kinds of cost."""
        forms = filter(None, (self.form, self.cost.form))
        kinds = [(form.equalities, form.cones, form.price_map.indices.tolist()) for form in forms]
        return [
            *map(np.shape, self._parts()),
            *kinds,
            self.cost.terms and self.cost.terms.functions,
        ]


def _nonzero_sizes(part: Any) -> tuple[Ints, Floats]:
    """Return the rising flat places of an array's nonzero entries, and their absolute values."""
    if not sp.issparse(part):
        places = np.flatnonzero(part)
        return places, np.abs(np.ravel(part)[places])
    rows = part.tocsr()
    places = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr)) * rows.shape[1] + rows.indices
    order = np.argsort(places)
    order = order[rows.data[order] != 0]
    return places[order], np.abs(rows.data[order])


def _flat(matrix: Any) -> Sparse:
    height, width = matrix.shape
    places = matrix.row.astype(np.int64) * width + matrix.col
    return sp.coo_array((matrix.data, (0 * places, places)), (1, height * width))


@dataclass(frozen=True, eq=False)
class AffineFamily:
    """The domain at θ has the numbers  constant + slopes·θ  at the `places` of its flat row."""

    parameters: tuple[ParameterValue, ...]
    template: Compiled  # has the structure, which is the same at every θ
    places: Ints
    constant: Floats
    slopes: Sparse

    def at(self, theta: Floats) -> Compiled:
        """Return the domain at θ, with exact zeros where its terms cancel."""
        numbers, sizes = self.constant + self.slopes @ theta, abs(self.slopes) @ np.abs(theta)
        numbers[np.abs(numbers) <= SUM_ERROR * sizes] = 0
        return self.template.with_numbers(self.places, numbers)

    @cached_property
    def rescaling(self) -> Rescaling | None:
        """How θ rescales the bidders, or None if it does anything else.

        It does just that if each bidder whom it touches is in one row only, an equality of the form
        a_i = q_i(θ)·(other variables), with no other bidder and no constant.
        """
        form, (height, width) = self.template.form, self.template.form.A.shape
        varying = self.places[np.diff(self.slopes.indptr) > 0]
        if self.template.cost.form or not len(varying) or varying.max() >= height * width:
            return None
        rows, columns = np.divmod(self.places, width)
        terms = sp.csr_array(sp.hstack([self.slopes, self.constant[:, None]]))
        numbers, factors = self.constant.copy(), np.zeros((form.n, terms.shape[1]))
        factors[:, -1] = 1
        for row in np.unique(varying // width).tolist():
            bidders = columns[(rows == row) & (columns < form.n)]
            others = np.flatnonzero((rows == row) & (columns >= form.n))
            alone = len(bidders) == np.isin(columns[rows < height], bidders).sum() == 1
            if not alone or row >= form.equalities or form.b[row] or form.integer[bidders[0]]:
                return None
            if row * width + bidders[0] in varying:
                return None
            block = terms[others].toarray()
            numbers[others] = direction = block[:, np.flatnonzero(block.any(axis=0))[0]]
            factors[bidders[0]] = block[np.abs(direction).argmax()] / max(direction, key=abs)
            if not np.allclose(np.outer(direction, factors[bidders[0]]), block, SUM_ERROR, 0):
                return None
        return Rescaling(self.template.with_numbers(self.places, numbers), factors)


class Rescaling(NamedTuple):
    """At θ, the allocations are those of `domain`, each times its entry of factors·(θ, 1)."""

    domain: Compiled
    factors: Floats


@dataclass(frozen=True, eq=False)
class Family:
    """A domain with Parameters, which cvxpy compiles anew at each θ."""

    domain: Domain

    @cached_property
    def _written(self) -> dict[int, tuple[Any, Floats]]:
        """By cvxpy's id, each Parameter that can be set, and its value in the domain."""
        return {
            key: (parameter, _dense(part.values[key]))
            for part in parametrised_parts(self.domain)
            for key, parameter in part.parameters.items()
            if key not in part.callbacks and not parameter.is_complex()
        }

    @cached_property
    def parameters(self) -> tuple[ParameterValue, ...]:
        return tuple(
            ParameterValue(
                p.name(), value, sum(s for name, s in _SIGNS.items() if p.attributes[name])
            )
            for p, value in self._written.values()
        )

    def at(self, theta: Floats) -> Compiled:
        """Compile the domain at θ."""
        ends = np.cumsum([value.size for _, value in self._written.values()])
        parts = zip(self._written.items(), np.split(theta, ends), strict=False)
        values = {key: part.reshape(value.shape) for (key, (_, value)), part in parts}
        region = region_of(with_parameters(self.domain, values))
        return Compiled(region.form, region.cost)

    @cached_property
    def affine(self) -> AffineFamily | None:
        """The same family as an affine map, or None if it is not one."""
        declared = (item for p, _ in self._written.values() for item in p.attributes.items())
        attributes = {name for name, value in declared if value is not None and value is not False}
        current = flat_values(self.parameters)
        parts = list(parametrised_parts(self.domain))
        if attributes - _SIGNS.keys() or not np.isfinite(current).all():
            return None
        if not parts or not all(part.is_affine and not part.callbacks for part in parts):
            return None
        try:
            return self._fitted(current)
        except InputError:  # cvxpy refuses some value near the given ones, as of an exponent
            return None

    def _fitted(self, current: Floats) -> AffineFamily | None:
        # Steps are powers of two of each Parameter's own size, so most differences are exact.
        steps = np.concatenate(
            [
                np.full(
                    s.value.size, (s.sign or 1) * power_of_two(np.array(abs(s.value).max() or 1))
                )
                for s in self.parameters
            ]
        )
        template, columns = self.at(steps), []
        base = template.numbers()
        for k in track(range(len(steps)), len(steps), "Compiling"):
            moved = self.at(steps * (1 + np.eye(1, len(steps), k)[0]))
            if not moved.has_structure_of(template):
                return None
            columns.append((moved.numbers() - base) / steps[k])
        slopes = sp.coo_array(sp.vstack([*columns, base]))
        places, place = np.unique(slopes.col, return_inverse=True)
        table = sp.csr_array((slopes.data, (place, slopes.row)), (len(places), len(steps) + 1))
        slopes, values = sp.csr_array(table[:, :-1]), table[:, [-1]].toarray()[:, 0]
        constant = values - slopes @ steps
        constant[np.abs(constant) <= SUM_ERROR * (abs(slopes) @ np.abs(steps))] = 0
        family = AffineFamily(self.parameters, template, places.astype(np.int64), constant, slopes)
        generic = steps * np.random.default_rng(0).uniform(0.1, 3, len(steps))
        return family if all(_agree(family.at(t), self.at(t)) for t in (generic, current)) else None


def flat_values(parameters: tuple[ParameterValue, ...]) -> Floats:
    """Return θ for the values that the Parameters have in the domain."""
    return np.concatenate([np.zeros(0), *(own.value.ravel() for own in parameters)])


def _dense(value: Any) -> Floats:
    return np.array(value.toarray() if sp.issparse(value) else value, float)


def _agree(ours: Compiled, true: Compiled) -> bool:
    if not ours.has_structure_of(true):
        return False
    numbers = true.numbers()
    return bool((abs(ours.numbers() - numbers) - ROUNDING * abs(numbers)).max() <= 0)
