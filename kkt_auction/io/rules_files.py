"""Store `Rules` as versioned JSON, and load them again without running any code."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from kkt_auction.api.rules import Rules, engine_of, rules_from
from kkt_auction.bidders.priors import require_few_values
from kkt_auction.bidders.scores import Scores, float_size_of_scores, with_float_size
from kkt_auction.domains.domain import region_of
from kkt_auction.domains.families import AffineFamily, Family
from kkt_auction.io import decoding
from kkt_auction.io import rules_schema as schema
from kkt_auction.io.documents import Document
from kkt_auction.io.stored_domains import read_domain, read_family, stored_domain, stored_family
from kkt_auction.io.stored_values import read_indices, read_name, read_vector, require, stored_name
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import (
    InputError,
    SolverError,
    TooLargeError,
    advice,
    expect,
    warn,
)

_AGAIN = "Get a new copy of the file, or export the rules again."


def load_rules(path: str | Path) -> Rules:
    """Read the rules that `export` stored in a file.

    Loading runs no code, and needs neither the priors nor the function that stated the domain. The
    rules give the same awards, prices and variables as those that were stored.

    Parameters
    ----------
    path : str or Path
        A JSON file from `export(rules, path)` or `kkt-auction rules`.

    Returns
    -------
    Rules

    Raises
    ------
    InputError
        If the file cannot be read, holds something else, is damaged, has scores that fall, or is
        of a later format.
    TooLargeError
        If it has over 128 MiB, or declares arrays that are past the limit.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
    >>> auction = ka.Problem([prior] * 2, ka.domains.single_item(2)).solve()
    >>> ka.export(auction.rules(), "rules.json")
    >>> ka.load_rules("rules.json").run([50, 900]).payments
    array([ 0., 50.])
    """
    expect(path, str | PathLike, "the path of a rules file")
    label = decoding.file_label(Path(path))
    content = _parsed(decoding.read_bytes(Path(path), limits.RULES_FILE_BYTES), label)
    _require_known_format(content, label)
    try:
        stored = _validated(content)
        build = _builder(stored)
    except TooLargeError as error:
        raise TooLargeError(f"{label} is too large to load: {error}") from None
    except InputError as error:
        raise InputError(f"{label} is not a valid rules file: {error} {_AGAIN}") from None
    if "checksum" in content and stored.checksum != _checksum(stored):
        raise InputError(
            f"{label} was changed after it was written: its checksum does not match. {_AGAIN} "
            'If you edited it on purpose, remove the key "checksum", and it will load.'
        )
    try:
        return build()
    except (InputError, SolverError) as error:
        raise InputError(f"The rules in {label} cannot be run. {error}") from None


def rules_text(rules: Rules) -> str:
    """Return the text of the file, having checked that `load_rules` would accept it."""
    try:
        stored = _validated(_content(rules))
        text = _laid_out(stored.model_dump(exclude_none=True) | {"checksum": _checksum(stored)})
        if len(text) > limits.RULES_FILE_BYTES:
            raise TooLargeError(
                f"the file would have {len(text):,} bytes, and the limit is "
                f"{limits.RULES_FILE_BYTES:,}. Use fewer thresholds, or give alike bidders one "
                "prior or one Scores."
            )
        _builder(stored)
    except (InputError, TooLargeError) as error:
        raise type(error)(f"These rules cannot be stored: {error}") from None
    return text


def _content(rules: Rules) -> Document:
    engine = engine_of(rules)
    ties, method, (highest, typical) = engine.solving
    # Equal tables are stored once, also where they are separate objects.
    keys = {
        own: (own.thresholds.tobytes(), own.scores.tobytes(), *_terms(own).values())
        for own in dict.fromkeys(engine.scores)
    }
    tables = {key: own for own, key in keys.items()}
    places = {key: k for k, key in enumerate(tables)}
    probes = {"highest": highest.tolist(), "typical": typical.tolist()}
    family = _affine(engine.family)
    cost = (family.template if family else engine.market.region).cost
    return {
        "format": schema.FORMAT,
        "kind": "rules",
        "ties": ties if isinstance(ties, str) else ties.tolist(),
        "method": method,
        "bidders": [
            stored_name(name) | {"scores": places[keys[own]]}
            for name, own in zip(rules.names, engine.scores, strict=True)
        ],
        "scores": [
            {"thresholds": own.thresholds.tolist(), "scores": own.scores.tolist(), **_terms(own)}
            for own in tables.values()
        ],
        "domain": stored_domain(rules.domain),
        "probes": None if cost.form is None else probes,
        "family": family and stored_family(family),
    }


def _terms(scores: Scores) -> Document:
    size = int(float_size_of_scores(scores))
    return {"slope": float(scores.slope), "seller": scores.seller, "float_bytes": size}


def _affine(family: Family | AffineFamily) -> AffineFamily | None:
    """Return the map from Parameters to the domain, or warn if there are some but no such map."""
    if isinstance(family, AffineFamily):
        return family
    if family.parameters and family.affine is None:
        names = ", ".join(repr(own.name) for own in family.parameters)
        warn(
            f"The domain's Parameters ({names}) are stored frozen at their present values, because "
            "the compiled constraints are not affine in them. The loaded rules will take no "
            "`parameters`. To keep them, follow cvxpy's rules for parametrised programs (DPP), "
            "with finite values and no attribute but a sign."
        )
    return family.affine if family.parameters else None


def _laid_out(content: Document) -> str:
    """Give each key a line, and also each bidder and each table, so that files can be compared."""

    def text(key: str, part: Any) -> str:
        if key in ("bidders", "scores"):
            return "[\n  " + ",\n  ".join(map(json.dumps, part)) + "\n ]"
        return json.dumps(part)

    return "{\n" + ",\n".join(f' "{k}": {text(k, part)}' for k, part in content.items()) + "\n}\n"


def _checksum(stored: schema.RulesFile) -> str:
    """Hash the validated content in a canonical form, so that its layout does not matter."""
    content = stored.model_dump(exclude_none=True, exclude={"checksum"})
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _parsed(data: bytes, label: str) -> Any:
    try:
        return json.loads(data, object_pairs_hook=_without_repeats)
    except RecursionError:
        fault = "its lists are nested too deeply"
    except ValueError as error:  # of the syntax or the encoding
        fault = str(error) if data.strip() else "it is empty"
    raise InputError(f"{label} is not a rules file, since it is not valid JSON: {fault}. {_AGAIN}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    """Refuse a repeated key, of which a person could read one value while we use the other."""
    content: Document = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {decoding.quoted(key)} is there twice")
        content[key] = value
    return content


def _require_known_format(content: Any, label: str) -> None:
    kind = content.get("kind") if isinstance(content, dict) else None
    if kind != "rules":
        found = f"is of the kind {decoding.quoted(kind)}, and " if isinstance(kind, str) else ""
        way = advice(
            python='export(auction.rules(), "rules.json")',
            command_line="`kkt-auction rules PROBLEM -o rules.json`",
        )
        raise InputError(f"{label} {found}is not a rules file. Write one with {way}.")
    version = content.get("format")
    if type(version) is not int:
        raise InputError(f"{label} does not give its format as an integer. {_AGAIN}")
    if version > schema.FORMAT:
        raise InputError(
            f"{label} is of the later format {version}, and this release reads format "
            f"{schema.FORMAT}. Upgrade kkt-auction."
        )


def _validated(content: Document) -> schema.RulesFile:
    try:
        return schema.RulesFile.model_validate(content)
    except ValidationError as error:
        # Where a value may be of several types, the type that fitted furthest was meant.
        fault = max(error.errors(include_input=False), key=lambda found: len(found["loc"]))
    # Pydantic also lists the name of each type that it tried, which is no key of the file.
    path, part = "", content
    for step in fault["loc"]:
        if isinstance(part, list) and isinstance(step, int):
            path, part = f"{path}[{step}]", part[step]
        elif isinstance(part, dict) and step in part:
            path, part = f"{path}.{str(step)[:40]}", part[str(step)]
    if fault["type"] == "missing":
        raise InputError(f"{path[1:] or 'it'} lacks the key {fault['loc'][-1]!r}.")
    if fault["type"] == "extra_forbidden":
        raise InputError(f"the key {path[1:]!r} is unknown.")
    raise InputError(f"{path[1:200]}: {fault['msg'][:200]}.")


def _builder(stored: schema.RulesFile) -> Callable[[], Rules]:
    """Check that the parts of the file fit together, and return the call that builds the rules.

    Only that call runs a solver, so a damaged file can be refused before any solver sees it.
    """
    n = len(stored.bidders)
    names = tuple(read_name(own, f"bidders[{i}]") for i, own in enumerate(stored.bidders))
    require(len(set(names)) == n, "bidders", "have different names")
    tables = [_read_scores(own, k) for k, own in enumerate(stored.scores)]
    places = [own.scores for own in stored.bidders]
    read_indices(places, len(tables), "The bidders' scores")
    if isinstance(stored.ties, list):
        require(sorted(stored.ties) == list(range(n)), "ties", "list each bidder's index once")
    domain = read_domain(stored.domain, n)
    cost = region_of(domain).cost
    # A table is copied for each cost per unit that its bidders have.
    copies = set(zip(places, cost.per_unit.tolist(), strict=True))
    require_few_values(sum(len(tables[k].scores) for k, _ in copies))
    probes: tuple[Floats, Floats] = np.zeros(n), np.zeros(n)
    family = read_family(stored.family, domain) if stored.family else None
    convex = cost.form or (family and family.template.cost.form)
    require(stored.probes or not convex, "probes", "be given with a convex cost")
    if stored.probes:
        highest = read_vector(stored.probes.highest, n, "probes.highest")
        probes = highest, read_vector(stored.probes.typical, n, "probes.typical")
    scores = tuple(tables[k] for k in places)
    return partial(rules_from, domain, names, scores, stored.ties, stored.method, probes, family)


def _read_scores(stored: schema.ScoreTable, index: int) -> Scores:
    try:
        scores = Scores(stored.thresholds, stored.scores, stored.slope, stored.seller)
    except InputError as error:
        raise InputError(f"scores[{index}]: {error}") from None
    return with_float_size(scores, stored.float_bytes)
