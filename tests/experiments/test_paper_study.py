import numpy as np
import pandas as pd
import pytest

from experiments import paper_study


def made_up(wealth, gain=0.0):
    """A comparison of the policies in which every claim holds, until `wealth` or `gain` says otherwise."""
    grid = pd.MultiIndex.from_product(
        [paper_study.MODELS, range(10), np.arange(11) / 10], names=paper_study.AXES
    )
    obedient = [2 - paper_study.MODELS.index(model) + min(size, 8) - theta for model, size, theta in grid]
    table = pd.DataFrame({"forward_terminal_wealth": obedient, "relative_gain": gain}, grid).sort_index()
    for cell, change in wealth.items():
        table.loc[cell, "forward_terminal_wealth"] += change
    return table


@pytest.mark.parametrize(
    ("wealth", "gain", "broken"),
    [
        ({}, 0, []),
        ({("nominal", 9, 0.5): 0.01}, 0, [2, 3]),
        ({("nominal", 9, 0.2): -0.01}, 0, [1, 3]),
        ({("nominal", 3, 0.2): 0.2}, 0, [5]),
        ({("pessimistic", size, 0.0): 1.5 for size in range(10)}, 0, [6, 7]),
        ({}, 1e-3, [8, 9]),
    ],
)
def test_each_finding_can_fail(wealth, gain, broken):
    assert np.flatnonzero(~paper_study.findings(made_up(wealth, gain))["holds"]).tolist() == broken


def test_prices_that_miss_the_papers_dates_give_their_latest_quarters(tmp_path):
    dates = pd.date_range("2012-03-31", "2023-12-31", freq="QE", name="date")
    pd.DataFrame({"A": np.linspace(10, 20, len(dates))}, dates).to_csv(tmp_path / "prices.csv")
    assert paper_study.quarterly_returns(tmp_path / "prices.csv", None).index.tolist() == dates[-32:].tolist()
    assert (
        paper_study.quarterly_returns(tmp_path / "prices.csv", "2014-12-31").index.tolist()
        == dates[1:12].tolist()
    )


def test_missing_prices_are_bad_input(tmp_path, capsys):
    assert paper_study.main([str(tmp_path / "absent"), "--out", str(tmp_path)]) == 2
    assert "absent" in capsys.readouterr().err


def test_the_study_runs_on_the_example_prices(tmp_path, capsys):
    assert paper_study.main(["--out", str(tmp_path)]) == 0
    assert "660 of 660 cells are proven" in capsys.readouterr().out
    by_size = pd.read_csv(tmp_path / "table5.csv", index_col=0)
    np.testing.assert_allclose(by_size["0"], 1.009**5, atol=5e-5)
    for number, (model, size) in paper_study.PORTFOLIOS.items():
        table = pd.read_csv(tmp_path / f"table{number}.csv", index_col=0)
        np.testing.assert_allclose(table.drop(columns="wealth").sum(axis=1), 1, atol=5e-4)
        assert table.loc[5, "wealth"] == by_size.loc[model, str(size)]
    assert all((tmp_path / f"figure{number}.png").read_bytes()[1:4] == b"PNG" for number in (1, 2))


def test_the_study_meets_the_reference_on_the_papers_stocks(shared, tmp_path):
    assert paper_study.main([str(shared / "data/shanghai"), "--out", str(tmp_path)]) == 0
    reference = pd.read_csv(shared / "reference/shanghai_grid.csv", index_col=[0, 1, 2])
    found = pd.read_csv(tmp_path / "forward_against_horizon.csv", index_col=[0, 1, 2]).loc[reference.index]
    np.testing.assert_allclose(
        found["horizon_objective"], reference["horizon_objective"], rtol=1e-6, atol=1e-9
    )
    wealth = reference["forward_terminal_wealth"].xs(8, level="cardinality").unstack().loc[paper_study.MODELS]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table6.csv", index_col=0), wealth, atol=6e-5)
    assert pd.read_csv(tmp_path / "findings.csv")["exceptions"].tolist() == [1, 3, 0, 3, 0, 1, 0, 0, 44, 192]
