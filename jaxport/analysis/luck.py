"""Whether the best cell of a backtest can be told from luck, and what picking the best so far earned."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxport.analysis.dating import dated
from jaxport.analysis.tables import RunTables
from jaxport.errors import InputError, suggestion
from jaxport.model.accounting.accounts import STEADY

BOOTSTRAPS = 1999  # with the history itself, a p-value is a multiple of 0.0005
FEWEST_PERIODS = 12
YEARS_BEFORE_PICKING = 2
CELLS_AT_ONCE = 128  # their Sharpe ratios in every bootstrap fit in the processor's cache
CANCELLED = 1e-12  # of a mean square: a variance below this is rounding


@dataclass(frozen=True, eq=False)
class Luck:
    """The best cell of a backtest, judged against all the cells that were tried.

    Attributes:
        cell: The cell with the best realised Sharpe ratio.
        lead: That ratio less the benchmark's. Cash has a ratio of 0.
        p_value: The chance that the best of all the cells would lead by as much if none were truly better.
            NaN with fewer than 12 periods.
        picked: By `period`, the `cell` and `realised_return` of someone who moved once a year, free of
            charge, to the cell with the best Sharpe ratio so far. It starts after two years.
        against: The benchmark's name.
        cells: How many cells have a Sharpe ratio.
    """

    cell: int
    lead: float
    p_value: float
    picked: pd.DataFrame = field(repr=False)
    against: str
    cells: int


def luck(run: RunTables, against: str = "equal weight") -> Luck:
    """White's reality check on Sharpe ratios, by a stationary bootstrap that the sweep's seed fixes."""
    table, count = run.benchmarks, len(run.info.period_labels)
    if table is None or "realised_return" not in run.periods:
        raise InputError("luck is for a backtest. Build the market with walk_forward, or give it `realised`.")
    names = list(dict.fromkeys(table["benchmark"]))
    if not isinstance(against, str) or against not in names:
        raise InputError(
            f"against is {against!r}.{suggestion(against, names)} Give one of {', '.join(map(repr, names))}."
        )
    returns = run.periods["realised_return"].to_numpy(float).reshape(-1, count)
    has_returns = ~np.isnan(returns).any(axis=1)
    ids, returns = run.periods["cell"].to_numpy()[::count][has_returns], returns[has_returns]
    own_rates, rate = _lending_rates(run, table, ids)
    cells = _Excess(returns, own_rates)
    rival = _Excess(table.loc[table["benchmark"] == against, "realised_return"].to_numpy()[None], rate)
    if against == "cash":  # it has no risk, but for the cost of selling the holdings at the start
        rival.values[:] = 0

    whole = np.ones((1, count))
    ratios = cells.sharpe(whole, riskless=np.nan)[:, 0]
    judged = np.flatnonzero(~np.isnan(ratios))
    if not len(judged):
        raise InputError(
            "No cell has a realised Sharpe ratio. That needs two periods or more, the forward policy, and a "
            "plan that holds more than cash."
        )
    best, leads = np.nanargmax(ratios), ratios - rival.sharpe(whole)[0, 0]
    p_value = np.nan
    if count >= FEWEST_PERIODS:
        p_value = _reality_check(cells, rival, judged, leads, run.info.settings.get("seed", 0))
    lead = leads[best] * np.sqrt(run.info.periods_per_year or 1)
    return Luck(int(ids[best]), float(lead), p_value, _picked(run, ids, returns, cells), against, len(judged))


class _Excess:
    """Returns above the lending rate, (plans, periods). Periods after an account is lost do not count."""

    def __init__(self, returns: np.ndarray, rates: np.ndarray) -> None:
        self.alive = np.ones(returns.shape, bool)
        self.alive[:, 1:] = np.logical_and.accumulate(returns > -1, axis=1)[:, :-1]
        self.values = (returns - rates) * self.alive

    def sharpe(
        self, counts: np.ndarray, plans: np.ndarray | slice = slice(None), riskless: float = 0.0
    ) -> np.ndarray:
        """(plans, histories), by the period. `counts` says how often each history has each period."""
        values, alive = self.values[plans], self.alive[plans]
        lived = counts.sum(axis=1) if alive.all() else np.maximum(alive @ counts.T, 1)
        mean, square = values @ counts.T / lived, np.square(values) @ counts.T / lived
        variance = square - np.square(mean)
        is_risky = variance > CANCELLED * square + STEADY**2
        variance *= lived / np.maximum(lived - 1, 1)
        return np.divide(mean, np.sqrt(np.abs(variance)), out=np.full(mean.shape, riskless), where=is_risky)


def _lending_rates(
    run: RunTables, benchmarks: pd.DataFrame, ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of these cells, and those of the benchmarks."""
    if (
        run.info.terms is None
    ):  # a folder of format 1, where cash shows the rate once it has sold the holdings
        rate = benchmarks.loc[benchmarks["benchmark"] == "cash", "realised_return"].to_numpy().copy()
        rate[0] = rate[min(1, len(rate) - 1)] if any(run.info.initial_weights) else rate[0]
        return rate, rate
    rate = run.info.terms.rules.lending_rate
    if "lending_rate" not in run.info.varied:
        return rate, rate
    own = np.empty((len(ids), len(rate)))
    for rules, rows in run.info.variants_of(run.cells.set_index("cell").loc[ids]):
        own[rows] = rules.lending_rate
    return own, rate


