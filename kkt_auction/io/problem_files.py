"""Problem files. A .toml file is data and never runs code; a .py file defines `problem`."""

from __future__ import annotations

import re
import runpy
import sys
import tomllib
import traceback
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kkt_auction import domains
from kkt_auction.api.problem import Problem
from kkt_auction.bidders.priors import Prior
from kkt_auction.domains import Domain
from kkt_auction.io import schema
from kkt_auction.io.data_files import Table, read_table
from kkt_auction.io.decoding import read_bytes, read_text
from kkt_auction.support import limits
from kkt_auction.support.arrays import as_count
from kkt_auction.support.audience import addressing
from kkt_auction.support.errors import AuctionError, InputError, TooLargeError, suggestion

_NEED_N = (schema.Plain, schema.KUnit, schema.Position)  # the others know their own size


def load_problem(path: str | Path) -> Problem:
    """Read a .toml problem file, or run a .py one. Paths inside are relative to the file."""
    path = Path(path)
    if path.suffix.lower() == ".py":
        return _run_python(path)
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path} is not a problem file. Give one that ends in .toml or .py.")
    text = read_text(path, limits.PROBLEM_FILE_BYTES)
    with _blaming(str(path)), addressing("toml"):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            hint = " Put Windows paths in single quotes." if "\\" in text else ""
            raise InputError(f"This is not valid TOML: {error}.{hint}") from None
        schema.require_known_format(data)
        if isinstance(data.get("bidders"), dict):
            raise InputError("Start each group of bidders with [[bidders]], in double brackets.")
        return _problem(schema.parse(schema.ProblemFile, data), path.parent)


def mentioned_files(path: Path) -> set[Path]:
    """Whatever quoted text in a problem file could be the path of a table."""
    quoted = re.findall(
        r"""["']([^"'\n\0]+\.(?:csv|json))["']""", read_text(path, limits.PROBLEM_FILE_BYTES), re.I
    )
    return {(path.parent / name).resolve() for name in quoted}


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except AuctionError as error:
        raise type(error)(f"{place}: {error}") from None


def _run_python(path: Path) -> Problem:
    read_bytes(path, limits.PROBLEM_FILE_BYTES)  # for its errors
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as when it runs as a script, it may import its neighbours
    try:
        with addressing("python"):
            problem = runpy.run_path(str(path)).get("problem")
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        if isinstance(error, AuctionError):
            raise type(error)(f"{place}: {error}") from error
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(problem, Problem):
        raise InputError(
            f"{path} defines no problem. End it with: problem = ka.Problem(priors, domain)"
        )
    return problem


def _problem(file: schema.ProblemFile, folder: Path) -> Problem:
    kind = file.domain.get("kind")
    if not isinstance(kind, str) or kind not in schema.DOMAINS:
        found = "is missing" if kind is None else f"{kind!r} is unknown"
        raise InputError(f"domain.kind {found}. {suggestion(kind, schema.DOMAINS)}")
    section = schema.parse(schema.DOMAINS[kind], file.domain, "domain")
    if not file.bidders:
        raise InputError("There are no bidders. Add a [[bidders]] section.")
    labels = [
        f"Bidder {g.name!r}" if g.name else f"bidders[{j}]" for j, g in enumerate(file.bidders)
    ]
    counts = [
        0 if group.count == "rest" else as_count(group.count, f"{label}: count")
        for group, label in zip(file.bidders, labels, strict=True)
    ]
    if sum(counts) > limits.FILE_BIDDERS:
        raise TooLargeError(
            f"There are {sum(counts):,} bidders; the limit is {limits.FILE_BIDDERS:,}."
        )
    with _blaming("domain"):
        domain = _domain(section, max(sum(counts), 1), folder)
    if 0 in counts:
        if counts.count(0) > 1 or type(section) in _NEED_N or domain.n <= sum(counts):
            raise InputError(
                'count = "rest" needs a domain whose size leaves some bidders over, and may be '
                "used once. Give a number instead."
            )
        counts[counts.index(0)] = domain.n - sum(counts)
    if sum(counts) != domain.n:
        raise InputError(
            f"There are {sum(counts):,} bidders, but the domain is for {domain.n:,}. "
            "Make them match."
        )

    priors: dict[str, Prior] = {}
    for group, label, count in zip(file.bidders, labels, counts, strict=True):
        with _blaming(label):
            prior = _prior(group, folder)
            for copy in range(count):
                name = f"{group.name} {copy + 1}" if count > 1 else group.name
                name = name if group.name and name else f"bidder {len(priors)}"
                if name in priors:
                    raise InputError(f"The name {name!r} is used twice. Rename one.")
                priors[name] = (
                    _times_demand(prior, domain, len(priors)) if group.per_unit else prior
                )
    whole = file.indivisible or section.indivisible
    return Problem(priors, domain.indivisible() if whole else domain, file.alpha)


def _domain(section: schema.Plain, n: int, folder: Path) -> Domain:
    arguments = section.model_dump(exclude={"kind", "indivisible"})
    if isinstance(section, schema.Linear):
        return Domain.linear(**arguments)
    if isinstance(section, schema.Flow):
        arguments = _network(section, folder)
    size = {"n": n} if type(section) in _NEED_N else {}
    built: Domain = getattr(domains, section.kind)(**size, **arguments)
    return built


