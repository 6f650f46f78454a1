"""Results whose weights come from a plain rule, so that their display is tested without the solver."""

import numpy as np
import pandas as pd

import jaxport as jp
from jaxport.analysis.info import RunInfo
from jaxport.analysis.tables import benchmarks, build_tables
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.model.records import Plans, Status
from jaxport.result import Result

HOSTILE = [
    "NA",
    "000001",
    "=1+1",
    "</script><script>hacked=1</script>",
    '<img src=x onerror="hacked=1">',
    "茅台",
]


def market(assets=("A", "B", "C", "D"), periods=3, realised=True):
    random = np.random.default_rng(0)
    dates = pd.date_range("2020-03-31", periods=periods, freq="QE")
    mean, earned = (
        pd.DataFrame(random.normal(0.03, spread, (periods, len(assets))), dates, list(assets))
        for spread in (0.01, 0.1)
    )
    covariance = pd.DataFrame(0.01 * np.eye(len(assets)), list(assets), list(assets))
    return jp.Market(mean, covariance, 0.01, realised=earned if realised else None, periods_per_year=4)


def prices(last):
    """A year and a half of weekdays."""
    days = pd.bdate_range(end=last, periods=390)
    walks = np.random.default_rng(0).normal(0.0004, 0.01, (len(days), 4)).cumsum(axis=0)
    return pd.DataFrame(100 * np.exp(walks), days, list("ABCD"))


def rotating(cells, periods, assets):
    """K neighbouring assets, moving on by one each period; less of them as theta rises."""
    turn = (np.arange(assets) - np.arange(periods)[:, None]) % assets
    held = turn < cells.cardinality[:, None, None]
    invested = (1 - cells.risk_aversion / 2) * np.where(cells.horizon, 1, 0.9)
    return held * (invested / np.maximum(cells.cardinality, 1))[:, None, None]


def made(market, mandate=None, *, weights=None, statuses=(), checks=None, drift=False, **axes):
    """`statuses` gives (cell, status, message) for each cell that is not optimal."""
    study = build_study(market, mandate or jp.Mandate(transaction_cost=0.001, lending_rate=0.005))
    grid = build_grid(study, drift=drift, **{"cardinality": 2, "risk_aversion": 0.5} | axes)
    ids = np.arange(len(grid))
    status, message = np.zeros(len(ids), int), np.full(len(ids), "", object)
    for cell, name, text in statuses:
        status[cell], message[cell] = Status[name.upper()], text
    weights = rotating(grid.cells(ids), *study.mean.shape) if weights is None else np.array(weights, float)
    gap = np.where(status == Status.LIMIT, 0.025, 0.0)
    plans = Plans(
        weights,
        status,
        message,
        np.full(len(ids), 1e3),
        gap,
        np.ones(len(ids), int),
        np.zeros(weights.shape[:2], bool),
    )
    info = RunInfo.of(
        study,
        cells_requested=len(ids),
        devices=["cpu"],
        settings={"gap": 1e-6, "drift": drift},
        varied=list(grid.variants.axes),
    )
    checks = checks and pd.DataFrame(checks, columns=["cell", "outcome", "message"])
    tables = build_tables(study, grid, ids, plans, drift=drift)
    return Result(*tables, checks, benchmarks(study), info, FirstPeriod.of(study, grid.models))
