"""The records that the host and the kernels share: NumPy arrays on one side, and JAX arrays on the other.

The axes are named alike everywhere:

    rows      problems, or nodes         periods   one under the forward policy
    assets    those of the working set   limits    see `ByLimit`
    pieces    see `Form`                 modes     directions in which the shared risk is diagonal
"""

from functools import cache
from itertools import accumulate
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

if TYPE_CHECKING:
    import jax

    Array = TypeVar("Array", np.ndarray, jax.Array)
else:
    Array = TypeVar("Array")
Part = TypeVar("Part")


class ByLimit(NamedTuple, Generic[Part]):
    """One entry for each kind of limit. Each limit is `least <= usage <= most`, and has one price.

    A usage is counted from that of holding nothing, so an asset that is left out adds nothing to it.
    """

    budget: Part  # the sum of the weights
    holdings: Part  # how many assets are held: of all of them, then of each group
    sums: Part  # of groups and exposures
    turnover: Part
    gross: Part
    shortfall: Part  # the net return, negated
    risk: Part
    trades: Part  # how many assets change


class Form(NamedTuple):
    """What a mandate makes the kernels do. A limit that is not counted here costs nothing.

    An asset's weight lies in one of a few ordered pieces. With p for its previous weight, they are:

        long only            0, long
        with shorts          short, 0, long
        with trading rules   0, a sale, p, a purchase
        with both            below, min(0, p), between, max(0, p), above
    """

    counts: ByLimit[int]  # how many limits there are of each kind
    shorts: bool
    trading: bool

    @property
    def pieces(self) -> int:
        return 2 + self.shorts + 2 * self.trading

    @property
    def has_side_limits(self) -> bool:
        """Whether anything but the budget ties the weights of a support together."""
        return any(self.counts[2:-1])

    def columns(self) -> ByLimit[slice]:
        return _columns(self.counts)

    def split(self, values: Float[Array, "*rows limits"]) -> ByLimit[Array]:
        return ByLimit._make([values[..., columns] for columns in self.columns()])


@cache
def _columns(counts: ByLimit[int]) -> ByLimit[slice]:
    return ByLimit(*(slice(end - count, end) for count, end in zip(counts, accumulate(counts), strict=True)))


class Dealing(NamedTuple, Generic[Array]):
    """Where each weight may lie, and what moving it costs. One row serves all problems, where it can."""

    lows: tuple[Float[Array, "#rows periods assets"], ...]  # of each piece that is an interval
    highs: tuple[Float[Array, "#rows periods assets"], ...]
    buying_cost: Float[Array, "#rows periods assets"]
    selling_cost: Float[Array, "#rows periods assets"]
    short_fee: Float[Array, "#rows periods assets"] | None
    trade_fee: Float[Array, "#rows periods assets"] | None
    impact: Float[Array, "#rows periods assets"] | None


class Scalars(NamedTuple, Generic[Part]):
    """A problem's single numbers. They travel as the columns of one array."""

    return_weight: Part
    risk_weight: Part
    turnover_weight: Part  # 1 where the least turnover is sought, and else 0
    offset: Part  # the loss of holding nothing
    floor: Part  # the least denominator of the gap
    ceiling: Part  # only losses below it are of interest, so a bound beyond it closes any node
    stiffness: Part  # the penalty that the iteration starts with
    covariance: Part  # its row of `Covariances`


class Posed(NamedTuple, Generic[Array]):
    """Problems. Summed over the periods, and with costs counted from those of holding nothing,

    loss = offset + risk_weight (x'Vx - pull'x) + return_weight (costs + spread borrowed - gain'x).
    """

    scalars: Float[Array, "rows scalars"]
    gain: Float[Array, "rows periods assets"]  # the mean, less the lending rate
    previous: Float[Array, "rows 1 assets"]  # the weights before the first period
    spread: Float[Array, "rows periods 1"]  # the borrowing rate, less the lending rate
    least: Float[Array, "rows periods limits"]
    most: Float[Array, "rows periods limits"]
    slack: Float[Array, "rows periods limits"] | None  # what side limits may be passed by, as rounding
    pull: Float[Array, "rows periods assets"] | None  # 2Vb for the benchmark b
    idle_risk: Float[Array, "rows periods 1"] | None  # b'Vb, the risk of holding nothing
    dealing: Dealing[Array]

    @property
    def reach(self) -> Float[Array, "#rows periods assets"]:
        """The largest size that each weight can have, or more."""
        xp = self.previous.__array_namespace__()
        return xp.maximum(xp.maximum(self.dealing.highs[-1], -self.dealing.lows[0]), xp.abs(self.previous))

    @property
    def each(self) -> Scalars[Array]:
        """The scalars, each shaped to broadcast over periods and assets."""
        return Scalars._make(self.scalars.T[:, :, None, None])


class Groups(NamedTuple, Generic[Array]):
    """The coefficients of the limits that differ by asset. All problems of a search share them."""

    members: Float[Array, "periods counted assets"] | None  # of the groups whose holdings are counted
    sums: Float[Array, "periods sums assets"] | None  # scaled so that each row's largest is 1
    frozen: Bool[Array, "periods assets"] | None  # tied to the period before, within one plan


