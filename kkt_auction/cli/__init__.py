"""The `kkt-auction` command. It exits with 0, with 1 if a certificate fails, and 2 on bad input."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from kkt_auction.cli.arguments import parse
from kkt_auction.errors import AuctionError
from kkt_auction.summary import printable


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # α and φ must not crash an ASCII terminal
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            status: int = arguments.command(arguments)
        sys.stdout.flush()
    except AuctionError as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)
