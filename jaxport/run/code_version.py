"""What a driver and its workers must have in common. Two checkouts can differ under one version number."""

import hashlib
from functools import cache
from pathlib import Path

import jaxport


def code_version() -> str:
    return f"{jaxport.__version__} (code {_digest(Path(jaxport.__file__).parent)})"


@cache
def _digest(package: Path) -> str:
    # Line endings may be those of the system that checked the files out.
    sources = sorted(b"\n".join(path.read_bytes().splitlines()) for path in package.rglob("*.py"))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:10]
