"""Run rules on a domain whose Parameters change with each profile of bids. Each is a *query*."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.api.entries import Entries
from kkt_auction.api.market import Market
from kkt_auction.api.outcome import Basis, Outcome, basis_of
from kkt_auction.api.setting import maximiser_for
from kkt_auction.bidders.scores import Scores, score_tables
from kkt_auction.cones.form import entry_name
from kkt_auction.domains.domain import Region
from kkt_auction.domains.families import AffineFamily, Compiled, Family, ParameterValue
from kkt_auction.mechanism import running
from kkt_auction.mechanism.rule import ScoreRule
from kkt_auction.solvers.choose import in_units_of
from kkt_auction.solvers.tie_order import with_ties
from kkt_auction.studies.explanation import Explanation
from kkt_auction.support import limits
from kkt_auction.support.arrays import (
    Floats,
    Ints,
    Named,
    as_floats,
    distinct_rows,
    frozen,
    generator,
)
from kkt_auction.support.errors import InfeasibleError, InputError, suggestion
from kkt_auction.support.work import track

_SAME_SCALE = 2.0**10  # numbers within this factor of the domain's own can be solved in its units


class Solving(NamedTuple):
    """All that decides, besides the domain, which of several optimal allocations is taken."""

    ties: str | Ints  # "first", "fair", or the bidders in the order that ties favour them
    method: str | None  # as `Problem.solve` takes it
    probes: tuple[Floats, Floats]  # the highest and the typical weights, by which a cost is scaled


@dataclass(frozen=True, eq=False)
class Engine:
    """What `Rules` run on. `family` is the domain as a function of its Parameters."""

    market: Market
    scores: tuple[Scores, ...]
    solving: Solving
    family: Family | AffineFamily

    @cached_property
    def rule(self) -> ScoreRule:
        """The rule at the values that the Parameters have in the domain."""
        return self._rule_on(self.market.region)

    @cached_property
    def rescaled_rule(self) -> ScoreRule | None:
        """The rule on the unscaled domain, if the Parameters only rescale each allocation.

        That one rule then serves all queries. It is None otherwise, and also under fair ties or on
        cones, where the allocation at a tie would depend on the scales.
        """
        family = self.family.affine if isinstance(self.family, Family) else self.family
        if not family or not family.rescaling or family.template.form.cones:
            return None
        if self.rule.maximiser.shares_ties:
            return None
        return self._rule_on(Region(*family.rescaling.domain, None, None))

    def rule_at(self, theta: Floats, family: Family | AffineFamily) -> ScoreRule:
        """Build the rule at the Parameters θ. Near the domain's own, its scales are reused."""
        at, known = family.at(theta), self.rule
        if self.solving.method is None and at.is_near(self._own, _SAME_SCALE):
            form, terms = at.cost.form or at.form, at.cost.terms
            if maximiser := in_units_of(known.maximiser, form, terms):
                maximiser = with_ties(maximiser, self.solving.ties, self.solving.probes)
                same = np.array_equal(at.cost.per_unit, known.cost.per_unit)
                tables = (
                    self._unmerged if same else score_tables(self.scores, at.cost.per_unit, False)
                )
                return ScoreRule(tables, known.names, maximiser, at.cost)
        return self._rule_on(Region(*at, None, None))

    @cached_property
    def _own(self) -> Compiled:
        return Compiled(self.market.region.form, self.market.region.cost)

    @cached_property
    def _unmerged(self) -> Any:
        """The score tables with negative weights kept apart, as a query may serve some of them."""
        return replace(
            self.rule, bidders=score_tables(self.scores, self.rule.cost.per_unit, False)
        ).bidders

    def _rule_on(self, region: Region) -> ScoreRule:
        ties, method, probes = self.solving
        maximiser = maximiser_for(region, self.market.names, lambda: probes, method)
        maximiser = with_ties(maximiser, ties, probes)
        tables = score_tables(self.scores, region.cost.per_unit, maximiser.downward_closed)
        return ScoreRule(tables, self.market.names, maximiser, region.cost)


