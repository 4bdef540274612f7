"""Common domains. In each of them a ≤ 1; the docstrings name the prices."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.domains.domain import Domain, built, labelled, with_entry_names
from kkt_auction.solvers.catalogue import CatalogueRanking, PublicProject, RankedRows
from kkt_auction.support.arrays import Floats, Sparse, as_count, as_floats, counted
from kkt_auction.support.errors import InfeasibleError, InputError, warn
from kkt_auction.support.labels import labels_of, name_of, records, without_labels
from kkt_auction.support.rationals import as_stated, warn_if_not_kept
from kkt_auction.support.tolerances import CANCELLED


def single_item(n: int) -> Domain:
    """One item, which at most one bidder wins.

    Parameters
    ----------
    n : int
        The number of bidders.

    Returns
    -------
    Domain
        With the constraint "supply", Σa ≤ 1. Its price is the highest weight, or 0 if that is more.

    Raises
    ------
    InputError
        If `n` is not a positive integer.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> ka.Problem([prior] * 2, ka.domains.single_item(2)).solve().run([3, 4]).allocation
    array([0., 1.])
    """
    return _ranking(RankedRows(as_count(n, "n"), "supply", np.array(1.0)), "one item")


def k_unit(n: int, units: float) -> Domain:
    """Identical units, of which each bidder wants at most one.

    Parameters
    ----------
    n : int
        The number of bidders.
    units : float
        How many there are. It need not be whole.

    Returns
    -------
    Domain
        With the constraints "supply", Σa ≤ units, and "demand", a ≤ 1.

    Raises
    ------
    InputError
        If `n` is not a positive integer, or `units` is negative.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> ka.Problem([prior] * 3, ka.domains.k_unit(3, 2)).solve().run([4, 3, 4]).allocation
    array([1., 0., 1.])
    """
    units = float(_amounts(units, "units", ndim=0))
    return _ranking(
        RankedRows(as_count(n, "n"), "supply", np.array(units), "demand"), _units_text(units)
    )


def digital_good(n: int) -> Domain:
    """A good in unlimited supply, of which each bidder wants one copy.

    Parameters
    ----------
    n : int
        The number of bidders.

    Returns
    -------
    Domain
        With the constraint "demand", a ≤ 1.

    Raises
    ------
    InputError
        If `n` is not a positive integer.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> ka.Problem([prior] * 3, ka.domains.digital_good(3)).solve().run([4, 3, 1]).allocation
    array([1., 1., 0.])
    """
    return _ranking(
        RankedRows(as_count(n, "n"), None, np.array(np.inf), "demand"), "a digital good"
    )


def tender(n: int, units: float = 1) -> Domain:
    """Exactly `units` change hands, however bad the bids. With `Costs`, a required purchase.

    Parameters
    ----------
    n : int
        The number of bidders.
    units : float, default 1
        How many are needed. Each bidder trades at most one.

    Returns
    -------
    Domain
        With the constraints "need", Σa = units, and "offer", a ≤ 1.

    Raises
    ------
    InfeasibleError
        If `units` is above `n`.
    InputError
        If `n` is not a positive integer, or `units` is negative.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> seller = ka.Costs([1, 2, 3], [0.5, 0.25, 0.25])
    >>> ka.Problem([seller] * 3, ka.domains.tender(3, 2)).solve().run([3, 1, 2]).allocation
    array([0., 1., 1.])
    """
    n, units = as_count(n, "n"), float(_amounts(units, "units", ndim=0))
    if units > n:
        raise InfeasibleError(
            f"{units:g} units are needed from {counted(n, 'bidder')} with one each. "
            "Ask for fewer, or add bidders."
        )
    rows = RankedRows(n, "need", np.array(units), "offer", required=True)
    return _ranking(rows, f"a tender for {_units_text(units)}")


def position(n: int, rates: ArrayLike) -> Domain:
    """Slots with the given click rates, at most one per bidder. An allocation is a rate.

    Parameters
    ----------
    n : int
        The number of bidders.
    rates : array_like, shape (n_slots,)
        In any order. Values are per unit of rate.

    Returns
    -------
    Domain
        With the constraint "slots". Its entry k − 1 says that the k largest allocations sum to at
        most the k best rates. The last entry bounds the sum of all allocations.

    Raises
    ------
    InputError
        If `n` is not a positive integer, or `rates` is empty or has a negative entry.

    Warns
    -----
    AuctionWarning
        If a rate is above 1. Since a ≤ 1, its excess passes to the following bidders.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> slots = ka.domains.position(3, [1, 0.5])
    >>> ka.Problem([prior] * 3, slots).solve().run([3, 4, 1]).allocation
    array([0.5, 1. , 0. ])
    """
    n = as_count(n, "n")
    slots = np.sort(_amounts(rates, "rates", ndim=1))[::-1][:n]
    if slots[0] > 1:
        warn(
            f"A rate of {slots[0]:g} is above the limit a ≤ 1, so its excess passes to the "
            "following bidders. To sell clicks per slot, divide the rates by the largest."
        )
        totals = np.minimum(np.cumsum(np.pad(slots, (0, n - len(slots)))), np.arange(1, n + 1))
        whole = np.round(totals)  # 1.1 + … + 1.1 must be whole if it is meant to be
        totals = np.where(np.isclose(totals, whole, rtol=CANCELLED, atol=0), whole, totals)
        slots = np.trim_zeros(np.minimum.accumulate(np.diff(totals, prepend=0)), "b")
    return _ranking(RankedRows(n, "slots", slots), counted(len(slots), "position"))


def knapsack(sizes: ArrayLike | Mapping[Any, float], capacity: float) -> Domain:
    """One capacity, of which each bidder needs its own amount. Each wins a share of that.

    Parameters
    ----------
    sizes : array_like of shape (n,), dict or Series
        What each bidder needs, in their order or by name. Its value is for all of it.
    capacity : float
        In the unit of the sizes.

    Returns
    -------
    Domain
        With the constraints "capacity", Σ sizes·a ≤ capacity, and "demand", a ≤ 1. For all or
        nothing, take its `indivisible()`.

    Raises
    ------
    InputError
        If `sizes` is empty, or a number is negative or not finite.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> hold = ka.domains.knapsack([2, 4], 4)
    >>> ka.Problem([prior] * 2, hold).solve().run([4, 4]).allocation
    array([1. , 0.5])
    """
    bidders, (sizes, _) = labels_of(sizes, "sizes"), without_labels(sizes, "sizes")
    row, bound = (
        _amounts(sizes, "sizes", 1, kept=True),
        _amounts(capacity, "capacity", 0, kept=True),
    )
    given = as_stated(sizes, row), as_stated(capacity, bound)
    form = _up_to_one("capacity", row[None], float(bound)).keeping_fractions("capacity", *given)
    return labelled(built(form, f"a knapsack of {bound:g}"), bidders)


def bundles(bundles: Iterable[Iterable[Hashable]] | Mapping[Any, Iterable[Hashable]]) -> Domain:
    """Each bidder wants all the items on its list, and there is one of each item.

    Parameters
    ----------
    bundles : list of lists, or dict or Series of lists
        Each bidder's items, in the bidders' order or by name. An item may be anything hashable.

    Returns
    -------
    Domain
        With the constraints "items", one entry per item in order of first mention, and "demand", a
        ≤ 1. Shares may be fractions, unless you take its `indivisible()`.

    Raises
    ------
    InputError
        If a bundle is a string or no list, or all are empty.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> lots = ka.domains.bundles([["a", "b"], ["a"], ["b"]])
    >>> ka.Problem([prior] * 3, lots).solve().run([4, 4, 3]).allocation
    array([0., 1., 1.])
    """
    advice = 'Give each bidder a list of items, as in [["a", "b"], ["b"]].'
    given, bidders = records(bundles, "The bundles")
    try:
        lists = list(given)
        wanted = [dict.fromkeys(bundle) for bundle in lists]
    except TypeError as error:
        raise InputError(f"The bundles cannot be read: {error}. {advice}") from None
    if not any(wanted) or any(isinstance(bundle, str) for bundle in lists):
        raise InputError(f"The bundles must be lists of items. {advice}")
    items: dict[Hashable, int] = {}
    coordinates = [
        (items.setdefault(item, len(items)), bidder)
        for bidder, bundle in enumerate(wanted)
        for item in bundle
    ]
    G = sp.csr_array(
        (np.ones(len(coordinates)), np.transpose(coordinates)), (len(items), len(wanted))
    )
    form = _up_to_one("items", G, np.ones(len(items)))
    form = with_entry_names(form, "items", [name_of(item) for item in items])
    return labelled(built(form, f"bundles of {counted(len(items), 'item')}"), bidders)


def public_project(n: int) -> Domain:
    """A project that serves everyone alike, or nobody.

    Parameters
    ----------
    n : int
        The number of bidders.

    Returns
    -------
    Domain
        With the constraints "shared", whose entry i is a_{i+1} = a_i, and "demand", a ≤ 1.

    Raises
    ------
    InputError
        If `n` is not a positive integer.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> ka.Problem([prior] * 2, ka.domains.public_project(2)).solve().run([4, 1]).allocation
    array([1., 1.])
    """
    return built(PublicProject(as_count(n, "n")), "a public project")


def _ranking(rows: RankedRows, description: str) -> Domain:
    return built(CatalogueRanking(rows), description)


def _up_to_one(name: str, G: Sparse, bound: Floats | float) -> ConeForm:
    n = G.shape[1]
    return linear_form(n, [(name, G, bound), ("demand", sp.eye_array(n), np.ones(n))])


def _amounts(data: Any, what: str, ndim: int, kept: bool = False) -> Floats:
    amounts = as_floats(data, what, ndim)
    if not kept:
        warn_if_not_kept(data, amounts, what)
    if not amounts.size:
        raise InputError(f"{what} is empty. Give at least one.")
    if amounts.min() < 0:
        raise InputError(f"{what} cannot be negative; got {amounts.min():g}.")
    return amounts


def _units_text(units: float) -> str:
    return f"{units:g} unit{'' if units == 1 else 's'}"
