"""What happened in a backtest: the cells' realised figures beside the benchmarks'."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.analysis.luck import FEWEST_PERIODS, Luck, luck
from jaxport.analysis.prose.wording import Facts, TextTable, counted, money, open_axes, place, spread, written
from jaxport.analysis.tables import RunTables
from jaxport.errors import InputError

OVERSTATES = "The best of many backtested cells overstates what to expect, since it is chosen with hindsight."
NO_BACKTEST = "Horizon cells have no realised wealth: they use later periods' estimates, which is hindsight."
REALISED = {
    "realised_wealth": ("Wealth", "wealth"),
    "realised_annual_return": ("Return", "rough"),
    "realised_annual_volatility": ("Volatility", "rough"),
    "realised_sharpe": ("Sharpe", "ratio"),
    "realised_max_drawdown": ("Drawdown", "rough"),
    "realised_tracking_error": ("Tracking error", "rough"),
    "realised_turnover": ("Turnover", "rough"),
}
RIVALS = {"equal weight": "equal weight", "benchmark": "the benchmark", "cash": "cash"}  # in order of showing
WHOLE_YEAR = pd.Timedelta(days=355)  # a year of weekly periods can be this short
SIGNIFICANT = 0.05
MOST_FOR_LUCK = 5_000_000  # cells times periods; more would keep the summary waiting
MOST_ROWS, MOST_COLUMNS = 12, 11  # of the summary's tables


class Year(NamedTuple):
    label: str
    last_period: int


def is_backtest(run: RunTables) -> bool:
    return "realised_wealth" in run.cells and bool(run.cells["realised_wealth"].notna().any())


def rivals(run: RunTables) -> dict[str, pd.DataFrame]:
    """The rows of each benchmark."""
    table = run.benchmarks
    if table is None or table.empty:
        return {}
    return {name: rows for name in RIVALS if len(rows := table[table["benchmark"] == name])}


def verdict(run: RunTables) -> str:
    wealth = run.cells["realised_wealth"].dropna()
    ends = {RIVALS[name]: rows["realised_wealth"].iloc[-1] for name, rows in rivals(run).items()}
    ends.pop("cash", None)
    who = "The median cell" if len(wealth) > 1 else "The plan"
    start = run.info.initial_wealth
    words = f"{who} turned {f'{start:g}' if start < 1000 else money(start)} into {money(wealth.median())}"
    if ends:
        words += ", against " + " and ".join(f"{money(end)} for {name}" for name, end in ends.items())
    if ends and len(wealth) > 1:
        # A cell that holds just what a benchmark does may differ from it by rounding.
        beat = (f"{(wealth > end * (1 + 1e-9)).sum():,} beat {name}" for name, end in ends.items())
        words += f". Of {counted(len(wealth), 'cell')}, {' and '.join(beat)}"
    return f"{words}."


def luck_sentences(run: RunTables) -> list[str]:
    """Whether the winner can be told from luck, and what picking the best so far would have earned."""
    if not is_backtest(run) or not rivals(run):
        return []
    count = len(run.info.period_labels)
    if count < FEWEST_PERIODS:
        return [
            f"There are too few periods to tell skill from luck: {count}, where it takes {FEWEST_PERIODS}."
        ]
    if len(run.periods) > MOST_FOR_LUCK:
        return ["To tell the best of this many cells from luck, call result.luck()."]
    try:
        found = luck(run)
    except InputError:  # no cell has a Sharpe ratio
        return []
    return [_winner(found), *([_picking(run, found)] if found.cells > 1 else [])]


def _winner(found: Luck) -> str:
    is_many = found.cells > 1
    who = (
        f"Cell {found.cell} has the best Sharpe ratio of {found.cells:,} cells, and"
        if is_many
        else "The plan"
    )
    lead, of = written(abs(found.lead), "ratio"), "" if is_many else " in Sharpe ratio"
    if found.lead <= 0:
        return f"{who} trails {found.against} by {lead}{of}, so there is no lead to tell from luck."
    often = "under 1%" if found.p_value < 0.01 else f"{found.p_value:.0%}"
    reading = "is unlikely to be luck" if found.p_value < SIGNIFICANT else "cannot be told from luck"
    return (
        f"{who} leads {found.against} by {lead}{of}. That {reading}: chance alone gives "
        f"{'the best of these cells ' if is_many else ''}such a lead {often} of the time."
    )


def _picking(run: RunTables, found: Luck) -> str:
    picked, per_year = found.picked, run.info.periods_per_year
    if not per_year:
        return "Picking the best cell once a year cannot be tried without periods_per_year."
    if picked.empty:
        return "There are too few periods to try picking the best so far, which starts after two years."
    rival = rivals(run)[found.against].iloc[-len(picked) :]
    own, other = (
        written((1 + rows["realised_return"]).clip(0).prod() ** (per_year / len(picked)) - 1, "rough")
        for rows in (picked, rival)
    )
    return (
        f"Picking the cell with the best Sharpe ratio so far, once a year from the third year on, "
        f"would have earned {own} a year, against {other} for {found.against}."
    )


def cautions(run: RunTables) -> list[str]:
    if "realised_wealth" not in run.cells:
        return []
    applies = {
        OVERSTATES: run.cells["realised_wealth"].count() > 1,
        NO_BACKTEST: (run.cells["policy"] == "horizon").any(),
    }
    return [note for note, true in applies.items() if true]


def realised_names(run: RunTables) -> list[str]:
    """The columns of REALISED that this run has figures for."""
    return [name for name in REALISED if name in run.cells and run.cells[name].notna().any()]


def extremes(run: RunTables) -> dict[str, pd.Series]:
    """The cells that ended with the most and the least, unless all ended alike."""
    wealth = run.cells["realised_wealth"].reset_index(drop=True)
    rows = {"Best": wealth.idxmax(), "Worst": wealth.idxmin()} if wealth.min() < wealth.max() else {}
    return {label: run.cells.iloc[row] for label, row in rows.items()}


def league_notes(run: RunTables) -> str:
    yearly = (
        ", volatility and tracking error" if "realised_tracking_error" in run.cells else " and volatility"
    )
    units = (
        f"Return{yearly} are by the year, and turnover by the period." if run.info.periods_per_year else ""
    )
    axes = open_axes(run.cells, run.info.varied)
    named = [
        f"{label} by wealth is cell {row['cell']} ({place(row, axes)})."
        for label, row in extremes(run).items()
    ]
    return " ".join([units, *named, *cautions(run)]).strip()


def _middle(run: RunTables) -> str:
    return "Median" if run.cells["realised_wealth"].count() > 1 else "The plan"


def league(run: RunTables) -> TextTable:
    names = realised_names(run)
    rows = {_middle(run): {name: run.cells[name].median() for name in names}, **extremes(run)}
    for name, periods in rivals(run).items():
        turnover = periods.loc[periods["realised_wealth"].shift(fill_value=1) > 0, "realised_turnover"].mean()
        rows[name.capitalize()] = {**periods.iloc[-1], "realised_turnover": turnover}
    return TextTable(
        ["", *(REALISED[name][0] for name in names)],
        [
            [label, *(written(row.get(name), REALISED[name][1]) for name in names)]
            for label, row in rows.items()
        ],
    )


def years(run: RunTables) -> list[Year]:
    """A period belongs to the year in which it ends. With no dates there are no years."""
    start, end = run.info.dates
    if end.hasnans or not end.is_monotonic_increasing:
        return []
    last = np.flatnonzero(np.diff(end.year, append=-1))
    return [
        Year(f"{end[stop].year}{'' if end[stop] - start[first] >= WHOLE_YEAR else ' (part)'}", int(stop) + 1)
        for first, stop in zip([0, *last[:-1] + 1], last, strict=True)
    ]


def yearly_returns(run: RunTables, periods: pd.DataFrame) -> np.ndarray:
    """(plans, years), from whole plans' rows of periods or of benchmarks. NaN once an account is lost."""
    lasts = [year.last_period - 1 for year in years(run)]
    ends = periods["realised_wealth"].to_numpy().reshape(-1, len(run.info.period_labels))[:, lasts]
    starts = np.insert(ends, 0, run.info.initial_wealth, axis=1)[:, :-1]
    return ends / np.where(starts > 0, starts, np.nan) - 1


