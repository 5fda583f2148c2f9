"""Type aliases, and small helpers on arrays."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_softmax

Floats = NDArray[np.float64]

Matrix: TypeAlias = NDArray[Any] | sparse.csr_array
Rows = NDArray[np.intp]
Index = Rows | slice

Integers = NDArray[np.int64]

BLOCK_VALUES = 2**20  # Budget: the numbers in a block of rows that is worked on at once.


def blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Split the rows so that no block of this width takes much memory."""
    size = max(1, BLOCK_VALUES // max(1, width))
    return (slice(start, start + size) for start in range(0, n_rows, size))


def dense(x: Matrix) -> NDArray[Any]:
    """Return ``x`` as an array."""
    return x if isinstance(x, np.ndarray) else x.toarray()


def softmax(logits: Floats) -> Floats:
    """Map logits (classes, rows) to probabilities (rows, classes)."""
    odds = np.exp(logits - logits.max(axis=0))
    return np.ascontiguousarray((odds / odds.sum(axis=0)).T)


def log_probabilities(logits: Floats) -> Floats:
    """Map logits (classes, rows) to log-probabilities (rows, classes)."""
    return np.ascontiguousarray(log_softmax(logits, axis=0).T)


def decision_scores(logits: Floats) -> Floats:
    """Return the log-odds (rows,) of the second of two classes, or else the log-probabilities."""
    log_proba = log_probabilities(logits)
    return log_proba[:, 1] - log_proba[:, 0] if len(logits) == 2 else log_proba


def draw_seed(random_state: Any) -> int:
    """Draw the one seed of a model. None takes fresh entropy, not NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng(random_state).integers(2**63))
