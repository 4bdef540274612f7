"""A backtest from the file to its recommendation, on a log and on ten times as many sales."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import kkt_auction as ka
from benchmarks.harness import timed


def ten_times(log: pd.DataFrame) -> pd.DataFrame:
    """Bids are jittered by 1%, so that there are ten times as many distinct ones too."""
    random, sales = np.random.default_rng(0), log["auctionid"].max() + 1
    return pd.concat(
        log.assign(
            auctionid=log["auctionid"] + copy * sales,
            actual_bid=(log["actual_bid"] * random.uniform(0.99, 1.01, len(log))).round(),
        )
        for copy in range(10)
    )


def run(data: Path | None) -> Iterator[str]:
    if data is None:
        yield "skipped; it needs --data"
        return
    small = data / "bids/usfs_timber.csv"
    work = partial(ka.backtest, auction="auctionid", bid="actual_bid", scale="adv_value")
    with tempfile.TemporaryDirectory() as folder:
        ten_times(pd.read_csv(small)).to_csv(large := Path(folder, "log.csv"), index=False)
        (short, few), (long, many) = (timed(partial(work, p), repeats=3) for p in (small, large))
    yield f"{few.bids:,} bids: {short:.2f} s; {many.bids:,} bids: {long:.1f} s, {long / short:.1f}×"
