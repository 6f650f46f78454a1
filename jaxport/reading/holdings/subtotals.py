"""Rows that repeat what other rows count: purchase lots, subtotals and totals.

`rows` has the columns of `Statement.rows`, and `sizes` is its first column of amounts that the file gives.
"""

import re
from itertools import groupby

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.reading.frames import some
from jaxport.reading.holdings import positions
from jaxport.reading.holdings.corrections import Correction
from jaxport.reading.holdings.listings import Listing

CENTS = 1e-4  # a total this near the sum of its rows, relatively, differs only by rounding
MAX_HEADINGS = 2000  # with more rows of words than this, words name the holdings
MAX_DOUBTED = 50  # rows whose label could be a total's or a holding's; each takes a pass over the table
_DAY = r"\d{1,4}[-/. ](\d\d?|[a-z]{3})[-/. ]\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
_IS_DAY = re.compile(rf"({_DAY})( [\d:]+)?", re.IGNORECASE)
_LOT_WORD = r"(tax ?)?lot(?![a-z])[ #:]*\d*|purchased?|bought|acquired|opened|(long|short)[ -]term"
_IS_LOT = re.compile(rf"\W*(({_LOT_WORD}|on|{_DAY})\W*){{1,4}}", re.IGNORECASE)
_IS_CODE = re.compile(r"[A-Z]{1,6}([./: -][A-Z]{1,4})?\**|[A-Z\d.:-]*\d[A-Z\d.:-]*")
_IS_CLASS = re.compile(
    r"((common|preferred|us|domestic|foreign) )?(equities|equity|stocks|shares|bonds|fixed income|etfs"
    r"|(mutual )?funds|securities|investments|aktien|anleihen|actions)\W*",
    re.IGNORECASE,
)
_NAMES_ISSUER = re.compile(r"\b(fund|etf|index|trust|inc|corp|plc|ltd|se|sa|ag)\b", re.IGNORECASE)


def is_near(figure: float, sums: np.ndarray | list[float] | float, slack: float = 0.0) -> bool:
    return bool((np.abs(np.asarray(sums) - figure) <= CENTS * abs(figure) + slack).any())


def rounding_of(sizes: np.ndarray) -> float:
    """How far the rounding of each amount may take their sum. Round hundreds are no sign of rounding."""
    known = np.nan_to_num(sizes)
    places = next((n for n in range(7) if np.allclose(known, known.round(n), 0, 1e-9)), 7)
    return min(0.5 * 10.0**-places * len(known), 0.002 * float(np.abs(known).max(initial=0)))


class Runs:
    """The sums that a total may stand for: of the rows next to it, as far as a break in the table."""

    def __init__(self, rows: pd.DataFrame, sizes: np.ndarray, counted: np.ndarray) -> None:
        self._sums = np.concatenate([[0], np.cumsum(np.where(counted, np.nan_to_num(sizes), 0))])
        self._counts = np.concatenate([[0], np.cumsum(counted)])
        kinds = np.where(counted, rows["kind"], "")
        is_break = (kinds[1:] != kinds[:-1]) | rows["is_apart"].to_numpy()[1:]
        self._breaks = np.flatnonzero(np.concatenate([[True], is_break, [True]]))
        self._sizes, self._slack = sizes, rounding_of(sizes)

    def summed_by(self, at: int, *, anywhere: bool = False) -> int:
        """The most rows that add up to row `at`. With `anywhere`, they need not end at a break."""
        ends = np.arange(len(self._sums)) if anywhere else self._breaks
        sums = np.append((self._sums[ends] - self._sums[at]) * np.where(ends > at, 1, -1), self._sums[-1])
        counts = np.append(np.abs(self._counts[ends] - self._counts[at]), self._counts[-1])
        fits = np.abs(sums - self._sizes[at]) <= CENTS * abs(self._sizes[at]) + self._slack
        return int(counts[fits].max(initial=0))


