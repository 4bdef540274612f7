"""The page that tells bidders the rules."""

import html
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import cvxpy as cp
import numpy as np
import pytest
from rule_markets import MARKETS, problem_of
from scipy import stats

import kkt_auction as ka

RESERVE = ka.Scores(1, 1)


@pytest.fixture
def page(tmp_path):
    def written(rules, **options):
        ka.write_report(rules, tmp_path / "page.html", **options)
        return (tmp_path / "page.html").read_text("utf-8")

    return written


def words(source):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]+>", " ", source, flags=re.S)).split()
    )


def plain(text):
    return text.replace("−", "-").replace("×", "*").replace(",", "")


def score_by_the_page(source, bid):
    """Look a bid up as a bidder would, on a page with one table."""
    rows = re.findall(r"<tr><td>(from|up to) (\S+)</td><td>([^<]+)</td></tr>", source)
    sign = 1 if rows[0][0] == "from" else -1
    reached = [
        (sign * float(plain(t)), s) for _, t, s in rows if sign * float(plain(t)) <= sign * bid
    ]
    if not reached:
        return None
    formula = plain(max(reached)[1])
    if found := re.search(r"rounded (up|down) to a multiple of (\S+)", formula):
        tick, way = Decimal(found[2]), ROUND_CEILING if found[1] == "up" else ROUND_FLOOR
        bid = float((Decimal(repr(bid)) / tick).to_integral_value(way) * tick)
    return eval(re.sub(r"^the | itself| (with|rounded) .*", "", formula), {"bid": bid, "ask": bid})


def optimal_scores(prior, alpha):
    return ka.Problem([prior], ka.domains.single_item(1), alpha).solve().rules().scores[0]


TABLES = {
    "uniform": lambda kind: optimal_scores(
        kind.from_distribution(stats.uniform(-5, 99), tick=0.01), 1
    ),
    "welfare": lambda kind: optimal_scores(kind.from_distribution(stats.norm(50, 9), tick=0.05), 0),
    "curved": lambda kind: optimal_scores(kind.from_distribution(stats.gamma(9), tick=0.02), 0.7),
    "ironed": lambda kind: optimal_scores(kind.from_samples([3, 5, 5, 5.5, 9, 20], tick=0.01), 1),
    "points": lambda kind: optimal_scores(kind.from_distribution(stats.gamma(9), 30), 1),
    "credit": lambda kind: ka.Scores(10, 12.5, 1.25, kind is ka.Costs),
    "shifted": lambda kind: ka.Scores([-7, -2], [1, 1], 0.5, kind is ka.Costs),
    "flat": lambda kind: ka.Scores([1, 2, 3, 4], [1, 1, 5, 5], 0, kind is ka.Costs),
    "two runs": lambda kind: ka.Scores(
        np.r_[:30, 50:110:2], np.r_[:30, 150:330:6], 2, kind is ka.Costs
    ),
}


@pytest.mark.parametrize("kind", [ka.Prior, ka.Costs])
@pytest.mark.parametrize("table", TABLES)
def test_the_page_gives_every_bid_the_score_that_run_does(page, table, kind):
    own, random = TABLES[table](kind), np.random.default_rng(0)
    rules = ka.Rules(ka.domains.single_item(1), [own])
    low, high = own.thresholds[[0, -1]]
    bids = np.r_[
        low,
        high,
        low - 3,
        high + 3,
        random.choice(own.thresholds, 20),
        random.uniform(low, high, 20),
    ]
    source, sign = page(rules), -1 if own.seller else 1
    for bid, weight in zip(bids.tolist(), rules.run(bids[:, None]).weights[:, 0], strict=True):
        expected = None if np.isinf(weight) else pytest.approx(sign * weight, rel=1e-11, abs=2e-8)
        assert score_by_the_page(source, bid) == expected


def test_a_hundred_thousand_ticks_take_one_formula(page):
    prior = ka.Prior.from_distribution(stats.uniform(0, 1000), tick=0.01)
    source = page(ka.Problem([prior] * 9, ka.domains.k_unit(9, 2), alpha=0).solve().rules())
    assert len(source) < 10_000
    assert "from 0 the bid, rounded down to a multiple of 0.01 from 999.99" in words(source)
    assert "9 bidders with this table" in source


