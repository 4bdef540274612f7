"""One bidder's scores as rows that a bidder can read, however many thresholds there are.

Thresholds with the same score share a row. So does a run of consecutive ticks on which the score is
an affine function of the bid, which is stated as a formula. A long table is folded into sections.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from kkt_auction.bidders.scores import Scores, float_size_of_scores
from kkt_auction.bidders.ticks import checked_tick, multiples
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.precision import as_typed, without_noise
from kkt_auction.support.tolerances import LAST_BITS, SUM_ERROR

_DIGITS = 12  # of a score; ironing leaves rounding errors in the later ones
_FORMULA_ERROR = 1e-10  # the most by which a formula may miss a score, relative to its largest one
_SHORTEST_RUN = 12  # fewer ticks are easier to read as rows than as a formula
_OPEN_ROWS = 40  # a longer table is folded
_EXCERPT_ROWS = 9
_SECTION_ROWS = 100
_SECTIONS = 40  # in one list


class Row(NamedTuple):
    bids: str
    score: str


@dataclass(frozen=True)
class Section:
    """A part of a table that is folded away. It holds either rows or further sections."""

    title: str
    rows: Sequence[Row]
    sections: Sequence[Section]


@dataclass(frozen=True)
class ScoreRows:
    """A table of `count` rows. If it is not `whole`, `shown` has only the scores of a few bids."""

    count: int
    whole: bool
    shown: Sequence[Row]
    sections: Sequence[Section]  # all rows of a long table, unless they are left out


def exact(number: float) -> str:
    """Write the shortest decimal that reads back as this float, with its thousands separated."""
    decimal = Decimal(repr(float(number) + 0.0)).normalize()
    return (f"{decimal:,f}" if -9 < decimal.adjusted() < 18 else f"{decimal:e}").replace("-", "−")


def rounded(number: float) -> str:
    """Write a computed number without the rounding errors in its last digits."""
    return exact(float(f"{number:.{_DIGITS}g}"))


def score_rows(own: Scores, in_full: bool) -> ScoreRows:
    """Lay out a bidder's scores. A long table gets an excerpt, and `in_full` all rows too."""
    # From the worst bid to the best, in which order each row lasts until the next one.
    order = slice(None, None, -1 if own.seller else 1)
    bids: Floats = as_typed(own.thresholds.astype(float), float_size_of_scores(own))[order]
    scores = own.scores[order]
    starts = np.append(True, scores[1:] != scores[:-1])
    starts[-1] |= own.slope > 0
    bids, scores = bids[starts], scores[starts]
    listed, formulas = _runs(bids, scores, own.seller)
    if own.slope > 0:
        formulas[len(bids) - 1] = _beyond(bids[-1], scores[-1], own)
    gaps = np.abs(np.diff(scores, prepend=np.inf, append=np.inf))
    close = np.minimum(gaps[1:], gaps[:-1]) < 10.0 ** (1 - _DIGITS) * np.abs(scores)

    def row(k: int) -> Row:
        score = formulas.get(k) or (exact if close[k] else rounded)(scores[k])
        return Row(f"{'up to' if own.seller else 'from'} {exact(bids[k])}", score)

    refused = Row(f"{'above' if own.seller else 'below'} {exact(bids[0])}", "takes no part")
    count = len(listed)
    if count <= _OPEN_ROWS:
        return ScoreRows(count, True, [refused, *map(row, listed.tolist())][order], [])
    picked = np.linspace(0, len(bids) - 1, _EXCERPT_ROWS).astype(int).tolist()
    excerpt = [refused, *(Row(f"exactly {exact(bids[k])}", rounded(scores[k])) for k in picked)]
    if own.slope > 0:
        excerpt[-1] = row(picked[-1])
    rows = list(map(row, listed[order].tolist())) if in_full else []
    return ScoreRows(count, False, excerpt[order], _folded(rows, bids[listed[order]], own.seller))


