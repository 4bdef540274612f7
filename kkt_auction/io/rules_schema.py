"""The keys and types of a rules file of format 1, which docs/rules-files.md describes.

Files of this format must open for ever, and their checksums are taken over these models. So no key
may be renamed or change its type, and a new key must default to None.
"""

from __future__ import annotations

from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue

FORMAT = 1

_Item = TypeVar("_Item")
#: A list whose validation stops at the first fault, since it may have millions of entries.
Many = Annotated[list[_Item], Field(fail_fast=True)]
#: Adding 0 turns −0.0 into 0.0, which programs that reformat JSON do not keep apart.
Number = Annotated[float, AfterValidator(lambda number: number + 0.0)]
Numbers = Annotated[Many[float], AfterValidator(lambda numbers: [x + 0.0 for x in numbers])]
Amount = Annotated[Number, Field(ge=0)]
Index = Annotated[int, Field(ge=0, lt=2**62)]
Shape = Annotated[list[Index], Field(max_length=30)]
Capacity = Amount | Literal["unlimited"]


class Section(BaseModel):
    """A JSON object with no unknown key, no text in place of a number, and only finite numbers."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)


class Matrix(Section):
    """The nonzero entries of a matrix, whose shape follows from where it stands."""

    rows: Many[Index]
    columns: Many[Index]
    values: Numbers


class Name(Section):
    """A name, and the label that it stands for if that was not text."""

    name: str
    label: JsonValue = None


class Bidder(Name):
    scores: Index


class ScoreTable(Section):
    thresholds: Numbers
    scores: Numbers
    slope: Amount
    seller: bool
    float_bytes: Literal[2, 4, 8]


class Edge(Section):
    tail: Index
    head: Index
    capacity: Capacity
    reverse_capacity: Capacity | None = None


class Request(Section):
    source: Index
    sink: Index
    demand: Amount
    share: Amount


class Position(Section):
    node: Index
    x: Number
    y: Number


class Network(Section):
    kind: Literal["network"]
    pooled: bool
    nodes: Many[JsonValue]
    edges: Many[Edge]
    requests: Many[Request]
    positions: Many[Position]


class Ranking(Section):
    kind: Literal["ranking"]
    sums: str | None = None
    total: Amount | None = None
    rates: Numbers | None = None
    bounds: str | None = None
    required: bool
    whole: bool


class Project(Section):
    kind: Literal["project"]


class Cone(Section):
    kind: Literal[
        "second_order", "rotated", "power", "power_epigraph", "exponential", "semidefinite"
    ]
    size: Index
    exponents: Numbers | None = None


class Readout(Section):
    """A named constraint's price as a map of the multipliers, or a variable as a map of x."""

    name: str
    shape: Shape
    matrix: Matrix
    imaginary: Matrix | None = None
    known: bool
    entries: Many[Name] | None = None


class RoutedFlow(Section):
    name: str
    network: Network


class Rows(Section):
    kind: Literal["rows"]
    whole: Many[bool]
    unnamed: Many[Index]
    matrix: Matrix
    bounds: Numbers
    equalities: Index
    cones: Many[Cone]
    constraints: Many[Readout]
    variables: Many[Readout | RoutedFlow]


class Term(Section):
    function: Literal["power", "exp", "log", "entropy"]
    exponent: Number | None = None
    factor: Number
    offset: Number


class ConvexCost(Section):
    rows: Rows | None = None
    linear: Numbers
    terms: Many[Term]
    arguments: Matrix


class Cost(Section):
    fixed: Number
    per_unit: Numbers
    convex: ConvexCost | None = None


class Domain(Section):
    description: str
    allocations: Annotated[Ranking | Project | Network | Rows, Field(discriminator="kind")]
    cost: Cost | None = None


class Parameter(Section):
    name: str
    shape: Shape
    value: Numbers
    sign: Literal[-1, 0, 1]


class Family(Section):
    parameters: Many[Parameter]
    rows: Rows
    cost: Cost | None = None
    places: Many[Index]
    constant: Numbers
    slopes: Matrix


class Probes(Section):
    highest: Numbers
    typical: Numbers


class RulesFile(Section):
    format: Literal[1]
    kind: Literal["rules"]
    checksum: str = ""
    ties: Literal["first", "fair"] | Many[Index]
    method: str | None = None
    bidders: Annotated[Many[Bidder], Field(min_length=1)]
    scores: Many[ScoreTable]
    domain: Domain
    probes: Probes | None = None
    family: Family | None = None
