"""From a file's bytes to sheets of cells: format, compression, encoding and delimiter."""

import csv
import errno
import fnmatch
import io
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from importlib import import_module
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.files.decoding import to_utf8
from jaxport.reading.options import ReadOptions

MAX_BYTES = 4 * 10**9  # of text or Parquet, unpacked
MAX_WORKBOOK_BYTES = 2 * 10**8
MAX_SHEET_CELLS = 5 * 10**7
MAX_PADDING = 10**7  # empty cells, to make all lines as long as the longest
MAX_VALUES = 5 * 10**8  # dates times assets, and the cells of a text file
BLOCK_BYTES = 2**24
HEAD_BYTES = 2**18  # enough to tell the delimiter
FEW_LINES = 100
_NO_DIGITS = str.maketrans("", "", "0123456789")
_COMPRESSED = ((b"\x1f\x8b", "gzip"), (b"BZh[1-9]1AY", "bz2"), (b"\xfd7zXZ", "lzma"))


@dataclass
class Sheet:
    """A grid of cells as text, with None where one is empty."""

    cells: pa.Table
    title: str = ""
    delimiter: str | None = None  # None unless from a text file
    lengths: np.ndarray | None = None  # cells written in each row, where they differ
    header: list[list[str]] | None = None  # where the format keeps it apart; the cells then keep their types
    ends_abruptly: bool = False  # no line end after the last row
    notices: list[str] = field(default_factory=list)
    doubt: str = ""  # about the encoding

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse names that a wrong guess of the encoding would have garbled."""
        if self.doubt and not all(map(str.isascii, names)):
            raise InputError(self.doubt)

    def rows(self, start: int, stop: int) -> list[list[str]]:
        return text_rows(self.cells.slice(start, stop - start))


def text_rows(cells: pa.Table) -> list[list[str]]:
    columns = ([headers.clean_text(_cell_text(cell)) for cell in c.to_pylist()] for c in cells.columns)
    return [list(row) for row in zip(*columns, strict=True)]


def grid(rows: list[list[str]]) -> pa.Table:
    columns = [pa.array([cell or None for cell in column], pa.string()) for column in zip_longest(*rows)]
    return pa.table(columns, names=[str(i) for i in range(len(columns))])


def exists(path: Path) -> bool:
    """False too for a name that is too long to be a file's."""
    try:
        return path.exists()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            return False
        raise


def check_exists(path: Path) -> None:
    if not exists(path):
        folder = path.parent
        nearby = [other.name for other in folder.iterdir()] if exists(folder) and folder.is_dir() else []
        raise InputError(f"There is no file or folder {path}.{suggestion(path.name, nearby)}")


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"There is more data than the limit of {limit / 1e9:g} GB. Keep fewer assets, columns or dates."
        )


def load_sheets(path: Path, options: ReadOptions, by_ticker: bool = False) -> list[Sheet]:
    """The format is told from the content, since downloads are often misnamed.

    A table `by_ticker` may have no numbers, which otherwise show where the table is.
    """
    try:
        check_size(path.stat().st_size, MAX_BYTES)
        with path.open("rb") as stream:
            is_small = path.is_file() and path.stat().st_size <= MAX_VALUES
            data = stream.read() if is_small else _read_within_limit(stream)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror or error}.") from None
    try:
        return [_unwrapped(sheet, options, by_ticker) for sheet in _sheets(data, options, by_ticker)]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"It is damaged, or is not CSV, Excel or Parquet ({error}).") from error


def _sheets(data: bytes, options: ReadOptions, by_ticker: bool) -> list[Sheet]:
    if data.startswith(b"PAR1"):
        return [_parquet(data)]
    for mark, module in _COMPRESSED:
        if re.match(mark, data):
            return _sheets(
                _read_within_limit(import_module(module).open(io.BytesIO(data))), options, by_ticker
            )
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES)
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            _check_extent(archive)
            return _workbook(data)
        if len(names) != 1:
            raise InputError(f"It is an archive of {len(names)} files. Unpack it, and give the folder.")
        return _sheets(_read_within_limit(archive.open(names[0])), options, by_ticker)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook(data)
    return [_text(data, options, by_ticker)]


