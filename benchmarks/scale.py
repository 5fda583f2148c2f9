"""Measure time and peak memory on large inputs, each fit in a fresh process. Needs Linux."""

import argparse
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks._protocol import prepared, scores, split, timed_fit
from benchmarks._runner import show
from benchmarks.speed import medians
from sk_wbn import WBNMLPClassifier

_TEST_ROWS = 50_000


def dense(n_rows: int) -> tuple[Any, ...]:
    """Make 50 float32 columns, of which five mark the rarest 2% of rows, with noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows + _TEST_ROWS, 50), dtype=np.float32)
    risk = X[:, 0] * X[:, 1] + np.abs(X[:, 2]) + np.sin(2 * X[:, 3]) + X[:, 4]
    return _labelled(X, risk + rng.standard_normal(len(X)), n_rows)


def wide_sparse(n_rows: int) -> tuple[Any, ...]:
    """Make 50,000 columns with 50 values a row, of which 500 columns matter."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n_rows + _TEST_ROWS), 50)
    columns = rng.integers(50_000, size=len(rows))
    X = sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)))
    return _labelled(X, X[:, :500].sum(axis=1) + 0.3 * rng.standard_normal(X.shape[0]), n_rows)


def _labelled(X: Any, risk: np.ndarray, n_rows: int) -> tuple[Any, ...]:
    y = (risk > np.quantile(risk, 0.98)).astype(int)
    return X[:n_rows], y[:n_rows], X[n_rows:], y[n_rows:]


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(load: Callable[[], tuple[Any, ...]], model: Any) -> dict[str, float]:
    """Fit ``model``, and return its time, memory and scores."""
    WBNMLPClassifier().fit(*dense(1000)[:2])  # Finish torch's lazy imports.
    X, y, X_test, y_test = load()
    Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
    before, seconds = _megabytes("VmRSS"), timed_fit(model, X, y)
    peak, score = _megabytes("VmHWM"), scores(model, X_test, y_test)
    return {
        "fit, s": seconds,
        "peak, MiB": peak,
        "beyond imports and input, MiB": peak - before,
        "balanced accuracy": score["balanced accuracy"],
        "average precision": score["average precision"],
    }


def main() -> None:
    """Print the results. Run nothing else on the machine meanwhile."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    ours = WBNMLPClassifier(random_state=0)
    peer = HistGradientBoostingClassifier(class_weight="balanced", random_state=0)
    cases = {
        "100,000 × 50": (partial(dense, 10**5), ours),
        "1,000,000 × 50 (191 MiB)": (partial(dense, 10**6), ours),
        "the same, balanced boosting": (partial(dense, 10**6), peer),
        "fars": (partial(split, "fars", 0), ours),
        "fars, balanced boosting": (partial(split, "fars", 0), prepared(peer, scale=False)),
        "sparse 100,000 × 50,000": (partial(wide_sparse, 10**5), ours),
    }
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = {name: pool.submit(measure, *case).result() for name, case in cases.items()}
    show("Default fits", pd.DataFrame(rows).T, digits=[0, 1, 0, 0, 3, 3])

    one_pass = WBNMLPClassifier(early_stopping=False, max_epochs=1, batch_size=512)
    took = medians({str(n): partial(one_pass.fit, *dense(n)[:2]) for n in (10**5, 10**6)}, 3)
    print(f"\nOne epoch on 1,000,000 rows ÷ one on 100,000: {took.iloc[1] / took.iloc[0]:.1f}")


if __name__ == "__main__":
    main()
