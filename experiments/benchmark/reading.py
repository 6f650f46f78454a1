"""`read_prices` against a plain `pandas.read_csv`, on 20 years of daily prices for 5,000 tickers."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxport as jp
from experiments.benchmark.rows import Row, clock

DAYS, TICKERS = 5040, 5000


def reading(data: Path | None) -> list[Row]:
    steps = np.random.default_rng(0).normal(0, 0.01, (DAYS, TICKERS))
    prices = pd.DataFrame(
        (50 * np.exp(steps.cumsum(axis=0))).round(4),
        pd.bdate_range("2000-01-03", periods=DAYS).strftime("%Y-%m-%d").rename("date"),
        pd.Index([f"T{number}" for number in range(TICKERS)], name="ticker"),
    )
    rows = []
    for layout, table in (("wide", prices), ("long", prices.stack().rename("close"))):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "prices.csv")
            table.to_csv(file)
            theirs = clock(partial(pd.read_csv, file))[0]
            seconds, read = clock(partial(jp.read_prices, file))
        same = np.allclose(read[prices.columns], prices, rtol=1e-15, atol=0)
        work = f"Reading 5,000 tickers, {layout}"
        rows.append(Row(work, seconds, "pandas", theirs, "" if same else "DISAGREE", same))
    return rows
