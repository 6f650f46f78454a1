"""The shape of a search: all that a compiled kernel is fixed to. One that is larger serves too, padded."""

from typing import NamedTuple

import numpy as np

from jaxport.solver.problem.arrays import (
    ByLimit,
    Covariances,
    Dealing,
    Findings,
    Form,
    Groups,
    Links,
    Multipliers,
    Nodes,
    Posed,
    Scalars,
    SearchState,
    Sizes,
    Tally,
    Walks,
)
from jaxport.solver.problem.nested import leaves, rebuilt

# Rough nanoseconds on one core: of a round, of each of its weights, of each entry of their products,
ROUND_COST, ENTRY_COST, PRODUCT_COST = 150_000, 130, 0.7
# and of each pair of assets in a support.
PAIR_COST = 12
IDLE_LANES = 8  # a product costs as if it had this many more rows
MOST_TIMED_LANES = 128  # a card's wider rounds are taken to last as long as a CPU's
LANES_PER_WALK, FEWEST_NODES_SENT = 32, 64


class Options(NamedTuple):
    """The arrays that a search may do without."""

    benchmark: bool = False
    short_fee: bool = False
    trade_fee: bool = False
    impact: bool = False
    frozen: bool = False  # within a plan of several periods
    own_dealing: bool = False
    linked: bool = False


class Extent(NamedTuple):
    """The lengths of a search's tables."""

    width: int
    rank: int  # of the covariances' roots, or 0 if they are written out
    slots: int  # for covariances
    problems: int
    nodes: int


