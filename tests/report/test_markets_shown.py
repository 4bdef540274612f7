"""People read costs and what a seller is paid, in positive numbers."""

import re

import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import U

import kkt_auction as ka

SELLER = ka.Costs([1, 2, 3, 4], [0.25] * 4)
TENDER = ka.Problem({"north": SELLER, "south": SELLER}, ka.domains.tender(2))


def draw(plot, *arguments, **options):
    return plot(*arguments, ax=Figure().subplots(), **options)


def test_ironing_is_of_costs_from_the_lowest_up():
    auction = ka.Problem([ka.Costs([1, 2, 3], [0.4, 0.1, 0.5])], ka.domains.tender(1)).solve()
    # c + F / f is 1, 6 and 4, and the last two are pooled.
    virtual, ironed = draw(ka.plots.ironing, auction).lines
    assert_allclose(virtual.get_xydata(), [[1, 1], [2, 6], [3, 4]])
    assert_allclose(ironed.get_ydata(), [1, 13 / 3, 13 / 3])
    curve, hull = draw(ka.plots.hull, auction).lines
    assert_allclose(curve.get_xydata(), [[0, 0], [0.4, 0.4], [0.5, 1], [1, 3]])
    assert_allclose(hull.get_ydata(), [0, 0.4, 0.4 + 1.3 / 3, 3])


def test_a_tenders_maps_interim_rules_and_frontier():
    auction = TENDER.solve()
    paid = draw(ka.plots.payment_map, auction)  # north wins ties, and is paid south's cost
    costs = range(1, 5)
    assert_allclose(paid.images[0].get_array(), [[s * (n <= s) for n in costs] for s in costs])
    assert (paid.get_title(), paid.get_xlabel()) == ("Paid to north", "cost of north")
    line = draw(ka.plots.interim, auction, payments=True).lines[0]
    assert_allclose(line.get_xydata(), [[1, 2.5], [2, 2.25], [3, 1.75], [4, 1]])
    assert line.get_drawstyle() == "steps-pre"
    frontier = draw(ka.plots.frontier, TENDER.frontier())
    assert (frontier.get_xlabel(), frontier.get_ylabel()) == ("paid out", "social cost")
    assert_allclose(frontier.lines[0].get_xydata(), [[2.75, 1.875]])


def test_with_a_cost_the_frontier_is_of_profit():
    problem = ka.Problem([U, U], ka.domains.single_item(2).with_cost(2.5))
    ax = draw(ka.plots.frontier, problem.frontier())
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[-1]) == ("profit", pytest.approx(21 / 32))


def test_a_tenders_report_has_no_negative_amounts(tmp_path, no_drawing):
    ka.write_report(TENDER, tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text("utf-8")
    assert all(words in html for words in ("ironed virtual cost", "Payments and social cost"))
    # Only the price of the need is negative, and a note says why.
    rest = re.sub(r"<tr><td[^>]*>need<.*?</tr>", "", html)
    assert not re.search(r">-\d", rest) and "requiring one more" in rest
