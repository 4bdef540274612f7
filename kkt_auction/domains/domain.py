"""A set of feasible allocations, compiled once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kkt_auction.cones.cost import Cost, summed
from kkt_auction.cones.form import ConeForm, Readout, intersect, linear_form
from kkt_auction.networks.graph import Network
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.catalogue import CatalogueRanking, sorting
from kkt_auction.solvers.choose import choose_maximiser, with_cost_units
from kkt_auction.support.arrays import Floats, as_count, as_floats, counted
from kkt_auction.support.errors import InputError
from kkt_auction.support.labels import Labels, labels_of, without_labels
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rationals import as_stated, warn_if_not_kept

if TYPE_CHECKING:
    from kkt_auction.cones.compiler import Written
    from kkt_auction.cones.parameters import Parametrised

_WHOLE = ", indivisible"


class Derivation(NamedTuple):
    """The domain is `build(*parts)`."""

    build: Callable[..., Domain]
    parts: tuple[Domain, ...]


@dataclass(frozen=True)
class Labelled:
    """As the `build` of a `Derivation`: its one part goes by these labels. See `binding`."""

    bidders: Labels
    rows: Labels | None = None  # of a table, to tell if it was given the wrong way round

    def __call__(self, part: Domain) -> Domain:
        return marked(part, self)


@dataclass(frozen=True, eq=False)
class LabelledEntries(Readout):
    """A constraint whose entries have names of the user's own, such as the items of bundles."""

    names: tuple[str, ...] = field(kw_only=True)


#: What it takes to build a domain again, where its rows do not say: see `changes`.
Origin: TypeAlias = "Network | Parametrised | Derivation | None"


@dataclass(frozen=True, eq=False)
class Region:
    """What a `Domain` is compiled to: its rows, the auctioneer's cost, and their maximiser.

    This is the value that the rest of the package works with. It comes from `region_of(domain)`.
    """

    #: Rows that still need a maximiser chosen for them, or a maximiser made for its own rows.
    source: ConeForm | Maximiser
    cost: Cost
    #: The network, if the domain is flow on a network and nothing else.
    network: Network | None
    origin: Origin

    @property
    def form(self) -> ConeForm:
        """The rows as they were written, without those that only define the cost."""
        return self.source if isinstance(self.source, ConeForm) else self.source.full_form

    @property
    def readouts(self) -> Mapping[str, Readout]:
        """How each named constraint's price is read. A closed form's rows are not written out."""
        return (self.source if isinstance(self.source, ConeForm) else self.source.form).named

    @cached_property
    def costless_maximiser(self) -> Maximiser:
        """It is chosen on first use, since a domain may be unbounded until it is intersected."""
        return choose_maximiser(self.source) if isinstance(self.source, ConeForm) else self.source

    @cached_property
    def maximiser(self) -> Maximiser:
        """It takes weights that are net of the cost per unit, and subtracts any other cost."""
        if self.cost.form is None:
            return self.costless_maximiser
        return choose_maximiser(self.cost.form, self.cost.terms)

    def suited_maximiser(self, highest: Floats, typical: Floats) -> Maximiser:
        """The maximiser with the cost's variables scaled for such weights. The last one is kept."""
        key, kept = np.append(highest, typical).tobytes(), vars(self).get("_suited")
        if kept is None or kept[0] != key:
            kept = vars(self)["_suited"] = key, with_cost_units(self.maximiser, highest, typical)
        maximiser: Maximiser = kept[1]
        return maximiser

    @property
    def is_indivisible(self) -> bool:
        source = self.cost.form or self.source
        if isinstance(source, ConeForm):
            return bool(source.integer.any())
        return isinstance(source, CatalogueRanking) and source.whole

    @property
    def is_only_a_cost(self) -> bool:
        source = self.source
        return isinstance(source, ConeForm) and not (
            len(source.b) or source.named or source.width > source.n or source.integer.any()
        )

    @property
    def polymatroid_rates(self) -> Floats | None:
        """The slots' rates, if this is the catalogue's position auction."""
        rows = self.source.rows if isinstance(self.source, CatalogueRanking) else None
        return rows.rates if rows and rows.has_slots else None