@dataclass(frozen=True, eq=False)
class _Queries:
    """The Parameters θ of each row of a batch. The rule at each distinct θ is built on demand."""

    engine: Engine
    family: Family | AffineFamily
    thetas: Floats

    @cached_property
    def _groups(self) -> tuple[Ints, Ints]:
        return distinct_rows(self.thetas)

    @cached_property
    def _rules(self) -> dict[int, ScoreRule]:
        return {}

    def rule(self, row: int) -> ScoreRule:
        first = int(self._groups[0][self._groups[1][row]])
        if first not in self._rules:
            if len(self._rules) >= limits.KEPT_RULES:
                self._rules.clear()
            try:
                self._rules[first] = self.engine.rule_at(self.thetas[first], self.family)
            except InfeasibleError as error:
                which = f" of row {row}" * (len(self.thetas) > 1)
                raise InfeasibleError(
                    f"The parameters{which} leave no allocation. {error}"
                ) from None
        return self._rules[first]

    def awards(self, bids: Floats) -> Floats:
        """Return the scores, weights, allocations and payments, stacked on a first axis."""
        found, left = np.empty((4, *bids.shape)), np.ones(len(bids), bool)
        if isinstance(self.family, AffineFamily) and (rule := self.engine.rescaled_rule):
            assert self.family.rescaling
            factors = self.family.rescaling.factors
            scales = np.nan_to_num(self.thetas @ factors[:, :-1].T + factors[:, -1])
            left[:] = ~(scales > 0).all(axis=1)
            awards = running.run(rule, bids[~left], scales=scales[~left])
            found[:, ~left] = running.gross_weights(rule, bids[~left]), *awards
        groups = np.where(left, self._groups[1], -1)
        distinct = np.unique(groups[left])
        for group in track(distinct.tolist(), len(distinct), "Running"):
            rule = self.rule(int((rows := np.flatnonzero(groups == group))[0]))
            found[:, rows] = running.gross_weights(rule, bids[rows]), *running.run(rule, bids[rows])
        return found


@dataclass(frozen=True, eq=False, repr=False)
class _QueryOutcome(Outcome):
    """An outcome in which each row has a domain of its own, from which its prices come."""

    _queries: _Queries
    _draws: tuple[Outcome, ...] | None = None

    def rows(self) -> list[Outcome]:
        if self._draws is not None:
            return list(self._draws)
        basis, found = basis_of(self), []
        arrays = self.bids, self.weights, self.allocation, self.payments, basis.net
        for row, (*shown, net) in enumerate(zip(*map(np.atleast_2d, arrays), strict=True)):
            own = Basis(basis.market, self._queries.rule(row), net, net)
            found.append(Outcome(None, *shown, own))  # type: ignore[call-arg]
        return found

    def _stacked(self, read: Callable[[Outcome], Floats], rows: list[Outcome]) -> Floats:
        return frozen(np.array([read(row) for row in rows])[0 if self.bids.ndim == 1 else ...][()])

    def _by_name(self, member: str, noun: str) -> Named[Floats]:
        rows = self.rows()
        names = getattr(rows[0], member)
        found = {n: self._stacked(lambda row, n=n: getattr(row, member)[n], rows) for n in names}  # type: ignore[misc]
        return Named(found, noun)

    def _prices(self) -> Named[Floats]:
        return self._by_name("prices", "constraint")

    @cached_property
    def variables(self) -> Named[Floats]:
        return self._by_name("variables", "variable")

    @cached_property
    def cost(self) -> Floats:
        return self._stacked(lambda row: row.cost, self.rows())

    def draw(self, seed: int | None = None) -> Outcome:
        seeds = generator(seed).integers(2**63, size=len(self._queries.thetas)).tolist()
        rows = [row.draw(own) for row, own in zip(self.rows(), seeds, strict=True)]
        allocation = self._stacked(lambda row: row.allocation, rows)
        payments = self._stacked(lambda row: row.payments, rows)
        return replace(self, allocation=allocation, payments=payments, _draws=tuple(rows))

    def explain(self) -> Explanation:
        return self.rows()[0].explain() if self.bids.ndim == 1 else super().explain()


def rows_of(outcome: Outcome) -> list[Outcome]:
    """Split an outcome into parts that each have one domain."""
    return outcome.rows() if isinstance(outcome, _QueryOutcome) else [outcome]


