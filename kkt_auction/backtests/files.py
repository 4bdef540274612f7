"""A backtest as a file: its tables as CSV or JSON, or the recommended auction as a problem file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from kkt_auction.backtests.result import Backtest
from kkt_auction.backtests.sales import common_floor
from kkt_auction.io.documents import CSV_OPTIONS, Document, document, file_text, to_json
from kkt_auction.mechanism.baselines import POSTED
from kkt_auction.support.arrays import Floats
from kkt_auction.support.atomic import require_suffix
from kkt_auction.support.errors import InputError
from kkt_auction.support.rendering import printable

_BY_RESERVE = """\
# A second-price auction with a reserve is the efficient one for an auctioneer who values the item
# at that reserve. So `cost` stands for it here: the payments are real, but the profit is not."""


@file_text.register
def _(result: Backtest, path: str | Path) -> str:
    suffix = require_suffix(path, ".csv", ".json", ".toml")
    if suffix == ".toml":
        return _problem_file(result).encode("ascii", "backslashreplace").decode()
    if suffix == ".json":
        return to_json(document(result))
    own = {f"reserve[{name}]": row for name, row in result.reserves.iterrows() if result.by}
    return str(result.to_frame().assign(**own).to_csv(index_label="format", **CSV_OPTIONS))


@document.register
def _(result: Backtest) -> Document:
    advice = ("best", "recommendation", "correlation", "checks")
    setup = ("sales", "bids", "units", "folds", "scale", "by")
    content = {name: getattr(result, name) for name in (*advice, *setup)}
    terms = result.findings.log.terms
    content |= {"log_format": terms.format, "procurement": terms.procurement, "value": terms.value}
    tables = {"formats": result.to_frame(), "reserves": result.reserves}
    rows = {name: frame.to_dict("index") for name, frame in tables.items()}
    return {"kind": "backtest", **content, **rows, "steps": result.steps}


def _problem_file(result: Backtest) -> str:
    """The text of a TOML problem file whose optimum is the recommended auction.

    It has the log's mean number of bidders, and the fitted prior. As in any problem, bids are
    rounded to the values of that prior. Its `rules()` also rank the bids beyond the last value.
    """
    log, fitted = result.findings.log, result.prior
    terms, rule = log.terms, result.findings.advice
    if (floor := common_floor(log.sales.floors)) is None:
        raise InputError(
            "The old reserves differ by lot, and a problem file has one auction. "
            "Backtest with the reserve as the scale."
        )
    least = max(floor, rule.reserve)
    net, chances = terms.net(terms.sign * fitted.values), fitted.probabilities
    if rule.steps:
        entries, at_least = np.maximum(rule.steps, least), np.array(rule.at_least)
    else:
        entries = net[net > least] if result.best != POSTED else np.zeros(0)
        entries = np.append(least, entries) if np.isfinite(least) else entries
        at_least = np.append(chances[::-1].cumsum()[::-1], 0)[net.searchsorted(entries)]
    # One more value stands for all who stay away.
    entries = np.append(min(entries[0], 0) - (np.abs(entries).max() or 1), entries)
    present = log.sales.sizes.sum() / log.sales.listed.sum() if not terms.must_buy else 1
    chances = -np.diff(np.r_[1, present * at_least.clip(max=1), 0])
    kept = chances > np.finfo(float).eps
    cost = terms.value if rule.steps else terms.gross(least)
    count = max(round(log.sales.listed.mean()), terms.units + 1 if terms.must_buy else 1)
    lines = [
        f"# The auction that a backtest of {result.sales:,} sales recommends: {result.best}.",
        "# Its expectations are for the mean number of bidders, and so differ from the backtest's.",
        f"# Amounts are in multiples of {printable(result.scale)}." if result.scale else "",
        "" if rule.steps or terms.must_buy else _BY_RESERVE,
        f'format = 1\nalpha = {int(bool(rule.steps))}\nties = "fair"\n',
        f'[domain]\nkind = "{"tender" if terms.must_buy else "k_unit"}"\nunits = {terms.units}',
        "" if terms.must_buy else f"cost = {float(terms.sign * cost) + 0.0!r}",
        f"\n[[bidders]]\ncount = {count}",
        f"{'costs' if terms.procurement else 'values'} = {_listed(terms.gross(entries[kept]))}",
        f"probabilities = {_listed(chances[kept] / chances[kept].sum())}\n",
    ]
    return "\n".join(filter(None, lines))


def _listed(numbers: Floats) -> str:
    return f"[{', '.join(map(repr, numbers.tolist()))}]"
