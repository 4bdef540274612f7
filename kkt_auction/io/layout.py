"""Where the table is in a file: its delimiter, its rows, and which of them is the header."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from kkt_auction.io.decoding import Unusable, check_size, option, quoted, visible
from kkt_auction.io.numbers import read_cell
from kkt_auction.support.errors import InputError, warn

Row = tuple[str, ...]
T = TypeVar("T")

#: The header and the delimiter are looked for in this many rows that are not empty.
TOP_ROWS = 200
ONE_COLUMN = ""
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|\Z)', re.IGNORECASE)
# Gaps, dates and mistyped numbers: data to complain about, never a header to pass over.
_BAD_NUMBER = re.compile(
    r"nan|n/?a|null|none|#n/a|#[a-z/0]+[!?]|[-–—?]+|[-+]?\d[\d\W]*([a-z]{1,2}[\d\W]*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class RawTable:
    """The trimmed rows of a file or sheet that are not empty, with their numbers in it."""

    source: str
    delimiter: str | None  # None for a sheet
    rows: Sequence[Row]
    row_numbers: Sequence[int]
    is_frame: bool = False


def name_key(name: str) -> str:
    """A header without its case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def filled(row: Row) -> int:
    return len(row) - row.count("")


def is_data(cell: str) -> bool:
    return isinstance(cell, Unusable) or bool(read_cell(cell) or _BAD_NUMBER.fullmatch(cell[:80]))


def named_header(rows: Sequence[Row], columns: Sequence[str]) -> int | None:
    """The place of the row that holds all of `columns`."""
    wanted = set(map(name_key, columns))
    found = None
    for index, row in enumerate(rows[:TOP_ROWS]):
        if wanted <= set(map(name_key, row)):
            found = index  # look on, since a title may be the same word as a header
        elif found is not None and any(map(read_cell, row)):
            break
    return found


def shaped_header(rows: Sequence[Row]) -> int | None:
    """The place of the row of words above the numbers. It may turn out to be a title."""
    rows = [row[:TOP_ROWS] for row in rows[:TOP_ROWS]]  # the top left corner is enough
    data = [{at for at, cell in enumerate(row) if is_data(cell)} for row in rows]
    numeric = set().union(*_lower_half(data)) or set().union(*data)
    if not numeric:
        return max(range(len(rows)), key=lambda index: filled(rows[index]), default=None)
    words = [
        any(cell and at in numeric and at not in found for at, cell in enumerate(row))
        for row, found in zip(rows, data, strict=True)
    ]
    with_numbers = [index for index, found in enumerate(data) if found & numeric]
    start = next((index for index in with_numbers if not words[index]), with_numbers[-1])
    above = [index for index in range(start) if not data[index] & numeric]

    width = max(map(filled, rows[start:]))

    def likeness(index: int) -> tuple[int, bool, int]:
        # A row of units has fewer different words than the header, and 'about 12' is data.
        names = {cell for cell in rows[index] if cell and cell[0] not in "(["}
        return min(len(names), width), width > 1 or not _holds_amount(names), index

    return max(above, key=likeness, default=None)


def _holds_amount(cells: set[str]) -> bool:
    return any(re.search(r"(?<!\w)(?!(19|20)\d\d\b)\d", cell) for cell in cells)


def _lower_half(rows: Sequence[T]) -> Sequence[T]:
    """Rows that are likely to be below any title and header."""
    return rows[len(rows) // 2 :][-20:]


def read_delimited(
    text: str, source: str, columns: Sequence[str], delimiter: str | None, decimal: str | None
) -> RawTable:
    """Split delimited text into cells. Rows are numbered by the line they begin on."""
    text = visible(text)
    if declared := _SEP_LINE.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    if delimiter is None:
        delimiter = _delimiter(text, source, columns, decimal)
    check_size(text.count("\n"), text.count(delimiter or "\n"), source)
    if '"' in text and delimiter != " ":
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\n]|\Z)', '"', text)
    if delimiter == ONE_COLUMN:
        text = re.sub(r"(?m)^ +$", "", text)  # so that only "" makes an empty cell
    # Strict, or a stray quote would swallow the rows after it.
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter or "\x1f", skipinitialspace=True, strict=True
    )
    rows: list[Row] = []
    row_numbers, line = [], 1
    try:
        for cells in reader:
            row = tuple(map(str.strip, cells))
            if any(row) or (cells == [""] and rows and delimiter == ONE_COLUMN):
                rows.append(row)
                row_numbers.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, row {line}: a quote is not closed where its cell ends, or the cell is "
            f"far too long ({quoted(str(error))})."
        ) from None
    return RawTable(source, delimiter, rows, row_numbers)


