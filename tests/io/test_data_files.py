"""Every way of saving a table gives the clean file's result, or a message that names the cause."""

import datetime
import io
import math
import os
import pickle
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl.worksheet.formula import ArrayFormula

from kkt_auction.io import decoding
from kkt_auction.io.data_files import read_table
from kkt_auction.support import limits
from kkt_auction.support.errors import AuctionError, AuctionWarning, InputError, TooLargeError

COLUMNS = ["node", "unit_value", "probability"]
CLEAN = "node,unit_value,probability\nZürich,1250.5,0.125\n7,980,0.5\nSt Malo,1200000,0.375\n"
ROWS = [COLUMNS, ["Zürich", 1250.5, 0.125], [7.0, 980, 0.5], ["St Malo", 1200000, 0.375]]
RESULT = (["Zürich", "7", "St Malo"], [1250.5, 980, 1200000], [0.125, 0.5, 0.375])
SEMICOLONS = CLEAN.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")
BOOK = "xl/workbook.xml"
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, columns=(), **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **options)

    return save_and_read


def result(table):
    return table.text("node"), *(table.numbers(name).tolist() for name in COLUMNS[1:])


def matrix(table):
    return np.column_stack([table.numbers(at) for at in range(table.width)]).tolist()


def with_values(content, first, last):
    return content.replace("1250.5", first).replace("1250,5", first).replace("1200000", last)


def workbook(*, hidden=(), percent=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        page.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            page.append(row)
        for cell in percent:
            page[cell].number_format = "0%"
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edited(book, old, new, where=SHEET):
    """A workbook with a change that openpyxl cannot make, to one part or, with None, to all."""
    saved = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(book)) as source,
        zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        assert where is None or old in source.read(where)
        for name in source.namelist():
            part = source.read(name)
            target.writestr(name, part.replace(old, new) if where in (name, None) else part)
    return saved.getvalue()


def strict(book):
    for kind, rest in (b"spreadsheetml", b"main"), (b"officeDocument", b"relationships"):
        old = b"schemas.openxmlformats.org/%s/2006/%s" % (kind, rest)
        book = edited(book, old, b"purl.oclc.org/ooxml/%s/%s" % (kind, rest), None)
    return edited(book, b"<workbook ", b'<workbook conformance="strict" ', BOOK)


def reversed_elements(book, pattern):
    """The same sheet, with the rows or cells that match stored from last to first."""
    xml = zipfile.ZipFile(io.BytesIO(book)).read(SHEET)
    found = re.findall(pattern, xml)
    return edited(book, b"".join(found), b"".join(found[::-1]))


def merged(book, span):
    """Merged as LibreOffice can do it, which keeps the values underneath."""
    cells = f'</sheetData><mergeCells><mergeCell ref="{span}"/></mergeCells>'
    return edited(book, b"</sheetData>", cells.encode())


