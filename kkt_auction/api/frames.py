"""Results as DataFrames."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from kkt_auction.api.setting import Setting
from kkt_auction.bidders.profiles import profile_probabilities
from kkt_auction.cones.form import entry_name
from kkt_auction.support.arrays import Floats, Named

if TYPE_CHECKING:
    import pandas as pd


def entry_columns(arrays: Named[Floats], rows: int, leading: int) -> dict[str, Floats]:
    """One column per entry of each array, whose first `leading` axes run over profiles."""
    columns = {}
    for name, array in arrays.items():
        for entry, column in enumerate(array.reshape(rows, array.size // max(rows, 1)).T):
            columns[entry_name(name, entry, array.shape[leading:])] = column
    return columns


def labelled_frame(groups: Mapping[str, Mapping[str, Floats]], index: pd.Index) -> pd.DataFrame:
    """Columns in two levels, so that `frame["payment"]["mill"]` is one of them."""
    import pandas as pd

    columns = {(group, name): column for group in groups for name, column in groups[group].items()}
    return pd.DataFrame(columns, index=index)


def profile_frame(
    problem: Setting,
    by_bidder: Mapping[str, Floats],
    by_constraint: Mapping[str, Named[Floats]],
    probability: Floats | None = None,
) -> pd.DataFrame:
    """Tables as one DataFrame, with a row per profile, indexed by the bidders' values."""
    import pandas as pd

    priors, names = problem.priors, problem.names
    index = pd.MultiIndex.from_product([prior.values for prior in priors], names=list(names))
    f = profile_probabilities(priors) if probability is None else probability
    groups = {"probability": {"": f.ravel()}}
    for group, table in by_bidder.items():
        groups[group] = dict(zip(names, table.reshape(len(index), -1).T, strict=True))
    for group, prices in by_constraint.items():
        groups[group] = entry_columns(prices, len(index), len(priors))
    return labelled_frame(groups, index)
