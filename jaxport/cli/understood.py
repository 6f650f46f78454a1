"""What was understood from a file, in words."""

import numpy as np
import pandas as pd

from jaxport.estimation.returns import long_gaps
from jaxport.reading.frames import notices_of, some
from jaxport.reading.spacing import frequency, label

# A move is suspicious if it is as large as a 3-for-2 split, and far beyond the asset's usual move.
JUMP = np.log(1.45)
USUAL_MOVES = 8
_ADJECTIVES = {"day": "daily", "week": "weekly", "month": "monthly", "quarter": "quarterly", "year": "yearly"}


def describe(table: pd.DataFrame, kind: str) -> str:
    dates, assets = table.index, table.columns
    known = table.notna().to_numpy()
    first, last = known.argmax(axis=0), len(table) - 1 - known[::-1].argmax(axis=0)
    holes = last - first + 1 - known.sum(axis=0)
    gaps = some(f"{assets[i]} {holes[i]:,}" for i in np.argsort(-holes, kind="stable") if holes[i])
    lines = {
        "Assets": f"{len(assets):,}: {some(assets, 30)}",
        "Dates": f"{len(dates):,} rows, {label(dates[0])} to {label(dates[-1])}",
        "Frequency": _ADJECTIVES.get(frequency(dates) or "", "irregular or unknown"),
        "Values": kind + (", as fractions" if kind == "returns" else ""),
        "Start late": some(f"{assets[i]} {label(dates[first[i]])}" for i in np.flatnonzero(first)),
        "End early": some(
            f"{assets[i]} {label(dates[last[i]])}" for i in np.flatnonzero(last < len(dates) - 1)
        ),
        "Gaps": f"rows missing: {gaps}" if gaps else "none",
        "Long gaps": some(long_gaps(table), 6),
        "No rows": some(_breaks(dates), 6),
        "Jumps": some(suspicious_jumps(table, kind), 8) or "none",
    }
    return _with_notices(lines, table)


def describe_holdings(holdings: pd.DataFrame) -> str:
    weights, wealth = holdings["weight"].sort_values(key=abs, ascending=False), holdings.attrs["wealth"]
    lines = {
        "Holdings": f"{len(weights):,}: {some(f'{name} {weight:.2%}' for name, weight in weights.items())}",
        "Short": some(weights.index[weights < 0]),
        "Cash": f"{round(1 - weights.sum(), 9) + 0:.2%}",
        "Wealth": "unknown" if wealth is None else f"{wealth:,.2f}",
    }
    return _with_notices(lines, holdings)


def describe_assets(assets: pd.DataFrame) -> str:
    numbers = assets.select_dtypes("number")
    labels = assets.drop(columns=numbers.columns).nunique()
    lines = {
        "Assets": f"{len(assets):,}: {some(assets.index, 30)}",
        "Labels": some((f"{name} ({count:,} different)" for name, count in labels.items()), 30),
        "Numbers": some(numbers.columns, 30),
        "Gaps": some(f"{name} {count:,}" for name, count in assets.isna().sum().items() if count) or "none",
    }
    return _with_notices(lines, assets)


def _with_notices(lines: dict[str, str], table: pd.DataFrame) -> str:
    return "\n".join([f"{name:<11}{text}" for name, text in lines.items() if text] + notices_of(table))


def suspicious_jumps(table: pd.DataFrame, kind: str) -> list[str]:
    """Moves that may be splits or bad ticks, largest first."""
    returns = table if kind == "returns" else table / table.ffill().shift() - 1
    sizes = np.log1p(returns.clip(lower=-0.999999)).abs()
    # A few rows say nothing about the usual move.
    usual = sizes.median().where(sizes.count() >= 5, 0).to_numpy()
    rows, columns = np.nonzero(sizes.to_numpy() > np.maximum(JUMP, USUAL_MOVES * usual))
    order = np.argsort(-sizes.to_numpy()[rows, columns], kind="stable")
    changes = returns.to_numpy()
    return [
        f"{table.columns[column]} {changes[row, column]:+,.0%} on {label(table.index[row])}"
        for row, column in zip(rows[order], columns[order], strict=True)
    ]


def _breaks(dates: pd.Index) -> list[str]:
    """Stretches without a row for any asset, longer than holidays explain."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 3:
        return []
    days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    long = np.flatnonzero(days > max(1.75 * np.median(days), 15))
    return [f"{label(dates[i])} to {label(dates[i + 1])}" for i in long]
