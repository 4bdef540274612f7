import numpy as np
import pytest
from oracles import ROOT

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
        (NET, 'id="tie" from="spare"', 'id="tie" from="west"', "cycle"),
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


@pytest.mark.parametrize("name", ["GasLib-11", "GasLib-40"])
def test_meshed_networks_are_read_but_refused_as_trees(real_data, name):
    gas = ka.read_gaslib(real_data / f"gaslib/{name}.net", real_data / f"gaslib/{name}.scn")
    with pytest.raises(ka.InputError, match=r"the cycle \S+ – \S+ – "):
        gas.domain()