FORMULA = workbook(data=[*ROWS[:2], [7, "=490*2", 0.5], ROWS[3]])
EMPTY_RESULT = (
    b"<v />" if b"<v />" in zipfile.ZipFile(io.BytesIO(FORMULA)).read(SHEET) else b"<v></v>"
)
FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250")
    },
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "zero-width marks": CLEAN.replace("980", "\u200e980\u200b"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\r\n" + GERMAN,
    "unusual sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands commas": with_values(CLEAN, '"1,250.5"', '"1,200,000"'),
    "lakhs": with_values(CLEAN, '"1,250.5"', '"12,00,000"'),
    **{
        f"thousands {gap!r}": with_values(GERMAN, f"1{gap}250,5", f"1{gap}200{gap}000")
        for gap in ". \xa0\u202f\u2009'’"
    },
    "dollars": with_values(CLEAN, '"$1,250.50"', "$ 1200000"),
    "euros in a code page": with_values(GERMAN, "1.250,50\xa0€", "1.200.000 €").encode("cp1252"),
    "currency codes": with_values(CLEAN, "CHF 1'250.50", "1200000 chf"),
    "percent": GERMAN.replace("0,125", "12,5 %").replace("0,5\nSt", "50%\nSt"),
    "fractions": CLEAN.replace("0.125", "1/8").replace("0.375", "3 / 8"),
    "exponents": with_values(CLEAN, "1.2505e3", "1.2E+06"),
    "header case": CLEAN.replace("node,unit_value", " NODE\xa0,Unit Value "),
    "header hyphen": CLEAN.replace("_", "-"),
    "padding": CLEAN.replace(",", " , "),
    "tabs as padding": CLEAN.replace(",", ",\t"),
    "padded quotes": CLEAN.replace("St Malo", ' "St Malo" '),
    "title": "Spring sale; all lots, by value\nYear,2024\n\n" + CLEAN,
    "title with commas over semicolons": "Lots, values, and odds, 2024\n" + GERMAN,
    "title that is a header": "Probability,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "empty first column": ";" + GERMAN.replace("\n", "\n;"),
    "xlsx": workbook(data=ROWS),
    "xlsx text": workbook(data=[line.split(",") for line in CLEAN.splitlines()]),
    "xlsx text among numbers": workbook(data=[COLUMNS, ["Zürich", "1.250,5", "12,5%"], *ROWS[2:]]),
    "xlsx percent": workbook(data=ROWS, percent=["C2", "C3", "C4"]),
    "xlsx title and margin": workbook(data=[[None, "Sale"], [], *([None, *row] for row in ROWS)]),
    "xlsx notes sheet": workbook(notes=[["Read me"]], blank=[], data=ROWS),
    "xlsx hidden sheet": workbook(data=ROWS, old=ROWS[:2], hidden=["old"]),
    "xlsx wrong size": edited(workbook(data=ROWS), b'ref="A1:C4"', b'ref="A1:B2"'),
    "xlsx strict": strict(workbook(data=ROWS)),
    "xlsx rows out of order": reversed_elements(workbook(data=ROWS), rb"<row .*?</row>"),
    "xlsx cells out of order": reversed_elements(workbook(data=ROWS), rb'<c r=".3".*?</c>'),
    "xlsx merged title": merged(workbook(data=[["Sale", 1, 2], [3, 4, 5], *ROWS]), "A1:XFD2"),
    "xlsx formula": edited(FORMULA, EMPTY_RESULT, b"<v>980</v>"),
}


