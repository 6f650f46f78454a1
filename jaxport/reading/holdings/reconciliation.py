"""Making a statement add up: what was read must agree with the file's own totals, weights and prices."""

import re
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.reading.frames import some
from jaxport.reading.holdings import positions
from jaxport.reading.holdings.corrections import Correction
from jaxport.reading.holdings.stated_figures import NET, Figure, meaning_of
from jaxport.reading.holdings.statements import MAX_ROUNDING, Statement
from jaxport.reading.holdings.subtotals import MAX_HEADINGS, Runs, is_near, rounding_of

WEIGHT_SLACK = 0.006  # a weight may be rounded to a whole percentage
ACCRUALS = 0.005  # a total may differ by this share from rows that leave out interest and dividends due
MAX_UNLISTED = 20  # a total more than so many times its rows, or less, is in other units
MAX_BORROWED = 1.9  # weights that add up to more than this are those of several accounts
_OTHER_SUM = re.compile(r"(?i)gain|loss|cost|change|return|income|dividend|p[&/]l|invested|contribut")
_PART = re.compile(r"(?i)sub-? ?total|securities|stocks?|equities|bonds|cash|小计")


class Reading(NamedTuple):
    """One way to read a statement, and how it fits the statement's figures."""

    rows: pd.DataFrame  # of assets and cash
    size: str  # the column that adds up: "value", or failing that "weight"
    met: list[Figure]
    missed: list[Figure]
    outvoted: list[Figure]  # missed subtotals, above a total that is met
    weights: str  # "none", "fit", "scaled" (they are shares of some other sum) or "differ"

    @property
    def listed(self) -> float:
        return float(self.rows[self.size].sum())

    @property
    def has_cash(self) -> bool:
        return bool((self.rows["kind"] == "cash").any())

    @property
    def is_confirmed(self) -> bool:
        return bool(self.met) or self.weights == "fit"

    @property
    def faults(self) -> tuple[int, int]:
        misfit = {"scaled": 1, "differ": 2}.get(self.weights, 0)
        return len(self.missed) + misfit, -len(self.met) - (self.weights == "fit")


def reconcile(statement: Statement, notices: list[str]) -> tuple[pd.DataFrame, float | None]:
    """The rows of assets and cash, and the account's value; or None, if only the weights can be trusted."""
    reading = _best_reading(statement, notices)
    if reading.size == "weight":
        _total(reading, statement, [])
        return reading.rows, None
    currencies = statement.currencies if reading.is_confirmed else statement.doubtful_currencies
    if len(currencies) > 1 and reading.weights not in ("fit", "scaled"):
        mixed = f"The values are in several currencies ({some(currencies)}), which are not converted."
        if reading.weights == "none":
            raise InputError(f"{mixed} Give values in one, under a header such as `Value (USD)`.")
        notices.append(f"{mixed} Only the weights are used.")
        return reading.rows, None
    if statement.conflicts and not reading.is_confirmed and reading.weights != "scaled":
        raise InputError(
            f"It does not add up: {'; '.join(statement.conflicts[:3])}. Correct the row, or set `column` "
            "to the header of the values or of the shares, whichever is right."
        )
    notices += [f"{conflict}. The value is used." for conflict in statement.conflicts[:3]]
    wealth = _wealth(reading, statement, notices)
    if not 0 < wealth < np.inf:
        raise InputError(
            f"The account is worth {wealth:,.2f}, so its holdings have no weights. "
            "Add a row for its cash, with `cash` as the ticker."
        )
    if not reading.is_confirmed and wealth == reading.listed and (reading.rows["kind"] == "asset").any():
        assets = reading.rows[reading.rows["kind"] == "asset"]
        values = assets.groupby(["ticker", "name"])["value"].sum()
        largest = values.iloc[[values.abs().argmax()]]
        notices.append(
            f"The file has no total to check against. The account is read as worth {wealth:,.2f}, and its "
            f"largest position is {largest.index[0][0]}, at {largest.iat[0] / wealth:.1%}."
        )
    return reading.rows, wealth


def _best_reading(statement: Statement, notices: list[str]) -> Reading:
    """Of the readings that fit best, the one that departs least from what is assumed."""
    corrections = [correction for correction in statement.corrections if correction.rows.any()]
    balances = _balances(statement)
    readings: dict[tuple[tuple[bool, ...], int], Reading] = {}
    assumed = [correction.is_assumed for correction in corrections]
    for turns in sorted(product((False, True), repeat=len(corrections)), key=sum):
        made = tuple(usual != turned for usual, turned in zip(assumed, turns, strict=True))
        for at, balance in enumerate(balances):
            readings[made, at] = _read(statement, list(compress(corrections, made)), balance)
    made, at = min(readings, key=lambda choice: readings[choice].faults)
    best = readings[made, at]
    for i, correction in enumerate(corrections):
        is_open = readings[(*made[:i], not made[i], *made[i + 1 :]), at].faults == best.faults
        if is_open and correction.refusal:
            raise InputError(correction.refusal)
        if made[i] or (is_open and correction.caution):
            notices.append(correction.notice if made[i] else correction.caution)
    cash = {figure.amount: figure for figure in statement.figures if figure.meaning == "cash"}
    is_settled = best.has_cash or best.weights == "scaled" or any(f.meaning == "account" for f in best.met)
    if len(cash) > 1 and best.size == "value" and not is_settled and not best.missed:
        raise InputError(
            f"It gives several amounts of cash outside its table: {some(map(_named, cash.values()))}. "
            "Add one row for the account's cash, with `cash` as the ticker."
        )
    return best


