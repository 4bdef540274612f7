"""Run the command that the arguments name, and turn what goes wrong into a line and a code."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from kkt_auction.cli.arguments import parse
from kkt_auction.support.audience import addressing
from kkt_auction.support.errors import AuctionError
from kkt_auction.support.plain_text import fitted, verbatim
from kkt_auction.support.rendering import printable


def dispatch(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    # Text is fitted to its stream where it is printed, so that JSON and files stay as they are.
    with addressing("command_line"), verbatim(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            status: int = arguments.command(arguments)
            sys.stdout.flush()
        except AuctionError as error:
            _say("error", error)
            return 2
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return status


def _say(kind: str, message: object) -> None:
    line = printable(" ".join(str(message).splitlines()))
    print(f"{kind}: {fitted(line, sys.stderr)}", file=sys.stderr)