@prints_anywhere
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Domain:
    """The allocations a ≥ 0 of `n` bidders that satisfy some convex constraints.

    The constraints hold at every profile of bids, and each has a shadow price under its name. They
    must bound every allocation, or solving raises `UnboundedError`. `d1 & d2` intersects two
    domains, and `kkt_auction.domains` has the common ones.

    Parameters
    ----------
    n : int
        The number of bidders.
    constraints : callable
        Takes the cvxpy variable `a`, of shape (n,), and returns a dict of named constraints, or a
        list of them. It is called once, and may create variables of its own, whole ones too. An
        entry `cp.Minimize(expression)` is a cost to the auctioneer, and may use those variables.

    Attributes
    ----------
    n : int
        The number of bidders.

    Raises
    ------
    NotConvexError
        If a constraint or the cost does not follow cvxpy's rules for convexity.
    InputError
        If `constraints` is not a function that returns cvxpy constraints.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> import cvxpy as cp
    >>> domain = ka.Domain(2, lambda a: {"heat": cp.norm(a) <= 1})
    >>> ka.Problem([prior] * 2, domain).solve().run([4, 4]).allocation.round(3)
    array([0.707, 0.707])
    """

    n: int
    description: str
    _region: Region

    def __init__(self, n: int, constraints: Callable[[Any], Any]) -> None:
        n = as_count(n, "n, the number of bidders,")
        if not callable(constraints):
            raise InputError(
                'constraints must be a function of a, such as lambda a: {"supply": cp.sum(a) <= 1}.'
            )
        from kkt_auction.cones.compiler import written_domain

        vars(self).update(vars(_compiled(written_domain(n, constraints))))

    @staticmethod
    def linear(G: Any, b: ArrayLike | Mapping[Any, float]) -> Domain:
        """The domain G a ≤ b, whose rows are priced under the name "rows".

        Parameters
        ----------
        G : array_like, sparse matrix or DataFrame, shape (n_rows, n)
            It is kept as written. If it is dense, a `Fraction` in it is kept for `exact()`. The
            columns of a DataFrame, or of a dict of columns, go by the bidders' names.
        b : array_like of shape (n_rows,), dict or Series
            The bounds. Infinity is no bound. Labels go by those of the rows of G.

        Returns
        -------
        Domain

        Raises
        ------
        InputError
            If the shapes do not fit, G is empty or not finite, a bound is NaN or −∞, or the
            labels of b are not those of the rows.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> ka.Domain.linear([[1, 1, 0], [0, 1, 1]], [1, 1])
        <Domain of 3 bidders: 2 linear rows>
        """
        G, rows, bidders = _table(G)
        if sp.issparse(G) and G.ndim == 2:
            matrix = sp.csr_array(G, copy=True)
            matrix.data = as_floats(matrix.data, "G")
        else:
            matrix = as_floats(G, "G", ndim=2)
        b = _by_row(b, rows)
        bound = np.atleast_1d(as_floats(b, "b", finite=False))
        height, n = matrix.shape
        if bound.shape != (height,) or not height * n:
            raise InputError(
                f"G has shape {matrix.shape} and b has shape {bound.shape}. Give G a column for "
                "each bidder and at least one row, and b an entry for each row."
            )
        if np.isneginf(bound).any():
            raise InputError(f"b[{bound.argmin()}] is -inf, which nothing can meet. Raise it.")
        given = None if sp.issparse(G) else as_stated(G, matrix), as_stated(b, bound)
        form = linear_form(n, [("rows", matrix, bound)]).keeping_fractions("rows", *given)
        if rows is not None and rows.are_given:
            form = with_entry_names(form, "rows", rows.names)
        domain = built(form, counted(height, "linear row"))
        return domain if bidders is None else Labelled(bidders, rows)(domain)

    def __and__(self, other: Domain) -> Domain:
        """The allocations feasible in both, at both costs. A name used twice becomes `name_2`.

        Parameters
        ----------
        other : Domain
            Of the same bidders.

        Returns
        -------
        Domain

        Raises
        ------
        InputError
            If the numbers of bidders differ.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> (ka.domains.k_unit(3, 2) & ka.domains.knapsack([1, 2, 3], 4)).names
        ('supply', 'demand', 'capacity', 'demand_2')
        """
        if not isinstance(other, Domain):
            return NotImplemented
        if other.n != self.n:
            raise InputError(
                f"Cannot intersect a domain of {self.n} bidders with one of {other.n}. "
                "Build both for the same bidders."
            )
        # A long chain of intersections stays flat.
        ours, theirs, parts = self._region, other._region, [self]
        if isinstance(ours.origin, Derivation) and ours.origin.build is _intersection:
            parts = list(ours.origin.parts)
        remembering = partial(derived, _intersection, [*parts, other])
        cost = summed([ours.cost, theirs.cost], lambda: [ours.form, theirs.form])
        for kept, added, text in (
            (ours, theirs, self.description),
            (theirs, ours, other.description),
        ):
            if added.is_only_a_cost:  # so a closed form stays one
                network = kept.network if cost.form is None else None
                return remembering(built(kept.source, text, network, cost))
        description = f"{self.description} & {other.description}"
        return remembering(built(intersect(ours.form, theirs.form), description, cost=cost))

    def with_cost(self, cost: ArrayLike | Mapping[Any, float] | Callable[[Any], Any]) -> Domain:
        """The same allocations, at a further cost to the auctioneer. A negative one is a benefit.

        Parameters
        ----------
        cost : float, array_like of shape (n,), dict, Series or callable
            In money per unit: one number, or one for each bidder, in their order or by name. Or a
            function of the cvxpy variable `a` that returns a convex expression, such as
            `lambda a: cp.square(cp.sum(a))`.

        Returns
        -------
        Domain

        Raises
        ------
        NotConvexError
            If the expression is not convex by cvxpy's rules.
        InputError
            If the numbers have the wrong shape, or are not finite.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2).with_cost(2.5)).solve()
        >>> auction.revenue, auction.cost, auction.profit
        (1.75, 1.09375, 0.65625)
        """
        if callable(cost):
            from kkt_auction.cones.compiler import written_cost

            return self & _compiled(written_cost(self.n, cost), "")
        if cost is None:
            raise InputError("The cost is None. Give a number, a list or a function.")
        bidders, (cost, _) = labels_of(cost, "The cost"), without_labels(cost, "The cost")
        per_unit = as_floats(cost, "The cost")
        warn_if_not_kept(cost, per_unit, "The cost")
        if per_unit.shape not in ((), (self.n,)):
            found = f"shape {per_unit.shape}"
            if bidders is not None and per_unit.ndim == 1:
                found = counted(len(per_unit), "label")
            raise InputError(
                f"The cost has {found}. Give one number, or one for each of "
                f"the {counted(self.n, 'bidder')}, with 0 for no cost."
            )
        nothing = linear_form(self.n, [(None, sp.csr_array((0, self.n)), np.zeros(0))])
        return self & labelled(built(nothing, "", cost=Cost(np.full(self.n, per_unit))), bidders)

    def indivisible(self) -> Domain:
        """The same domain with whole allocations only.

        Returns
        -------
        Domain
            It has no shadow prices.
        """
        source, description = (
            self._region.source,
            f"{self.description.removesuffix(_WHOLE)}{_WHOLE}",
        )
        twin = sorting(source.rows, True) if isinstance(source, CatalogueRanking) else None
        cost = self._region.cost.on(ConeForm.with_whole_allocation)
        whole = built(twin or self._region.form.with_whole_allocation(), description, cost=cost)
        return derived(Domain.indivisible, [self], whole)

    def divisible(self) -> Domain:
        """The same domain with every integer and boolean variable free to take fractions.

        Returns
        -------
        Domain
        """
        if not self.is_indivisible:
            return self
        cost = self._region.cost.on(ConeForm.relaxed)
        if isinstance(source := self._region.source, CatalogueRanking):
            source = CatalogueRanking(source.rows)
        elif isinstance(source, ConeForm):
            source = source.relaxed()
        relaxed = built(source, self.description.removesuffix(_WHOLE), cost=cost)
        return derived(Domain.divisible, [self], relaxed)

    @property
    def is_indivisible(self) -> bool:
        """Whether some variable must be whole."""
        return self._region.is_indivisible

    @property
    def names(self) -> tuple[str, ...]:
        """The constraints' names, under which prices are reported, as a tuple of str."""
        return tuple(self._region.readouts)

    def __repr__(self) -> str:
        charged = ", at a cost" if self._region.cost else ""
        return f"<Domain of {self.n:,} bidders: {self.description}{charged}>"