class Covariances(NamedTuple, Generic[Array]):
    """Each covariance V as Q + diag(d), with Q semidefinite. `shared` is Q, or a root of it.

    The iteration has a coordinate for each asset and each sum, and works in its own precision.
    """

    diagonal: Float[Array, "#rows periods assets"]
    shared: Float[Array, "#rows periods assets columns"]
    relative_variance: Float[Array, "#rows periods assets"]
    metric: Float[Array, "#rows periods coordinates"]  # their relative stiffness
    spectrum: Float[Array, "#rows periods modes"]
    to_modes: Float[Array, "#rows periods coordinates modes"]
    from_modes: Float[Array, "#rows periods modes coordinates"]
    turned: Float[Array, "#rows periods columns assets"] | None  # a root's transpose; XLA's is slow

    @property
    def is_root(self) -> bool:
        return self.turned is not None


class Multipliers(NamedTuple, Generic[Array]):
    """Any values of these give a valid bound. They are also all that an iteration needs to carry on."""

    tangent: Float[Array, "rows periods assets"]  # the weights at which x'Qx is linearised
    prices: Float[Array, "rows periods limits"]  # positive at a limit's `most`, and negative at its `least`
    trade_prices: Float[Array, "rows periods-1 assets"]  # of the trades between periods


class Nodes(NamedTuple, Generic[Array]):
    place: Int[Array, "rows 3"]  # its problem, its depth, and the rounds that it has had since it was made
    allowed: UInt8[Array, "rows periods assets"]  # a bit for each piece that the asset may still lie in
    bound: Float[Array, " rows"]
    stiffness: Float[Array, " rows"]  # as a multiple of its problem's
    multipliers: Multipliers[Array]

    @property
    def problem(self) -> Int[Array, " rows"]:
        return self.place[:, 0]

    @property
    def depth(self) -> Int[Array, " rows"]:
        return self.place[:, 1]

    @property
    def age(self) -> Int[Array, " rows"]:
        return self.place[:, 2]


class Tally(NamedTuple, Generic[Array]):
    """How far the search of each problem has got."""

    loss: Float[Array, " rows"]  # of the best plan; infinite until there is one
    set_aside: Float[Array, " rows"]  # the least bound of all that has been dropped from its tree
    nodes: Int[Array, " rows"]


class Findings(NamedTuple, Generic[Array]):
    plan: Float[Array, "rows periods assets"]  # the best; stale unless `Tally.loss` has fallen here
    prices: Float[Array, "rows periods limits"]  # at the root; the next search starts from them
    trade_prices: Float[Array, "rows periods-1 assets"]  # likewise
    tangent: Float[Array, "rows periods assets"]  # likewise
    # The pieces of the nodes that were dropped while their bounds were still below the cutoff.
    unexplored: Bool[Array, "rows periods assets pieces"]


class Links(NamedTuple, Generic[Array]):
    """What the device needs to go on from one period of a cell to the next."""

    open: Int[Array, " rows"]  # how many nodes the problem has yet to close
    allowed: UInt8[Array, "rows 1 assets"]  # at its root
    previous: Float[Array, "rows 1 assets"]  # in place of the problem's own
    returns: Float[Array, "rows 1 assets"]  # the realised ones, for drift
    lending: Float[Array, "rows 1 1"]  # likewise

    @staticmethod
    def idle(previous: np.ndarray, allowed: np.ndarray) -> "Links[np.ndarray]":
        count = len(previous)
        return Links(
            np.ones(count, np.int32), allowed, previous, np.zeros(previous.shape), np.zeros((count, 1, 1))
        )


class Walks(NamedTuple, Generic[Array]):
    """Models for the search by swaps. Over the held assets, with the total s of their weights,

    value = risk_weight x'Vx + budgeting s^2 / 2 + anchoring'x^2 / 2 + slope'x + their charges.
    """

    covariance: Int[Array, "*rows"]
    risk_weight: Float[Array, "*rows"]
    budgeting: Float[Array, "*rows"]
    cardinality: Float[Array, "*rows"]
    seed: Float[Array, "*rows"]
    anchoring: Float[Array, "*rows assets"]
    slope: Float[Array, "*rows assets"]
    charge: Float[Array, "*rows assets"]
    low: Float[Array, "*rows assets"]
    high: Float[Array, "*rows assets"]
    enters_from: Int[Array, "*rows assets"]  # the first move at which it may be bought
    start: Int[Array, "*rows slots"]  # the assets held; negative for none


class Request(NamedTuple, Generic[Part]):
    """What the host asks of one call, and where the pool's queue stands. They travel as one array."""

    rounds: Part
    head: Part
    queued: Part
    shelved: Part
    gap: Part
    node_limit: Part
    first_plan_nodes: Part  # the limit for a problem that has no plan yet
    root_wait: Part  # rounds before a root may branch
    rounding_wait: Part  # and before a fractional one is rounded
    narrow: Part  # nodes with no more assets in play are shelved, and the call ends when only they are left
    diving: Part  # whether rounds after the first take the newest nodes
    noting: Part  # whether to fill in `Findings.unexplored`
    noting_only: Part  # whether to look for no plans, and only find what lies under the ceilings
    # With `Links`, a proven problem starts the one this many rows on, if that is below `problems`.
    stride: Part
    problems: Part
    drifting: Part


class Sizes(NamedTuple):
    """What a kernel needs to know of its sizes, beside those of its arrays."""

    lanes: int  # nodes in a round
    packet: int  # supports that are solved together
    support: int  # the most assets in one
    shelf: int  # the pool's last rows, where nodes wait for a narrower working set


class SearchState(NamedTuple, Generic[Array]):
    """The tables that a search changes."""

    pool: Nodes[Array]
    tally: Tally[Array]
    findings: Findings[Array]
    links: Links[Array] | None
