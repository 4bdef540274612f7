"""A flow auction's outcome, explained by its edge prices and complementary slackness.

A bidder's weight is its ironed virtual value; the frames' column for it is `budget`, as in the
paper. Its path costs its demand times the prices of the edges along it. It wins in full if the
weight is above that cost, and nothing if it is below.
The weight is net of what serving the bidder costs the auctioneer. A seller's is negative, so it
wins only where its flow relieves congested edges, or is of benefit to the auctioneer.

For a pooled good, an edge's price is the difference of the potentials at its ends, so all paths
cost the same. A request that sends its own good pays for the cheapest, and uses no dearer one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.mechanism.running import Awards
from kkt_auction.networks.graph import Network
from kkt_auction.networks.paths import cheapest_path_prices, potential_differences
from kkt_auction.support.arrays import Bools, Floats, Named
from kkt_auction.support.errors import InputError, advice
from kkt_auction.support.money import fact, worded
from kkt_auction.support.rendering import Summary, Table
from kkt_auction.support.tolerances import SOLVER_ZERO, SUM_ERROR

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.domains.domain import Region

_SELLERS_WORDS = {
    "bidder": "seller",
    "bid": "ask",
    "budget": "ironed_virtual_cost",
    "path_price": "path_earns",
    "payment": "is_paid",
}
_NET = "Each budget is the ironed virtual value less the auctioneer's cost of the whole request."
_SELLING = "A seller wins in full if its path earns more than its ironed virtual cost{}."
_IDLE = "An idle one-way edge has a negative price where flow would gain by going against it."


def flow_summary(bidders: pd.DataFrame, edges: pd.DataFrame) -> Summary:
    congested = edges["congested"]
    full = edges[congested | (edges["price"] != 0)].drop(columns="congested")
    full = full.iloc[np.argsort(-np.abs(full["eta"].to_numpy()), kind="stable")]
    if edges.duplicated(["tail", "head"]).any():  # only its number tells a parallel edge apart
        full = full.reset_index()
    buyers, sellers = _sides(bidders)
    money, notes, has_cost = [], [], "cost" in bidders
    flows = [
        (label, float(amounts.sum()))
        for side, won, wanted in ((buyers, "sold", "requested"), (sellers, "bought", "offered"))
        for label, amounts in (
            (f"flow {won}", side["demand"] * side["share"]),
            (f"flow {wanted}", side["demand"]),
        )
        if len(side)
    ]
    if len(buyers):
        label = "paid by buyers" if len(sellers) else "payments"
        money.append((label, float(buyers["payment"].sum())))
        notes += [_NET] if has_cost else []
    if len(sellers):
        money.append(("paid to sellers", float(sellers["is_paid"].sum())))
        gains = "benefit" in sellers
        ours = "less the auctioneer's benefit" if gains else "plus the auctioneer's cost"
        notes.append(_SELLING.format(f" {ours}" if has_cost else ""))
    if has_cost:
        money.append(fact("cost", float(bidders["cost"] @ bidders["share"])))
    notes += [_IDLE] if (~congested & (edges["load"] == 0) & (edges["price"] < 0)).any() else []
    return Summary(
        "Flow auction outcome",
        facts=[
            *flows,
            *money,
            (
                "congested edges",
                f"{edges.index[congested].nunique():,} of {edges.index.nunique():,}",
            ),
        ],
        tables=[Table.of(frame) for frame in (buyers, sellers, full) if len(frame)],
        notes=notes,
    )


def _sides(bidders: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The buyers' rows and the sellers', each in its own signs and words."""
    rows = bidders.reset_index()
    selling = rows.pop("seller") if "seller" in rows else np.zeros(len(rows), bool)
    buyers, sellers = rows[~selling], rows[selling].copy()
    if "cost" in rows:  # shown apart, since a benefit could make the net amount negative
        sellers["budget"] += sellers["cost"]
    sellers[["budget", "path_price", "payment"]] *= -1
    sellers = sellers.rename(columns=_SELLERS_WORDS)
    if "cost" in rows:
        buyers, sellers = (_with_worded_cost(side) for side in (buyers, sellers))
    return buyers, sellers