def built(
    source: ConeForm | Maximiser,
    description: str,
    network: Network | None = None,
    cost: Cost | None = None,
    origin: Origin = None,
) -> Domain:
    """A domain from rows that need no compiling."""
    region = Region(source, Cost(np.zeros(source.n)) if cost is None else cost, network, origin)
    return _holding(region, description)


def _holding(region: Region, description: str) -> Domain:
    domain = object.__new__(Domain)
    vars(domain).update(n=region.source.n, description=description, _region=region)
    return domain


def region_of(domain: Domain) -> Region:
    """What the domain was compiled to. Only the package needs it, so the attribute is private."""
    return domain._region  # noqa: SLF001


def derived(build: Callable[..., Domain], parts: list[Domain], domain: Domain) -> Domain:
    """This domain, which remembers that it is `build(*parts)` if any part remembers its origin."""
    if all(region_of(part).origin is None for part in parts):
        return domain
    region = replace(region_of(domain), origin=Derivation(build, tuple(parts)))
    return _holding(region, domain.description)


def marked(part: Domain, build: Callable[[Domain], Domain]) -> Domain:
    """A copy of this domain which remembers `build`, for a `build` that changes no row."""
    return _holding(replace(region_of(part), origin=Derivation(build, (part,))), part.description)


def labelled(domain: Domain, bidders: Labels | None) -> Domain:
    """This domain, which keeps the labels of its data until it meets the bidders' names."""
    return domain if bidders is None else Labelled(bidders)(domain)


