"""From a config's [data] and [estimate] tables to a Market."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxport.cli.forecast_files import forecasts_in
from jaxport.errors import InputError, suggestion
from jaxport.estimation import markets
from jaxport.estimation.axes import read_axes
from jaxport.estimation.method import ONLY_FOR
from jaxport.estimation.returns import compound, to_returns
from jaxport.home import expand_home
from jaxport.model.market.estimators import MEANS
from jaxport.model.market.market import Market
from jaxport.progress import report
from jaxport.reading.frames import notices_of, rows_between, select_assets
from jaxport.reading.options import READ_KEYS, read_options
from jaxport.reading.prices.prices import read_prices, read_returns
from jaxport.reading.prices.ready_made import read_covariance, read_mean, read_orlib

SOURCES = ("prices", "returns", "orlib", "mean")
DATA_KEYS = (*SOURCES, "covariance", "assets", "period", "start", "end", *READ_KEYS)
ESTIMATE_KEYS = ("method", "periods", "start", "window", *markets.METHOD_KEYS)
METHODS = {"plan": markets.estimate, "walk_forward": markets.walk_forward}
_READY_MADE_KEYS = (
    "method",
    "periods",
    "mean_error",
    "covariance_error",
    "covariance_scale",
    "periods_per_year",
    "repair",
)


def market_from_config(data: Mapping[str, Any], estimate: Mapping[str, Any], folder: Path) -> Market:
    """Paths in `data` are relative to `folder`."""
    for name, table, known in (("data", data, DATA_KEYS), ("estimate", estimate, ESTIMATE_KEYS)):
        for key in table:
            if key not in known:
                raise InputError(f"Unknown key {key!r} in [{name}].{suggestion(key, known)}")
    given = [source for source in SOURCES if source in data]
    if len(given) != 1 or ("mean" in data) != ("covariance" in data):
        raise InputError(
            "[data] needs exactly one of `prices`, `returns`, `orlib`, or the files `mean` and `covariance` "
            "together. The covariance estimator is chosen in [estimate]."
        )
    source = given[0]
    keywords = {
        key: _error(key, value) if key.endswith("_error") else value for key, value in estimate.items()
    }
    method = keywords.pop("method", "plan")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f'method must be "plan" or "walk_forward", not {method!r}.{suggestion(method, METHODS)}'
        )
    if source in ("orlib", "mean"):
        return _ready_made(source, data, method, keywords, folder)

    if "mean" in keywords:
        keywords["mean"] = _mean(keywords["mean"], folder)
    options = {key: data[key] for key in READ_KEYS if key in data}
    paths = config_paths(source, data[source], folder)
    period, start, end = data.get("period"), data.get("start"), data.get("end")
    if source == "prices":
        returns = to_returns(read_prices(paths, **options), period, start=start, end=end)
    else:
        returns = read_returns(paths, **options)
        notices = notices_of(returns)
        returns = returns[rows_between(returns.index, start, end)]
        returns.attrs["notices"] = notices
        returns = returns if period is None else compound(returns, period)
    report("estimating")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", markets.SingularCovarianceWarning)  # it is also a notice
        return METHODS[method](returns, **keywords)


def with_varied_estimate(
    estimate: Mapping[str, Any], vary: Mapping[str, Any], folder: Path
) -> tuple[dict[str, Any], dict[str, Any]]:
    """[estimate] as the first of the varied estimates, and `vary` with its forecasts read."""
    estimate, vary = dict(estimate), dict(vary)
    if "mean" in vary:
        vary["mean"] = _named_means(vary["mean"], folder)
    axes = read_axes({name: vary[name] for name in ("window", "covariance") if name in vary})
    estimate |= {name: next(iter(axis.values())) for name, axis in axes.items()}
    estimators = axes.get("covariance", {})
    wanted = [name for name, user in ONLY_FOR.items() if name in estimate and user in estimators]
    if wanted:
        estimate["covariance"] = ONLY_FOR[wanted[0]]
    for name in ONLY_FOR if estimators else ():
        if name in estimate and name not in wanted[:1]:  # a market takes only its own estimator's setting
            value = estimate.pop(name)
            vary = {**vary, name: vary.get(name, [value])} if name in wanted else vary
    return estimate, vary


def _named_means(given: object, folder: Path) -> dict[str, object]:
    """A table names its entries. In a list, a file goes by its name, or by its path if two share one."""
    if isinstance(given, Mapping) and "file" not in given:
        return {
            name: _mean(each, folder) if isinstance(each, str | Mapping) else each
            for name, each in given.items()
        }
    entries = given if isinstance(given, list) else [given]
    files = [each.get("file") if isinstance(each, Mapping) else each for each in entries]
    written = {file: each for file, each in zip(files, entries, strict=True) if isinstance(file, str)}
    if any(
        not isinstance(file, str) or written[file] != each for file, each in zip(files, entries, strict=True)
    ):
        raise InputError(
            "[grid.vary] mean must list estimators and different files. For anything else, name each entry, "
            'as in mean = { mine = { AAPL = 0.01, MSFT = 0.02 }, past = "shrunk" }.'
        )
    is_clear = len({Path(file).name for file in written}) == len(written)
    return {Path(file).name if is_clear else file: _mean(each, folder) for file, each in written.items()}


def _mean(given: object, folder: Path) -> object:
    """An estimator's name, a table by ticker, files, or a table of `file` and the reader's settings."""
    options: dict[str, Any] = {}
    if isinstance(given, Mapping):
        if not isinstance(given.get("file"), str | list):
            return dict(_by_ticker(given))
        given, options = given["file"], {key: value for key, value in given.items() if key != "file"}
    elif given in MEANS:
        return given
    paths = config_paths("mean", given, folder)
    if isinstance(given, str) and given.isalpha() and not paths[0].exists():
        raise InputError(f"mean is {given!r}.{suggestion(given, MEANS)} Give {', '.join(MEANS)} or a file.")
    return forecasts_in(paths, options)


def _by_ticker(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Without quotes, TOML reads the key BRK.B as a table BRK that holds B."""
    for key, value in table.items():
        yield from (
            _by_ticker(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]
        )


