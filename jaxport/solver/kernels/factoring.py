"""The dense linear algebra of a wide working set. These are the only kernels that call LAPACK or cuSOLVER."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

# The barrier's weight starts at 1, and falls by this factor. Stopping short of zero keeps Q well conditioned.
BARRIER_FALL, LAST_BARRIER = 5, 0.03
MOST_TRIALS = 48
# A step must leave the matrix definite even if it were this much longer, so that the next has room.
MARGIN = 1.2


def eigenvectors(
    matrix: Float[Array, "size size"],
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    return tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))


def largest_shares(
    correlation: Float[Array, "size size"], start: Float[Array, " size"], importance: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Maximise `importance @ log(shares)` while `correlation - diag(shares)` stays definite, as at `start`.

    This is a barrier method. An entry of no importance is padding.
    """
    identity, real = jnp.eye(len(start)), importance > 0

    def factor(matrix: Array, diagonal: Array) -> Array:
        return jnp.linalg.cholesky(matrix + diagonal * identity, symmetrize_input=False)

    def newton(carried: tuple) -> tuple:
        shares, barrier, trials = carried
        inverse = cho_solve((factor(correlation, -shares), True), identity)
        gradient = jnp.where(real, importance / shares - barrier * jnp.diagonal(inverse), 0)
        step = cho_solve((factor(barrier * inverse**2, importance / shares**2), True), gradient)

        # Each share moves alone towards zero, so that one which is on its way there holds up no other.
        def shorten(carried: tuple) -> tuple:
            length, _, trials = carried
            beyond = shares + jnp.maximum(MARGIN * length / 2 * step, -0.75 * MARGIN * shares)
            return length / 2, jnp.isfinite(jnp.diagonal(factor(correlation, -beyond))).all(), trials + 1

        length, fits, trials = lax.while_loop(
            lambda carried: ~carried[1] & (carried[2] < MOST_TRIALS), shorten, (2.0, False, trials)
        )
        centred = gradient @ step < 0.1 * barrier * real.sum()
        shares = jnp.where(fits, shares + jnp.maximum(length * step, -0.75 * shares), shares)
        return shares, jnp.where(centred, barrier / BARRIER_FALL, barrier), trials

    return lax.while_loop(
        lambda carried: (carried[1] > LAST_BARRIER) & (carried[2] < MOST_TRIALS), newton, (start, 1.0, 0)
    )[0]
