"""Each numeric keyword of a mandate, declared once.

Checks of input, `vary`, storage, messages, tables, rounding and diagnosis all loop over these. The solver
imports them, so they know plain arrays only.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import numpy as np

from jaxport.model.records import Rules

NO_TRADE = 1e-12  # a change of weight up to this is rounding
IMPLAUSIBLE_GROSS = 50  # as a percentage, max_gross is about 100 or more
TOKEN_POSITION = 1e-4  # what is left of a dropped min_position, since a least count of holdings needs one
PERCENTAGE = "It is a fraction. Was a percentage meant? 30% is 0.3."

# A share is of wealth, and a position is one asset's share.
Unit = Literal["count", "share", "position", "return", "volatility", "number"]
Values = np.ndarray | float


class Fault(NamedTuple):
    """Values that a setting cannot take, and what to say of them."""

    where: Callable[[np.ndarray], np.ndarray]
    remedy: str
    shorts: bool | None = None  # if it is a fault only with shorts, or only without


class Reweighting(NamedTuple):
    """Weights before and after trading. A setting's values are cut to their shape by `pick`."""

    before: np.ndarray
    after: np.ndarray
    rules: Rules
    pick: Callable[[np.ndarray], np.ndarray] = lambda values: values

    def setting(self, keyword: str) -> Values:
        values = getattr(self.rules, keyword)
        return SETTINGS[keyword].off or 0.0 if values is None else self.pick(values)

    @property
    def change(self) -> np.ndarray:
        change = self.after - self.before
        return change * (np.abs(change) > NO_TRADE)


class Room(NamedTuple):
    """What is known of a mandate when one of its limits is dropped."""

    reach: float  # far beyond any position, for the limits that must stay finite
    shorts: bool
    counts_from_below: bool


@dataclass(frozen=True)
class Setting:
    keyword: str
    by: Literal["asset", "period", "stress"]  # one that is by asset may be by period too
    faults: tuple[Fault, ...]
    _: KW_ONLY
    off: float | None = None  # the value at which it has no effect, and then no fingerprint
    optional: bool = False  # None leaves it unset, though no number would
    endless: bool = False  # it may be infinite, though that is not `off`
    unit: Unit = "share"
    yearly: Literal["rate", "deviation"] | None = None  # how it converts under rates_per = "year"
    is_charge: bool = False  # the accounts depend on it
    forward_only: bool = False  # it depends on the weights before each trade
    spares_cash_start: bool = False  # one number does not bind period 1 of an account that is all in cash
    excludes: bool = False  # 0 shuts the asset out, whatever its minimum
    usual: Callable[[float], float] | None = None  # from the leverage: more than this may be a percentage


@dataclass(frozen=True, kw_only=True)
class Bound(Setting):
    """A limit on each asset's `part`, or on their total in a period."""

    label: str  # of its row in the table of limits
    part: Callable[[Reweighting], np.ndarray] | None  # None for return and volatility, which need a model
    on_trades: bool = False  # the part depends on the weights before trading
    start: float = 0.0  # the total of no parts
    in_force: Callable[[Reweighting], Values] | None = None  # where a trade may pass the stated value
    suspicion: int  # an infeasible cell drops its limits from the lowest up, to find those that clash
    dropped: Callable[[np.ndarray, Room], Values] | None = None  # what it then becomes, unless that is `off`

    @property
    def is_most(self) -> bool:
        return self.keyword.startswith("max")

    def applied(self, step: Reweighting) -> Values:
        return self.in_force(step) if self.in_force else step.setting(self.keyword)

    def parts(self, step: Reweighting) -> np.ndarray:
        assert self.part is not None
        return self.part(step)

    def excess(self, step: Reweighting) -> np.ndarray:
        """By how much each asset passes its own limit. One that is frozen, or has no part, never does."""
        sizes, bound, frozen = self.parts(step), self.applied(step), step.rules.frozen
        counts = sizes > 0 if frozen is None else (sizes > 0) & ~step.pick(frozen)
        return np.where(counts, np.maximum(sizes - bound if self.is_most else bound - sizes, 0.0), 0.0)


def _least_trade(step: Reweighting) -> np.ndarray:
    """A position that is smaller than min_trade may still be closed."""
    least = step.setting("min_trade")
    return np.where(step.change * step.before < 0, np.minimum(least, np.abs(step.before)), least)


