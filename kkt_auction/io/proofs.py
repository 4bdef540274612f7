"""An exact answer as the file that `checks/check_proof` reads."""

from __future__ import annotations

import json
from decimal import Decimal
from fractions import Fraction
from typing import Any

from kkt_auction.api.exact import Exact, proof_of
from kkt_auction.checks import check_proof
from kkt_auction.exact.statement import written, written_table
from kkt_auction.support.errors import TooLargeError


def claims_of(exact: Exact, accounts: tuple[str, ...] = ("profit",)) -> dict[str, Any]:
    claims = {name: _long(getattr(exact, name)) for name in (*check_proof.ACCOUNTS, *accounts)}
    return claims | {"readings": {repr(given): str(read) for given, read in exact.readings.items()}}


def proof_text(exact: Exact) -> str:
    """With a line for each key, so that the claims can be read at the top."""
    found, n = proof_of(exact), exact.problem.domain.n
    tables = written_table(found.tables)
    proof = {
        "format": check_proof.FORMAT,
        "kind": "proof",
        **claims_of(exact, ()),
        "problem": found.statement,
        "allocation": tables[..., :n].tolist(),
        "payments": tables[..., -n:].tolist(),
        "variables": tables[..., n:-n].tolist(),
        "extra_variables": list(map(written, found.x[tables.size :])),
        "multipliers": [[*key, written(y)] for key, y in exact.multipliers.items()],
    }
    text = ",\n".join(f' "{key}": {json.dumps(part)}' for key, part in proof.items())
    if len(text) >= check_proof.MAX_BYTES:
        raise TooLargeError(
            f"The proof has over {check_proof.MAX_BYTES:,} bytes, which is the limit. Use fewer "
            "values, or shorter fractions."
        )
    return f"{{\n{text}\n}}\n"


def _long(number: Fraction) -> str:
    """Python's own `str` refuses an integer of over 4,300 digits."""
    top, bottom = (f"{Decimal(part):f}" for part in number.as_integer_ratio())
    if max(len(top), len(bottom)) > check_proof.MAX_SUM_DIGITS:
        raise TooLargeError(
            f"An expectation has over {check_proof.MAX_SUM_DIGITS:,} digits, which is the limit "
            "of a proof. Give the problem's numbers as shorter fractions."
        )
    return top if bottom == "1" else f"{top}/{bottom}"
