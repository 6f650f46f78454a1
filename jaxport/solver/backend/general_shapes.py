"""The few shapes that serve most forward studies. In them, a limit that is off is a row with no ends."""

from functools import cache
from typing import NamedTuple

from jaxport.solver.backend.shapes import Extent, Options, Shape
from jaxport.solver.backend.sizing import capacity_for, slots_for
from jaxport.solver.problem.arrays import ByLimit, Form

SUMS, COUNTED_GROUPS, SLOTS = 32, 16, 64
PLAIN = ByLimit(1, 1, 0, 0, 0, 0, 0, 0)
NO_SUMS = PLAIN._replace(turnover=1, gross=1, shortfall=1)
LINEAR = NO_SUMS._replace(sums=SUMS)
# A cap on risk and counts by group slow every iteration, so the commoner mandates go without them.
EVERY = LINEAR._replace(holdings=1 + COUNTED_GROUPS, risk=1)
CHUNK = 64
# A CPU would take as long to fill a wide kernel's full tables as a short sweep lasts.
NARROW, WIDE_PROBLEMS = 32, 1024


class SizeClass(NamedTuple):
    counts: ByLimit[int]
    width: int
    most_held: int
    crowd: int = 16
    shorts: bool = False
    trading: bool = False
    linked: bool = False  # and with room for many covariances


CLASSES = (
    SizeClass(PLAIN, 32, 13, crowd=64),
    SizeClass(PLAIN, 32, 21, linked=True),
    SizeClass(PLAIN, 64, 33),
    SizeClass(PLAIN, 64, 33, linked=True),
    SizeClass(PLAIN, 128, 61),
    SizeClass(NO_SUMS, 128, 21, crowd=64),
    SizeClass(LINEAR, 32, 21, crowd=64),
    SizeClass(LINEAR, 64, 33),
    SizeClass(LINEAR, 64, 33, linked=True),
    SizeClass(LINEAR, 128, 61),
    SizeClass(PLAIN, 256, 61),
    SizeClass(EVERY, 128, 61),
    SizeClass(EVERY, 256, 61),
    SizeClass(LINEAR, 128, 33, shorts=True),
    SizeClass(EVERY, 256, 61, shorts=True),
    SizeClass(PLAIN, 128, 33, crowd=64, trading=True),
    SizeClass(LINEAR, 128, 33, trading=True),
    SizeClass(EVERY, 128, 61, trading=True),
    SizeClass(EVERY, 128, 61, shorts=True, trading=True),
)


@cache
def general_shapes(memory: int | None) -> tuple[Shape, ...]:
    return tuple(shape_of(each, memory) for each in CLASSES)


@cache
def most_problems(memory: int | None, form: Form, width: int, most_held: int, linked: bool) -> int | None:
    """For which some general kernel has room. None if none serves such problems."""
    rooms = [
        shape.room.problems
        for shape in general_shapes(memory)
        if shape.takes(form)
        and shape.room.width >= width
        and shape.sizes.support >= min(most_held, width)
        and shape.options.linked >= linked
    ]
    return max(rooms, default=None)


def shape_of(size: SizeClass, memory: int | None) -> Shape:
    slots = slots_for(memory, size.width**2, SLOTS) if size.linked else 1
    # A card needs many more nodes at a time to be busy.
    crowd = size.crowd * (16 if memory else 1)
    capacity = capacity_for(memory, size.width, crowd, size.width**2 * size.linked)
    problems = capacity.problems if memory or size.width <= NARROW else WIDE_PROBLEMS
    options = Options(True, size.shorts, size.trading, size.counts != PLAIN, False, True, size.linked)
    form = Form(size.counts._replace(trades=int(size.trading)), size.shorts, size.trading)
    room = Extent(size.width, 0, slots, problems, capacity.nodes)
    sizes = capacity.sizes(size.width, size.most_held)
    return Shape(form, 1, False, options, room, sizes, min(CHUNK, problems))