def mark_lots(rows: pd.DataFrame, sizes: np.ndarray, notices: list[str]) -> np.ndarray:
    """Marks the rows under a position that go by a date, or by nothing, and add up to it."""
    labels, names, kinds = (rows[column].tolist() for column in ("label", "name", "kind"))
    shares = rows["shares"].to_numpy()
    is_named = [bool(_IS_LOT.fullmatch(label[:60])) and not _is_code(label) for label in labels]
    are_lots, owners = np.zeros(len(rows), bool), []
    for at in range(len(rows) - 1):
        if is_named[at] or not labels[at] or kinds[at] == "total":
            continue
        stop = at + 1
        while stop < len(rows) and (
            is_named[stop]
            or (
                not labels[stop]
                and kinds[stop] == kinds[at]
                and (names[stop] in ("", names[at]) or _IS_LOT.fullmatch(names[stop][:60]))
            )
        ):
            stop += 1
        if stop == at + 1:
            continue
        amounts = sizes if np.isnan(shares[at : at + 2]).any() else shares
        sums = np.cumsum(amounts[at + 1 : stop])
        if is_near(amounts[at], sums):
            are_lots[at + 1 : at + 2 + np.abs(sums - amounts[at]).argmin()] = True
            owners.append(labels[at])
        elif is_named[at + 1]:
            raise InputError(
                f"{rows['place'].iat[at]}: {labels[at]} has {amounts[at]:,.10g}, but the purchase lots under "
                f"it add up to {np.nansum(amounts[at + 1 : stop]):,.10g}. Remove the rows of the lots."
            )
    if (stray := np.array(is_named) & ~are_lots).any():
        row = rows[stray].iloc[0]
        raise InputError(
            f"{row['place']}: {row['label']!r} is a purchase lot of no position above it. "
            "Write its ticker there, or remove the row."
        )
    if owners:
        notices.append(f"The rows under {some(owners)} are purchase lots, and are not counted again.")
    return are_lots


def _is_code(label: str) -> bool:
    return bool(_IS_CODE.fullmatch(label)) and not _IS_DAY.fullmatch(label) and label[:4] != "LOT "


def repeated_lots(rows: pd.DataFrame, sizes: np.ndarray, listing: Listing) -> list[Correction]:
    """Lots that bear their position's ticker. They add up to it, but so may another account's shares."""
    labels, shares = rows["label"].tolist(), rows["shares"].to_numpy()
    sure, unsure, several = np.zeros(len(rows), bool), np.zeros(len(rows), bool), 0
    for label, group in groupby(range(len(rows)), labels.__getitem__):
        run = list(group)
        if not label or len(run) < 2:
            continue
        amounts = sizes if np.isnan(shares[run]).any() else shares
        for whole, parts in ((run[0], run[1:]), (run[-1], run[:-1])):
            if is_near(amounts[whole], amounts[parts].sum()):
                cells = [listing.rows[at] for at in rows.index[[whole, *parts]]]
                is_sure = _stand_out_as_lots(cells[0], cells[1:])
                if is_sure or len(parts) > 1 or whole == run[-1]:
                    (sure if is_sure else unsure)[parts] = True
                    several += len(parts) > 1 and not is_sure
                    break

    def notice(mask: np.ndarray) -> str:
        owners = some(rows["label"][mask].unique())
        return f"The further rows of {owners} are purchase lots, and are not counted again."

    doubt = (
        f"One row of {some(rows['label'][unsure].unique())} equals the sum of the others, which may be its "
        "purchase lots. If so, remove them; if not, add a row with the account's total."
    )
    return [
        Correction(sure, 0, notice(sure), is_assumed=True),
        Correction(unsure, 0, notice(unsure), caution=doubt * (several > 0), refusal=doubt * (several > 1)),
    ]


def _stand_out_as_lots(whole: list[str], parts: list[list[str]]) -> bool:
    """Whether some column gives each part a date or calls it a lot, and not so the whole."""
    return any(
        all(_IS_LOT.fullmatch(part[i][:60]) for part in parts) and not _IS_LOT.fullmatch(cell[:60])
        for i, cell in enumerate(whole)
    )


def settle_totals(rows: pd.DataFrame, sizes: np.ndarray, notices: list[str]) -> np.ndarray:
    """Each row's kind, where a row is a total because it adds up, and not because of its name alone."""
    kinds = rows["kind"].to_numpy(object, copy=True)
    section = whole = 0.0
    labels, names, amounts = rows["label"].tolist(), rows["name"].tolist(), np.nan_to_num(sizes).tolist()
    doubted = 0
    for at, (label, name, size) in enumerate(zip(labels, names, amounts, strict=True)):
        if kinds[at] == "asset" and not label and not name:
            if not np.isclose(size, [section, whole, 0], rtol=5e-3).any():
                raise InputError(f"{rows['place'].iat[at]} has no ticker. Add it or remove the row.")
            kinds[at] = "total"
        elif kinds[at] != "total":
            if positions.NAMES_TOTAL.search(label) and is_near(size, [section, whole]):
                is_named = bool(name) and not positions.names_total(name) and positions.may_be_ticker(label)
                kinds[at] = kinds[at] if is_named else "total"
        elif positions.may_be_ticker(label) or (
            _NAMES_ISSUER.search(f"{label} {name}") and not is_near(size, [section, whole])
        ):
            doubted += 1
            if doubted <= MAX_DOUBTED and _is_holding(rows, sizes, kinds, at):
                kinds[at] = "asset"
                notices.append(f"{label or name} is not the sum of other rows, so it is taken as a holding.")
        section = 0.0 if kinds[at] == "total" else section + size
        whole += 0.0 if kinds[at] == "total" else size
    return kinds


