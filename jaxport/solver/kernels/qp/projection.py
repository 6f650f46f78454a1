"""The exact projected-gradient step on a support: limits on each weight, a kink, and a total of 1."""

from jaxtyping import Float

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.problem.tolerances import ON_LIMIT, TINY
from jaxport.solver.problem.usage import greatest, smallest, total

# Cash takes steps this many times as long, so that it absorbs what the others leave, if it can.
CASH_RATE = 64.0
# Past this size, trying every breakpoint costs more than narrowing down on the right two.
MOST_BREAKPOINTS, SECTIONS, NARROWINGS = 256, 8, 20


def project(
    weights: Float[Array, "*rows size"],
    rising: Float[Array, "*rows size"],
    falling: Float[Array, "*rows size"],
    kink: Float[Array, "*rows size"],
    lower: Float[Array, "*rows size"],
    upper: Float[Array, "*rows size"],
) -> Float[Array, "*rows size"]:
    """`rising` and `falling` are the step times the gradient, above and below the kink. Cash is last.

    The total is piecewise linear in a shift of the gradient. Evaluating it at every breakpoint brackets
    the right shift with no sort.
    """
    size = weights.shape[-1]
    rate = xp.where(xp.arange(size) == size - 1, CASH_RATE, 1.0)
    kink, above, below = median(lower, kink, upper), weights - rate * rising, weights - rate * falling
    each = [part[..., None, :] for part in (above, kink, below, lower, upper)]

    def weights_at(shifts: Array) -> Array:
        moved = shifts[..., None] * rate
        return median(each[3], median(each[0] - moved, each[1], each[2] - moved), each[4])

    def bracket(shifts: Array) -> tuple[Array, Array]:
        totals = weights_at(shifts).sum(axis=-1)
        too_little = smallest(xp.where(totals <= 1, shifts, greatest(shifts)))
        return too_little, greatest(xp.where(totals >= 1, shifts, smallest(shifts)))

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        along = xp.arange(SECTIONS) / (SECTIONS - 1)
        return bracket(ends[0] * (1 - along) + ends[1] * along)

    marks = (above - upper, above - kink, below - kink, below - lower)
    shifts = xp.concatenate([mark / rate for mark in marks], axis=-1)
    if 4 * size <= MOST_BREAKPOINTS:
        ends = bracket(shifts)
    else:
        ends = xp.fori_loop(0, NARROWINGS, narrow, (greatest(shifts), smallest(shifts)))
    both = weights_at(xp.concatenate(ends, axis=-1))
    least, most = both[..., 0, :], both[..., 1, :]
    share = median(0.0, (1 - total(least)) / xp.maximum(total(most - least), TINY), 1.0)
    projected = least + share * (most - least)
    rounding = ON_LIMIT * (0.25 + xp.minimum(xp.abs(above), xp.abs(below)))
    for mark in (kink, lower, upper):
        projected = xp.where(xp.abs(projected - mark) <= rounding, mark, projected)
    return projected
