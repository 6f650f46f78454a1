"""The assets still in play, with their covariances factorised for the kernels."""

import jax
import numpy as np

from jaxport.model.risk import DenseRisk, FactorRisk, Risk
from jaxport.solver.problem.arrays import Covariances, Groups, Posed
from jaxport.solver.problem.problems import SCALAR, Problems
from jaxport.solver.search.asset_scores import typical
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.search.factorisation import diagonals, low_rank, modes_of

# Up to this width a factor covariance is formed, since its block allows a larger diagonal.
DENSE_WIDTH = 128
# For a large tree, it is formed and tuned up to this width.
TUNED_WIDTH = 512
# Working sets shrink only to powers of two from this up, since each width is a compilation.
NARROWEST = 64
# The first stiffness, as shares of a typical curvature and slope.
RISK_STIFFNESS, REWARD_STIFFNESS = 0.45, 0.7
# Padding is made so stiff that it takes no share of the budget.
PADDING_STIFFNESS = 1e6


def padded_width(size: int) -> int:
    """Sizes are rounded up, so that similar problems share a compilation."""
    step = max(1 << max(size.bit_length() - 4, 0), 8)
    return size + -size % step


def width_for(size: int, universe: int) -> int:
    """Of a working set of `size` assets."""
    whole = padded_width(universe)
    width = max(1 << (size - 1).bit_length(), NARROWEST)
    return width if width < 0.8 * whole else whole


