"""Backtests of logs whose bids are not the values, against bidders in equilibrium."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from equilibria import DISTRIBUTIONS, earnings, log_of, net_values

import kkt_auction as ka

COLUMNS = {"auction": "sale", "bid": "bid"}
FORMATS = ("second_price", "first_price", "ascending")
UNIFORM = net_values(DISTRIBUTIONS["uniform"])
RESERVE = "VCG with reserve"


def tenders(law, format, bidders, worth, sales=8_000, seed=0, ceiling=True):
    log = log_of(net_values(law, worth), format, bidders, sales, seed, 0 if ceiling else -np.inf)
    return log.assign(bid=worth - log["bid"])


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    "name, bidders",
    [("uniform", 2), ("exponential", 3), ("lognormal", (2, 3, 4, 5)), ("beta", 5)],
)
@pytest.mark.parametrize("buying", [False, True])
def test_the_advice_earns_nearly_the_best_and_what_it_says(format, name, bidders, buying):
    law = DISTRIBUTIONS[name]
    worth = law.ppf(0.9) if buying else None
    values = net_values(law, worth)
    log = (
        tenders(law, format, bidders, worth)
        if buying
        else log_of(values, format, bidders, 8_000, 0)
    )
    result = ka.backtest(log, **COLUMNS, format=format, procurement=buying, reserve=worth)
    row = result.to_frame().loc[result.best]
    earned = earnings(values, bidders, worth - row["reserve"] if buying else row["reserve"])
    assert earned >= 0.98 * earnings(values, bidders, np.linspace(0, values[-40], 400)).max()
    assert row["profit" if buying else "revenue"] == pytest.approx(earned, rel=0.05)
    assert not any("together" in check or "No equilibrium" in check for check in result.checks)


def test_bidders_who_know_that_they_are_alone_hide_their_values():
    rivals = log_of(UNIFORM, "first_price", (2, 3), 4_000, 0, reserve=5)
    alone = pd.DataFrame({"sale": np.arange(4_000).astype(str), "bid": 5.0})
    result = ka.backtest(pd.concat([rivals, alone]), **COLUMNS, format="first_price", reserve=5)
    row = result.to_frame().loc[result.best]
    reserve = row["reserve"]
    earned = (earnings(UNIFORM, (2, 3), reserve) + reserve * (100 - reserve) / 95) / 2
    assert reserve == pytest.approx(50, abs=7) and row["revenue"] == pytest.approx(earned, rel=0.05)


def test_rounded_first_price_bids_are_still_in_equilibrium():
    log = log_of(UNIFORM, "first_price", 2, 8_000, 0)
    result = ka.backtest(
        log.assign(bid=(log["bid"] / 5).round() * 5), **COLUMNS, format="first_price"
    )
    row = result.to_frame().loc[result.best]
    assert earnings(UNIFORM, 2, row["reserve"]) > 0.98 * 500 / 12
    assert row["revenue"] == pytest.approx(500 / 12, rel=0.05)


@pytest.mark.parametrize("reserve", [0, 20])
def test_tied_ascending_prices_do_not_inflate_the_winners(reserve):
    drawn = np.sort(
        np.random.default_rng(0).choice([10, 20, 50, 100], (8_000, 2), p=[0.4, 0.3, 0.2, 0.1])
    )
    bids = np.where(drawn >= reserve, np.maximum(drawn[:, :1], reserve), np.nan)
    log = pd.DataFrame(bids, columns=["a", "b"])
    result = ka.backtest(log, bid=["a", "b"], format="ascending", reserve=reserve)
    row = result.to_frame().loc[RESERVE]
    assert row["reserve"] == 50 and row["revenue"] == pytest.approx(26, rel=0.06)
    assert any("few amounts" in check for check in result.checks)


def test_a_gap_between_two_kinds_of_bidder_is_kept():
    values = np.append(np.linspace(15, 25, 28_000), np.linspace(72, 88, 12_000))
    result = ka.backtest(
        log_of(values, "first_price", 2, 8_000, 0), **COLUMNS, format="first_price"
    )
    row = result.to_frame().loc[RESERVE]
    assert row["revenue"] == pytest.approx(earnings(values, 2, 72), rel=0.08)


def test_a_few_lots_of_another_size_withhold_the_models_advice():
    log = log_of(UNIFORM, "ascending", 2, 4_000, 0, reserve=50)
    size = np.where(np.arange(8_000) < 400, 0.3, 1)
    log = log.assign(bid=log["bid"] * size, reserve=50 * size)
    assert ka.backtest(log, **COLUMNS, format="ascending", reserve="reserve").best == "today"


def test_the_problem_file_counts_those_who_stay_away(tmp_path):
    log = log_of(UNIFORM, "second_price", 2, 4_000, 0, reserve=70)
    ka.export(ka.backtest(log, **COLUMNS, format="second_price", reserve=70), tmp_path / "a.toml")
    revenue = ka.load_problem(tmp_path / "a.toml").solve().revenue
    assert revenue == pytest.approx(earnings(UNIFORM, 2, 70), rel=0.05)


@pytest.mark.parametrize("format", ["first_price", "ascending"])
def test_a_reserve_that_was_not_given_is_suspected(format):
    log = log_of(UNIFORM, format, 2, 4_000, 0, reserve=40).dropna()
    result = ka.backtest(log, **COLUMNS, format=format)
    assert result.best == "today" and any("had a reserve, give it" in c for c in result.checks)


def test_bidders_whom_the_log_lacks_do_not_flatter_a_format():
    values = net_values(DISTRIBUTIONS["lognormal"])
    log = log_of(values, "first_price", (2, 3, 6), 8_000, 0, reserve=35).dropna()
    result = ka.backtest(log, **COLUMNS, format="first_price", reserve=35)
    best = earnings(values, (2, 3, 6), np.linspace(35, 80, 50)).max() * 7_998 / result.sales
    assert result.to_frame().loc[result.best, "revenue"] == pytest.approx(best, rel=0.03)


def test_an_optimal_format_is_advised_only_where_it_beats_a_reserve():
    assert ka.backtest(bimodal(False), **COLUMNS, format="second_price").best.endswith("optimal")
    log = log_of(net_values(DISTRIBUTIONS["lognormal"]), "second_price", 3, 8_000, 0)
    assert ka.backtest(log, **COLUMNS, format="second_price").best in ("today", RESERVE)


def test_the_quadrature_knows_five_twelfths():
    assert earnings(UNIFORM, 2, np.array([0, 50])) == pytest.approx([100 / 3, 500 / 12], rel=1e-3)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("units", [1, 2])
def test_today_is_what_the_log_earned_and_the_prior_is_that_of_the_values(format, units):
    log = log_of(UNIFORM, format, 4, 3_000, 1, units=units)
    result = ka.backtest(log, **COLUMNS, format=format, units=units)
    bids, frame = log["bid"].to_numpy().reshape(-1, 4), result.to_frame()
    paid = units * bids[:, units] if format == "second_price" else bids[:, :units].sum(axis=1)
    assert frame.loc["today", "revenue"] == pytest.approx(paid.mean())
    assert list(frame["modelled"]) == [False] + [format != "second_price"] * 5
    posted = frame.loc["posted price"]
    assert posted["revenue"] == pytest.approx(units * posted["sold"] * posted["reserve"], rel=0.03)
    below = np.interp([30, 50, 80], result.prior.values, result.prior.probabilities.cumsum())
    assert below == pytest.approx([0.3, 0.5, 0.8], abs=0.03)


def test_without_a_format_the_advice_says_what_it_assumed(printed, cli, tmp_path):
    log_of(UNIFORM, "first_price", 2, 500, 0).to_csv(path := tmp_path / "log.csv", index=False)
    flags = ("backtest", path, "--auction", "sale", "--bid", "bid")
    document = printed(*flags)
    assert "today" not in document["formats"] and document["log_format"] is None
    assert cli(*flags, "-o", tmp_path / "page.html")[0] == 0
    for text in (document["recommendation"], (tmp_path / "page.html").read_text("utf-8")):
        assert "taken as values" in text and "--format" in text


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("kept", ["every lot", "sold lots"])
def test_no_advice_goes_below_an_old_reserve(format, kept):
    log = log_of(UNIFORM, format, 2, 8_000, 0, reserve=80)
    if format == "ascending":  # a bidder who is alone stops at the reserve
        assert log.groupby("sale")["bid"].max().min() == 80
    log = log.dropna() if kept == "sold lots" else log
    result = ka.backtest(log, **COLUMNS, format=format, reserve=80)
    frame = result.to_frame()
    assert result.best == "today" and (frame["reserve"] >= 80).all()
    assert "cannot show what a lower reserve" in result.recommendation
    per_lot = earnings(UNIFORM, 2, 80)
    expected = per_lot if kept == "every lot" else per_lot / (1 - 0.8**2)
    assert frame.loc["today", "revenue"] == pytest.approx(expected, rel=0.05)
    assert ("overstate" in " ".join(str(result).split())) == (kept == "sold lots")


@pytest.mark.parametrize("format", FORMATS)
def test_a_good_reserve_for_each_lot_is_kept(format):
    log = log_of(UNIFORM, format, 2, 4_000, 0, reserve=50)
    size = np.random.default_rng(0).lognormal(0, 0.8, 4_000).repeat(2)
    log = log.assign(bid=log["bid"] * size, reserve=50 * size)
    result = ka.backtest(log, **COLUMNS, format=format, reserve="reserve")
    assert result.best == "today"
    with pytest.raises(ka.InputError, match="differ by lot"):
        result.run([60, 70])
    assert result.run([60, 70], reserve=65).allocation.tolist() == [0, 1]


@pytest.mark.parametrize("format", FORMATS)
def test_an_own_value_raises_the_reserve(format):
    result = ka.backtest(log_of(UNIFORM, format, 2, 8_000, 0), **COLUMNS, format=format, value=40)
    row = result.to_frame().loc[result.best]
    assert row["reserve"] == pytest.approx(70, abs=6)
    assert row["profit"] == pytest.approx(row["revenue"] - 40 * row["sold"])
    assert row["profit"] == pytest.approx(earnings(UNIFORM - 40, 2, 30), rel=0.05)


@pytest.mark.parametrize("format", FORMATS)
def test_with_thirty_sales_the_advice_rarely_loses(format):
    values, losses = net_values(DISTRIBUTIONS["lognormal"]), 0
    for seed in range(20):
        result = ka.backtest(log_of(values, format, 3, 30, seed), **COLUMNS, format=format)
        fresh = np.random.default_rng(seed).choice(values, (5_000, 3))
        second_price = np.median(fresh, axis=1).sum()
        losses += result.best != "today" and result.run(fresh).payments.sum() < 0.9 * second_price
    assert losses <= 1


def test_a_few_huge_lots_do_not_decide():
    log = log_of(UNIFORM, "second_price", 5, 300, 0)
    log.loc[[0, 5], "bid"] = 1e6
    result = ka.backtest(log, **COLUMNS, format="second_price")
    assert result.best == "today"


def test_the_lowest_ask_wins_a_tender(cli, printed, tmp_path):
    log = tenders(DISTRIBUTIONS["uniform"], "first_price", 2, 100, 4_000)
    log.to_csv(path := tmp_path / "tenders.csv", index=False)
    flags = ("backtest", path, "--auction", "sale", "--bid", "bid", "--procurement")
    flags += ("--format", "first-price", "--reserve", "100")
    rows = printed(*flags)["formats"]
    assert rows["today"]["revenue"] == pytest.approx(-log.groupby("sale")["bid"].min().mean())
    assert rows[RESERVE]["reserve"] == pytest.approx(50, abs=6)
    shown = cli(*flags, "-o", tmp_path / "page.html")[1]
    assert "ceiling" in shown and "spending" in shown and "revenue" not in shown
    assert "recovered costs" in (tmp_path / "page.html").read_text("utf-8")


def test_a_purchase_of_unknown_worth_is_never_given_up():
    log = tenders(DISTRIBUTIONS["uniform"], "second_price", 3, 100, 500, ceiling=False)
    result = ka.backtest(log, **COLUMNS, format="second_price", procurement=True)
    assert result.best == "today" and (result.to_frame()["sold"] == 1).all()
    assert result.run([70, 20, 400]).payments.tolist() == [0, -70, 0]
    assert isinstance(result.prior, ka.Costs)


def test_asks_under_a_floor_are_void():
    log = tenders(DISTRIBUTIONS["uniform"], "first_price", 3, 100, 500)
    options = {"format": "first_price", "procurement": True, "reserve": 100, "floor": 45}
    result = ka.backtest(log, **COLUMNS, **options)
    lowest = log[log["bid"] >= 45].groupby("sale")["bid"].min()
    assert result.to_frame().loc["today", "revenue"] == pytest.approx(-lowest.sum() / 500)


def test_broken_assumptions_are_named_and_withhold_the_models_advice():
    random, log = np.random.default_rng(0), log_of(UNIFORM, "first_price", (2, 4), 6_000, 0)
    lots = pd.factorize(log["sale"])[0]
    two_kinds = np.where(random.random(len(log)) < 0.5, log["bid"], random.normal(70, 1, len(log)))
    broken = {
        "rise and fall together": log["bid"] * random.lognormal(0, 1, 6_000)[lots],
        "higher where there are more bidders": log["bid"] * log["n"],
        "No equilibrium explains": two_kinds,
    }
    for words, bids in broken.items():
        result = ka.backtest(log.assign(bid=bids), **COLUMNS, format="first_price")
        assert any(words in check for check in result.checks), words
        assert result.best == "today" or "more bidders" in words


def test_values_are_drawn_against_bids():
    result = ka.backtest(
        log_of(UNIFORM, "first_price", 2, 4_000, 0), **COLUMNS, format="first_price"
    )
    bids, values = ka.plots.recovered_values(result).lines[0].get_data()
    assert values[10:90] == pytest.approx(2 * bids[10:90], rel=0.1)
    with pytest.raises(ka.InputError, match="bids are the values"):
        ka.plots.recovered_values(ka.backtest(log_of(UNIFORM, None, 2, 50, 0), **COLUMNS))


def bimodal(buying):
    random = np.random.default_rng(0)
    bids = np.where(random.random(18_000) < 0.12, 10, 5) + random.random(18_000).round(1)
    return pd.DataFrame({"sale": np.arange(18_000) // 6, "bid": 12 - bids if buying else bids})


@pytest.mark.parametrize(
    "log, options, best",
    [
        (log_of(UNIFORM, "first_price", 2, 3_000, 0), {"format": "first_price"}, RESERVE),
        (log_of(UNIFORM, None, 3, 3_000, 0), {"units": 2, "value": 10}, RESERVE),
        (log_of(UNIFORM, None, 2, 3_000, 0), {"procurement": True, "value": 100}, RESERVE),
        (log_of(UNIFORM, None, 2, 300, 0), {"procurement": True}, "VCG"),
        (bimodal(False), {}, "optimal"),
        (bimodal(True), {"procurement": True, "value": 12}, "optimal"),
    ],
)
def test_the_saved_problem_file_is_the_auction_that_runs(log, options, best, tmp_path):
    result = pickle.loads(pickle.dumps(ka.backtest(log, **COLUMNS, **options)))
    assert result.best.endswith(best)
    ka.export(result, tmp_path / "advice.toml")
    problem = ka.load_problem(tmp_path / "advice.toml")
    values = problem.priors[0].values
    bids = np.abs(np.random.default_rng(0).choice(values[1:], (200, len(problem.priors))))
    ours, engine = result.run(bids), problem.solve().run(bids)
    assert ours.allocation == pytest.approx(engine.allocation)
    step = 0 if best == "optimal" else np.diff(values[1:]).max()  # the engine charges grid values
    assert ours.payments == pytest.approx(engine.payments, abs=step + 1e-9)
    ka.export(result, tmp_path / "advice.json")
    assert json.loads((tmp_path / "advice.json").read_text("utf-8"))["best"] == result.best


def test_run_takes_names_and_a_scale():
    log = log_of(UNIFORM, "second_price", 2, 3_000, 0).assign(appraisal=100)
    result = ka.backtest(log, **COLUMNS, format="second_price", scale="appraisal")
    sale = result.run({"ann": 900, "bo": 100}, scale=1_000)
    reserve = result.to_frame().loc[RESERVE, "reserve"]
    assert sale.payments == pytest.approx([1_000 * reserve, 0]) and "ann" in str(sale)
    with pytest.raises(ka.InputError, match="has its own"):
        ka.backtest(log.assign(n=log.index // 2 % 2), **COLUMNS, by="n").run([1, 2])


def test_the_public_logs(real_data):
    timber = ka.backtest(
        real_data / "bids/usfs_timber.csv",
        auction="auctionid",
        bid="actual_bid",
        scale="adv_value",
        format="first_price",
    )
    works = ka.backtest(
        real_data / "bids/tsuchiura_tenders.csv",
        auction="pid",
        bid="bid",
        reserve="reserveprice",
        floor="minprice",
        format="first_price",
        procurement=True,
    )
    for result in (timber, works):
        assert (result.to_frame().get("profit", result.to_frame()["revenue"]) > 0).all()
        assert result.best == "today" and "rise and fall together" in result.checks[0]
    assert "does not bear out" in str(timber)
