"""A solved model: its tables, and its duals under the paper's names."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.api.constrained import Constrained
from kkt_auction.api.frames import profile_frame
from kkt_auction.api.outcome import Basis, Outcome, outcome_summary
from kkt_auction.api.result import Workings
from kkt_auction.api.setting import marginal_rule
from kkt_auction.api.summaries import mean_columns, objective_facts
from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.priors import sells, stated
from kkt_auction.checks.certificate import Certificate
from kkt_auction.cones.epigraphs import Epigraphs
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.mechanism.price_ranges import PriceRange, named_ranges, require_one_profile
from kkt_auction.mechanism.prices import ExpectedPrices, at_alpha
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.running import Readings
from kkt_auction.models import duals
from kkt_auction.models.answer import Answer
from kkt_auction.models.certify import certify_answer
from kkt_auction.models.gains import ModelGains
from kkt_auction.models.payments import lost_guarantees, no_ironing, payment_warnings
from kkt_auction.models.ranges import has_cones
from kkt_auction.solvers.base import require_multipliers
from kkt_auction.studies.weight_terms import weight_terms
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Named, bidder_index, frozen
from kkt_auction.support.errors import InputError, NoMultipliersError
from kkt_auction.support.rendering import Summary, Table

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.api.exact import Exact


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Constrained):
    """The result of `Model.solve()`: its tables, and its duals under the paper's names.

    It also has `revenue`, `run` and the other members of `Result`, and `extra_gain` and
    `extra_loss`. `run` looks bids up in the tables, so it refuses one that would abstain, and its
    outcomes refuse `draw`.

    Multipliers are on the paper's scale, which includes the probabilities f. What is by bidder
    takes an index or a name. Under Bayesian incentive compatibility (BIC), λ and τ are by the
    bidder's own value. Under dominant strategies (DSIC) they are tables, with that length on the
    bidder's axis.

    Attributes
    ----------
    model : {"gm1", "gm2"}
        The model that was solved.
    solver : str
        The solver, by its name in cvxpy.
    allocation : ndarray, shape (K_1, …, K_n, n)
        What each bidder gets at each profile.
    payments : ndarray, shape (K_1, …, K_n, n)
        What each bidder pays, in money.
    lambda_down : tuple of ndarray
        By bidder, the solver's own multipliers λ↓ of "value k does not bid k − 1". There are K_i,
        and the first is that of participation.
    lambda_up : tuple of ndarray
        Likewise λ↑, of "value k does not bid k + 1". There are K_i − 1.
    tau : tuple of ndarray
        Likewise τ, of a_k ≤ a_{k+1}. There are K_i − 1. For the ironing, see `canonical_tau`.
    repair : str or None
        The method that mended the solver's answer, if one had to.
    """

    model: str
    solver: str
    allocation: Floats
    payments: Floats
    lambda_down: tuple[Floats, ...]
    lambda_up: tuple[Floats, ...]
    tau: tuple[Floats, ...]
    repair: str | None
    _caps: dict[str, Floats]  # the budgets and the quotas, if they were given
    _solved: Answer

    @cached_property
    def _answer(self) -> Answer:
        """The answer with this object's public arrays, so that `verify` checks what users read."""
        public = ("allocation", "payments", "lambda_down", "lambda_up", "tau")
        return replace(self._solved, **{name: getattr(self, name) for name in public})

    @property
    def method(self) -> str:
        """The name of the solver, which took all profiles at once, in lower case."""
        return self.solver.lower()

    @property
    def truthfulness(self) -> str:
        """Is the truth best at every profile ("dsic"), or only in expectation ("bic")?"""
        return "bic" if self._solved.program.matrices.interim else "dsic"

    @property
    def participation(self) -> str:
        """Does taking part pay at every profile ("ex_post"), or in expectation ("interim")?"""
        return "ex_post" if self._solved.program.incentives.ex_post else "interim"

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on the guarantees that are lost, and on who is paid or can lose."""
        return (*lost_guarantees(self._answer), *payment_warnings(self._answer))

    @cached_property
    def psi(self) -> Named[Floats]:
        """By name, a table of ψ(v) = f(v)·price for each constraint of the domain.

        The shape is (K_1, …, K_n), followed by that of the constraint. It holds the `extra`
        multipliers too, in their own shapes.

        Raises
        ------
        NoMultipliersError
            If the domain has no interior.
        """
        return Named({**self.extra, **self._domain_psi})

    @property
    def _domain_psi(self) -> Named[Floats]:
        require_multipliers(region_of(self.problem.domain).maximiser)
        return self._solved.program.domain.prices(
            self._solved.z.reshape(*self.allocation.shape[:-1], -1)
        )

    @cached_property
    def extra(self) -> Named[Floats]:
        """The solver's multiplier of each cap and extra constraint, by name and in its own shape.

        Each is in money per unit of the constraint. "budgets" and "quotas" have shape (n,), and are
        0 where there is no cap.
        """
        extra = self._solved.extra
        found = {} if extra is None else dict(extra.form.prices(extra.z))
        for name, caps in self._caps.items():
            by_bidder, capped = np.zeros(len(caps)), np.isfinite(caps)
            if capped.any() and name in found:
                by_bidder[capped] = np.atleast_2d(found.pop(name)).sum(axis=0)
            found.setdefault(name, by_bidder)
        return Named(found)

    @cached_property
    def lambda_participation(self) -> tuple[Floats, ...]:
        """By bidder, the multipliers of not staying away. A table if ex post, else by value."""
        incentives = self._solved.program.incentives
        return self._by_bidder(incentives.participation(self.lambda_down, self._solved.further))

    @cached_property
    def lambda_misreport(self) -> tuple[Floats, ...]:
        """By bidder, shape (K_i, K_i). Entry [k, l] is the multiplier of "value k does not bid l".

        Raises
        ------
        NoMultipliersError
            Under DSIC, where only neighbouring bids have multipliers.
        """
        if not self._solved.program.matrices.interim:
            raise NoMultipliersError(
                "Under DSIC only the neighbouring bids have multipliers. Read lambda_down and "
                "lambda_up instead."
            )
        found = self._solved.program.incentives.misreports(
            self.lambda_down, self.lambda_up, self._solved.further
        )
        return self._by_bidder(found)

    @cached_property
    def kappa(self) -> Floats:
        """The multipliers κ of a ≥ 0, as a table of shape (K_1, …, K_n, n).

        Raises
        ------
        NoMultipliersError
            If the domain has no interior.
        """
        require_multipliers(region_of(self.problem.domain).maximiser)
        return frozen(duals.kappa(self._answer).reshape(self.allocation.shape))

    @cached_property
    def virtual_values(self) -> tuple[Floats, ...]:
        """Myerson's φ, recovered from λ↓ and λ↑. By bidder, shape (K_i,), in money.

        Raises
        ------
        NoMultipliersError
            Under a joint prior, caps, extra constraints or your own objective.
        """
        self._require_ironing()
        return self._by_bidder(duals.virtual_values(self._answer))

    @cached_property
    def effective_values(self) -> tuple[Floats, ...]:
        """The weights that this solver's dual implies, in money. They need not be monotone.

        By bidder: one per value under BIC, and a table under DSIC, with extra constraints or with a
        joint prior. Those are NaN at profiles of probability 0.
        """
        return self._by_bidder(duals.effective_values(self._answer))

    @cached_property
    def canonical_tau(self) -> tuple[Floats, ...]:
        """The τ of the shortest optimal dual, which minimises Σ f φ̃². By bidder, shape (K_i − 1,).

        It is on the BIC scale.

        Raises
        ------
        NoMultipliersError
            Under a joint prior, caps, extra constraints or your own objective.
        TooLargeError
            If a bidder has over 3,000 values.
        """
        self._require_ironing()
        return self._by_bidder(duals.canonical_tau(self._answer))

    @cached_property
    def ironed_values(self) -> tuple[Floats, ...]:
        """φ̃ from `canonical_tau`, the same for every solver. By bidder, shape (K_i,), in money.

        Raises
        ------
        NoMultipliersError
            Under a joint prior, caps, extra constraints or your own objective.
        TooLargeError
            If a bidder has over 3,000 values.
        """
        parts = zip(self.problem.priors, self.virtual_values, self.canonical_tau, strict=True)
        return self._by_bidder(
            phi - np.diff(np.pad(tau, 1)) / p.probabilities for p, phi, tau in parts
        )

    def price_ranges(self, bids: Any) -> Named[PriceRange]:
        """The lowest and highest that each of `run(bids).prices` can be among all optimal duals.

        Parameters
        ----------
        bids : array_like of shape (n,), dict or Series
            One profile, as for `run`.

        Returns
        -------
        mapping of str to PriceRange
            By constraint of the domain: `low`, `high` and `unique`.

        Raises
        ------
        InputError
            If the model has cones, `run` refuses the bids, or they are a batch.
        NoMultipliersError
            If the domain has no interior.
        """
        require_multipliers(region_of(self.problem.domain).maximiser)
        if has_cones(self._answer):
            raise InputError(
                "With cones, GM1's solver is too rough for the ranges at one profile. Those of "
                "the sums over all profiles are the expected prices' gains and losses."
            )
        program, checked = self._solved.program, self.run(bids).bids
        require_one_profile(checked)
        row = int(self._rows_at(checked))
        ends = self._gains.duals.of_domain(limits.EXACT_SECONDS, row)
        return named_ranges(program.domain, ends / (program.probability[row] or np.nan))

    def verify(self) -> Certificate:
        """Check GM1's Karush-Kuhn-Tucker (KKT) conditions and every misreport, from the arrays.

        Returns
        -------
        Certificate
            A failure shows in its `ok`, and raises nothing.
        """
        return certify_answer(self._answer)

    def exact(self) -> Exact:
        """This model's optimum in fractions. Where it has several, that may be another one.

        Returns
        -------
        Exact
            Its proof has been checked, and `export` writes it.

        Raises
        ------
        InputError
            If the domain, its cost, an extra constraint or the objective is curved.
        TooLargeError
            If the model is too large, or the fractions grow too long.

        Examples
        --------
        >>> import kkt_auction as ka
        >>> prior = ka.Prior([1, 2, 3, 4], [0.25] * 4)
        >>> problem = ka.Problem([prior] * 2, ka.domains.single_item(2))
        >>> problem.gm1("dsic").solve(budgets=2).exact().objective
        Fraction(13, 6)
        """
        from kkt_auction.api.exact import exact_of

        return exact_of(self.problem, self._workings.rule, self._solved, self._caps)

    def to_frame(self) -> pd.DataFrame:
        """The tables, with one row per profile, indexed by the bidders' values.

        Returns
        -------
        pandas.DataFrame
            Columns in two levels, as in `frame["payment"]["mill"]`: `probability`, `allocation`,
            `payment`, and `kappa` and `psi` if they exist.
        """
        by_bidder = {"allocation": self.allocation, "payment": self.payments}
        by_constraint = {}
        if not region_of(self.problem.domain).maximiser.no_multipliers:
            by_bidder["kappa"], by_constraint["psi"] = self.kappa, self._domain_psi
        return profile_frame(
            self.problem, by_bidder, by_constraint, self._solved.program.probability
        )

    def multipliers(self, bidder: int | str) -> pd.DataFrame:
        """One bidder's λ↓, λ↑ and τ, by value under BIC and by profile under DSIC.

        Parameters
        ----------
        bidder : int or str
            Its index or its name.

        Returns
        -------
        pandas.DataFrame
            With the columns `lambda_down`, `lambda_up` and `tau`. The last two join a value to the
            next, so they are NaN at the highest.

        Raises
        ------
        InputError
            If there is no such bidder.
        """
        import pandas as pd

        problem, interim = self.problem, self._answer.interim
        bidder = bidder_index(problem.names, bidder)
        axes = [bidder] if interim else list(range(len(problem.priors)))
        index = pd.MultiIndex.from_product(
            [problem.priors[i].values for i in axes], names=[problem.names[i] for i in axes]
        )
        padding = [(0, int(axis == bidder)) for axis in axes]
        columns = {"lambda_down": self.lambda_down[bidder].ravel()}
        for name, family in (("lambda_up", self.lambda_up), ("tau", self.tau)):
            columns[name] = np.pad(family[bidder], padding, constant_values=np.nan).ravel()
        return pd.DataFrame(columns, index=index.get_level_values(0) if interim else index)

    @cached_property
    def _totals(self) -> Expectations:
        found, f = self._answer, self._solved.program.incentives.probability
        allocation, payments = (
            self._by_bidder(
                duals.over_others(f * table[..., i], i) / duals.over_others(f, i)
                for i in range(f.ndim)
            )
            for table in (self.allocation, self.payments)
        )
        return Expectations(
            found.objective, found.revenue, found.welfare, allocation, payments, found.cost
        )

    @property
    def _workings(self) -> Workings:
        extra, ends = self._solved.extra, partial(self._kept, self._extra_ends)
        constrained = extra is not None or any(np.isfinite(c).any() for c in self._caps.values())
        own_objective = extra is not None and extra.gains is not None
        return Workings(self._solved.program.rule, None, constrained, own_objective, None, ends)

    def _rows_at(self, bids: Floats) -> Ints:
        rule = self._solved.program.rule
        indices = value_indices(rule.bidders, bids)
        for row, i in np.argwhere(indices < 0)[:1]:
            prior, bid = rule.priors[i], np.atleast_2d(bids)[row, i]
            words = ("asks", "above its highest cost", "higher")
            verb, end, side = words if sells(prior) else ("bids", "below its lowest value", "lower")
            cause = f"{verb} {bid:g}, {end} of {stated(prior)[0]:g}"
            raise InputError(
                f"{rule.names[i]!r} {'did not bid' if np.isnan(bid) else cause}. A model has no "
                f"outcome where a bidder abstains. Add a {side} bid to the prior, and solve again."
            )
        rows = np.ravel_multi_index(tuple(indices.T), self.allocation.shape[:-1])
        return np.asarray(rows).reshape(bids.shape[:-1])

    def _run(self, bids: Floats, seed: int | None) -> Outcome:
        program, rule, rows = self._solved.program, self._solved.program.rule, self._rows_at(bids)
        net = duals.per_probability(program, duals.net_tables(self._answer)[0])[rows]
        return TableOutcome(
            problem=self.problem,
            bids=bids,
            weights=net + rule.cost.per_unit,
            allocation=np.maximum(self.allocation.reshape(program.values.shape)[rows], 0),
            payments=self.payments.reshape(program.values.shape)[rows],
            _basis=Basis(self._market, rule, net, net),
            _table=self.allocation,
            _epigraphs=program.epigraphs,
            _own=self._solved.own[rows],
            _z=duals.per_probability(program, self._solved.z)[rows],
        )

    def _prices(self, max_seconds: float) -> ExpectedPrices:
        plain = not self._workings.constrained and self.problem.joint is None

        def loosened(name: str, amount: float) -> Rule:
            return marginal_rule(self.problem.loosened({name: amount}))

        labels, maximiser = self._market.labels(), self._market.region.maximiser
        prices = self._gains.of_domain(labels, plain, maximiser, loosened, max_seconds)
        return at_alpha(prices, self.problem.alpha)

    def _extra_ends(self, max_seconds: float) -> Named[Floats]:
        return self._gains.of_extras(self.extra, max_seconds)

    @cached_property
    def _gains(self) -> ModelGains:
        return ModelGains(self._answer, self._caps)

    def _require_ironing(self) -> None:
        if why := no_ironing(self._answer):
            raise NoMultipliersError(f"{why} Read effective_values instead.")

    def _summary(self) -> Summary:
        problem = self.problem
        summary = Summary(
            f"{self.model.upper()} under {self.truthfulness.upper()}, solved by {self.solver}",
            facts=[
                ("domain", problem.domain.description),
                ("profiles", f"{problem.profiles:,}{', correlated' if problem.joint else ''}"),
                ("participation", self.participation.replace("_", " ")),
                *([("mended by", self.repair)] if self.repair else []),
                *objective_facts(problem, self._totals, self._workings.own_objective),
            ],
            tables=[
                Table.of_columns(mean_columns(problem, self._totals, side.tolist()))
                for side in self._market.sides
            ],
            notes=self.caveats,
        )
        return self._with_multipliers(summary)


@dataclass(frozen=True, eq=False, repr=False)
class TableOutcome(Outcome):
    """The outcome of `Solution.run`.

    `weights` holds the effective values at these bids, and `prices` is ψ / f. Both are NaN at a
    profile of probability 0.
    """

    _epigraphs: Epigraphs = field(kw_only=True)
    _table: Floats = field(kw_only=True)  # the allocations at all profiles
    _own: Floats = field(kw_only=True)
    _z: Floats = field(kw_only=True)

    @cached_property
    def _readings(self) -> Readings:
        solved, x = self._epigraphs, np.concatenate([self.allocation, self._own], axis=-1)
        return Readings(solved.form.values(x), x @ solved.costs)

    def _prices(self) -> Named[Floats]:
        return self._epigraphs.form.prices(self._z)

    def draw(self, seed: int | None = None) -> Outcome:
        """Refused, since a model's tables do not say how to split its payments over a draw."""
        raise InputError(
            "A model's outcome cannot be drawn: paying in proportion to the award could break its "
            "constraints. For whole awards, run the optimal auction or the reduced form."
        )

    def _stationarity(self) -> tuple[Floats, Floats]:
        form = self._epigraphs.form
        terms = weight_terms(form, self._z, self._epigraphs.costs)
        return terms, form.kappa(self._basis.net[None], self._z[None])[0]

    def _steps(self) -> list[tuple[Floats, Floats]]:
        at, found = value_indices(self._basis.rule.bidders, self.bids)[0].tolist(), []
        for i, prior in enumerate(self._basis.rule.bidders):
            shares = self._table[(*at[:i], slice(at[i] + 1), *at[i + 1 :], i)]
            found.append((prior.values[: len(shares)], np.diff(shares, prepend=0)))
        return found

    def _summary(self) -> Summary:
        return outcome_summary(self, "effective")
