"""Logs with stray sales, placeholders, unlike lots or hidden bidders, against their known truth."""

import json

import numpy as np
import pandas as pd
import pytest
from equilibria import DISTRIBUTIONS, earnings, log_of, net_values

import kkt_auction as ka

COLUMNS = {"auction": "sale", "bid": "bid"}
FORMATS = ("second_price", "first_price", "ascending")
UNIFORM = net_values(DISTRIBUTIONS["uniform"])
RESERVE = "VCG with reserve"


def backtest(log, format="first_price", buying=False, **options):
    """In procurement, the log is mirrored: a bid of b becomes an ask of 100 − b."""
    if buying:
        log, options = log.assign(bid=100 - log["bid"]), {"reserve": 100} | options
    return ka.backtest(log, **COLUMNS, format=format, procurement=buying, **options)


def with_sales(log, bids):
    """The log and a further sale for each row of these bids."""
    names = np.arange(len(bids)).astype(str).repeat(np.shape(bids)[1])
    return pd.concat([log, pd.DataFrame({"sale": names, "bid": np.ravel(bids)})])


@pytest.mark.parametrize("buying", [False, True])
@pytest.mark.parametrize(
    "format, strays",
    [
        ("first_price", [[50]]),
        ("first_price", [[90]] * 30),
        ("first_price", [[40, 20]]),
        ("first_price", [[40, 20, 10]] * 5),
        ("ascending", [[90]] * 30),
    ],
)
def test_a_few_sales_with_few_bids_change_neither_today_nor_the_values(format, strays, buying):
    log = with_sales(log_of(UNIFORM, format, 20, 400, 0), strays)
    result = backtest(log, format, buying)
    frame, earned = result.to_frame(), log.groupby("sale")["bid"].max().mean()
    profit = frame["profit" if buying else "revenue"]
    assert profit["today"] == profit["VCG"] == pytest.approx(earned)
    assert frame["predicted"]["today"] == pytest.approx(frame["revenue"]["today"], abs=0.1)
    assert result.best == "today" and profit.between(70, earned + 1).all()
    if format == "first_price":
        values = result.prior.values + 100 * buying
        quartiles = np.interp([0.25, 0.5, 0.75], result.prior.probabilities.cumsum(), values)
        assert quartiles == pytest.approx([25, 50, 75], abs=3)


@pytest.mark.parametrize("most", [2, 5, 12])
def test_bidders_who_do_not_know_whether_they_are_alone(most):
    random = np.random.default_rng(0)
    sale = np.arange(3_000).repeat(random.choice([1, most], 3_000))
    q = random.random(len(sale))
    bids = 100 * (most - 1) * q**most / (1 + most * q ** (most - 1))  # the equilibrium
    row = backtest(pd.DataFrame({"sale": sale, "bid": bids})).to_frame().loc[RESERVE]
    reserve = row["reserve"]
    rivalled = earnings(UNIFORM, most, reserve) - earnings(UNIFORM, most, 0)
    truth = (reserve * (1 - reserve / 100) + rivalled) / 2
    assert reserve == pytest.approx(50, abs=10)
    assert row["gain"] == pytest.approx(truth, abs=3 * row["gain_stderr"])


def test_bids_that_are_sure_to_win_do_not_inflate_the_values():
    result = backtest(log_of(UNIFORM, "first_price", 20, 400, 0, units=18), units=18)
    assert result.to_frame()["revenue"].max() < 1.02 * 500  # ten bidders pay a reserve of 50


@pytest.mark.parametrize("buying", [False, True])
def test_no_figure_is_beyond_what_the_bids_could_pay(buying, tmp_path):
    random = np.random.default_rng(0)
    log = with_sales(log_of(UNIFORM, None, 2, 150, 0), random.uniform(0, 100, (3_000, 1)))
    result = backtest(log, buying=buying)
    frame = result.to_frame()
    money = frame[["revenue", "predicted"]] * (-1 if buying else 1)
    assert result.best == "today" and not ((money < 0) | (money > 100)).any(axis=None)
    assert buying or (frame.loc["posted price"].isna().sum() == 7 and "blank" in str(result))
    assert "nan" not in str(result)
    ka.write_report(result, tmp_path / "page.html")
    ka.export(result, tmp_path / "advice.json")
    assert json.loads((tmp_path / "advice.json").read_text("utf-8"))["best"] == "today"


def with_some(log, amount, share=0.01):
    chosen = np.random.default_rng(1).random(len(log)) < share
    return log.assign(bid=log["bid"].mask(chosen, amount)), int(chosen.sum())


def asks(format, sales=400):
    """Of three sellers whose costs are uniform from 40 to 100."""
    log = log_of(0.6 * UNIFORM, format, 3, sales, 0)
    return log.assign(bid=100 - log["bid"])


@pytest.mark.parametrize(
    "format, amount",
    [
        *((format, 0) for format in (None, *FORMATS)),
        *(("first_price", amount) for amount in (0.01, 1, -99, 999_999)),
    ],
)
def test_a_placeholder_in_a_tender_is_an_empty_cell_and_is_named(format, amount):
    options = {"format": format, "procurement": True, "reserve": 100}
    (log, count), empty = with_some(asks(format), amount), with_some(asks(format), np.nan)[0]
    result = ka.backtest(log, **COLUMNS, **options)
    assert result.to_frame().equals(ka.backtest(empty, **COLUMNS, **options).to_frame())
    assert f"placeholders for no ask: {count} asks of {amount}." in result.recommendation


