"""A TOML problem file: parsing it within limits, its keys, and errors that name the wrong one."""

from __future__ import annotations

import re
import tomllib
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from kkt_auction.io.data_files import DataTable, read_table
from kkt_auction.support import limits
from kkt_auction.support.errors import InputError, TooLargeError, suggestion
from kkt_auction.support.rationals import ExactFloat, exactly

FORMAT = 1
# Each runs to its line's or the file's end if it is not closed, so nothing is scanned twice.
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#.*"
)
_PLAIN = re.compile(r" *[-+]?[0-9]{1,1000}(\.[0-9]{1,1000})?([eE][-+]?[0-9]{1,2})? *")
_PART = r"[ \t]*+[\w-]++[ \t]*+"
_DEEP_KEY = re.compile(rf"(?:\.{_PART}){{{limits.KEY_PARTS}}}")
_TABLE = re.compile(
    rf"\{{|^[ \t]*+\[(?=\[?{_PART}(?:\.{_PART})*+\]\]?[ \t]*+\w?$)"  # inline, or under a header
    rf"|\.(?={_PART}(?:\.{_PART})*+(?:=|\]\]?[ \t]*+\w?$))",  # or made by a dot in a key
    re.MULTILINE,
)


def number(value: object, what: str = "") -> float:
    """A number, or text such as "1/3" or "25%"."""
    try:
        if isinstance(value, str):
            text = value.strip()
            top, slash, bottom = text.removesuffix("%").partition("/")
            scale = 100 if text.endswith("%") else 1
            if _PLAIN.fullmatch(top) and _PLAIN.fullmatch(bottom if slash else "1"):
                return ExactFloat(Fraction(top) / Fraction(bottom or 1) / scale)
            return float(top) / (float(bottom) if slash else 1) / scale
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value) if (kept := exactly(value)) is None else ExactFloat(kept)
    except (ValueError, ArithmeticError):
        pass
    raise InputError(
        f'{what}: {repr(value)[:40]} is not a number, or a fraction such as "1/3".'.lstrip(": ")
    )


def _whole(value: object, wanted: str = "a whole number") -> int:
    """20, 20.0 or "20"."""
    with suppress(InputError):
        if (amount := number(value)).is_integer():
            return value if isinstance(value, int) else int(amount)
    raise InputError(f"{repr(value)[:40]} is not {wanted}.")


def _count(value: object) -> object:
    return value if value == "rest" else _whole(value, 'a whole number, or "rest"')


def _one_or_more(value: object) -> float | list[float]:
    """Checked here, since a union's errors would blame the entire list for one entry."""
    return [number(entry) for entry in value] if isinstance(value, list) else number(value)


def _ties(value: object) -> str:
    if (word := str(value).strip().lower()) not in ("first", "fair"):
        raise InputError(f'this must be "first" or "fair"; got {repr(value)[:40]}.')
    return word


def _flag(value: object) -> object:
    words = {"true": True, "false": False}
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


def require_known_format(data: dict[str, Any]) -> None:
    """Comes before all other checks, since a later format may have other keys."""
    try:
        found = _whole(data.get("format", FORMAT))
    except InputError as error:
        raise InputError(f"format: {error} Write format = {FORMAT}.") from None
    if found != FORMAT:
        fix = "Upgrade kkt-auction." if found > FORMAT else f"Write format = {FORMAT}."
        raise InputError(
            f"This file has format {found}, and this release reads format {FORMAT}. {fix}"
        )


Number = Annotated[float, PlainValidator(lambda value: number(value))]  # keeps an `ExactFloat`
Integer = Annotated[int, BeforeValidator(lambda value: _whole(value))]
Flag = Annotated[bool, BeforeValidator(_flag)]
Node = str | int
T = TypeVar("T")
Listed = Annotated[list[T], Field(fail_fast=True)]  # or each bad entry gets an error of its own


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _no_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields and cls.model_config.get("extra") != "allow":
                raise ValueError(f"the key {key!r} is unknown. {suggestion(key, cls.model_fields)}")
        return data


class DataFile(Section):
    file: str
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    where: dict[str, Any] | None = None

    def read(self, folder: Path, *columns: str) -> DataTable:
        options = self.model_dump(include={"decimal", "delimiter", "encoding", "sheet", "where"})
        return read_table(folder / self.file, columns, **options)


class Samples(DataFile):
    column: str | None = None
    points: Integer | None = None
    tick: Number | None = None
    confidence: Number | None = None


class ValueTable(DataFile):
    values: str | None = None  # the default depends on whether the bidder sells
    probabilities: str | None = None
    counts: str | None = None


class Distribution(Section):
    """Any further keys are the distribution's own parameters."""

    model_config = ConfigDict(extra="allow")
    name: str
    points: Integer | None = None
    tick: Number | None = None


