"""The rows of returns behind one estimate, as plain arrays, and the means and covariance that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxport.model.market import estimators
from jaxport.model.records import Moments
from jaxport.model.risk import DenseRisk, FactorRisk, Risk

RESAMPLE_STREAM = 1  # keeps a resample's random numbers apart from those of the draw with its number


@dataclass(frozen=True, eq=False)
class Sample:
    """Returns are NaN where unknown. An asset in neither mask has no estimates of its own."""

    returns: np.ndarray  # (rows, trading assets)
    halted_returns: np.ndarray  # (the same rows, halted assets)
    trading: np.ndarray  # (n,)
    halted: np.ndarray  # (n,) those with enough returns to estimate from
    rows_per_period: float
    covariance: str  # one of ESTIMATORS
    halflife: float | None = None
    factors: int | None = None
    mean: str = "sample"  # one of MEANS, or "forecast" where the means do not come from these rows

    @property
    def estimated(self) -> np.ndarray:
        return self.trading | self.halted

    def means(self) -> np.ndarray:
        """For a whole period, from these rows."""
        means = np.zeros(len(self.trading))
        means[self.trading] = np.nanmean(self.returns, axis=0)
        means[self.halted] = np.nanmean(self.halted_returns, axis=0)
        if self.mean == "shrunk":
            average = means[self.trading].mean()
            kept = 1 - estimators.james_stein(self.returns)
            means = np.where(self.estimated, average + kept * (means - average), 0.0)
        return means * self.rows_per_period

    def risk(self) -> FactorRisk:
        """For a whole period, over all the assets."""
        centred = estimators.deviations(self.returns)
        return self.of_all_assets(centred, self.of_trading_assets(centred))

    def of_trading_assets(self, centred: np.ndarray) -> FactorRisk:
        """The covariance of one row."""
        match self.covariance:
            case "ewma":
                return estimators.ewma(centred, self.halflife)
            case "factor":
                return estimators.statistical_factors(centred, self.factors)
            case "sample":
                return estimators.sample(centred)
            case "shrunk_correlation":
                return estimators.shrunk_correlation(centred)
        return estimators.ledoit_wolf(centred)

    def of_all_assets(self, centred: np.ndarray, risk: FactorRisk) -> FactorRisk:
        """From `of_trading_assets`, whose root it may scale in place."""
        root, specific, trading = risk.root, risk.specific, self.trading
        if not trading.all():
            # An asset without estimates gets a typical variance, which keeps the matrix well scaled.
            root = np.zeros((len(trading), risk.root.shape[1]))
            specific = np.full(len(trading), np.median(risk.diagonal()))
            root[trading], specific[trading] = risk.root, risk.specific
            if count := self.halted_returns.shape[1]:
                # Fitted afterwards, so that whether an asset reopens has no bearing on the others' estimates.
                own = estimators.deviations(np.hstack([self.returns, self.halted_returns]))[:, -count:]
                fitted = estimators.regressed(own, centred, risk)
                root[self.halted], specific[self.halted] = fitted.root, fitted.specific
        root *= np.sqrt(self.rows_per_period)
        return FactorRisk(root, specific * self.rows_per_period)

    def resampled(self, random: np.random.Generator) -> "Sample":
        """As many whole rows, drawn with replacement. They stay in order, since ewma weighs by age."""
        rows = np.sort(random.integers(len(self.returns), size=len(self.returns)))
        return replace(
            self, returns=_drawn(self.returns, rows), halted_returns=_drawn(self.halted_returns, rows)
        )


def _drawn(returns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """An asset that would be left with fewer than two of its returns keeps them all."""
    drawn = returns[rows]
    if np.isnan(drawn).any():
        thin = (~np.isnan(returns[np.unique(rows)])).sum(axis=0) < 2
        drawn[:, thin] = returns[:, thin]
    return drawn


def in_form_of(nominal: Risk, risk: FactorRisk) -> Risk:
    if isinstance(nominal, DenseRisk):
        return DenseRisk(risk.root @ risk.root.T + np.diag(risk.specific))
    root = risk.root
    if root.shape[1] > max(len(root), nominal.root.shape[1]):  # more factors than assets
        root = np.linalg.qr(root.T).R.T
    return FactorRisk(np.ascontiguousarray(root), risk.specific)


def resampled_moments(samples: Sequence[Sample], nominal: Moments, seed: int, number: int) -> Moments:
    """From a sample for each period, or one for all. Forecasts stay as they are."""
    random = np.random.default_rng([seed, number, RESAMPLE_STREAM])
    drawn = (sample.resampled(random) for sample in samples)
    means, risks = zip(
        *((sample.means(), in_form_of(nominal.risks[0], sample.risk())) for sample in drawn), strict=True
    )
    repeats = len(nominal.risks) // len(samples)
    return Moments(
        nominal.mean if samples[0].mean == "forecast" else np.array(means * repeats), risks * repeats
    )
