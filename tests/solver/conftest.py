from collections import Counter

import pytest

from jaxport.model.records import SolverSettings
from jaxport.solver.backend import device
from jaxport.solver.backend.general_shapes import EVERY, SizeClass, shape_of
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search.tuning import Tuning

# As general as any that jaxport ships, but narrow, and so quick to run.
ROOMY = EVERY._replace(holdings=4, sums=8)
PADDED = [
    shape_of(SizeClass(ROOMY, 16, 13, linked=True), None),
    shape_of(SizeClass(ROOMY, 16, 13, shorts=True, trading=True), None),
]


@pytest.fixture
def halvings(monkeypatch):
    """A process remembers that it ran out of memory. Other tests must not."""
    monkeypatch.setattr(device, "_halvings", Counter())
    return device._halvings


class Way:
    """`solve_cells` for one model and mandate, by NumPy or padded to a compiled kernel."""

    def __init__(self, compiled):
        self.compiled, self.kernels = compiled, set()

    def __call__(self, moments, rules, cells, realised=None, **settings):
        # Interpreted, finding the limits that clash would take most of the time.
        tuning, build_for = Tuning(diagnosis=self.compiled), device.Device.build_for

        def padded(own, need):
            for shape in PADDED if self.compiled else ():
                if shape.covers(need.least):
                    self.kernels.add(shape)
                    return own.builds.exactly(shape, lambda: None)
            return build_for(own, need)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(device.Device, "build_for", padded)
            return solve_cells([moments], [rules], cells, SolverSettings(**settings), realised, tuning=tuning)

    def seeds(self, count):
        """Its half of them."""
        return range(self.compiled, count, 2)


@pytest.fixture(params=[False, True], ids=["interpreted", "compiled"])
def solve_each_way(request):
    way = Way(request.param)
    yield way
    assert bool(way.kernels) == way.compiled
