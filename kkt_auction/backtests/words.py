"""A backtest in words: what to do, on what evidence, and what the log says of the assumptions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.backtests.folds import TODAY, WORTH_HAVING, mean_and_error
from kkt_auction.backtests.formats import CAUTIOUS, OPTIMAL
from kkt_auction.backtests.values import ASCENDING, FIRST_PRICE, MODELLED, SECOND_PRICE
from kkt_auction.mechanism.baselines import POSTED, RESERVE, VCG
from kkt_auction.support import limits
from kkt_auction.support.arrays import counted
from kkt_auction.support.rendering import Summary, Table, cell, threshold
from kkt_auction.support.tolerances import TIE

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.backtests.findings import Findings

_OVERFITTED = 1.25  # a prediction this many times what was earned is worth a remark
_FEW_LARGE = 0.2  # ten sales with more than this share of the money are worth a remark
_ROUND = 0.1  # prices count as rounded if there are fewer distinct ones than this per sale
_NAMES = {SECOND_PRICE: "second-price", FIRST_PRICE: "first-price", ASCENDING: "ascending"}
#: For each word that describes a sale, the word that takes its place in procurement.
_WORDS = {
    "reserve": "ceiling",
    "value": "cost",
    "bid": "ask",
    "sale": "tender",
    "lower": "higher",
    "raise": "lower",
    "below": "above",
    "sold": "bought",
    "revenue": "spending",
    "profit": "savings",
    "gain": "saving",
}


def _words(result: Findings) -> dict[str, str]:
    """The vocabulary of the sentences: that of a sale, or its translation for procurement."""
    return _WORDS if result.log.terms.procurement else {word: word for word in _WORDS}


def recommendation(result: Findings) -> str:
    """The paragraph that says which format to run, what it earns, and the main caveats."""
    words, log, checked = _words(result), result.log, result.assumptions
    bid, limit = words["bid"], words["reserve"]
    sentences = [f"{_action(result, result.best)}.", *_evidence(result)]
    if checked.dependent and not result.scale:
        sentences.append(_scale_needed(result))
    if checked.hidden_rivals:
        sentences.append(
            f"The log cannot tell the true {words['gain']}, which may be far more or less than the "
            f"model's: bidders reckoned with rivals whom the old {limit} kept out of the log."
        )
    if log.has_reserve:
        sentences.append(f"The log cannot show what a {words['lower']} {limit} would bring.")
    if log.placeholders:
        sentences.append(f"Set aside as placeholders for no {bid}: {_placeholders(result)}.")
    if not result.format:
        sentences.append(
            f"{bid.capitalize()}s were taken as {words['value']}s. If the winners paid as they "
            "bid, or bid in the open, set format= or --format to first_price or ascending."
        )
    return " ".join(sentences)


def _evidence(result: Findings) -> Iterator[str]:
    """What the recommended format earns, and how that compares with the others."""
    found, words, buying = result.held_out, _words(result), result.log.terms.procurement
    best, sale, checked = found.formats.index(result.best), words["sale"], result.assumptions

    def stated(mean: float, error: float, modelled: bool) -> str:
        """Format an estimate, as "roughly" with no error if the model's error is unknown."""
        text = _with_error(mean, error)
        return f"roughly {text.partition(' ±')[0]}" if modelled and checked.hidden_rivals else text

    revenue, error = mean_and_error(found.revenue[best])
    modelled = bool(best) and result.format in MODELLED
    error = float(np.hypot(error, found.model_error(best, 0)))
    amount = stated(abs(revenue) if buying else revenue, error, modelled)
    verb = ("earned", "spent", "would earn", "would spend")[2 * modelled + buying]
    text = f"{'By a model of bidding, it' if modelled else 'It'} {verb} {amount} per "
    text += f"{'held-out ' * (result.best != TODAY and not modelled)}{sale}"
    over, gain = "today" if result.format else "VCG", stated(*found.gain(best, 0), modelled)
    gains = "saves" if buying else "gains"
    if best and result.log.terms.value:
        yield f"{text}. Counting your own value, that {gains} {gain} over {over}."
    elif best:
        yield f"{text}, which is {gain} more than {over}."
    elif found.best and not checked.unpayable[found.best]:
        yield (
            f"{text}. A model of bidding would favour {found.formats[found.best]!r}, by "
            f"{stated(*found.gain(found.best, 0), modelled=True)}, but this log does not bear out "
            f"its assumptions. Try that on some {sale}s before you rely on it."
        )
    elif result.format in MODELLED and not checked.support_a_model:
        yield (
            f"{text}. This log does not bear out a model of bidding, so it cannot tell whether a "
            "change would do better."
        )
    elif checked.hidden_rivals:
        yield f"{text}, and by a model of bidding no change clearly {gains} more."
    elif result.format:
        yield f"{text}, and no change clearly {gains} {WORTH_HAVING:.0%} more."
    else:
        yield f"{text}, and no other format clearly beat it."