@pytest.mark.parametrize("columns", [COLUMNS, ()], ids=["by name", "by shape"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form, columns):
    table = read(FORMS[form], columns)
    assert result(table) == RESULT
    assert (len(table), table.width) == (3, 3)


@pytest.mark.parametrize(
    ("content", "options", "header", "rows"),
    [
        ("3\n4.5\n", {}, (), [[3], [4.5]]),
        ("7", {}, (), [[7]]),
        ("3,4,5\n6,7,8\n", {}, (), [[3, 4, 5], [6, 7, 8]]),
        ("3.5,4\n6,7\n", {}, (), [[3.5, 4], [6, 7]]),
        ("3,5;4\n6;7,5\n", {}, (), [[3.5, 4], [6, 7.5]]),
        ("Bids\n\n3,4,5\n6,7,8\n", {}, (), [[3, 4, 5], [6, 7, 8]]),
        ("1,5\n2\n3,25\n", {}, (), [[1.5], [2], [3.25]]),
        ("1,50\n2,05\n", {}, (), [[1.5], [2.05]]),
        ("1,5\n2,5\n", {"decimal": ","}, (), [[1.5], [2.5]]),
        ("1,5\n2,5\n", {"delimiter": ","}, (), [[1, 5], [2, 5]]),
        ("1,234\n2,500\n", {"decimal": "."}, (), [[1234], [2500]]),
        ("100 200\n300 400\n", {"delimiter": " "}, (), [[100, 200], [300, 400]]),
        ("a\tb\n1\t2\n", {"delimiter": "tab"}, ("a", "b"), [[1, 2]]),
        ("a,b\n1,5\n2,5\n", {}, ("a", "b"), [[1, 5], [2, 5]]),
        ("a,b\n1.250,2.375\n", {}, ("a", "b"), [[1.25, 2.375]]),
        ("a;b\n1.250;0,5\n", {}, ("a", "b"), [[1250, 0.5]]),
        ("a;b\n1,250;0,5\n", {}, ("a", "b"), [[1.25, 0.5]]),
        (",a\n0,3.5\n1,4\n", {}, ("", "a"), [[0, 3.5], [1, 4]]),
        ("bid\n0.125\n1.250\n2.375\n", {}, ("bid",), [[0.125], [1.25], [2.375]]),
        ("bid\n1,5\n2,25\n", {}, ("bid",), [[1.5], [2.25]]),
        ("bid\n1,234.5\n1,000,000\n", {}, ("bid",), [[1234.5], [1e6]]),
        ("bid\n1,234\n", {"decimal": ","}, ("bid",), [[1.234]]),
        ("bid\n1.234\n", {"decimal": ","}, ("bid",), [[1234]]),
        ("Bids, 2024\nbid\n1,5\n2,25\n", {}, ("bid",), [[1.5], [2.25]]),
        ("Sale\nBids 2024\n1\n", {}, ("Bids 2024",), [[1]]),
        ("Bid, EUR\n1,5\n", {"columns": ["bid, eur"]}, ("Bid, EUR",), [[1.5]]),
        ("bid\nid,bid\n1,5\n", {"columns": ["bid"]}, ("id", "bid"), [[1, 5]]),
        ("bid\n" + "1\n" * 300 + "2,5\n", {}, ("bid",), [[1]] * 300 + [[2.5]]),
        (workbook(data=[[1.125, 4], [2.375, 6]]), {}, (), [[1.125, 4], [2.375, 6]]),
        (workbook(data=[[1.125], ["2,5"]]), {"decimal": ","}, (), [[1.125], [2.5]]),
    ],
    ids=lambda value: repr(value)[:24] if isinstance(value, str) else "",
)
def test_shapes_and_decimal_marks(read, content, options, header, rows):
    table = read(content, **options)
    assert (table.header, matrix(table)) == (header, rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bid\n1,234\n2,500\n", r"row 2.*'1,234' is ambiguous.*`decimal`.*1234.*1\.234"),
        ("1,234\n2,500\n", "'1,234' is ambiguous.*`decimal`.*`delimiter`"),
        ('a,b\n"1,234",5\n', "ambiguous.*`decimal`"),
        ("a;b\n1.250;5\n", "ambiguous.*`decimal`"),
        ("bid\n1.250\n980\n", "ambiguous.*`decimal`"),
        ("a,b\n1.250 €,5\n", "ambiguous.*`decimal`"),
        ("100 200\n300 400\n", "ambiguous.*`delimiter`"),
        ("bid\n1.5\n2,5\n", r"row 3.*'2,5'.*decimal mark is '\.'"),
        ("bid\n$1\n€2\n", "row 3.*one currency"),
        ("a,b\n1,2\n3,0,5\n", "row 3 has more cells than the 2 of the header"),
        ("a,b\n1,5,2,5\n", "row 2 has more cells"),
        ("a,b,\n1,2,5,\n", "row 2 has more cells"),
        ("a,b,c\n1,2,5,\n3,4,\n", "row 2 has more cells"),
        ("a,b,c\n1,2,000,\n", "row 2 has more cells"),
        ("1;2\n3;4;5\n", "row 2 has more cells than the 2 of the first row"),
        ("a,b\n1,2\n3\n", "row 3, column 'b' is empty"),
        ('a,b\n1,"x\n2,y\n3,"z\n', "row 2: a quote is not closed"),
        ("a,b\n1,2\n3,4\nTotal,6\n", "row 4: 'Total' seems to sum up"),
        ("n/a\n1\n2\n", "row 1, column 1: 'n/a' is not a number"),
        ("1\nabc\n2\n", "row 2, column 1: 'abc'"),
        ("x,2,3\n4,5,6\n", "row 1, column 1: 'x'"),
        ("bid\n#DIV/0!\n2\n", "row 2, column 'bid'"),
        ("bid\nabout 12\n2\n", "row 2, column 'bid'"),
        ("a,b\nEUR,EUR\n1,2\n", "row 2, column 'a': 'EUR'"),
        ("bid\n3/2024\n", "may be a date"),
        ("", "is empty"),
        ("a,b\n", "no rows below its header"),
        ('a\n""\n', "no rows below its header"),
        (b"\x89PNG\r\n\x1a\n" + bytes(8), "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls"),
        (workbook(data=ROWS)[:900], "not a readable xlsx"),
        (workbook(data=[]), "is empty"),
        (merged(workbook(data=[["a", "b"], [1, 2], [3, 4]]), "B2:B3"), "row 3.*under a merged"),
        (edited(workbook(data=[["a"], [1], [2]]), b'r="A3"', b'r="A2"'), "two values for row 2"),
        (edited(workbook(data=ROWS), b"sheet1.xml", b"lost.xml", None), "no worksheet"),
        (workbook(data=[["a"], [], [datetime.date(2024, 1, 3)]]), "'data', row 3.*date.*=1/3"),
        (workbook(data=[["a"], ["#REF!"]]), "row 2.*spreadsheet error"),
        (workbook(data=[["a"], [1], [True]]), "row 3.*'True' is not a number"),
        (workbook(data=[["a"], ["1.250"]]), "ambiguous"),
        (workbook(data=[["a"], [0.5], ["1.250"]]), "ambiguous"),
    ],
    ids=lambda value: repr(value)[:24] if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        matrix(read(content))


@pytest.mark.parametrize(
    ("content", "rows"),
    [("3,5\n4,6\n", [[3, 5], [4, 6]]), ("bid\n1.250\n2.375\n", [[1.25], [2.375]])],
)
def test_a_clean_file_that_could_mean_something_else_is_read_with_a_warning(read, content, rows):
    with pytest.warns(AuctionWarning, match="ambiguous.*`decimal`"):
        assert matrix(read(content)) == rows


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("−2.5", -2.5),
        ("-$5", -5),
        ("$-5", -5),
        ("(1,234.50)", -1234.5),
        ("$ (5)", -5),
        (".5", 0.5),
        ("0.7%", 0.007),
        ("-1/3", -1 / 3),
        ("１２", 12),
        ("1,5E-3", 0.0015),
    ],
)
def test_spellings_of_a_number(read, cell, value):
    assert read(f"id;x\n1;{cell}\n", ["x"]).numbers("x").tolist() == [value]


