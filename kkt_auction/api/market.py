"""Who takes part in an auction and on which domain: all that is needed to label its results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kkt_auction.bidders.caps import CAPS
from kkt_auction.domains.domain import Domain, Region, region_of
from kkt_auction.support.arrays import Bools, Ints, counted
from kkt_auction.support.plain_text import verbatim


@dataclass(frozen=True, eq=False)
class Market:
    """The bidders' names, which of them sell, and the domain in their order. It has no priors."""

    names: tuple[str, ...]
    selling: Bools
    domain: Domain

    @property
    def region(self) -> Region:
        return region_of(self.domain)

    @property
    def sides(self) -> list[Ints]:
        """The indices of the buyers and then those of the sellers, leaving out an empty side."""
        return [np.flatnonzero(side) for side in (~self.selling, self.selling) if side.any()]

    @property
    def head_count(self) -> str:
        """Words such as "3 bidders", or "2 buyers and 1 seller"."""
        buyers, sellers = len(self.names) - int(self.selling.sum()), int(self.selling.sum())
        if not sellers:
            return counted(buyers, "bidder")
        return f"{counted(buyers, 'buyer')} and " * bool(buyers) + counted(sellers, "seller")

    @verbatim()
    def labels(self) -> dict[str, str]:
        """For each entry of a constraint that belongs to an edge or a bidder, a label that says so.

        For example, "capacity[3]" maps to "capacity[3] (hub → city)".
        """
        network, shapes = self.region.network, self.region.readouts
        owners: dict[str, Sequence[object]] = {n: self.names for n in CAPS if n not in shapes}
        for name in ("demand", "offer"):
            if name in shapes and shapes[name].shape == (len(self.names),):
                owners[name] = self.names
        if network is not None:
            owners |= {"capacity": network.edges, "reverse_capacity": network.edges}
        return {
            f"{name}[{j}]": f"{name}[{j}] ({owner})"
            for name in owners
            for j, owner in enumerate(owners[name])
        }
