"""Forty small tables, which pip installs, beside RealMLP, SMOTE and other peers."""

from typing import Any

import numpy as np

from benchmarks._data import Data, tables_in
from benchmarks._methods import OURS, PEERS, compare
from benchmarks._protocol import SEEDS, fit_and_score, splits
from benchmarks._runner import Part, Row, grid
from sk_wbn import WBNMLPClassifier

_METHODS = (
    OURS, "RealMLP", "logistic regression", "balanced forest", "SMOTE + MLP", "HistGradientBoosting"
)  # fmt: skip
_RARE_ROWS = 5
_UNAIDED = {"oversample": False, "correct_intercept": False}
_VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "20 epochs, with nothing held out": {"early_stopping": False, "max_epochs": 20},
    "no intercept correction": {"correct_intercept": False},
    "one network": {"n_estimators": 1},
    "BN in place of WBN": {"normalization": "batch"},
    "no normalization": {"normalization": None},
    "no oversampling or correction": _UNAIDED,
    "the same, with BN": _UNAIDED | {"normalization": "batch"},
}


def with_few_rare_rows(data: Data, table: str, variant: str, seed: int) -> Row:
    """Score one variant on a table's first split, with few training rows of the rarest class."""
    split = next(splits(data, table, seed))
    rare = np.flatnonzero(split.y == np.bincount(split.y).argmin())
    dropped = np.random.default_rng(seed).permutation(rare)[_RARE_ROWS:]
    kept = np.setdiff1d(np.arange(len(split.y)), dropped)
    split = split._replace(X=split.X.iloc[kept], y=split.y[kept])
    return fit_and_score(WBNMLPClassifier(random_state=seed, **_VARIANTS[variant]), split)


_TABLES = tables_in("small", "small_untuned")
PARTS = [
    Part("small", compare, grid(table=_TABLES, method=_METHODS, seed=SEEDS), peers=PEERS),
    Part(
        "few", with_few_rare_rows, grid(table=tables_in("small"), variant=_VARIANTS, seed=SEEDS[:1])
    ),
]
