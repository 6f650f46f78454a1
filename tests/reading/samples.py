"""The few prices that most of the small test files hold."""

import numpy as np
import pandas as pd

DATES = pd.to_datetime(["2021-03-12", "2021-03-15", "2021-03-16"])
BOTH = pd.DataFrame({"AA": [10.5, 11.0, 12.25], "BB": [1200.5, 1210.0, 1190.75]}, DATES)
WIDE = "date,AA,BB\n2021-03-12,10.5,1200.5\n2021-03-15,11,1210\n2021-03-16,12.25,1190.75\n"


def assert_same(found, expected):
    assert list(found.columns) == list(expected.columns)
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)


def rows(template):
    """One line of the template for each date."""
    return "".join(
        template.format(d=d, a=a, b=b) + "\n" for d, (a, b) in zip(DATES.date, BOTH.values, strict=True)
    )
