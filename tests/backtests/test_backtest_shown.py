import html

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import kkt_auction as ka


def backtest(outlier, **options):
    """Sixty sales of three bids, in two regions whose prices differ."""
    sale = np.arange(60).repeat(3)
    bid = np.random.default_rng(0).choice([1e6, 9e6], 180, p=[0.7, 0.3]) * (1 + sale % 2)
    bid[0] *= outlier
    log = pd.DataFrame({"sale": sale, "bid": bid, "<i>": np.array(["<script>", "$x_$"])[sale % 2]})
    return ka.backtest(log, auction="sale", bid="bid", **options)


def test_a_wild_prediction_does_not_flatten_the_bars():
    result, ax = backtest(1e5), Figure().subplots()
    assert ka.plots.backtest(result, ax) is ax
    frame = result.to_frame()
    assert frame["predicted"].max() > 100 * frame["revenue"].max()
    assert_allclose([bar.get_width() for bar in ax.patches], frame["revenue"])
    assert ax.get_xlim()[1] < 2 * frame["revenue"].max()
    assert any(text.get_text().startswith("predicted ") for text in ax.texts)
    marked = [text.get_text() for text in ax.get_yticklabels() if "recommended" in text.get_text()]
    assert marked == [f"{result.best}\n(recommended)"]
    with pytest.raises(ka.InputError, match="backtest"):
        ka.plots.backtest(frame)


def test_the_page_says_each_thing_once_and_in_order(tmp_path):
    result = backtest(1, by="<i>")
    ka.write_report(result, tmp_path / "b.html", title="<b>")
    page = (tmp_path / "b.html").read_text("utf-8")
    parts = [html.escape(result.recommendation), "<img", "gain over VCG", "An old reserve"]
    assert [page.count(part) for part in parts] == [1] * 4
    assert sorted(parts, key=page.index) == parts
    assert "&lt;script&gt;" in page and not any(tag in page for tag in ("<script", "<i>", "<b>"))