def _with_worded_cost(rows: pd.DataFrame) -> pd.DataFrame:
    label, sign = worded("cost", rows["cost"])
    return rows.assign(cost=sign * rows["cost"]).rename(columns={"cost": label})


def in_market(bidders: pd.DataFrame, selling: Bools, per_unit: Floats) -> pd.DataFrame:
    """Add the columns `seller` and `cost` to the frame `bidders`, where there are any such."""
    bidders = bidders.copy()
    if per_unit.any():
        bidders.insert(list(bidders).index("budget"), "cost", per_unit)
    return bidders.assign(seller=selling) if selling.any() else bidders


def network_of(region: Region, description: str) -> Network:
    if region.network is None:
        kinked = "" if region.cost.form is None else ", at a cost that is not simply per unit"
        raise InputError(
            "This needs a domain made by tree_flow, network_flow or multicommodity_flow alone, "
            f"and this one is {description}{kinked}. "
            + advice(
                python="Read the outcome's prices instead.",
                command_line="Use `kkt-auction duals` for its prices instead.",
            )
        )
    return region.network


def path_prices(
    network: Network,
    names: Sequence[str],
    bids: Floats,
    outcome: Awards,
    prices: Named[Floats],
    flow: Floats,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frames `bidders` and `edges`.

    `bidders`: source, sink, demand, bid, budget, path_price, share, payment. With sellers there is
    also `seller`; a seller's bid is its ask, and its payment is negative. With a cost there is
    `cost`, that of the entire request, which has been taken off the budget.
    `edges`: tail, head, load, capacity, price, eta, congested. Load and price are negative against
    the edge's direction, and the capacity is the one in the load's direction. `price` is per unit
    of flow; `eta`, price times capacity, is the paper's η divided by the profile's probability.
    An edge of capacity 0 is congested if it has a price.
    In multi-commodity flow nothing is negative: after the edges, each two-way edge has a second
    row for the way back. The index is the edge's number.
    """
    import pandas as pd

    along, against = prices["capacity"], prices["reverse_capacity"]
    load: Floats
    price: Floats
    capacity: Floats
    if network.pooled:
        numbers, ends = np.arange(len(network.edges)), network.edge_ends
        load, price = flow, along - against
        # Without a load, only the price shows that flow presses against a closed direction.
        back = (load < 0) | ((load == 0) & (price < 0) & network.two_way)
        capacity = np.where(back, network.reverse_capacities, network.capacities)
        pressed = (load != 0) | back | (price > 0)
        per_unit = potential_differences(network, price)
    else:
        arcs = network.arcs
        numbers, ends, price = arcs.edges, arcs.ends, arcs.pick(along, against)
        load = np.maximum(flow[:, numbers] * arcs.signs, 0).sum(axis=0)
        capacity = arcs.pick(network.capacities, network.reverse_capacities)
        pressed = (load != 0) | (price > 0)
        per_unit = cheapest_path_prices(network, along, against)
    bidders = pd.DataFrame(network.requests, index=pd.Index(names, name="bidder")).assign(
        bid=bids,
        budget=outcome.weights,
        path_price=network.demands * per_unit,
        share=outcome.allocation,
        payment=outcome.payments,
    )
    pairs = [(network.nodes[tail], network.nodes[head]) for tail, head in ends.T]
    edges = pd.DataFrame(pairs, pd.Index(numbers, name="edge"), ["tail", "head"]).assign(
        load=load,
        capacity=capacity,
        price=price,
        eta=price * np.where(price * load > 0, capacity, 0) + 0.0,
        congested=pressed
        & (np.abs(load) + SUM_ERROR * np.abs(load).max() >= capacity * (1 - SOLVER_ZERO)),
    )
    return bidders, edges