def _is_holding(rows: pd.DataFrame, sizes: np.ndarray, kinds: np.ndarray, at: int) -> bool:
    """Of a row such as SUM or `Total Return Fund`, whose label could be a total's or a holding's."""
    label, name, shares = rows["label"].iat[at], rows["name"].iat[at], rows["shares"].to_numpy()
    counted = (kinds != "total") & (
        (rows["label"] != "") | (rows["name"] != "") | (kinds == "cash")
    ).to_numpy()
    if not positions.may_be_ticker(label):
        return not Runs(rows, sizes, counted).summed_by(at, anywhere=True)
    has_name = bool(name) and not positions.is_total(name)
    has_shares = np.nan_to_num(shares[at]) != 0 and not Runs(rows, shares, counted).summed_by(
        at, anywhere=True
    )
    if Runs(rows, sizes, counted).summed_by(at):
        is_issuer = has_name and _NAMES_ISSUER.search(name) and not positions.names_total(name)
        return bool(is_issuer or (has_shares and (has_name or rows["has_price"].iat[at])))
    is_amid = (kinds[:at] == "asset").any() and (kinds[at + 1 :] == "asset").any()
    return bool(has_name or has_shares or is_amid or label == "SUM")


def mark_column_sum(
    rows: pd.DataFrame, sizes: np.ndarray, are_lots: np.ndarray, notices: list[str]
) -> np.ndarray:
    """Marks a last row in which a spreadsheet has summed the whole column, lots and other totals included."""
    marks, kinds = np.zeros(len(rows), bool), rows["kind"].to_numpy()
    counts_twice = are_lots.any() or {"cash", "total"} <= set(kinds[:-1][np.nan_to_num(sizes[:-1]) != 0])
    if counts_twice and kinds[-1] == "total" and is_near(sizes[-1], float(np.nansum(sizes[:-1]))):
        marks[-1] = True
        notices.append(
            f"{rows['place'].iat[-1]} sums the whole column, which counts some rows twice. It is not used."
        )
    return marks


def unnamed_subtotals(rows: pd.DataFrame, sizes: np.ndarray) -> list[Correction]:
    """Headings such as `Equities` or `Energy`, which carry the sum of the rows under or over them."""
    is_asset, is_cash = ((rows["kind"] == kind).to_numpy() for kind in ("asset", "cash"))
    is_bare = rows["shares"].isna().to_numpy() & rows["shares"][is_asset].notna().any()
    is_class = rows["ticker"].map(lambda text: bool(_IS_CLASS.fullmatch(text))).to_numpy(bool)
    are_words = rows["shares"].isna().to_numpy() & ~rows["label"].map(_is_code).to_numpy(bool)
    may_be = is_asset & (is_bare | is_class | (are_words & rows["shares"].isna().all()))
    counts = np.zeros(len(rows), int)
    if may_be.sum() <= MAX_HEADINGS:
        runs = Runs(rows, sizes, (is_asset | is_cash) & ~may_be)
        counts[may_be] = [runs.summed_by(at) for at in np.flatnonzero(may_be).tolist()]
    found = (counts > 0) & (sizes != 0)
    is_sure = (found & (is_class | (is_bare & are_words & (counts > 1)))).any() or (
        found.sum() > 1 and (counts > 1).any() and (found == may_be).all()
    )
    cash = np.zeros(len(rows), bool)
    for at in np.flatnonzero(is_cash)[:MAX_HEADINGS] if is_cash.sum() > 1 else ():
        if is_near(2 * sizes[at], np.nansum(sizes[is_cash])):
            cash[at] = True
            break

    def notice(mask: np.ndarray) -> str:
        return f"These rows are sums of others, and are not counted again: {some(rows['ticker'][mask])}."

    caution = f"Counted as holdings, though they equal the sum of other rows: {some(rows['ticker'][found])}."
    return [
        Correction(found, 0, notice(found), bool(is_sure), caution * bool((counts > 1).any())),
        Correction(cash, 0, notice(cash)),
    ]
