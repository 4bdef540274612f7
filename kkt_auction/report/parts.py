"""The pieces of a web page, which `page.html` lays out."""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from kkt_auction.report.canvas import render
from kkt_auction.support.rendering import Summary


@dataclass(frozen=True)
class Picture:
    caption: str
    data: str  # an SVG file in base 64
    inches: float  # its width


@dataclass(frozen=True)
class Folded:
    """Shows only its title until it is opened."""

    folded: Summary


Part: TypeAlias = Summary | Picture | Folded


@dataclass(frozen=True)
class Panel:
    """A panel at the top: one statement in large type, and what must be read with it."""

    heading: str
    statement: str
    sentences: Sequence[str] = ()
    caveats: Sequence[str] = ()
    table: Summary | None = None


@dataclass(frozen=True)
class Page:
    opening: Sequence[Panel]
    sections: Mapping[str, Sequence[Part]]
    rows: int = 50  # shown of a long table
    template: ClassVar[str] = "page.html"


def picture(
    caption: str, draw: Callable[..., object], size: tuple[float, float] = (5, 3.6)
) -> Picture:
    svg = render(lambda ax: draw(ax=ax), "svg", size)
    return Picture(caption, base64.b64encode(svg).decode(), size[0])
