"""The paper's ascending buy-in procedure, for study. It is feasible, but not always optimal.

While some edge is asked for more than it has, take the one with the most competition, raise its
price until the poorest bidder on it has spent its weight, and let that bidder drop out. Those who
remain win in full; those who dropped out, the last first, take what is left.

We charge each raise rather than the edge's full price, and give a dropped bidder the least that
is left along its full path. A price, once raised, never falls, which is why the optimum can be
missed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kkt_auction.domains.binding import bidder_labels, for_bidders
from kkt_auction.domains.domain import region_of
from kkt_auction.networks.tree import TreeNetwork
from kkt_auction.studies.path_prices import network_of
from kkt_auction.support.arrays import Floats, Immutable, as_floats
from kkt_auction.support.errors import InputError
from kkt_auction.support.labels import labels_of, without_labels
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import SOLVER_ZERO, TIE

if TYPE_CHECKING:
    from kkt_auction.domains import Domain


@dataclass(frozen=True)
class Round:
    """One round of a `BuyIn`.

    Attributes
    ----------
    edge : int
        The number of the edge whose price rose.
    buy_in : float
        By how much its η rose, in money. That is the price of its whole capacity.
    dropped : tuple of int
        The bidders who then had nothing left.
    """

    edge: int
    buy_in: float
    dropped: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class BuyIn(Immutable, Summarised):
    """The result of `buy_in`.

    Attributes
    ----------
    allocation : ndarray, shape (n,)
        Each bidder's share of its request.
    rounds : tuple of Round
        In order.
    value : float
        The sum of weights times shares, net of any cost, in money.
    optimum : float
        The most that `value` could be on the domain.
    """

    allocation: Floats
    rounds: tuple[Round, ...]
    value: float
    optimum: float

    @property
    def optimal(self) -> bool:
        """Whether `value` reaches `optimum`, but for rounding."""
        return self.value >= self.optimum * (1 - SOLVER_ZERO)

    @property
    def shortfall(self) -> float:
        """`optimum` less `value`, in money. It is 0 if the allocation is `optimal`."""
        return 0.0 if self.optimal else self.optimum - self.value

    def _summary(self) -> Summary:
        rows = [(r.edge, r.buy_in, ", ".join(map(str, r.dropped))) for r in self.rounds]
        verdict = "optimal" if self.optimal else f"short of the optimum by {self.shortfall:.6g}"
        return Summary(
            f"Ascending buy-in: {verdict}",
            facts=[("value", self.value), ("optimum", self.optimum)],
            tables=[Table(("edge", "buy-in", "bidders who drop out"), rows)],
        )


def buy_in(domain: Domain, weights: ArrayLike | Mapping[Any, float]) -> BuyIn:
    """Run the paper's ascending buy-in procedure. It is feasible, but not always optimal.

    While some edge is asked for more than it has, its price rises until a bidder drops out. It is
    for study, and no auction uses it.

    Parameters
    ----------
    domain : Domain
        A flow domain on a forest, as from `tree_flow`. Its cost, if it has one, is taken off the
        weights.
    weights : array_like of shape (n,), dict or Series
        What each whole request is worth, in money, such as `outcome.weights`. Labels go by those
        of the requests.

    Returns
    -------
    BuyIn

    Raises
    ------
    InputError
        If the domain is not flow on a forest, requests cross an edge in opposite directions,
        "demand" was loosened, or there is not one weight for each request.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> pipe = ka.domains.tree_flow([("well", "town", 3)], [("well", "town", 2)] * 2)
    >>> found = ka.buy_in(pipe, [5, 3])
    >>> found.allocation, found.optimal
    (array([1. , 0.5]), True)
    """
    labels, (weights, _) = labels_of(weights, "weights"), without_labels(weights, "weights")
    given = as_floats(weights, "weights", ndim=1, finite=False)
    if own := next((own for own in bidder_labels(domain) if own.are_given), None):
        domain = for_bidders(domain, own.names)
        given = (
            given if labels is None or (order := labels.order(own.names)) is None else given[order]
        )
    elif labels is not None and labels.of_dict:
        raise InputError("The weights are a dict, but the requests have no names. Give a list.")
    network = network_of(region_of(domain), domain.description)
    if not isinstance(network, TreeNetwork):
        raise InputError(
            "The buy-in procedure needs one path for each request, and this network has a cycle. "
            "Run the optimal auction instead."
        )
    if len(given) != domain.n or np.isposinf(given).any():
        raise InputError(f"Give one finite weight for each of the {domain.n} requests.")
    if network.has_counterflow:
        raise InputError(
            "The buy-in procedure has no rule for opposite flows, and some requests here cross "
            "an edge in opposite directions. Use Problem.solve()."
        )
    if (network.shares != 1).any():
        raise InputError('The buy-in procedure sells whole requests. Leave "demand" as it was.')
    given = given - region_of(domain).cost.per_unit
    backwards = network.paths.sum(axis=1) < 0
    capacities = np.where(backwards, network.reverse_capacities, network.capacities)
    loads, closed = abs(network.paths).toarray() * network.demands, capacities == 0
    usage = loads / np.where(closed, np.inf, capacities)[:, None]  # d_i / c_e
    values = np.maximum(given, 0)
    remaining, active = values.copy(), given >= 0
    rounds: list[Round] = []
    blocked = loads[closed].any(axis=0)
    for edge in np.flatnonzero(closed).tolist():  # any price clears it, and η is 0 times that
        if len(dropped := np.flatnonzero(active & (loads[edge] > 0))):
            active[dropped] = False
            rounds.append(Round(edge, 0.0, tuple(dropped.tolist())))
    while (competition := usage @ active).max() > 1 + TIE:
        edge = int(np.argmax(competition))
        rivals = np.flatnonzero(active & (usage[edge] > 0))
        raised = float((remaining[rivals] / usage[edge, rivals]).min())
        remaining[rivals] -= raised * usage[edge, rivals]
        dropped = rivals[remaining[rivals] <= TIE * values[rivals]]
        active[dropped] = False
        rounds.append(Round(edge, raised, tuple(dropped.tolist())))

    allocation = active.astype(float)
    left = 1 - usage @ allocation
    for bidder in (
        bidder for past in reversed(rounds) for bidder in past.dropped if not blocked[bidder]
    ):
        path = usage[:, bidder] > 0
        room = np.where(left[path] > TIE, left[path], 0) / usage[path, bidder]
        allocation[bidder] = min(1, room.min())
        left -= allocation[bidder] * usage[:, bidder]
    best = region_of(domain).maximiser.allocate(np.where(given >= 0, values, -1)[None])[0]
    return BuyIn(allocation, tuple(rounds), float(values @ allocation), float(values @ best))