def _scale_needed(result: Findings) -> str:
    return (
        f"If the {_words(result)['sale']}s differ in size, a scale is needed: give a column such "
        "as an appraisal, as scale= or --scale."
    )


def _placeholders(result: Findings) -> str:
    bid, found = _words(result)["bid"], result.log.placeholders
    return ", ".join(f"{counted(n, bid)} of {_plain(amount)}" for amount, n in found.items())


def _plain(amount: float) -> str:
    return f"{amount + 0:.2f}".removesuffix(".00")


def _action(result: Findings, row: str) -> str:
    """The sentence that tells the user to run the format `row`, with its reserve or price."""
    words, buying = _words(result), result.log.terms.procurement
    limit, reserves = words["reserve"], result.reserves[row].to_numpy()
    amount = f"as listed for each {result.by}"
    if (reserves == reserves[0]).all() and np.isfinite(reserves[0]):
        amount = (
            "of " + threshold(reserves[0], up=buying) + (f" × {result.scale}" * bool(result.scale))
        )
    if result.reserves.iloc[:, 0].isna().any():
        amount += f", or the lot's old one if that is {'lower' if buying else 'higher'}"
        amount = "as now" if np.isnan(reserves).all() else amount
    auction = "a second-price auction"
    if result.log.terms.units > 1:
        winners = "asks are paid" if buying else "bids pay"
        auction = f"an auction in which the {result.log.terms.units:,} best {winners} the next"
    name = _NAMES.get(result.format or "")
    if row == RESERVE and result.format in MODELLED:
        return (
            f"Set a {limit} {amount}. Keep the {name} format, or run {auction}: in equilibrium "
            "they come to the same"
        )
    old = f"the {limit} that you have" if result.log.has_reserve else f"no {limit}"
    return {
        TODAY: f"Keep the {name} auction that you run today, with {old}",
        VCG: f"Run {auction}, with {old} (VCG)",
        RESERVE: f"Run {auction}, with a {limit} {amount}",
        POSTED: f"Post a price {amount}",
        CAUTIOUS: f"Run the optimal auction for the cautious prior, with a {limit} {amount}",
        OPTIMAL: f"Run the optimal auction for the past {words['bid']}s, with a {limit} {amount}",
    }[row]


def checks(result: Findings) -> Iterator[str]:
    """Sentences on what the log shows of the assumptions, such as independence and equilibrium.

    If the log's format was given, tests that pass are reported too.
    """
    found, words, modelled = result.assumptions, _words(result), result.format in MODELLED
    value, bid, sale, limit = (words[word] for word in ("value", "bid", "sale", "reserve"))
    what = f"{value.capitalize()}s" if modelled else f"{bid.capitalize()}s"
    rescale = "" if result.scale else f" {_scale_needed(result)}"
    if found.dependent:
        ignoring = "the model ignores" if modelled else "the optimal formats ignore"
        yield f"{what} in one {sale} rise and fall together, which {ignoring}.{rescale}"
    elif result.format and np.isnan(found.correlation):
        yield f"The log cannot tell whether the {value}s in one {sale} are independent.{rescale}"
    elif result.format:
        yield f"{what} in one {sale} look independent."
    if found.hidden_rivals:
        yield (
            f"{bid.capitalize()}s are keener where there are more of them, yet lone bidders did "
            f"not {bid} just the {limit}. So bidders knew of rivals who are not in the log. The "
            f"errors leave out what that does to the model. Add a row with an empty {bid} for "
            "each bidder who stayed away."
        )
    elif found.with_bidders:
        rise = (found.with_bidders > 0) != result.log.terms.procurement
        yield (
            f"{what} are {'higher' if rise else 'lower'} where there are more bidders, with a rank "
            f"correlation of {abs(found.with_bidders):.2f}. So who takes part is no accident, and "
            f"a new {limit} may change it, which no row allows for."
        )
    elif (
        result.format
        and (found.support_a_model or not modelled)
        and np.ptp(result.log.sales.listed)
    ):
        yield f"{what} do not clearly move with the number of bidders."
    if result.format == FIRST_PRICE and not found.in_equilibrium:
        yield (
            f"No equilibrium explains {found.unexplained:.0%} of the {bid}s: whatever its {value}, "
            f"the bidder would have done clearly better with another {bid}. Unlike bidders, a rule "
            "that the log does not show, or collusion can each cause that."
        )
    elif result.format == FIRST_PRICE and not found.beyond_gap:
        yield (
            f"For {1 - found.unexplained:.0%} of the {bid}s, some {value} makes that {bid} about "
            "the best one. That fits equilibrium bidding, but does not rule out collusion."
        )
    if found.beyond_gap:
        yield (
            f"A wide gap parts the best {counted(found.beyond_gap, bid)} from the rest, which no "
            "equilibrium explains. If those are mistakes or placeholders, empty their cells."
        )
    if found.misfit:
        missed = f"{found.misfit:.0%}" if found.misfit <= 1 else "more than 100%"
        yield f"On these {value}s, today's rules miss what was paid by {missed}. " + (
            "The log may lack those who stayed away. The rows are corrected for the gap."
            if found.has_reserve
            else f"If the {sale}s had a {limit}, give it."
        )
    if found.unpayable.any() or found.unpayable_prediction.any():
        yield f"Figures that the model puts beyond what these {bid}s could bring are left blank."
    asks = result.log.terms.gross(result.log.sales.bids)
    if result.log.terms.procurement and (zeros := int((asks == 0).sum())):
        yield (
            f"Counted as real: {counted(zeros, bid)} of 0. If 0 stands for no {bid}, empty those "
            "cells."
        )
    prices = result.log.sales.bids[result.log.sales.ranks == result.log.terms.units]
    if result.format == ASCENDING and len(np.unique(prices)) < len(prices) * _ROUND:
        yield (
            f"Prices fall on few amounts, and {value}s are taken to be just those. If {bid}s moved "
            f"in steps, the gains are somewhat overstated: allow a step's margin in the {limit}."
        )
    if modelled and result.log.under_floor:
        yield "The model ignores the floor. Firms that fear it ask more, so costs look too high."
    if found.uneven_reserves:
        yield f"The old {limit}s differ by lot, but the model takes the lots as alike.{rescale}"
    if modelled and found.few_sales:
        yield f"Under {limits.MODEL_SALES} {sale}s had rivals: too few to recover {value}s from."
    if result.format and found.largest_share > _FEW_LARGE:
        yield f"Ten {sale}s make up {found.largest_share:.0%} of the money. Check those amounts."


