"""The cells of an xlsx workbook, as text, within size limits."""

import io
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from kkt_auction.errors import AuctionError, InputError, TooLargeError
from kkt_auction.io.text import StoredNumber, Unusable, check_size, quoted, visible

MAX_UNPACKED_BYTES = 256 * 2**20


def workbook_cells(data: bytes, label: str, sheet: str | None) -> dict[str, list[list[str]]]:
    """The rows of each sheet by name. Only `sheet` is filled in, or else the visible ones."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it could not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _sheets(_unpacked(data, label), label, sheet)
    except AuctionError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise InputError(
            f"{label} is not a readable xlsx workbook ({quoted(str(error))}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _unpacked(data: bytes, label: str) -> io.BytesIO:
    """The archive without compression, copied in pieces so no part outgrows its stated size."""
    stored = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(stored, "w") as target:
        parts = source.infolist()
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise TooLargeError(
                f"{label} unpacks to more than {MAX_UNPACKED_BYTES:,} bytes. Save it as CSV."
            )
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("unusual compression")
            with source.open(part) as packed, target.open(part.filename, "w") as plain:
                shutil.copyfileobj(packed, plain)
    return stored


def _sheets(archive: io.BytesIO, label: str, sheet: str | None) -> dict[str, list[list[str]]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(archive) as parts:
        never_computed = b'fullCalcOnLoad="1"' in parts.read("xl/workbook.xml")
    formulas = load_workbook(archive, read_only=True, keep_links=False)
    results = None
    sheets: dict[str, list[list[str]]] = {}
    row_count = cell_count = 0
    for page in formulas.worksheets:
        rows = sheets[page.title] = []
        if not (same_sheet(page.title, sheet) if sheet else page.sheet_state == "visible"):
            continue
        pending = []
        for row in _rows(page):
            row_count, cell_count = row_count + 1, cell_count + len(row)
            check_size(row_count, cell_count, label)
            pending += [(len(rows), at) for at, cell in enumerate(row) if cell.data_type == "f"]
            rows.append([_cell_text(cell) for cell in row])
        if pending:
            results = results or load_workbook(
                archive, read_only=True, keep_links=False, data_only=True
            )
            saved = list(_rows(results[page.title]))
            # Some libraries save 0 for every formula, and leave the computing to the spreadsheet.
            if not (never_computed and all(saved[row][at].value == 0 for row, at in pending)):
                for place, at in pending:
                    cell = saved[place][at]
                    if cell.value is not None or cell.data_type == "str":
                        rows[place][at] = _cell_text(cell)
    return sheets


def same_sheet(title: str, wanted: str) -> bool:
    return title.strip().casefold() == wanted.strip().casefold()


def _rows(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # the size that a sheet declares is often wrong
    yield from page.iter_rows()


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    match cell.data_type:
        case "n":
            return StoredNumber(repr(value).removesuffix(".0"))
        case "f":
            return Unusable("a formula with no saved value. Open and save it in a spreadsheet")
        case "e":
            return Unusable(f"the spreadsheet error {quoted(str(value))}. Mend it")
        case "d":
            return Unusable(
                f"the date or time {value}. If a number such as 1/3 was meant, type =1/3"
            )
    return visible(str(value)).strip()
