from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of market data and reference answers, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the folder of reference data is absent")
    return folder
