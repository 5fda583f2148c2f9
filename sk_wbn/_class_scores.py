"""Which scores speak for which class, where a column scores many classes.

Stored models depend on both constants.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

_MOST_SCORES = 512
_BASE = 256


def count_scores(n_classes: int) -> int:
    """Return the number of scores that one column gives."""
    return min(n_classes, _MOST_SCORES)


@cache
def scores_of_classes(n_classes: int) -> NDArray[np.int64]:
    """Return (digits, classes): the scores whose sum speaks for each class.

    Up to 512 classes have a score each. More would take too much memory, so their numbers are
    written with two digits, and there is a score for each value of each digit.
    """
    classes = np.arange(n_classes, dtype=np.int64)
    if n_classes <= _MOST_SCORES:
        return classes[None]
    high, low = np.divmod(classes, _BASE)
    # Adding the low digit spreads the high one, which has few values, over all of its scores.
    return np.stack([low, _BASE + (high + low) % _BASE])
