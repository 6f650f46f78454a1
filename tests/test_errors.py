import pytest

from jaxport.cli.config import KEYS
from jaxport.errors import suggestion

TICKERS = ["PPL", "APP", "AAPL", "AMZN", "MSFT", "MSI", "GOOG", "GOOGL", "BRK-B", "BKR", "GE", "FTV"]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("APPL", "AAPL"),
        ("MSTF", "MSFT"),
        ("aapl", "AAPL"),
        ("BRK.B", "BRK-B"),
        ("GOOGLE", "GOOGL"),
        ("EG", "GE"),
    ],
)
def test_a_mistyped_ticker(given, meant):
    assert suggestion(given, TICKERS) == f" Did you mean {meant!r}?"


@pytest.mark.parametrize(
    ("table", "given", "meant"),
    [
        ("mandate", "max_weight", "max_position"),
        ("mandate", "min_weights", "min_position"),
        ("mandate", "risk-free-rate", "lending_rate"),
        ("mandate", "previous_weights", "initial_weights"),
        ("mandate", "max_postion", "max_position"),
        ("mandate", "transaction_costs", "transaction_cost"),
        ("grid", "max_assets", "cardinality"),
        ("estimate", "lookback", "window"),
        ("solver", "n_jobs", "workers"),
    ],
)
def test_another_name_for_a_setting(table, given, meant):
    assert suggestion(given, KEYS[table]) == f" Did you mean {meant!r}?"


def test_only_known_words_are_offered():
    assert suggestion("leverage", ["max_gross", "average"]) == " Did you mean 'max_gross'?"
    assert suggestion("max_weight", TICKERS) == suggestion("", TICKERS) == ""