def run_queries(engine: Engine, bids: Floats, given: Any, index: Any) -> Outcome:
    """Run checked bids under the `given` values. `index` has the labels of their rows, if any."""
    family = engine.family
    thetas = _thetas(family.parameters, given, engine.market.names, index)
    if thetas.ndim == bids.ndim == 2 and len(thetas) != len(bids):
        raise InputError(
            f"There are {len(bids):,} rows of bids, but parameters for {len(thetas):,}. Give one "
            "value for each row, or one for all."
        )
    rows = np.broadcast_shapes(bids.shape[:-1], thetas.shape[:-1])
    bids, thetas = (np.broadcast_to(a, (*rows, a.shape[-1])).copy() for a in (bids, thetas))
    if not bids.size:
        raise InputError("There are no bids to run. Give at least one row.")
    thetas, finite = np.atleast_2d(thetas), np.isfinite(thetas).all()
    if isinstance(family, Family):
        # Finding the affine map takes one compilation for each entry.
        few = thetas.shape[1] <= max(len(thetas), limits.FITTED_PARAMETERS)
        family = (few and finite and family.affine) or family
    elif not finite:
        raise InputError("Stored rules take finite parameters only. Give a large number instead.")
    queries = _Queries(engine, family, thetas)
    scores, net, *awards = queries.awards(np.atleast_2d(bids)).reshape(4, *bids.shape)
    basis = Basis(engine.market, engine.rule, net, net)
    return _QueryOutcome(None, bids, scores, awards[0], awards[1], basis, queries)


def _thetas(
    parameters: tuple[ParameterValue, ...], given: Any, bidders: tuple[str, ...], index: Any
) -> Floats:
    """Join all Parameters into one vector θ for each query. Those not given keep their values."""
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must be a dict by name; got {type(given).__name__}.")
    names, values = [own.name for own in parameters], {}
    for key, item in given.items():
        name = key.name() if hasattr(key, "is_dpp") else key
        if names.count(name) != 1 or name in values:
            raise InputError(_unknown(name, names))
        values[name] = _read(parameters[names.index(name)], item, bidders, index)
    parts = [values.get(own.name, own.value) for own in parameters]
    counts = {x.shape[: x.ndim - own.value.ndim] for x, own in zip(parts, parameters, strict=True)}
    if len(counts - {()}) > 1:
        raise InputError("The parameters have different numbers of rows. Give each the same.")
    rows = max(counts, default=())
    flat = (
        np.broadcast_to(x, rows + own.value.shape).reshape(*rows, own.value.size)
        for x, own in zip(parts, parameters, strict=True)
    )
    return np.concatenate([np.zeros((*rows, 0)), *flat], axis=-1)


def _unknown(name: object, names: list[str]) -> str:
    if name in names:
        return f"Parameter {name!r} is named more than once. Give each Parameter its own name."
    if names:
        return (
            f"The domain has no Parameter {str(name)!r} that can be set. {suggestion(name, names)}"
        )
    return (
        f"The domain has no Parameter {str(name)!r} that can be set. Write its constraints with a "
        "cp.Parameter. A stored file keeps those only if the compiled rows are affine in them."
    )


def _read(own: ParameterValue, given: Any, bidders: tuple[str, ...], index: Any) -> Floats:
    """Check one Parameter's value, which may have a further first axis for a batch."""
    about, shape = f"The value of {own.name!r}", own.value.shape
    given = given.toarray() if hasattr(given, "nnz") else given
    labelled_rows = isinstance(given, list) and bool(given) and hasattr(given[0], "keys")
    depth = 1 if isinstance(given, Mapping) else 2 if labelled_rows else _depth(given)
    rows = (len(given),) if depth == len(shape) + 1 else ()
    if rows and hasattr(given, "reset_index"):
        if index is not None and not given.index.equals(index):
            raise InputError(f"{about} has other row labels than the bids. Give both one index.")
        given = given.reset_index(drop=True)
    size = own.value.size
    entries = Entries(
        rows + shape, bidders, lambda: [[entry_name(own.name, k, shape) for k in range(size)]]
    )
    value = (
        entries.read(given, about, finite=False)[0]
        if shape
        else as_floats(given, about, finite=False)
    )
    if value.shape not in ((), rows + shape):
        raise InputError(
            f"{about} has shape {value.shape}. Give it the shape {shape}, or for a batch a "
            "further first axis."
        )
    if (own.sign * np.sign(value) < 0).any():
        word = "negative" if own.sign > 0 else "positive"
        raise InputError(f"{about} cannot be {word}, since its Parameter was declared so.")
    return np.broadcast_to(value, rows + shape)


def _depth(given: Any) -> int:
    """Count the axes of nested lists or of an array, by its first entries."""
    if isinstance(given, list | tuple):
        return 1 + (_depth(given[0]) if given else 0)
    return int(np.ndim(given))
