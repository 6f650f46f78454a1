"""Another way to read some rows of a statement, which its totals and weights may confirm."""

from typing import NamedTuple

import numpy as np


class Correction(NamedTuple):
    rows: np.ndarray  # a mask
    factor: float  # on their amounts; 0 leaves the rows out
    notice: str  # if it is made
    is_assumed: bool = False  # it is made unless the file's figures speak against it
    caution: str = ""  # a notice, if it is not made and the figures do not tell
    refusal: str = ""  # an error, if the figures do not tell
