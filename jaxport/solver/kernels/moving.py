"""Moving rows of records: within the device, and in chunks between the host and its tables."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

Rows = TypeVar("Rows")


def once(values: Rows) -> Rows:
    """The same values, held in memory. XLA would otherwise work them out again inside each of their uses."""
    return jax.tree.map(
        lambda part: lax.optimization_barrier(part) if isinstance(part, Array) and part.ndim else part, values
    )


def gather(record: Rows, rows: Int[Array, " rows"]) -> Rows:
    """These rows of every array. An array of one row stands for all, and stays as it is."""
    return jax.tree.map(
        lambda part: part if len(part) == 1 else part.at[rows].get(mode="promise_in_bounds"), record
    )


def scatter(record: Rows, rows: Int[Array, " rows"], values: Rows) -> Rows:
    """Write each row of `values` to its place. A place past the end drops it."""
    return jax.tree.map(lambda part, new: part.at[rows].set(new, mode="drop"), record, values)


def write_chunk(tables: Rows, chunk: Rows, first: Int[Array, ""]) -> Rows:
    return jax.tree.map(lambda part, new: lax.dynamic_update_slice_in_dim(part, new, first, 0), tables, chunk)


def blank(*, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> list[Array]:
    return [jnp.zeros(part.shape, part.dtype) for part in shapes]
