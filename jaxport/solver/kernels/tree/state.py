"""What the steps of a round share."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Array, gather, xp
from jaxport.solver.kernels.relaxation.bound import Bounded
from jaxport.solver.kernels.relaxation.envelope import Mixture
from jaxport.solver.kernels.tree.next_period import starting_from
from jaxport.solver.kernels.tree.node_pool import Pool
from jaxport.solver.problem.arrays import (
    Covariances,
    Findings,
    Form,
    Groups,
    Links,
    Multipliers,
    Nodes,
    Posed,
    Request,
    Sizes,
    Tally,
)


class State(NamedTuple):
    pool: Pool
    tally: Tally
    findings: Findings
    links: Links | None
    diving: Bool[Array, ""]
    work: Int[Array, " 4"]  # rounds, nodes, packets and supports
    scores: Float[Array, "2 assets"]  # how often each asset was held, and what a larger diagonal would gain


class Proof(NamedTuple):
    multipliers: Multipliers
    bounded: Bounded


class Given(NamedTuple):
    """All that stays the same from round to round."""

    form: Form
    sizes: Sizes
    groups: Groups
    covariances: Covariances
    table: Posed
    request: Request[Array]

    @property
    def nowhere(self) -> int:
        """A row past the tables, to which nothing is written."""
        return len(self.table.scalars)

    @property
    def periods(self) -> int:
        return self.table.gain.shape[1]

    @property
    def tied(self) -> bool:
        """Whether limits tie periods together."""
        return self.periods > 1 and (self.form.has_side_limits or self.groups.frozen is not None)

    @property
    def noting_only(self) -> Bool[Array, ""]:
        return self.request.noting_only > 0

    def look_up(self, problem: Int[Array, " rows"], links: Links | None) -> tuple[Posed, Covariances]:
        posed = gather(self.table, problem)
        if links is not None:
            posed = starting_from(self.form, posed, gather(links.previous, problem))
        return posed, gather(self.covariances, posed.each.covariance[:, 0, 0].astype(xp.int32))


class Bounding(NamedTuple):
    """A round's nodes, once they are bounded."""

    nodes: Nodes
    real: Bool[Array, " rows"]  # false for a lane that only repeats another
    posed: Posed
    relative_variance: Float[Array, "#rows periods assets"]
    mixture: Mixture
    proof: Proof
    looseness: Float[Array, " rows"]
