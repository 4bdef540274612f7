"""Stored rules, files of bids and awards by bidder, on the command line."""

import csv

import pandas as pd
import pytest
from oracles import ROOT

import kkt_auction as ka

TENDER = ROOT / "problems/tender.toml"
ABSTAIN = ("--missing", "abstain")


@pytest.fixture
def run(tmp_path):
    """Give the arguments that run a second-price auction on a file with this text."""
    scores = dict.fromkeys(["Mill", "=farm", 7, "Total"], ka.Scores(0, 0))
    ka.export(ka.Rules(ka.domains.single_item(4), scores), tmp_path / "rules.json")

    def arguments(text):
        (tmp_path / "bids.csv").write_text(text, "utf-8")
        return "run", tmp_path / "rules.json", "--bids-file", tmp_path / "bids.csv"

    return arguments


@pytest.mark.parametrize(
    "text",
    [
        "bidder,ask\nMill,5.5\n7,3\nTotal,1\n",
        "Round 4\n\nName;Region;Bid (EUR)\n007;n;3\n MILL ;s;5,5\nTotal;e;1\n'=farm;w;n/a\n",
        "id,bidder,cost,bid\n1,Mill,9,5.5\n2,7,9,3\n3,=farm,9,\n4,Total,9,1\n",
        "Bieter;Gebot\nMill;5,5\n7;3\nTotal;1\n",
        "Mill,5.5\n7,3\nTotal,1\n",
    ],
)
def test_a_row_for_each_bidder(text, run, printed):
    found = printed(*run(text), *ABSTAIN)
    assert (found["bids"], found["payments"]) == ([5.5, None, 3, 1], [3, 0, 0, 0])


def test_a_workbook_and_absent_columns(run, printed, tmp_path):
    arguments = run("round,Total,Mill\n1,2,\n2,4,5\n")
    assert printed(*arguments, *ABSTAIN)["bids"] == [[None, None, None, 2], [5, None, None, 4]]
    pd.DataFrame({"bidder": [7, "Mill"], "bid": [3, 5]}).to_excel(tmp_path / "b.xlsx", index=False)
    assert printed(*arguments[:3], tmp_path / "b.xlsx", *ABSTAIN)["bids"] == [5, None, 3, None]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("bidder,bid\nMill,5\nmill,6\n", ABSTAIN, "row 3, column 'bidder': 'Mill' already has"),
        ("bidder,bid\nMil,5\n", ABSTAIN, "row 2, column 'bidder': there is no bidder"),
        ("bidder,bid\nMill,five\n7,1\n", ABSTAIN, "row 2"),
        ("bidder,bid,ask\nMill,5,6\n", ABSTAIN, "--bid-column"),
        ("Mil,Total\n1,2\n", ABSTAIN, "no such bidder"),
        ("bidder,bid\nMill,5\n", (), "--missing abstain"),
        ("bidder,bid\nMill,\n7,1\n=farm,1\nTotal,1\n", (), "--missing abstain"),
        ("Mill,Total\n1,2\n", (), "--missing abstain"),
        ("bidder,bid\nMill,5\n", ("--alpha", 0), "drop --alpha"),
        ("bidder,bid\nMill,5\n", ("--model", "gm1"), "drop --model"),
    ],
)
def test_refusals(text, flags, message, run, cli):
    code, _, error = cli(*run(text), *flags)
    assert code == 2
    assert message in error


def test_awards_come_as_the_bids_did(run, cli, tmp_path):
    cli(*run("bidder,bid\n=farm,5\nMill,2\n"), *ABSTAIN, "-o", tmp_path / "awards.csv")
    rows = list(csv.reader((tmp_path / "awards.csv").read_text().splitlines()))
    assert rows[0] == ["bidder", "bid", "allocation", "payment"]
    assert rows[2] == ["'=farm", "5.0", "1.0", "2.0"]
    cli(*run("Mill,Total\n1,2\n"), *ABSTAIN, "-o", tmp_path / "wide.csv")
    assert '"payment[Mill]"' in (tmp_path / "wide.csv").read_text()


def test_from_a_problem_to_a_verified_award(cli, printed, tmp_path):
    file, asks = tmp_path / "rules.json", (45, 45, 30, "nan", *ABSTAIN)
    order = ("--order", "haulier 2,haulier 1", "farm", "national")
    assert cli("rules", TENDER, *order, "-o", file)[0] == 0
    assert printed("run", file, *asks)["allocation"] == [0, 1, 1, 0]
    for source in (file, TENDER):
        assert printed("verify", source, *asks)["ok"]
        assert printed("explain", source, *asks)["certificate"]["ok"]
        assert "need" in printed("duals", source, *asks)["ranges"]
    assert cli("rules", file, "-o", tmp_path / "page.html")[0] == 0
    assert "haulier 2" in (tmp_path / "page.html").read_text("utf-8")
    assert "needs the bidders' priors" in cli("solve", file)[2]
    assert cli("verify", ROOT / "tests/data/proof_format_1.json")[1] == "The proof holds.\n"


def test_parameters(printed):
    file = ROOT / "tests/data/rules_format_1.json"
    found = printed("run", file, 9, "nan", "nan", *ABSTAIN, "--parameter", "cap=1.5")
    assert found["allocation"] == pytest.approx([1.5, 0, 0], abs=1e-6)


def test_prices_say_what_money_they_are_in(cli, run, tmp_path):
    def said(*arguments):
        return " ".join(cli(*arguments)[1].split())

    asks = 45, 45, 30, 60
    for command in (("duals", TENDER), ("duals", TENDER, *asks), ("explain", TENDER, *asks)):
        assert "in virtual money" in said(*command)
        assert "market prices" not in said(*command, "--alpha", 0)
    cli("rules", TENDER, "-o", tmp_path / "tender.json")
    assert "in score money" in said("explain", tmp_path / "tender.json", *asks)
    assert "market prices" not in said("duals", tmp_path / "rules.json", 1, 2, 3, 4)