def pad_columns(values: np.ndarray, width: int, fill: float = 0) -> np.ndarray:
    if values.shape[-1] == width:
        return values
    padded = np.full((*values.shape[:-1], width), fill, values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


class WorkingSet:
    """Every asset outside `assets` is zero in every open node. Columns past them are padding."""

    def __init__(
        self,
        context: SearchContext,
        problems: Problems,
        assets: np.ndarray,
        width: int,
        precision: type,
        *,
        tuned: bool = False,
    ) -> None:
        """`tuned` searches for larger diagonals."""
        self.assets, self.universe, slots = assets, problems.allowed.shape[2], context.slots
        self.width = width
        self.groups = Groups(*(None if part is None else self.columns(part) for part in problems.groups))
        self.in_use = np.unique(problems.scalars.covariance).astype(int)
        periods = problems.allowed.shape[1]
        risks = [risk for index in self.in_use for risk in problems.risks[index]]
        sums = problems.groups.sums
        sums = None if sums is None else np.tile(sums[:, :, assets], (len(self.in_use), 1, 1))
        # Periods with one covariance share its factorisation, unless they also differ in their sums.
        distinct = list(dict.fromkeys(risks)) if sums is None else risks
        parts, variance = self._factorise(distinct, sums, context, precision, tuned=tuned)
        place = {risk: index for index, risk in enumerate(distinct)}
        rows = np.resize(
            [place[risk] for risk in risks] if sums is None else np.arange(len(risks)), (slots, periods)
        )
        in_order = len(distinct) == rows.size
        self.covariances: Covariances = jax.tree.map(
            lambda part: part.reshape(slots, periods, *part.shape[1:]) if in_order else part[rows], parts
        )
        self.rank = self.covariances.spectrum.shape[2]
        self._typical_variance = variance[rows].mean(axis=1)

    def _restrict(self, risk: Risk, *, tuned: bool) -> Risk:
        whole, wide = len(self.assets) == self.universe, self.width > DENSE_WIDTH
        if isinstance(risk, DenseRisk):
            block = risk if whole else DenseRisk(risk.block(self.assets))
            return low_rank(block) if wide else block
        rank = padded_width(risk.root.shape[1])
        # With many factors, part of the risk that they stand for can move to the diagonal.
        if wide and self.width > rank * (4 if tuned and risk.specific.any() else 1):
            return risk if whole else FactorRisk(risk.root[self.assets], risk.specific[self.assets])
        return DenseRisk(risk.block(self.assets))

    def _factorise(
        self,
        risks: list[Risk],
        sums: np.ndarray | None,
        context: SearchContext,
        precision: type,
        *,
        tuned: bool,
    ) -> tuple[Covariances, np.ndarray]:
        size, width, device, scores = len(self.assets), self.width, context.device, context.scores
        risks = [self._restrict(risk, tuned=tuned) for risk in risks]
        factors = [risk for risk in risks if isinstance(risk, FactorRisk)]
        is_root = len(factors) == len(risks)
        if is_root:
            rank = max(risk.root.shape[1] for risk in factors)
            shared = np.array([pad_columns(risk.root, rank) for risk in factors])
            diagonal = np.array([risk.specific for risk in factors])
            variances, rank = np.einsum("caf,caf->ca", shared, shared) + diagonal, padded_width(rank)
        else:
            shared = np.array(
                [
                    risk.matrix if isinstance(risk, DenseRisk) else risk.block(np.arange(size))
                    for risk in risks
                ]
            )
            variances, rank = np.einsum("caa->ca", shared).copy(), width
            diagonal = diagonals(device, width, shared, scores.importance(self.assets) if tuned else None)
            np.einsum("caa->ca", shared)[:] -= diagonal
        modes = modes_of(
            device, width, shared, scores.metric(self.assets, variances), sums, precision, is_root=is_root
        )

        extra, found = modes.rigid.shape[2], modes.spectrum.shape[1]
        coordinates = np.r_[:size, width : width + extra] if extra else slice(size)
        metric = np.full((len(risks), width + extra), PADDING_STIFFNESS, precision)
        metric[:, coordinates] = modes.metric
        basis = np.zeros((len(risks), width + extra, rank + extra), precision)
        basis[:, coordinates, :found], basis[:, coordinates, rank:] = modes.basis, modes.rigid
        scale, padded = np.sqrt(metric)[:, :, None], np.zeros((len(risks), width, rank))
        padded[:, :size, : shared.shape[2]] = shared
        relative = np.maximum(variances / np.maximum(variances.max(axis=1, keepdims=True), 1e-200), 1e-6)
        covariances = Covariances(
            diagonal=pad_columns(diagonal, width),
            shared=padded,
            turned=np.ascontiguousarray(padded.mT) if is_root else None,
            relative_variance=pad_columns(relative.astype(precision), width),
            metric=metric,
            spectrum=pad_columns(modes.spectrum.astype(precision), rank + extra),
            to_modes=basis * scale,
            from_modes=np.ascontiguousarray((basis / scale).mT),
        )
        return covariances, typical(variances)

    def columns(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """The working set's columns of an array over all assets."""
        whole = len(self.assets) == self.universe
        return pad_columns(values if whole else values.take(self.assets, axis=-1), self.width, fill)

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `columns`."""
        if len(self.assets) == self.universe:
            return values[..., : self.universe]
        whole = np.zeros((*values.shape[:-1], self.universe), values.dtype)
        whole[..., self.assets] = values[..., : len(self.assets)]
        return whole

    def posed(self, problems: Problems) -> Posed:
        posed, given = problems.posed, problems.scalars
        gain, previous, pull, dealing = jax.tree.map(
            self.columns, (posed.gain, posed.previous, posed.pull, posed.dealing)
        )
        scalars, slot = posed.scalars.copy(), np.searchsorted(self.in_use, given.covariance)
        # The typical curvature, or the spread of the rewards where the problem is nearly linear.
        size = gain.shape[1] * len(self.assets)
        mean, square = np.einsum("ptw->p", gain) / size, np.einsum("ptw,ptw->p", gain, gain) / size
        # Equal rewards have no spread, but still set the price of the budget.
        spread = np.sqrt(np.maximum(square - mean**2, 0.05**2 * square))
        steepness = given.return_weight * (spread + posed.dealing.buying_cost.mean()) + given.turnover_weight
        highs = dealing.highs[-1]
        position = highs.sum() / max(np.count_nonzero(highs), 1) or 1
        curvature = 2 * given.risk_weight * self._typical_variance[slot]
        stiffness = RISK_STIFFNESS * curvature + REWARD_STIFFNESS * steepness / position
        scalars[:, SCALAR.stiffness] = np.maximum(np.maximum(stiffness, given.floor), 1e-15)
        scalars[:, SCALAR.covariance] = slot
        return posed._replace(scalars=scalars, gain=gain, previous=previous, pull=pull, dealing=dealing)