def _top_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    try:
        return [row for cells in reader if any(row := tuple(map(str.strip, cells)))]
    except csv.Error:  # under the wrong delimiter, a long line is one overlong cell
        return []


def _delimiter(text: str, source: str, columns: Sequence[str], decimal: str | None) -> str:
    """The delimiter that shows `columns`, or else the one that splits the data.

    csv.Sniffer is of no use here: titles mislead it, and it splits at decimal commas.
    """
    used = (line[0] for line in re.finditer(r"(?m)^.*\n?", text) if line[0].strip(",;\t \n"))
    lines = list(islice(used, TOP_ROWS))
    tops = {mark: _top_rows(lines, mark) for mark in ("\t", ";", "|", ",", ONE_COLUMN)}
    splitting = [mark for mark, rows in tops.items() if _splits(rows, mark)]
    with_numbers = [
        mark for mark in splitting if any(any(map(read_cell, row)) for row in tops[mark][-20:])
    ]
    ranked = list(dict.fromkeys([*with_numbers, *splitting, ",", *tops]))
    named = (mark for mark in ranked if columns and named_header(tops[mark], columns) is not None)
    best = next(named, ranked[0])
    if best == "," and _is_one_column(tops[","], source, columns, decimal):
        return ONE_COLUMN
    return best


def _splits(rows: Sequence[Row], delimiter: str) -> bool:
    body = _lower_half(rows)
    # A tab that follows a comma or semicolon is padding.
    split = [len(row) > 1 and not (delimiter == "\t" and row[0][-1:] in (",", ";")) for row in body]
    return bool(body) and 2 * sum(split) >= len(body)


def _is_one_column(
    rows: Sequence[Row], source: str, columns: Sequence[str], decimal: str | None
) -> bool:
    """Whether the commas that split these rows, if there are any, lie inside numbers."""
    header = named_header(rows, columns) if columns else shaped_header(rows)
    if header is not None and len(rows[header]) > 1:
        return False
    body = rows if header is None else rows[header + 1 :]
    split = [row for row in body if len(row) > 1]
    if not split:
        return bool(rows)
    readings = [read_cell(",".join(row)) for row in split]
    if not any(readings) or any("," in cell for row in split for cell in row):
        return False
    if header is not None:
        return 2 * sum(map(bool, readings)) >= len(split)
    if not all(readings):
        return False

    later_cells = [cell for row in split for cell in row[1:]]
    ragged = len(set(map(len, body))) > 1
    if decimal == "," or ragged or any(re.match(r"0\d", cell) for cell in later_cells):
        return True
    thousands = all(reading and reading.point is not None for reading in readings)
    if decimal:
        return thousands
    message = _ambiguous(source, ",".join(split[0]), ",")
    if thousands and any(len(row[0]) < 3 for row in split):
        raise InputError(message)
    warn(f"{message} Several were assumed.")
    return False


def _ambiguous(source: str, text: str, delimiter: str) -> str:
    return (
        f"{source} has no header, so {quoted(text)} is ambiguous. If it is one number, set "
        f"{option('decimal')} to '.' or ','; if it is several, set {option('delimiter')} to "
        f"{delimiter!r}."
    )


def extent(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    return next((length for length in range(len(row), 0, -1) if row[length - 1]), 0)


def margin(rows: Sequence[Row]) -> int:
    """The number of empty columns on the left."""
    if any(row and row[0] for row in rows):
        return 0
    return min(next(at for at, cell in enumerate(row) if cell) for row in rows if any(row))


def check_fit(body: RawTable, header: Row, decimal: str | None) -> None:
    """Refuse text whose numbers may have been split in the wrong places."""
    unsplit = body.delimiter == ONE_COLUMN and not header and not decimal
    if unsplit and all(re.fullmatch(r"\d{3}( \d{3})+", row[0]) for row in body.rows):
        raise InputError(_ambiguous(body.source, body.rows[0][0], " "))
    model = header or body.rows[0]
    width = extent(header) or len(model)
    # Beside a last column that may be empty, a split number shows only as one comma too many.
    uneven = len(set(map(len, body.rows))) > 1
    split_number = re.compile(r"\d,\d" if uneven or decimal == "," else r"\d,0\d")
    may_hide = body.delimiter == "," and width > 1
    for row, number in zip(body.rows, body.row_numbers, strict=True):
        if len(row) > width and (
            any(row[width:])
            or (may_hide and len(row) > len(model) and split_number.search(",".join(row)))
        ):
            raise InputError(
                f"{body.source}, row {number} has more cells than the {width} of the "
                f"{'header' if header else 'first row'}: {quoted(str(body.delimiter).join(row))}. "
                f"Put quotes around cells that hold the delimiter, or set {option('delimiter')}."
            )
