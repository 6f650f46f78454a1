"""A result in words. The terminal, the notebook and the report all show these same sentences."""

import textwrap
from collections import Counter

import numpy as np
import pandas as pd

from jaxport.model.ranges import COUNTS, OFF
from jaxport.model.sums import NO_BOUND, MatchedLimit
from jaxport.results.info import RunInfo
from jaxport.results.tables import RunTables

STATUS_WORDS = {
    "optimal": "proven optimal",
    "limit": "at a limit",
    "infeasible": "infeasible",
    "failed": "failed",
}
OVERSTATES = "The best of many backtested cells overstates what to expect, since it is chosen with hindsight."
NO_BACKTEST = "Horizon cells have no realised wealth: they use later periods' estimates, which is hindsight."
MOST_LINES, MOST_NOTICES = 3, 12  # of reasons or checks, and of notices; the report has the rest
WIDTH, LABEL_WIDTH = 100, 13

Facts = list[tuple[str, str]]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(value: float) -> str:
    return f"{100 * value + 0.0:.4g}%" if abs(value) < 10 else f"{value:,.0%}"


def money(value: float) -> str:
    return f"{value:,.4f}" if abs(value) < 1000 else f"{value:,.0f}"


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def headline(run: RunTables) -> str:
    info = run.info
    periods = counted(len(info.period_labels), "period")
    if not info.period_labels[-1].isdigit():
        periods += f" ({_span(info.period_labels[0], info.period_labels[-1])})"
    return f"{counted(len(run.cells), 'cell')}, {counted(len(info.assets), 'asset')}, {periods}"


def partial(run: RunTables) -> str:
    if run.info.complete:
        return ""
    have, wanted = len(run.cells), run.info.cells_requested
    return f"This run is partial, with {have:,} of {wanted:,} cells. The same sweep again will finish it."


def status_counts(cells: pd.DataFrame) -> dict[str, int]:
    counts = cells["status"].value_counts()
    return {status: int(counts[status]) for status in STATUS_WORDS if counts.get(status, 0)}


def check_counts(checks: pd.DataFrame | None) -> Counter[str]:
    return Counter(checks["outcome"] if checks is not None and len(checks) else ())


def reasons(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells that are not proven, gathered by status and message: the worst first, then the commonest."""
    open_cells = cells.loc[cells["status"] != "optimal", ["status", "message", "gap"]]
    if open_cells.empty:
        return open_cells
    table = open_cells.groupby(["status", "message"], observed=True)["gap"].agg(cells="size", gap="max")
    table = table.reset_index()
    rank = table["status"].astype(str).map({"failed": 0, "limit": 1, "infeasible": 2}).to_numpy(int)
    return table.iloc[np.lexsort([-table["cells"].to_numpy(), rank])]


def what_was_run(run: RunTables) -> Facts:
    facts = [("Grid", _grid(run.cells, run.info.varied))] if len(run.cells) else []
    return (
        facts
        + _mandate(run.info)
        + _further_rules(run.info)
        + _flagged(run)
        + [("Solved on", _devices(run.info))]
    )


def _grid(cells: pd.DataFrame, varied: list[str]) -> str:
    parts = []
    for name, column in (("K", "cardinality"), ("theta", "risk_aversion"), *zip(varied, varied, strict=True)):
        values = cells[column].unique()
        many = f" ({len(values):,} values)" if len(values) > 1 else ""
        parts.append(f"{name} {_span(f'{values.min():g}', f'{values.max():g}')}{many}")
    models = cells["model"].unique()
    more = f" and {counted(len(models) - 4, 'more model')}" if len(models) > 4 else ""
    policies = sorted(cells["policy"].unique())
    policy = " and ".join(policies) + (" policies" if len(policies) > 1 else " policy")
    return "; ".join([*parts, ", ".join(models[:4]) + more, policy])


def _mandate(info: RunInfo) -> Facts:
    if not info.mandate:
        return []
    said = {name: _span(percent(low), percent(high)) for name, (low, high) in info.mandate.items()}
    held = sum(weight != 0 for weight in info.initial_weights)
    start = f"{percent(sum(info.initial_weights))} in {counted(held, 'asset')}" if held else "all in cash"
    said |= dict.fromkeys(info.varied, "as varied")
    if "lending_rate" in info.varied and info.terms and "borrowing_rate" not in info.terms.settings:
        said["borrowing_rate"] = "as varied"
    position, cash = (
        _span(
            *(
                "(varied)" if name in info.varied else percent(info.mandate[name][end])
                for end, name in enumerate((f"min_{kind}", f"max_{kind}"))
            )
        )
        for kind in ("position", "cash")
    )
    varies = any(" to " in said[name] for name in ("min_position", "max_position", "min_cash", "max_cash"))
    limits = f"positions {position}, cash {cash}{' at their widest' if varies else ''}"
    limits += f"; starts with wealth {info.initial_wealth:,.12g}, {start}"
    rates = f"lending {said['lending_rate']} and borrowing {said['borrowing_rate']} per period"
    if info.periods_per_year:
        rates += f" ({info.periods_per_year:.4g} periods a year)"
    drift = "; holdings drift between periods" if info.settings.get("drift") else ""
    return [("Mandate", limits + drift), ("Rates", f"{rates}; trading costs {said['transaction_cost']}")]


def _further_rules(info: RunInfo) -> Facts:
    """The settings that are off by default, in units of one period. The grid's line has the varied ones."""
    said = []
    for name, ends in info.mandate.items():
        if (name in OFF or name == "selling_cost") and name not in info.varied:
            said.append(f"{name} {_span(*(f'{end:g}' if name in COUNTS else percent(end) for end in ends))}")
    if (terms := info.terms) is None:
        return []
    if terms.relax_turnover:
        said.append("relax_turnover")
    if terms.benchmark is not None:
        said.append(f"risk against a benchmark of {counted(int(terms.benchmark.any(axis=0).sum()), 'asset')}")
    if terms.frozen is not None:
        said.append(f"{counted(int(terms.frozen.any(axis=0).sum()), 'asset')} frozen or halted")
    limits = [_limit(limit, info.varied) for limit in terms.limits[:MOST_NOTICES]]
    if len(terms.limits) > len(limits):
        limits.append(f"and {len(terms.limits) - len(limits):,} more")
    return [(label, "; ".join(parts)) for label, parts in (("Rules", said), ("Limits", limits)) if parts]


def _limit(limit: MatchedLimit, varied: list[str]) -> str:
    bounds = []
    for bound in NO_BOUND:
        values = limit.bound(bound, {})
        values = values[np.isfinite(values)]
        form = percent if limit.is_group and bound not in COUNTS else "{:g}".format
        if f"{limit.name}.{bound}" in varied:
            bounds.append(f"{bound} as varied")
        elif len(values):
            bounds.append(f"{bound} {_span(form(values.min()), form(values.max()))}")
    title = (
        f"{limit.name or 'labels'} ({counted(len(limit.labels), 'group')})"
        if limit.labels
        else limit.titles[0]
    )
    return f"{title} {', '.join(bounds) or 'unbounded'}{' against the benchmark' * limit.relative}"


def _flagged(run: RunTables) -> Facts:
    facts = []
    for column, label, what in (
        ("relaxed_turnover", "Relaxed", "max_turnover could not be kept, and rose,"),
        ("widened_limit", "Widened", "frozen holdings widened a limit"),
    ):
        if column in run.periods and len(cells := run.periods["cell"][run.periods[column].to_numpy(bool)]):
            where = f"{counted(len(cells), 'period')} of {counted(cells.nunique(), 'cell')}"
            facts.append((label, f"{what} in {where} (see {column} in the periods table)"))
    return facts


def _devices(info: RunInfo) -> str:
    used = Counter(info.devices)
    names = [
        name if len(info.devices) == 1 else f"{name} ({counted(n, 'worker')})" for name, n in used.items()
    ]
    kept = f"; {counted(info.cells_reused, 'cell')} kept from an earlier run" if info.cells_reused else ""
    took = f", in {info.seconds:,.1f} s" if info.seconds else ""  # an interrupted run was never timed
    return (", ".join(names) or "no device") + took + kept


def looking_ahead(run: RunTables) -> str:
    """What the horizon policy gains over the forward policy; empty unless both were run."""
    cells, keys = run.cells, ["model", "cardinality", "risk_aversion", *run.info.varied]
    is_horizon = (cells["policy"] == "horizon").to_numpy()
    if is_horizon.all() or not is_horizon.any():
        return ""
    table = cells[[*keys, "objective"]]
    pairs = table[~is_horizon].merge(table[is_horizon], on=keys)
    forward, horizon = pairs["objective_x"].to_numpy(), pairs["objective_y"].to_numpy()
    gain = horizon - forward
    compared = counted(int(np.isfinite(gain).sum()), "pair")
    # Within the gap, or within rounding where the objective is 0, the two are a tie.
    better = gain > np.maximum(run.info.settings.get("gap", 0.0) * np.abs(forward), 1e-14)
    caveat = " Some of these cells are not proven." if (cells["status"] == "limit").any() else ""
    if np.isnan(gain).all():
        return ""
    if not better.any():
        return f"Horizon is no better than forward in the {compared} of cells with a portfolio.{caveat}"
    words = f"Horizon beats forward in {better.sum():,} of {compared} of cells, "
    words += f"by up to {gain[better].max():.3g} in objective"
    if forward[better].all():
        words += f" and up to {100 * (gain[better] / np.abs(forward[better])).max():.2g}% of it"
    return f"{words}; the mean gain is {np.nanmean(gain):.3g}.{caveat}"


def _outcome(run: RunTables) -> Facts:
    counts = status_counts(run.cells)
    facts = [("Cells", ", ".join(f"{n:,} {STATUS_WORDS[status]}" for status, n in counts.items()) or "none")]
    unproven = reasons(run.cells)
    for status in unproven["status"].unique():
        same_status = unproven[unproven["status"] == status]
        for row in same_status.head(MOST_LINES).itertuples():
            gap = f", gap up to {row.gap:.2g}" if row.status == "limit" else ""
            facts.append(("", f"{row.cells:,} {STATUS_WORDS[row.status]}{gap}: {row.message}"))
        if len(same_status) > MOST_LINES:
            facts.append(("", f"and {same_status['cells'].iloc[MOST_LINES:].sum():,} more for other reasons"))

    checked = check_counts(run.checks)
    if run.checks is None or not checked:
        return [*facts, ("Checks", "no cell was solved again with SCIP (see verify)")]
    outcomes = ", ".join(f"{n:,} {outcome}" for outcome, n in sorted(checked.items()))
    facts.append(("Checks", f"{counted(checked.total(), 'cell')} solved again with SCIP: {outcomes}"))
    doubtful = run.checks[run.checks["outcome"] != "agreed"].sort_values("outcome").head(MOST_LINES)
    return facts + [("", f"cell {row.cell} {row.outcome}: {row.message}") for row in doubtful.itertuples()]


def _wealth(run: RunTables) -> Facts:
    facts = []
    for label, column in (("Planned", "terminal_wealth"), ("Realised", "realised_wealth")):
        wealth = run.cells.get(column)
        if wealth is not None and wealth.notna().any():
            span = _span(money(wealth.min()), money(wealth.max()))
            median = f", median {money(wealth.median())}" if " " in span else ""
            facts.append((label, f"terminal wealth {span}{median}"))
    if run.benchmarks is None or "realised_wealth" not in run.cells:
        return facts
    if tested := run.cells["realised_wealth"].count():
        ends = run.benchmarks.drop_duplicates("benchmark", keep="last").itertuples()
        against = " and ".join(f"{money(end.realised_wealth)} for {end.benchmark}" for end in ends)
        facts.append(("", f"against {against}"))
    return facts + [("" if tested else "Realised", note) for note in backtest_notes(run.cells)]


def backtest_notes(cells: pd.DataFrame) -> list[str]:
    applies = {
        OVERSTATES: cells["realised_wealth"].count() > 1,
        NO_BACKTEST: (cells["policy"] == "horizon").any(),
    }
    return [note for note, true in applies.items() if true]


def facts_of(run: RunTables) -> Facts:
    """Labelled lines. One with no label carries on from the line before."""
    notices = run.info.notices[:MOST_NOTICES]
    if len(run.info.notices) > len(notices):
        notices.append(f"{len(run.info.notices) - len(notices):,} more are in the report.")
    facts = [("Partial", partial(run)), *what_was_run(run), *_outcome(run), *_wealth(run)]
    facts += [("Look-ahead", looking_ahead(run)), *(("Notice", notice) for notice in notices)]
    return [(label, text) for label, text in facts if text]


def as_text(run: RunTables) -> str:
    lines = [headline(run), ""]
    for label, text in facts_of(run):
        # A ticker could hold the control codes that a terminal obeys.
        plain = "".join(letter if letter.isprintable() else " " for letter in text)
        first, rest = label.ljust(LABEL_WIDTH), " " * LABEL_WIDTH
        lines += textwrap.wrap(
            plain, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
        )
    return "\n".join(lines)
