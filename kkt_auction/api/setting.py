"""The data of a `Problem`, and the functions that turn it into values for the lower layers.

The files of this folder take a `Setting` where they only read a problem, and so need not import
the class that calls them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from kkt_auction.api.market import Market
from kkt_auction.bidders.caps import checked_caps
from kkt_auction.bidders.joint import JointPrior
from kkt_auction.bidders.levels import probe_weights
from kkt_auction.bidders.priors import Prior, signs
from kkt_auction.domains.domain import Domain, Region, region_of
from kkt_auction.mechanism.expectations import MULTISETS, quickest_way
from kkt_auction.mechanism.rule import Rule, optimal_rule
from kkt_auction.models.budgets import checked_budgets
from kkt_auction.solvers.base import WHOLE_VARIABLES, Maximiser
from kkt_auction.solvers.choose import by_method, with_fair_ties
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, UnboundedError, advice, expect, warn

Ties: TypeAlias = Literal["first", "fair"]


@dataclass(frozen=True, eq=False, repr=False)
class Setting:
    """The attributes of a `Problem`, which describes them."""

    priors: tuple[Prior, ...]
    names: tuple[str, ...]
    domain: Domain
    alpha: float
    ties: Ties
    joint: JointPrior | None


class Capped(Setting):
    """The further attributes of a `CappedProblem`, which describes them."""

    budgets: Floats
    quotas: Floats
    subsidies: bool


def market_of(setting: Setting) -> Market:
    return Market(setting.names, signs(setting.priors) < 0, setting.domain)


def caps_for(
    setting: Setting, budgets: Any, quotas: Any, subsidies: bool
) -> tuple[dict[str, Floats], bool]:
    """The checked "budgets" and "quotas" that a model applies, and whether it allows subsidies.

    Caps that are given here replace the problem's own. A kind that neither states is left out.
    """
    expect(subsidies, bool | np.bool_, "True or False for subsidies")
    if isinstance(setting, Capped):
        budgets = setting.budgets if budgets is None and min(setting.budgets) < np.inf else budgets
        quotas = setting.quotas if quotas is None and min(setting.quotas) < np.inf else quotas
        subsidies = subsidies and setting.subsidies
    caps = {}
    if budgets is not None:
        caps["budgets"] = checked_budgets(budgets, setting.priors, setting.names)
    if quotas is not None:
        caps["quotas"] = checked_caps(quotas, setting.names, "quotas")
    return caps, bool(subsidies)


def require_plain(setting: Setting, study: str) -> None:
    """Refuse a joint prior or caps, which the frontier and the usual formats do not allow for."""
    require_independent(setting)
    if isinstance(setting, Capped):
        raise InputError(
            f"{study} does not allow for budgets or quotas. Drop those, or "
            + advice(
                python="solve at several α, or give reduced_form() a floor on model.revenue.",
                command_line="run `kkt-auction solve` at several values of --alpha.",
            )
        )


def require_independent(setting: Setting) -> None:
    if setting.joint is not None:
        raise InputError(
            "This needs independent bidders, and the problem has a joint prior. "
            + advice(
                python="Use problem.gm1().",
                command_line="Use --model gm1, which solve, run, verify and report take.",
            )
        )


def rule_for(setting: Setting, method: str | None = None) -> Rule:
    """The optimal auction without any caps, solved at each profile by `method`."""
    require_independent(setting)
    return marginal_rule(setting, method)


def marginal_rule(setting: Setting, method: str | None = None) -> Rule:
    """The optimal auction for independent bidders with these priors, or with the marginals."""
    region = region_of(setting.domain)
    probes = partial(probe_weights, setting.priors, region.cost.per_unit)
    maximiser = maximiser_for(region, setting.names, probes, method)
    maximiser = with_fair_ties(maximiser) if setting.ties == "fair" else maximiser
    rule = optimal_rule(setting.priors, setting.names, float(setting.alpha), maximiser, region.cost)
    rule = replace(rule, method=None if method is None else str(method).lower())
    if rule.method == MULTISETS and quickest_way(rule).name != MULTISETS:
        raise InputError(
            f"The method {MULTISETS!r} does not fit: it needs bidders with the same prior whom "
            f"the domain treats alike, and no closed form. Use {maximiser.method!r}, or leave "
            "the choice to us."
        )
    return rule


def costless_maximiser(setting: Setting, rule: Rule) -> Maximiser:
    """A maximiser that leaves out the auctioneer's cost: the rule's own, if that already does."""
    return region_of(setting.domain).costless_maximiser if rule.cost.form else rule.maximiser


def maximiser_for(
    region: Region,
    names: Sequence[str],
    probes: Callable[[], tuple[Floats, Floats]],
    method: str | None,
) -> Maximiser:
    """Return the domain's maximiser by this method, with its cost scaled for the `probes`."""
    try:
        maximiser = region.maximiser
    except UnboundedError as error:
        raise UnboundedError.of(error.bidder, names[error.bidder]) from None
    if maximiser.no_multipliers not in (None, WHOLE_VARIABLES):
        warn(str(maximiser.no_multipliers))
    if region.cost.form is not None:
        maximiser = region.suited_maximiser(*probes())
    plain = method is None or str(method).lower() == MULTISETS
    return maximiser if plain else by_method(maximiser, method)
