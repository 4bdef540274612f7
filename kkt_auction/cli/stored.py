"""What the commands need to take stored rules in the place of a problem file."""

from __future__ import annotations

import json
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kkt_auction.api.rules import Rules
from kkt_auction.io.decoding import read_bytes
from kkt_auction.support import limits
from kkt_auction.support.atomic import require_suffix
from kkt_auction.support.errors import InputError, TooLargeError

_FIXED = "Stored rules fix {}. Write new ones from the problem file, with `kkt-auction rules`"
_NO_MODEL = "A model is solved from priors, and stored rules have none. Give the problem file"
#: By flag, why it makes no sense with stored rules.
_REFUSED = {
    "alpha": _FIXED.format("the scores"),
    "method": _FIXED.format("the method"),
    **dict.fromkeys(("ties", "order", "order_seed"), _FIXED.format("the tie rule")),
    **dict.fromkeys(("model", "truthfulness", "participation", "solver", "option"), _NO_MODEL),
    "random_bids": "Stored rules have no priors to draw bids from. Give the bids",
    "seed": "Stored rules are no lottery. For whole awards, run them with --draw SEED",
}


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def holds_rules(path: Path) -> bool:
    """Tell stored rules from a proof by the file's kind, even if the rest of it is damaged."""
    try:
        data = read_bytes(path, limits.RULES_FILE_BYTES).replace(b"\0", b"")  # as UTF-16 has
    except TooLargeError:
        with path.open("rb") as file:
            data = file.read(1000)
    except InputError:
        return False
    return set(re.findall(rb'"kind"\s*:\s*"(rules|proof)"', data)) == {b"rules"}


def rules(args: Namespace, outputs: tuple[str, ...] = ()) -> Rules:
    """Load the rules, after checking the flags and the name of the output."""
    from kkt_auction.io.rules_files import load_rules

    for flag, reason in _REFUSED.items():
        if getattr(args, flag, None) not in (None, []):
            raise InputError(f"{reason}, or drop --{flag.replace('_', '-')}.")
    if args.output:
        require_suffix(args.output, *outputs)
        if args.output.resolve() == args.file.resolve():
            raise InputError(
                f"Writing to {args.output} would overwrite the rules. Choose another name."
            )
    return load_rules(args.file)


def parameters(args: Namespace) -> dict[str, Any] | None:
    """Read each `--parameter NAME=VALUE`, whose value is a number or a list."""
    found: dict[str, Any] = {}
    for text in args.parameter:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if name in found:
            raise InputError(f"--parameter names {name!r} twice. Keep one.")
        value = re.sub(r"(?<!\d)\.(?=\d)", "0.", value)  # JSON needs a digit before the point
        try:
            found[name] = json.loads(f"[{value}]" if re.match(r"[^\[]*,", value) else value)
        except (ValueError, RecursionError):
            raise InputError(
                f"--parameter takes a name and numbers, as in 'cap = 0.5,1,2'; got {text!r}."
            ) from None
    return found or None


def tie_order(args: Namespace, names: Sequence[str]) -> list[str] | int | None:
    """Return the bidders that `--order` lists, or the seed that draws their order."""
    if sum(flag is not None for flag in (args.order, args.order_seed, args.ties)) > 1:
        raise InputError("Give one tie rule: --ties, --order or --order-seed.")
    if args.order is None:
        seed: int | None = args.order_seed
        return seed
    known = set(names)
    split = ([word] if word in known else word.split(",") for word in args.order)
    return [name if name in known else name.strip() for listed in split for name in listed]
