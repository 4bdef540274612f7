"""A result's summary, and its rendering for terminals and for HTML. Users' text stays text."""

from __future__ import annotations

import html
import io
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

from kkt_auction.support.plain_text import fitted, verbatim

if TYPE_CHECKING:
    import pandas as pd

ROWS = 20  # shown of a long table, unless asked otherwise


@dataclass(frozen=True)
class Table:
    """`omitted` counts rows that were not even listed."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    omitted: int = 0

    @staticmethod
    def of(frame: pd.DataFrame) -> Table:
        header = [str(column).replace("_", " ") for column in frame.columns]
        return Table(header, list(frame.itertuples(index=False)))

    def numeric(self, column: int) -> bool:
        return any(isinstance(row[column], Real) for row in self.rows[:ROWS])

    def more(self, limit: int) -> list[str]:
        hidden = max(len(self.rows) - limit, 0) + self.omitted
        return [f"… and {hidden:,} more"] if hidden else []


@dataclass(frozen=True)
class Summary:
    title: str
    facts: Sequence[tuple[str, object]] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()

    def text(self, limit: int = ROWS) -> str:
        """For stdout. Cells are fitted to its encoding before they are lined up."""
        width = max((len(fitted(label)) for label, _ in self.facts), default=0)
        facts = [f"  {fitted(label):<{width}}  {cell(value)}" for label, value in self.facts]
        blocks = ["\n".join([printable(self.title), *facts])]
        blocks += [
            "\n".join(_table_lines(table, limit) + table.more(limit)) for table in self.tables
        ]
        blocks += ["\n".join(map(printable, self.notes))] if self.notes else []
        return fitted("\n\n".join(blocks))

    def html(self, limit: int = ROWS, heading: str = "strong") -> str:
        parts = [_tag(heading, self.title)]
        if self.facts:
            facts = (_tag("th", label) + _tag("td", value) for label, value in self.facts)
            parts.append(f'<table class="facts">{"".join(f"<tr>{f}</tr>" for f in facts)}</table>')
        for table in self.tables:
            right = [table.numeric(column) for column in range(len(table.header))]
            lines = [
                "".join(_tag(tag, *pair) for pair in zip(row, right, strict=True))
                for tag, rows in (("th", [table.header]), ("td", table.rows[:limit]))
                for row in rows
            ]
            parts.append(f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>")
            parts += [_tag("p", note) for note in table.more(limit)]
        parts += [_tag("p", note) for note in self.notes]
        # These classes tell notebooks not to read a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Summarised(ABC):
    """Prints as its summary, and shows as a table in notebooks."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().text()

    @verbatim()
    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(result: Summarised) -> Summary:
    """For the command line and the report. Users only print it, so the method is private."""
    return result._summary()  # noqa: SLF001


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") else char
        for char in text
    )


def cell(value: object) -> str:
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        if number != number:
            return "–"
        return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:.6g}"
    return printable(str(value))


def _tag(name: str, value: object, right: bool = False) -> str:
    side = "right" if right else "left"
    return f'<{name} style="text-align:{side}">{html.escape(cell(value))}</{name}>'


def _table_lines(table: Table, limit: int) -> list[str]:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for column, label in enumerate(table.header):
        drawn.add_column(
            Text(fitted(cell(label))),
            justify="right" if table.numeric(column) else "left",
            overflow="fold",
        )
    for row in table.rows[:limit]:
        drawn.add_row(*(Text(fitted(cell(value))) for value in row))
    page = io.StringIO()
    Console(file=page, width=200, color_system=None, force_jupyter=False).print(drawn)
    return [line.rstrip() for line in page.getvalue().splitlines()]