def _folded(rows: Sequence[Row], bids: Floats, selling: bool, outer: str = "") -> list[Section]:
    """Fold rows into nested sections, each titled with the range of bids that its rows cover.

    `bids` has the threshold of each row. `outer` is the one just outside them, on the side of the
    better bids, if there is one.
    """
    size, sections = _SECTION_ROWS, []
    while size * _SECTIONS < len(rows):
        size *= 10
    for start in range(0, len(rows), size):
        part, own, stop = rows[start : start + size], bids[start : start + size], start + size
        if selling:
            edge = exact(bids[start - 1]) if start else outer
            title = f"Asks {f'above {edge}, ' * bool(edge)}up to {exact(own[-1])}"
        else:
            edge = exact(bids[stop]) if stop < len(rows) else outer
            title = f"Bids from {exact(own[0])}{f', below {edge}' * bool(edge)}"
        if len(part) > _SECTION_ROWS:
            sections.append(Section(title, [], _folded(part, own, selling, edge)))
        else:
            sections.append(Section(title, part, []))
    return sections


def _runs(bids: Floats, scores: Floats, selling: bool) -> tuple[Ints, dict[int, str]]:
    """Find the thresholds that need a row, and a formula for each that starts an affine run.

    The last threshold of a run keeps its own row, since the next one may be over a tick away.
    """
    even = np.abs(np.diff(bids, 2)) <= SUM_ERROR * (np.abs(bids[2:]) + np.abs(bids[:-2]))
    sizes = np.maximum(np.abs(scores), np.abs(bids))[1:-1]
    straight = even & (np.abs(np.diff(scores, 2)) <= 10 * _FORMULA_ERROR * sizes)
    edges = np.flatnonzero(np.diff(straight, prepend=False, append=False)).reshape(-1, 2)
    listed, formulas = np.ones(len(bids), bool), {}
    for first, stop in edges[edges[:, 1] - edges[:, 0] >= _SHORTEST_RUN].tolist():
        if formula := _formula(bids[first : stop + 2], scores[first : stop + 2], selling):
            listed[first + 1 : stop + 1], formulas[first] = False, formula
    return np.flatnonzero(listed), formulas


def _formula(bids: Floats, scores: Floats, selling: bool) -> str | None:
    """State scores as an affine function of the rounded bid, if short numbers give all of them."""
    span, size = bids[-1] - bids[0], np.abs(scores).max()
    tick = float(f"{abs(span) / (len(bids) - 1):.6g}")
    steps = np.round(bids / tick)
    slope = float(f"{(scores[-1] - scores[0]) / span:.6g}")
    offset = float(without_noise(np.median(scores - slope * bids), size, 10))
    if np.abs(slope * bids + offset - scores).max() > _FORMULA_ERROR * size:
        return None
    if (np.abs(np.diff(steps)) != 1).any() or np.abs(steps).max() > 1 / SUM_ERROR:
        return None
    if (multiples(steps.astype(np.int64), checked_tick(tick)) != bids).any():
        return None
    word, way = ("ask", "up") if selling else ("bid", "down")
    rounding = f"rounded {way} to a multiple of {exact(tick)}"
    if slope == 1 and not offset:
        return f"the {word}, {rounding}"
    shift = f" {'+' if offset > 0 else '−'} {exact(abs(offset))}" if offset else ""
    return f"{_times(slope, word)}{shift}, with the {word} first {rounding}"


def _beyond(threshold: float, score: float, own: Scores) -> str:
    """State the score of a bid at the last threshold or beyond it."""
    word = "ask" if own.seller else "bid"
    if math.isclose(score, own.slope * threshold, rel_tol=LAST_BITS):
        return f"the {word} itself" if own.slope == 1 else _times(own.slope, word)
    distance = f"({word} {'−' if threshold >= 0 else '+'} {exact(abs(threshold))})"
    if own.seller:
        return f"{rounded(score)} − {_times(own.slope, f'({exact(threshold)} − ask)')}"
    return f"{rounded(score)} + {_times(own.slope, distance)}"


def _times(factor: float, term: str) -> str:
    return term if factor == 1 else f"{exact(factor)} × {term}"