def with_entry_names(form: ConeForm, constraint: str, names: Sequence[str]) -> ConeForm:
    entries = LabelledEntries(**vars(form.named[constraint]), names=tuple(names))
    return replace(form, named=form.named | {constraint: entries})


def _table(G: Any) -> tuple[Any, Labels | None, Labels | None]:
    """The matrix, the labels of its rows, and those of its columns."""
    data, axes = without_labels(G, "G")
    if len(axes) == 2:
        return data, axes[0], axes[1]
    if not axes or not isinstance(G, Mapping):
        return data, None, None
    columns, by_column = without_labels(data, "G")
    as_floats(columns, "G", ndim=2)  # for its errors
    return list(zip(*columns, strict=True)), by_column[1] if by_column else None, axes[0]


def _by_row(given: Any, rows: Labels | None) -> Any:
    """The bounds in the order of the matrix's rows."""
    data, axes = without_labels(given, "b")
    if len(axes) != 1 or (labels := axes[0]) is None:
        return data
    if rows is None or not (labels.of_dict or rows.are_given):
        if labels.of_dict:
            raise InputError("b is a dict, but the rows of G have no labels. Give a list.")
        return data
    order = labels.order(rows.names, "row")
    entries = data if labels.of_dict else np.asarray(data)
    return data if order is None else [entries[k] for k in order]


def _intersection(*parts: Domain) -> Domain:
    return reduce(Domain.__and__, parts)


def _compiled(written: Written, description: str | None = None) -> Domain:
    from kkt_auction.cones.compiler import compile_written
    from kkt_auction.cones.parameters import parametrised

    form, cost = compile_written(written)
    description = ", ".join(form.named) if description is None else description
    return built(form, description, cost=cost, origin=parametrised(written))
