"""Files for people: CSVs that are safe to open in a spreadsheet, each written whole or not at all."""

import csv
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxport.analysis.dating import day

CHUNK_ROWS = 500_000  # bounds the memory that the text of a large table takes

# A spreadsheet runs a field that starts with one of these signs. In many locales a semicolon or a tab
# starts a field too, whatever the quotes say.
_FORMULA_START = re.compile(r"^(?=\s*[=+\-@＝＋－＠]|[\t\r])|(?<=[;\t\r\n])(?=[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+(e[+-]?[0-9]+)?")


def defuse(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run. A plain number, like -0.5, is harmless."""
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub("'", text)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame | Iterator[pd.DataFrame], path: Path) -> None:
    """A table, or the parts of one that would be too large to hold whole."""
    parts = iter([table]) if isinstance(table, pd.DataFrame) else table
    first = next(parts)
    names = list(first.columns)
    with replacing(path) as file:
        header = io.StringIO()  # a varied limit's name is the user's own text
        csv.writer(header, lineterminator="\r\n").writerow(map(defuse, names))
        file.write(f"{header.getvalue()[:-2]}\n".encode())
        for part in chain([first], parts):
            for start in range(0, len(part), CHUNK_ROWS):
                chunk = part.iloc[start : start + CHUNK_ROWS]
                columns = pa.table([_as_arrow(column) for _, column in chunk.items()], names=names)
                pyarrow.csv.write_csv(columns, file, pyarrow.csv.WriteOptions(include_header=False))


def _as_arrow(column: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column, from_pandas=True)
    codes, distinct = pd.factorize(column)
    if isinstance(distinct[0] if len(distinct) else None, pd.Timestamp):
        distinct = map(day, distinct)
    texts = pa.array([defuse(str(value)) for value in distinct], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))
