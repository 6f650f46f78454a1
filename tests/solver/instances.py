"""Seeded random problems, small enough for an independent solver."""

import numpy as np

from jaxport.model.records import Cells, Moments, Rules
from jaxport.model.risk import DenseRisk, FactorRisk


def random_risk(random, assets):
    kind = random.choice(["definite", "singular", "factor"])
    rank = assets + 3 if kind == "definite" else random.integers(1, assets)
    root = (random.normal(size=(assets, rank)) + random.random()) * random.uniform(0.05, 0.3, (assets, 1))
    root /= np.sqrt(rank)
    if kind == "factor":
        return FactorRisk(root, random.uniform(0, 0.02, assets) * (random.random(assets) > 0.2))
    return DenseRisk(root @ root.T)


def random_instance(seed, periods=2, assets=None):
    """Limits and costs differ by asset and period, and some mandates cannot be met."""
    random = np.random.default_rng(seed)
    assets = assets or random.integers(3, 9)
    shape = (periods, assets)
    lower = random.uniform(0, 0.3, shape) * random.choice([0, 1, 1])
    upper = (lower + random.choice([0.05, 0.4, 1]) * random.random(shape)) * (random.random(shape) > 0.1)
    lending = random.uniform(-0.005, 0.02, periods)
    min_cash, max_cash = [(0, 0), (0, 1), (-0.5, 1), (-0.4, -0.1), (0.1, 0.3)][random.integers(5)]
    rules = Rules(
        min_position=lower,
        max_position=upper,
        transaction_cost=random.uniform(0, 0.02, shape) * random.choice([0, 1, 1, 1]),
        lending_rate=lending,
        borrowing_rate=lending + random.choice([0, 0.02]) * random.random(periods),
        min_cash=np.full(periods, float(min_cash)),
        max_cash=np.full(periods, float(max_cash)),
        initial_weights=random.uniform(0, 0.4, assets) * (random.random(assets) < random.choice([0, 0.6])),
    )
    mean = random.normal(0.03, 0.03, assets) + random.normal(0, 0.015, shape)
    risks = tuple(random_risk(random, assets) for _ in range(periods))
    return Moments(mean, risks, risk_scale=random.choice([1, 1.3])), rules


def grid(cardinality, risk_aversion, horizon=False):
    size, aversion = (axis.ravel() for axis in np.meshgrid(cardinality, risk_aversion))
    return Cells(
        np.zeros(len(size), int),
        size,
        aversion.astype(float),
        np.full(len(size), horizon),
        np.zeros(len(size), int),
    )


def hard_instance(assets=40, factors=None, seed=0, periods=1):
    """Many similar assets, fully invested: near theta = 1 the search has to branch a lot."""
    random = np.random.default_rng(seed)
    rank = factors or 2 * assets
    root = (random.normal(size=(assets, rank)) + 0.3) * 0.2 / np.sqrt(rank)
    risk = FactorRisk(root, random.uniform(0.01, 0.03, assets)) if factors else DenseRisk(root @ root.T)
    by_asset, by_period = np.ones((periods, assets)), np.zeros(periods)
    rules = Rules(0.02 * by_asset, by_asset, 0.002 * by_asset, *[by_period] * 4, np.zeros(assets))
    return Moments(random.normal(0.03, 0.02, (periods, assets)), (risk,) * periods), rules


def assert_keeps_limits(weights, rules, cardinality):
    held = weights != 0
    cash = 1 - weights.sum(axis=1)
    assert (held.sum(axis=1) <= cardinality).all()
    assert ((weights >= rules.min_position) & (weights <= rules.max_position))[held].all()
    assert (cash >= rules.min_cash - 1e-9).all()
    assert (cash <= rules.max_cash + 1e-9).all()
