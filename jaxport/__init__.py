"""Exact sweeps of multi-period portfolios with a cardinality limit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxport.errors import InputError

if TYPE_CHECKING:
    from jaxport.estimation.markets import estimate, walk_forward
    from jaxport.estimation.returns import to_returns
    from jaxport.model.mandate.limits import ExposureLimit, GroupLimit
    from jaxport.model.mandate.mandate import Mandate
    from jaxport.model.mandate.stress.stress import Stress
    from jaxport.model.market.market import FactorCovariance, Market
    from jaxport.reading.holdings.assets import read_assets
    from jaxport.reading.holdings.holdings import read_holdings
    from jaxport.reading.prices.prices import read_prices, read_returns
    from jaxport.result import Result
    from jaxport.run.sweep import sweep
    from jaxport.store.folder import load

__version__ = "0.2.0"

__all__ = [
    "ExposureLimit",
    "FactorCovariance",
    "GroupLimit",
    "InputError",
    "Mandate",
    "Market",
    "Result",
    "Stress",
    "estimate",
    "load",
    "read_assets",
    "read_holdings",
    "read_prices",
    "read_returns",
    "sweep",
    "to_returns",
    "walk_forward",
]

# Names load on first use, so that `jaxport --help` imports neither pandas nor JAX.
_HOMES = {
    "ExposureLimit": "model.mandate.limits",
    "FactorCovariance": "model.market.market",
    "GroupLimit": "model.mandate.limits",
    "Mandate": "model.mandate.mandate",
    "Market": "model.market.market",
    "Result": "result",
    "Stress": "model.mandate.stress.stress",
    "estimate": "estimation.markets",
    "load": "store.folder",
    "read_assets": "reading.holdings.assets",
    "read_holdings": "reading.holdings.holdings",
    "read_prices": "reading.prices.prices",
    "read_returns": "reading.prices.prices",
    "sweep": "run.sweep",
    "to_returns": "estimation.returns",
    "walk_forward": "estimation.markets",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxport' has no attribute {name!r}")
    return getattr(import_module(f"jaxport.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
