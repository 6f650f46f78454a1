"""A study and a grid for each estimate that a sweep varies over."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from jaxport.aliases import Varied
from jaxport.errors import InputError
from jaxport.model.grid.grid import Grid, build_grid
from jaxport.model.grid.study import Study, build_study
from jaxport.model.mandate.mandate import Mandate
from jaxport.model.mandate.stress.stress import Stress
from jaxport.model.market.market import Market
from jaxport.model.market.reestimation import varied_markets


class Subgrid(NamedTuple):
    """The cells that share one estimate. A sweep that varies none has one."""

    study: Study
    grid: Grid
    name: str  # its settings, such as "covariance = factor, window = 52"
    is_given: bool  # whether its market is the one that the sweep was given


def build_subgrids(
    market: Market, mandate: Mandate, stresses: Mapping[str, Stress] | None, vary: Varied | None, **axes: Any
) -> tuple[Study, list[Subgrid], list[str]]:
    """The study of the market as it was given, the subgrids, and their notices. `axes` go to `build_grid`."""
    given, varied = build_study(market, mandate, stresses), varied_markets(market, vary)
    choices = [
        {f"{name} = {value}" for name, value in zip(varied.axes, values, strict=True)}
        for values in product(*varied.axes.values())
    ]
    built: dict[Market, tuple[Study, Grid]] = {}
    subgrids: list[Subgrid] = []
    for choice, each in zip(choices, varied.markets, strict=True):
        try:
            if each not in built:
                study = given if each is market else build_study(each, mandate, stresses)
                built[each] = study, build_grid(study, vary=vary, estimates=varied.axes, **axes)
        except InputError as error:
            if not subgrids:  # most likely no fault of this estimate
                raise
            raise InputError(f"With {_named(choice)}: {error}") from error
        subgrids.append(Subgrid(*built[each], _named(choice), each is market))
    return given, subgrids, [*varied.notices, *_notices(subgrids, choices)]


def _named(choice: set[str]) -> str:
    return ", ".join(sorted(choice))


def _notices(subgrids: list[Subgrid], choices: list[set[str]]) -> list[str]:
    """Each once. One that is not true of every estimate names what those that have it share."""
    shared: dict[str, set[str]] = {}
    for subgrid, choice in zip(subgrids, choices, strict=True):
        for notice in subgrid.study.notices:
            shared[notice] = shared.get(notice, choice) & choice
    everywhere = set.intersection(*choices)
    return [
        f"With {_named(own)}: {notice}" if (own := settings - everywhere) else notice
        for notice, settings in shared.items()
    ]