def _balances(statement: Statement) -> list[list[Figure]]:
    """What the lines of cash and loans outside the table may add to it, likeliest first."""
    rows = statement.rows
    inside = rows["value"][rows["kind"] == "cash"].dropna()
    known = [*inside.abs(), abs(inside.sum())]
    figures = {
        abs(figure.amount): figure._replace(amount=-abs(figure.amount))
        if figure.meaning == "loan"
        else figure
        for figure in statement.figures
        if figure.meaning in ("cash", "loan") and not is_near(abs(figure.amount), known)
    }
    cash, loans = ([f for f in figures.values() if f.meaning == meaning][:6] for meaning in ("cash", "loan"))
    owed = loans + [figure for figure in cash if figure.amount < 0 and len(inside)]
    likeliest = cash + loans if len(cash) == 1 and inside.empty else owed
    others = [cash + loans, *([figure] for figure in cash + loans), []]
    return [likeliest, *(balance for balance in others if balance != likeliest)]


def _read(statement: Statement, corrections: list[Correction], balance: list[Figure]) -> Reading:
    rows, factors = statement.rows.copy(), np.ones(len(statement.rows))
    for correction in corrections:
        factors[correction.rows] *= correction.factor
    rows["value"] *= factors
    rows["weight"] *= np.sign(factors)
    counted = (rows["kind"] != "total").to_numpy() & (factors != 0)
    held = rows[counted]
    has_values = held["value"][held["kind"] == "asset"].notna().all() and held["value"].notna().any()
    size = "value" if has_values else "weight"
    if balance and has_values:
        outside = [(f"{_named(figure)} outside the table", "", "cash", figure.amount) for figure in balance]
        held = pd.concat([held, pd.DataFrame(outside, columns=["ticker", "name", "kind", "value"])])
    held = held.reset_index(drop=True)
    sizes = rows[size].to_numpy()
    listed, invested = held[size].sum(), held[size][held["kind"] == "asset"].sum()
    slack = rounding_of(sizes) if has_values else statement.rounding
    runs = Runs(rows, sizes, counted)
    met, missed, outvoted = (list[Figure]() for _ in range(3))
    for at in np.flatnonzero((rows["kind"] == "total").to_numpy() & ~np.isnan(sizes))[:MAX_HEADINGS]:
        label = rows["ticker"].iat[at]
        if _OTHER_SUM.search(label) or sizes[at] == 0:
            continue
        figure = Figure("account" if meaning_of(label) == "account" else "total", label, sizes[at])
        is_part = not positions.is_total(label) or bool(_PART.search(label))
        fits = is_near(sizes[at], [listed, invested, listed - invested][: 3 if is_part else 1], slack)
        if not re.search(NET, label, re.IGNORECASE):
            fits = fits or runs.summed_by(at, anywhere=is_part) > 0
        (met if fits else missed).append(figure)
        outvoted = list(missed) if is_near(sizes[at], listed, slack) else []
    for figure in statement.figures if has_values else [Figure("sum", "", 1.0)]:
        if figure.meaning in ("account", "total", "sum") and figure.amount:
            if is_near(figure.amount, [listed, invested][: 1 + (figure.meaning != "account")], slack):
                met.append(figure)
            elif figure.meaning != "sum":
                missed.append(figure)
    return Reading(
        held, size, met, missed, outvoted, _fit_of_weights(held, statement) if has_values else "none"
    )


