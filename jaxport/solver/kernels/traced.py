"""The kernels' operations in JAX. `operations.Interpreted` says what each does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Carried, Rows, names_of, xp
from jaxport.solver.problem.nested import leaves, mapped

ROWS = "rows"  # the axis that is vmapped


class Compiled:
    while_loop, fori_loop, scan = lax.while_loop, lax.fori_loop, lax.scan

    @staticmethod
    def once(values: Rows) -> Rows:
        return mapped(lambda part: lax.optimization_barrier(part) if jnp.ndim(part) else part, values)

    @staticmethod
    def fitted(room: int, needed: Callable[[], Int[Array, ""]]) -> int:
        return room

    @staticmethod
    def vmap(function: Callable[..., Rows], *records: Any) -> Rows:
        rows = max(len(part) for part in leaves(records))
        axes = mapped(lambda part: 0 if len(part) == rows else None, records)
        records = mapped(lambda part: part if len(part) == rows else part[0], records)
        return jax.vmap(function, axes, axis_name=ROWS)(*records)

    @staticmethod
    def until_done(done: Callable, step: Callable[[Carried], Carried], carried: Carried) -> Carried:
        return lax.while_loop(lambda carried: ~done(carried)[0], step, carried)

    @staticmethod
    def by_row(function: Callable[[Any], Rows], record: Any) -> Rows:
        return jax.vmap(function)(record)

    @staticmethod
    def rows_of(table: Array, rows: Int[Array, "*rows"]) -> Array:
        return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    @staticmethod
    def update(table: Array, rows: Int[Array, " rows"], values: Array, how: str = "set") -> Array:
        return getattr(table.at[rows], how)(values, mode="drop", wrap_negative_indices=False)

    @staticmethod
    def overwrite(table: Array, values: Array, first: Int[Array, ""]) -> Array:
        return lax.dynamic_update_slice_in_dim(table, values, first, 0)

    @staticmethod
    def own_copy(values: Array) -> Array:
        return values

    @staticmethod
    def matvec(matrix: Float[Array, "*#rows made given"], vector: Float[Array, "*rows given"]) -> Array:
        return (matrix * vector[..., None, :]).sum(axis=-1)

    @staticmethod
    def solve_definite(
        matrix: Float[Array, "size size"],
        sides: Float[Array, "size 2"],
        chosen: Bool[Array, " size"],
        least_pivot: Float[Array, " 1"],
    ) -> Float[Array, "size 2"]:
        """By sweeping on each chosen row in turn. That keeps the symmetry, so a row serves as a column."""
        size, places = len(chosen), jnp.arange(len(chosen), dtype=jnp.int32)
        ranks = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, -1)
        order, count = jnp.where(ranks == places[:, None], places, 0).sum(axis=1), ranks.max() + 1

        # The pivot's row is carried, so that the update needs no copy of the system.
        def with_pivot(system: Array, turn: Array) -> tuple[Array, Array, Array]:
            index = order.at[turn].get(mode="clip")
            row = Compiled.rows_of(system, index)
            pivot = jnp.maximum(Compiled.rows_of(row, index), least_pivot)
            return system, row, jnp.where(turn < count, row / pivot, 0)

        def sweep(turn: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            system, row, scaled = carried
            own, column = (ranks == turn)[:, None], row[:size, None]
            system = jnp.where(own, scaled, system - column * scaled)
            is_column = jnp.pad(ranks, (0, 2), constant_values=-1) == turn
            return with_pivot(jnp.where(is_column, scaled[:size, None], system), turn + 1)

        start = with_pivot(jnp.concatenate([matrix, sides], axis=1), jnp.int32(0))
        return lax.fori_loop(0, lax.pmax(count, ROWS), sweep, start)[0][:, size:]


@contextmanager
def tracing() -> Iterator[None]:
    """In this thread, the kernels are made of JAX's operations."""
    names = vars(xp)
    interpreted = dict(names)
    names.clear()
    names.update(names_of(jnp, Compiled))
    try:
        yield
    finally:
        names.clear()
        names.update(interpreted)