def _most_traded(keyword: str, side: str, sign: float) -> Callable[[Reweighting], np.ndarray]:
    """A position beyond the maximum of its `side` may always move to the nearest weight that is allowed."""

    def in_force(step: Reweighting) -> np.ndarray:
        most = step.setting(side)
        allowed = np.where(most >= step.setting("min_position"), most, 0.0)
        return np.maximum(step.setting(keyword), sign * step.before - allowed)

    return in_force


def _above(most: float, remedy: str = PERCENTAGE) -> Fault:
    return Fault(lambda values: np.isfinite(values) & (values > most), remedy)


def _negative(remedy: str = "It cannot be negative.", *, shorts: bool | None = None) -> Fault:
    return Fault(lambda values: values < 0, remedy, shorts)


def _cost(whole: str) -> tuple[Fault, ...]:
    remedy = f"It is a fraction of {whole}. Were basis points meant? 10 basis points is 0.001."
    return _negative("A cost cannot be negative."), Fault(lambda values: values >= 1, remedy)


_AS_RATE = "It is a fraction. Was a percentage meant? 5% is 0.05."
_RATE = (Fault(lambda values: (values <= -1) | (values > 1), _AS_RATE),)
_COUNT = (
    Fault(
        lambda values: (values < 0) | (values != np.floor(values)), "It counts assets: give a whole number."
    ),
)
_NO_SHORTS = "It cannot be negative. To allow short sales, give max_short."
_ALL_CASH = "Cash is at most all wealth, {}. " + PERCENTAGE

