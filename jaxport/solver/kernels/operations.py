"""The operations that the kernels are written in. NumPy runs them as they come, and JAX compiles them.

`xp` has NumPy's names, and those of `Interpreted`. While a thread traces a kernel, it has JAX's instead.
Kernels never use `+=` and its like, with which NumPy would change an array that JAX leaves as it is.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxport.solver.problem.nested import leaves, mapped

Array: TypeAlias = Any  # either library's, with the shape and type that its annotation gives
Carried = TypeVar("Carried")
Rows = TypeVar("Rows")


class Interpreted:
    """What NumPy has no name for. `traced.Compiled` has each of them too."""

    @staticmethod
    def once(values: Rows) -> Rows:
        """The same values, held in memory. XLA would otherwise work them out again in each of their uses."""
        return values

    @staticmethod
    def fitted(room: int, needed: Callable[[], Int[Array, ""]]) -> int:
        """A length for an array: all the room in a compiled kernel, and here only what is needed."""
        return min(room, max(int(needed()), 1))

    @staticmethod
    def while_loop(goes_on: Callable, step: Callable[[Carried], Carried], carried: Carried) -> Carried:
        while goes_on(carried):
            carried = step(carried)
        return carried

    @staticmethod
    def fori_loop(
        first: int, stop: int, step: Callable[[Any, Carried], Carried], carried: Carried
    ) -> Carried:
        for turn in range(first, stop):
            carried = step(turn, carried)
        return carried

    @staticmethod
    def scan(step: Callable, carried: Carried, turns: Int[Array, " turns"]) -> tuple[Carried, Any]:
        made = []
        for turn in turns:
            carried, each = step(carried, turn)
            made.append(each)
        return carried, mapped(lambda *parts: np.stack(parts), *made)

    @staticmethod
    def vmap(function: Callable[..., Rows], *records: Any) -> Rows:
        """Of a function that works on its arrays' last axes. An array of one row serves all rows."""
        return function(*records)

    @staticmethod
    def until_done(done: Callable, step: Callable[[Carried], Carried], carried: Carried) -> Carried:
        """A loop within `vmap`. A row that is done keeps its values while the others go on."""
        while not (ended := done(carried)).all():
            new = step(carried)
            if ended.any():
                new = mapped(lambda old, new, ended=ended: np.where(ended.T, old.T, new.T).T, carried, new)
            carried = new
        return carried

    @staticmethod
    def by_row(function: Callable[[Any], Rows], record: Any) -> Rows:
        """As `vmap`, of a function that takes one row."""
        rows = range(len(leaves(record)[0]))
        made = [function(mapped(lambda part, row=row: part[row], record)) for row in rows]
        return mapped(lambda *parts: np.stack(parts), *made)

    @staticmethod
    def rows_of(table: Array, rows: Int[Array, "*rows"]) -> Array:
        return table.take(rows, axis=0, mode="clip")

    @staticmethod
    def update(table: Array, rows: Int[Array, " rows"], values: Array, how: str = "set") -> Array:
        """Set these rows, or "add" to them, or keep the "min" or "max". A row past the end is dropped.

        The table that is given may be changed.
        """
        inside = rows < len(table)
        if how == "set":
            table[rows[inside]] = values[inside]
        else:
            {"add": np.add, "min": np.minimum, "max": np.maximum}[how].at(table, rows[inside], values[inside])
        return table

    @staticmethod
    def overwrite(table: Array, values: Array, first: Int[Array, ""]) -> Array:
        """As `update`, of the rows from `first` on. Where they would pass the end, they end there."""
        first = min(first, len(table) - len(values))
        table[first : first + len(values)] = values
        return table

    @staticmethod
    def own_copy(values: Array) -> Array:
        """One that `update` may change."""
        return values.copy()

    @staticmethod
    def matvec(matrix: Float[Array, "*#rows made given"], vector: Float[Array, "*rows given"]) -> Array:
        return (matrix @ vector[..., None])[..., 0]

    @staticmethod
    def solve_definite(
        matrix: Float[Array, "*rows size size"],
        sides: Float[Array, "*rows size 2"],
        chosen: Bool[Array, "*rows size"],
        least_pivot: Float[Array, "*rows 1"],
    ) -> Float[Array, "*rows size 2"]:
        """Solve the chosen rows and columns. The other rows of the answer mean nothing."""
        identity = np.eye(chosen.shape[-1])
        block = np.where(chosen[..., None] & chosen[..., None, :], matrix, identity)
        try:
            return np.linalg.solve(block, sides)
        except np.linalg.LinAlgError:  # rounding has lost the ridge
            return np.linalg.solve(block * (1 + 1e-12 * identity) + least_pivot[..., None] * identity, sides)


def names_of(*libraries: object) -> dict[str, Any]:
    return {name: getattr(each, name) for each in libraries for name in vars(each) if name[0] != "_"}


class Library(threading.local):
    def __init__(self) -> None:
        vars(self).update(names_of(np, Interpreted))


xp: Any = Library()


def gather(record: Rows, rows: Int[Array, " rows"]) -> Rows:
    """These rows of every array. An array of one row stands for all, and stays as it is."""
    return mapped(lambda part: part if len(part) == 1 else xp.rows_of(part, rows), record)


def scatter(record: Rows, rows: Int[Array, " rows"], values: Rows) -> Rows:
    """Write each row of `values` to its place, as `update` does."""
    return mapped(lambda part, new: xp.update(part, rows, new), record, values)


def median(low: Array | float, middle: Array | float, high: Array | float) -> Array:
    """The median of three, given that low <= high."""
    return xp.minimum(xp.maximum(middle, low), high)