def summary(result: Findings) -> Summary:
    """The printed summary: the recommendation, facts on the log, the tables and the notes."""
    frame, words, log = result.to_frame(), _words(result), result.log
    correlation, empty = (
        cell(round(result.assumptions.correlation, 2)),
        int((log.sales.sizes == 0).sum()),
    )
    compared = words["value" if result.format in MODELLED else "bid"]
    sales, bids = counted(len(log.sales), words["sale"]), counted(len(log.sales.bids), words["bid"])
    facts: list[tuple[str, object]] = [
        ("log", f"{sales} with {bids}" + f"; {empty:,} drew none" * bool(empty)),
        ("to buy" if log.terms.procurement else "on sale", counted(result.log.terms.units, "unit")),
        ("fitted", _method(result)),
    ]
    if not np.isnan(result.assumptions.correlation):
        facts += [
            ("correlation", f"{correlation}, of two {compared}s in one {words['sale']}, by rank")
        ]
    if log.terms.value:
        facts.insert(
            2, ("worth to you", cell(log.terms.value) + f" × {result.scale}" * bool(result.scale))
        )
    reserve = words["reserve"] + f" ÷ {result.scale}" * bool(result.scale)
    tables = [_formats_table(result, frame, reserve)]
    if any(result.steps.values()):
        steps = [
            (name, "; ".join(dict.fromkeys(map(threshold, own))))
            for name, own in result.steps.items()
        ]
        header = [result.by or f"{words['sale']}s", reserve.replace(words["reserve"], "steps", 1)]
        tables.append(Table(header, steps))
    elif np.isnan(frame["reserve"][result.best]) and result.reserves[result.best].notna().any():
        by_segment = list(result.reserves[result.best].map(_exact).items())
        tables.append(Table([str(result.by), f"{reserve}, for {result.best}"], by_segment))
    return Summary(recommendation(result), facts, tables, list(_notes(result, frame)))


def _formats_table(result: Findings, frame: pd.DataFrame, reserve: str) -> Table:
    words, terms = _words(result), result.log.terms
    labels = words | {"reserve": reserve, "modelled": "from"}
    labels["revenue"] = "held-out " * (not result.format) + words["revenue"]
    labels["gain"] = f"{words['gain']} over {'today' if result.format else 'VCG'}"
    header = ["format", *("±" if "stderr" in c else labels.get(c, c) for c in frame.columns)]
    shown = frame.assign(
        revenue=terms.sign * frame["revenue"],
        predicted=terms.sign * frame["predicted"],
        sold=frame["sold"].map("{:.1%}".format, na_action="ignore"),
        reserve=frame["reserve"].map(_exact),
    )
    if result.format:
        shown["modelled"] = ["the log", *np.where(frame["modelled"][1:], "a model", "a replay")]
    error = frame["stderr"].max()
    if error > TIE * frame["revenue"].abs().max():
        money = ["revenue", "stderr", "gain", "gain_stderr", "predicted", "profit"]
        shown = shown.round(dict.fromkeys(money, _meaningful_decimals(error) + 1))
    return Table(header, list(shown.itertuples()))


