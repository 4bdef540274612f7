"""One function per command; its docstring is its help, and it returns the exit code."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from kkt_auction.api.auction import Auction, auction_summary, best_totals
from kkt_auction.api.comparison import frame_summary
from kkt_auction.api.constrained import extra_summary
from kkt_auction.api.outcome import Outcome, basis_of, certificate_of, prices_summary
from kkt_auction.api.problem import CappedProblem
from kkt_auction.api.queries import rows_of
from kkt_auction.api.reduced_solution import ReducedSolution
from kkt_auction.api.result import Result, rule_of, workings_of
from kkt_auction.api.rules import Rules, engine_of
from kkt_auction.api.setting import require_plain, rule_for
from kkt_auction.api.summaries import integrality_summary, sample_notes
from kkt_auction.checks import check_proof
from kkt_auction.checks.certificate import Certificate
from kkt_auction.cli import inputs, stored
from kkt_auction.domains.domain import region_of
from kkt_auction.exact.statement import require_exact
from kkt_auction.integrality import check_integrality
from kkt_auction.io.documents import document, to_json
from kkt_auction.io.exports import about, export
from kkt_auction.mechanism.expectations.estimates import Estimate
from kkt_auction.mechanism.price_ranges import price_ranges
from kkt_auction.support.arrays import counted
from kkt_auction.support.atomic import require_suffix, write_atomically
from kkt_auction.support.errors import InputError
from kkt_auction.support.rationals import RoundingWarning
from kkt_auction.support.rendering import Summary, printable, summary_of

_ROWS = 60
_TABLES = (".csv", ".json")
_PAGES = (".html", ".htm")
_PICTURES = (".png", ".svg", ".pdf")


def solve(args: Namespace) -> int:
    """Find the optimal auction, with its expected revenue and welfare."""
    sampled = args.samples is not None or args.relative_error is not None
    if args.exact:
        return _solve_exactly(args, sampled)
    problem = inputs.problem(args, _TABLES)
    if (args.model or isinstance(problem, CappedProblem)) and (sampled or args.scheduler):
        raise InputError(
            "A model is solved whole and here, as are budgets and quotas. Drop those, or the "
            "sampling and cluster flags."
        )
    auction = inputs.result(args, problem)
    if args.output:
        export(auction, args.output)
    if not isinstance(auction, Auction):
        _show(args, auction)
        return int(not auction.verify().ok)

    with inputs.executor(args.scheduler) as executor:
        totals = (
            auction.estimate(args.samples, args.seed, executor, relative_error=args.relative_error)
            if sampled
            else best_totals(auction, executor, args.seed)
        )
    result = totals if isinstance(totals, Estimate) else auction
    more = {**about(problem), "method": auction.method}
    _show(args, result, lambda: [auction_summary(auction, totals)], **more)
    return 0


def rules(args: Namespace) -> int:
    """Store the optimal auction's rules without the priors, or write a page for bidders."""
    subject = inputs.subject(args, (".json", *_PAGES))
    if not isinstance(subject, Rules):
        order = stored.tie_order(args, subject.names)
        subject = subject.solve(args.method).rules(order)
    if not args.output:
        print(summary_of(subject).text(_ROWS))
        return 0
    if stored.is_json(args.output):
        export(subject, args.output)
    else:
        from kkt_auction.report.page import write_report

        write_report(subject, args.output, title=args.title or args.file.stem)
    print(printable(f"Wrote {args.output}"))
    return 0


def run(args: Namespace) -> int:
    """Run the optimal auction, or stored rules, on bids."""
    subject = inputs.subject(args, _TABLES)
    bids = inputs.bids(args, subject, required=True)
    to_csv = bool(args.output) and not stored.is_json(args.output)
    if args.by and not to_csv:
        raise InputError("--by lays out a CSV file. Add -o awards.csv, or drop it.")
    result = subject if isinstance(subject, Rules) else inputs.result(args, subject)
    outcome = _outcome(args, result, bids)
    if args.draw is not None:
        outcome = outcome.draw(args.draw)
    if args.output:
        came_by_bidder = to_csv and args.bids_file and outcome.bids.ndim == 1
        export(outcome, args.output, args.by or ("bidder" if came_by_bidder else "profile"))
    _show(args, outcome, lambda: [_with_terms(summary_of(outcome), result)], method=_method(result))
    return 0


def verify(args: Namespace) -> int:
    """Check the KKT conditions and every misreport, or an exact proof."""
    if stored.is_json(args.file) and not stored.holds_rules(args.file):
        return _verify_proof(args)
    subject = inputs.subject(args)
    bids = inputs.bids(args, subject)
    if bids is not None and args.model:
        raise InputError("A model is verified at all its profiles. Drop --model, or the bids.")
    if bids is not None and isinstance(subject, CappedProblem):
        raise InputError(
            "Budgets and quotas join all profiles, so none stands alone. Drop the bids."
        )
    result = subject if isinstance(subject, Rules) else inputs.result(args, subject)
    certificate = _certificate(args, result, bids)
    _show(args, certificate, method=_method(result))
    return int(not certificate.ok)


