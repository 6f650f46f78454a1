"""The mandate's numeric settings: the shape of each, and the values that it can take."""

import numpy as np

from jaxport.model.labels import Labelled

COSTS = ("transaction_cost", "selling_cost", "trade_fee")
BY_ASSET = ("min_position", "max_position", "max_short", *COSTS, "short_fee", "min_trade")
BY_PERIOD = (
    "lending_rate",
    "borrowing_rate",
    "min_cash",
    "max_cash",
    "min_holdings",
    "max_turnover",
    "min_return",
    "max_volatility",
    "max_gross",
    "max_trades",
)
COUNTS = ("min_holdings", "max_holdings", "max_trades")
# The value at which a setting has no effect.
OFF = {
    **dict.fromkeys(("max_short", "short_fee", "min_trade", "trade_fee", "min_holdings"), 0.0),
    **dict.fromkeys(("max_turnover", "max_volatility", "max_gross", "max_trades"), np.inf),
    "min_return": -np.inf,
}
# Lower setting, upper setting, and what to say if they cross.
ORDERED = (
    ("min_position", "max_position", "Lower the minimum, or exclude the asset with a maximum of 0."),
    ("min_position", "max_short", "Lower the minimum, or forbid the short with a max_short of 0."),
    ("lending_rate", "borrowing_rate", "Borrowing cannot cost less than lending earns."),
    ("min_cash", "max_cash", "Both are fractions of wealth; set both to 0 to be fully invested."),
)
# A total this many times what may be invested is a percentage or an amount of money.
IMPLAUSIBLE_LEVERAGE = 10
IMPLAUSIBLE_GROSS = 50  # as a percentage, max_gross is about 100 or more
PERCENTAGE = "It is a fraction. Was a percentage meant? 30% is 0.3."
_UNBOUNDED = ("max_position", "max_short", "min_cash", "max_cash", "max_holdings")


def check_range(name: str, given: Labelled, *, shorts: bool) -> None:
    """Refuse what the setting `name` cannot be, whatever the market."""
    values = given.values
    given.refuse(np.isnan(values), "Give a number.")
    if name not in _UNBOUNDED:
        given.refuse(np.isinf(values) & (values != OFF.get(name, 0.0)), "It must be finite.")
    finite = np.isfinite(values)
    if name in ("min_position", "max_position") or (name == "initial_weights" and not shorts):
        given.refuse(values < 0, "It cannot be negative. To allow short sales, give max_short.")
    elif name in COUNTS:
        given.refuse((values < 0) | (values != np.floor(values)), "It counts assets: give a whole number.")
    elif name in COSTS:
        given.refuse(values < 0, "A cost cannot be negative.")
        whole = "wealth" if name == "trade_fee" else "each trade"
        given.refuse(
            values >= 1, f"It is a fraction of {whole}. Were basis points meant? 10 basis points is 0.001."
        )
    elif name.endswith("_rate") or name == "min_return":
        given.refuse(
            finite & ((values < -1) | (values > 1) | ((values == -1) & (name != "min_return"))),
            "It is a fraction. Was a percentage meant? 5% is 0.05.",
        )
    elif name == "min_cash":
        whole = "and what shorts raise" if shorts else "unless there are shorts"
        given.refuse(values > 1 + shorts, f"Cash is at most all wealth, {whole}. {PERCENTAGE}")
    elif name == "max_cash":
        given.refuse(values == -np.inf, "It must be finite.")
    elif name == "initial_wealth":
        given.refuse(values <= 0, "It must be positive.")
    elif name != "initial_weights":
        size = " Give the size of the largest short, as in 0.05." if name == "max_short" else ""
        given.refuse(values < 0, f"It cannot be negative.{size}")
        most = {"short_fee": 1, "min_trade": 1, "max_volatility": 10, "max_gross": IMPLAUSIBLE_GROSS}
        given.refuse(finite & (values > most.get(name, np.inf)), PERCENTAGE)


def crossing(low: np.ndarray, high: np.ndarray, upper: str) -> np.ndarray:
    """Where a minimum is above its maximum. A position's maximum of 0 excludes the asset instead."""
    return (low > high) & ((high > 0) | (upper not in ("max_position", "max_short")))


def check_order(lower: Labelled, upper: Labelled, remedy: str) -> None:
    crossed = crossing(lower.values, upper.values, upper.setting)
    if crossed.any():
        low, high = np.broadcast_arrays(lower.values, upper.values)
        Labelled(lower.setting, low, max(lower.axes, upper.axes, key=len)).refuse(
            crossed, f"That is above {upper.setting}, which is {high[crossed][0]:.10g}. {remedy}"
        )
