"""The sheets of an xlsx workbook, as text, within size limits."""

import io
import re
import shutil
import warnings
import zipfile
from typing import Any

from kkt_auction.io.decoding import check_size, quoted
from kkt_auction.io.sheets import sheet_rows
from kkt_auction.support import limits
from kkt_auction.support.errors import AuctionError, InputError, TooLargeError

_STRICT_NAME = re.compile(rb"://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")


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
        if sum(part.file_size for part in parts) > limits.UNPACKED_BYTES:
            raise TooLargeError(
                f"{label} unpacks to more than {limits.UNPACKED_BYTES:,} bytes. Save it as CSV."
            )
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("unusual compression")
            with source.open(part) as packed:
                shutil.copyfileobj(packed, plain := io.BytesIO())
            target.writestr(part.filename, _transitional(plain.getvalue()))
    return stored


def _transitional(part: bytes) -> bytes:
    """Strict Open XML holds cells in the same way, under names that openpyxl does not know."""
    return _STRICT_NAME.sub(rb"://schemas.openxmlformats.org/\1/2006/", part)


def _sheets(archive: io.BytesIO, label: str, sheet: str | None) -> dict[str, list[list[str]]]:
    from openpyxl.reader.excel import ExcelReader

    reader: Any = ExcelReader(archive, read_only=True, keep_links=False)
    reader.read()
    if not reader.wb.worksheets:
        raise InputError(f"{label} has no worksheet that can be read. Save the table as CSV.")
    recomputes = _recomputes_on_load(reader.archive.read(reader.parser.workbook_part_name))
    sheets: dict[str, list[list[str]]] = {}
    row_count = cell_count = 0
    for page in reader.wb.worksheets:
        wanted = same_sheet(page.title, sheet) if sheet else page.sheet_state == "visible"
        rows = sheets[page.title] = sheet_rows(page, label, recomputes) if wanted else []
        row_count, cell_count = row_count + len(rows), cell_count + sum(map(len, rows))
        check_size(row_count, cell_count, label)
    return sheets


def _recomputes_on_load(workbook_part: bytes) -> bool:
    """Read from the XML, since openpyxl says yes also where the file says nothing."""
    from defusedxml.ElementTree import fromstring

    settings = fromstring(workbook_part).find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad", "").strip() in ("1", "true")


def same_sheet(title: str, wanted: str) -> bool:
    return title.strip().casefold() == wanted.strip().casefold()
