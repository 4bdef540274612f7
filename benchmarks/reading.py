"""Reading a table: how its cost grows with the file, and how it compares with pandas."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from kkt_auction.io.data_files import read_table
from kkt_auction.support.arrays import Floats

COLUMN = "actual_bid"
COPIES = 10
REPEATS = 3


def _ours(path: Path) -> Floats:
    return read_table(path, [COLUMN]).numbers(COLUMN)


def _pandas(path: Path, delimiter: str, decimal: str) -> Floats:
    import pandas as pd

    # Its default parser may be wrong in the last digit, and the two must agree exactly.
    frame = pd.read_csv(path, sep=delimiter, decimal=decimal, float_precision="round_trip")
    return frame[COLUMN].to_numpy(np.float64)


def _seconds(read: Callable[[], Floats]) -> float:
    start = perf_counter()
    read()
    return perf_counter() - start


def run(data: Path | None) -> Iterator[str]:
    if data is None:
        yield "reading: skipped, for want of a folder that holds bids/usfs_timber.csv"
        return
    header, body = (data / "bids" / "usfs_timber.csv").read_text("utf-8").split("\n", 1)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "bids.csv"
        for form, delimiter, decimal in (("plain", ",", "."), ("decimal commas", ";", ",")):
            marks = str.maketrans(",.", delimiter + decimal)
            ours, theirs = partial(_ours, path), partial(_pandas, path, delimiter, decimal)
            costs = []
            for copies in (1, COPIES):
                path.write_text(f"{header}\n{body * copies}".translate(marks), "utf-8")
                bids = ours()
                np.testing.assert_array_equal(bids, theirs())
                timings = [(_seconds(ours), _seconds(theirs)) for _ in range(REPEATS)]
                cost, reference = np.min(timings, axis=0)
                costs.append(cost)
                yield (
                    f"reading, {form}: {len(bids):,} rows in {cost:.3f} s, "
                    f"{cost / reference:.1f} times as long as pandas.read_csv, with equal values"
                )
            yield (
                f"reading, {form}: {COPIES} times the rows cost "
                f"{costs[1] / costs[0]:.1f} times as much"
            )
