"""From a log of past sales to a recommendation."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from oracles import ROOT, randoms
from scipy import stats

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.backtests.formats import fit_all
from kkt_auction.backtests.sales import Sales

COLUMNS = {"auction": "sale", "bid": "bid"}


def log_of(draw, sales=600, sizes=(2, 3, 4), seed=0):
    random = np.random.default_rng(seed)
    sale = np.repeat(np.arange(sales), random.choice(sizes, sales))
    return pd.DataFrame({"sale": sale, "bid": draw(random, sale)})


def bimodal(random, sale):
    return np.where(random.random(len(sale)) < 0.3, 10, 2) + random.random(len(sale))


def by_hand(name, reserve, units, bids):
    bids = [bid for bid in sorted(bids, reverse=True) if bid >= reserve]
    price = reserve if name == "posted price" or len(bids) <= units else bids[units]
    return min(units, len(bids)) * price


@settings(max_examples=20)
@given(randoms)
def test_each_format_is_fitted_and_replayed_as_the_engine_or_a_loop_would(random):
    units, sale = int(random.integers(1, 3)), np.repeat(np.arange(12), random.integers(1, 5, 12))
    scales = random.choice([1.0, 4.0], 12)
    ratios = random.choice([1, 2, 3, 4, 8, 9], len(sale)).astype(float)
    past = Sales.of(sale, ratios, scales[sale], 0 * sale, 0.0 * sale)
    groups, fits = [ratios[sale == s] for s in range(12)], fit_all(past, units)

    for name, confidence in (("optimal", None), ("cautious optimal", 0.95)):
        prior = ka.Prior.from_samples(ratios, confidence=confidence)
        auctions = {
            n: ka.Problem([prior] * n, domains.k_unit(n, units), ties="fair").solve()
            for n in range(1, 5)
        }
        outcomes = [auctions[len(bids)].rules().run(bids) for bids in groups]
        revenue, sold = fits[name].replay(past)
        assert revenue == pytest.approx([outcome.payments.sum() for outcome in outcomes])
        assert sold == pytest.approx([outcome.allocation.sum() for outcome in outcomes])
        assert fits[name].predict(past) == pytest.approx([auctions[len(b)].revenue for b in groups])

    def earned(name, reserve):
        return scales * [by_hand(name, reserve, units, bids) for bids in groups]

    for name, base in (("VCG with reserve", earned("VCG", 0)), ("posted price", 0)):
        gains = {r: earned(name, r) - base for r in (0, *ratios)}
        safe = {r: gain.sum() - np.linalg.norm(gain) for r, gain in gains.items()}
        assert safe[fits[name].reserve] == pytest.approx(max(safe.values()), abs=1e-6)
        assert scales * fits[name].replay(past).revenue == pytest.approx(
            earned(name, fits[name].reserve)
        )


def test_independent_bimodal_values_gain_over_second_price():
    log = log_of(bimodal)
    result = ka.backtest(log, **COLUMNS)
    table, second = (
        result.to_frame(),
        log.groupby("sale")["bid"].apply(lambda b: b.nlargest(2).min()),
    )
    assert result.best == "VCG with reserve" and abs(result.correlation) < 0.1
    assert table.loc["VCG", ["revenue", "stderr"]].tolist() == pytest.approx(
        [second.mean(), second.sem()]
    )
    assert table["gain"]["VCG with reserve"] > 10 * table["gain_stderr"]["VCG with reserve"]
    assert table["reserve"]["VCG with reserve"] == pytest.approx(10, abs=0.1)
    assert table["sold"]["VCG with reserve"] == pytest.approx(
        1 - np.mean(0.7 ** np.r_[2, 3, 4]), abs=0.05
    )
    assert table["predicted"].to_numpy() == pytest.approx(table["revenue"], rel=0.12)
    assert "with a reserve of 10.0" in result.recommendation
    assert str(result).count("taken as values") == 1
    assert ka.backtest(log.sample(frac=1, random_state=0), **COLUMNS).to_frame().equals(table)


def test_a_sale_never_helps_to_fit_its_own_auction():
    log = log_of(lambda random, sale: random.uniform(9, 10, len(sale)), sales=50)
    log.loc[0, "bid"] = 1e9
    result = ka.backtest(log, **COLUMNS)
    optimal = result.to_frame().loc["optimal"]
    assert optimal["reserve"] == 1e9 and optimal["revenue"] < 3 < 1e6 < optimal["predicted"]
    assert result.best == "VCG" and result.to_frame()["reserve"]["VCG with reserve"] < 10
    assert "promises far more" in str(result)


def test_a_scale_and_segments_take_out_what_a_sale_has_in_common():
    log, size = log_of(bimodal), np.random.default_rng(1).choice([1, 100], 600)
    log = log.assign(size=size[log["sale"]], bid=log["bid"] * size[log["sale"]])
    plain, scaled, apart = (
        ka.backtest(log, **COLUMNS, **k) for k in ({}, {"scale": "size"}, {"by": "size"})
    )
    pairs = (
        log.merge(log, on="sale")
        .query("bid_x != bid_y")
        .groupby("sale")
        .sample(9, replace=True, random_state=0)
    )
    assert plain.correlation == pytest.approx(
        stats.spearmanr(pairs["bid_x"], pairs["bid_y"])[0], abs=0.01
    )
    assert max(abs(scaled.correlation), abs(apart.correlation)) < 0.1 < plain.correlation
    assert "× size" in scaled.recommendation and "for each size" in apart.recommendation
    assert apart.reserves["VCG with reserve"].to_dict() == pytest.approx(
        {"1": 10, "100": 1000}, 0.02
    )
    revenues = [result.to_frame()["revenue"]["VCG with reserve"] for result in (scaled, apart)]
    assert revenues[0] == pytest.approx(revenues[1], rel=0.02)


def test_small_segments_get_the_whole_logs_fit():
    log = log_of(bimodal, 100)
    apart = ka.backtest(log.assign(own=log["sale"]), **COLUMNS, by="own")
    assert "100 segments got the fit of the whole log" in str(apart) and apart.best != "VCG"


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda log: log.drop_duplicates("sale"), {}, "Every sale has one bid"),
        (lambda log: log[log["sale"] < 4], {}, "only 4 sales"),
        (lambda log: log, {"folds": 30}, "fewer folds"),
        (lambda log: log.assign(s=log["sale"]), {"scale": "s"}, r"row 0, column 's' is 0.*> 0"),
        (lambda log: log.assign(s=log.index + 1), {"scale": "s"}, "differs from an earlier row"),
        (lambda log: log.assign(bid=-log["bid"]), {}, "Every bid .* is negative"),
        (lambda log: log.assign(bid="high"), {}, "row 0, column 'bid'"),
        (lambda log: log, {"by": "sales"}, "Did you mean 'sale'"),
        (lambda log: log, {"unit": 2}, "Did you mean 'units'"),
        (lambda log: log, {"where": {"sale": 99}}, "no row left where sale = '99'"),
        (lambda log: log.to_numpy(), {}, "a path or a DataFrame"),
    ],
)
def test_bad_logs_get_a_clear_message(change, more, message):
    with pytest.raises(ka.InputError, match=message):
        ka.backtest(change(log_of(bimodal, 30)), **COLUMNS, **more)


def test_a_spreadsheet_gives_a_recommendation_in_one_command(cli, tmp_path):
    log = log_of(bimodal, 80).assign(year=lambda log: 2000 + log["sale"] % 4)
    log.loc[[3, 9], "bid"] = np.nan
    log.to_excel(tmp_path / "log.xlsx", index=False)
    flags = ["backtest", tmp_path / "log.xlsx", "--auction", "Sale", "--bid", "bid"]
    with pytest.warns(ka.AuctionWarning, match="skipped 2 empty cells"):
        expected = ka.backtest(log, **COLUMNS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kkt_auction.io.data_files.warn", lambda _: None)
        code, out, _ = cli(*flags, "-o", tmp_path / "table.csv")
        found = json.loads(
            cli(*flags, "--json", "--where", "year>=2001", "--where", "year != 2002")[1]
        )
        assert cli(*flags, "-o", tmp_path / "page.html")[0] == 0
    assert code == 0 and out.startswith(expected.recommendation)
    assert pd.read_csv(tmp_path / "table.csv", index_col=0).to_numpy() == pytest.approx(
        expected.to_frame()
    )
    assert (found["kind"], found["sales"], len(found["formats"])) == ("backtest", 40, 5)


@pytest.mark.parametrize("scale", [None, "adv_value"])
def test_timber_sales(real_data, scale):
    path = real_data / "bids/usfs_timber.csv"
    result = ka.backtest(path, auction="auctionid", bid="actual_bid", scale=scale)
    revenue = result.to_frame()["revenue"]
    assert result.best == "VCG" and revenue["VCG"] == pytest.approx(12410951.83)
    assert revenue["VCG"] > 0.9999 * revenue.max()
    assert scale or result.correlation == pytest.approx(0.98, abs=0.01)


def test_the_way_a_sales_number_is_typed_changes_nothing():
    log = pd.read_csv(ROOT / "problems/sales.csv")
    typed = log["sale"].astype(str)
    wide = typed.where(
        log.index % 2 == 0, typed.str.translate({48 + k: 0xFF10 + k for k in range(10)})
    )
    first, *others = (
        ka.backtest(log.assign(sale=sale), auction="sale", bid="bid").to_frame()
        for sale in (log["sale"], wide, log["sale"].map("{:.2E}".format))
    )
    assert all(first.equals(other) for other in others)


def lognormal_log(seed, sales):
    bids = np.random.default_rng(seed).lognormal(6, 0.8, 3 * sales).round(-2)
    return pd.DataFrame({"lot": np.arange(3 * sales) // 3, "bid": bids})


def test_an_erratic_format_is_not_recommended_over_a_simpler_one_that_earned_more():
    for seed in range(25):
        result = ka.backtest(lognormal_log(seed, 20), auction="lot", bid="bid")
        revenue = result.to_frame()["revenue"]
        assert revenue[: result.best].idxmax() == result.best


@pytest.mark.parametrize(
    ("top", "scale", "shown"), [(12_345.67, 1, "12,345.67"), (200, 300, "0.666666")]
)
def test_a_reserve_is_never_shown_above_the_bids_that_meet_it(top, scale, shown):
    log = pd.DataFrame({"lot": np.arange(80) // 2, "bid": [top, 1] * 40, "est": scale})
    result = ka.backtest(log, auction="lot", bid="bid", scale="est")
    assert f"reserve of {shown} " in result.recommendation


def test_lots_numbered_anew_each_day_and_bidders_who_raise(tmp_path):
    plain = lognormal_log(0, 60)
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(plain["lot"] // 10, "D")
    log = plain.assign(day=days, lot=plain["lot"] % 10, who=["Ann", "Bo", "Cy"] * 60)
    log = pd.concat([log, log.assign(bid=log["bid"] * 0.9, who=log["who"].str.upper())])
    book = openpyxl.Workbook()
    for row in [list(log), *log.to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    named = {"auction": ["day", "lot"], "bid": "bid", "bidder": "who"}
    expected = ka.backtest(plain, auction="lot", bid="bid").to_frame()
    for source in (log, tmp_path / "log.xlsx"):
        assert ka.backtest(source, **named).to_frame().equals(expected)
        assert ka.backtest(source, **named, where={"day": ">= 2025-01-03"}).sales == 40
        assert ka.backtest(source, **named, where={"day": "2025-01-03"}).sales == 10
    with pytest.raises(ka.InputError, match="dates written as"):
        ka.backtest(log.assign(day="3/1/2025"), **named, where={"day": ">= 2025-01-03"})


def test_an_optimal_format_comes_with_steps_that_earn_what_is_stated(tmp_path):
    random = np.random.default_rng(0)
    bids = random.choice([100, 200, 300], (3_000, 2), p=[0.45, 0.35, 0.2])
    log = pd.DataFrame({"lot": np.arange(6_000) // 2, "bid": bids.ravel(), "kind": "art"})
    log.loc[::3, "kind"] = "Art"
    result = ka.backtest(log, auction="lot", bid="bid", by="kind")
    assert result.steps == {"Art": (200, 300)} and "200; 300" in str(result)
    first, second = bids.T  # the first wins ties
    paid = np.where(first >= second, np.maximum(second, 200), np.maximum(first + 100, 200))
    earned = result.to_frame().loc[result.best, "revenue"]
    assert (paid * (bids.max(axis=1) >= 200)).mean() == pytest.approx(earned, rel=0.01)
    ka.export(result, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["reserve[Art]"].iloc[-1] == 200