_DECLARED = (
    Bound(
        "max_position",
        "asset",
        (_negative(_NO_SHORTS),),
        endless=True,
        excludes=True,
        unit="position",
        label="largest position",
        part=lambda step: step.after,
        suspicion=20,
        dropped=lambda _, room: room.reach,
    ),
    Bound(
        "min_position",
        "asset",
        (_negative(_NO_SHORTS),),
        unit="position",
        label="smallest position",
        part=lambda step: np.abs(step.after),
        suspicion=30,
        dropped=lambda was, room: np.minimum(was, TOKEN_POSITION * room.counts_from_below),
    ),
    Bound(
        "max_short",
        "asset",
        (_negative("It cannot be negative. Give the size of the largest short, as in 0.05."),),
        off=0.0,
        endless=True,
        excludes=True,
        unit="position",
        label="largest short",
        part=lambda step: -step.after,
        suspicion=40,
        dropped=lambda was, room: np.where(was > 0, room.reach, 0),
    ),
    Setting("transaction_cost", "asset", _cost("each trade"), is_charge=True),
    Setting("selling_cost", "asset", _cost("each trade"), optional=True, is_charge=True),
    Setting("trade_fee", "asset", _cost("wealth"), off=0.0, is_charge=True, forward_only=True),
    Setting("short_fee", "asset", (_negative(), _above(1)), off=0.0, yearly="rate", is_charge=True),
    Bound(
        "min_trade",
        "asset",
        (_negative(), _above(1)),
        off=0.0,
        forward_only=True,
        unit="position",
        label="smallest trade",
        part=lambda step: np.abs(step.change),
        on_trades=True,
        in_force=_least_trade,
        suspicion=60,
    ),
    Setting("impact", "asset", (_negative(),), off=0.0, unit="number", is_charge=True, forward_only=True),
    Setting(
        "volume",
        "asset",
        (
            Fault(
                lambda values: values <= 0, "It is an asset's daily trading in money, and must be positive."
            ),
        ),
        optional=True,
        endless=True,
        unit="number",
    ),
    # These two are dropped before the position limits, which decide what trades are forced.
    Bound(
        "max_purchase",
        "asset",
        (_negative(),),
        off=np.inf,
        forward_only=True,
        usual=lambda leverage: leverage,
        unit="position",
        label="largest purchase",
        part=lambda step: step.change,
        on_trades=True,
        in_force=_most_traded("max_purchase", "max_short", -1),
        suspicion=13,
    ),
    Bound(
        "max_sale",
        "asset",
        (_negative("It cannot be negative. Give the size of the largest sale, as in 0.05."),),
        off=np.inf,
        forward_only=True,
        usual=lambda leverage: leverage,
        unit="position",
        label="largest sale",
        part=lambda step: -step.change,
        on_trades=True,
        in_force=_most_traded("max_sale", "max_position", 1),
        suspicion=16,
    ),
    Setting("lending_rate", "period", _RATE, yearly="rate", is_charge=True),
    Setting("borrowing_rate", "period", _RATE, optional=True, yearly="rate", is_charge=True),
    Bound(
        "min_cash",
        "period",
        (
            Fault(lambda values: values > 1, _ALL_CASH.format("unless there are shorts"), shorts=False),
            Fault(lambda values: values > 2, _ALL_CASH.format("and what shorts raise"), shorts=True),
        ),
        endless=True,
        label="cash",
        part=lambda step: -step.after,
        start=1.0,
        suspicion=0,
        dropped=lambda _, room: 1 - room.reach,
    ),
    Bound(
        "max_cash",
        "period",
        (Fault(np.isneginf, "It must be finite."),),
        endless=True,
        label="cash",
        part=lambda step: -step.after,
        start=1.0,
        suspicion=10,
        dropped=lambda _, room: 1 + room.reach * room.shorts,
    ),
    Bound(
        "min_holdings",
        "period",
        _COUNT,
        off=0.0,
        unit="count",
        label="holdings",
        part=lambda step: step.after != 0,
        suspicion=80,
    ),
    Bound(
        "max_turnover",
        "period",
        (_negative(),),
        off=np.inf,
        spares_cash_start=True,
        usual=lambda leverage: 2 * leverage,
        label="turnover",
        part=lambda step: np.abs(step.change),
        on_trades=True,
        suspicion=100,
    ),
    Bound(
        "min_return",
        "period",
        (Fault(lambda values: np.isfinite(values) & (np.abs(values) > 1), _AS_RATE),),
        off=-np.inf,
        yearly="rate",
        unit="return",
        label="return",
        part=None,
        suspicion=120,
    ),
    Bound(
        "max_volatility",
        "period",
        (_negative(), _above(10)),
        off=np.inf,
        yearly="deviation",
        usual=lambda _: 1.0,
        unit="volatility",
        label="volatility",
        part=None,
        suspicion=110,
    ),
    Bound(
        "max_gross",
        "period",
        (_negative(), _above(IMPLAUSIBLE_GROSS)),
        off=np.inf,
        label="gross",
        part=lambda step: np.abs(step.after),
        suspicion=50,
    ),
    Bound(
        "max_trades",
        "period",
        _COUNT,
        off=np.inf,
        forward_only=True,
        spares_cash_start=True,
        unit="count",
        label="trades",
        part=lambda step: step.change != 0,
        on_trades=True,
        suspicion=90,
    ),
    # A row of `Rules.weight_sums` for each stress.
    Setting(
        "max_loss",
        "stress",
        (_negative("It cannot be negative. Give the size of the loss, as in 0.3."), _above(1)),
        off=np.inf,
    ),
)
FROZEN_SUSPICION = 70
SETTINGS: dict[str, Setting] = {setting.keyword: setting for setting in _DECLARED}
BOUNDS = tuple(setting for setting in _DECLARED if isinstance(setting, Bound))
MAX_PURCHASE, MAX_SALE = (bound for bound in BOUNDS if bound.keyword in ("max_purchase", "max_sale"))
# Those that are fields of `Rules`. The others go into one: see `Terms`.
APPLIED = tuple(keyword for keyword in SETTINGS if keyword in Rules.__dataclass_fields__)
COUNTS = ("max_holdings", *(keyword for keyword, setting in SETTINGS.items() if setting.unit == "count"))
# Numbers that cannot be varied, or that belong to a `GroupLimit`.
OTHER_NUMBERS = {
    setting.keyword: setting
    for setting in (
        Setting("initial_wealth", "period", (Fault(lambda values: values <= 0, "It must be positive."),)),
        Setting("initial_weights", "asset", (_negative(_NO_SHORTS, shorts=False),)),
        Setting("benchmark", "asset", (_negative(),)),
        Setting("max_holdings", "period", _COUNT, endless=True, unit="count"),
    )
}
# Lower setting, upper setting, and what to say if they cross.
ORDERED = (
    ("min_position", "max_position", "Lower the minimum, or exclude the asset with a maximum of 0."),
    ("min_position", "max_short", "Lower the minimum, or forbid the short with a max_short of 0."),
    ("lending_rate", "borrowing_rate", "Borrowing cannot cost less than lending earns."),
    ("min_cash", "max_cash", "Both are fractions of wealth; set both to 0 to be fully invested."),
)


def bounds_of(rules: Rules, by: Literal["asset", "period"]) -> list[Bound]:
    """Those that are on. Without a max_short no asset may be short, so that one always is."""
    return [
        bound
        for bound in BOUNDS
        if bound.by == by and (bound.excludes or getattr(rules, bound.keyword) is not None)
    ]
