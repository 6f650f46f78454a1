"""The shapes in the solver's annotations are true. Checking slows every call, so it has its own process."""

import subprocess
import sys
from pathlib import Path

SEARCHES = """
import numpy as np, pytest, tests.solver.shapes
import jaxport.solver.problem.nested  # first, and so unchecked: it is also given parts of records
from jaxtyping import install_import_hook
install_import_hook("jaxport.solver", "tests.solver.shapes.checked")
from jaxport.model.records import SolverSettings
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.problem.usage import by_row
from tests.solver.instances import grid, hard_instance
from tests.solver.mandates import random_mandate

for (moments, rules), horizon in (
    (random_mandate(5, shorts=True, trading=True), False),
    (hard_instance(assets=6, periods=2), True),
    (hard_instance(assets=150, factors=3), False),
):
    solve_cells([moments], [rules], grid([7], [0.1, 0.5], horizon), SolverSettings(node_limit=1))
with pytest.raises(TypeError, match="coefficients"):
    by_row(np.ones((2, 1, 5)), np.ones((1, 3, 1)))
"""


def test_the_shapes_in_the_annotations_hold():
    subprocess.run([sys.executable, "-c", SEARCHES], cwd=Path(__file__).parents[2], check=True)
