"""A run's regrets as one file of plain arrays."""

import io
from pathlib import Path

import numpy as np

from jaxport.analysis.robustness.regrets import Regrets
from jaxport.store.shards import checksum


def pack_regrets(regrets: Regrets) -> bytes:
    content = io.BytesIO()
    np.savez(content, **regrets._asdict())
    return content.getvalue()


def read_regrets(file: Path, expected: str) -> Regrets | None:
    """None unless the file has the checksum that the manifest gives."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    if checksum(content) != expected:
        return None
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return Regrets(*(stored[name] for name in Regrets._fields))
