"""report.html: one file that needs no network, with every figure built here and only chosen by its script."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxport import __version__
from jaxport.analysis.dating import day
from jaxport.analysis.export import replacing
from jaxport.analysis.prose import description, performance, stress_answer, summary
from jaxport.analysis.prose.wording import setting
from jaxport.analysis.tables import RunTables
from jaxport.report import cell_figures, figures, stress_charts, style
from jaxport.report.picker import plans_for_page
from jaxport.report.surface import MOST_LINES, Surface, build_surface

HERE = Path(__file__).parent
SCRIPTS = ("charts.js", "cell.js", "stress.js", "page.js")
MOST_ROWS = 200  # in any table of the page
MOST_REASONS = 20


def write_page(run: RunTables, path: Path) -> None:
    context = _opening(run) | _unproven(run) | (_charts(run) if len(run.periods) else {})
    try:
        # Compiling the template is a third of the work. Jinja keeps the code in a folder private to the user.
        template = _template(jinja2.FileSystemBytecodeCache())
    except (OSError, RuntimeError):
        template = _template(None)
    text = template.render(context)
    # The scripts go in as bytes. Passing 5 MB through the template would take longer than all the rest.
    body, _, end = text.rpartition("</body>")
    with replacing(path) as file:
        file.write(body.encode(errors="replace"))
        for script in (
            (_plotly_js(), *(HERE / "scripts" / name for name in SCRIPTS)) if "data" in context else ()
        ):
            file.writelines([b"<script>", script.read_bytes(), b"</script>\n"])
        file.write(f"</body>{end}".encode())


def _template(cache: jinja2.BytecodeCache | None) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        bytecode_cache=cache,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"thousands": "{:,}".format, "gap": _gap, "setting": setting}
    return environment.get_template("page.html")


def _plotly_js() -> Path:
    package = find_spec("plotly")  # found, but not imported
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The report needs plotly: pip install plotly.")
    return Path(package.origin).parent / "package_data" / "plotly.min.js"


def _gap(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:.2g}"


def _opening(run: RunTables) -> dict[str, Any]:
    info = run.info
    return {
        "style": (HERE / "templates" / "page.css").read_text(),
        "version": __version__,
        "info": info,
        "title": _title(run),
        "headline": description.headline(run),
        "prices_end": description.prices_end(info),
        "data_used": description.data_used(info),
        "partial": summary.partial(run),
        "cell_count": len(run.cells),
        "statuses": summary.status_counts(run.cells),
        "status_words": summary.STATUS_WORDS,
        "checked": summary.check_counts(run.checks),
        "facts": description.what_was_run(run),
        "flagged": description.flagged(run),
        "backtest": _backtest(run) if performance.is_backtest(run) else None,
        "answer": stress_answer.answer(run),
        "stress_count": 0 if run.moves is None else run.moves.shape[1],
        "cautions": performance.cautions(run),
        "planned_wealth": summary.planned_wealth(run),
        "most_rows": MOST_ROWS,
    }


def _title(run: RunTables) -> str:
    start, end = day(run.info.dates.start[0]), day(run.info.dates.end[-1])
    if performance.is_backtest(run):
        return f"Backtest, {start} to {end}" if start and end else "Backtest"
    if run.stresses is not None:
        return f"Stress test of {start}" if start else "Stress test"
    return f"Plan of {start}" if start else "Portfolio plan"


def _backtest(run: RunTables) -> dict[str, Any]:
    """The cells' realised figures beside the benchmarks'."""
    league = performance.league(run)
    return {
        "verdict": performance.verdict(run),
        "luck": " ".join(performance.luck_sentences(run)),
        "league": league,
        "tiles": [dict(zip(league.headings, row, strict=True)) for row in league.rows],
        "tested": int(run.cells["realised_wealth"].count()),
        "notes": performance.league_notes(run),
    }


def _unproven(run: RunTables) -> dict[str, Any]:
    cells, checks = run.cells, run.checks
    rank = np.select(
        [cells["status"] == status for status in ("failed", "limit", "infeasible")], [0, 1, 2], 3
    )
    rows = np.flatnonzero(rank < 3)
    worst = rows[np.lexsort([-cells["gap"].to_numpy(float)[rows], rank[rows]])[:MOST_ROWS]]
    reasons = summary.reasons(cells)
    check_rows = []
    if checks is not None and len(checks):
        doubtful_first = checks.iloc[np.argsort(checks["outcome"] == "agreed", kind="stable")[:MOST_ROWS]]
        described = cells[["cell", "model", "cardinality", "risk_aversion", "policy", *run.info.varied]]
        check_rows = doubtful_first[["cell", "outcome", "message"]].merge(described).to_dict("records")
    return {
        "unproven_count": len(rows),
        "unproven": cells.iloc[worst].to_dict("records") if len(rows) else [],
        "reason_count": len(reasons),
        "reasons": reasons.head(MOST_REASONS).to_dict("records"),
        "checks": check_rows,
    }


def _charts(run: RunTables) -> dict[str, Any]:
    surface = build_surface(run.cells, run.periods, run.info.varied)
    plans, is_backtest = plans_for_page(run, surface), performance.is_backtest(run)
    measures = ["realised_wealth", "terminal_wealth"] if is_backtest else ["terminal_wealth"]
    charts = _across_cells(run, surface, measures)
    cuts = {entry["cut"] for entry in _entries(charts) if isinstance(entry, dict) and "cut" in entry}
    data = {
        "template": style.TEMPLATE,
        "empty": style.EMPTY,
        "surface": {name: style.numbers(surface.values[name]) for name in sorted(cuts)},
        "charts": charts,
        "cell_charts": _of_a_cell(run),
        "plans": plans,
    }
    return {
        "data": data,
        "options": {axis: surface.labels(axis) for axis in surface.axes},
        "selected": _first_shown(run, surface, plans["kept"] if plans else None),
        "measures": {name: figures.TITLES[name] for name in measures},
        "varied": surface.varied,
        "frontier_axis": figures.frontier_axis(surface),
        "thinned": surface.thinned,
        "lines": MOST_LINES if surface.swept["model"] > MOST_LINES else None,
        "has_band": surface.swept["model"] > 1,
        "has_extremes": {"optimistic", "pessimistic"} <= set(surface.axes["model"]),
        "looking_ahead": summary.looking_ahead(run),
        "period_word": description.period_word(run.info),
        "first_period": description.first_period(run.info),
    }


def _first_shown(run: RunTables, surface: Surface, kept: list[list[int]] | None) -> dict[str, int]:
    """The cell that a stress test proposes, or else one in the middle."""
    cell = None if performance.is_backtest(run) else stress_answer.proposed(run)
    return surface.central(kept) | ({} if cell is None else surface.place_of(cell))


def _entries(charts: dict[str, list[style.Figure]]) -> list[Any]:
    traces = (trace for choices in charts.values() for figure in choices for trace in figure["data"])
    return [entry for trace in traces for entry in trace.values()]


def _across_cells(run: RunTables, surface: Surface, measures: list[str]) -> dict[str, list[style.Figure]]:
    """Each chart's figure, or one for each measure. Any that would compare nothing is left out."""
    across, along = (len(surface.axes[axis]) > 1 for axis in ("cardinality", "risk_aversion"))
    charts = {"assets": [figures.assets_held(run, surface.axes["model"])]}
    if across or (surface.swept["model"] > 1 and not along):
        charts["by-cardinality"] = [figures.along(surface, "cardinality", name) for name in measures]
    if along:
        charts["by-risk-aversion"] = [figures.along(surface, "risk_aversion", name) for name in measures]
    if across and along:
        charts["heat-map"] = [figures.heat_map(surface, name) for name in measures]
    if across or along or surface.varied:
        charts["frontier"] = [figures.frontier(surface)]
    for name in ("realised_sharpe", "realised_tracking_error"):
        if (across or along) and name in performance.realised_names(run):
            charts[name] = [figures.heat_map(surface, name)]
    for number, name in enumerate(surface.varied):
        for measure in (*measures, "objective"):
            charts[f"{measure}-{number}"] = [figures.along(surface, name, measure)]
        if "realised_sharpe" in performance.realised_names(run):
            along_it = figures.along(surface, name, "realised_sharpe")
            charts[f"realised_sharpe-{number}"] = [figures.with_levels(along_it, _rivals_sharpe(run))]
    if "max_loss" in surface.varied:
        charts["protection"] = [stress_charts.protection(surface)]
    if len(surface.axes["policy"]) > 1:
        charts["policy-gain"] = [figures.heat_map(surface, "gain")]
    return charts


def _rivals_sharpe(run: RunTables) -> dict[str, float]:
    rivals = performance.rivals(run)
    return {name: rows["realised_sharpe"].iloc[-1] for name, rows in rivals.items() if name != "cash"}


def _of_a_cell(run: RunTables) -> dict[str, style.Figure]:
    charts = {"weights": cell_figures.weights_figure()} | stress_charts.cell_charts(run)
    if len(run.info.period_labels) > 1:
        charts["holdings"] = cell_figures.holdings_figure(pd.DataFrame(), run.info)
        charts["planned-wealth"] = cell_figures.planned_figure(run.info)
    if performance.is_backtest(run):
        charts["wealth"] = cell_figures.realised_figure(run)
        charts["wealth"]["data"][:0] = cell_figures.range_of_cells(run)
        charts["drawdown"] = cell_figures.drawdown_figure(run)
        if performance.years(run):
            charts["years"] = cell_figures.years_figure(run)
    return charts