@pytest.mark.parametrize("seller", [False, True])
def test_sections_cover_the_bids_that_their_titles_name(page, seller):
    bids = np.arange(1, 4102)
    source = page(ka.Rules(ka.domains.single_item(1), [ka.Scores(bids, bids**2, seller=seller)]))
    sections = re.findall(
        r"<summary>((?:Bids|Asks) [^<]*)</summary>\s*<table(.*?)</table>", source, re.S
    )
    listed = []
    for title, table in sections:
        own = [int(plain(t)) for t in re.findall(r"<td>(?:from|up to) ([\d,]+)</td>", table)]
        ends = [own[0] - 1, own[-1]] if seller else [own[0], own[-1] + 1]
        assert list(map(int, re.findall(r"\d+", plain(title)))) == [e for e in ends if e in bids]
        listed += own
    assert listed == bids.tolist()


def test_rows_that_are_left_out_are_pointed_to(page, monkeypatch):
    monkeypatch.setattr("kkt_auction.report.bidders_page._MOST_ROWS", 300)
    scores = [ka.Scores(np.arange(n), np.arange(n) ** 2) for n in (100, 250)]
    text = words(page(ka.Rules(ka.domains.single_item(2), scores)))
    assert "All 100 rows" in text
    assert "The table has 250 rows, too many for this page. All are in the rules file" in text


@pytest.mark.parametrize("market", MARKETS)
def test_every_kind_of_domain_has_a_page_without_priors(page, market):
    rules = problem_of(market).solve().rules()
    text = words(page(rules))
    bounded = set(rules.domain.names) - {"reverse_capacity"}  # the tree's are infinite
    assert [name for name in bounded if name not in text] == []
    assert not re.search("probabilit|prior|virtual", text, re.I)
    assert "each bidder alone" in text


def test_constraints_are_stated_as_they_were_written(page):
    def rows(a):
        built = cp.Variable(2, boolean=True)
        return {
            "blocks": a[:2] == cp.multiply([5, 8], built),
            "floor": a[0] + 2 * a[2] >= 3,
            "balance": a[2] - 0.5 * a[1] <= 1.25,
            "size": a <= 9,
            "total": cp.sum(a) <= 12,
        }

    text = words(page(ka.Rules(ka.Domain(3, rows), dict.fromkeys("xyz", RESERVE))))
    assert (
        "blocks x either 0 or 5 blocks y either 0 or 8 floor x + 2 × z at least 3 balance "
        "z − 0.5 × y at most 1.25 size each award at most 9 total all awards together at most 12"
    ) in text
    assert "not complete" not in text
    assert "cannot be met by those who remain" in text


@pytest.mark.parametrize("row", [lambda a: cp.norm(a) <= 1, lambda a: cp.max(a) + a[0] <= 1])
def test_a_constraint_that_is_not_linear_gets_no_bound(page, row):
    text = words(page(ka.Rules(ka.Domain(2, lambda a: {"heat": row(a)}), [RESERVE] * 2)))
    assert "heat This is not a plain sum" in text
    assert "not complete" in text


def test_who_wins_comes_from_the_ranks_unless_parameters_can_change_them(page):
    for units, ranked in ((2, True), (cp.Parameter(name="units", value=2), False)):
        domain = ka.Domain(3, lambda a, units=units: [cp.sum(a) <= units, a <= 1])
        text = words(page(ka.Rules(domain, [RESERVE] * 3)))
        assert ("Sell up to 2 units, one each, to the bidders with the highest" in text) == ranked
        assert ("anew for each run, without regard to the bids: units" in text) != ranked


def test_unequal_costs_split_a_group_and_are_stated(page):
    domain = ka.domains.single_item(3).with_cost([2, 3, 2])
    text = words(page(ka.Rules(domain, {name: ka.Scores(1, 1) for name in "xyz"})))
    assert "x, z The auctioneer's cost of 2 per unit is taken off these scores" in text
    assert "A score below 3 in this table wins nothing" in text


def test_the_tie_rule_is_the_one_that_runs(page):
    item, scores = ka.domains.single_item(3), dict.fromkeys("xyz", RESERVE)
    rules = ka.Rules(item, scores, ties=5)
    order = re.findall("<li>(.)</li>", page(rules))
    assert sorted(order) == list("xyz")
    assert order[0] == "xyz"[rules.run([4, 4, 4]).allocation.argmax()]
    assert "<li>" not in page(ka.Rules(item, scores, ties="fair"))


def test_users_text_stays_text(page):
    bad, limit = "<script>\u202e", cp.Parameter(name="<script>p", value=1)
    domain = ka.Domain(40, lambda a: {bad: np.arange(1, 41) @ a <= limit, bad * 2: a[:9] <= 1})
    scores = {f"{bad}{i}": ka.Scores(min(i, 2), 1) for i in range(40)}
    source = page(ka.Rules(domain, scores), title=bad)
    assert not re.search("<script|\u202e|src=|https?:", source)
    assert "&lt;script&gt;" in source
