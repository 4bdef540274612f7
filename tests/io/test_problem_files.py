import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import ROOT, P, Q, U

import kkt_auction as ka
from kkt_auction.domains.domain import region_of

BIDDERS = "".join(
    f"[[bidders]]\nvalues = {p.values.tolist()}\nprobabilities = {p.probabilities.tolist()}\n"
    for p in (P, Q, U)
)
ITEM = 'domain.kind = "single_item"\n[[bidders]]\nname = "mill"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", name="problem.toml"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return ka.load_problem(tmp_path / name)

    return write_and_load


@pytest.mark.parametrize(
    ("domain", "objective"),
    [
        ('kind = "k_unit", units = 2', 6.66375),
        ('kind = "position", rates = [1, "100%"]', 6.66375),
        ('kind = "knapsack", sizes = [1, 1, 1], capacity = 2', 6.66375),
        ('kind = "public_project"', 7),
        ('kind = "digital_good"', 3 + 3 + 1.5),
        ('kind = "bundles", bundles = [["a", "b"], ["b", 3], [3, "a"]]', 4.51625),
        ('kind = "linear", G = [[1, 1, 0], [0, 1, 1], [1, 0, 1]], b = [1, 1, 1]', 4.51625),
        (
            'kind = "tree_flow", edges = [[0, 1, 2], [1, 2, inf]], '
            "requests = [[0, 2, 1], [0, 1, 1], [0, 2, 1]]",
            6.66375,
        ),
    ],
)
def test_every_kind(load, domain, objective):
    assert load(f"domain = {{ {domain} }}\n{BIDDERS}").solve().objective == pytest.approx(objective)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_fractions(load, encoding):
    problem = load(
        ITEM.replace("mill", "Mühle") + 'values = [1, 2]\nprobabilities = ["1/3", "2/3"]', encoding
    )
    assert problem.names == ("Mühle",)
    assert_allclose(problem.priors[0].probabilities, [1 / 3, 2 / 3])


def test_priors_from_files_and_distributions(load, tmp_path):
    (tmp_path / "bids.csv").write_text("Sales\nsale; Bid \n1;1.234,50 €\n2;\n3;2,50 €\n", "cp1252")
    (tmp_path / "table.tsv").write_text("Value\tProbability\n1\t25%\n2\t75%\n")
    with pytest.warns(ka.AuctionWarning, match="empty"):
        problem = load(
            ITEM + 'count = 2\nsamples = { file = "bids.csv", column = "bid" }\n'
            '[[bidders]]\ntable = { file = "table.tsv" }\n'
            '[[bidders]]\ndistribution = { name = "binom", n = 2, p = "1/2", points = 9 }'
        )
    assert problem.names == ("mill 1", "mill 2", "bidder 2", "bidder 3")
    assert problem.priors[0].values.tolist() == [2.5, 1234.5]
    assert_allclose(problem.priors[2].probabilities, [0.25, 0.75])
    assert_allclose(problem.priors[3].probabilities, [0.25, 0.5, 0.25])


def test_an_ambiguous_column_names_the_option_that_settles_it(load, tmp_path):
    (tmp_path / "bids.csv").write_text('bid\n"1,234"\n"2,500"\n')
    with pytest.raises(ka.InputError, match="decimal"):
        load(ITEM + 'samples = { file = "bids.csv" }')
    assert (
        load(ITEM + 'samples = { file = "bids.csv", decimal = "," }').priors[0].values[0] == 1.234
    )


def test_networks_from_files(load, tmp_path):
    (tmp_path / "edges.csv").write_text(
        "Tail;Head;Capacity;Reverse capacity\n1;hub;2,5;\nhub;end;inf;3\n"
    )
    (tmp_path / "requests.csv").write_text("source,sink,demand\n1,end,2\nend,hub,4\n1,hub,1\n")
    files = 'edges = { file = "edges.csv" }\nrequests = "requests.csv"'
    network = region_of(load(f'[domain]\nkind = "tree_flow"\n{files}\n{BIDDERS}').domain).network
    assert network.edges == (("1", "hub", 2.5, None), ("hub", "end", np.inf, 3))
    assert network.requests[1] == ("end", "hub", 4)


