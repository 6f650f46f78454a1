"""The named types say what the functions really take."""

import inspect
from typing import Any, get_args

import pytest

import jaxport as jp
from jaxport import aliases
from jaxport.estimation import intervals
from jaxport.estimation.markets import METHOD_KEYS
from jaxport.model.grid.grid import POLICIES
from jaxport.model.market import estimators
from jaxport.model.market.models import SCENARIO_KEYS
from jaxport.reading.options import READ_KEYS
from jaxport.reading.spacing import PERIODS


@pytest.mark.parametrize("name", [name for name in jp.__all__ if name != "InputError"])
def test_no_public_argument_is_untyped(name):
    for parameter in inspect.signature(getattr(jp, name)).parameters.values():
        assert parameter.annotation not in (Any, parameter.empty), parameter.name


def test_keywords_and_choices_are_those_that_are_checked():
    assert set(aliases.ReadKeywords.__annotations__) == set(READ_KEYS)
    assert {"covariance", *aliases.EstimateKeywords.__annotations__} == set(METHOD_KEYS)
    assert set(aliases.ScenarioErrors.__annotations__) == set(SCENARIO_KEYS)
    assert set(get_args(aliases.Policy)) == set(POLICIES)
    assert set(get_args(aliases.CalendarPeriod)) == set(PERIODS)
    assert set(get_args(aliases.Estimator)) == set(estimators.ESTIMATORS)
    assert set(get_args(aliases.IntervalMethod)) == set(intervals.METHODS)