class Bidders(Section):
    name: str | None = None
    count: Annotated[int | Literal["rest"], BeforeValidator(_count)] = 1
    per_unit: Flag = False
    seller: Flag | None = None
    budget: Number | None = None
    quota: Number | None = None
    values: Listed[Number] | None = None
    costs: Listed[Number] | None = None
    probabilities: Listed[Number] | None = None
    counts: Listed[Number] | None = None
    confidence: Number | None = None
    tick: Number | None = None
    samples: Samples | None = None
    table: ValueTable | None = None
    distribution: Distribution | None = None


class ProblemFile(Section):
    format: Integer = FORMAT
    alpha: Number = 1.0
    subsidies: Flag = True
    indivisible: Flag = False
    ties: Annotated[Literal["first", "fair"], BeforeValidator(_ties)] = "first"
    domain: dict[str, Any]
    bidders: Listed[Bidders]


class DomainSection(Section):
    """A domain with no arguments but n. Every kind has these keys."""

    kind: str
    indivisible: Flag = False
    cost: Annotated[float | list[float] | None, PlainValidator(_one_or_more)] = None
    marginal_costs: Listed[Number] | None = None


class KUnit(DomainSection):
    units: Number


class Tender(DomainSection):
    units: Number = 1.0


class Position(DomainSection):
    rates: Listed[Number]


class Knapsack(DomainSection):
    sizes: Listed[Number]
    capacity: Number


class Bundles(DomainSection):
    bundles: Listed[Listed[Node]]


class Linear(DomainSection):
    G: Listed[Listed[Number]]
    b: Listed[Number]


class GasLib(Section):
    network: str
    nomination: str
    multiplier: Number = 1.0
    capacities: dict[str, Number | Listed[Number]] = {}


class Flow(DomainSection):
    edges: Any = None  # rows or a DataFile; checked apart, since a union's errors read badly
    requests: Any = None
    positions: dict[str, Listed[Number]] = {}
    gaslib: GasLib | None = None


DOMAINS: dict[str, type[DomainSection]] = {
    "single_item": DomainSection,
    "k_unit": KUnit,
    "digital_good": DomainSection,
    "tender": Tender,
    "position": Position,
    "knapsack": Knapsack,
    "bundles": Bundles,
    "public_project": DomainSection,
    "tree_flow": Flow,
    "network_flow": Flow,
    "multicommodity_flow": Flow,
    "linear": Linear,
}
#: pydantic's complaints, in the words of TOML.
_WANTED = {
    "bool_type": "true or false",
    "dict_type": "a table of keys, such as { key = value }",
    "list_type": "a list in square brackets",
    "model_type": "a table of keys, such as { key = value }",
    "string_type": "text in quotes",
}
S = TypeVar("S", bound=Section)


def parse(section: type[S], data: object, where: str = "") -> S:
    try:
        return section.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
    steps = [
        step
        for step in error["loc"]
        if step not in ("int", "str", "float") and "[" not in str(step)
    ]
    path = (where + "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps)).lstrip(".")
    if error["type"] == "missing":
        raise InputError(f"The key {path} is missing. Add it.")
    if error["type"] == "value_error":
        cause = error["msg"].removeprefix("Value error, ")
    elif error["type"] in _WANTED:
        cause = f"this must be {_WANTED[error['type']]}; got {repr(error['input'])[:60]}"
    else:
        cause = f"{error['msg']}; got {repr(error['input'])[:60]}"
    raise InputError(f"{path or 'At the top level'}: {cause}{'' if cause[-1] in '.?' else '.'}")


def parse_toml(text: str) -> dict[str, Any]:
    """Limits come first: tomllib is quadratic in a key's dotted parts, and takes 1 kB a table."""
    _require_small(_TEXT_OR_COMMENT.sub("x", text))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise TooLargeError("Lists or tables are nested too deeply. Flatten them.") from None
    except ValueError as error:
        hint = " Put Windows paths in single quotes." if "\\" in text else ""
        raise InputError(f"This is not valid TOML: {error}.{hint}") from None


def _require_small(outline: str) -> None:
    """`outline` has one letter for each string and each comment."""
    if _DEEP_KEY.search(outline):
        raise TooLargeError(
            f"A key or a table's name has over {limits.KEY_PARTS} dotted parts, and no key of a "
            "problem file has so many. Correct it, or put it in quotes if it is one name."
        )
    for count, _ in enumerate(_TABLE.finditer(outline), 1):
        if count > limits.FILE_TABLES:
            raise TooLargeError(
                f"There are over {limits.FILE_TABLES:,} sections and tables. Give bidders who "
                "share a prior one [[bidders]] section, with a count."
            )
