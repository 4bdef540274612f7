"""One log, kept in many ways, gives one answer."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import kkt_auction as ka

RANDOM = np.random.default_rng(0)
SALES = [
    {
        "sale": f"lot {number}",
        "region": ("north", "south")[number % 2],
        "kind": ("oak", "pine")[number // 2 % 2],
        "appraisal": int(RANDOM.integers(50, 150)),
        "bids": RANDOM.integers(10, 400, RANDOM.integers(2, 4)).tolist(),
    }
    for number in range(120)
]
FACTS = ["sale", "region", "kind", "appraisal"]
OPTIONS = {"scale": "appraisal", "by": ["region", "kind"], "format": "second_price"}


def long(first_only=(), units=False):
    rows = [[*FACTS, "bid"], *[["", "", "", "EUR", "EUR"]] * units]
    for sale in SALES:
        for place, bid in enumerate(sale["bids"]):
            rows.append([*("" if place and f in first_only else sale[f] for f in FACTS), bid])
    return rows, {"auction": "sale", "bid": "bid"}


def wide(units=False, no_bid=""):
    bids = ["bid 1", "bid 2", "bid 3"]
    rows = [[*FACTS, *bids], *[["(name)", "", "", *["[$]"] * 4]] * units]
    rows += [[*(sale[f] for f in FACTS), *sale["bids"], no_bid][:7] for sale in SALES]
    return rows, {"auction": "sale", "bid": bids}


def under_the_header(row, layout):
    rows, columns = layout
    return [rows[0], row, *rows[1:]], columns


LAYOUTS = {
    "long": long(),
    "name on the first row": long(["sale"]),
    "facts on the first row": long(FACTS),
    "units": long(units=True),
    "units, and facts on the first row": long(FACTS, units=True),
    "wide": wide(),
    "wide, with units": wide(units=True),
    "wide, with NA": wide(no_bid="NA"),
    "wide, with dashes": under_the_header(["-"] * 7, wide()),
    "dashes and units": under_the_header(["–", "–", "–", "—", "EUR"], long()),
    "a rule": under_the_header(["-----"] * 5, long(FACTS)),
}


def saved(rows, way, folder):
    if way == "frame":
        return pd.DataFrame(rows[1:], columns=rows[0]).replace("", None)
    if way == "upper case":
        rows = [[name.upper() for name in rows[0]], *rows[1:]]
    if "title" in way:
        rows = [["Timber sales"], [], *rows[:40], [], [""] * len(rows[0]), *rows[40:]]
    if "xlsx" in way:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(path := folder / "log.xlsx")
        return path
    with (path := folder / "log.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=way if len(way) == 1 else ",").writerows(rows)
    return path


@pytest.fixture(scope="module")
def expected():
    rows, columns = long()
    return ka.backtest(saved(rows, "frame", None), **columns, **OPTIONS)


def assert_same(result, expected):
    assert (result.sales, result.bids) == (120, sum(len(sale["bids"]) for sale in SALES))
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    assert list(result.reserves.index) == ["north, oak", "north, pine", "south, oak", "south, pine"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "way", [";", "\t", "upper case", "title", "xlsx", "xlsx with a title", "frame"]
)
def test_layouts_read_alike(layout, way, expected, tmp_path):
    rows, columns = LAYOUTS[layout]
    assert_same(ka.backtest(saved(rows, way, tmp_path), **columns, **OPTIONS), expected)


@pytest.mark.parametrize("mark", ["N/A", "NaN", "NULL", "None", "<NA>", "\\N", ".", "-", "—"])
def test_other_marks_for_no_bid(mark, expected, tmp_path):
    rows, columns = wide(no_bid=mark)
    assert_same(ka.backtest(saved(rows, ",", tmp_path), **columns, **OPTIONS), expected)


@pytest.mark.parametrize("mark", ["NA", "NULL", "-"])
@pytest.mark.parametrize("auction", ["sale", None])
def test_a_first_sale_without_bids_is_no_row_of_units(mark, auction, tmp_path):
    rows = [["sale", "a", "b", "c"], ["first", mark, mark, mark]]
    rows += [[f"lot {k}", 5, 3, mark] for k in range(19)]
    path = saved(rows, ",", tmp_path)
    result = ka.backtest(path, auction=auction, bid=["a", "b", "c"], format="second_price")
    assert result.to_frame()["revenue"]["today"] == pytest.approx(3 * 19 / 20)


def test_na_in_a_row_for_each_bid_is_counted_and_a_failed_formula_is_refused(tmp_path):
    rows, columns = long()
    rows[1][-1] = "NA"
    with pytest.warns(ka.AuctionWarning, match="skipped 1 empty cell"):
        assert ka.backtest(saved(rows, ",", tmp_path), **columns).bids == len(rows) - 2
    rows[1][-1] = "#N/A"
    with pytest.raises(ka.InputError, match="is not a number"):
        ka.backtest(saved(rows, ",", tmp_path), **columns)


def test_merged_cells(expected, tmp_path):
    rows, columns = long(FACTS)
    book, row = openpyxl.load_workbook(path := saved(rows, "xlsx", tmp_path)), 2
    for sale in SALES:
        for letter in "ABCD":
            book.active.merge_cells(f"{letter}{row}:{letter}{row + len(sale['bids']) - 1}")
        row += len(sale["bids"])
    book.save(path)
    assert_same(ka.backtest(path, **columns, **OPTIONS), expected)


def test_repeated_flags_all_count(printed, expected, tmp_path):
    flags = [word for k in "123" for word in ("--bid", f"bid {k}")]
    flags += ["--by", "region", "--by", "kind", "--scale", "appraisal", "--format", "second_price"]
    document = printed("backtest", saved(wide()[0], ",", tmp_path), *flags)
    today = expected.to_frame().loc["today", "revenue"]
    assert document["bids"] == expected.bids and len(document["reserves"]) == 4
    assert document["formats"]["today"]["revenue"] == pytest.approx(today)


def test_a_day_on_its_first_row_with_lots_on_every_row(tmp_path):
    rows = [["day", "lot", "bid"]]
    rows += [["" if k % 6 else f"day {k // 6}", k % 6 // 2, 10 + k % 7] for k in range(120)]
    result = ka.backtest(saved(rows, ",", tmp_path), auction=["day", "lot"], bid="bid")
    assert (result.sales, result.bids) == (60, 120)


def test_a_row_of_bids_that_lost_its_name_joins_no_other_sale(tmp_path):
    rows, columns = wide()
    rows[5][0] = ""
    with pytest.warns(ka.AuctionWarning, match="skipped 1 empty cell"):
        assert ka.backtest(saved(rows, ",", tmp_path), **columns).sales == 119


def test_a_sum_at_the_foot_is_no_bid(tmp_path):
    rows, columns = long(FACTS)
    rows.append(["", "", "", "", sum(row[-1] for row in rows[1:])])
    with pytest.raises(ka.InputError, match="sum of the bids above"):
        ka.backtest(saved(rows, ",", tmp_path), **columns)


def test_a_lost_name_is_not_taken_from_the_sale_above(tmp_path):
    rows, columns = long()
    rows[len(SALES[0]["bids"]) + 1][0] = ""
    with pytest.warns(ka.AuctionWarning, match="skipped 1 empty cell"):
        result = ka.backtest(saved(rows, ",", tmp_path), **columns)
    assert result.bids == len(rows) - 2


@pytest.mark.parametrize(
    "options, message",
    [
        ({"format": "frist_price"}, "first_price"),
        ({"format": 1}, "no format"),
        ({"bid": ["bid", "BID"]}, "named twice"),
        ({"bid": ["bid", "appraisal"], "bidder": "kind"}, "each is a bidder"),
        ({"reserve": "bid"}, "both the bid and the reserve"),
        ({"reserve": 1e6}, "void"),
        ({"reserve": float("nan")}, "reserve"),
        ({"reserve": "apraisal"}, "appraisal"),
        ({"floor": 3}, "procurement"),
        ({"value": 500, "scale": "appraisal"}, "times the scale, no bid"),
        ({"floor": 9, "reserve": 3, "procurement": True}, "above the ceiling"),
        ({"procurement": "no"}, "True or False"),
        ({"procurement": True, "value": 1}, "no ask was worth"),
        ({"auction": None}, "Name one for each"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    rows, columns = long()
    with pytest.raises(ka.InputError, match=message):
        ka.backtest(saved(rows, "frame", None), **columns | options)
