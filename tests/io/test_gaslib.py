import json

import numpy as np
import pytest
from oracles import ROOT, certain

import kkt_auction as ka
from kkt_auction.support import limits

NET, SCN = ROOT / "tests/data/fork.net", ROOT / "tests/data/fork.scn"


def test_bounds_become_capacities():
    gas = ka.read_gaslib(NET)
    edges = dict(zip(gas.ids, gas.edges, strict=True))
    assert edges["main"] == ("west", "hub", 100, 80)
    assert edges["spur"] == ("hub", "town", 100, None)
    assert edges["link"] == ("hub", "plant", np.inf, np.inf)
    assert edges["boost"] == ("east", "plant", 60, None)
    assert edges["east"] == ("east (supply)", "east", 36, None)
    assert edges["town"] == ("town", "town (offtake)", 70, None)
    assert gas.positions["town (offtake)"] == gas.positions["town"] == (1, 1)


def test_overrides():
    gas = ka.read_gaslib(NET, capacities={"main": 7, "spur": (5, 4), "boost": 3, "west": 2})
    edges = dict(zip(gas.ids, gas.edges, strict=True))
    assert [edges[name][2:] for name in ("main", "spur", "boost", "west")] == [
        (7, 7),
        (5, 4),
        (3, None),
        (2, None),
    ]
    assert edges["boost"].tail == "east"
    with pytest.raises(ka.InputError, match="Did you mean 'main'"):
        ka.read_gaslib(NET, capacities={"mian": 1})


def test_nearest_pairs_are_served_first():
    requests = ka.read_gaslib(NET, SCN, multiplier=2).requests
    assert [(source.split()[0], sink.split()[0], demand) for source, sink, demand in requests] == [
        ("east", "plant", 36),
        ("west", "town", 40),
        ("east", "town", 24),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings_line_ends_and_no_namespaces(tmp_path, encoding):
    text = NET.read_text().split("\n", 1)[1].replace("framework:", "").replace("\n", "\r\n")
    (tmp_path / "n.net").write_bytes(
        text.replace(' xmlns="http://gaslib.zib.de/Gas"', "").encode(encoding)
    )
    assert ka.read_gaslib(tmp_path / "n.net", SCN) == ka.read_gaslib(NET, SCN)


@pytest.mark.parametrize(
    ("source", "old", "new", "message"),
    [
        (NET, "<network ", '<!DOCTYPE n [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><network ', "DTD"),
        (NET, "</network>", "", "well-formed"),
        (NET, "m_cube_per_s", "m3_per_s", "Did you mean 'm_cube_per_s'"),
        (NET, 'value="50"', 'value="NaN"', "not a number"),
        (NET, 'to="town"', 'to="twon"', "unknown node 'twon'"),
        (NET, 'id="tie"', 'id="main"', "id twice"),
        (SCN, 'id="town"', 'id="hub"', "no exit 'hub'"),
        (SCN, 'id="east"', 'id="west"', "twice"),
        (SCN, 'value="32"', 'value="-32"', "not negative"),
        (SCN, "boundaryValue", "network", "Give the .net file"),
    ],
)
def test_bad_files(tmp_path, source, old, new, message):
    spoiled = tmp_path / source.name
    spoiled.write_text(source.read_text().replace(old, new))
    with pytest.raises(ka.InputError, match=message):
        ka.read_gaslib(*(spoiled if path == source else path for path in (NET, SCN))).domain()


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(limits, "GASLIB_BYTES", 100)
    with pytest.raises(ka.TooLargeError):
        ka.read_gaslib(NET)


@pytest.mark.parametrize(("day", "multiplier"), [("2012-02-09", 3), ("2014-05-17", 10)])
def test_the_greek_network(real_data, cli, tmp_path, day, multiplier):
    folder = real_data.resolve() / "gaslib"
    (tmp_path / "gas.toml").write_text(
        f"[domain]\nkind = 'tree_flow'\n[domain.gaslib]\nnetwork = '{folder}/GasLib-134-v2.net'\n"
        f"nomination = '{folder}/{day}.scn'\nmultiplier = {multiplier}\n"
        "[[bidders]]\ncount = 'rest'\n"
        "per_unit = true\nvalues = [20, 25, 30]\nprobabilities = [0.5, 0.25, 0.25]"
    )
    code, out, _ = cli(
        "explain", tmp_path / "gas.toml", "--random-bids", 0, "-o", tmp_path / "gas.png"
    )
    assert code == 0 and "Certificate: passed" in out and "node_80 (supply)  node_80" in out


def test_cycles_and_every_kind_of_connection(tmp_path):
    def link(kind, least, most):
        bounds = (
            f'<flow{end} unit="1000m_cube_per_hour" value="{value}"/>'
            for end, value in (("Min", least), ("Max", most))
        )
        return f'<{kind} id="{kind}" from="west" to="town">{"".join(bounds)}</{kind}>'

    closed, backwards = link("valve", 0, 0), link("shortPipe", -9, -1)
    extra = closed + backwards + link("resistor", -2, 2) + link("controlValve", 1, 3)
    meshed = tmp_path / "meshed.net"
    meshed.write_text(NET.read_text().replace('<pipe id="tie"', f'{extra}<pipe id="tie"'))
    gas = ka.read_gaslib(meshed, SCN, capacities={"spur": 4})
    outcome = ka.Problem(certain([1, 9, 1]), gas.domain()).solve().run([1, 9, 1])
    flow = dict(zip(gas.ids, outcome.variables["flow"], strict=True))
    assert "valve" not in flow
    into_town = [flow[name] for name in ("spur", "shortPipe", "resistor", "controlValve", "town")]
    assert into_town == pytest.approx([4, 0, 2, 3, 9])


@pytest.mark.parametrize("kind", ["network_flow", "multicommodity_flow"])
@pytest.mark.parametrize(
    ("name", "multiplier", "most"),
    # GasLib-11's two nominated entries, and GasLib-40's three, are then at their limits.
    [("GasLib-11", 20, 750 + 500), ("GasLib-40", 20, 3 * 10_000)],
)
def test_meshed_networks(real_data, cli, tmp_path, kind, name, multiplier, most):
    stem, path = real_data.resolve() / "gaslib" / name, tmp_path / "gas.toml"
    text = (
        f"[domain]\nkind = '{kind}'\n[domain.gaslib]\nnetwork = '{stem}.net'\n"
        f"nomination = '{stem}.scn'\nmultiplier = {multiplier}\n[[bidders]]\ncount = 'rest'\n"
        "per_unit = true\nvalues = [20, 25, 30]\nprobabilities = [0.5, 0.25, 0.25]"
    )
    path.write_text(text)
    assert cli("solve", path, "--samples", 20)[0] == cli("run", path, "--random-bids", 0)[0] == 0
    explained = json.loads(cli("explain", path, "--random-bids", 0, "--json")[1])
    assert explained["certificate"]["ok"]
    assert sum(row["demand"] * row["share"] for row in explained["bidders"]) == pytest.approx(most)
    path.write_text(text.replace(kind, "tree_flow"))
    code, _, error = cli("solve", path)
    assert code == 2 and "the cycle" in error and kind in error
