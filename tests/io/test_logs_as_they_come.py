"""Filters, histograms and gaps."""

import pytest

import kkt_auction as ka

LOG = "State;Year;Bid\nOregon;82;1,5\noregon ;83,0;2.000\nIdaho;;3\nIdaho;85;\n"


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    return tmp_path / "log.csv"


def prior_of(folder, keys):
    (folder / "p.toml").write_text(f'domain.kind = "single_item"\n[[bidders]]\n{keys}')
    return ka.load_problem(folder / "p.toml").priors[0]


@pytest.mark.parametrize(
    ("where", "bids"),
    [
        ({"state": "OREGON"}, [1.5, 2000]),
        ({"year": 83}, [2000]),
        ({"year": [82, "83"], "state": "!= Idaho"}, [1.5, 2000]),
        ({"year": ["> 82", "<85"]}, [2000]),
        ({"year": ""}, [3]),
    ],
)
def test_where(log, where, bids):
    assert ka.read_table(log, ["bid"], where=where).numbers("bid").tolist() == bids


def test_messages(log):
    with pytest.raises(ka.InputError, match=r"no row left where state = 'Ohio'.*'Oregon'"):
        ka.read_table(log, ["bid"], where={"state": "Ohio"})
    with pytest.raises(ka.InputError, match="needs a number"):
        ka.read_table(log, ["bid"], where={"year": "> soon"})
    with pytest.raises(ka.InputError, match=r'row 5.*empty="skip"'):
        ka.read_table(log, ["bid"], where={"state": "Idaho"}).numbers("bid")


def test_samples_with_a_filter_and_a_confidence(log):
    keys = 'samples = { file = "log.csv", column = "bid", confidence = "95%", where.year = "< 84" }'
    assert repr(prior_of(log.parent, keys)) == repr(
        ka.Prior.from_samples([1.5, 2000], confidence=0.95)
    )


def test_counts_in_place_of_probabilities(tmp_path):
    (tmp_path / "seen.csv").write_text("value,count,n\n1,3,3\n2,1,1\n4,,0\n")
    expected = "Prior([1.0, 2.0], [0.75, 0.25])"
    assert repr(prior_of(tmp_path, "values = [1, 2]\ncounts = [3, 1]")) == expected
    assert repr(prior_of(tmp_path, 'table = { file = "seen.csv", counts = "n" }')) == expected
    with pytest.warns(ka.AuctionWarning, match="skipped 1 empty cell"):
        assert repr(prior_of(tmp_path, 'table = { file = "seen.csv" }')) == expected
    assert prior_of(tmp_path, "values = [1, 2]\ncounts = [3, 1]\nconfidence = 0.9").values[0] == 0
    with pytest.raises(ka.InputError, match="confidence is for"):
        prior_of(tmp_path, "values = [1]\nprobabilities = [1]\nconfidence = 0.9")
