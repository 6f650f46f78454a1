"""A move for every asset of a market under each stress: the given ones, and those that follow from them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Names, listing, match, name_of
from jaxport.model.mandate.spelling import respell, respelt, some
from jaxport.model.mandate.stress.stress import Stress
from jaxport.model.market.market import Market
from jaxport.model.risk import DenseRisk, FactorRisk, Risk

MAX_MOVES = 10_000_000  # stresses x assets
NULL_EIGENVALUE = 1e-12  # of the largest: a mix of portfolios with less variance has none
FEW_PORTFOLIOS = 100  # up to which their covariance is written out, even in factor form


class StressMoves(NamedTuple):
    names: Names
    moves: np.ndarray | None  # (S, n)


class _Given(NamedTuple):
    """Each asset's own move, and the equal-weight portfolio that it is in, or -1 if it has no move."""

    move: np.ndarray
    portfolio: np.ndarray


def complete_moves(
    stresses: Mapping[str, Stress] | None,
    market: Market,
    initial_weights: np.ndarray,
    notices: list[str],
    *,
    ignore_unknown: bool,
) -> StressMoves:
    named, assets = _by_name(stresses), market.axes.assets
    if not named:
        return StressMoves((), None)
    if len(named) * len(assets) > MAX_MOVES:
        raise InputError(
            f"{len(named):,} stresses of {len(assets):,} assets are past the limit of {MAX_MOVES:,} moves. "
            "Use fewer."
        )
    moves, filled = np.zeros((len(named), len(assets))), np.zeros((len(named), len(assets)), dtype=bool)
    matcher = _Matcher(assets, notices, ignore_unknown=ignore_unknown)
    for row, (name, stress) in enumerate(named.items()):
        notices += [f"Stress {name!r}: {notice}" for notice in stress.notices]
        given = matcher.given(stress, f"stress {name!r}")
        moves[row], filled[row] = given.move, (given.portfolio < 0) & stress.spread
        if filled[row].any():
            moves[row, filled[row]] = np.maximum(_followed(market.risks[0], given), -1.0)
    notices += _filled_in(tuple(named), moves, filled, initial_weights) + _of_backtest(named, filled, market)
    return StressMoves(tuple(named), moves + 0.0)


def _by_name(stresses: Mapping[str, Stress] | None) -> dict[str, Stress]:
    example = "as in {'crash': Stress({'AAPL': -0.5})}"
    if not isinstance(stresses, Mapping | None):
        raise InputError(f"stresses must map a name to each Stress, {example}.")
    named = {}
    for key, stress in (stresses or {}).items():
        if not isinstance(stress, Stress):
            raise InputError(f"The stress {key!r} is a {type(stress).__name__}. Give a Stress, {example}.")
        if not (name := name_of(key)).strip() or name in named:
            raise InputError(f"A stress is named {key!r}. Give each a name of its own.")
        named[name] = stress
    return named


class _Matcher:
    """Puts stresses in a market's order of assets."""

    def __init__(self, assets: Names, notices: list[str], *, ignore_unknown: bool) -> None:
        self.assets, self.notices, self.ignore_unknown = assets, notices, ignore_unknown
        self.position = {asset: at for at, asset in enumerate(assets)}

    def given(self, stress: Stress, title: str) -> _Given:
        keys, values = stress.given.axes[0], stress.given.values
        if keys is None:
            keys, values = self.assets, match(values, 0, None, self.assets, f"The {title}")
        group, labels = self._groups(stress.groups, title)
        every_label = set() if stress.dates else set((stress.groups or {}).values())
        keys = self._spelt(keys, every_label, title)
        own = np.full(len(self.assets) + 1, -1)  # the last gathers the keys that are no assets
        own[[self.position.get(key, -1) for key in keys]] = np.arange(len(keys))
        source = own[:-1]
        if stress.dates:
            portfolio = np.where(source < 0, -1, group + 1)
        else:
            self._check_keys(keys, set(labels), every_label, title)
            place = {key: at for at, key in enumerate(keys)}
            of_group = np.array([*(place.get(label, -1) for label in labels), -1])
            source = portfolio = np.where(source < 0, of_group[group], source)
            if values.max() > 1:
                self.notices.append(
                    f"In {title}, {keys[values.argmax()]!r} gains {values.max():.0%}. A gain of 2% is 0.02."
                )
        if (source < 0).all():
            raise InputError(
                f"The {title} moves no asset of the market. It has moves for {listing(keys)}, and the "
                f"assets are {listing(self.assets)}. Give it some of those."
            )
        return _Given(np.where(source < 0, 0.0, values[source]), portfolio)

    def _groups(self, groups: dict[str, str] | None, title: str) -> tuple[np.ndarray, list[str]]:
        """Each asset's group or -1, and the groups' labels."""
        if groups is None:
            return np.full(len(self.assets), -1), []
        labels = list(map(groups.get, self.assets))
        if None in labels:
            for name, asset in respell(tuple(groups), self.assets).items():
                labels[self.position[asset]] = groups.get(asset, groups[name])
        group, names = pd.factorize(np.array(labels, dtype=object))
        if lacking := [self.assets[at] for at in np.flatnonzero(group < 0)]:
            self.notices.append(f"The groups of {title} have no label for {listing(lacking)}.")
        return group, names.tolist()

    def _spelt(self, keys: Names, every_label: set[str], title: str) -> Names:
        if not (unknown := tuple(key for key in keys if key not in self.position and key not in every_label)):
            return keys
        found = {key: asset for key, asset in respell(unknown, self.assets).items() if asset not in keys}
        self.notices += respelt(found, title)
        return tuple(found.get(key, key) for key in keys)

    def _check_keys(self, keys: Names, in_use: set[str], every_label: set[str], title: str) -> None:
        """Refuse a key that is neither an asset nor a group, and remark on those that may not be as meant."""
        lacked = [key for key in keys if key not in self.position and key not in in_use]
        if not self.ignore_unknown and (unknown := [key for key in lacked if key not in every_label]):
            groups = sorted(every_label)
            known = f"The groups are {listing(groups, 12)}." if groups else "To move a group, give `groups`."
            raise InputError(
                f"The {title} names an unknown {'asset or group' if groups else 'asset'}: {listing(unknown)}."
                f"{suggestion(unknown[0], [*groups, *self.assets])} The assets are {listing(self.assets)}. "
                f'{known} Correct or remove it, or set the mandate\'s unknown_assets = "ignore" to pass over '
                "what the market lacks."
            )
        if lacked:
            self.notices.append(f"In {title}, the market has no asset for {listing(lacked)}.")
        if both := [key for key in keys if key in in_use and key in self.position]:
            self.notices.append(
                f"In {title}, {listing(both)} is both an asset and a group, and both are moved."
            )


