"""Fail unless every public name has a complete docstring and a place in the reference.

Public are the exported names, the classes that they return or hold, and the members of all these
that have no underscore. A method or property opts out with `:meta private:`, and a field in
`INTERNAL_FIELDS`.
"""

import ast
import inspect
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

import kkt_auction as ka

REFERENCE = Path(__file__).parent / "reference"

#: Bases and containers that the reference does not name.
PLUMBING = {"Capped", "Immutable", "Named", "OfProblem", "Setting", "Summarised"}
INTERNAL_FIELDS = {
    "Backtest": "units folds scale by findings",
    "DataTable": "width",
    "Domain": "description",
    "Estimate": "seed",
    "Ironing": "virtual noise",
    "Lie": "name seller",
    "Matrices": "priors interim joint",
    "Model": "name",
    "Outcome": "problem",
    "ReducedForm": "problem",
    "Sweep": "name is_parameter",
    "Verdict": "applies",
}
#: These need an example. So do the whole catalogue of domains and every method of `Problem`.
MAIN = {
    *("Prior", "Prior.from_samples", "Prior.from_counts", "Prior.from_distribution", "Costs"),
    *("JointPrior", "Domain", "Domain.linear", "Domain.with_cost", "Problem", "Auction"),
    *("Result.run", "Result.expected_prices", "Auction.verify", "Auction.exact"),
    *("Auction.estimate", "Model.solve", "ReducedForm.solve", "backtest", "audit"),
    *("check_integrality", "check_tu", "export", "load_problem"),
}


def function_of(member: Any) -> Any:
    """The function behind a method or a property, or None for anything else."""
    for wrapped in ("fget", "func", "__func__"):
        member = getattr(member, wrapped, member)
    return member if inspect.isfunction(member) else None


def members(cls: type) -> dict[str, Any]:
    """The public methods and properties that the class itself defines."""
    return {
        name: member
        for name, member in vars(cls).items()
        if (not name.startswith("_") or name == "__and__")
        and function_of(member)
        and ":meta private:" not in (function_of(member).__doc__ or "")
    }


def fields(cls: type) -> dict[str, Any]:
    """The annotations of the public fields that the class defines, or takes from `PLUMBING`."""
    internal = INTERNAL_FIELDS.get(cls.__name__, "").split()
    sources = [*(base for base in cls.__bases__ if base.__name__ in PLUMBING), cls]
    own = [field for source in sources for field in inspect.get_annotations(source).items()]
    return {name: kind for name, kind in own if not name.startswith("_") and name not in internal}


def _classes_behind(item: Any) -> Iterator[type]:
    """Our classes that a function returns, or that a class derives from, holds or returns."""
    found, functions, annotations = [], [item], []
    if inspect.isclass(item):
        found, annotations = list(item.__mro__), list(fields(item).values())
        functions = list(map(function_of, members(item).values()))
    annotations += [inspect.get_annotations(function).get("return") for function in functions]
    module = sys.modules[item.__module__]
    texts = (getattr(kind, "__name__", str(kind)) for kind in annotations)
    for word in re.findall(r"[\w.]+", " ".join(texts)):
        found.append(reduce(lambda at, part: getattr(at, part, None), word.split("."), module))
    for cls in filter(inspect.isclass, found):
        if cls.__module__.startswith("kkt_auction.") and cls.__name__ not in PLUMBING:
            yield cls


def public() -> dict[str, Any]:
    """Every public function and class, by the name under which the reference must list it."""
    names: dict[Any, str] = {}
    for prefix, module in (("", ka), ("domains.", ka.domains), ("plots.", ka.plots)):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                names.setdefault(item, f"kkt_auction.{prefix}{name}")
    waiting = list(names)
    while waiting:
        for cls in _classes_behind(waiting.pop()):
            if cls not in names:
                names[cls] = f"{cls.__module__}.{cls.__name__}"
                waiting.append(cls)
    return {name: item for item, name in names.items()}


def documented() -> dict[str, Any]:
    """All that needs a docstring, by a short name such as "Problem.solve" or "plots.hull"."""
    found = {}
    for name, item in public().items():
        if inspect.isclass(item):
            found[item.__name__] = item
            found |= {f"{item.__name__}.{key}": member for key, member in members(item).items()}
        else:
            found[name.removeprefix("kkt_auction.")] = item
    return found


