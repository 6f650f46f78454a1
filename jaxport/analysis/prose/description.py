"""What was run, in words: the data, the grid, the mandate and the machine."""

from collections import Counter
from pathlib import PurePath

import numpy as np
import pandas as pd

from jaxport.analysis.dating import day
from jaxport.analysis.info import RunInfo
from jaxport.analysis.prose.wording import Facts, counted, percent, setting, span
from jaxport.analysis.tables import RunTables
from jaxport.model.mandate.declarations import COUNTS, SETTINGS
from jaxport.model.mandate.sums import NO_BOUND, MatchedLimit
from jaxport.model.provenance import Provenance

MOST_LIMITS, MOST_NAMES = 12, 4
ESTIMATORS = {
    "ledoit_wolf": "Ledoit-Wolf",
    "shrunk_correlation": "shrunk-correlation",
    "ewma": "exponentially weighted (ewma)",
}
ADJECTIVES = {"day": "daily", "week": "weekly", "month": "monthly", "quarter": "quarterly", "year": "yearly"}
NOT_RECORDED = "The version that wrote this run did not record its files, window or estimator."


# Waiting for the compiler is mentioned from this much on.
NOTICEABLE_SECONDS, NOTICEABLE_SHARE = 0.5, 0.1


def headline(run: RunTables) -> str:
    info = run.info
    periods = counted(len(info.period_labels), "period")
    ends = [day(info.dates.start[0]) or day(info.dates.end[0]), day(info.dates.end[-1])]
    if all(ends):
        periods += f" ({span(*ends)})"
    elif not info.period_labels[-1].isdigit():
        periods += f" ({span(info.period_labels[0], info.period_labels[-1])})"
    return f"{counted(len(run.cells), 'cell')}, {counted(len(info.assets), 'asset')}, {periods}"


def period_word(info: RunInfo) -> str:
    return (info.provenance or {}).get("period") or "period"


def first_period(info: RunInfo) -> str:
    start = day(info.dates.start[0])
    return f"the {period_word(info)} from {start}" if start else "the first period"


def prices_end(info: RunInfo) -> str:
    """The sentence that a plan opens with, since its trades are only as fresh as its data."""
    source = info.provenance
    if not source or source["method"] != "plan" or not source["last_date"]:
        return ""
    what = "prices" if source["prices_date"] else "returns"
    return f"The {what} end on {source['last_date']}. The plan knows nothing later."


def data_used(info: RunInfo) -> Facts:
    if info.provenance is None:
        return [] if info.terms else [("Data", NOT_RECORDED)]
    source = Provenance(**info.provenance)
    dates = f"{source.first_date} to {source.last_date}" if source.first_date and source.last_date else ""
    # A folder's name says little to a reader, and a report is sent to other people.
    files = _some([PurePath(name).name for name in source.files])
    returns = f"{ADJECTIVES[source.row]} returns" if source.row else "rows of returns"
    window = f"all the {returns}"
    if "window" in info.varied:
        window = f"a varied window of {returns}"
    elif source.window:
        window = f"the {'last ' * (source.method == 'plan')}{source.window:,} {returns}"
    if source.method != "plan":
        window += f" before each {period_word(info)}"
    estimator = (
        "varied" if "covariance" in info.varied else ESTIMATORS.get(source.estimator, source.estimator)
    )
    estimate = f"{_means(source, info.varied)} and {estimator} covariances from {window}"
    data: Facts = [("Data", ", from ".join(filter(None, [dates, files])))] if files or dates else []
    return [*data, ("Estimates", estimate)]


def _means(source: Provenance, varied: list[str]) -> str:
    if "mean" in varied:
        return "means as varied,"
    if source.mean == "forecast":
        files = _some([PurePath(name).name for name in source.mean_files])
        return f"your forecasts{f' ({files})' * bool(files)} as means,"
    return "shrunk means" if source.mean == "shrunk" else "means"


def what_was_run(run: RunTables) -> Facts:
    grid: Facts = [("Grid", _grid(run.cells, run.info.varied))] if len(run.cells) else []
    mandate = _mandate(run.info) + _further_rules(run.info)
    return [*grid, *mandate, ("Solved on", _devices(run.info))]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMES:,} more" if len(names) > MOST_NAMES else ""
    return ", ".join(names[:MOST_NAMES]) + more