@pytest.mark.parametrize("spelling", ['"{}"', "{}.0", '" {} "', '"{}.0"'])
def test_whole_numbers_and_flags_may_be_quoted(load, spelling):
    one, two, four = map(spelling.format, (1, 2, 4))
    problem = load(
        f'format = {one}\nindivisible = "true"\n{ITEM}count = {two}\nper_unit = "false"\n'
        f'distribution = {{ name = "uniform", points = {four} }}'
    )
    assert [len(prior) for prior in problem.priors] == [4, 4] and problem.domain.is_indivisible


def test_a_stored_format_1_file():
    problem = ka.load_problem(ROOT / "tests/data/format_1.toml")
    assert (problem.alpha, problem.names) == (0.5, ("known", "shipper 1", "shipper 2"))
    assert_allclose(problem.priors[1].values, [40, 80, 120, 160], rtol=1e-6)
    assert ("hub", "plant", 9, 8) in region_of(problem.domain).network.edges


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"format = 2\nnew = 1\n{ITEM}", "format 2.*Upgrade"),
        (f'format = "2"\nnew = 1\n{ITEM}', "format 2.*Upgrade"),
        (f"format = 0\n{ITEM}", "format 0.*Write format = 1"),
        (f'format = "v1"\n{ITEM}', "format: 'v1' is not a whole number"),
        (ITEM + 'count = "all"', r"count: 'all' is not a whole number, or .rest"),
        (ITEM + "count = 1.5", "1.5 is not a whole number"),
        (ITEM + 'per_unit = "yes"', "per_unit: this must be true or false"),
        (ITEM + 'values = "1, 2"', "values: this must be a list in square brackets"),
        (ITEM + 'samples = { file = "x", sheet = 2024 }', "sheet: this must be text in quotes"),
        (f"alhpa = 1\n{ITEM}", "'alhpa' is unknown. Did you mean 'alpha'"),
        (ITEM + "values = [1]\nprobabilites = [1]", r"bidders\[0\].*Did you mean 'probabilities'"),
        (ITEM + 'samples = { file = "x.csv", colum = "a" }', "Did you mean 'column'"),
        (ITEM + 'samples = { file = "x.csv" }', "Bidder 'mill'.*x.csv"),
        (ITEM + "values = [1, 2]\nprobabilities = [0.5, 0.4]", "Bidder 'mill'.*sum to 0.9"),
        (
            ITEM + 'values = [1]\nprobabilities = ["1/0"]',
            r"probabilities\[0\]: '1/0' is not a number",
        ),
        (ITEM + "values = [true]\nprobabilities = [1]", "not a number"),
        (ITEM + "values = [1]", "exactly one of"),
        (ITEM + "count = 0\nvalues = [1]\nprobabilities = [1]", "count must be"),
        (ITEM + 'count = "rest"\nvalues = [1]\nprobabilities = [1]', "Give a number"),
        (ITEM + "per_unit = true\nvalues = [1]\nprobabilities = [1]", "needs tree_flow"),
        (ITEM + 'distribution = { name = "exponn", points = 3 }', "Did you mean 'expon'"),
        (ITEM + 'distribution = { name = "ttest_ind", points = 3 }', "no distribution"),
        (ITEM + 'distribution = { name = "gamma", points = 3 }', "needs the parameter 'a'"),
        (ITEM + 'distribution = { name = "expon", scal = 2, points = 3 }', "Did you mean 'scale'"),
        (ITEM + 'distribution = { name = "expon", scale = -2, points = 3 }', "out of range"),
        (f'domain.kind = "kunit"\n{BIDDERS}', "Did you mean 'k_unit'"),
        (f'domain.kind = "k_unit"\n{BIDDERS}', "domain.units is missing"),
        (f'domain = {{ kind = "k_unit", unit = 2 }}\n{BIDDERS}', "Did you mean 'units'"),
        (
            f'domain = {{ kind = "knapsack", sizes = [1], capacity = 2 }}\n{BIDDERS}',
            "3 bidders, but",
        ),
        (f'domain.kind = "tree_flow"\n{BIDDERS}', "edges must be a list"),
        (f'alpha = 2\ndomain.kind = "single_item"\n{BIDDERS}', r"alpha must be in \[0, 1\]"),
        (BIDDERS, "domain is missing"),
        ("alpha = ", "not valid TOML"),
    ],
)
def test_bad_files(load, text, message):
    with pytest.raises(ka.InputError, match=message):
        load(text)