def _read_within_limit(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    """A large stream is measured before it is kept, so that a refusal takes little memory."""
    blocks, size, cells, mark = [], 0, 0, b""
    while block := stream.read(BLOCK_BYTES):
        mark = mark or max((b",", b";", b"\t", b"|", b" "), key=block[:HEAD_BYTES].count)
        size, cells = size + len(block), cells + block.count(mark) * (mark != b" " or b"  " not in block)
        check_size(size, MAX_BYTES)
        if cells > MAX_VALUES:
            raise InputError(f"It is past the limit of {MAX_VALUES:,} values. Keep fewer assets or dates.")
        if size <= 8 * BLOCK_BYTES or not stream.seekable():
            blocks.append(block)
    if size == sum(map(len, blocks)):
        return b"".join(blocks)
    blocks.clear()
    stream.seek(0)
    return stream.read()


def _parquet(data: bytes) -> Sheet:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns, MAX_BYTES)
    frame = file.read().to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    columns = [
        pa.array(column) if column.dtype.kind in "fiu" else _as_text(column) for _, column in frame.items()
    ]
    cells = pa.table(columns, names=[str(i) for i in range(len(columns))])
    return Sheet(cells, header=[[headers.clean_text(str(name)) for name in level] for level in levels])


def _as_text(column: pd.Series) -> pa.Array:
    codes, distinct = pd.factorize(column)
    return pa.array([str(value) for value in distinct], pa.string()).take(pa.array(codes, mask=codes < 0))


def _check_extent(archive: zipfile.ZipFile) -> None:
    """A sheet is unpacked as a full grid, so one stray cell in a far corner would exhaust the memory."""

    def area(cells: list[tuple[bytes, bytes]]) -> int:
        letters = max((column for column, _ in cells), key=lambda column: (len(column), column), default=b"")
        width = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
        return width * max((int(row) for _, row in cells), default=0)

    for name in fnmatch.filter(archive.namelist(), "xl/worksheets/*.xml"):
        with archive.open(name) as sheet:
            stated = re.findall(rb'dimension ref="\w+:([A-Z]{1,9})(\d{1,12})"', sheet.read(2**12))
        # The stated extent counts cells that only have a format, and some writers leave it out.
        if not stated or area(stated) > MAX_SHEET_CELLS:
            filled = re.findall(rb'c r="([A-Z]{1,9})(\d{1,12})"[^<>/]*><', archive.read(name))
            if area(filled) > MAX_SHEET_CELLS:
                raise InputError(
                    f"A sheet spans more than {MAX_SHEET_CELLS:,} cells. "
                    "Delete any stray cell far from the table, or save the table as CSV."
                )


def _workbook(data: bytes) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    check_size(len(data), MAX_WORKBOOK_BYTES)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        pages = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
        }
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the library is not an Exception
        # Some valid workbooks of the old format are beyond the library too.
        raise InputError(
            f"This workbook cannot be read here ({error}). "
            "Open it in a spreadsheet, and save it as xlsx or CSV with no password."
        ) from None
    return [
        Sheet(grid([[_cell_text(cell) for cell in row] for row in rows]), name)
        for name, rows in pages.items()
    ]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool):
        return str(cell).upper()  # the ticker TRUE, as a spreadsheet shows it
    return "" if cell is None else str(cell).removesuffix(".0")


def _text(data: bytes, options: ReadOptions, by_ticker: bool) -> Sheet:
    data, notices, doubt = to_utf8(data, options.encoding)
    head = data[:HEAD_BYTES].decode(errors="ignore")
    if head.rstrip("\0").count("\0") > len(head) / 4 or "\x01" in head or head.startswith("%PDF"):
        raise InputError("It is not text, Excel or Parquet. Save it as CSV.")
    data = data.replace(b"\0", b"").removesuffix(b"\x1a")  # padding and end marks of old exporters
    if re.match(r'\s*(<[!?]|<(html|table|head|body)\b|\{\s*"|\[\s*[{\[])', head, re.IGNORECASE):
        raise InputError("It holds a web page, XML or JSON, not a table. Download or save it as CSV.")
    declared = re.match(r'"?sep=(.)"?[\r\n]', head)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(head, by_ticker))
    if delimiter == " ":
        data = _spaces_to_tabs(data)
    separator = "\t" if delimiter == " " else delimiter
    split = None if f'{separator} "' in head else _split_quickly(data, separator)
    cells, lengths = split or _split_carefully(data.decode(), separator)
    return Sheet(cells, "", delimiter, lengths, None, not data.endswith((b"\n", b"\r")), notices, doubt)


def _delimiter(head: str, by_ticker: bool) -> str:
    """The one on the lines with most of the digits. Commas come last, since they also stand in numbers."""
    lines = re.sub(r'"[^"\n]*"', "0", head[:20_000]).splitlines()[:100]
    digits = [1 if by_ticker else len(line) - len(line.translate(_NO_DIGITS)) for line in lines]
    if by_ticker and (mark := _delimiter_of_header(head)):
        return mark

    def weight(pattern: str) -> int:
        return sum(count for line, count in zip(lines, digits, strict=True) if re.search(pattern, line))

    weights = {mark: weight(re.escape(mark)) for mark in "\t;|,"}
    if weight(r"[,;]\t|\t[,;]") > weights["\t"] / 2:
        weights["\t"] = 0  # they only pad the cells
    most = max(weights.values())
    if most < weight(r"\S +\S") / 2:
        return " "
    return next(mark for mark in weights if weights[mark] > 0.6 * most) if most else ","


