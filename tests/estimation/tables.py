"""Seeded tables of returns and prices."""

import numpy as np
import pandas as pd


def random_returns(rows, assets, freq="ME", seed=0):
    generator = np.random.default_rng(seed)
    values = generator.normal(0.005, 0.02, (rows, 1)) + generator.normal(0, 0.03, (rows, assets))
    dates = pd.date_range("2001-01-01", periods=rows, freq=freq)
    return pd.DataFrame(values, dates, [f"S{i}" for i in range(assets)])


def random_prices(rows, assets, freq="B", seed=0):
    return 100 * (1 + random_returns(rows, assets, freq, seed) / 4).cumprod()


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-15)