def test_too_many_bidders_are_refused_at_once(load):
    with pytest.raises(ka.TooLargeError, match="1,000,000"):
        load(ITEM + "count = 1_000_000_000_000\nvalues = [1]\nprobabilities = [1]")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1", "defines no problem"),
        ("x = 1\n1 / 0", "line 2: ZeroDivisionError"),
        ("import kkt_auction as ka\nka.Prior([1], [2])", "line 2: .*sum to 2"),
    ],
)
def test_bad_python_files(load, code, message):
    with pytest.raises(ka.InputError, match=message):
        load(code, name="problem.py")


def test_multipath_flow_uses_both_routes():
    auction = ka.load_problem(ROOT / "problems/multipath_flow.py").solve()
    # No single path from the port to the city carries more than 2 of the 4 units.
    assert auction.run([20, 0, 0]).allocation.tolist() == [1, 0, 0]


def test_timber_sales(real_data, cli, tmp_path):
    path = real_data.resolve() / "bids/usfs_timber.csv"
    (tmp_path / "timber.toml").write_text(
        "domain = { kind = 'k_unit', units = 2 }\n[[bidders]]\ncount = 4\n"
        f"samples = {{ file = '{path}', column = 'actual_bid', points = 30 }}"
    )
    bids = np.sort(np.loadtxt(path, delimiter=",", skiprows=1, usecols=6))
    values = bids[np.arange(30) * len(bids) // 30]
    at_least = np.array([np.mean(bids >= value) for value in values] + [0])
    f, curve = -np.diff(at_least), at_least * np.append(values, 0)
    slopes = (curve[:, None] - curve) / (at_least[:, None] - at_least + np.eye(31))
    ironed = [slopes[: k + 1, k + 1 :].min(axis=1).max() for k in range(30)]
    weights = np.sort(np.maximum(np.meshgrid(*[ironed] * 4), 0), axis=0)
    revenue = (weights[-2:].sum(axis=0) * np.prod(np.meshgrid(*[f] * 4), axis=0)).sum()
    printed = json.loads(cli("solve", tmp_path / "timber.toml", "--json")[1])
    assert printed["revenue"] == pytest.approx(revenue, rel=1e-10)


RING = (ROOT / "problems/ring_main.toml").read_text()


@pytest.mark.parametrize(
    ("kind", "utility", "shape"),
    # Pooled, the trader's gas from the store feeds the city, which gets only 4 of 6 otherwise.
    [("network_flow", 1, (7,)), ("multicommodity_flow", 4 / 6, (4, 7))],
)
def test_networks_with_cycles(cli, tmp_path, kind, utility, shape):
    path = tmp_path / "ring.toml"
    path.write_text(RING.replace('"network_flow"', f'"{kind}"'))
    outcome = json.loads(cli("run", path, 30, 16, 8, 18, "--json")[1])
    assert_allclose(outcome["allocation"], [utility, 0, 1, 1])
    assert np.shape(outcome["variables"]["flow"]) == shape
    explained = json.loads(cli("explain", path, 30, 16, 8, 18, "--json")[1])
    assert explained["certificate"]["ok"]
    assert [row["edge"] for row in explained["edges"]][:7] == list(range(7))
    assert "capacity[3] (north → city)" in cli("duals", path, 30, 16, 8, 18)[1]


def test_positions(load):
    def placed(positions):
        return load(
            '[domain]\nkind = "network_flow"\nedges = [[0, "b", 1], [0, "b", 2]]\n'
            f"requests = {[[0, 'b', 1]] * 3}\npositions = {{ {positions} }}\n{BIDDERS}"
        )

    assert region_of(placed("0 = [0, 1], b = [2, 3]").domain).network.positions == {
        "0": (0, 1),
        "b": (2, 3),
    }
    for positions, message in [
        ("0 = [0, 1]", "leaves out the node 'b'"),
        ("c = [0, 1]", "unknown node 'c'"),
        ("b = [1]", "two finite numbers"),
        ("b = [1, inf]", "two finite numbers"),
    ]:
        with pytest.raises(ka.InputError, match=message):
            placed(positions)
