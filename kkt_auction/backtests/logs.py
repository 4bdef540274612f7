"""From a log of past bids to a backtest."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kkt_auction.backtests import options
from kkt_auction.backtests.assumptions import assumptions
from kkt_auction.backtests.findings import Findings
from kkt_auction.backtests.folds import cross_validate
from kkt_auction.backtests.layouts import filled_down, without_units
from kkt_auction.backtests.options import LogOptions
from kkt_auction.backtests.placeholders import placeholders
from kkt_auction.backtests.result import Backtest
from kkt_auction.backtests.sales import Log, Sales, Terms, rounded_up
from kkt_auction.io.data_files import DataTable, frame_table, read_table
from kkt_auction.io.decoding import option, quoted
from kkt_auction.io.filters import conditions
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, as_count, counted
from kkt_auction.support.errors import InputError, advice, expect, suggestion

_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?(E\+[0-9]+)?", re.IGNORECASE)
_WHOLE = re.compile(r"^(-?[0-9]+)\.0$")  # as a column of floats holds an identifier
_MISSING = frozenset(("N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "<NA>", "NaT", "\\N"))
_READING = ("decimal", "delimiter", "encoding", "sheet")
_ARGUMENTS = (
    *("bidder", "scale", "by", "units", "folds", "seed", "where"),
    *("format", "reserve", "procurement", "value", "floor", *_READING),
)


def backtest(
    log: Any,
    *,
    auction: str | Sequence[str] | None = None,
    bid: str | Sequence[str],
    bidder: str | None = None,
    scale: str | None = None,
    by: str | Sequence[str] | None = None,
    units: int = 1,
    folds: int = 5,
    seed: int = 0,
    where: Mapping[str, Any] | None = None,
    format: str | None = None,
    reserve: str | float | None = None,
    procurement: bool = False,
    value: str | float | None = None,
    floor: str | float | None = None,
    **reading: str | None,
) -> Backtest:
    """Fit five formats on some past sales, replay them on the others, and say which to run.

    The formats are Vickrey-Clarke-Groves (VCG, a second-price auction), VCG with a reserve, a
    posted price, and the optimal auction for a cautious and for the empirical prior.

    Parameters
    ----------
    log : DataFrame, str or Path
        The bids, the losing ones too. A path is that of a CSV, TSV or xlsx file.
    auction : str or list of str, optional
        The column or columns that name the sale. With several columns of bids, a row can be a whole
        sale, and needs no name.
    bid : str or list of str
        The column or columns of bids, in money.
    bidder : str, optional
        A column of names, if a bidder may bid again in a sale. Only its best bid counts.
    scale : str, optional
        A column such as the appraisal. Bids are divided by it, so reserves are multiples of it.
    by : str or list of str, optional
        Columns of segments, each of which gets an auction of its own.
    units : int, default 1
        The number of identical units on sale each time. A bidder wants one.
    folds : int, default 5
        The number of parts, at least 2, into which the sales are split at random.
    seed : int, default 0
        The seed of that split.
    where : dict, optional
        Which rows to keep, as for `read_table`.
    format : {"second_price", "first_price", "ascending"}, optional
        How the sales were run. Without it, bids are taken as values, and there is no row for what
        was really earned.
    reserve : str or float, optional
        The old reserve, or in procurement the ceiling. Like `value` and `floor`, it is a column of
        amounts, or one number. With a `scale`, that number is a multiple of it.
    procurement : bool, default False
        Does the auctioneer buy, from the lowest asks?
    value : str or float, optional
        What a unit is worth to the auctioneer: by default 0, or in procurement the ceiling.
    floor : str or float, optional
        In procurement, an amount under which an ask is void.
    **reading : str
        The options `decimal`, `delimiter`, `encoding` and `sheet` of `read_table`.

    Returns
    -------
    Backtest

    Raises
    ------
    InputError
        If the log cannot be read, an argument is wrong, every sale has one bid, or there are fewer
        than 10 sales or than two for each fold.
    TooLargeError
        If the file is past the limits of `read_table`.

    Warns
    -----
    AuctionWarning
        If rows are skipped for an empty cell.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> import numpy as np
    >>> import pandas as pd
    >>> log = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (1000, 2)), columns=["a", "b"])
    >>> result = ka.backtest(log, bid=["a", "b"], format="second_price")
    >>> result.best, result.sales, result.bids
    ('VCG with reserve', 1000, 2000)
    >>> result.run({"ann": 90, "bo": 20}).allocation
    array([1., 0.])
    """
    units, folds = as_count(units, "units"), as_count(folds, "folds", least=2)
    seed = as_count(seed, "seed", least=0)
    for name in reading.keys() - _READING:
        raise InputError(f"backtest takes no argument {name!r}. {suggestion(name, _ARGUMENTS)}")
    format = options.checked_format(format)
    expect(procurement, bool | np.bool_, "True or False for procurement")
    terms = Terms(units, format, bool(procurement))
    naming, bids, segments = map(options.listed, (auction, bid, by))
    given = LogOptions(terms, naming, bids, segments, bidder, scale, reserve, value, floor)
    asked = options.checked_options(given)
    past = _read(_table(log, asked, where, reading), asked)
    sales, named = past.sales, " with ".join(map(quoted, asked.naming))
    check = f"that column {named} names the sale" if named else "that each row is a sale"
    if (count := int(np.count_nonzero(sales.sizes))) < (least := max(limits.LOG_SALES, 2 * folds)):
        fewer = ", or use fewer folds" if count >= limits.LOG_SALES else ""
        void = past.beyond_reserve + past.under_floor + sum(past.placeholders.values())
        check += f", and the amounts that make {counted(void, 'bid')} void" * bool(void)
        raise InputError(
            f"The log has only {counted(count, 'sale')}{' with a bid' * bool(count < len(sales))}, "
            f"and a backtest needs {least}. Check {check}, and add more{fewer}."
        )
    if sales.sizes.max() == 1 and not (past.has_reserve and sales.listed.max() > 1):
        raise InputError(
            "Every sale has one bid, so nothing shows what rivals would have paid. Give the losing "
            f"bids too, and check {check}, not the bid, and that no empty cell made us skip them."
        )
    found = cross_validate(sales, past.terms, folds, seed)
    checks = assumptions(past, found)
    findings = Findings(past, found, checks, asked.scale, ", ".join(asked.by) or None)
    about = len(sales), len(sales.bids), units, folds, findings.scale, findings.by
    return Backtest(*about, checks.correlation, findings)


def _table(
    log: Any, asked: LogOptions, where: Mapping[str, Any] | None, reading: Mapping[str, Any]
) -> DataTable:
    """Read a log from a file or DataFrame, tidy its layout, filter it, and skip rows with gaps."""
    tests = conditions(where)
    filtered = [test.column for test in tests]
    if isinstance(log, str | PathLike):
        table = read_table(Path(log), asked.columns, **reading)
    elif not hasattr(log, "iloc") or log.ndim != 2:
        raise InputError(f"The log must be a path or a DataFrame; got {type(log).__name__}.")
    elif not len(log):
        raise InputError("The DataFrame has no rows.")
    else:
        table = frame_table(log, [*asked.columns, *filtered], reading.get("decimal"))
    table = without_units(table, asked.naming, [*asked.bids, *asked.amounts])
    table = filled_down(table, asked.naming, [*asked.by, *asked.amounts, *filtered])
    table = table.meeting(tests).with_gaps([*asked.bids, *asked.amounts])
    # An empty bid is a gap in the log, unless an option gives it the meaning that nobody bid.
    means_no_bid = asked.terms.format or asked.reserve is not None or len(asked.bids) > 1
    needed = [] if means_no_bid else [*asked.bids, *filter(None, [asked.bidder])]
    return table.without_gaps([*asked.naming, *needed, *filter(None, [asked.scale]), *asked.by])


def _read(table: DataTable, asked: LogOptions) -> Log:
    """Group the rows of a log into sales, with bids that are scaled and net as `Sales` needs.

    Placeholders, bids that miss the reserve and asks under the floor are set aside and counted.
    """
    terms = asked.terms
    sale = _groups(table, asked.naming) if asked.naming else np.arange(len(table))
    first = np.unique(sale, return_index=True)[1][sale]

    def by_sale(column: str, by_row: Any) -> Any:
        same = (by_row == by_row[first]) | (np.isnan(by_row) & np.isnan(by_row[first]))
        for row in np.flatnonzero(~same)[:1]:
            raise InputError(
                f"{table.location(row, column)} differs from an earlier row of the same sale. "
                f"Give each sale one {quoted(column)}, or a name of its own."
            )
        return by_row

    scales = (
        by_sale(asked.scale, _scales(table, asked.scale)) if asked.scale else np.ones(len(sale))
    )

    def amounts(given: str | float | None) -> Floats:
        """A column or a constant as an array by row, in multiples of the scale. None gives NaN."""
        if isinstance(given, str):
            return np.asarray(by_sale(given, table.numbers(given, empty="nan")) / scales)
        return np.full(len(sale), np.nan if given is None else given)

    names, segments = ["all"], 0 * sale
    for number, column in enumerate(asked.by):
        own, places = _numbered(table.text(column, dates=True), any_case=True)
        pairs, segments = np.unique(
            segments * len(own) + by_sale(column, places), return_inverse=True
        )
        names = [f"{names[k // len(own)]}, " * bool(number) + own[k % len(own)] for k in pairs]

    by_column, reserves = _bid_columns(table, asked), amounts(asked.reserve)
    # An amount that is the reserve, or the one floor of all tenders, is a bid by the user's word.
    ratios = by_column / scales[:, None]
    one_floor = asked.floor if isinstance(asked.floor, float) else np.nan
    stated = (ratios == reserves[:, None]) | (ratios == one_floor)
    rows, columns = np.nonzero(~np.isnan(by_column) & ~stated)
    missing = placeholders(by_column[rows, columns], scales[rows], sale[rows], terms)
    set_aside = Counter(by_column[rows[missing], columns[missing]].tolist())
    by_column[rows[missing], columns[missing]] = np.nan

    rows, bids = _bids(table, asked, by_column, sale)
    bids = bids / scales[rows]
    if not terms.procurement and np.nanmax(bids, initial=-np.inf) < 0 and not np.isnan(bids).all():
        raise InputError(
            f"Every bid in column {quoted(asked.bids[0])} is negative, so no format would sell. "
            f"Give what buyers offered; or for a tender, the asks, and {option('procurement')}."
        )
    under = rounded_up(bids) < amounts(asked.floor)[rows]
    beyond = rounded_up(terms.sign * bids) < terms.sign * reserves[rows]
    terms = options.with_value(asked, amounts(asked.value), reserves, bids[~np.isnan(bids)])
    floors = np.where(
        np.isnan(reserves), -np.inf if terms.procurement else terms.net(0), terms.net(reserves)
    )
    net = np.where(under | beyond, np.nan, terms.net(bids))
    net = np.where(np.isnan(reserves[rows]), net, np.maximum(net, floors[rows]))  # only by rounding
    sales = Sales.of(sale[rows], net, scales[rows], segments[rows], floors[rows])
    void = int((beyond & ~under).sum()), int(under.sum()), dict(sorted(set_aside.items()))
    return Log(sales, terms, tuple(names), not np.isnan(reserves).all(), *void)


def _with(column: str, test: str) -> str:
    """The end of a message, which shows the filter that keeps the rows that pass this test."""
    python = f"where={{{column!r}: {test!r}}}"
    return "with " + advice(python=python, command_line=f'--where "{column} {test}"')


def _scales(table: DataTable, column: str) -> Floats:
    scales = table.numbers(column)
    if len(bad := np.flatnonzero(scales <= 0)):
        raise InputError(
            f"{table.location(bad[0], column)} is {scales[bad[0]]:g}, and bids cannot be divided "
            f"by that. Correct it, or leave out such rows ({len(bad):,}) {_with(column, '> 0')}."
        )
    return scales


def _bid_columns(table: DataTable, asked: LogOptions) -> Floats:
    """The bids by row and column, with NaN for an empty cell. A last row of totals is refused."""
    by_column = np.column_stack([table.numbers(column, empty="nan") for column in asked.bids])
    given = ~np.isnan(by_column)
    above = np.nansum(by_column[:-1], axis=0)
    for k in np.flatnonzero(np.isclose(by_column[-1], above, 1e-6, 0) & (above > 0)):
        if np.count_nonzero(by_column[given[:, k], k]) > limits.LOG_SALES:
            raise InputError(
                f"{table.location(len(table) - 1, asked.bids[k])} is the sum of the bids above it. "
                "Remove that row."
            )
    return by_column


def _bids(
    table: DataTable, asked: LogOptions, by_column: Floats, sale: Ints
) -> tuple[Ints, Floats]:
    """The row and the bid (or NaN) of each bidder in each sale. Only its best bid is kept."""
    given = ~np.isnan(by_column)
    given[:, 0] |= ~given.any(axis=1)  # an empty column is no bidder, but an empty row is
    rows, bids = np.nonzero(given)[0], by_column[given]
    if asked.bidder is None:
        return rows, bids
    if np.isnan(bids).any():  # the row of a sale with no bid need name no bidder
        cells = zip(table.cells(asked.bidder), np.isnan(bids), strict=True)
        table = table.with_rows(changed={asked.bidder: [c or "-" * bool(no) for c, no in cells]})
    who = _numbered(_names(table, asked.bidder), any_case=True)[1]
    order = np.argsort(-asked.terms.sign * bids, kind="stable")
    kept = order[np.unique((sale * len(who) + who)[order], return_index=True)[1]]
    return rows[kept], bids[kept]


def _groups(table: DataTable, columns: Sequence[str]) -> Ints:
    """Number the rows, so that two get the same number if they agree in all these columns."""
    numbers = np.zeros(len(table), int)
    for column in columns:
        own = _numbered(_names(table, column, dates=True, alone=len(columns) == 1))[1]
        numbers = np.unique(numbers * len(table) + own, return_inverse=True)[1]
    return numbers


def _names(table: DataTable, column: str, dates: bool = False, alone: bool = False) -> list[str]:
    """The cells of a column of names. A word for a missing value, such as NULL, is refused.

    It would merge all the sales, or bidders, that lack a name. NA may be initials or a region, so
    it is refused only if this column names the sale `alone`.
    """
    cells, missing = table.text(column, dates=dates), _MISSING | ({"NA"} if alone else set())
    for row in (row for row, cell in enumerate(cells) if cell in missing):
        raise InputError(
            f"{table.location(row, column)} holds {quoted(cells[row])}, which stands for a missing "
            f"name. Give it a name, or leave out such rows {_with(column, '!= ' + cells[row])}."
        )
    return cells


def _numbered(cells: Sequence[str], any_case: bool = False) -> tuple[tuple[str, ...], Ints]:
    """The distinct names in sorted order, and the index of each cell among them.

    Names such as 7 and 7.0 are the same, and with `any_case` so are those that differ only in case.
    """
    plain = {cell: _WHOLE.sub(r"\1", unicodedata.normalize("NFKC", cell)) for cell in set(cells)}
    if any_case:
        spelt = {name.casefold(): name for name in sorted(plain.values(), reverse=True)}
        plain = {cell: spelt[name.casefold()] for cell, name in plain.items()}
    names = sorted(set(plain.values()), key=_numbers_in_order)
    places = {name: place for place, name in enumerate(names)}
    return tuple(names), np.array([places[plain[cell]] for cell in cells])


def _numbers_in_order(name: str) -> tuple[float, str]:
    return float(name) if _NUMBER.fullmatch(name) else -1, name