def _grid(cells: pd.DataFrame, varied: list[str]) -> str:
    parts = []
    for name, column in (("K", "cardinality"), ("theta", "risk_aversion"), *zip(varied, varied, strict=True)):
        values = cells[column].unique()
        if not pd.api.types.is_numeric_dtype(cells[column]):
            parts.append(f"{name} {_some(list(map(str, values)))}")
            continue
        many = f" ({len(values):,} values)" if len(values) > 1 else ""
        parts.append(f"{name} {span(setting(values.min()), setting(values.max()))}{many}")
    models = cells["model"].unique()
    more = f" and {counted(len(models) - 4, 'more model')}" if len(models) > 4 else ""
    policies = sorted(cells["policy"].unique())
    policy = " and ".join(policies) + (" policies" if len(policies) > 1 else " policy")
    return "; ".join([*parts, ", ".join(models[:4]) + more, policy])


def _mandate(info: RunInfo) -> Facts:
    if not info.mandate:
        return []
    said = {name: span(percent(low), percent(high)) for name, (low, high) in info.mandate.items()}
    held = sum(weight != 0 for weight in info.initial_weights)
    start = f"{percent(sum(info.initial_weights))} in {counted(held, 'asset')}" if held else "all in cash"
    said |= dict.fromkeys(info.varied, "as varied")
    if "lending_rate" in info.varied and info.terms and "borrowing_rate" not in info.terms.settings:
        said["borrowing_rate"] = "as varied"
    position, cash = (
        span(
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
    if info.rates_per_year and not {"lending_rate", "borrowing_rate"} & set(info.varied):
        yearly = dict.fromkeys(_yearly(info, name) for name in ("lending_rate", "borrowing_rate"))
        rates += f" ({' and '.join(yearly)} a year)"
    elif info.periods_per_year:
        rates += f" ({info.periods_per_year:.4g} periods a year)"
    drift = "; holdings drift between periods" if info.settings.get("drift") else ""
    return [("Mandate", limits + drift), ("Rates", f"{rates}; trading costs {said['transaction_cost']}")]


def _yearly(info: RunInfo, name: str) -> str:
    periods, ends = info.rates_per_year or 1, np.array(info.mandate[name])
    ends = (
        np.maximum(1 + ends, 0) ** periods - 1 if SETTINGS[name].yearly == "rate" else ends * np.sqrt(periods)
    )
    return span(*map(percent, ends))


def _further_rules(info: RunInfo) -> Facts:
    """The settings that are off by default. The grid's line has the varied ones."""
    said = []
    for name, ends in info.mandate.items():
        is_shown = SETTINGS[name].off is not None or name == "selling_cost"
        if is_shown and name not in (*info.varied, "impact"):
            value = span(*(f"{end:g}" if name in COUNTS else percent(end) for end in ends))
            if SETTINGS[name].yearly:
                value = f"{_yearly(info, name)} a year" if info.rates_per_year else f"{value} per period"
            said.append(f"{name} {value}")
    if (terms := info.terms) is None:
        return []
    for name, form in (("impact", "{:g}".format), ("volume", "{:,.0f}".format), ("max_loss", percent)):
        given = np.ravel(terms.settings.get(name, np.inf))
        if (
            name not in info.varied
            and len(given := given[np.isfinite(given)])
            and (given.any() or name == "max_loss")
        ):
            said.append(f"{name} {span(form(given.min()), form(given.max()))}")
    if terms.relax_turnover:
        said.append("relax_turnover")
    if terms.benchmark is not None:
        said.append(f"risk against a benchmark of {counted(int(terms.benchmark.any(axis=0).sum()), 'asset')}")
    if terms.frozen is not None:
        ever = np.flatnonzero(terms.frozen.any(axis=0))
        when = "" if terms.frozen[:, ever].all() else " at times"
        said.append(f"{_some([str(info.assets[asset]) for asset in ever])} frozen or halted{when}")
    limits = [_limit(limit, info.varied) for limit in terms.limits[:MOST_LIMITS]]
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
            bounds.append(f"{bound} {span(form(values.min()), form(values.max()))}")
    title = (
        f"{limit.name or 'labels'} ({counted(len(limit.labels), 'group')})"
        if limit.labels
        else limit.titles[0]
    )
    return f"{title} {', '.join(bounds) or 'unbounded'}{' against the benchmark' * limit.relative}"


def flagged(run: RunTables) -> Facts:
    facts: Facts = []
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
    if info.compile_seconds >= max(NOTICEABLE_SECONDS, NOTICEABLE_SHARE * info.seconds):
        took += f", {info.compile_seconds:.1f} s of it compiling"
    return (", ".join(names) or "no device") + took + kept
