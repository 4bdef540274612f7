"""Every message gives advice that its reader can follow."""

import ast
import re
from pathlib import Path

import pytest
from oracles import ROOT

import kkt_auction as ka

NOT_INSTALLED = re.compile(r"\b(docs|problems|examples|tests|benchmarks)/|\.md\b|\bclone\b|\"\.\[")
# A call, an attribute such as " .revenue", or a keyword argument.
PYTHON = re.compile(
    r"[A-Za-z_]{2}\((?!s\))|\s\.(?!(csv|json|html|net|pdf|png|py|scn|svg|toml|xlsx?)\b)[a-z]|\w=\w"
)

#: Pieces of the messages that only Python code can bring about, be it a .py problem file.
#: Any other message with Python in it needs `advice(python=…, command_line=…)`.
ONLY_FROM_PYTHON = [
    "Ask for fewer at a time, with rows(indices)",
    "Compare its .holds with True",
    "End it with: problem = ka.Problem(priors, domain)",
    "Expected a frozen scipy distribution",
    "For Dask, pass client.get_executor()",
    "For G a ≤ b, pass Domain.linear(G, b)",
    "Give a tuple with one list for each axis",
    "Ironing from the duals is limited",
    "Prior(values, probabilities), or for a seller",
    "Return a dict or a list of cvxpy constraints",
    "Scores(thresholds, scores)",
    "So the labels are ignored",
    "The buy-in procedure has no rule",
    "The slopes in the priors do not allow for",
    "There are three verdicts here",
    "constraints must be a function of a",
    "domain must be a Domain, such as",
    "the outcome of auction.run(bids)",
    "the result of problem.frontier()",
    "the result of problem.sweep(name, points)",
    "use domain.indivisible() for whole allocations",
]


def sentences(node, for_python=False):
    """Each string of several words, bar docstrings, and whether it is advice for Python alone."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.JoinedStr | ast.Constant):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        text = "".join(str(p.value) if isinstance(p, ast.Constant) else "{}" for p in parts)
        if re.search(r"[A-Za-z]{2},? \S*[a-z]{2}", text):
            yield text, for_python
        children = [part for part in parts if not isinstance(part, ast.Constant)]
    else:
        children = ast.iter_child_nodes(node)
    for child in children:
        yield from sentences(child, for_python or getattr(child, "arg", None) == "python")


def offences(source):
    return [
        text
        for text, for_python in sentences(ast.parse(source))
        if NOT_INSTALLED.search(text) or (PYTHON.search(text) and not for_python)
    ]


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ('warn(f"{n} is too many. Use estimate().")', 1),
        ('notes.append("Ask for .revenue instead.")', 1),
        ('advice(python="Use run(bids).", command_line="Use run(bids).")', 1),
        ('advice(python="Start from examples/flow.py.", command_line="Use --bids.")', 1),
        ('advice(python="Use run(bids).", command_line="Use a .py file.")', 0),
    ],
)
def test_the_scan_finds_offences(source, count):
    assert len(offences(source)) == count


def test_no_message_points_to_what_its_reader_lacks():
    sources = [path.read_text("utf-8") for path in Path(ka.__file__).parent.rglob("*.py")]
    found = [text for source in sources for text in offences(source)]
    excused = ONLY_FROM_PYTHON
    assert [text for text in found if not any(piece in text for piece in excused)] == []


def test_a_limit_is_worded_for_each_reader(cli, tmp_path):
    path = ROOT / "problems/ad_slots.toml"
    assert "`kkt-auction run`" in cli("solve", path, "-o", tmp_path / "t.csv")[2]
    with pytest.raises(ka.TooLargeError, match=r"run\(bids\)"):
        ka.export(ka.load_problem(path).solve(), tmp_path / "t.csv")


def test_an_option_is_a_flag_a_key_or_a_keyword(cli, tmp_path):
    (bids := tmp_path / "bids.csv").write_text('mill\n"1,234"\n')
    start = 'domain.kind = "single_item"\n[[bidders]]\nname = "mill"\n'
    (tmp_path / "a.toml").write_text(start + "values = [1]\nprobabilities = [1]")
    (tmp_path / "b.toml").write_text(start + 'samples = { file = "bids.csv" }')
    (tmp_path / "c.py").write_text(
        f"import kkt_auction as ka\nka.read_table({str(bids)!r}).numbers(0)"
    )
    assert "Set --decimal" in cli("run", tmp_path / "a.toml", "--bids-file", bids)[2]
    assert "Set `decimal`" in cli("solve", tmp_path / "b.toml")[2]
    assert "Set `decimal`" in cli("solve", tmp_path / "c.py")[2]
