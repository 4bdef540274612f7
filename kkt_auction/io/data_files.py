"""The one reader of tables: CSV, TSV and xlsx as people save them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from kkt_auction.io import decoding, layout, workbooks
from kkt_auction.io.decoding import Covered, Unusable, option, quoted
from kkt_auction.io.layout import TOP_ROWS, Grid, Row, filled, name_key
from kkt_auction.io.numbers import Notation, marks_shown, read_cell, to_numbers
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, suggestion, warn
from kkt_auction.support.plain_text import prints_anywhere

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


@prints_anywhere
@dataclass(frozen=True)
class Table:
    """The rows below a header. A column is given by its header or its position, from 0."""

    header: tuple[str, ...]
    width: int
    _grid: Grid = field(repr=False)
    _decimal: str | None = field(repr=False)

    def __len__(self) -> int:
        return len(self._grid.rows)

    def has(self, column: str | int) -> bool:
        if isinstance(column, str):
            return name_key(column) in self._positions
        return 0 <= column < self.width

    def text(self, column: str | int) -> list[str]:
        """The trimmed cells of a column, none of which may be empty."""
        position = self.position(column)
        cells = self._cells(position, required=True)
        for row, cell in enumerate(cells):
            if isinstance(cell, Unusable):
                raise InputError(f"{self._where(row, position)} holds {cell}.")
        return list(map(str, cells))

    def numbers(
        self,
        column: str | int,
        *,
        empty: Literal["error", "skip", "nan"] = "error",
        infinite: bool = False,
    ) -> Floats:
        """The numbers of a column. Empty cells are refused, skipped with a warning, or NaN."""
        position = self.position(column)
        cells = self._cells(position, required=empty == "error")
        present = np.fromiter(map(bool, cells), np.bool_, len(cells))
        values = to_numbers(
            list(filter(None, cells)),
            Notation(self._decimal, self._grid.delimiter, lambda: self._decimal_marks),
            infinite,
            lambda place: self._where(np.flatnonzero(present)[place], position),
        )
        if empty == "nan":
            padded = np.full(len(cells), np.nan)
            padded[present] = values
            return padded
        if gaps := np.flatnonzero(~present).tolist():
            rows = ", ".join(str(self._grid.row_numbers[row]) for row in gaps[:10])
            plural = "s" * (len(gaps) > 1)
            warn(
                f"{self._grid.source}, {self._name(position)}: skipped {len(gaps):,} empty "
                f"cell{plural}, in row{plural} {rows}{', …' if len(gaps) > 10 else '.'}"
            )
        return values

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for position, name in enumerate(self.header):
            positions[name_key(name)].append(position)
        return dict(positions)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks shown at the top of the columns that hold numbers alone."""
        readings = defaultdict(list)
        for row in self._grid.rows[:TOP_ROWS]:
            for position, cell in enumerate(row[:TOP_ROWS]):
                if cell:
                    readings[position].append(read_cell(cell))
        return marks_shown(
            each for column in readings.values() if all(column) for each in column if each
        )

    def position(self, column: str | int) -> int:
        source = self._grid.source
        if not isinstance(column, str):
            if not self.has(column):
                raise InputError(f"{source} has {self.width} column(s), none at position {column}.")
            return column
        alike = self._positions.get(name_key(column))
        if not alike:
            raise _no_column(source, column, self.header)
        matches = [at for at in alike if self.header[at] == column.strip()] or alike
        if len(matches) > 1:
            raise InputError(f"{source} has {len(matches)} columns {quoted(column)}. Rename one.")
        return matches[0]

    def _cells(self, position: int, required: bool) -> list[str]:
        cells = [row[position] if position < len(row) else "" for row in self._grid.rows]
        if required and "" in cells:
            row = cells.index("")
            if isinstance(cells[row], Covered):
                raise InputError(
                    f"{self._where(row, position)} lies under a merged cell. Unmerge it, and "
                    "fill it in."
                )
            raise InputError(f"{self._where(row, position)} is empty. Fill it in.")
        return cells

    def _name(self, position: int) -> str:
        named = self.header and self.header[position]
        return f"column {quoted(self.header[position]) if named else position + 1}"

    def _where(self, row: int, position: int) -> str:
        return f"{self._grid.source}, row {self._grid.row_numbers[row]}, {self._name(position)}"


