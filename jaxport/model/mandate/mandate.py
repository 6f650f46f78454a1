"""What the investor may hold, and what trading and cash cost."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxport.aliases import Benchmark, ByGroup, ByPeriod, ByPeriodAndAsset, Frozen, Holdings
from jaxport.errors import InputError
from jaxport.model.labels import Labelled, Names, read
from jaxport.model.mandate.declarations import ORDERED, SETTINGS
from jaxport.model.mandate.limits import ExposureLimit, GroupLimit, Limit, asset_list
from jaxport.model.mandate.ranges import check_order, check_range
from jaxport.model.mandate.volume import without_gaps
from jaxport.model.misspelling import suggests_keywords


class _NotGiven(float):
    """A default that can be told from the same number given on purpose."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Mandate:
    """Limits and costs, as fractions of wealth.

    Args:
        min_position: the least size of a position that is held. One number, by asset, or periods x assets.
        max_position: the greatest weight, likewise. 0 excludes the asset in that period.
        transaction_cost: charged on each unit bought or sold, likewise.
        lending_rate: earned on cash. One number, or by period.
        borrowing_rate: paid on negative cash, likewise. The lending rate unless given.
        min_cash: one number, or by period. Below 0 it allows borrowing.
        max_cash: likewise. With both at 0 the portfolio is fully invested.
        initial_weights: by asset, or a table from `read_holdings`. Unnamed assets are 0.
        initial_wealth: what wealth is compounded from. A table of holdings gives its own.
        rates_per: "period", or "year" if the rates, short_fee, min_return and max_volatility are yearly.
        limits: a list of `GroupLimit` and `ExposureLimit`. They may overlap.
        min_holdings: the fewest assets held. One number, or by period. It needs a min_position.
        max_turnover: on the sum of absolute trades, likewise. One number spares a first period from cash.
        relax_turnover: where no portfolio keeps max_turnover, raise it to the least that has one.
        min_return: on the net return. One number, or by period.
        max_volatility: on the root of the risk, likewise. With a benchmark it limits the tracking error.
        benchmark: weights to measure risk against, as initial_weights or periods x assets.
        max_short: the greatest size of a short position, given as max_position is.
        max_gross: on the sum of absolute weights. One number, or by period.
        short_fee: a rate on each unit held short, given as transaction_cost is.
        selling_cost: for sales, in place of transaction_cost.
        min_trade: the least change of a weight, likewise. A smaller position may be closed.
        max_trades: how many weights may change, given as max_turnover is.
        trade_fee: a fraction of wealth for each weight that changes, given as transaction_cost is.
        frozen: assets that cannot be traded: a list, or booleans by period and asset.
        unknown_assets: "ignore" counts a holding that the market lacks as cash, and rescales the benchmark
            without such members.
        max_loss: the most that may be lost in each of the sweep's stresses. One number, or by stress.
        impact: charged on the square of each trade, given as transaction_cost is.
        volume: each asset's daily trading in money, likewise. It multiplies impact by wealth / volume.
        max_purchase: the greatest rise of a weight, likewise.
        max_sale: the greatest fall, likewise. A position above its limit may always be brought down to it.
    """

    min_position: ByPeriodAndAsset = 0.0
    max_position: ByPeriodAndAsset = 1.0
    transaction_cost: ByPeriodAndAsset = 0.0
    lending_rate: ByPeriod = 0.0
    borrowing_rate: ByPeriod | None = None
    min_cash: ByPeriod = 0.0
    max_cash: ByPeriod = 1.0
    initial_weights: Holdings | None = None
    initial_wealth: float = _NotGiven(1.0)
    rates_per: Literal["period", "year"] = "period"
    limits: Sequence[GroupLimit | ExposureLimit] = ()
    min_holdings: ByPeriod | None = None
    max_turnover: ByPeriod | None = None
    relax_turnover: bool = False
    min_return: ByPeriod | None = None
    max_volatility: ByPeriod | None = None
    benchmark: Benchmark | None = None
    max_short: ByPeriodAndAsset = 0.0
    max_gross: ByPeriod | None = None
    short_fee: ByPeriodAndAsset = 0.0
    selling_cost: ByPeriodAndAsset | None = None
    min_trade: ByPeriodAndAsset = 0.0
    max_trades: ByPeriod | None = None
    trade_fee: ByPeriodAndAsset = 0.0
    frozen: Frozen | None = None
    unknown_assets: Literal["refuse", "ignore"] = "refuse"
    max_loss: ByGroup | None = None
    impact: ByPeriodAndAsset = 0.0
    volume: ByPeriodAndAsset | None = None
    max_purchase: ByPeriodAndAsset | None = None
    max_sale: ByPeriodAndAsset | None = None

    def __post_init__(self) -> None:
        # Whatever can be refused without a market is refused here, at the line that caused it.
        for name, choices in (("rates_per", ("period", "year")), ("unknown_assets", ("refuse", "ignore"))):
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise InputError(f"{name} is {value!r}. Give {choices[0]!r} or {choices[1]!r}.")
        if not isinstance(self.relax_turnover, bool | np.bool_):
            raise InputError(f"relax_turnover is {self.relax_turnover!r}, but must be true or false.")
        object.__setattr__(self, "limits", _read_limits(self.limits))
        if self.benchmark is None and any(limit.relative for limit in self.limits):
            raise InputError("A limit is relative, but the mandate has no benchmark. Give it one.")
        if self.frozen is not None and isinstance(frozen := read_frozen(self.frozen), tuple):
            object.__setattr__(self, "frozen", frozen)  # an iterator can be read only once
        settings = read_settings(self)
        for lower, upper, remedy in ORDERED:
            if upper in settings and settings[lower].values.ndim == settings[upper].values.ndim == 0:
                check_order(settings[lower], settings[upper], remedy)


