"""The one reader of tables: CSV, TSV and xlsx as people save them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from kkt_auction.io import decoding, filters, layout, workbooks
from kkt_auction.io.decoding import Covered, StoredDate, Unusable, option, quoted
from kkt_auction.io.layout import TOP_ROWS, RawTable, Row, filled, name_key
from kkt_auction.io.numbers import Notation, is_missing, marks_shown, read_cell, to_numbers
from kkt_auction.io.python_values import as_cell, series_values
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats
from kkt_auction.support.errors import InputError, advice, suggestion, warn
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rationals import WHOLE, warn_of_long_integers

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)

# What a spreadsheet writes into a CSV file for a failed formula: #N/A, #REF!, #NAME?, and the
# same in other languages.
_ERROR = re.compile(r"#(N/?[ADBVC]|[¡¿]?[^\W\d_]+(/0)?[!?])|Err:5[0-9]{2}")


@prints_anywhere
@dataclass(frozen=True)
class DataTable:
    """The rows below a header, from `read_table`. `len(table)` counts them.

    A column is given by its header or its position, from 0. Headers match in any case, and spaces,
    underscores and hyphens are ignored.

    Attributes
    ----------
    header : tuple of str
        The columns' names. It is empty if the file has none.
    """

    header: tuple[str, ...]
    width: int
    _raw: RawTable = field(repr=False)
    _decimal: str | None = field(repr=False)

    def __len__(self) -> int:
        return len(self._raw.rows)

    def has(self, column: str | int) -> bool:
        """Internal.

        :meta private:
        """
        if isinstance(column, str):
            return name_key(column) in self._positions
        return 0 <= column < self.width

    def text(self, column: str | int, *, dates: bool = False) -> list[str]:
        """The trimmed cells of a column.

        Parameters
        ----------
        column : str or int
            Its header or its position.
        dates : bool, default False
            Accept a workbook's dates, as ISO text.

        Returns
        -------
        list of str
            One for each row.

        Raises
        ------
        InputError
            If there is no such column, or a cell is empty, a spreadsheet's error or a refused date.
        """
        position = self.position(column)
        cells = self._filled(position)
        cells = _with_iso_dates(cells) if dates else cells
        for row, cell in enumerate(cells):
            if isinstance(cell, Unusable):
                raise InputError(f"{self.location(row, position)} holds {cell}.")
            if cell.startswith(("#", "Err:")) and _ERROR.fullmatch(cell):
                raise InputError(
                    f"{self.location(row, position)} holds the spreadsheet error {quoted(cell)}. "
                    f"Mend it, or leave out such rows with {option('where')}."
                )
        return list(map(str, cells))

    def numbers(
        self,
        column: str | int,
        *,
        empty: Literal["error", "skip", "nan"] = "error",
        infinite: bool = False,
    ) -> Floats:
        """The numbers of a column, which may have separators, a currency or a percent sign.

        Parameters
        ----------
        column : str or int
            Its header or its position.
        empty : {"error", "skip", "nan"}, default "error"
            Whether empty cells are refused, skipped with a warning, or NaN.
        infinite : bool, default False
            Accept infinity.

        Returns
        -------
        ndarray, shape (n_rows,)
            Shorter, if cells were skipped.

        Raises
        ------
        InputError
            If there is no such column, a cell is not a number, or the decimal mark is ambiguous.
        """
        position = self.position(column)
        if empty not in ("error", "skip", "nan"):
            raise InputError(f'empty must be "error", "skip" or "nan"; got {empty!r}.')
        skipping = advice(python=', or pass empty="skip" or "nan"', command_line="")
        cells = self._filled(position, skipping) if empty == "error" else self.cells(position)
        present = np.fromiter(map(bool, cells), np.bool_, len(cells))
        values = to_numbers(
            list(filter(None, cells)),
            Notation(self._decimal, self._raw.delimiter, lambda: self._decimal_marks),
            infinite,
            lambda index: self.location(np.flatnonzero(present)[index], position),
        )
        for index in np.flatnonzero(np.abs(values) >= WHOLE).tolist():
            row = np.flatnonzero(present)[index]
            if cells[row].lstrip("-").isdecimal() and len(cells[row]) < 310:
                warn_of_long_integers(int(cells[row]), values[index], self.location(row, position))
                break
        if empty == "nan":
            padded = np.full(len(cells), np.nan)
            padded[present] = values
            return padded
        self._warn_of_gaps(position, present)
        return values

    def where(self, conditions: Mapping[str, Any]) -> "DataTable":
        """The rows that meet every condition.

        Parameters
        ----------
        conditions : dict
            By column: a value, a list of values, or a test such as ">= 85", with `!=`, `<`, `<=`,
            `>` or `>=`. Numbers, truth values, dates such as "2025-03-01", periods, durations,
            and text in any case are compared.

        Returns
        -------
        DataTable

        Raises
        ------
        InputError
            If there is no such column, a test cannot be applied to it, or no row is left.
        """
        return self.meeting(filters.conditions(conditions))

    def meeting(self, conditions: Iterable[filters.Condition]) -> "DataTable":
        """The rows that meet these conditions, which have already been parsed. See `where`.

        :meta private:
        """
        table = self
        for condition in conditions:
            column = table._filtered_column(condition.column)
            if not (kept := filters.holds(condition, column)).any():
                cells = column.cells
                seen = ", ".join(map(quoted, list(dict.fromkeys(cells))[:6]))
                raise InputError(
                    f"{self._raw.source} has no row left where {condition}. That column holds "
                    f"{seen}{', …' * (len(set(cells)) > 6)}."
                )
            table = table._keeping(kept)
        return table

    def _filtered_column(self, name: str) -> filters.Column:
        def numbers() -> Floats:
            return self.with_gaps([name]).numbers(name, empty="nan", infinite=True)

        cells = _with_iso_dates(self.cells(name))
        if self._raw.is_frame:
            return filters.Column(cells, numbers, "frame")
        return filters.Column(cells, numbers, "workbook" if self._raw.delimiter is None else "text")

    def without_gaps(self, columns: Sequence[str | int]) -> "DataTable":
        """The rows where none of these columns is empty. A warning counts the others.

        :meta private:
        """
        table = self
        for position in map(self.position, columns):
            cells = table.cells(position)
            for row in (row for row, cell in enumerate(cells) if isinstance(cell, Covered)):
                raise table._empty(row, position)  # that is no gap
            if not any(present := list(map(bool, cells))):
                raise InputError(
                    f"{self._raw.source}, {self._name(position)} is empty. Fill it in."
                )
            table._warn_of_gaps(position, np.array(present))
            table = table._keeping(present)
        return table

    def _keeping(self, kept: Iterable[bool]) -> "DataTable":
        raw, kept = self._raw, list(kept)
        rows, numbers = list(compress(raw.rows, kept)), list(compress(raw.row_numbers, kept))
        table = replace(self, _raw=replace(raw, rows=rows, row_numbers=numbers))
        vars(table)["_decimal_marks"] = self._decimal_marks  # the rows left may not show them
        return table

    def _warn_of_gaps(self, position: int, present: Bools) -> None:
        if gaps := np.flatnonzero(~present).tolist():
            rows = ", ".join(str(self._raw.row_numbers[row]) for row in gaps[:10])
            plural = "s" * (len(gaps) > 1)
            warn(
                f"{self._raw.source}, {self._name(position)}: skipped {len(gaps):,} empty "
                f"cell{plural}, in row{plural} {rows}{', …' if len(gaps) > 10 else '.'}"
            )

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
        for row in self._raw.rows[:TOP_ROWS]:
            for position, cell in enumerate(row[:TOP_ROWS]):
                if cell and not is_missing(cell):
                    readings[position].append(read_cell(cell))
        return marks_shown(
            each for column in readings.values() if all(column) for each in column if each
        )

    def position(self, column: str | int) -> int:
        """Internal.

        :meta private:
        """
        source = self._raw.source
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

    def _filled(self, position: int, otherwise: str = "") -> list[str]:
        if "" in (cells := self.cells(position)):
            raise self._empty(cells.index(""), position, otherwise)
        return cells

    def _empty(self, row: int, position: int, otherwise: str = "") -> InputError:
        place, cells = self.location(row, position), self._raw.rows[row]
        if position < len(cells) and isinstance(cells[position], Covered):
            return InputError(f"{place} lies under a merged cell. Unmerge it, and fill it in.")
        return InputError(f"{place} is empty. Fill it in{otherwise}.")

    def _name(self, position: int) -> str:
        named = self.header and self.header[position]
        return f"column {quoted(self.header[position]) if named else position + 1}"

    def location(self, row: int, column: str | int) -> str:
        """A cell, as messages name it. Rows count from 0.

        :meta private:
        """
        name = self._name(self.position(column))
        return f"{self._raw.source}, row {self._raw.row_numbers[row]}, {name}"

    @property
    def source(self) -> str:
        """The file and any sheet, as messages name them.

        :meta private:
        """
        return self._raw.source

    def row_number(self, row: int) -> int:
        """The number that an editor or a spreadsheet shows for a row, which counts from 0 here.

        :meta private:
        """
        return self._raw.row_numbers[row]

    def cells(self, column: str | int) -> list[str]:
        """The cells of a column as they were read, including the empty ones.

        :meta private:
        """
        position = self.position(column)
        return [row[position] if position < len(row) else "" for row in self._raw.rows]

    def with_rows(
        self, first: int = 0, changed: Mapping[Any, Sequence[str]] | None = None
    ) -> "DataTable":
        """The table from row `first` on, with new cells for the columns named in `changed`.

        :meta private:
        """
        raw, rows = self._raw, self._raw.rows
        if changed:
            lists = [[*row, *[""] * (self.width - len(row))] for row in rows]
            for column, cells in changed.items():
                position = self.position(column)
                for row, cell in zip(lists, cells, strict=True):
                    row[position] = cell
            rows = list(map(tuple, lists))
        raw = replace(raw, rows=rows[first:], row_numbers=raw.row_numbers[first:])
        return replace(self, _raw=raw)

    def with_gaps(self, columns: Iterable[str | int]) -> "DataTable":
        """The table with empty cells where these columns hold a mark for no value, such as NA.

        :meta private:
        """
        changed = {}
        for column in columns:
            cells = self.cells(column)
            if marks := set(filter(is_missing, set(cells))):
                changed[column] = ["" if cell in marks else cell for cell in cells]
        if not changed:
            return self
        emptied = self.with_rows(changed=changed)
        vars(emptied)["_decimal_marks"] = self._decimal_marks
        return emptied


def read_table(
    path: str | Path,
    columns: Sequence[str] = (),
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> DataTable:
    """Read a CSV, TSV or xlsx file. The options settle what the file leaves open.

    Parameters
    ----------
    path : str or Path
        The file. Its kind is recognised from its contents.
    columns : sequence of str, default ()
        The headers that must be there; they locate the header row. Without them it is found by its
        shape, and may be absent.
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    delimiter : str, optional
        One sign, or "tab".
    encoding : str, optional
        A Python codec, such as "cp1250". By default UTF-8, UTF-16 or else Windows-1252.
    sheet : str, optional
        The name of a workbook's sheet. By default the only one that fits.
    where : dict, optional
        Keeps some rows only, as `DataTable.where` does.

    Returns
    -------
    DataTable

    Raises
    ------
    InputError
        If the file cannot be read, is empty or ambiguous, or lacks a column. The message gives the
        place.
    TooLargeError
        If it has over 128 MiB, 5 million rows or 30 million cells.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> from pathlib import Path
    >>> _ = Path("bids.csv").write_text('''lot;bid
    ... A;1,5
    ... B;2,25''')
    >>> ka.read_table("bids.csv").numbers("bid")
    array([1.5 , 2.25])
    """
    raw = read_rows(path, columns, decimal, delimiter, encoding, sheet)
    table = table_of(raw, columns, decimal)
    return table if where is None else table.where(where)


def read_rows(
    path: str | Path,
    columns: Sequence[str],
    decimal: str | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
) -> RawTable:
    """Split a file into cells. The `columns` only help to choose the delimiter or the sheet."""
    _check_decimal(decimal)
    if delimiter in ("tab", r"\t"):
        delimiter = "\t"
    if delimiter is not None and not re.fullmatch(r'[^\w"\r\n\0]', delimiter):
        raise InputError(
            f"{option('delimiter')} must be one sign, such as ';', or 'tab'; got {delimiter!r}."
        )
    label = decoding.file_label(Path(path))
    data = decoding.read_bytes(Path(path), limits.DATA_FILE_BYTES)
    if data.startswith(decoding.ZIP_SIGNATURE):
        return _read_sheet(data, label, columns, sheet)
    if sheet is not None:
        raise InputError(
            f"{label} is not an xlsx workbook, so it has no sheets. Omit {option('sheet')}."
        )
    decoded = decoding.decode(data, label, encoding)
    return layout.read_delimited(decoded, label, columns, delimiter, decimal)


def table_of(
    raw: RawTable,
    columns: Sequence[str],
    decimal: str | None,
    is_name: Callable[[str], bool] = lambda _: False,
) -> DataTable:
    """Find the table whose header has these `columns`.

    A last row with a label such as "Total" is refused, unless `is_name` knows that label.
    """
    table = _table(raw, _header_row(raw, columns), decimal, bool(columns), is_name)
    taken: dict[int, str] = {}
    for column in columns:
        other = taken.setdefault(table.position(column), column)
        if other != column:
            raise InputError(f"{raw.source} has one column for both {other!r} and {column!r}.")
    return table


def frame_table(frame: Any, columns: Iterable[str], decimal: str | None) -> DataTable:
    """These columns of a DataFrame, so that it is checked as a file is. Rows count from 0."""
    _check_decimal(decimal)
    header = tuple(map(str, frame.columns))
    every = DataTable(header, len(header), RawTable("The DataFrame", None, [], []), None)
    positions = sorted(set(map(every.position, columns)))
    cells = [map(as_cell, series_values(frame.iloc[:, position])) for position in positions]
    rows = list(zip(*cells, strict=True))
    raw = RawTable("The DataFrame", None, rows, range(len(frame)), is_frame=True)
    return DataTable(tuple(header[k] for k in positions), len(positions), raw, decimal or ".")


def _check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ','; got {decimal!r}.")


def _with_iso_dates(cells: list[str]) -> list[str]:
    return [cell.iso if isinstance(cell, StoredDate) else cell for cell in cells]


def _no_column(source: str, column: str, header: Row) -> InputError:
    names = [name[:40] for name in header if name]
    advice = suggestion(column, names) if names else "It has no header row; add one."
    return InputError(f"{source} has no column {quoted(column)}. {advice}")


def _read_sheet(data: bytes, label: str, columns: Sequence[str], sheet: str | None) -> RawTable:
    """The sheet asked for, or else the only one that can be meant."""
    sheets = workbooks.workbook_cells(data, label, sheet)
    if sheet and not any(workbooks.same_sheet(title, sheet) for title in sheets):
        raise InputError(f"{label} has no sheet {quoted(sheet)}. {suggestion(sheet, sheets)}")
    tables = {}
    for title, rows in sheets.items():
        if used := {number: tuple(row) for number, row in enumerate(rows, 1) if any(row)}:
            tables[title] = RawTable(
                f"{label}, sheet {quoted(title)}", None, [*used.values()], [*used]
            )
    if not tables:
        raise InputError(f"{label} is empty{f' in sheet {quoted(sheet)}' if sheet else ''}.")
    named = [
        title
        for title, raw in tables.items()
        if columns and layout.named_header(raw.rows, columns) is not None
    ]
    numeric = [
        title
        for title, raw in tables.items()
        if any(any(map(layout.is_data, row)) for row in raw.rows[:TOP_ROWS])
    ]
    titles = named or numeric or list(tables)
    if len(titles) > 1:
        choices = ", ".join(map(quoted, titles[:12]))
        raise InputError(f"{label} has several sheets. Set {option('sheet')} to one of: {choices}.")
    return tables[titles[0]]


def _header_row(raw: RawTable, columns: Sequence[str]) -> int | None:
    if not raw.rows:
        raise InputError(f"{raw.source} is empty.")
    if columns and (index := layout.named_header(raw.rows, columns)) is not None:
        return index
    index = layout.shaped_header(raw.rows)
    if columns:
        header = () if index is None else raw.rows[index]
        keys = set(map(name_key, header))
        missing = next(column for column in columns if name_key(column) not in keys)
        raise _no_column(raw.source, missing, header)
    return index


def _table(
    raw: RawTable,
    index: int | None,
    decimal: str | None,
    named: bool,
    is_name: Callable[[str], bool],
) -> DataTable:
    """Cut away the title and the empty margins, and check that the rows fit the header."""
    start = 0 if index is None else index + 1
    header = () if index is None else raw.rows[index]
    rows, row_numbers = raw.rows[start:], raw.row_numbers[start:]
    if not any(map(any, rows)):
        raise InputError(f"{raw.source} has no rows below its header.")
    in_corner = layout.extent(header) <= layout.margin(rows) + 1
    if not named and in_corner and filled(rows[0]) > 1:
        header = ()  # a title above a bare matrix
    body = RawTable(raw.source, raw.delimiter, rows, row_numbers)
    if raw.delimiter is not None:
        layout.check_fit(body, header, decimal)
    for row, number in zip(rows[1:][-3:], row_numbers[1:][-3:], strict=True):
        if _TOTAL.fullmatch(label := next(filter(None, row), "")) and not is_name(label):
            raise InputError(
                f"{raw.source}, row {number}: {quoted(label)} seems to sum up the other rows. "
                "Remove the row, or make it the first if it is data."
            )
    right = layout.extent(header)
    right = max([right, *(layout.extent(row) for row in rows if len(row) > right)])
    if left := layout.margin([header, *rows]):
        body = replace(body, rows=[row[left:] for row in rows])
    names = (*map(str, header), *[""] * right)[left:right] if header else ()
    return DataTable(names, right - left, body, decimal)
