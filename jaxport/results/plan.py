"""One cell's plan: what it holds and what it trades."""

from typing import Any

import numpy as np
import pandas as pd

from jaxport.results.tables import RunTables

SMALLEST_TRADE = 1e-9  # weights keep their limits only to this, so a smaller change is rounding


def describe(cell: Any) -> str:
    """A row of the cells table, by its place in the grid."""
    return f"{cell.model}, K = {cell.cardinality}, θ = {cell.risk_aversion:g}, {cell.policy}"


def plan_tables(run: RunTables, row: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The periods, weights and trades of a row of the cells table."""
    periods = run.periods[run.periods["cell"] == row["cell"]].set_index("period").drop(columns="cell")
    moves = positions(run, np.array([row["cell"]]))
    held = moves[moves["after"] > 0].pivot(index="period", columns="asset", values="after")
    assets = pd.Index(run.info.assets, name="asset")
    weights = held.reindex(periods.index).fillna(0.0).set_axis(assets[held.columns.astype(int)], axis=1)
    moves = moves.assign(asset=assets[moves["asset"]], trade=moves["after"] - moves["before"])
    trades = moves[moves["trade"].abs() > SMALLEST_TRADE].drop(columns="cell").reset_index(drop=True)
    return periods, weights, trades


def positions(run: RunTables, ids: np.ndarray) -> pd.DataFrame:
    """Each position of these cells `before` and `after` each period's trades. `asset` is a position."""
    info = run.info
    held = run.weights[run.weights["cell"].isin(ids)]
    periods = run.periods[run.periods["cell"].isin(ids)]
    codes, names = pd.factorize(held["asset"])
    cell, period = held["cell"].to_numpy(np.int64), held["period"].to_numpy(np.int64)
    asset, weight = pd.Index(info.assets).get_indexer(names)[codes], held["weight"].to_numpy()

    carried = weight
    if info.drift_returns is not None:
        earned = held[["cell", "period"]].merge(periods, how="left")["realised_return"].to_numpy()
        growth = np.where(earned > -1, 1 + earned, np.inf)
        carried = weight * (1 + np.array(info.drift_returns)[period - 1, asset]) / growth

    initial = np.array(info.initial_weights)
    owned, solved = np.flatnonzero(initial), periods["cell"].unique().astype(np.int64)
    shape = (int(ids.max(initial=0)) + 1, len(info.period_labels) + 1, len(info.assets))
    goes_on = (period < len(info.period_labels)) & (carried > 0)
    after_keys = np.ravel_multi_index((cell, period, asset), shape)
    carried_keys = after_keys[goes_on] + shape[2]  # the same cell and asset, one period later
    initial_keys = np.ravel_multi_index((solved[:, None], np.array(1), owned), shape).ravel()

    keys, slot = np.unique(np.concatenate([after_keys, carried_keys, initial_keys]), return_inverse=True)
    before, after = np.zeros((2, len(keys)))
    after[slot[: len(weight)]] = weight
    before[slot[len(weight) :]] = np.concatenate([carried[goes_on], np.tile(initial[owned], len(solved))])
    index = dict(zip(("cell", "period", "asset"), np.unravel_index(keys, shape), strict=True))
    return pd.DataFrame({**index, "before": before, "after": after})
