"""The answer of a stress test in sentences: losses, what avoiding them costs, regret and stability."""

import numpy as np
import pandas as pd

from jaxport.analysis.prose.description import period_word
from jaxport.analysis.prose.performance import is_backtest
from jaxport.analysis.prose.wording import (
    Facts,
    TextTable,
    counted,
    open_axes,
    place,
    setting,
    written,
)
from jaxport.analysis.robustness.stability import is_sampled, stability
from jaxport.analysis.tables import RunTables

MOST_STRESSES, MOST_NAMES = 8, 8  # in the summary
STEADY = 0.9  # the share of draws and resamples that hold an asset which is held steadily


def proposed(run: RunTables) -> pd.Series | None:
    """The cell that a stress test speaks of: the tightest `max_loss` that has a plan, in mid grid."""
    is_plain = ~is_sampled(run)
    if run.stresses is None and run.regrets is None and not run.info.settings.get("resamples"):
        return None
    cells = run.cells[run.cells["objective"].notna() & is_plain]
    if cells.empty:
        return None
    distance = np.zeros(len(cells))
    for axis in {"cardinality", "risk_aversion", *run.info.varied} - {"max_loss"}:
        codes, values = pd.factorize(run.cells[axis], sort=run.cells[axis].dtype.kind in "iuf")
        distance += (codes[run.cells.index.get_indexer(cells.index)] - len(values) // 2) ** 2
    tightness = cells["max_loss"].to_numpy() if "max_loss" in run.info.varied else 0 * distance
    models = np.where(cells["model"] == "nominal", -1, pd.factorize(cells["model"])[0])
    return cells.iloc[np.lexsort([tightness, distance, cells["policy"] != "forward", models])[0]]


def _alike(run: RunTables, cell: pd.Series, but: str) -> pd.DataFrame:
    """The cells with a plan that differ from this one on one axis only."""
    axes = [
        axis for axis in ("model", "policy", "cardinality", "risk_aversion", *run.info.varied) if axis != but
    ]
    is_alike = np.logical_and.reduce([run.cells[axis] == cell[axis] for axis in axes])
    return run.cells[is_alike & run.cells["objective"].notna()]


def _stressed(run: RunTables, cell: pd.Series) -> pd.DataFrame:
    assert run.stresses is not None
    return run.stresses[run.stresses["cell"] == cell["cell"]].set_index("stress")


def _planned_return(run: RunTables, cell: pd.Series) -> float:
    return float(
        run.periods["net_return"][(run.periods["cell"] == cell["cell"]) & (run.periods["period"] == 1)].iloc[
            0
        ]
    )


def _outcome(run: RunTables, change: float, ending: str = "") -> str:
    """As in "lose 12.0% (1,200)". `ending` makes the verb singular."""
    money = f" ({abs(change) * run.info.initial_wealth:,.0f})" if run.info.initial_wealth >= 1000 else ""
    return f"{'lose' if change <= 0 else 'gain'}{ending} {abs(change):.1%}{money}"


def losses(run: RunTables, cell: pd.Series) -> list[str]:
    if run.stresses is None:
        return []
    table, said = _stressed(run, cell), []
    plan, worst = table["return"], table["return"].idxmin()
    named = f"cell {cell['cell']} ({place(cell, open_axes(run.cells, run.info.varied))})"
    who = f"The first portfolio of {named}" if is_backtest(run) else f"The proposed plan, {named},"
    if "hold_return" in table:
        held = table["hold_return"].idxmin()
        where = "their worst stress," if len(table) > 1 else "the stress"
        said.append(f"The present holdings {_outcome(run, table['hold_return'][held])} in {where} {held!r}.")
        is_other = round(plan[worst], 3) < round(plan[held], 3)
        elsewhere = f", and at worst {_outcome(run, plan[worst], 's')}, in {worst!r}" * bool(is_other)
        said.append(f"{who} {_outcome(run, plan[held], 's')} there{elsewhere}.")
    else:
        where = "its worst stress," if len(table) > 1 else "the stress"
        said.append(f"{who} {_outcome(run, plan[worst], 's')} in {where} {worst!r}.")
    return [*said, _cost(run, cell)]


def _cost(run: RunTables, cell: pd.Series) -> str:
    own, word = _planned_return(run, cell), period_word(run.info)
    kept = cell.get("hold_return", np.nan) if any(run.info.initial_weights) else np.nan
    keeping = "" if np.isnan(kept) else f"{kept:z.2%} for keeping the holdings"
    others = _alike(run, cell, "max_loss") if "max_loss" in run.info.varied else run.cells[:0]
    if len(others) > 1:
        loosest = others.iloc[others["max_loss"].argmax()]
        free, worst = _planned_return(run, loosest), _stressed(run, loosest)["return"].min()
        limit = (
            f"a max_loss of {setting(loosest['max_loss'])}"
            if np.isfinite(loosest["max_loss"])
            else "no limit"
        )
        cost = f"costs {free - own:.2%} a {word}" if round(free - own, 4) > 0 else "costs nothing"
        return (
            f"That protection {cost} in planned return: the plan expects {own:z.2%}, against {free:z.2%} "
            f"with {limit}, where it {_outcome(run, worst, 's')} at worst."
        ) + (f" Keeping the holdings is expected to return {kept:z.2%}." if keeping else "")
    advice = "To see what protection costs, vary max_loss."
    if "max_loss" in run.info.varied and run.cells["max_loss"].nunique() > 1:
        advice = "No other value of max_loss has a plan at these settings."
    if not keeping:
        return f"It expects {own:z.2%} a {word}. {advice}"
    cost = f"costs {kept - own:.2%} a {word}" if round(kept - own, 4) > 0 else "costs nothing"
    return f"The change {cost} in planned return: the plan expects {own:z.2%}, against {keeping}. {advice}"


def _points(value: float) -> str:
    points = max(1e4 * value, 0.0)
    return f"{points:,.0f}" if points >= 100 else f"{round(points, 6):.3g}"


def regret(run: RunTables, cell: pd.Series) -> list[str]:
    """The worst regrets of the proposed plan and the robust one, and how near that is to the least."""
    if run.regrets is None or np.isnan(cell["worst_regret"]):
        return []
    cells, said = run.cells, []
    is_robust = (cells["model"] == "robust") & ("regret_bound" in cells)
    alike = _alike(run, cell, "model")
    count = len(alike) - int(is_robust[alike.index].sum())
    if not is_robust[cell.name]:
        said.append(
            f"If another of the {count:,} models is true, the plan of cell {cell['cell']} falls short of "
            f"that model's own by up to {_points(cell['worst_regret'])} basis points of objective. "
            "That is its worst regret."
        )
    for _, robust in alike[is_robust[alike.index]].iterrows():
        worst, bound = robust["worst_regret"], robust["regret_bound"]
        said.append(
            f"The robust plan, cell {robust['cell']}, has a worst regret of {_points(worst)} basis points."
        )
        if robust["status"] == "optimal":
            said.append("It is proven that no portfolio has less.")
        elif np.isfinite(bound):
            said.append(
                f"It is proven that no portfolio has less than {_points(bound)}, so a better plan could "
                f"cut it by {_at_most(robust['gap'])}."
            )
    gaps = cells["gap"][is_robust & (cells["status"] == "limit")].dropna()
    if len(gaps) and not gaps.max() <= alike["gap"][is_robust[alike.index]].max():
        said.append(f"At other settings, a better robust plan could cut it by {_at_most(gaps.max())}.")
    return said


def _at_most(share: float) -> str:
    return f"at most {np.ceil(1000 * share) / 1000:.1%}"


def steadiness(run: RunTables, cell: pd.Series) -> list[str]:
    alike = _alike(run, cell, "model")
    count = int(is_sampled(run)[run.cells.index.get_indexer(alike.index)].sum())
    if count < 2:
        return []
    held = stability(run, alike)["held"].sort_values(ascending=False, kind="stable")
    steady, others = held.index[held >= STEADY], int(held.between(0, STEADY, "neither").sum())
    names = ", ".join(map(str, steady[:MOST_NAMES])) + f" and {len(steady) - MOST_NAMES:,} more" * (
        len(steady) > MOST_NAMES
    )
    kinds = " and ".join(kind for kind in ("draws", "resamples") if run.info.settings.get(kind))
    over = f"Over {count:,} {kinds} at the settings of cell {cell['cell']},"
    if not len(steady):
        return [f"{over} no asset is held by nine plans in ten."]
    rest = f" Less often, they hold {counted(others, 'other asset')}." * bool(others)
    return [f"{over} at least nine plans in ten hold {names}.{rest}"]


def answer(run: RunTables) -> dict[str, str]:
    """By label, those of the three answers that this run gives."""
    if (cell := proposed(run)) is None:
        return {}
    parts = {"Stress": losses(run, cell), "Regret": regret(run, cell), "Stability": steadiness(run, cell)}
    return {label: " ".join(sentences) for label, sentences in parts.items() if sentences}


def stress_facts(run: RunTables) -> Facts:
    """For the summary: the answers, with a table of the worst stresses."""
    facts: Facts = list(answer(run).items())
    if run.stresses is not None and (cell := proposed(run)) is not None:
        table = _stressed(run, cell)
        headings = {
            "hold_return": "Holdings",
            "return": f"Cell {cell['cell']}",
            "active_return": "Less benchmark",
        }
        table = table[[name for name in headings if name in table]]
        table = table.iloc[
            np.argsort(table.iloc[:, :2].min(axis=1).to_numpy(), kind="stable")[:MOST_STRESSES]
        ]
        rows = [[str(name)[:40], *(written(x, "rough") for x in row)] for name, row in table.iterrows()]
        facts.insert(1, ("", TextTable(["Return in stress", *(headings[name] for name in table)], rows)))
    return facts