@pytest.mark.parametrize(
    "cell",
    [
        *("NaN", "n/a", "-", "inf", "∞", "1e999", "1_000", "0x10", "1 2", "1,23,4", "1.2.3"),
        *("1/0", "1/3/2024", "01/03", "2024-01-03", "3.1.2024", "1 1/2", "1½", "10²", "12:30"),
        *("5k", "5 m", "$5%", "--5", "(-5)", "(5", "5¢", "1.234,567.8", "1,234 567"),
    ],
)
def test_what_is_not_a_number_is_refused_with_its_place(read, cell):
    table = read(f'sep=;\nTitle\n\nid;x\n"two\nlines";1\nb;{cell}\n', ["x"])
    with pytest.raises(InputError) as caught:
        table.numbers("x", empty="skip")
    assert f"table, row 7, column 'x': {cell!r} is not a" in str(caught.value)


def test_infinite_and_absent_capacities(read):
    table = read("id,limit\na,inf\nb,Infinity\nc,∞\nd,\ne,2\nf\n")
    values = table.numbers("limit", empty="nan", infinite=True)
    np.testing.assert_array_equal(values, [math.inf] * 3 + [math.nan, 2, math.nan])


@pytest.mark.parametrize("content", ["id,x\na,1\nb,\n\nc, \nd,2\n", 'x\n1\n""\n \n""\n2\n'])
def test_skipped_cells_are_reported(read, content):
    table = read(content)
    with pytest.warns(AuctionWarning, match=r"column 'x': skipped 2 empty cells, in rows 3, 5\."):
        assert table.numbers("x", empty="skip").tolist() == [1, 2]
    with pytest.raises(InputError, match="row 3, column 'x' is empty"):
        table.text("x")


