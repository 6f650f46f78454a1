"""Newton directions on a face: the weights that rest on a limit stay, and the loose ones keep their total.

Everything here is for one support, whose last entry is cash, and is vmapped along the axis `SUPPORTS`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, Float

from jaxport.solver.problem.tolerances import TINY

SUPPORTS = "supports"
# Of conjugate gradients. The next step starts from the true gradient, and mends what this one leaves.
CONJUGATE_ACCURACY, CONJUGATE_STEPS = 1e-7, 150


class Face(NamedTuple):
    """Minimise `slope'd + d'(weight H + diag(ridge) + rows'rows)d / 2`, where H is twice the covariance."""

    loose: Bool[Array, " size"]
    slope: Float[Array, " size"]
    weight: Float[Array, ""]
    ridge: Float[Array, " size"]
    rows: Float[Array, "rows size"] | None
    scale: Float[Array, ""]  # of the curvature

    def centred(self, values: Float[Array, " size"]) -> Float[Array, " size"]:
        """The loose entries, less their mean."""
        mean = jnp.where(self.loose, values, 0).sum() / jnp.maximum(self.loose.sum(), 1)
        return jnp.where(self.loose, values - mean, 0)


class Written(NamedTuple):
    """H written out. Elimination then costs its size squared for each loose weight."""

    matrix: Float[Array, "size size"]

    @property
    def diagonal(self) -> Float[Array, " size"]:
        return jnp.diagonal(self.matrix)

    def times(self, weights: Float[Array, " size"]) -> Float[Array, " size"]:
        return (self.matrix * weights).sum(axis=1)

    def direction(self, face: Face) -> Float[Array, " size"]:
        # The constant changes no direction that keeps the total, and gives cash a curvature.
        matrix = face.weight * self.matrix + face.ridge * jnp.eye(len(face.loose)) + face.scale
        if face.rows is not None:
            matrix += face.rows.T @ face.rows
        sides = jnp.stack([-face.centred(face.slope), face.loose.astype(float)], axis=1)
        solved = _eliminate(jnp.concatenate([matrix, sides], axis=1), face.loose, face.ridge.min())
        descent, spending = jnp.where(face.loose, solved.T, 0)
        return face.centred(descent - spending * (descent.sum() / jnp.maximum(spending.sum(), TINY)))


class Product(NamedTuple):
    """H as a function, for a support that is too wide to write out."""

    times: Callable[[Array], Array]
    diagonal: Float[Array, " size"]

    def direction(self, face: Face) -> Float[Array, " size"]:
        def curved(direction: Array) -> Array:
            change = face.weight * self.times(direction) + face.ridge * direction
            return face.centred(change if face.rows is None else change + face.rows @ direction @ face.rows)

        found, _ = cg(curved, -face.centred(face.slope), tol=CONJUGATE_ACCURACY, maxiter=CONJUGATE_STEPS)
        return face.centred(found)


def _eliminate(
    system: Float[Array, "size size+2"], loose: Bool[Array, " size"], least_pivot: Float[Array, ""]
) -> Float[Array, "size 2"]:
    """Solve the loose rows and columns of a definite matrix, by sweeping on each in turn.

    A sweep keeps the matrix symmetric, so a pivot's row serves as its column too.
    """
    size = len(loose)
    ranks = jnp.where(loose, jnp.cumsum(loose, dtype=jnp.int32) - 1, -1)
    order = jnp.where(ranks == jnp.arange(size)[:, None], jnp.arange(size, dtype=jnp.int32), 0).sum(axis=1)
    count = ranks.max() + 1

    # The pivot's row is carried, so that the update needs no copy of the system.
    def with_pivot(system: Array, turn: Array) -> tuple[Array, Array, Array]:
        index = order.at[turn].get(mode="clip")
        row = system.at[index].get(mode="promise_in_bounds")
        pivot = jnp.maximum(row.at[index].get(mode="promise_in_bounds"), least_pivot)
        return system, row, jnp.where(turn < count, row / pivot, 0)

    def sweep(turn: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        system, row, scaled = carried
        own, column = (ranks == turn)[:, None], row[:size, None]
        system = jnp.where(own, scaled, system - column * scaled)
        is_column = jnp.pad(ranks, (0, 2), constant_values=-1) == turn
        return with_pivot(jnp.where(is_column, scaled[:size, None], system), turn + 1)

    return lax.fori_loop(0, lax.pmax(count, SUPPORTS), sweep, with_pivot(system, jnp.int32(0)))[0][:, size:]