def _by_year(run: RunTables) -> Facts:
    if not (labels := [year.label for year in years(run)]):
        return []
    columns = {_middle(run): pd.DataFrame(yearly_returns(run, run.periods)).median().to_numpy()}
    columns |= {name.capitalize(): yearly_returns(run, rows)[0] for name, rows in rivals(run).items()}
    rows = [
        [label, *(written(each[at], "rough") for each in columns.values())] for at, label in enumerate(labels)
    ]
    return [("By year", TextTable(["Return", *columns], rows))]


def _by_grid(run: RunTables) -> Facts:
    name = "realised_sharpe" if "realised_sharpe" in realised_names(run) else "realised_wealth"
    groups = run.cells.groupby(["cardinality", "risk_aversion"])[name]
    whole = groups.median().unstack()
    if whole.size == 1:
        return []
    title, kind = REALISED[name]
    columns = MOST_COLUMNS if name == "realised_sharpe" else MOST_COLUMNS // 2
    table = whole.iloc[spread(len(whole), MOST_ROWS), spread(whole.shape[1], columns)]
    rows = [[f"K = {size}", *(written(value, kind) for value in row)] for size, row in table.iterrows()]
    notes = {
        "Each is the median over the other axes.": groups.count().max() > 1,
        "Only some values of K and theta are shown.": table.size < whole.size,
    }
    note = " ".join(text for text, applies in notes.items() if applies)
    return [(title, TextTable(["theta", *(f"{theta:.4g}" for theta in table)], rows)), ("", note)]


def what_happened(run: RunTables) -> Facts:
    first: Facts = [("Realised", verdict(run)), ("", league(run)), ("", league_notes(run))]
    if sentences := luck_sentences(run):
        first.append(("Luck", " ".join(sentences)))
    return first + _by_grid(run) + _by_year(run)
