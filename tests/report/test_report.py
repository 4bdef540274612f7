import base64
import csv
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import ROOT, P, Q, U

import kkt_auction as ka
from kkt_auction.support import limits

NAMES = ["<script>", "=1+1", "[red]", "$x_", "$a^$ \x1b[31m", "_hidden"]
SHOWN = [name.replace("\x1b", "\\x1b") for name in NAMES]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.links = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture
def hostile(tmp_path):
    """A problem file whose bidders and nodes have awkward names."""
    edges = [["hub", name, 1] for name in NAMES]
    path = tmp_path / "<b>.toml"
    path.write_text(
        f'[domain]\nkind = "tree_flow"\nedges = {json.dumps(edges)}\n'
        f"requests = {json.dumps(edges)}\n"
        + "".join(
            f"[[bidders]]\nname = {json.dumps(n)}\nvalues = [2, 3]\nprobabilities = [0.5, 0.5]\n"
            for n in NAMES
        )
    )
    return path


def test_names_stay_text_in_the_terminal_and_in_notebooks(cli, hostile):
    for command in (["solve"], ["run", "--random-bids", 0], ["explain", "--random-bids", 0]):
        out = cli(command[0], hostile, *command[1:])[1]
        assert all(name in out for name in SHOWN) and "\x1b" not in out
    page = Page(ka.load_problem(hostile).solve()._repr_html_())
    assert "script" not in page.tags and set(SHOWN) <= set(page.text)


def test_names_stay_text_in_spreadsheets(tmp_path):
    domain = ka.Domain(6, lambda a: {name: a[i] <= 1 for i, name in enumerate(NAMES)})
    auction = ka.Problem(dict.fromkeys(NAMES, ka.Prior([2], [1])), domain).solve()
    assert all(name in str(auction.expected_prices()) for name in SHOWN)
    for result in (auction, auction.run([2] * 6)):
        ka.export(result, tmp_path / "t.csv")
        header = next(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
        assert {"payment[=1+1]", "price[=1+1]"} <= set(header)
        assert all(cell[0].isalpha() for cell in header)


def test_names_stay_text_in_the_report_and_its_pictures(cli, hostile, tmp_path):
    assert cli("report", hostile, "-o", tmp_path / "r.html")[0] == 0
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert not {"script", "b"} & page.tags and {*SHOWN, "<b>.toml"} <= set(page.text)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    pictures = [base64.b64decode(link.split(",")[1]) for link in page.links if link[0] != "#"]
    for picture in (pictures[0], pictures[4]):  # the interim rules' legend, and the network
        assert set(SHOWN) <= set(ElementTree.fromstring(picture).itertext())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("heat_limit.py", "does not apply"),
        ("cargo.toml", "cost of indivisibility"),
        ("ad_slots.toml", "a sample of"),
    ],
)
def test_reports(tmp_path, no_drawing, monkeypatch, name, expected):
    monkeypatch.setattr(limits, "VERIFY_PROFILES", 10)
    for budget in ("REPORT_FRONTIER_SECONDS", "SAMPLED_PRICES_SECONDS"):
        monkeypatch.setattr(limits, budget, 0.05)
    problem = ka.load_problem(ROOT / "problems" / name)
    ka.write_report(problem, tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text("utf-8")
    assert (
        expected in html
        and "Certificate: passed" in html
        and f"{problem.solve().revenue:.6g}" in html
    )
    assert len(re.findall("<img", html)) >= 8


def test_plots_draw_the_right_numbers_on_the_given_axes():
    def draw(plot, *arguments, **options):
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax, **options) is ax
        return ax

    problem = ka.Problem({"p": P, "q": Q}, ka.domains.knapsack([3, 2], 4))
    auction, frontier = problem.solve(), problem.frontier()
    assert_allclose(draw(ka.plots.ironing, auction, "q").lines[-1].get_ydata(), Q.iron().values)
    curve, hull = (line.get_ydata() for line in draw(ka.plots.hull, auction).lines)
    assert_allclose((curve - hull)[1:-1], P.iron().tau, atol=1e-12)
    assert_allclose(
        draw(ka.plots.allocation_map, auction).images[0].get_array(), auction.allocation[..., 0].T
    )
    assert_allclose(
        draw(ka.plots.payment_map, auction, 1).images[0].get_array(), auction.payments[..., 1]
    )
    assert_allclose(
        draw(ka.plots.interim, auction, payments=True).lines[1].get_ydata(),
        auction.interim_payments[1],
    )
    assert_allclose(draw(ka.plots.frontier, frontier).lines[0].get_xdata(), frontier.revenue)
    widths = [bar.get_width() for bar in draw(ka.plots.prices, auction.run([6, 8])).patches]
    assert_allclose(widths, np.sort([2, 0, 4]))
    with pytest.raises(ka.InputError, match="two different"):
        ka.plots.allocation_map(ka.Problem([U], ka.domains.single_item(1)).solve())


def test_pictures_from_the_command_line(cli, tmp_path):
    pipeline = ROOT / "problems/pipeline.toml"
    assert cli("explain", pipeline, 25, 30, 4, 12, "-o", tmp_path / "n.svg")[0] == 0
    assert cli("frontier", pipeline, "-o", tmp_path / "f.png")[0] == 0
    assert "price 2.5" in (tmp_path / "n.svg").read_text("utf-8")
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
