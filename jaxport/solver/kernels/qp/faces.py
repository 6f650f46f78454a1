"""Newton directions on a face: the weights that rest on a limit stay, and the loose ones make up the total.

The last entry of a support is cash.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxport.solver.kernels.operations import Array, xp
from jaxport.solver.problem.tolerances import TINY
from jaxport.solver.problem.usage import smallest, total

# Of conjugate gradients. The next step starts from the true gradient, and mends what this one leaves.
CONJUGATE_ACCURACY, CONJUGATE_STEPS = 1e-7, 150


class Face(NamedTuple):
    """Minimise `slope'd + d'(weight H + diag(ridge) + rows'rows)d / 2`, where H is twice the covariance.

    The entries of d add up to `missing`.
    """

    loose: Bool[Array, "*rows size"]
    slope: Float[Array, "*rows size"]
    weight: Float[Array, "*rows 1"]
    ridge: Float[Array, "*rows size"]
    rows: Float[Array, "*rows limits size"] | None
    scale: Float[Array, "*rows 1"]  # of the curvature
    missing: Float[Array, "*rows 1"]

    def centred(
        self, values: Float[Array, "*rows size"], to: Array | float = 0.0
    ) -> Float[Array, "*rows size"]:
        """The loose entries, all shifted alike to this total."""
        mean = (total(xp.where(self.loose, values, 0)) - to) / xp.maximum(total(self.loose), 1)
        return xp.where(self.loose, values - mean, 0)


class Written(NamedTuple):
    """H written out. Elimination then costs its size squared for each loose weight."""

    matrix: Float[Array, "*rows size size"]
    diagonal: Float[Array, "*rows size"]

    def times(self, weights: Float[Array, "*rows size"]) -> Float[Array, "*rows size"]:
        return xp.matvec(self.matrix, weights)

    def direction(self, face: Face) -> Float[Array, "*rows size"]:
        # The constant changes no direction that keeps the total, and gives cash a curvature.
        matrix = face.weight[..., None] * self.matrix + face.scale[..., None]
        matrix = matrix + face.ridge[..., None] * xp.eye(face.loose.shape[-1])
        if face.rows is not None:
            matrix = matrix + face.rows.mT @ face.rows
        sides = xp.stack([-face.centred(face.slope), face.loose.astype(float)], axis=-1)
        solved = xp.solve_definite(matrix, sides, face.loose, smallest(face.ridge))
        descent, spending = (xp.where(face.loose, solved[..., side], 0) for side in range(2))
        price = (total(descent) - face.missing) / xp.maximum(total(spending), TINY)
        return face.centred(descent - spending * price, face.missing)


class Factored(NamedTuple):
    """H as `left right' + diag(own)`, for a support that is too wide to eliminate. No `right` is identity."""

    left: Float[Array, "*rows size columns"]
    right: Float[Array, "*rows size columns"] | None
    own: Float[Array, "*rows size"]
    diagonal: Float[Array, "*rows size"]

    def times(self, weights: Float[Array, "*rows size"]) -> Float[Array, "*rows size"]:
        inner = weights[..., None, :] if self.right is None else weights[..., None, :] @ self.right
        return (self.left @ inner.mT)[..., 0] + self.own * weights

    def direction(self, face: Face) -> Float[Array, "*rows size"]:
        """By conjugate gradients."""

        def curved(heading: Array) -> Array:
            bend = face.weight * self.times(heading) + face.ridge * heading
            return (
                bend if face.rows is None else bend + xp.matvec(face.rows.mT, xp.matvec(face.rows, heading))
            )

        def step(carried: tuple[Array, ...]) -> tuple[Array, ...]:
            found, residual, heading, size, steps = carried
            bend = curved(heading)
            length = size / total(heading * bend)
            residual = residual - length * face.centred(bend)
            left = total(residual**2)
            return found + length * heading, residual, residual + left / size * heading, left, steps + 1

        start = face.centred(xp.zeros_like(face.slope), face.missing)
        residual = -face.centred(face.slope + curved(start))
        size = total(residual**2)
        found, *_ = xp.until_done(
            lambda carried: ~(carried[3] > CONJUGATE_ACCURACY**2 * size) | (carried[4] >= CONJUGATE_STEPS),
            step,
            (start, residual, residual, size, xp.zeros_like(size)),
        )
        return face.centred(found, face.missing)
