"""Reading large files."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from tests.benchmarks.harness import at_most, benchmark, best_times, with_jumps
from tests.support import PAPER
from trawlkit import read_series


@benchmark
def reading():
    path = with_jumps(PAPER, 10_000_000)
    stamps = np.datetime64("2020-01-01", "us") + (path.times * 1e4).astype("timedelta64[us]")
    for name, times in (("seconds", path.times.round(6)), ("ISO times", stamps)):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "path.csv"
            pl.DataFrame({"time": times, "value": path.values}).write_csv(file)
            found = best_times(lambda file=file: read_series(file), lambda file=file: pd.read_csv(file), repeats=5)
        yield at_most(f"Reading 10 million rows, {name}", *found, "`pandas.read_csv`", 2)
