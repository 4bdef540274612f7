"""The page opens with what to do and what it earns, in words that are true of the domain."""

import re

import numpy as np
import pytest
from oracles import U

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.report.opening import auction_instructions, earnings
from kkt_auction.report.page import comparison_summary

pytestmark = pytest.mark.usefixtures("no_drawing")
SELLER = ka.Costs([1, 2, 3, 4], [0.25] * 4)
IRONED = ka.Prior([3, 4, 5, 6], [0.6, 0.05, 0.05, 0.3])
RICH = ka.Prior([5, 9], [0.5, 0.5])


def said(priors, domain):
    auction = ka.Problem(dict(zip("ab", priors, strict=True)), domain).solve()
    compared = comparison_summary(auction, 10)
    panels = (
        auction_instructions(auction),
        earnings(auction, auction.expectations(), compared),
    )
    return " ".join(text for panel in panels for text in (panel.statement, *panel.sentences))


@pytest.mark.parametrize(
    ("priors", "domain", "true", "false"),
    [
        (
            [U, U],
            domains.single_item(2),
            ["reserve of 2.", "highest bid.", "earns 2.375 "],
            "score",
        ),
        ([IRONED] * 2, domains.single_item(2), ["as equal all bids from 3 to 5."], "score"),
        ([U, RICH], domains.single_item(2), ["2 for a; 5 for b", "highest score"], "highest bid"),
        ([U, U], domains.digital_good(2), ["everyone who meets the reserve"], "highest"),
        ([U, U], domains.single_item(2).with_cost(2.5), ["reserve of 4.", "cost of 1.09"], "score"),
        ([U, U], domains.single_item(2).with_cost(9), ["Award nothing.", "earns 0 "], "Sell"),
        ([SELLER] * 2, domains.tender(2), ["lowest ask", "costs 2.75 ", "less than"], "Refuse"),
        ([SELLER] * 2, domains.k_unit(2, 1).with_cost(-4), ["Refuse asks above 2."], "Charge"),
        # A bid that would lose alone is served along with a high one, so there is no reserve.
        ([U, U], domains.public_project(2), ["Serve everyone if"], "reserve of"),
    ],
)
def test_what_is_said_fits_the_domain(priors, domain, true, false):
    text = said(priors, domain)
    assert all(words in text for words in true) and false not in text, text


def page(problem, tmp_path):
    ka.write_report(problem, tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text("utf-8")
    return html, html[html.index("<header>") : html.index("</header>")]


def test_warnings_and_baselines_stand_by_the_headline_and_only_there(tmp_path):
    prior = ka.Prior.from_samples([2120, 76_000, 100_000, 338_000, 3e9])
    html, opening = page(ka.Problem([prior] * 2, domains.single_item(2)), tmp_path)
    for words in ("is in-sample", "only 1 of the 5", "Before you act", ">posted price<"):
        assert words in opening and html.count(words) == 1
    assert "reserve of 3,000,000,000." in opening and ">76,000<" in html
    assert not re.search(r"\de\+(?!00)", html)
    assert 'alt="Expected prices"' not in html and ">supply<" in html  # it would be one bar


def test_budgets_are_named_with_what_they_cost(tmp_path):
    problem = ka.Problem({"<b>\x1b": U, "c": U}, domains.single_item(2)).with_caps([1, np.inf])
    html, opening = page(problem, tmp_path)
    assert r"each payment: 1 for &lt;b&gt;\x1b." in opening and "would earn 2.375." in opening
    assert "win or lose" in opening and html.count("win or lose") == 1
