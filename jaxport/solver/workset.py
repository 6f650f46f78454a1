"""The assets still in play, with their factorised covariances on the device."""

import jax
import numpy as np

from jaxport.model.risk import DenseRisk, FactorRisk, Risk
from jaxport.solver.device import Device
from jaxport.solver.focus import Focus
from jaxport.solver.nodes import FREE, OUT, Factors, Geometry, Multipliers, Nodes, Relaxed, Terms, take
from jaxport.solver.problems import Problems
from jaxport.solver.relaxation import relax
from jaxport.solver.splitting import low_rank, split

# Up to this width a factor covariance is formed, since its block allows a larger diagonal.
DENSE_WIDTH = 128
# Working sets shrink to these widths and then to powers of two, since each width is a compilation.
NARROWEST = 32
LADDER = (NARROWEST, 64, DENSE_WIDTH)
# The first stiffness as shares of a typical curvature and slope, and how far a node may adapt it.
RISK_STIFFNESS, REWARD_STIFFNESS = 0.45, 0.7
STIFFNESS_RANGE = 1e3
# Longer rounds spread the host's overhead; shorter ones prune with fresher plans.
CALLS_PER_ROUND = 4


def padded_width(size: int) -> int:
    """Sizes are rounded up, so that similar problems share a compilation."""
    step = max(1 << max(size.bit_length() - 4, 0), 4)
    return max(size + -size % step, 8)


def narrower_width(size: int) -> int:
    return next((width for width in LADDER if size <= width), 1 << (size - 1).bit_length())


def _restrict(risk: Risk, assets: np.ndarray, width: int) -> Risk:
    if isinstance(risk, FactorRisk) and width > max(DENSE_WIDTH, risk.root.shape[1]):
        return FactorRisk(risk.root[assets], risk.specific[assets])
    block = DenseRisk(risk.block(assets))
    return low_rank(block) if isinstance(risk, DenseRisk) and width > DENSE_WIDTH else block


