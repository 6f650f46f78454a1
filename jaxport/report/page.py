"""report.html: one file that needs no network, with every figure built here and only chosen by its script."""

from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxport import __version__
from jaxport.report import figures, style
from jaxport.report.picker import CELL_FIGURES, FORMATS, plans_for_page
from jaxport.report.surface import MOST_LINES, build_surface
from jaxport.results import summary
from jaxport.results.export import replacing
from jaxport.results.plan import describe
from jaxport.results.tables import RunTables

HERE = Path(__file__).parent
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
        for script in (_plotly_js(), HERE / "page.js") if "data" in context else ():
            file.writelines([b"<script>", script.read_bytes(), b"</script>\n"])
        file.write(f"</body>{end}".encode())


def _template(cache: jinja2.BytecodeCache | None) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        bytecode_cache=cache,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"thousands": "{:,}".format, "gap": _gap}
    return environment.get_template("page.html")


def _plotly_js() -> Path:
    package = find_spec("plotly")  # found, but not imported
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The report needs plotly: pip install plotly.")
    return Path(package.origin).parent / "package_data" / "plotly.min.js"


def _gap(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:.2g}"


def _opening(run: RunTables) -> dict[str, Any]:
    return {
        "style": (HERE / "page.css").read_text(),
        "version": __version__,
        "info": run.info,
        "headline": summary.headline(run),
        "partial": summary.partial(run),
        "cell_count": len(run.cells),
        "statuses": summary.status_counts(run.cells),
        "status_words": summary.STATUS_WORDS,
        "checked": summary.check_counts(run.checks),
        "facts": summary.what_was_run(run),
        "wealths": {
            name: [summary.money(value) for value in run.cells[name].quantile([0, 0.5, 1])]
            for name in figures.WEALTH_TITLES
            if name in run.cells and run.cells[name].notna().any()
        },
        "most_rows": MOST_ROWS,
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
        described = cells[["cell", "model", "cardinality", "risk_aversion", "policy"]]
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
    measures = [name for name in surface.bands if name == "terminal_wealth" or run.cells[name].count()]
    options = {
        "model": surface.axes["model"],
        "policy": surface.axes["policy"],
        "cardinality": surface.axes["cardinality"],
        "risk_aversion": surface.theta_labels,
        "measure": [figures.WEALTH_TITLES[name] for name in measures],
    }

    def chart(build: Callable[..., style.Figure], *depends_on: str) -> dict[str, Any]:
        """The figure for each choice of the controls that it depends on."""
        choices = product(*(range(len(options[control])) for control in depends_on))
        return {"depends_on": depends_on, "figures": {",".join(map(str, at)): build(*at) for at in choices}}

    def wealth_along(axis: str) -> Callable[..., style.Figure]:
        return lambda measure, *at: figures.wealth_along(surface, axis, measures[measure], *at)

    charts = {
        "by-cardinality": chart(wealth_along("cardinality"), "measure", "policy", "risk_aversion"),
        "by-risk-aversion": chart(wealth_along("risk_aversion"), "measure", "policy", "cardinality"),
        "heat-map": chart(
            lambda m, *at: figures.heat_map(surface, measures[m], *at), "measure", "model", "policy"
        ),
        "frontier": chart(lambda *at: figures.frontier(surface, *at), "model", "policy"),
        "assets": chart(lambda: figures.assets_held(run, surface.axes["model"])),
    }
    if len(options["policy"]) > 1:
        charts["policy-gain"] = chart(lambda model: figures.policy_gain(surface, model), "model")
    plans = plans_for_page(run, surface)
    return {
        "data": {"template": style.TEMPLATE, "charts": charts, "plans": plans},
        "options": options,
        "selected": dict(zip(options, (*surface.central(), 0), strict=True)),
        "thinned": surface.thinned,
        "variant": surface.variant,
        "lines": MOST_LINES if surface.swept["model"] > MOST_LINES else None,
        "has_band": surface.swept["model"] > 1,
        "has_extremes": {"optimistic", "pessimistic"} <= set(options["model"]),
        "looking_ahead": summary.looking_ahead(run),
        "backtest": _backtest(run),
    }


def _backtest(run: RunTables) -> dict[str, Any]:
    """The cells' realised figures beside the benchmarks'."""
    if run.benchmarks is None or run.benchmarks.empty:
        return {}
    columns = {name: about for name, about in CELL_FIGURES.items() if name.startswith("realised")}
    tested = run.cells.loc[run.cells["realised_wealth"].notna(), ["cell", *columns]].set_index("cell")
    rows: dict[str, pd.Series] = {}
    if len(tested) > 1:
        rows["Median over cells"] = tested.median()
    for label, cell in _extremes(tested["realised_wealth"]).items():
        row = run.cells[run.cells["cell"] == cell].iloc[0]
        rows[f"{label}: {describe(row, run.info.varied)}"] = tested.loc[cell]
    for name, periods in run.benchmarks.groupby("benchmark", sort=False):
        turnover = periods.loc[periods["realised_wealth"].shift(fill_value=1) > 0, "realised_turnover"].mean()
        rows[str(name).capitalize()] = pd.Series({**periods.iloc[-1], "realised_turnover": turnover})
    return {
        "headings": [label for label, _ in columns.values()],
        "rows": {
            label: [
                "–" if pd.isna(row[name]) else FORMATS[kind](row[name]) for name, (_, kind) in columns.items()
            ]
            for label, row in rows.items()
        },
        "notes": summary.backtest_notes(run.cells),
    }


def _extremes(wealth: pd.Series) -> dict[str, int]:
    if len(wealth) > 1:
        return {"Best cell": wealth.idxmax(), "Worst cell": wealth.idxmin()}
    return {"The cell": wealth.index[0]} if len(wealth) else {}
