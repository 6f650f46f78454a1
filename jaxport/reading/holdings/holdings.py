"""Reading what an account or a fund holds."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxport.aliases import Files, Label, ReadKeywords
from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.paths import describe_files, list_files, naming
from jaxport.reading.frames import select_assets, some
from jaxport.reading.holdings import positions
from jaxport.reading.holdings.listings import Listing, listing_options, load_listings
from jaxport.reading.holdings.quotes import Quotes
from jaxport.reading.holdings.statements import CENTS, Statement, read_statement


class Account(NamedTuple):
    rows: pd.DataFrame  # the assets' weight, value and shares, by ticker
    wealth: float | None


def read_holdings(
    path: Files,
    prices: pd.DataFrame | pd.Series | Mapping[Label, float] | None = None,
    **options: Unpack[ReadKeywords],
) -> pd.DataFrame:
    """An account's or a fund's holdings by ticker: `weight`, and `value` and `shares` where known.

    A weight is a share of the whole account, cash included, and is negative for a short position. Cash
    and total rows are not assets, and rows of one ticker add up, as do several files.
    `attrs["wealth"]` is the account's value, or None, and `attrs["notices"]` names every guess made.

    A file that has only shares needs `prices`: a Series by ticker, or a table whose latest prices are
    used. Tickers then take its spelling, so that BRK/B becomes BRK.B.

    These keywords override the guesses: tickers, table, column, ticker_column, decimal, delimiter,
    encoding, missing and units (of the weights).
    """
    settings = listing_options(options, "holdings", "duplicates")
    paths, quotes = list_files(path, settings), Quotes(prices)
    accounts: list[Account] = []
    notices: list[str] = []
    for file in paths:
        with naming(file):
            listings = load_listings(file, settings, _count_amounts)
            accounts += [_account(listing, quotes, notices, len(listings) == 1) for listing in listings]
    with naming(describe_files(paths)):
        rows, wealth = accounts[0] if len(accounts) == 1 else _combined(accounts)
        groups = rows.groupby(level=0, sort=False)
        held = groups.sum().mask(groups.count().lt(groups.size(), axis=0)).rename_axis("ticker")
        held = held[held.fillna(0).any(axis=1)]
        held = held[["weight", *(name for name in ("value", "shares") if rows[name].notna().any())]]
        held = select_assets(held.T, settings.tickers).T
    notices += quotes.notices() + headers.doubt_spellings(held.index)
    held.attrs = {
        "wealth": wealth,
        "files": [str(file) for file in paths],
        "notices": list(dict.fromkeys(notices)),
    }
    return held


def _count_amounts(header: list[str]) -> int:
    return len(positions.amount_columns(header).sizes())


def _combined(accounts: list[Account]) -> Account:
    if any(account.wealth is None for account in accounts):
        raise InputError("Weights without values cannot be added up. Give one file, and one table of it.")
    wealth = sum(account.wealth or 0 for account in accounts)
    rows = pd.concat([account.rows for account in accounts])
    return Account(rows.assign(weight=rows["value"] / wealth), wealth)


def _account(listing: Listing, quotes: Quotes, notices: list[str], is_alone: bool) -> Account:
    statement = read_statement(listing, quotes.tickers)
    rows = statement.rows
    is_asset = rows["kind"] == "asset"
    rows.loc[is_asset, "ticker"] = [quotes.spelling(ticker) for ticker in rows["ticker"][is_asset]]
    notices += statement.notices
    totals = rows["value"][rows["kind"] == "total"].dropna()
    rows = rows[rows["kind"] != "total"].set_index("ticker")
    is_asset = rows["kind"] == "asset"
    if (others := rows.index[~is_asset].unique()).size and list(others) != ["cash"]:
        notices.append(f"Counted as cash: {some(others)}.")
    if alike := [name for name in rows.index[is_asset].unique() if positions.reads_as_cash(name)]:
        notices.append(f"Taken as a ticker: {some(alike)}. If it is cash, write `cash balance` instead.")
    has_weights = rows["weight"][is_asset].notna().all() and rows["weight"].notna().any()
    if not has_weights:
        unvalued = rows["value"].isna() & is_asset
        rows.loc[unvalued, "value"] = _values(rows["shares"][unvalued], quotes)
    wealth = None
    if rows["value"][is_asset].notna().all() and rows["value"].notna().any():
        # Beside other tables, the weights may be shares of them all.
        wealth = _wealth(rows, totals, statement, has_weights and is_alone, notices)
    if wealth is not None:
        rows["weight"] = rows["value"] / wealth
    else:
        rows["weight"] = _stated_weights(rows["weight"], statement.rounding, notices)
    return Account(rows.loc[is_asset, ["weight", "value", "shares"]], wealth)


def _values(shares: pd.Series, quotes: Quotes) -> np.ndarray:
    if shares.isna().any():
        raise InputError(
            f"There is no value or number of shares for {some(shares.index[shares.isna()])}. "
            "Add it, or remove the row."
        )
    if len(shares) and not quotes.tickers:
        raise InputError(
            f"It gives only shares of {some(shares.index.unique(), 5)}. "
            "Pass `prices`, or add a column headed `price` or `value`."
        )
    return shares.to_numpy() * quotes.of(list(shares.index))


def _wealth(
    rows: pd.DataFrame, totals: pd.Series, statement: Statement, has_weights: bool, notices: list[str]
) -> float | None:
    """The account's value; or None, if only the weights can be trusted."""
    listed = float(rows["value"].sum())
    weighed = rows[rows["weight"].notna() & rows["value"].notna()]
    share = float(weighed["weight"].sum())
    # The weights imply a value of the account, if they are all shares of the same one.
    gross = float(weighed["weight"].abs().sum())
    implied = float(weighed["value"].abs().sum()) / gross if has_weights and gross else 0.0
    agree = implied > 0 and (weighed["value"] / implied - weighed["weight"]).abs().max() < 0.006
    if len(statement.currencies) > 1 and not agree:
        mixed = (
            f"The values are in several currencies ({some(statement.currencies)}), which are not converted."
        )
        if has_weights:
            notices.append(f"{mixed} Only the weights are used.")
            return None
        raise InputError(f"{mixed} Give values in one, under a header such as `Value (USD)`.")
    has_cash = (rows["kind"] == "cash").any()
    wealth = listed
    if len(totals) and not np.isclose([totals.max(), totals.sum()], listed, rtol=CENTS).any():
        if totals.max() > listed or (len(totals) == 1 and not has_cash):
            wealth = float(totals.max())
    elif agree and abs(share - 1) > statement.rounding and (share < 1 or not has_cash) and share < 1.9:
        wealth = listed if len(weighed) < len(rows) else implied
    if wealth != listed:
        notices.append(
            f"The rows add up to {listed:,.2f}, but the file's total or weights show {wealth:,.2f}. "
            "The difference counts as cash."
        )
    elif not has_cash:
        notices.append("There is no row of cash, so the account is taken to hold none.")
    if not 0 < wealth < np.inf:
        raise InputError(
            f"The account is worth {wealth:,.2f}, so its holdings have no weights. "
            "Add a row for its cash, with `cash` as the ticker."
        )
    return wealth


def _stated_weights(weights: pd.Series, rounding: float, notices: list[str]) -> pd.Series:
    total = weights.sum()
    if 1 + 1e-12 < total <= 1 + rounding:
        notices.append(f"The weights add up to {total:.4%} through rounding, and are scaled to 100%.")
        return weights / total
    if abs(total - 1) > rounding:
        rest = "The rest counts as cash." if total < 1 else "The excess counts as borrowed."
        notices.append(f"The weights add up to {total:.2%}. {rest}")
    return weights
