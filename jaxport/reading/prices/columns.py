"""What kind of cells each column of a table holds."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.sheets import text_rows
from jaxport.reading.frames import some
from jaxport.reading.parsing.dates import TIME_OF_DAY
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric
from jaxport.reading.prices.dated_tables import Table

SAMPLE_CELLS = 20_000
_CODE_HEADER = re.compile(
    r"[\s_.](?i:code|id|no|nr|number|key)\W*$|[a-z](Code|I[Dd]|No|Number|Key)$|(?i:perm[nc]o|gvkey|fundno)$"
)
_WORD = re.compile(r"(?![A-Z]{1,5}$)[A-Za-z_ ]+")  # and not a ticker


class Columns:
    """A table's columns, each with a sample of its cells from top to bottom."""

    def __init__(self, table: Table, body: pa.Table) -> None:
        self.table, self.body = table, body
        count = min(body.num_rows, int(np.clip(SAMPLE_CELLS // body.num_columns, 4, 24)))
        rows = np.linspace(0, body.num_rows - 1, count).astype(int)
        sample = text_rows(pa.concat_tables([body.slice(row, 1) for row in rows]).combine_chunks())
        self.samples = [
            [cell for cell in cells if not looks_missing(cell)] for cells in zip(*sample, strict=True)
        ]
        self.others = [i for i in range(body.num_columns) if i != table.date_column]

    def is_text(self, i: int) -> bool:
        """A column of words. One with any number in it is a column of numbers with faults to report."""
        if not self.samples[i] or any(map(looks_numeric, self.samples[i])):
            return False
        cells = self.body.column(i).drop_null().unique().to_pylist()
        return not any(looks_numeric(str(cell).strip()) for cell in cells)

    def is_empty(self, i: int) -> bool:
        if self.samples[i]:
            return False
        cells = self.body.column(i).drop_null().unique().to_pylist()
        return all(looks_missing(str(cell).strip()) for cell in cells)

    def is_date_part(self, i: int, header: str) -> bool:
        """A helper column beside the dates, such as the year. DAY and MES are also tickers."""
        is_whole = self.is_whole(i) and header not in ("DAY", "MES", "TAG")
        return is_whole and self.table.date_column is not None and headers.key(header) in headers.CALENDAR

    def is_row_number(self, i: int, header: str) -> bool:
        sample, dates = [cell.removesuffix(".0") for cell in self.samples[i]], self.table.date_column
        if not self.is_whole(i):
            return False
        if headers.is_blank(header) and dates is not None and i < dates:
            return True
        names = ("", "index", "id", "no", "nr", "n", "row", "obs", "t", "序号", *headers.DATE)
        is_named = headers.is_blank(header) or headers.key(header) in names
        return is_named and abs(int(sample[-1]) - int(sample[0])) == self.body.num_rows - 1

    def is_time(self, i: int, header: str) -> bool:
        """A column of times of day."""
        is_digits = headers.word(header) in headers.TIME and self.is_whole(i)
        return is_digits or (bool(self.samples[i]) and all(map(TIME_OF_DAY.fullmatch, self.samples[i])))

    def is_whole(self, i: int) -> bool:
        return bool(self.samples[i]) and all(c.removesuffix(".0").isdecimal() for c in self.samples[i])

    def is_identifier(self, i: int, header: str) -> bool:
        """Whole numbers under a header that calls them codes, or one such number all the way down."""
        if not self.is_whole(i) or header in ("ID", "CODE"):  # which are also tickers
            return False
        is_named = headers.key(header) in headers.IDENTIFIER or _CODE_HEADER.search(header)
        return bool(is_named) or self._is_one_code(i, header)

    def _is_one_code(self, i: int, header: str) -> bool:
        """Cash also stays the same, but at a round number. So does a halted stock, but under its ticker."""
        first = self.samples[i][0].removesuffix(".0")
        if len(first) < 4 or first.endswith("00") or not _WORD.fullmatch(header) or self.body.num_rows < 3:
            return False
        return self._has_fractions and len(self.body.column(i).unique()) == 1

    @cached_property
    def _has_fractions(self) -> bool:
        return any(not self.is_whole(i) and any(map(looks_numeric, self.samples[i])) for i in self.others)


def named_column(header: list[str], candidates: list[int], name: str, setting: str) -> int:
    for same in (str.__eq__, lambda a, b: headers.key(a) == headers.key(b)):
        for i in candidates:
            if same(header[i], name):
                return i
    raise InputError(f"No column is headed {name!r} ({setting}). There are: {some(filter(None, header))}.")
