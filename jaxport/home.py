"""The `~` at the start of a path."""

from os import PathLike
from pathlib import Path


def expand_home(path: PathLike[str] | str) -> Path:
    """A name such as ~prices.csv is no user's home, and stays as it is."""
    try:
        return Path(path).expanduser()
    except (RuntimeError, ValueError):
        return Path(path)
