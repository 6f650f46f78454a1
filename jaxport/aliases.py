"""The types of the public signatures. T counts periods and n assets; labels are matched by name."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias, TypedDict


class SupportsArray(Protocol):
    """A NumPy or JAX array, or a pandas Series or DataFrame."""

    def __array__(self) -> Any: ...


# A ticker, a position or a date. Mapping is invariant in its keys, so a union would refuse a dict of str.
Label: TypeAlias = Any
Vector: TypeAlias = SupportsArray | Sequence[float] | Mapping[Label, float]
Matrix: TypeAlias = SupportsArray | Sequence[Vector] | Mapping[Label, Vector | float]
Matrices: TypeAlias = Matrix | Sequence[Matrix] | Mapping[Label, Matrix]  # one, or one for each period

ByAsset: TypeAlias = Vector  # (n,)
ByPeriod: TypeAlias = float | Vector  # one number, or (T,)
ByPeriodAndAsset: TypeAlias = float | Vector | Matrix  # one number, (n,) or (T, n)
ByAssetPair: TypeAlias = float | Vector | Matrices  # one number, (n, n) or (T, n, n); by asset for factors

Assets: TypeAlias = str | Iterable[Label]  # one ticker, or several
Holdings: TypeAlias = ByAsset  # or the table that `read_holdings` gives
Benchmark: TypeAlias = Holdings | Matrix  # (n,) or (T, n)
Prices: TypeAlias = ByAsset  # or a table of dates by assets
Frozen: TypeAlias = Assets | Matrix  # or booleans, (n,) or (T, n)
Members: TypeAlias = Assets | Mapping[Label, Label] | SupportsArray  # one group, or each asset's label
ByGroup: TypeAlias = float | Mapping[Label, float] | SupportsArray  # one number for every group, or by label

# A half-width, or (low, high).
MeanError: TypeAlias = ByPeriodAndAsset | tuple[ByPeriodAndAsset, ByPeriodAndAsset]
CovarianceError: TypeAlias = ByAssetPair | tuple[ByAssetPair, ByAssetPair]
CovarianceScale: TypeAlias = tuple[float, float] | Sequence[float]


class ScenarioErrors(TypedDict, total=False):
    mean_error: ByPeriodAndAsset | None
    covariance_error: ByAssetPair | None
    covariance_scale: float | None
    start: str | date | None
    end: str | date | None
    mean_shift: ByPeriodAndAsset | None
    volatility: float | None
    correlation: float | None


class WholeMarket(Protocol):
    """A `Market`."""

    @property
    def periods(self) -> int: ...
    @property
    def covariance(self) -> SupportsArray: ...


Scenario: TypeAlias = tuple[ByPeriodAndAsset | None, ByAssetPair | None] | ScenarioErrors | WholeMarket
# An estimator's name, a table of dates by tickers, or one forecast for each ticker.
Mean: TypeAlias = Literal["sample", "shrunk"] | SupportsArray | Mapping[Label, float]

# Each axis of the grid takes one value or many.
Policy: TypeAlias = Literal["forward", "horizon"]
ModelName: TypeAlias = str | float  # a name, or a number from -1 (pessimistic) to 1 (optimistic)
Cardinalities: TypeAlias = int | Iterable[int] | SupportsArray
RiskAversions: TypeAlias = float | Iterable[float] | SupportsArray
Models: TypeAlias = ModelName | Iterable[ModelName]
Policies: TypeAlias = Policy | Iterable[Policy]
# An axis for each setting named. Forecasts are named through a mapping.
Varied: TypeAlias = Mapping[
    str, float | str | Iterable[float | str | None] | SupportsArray | Mapping[str, Mean]
]

FilePath: TypeAlias = str | PathLike[str]
Files: TypeAlias = FilePath | Iterable[FilePath]  # a file, a folder, or several
CalendarPeriod: TypeAlias = Literal["day", "week", "month", "quarter", "year"]
Estimator: TypeAlias = Literal["ledoit_wolf", "shrunk_correlation", "sample", "ewma", "factor"]
IntervalMethod: TypeAlias = Literal["standard_error", "bootstrap"]


class ReadKeywords(TypedDict, total=False):
    """The overrides that `read_prices` and `read_returns` take."""

    tickers: str | Iterable[str] | None
    table: int | str | None
    column: str | None
    date_column: str | None
    ticker_column: str | None
    layout: Literal["wide", "long", "single"] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    timezone: str | None
    decimal: Literal[".", ","] | None
    delimiter: str | None
    encoding: str | None
    missing: str | Iterable[str] | None
    duplicates: Literal["first", "last"] | None
    units: Literal["fraction", "percent"] | None


class EstimateKeywords(TypedDict, total=False):
    """The further keywords of `estimate` and `walk_forward`."""

    mean: Mean
    mean_error: MeanError | IntervalMethod | None
    covariance_error: CovarianceError | IntervalMethod | None
    covariance_scale: CovarianceScale | None
    repair: bool
    rebalance: CalendarPeriod | None
    min_history: int | None
    halflife: float | None
    factors: int | None
    confidence: float
    seed: int
    periods_per_year: float | None
