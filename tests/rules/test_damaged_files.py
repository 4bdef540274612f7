"""Files of format 1 keep their meaning, and damaged ones are refused clearly."""

import json
import random
from contextlib import suppress

import pytest
from numpy.testing import assert_allclose
from oracles import ROOT

import kkt_auction as ka
from kkt_auction.support import limits

#: These two files are never written again: they stand for the files that users have kept.
CONES, TREE = (ROOT / f"tests/data/rules_format_1{end}.json" for end in ("", "_tree"))


def edited(source, tmp_path, change, checksum=False):
    content = json.loads(source.read_text())
    if not checksum:
        del content["checksum"]
    change(content)
    (tmp_path / "edited.json").write_text(json.dumps(content))
    return tmp_path / "edited.json"


def test_the_first_format_keeps_its_meaning():
    # Only 101 bids. It maximises 9a − price·a², under a ≤ cap, and so pays that cost.
    rules = ka.load_rules(CONES)
    for parameters, award, payment in [(None, 2, 4), ({"cap": 1.5, "price": 2}, 1.5, 4.5)]:
        outcome = rules.run({101.0: 9}, missing="abstain", parameters=parameters)
        assert_allclose(outcome.allocation, [award, 0, 0], atol=1e-6)
        assert_allclose(outcome.payments, [payment, 0, 0], atol=1e-5)
    assert rules.verify([9, 5, 1]).ok
    outcome = ka.load_rules(TREE).run([5, 5])
    assert (outcome.allocation.tolist(), outcome.payments.tolist()) == ([0, 1], [0, 5])
    assert outcome.variables["flow"].tolist() == [2, 2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_layout_does_not_matter(encoding, tmp_path):
    text = json.dumps(json.loads(CONES.read_text()), indent=3, sort_keys=True, ensure_ascii=False)
    (tmp_path / "r.json").write_text(text.replace(".0,\n", ",\n"), encoding, newline="\r\n")
    assert ka.load_rules(tmp_path / "r.json").names == ka.load_rules(CONES).names


def rows(content):
    return content["domain"]["allocations"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["scores"][0].update(slope=2), 'remove the key "checksum"'),
        (lambda c: c["scores"][1]["scores"].reverse(), "The score falls"),
        (lambda c: c.update(format=2, more=1), "later format 2"),
        (lambda c: c.update(kind="proof"), "not a rules file"),
        (lambda c: c.pop("ties"), "lacks the key 'ties'"),
        (lambda c: rows(c)["bounds"].append(float("nan")), r"bounds\[\d+\]: .* finite"),
        (lambda c: rows(c)["matrix"]["rows"].append(999), "only indices below"),
        (lambda c: rows(c)["constraints"][0].update(shape=[10**9] * 2), "too large"),
        (lambda c: c["domain"]["cost"]["convex"]["terms"][0].update(factor=-1), "not be convex"),
    ],
)
def test_faults_are_named(change, message, tmp_path):
    with pytest.raises((ka.InputError, ka.TooLargeError), match=message):
        ka.load_rules(edited(CONES, tmp_path, change, checksum=True))


@pytest.mark.parametrize(
    "data", [b"", b"\xff\x00\x81", b"[" * 10**5, b"[]", b'{"kind": "rules", "kind": "rules"}']
)
def test_other_files_are_refused(data, tmp_path):
    (tmp_path / "r.json").write_bytes(data)
    with pytest.raises(ka.InputError, match="not a rules file"):
        ka.load_rules(tmp_path / "r.json")


def test_what_is_too_large_to_load_is_not_written(tmp_path, monkeypatch):
    rules = ka.load_rules(TREE)
    monkeypatch.setattr(limits, "RULES_FILE_BYTES", 100)
    with pytest.raises(ka.TooLargeError):
        ka.load_rules(TREE)
    with pytest.raises(ka.TooLargeError, match="cannot be stored"):
        ka.export(rules, tmp_path / "r.json")
    assert not list(tmp_path.iterdir())


def mutate(content, chance):
    """Remove or replace one value, at any depth."""
    places, stack = [], [content]
    while stack:
        part = stack.pop()
        for key in list(part) if isinstance(part, dict) else range(len(part)):
            places.append((part, key))
            stack += [part[key]] * isinstance(part[key], dict | list)
    part, key = chance.choice(places)
    others = [None, True, -1, 0, 1, 2, 7, 0.5, 2**40, 10**400, 1e300, "", "x", [], {}, [0], [[]]]
    if chance.random() < 0.15:
        del part[key]
    else:
        part[key] = chance.choice(others)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", [CONES, TREE], ids=["cones", "tree"])
def test_a_mutated_file_is_refused_or_means_the_same(source, tmp_path):
    for seed in range(60):
        for checksum in (True, False):
            path = edited(source, tmp_path, lambda c, s=seed: mutate(c, random.Random(s)), checksum)
            with suppress(ka.InputError, ka.TooLargeError):
                rules = ka.load_rules(path)
                if checksum:
                    ka.export(rules, tmp_path / "again.json")
                    assert (tmp_path / "again.json").read_text() == source.read_text()