def _method(result: Findings) -> str:
    folds = result.held_out.replicates.shape[1]
    parts = [f"on {folds - 1} of {folds} folds, and replayed on the other"]
    parts += [f"{_words(result)['bid']}s divided by {result.scale}"] if result.scale else []
    parts += [f"{counted(len(result.reserves), 'segment')} by {result.by}"] if result.by else []
    return "; ".join(parts)


def _notes(result: Findings, frame: pd.DataFrame) -> Iterator[str]:
    """The notes under the tables: how to read them, what was assumed, and what was set aside."""
    words, log, found = _words(result), result.log, result.held_out
    value, bid, sale, limit = (words[word] for word in ("value", "bid", "sale", "reserve"))
    if any(result.steps.values()):
        way, worse, better, best, pays, last = (
            ("up", "above", "below", "lowest", "is paid", "highest")
            if log.terms.procurement
            else ("down", "below", "above", "highest", "pays", "lowest")
        )
        yield (
            f"To run it, round each {bid} {way} to one of the steps, and refuse those {worse} the "
            f"first. Leave those {better} the last step as they are. The {best} win, with ties "
            f"settled by a random order of the bidders. Each winner {pays} the {last} {bid} with "
            "which it would still have won."
        )
    paid = "are paid" if log.terms.procurement else "pay"
    yield (
        f"Amounts are per {sale}, ± one standard error. In VCG, winners {paid} the best losing "
        f"{bid}."
    )
    if result.format in MODELLED:
        rivals = "know" if found.rivals_known else "do not know"
        knowing = f", who {rivals} how many rivals they face" * (result.format == FIRST_PRICE)
        yield (
            f"The row “today” is what the log shows. The others rest on {value}s recovered from "
            f"its {_NAMES[result.format]} {bid}s. That assumes alike, independent, risk-neutral "
            f"bidders in equilibrium{knowing}, and that the same would come under new rules."
        )
    elif result.format:
        yield f"Every row is replayed on the {bid}s, which in this format are the {value}s."
    elif not log.has_reserve:
        yield f"An old {limit} hides the {value}s {words['below']} it. If there was one, give it."
    yield from checks(result)
    if result.format in MODELLED and not result.assumptions.support_a_model:
        yield "This log does not bear out the model. Do not act on its rows without a trial."
    if log.has_reserve:
        yield f"The old {limit} hides all {value}s {words['below']} it, so every row keeps it."
    if log.has_reserve and log.sales.sizes.all():
        yield (
            f"The log has no {sale} that drew no {bid}. If any did, these amounts per logged "
            f"{sale} overstate those per lot on offer."
        )
    if log.terms.must_buy:
        yield (
            "Without your own value or an old ceiling, each purchase counts as required, and no "
            "ceiling is weighed. Give what a unit is worth to you, as the value."
        )
    elif log.terms.value:
        yield (
            "Savings are the worth to you of what is bought, less the spending."
            if log.terms.procurement
            else "Profit and gains are net of your own value of what is sold."
        )
    for count, why in (
        (log.beyond_reserve, f"{words['below']} the {limit}"),
        (log.under_floor, "under the floor"),
    ):
        if count:
            yield f"Void, as {why}: {counted(count, bid)}."
    if log.placeholders:
        keep = "floor or the ceiling" if log.terms.procurement else "reserve"
        yield (
            f"Read as empty cells, since they lie far from all other {bid}s: "
            f"{_placeholders(result)}. An amount that you give as the {keep} is always counted."
        )
    if OPTIMAL in frame.index and not log.terms.procurement:
        optimal = frame.loc[OPTIMAL]
        if optimal["predicted"] > _OVERFITTED * (optimal["revenue"] + optimal["stderr"]):
            yield "The optimal auction promises far more than it earns on unseen sales."
    if found.pooled:
        fewest = limits.MODEL_SALES if result.format in MODELLED else limits.SEGMENT_SALES
        small = counted(found.pooled, "segment")
        yield f"With under {fewest} {sale}s, {small} got the fit of the whole log."


def _with_error(mean: float, error: float) -> str:
    """Format an estimate as "mean ± error", rounded to two significant digits of the error."""
    if not error > TIE * abs(mean):
        return cell(mean)
    digits = _meaningful_decimals(error)
    return " ± ".join(f"{round(x, digits):,.{max(digits, 0)}f}" for x in (mean, error))


def _meaningful_decimals(error: float) -> int:
    return 1 - math.floor(math.log10(error))


def _exact(reserve: float) -> object:
    return "none" if np.isinf(reserve) else threshold(reserve) if reserve > 0 else reserve