def _reality_check(cells: _Excess, rival: _Excess, judged: np.ndarray, leads: np.ndarray, seed: int) -> float:
    """How often the best cell's chance gain, over its own true lead, matches the best lead that was seen."""
    count = cells.values.shape[1]
    block = count ** (1 / 3)
    counts = stationary_bootstrap(count, block, np.random.default_rng(seed))
    of_rival, gains = rival.sharpe(counts), np.full(BOOTSTRAPS, -np.inf)
    for first in range(0, len(judged), CELLS_AT_ONCE):
        some = judged[first : first + CELLS_AT_ONCE]
        gains = np.maximum(gains, (cells.sharpe(counts, some) - of_rival - leads[some, None]).max(axis=0))
    # Blocks understate a mean's variance by about this share, which would flatter a short backtest.
    gains /= np.sqrt(1 - 2 * block / count)
    return float((1 + (gains >= leads[judged].max() - CANCELLED).sum()) / (1 + BOOTSTRAPS))


def stationary_bootstrap(count: int, block: float, random: np.random.Generator) -> np.ndarray:
    """How often each history has each period. Its runs are `block` long on average, and wrap around."""
    shape, steps = (BOOTSTRAPS, count), np.arange(count)
    run_starts = np.maximum.accumulate(np.where(random.random(shape) < 1 / block, steps, 0), axis=1)
    periods = (
        np.take_along_axis(random.integers(count, size=shape), run_starts, 1) + steps - run_starts
    ) % count
    places = periods + count * np.arange(BOOTSTRAPS)[:, None]
    return np.bincount(places.ravel(), minlength=places.size).reshape(shape).astype(float)


def _picked(run: RunTables, ids: np.ndarray, returns: np.ndarray, cells: _Excess) -> pd.DataFrame:
    count, per_year = returns.shape[1], run.info.periods_per_year
    moves = np.zeros(0, int)
    if per_year:
        moves = np.unique(np.arange(YEARS_BEFORE_PICKING * per_year, count, max(per_year, 1)).round()).astype(
            int
        )
        moves = moves[(moves > 1) & (moves < count)]
    periods = np.arange(moves[0] if len(moves) else count, count)
    ratios = cells.sharpe((np.arange(count) < moves[:, None]).astype(float))
    best = np.where(cells.alive[:, moves], ratios, -np.inf).argmax(axis=0)
    rows = best[moves.searchsorted(periods, "right") - 1]
    table = pd.DataFrame(
        {"period": periods + 1, "cell": ids[rows], "realised_return": returns[rows, periods]}
    )
    return dated(table, run.info.dates)