Mandate.__init__ = suggests_keywords(Mandate.__init__)  # type: ignore[method-assign]


def read_settings(mandate: Mandate) -> dict[str, Labelled]:
    """The numeric settings, but for those that are unset or plainly off."""
    settings = {}
    for name, setting in SETTINGS.items():
        value = getattr(mandate, name)
        is_unset = value is None and (setting.optional or setting.off is not None)
        if not is_unset and not (type(value) is float and value == setting.off):
            settings[name] = read(value, name)
    if "volume" in settings:
        settings["volume"] = without_gaps(settings["volume"])
    if (
        (loss := settings.get("max_loss"))
        and loss.values.ndim
        and not (loss.values.ndim == 1 and loss.axes[0])
    ):
        raise InputError("max_loss must be one number, or a mapping by stress, as in {'crash': 0.3}.")
    wealth = stated_wealth(mandate)
    settings["initial_wealth"] = read(1.0 if wealth is _NotGiven else wealth, "initial_wealth")
    if settings["initial_wealth"].values.ndim:
        raise InputError("initial_wealth must be one number.")
    for name, dimensions in (("initial_weights", (1,)), ("benchmark", (1, 2))):
        if (value := getattr(mandate, name)) is not None:
            settings[name] = _read_weights(value, name, dimensions)
    shorts = "max_short" in settings and bool(settings["max_short"].values.any())
    for name, given in settings.items():
        check_range(name, given, shorts=shorts)
    return settings


def stated_wealth(mandate: Mandate) -> Any:
    """The mandate's own, or else that of its table of holdings, or else `_NotGiven`."""
    if not isinstance(mandate.initial_wealth, _NotGiven):
        return mandate.initial_wealth
    table: Any = mandate.initial_weights
    wealth = table.attrs.get("wealth") if is_holdings(table) else None
    return _NotGiven if wealth is None else wealth


def states_wealth(mandate: Mandate) -> bool:
    return stated_wealth(mandate) is not _NotGiven


def is_holdings(value: object) -> bool:
    """Whether this is a table by ticker, as from `read_holdings`."""
    return isinstance(value, pd.DataFrame) and "weight" in value.columns


def read_frozen(frozen: Any) -> Names | Labelled:
    """A list of assets, or a table of 0 and 1."""
    if isinstance(frozen, Iterable) and not isinstance(frozen, str | Mapping | set | frozenset):
        frozen = frozen if hasattr(frozen, "ndim") else list(frozen)
    if not _is_table_of_flags(frozen):
        return asset_list(frozen, "frozen")
    flags = read(_with_every_asset(_as_numbers(frozen)), "frozen")
    flags.refuse((flags.values != 0) & (flags.values != 1), "Give true or false.")
    return flags


def _is_table_of_flags(frozen: Any) -> bool:
    if isinstance(frozen, list):
        return bool(frozen) and (isinstance(frozen[0], bool | np.bool_) or not np.isscalar(frozen[0]))
    if getattr(frozen, "ndim", 0) == 1:
        return pd.api.types.infer_dtype(np.asarray(frozen)) == "boolean"
    return isinstance(frozen, Mapping) or getattr(frozen, "ndim", 0) > 1


def _as_numbers(flags: Any) -> Any:
    """Booleans as 0 and 1, since `read` takes them for a slip. Anything else is left for it to judge."""
    if isinstance(flags, pd.Series | pd.DataFrame):
        return flags.astype(object).map(_as_numbers)
    if isinstance(flags, Mapping):
        return {key: _as_numbers(part) for key, part in flags.items()}
    if isinstance(flags, list | tuple):
        return [_as_numbers(part) for part in flags]
    is_flag = isinstance(flags, bool) or getattr(flags, "dtype", None) == np.dtype(bool)
    return np.asarray(flags, dtype=float)[()] if is_flag else flags


def _read_limits(limits: Any) -> tuple[Limit, ...]:
    if limits is None or isinstance(limits, Limit):
        return () if limits is None else (limits,)
    listed = tuple(limits) if isinstance(limits, Iterable) and not isinstance(limits, str) else (limits,)
    for limit in listed:
        if not isinstance(limit, Limit):
            raise InputError(f"limits must be a list of GroupLimit and ExposureLimit, but has {limit!r:.60}.")
    return listed


def _read_weights(value: Any, name: str, dimensions: tuple[int, ...]) -> Labelled:
    if isinstance(value, str):
        raise InputError(f"{name} is the text {value!r:.60}. For a file, give read_holdings({value!r:.60}).")
    given = read(value["weight"] if is_holdings(value) else _with_every_asset(value), name)
    if given.values.ndim not in dimensions:
        raise InputError(f"{name} must be by asset: a list, or a table of the assets that are held.")
    if given.values.ndim == 2:  # pandas leaves a blank for an asset that is not a member in some period
        given.values[np.isnan(given.values)] = 0.0
    return given


def _with_every_asset(tables: Any) -> Any:
    """In a list with a table for each period, 0 for the assets that only other periods name."""
    if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping | pd.Series) for t in tables):
        return tables
    zeros = {asset: 0.0 for table in tables for asset, _ in table.items()}
    return [table if len(table) == len(zeros) else zeros | dict(table) for table in tables]
