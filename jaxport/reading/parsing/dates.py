"""Dates from text, in the usual spellings. The order of day and month is decided for a whole column."""

import re
from calendar import monthrange
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.errors import InputError
from jaxport.reading.headers import clean_text, key

DAY = 86_400
ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = date(1899, 12, 30).toordinal()
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari styczeń stycznia ocak январь января",
    "february februar février febrero febbraio fevereiro februari luty lutego şubat февраль февраля",
    "march märz maerz mrz mars marzo março maart mrt marzec marca mart марта",
    "april avril abril aprile kwiecień kwietnia nisan апрель апреля",
    "may mai mayo maggio maio mei maja mayıs май мая",
    "june juni juin junio giugno junho czerwiec czerwca haziran июнь июня",
    "july juli juillet julio luglio julho lipiec lipca temmuz июль июля",
    "august août agosto augustus augusti sierpień sierpnia ağustos августа",
    "september septembre septiembre settembre setembro wrzesień września eylül сентябрь сентября",
    "october oktober octobre octubre ottobre outubro października ekim октябрь октября",
    "november novembre noviembre novembro listopada kasım ноябрь ноября",
    "december dezember décembre diciembre dicembre dezembro desember grudzień grudnia aralık декабрь декабря",
)
_MONTHS = {
    key(name)[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, 13)
}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so|\w+tag|mittwoch"
    r"|st|nd|rd|th|er|of|de|m|г|[年月日火水木金土년월일]|日?(星期|周)\w"
)
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_COMPACT_TIME = re.compile(r"^(\d{8})[T ](\d\d)(\d\d)(\d\d)")
_TIME = re.compile(
    r"(?:T|[\s,]+|(?<=\d{4}):)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m\b)?"
    r"\s*(Z|UTC|GMT)?\s*(?:([+-])(\d\d):?(\d\d)?)?\s*(?:[\[(][^\d]*[\])]|[a-z/_]*)(?: (\d{4}))?$",
    re.IGNORECASE,
)


class Stamp(NamedTuple):
    """One cell's date. `form` is "text", or for a bare number "compact" (20200131, 202001) or "number"."""

    days: tuple[int | None, ...]  # since 1970, under each of ORDERS; None where that reading is impossible
    form: str = "text"
    whole_period: bool = False  # a month, quarter or year, dated by its last day
    seconds: int = 0
    offset: int | None = None  # seconds ahead of UTC


@lru_cache(maxsize=2**17)
def read_stamp(cell: str) -> Stamp | None:
    text = clean_text(cell)
    if not 4 <= len(text) <= 80:
        return None
    if re.fullmatch(r"\d+(\.\d+)?", text):
        return _from_number(text)
    text = _COMPACT_TIME.sub(r"\1T\2:\3:\4", text)
    if not (time := _TIME.search(text)):
        return _from_words(text)
    hour, minute, second, half, utc, sign, hours, minutes, year = time.groups()
    stamp = read_stamp(f"{text[: time.start()]} {year or ''}")
    hour = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    offset = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0)) if sign else 0 if utc else None
    seconds = min(3600 * hour + 60 * int(minute) + int(second or 0), DAY - 1)
    return stamp and stamp._replace(form="text", seconds=seconds, offset=offset)


def date_advice(cells: Sequence[str]) -> str:
    """What to do about a column that is not read as dates."""
    if any(re.fullmatch(r"\d{6}", cell) for cell in cells):
        return 'If each has two digits for the year, set date_order to "ymd", "dmy" or "mdy".'
    return "Write them as 2020-01-31."


def times_of_day(cells: Sequence[str]) -> np.ndarray:
    """Seconds since midnight of 9:30, 4:00 PM, 0930 or 093000; and 0 for anything else."""
    texts = [clean_text(cell) for cell in cells]
    if all(re.fullmatch(r"\d{1,6}", text) for text in texts):
        padded = [text.zfill(4 if max(map(len, texts)) <= 4 else 6) for text in texts]
        texts = [":".join(re.findall("..", text)) for text in padded]
    return np.array([stamp.seconds if (stamp := read_stamp(f"2000-01-01 {text}")) else 0 for text in texts])