def _ready_made(
    source: str, data: Mapping[str, Any], method: str, keywords: dict[str, Any], folder: Path
) -> Market:
    """A market from means and a covariance that were estimated elsewhere."""
    allowed = ("column", "decimal", "delimiter", "encoding", "missing", "tickers") if source == "mean" else ()
    unused = [key for key in data if key not in (source, "covariance", "assets", *allowed)]
    unused += [key for key in keywords if key not in _READY_MADE_KEYS]
    unused += [key for key, value in keywords.items() if key.endswith("_error") and isinstance(value, str)]
    if data.get("units") == "fraction":
        unused.remove("units")
    if unused or method != "plan":
        setting = unused[0] if unused else f"method = {method!r}"
        raise InputError(
            f"{setting} needs prices or returns, but `{source}` gives means as they are. Remove it."
        )
    if source == "orlib":
        mean, covariance = read_orlib(_path(source, data[source], folder))
    else:
        options = read_options({key: data[key] for key in allowed if key in data})
        mean = read_mean(_path("mean", data["mean"], folder), options)
        covariance = read_covariance(_path("covariance", data["covariance"], folder), options)
        if options.tickers:
            rows = select_assets(mean.to_frame().T if isinstance(mean, pd.Series) else mean, options.tickers)
            mean = rows.iloc[0] if isinstance(mean, pd.Series) else rows
            covariance = select_assets(select_assets(covariance, options.tickers).T, options.tickers).T
    periods = keywords.pop("periods", None)
    if periods is not None:
        markets.check_count("periods", periods, 1)
        if isinstance(mean, pd.Series):
            mean = pd.DataFrame([mean.to_numpy()] * periods, columns=mean.index)
        elif len(mean) != periods:
            raise InputError(
                f"periods = {periods}, but the file of means has {len(mean)} rows, one a period."
            )
    return Market(mean, covariance, **keywords)


def config_paths(key: str, value: object, folder: Path) -> list[Path]:
    """One path or a list of them, relative to `folder`."""
    return [_path(key, name, folder) for name in (value if isinstance(value, list | tuple) else [value])]


def _path(key: str, name: object, folder: Path) -> Path:
    if not isinstance(name, str | Path) or not name:
        raise InputError(f"{key} must be a path in quotes, not {name!r}.")
    if "://" in str(name):
        raise InputError(f"{name} is a web address. Download the file, and give its path.")
    return folder / expand_home(name)


def _error(key: str, value: Any) -> Any:
    """TOML has no tuples, so an interval is [low, high] or {low = ..., high = ...}."""
    if isinstance(value, Mapping) and set(value) == {"low", "high"}:
        return value["low"], value["high"]
    if isinstance(value, list):
        if len(value) != 2:
            raise InputError(f"{key} as a list must be [low, high]. For each asset, use a table by ticker.")
        return tuple(value)
    return value
