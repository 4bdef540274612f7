"""The two functions with which a kind of result registers its files, and the encoding of JSON.

`exports` registers most kinds. This module imports none of them, so that a higher layer can
register its own without loading cvxpy.
"""

from __future__ import annotations

import csv
import json
import math
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np

from kkt_auction.support.atomic import require_suffix
from kkt_auction.support.errors import InputError

FORMAT = 1
Document = dict[str, Any]
CSV_OPTIONS: dict[str, Any] = {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\n"}


@singledispatch
def file_text(result: object, path: str | Path) -> str:
    """The text that `export` writes for this result, in the format that the path's ending names."""
    require_suffix(path, ".csv", ".json")
    raise InputError(
        f"Cannot export a {type(result).__name__}. Give an auction, rules, a solution, a lottery, "
        "an outcome, a frontier, a plan, a backtest or an exact answer."
    )


@singledispatch
def document(result: Any) -> Document:
    """The content of a result's JSON, as a dict that `to_json` encodes."""
    raise NotImplementedError(type(result))


def without_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    starts = unicodedata.normalize("NFKC", text).lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if starts or text.startswith(("\t", "\r", "\n")) else str(text)


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain({"format": FORMAT, **content}), allow_nan=False, default=str) + "\n"


def _plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, infinities and NaN null, complex numbers two parts."""
    if isinstance(value, np.ndarray | np.generic):
        if np.iscomplexobj(value):
            return _plain({"real": np.real(value), "imag": np.imag(value)})
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Fraction):
        return int(value) if value.denominator == 1 else str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