def test_an_exact_header_wins(read):
    table = read("a,A,b,b\n1,2,3,4\n", ["A", "a"])
    assert (table.numbers("a")[0], table.numbers("A")[0]) == (1, 2)
    assert table.has("B") and table.has(3) and not table.has("c") and not table.has(4)
    with pytest.raises(InputError, match="2 columns 'b'"):
        table.numbers("b")
    with pytest.raises(InputError, match="none at position -1"):
        table.numbers(-1)
    with pytest.raises(InputError, match="one column for both 'a' and 'A'"):
        read("a,b\n1,2\n", ["a", "A"])


def test_a_missing_column_gets_a_suggestion(read):
    with pytest.raises(InputError, match=r"no column 'probabilty'\. Did you mean 'probability'"):
        read("Title\n" + GERMAN, ["node", "probabilty"])
    with pytest.raises(InputError, match="no header row"):
        read("1\n2\n", ["bid"])


def test_a_table_of_words_alone(read):
    table = read("Network\ntail;head\na,1;b\nb;007 \nc;d\n", ["tail", "head"])
    assert (table.text("tail"), table.text("head")) == (["a,1", "b", "c"], ["b", "007", "d"])
    assert read("Network\ntail,head\na,b\nb,c\n").text("tail") == ["a", "b"]


def test_messages_are_short_and_printable(read):
    with pytest.raises(InputError) as caught:
        read("x\n1\n\x1b[31m" + "z" * 5000, ["x"]).numbers("x")
    assert str(caught.value).isprintable()
    assert "z" * 50 not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "`decimal` must be"),
        ({"delimiter": "ab"}, "`delimiter` must be"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"sheet": "data"}, "no sheets"),
        ({"decimal": ","}, "'1250.5' is not a number.*`decimal` says"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(InputError, match=message):
        result(read(CLEAN, **options))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("北京", "gbk")]
)
def test_other_code_pages_are_noticed_and_can_be_named(read, name, encoding):
    content = f"node,x\n{name},1\n".encode(encoding)
    with pytest.warns(AuctionWarning, match="`encoding`"):
        assert read(content).numbers("x").tolist() == [1]
    assert read(content, encoding=encoding).text("node") == [name]


def test_choosing_a_sheet(read):
    book = workbook(first=[["x"], [1]], second=[["x", "y"], [2, 3]])
    assert read(book, ["y"]).numbers("x").tolist() == [2]
    assert read(book, sheet="First").numbers("x").tolist() == [1]
    with pytest.raises(InputError, match="`sheet` to one of: 'first', 'second'"):
        read(book, ["x"])
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read(book, sheet="secnd")


@pytest.mark.parametrize(
    "book", [FORMULA, edited(FORMULA, EMPTY_RESULT, b"<v>0</v>")], ids=["none", "0"]
)
def test_a_formula_that_was_never_computed_spoils_only_its_column(read, book):
    table = read(book)
    assert table.numbers("probability").tolist() == RESULT[2]
    with pytest.raises(InputError, match=r"row 3.*formula with no saved value"):
        table.numbers("unit_value", empty="skip")
    with pytest.raises(InputError, match="formula with no saved value"):
        table.text("unit_value")