def docstring(item: Any) -> str:
    """Its own: neither an inherited one, nor the signature that a dataclass makes up."""
    if not inspect.isclass(item):
        return inspect.cleandoc(function_of(item).__doc__ or "")
    text = item.__doc__ or ""
    return "" if text.startswith(f"{item.__name__}(") else inspect.cleandoc(text)


def _entry_faults(doc: NumpyDocString, section: str, wanted: list[str]) -> Iterator[str]:
    listed = [entry.name for entry in doc[section]]
    yield from (f"{section} lacks {name}" for name in wanted if name not in listed)
    yield from (f"{section} has the stale {name}" for name in listed if name not in wanted)
    for entry in doc[section]:
        if not entry.type or not entry.desc:
            yield f"{section} needs a type and a description for {entry.name}"


def _call_faults(doc: NumpyDocString, function: Any) -> Iterator[str]:
    parameters = {
        {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "") + name: p.default
        for name, p in inspect.signature(function).parameters.items()
        if name not in ("self", "cls")
    }
    yield from _entry_faults(doc, "Parameters", list(parameters))
    for entry in (entry for entry in doc["Parameters"] if entry.name in parameters):
        stated = re.search(r", (optional|default .+)$", entry.type)
        if (default := parameters[entry.name]) is inspect.Parameter.empty:
            if stated:
                yield f"{entry.name} has no default"
        elif not stated or _default(stated[1]) != default:
            yield f"{entry.name} does not state its default, {default!r}"
    returns = inspect.get_annotations(function).get("return") not in (None, "None")
    if returns != bool(doc["Returns"]):
        yield "Returns is missing" if returns else "Returns is stale"


def _default(stated: str) -> Any:
    try:
        return None if stated == "optional" else ast.literal_eval(stated.removeprefix("default "))
    except (SyntaxError, ValueError):
        return stated


def _raise_faults(doc: NumpyDocString, function: Any) -> Iterator[str]:
    """Only the errors that it raises itself can be seen."""
    listed = [entry.type for entry in doc["Raises"]]
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))):
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            error = ast.unparse(node.exc.func)
            if error in ka.__all__ and error not in listed:
                yield f"Raises lacks {error}"


def faults(name: str, item: Any) -> Iterator[str]:
    """What is wrong with one docstring."""
    if not (text := docstring(item)):
        yield "there is no docstring"
        return
    try:
        with warnings.catch_warnings(action="error"):
            doc = NumpyDocString(text)
    except (UserWarning, ValueError) as error:
        yield f"numpydoc cannot read it: {error}"
        return
    is_property, function = isinstance(item, property | cached_property), function_of(item)
    if is_property and ":" in text.splitlines()[0]:
        yield "Sphinx would read the first line, up to its colon, as a type"
    if inspect.isclass(item):
        yield from _entry_faults(doc, "Attributes", list(fields(item)))
        # Users call only the constructors that are written out, and not those of dataclasses.
        written = "def __init__(" in inspect.getsource(item)
        function = item.__init__ if written else None
    if function:
        yield from () if is_property else _call_faults(doc, function)
        yield from _raise_faults(doc, function)
    main = name in MAIN or (name.startswith(("domains.", "Problem.")) and not is_property)
    if main and not any(line.startswith(">>>") for line in doc["Examples"]):
        yield "Examples is missing"


def reference_faults(pages: str) -> Iterator[str]:
    """What the autodoc directives in this text leave out, or show though it is not public."""
    directive = r"^\.\. auto(?:class|exception|function):: ([\w.]+).*\n((?: +:.*\n)*)"
    listed, wanted = dict(re.findall(directive, pages, re.MULTILINE)), public()
    yield from (f"{name}: in the reference, but not public" for name in listed.keys() - wanted)
    for name, item in wanted.items():
        if name not in listed:
            yield f"{name}: not in the reference"
            continue
        for member in members(item) if inspect.isclass(item) else ():
            option = f":special-members: {member}" if member.startswith("_") else ":members:\n"
            if option not in listed[name]:
                yield f"{name}.{member}: not in the reference"


def main() -> int:
    items = documented()
    found = [f"{name}: {fault}" for name, item in items.items() for fault in faults(name, item)]
    found += [f"{name}: needs an example, but is not public" for name in MAIN - items.keys()]
    found += reference_faults("\n".join(p.read_text("utf-8") for p in REFERENCE.glob("*.rst")))
    print(*found, f"{len(items)} public docstrings, {len(found)} faults", sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
