"""Summaries that only the command line and the web page need."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.arrays import Named
from kkt_auction.descriptions import labels
from kkt_auction.summary import Summary, Table, cell
from kkt_auction.tables import price_columns

if TYPE_CHECKING:
    from kkt_auction.checks.price_ranges import PriceRange
    from kkt_auction.integrality import Integrality
    from kkt_auction.outcomes import Outcome


def prices_summary(outcome: Outcome, ranges: Named[PriceRange] | None) -> Summary:
    """The constraints that have a price at one profile, and on a linear domain their ranges."""
    maximiser = outcome.problem.domain.maximiser
    known, columns = labels(outcome.problem), price_columns(outcome.prices, 1, 0)
    prices = {known.get(name, name): column[0] for name, column in columns.items()}
    header, notes = ["constraint", "price"], []
    if ranges is None:
        floor = maximiser.tolerance * max(map(abs, prices.values()))
        rows: list[list[object]] = [[name, p] for name, p in prices.items() if abs(p) > floor]
    else:
        low, high = (
            np.concatenate([getattr(r, end).ravel() for r in ranges.values()])
            for end in ("low", "high")
        )
        rows = [
            [name, price, "unique" if least == most else f"{cell(least)} to {cell(most)}"]
            for (name, price), least, most in zip(prices.items(), low, high, strict=True)
            if least or most
        ]
        header.append("over all optimal duals")
    if len(rows) < len(prices):
        notes.append(f"Not listed, with price 0: {len(prices) - len(rows):,} of {len(prices):,}.")
    return Summary("Binding constraints", tables=[Table(header, rows)] if rows else [], notes=notes)


def integrality_summary(verdicts: Integrality) -> Summary:
    labels = {
        "totally unimodular": verdicts.tu,
        "totally dual integral": verdicts.tdi,
        "integral": verdicts.integral,
    }
    return Summary(
        "Integrality", [(label, str(v)) for label, v in labels.items()], notes=[verdicts.system]
    )
