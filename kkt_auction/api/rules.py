"""An auction as a value of its own, apart from any priors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from kkt_auction.api.market import Market
from kkt_auction.api.outcome import Outcome, certificate_of, outcome_of
from kkt_auction.api.queries import Engine, Solving, rows_of, run_queries
from kkt_auction.bidders.bids import checked_bids
from kkt_auction.bidders.labels import named
from kkt_auction.bidders.scores import Scores
from kkt_auction.checks import optimality
from kkt_auction.checks.certificate import Certificate
from kkt_auction.domains.binding import for_bidders
from kkt_auction.domains.domain import Domain, region_of
from kkt_auction.domains.families import AffineFamily, Family
from kkt_auction.mechanism import running
from kkt_auction.solvers.choose import method_title
from kkt_auction.support import limits
from kkt_auction.support.arrays import ByBidder, Floats, Immutable, Ints, as_count, generator
from kkt_auction.support.errors import InputError, expect
from kkt_auction.support.labels import Labels
from kkt_auction.support.rendering import Summarised, Summary, Table, grouped


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Rules(Immutable, Summarised):
    """A truthful auction for any real bids, which needs no priors.

    It gives each bid a score, and picks the allocation of the domain with the highest total of
    scores times allocations, less any cost. A winner pays for each part of its award the lowest bid
    that would still have won that part. Scores never fall, so by Myerson's lemma the truth is best
    for each bidder whatever the others bid. `Auction.rules` gives the rules of an optimal auction,
    `export` stores them, and `load_rules` reads them back.

    Parameters
    ----------
    domain : Domain
        The feasible allocations, with any cost.
    scores : list of Scores, or dict of Scores by name
        One for each bidder.
    ties : {"first", "fair"}, list of bidders, or int, default "first"
        A tie goes to whoever is listed first, or is shared evenly. A list of all the bidders, by
        name or index, gives another order. An integer is a seed that draws the order by lot.

    Attributes
    ----------
    domain : Domain
        In the bidders' order.
    scores : tuple of Scores
        By bidder's index or name.
    names : tuple of str
        The bidders' names.
    ties : str or tuple of str
        "first", "fair", or the names in the order in which ties favour them.

    Raises
    ------
    InputError
        If the scores do not fit the domain, or the domain cannot have that tie rule.

    Examples
    --------
    A second-price auction with a reserve of 10, in which the newcomer has a credit of 25%:

    >>> import kkt_auction as ka
    >>> scores = {"old": ka.Scores(10, 10), "new": ka.Scores(10, 12.5, slope=1.25)}
    >>> outcome = ka.Rules(ka.domains.single_item(2), scores).run({"old": 100, "new": 90})
    >>> outcome.allocation, outcome.payments
    (array([0., 1.]), array([ 0., 80.]))
    """

    domain: Domain
    scores: tuple[Scores, ...]
    names: tuple[str, ...]
    ties: str | tuple[str, ...]
    _engine: Engine

    def __init__(
        self,
        domain: Domain,
        scores: Iterable[Scores] | Mapping[Any, Scores],
        ties: str | int | Sequence[Any] = "first",
    ) -> None:
        expect(domain, Domain, "a Domain")
        names, listed = named(scores, Scores, "scores", "Scores(thresholds, scores)")
        if len(names) != domain.n:
            raise InputError(
                f"There are scores for {len(names):,} bidders, but the domain has {domain.n:,}. "
                "Give one Scores for each bidder."
            )
        vars(self).update(vars(rules_from(for_bidders(domain, names), names, listed, ties)))

    def run(
        self,
        bids: Any,
        seed: int | None = None,
        missing: str | None = None,
        parameters: Mapping[Any, Any] | None = None,
    ) -> Outcome:
        """The outcome at one profile of bids, or at each row of a batch.

        Parameters
        ----------
        bids : array_like of shape (n,) or (n_rows, n), dict, Series or DataFrame
            In money per unit. A seller's ask is a cost.
        seed : int, optional
            Has no effect, since rules draw nothing. Every result's `run` takes it.
        missing : {"abstain"}, optional
            Lets a bidder be left out, or bid None or NaN. It then gets and pays nothing.
        parameters : dict, optional
            Values for the domain's cvxpy Parameters, by name. Each has the Parameter's shape, or a
            further first axis with an entry for each row of the batch. They must not depend on
            the bids.

        Returns
        -------
        Outcome
            Its `weights` are the scores.

        Raises
        ------
        InputError
            If the bids or the values do not fit, or the domain cannot leave out those who abstain.
        InfeasibleError
            If the `parameters` leave no allocation.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> rules = ka.Rules(ka.domains.single_item(3), dict.fromkeys("abc", ka.Scores(1, 1)))
        >>> rules.run({"a": 50, "c": 900}, missing="abstain").payments
        array([ 0.,  0., 50.])
        """
        if seed is not None:
            as_count(seed, "seed", least=0)
        engine = self._engine
        checked = checked_bids(bids, engine.rule.bidders, self.names, missing)
        if parameters is not None:
            index = bids.index if hasattr(bids, "columns") else None
            return run_queries(engine, checked, parameters, index)
        return outcome_of(engine.market, checked, running.run(engine.rule, checked), engine.rule)

    def verify(
        self,
        bids: Any = None,
        missing: str | None = None,
        parameters: Mapping[Any, Any] | None = None,
    ) -> Certificate:
        """Check that the awards maximise the total score, and that no misreport pays.

        Parameters
        ----------
        bids : array_like, dict, Series or DataFrame, optional
            Given as for `run`. By default a sample of bids at and beyond the thresholds is checked.
        missing : {"abstain"}, optional
            As for `run`.
        parameters : dict, optional
            As for `run`. They need `bids`.

        Returns
        -------
        Certificate
            A failure shows in its `ok`, and raises nothing.

        Raises
        ------
        InputError
            If `run` refuses the bids.
        """
        if bids is None and parameters is not None:
            raise InputError("Parameters are verified at given bids. Give those too.")
        if bids is None:
            return optimality.certify_scores(self._engine.rule)
        outcome = self.run(bids, None, missing, parameters)
        return optimality.joined([certificate_of(part) for part in rows_of(outcome)])

    def _summary(self) -> Summary:
        market, order = self._engine.market, self.ties
        ties = order if isinstance(order, str) else "in the order " + ", ".join(order[:5])
        facts = [
            ("domain", self.domain.description),
            ("method", method_title(self._engine.rule.maximiser)),
            ("ties", ties + ", …" * (not isinstance(order, str) and len(order) > 5)),
        ]
        tables = []
        for side in market.sides:
            selling = market.selling[side[0]]
            rows = [
                (
                    self.names[i],
                    len(own.thresholds),
                    _span(own.thresholds),
                    _span(own.scores),
                    own.slope,
                )
                for i in side[: limits.LISTED_ROWS].tolist()
                for own in [self.scores[i]]
            ]
            who, what = ("seller", "asks") if selling else ("bidder", "bids")
            header = who, "thresholds", f"their {what}", "their scores", "slope beyond"
            tables.append(Table(header, rows, omitted=len(side) - len(rows)))
        return Summary(f"Rules for {market.head_count}", facts, tables)


def _span(numbers: Floats) -> str:
    return " to ".join(dict.fromkeys(grouped(float(end)) for end in numbers[[0, -1]]))


def engine_of(rules: Rules) -> Engine:
    """What the rules run on. Only the package needs it, so the attribute is private."""
    return rules._engine  # noqa: SLF001


def rules_from(
    domain: Domain,
    names: tuple[str, ...],
    scores: tuple[Scores, ...],
    ties: object,
    method: str | None = None,
    probes: tuple[Floats, Floats] | None = None,
    family: AffineFamily | None = None,
) -> Rules:
    """Build rules on a domain that is in the bidders' order already.

    The last three are described under `Solving` and `Engine`. They come with rules that were made
    from an auction, or read from a file.
    """
    selling = np.array([own.seller for own in scores])
    if probes is None:
        signs, per_unit = np.where(selling, -1, 1), region_of(domain).cost.per_unit
        gains = [
            sign * own.scores - c for sign, own, c in zip(signs, scores, per_unit, strict=True)
        ]
        means = [(gain.clip(0) if gain.max() > 0 else gain).mean() for gain in gains]
        probes = np.array(list(map(np.max, gains))), np.array(means)
    order = _tie_rule(ties, names)
    solving = Solving(order, method, probes)
    engine = Engine(Market(names, selling, domain), scores, solving, family or Family(domain))
    rules = object.__new__(Rules)
    vars(rules).update(
        domain=domain,
        scores=ByBidder(scores, names),
        names=names,
        ties=order if isinstance(order, str) else tuple(names[i] for i in order),
        _engine=engine,
    )
    engine.rule  # noqa: B018  (whatever is wrong with the domain or the ties is said now)
    return rules


def _tie_rule(ties: object, names: tuple[str, ...]) -> str | Ints:
    """Return "first" or "fair", or the bidders' indices in the order that `ties` gives or draws."""
    if isinstance(ties, str) and ties in ("first", "fair"):
        return ties
    if isinstance(ties, Integral) and not isinstance(ties, bool):
        return generator(as_count(ties, "The seed of the order", least=0)).permutation(len(names))
    if isinstance(ties, str | Mapping | set | frozenset) or not isinstance(ties, Iterable):
        raise InputError(
            f'The tie rule must be "first", "fair", a list of the bidders, or a seed; got {ties!r}.'
        )
    listed = list(ties)
    if all(isinstance(k, Integral) for k in listed):  # an integer is an index, as everywhere
        if sorted(listed) == list(range(len(names))):
            return np.array(listed, np.int64)
        if not set(map(str, listed)) <= set(names):
            raise InputError(
                f"The order for ties must list each index from 0 to {len(names) - 1} once, or each "
                "bidder's name."
            )
    places = Labels(tuple(listed), "The order for ties", of_dict=True).order(names)
    return np.argsort(np.array(places))