class WorkingSet:
    """Every asset outside `assets` is out of every open node. Columns past them are padding."""

    def __init__(self, problems: Problems, device: Device, assets: np.ndarray, focus: Focus) -> None:
        width = min(narrower_width(len(assets)), padded_width(problems.upper.shape[1]))
        self.problems, self.device, self.assets, self.width = problems, device, assets, width
        restricted = {risk: _restrict(risk, assets, width) for risk in set(problems.risks)}
        self.risks = [restricted[risk] for risk in problems.risks]
        importance = focus.importance(assets) if width <= DENSE_WIDTH else None
        by_risk = {
            risk: split(part, focus.metric(assets, part.diagonal()), importance)
            for risk, part in restricted.items()
        }
        splits = [by_risk[risk] for risk in problems.risks]
        dense = any(isinstance(risk, DenseRisk) for risk in self.risks)
        rank = width if dense else padded_width(max(len(part.spectrum) for part in splits))

        def stacked(arrays: list[np.ndarray], *shape: int, fill: float = 0) -> np.ndarray:
            whole = np.full((len(arrays), *shape), fill, dtype=float)
            for target, array in zip(whole, arrays, strict=True):
                target[tuple(map(slice, array.shape))] = array
            return whole

        self.geometry = Geometry(
            lower=self.columns(problems.lower),
            upper=self.columns(problems.upper),
            cost=self.columns(problems.cost),
            least=problems.least[:, None],
            most=problems.most[:, None],
            spread=problems.spread[:, None],
            diagonal=stacked([part.diagonal for part in splits], width),
            # Padding is made so stiff that it takes no share of the budget.
            metric=stacked([part.metric for part in splits], width, fill=1e6),
            spectrum=stacked([part.spectrum for part in splits], rank),
        )
        variances = stacked([risk.diagonal() for risk in self.risks], width)
        self.relative_variance = np.maximum(variances / (variances.max() or 1), 1e-6).astype(np.float32)
        self.root = stacked([part.root for part in splits], width, rank)
        self._basis = stacked([part.basis for part in splits], width, rank)
        self.terms = Terms(
            reward=self.columns(problems.reward),
            previous=self.columns(problems.previous[:, None]),
            cardinality=problems.cardinality[:, :, None].astype(float),
            return_weight=problems.return_weight[:, None, None],
            risk_weight=problems.risk_weight[:, None, None],
        )
        self.stiffness = self._first_stiffness()
        self._on_device: dict[type, tuple[Geometry, Factors]] = {}

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The working set's columns of an array over all assets."""
        return pad_columns(values.take(self.assets, axis=-1), self.width)

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `columns`."""
        whole = np.zeros((*values.shape[:-1], self.problems.upper.shape[1]), values.dtype)
        whole[..., self.assets] = values[..., : len(self.assets)]
        return whole

    def roots(self, rows: np.ndarray, start: np.ndarray, prices: np.ndarray) -> Nodes:
        """Root nodes that iterate from plans over all assets, with budget and holding prices (P, T, 2)."""
        count, periods = len(rows), len(self.risks)
        return Nodes(
            problem=rows,
            state=np.repeat(np.where(self.geometry.upper > 0, FREE, OUT)[None], count, axis=0),
            bound=np.full(count, -np.inf),
            age=np.zeros(count, np.int32),
            depth=np.zeros(count, np.int32),
            multipliers=Multipliers(
                self.columns(start[rows]),
                prices[rows, :, :1],
                prices[rows, :, 1:],
                np.zeros((count, periods - 1, self.width)),
            ),
            stiffness=self.stiffness[rows],
        )

    def adopt(self, nodes: Nodes, kept: np.ndarray) -> Nodes:
        """Nodes of the working set before this one, of whose columns these were kept."""

        def narrowed(values: np.ndarray) -> np.ndarray:
            return pad_columns(values.take(kept, axis=2), self.width)

        old = nodes.multipliers
        return nodes._replace(
            state=narrowed(nodes.state),
            multipliers=old._replace(tangent=narrowed(old.tangent), trade_price=narrowed(old.trade_price)),
            stiffness=self.stiffness[nodes.problem],
        )

    def batch_size(self) -> int:
        return CALLS_PER_ROUND * self.device.tiling(self.geometry.upper.size).capacity

    def _first_stiffness(self) -> np.ndarray:
        """The typical curvature, or the spread of the rewards where the problem is nearly linear."""
        problems = self.problems
        variance = np.median([risk.diagonal() for risk in self.risks])
        reward = self.terms.reward[:, :, : len(self.assets)]
        # Equal rewards have no spread, but still set the price of the budget.
        spread = np.maximum(reward.std(axis=2), 0.05 * np.abs(reward).mean(axis=2)).mean(axis=1)
        steepness = spread + problems.return_weight * problems.cost.mean()
        position = problems.upper.sum() / max(np.count_nonzero(problems.upper), 1) or 1
        stiffness = (
            RISK_STIFFNESS * 2 * problems.risk_weight * variance + REWARD_STIFFNESS * steepness / position
        )
        return np.maximum(np.maximum(stiffness, problems.floor), 1e-15)[:, None, None]

    def relax(self, nodes: Nodes, iterations: int, precision: type) -> Relaxed:
        """Iterate and bound. Unlike the kernel's, these losses are whole."""
        if precision not in self._on_device:
            scale = np.sqrt(self.geometry.metric)[:, :, None]
            factors = Factors(
                root=self.root,
                root_transposed=self.root.swapaxes(1, 2),
                to_modes=(self._basis * scale).swapaxes(1, 2).astype(precision),
                from_modes=(self._basis / scale).astype(precision),
            )
            self._on_device[precision] = jax.device_put((self.geometry, factors))
        first = self.stiffness[nodes.problem]
        stiffness = np.fmin(np.fmax(nodes.stiffness, first / STIFFNESS_RANGE), first * STIFFNESS_RANGE)
        lanes = (take(self.terms, nodes.problem), nodes.state, nodes.multipliers, stiffness)
        shared = (*self._on_device[precision], np.int32(iterations))
        relaxed = self.device.map(relax, shared, lanes, self.geometry.upper.size)
        offset = self.problems.offset[nodes.problem]
        # A NaN or an overflow proves nothing, about the node or about any asset.
        sound = np.isfinite(relaxed.bound)
        relaxed.regret[~sound] = 0
        return relaxed._replace(
            bound=np.where(sound, relaxed.bound + offset, -np.inf), estimate=relaxed.estimate + offset
        )

    def blocks(self, period: int, columns: np.ndarray) -> np.ndarray:
        """The covariance of each row of `columns`."""
        risk = self.risks[period]
        if isinstance(risk, DenseRisk):
            return risk.matrix.take(columns[:, :, None] * len(risk.matrix) + columns[:, None, :])
        roots = risk.root[columns]
        return roots @ roots.swapaxes(1, 2) + risk.specific[columns][:, :, None] * np.eye(columns.shape[1])


def pad_columns(values: np.ndarray, width: int) -> np.ndarray:
    if values.shape[-1] == width:
        return values
    padded = np.zeros((*values.shape[:-1], width), values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded
