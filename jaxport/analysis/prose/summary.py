"""A result in words. The terminal, the notebook and the report all show these same sentences."""

import html
import textwrap
from collections import Counter

import numpy as np
import pandas as pd

from jaxport.analysis.prose import description, performance
from jaxport.analysis.prose.hold_comparison import first_periods
from jaxport.analysis.prose.stress_answer import stress_facts
from jaxport.analysis.prose.wording import MISSING, Facts, TextTable, counted, money, span
from jaxport.analysis.tables import RunTables

STATUS_WORDS = {
    "optimal": "proven optimal",
    "limit": "at a limit",
    "infeasible": "infeasible",
    "failed": "failed",
}
MOST_LINES, MOST_NOTICES = 3, 10  # of reasons or checks, and of notices; the report has the rest
WIDTH, LABEL_WIDTH = 100, 13
NOTICE_LETTERS = 3 * (WIDTH - LABEL_WIDTH)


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
    table = table.reset_index().astype({"status": str, "message": str})
    # In a long backtest, one cause stops each cell's search in another period.
    general = table["message"].str.replace(r"period \d+", "some period", regex=True)
    merged = (table["status"] == "limit") & general.duplicated(keep=False)
    table["message"] = table["message"].mask(merged, general)
    table = table.groupby(["status", "message"], as_index=False).agg({"cells": "sum", "gap": "max"})
    rank = table["status"].map({"failed": 0, "limit": 1, "infeasible": 2}).to_numpy(int)
    return table.iloc[np.lexsort([-table["cells"].to_numpy(), rank])]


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
    facts: Facts = [
        ("Cells", ", ".join(f"{n:,} {STATUS_WORDS[status]}" for status, n in counts.items()) or "none")
    ]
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


def planned_wealth(run: RunTables) -> str:
    wealth = run.cells["terminal_wealth"].dropna()
    if wealth.empty:
        return ""
    ends = span(money(wealth.min()), money(wealth.max()))
    median = f", median {money(wealth.median())}" if " " in ends else ""
    return f"terminal wealth {ends}{median}"


def _shortened(notice: str) -> str:
    return (
        notice
        if len(notice) <= NOTICE_LETTERS
        else f"{notice[: NOTICE_LETTERS - 30]}... (more in the report)"
    )


def _notices(notices: list[str]) -> Facts:
    # How a holdings file was read matters less than what was left out, frozen or assumed.
    ranked = sorted(notices, key=lambda notice: notice.startswith(("initial_weights: ", "benchmark: ")))
    shown = [_shortened(notice) for notice in ranked[:MOST_NOTICES]]
    if len(notices) > len(shown):
        shown.append(f"{len(notices) - len(shown):,} more are in the report.")
    return [("Notice", notice) for notice in shown]


def facts_of(run: RunTables) -> Facts:
    """A backtest opens with what happened, and a plan with its stress test or what it would do."""
    facts: Facts = [("Partial", partial(run)), ("Prices", description.prices_end(run.info))]
    if performance.is_backtest(run):
        facts += performance.what_happened(run) + stress_facts(run)
        facts.append(("Planned", f"{planned_wealth(run)}, had the estimates come true"))
        facts += first_periods(run) if any(run.info.initial_weights) else []
    else:
        facts += [*stress_facts(run), *first_periods(run), ("Planned", planned_wealth(run))]
        facts += [("Realised", note) for note in performance.cautions(run)]
    facts += [("Look-ahead", looking_ahead(run)), *_outcome(run), *description.flagged(run)]
    facts += description.data_used(run.info) + description.what_was_run(run) + _notices(run.info.notices)
    return [(label, entry) for label, entry in facts if entry]


def as_text(run: RunTables) -> str:
    return lay_out(description.headline(run), facts_of(run))


def lay_out(heading: str, facts: Facts) -> str:
    lines = [_printable(heading), ""]
    for label, entry in facts:
        first, rest = label.ljust(LABEL_WIDTH), " " * LABEL_WIDTH
        if isinstance(entry, TextTable):
            top, *rows = _aligned(entry)
            lines += [*[""] * bool(lines[-1]), first + top, *(rest + row for row in rows), ""]
        else:
            lines += textwrap.wrap(
                _printable(entry), WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
            )
    return "\n".join(lines)


def _printable(text: str) -> str:
    """A ticker could hold the control codes that a terminal obeys."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _aligned(table: TextTable) -> list[str]:
    rows = [
        ["-" if text == MISSING else _printable(text) for text in row]
        for row in (table.headings, *table.rows)
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, figures, widths)]) for name, *figures in rows]


def as_html(run: RunTables) -> str:
    """For a notebook."""

    def shown(entry: str | TextTable) -> str:
        if isinstance(entry, TextTable):
            return pd.DataFrame(entry.rows, columns=entry.headings).to_html(index=False, border=0)
        return html.escape(entry)

    row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    rows = "".join(row.format(label, shown(entry)) for label, entry in facts_of(run))
    return f"<b>{html.escape(description.headline(run))}</b><table>{rows}</table>"
