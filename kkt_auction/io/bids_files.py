"""Read a file of bids, which has either a column or a row for each bidder."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from kkt_auction.io.data_files import DataTable, read_rows, table_of
from kkt_auction.io.decoding import Covered, quoted, visible
from kkt_auction.io.documents import without_formula
from kkt_auction.io.layout import TOP_ROWS, RawTable, is_data, name_key, named_header
from kkt_auction.io.numbers import is_missing
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, suggestion, warn

_WHO = re.compile(
    r"(bidder|seller|buyer|supplier|vendor|participant|advertiser|firm|company|project)s?"
    r"(name|id)?|names?|id"
)
#: The headers of a column of bids. Those of the first kind are preferred. A unit may follow.
_AMOUNTS = [
    re.compile(rf"({words})([(\[].*|eur|usd|gbp|chf|€|\$|£)?")
    for words in ("(bid|ask|asking)(s|price|amount)?", "offer|price|cost|value|amount")
]
_ROW_LABELS = re.compile(r"|(profile|round|auction|lot|sale|query|row)?(id)?|date|time|year")
_ABSTAIN = "To leave out bidders who did not bid, use --missing abstain."

Finder = Callable[[str], int | None]


def read_bids(
    path: Path,
    names: Sequence[str],
    abstain: bool,
    columns: tuple[str | None, str | None],
    options: Mapping[str, Any],
) -> Floats:
    """Read bids in the order of `names`, with NaN for those who are absent if they may `abstain`.

    A file with a row for each bidder gives shape (n,), and one with a column for each gives
    (profiles, n). `columns` has the headers of the bidders' names and of their bids, where the user
    gave them. `options` are those of `read_table`.
    """
    reading = {key: value for key, value in options.items() if key != "where"}
    given, find = [column for column in columns if column], _finder(names)

    def table(raw: RawTable, headers: Sequence[str]) -> DataTable:
        found = table_of(raw, headers, options["decimal"], lambda cell: find(cell) is not None)
        return found.where(options["where"]) if options["where"] else found

    try:
        raw = read_rows(path, given or names, **reading)
    except InputError:
        raw = read_rows(path, (), **reading)
    if headers := given or _headers_by_bidder(raw, names):
        return _from_rows(table(raw, headers), names, abstain, columns)
    if named_header(raw.rows, names) is not None and len(names) > 1:
        return _from_columns(table(raw, names), names, abstain, ())
    try:
        return _from_columns(table(raw, names), names, abstain, ())
    except InputError as error:
        try:
            found = table(read_rows(path, (), **reading), ())
        except InputError:
            raise error from None
        if any(map(found.has, names)) and not abstain and not all(map(found.has, names)):
            raise InputError(f"{error} {_ABSTAIN}") from None
        if any(map(found.has, names)):
            return _from_columns(found, names, abstain, list(options["where"] or ()))
        cells = (cell for k in range(found.width) for cell in found.cells(k)[:TOP_ROWS])
        if any(find(cell) is not None and not is_data(cell) for cell in cells):
            return _from_rows(found, names, abstain, columns)
        if found.header:
            raise InputError(
                f"{error} For a file with a row for each bidder, use --bidder-column."
            ) from None
    return _by_position(found, names, abstain, path)


def _headers_by_bidder(raw: RawTable, names: Sequence[str]) -> list[str]:
    """Return the cells of a header such as `bidder,ask`, or nothing if the file has none."""
    keys = set(map(name_key, names))
    for row in raw.rows[:TOP_ROWS]:
        own = [name_key(cell) for cell in row]
        if keys <= set(own):  # this is the header of a column for each bidder
            break
        who = [cell for cell, key in zip(row, own, strict=True) if _WHO.fullmatch(key)]
        amounts = [cell for cell in row if any(p.fullmatch(name_key(cell)) for p in _AMOUNTS)]
        if who and amounts and keys.isdisjoint(own):
            return [who[0], amounts[0]]
    return []


def _finder(names: Sequence[str]) -> Finder:
    """Return a function that gives the index of the bidder whom a cell names, or None.

    An exact match wins. Otherwise case, spacing and the spelling of a number are ignored, as long
    as only one bidder fits.
    """

    def loose(text: str) -> str | Decimal:
        plain = re.sub(r"[\s_]+", " ", visible(text)).strip().casefold()
        return Decimal(plain) if re.fullmatch(r"\d+(\.0*)?", plain) else plain

    exact = {spell(name): i for spell in (without_formula, str) for i, name in enumerate(names)}
    alike: dict[str | Decimal, int | None] = {}
    for i, key in enumerate(map(loose, names)):
        alike[key] = None if key in alike else i
    return lambda cell: exact[cell] if cell in exact else alike.get(loose(cell))


def _from_rows(
    table: DataTable, names: Sequence[str], abstain: bool, columns: tuple[str | None, str | None]
) -> Floats:
    find = _finder(names)
    who = table.position(columns[0]) if columns[0] else _column_of_names(table, find)
    amounts = table.position(columns[1]) if columns[1] else _column_of_bids(table, who)
    rows: dict[int, int] = {}
    for row, cell in enumerate(table.text(who, dates=True)):
        if (bidder := find(cell)) is None:
            raise InputError(
                f"{table.location(row, who)}: there is no bidder named {quoted(cell)}. "
                f"{suggestion(cell[:200], names)}"
            )
        if rows.setdefault(bidder, row) != row:
            raise InputError(
                f"{table.location(row, who)}: {names[bidder]!r} already has a bid in row "
                f"{table.row_number(rows[bidder])}. Keep one, or choose the rows with --where."
            )
    bids = np.full(len(names), np.nan)
    bids[list(rows)] = _numbers(table, amounts, abstain)
    if len(rows) < len(names) and not abstain:
        absent = [name for i, name in enumerate(names) if i not in rows]
        more = f" and {len(absent) - 1:,} more" * (len(absent) > 1)
        raise InputError(f"{table.source} has no row for {absent[0]!r}{more}. {_ABSTAIN}")
    return bids


def _column_of_names(table: DataTable, find: Finder) -> int:
    """Among the columns with a header such as `bidder`, or else all, find the one of names."""
    headed = [k for k, header in enumerate(table.header) if _WHO.fullmatch(name_key(header))]

    def count(column: int) -> int:
        return len(set(map(find, table.cells(column))) - {None})

    counts = {k: count(k) for k in headed}
    if not any(counts.values()):
        worded = (k for k in range(table.width) if not all(map(is_data, table.cells(k))))
        counts |= {k: found for k in worded if (found := count(k))}
    best = [k for k in counts if counts[k] == max(counts.values())]
    if not best or (counts[best[0]] and len({tuple(table.cells(k)) for k in best}) > 1):
        raise InputError(
            f"Cannot tell which column of {table.source} names the bidders. Use --bidder-column."
        )
    return best[0]


def _column_of_bids(table: DataTable, who: int) -> int:
    others = [k for k in range(table.width) if k != who]
    for pattern in _AMOUNTS if table.header else ():
        if found := [k for k in others if pattern.fullmatch(name_key(table.header[k]))]:
            break
    else:
        found = others
    if len(found) != 1:
        raise InputError(
            f"Cannot tell which column of {table.source} holds the bids. Give one column the "
            "header bid or ask, or name it with --bid-column."
        )
    return found[0]


def _from_columns(
    table: DataTable, names: Sequence[str], abstain: bool, filtered: Sequence[str]
) -> Floats:
    """Read a column for each bidder who has one. `filtered` are the columns that chose the rows."""
    present = {name: table.position(name) for name in names if table.has(name)}
    # A header that is one bidder's exact name does not also stand for one who is spelt alike.
    owners = {k: name for name, k in present.items() if table.header[k] == name}
    present = {name: k for name, k in present.items() if owners.setdefault(k, name) == name}
    if len(present) < len(names):  # a misspelt header must not make its bidder abstain
        known = {*owners, *map(table.position, filtered)}
        for k, header in enumerate(table.header):
            other = k not in known and not _ROW_LABELS.fullmatch(name_key(header))
            if other and any(map(is_data, table.cells(k))):
                raise InputError(
                    f"{table.source} has the column {quoted(header)}, but there is no such bidder. "
                    f"{suggestion(header[:200], names)}"
                )
        if not abstain:
            raise InputError(f"{table.source} lacks a column for some bidder. {_ABSTAIN}")
    absent = np.full(len(table), np.nan)
    return np.column_stack(
        [_numbers(table, present[name], abstain) if name in present else absent for name in names]
    )


def _by_position(table: DataTable, names: Sequence[str], abstain: bool, path: Path) -> Floats:
    if table.width != len(names):
        raise InputError(
            f"{path} has {table.width} columns for {len(names):,} bidders. Give each a column."
        )
    found = np.column_stack([_numbers(table, k, abstain) for k in range(table.width)])
    if not set(names).isdisjoint(table.cells(k)[0] for k in range(table.width)):
        warn(f"The first row of {path} was read as bids. If it is a header, name every bidder.")
    return found


def _numbers(table: DataTable, column: int, abstain: bool) -> Floats:
    """Read a column of bids, in which a gap or a mark such as NA is NaN if bidders may abstain."""
    cells = table.cells(column)
    merged = any(isinstance(cell, Covered) for cell in cells)  # that is no gap
    if abstain and not merged:
        return table.with_gaps([column]).numbers(column, empty="nan")
    try:
        return table.numbers(column)
    except InputError as error:
        if merged or not any(not cell or is_missing(cell) for cell in cells):
            raise
        raise InputError(f"{error} {_ABSTAIN}") from None
