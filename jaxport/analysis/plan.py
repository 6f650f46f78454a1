"""One cell's plan: what it holds and what it trades."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.analysis.dating import dated
from jaxport.analysis.limit_tables import GROUP_COLUMNS, LIMIT_COLUMNS, groups_table, limits_table, no_rows
from jaxport.analysis.tables import RunTables

SMALLEST_TRADE = 1e-9  # weights keep their limits only to this, so a smaller change is rounding
MOST_TRADES_AT_ONCE = 2_000_000  # every cell may sell each of thousands of holdings


class PlanTables(NamedTuple):
    periods: pd.DataFrame
    weights: pd.DataFrame
    trades: pd.DataFrame
    limits: pd.DataFrame
    groups: pd.DataFrame


def describe(cell: Any, varied: Sequence[str] = ()) -> str:
    """A row of the cells table, by its place in the grid."""
    settings = "".join(
        f", {name} = {cell[name]:{'' if isinstance(cell[name], str) else 'g'}}" for name in varied
    )
    return f"{cell.model}, K = {cell.cardinality}, θ = {cell.risk_aversion:g}, {cell.policy}{settings}"


def plan_tables(run: RunTables, row: pd.Series) -> PlanTables:
    """The tables of one row of the cells table."""
    periods = run.periods[run.periods["cell"] == row["cell"]].set_index("period").drop(columns="cell")
    moves = positions(run, np.array([row["cell"]]))
    held = moves[moves["after"] != 0].pivot(index="period", columns="asset", values="after")
    assets = pd.Index(run.info.assets, name="asset")
    weights = held.reindex(periods.index).fillna(0.0).set_axis(assets[held.columns.astype(int)], axis=1)
    standing = _standing(run, row, periods, moves)
    moves = moves.assign(asset=assets[moves["asset"]], trade=moves["after"] - moves["before"])
    trades = moves[moves["trade"].abs() > SMALLEST_TRADE].drop(columns="cell").reset_index(drop=True)
    return PlanTables(periods, weights, trades, *standing)


def _standing(
    run: RunTables, row: pd.Series, periods: pd.DataFrame, moves: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The limits and the groups."""
    terms, rules = run.info.of_cell(row).terms, run.info.rules_of(row)
    if terms is None or rules is None or periods.empty:
        return no_rows(LIMIT_COLUMNS), no_rows(GROUP_COLUMNS)
    before, after = both = np.zeros((2, *terms.shape))
    both[:, moves["period"] - 1, moves["asset"]] = moves[["before", "after"]].to_numpy().T
    net, risk = (
        periods["net_return"].to_numpy(),
        periods.get("active_variance", periods["variance"]).to_numpy(),
    )
    horizon = row["policy"] == "horizon"
    limits = limits_table(rules, after, before, net, risk, cardinality=row["cardinality"], horizon=horizon)
    return limits, groups_table(terms, after)


def first_trades(run: RunTables) -> Iterator[pd.DataFrame]:
    """Every cell's trades in period 1, in parts of bounded size. `value` needs a wealth that was given."""
    info, assets = run.info, pd.Index(run.info.assets)
    weights, periods = (table[table["period"] == 1] for table in (run.weights, run.periods))
    first, ids = replace(run, weights=weights, periods=periods), run.cells["cell"].to_numpy()
    rows = len(weights) + len(ids) * np.count_nonzero(info.initial_weights)
    for part in np.array_split(ids, 1 + rows // MOST_TRADES_AT_ONCE):
        moves = positions(first, part)
        moves = moves.assign(asset=assets[moves["asset"]], trade=moves["after"] - moves["before"])
        moves = moves[(moves["period"] == 1) & (moves["trade"].abs() > SMALLEST_TRADE)]
        money = {"value": moves["trade"] * info.initial_wealth} if info.wealth_is_stated else {}
        yield dated(moves.assign(**money), info.dates)


def positions(run: RunTables, ids: np.ndarray) -> pd.DataFrame:
    """Each position of these cells `before` and `after` each period's trades. `asset` is a position."""
    info = run.info
    ids = ids.astype(run.weights["cell"].dtype)  # or pandas would widen a compact column to compare them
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
    goes_on = (period < len(info.period_labels)) & (carried != 0)
    after_keys = np.ravel_multi_index((cell, period, asset), shape)
    carried_keys = after_keys[goes_on] + shape[2]  # the same cell and asset, one period later
    initial_keys = np.ravel_multi_index((solved[:, None], np.array(1), owned), shape).ravel()

    keys, slot = np.unique(np.concatenate([after_keys, carried_keys, initial_keys]), return_inverse=True)
    before, after = np.zeros((2, len(keys)))
    after[slot[: len(weight)]] = weight
    before[slot[len(weight) :]] = np.concatenate([carried[goes_on], np.tile(initial[owned], len(solved))])
    index = dict(zip(("cell", "period", "asset"), np.unravel_index(keys, shape), strict=True))
    return pd.DataFrame({**index, "before": before, "after": after})
