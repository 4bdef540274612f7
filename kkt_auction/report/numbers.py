"""Numbers short enough for a picture, and never in e-notation: 2,120, 338k, 23.5M, 300bn."""

from __future__ import annotations

import math
from collections.abc import Iterable

_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "M"), (1e3, "k"))
_SPELLED = 10_000  # below this a number is as short without a unit
_MOST_DIGITS = 12


def short(number: float, digits: int = 3) -> str:
    if not math.isfinite(number):
        return "–"
    if not number:
        return "0"
    rounded = float(f"{number:.{digits}g}")  # first, since 999,999 is 1M and not 1,000k
    size, unit = _unit(abs(rounded))
    decimals = max(digits - 1 - math.floor(math.log10(abs(rounded) / size)), 0)
    return _trimmed(number / size, decimals) + unit


def distinct(numbers: Iterable[float]) -> list[str]:
    """Each one short, but with enough digits to tell them apart."""
    listed = list(numbers)
    for digits in range(3, _MOST_DIGITS + 1):
        texts = [short(number, digits) for number in listed]
        if len(set(texts)) == len(set(listed)):
            break
    return texts


def evenly(ticks: Iterable[float]) -> list[str]:
    """The ticks of a linear axis, in one unit and with as many decimals as their step needs."""
    listed = list(ticks)
    step = abs(listed[1] - listed[0]) if len(listed) > 1 else 0
    if not step:
        return distinct(listed)
    top = max(map(abs, listed))
    size, unit = _unit(top) if top < 1000 * step else (1, "")  # 1,000,020 rather than 1.00002M
    scaled = [tick / size for tick in listed]
    most = max(2 - math.floor(math.log10(step / size)), 0)
    decimals = max(len(_trimmed(tick, most).partition(".")[2]) for tick in scaled)
    return [_fixed(tick, decimals) + unit if round(tick, most) else "0" for tick in scaled]


def _unit(size: float) -> tuple[float, str]:
    return next((unit for unit in _UNITS if size >= max(unit[0], _SPELLED)), (1, ""))


def _fixed(number: float, decimals: int) -> str:
    return f"{number:,.{decimals}f}".replace("-", "−")


def _trimmed(number: float, decimals: int) -> str:
    text = _fixed(number, decimals)
    return text.rstrip("0").rstrip(".") if decimals else text