def read_table(
    path: str | Path,
    columns: Sequence[str] = (),
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a CSV, TSV or xlsx file.

    `columns` are the headers that must be there; they locate the header row. Without them it is
    found by its shape, and may be absent. The options settle what the file leaves open.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ','; got {decimal!r}.")
    if delimiter in ("tab", r"\t"):
        delimiter = "\t"
    if delimiter is not None and not re.fullmatch(r'[^\w"\r\n\0]', delimiter):
        raise InputError(
            f"{option('delimiter')} must be one sign, such as ';', or 'tab'; got {delimiter!r}."
        )
    label = decoding.file_label(Path(path))
    data = decoding.read_bytes(Path(path), limits.DATA_FILE_BYTES)
    if data.startswith(decoding.ZIP_SIGNATURE):
        grid = _sheet_grid(data, label, columns, sheet)
    elif sheet is not None:
        raise InputError(
            f"{label} is not an xlsx workbook, so it has no sheets. Omit {option('sheet')}."
        )
    else:
        decoded = decoding.decode(data, label, encoding)
        grid = layout.text_grid(decoded, label, columns, delimiter, decimal)

    table = _table(grid, _header_place(grid, columns), decimal, named=bool(columns))
    taken: dict[int, str] = {}
    for column in columns:
        other = taken.setdefault(table.position(column), column)
        if other != column:
            raise InputError(f"{grid.source} has one column for both {other!r} and {column!r}.")
    return table


def _no_column(source: str, column: str, header: Row) -> InputError:
    names = [name[:40] for name in header if name]
    advice = suggestion(column, names) if names else "It has no header row; add one."
    return InputError(f"{source} has no column {quoted(column)}. {advice}")


def _sheet_grid(data: bytes, label: str, columns: Sequence[str], sheet: str | None) -> Grid:
    """The sheet asked for, or else the only one that can be meant."""
    sheets = workbooks.workbook_cells(data, label, sheet)
    if sheet and not any(workbooks.same_sheet(title, sheet) for title in sheets):
        raise InputError(f"{label} has no sheet {quoted(sheet)}. {suggestion(sheet, sheets)}")
    grids = {}
    for title, rows in sheets.items():
        if used := {number: tuple(row) for number, row in enumerate(rows, 1) if any(row)}:
            grids[title] = Grid(f"{label}, sheet {quoted(title)}", None, [*used.values()], [*used])
    if not grids:
        raise InputError(f"{label} is empty{f' in sheet {quoted(sheet)}' if sheet else ''}.")
    named = [
        title
        for title, grid in grids.items()
        if columns and layout.named_header(grid.rows, columns) is not None
    ]
    numeric = [
        title
        for title, grid in grids.items()
        if any(any(map(layout.is_data, row)) for row in grid.rows[:TOP_ROWS])
    ]
    titles = named or numeric or list(grids)
    if len(titles) > 1:
        choices = ", ".join(map(quoted, titles[:12]))
        raise InputError(f"{label} has several sheets. Set {option('sheet')} to one of: {choices}.")
    return grids[titles[0]]


def _header_place(grid: Grid, columns: Sequence[str]) -> int | None:
    if not grid.rows:
        raise InputError(f"{grid.source} is empty.")
    if columns and (place := layout.named_header(grid.rows, columns)) is not None:
        return place
    place = layout.shaped_header(grid.rows)
    if columns:
        header = () if place is None else grid.rows[place]
        keys = set(map(name_key, header))
        missing = next(column for column in columns if name_key(column) not in keys)
        raise _no_column(grid.source, missing, header)
    return place


def _table(grid: Grid, place: int | None, decimal: str | None, named: bool) -> Table:
    """Cut away the title and the empty margins, and check that the rows fit the header."""
    start = 0 if place is None else place + 1
    header = () if place is None else grid.rows[place]
    rows, row_numbers = grid.rows[start:], grid.row_numbers[start:]
    if not any(map(any, rows)):
        raise InputError(f"{grid.source} has no rows below its header.")
    in_corner = layout.extent(header) <= layout.margin(rows) + 1
    if not named and in_corner and filled(rows[0]) > 1:
        header = ()  # a title above a bare matrix
    body = Grid(grid.source, grid.delimiter, rows, row_numbers)
    if grid.delimiter is not None:
        layout.check_fit(body, header, decimal)
    for row, number in zip(rows[1:][-3:], row_numbers[1:][-3:], strict=True):
        if _TOTAL.fullmatch(label := next(filter(None, row), "")):
            raise InputError(
                f"{grid.source}, row {number}: {quoted(label)} seems to sum up the other rows. "
                "Remove the row, or make it the first if it is data."
            )
    right = layout.extent(header)
    right = max([right, *(layout.extent(row) for row in rows if len(row) > right)])
    if left := layout.margin([header, *rows]):
        body = replace(body, rows=[row[left:] for row in rows])
    names = (*map(str, header), *[""] * right)[left:right] if header else ()
    return Table(names, right - left, body, decimal)
