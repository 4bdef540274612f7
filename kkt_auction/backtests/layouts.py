"""Logs as people keep them: a row of units, and a sale's facts on its first row only."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kkt_auction.io.data_files import DataTable
from kkt_auction.io.decoding import Covered
from kkt_auction.io.layout import is_data
from kkt_auction.io.numbers import DASHES, is_missing

_UNNAMED = 0.1  # names are filled down only if more than this share of the rows has none


def without_units(table: DataTable, naming: Sequence[str], amounts: Sequence[str]) -> DataTable:
    """Drop the first row of a log if it states units, such as "EUR", and is not a sale.

    Such a row has words or dashes in the columns of `amounts`, and no sale's name in those of
    `naming`.
    """
    if len(table) < 2:
        return table
    columns = [table.cells(column) for column in amounts]
    names = [table.cells(column) for column in naming]
    units = [cells[0] for cells in columns if cells[0]]
    words = [cell for cell in units if not DASHES.fullmatch(cell)]
    named = [cells for cells in names if cells[0] and not DASHES.fullmatch(cells[0])]
    is_sale = any(is_data(cells[0]) or cells[0] in cells[1:] for cells in named)
    if not units or is_sale or any(is_data(word) or is_missing(word) for word in words):
        return table
    # Dashes alone may also be a sale without bids: one with a name, or in a log of unnamed sales
    # that writes its other empty bids so.
    if not words and any(cells[0][0] not in "([" for cells in named):
        return table
    if not words and not naming and any(set(units) & set(cells[1:]) for cells in columns):
        return table
    return table.with_rows(first=1)


def filled_down(table: DataTable, naming: Sequence[str], others: Sequence[str]) -> DataTable:
    """Copy each sale's name and facts from its first row to its other rows, where those are empty.

    `naming` are the columns that name the sale, and `others` those that may hold its facts.
    """
    columns = {column: table.cells(column) for column in dict.fromkeys([*naming, *others])}
    if all(map(all, columns.values())) or not naming:
        return table
    together = _named_once([columns[column] for column in naming])
    changed = {
        column: _from_above(cells, column in naming and (together or _named_once([cells])))
        for column, cells in columns.items()
    }

    keys = list(zip(*(changed[column] for column in naming), strict=True))
    later = np.array([False, *(a == b and all(a) for a, b in zip(keys[1:], keys, strict=False))])
    for column in (column for column in others if column not in naming):
        cells = changed[column]
        if later.any() and not any(
            cell for cell, is_later in zip(columns[column], later, strict=True) if is_later
        ):
            for row in np.flatnonzero(later).tolist():
                cells[row] = cells[row - 1]
    return table.with_rows(changed=changed)


def _named_once(columns: Sequence[Sequence[str]]) -> bool:
    """Do names stand on first rows only? Then many rows have none, and no name comes twice."""
    starts = np.any([list(map(bool, cells)) for cells in columns], axis=0)
    keys = zip(*(_from_above(cells, everywhere=True) for cells in columns), strict=True)
    named = [key for key, start in zip(keys, starts, strict=True) if start]
    enough = starts[0] and all(named[0]) and starts.mean() < 1 - _UNNAMED
    return bool(enough and len(set(named)) == len(named))


def _from_above(cells: Sequence[str], everywhere: bool) -> list[str]:
    """Fill cells from the one above: those under a merged cell, or `everywhere` all empty ones."""
    filled = list(cells)
    for row in range(1, len(filled)):
        if not filled[row] and filled[row - 1] and (everywhere or isinstance(filled[row], Covered)):
            filled[row] = filled[row - 1]
    return filled
