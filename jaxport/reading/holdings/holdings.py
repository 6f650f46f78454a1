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
from jaxport.reading.holdings.reconciliation import reconcile
from jaxport.reading.holdings.stated_figures import stated_date
from jaxport.reading.holdings.statements import read_statement

OTHER_PRICE = 1.25  # one share's prices in two rows are nearer than this ratio


class Account(NamedTuple):
    rows: pd.DataFrame  # the assets' name, weight, value and shares, by ticker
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
    `attrs["date"]` is the day that the file says it is as of, if it says so.

    What is read must agree with the file's own totals, weights and prices, or it is refused.

    A file that has only shares needs `prices`: a Series by ticker, or a table whose latest prices are
    used. Tickers then take its spelling, so that BRK/B becomes BRK.B.

    These keywords override the guesses: tickers, table, column, ticker_column, decimal, delimiter,
    encoding, missing and units (of the weights).
    """
    settings = listing_options(options, "holdings", "duplicates")
    paths, quotes = list_files(path, settings), Quotes(prices)
    accounts: list[Account] = []
    notices: list[str] = []
    dates: list[str] = []
    for file in paths:
        with naming(file):
            listings = load_listings(file, settings, _count_amounts)
            accounts += [_account(listing, quotes, notices) for listing in listings]
            dates += filter(None, map(stated_date, listings))
    with naming(describe_files(paths)):
        rows, wealth = accounts[0] if len(accounts) == 1 else _combined(accounts)
        rows = _companies_apart(rows, notices)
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
    } | ({"date": max(dates)} if dates else {})
    return held


def _count_amounts(header: list[str]) -> int:
    return len(positions.amount_columns(header).sizes())


def _combined(accounts: list[Account]) -> Account:
    if any(account.wealth is None for account in accounts):
        raise InputError("Weights without values cannot be added up. Give one file, and one table of it.")
    wealth = sum(account.wealth or 0 for account in accounts)
    rows = pd.concat([account.rows for account in accounts])
    return Account(rows.assign(weight=rows["value"] / wealth), wealth)


def _companies_apart(rows: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """Two exchanges may give one ticker to two companies. The larger holding keeps it."""
    tickers = rows.index.to_numpy(object, copy=True)
    rows = rows.assign(at=range(len(rows)), issuer=[headers.key(name) for name in rows["name"]])
    named = rows[rows.index.duplicated(keep=False) & (rows["issuer"] != "")]
    named = named[named.groupby(level=0)["issuer"].transform("nunique") > 1]
    for ticker, entries in named.groupby(level=0, sort=False):
        own = entries.assign(issuer=entries["issuer"].map(_stems(entries["issuer"])))
        if own["issuer"].nunique() == 1:
            continue
        own = own.sort_values("weight", key=abs, ascending=False)
        names = " and ".join(own.drop_duplicates("issuer")["name"][:4])
        prices = (own["value"].fillna(own["weight"]) / own["shares"]).abs()
        if not prices.max() > OTHER_PRICE * prices.min():
            notices.append(f"{ticker} names both {names}, which are added up. If they differ, rename one.")
            continue
        others = own[own["issuer"] != own["issuer"].iat[0]]
        renamed = f"{ticker}:" + others.groupby("issuer")["name"].transform("first")
        tickers[others["at"]] = renamed
        notices.append(
            f"{ticker} names both {names}, at different prices. Kept apart: {some(renamed.unique())}."
        )
    return rows[["weight", "value", "shares"]].set_axis(pd.Index(list(tickers)))


def _stems(names: pd.Series) -> dict[str, str]:
    """A name that only goes on from another is the same company's: ACME CORP and ACME CORPORATION."""
    stems, stem = {}, None
    for name in sorted(set(names)):
        stems[name] = stem = stem if stem and name.startswith(stem) else name
    return stems


def _account(listing: Listing, quotes: Quotes, notices: list[str]) -> Account:
    statement = read_statement(listing, quotes.tickers, notices)
    rows = statement.rows
    is_asset = rows["kind"] == "asset"
    rows.loc[is_asset, "ticker"] = [quotes.spelling(ticker) for ticker in rows["ticker"][is_asset]]
    if not (rows["weight"][is_asset].notna().all() and rows["weight"].notna().any()):
        unvalued = rows["value"].isna() & is_asset
        rows.loc[unvalued, "value"] = _values(rows[unvalued].set_index("ticker")["shares"], quotes)
        if unvalued.any():  # the file's own figure for the account is at other prices
            balances = [figure for figure in statement.figures if figure.meaning in ("cash", "loan")]
            statement = statement._replace(figures=balances)
    rows, wealth = reconcile(statement, notices)
    rows = rows.assign(name=rows["name"].mask(rows["name"] == "", rows["code"]))
    rows = rows.set_index("ticker")
    is_asset = rows["kind"] == "asset"
    if (others := rows.index[~is_asset].unique()).size and list(others) != ["cash"]:
        notices.append(f"Counted as cash: {some(others)}.")
    if alike := [name for name in rows.index[is_asset].unique() if positions.reads_as_cash(name)]:
        notices.append(f"Taken as a ticker: {some(alike)}. If it is cash, write `cash balance` instead.")
    if wealth is not None:
        rows["weight"] = rows["value"] / wealth
    else:
        rows["weight"] = _stated_weights(rows["weight"], statement.rounding, notices)
    return Account(rows.loc[is_asset, ["name", "weight", "value", "shares"]], wealth)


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


def _stated_weights(weights: pd.Series, rounding: float, notices: list[str]) -> pd.Series:
    total = weights.sum()
    if 1 + 1e-12 < total <= 1 + rounding:
        notices.append(f"The weights add up to {total:.4%} through rounding, and are scaled to 100%.")
        return weights / total
    if abs(total - 1) > rounding:
        rest = "The rest counts as cash." if total < 1 else "The excess counts as borrowed."
        notices.append(f"The weights add up to {total:.2%}. {rest}")
    return weights