def _network(section: schema.Flow, folder: Path) -> dict[str, Any]:
    """The arguments of a flow domain."""
    edges: Sequence[tuple[Any, ...]]
    requests: Sequence[tuple[Any, ...]]
    positions: dict[Hashable, Any] = {}
    if section.gaslib is None:
        edges = _rows(section.edges, "edges", ("tail", "head", "capacity"), folder)
        requests = _rows(section.requests, "requests", ("source", "sink", "demand"), folder)
    elif section.edges is not None or section.requests is not None:
        raise InputError("Give either gaslib, or edges and requests, but not both.")
    else:
        from kkt_auction.io.gaslib import read_gaslib

        given = section.gaslib
        paths = (folder / given.network, folder / given.nomination)
        gas = read_gaslib(*paths, multiplier=given.multiplier, capacities=given.capacities)
        edges, requests, positions = gas.edges, gas.requests, dict(gas.positions)
    nodes = dict.fromkeys(node for edge in edges for node in edge[:2])
    for name, place in section.positions.items():
        if (node := unicodedata.normalize("NFC", name)) not in nodes:
            raise InputError(
                f"positions names the unknown node {name!r}. {suggestion(name, nodes)}"
            )
        if len(place) != 2 or not np.isfinite(place).all():
            raise InputError(f"The position of {name!r} must be two finite numbers, as in [0, 1].")
        positions[node] = tuple(place)
    if section.positions and (missing := [node for node in nodes if node not in positions]):
        raise InputError(
            f"positions leaves out the node {missing[0]!r}. Place every node, or none."
        )
    return {"edges": edges, "requests": requests, "positions": positions}


def _table(source: schema.DataFile, folder: Path, *columns: str) -> Table:
    options = source.model_dump(include={"decimal", "delimiter", "encoding", "sheet"})
    return read_table(folder / source.file, columns, **options)


def _rows(
    given: Any, key: str, columns: tuple[str, str, str], folder: Path
) -> list[tuple[Any, ...]]:
    """Edges or requests, inline or from a file. Node names are text either way."""
    if isinstance(given, list) and all(isinstance(row, list) for row in given):
        return [
            (
                *(unicodedata.normalize("NFC", str(node)) for node in row[:2]),
                *(schema.number(amount, f"{key}[{place}]") for amount in row[2:]),
            )
            for place, row in enumerate(given)
        ]
    if not isinstance(given, dict | str):
        raise InputError(
            f'{key} must be a list of [{", ".join(columns)}], or {{ file = "{key}.csv" }}.'
        )
    source = schema.parse(
        schema.DataFile, {"file": given} if isinstance(given, str) else given, key
    )
    table = _table(source, folder, *columns)
    parts = [
        table.text(columns[0]),
        table.text(columns[1]),
        table.numbers(columns[2], infinite=True).tolist(),
    ]
    if key == "edges" and table.has("reverse_capacity"):
        reverse = table.numbers("reverse_capacity", empty="nan", infinite=True)
        parts.append([None if np.isnan(limit) else limit for limit in reverse])
    return list(zip(*parts, strict=True))


def _prior(group: schema.Bidders, folder: Path) -> Prior:
    sources = (group.values, group.samples, group.table, group.distribution)
    if sum(s is not None for s in sources) != 1 or (group.values is None) != (
        group.probabilities is None
    ):
        raise InputError(
            "Give exactly one of: values with probabilities, samples, table, distribution."
        )
    if group.samples is not None:
        column = group.samples.column
        table = _table(group.samples, folder, *([column] if column else []))
        if not column and table.width != 1:
            raise InputError(
                f'{group.samples.file} has {table.width} columns. Name one with column = "…".'
            )
        return Prior.from_samples(table.numbers(column or 0, empty="skip"), group.samples.points)
    if group.table is not None:
        columns = (group.table.values, group.table.probabilities)
        return Prior(*map(_table(group.table, folder, *columns).numbers, columns))
    if group.distribution is not None:
        return Prior.from_distribution(_frozen(group.distribution), group.distribution.points)
    return Prior(group.values or [], group.probabilities or [])


def _frozen(distribution: schema.Distribution) -> Any:
    from scipy import stats

    families = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }
    if (family := families.get(name := distribution.name)) is None:
        raise InputError(f"scipy.stats has no distribution {name!r}. {suggestion(name, families)}")
    shapes = family.shapes.split(", ") if family.shapes else []
    allowed = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    parameters = distribution.model_extra or {}
    for key in parameters.keys() - allowed:
        raise InputError(f"{name} has no parameter {key!r}. {suggestion(key, allowed)}")
    for key in set(shapes) - parameters.keys():
        raise InputError(f"{name} needs the parameter {key!r}. Add it.")
    numbers = {
        key: schema.number(value, f"distribution.{key}") for key, value in parameters.items()
    }
    try:
        frozen = family(**numbers)
    except (TypeError, ValueError):  # a few families take lists
        frozen = None
    if frozen is None or np.isnan(frozen.support()[0]):
        raise InputError(
            f"These parameters are out of range for {name}: {parameters}. Correct them."
        )
    return frozen


def _times_demand(prior: Prior, domain: Domain, bidder: int) -> Prior:
    if domain.network is None:
        raise InputError(
            "per_unit scales values by a request's demand, so it needs tree_flow, network_flow or "
            "multicommodity_flow."
        )
    return Prior(prior.values * domain.network.requests[bidder].demand, prior.probabilities)
