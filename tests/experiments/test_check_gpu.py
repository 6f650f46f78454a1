from dataclasses import replace

import pytest

from experiments import check_gpu
from tests.run.sweeps import run


@pytest.mark.parametrize(
    ("table", "column", "row", "value"),
    [
        ("periods", "net_return", 4, 0.0),
        ("cells", "objective", 3, 0.0),
        ("cells", "status", 2, "infeasible"),
        ("cells", "status", 2, "failed"),
    ],
)
def test_the_check_notices_one_wrong_cell(scripted, table, column, row, value):
    scripted()
    right = run(policy=["forward", "horizon"])
    changed = getattr(right, table).copy()
    changed.loc[row, column] = value
    assert check_gpu.disagreements(right, right) == 0
    assert check_gpu.disagreements(replace(right, **{table: changed}), right) == 1