def _followed(risk: Risk, given: _Given) -> np.ndarray:
    """`V P (P'VP)^+ m`, for the assets that have no move. No asset is in two portfolios."""
    others = np.flatnonzero(given.portfolio < 0)
    members = given.portfolio.argsort(kind="stable")[len(others) :]
    _, starts, sizes = np.unique(given.portfolio[members], return_index=True, return_counts=True)

    def averages(rows: np.ndarray) -> np.ndarray:
        """`P' rows`."""
        return (np.add.reduceat(rows[members], starts).T / sizes).T

    moves = averages(given.move)
    if isinstance(risk, DenseRisk):
        with_assets = averages(risk.matrix).T
        return with_assets[others] @ _pseudo_solve(averages(with_assets), moves)
    portfolios = FactorRisk(averages(risk.root), averages(risk.specific) / sizes)
    return risk.root[others] @ _factor_moves(portfolios, moves)


def _factor_moves(portfolios: FactorRisk, moves: np.ndarray) -> np.ndarray:
    root = portfolios.root
    if len(moves) <= FEW_PORTFOLIOS:
        return root.T @ _pseudo_solve(portfolios.block(np.arange(len(moves))), moves)
    # By Woodbury's identity, it is a ridge regression of the moves on the loadings.
    least = NULL_EIGENVALUE * (portfolios.diagonal().max() or 1.0)
    weight = np.maximum(portfolios.specific, least) ** -0.5
    design = np.vstack([weight[:, None] * root, np.eye(root.shape[1])])
    return np.linalg.lstsq(design, np.append(weight * moves, np.zeros(root.shape[1])))[0]


def _pseudo_solve(matrix: np.ndarray, moves: np.ndarray) -> np.ndarray:
    if len(moves) > FEW_PORTFOLIOS:
        # Eigenvectors take far longer, and a matrix that is safely definite needs none.
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(matrix - NULL_EIGENVALUE * matrix.trace() * np.eye(len(moves)))
            return np.linalg.solve(matrix, moves)
    return np.linalg.pinv(matrix, NULL_EIGENVALUE, hermitian=True) @ moves


def _filled_in(names: Names, moves: np.ndarray, filled: np.ndarray, held: np.ndarray) -> list[str]:
    """The stresses with the most that was filled in come first."""
    sizes = np.abs(moves * held) if held.any() else np.ones(moves.shape)
    shares = (sizes * filled).sum(axis=1) / np.maximum(sizes.sum(axis=1), np.finfo(float).tiny)
    said = [
        f"{shares[row]:.{int(0 < shares[row] < 0.01)}%} in {names[row]!r}"
        for row in np.argsort(-shares, kind="stable")
        if filled[row].any()
    ]
    whole = "the present holdings' move" if held.any() else "the assets' moves"
    notice = (
        "Assets with no move of their own in a stress follow the others, by their covariance. "
        f"Of {whole}, this much was filled in: {some(said)}."
    )
    return [notice] if said else []


def _of_backtest(named: dict[str, Stress], filled: np.ndarray, market: Market) -> list[str]:
    notices, decisions = [], market.axes.decisions
    if market.realised is not None and decisions is not None:
        first = decisions.times[0].date()
        if late := [name for name, stress in named.items() if stress.dates and stress.dates[1] > first]:
            notices.append(
                f"The stress {listing(late)} has prices from after the backtest's first decision, on "
                f"{first}. A limit or a choice that rests on it is hindsight."
            )
    if market.tradable is not None:
        later = ~market.tradable[0] & market.tradable.any(axis=0) & filled.any(axis=0)
        if later.any():
            notices.append(
                "Moves are filled in from the first period's covariance, which knows little or nothing of "
                f"{listing([market.axes.assets[at] for at in np.flatnonzero(later)])}. They can be held only "
                "later, and max_loss may then take them for safe. Give them moves, or their groups."
            )
    return notices