def test_zeros_do_not_inflate_the_promised_saving():
    log = log_of(UNIFORM, "first_price", 3, 4_000, 0)
    result = backtest(with_some(log, 100)[0], buying=True)
    best = earnings(UNIFORM, 3, 50) - earnings(UNIFORM, 3, 0)
    assert result.to_frame()["gain"][result.best] == pytest.approx(best, abs=0.7)


@pytest.mark.parametrize("amount", [0, 9_999.99])
def test_placeholders_that_pad_a_row_of_bids_are_no_bidders(amount):
    log = log_of(UNIFORM + 50, "first_price", (2, 3, 4), 900, 0)
    wide = log.assign(k=log.groupby("sale").cumcount()).pivot(
        index="sale", columns="k", values="bid"
    )
    options = {"bid": ["0", "1", "2", "3"], "format": "first_price"}
    padded, empty = (ka.backtest(table, **options) for table in (wide.fillna(amount), wide))
    assert padded.to_frame().equals(empty.to_frame())
    assert f"900 bids of {amount}." in padded.recommendation


def test_real_bids_of_zero_are_kept():
    whole = log_of(UNIFORM, None, 3, 500, 0).round()
    result = backtest(whole, "second_price", buying=True)
    assert result.bids == 1_500 and any("Counted as real" in check for check in result.checks)
    free = with_some(asks(None), 0)[0]
    assert ka.backtest(free, **COLUMNS, procurement=True, floor=0).bids == 1_200
    alone = with_sales(log_of(UNIFORM + 50, "first_price", 2, 500, 0), [[0]] * 100)
    assert backtest(alone).bids == 1_100


def test_mistaken_asks_that_are_no_placeholders_withhold_the_advice():
    log = asks("first_price", 2_000)
    log, count = with_some(log, log["bid"] / 10)
    result = ka.backtest(log, **COLUMNS, format="first_price", procurement=True, reserve=100)
    assert result.best == "today"
    assert any(f"gap parts the best {count} asks" in check for check in result.checks)


@pytest.mark.parametrize("format", [None, *FORMATS])
@pytest.mark.parametrize("buying", [False, True])
@pytest.mark.parametrize("sizes_draw_bidders", [False, True])
def test_lots_of_very_different_sizes_need_a_scale(format, buying, sizes_draw_bidders):
    random = np.random.default_rng(0)
    counts = random.integers(1, 9, 400)
    sizes = 5.0**counts if sizes_draw_bidders else random.lognormal(10, 2, 400)
    sale = np.arange(400).repeat(counts)
    log = pd.DataFrame({"sale": sale, "bid": sizes[sale] * random.uniform(0.8, 1, len(sale))})
    result = ka.backtest(log, **COLUMNS, format=format, procurement=buying)
    assert result.correlation > (0.5 if format == "ascending" else 0.9)
    assert "a scale is needed" in result.recommendation and "look independent" not in str(result)


def under_a_reserve(format, bidders, reserve=40):
    """A log in which a bidder who is alone pays the reserve, and the true gain of another."""
    rivalled = [n for n in bidders if n > 1]
    log = log_of(UNIFORM, format, rivalled, 2_000 * len(rivalled), 0, reserve)
    if 1 in bidders:
        values = np.random.default_rng(1).uniform(0, 100, (2_000, 1))
        bids = values if format == "second_price" else reserve
        log = with_sales(log, np.where(values >= reserve, bids, np.nan))

    def total(r):
        alone = (1 in bidders) * r * (1 - r / 100)
        return 2_000 * (len(rivalled) * earnings(UNIFORM, rivalled, r) + alone)

    return log, lambda r: total(r) - total(reserve)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("bidders", [(1, 2, 3, 4), (2, 3, 4), (2,)])
@pytest.mark.parametrize("only_bids", [False, True])
def test_under_an_old_reserve_the_gain_is_right_or_said_to_be_unknown(format, bidders, only_bids):
    log, total_gain = under_a_reserve(format, bidders)
    result = backtest(log.dropna(subset="bid") if only_bids else log, format, reserve=40)
    unknown = format == "first_price" and only_bids and len(bidders) > 1
    assert ("cannot tell the true gain" in result.recommendation) == unknown
    if not unknown or 1 in bidders:  # those who bid the reserve alone are most of the gain
        row = result.to_frame().loc[RESERVE]
        truth = total_gain(row["reserve"]) / result.sales
        assert row["gain"] == pytest.approx(truth, abs=3 * row["gain_stderr"])
        assert 1 not in bidders or row["reserve"] == pytest.approx(50, abs=6)


def test_an_old_ceiling_hides_sellers_likewise():
    log = under_a_reserve("first_price", (1, 2, 3, 4), 20)[0].dropna(subset="bid")
    advice = backtest(log, buying=True, reserve=80, value=100).recommendation
    assert advice.startswith("Set a ceiling") and "cannot tell the true saving" in advice
    assert "±" not in advice
