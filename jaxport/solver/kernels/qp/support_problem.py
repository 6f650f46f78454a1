"""The convex QP that a support leaves, and its answer. Cash is the last entry."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Array, xp

MOST_STEPS = 250


class Kinked(NamedTuple):
    """Functions that are linear on each side of the support's kinks, where they equal `at_kink`."""

    above: Float[Array, "*#rows functions size"]
    below: Float[Array, "*#rows functions size"]
    at_kink: Float[Array, "*#rows functions"]

    def slopes(self, rising: Bool[Array, "*rows size"]) -> Float[Array, "*rows functions size"]:
        return xp.where(rising[..., None, :], self.above, self.below)

    def __call__(self, moved: Float[Array, "*rows size"]) -> Float[Array, "*rows functions"]:
        return self.at_kink + xp.matvec(self.slopes(moved > 0), moved)


class SideLimits(NamedTuple):
    usage: Kinked
    least: Float[Array, "*rows limits"]
    most: Float[Array, "*rows limits"]
    accuracy: Float[Array, "*rows limits"]
    price_hint: Float[Array, "*rows limits"]
    # If given, the last row limits the risk, `x'Hx / 2 - pull'x`, and is linearised as the solver goes.
    pull: Float[Array, "*rows size"] | None


class Support(NamedTuple):
    """Minimise `weight x'Hx / 2 + curvature'x^2 / 2`, plus a term that is linear on each side of the kink.

    Unused entries have limits of zero.
    """

    weight: Float[Array, "*rows 1"]
    curvature: Float[Array, "*rows size"] | None
    above: Float[Array, "*rows size"]  # the linear term's slope
    below: Float[Array, "*rows size"]
    kink: Float[Array, "*rows size"]
    lower: Float[Array, "*rows size"]
    upper: Float[Array, "*rows size"]
    side: SideLimits | None
    start: Float[Array, "*rows size"]  # any weights
    price_hint: Float[Array, "*rows 1"]  # where several budget prices are optimal, the nearest is given
    most_steps: Int[Array, "*rows 1"]  # fewer than `MOST_STEPS` if only a plan is wanted, and no proof


class Solved(NamedTuple):
    weights: Float[Array, "*rows size"]  # within every limit, if there are such and the steps suffice
    budget_price: Float[Array, "*rows 1"]
    side_prices: Float[Array, "*rows limits"] | None