def _weighed(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with both a weight and a value. A future's weight may be that of its face value."""
    return rows[rows["weight"].notna() & rows["value"].notna() & (rows["value"] != 0)]


def _are_proportional(rows: pd.DataFrame) -> bool:
    weights, values = rows["weight"].abs(), rows["value"].abs()
    return bool(((weights - WEIGHT_SLACK) / values).max() <= ((weights + WEIGHT_SLACK) / values).min())


def _fit_of_weights(rows: pd.DataFrame, statement: Statement) -> str:
    weighed, is_asset = _weighed(rows), rows["kind"] == "asset"
    if rows["weight"][is_asset].isna().any() or not weighed["weight"].any():
        return "none"
    values = rows["value"]
    wholes = [values.sum()]
    if not is_asset.all():  # some brokers leave cash or debts out of the whole
        wholes += [
            values[is_asset].sum(),
            values.abs().sum(),
            values[is_asset].abs().sum(),
            values.clip(0).sum(),
        ]
    for whole in filter(None, wholes):
        errors = weighed["value"].abs() / abs(whole) - weighed["weight"].abs()
        if errors.abs().max() < WEIGHT_SLACK and abs(errors.sum()) <= statement.rounding:
            return "fit"
    if _are_proportional(weighed) and weighed["weight"].sum() < MAX_BORROWED:
        return "scaled"
    # Each account or class may have weights of its own, whether its rows are named or only stand together.
    before = weighed["weight"].cumsum() - weighed["weight"]
    groupings = [np.floor(before + statement.rounding), weighed["is_apart"].eq(True).cumsum()]
    for groups in [*groupings, *(weighed[name] for name in weighed if name.startswith("group"))]:
        shares = weighed["weight"].groupby(groups).sum()
        are_whole = len(shares) > 1 and ((shares - 1).abs() <= MAX_ROUNDING).all()
        if are_whole and all(_are_proportional(group) for _, group in weighed.groupby(groups)):
            return "fit"
    return "differ" if statement.are_weights_held else "none"


def _wealth(reading: Reading, statement: Statement, notices: list[str]) -> float:
    rows, listed = reading.rows, reading.listed
    weighed = _weighed(rows)
    if reading.weights == "differ":
        worst = weighed.loc[(weighed["value"] / (listed or 1) - weighed["weight"]).abs().idxmax()]
        raise InputError(
            f"It does not add up: {worst['ticker']} has a weight of {worst['weight']:.2%}, but its value of "
            f"{worst['value']:,.2f} is {worst['value'] / (listed or 1):.2%} of the rows' {listed:,.2f}. "
            f"{_counted(reading)} Correct the file, or set `column` to the header of the weights or of the "
            "values, whichever is right."
        )
    wealth = _total(reading, statement, notices)
    if reading.weights == "scaled" and statement.is_alone:
        implied = float(weighed["value"].abs().sum() / weighed["weight"].abs().sum())
        is_small = abs(implied - wealth) <= MAX_ROUNDING * abs(wealth)
        is_settled = wealth != listed or any(figure.meaning == "account" for figure in reading.met)
        if not is_small and (reading.has_cash or is_settled):
            raise _refusal(reading, f"its weights are shares of {implied:,.2f}")
        if not is_settled and len(weighed) == rows["value"].fillna(0).ne(0).sum():
            wealth = implied if implied > listed or not reading.has_cash else listed
    if wealth != listed:
        notices.append(
            f"The rows add up to {listed:,.2f}, but the file's total or weights show {wealth:,.2f}. "
            "The difference counts as cash."
        )
    elif not reading.has_cash:
        notices.append("There is no row of cash, so the account is taken to hold none.")
    return wealth


def _total(reading: Reading, statement: Statement, notices: list[str]) -> float:
    """The account's size by its totals. Where it lists no cash, one total may show how much there is."""
    listed, missed = reading.listed, []
    for figure in reading.missed:
        is_in_scale = abs(listed) / MAX_UNLISTED < figure.amount < abs(listed) * MAX_UNLISTED
        # A fund's heading may give the value of one share, or that of another day.
        is_heading = figure in statement.figures and reading.weights in ("fit", "scaled")
        if figure in reading.outvoted or (is_heading and (not is_in_scale or _is_funds(figure, reading))):
            notices.append(
                f"The file gives {_named(figure)}, which is not the sum of its rows, and is not used."
            )
        elif not is_in_scale and figure.amount > 0:
            raise _refusal(reading, f"it gives {_named(figure, reading.size)}")
        else:
            missed.append(figure)
    if not missed:
        return listed
    figure = missed[-1]
    is_one = all(is_near(figure.amount, other.amount) for other in missed)
    if is_one and abs(figure.amount - listed) <= ACCRUALS * abs(listed):
        return figure.amount if figure.amount > listed or not reading.has_cash else listed
    is_net = re.search(NET, figure.label, re.IGNORECASE) or reading.weights == "scaled"
    is_account = figure.meaning == "account" or not (_PART.search(figure.label) or reading.weights == "fit")
    if is_one and is_account and not reading.has_cash and (figure.amount > listed or is_net):
        return figure.amount
    raise _refusal(reading, f"it gives {some(_named(figure, reading.size) for figure in missed)}")


def _is_funds(figure: Figure, reading: Reading) -> bool:
    is_near_enough = abs(figure.amount - reading.listed) <= MAX_ROUNDING * abs(reading.listed)
    return "net assets" in figure.label.lower() and (reading.has_cash or is_near_enough)


def _amount(number: float, size: str) -> str:
    return f"{number:,.2f}" if size == "value" else f"{number:.2%}"


def _named(figure: Figure, size: str = "value") -> str:
    return f"{_amount(figure.amount, size)} as {figure.label!r}"


def _counted(reading: Reading) -> str:
    pairs = zip(reading.rows["ticker"], reading.rows[reading.size], strict=True)
    return f"The rows counted are {some(f'{name} ({_amount(size, reading.size)})' for name, size in pairs)}."


def _refusal(reading: Reading, stated: str) -> InputError:
    return InputError(
        f"It does not add up: its rows come to {_amount(reading.listed, reading.size)}, but {stated}. "
        f"{_counted(reading)} Add what is missing, such as a row of cash or of a loan with `cash` as the "
        "ticker, or remove what is counted twice or out of date."
    )
