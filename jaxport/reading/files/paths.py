"""From what the caller names to a list of files."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import IOBase
from os import PathLike
from pathlib import Path

import pandas as pd

from jaxport.aliases import Files
from jaxport.errors import InputError
from jaxport.home import expand_home
from jaxport.reading.files import sheets
from jaxport.reading.options import ReadOptions

_SUFFIX = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|xlsx|xlsm|xlsb|xls|ods|parquet|pq|zip|gz|bz2|xz))+$", re.IGNORECASE
)


@contextmanager
def naming(path: PathLike[str] | str) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{path}: It is too large for the memory at hand. Keep fewer assets or dates."
        ) from None


def list_files(source: Files, options: ReadOptions) -> list[Path]:
    sources = (
        [source] if isinstance(source, str | PathLike) or not isinstance(source, Iterable) else list(source)
    )
    if (
        not sources
        or isinstance(source, pd.DataFrame | IOBase)
        or not all(isinstance(s, str | PathLike) for s in sources)
    ):
        raise InputError("Give the path of a file or folder, or a list of such paths.")
    paths = []
    for item in sources:
        if re.match(r"\w\w+://", str(item)):
            raise InputError(f"{item} is a web address. Download the file, and give its path.")
        path = expand_home(item)
        if "*" in path.name and not sheets.exists(path) and (matches := _matches(path)):
            paths += matches
            continue
        sheets.check_exists(path)
        if not path.is_dir():
            paths.append(path)
            continue
        inside = [p for p in sorted(path.iterdir()) if _SUFFIX.search(p.name) and p.name[0] not in ".~"]
        if not inside:
            raise InputError(f"The folder {path} holds no CSV, Excel or Parquet file.")
        if options.tickers and set(options.tickers) <= set(map(stem, inside)):
            inside = [p for p in inside if stem(p) in options.tickers]
        paths += inside
    with naming(sources[0]):
        sheets.check_size(sum(path.stat().st_size for path in paths), sheets.MAX_BYTES)
    return paths


def _matches(pattern: Path) -> list[Path]:
    return sorted(pattern.parent.glob(re.sub(r"\*+", "*", pattern.name)))  # glob refuses a**.csv


def stem(path: Path) -> str:
    return _SUFFIX.sub("", path.name)


def describe_files(paths: list[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
