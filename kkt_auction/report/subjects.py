"""The kinds of object that a page can be about. A higher layer registers its own here.

This module imports no plotting library, so that registering a kind costs no time at start-up.
"""

from __future__ import annotations

from functools import singledispatch
from typing import Any

from kkt_auction.support.errors import InputError


@singledispatch
def page_of(subject: object) -> tuple[Any, str]:
    """The `Page` that reports on this object, and its default title."""
    raise InputError(
        f"Expected a Problem, its result, Rules, or a backtest; got {type(subject).__name__}."
    )