class Shape(NamedTuple):
    form: Form
    periods: int
    double: bool  # whether it iterates in float64
    options: Options
    room: Extent
    sizes: Sizes
    chunk: int  # problems in one transfer; 0 for any number

    @property
    def name(self) -> str:
        return "-".join(str(int(number)) for number in leaves(self))

    @classmethod
    def named(cls, name: str) -> "Shape":
        like = cls(
            Form(ByLimit(*[0] * 8), False, False), 0, False, Options(), Extent(*[0] * 5), Sizes(*[0] * 4), 0
        )
        return rebuilt(
            like, (type(old)(int(new)) for old, new in zip(leaves(like), name.split("-"), strict=True))
        )

    @property
    def precision(self) -> type:
        return np.float64 if self.double else np.float32

    @property
    def node_chunk(self) -> int:
        """Even a few problems can have many nodes."""
        return self.chunk and min(max(self.chunk, FEWEST_NODES_SENT), self.room.nodes)

    @property
    def walks(self) -> int:
        """How many local searches go at a time."""
        return max(self.sizes.lanes // LANES_PER_WALK, 1)

    def takes(self, form: Form) -> bool:
        """Whether it has these pieces, and room for these limits."""
        counts = zip(self.form.counts, form.counts, strict=True)
        return self.form[1:] == form[1:] and all(has >= needs for has, needs in counts)

    def covers(self, least: "Shape") -> bool:
        mine, needed = ([*shape.options, *shape.room, shape.sizes.support] for shape in (self, least))
        kinds = [(shape.periods, shape.double, shape.room.rank > 0) for shape in (self, least)]
        is_alike = self.takes(least.form) and kinds[0] == kinds[1]
        return is_alike and all(has >= needs for has, needs in zip(mine, needed, strict=True))

    def round_cost(self) -> float:
        """Compiled. It stands in for a clock, so that a search is repeatable."""
        (width, rank, *_), lanes = self.room, min(self.sizes.lanes, MOST_TIMED_LANES)
        entries = (lanes + IDLE_LANES) * self.periods * width
        return ROUND_COST + entries * (ENTRY_COST + PRODUCT_COST * (rank or width))

    def cost_for(self, lanes: int) -> float:
        """Of as many nodes as that. It serves to choose among kernels that cover a search."""
        counts, room = self.form.counts, self.room
        limits = 1 + 0.15 * sum(map(bool, counts[2:])) + (counts.holdings + counts.sums) / room.width
        supports = self.sizes.packet * PAIR_COST * self.sizes.support**2
        return (
            (self.round_cost() * (1 + (room.slots > 1)) + supports)
            * limits
            * max(lanes / self.sizes.lanes, 1)
        )


def _blank(*lengths: int, dtype: type = float) -> np.ndarray:
    """It takes no memory until it is written to."""
    return np.zeros(lengths, dtype)


def blank_posed(shape: Shape, rows: int) -> Posed:
    form, options, periods, width = shape.form, shape.options, shape.periods, shape.room.width

    def dealt(present: bool = True) -> np.ndarray | None:
        return _blank(rows if options.own_dealing else 1, periods, width) if present else None

    ends = [tuple(dealt() for _ in range(1 + form.shorts + form.trading)) for _ in range(2)]
    limits = (rows, periods, sum(form.counts))
    return Posed(
        scalars=_blank(rows, len(Scalars._fields)),
        gain=_blank(rows, periods, width),
        previous=_blank(rows, 1, width),
        spread=_blank(rows, periods, 1),
        least=_blank(*limits),
        most=_blank(*limits),
        slack=_blank(*limits) if form.has_side_limits else None,
        pull=_blank(rows, periods, width) if options.benchmark else None,
        idle_risk=_blank(rows, periods, 1) if options.benchmark else None,
        dealing=Dealing._make([*ends, dealt(), dealt(), *map(dealt, options[1:4])]),
    )


def blank_held(shape: Shape, problems: int, nodes: int) -> SearchState:
    periods, width, low = shape.periods, shape.room.width, shape.precision

    def multipliers(rows: int) -> Multipliers:
        lengths = (periods, width), (periods, sum(shape.form.counts)), (periods - 1, width)
        return Multipliers(*(_blank(rows, *each, dtype=low) for each in lengths))

    place, allowed = _blank(nodes, 3, dtype=np.int32), _blank(nodes, periods, width, dtype=np.uint8)
    (tangent, *prices), weights = multipliers(problems), (problems, periods, width)
    links = Links.idle(_blank(*weights), _blank(*weights, dtype=np.uint8)) if shape.options.linked else None
    return SearchState(
        Nodes(place, allowed, _blank(nodes), _blank(nodes, dtype=low), multipliers(nodes)),
        Tally(_blank(problems), _blank(problems), _blank(problems, dtype=np.int32)),
        Findings._make([_blank(*weights), *prices, tangent, _blank(*weights, shape.form.pieces, dtype=bool)]),
        links,
    )


def blank_tables(shape: Shape) -> tuple[Posed, SearchState]:
    room = shape.room
    return blank_posed(shape, room.problems), blank_held(shape, room.problems, room.nodes + shape.sizes.shelf)


def blank_shared(shape: Shape) -> tuple[Groups, Covariances]:
    (width, rank, slots, *_), counts, periods = shape.room, shape.form.counts, shape.periods
    columns, coordinates = rank or width, width + counts.sums
    modes, each, low = columns + counts.sums, (slots, periods), shape.precision
    groups = Groups(
        _blank(periods, counts.holdings - 1, width) if counts.holdings > 1 else None,
        _blank(periods, counts.sums, width) if counts.sums else None,
        _blank(periods, width, dtype=bool) if shape.options.frozen else None,
    )
    return groups, Covariances(
        diagonal=_blank(*each, width),
        shared=_blank(*each, width, columns),
        relative_variance=_blank(*each, width, dtype=low),
        metric=_blank(*each, coordinates, dtype=low),
        spectrum=_blank(*each, modes, dtype=low),
        to_modes=_blank(*each, coordinates, modes, dtype=low),
        from_modes=_blank(*each, modes, coordinates, dtype=low),
        turned=_blank(*each, rank, width) if rank else None,
    )


def blank_walks(shape: Shape) -> Walks:
    rows, width = shape.walks, shape.room.width
    whole = [_blank(rows, length, dtype=np.int32) for length in (width, shape.sizes.support)]
    return Walks._make(
        [_blank(rows, dtype=np.int32), *[_blank(rows)] * 4, *[_blank(rows, width)] * 5, *whole]
    )