def duals(args: Namespace) -> int:
    """Show what loosening each constraint gains, on average or at given bids."""
    subject = inputs.subject(args)
    bids = inputs.profile(args, subject)
    result: Result | Rules = subject if isinstance(subject, Rules) else subject.solve(args.method)
    if bids is None:
        if isinstance(result, Rules):
            raise InputError(
                "Average prices need the bidders' priors, and stored rules have none. Give bids, "
                "or the problem file."
            )
        if isinstance(result, ReducedSolution):
            _show_multipliers(args, result)
        else:
            _show(args, result.expected_prices(args.max_seconds), method=result.method)
        return 0
    outcome, *others = rows_of(_outcome(args, result, bids))
    if others:
        raise InputError("This command takes one profile. Give each --parameter one value.")
    basis = basis_of(outcome)
    rule = basis.rule if isinstance(result, Rules) else rule_of(result)
    ranges = price_ranges(rule.maximiser, basis.priced)
    listed = {name: asdict(found) for name, found in ranges.items()}
    shown = _with_terms(summary_of(outcome), result)
    more = {"ranges": listed, "method": _method(result)}
    _show(args, outcome, lambda: [shown, prices_summary(outcome, ranges)], **more)
    return 0


def plan(args: Namespace) -> int:
    """Find which capacity to buy at given unit costs."""
    problem = inputs.problem(args, _TABLES)
    options = {"samples": args.samples, "seed": args.seed, "method": args.method}
    found = problem.plan(inputs.unit_costs(args), args.budget, **options)
    if args.output:
        export(found, args.output)
    _show(args, found, method=rule_for(problem, args.method).maximiser.method)
    return 0


def check(args: Namespace) -> int:
    """Tell whether the domain is TU, TDI and integral."""
    budget = {} if args.budget is None else {"budget": args.budget}
    verdicts = check_integrality(inputs.subject(args).domain, **budget)
    _show(args, verdicts, lambda: [integrality_summary(verdicts)])
    return 0


def explain(args: Namespace) -> int:
    """Explain why each bidder won or lost, and certify that outcome."""
    subject = inputs.subject(args, _PICTURES)
    bids = inputs.profile(args, subject, required=True)
    result = subject if isinstance(subject, Rules) else subject.solve(args.method)
    outcome = _outcome(args, result, bids)
    explanation = outcome.explain()
    certificate = _certificate(args, result, bids)
    if args.output:
        _draw(
            args.output,
            *(
                ("network", outcome, (8, 8))
                if region_of(subject.domain).network
                else ("prices", outcome, (6, 4.2))
            ),
        )
    summaries = [_with_terms(summary_of(explanation), result), summary_of(certificate)]
    more = {"certificate": document(certificate), "method": _method(result)}
    _show(args, explanation, lambda: summaries, **more)
    return int(not certificate.ok)


def frontier(args: Namespace) -> int:
    """Trace the trade-off between revenue, less any cost, and welfare."""
    problem = inputs.problem(args, _TABLES + _PICTURES)
    if args.floor is not None:
        if args.output or args.tolerance is not None:
            raise InputError("--floor finds one lottery. Drop it, or --output and --tolerance.")
        _show(args, problem.with_revenue_floor(args.floor, args.method))
        return 0
    traced = problem.frontier(args.tolerance, args.method)
    if args.output and args.output.suffix.lower() in _PICTURES:
        _draw(args.output, "frontier", traced, (6, 4.2))
    elif args.output:
        export(traced, args.output)
    _show(args, traced, method=problem.solve(args.method).method)
    return 0


def compare(args: Namespace) -> int:
    """Set the optimal auction beside VCG, VCG with a reserve, and a posted price."""
    problem = inputs.problem(args)
    require_plain(problem, "The comparison with the usual formats")
    auction = problem.solve(args.method)
    frame = auction.compare()
    if args.json:
        formats = {"formats": frame.to_dict("index"), "method": auction.method}
        print(to_json({"kind": "comparison", **about(problem), **formats}), end="")
    else:
        summary = frame_summary(frame, problem)
        notes = [*summary.notes, *sample_notes(problem, auction.interim_payments)]
        print(replace(summary, notes=notes).text(_ROWS))
    return 0