def are_dates(cells: pa.Array) -> np.ndarray:
    marks = np.array(pc.match_substring_regex(cells, r"^(19|20)\d\d-\d\d-\d\d$"))
    if _iso_days(cells.filter(marks)) is None:
        marks[:] = False
    marks[~marks] = [read_stamp(text) is not None for text in cells.filter(~marks).to_pylist()]
    return marks


def _iso_days(cells: pa.Array) -> np.ndarray | None:
    """The quick way, where every cell is like 2020-01-31."""
    try:
        return cells.cast(pa.date32()).cast(pa.int32()).to_numpy().astype(np.int64)
    except pa.ArrowInvalid:
        return None


def parse_dates(
    cells: pa.Array, order: str | None = None, timezone: str | None = None
) -> tuple[np.ndarray, list[str]]:
    """Local times, as seconds since 1970, of texts that `read_stamp` accepts; and notices of any guess."""
    if (iso := _iso_days(cells)) is not None:
        return iso * DAY, []
    texts = cells.to_pylist()
    stamps = [stamp for stamp in map(read_stamp, texts) if stamp]
    days, _, whole, clock, zones = zip(*stamps, strict=True)
    if any(whole) and not all(whole):
        raise InputError(
            f"The dates mix days ({texts[whole.index(False)]!r}) with longer periods "
            f"({texts[whole.index(True)]!r}). Keep one kind."
        )
    # Cells that read the same in every order are by far the most common, and quick to convert.
    if all(day[0] == day[1] == day[2] for day in days):
        chosen, notices = np.array([day[0] for day in days]), list[str]()
    else:
        chosen, notices = _choose_order(np.array(days, float), texts, order)
    times = chosen.astype(np.int64) * DAY
    if not any(clock) and timezone is None:
        return times, notices
    times += clock
    offsets = np.array(zones, float)
    if timezone is not None:
        zoned = ~np.isnan(offsets)
        instants = pd.to_datetime(times[zoned] - offsets[zoned].astype(np.int64), unit="s", utc=True)
        times[zoned] = instants.tz_convert(timezone).tz_localize(None).as_unit("s").asi8
        return times, notices
    # Midnight east of Greenwich is the evening before in UTC, which turns Monday-Friday into Sunday-Thursday.
    late = (offsets == 0) & (times % DAY >= 10 * 3600)
    weekdays = set((times[late] // DAY + 3) % 7)
    if 6 in weekdays and not weekdays & {4, 5} and len(weekdays) > 1:
        times[late] = (times[late] // DAY + 1) * DAY
        notices.append("UTC times from Sunday to Thursday are read as the next local midnight (timezone).")
    return times, notices


def _choose_order(days: np.ndarray, texts: Sequence[str], order: str | None) -> tuple[np.ndarray, list[str]]:
    readings = dict(zip(ORDERS, days.T, strict=True))
    misfits = {name: texts[np.isnan(d).argmax()] for name, d in readings.items() if np.isnan(d).any()}
    if order in misfits:
        raise InputError(f"{misfits[order]!r} is not a date under date_order = {order!r}.")
    if order is not None:
        return readings[order], []
    possible = [name for name in ORDERS if name not in misfits]
    if not possible:
        raise InputError(
            f"The dates mix two orders: {misfits['mdy']!r} is not month first, and {misfits['dmy']!r} is not "
            "day first. Write them all one way."
        )
    if "ymd" in possible and len(possible) > 1:
        # Taking the day for a two-digit year spreads the rows over decades.
        tightest = min(possible, key=lambda name: np.ptp(readings[name]))
        possible = ["ymd"] if tightest == "ymd" else possible[:-1]
    example = texts[int((days != days[:, :1]).any(axis=1).argmax())]
    if len(possible) == 2 and not np.array_equal(readings["dmy"], readings["mdy"]):
        unevenness = {name: _longest_gap(readings[name]) for name in possible}
        possible.sort(key=unevenness.__getitem__)
        if re.match(r"\s*\d\d?\.", example) and unevenness["dmy"] <= 20:
            possible = ["dmy"]  # nobody who writes dates with dots puts the month first
        elif not unevenness[possible[0]] <= 5 < 20 < unevenness[possible[1]]:
            example = texts[int((readings["dmy"] != readings["mdy"]).argmax())]
            raise InputError(
                f"Dates such as {example!r} could be day first or month first. "
                'Set date_order to "dmy" or "mdy".'
            )
    first = {"d": "day", "m": "month", "y": "year"}[possible[0][0]]
    return readings[possible[0]], [f"Dates are read {first} first (date_order)."]


def _longest_gap(days: np.ndarray) -> float:
    """In units of the usual gap."""
    gaps = np.diff(np.unique(days))
    return float(gaps.max() / np.median(gaps)) if len(gaps) else 1.0


def _from_number(text: str) -> Stamp | None:
    digits, _, fraction = text.partition(".")
    if len(digits) == 5 and 10_000 <= int(digits) < 80_000:  # a spreadsheet's count of days
        return _certain(int(digits) + _EXCEL_EPOCH - _EPOCH, "number", seconds=int(float(text) % 1 * DAY))
    if len(fraction) == 2 and len(digits) == 4:
        return _period_end(digits, int(fraction), "number")
    if len(fraction) == 4 and len(digits) == 2:
        return _period_end(fraction, int(digits), "number")
    if int(fraction or 0):
        return None
    if len(digits) in (8, 14):
        hour, minute, second = (int(digits[i : i + 2] or 0) for i in (8, 10, 12))
        seconds = min(3600 * hour + 60 * minute + second, DAY - 1)
        return _certain(_day(digits[:4], digits[4:6], digits[6:8]), "compact", seconds)
    if len(digits) == 6:
        return _period_end(digits[:4], int(digits[4:]), "compact")
    if len(digits) == 4:
        return _period_end(digits, 12, "number")
    if len(digits) in (9, 10, 12, 13, 15, 16, 18, 19):  # Unix time, in seconds down to nanoseconds
        day, seconds = divmod(int(digits) // 1000 ** ((len(digits) - 9) // 3), DAY)
        return _certain(day, "number", seconds=seconds, offset=0)
    return None


def _from_words(text: str) -> Stamp | None:
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text.casefold()) if not _FILLER.fullmatch(word)]
    if not 1 <= len(numbers) <= 3 or len(words) > 1 or any(len(n) in (3, 5) or len(n) > 5 for n in numbers):
        return None
    year_first = len(numbers[0]) == 4
    if words == ["q"] and len(numbers) == 2:
        year, quarter = numbers if year_first else numbers[::-1]
        return _period_end(year, 3 * int(quarter))
    if words:
        month = _MONTHS.get(key(words[0]))
        if month is None or len(numbers) == 3:
            return None
        if len(numbers) == 1:
            return _period_end(numbers[0], month) if year_first or text[0].isalpha() else None
        year, day = numbers if year_first else numbers[::-1]
        return _certain(_day(year, str(month), day))
    if len(numbers) == 2:
        year, number = numbers if year_first else numbers[::-1]
        is_amount = len(year) != 4 or not re.search(r"\d\s*[-/年년mM]\s*\d", text)
        return None if is_amount else _period_end(year, int(number))
    if len(numbers) == 1:
        return None
    a, b, c = numbers
    if year_first:
        return _certain(_day(a, b, c))
    if re.search(r"\d,\d", text):
        return None
    days = (_day(c, b, a), _day(c, a, b), _day(a, b, c) if len(c) < 4 else None)
    return Stamp(days) if days != (None, None, None) else None


def _certain(
    day: int | None, form: str = "text", seconds: int = 0, offset: int | None = None
) -> Stamp | None:
    return None if day is None else Stamp((day, day, day), form, False, seconds, offset)


def _period_end(year: str, month: int, form: str = "text") -> Stamp | None:
    first = _day(year, str(month), "1")
    if first is None:
        return None
    length = monthrange(date.fromordinal(first + _EPOCH).year, month)[1]
    return Stamp((first + length - 1,) * 3, form, whole_period=True)


def _day(year: str, month: str, day: str) -> int | None:
    number = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 50 else 1900)
    try:
        return date(number, int(month), int(day)).toordinal() - _EPOCH if 1700 <= number <= 2200 else None
    except ValueError:
        return None
