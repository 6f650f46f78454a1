"""Where a market's numbers came from, for the summary and the report to state."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Plain JSON values, so `Provenance(**asdict(it))` survives a file. Dates are like "2015-03-31".

    None stands for what is not known. Nothing here enters a fingerprint.
    """

    method: str  # "plan" or "walk_forward"
    estimator: str
    mean: str = "sample"  # or "shrunk", or "forecast" for the user's own
    mean_files: list[str] = field(default_factory=list)  # that the forecasts were read from
    window: int | None = None  # in rows; None for all earlier rows
    row: str | None = None  # how often the rows come: "day", "week", "month", "quarter" or "year"
    period: str | None = None  # the length of a period, likewise
    files: list[str] = field(default_factory=list)
    first_date: str | None = None  # of the data that was used
    last_date: str | None = None
    # One for each period. It starts on the day of its decision and trade; a plan knows only its first start.
    starts: list[str | None] = field(default_factory=list)
    ends: list[str | None] = field(default_factory=list)
    last_prices: dict[str, float] = field(default_factory=dict)  # by asset, as of `prices_date`
    prices_date: str | None = None
    start_prices: dict[str, float] = field(default_factory=dict)  # at a walk-forward's first decision