def backtest(args: Namespace) -> int:
    """From a log of past bids: which format earns most on sales that it has not seen?"""
    from kkt_auction.backtests import logs

    suffix = args.output and require_suffix(args.output, *_TABLES, *_PICTURES, *_PAGES, ".toml")
    if args.output and args.output.resolve() == args.log.resolve():
        raise InputError(f"Writing to {args.output} would overwrite the log. Choose another name.")
    flags: tuple[str, ...] = ("auction", "bid", "bidder", "scale", "by", "units", "folds", "seed")
    flags += ("format", "reserve", "procurement", "value", "floor")
    given = {flag: getattr(args, flag) for flag in flags}
    result = logs.backtest(args.log, **given, **inputs.reading_options(args))
    if suffix in _PAGES:
        from kkt_auction.report.page import write_report

        write_report(result, args.output, title=args.log.name)
    elif suffix in _PICTURES:
        _draw(args.output, "backtest", result, (7, 3.8))
    elif suffix:
        export(result, args.output)
    _show(args, result)
    return 0


def report(args: Namespace) -> int:
    """Write one web page with results, multipliers, checks and pictures."""
    from kkt_auction.report.page import write_report

    path = args.output or Path("report.html")
    write_report(inputs.result(args, inputs.problem(args, _PAGES)), path, title=args.file.name)
    print(printable(f"Wrote {path}"))
    return 0


def _solve_exactly(args: Namespace, sampled: bool) -> int:
    if sampled or args.scheduler:
        raise InputError("--exact lists every profile, here. Drop the sampling and cluster flags.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RoundingWarning)
        problem = inputs.problem(args, (".json",))
    require_exact(problem.priors, region := region_of(problem.domain))
    if isinstance(problem, CappedProblem) and not args.model:
        raise InputError("With budgets or quotas, --exact needs the full program. Add --model gm1.")
    from kkt_auction.exact.proof import require_gm1_size

    if isinstance(problem, CappedProblem) or problem.joint:
        require_gm1_size(problem.priors, region, args.truthfulness == "bic" and bool(problem.joint))
    exact = inputs.result(args, problem).exact()
    if args.output:
        export(exact, args.output)
    _show(args, exact)
    return 0


def _verify_proof(args: Namespace) -> int:
    given = {key for key, value in vars(args).items() if value not in (None, [])}
    if given - {"command", "file", "json"}:
        raise InputError("A proof states its own problem, and is checked whole. Give it alone.")
    try:
        failure = check_proof.first_failure(args.file)
    except check_proof.Malformed as error:
        raise InputError(
            f"{args.file} is not a proof: {error}. Write one with solve --exact -o proof.json."
        ) from None
    if args.json:
        print(to_json({"kind": "proof check", "ok": not failure, "failure": failure}), end="")
    else:
        print(printable(f"The proof fails at {failure}." if failure else "The proof holds."))
    return int(bool(failure))


def _outcome(args: Namespace, result: Result | Rules, bids: Any) -> Outcome:
    if isinstance(result, Rules):
        return result.run(bids, None, args.missing, stored.parameters(args))
    return result.run(bids, getattr(args, "seed", None), args.missing)


def _method(result: Result | Rules) -> str:
    return engine_of(result).rule.maximiser.method if isinstance(result, Rules) else result.method


def _certificate(args: Namespace, result: Result | Rules, bids: Any) -> Certificate:
    """Only rules and an `Auction` can be verified at single profiles."""
    if isinstance(result, Rules):
        return result.verify(bids, args.missing, stored.parameters(args))
    if bids is None or not isinstance(result, Auction):
        return result.verify()
    return certificate_of(_outcome(args, result, bids))


def _with_terms(summary: Summary, result: object) -> Summary:
    if not isinstance(result, ReducedSolution):
        return summary
    rules = counted(len(result.probabilities), "rule")
    note = f"Solved by the reduced form, which draws one of {rules} for each profile."
    return replace(summary, notes=[*summary.notes, note, *result.caveats])


def _show_multipliers(args: Namespace, solution: ReducedSolution) -> None:
    summaries = [extra_summary(solution, args.max_seconds, "the reduced form")]
    ends = workings_of(solution).extra_ends(args.max_seconds)
    more: dict[str, object] = {
        key: {name: both[side] for name, both in ends.items()}
        for side, key in enumerate(("extra_gain", "extra_loss"))
    }
    if not region_of(solution.problem.domain).maximiser.no_multipliers:
        prices = solution.expected_prices(args.max_seconds)
        summaries, more["prices"] = [*summaries, summary_of(prices)], document(prices)
    _show(args, solution, lambda: summaries, **more)


def _show(
    args: Namespace, result: Any, text: Callable[[], list[Summary]] | None = None, **more: object
) -> None:
    """Print a result's JSON with `more` keys, or `text`, by default the result's own summary."""
    if args.json:
        print(to_json(document(result) | more), end="")
    else:
        summaries = text() if text else [summary_of(result)]
        print(*(summary.text(_ROWS) for summary in summaries), sep="\n\n")


def _draw(path: Path, plot: str, result: object, size: tuple[float, float]) -> None:
    from kkt_auction import plots
    from kkt_auction.report.canvas import render

    kind = require_suffix(path, *_PICTURES)[1:]
    write_atomically(path, render(partial(getattr(plots, plot), result), kind, size))
