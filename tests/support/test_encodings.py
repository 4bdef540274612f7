"""Results print on streams that lack some of their characters."""

import io
import json
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace

import numpy as np
import pytest
from oracles import ROOT, P, Q

import kkt_auction as ka
from kkt_auction.cli import main
from kkt_auction.domains.domain import region_of
from kkt_auction.support.plain_text import fitted

ENCODINGS = ["ascii", "cp1252", "cp437", "cp932"]
PIPELINE = ROOT / "problems/pipeline.toml"


@contextmanager
def output(encoding):
    """Redirect stdout and stderr, and give a function that returns what they got."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, newline="\n", write_through=True)
    with redirect_stdout(stream), redirect_stderr(stream):
        yield lambda: stream.buffer.getvalue().decode(encoding)


def flow_problem():
    domain = ka.domains.tree_flow([("Łódź", "東京", 3)], [("Łódź", "東京", 2)] * 2)
    return ka.Problem({"Łódź": P, "Müller": Q}, domain)


def raised(call):
    with pytest.raises(ka.AuctionError) as caught:
        call()
    return caught.value


def failed_audit(auction):
    priors = dict(zip(auction.problem.names, auction.problem.priors, strict=True))
    return ka.audit(priors, auction.allocation, auction.payments + np.array([9, 0]))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    problem = flow_problem()
    auction, named = problem.solve(), ka.Domain(2, lambda a: {"żar": a <= 1})
    outcome, solution = auction.run([6, 8]), problem.gm1().solve()
    other = problem.replace(domain=named).solve()
    verdicts = ka.check_integrality(ka.domains.knapsack([2] * 14, 3))
    audit = failed_audit(auction)
    (path := tmp_path_factory.mktemp("data") / "t.csv").write_text("żar\n1\n", "utf-8")
    network = region_of(problem.domain).network
    return [
        *(P, P.iron(), problem, problem.domain, auction, other, other.prices),
        *(outcome, outcome.explain(), other.price_ranges([6, 8]), auction.expected_prices()),
        *(auction.expectations(), auction.estimate(100), auction.estimate(100).revenue),
        *(problem.frontier(), problem.with_revenue_floor(0), problem.gm2(), solution),
        *(auction.verify(), solution.verify(), audit, ka.buy_in(problem.domain, [1, 2])),
        *(verdicts, verdicts.tu, verdicts.integral, verdicts.integral.witness),
        *(network, network.edges[0], network.requests[0], ka.read_table(path)),
        *(raised(lambda: other.prices["zar"]), raised(lambda: ka.check_integrality(0))),
        ka.AuctionWarning("a ≤ 1"),
    ]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_result_prints(results, encoding):
    with output(encoding) as printed:
        for result in results:
            print(result, f"{result}", [result])
    assert "?" not in printed().replace("'?", "")  # as in: Did you mean 'x'?


@pytest.mark.parametrize(
    "make",
    [
        lambda: ka.Domain(2, lambda a: {"żar": a <= 1}),
        lambda: failed_audit(flow_problem().solve()).lie,
        lambda: replace(
            next(iter(flow_problem().solve().verify().residuals.values())), where="Łódź"
        ),
    ],
    ids=["Domain", "Lie", "Residual"],
)
def test_parts_of_results_print(make):
    result = make()
    with output("ascii") as printed:
        print(result, [result])
    assert "\\u01" in printed()


def test_columns_stay_aligned_and_names_recognisable():
    auction = flow_problem().solve()
    with output("ascii"):
        facts, table = (block.splitlines() for block in str(auction).split("\n\n"))
    assert "  alpha      1" in facts and "  profiles   16" in facts
    assert len(set(map(len, table))) == 1 and set(table[1]) == {"-"}
    assert [row.split()[0] for row in table[2:]] == [r"\u0141\xf3d\u017a", r"M\xfcller"]
    with output("utf-8"):
        assert all(piece in str(auction) for piece in ("  α          1", "───", "Łódź"))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("ascii", r"phi~ >= alpha... \u03c4\u03b1 \xe9"),
        ("cp1252", r"phi~ >= alpha… \u03c4\u03b1 é"),
        ("cp1253", r"phi~ >= α… τα \xe9"),
    ],
)
def test_only_what_is_lacking_is_replaced(encoding, expected):
    with output(encoding):
        assert fitted("φ̃ ≥ α… τα é") == expected


def test_no_stdout_at_all(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert "α" in repr(flow_problem())


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["solve", PIPELINE, "--samples", "100"], "+/-"),
        (["duals", PIPELINE], "(terminal -> hub)"),
        (["check", PIPELINE], "a >= 0"),
        (["solve", "Łódź.toml"], r"\u0141\xf3d\u017a.toml"),
        (["solve", "--help"], "use this alpha"),
    ],
)
def test_the_command_line(arguments, expected):
    with output("ascii") as printed, suppress(SystemExit):
        main(list(map(str, arguments)))
    assert expected in printed() and "?" not in printed()


def test_data_does_not_depend_on_stdout():
    with output("ascii") as printed:
        main(["duals", str(PIPELINE), "--json"])
        labels = flow_problem().solve().expected_prices().labels
    assert "capacity[0] (terminal → hub)" in json.loads(printed())["labels"]
    assert "capacity[0] (Łódź → 東京)" in labels


def test_the_report_does_not_depend_on_stdout(tmp_path):
    problem = ka.Problem([ka.Prior([1], [1])] * 14, ka.domains.knapsack([2] * 14, 3))
    with output("ascii"):
        ka.write_report(problem, tmp_path / "r.html")
    assert "… 14 in all" in (tmp_path / "r.html").read_text("utf-8")