@pytest.mark.parametrize("flag", ["1", "true", "0", "false"])
def test_a_saved_zero_is_believed_unless_the_workbook_asks_to_be_computed(read, flag):
    book = workbook(data=[["a", "b"], ["=2+3", "=1-1"]])
    book = edited(book, b"2+3</f>" + EMPTY_RESULT, b"2+3</f><v>5</v>")
    book = edited(book, EMPTY_RESULT, b"<v>0</v>")
    table = read(edited(book, b'fullCalcOnLoad="1"', f"fullCalcOnLoad = '{flag}'".encode(), BOOK))
    assert table.numbers("a").tolist() == [5]
    if flag in ("0", "false"):
        assert table.numbers("b").tolist() == [0]
    else:
        with pytest.raises(InputError, match="formula with no saved value"):
            table.numbers("b")


def test_an_uncomputed_array_formula_spoils_its_whole_range(read):
    table = read(workbook(data=[["a", "b"], [ArrayFormula("A2:B2", "={1,2}"), 0]]))
    with pytest.raises(InputError, match="formula with no saved value"):
        table.numbers("b")


def test_shift_jis_is_noticed(read):
    with pytest.warns(AuctionWarning, match="another code page"):
        read("node,bid\nザカキコ,1\n".encode("cp932"))


def test_a_value_under_a_merged_cell_is_no_sample(read):
    table = read(merged(workbook(data=[["bid"], [1], [99], [3]]), "A2:A3"))
    assert table.numbers("bid").tolist() == [1, 3]


def test_a_formula_that_gives_empty_text_is_an_empty_cell(read):
    table = read(edited(FORMULA, b'<c r="B3">', b'<c r="B3" t="str">'))
    assert np.isnan(table.numbers("unit_value", empty="nan")).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("DATA_FILE_BYTES", "1\n" * 30_000),
        ("DATA_FILE_ROWS", "1\n" * 60_000),
        ("DATA_FILE_CELLS", "1;2;3\n" * 30_000),
        ("UNPACKED_BYTES", edited(FORMULA, b"<sheetData>", b"<sheetData>" + b" " * 10**6)),
        ("DATA_FILE_ROWS", edited(FORMULA, b'<row r="4"', b'<row r="999999999999"')),
    ],
    ids=["bytes", "rows", "cells", "zip bomb", "distant row"],
)
def test_size_limits(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 50_000)
    with pytest.raises(TooLargeError, match="50,000"):
        read(content)


def test_reading_bytes_and_text(tmp_path):
    path = tmp_path / "problem.toml"
    with pytest.raises(InputError, match=r"Cannot read .*problem\.toml"):
        decoding.read_bytes(path, 10)
    with pytest.raises(InputError, match="is a folder"):
        decoding.read_bytes(tmp_path, 10)
    path.write_bytes("é = 1\r\n".encode("utf-8-sig"))
    assert decoding.read_text(path, 11, "cp1252") == "é = 1\n"
    with pytest.raises(TooLargeError):
        decoding.read_text(path, 10)


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/zero")
def test_an_endless_file_is_refused():
    with pytest.raises(TooLargeError):
        decoding.read_bytes(Path("/dev/zero"), 1000)


def test_a_table_can_be_pickled(read):
    assert result(pickle.loads(pickle.dumps(read(workbook(data=ROWS))))) == RESULT


reusing_one_file = settings(
    deadline=None, max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@reusing_one_file
@given(
    cents=st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    delimiter=st.sampled_from([";", "\t", None]),
)
def test_formatted_amounts_come_back_exactly(read, cents, marks, delimiter):
    amounts = [cent / 100 for cent in cents]
    cells = [f"{amount:,.2f}".translate(str.maketrans(",.", marks)) for amount in amounts]
    prefix = f"lot{delimiter}" if delimiter else ""
    content = "".join(f"{prefix}{cell}\n" for cell in ["bid", *cells])
    assert read(content).numbers("bid").tolist() == amounts


@reusing_one_file
@given(content=st.text('a10 ,;.\t\n\n"-/%(', max_size=30), columns=st.sampled_from([(), ("a",)]))
def test_any_text_gives_finite_numbers_or_one_of_our_errors(read, content, columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AuctionWarning)
        try:
            rows = matrix(read(content, columns))
        except AuctionError:
            return
    assert np.isfinite(rows).all()
