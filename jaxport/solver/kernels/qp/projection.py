"""The exact projected-gradient step on one support: limits on each weight, a kink, and a total of 1."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from optax.projections import projection_box as box

from jaxport.solver.problem.tolerances import ON_LIMIT, TINY

# Cash takes steps this many times as long, so that it absorbs what the others leave, if it can.
CASH_RATE = 64.0
# Past this size, trying every breakpoint costs more than narrowing down on the right two.
MOST_BREAKPOINTS, SECTIONS, NARROWINGS = 256, 8, 20


def project(
    weights: Float[Array, " size"],
    rising: Float[Array, " size"],
    falling: Float[Array, " size"],
    kink: Float[Array, " size"],
    lower: Float[Array, " size"],
    upper: Float[Array, " size"],
) -> Float[Array, " size"]:
    """`rising` and `falling` are the step times the gradient, above and below the kink. Cash is last.

    The total is piecewise linear in a shift of the gradient. Evaluating it at every breakpoint brackets
    the right shift with no sort.
    """
    rate = jnp.where(jnp.arange(len(weights)) == len(weights) - 1, CASH_RATE, 1.0)
    kink, above, below = box(kink, lower, upper), weights - rate * rising, weights - rate * falling

    def weights_at(shifts: Array) -> Array:
        moved = shifts[:, None] * rate
        return box(box(kink, above - moved, below - moved), lower, upper)

    def bracket(shifts: Array) -> Array:
        totals = weights_at(shifts).sum(axis=1)
        too_little = jnp.where(totals <= 1, shifts, shifts.max()).min()
        return jnp.stack([too_little, jnp.where(totals >= 1, shifts, shifts.min()).max()])

    shifts = jnp.concatenate(
        [(above - upper) / rate, (above - kink) / rate, (below - kink) / rate, (below - lower) / rate]
    )
    if len(shifts) <= MOST_BREAKPOINTS:
        ends = bracket(shifts)
    else:
        ends = jnp.stack([shifts.max(), shifts.min()])
        ends = lax.fori_loop(
            0, NARROWINGS, lambda _, ends: bracket(jnp.linspace(ends[0], ends[1], SECTIONS)), ends
        )
    least, most = weights_at(ends)
    share = box((1 - least.sum()) / jnp.maximum((most - least).sum(), TINY), 0.0, 1.0)
    projected = least + share * (most - least)
    rounding = ON_LIMIT * (0.25 + jnp.minimum(jnp.abs(above), jnp.abs(below)))
    for mark in (kink, lower, upper):
        projected = jnp.where(jnp.abs(projected - mark) <= rounding, mark, projected)
    return projected