def _delimiter_of_header(head: str) -> str | None:
    """The one that makes most cells of a line that has a header for tickers."""
    splits = [
        (sum(map(bool, cells)), mark)
        for line in head[:20_000].splitlines()[:100]
        for mark in ";|,\t"
        if len(cells := line.split(mark)) > 1 and any(headers.ticker_rank(cell) is not None for cell in cells)
    ]
    return max(splits, key=lambda split: split[0])[1] if splits else None


def _unwrapped(sheet: Sheet, options: ReadOptions, by_ticker: bool) -> Sheet:
    """A spreadsheet that opens a CSV with the wrong delimiter puts each whole line in one cell."""
    if sheet.cells.num_columns != 1 or sheet.header is not None:
        return sheet
    lines = [line or "" for line in sheet.cells.column(0).to_pylist()]
    if not any(re.search(r"[,;\t].*[,;\t]|[^\d\s][,;\t]", line) for line in lines[:5]):
        return sheet
    split = _text("\n".join([*lines, ""]).encode(), replace(options, encoding=None), by_ticker)
    return replace(split, title=sheet.title, notices=sheet.notices, doubt=sheet.doubt)


def _spaces_to_tabs(data: bytes) -> bytes:
    data = re.sub(rb"(?m)^ +| +(?=\r?$)", b"", data)
    return re.sub(rb'("[^"\n]*"|(?i:adj) (?i:close)|\d \d\d:\d\d)| +', lambda match: match[1] or b"\t", data)


def _split_quickly(data: bytes, delimiter: str) -> tuple[pa.Table, np.ndarray | None] | None:
    """The cells and, if they differ, the rows' lengths; for a file in which few lines are short."""
    first_lines = data[:HEAD_BYTES].decode(errors="ignore").splitlines()[:20]
    width = max(map(len, csv.reader(first_lines, delimiter=delimiter)), default=0)
    names = [str(i) for i in range(width)]
    short: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        short[row.number - 1] = next(csv.reader([row.text], delimiter=delimiter))
        return "skip" if row.actual_columns < width and len(short) < FEW_LINES else "error"

    if width < 2 or (b'"' in data and _has_open_quote(data)):
        return None
    try:
        cells = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            # Rows are numbered only without threads. The block size was the quickest for 5,000 columns.
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**24, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if not short:
        return cells, None
    padded = grid([row + [""] * (width - len(row)) for row in short.values()])
    pieces, used = [], 0
    for count, line in enumerate(short):
        pieces += [cells.slice(used, line - count - used), padded.slice(count, 1)]
        used = line - count
    lengths = np.full(cells.num_rows + len(short), width)
    lengths[list(short)] = [len(row) for row in short.values()]
    return pa.concat_tables([*pieces, cells.slice(used)]), lengths


def _has_open_quote(data: bytes) -> bool:
    """Whether any line has an odd number of quotation marks."""
    return b'"' in data.translate(None, bytes(set(range(256)) - set(b'"\r\n'))).replace(b'""', b"")


def _swallows_rows(row: list[str], above: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds rows of the table, rather than a note."""
    lines = [line for cell in row for line in cell.split("\n")[1:] if line]
    numbered = sum(bool(re.search(rf"\d{re.escape(delimiter)}", line)) for line in lines)
    if any(map(str.strip, row[1:])) or any(map(str.strip, above)):
        is_cut_short = len(row) <= len(above) > 1 and row[-1].endswith("\n")
        return numbered > 0 or (is_cut_short and all(delimiter in line for line in lines))
    return numbered > len(lines) / 2


def _split_carefully(text: str, delimiter: str) -> tuple[pa.Table, np.ndarray]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    line = 0
    for row in reader:
        if reader.line_num > line + 1 and _swallows_rows(row, rows[-1] if rows else [], delimiter):
            raise InputError(f"Line {line + 1} opens a quotation mark that it does not close.")
        # Empty rows stand in for a cell's further lines, so that row numbers stay line numbers.
        rows += [[] for _ in range(reader.line_num - line - 1)] + [row]
        line = reader.line_num
    lengths = np.array([len(row) for row in rows], int)
    width = lengths.max(initial=0)
    check_size(8 * len(rows) * width, MAX_BYTES)
    if len(rows) * width > max(MAX_PADDING, 10 * lengths.sum()):
        raise InputError(
            f"Line {lengths.argmax() + 1} has {width:,} cells, far more than most. Correct or remove it."
        )
    return grid(rows), lengths
