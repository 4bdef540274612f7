"""Results as CSV and JSON."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.auction import Auction
from kkt_auction.checks.certificate import Certificate
from kkt_auction.errors import InputError
from kkt_auction.expectations.sampling import Estimate
from kkt_auction.frontier import Frontier
from kkt_auction.io.atomic import require_suffix, write_atomically
from kkt_auction.outcomes import Outcome
from kkt_auction.report.results import TOTALS

if TYPE_CHECKING:
    from kkt_auction.models import Solution

FORMAT = 1


def export(result: Auction | Solution | Outcome | Frontier, path: str | Path) -> None:
    """Write a result's tables to a .csv or .json file, atomically."""
    suffix = require_suffix(path, ".csv", ".json")
    if not isinstance(result, Outcome | Frontier) and not hasattr(type(result), "psi"):
        raise InputError(
            f"Cannot export a {type(result).__name__}. Give an auction, a solution, an outcome "
            "or a frontier."
        )
    text = _csv(result) if suffix == ".csv" else to_json(document(result, with_tables=True))
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII can do without.
    write_atomically(
        path, text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
    )


def _csv(result: Auction | Solution | Outcome | Frontier) -> str:
    """Names occur only inside headers such as `payment[mill]`, so no cell can start a formula."""
    frame = result.to_frame()
    if isinstance(result, Outcome | Frontier):
        index = list(frame.index.names)
    else:
        index = [f"value[{name}]" for name in frame.index.names]
    columns = [
        c if isinstance(c, str) else f"{c[0]}[{c[1]}]".removesuffix("[]") for c in frame.columns
    ]
    return frame.to_csv(
        header=columns, index_label=index, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain({"format": FORMAT, **content}), allow_nan=False) + "\n"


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


def document(result: Any, with_tables: bool = False) -> dict[str, Any]:
    """What the JSON of a result holds."""
    if isinstance(result, Frontier):
        return {"kind": "frontier", **asdict(result)}
    if isinstance(result, Certificate):
        residuals = {name: asdict(residual) for name, residual in result.residuals.items()}
        return {"kind": "certificate", "ok": result.ok, **vars(result), "residuals": residuals}
    if isinstance(result, Estimate):
        means = {name: getattr(result, name).mean for name in TOTALS}
        stderr = {name: getattr(result, name).stderr for name in TOTALS}
        return {"kind": "estimate", **asdict(result), **means, "exact": False, "stderr": stderr}

    problem = result.problem
    priced = not problem.domain.maximiser.no_multipliers
    content = {
        "kind": type(result).__name__.lower(),
        "alpha": problem.alpha,
        "bidders": problem.names,
    }
    if isinstance(result, Outcome):
        fields = ["bids", "allocation", "payments", *["prices"] * priced]
    elif isinstance(result, Auction):
        content["exact"] = True
        fields = [*TOTALS, *["ironed_values", "tau"] * with_tables]
    else:
        content["certified"] = result.verify().ok
        fields = [*TOTALS, "model", "truthfulness", "solver"]
        fields += ["lambda_down", "lambda_up", "tau"] * with_tables
    if with_tables and not isinstance(result, Outcome):
        content["values"] = [prior.values for prior in problem.priors]
        content["probabilities"] = [prior.probabilities for prior in problem.priors]
        fields += ["allocation", "payments", *["psi", "kappa"] * priced]
    return content | {name: getattr(result, name) for name in fields}
