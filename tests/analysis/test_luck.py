"""The reality check, and picking the best so far, on backtests whose returns are given."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.info import RunInfo
from jaxport.analysis.luck import luck
from jaxport.analysis.prose.performance import luck_sentences
from jaxport.analysis.tables import RunTables
from tests.estimation.tables import random_returns


def backtest(returns, rival, seed=0):
    """Cells 0, 2, 4 and so on, by the month, with no interest."""
    (count, months), ids = returns.shape, 2 * np.arange(len(returns))
    steps = np.arange(1, months + 1)
    periods = {
        "cell": ids.repeat(months),
        "period": np.tile(steps, count),
        "realised_return": returns.ravel(),
    }
    names = np.repeat(["equal weight", "cash"], months)
    rivals = {"benchmark": names, "period": np.tile(steps, 2), "realised_return": np.append(rival, 0 * rival)}
    cells = pd.DataFrame({"cell": ids, "realised_wealth": (1 + returns).prod(axis=1)})
    info = RunInfo(["A"], list(map(str, steps)), count, periods_per_year=12, settings={"seed": seed})
    return RunTables(cells, pd.DataFrame(periods), pd.DataFrame(periods), None, pd.DataFrame(rivals), info)


def noise(cells, months, seed):
    random = np.random.default_rng(seed)
    returns = random.normal(0.005, 0.04, months) + 0.02 * random.standard_t(5, (cells + 1, months))
    return returns[1:], returns[0]


def sharpe(returns):
    return returns.mean(axis=-1) / returns.std(axis=-1, ddof=1) * np.sqrt(12)


@pytest.mark.parametrize(("cells", "months"), [(1, 24), (20, 48)])
def test_pure_noise_is_called_skill_one_time_in_twenty_or_less(cells, months):
    values = np.array([luck(backtest(*noise(cells, months, seed))).p_value for seed in range(200)])
    assert (values < 0.05).mean() <= 0.07
    assert 0.35 < np.median(values) < 0.7


def test_real_skill_is_found_and_more_tries_count_against_it():
    returns, rival = noise(300, 120, 0)
    returns[7] += 0.012
    few, many = luck(backtest(returns[6:9], rival)), luck(backtest(returns, rival))
    assert (many.cell, many.cells) == (14, 300)
    assert many.lead == pytest.approx(sharpe(returns[7]) - sharpe(rival))
    assert few.p_value < 0.01
    assert many.p_value > few.p_value
    assert "unlikely to be luck" in luck_sentences(backtest(returns[6:9], rival))[0]
    assert luck(backtest(returns, rival), "cash").lead == pytest.approx(sharpe(returns[7]))


def test_the_seed_fixes_the_answer_and_repeated_cells_change_nothing():
    returns, rival = noise(5, 60, 1)
    value = luck(backtest(returns, rival)).p_value
    assert luck(backtest(np.tile(returns, (40, 1)), rival)).p_value == value
    assert 0 < abs(luck(backtest(returns, rival, seed=1)).p_value - value) < 0.05
    assert luck(backtest(rival[None], rival)).p_value == 1


def test_picking_moves_once_a_year_on_what_was_known():
    returns, rival = noise(30, 65, 2)
    picked = luck(backtest(returns, rival)).picked
    rows = [sharpe(returns[:, : month // 12 * 12]).argmax() for month in range(24, 65)]
    assert len(set(rows)) > 1
    assert picked["period"].tolist() == list(range(25, 66))
    assert picked["cell"].tolist() == [2 * row for row in rows]
    assert picked["realised_return"].tolist() == returns[rows, range(24, 65)].tolist()
    earned = (1 + returns[rows, range(24, 65)]).prod() ** (12 / 41) - 1
    assert f"earned {earned:.1%} a year" in luck_sentences(backtest(returns, rival))[1]


def test_too_few_periods_are_said_to_be_so():
    short = backtest(*noise(3, 6, 0))
    assert np.isnan(luck(short).p_value)
    assert luck(short).picked.empty
    assert "too few periods" in luck_sentences(short)[0]
    assert "too few periods" in luck_sentences(backtest(*noise(3, 24, 0)))[1]


def test_a_sweep_is_judged_by_the_sharpe_ratios_of_its_tables():
    returns, grid = random_returns(50, 4), {"cardinality": [0, 1, 2], "risk_aversion": 0.5}
    vary = {"lending_rate": [0.004, 0.002]}
    mandate = jp.Mandate(lending_rate=0.001, transaction_cost=0.001)
    result = jp.sweep(jp.walk_forward(returns, 30), mandate, **grid, vary=vary, drift=True)
    found, ratios = luck(result), result.cells.set_index("cell")["realised_sharpe"]
    assert (found.cell, found.cells) == (ratios.idxmax(), 4)
    assert found.lead == pytest.approx(ratios.max() - result.benchmarks["realised_sharpe"].iloc[0])
    assert found.picked["end"].tolist() == returns.index[-6:].tolist()
    with pytest.raises(jp.InputError, match="Did you mean 'equal weight'"):
        luck(result, "equal_weight")
    with pytest.raises(jp.InputError, match="for a backtest"):
        luck(jp.sweep(jp.estimate(returns), mandate, **grid))
