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
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

from benchmarks._protocol import scores, timed_fit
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


def with_merchants(n_rows: int) -> tuple[Any, ...]:
    """Make a frame of 20 float32 columns and a category of 100,000 levels, which matters."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n_rows + _TEST_ROWS, 20), dtype=np.float32))
    codes, effect = rng.integers(10**5, size=len(X)), rng.standard_normal(10**5)
    risk = X[0] * X[1] + 2 * effect[codes] + rng.standard_normal(len(X))
    X[20] = pd.Categorical.from_codes(codes, [f"m{level}" for level in range(10**5)])
    return _labelled(X, risk.to_numpy(), n_rows)


def wide_sparse(n_rows: int) -> tuple[Any, ...]:
    """Make 50,000 columns with 50 values a row, of which 500 columns matter."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n_rows + _TEST_ROWS), 50)
    columns = rng.integers(50_000, size=len(rows))
    X = sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)))
    return _labelled(X, X[:, :500].sum(axis=1) + 0.3 * rng.standard_normal(X.shape[0]), n_rows)


def reviews(n_rows: int, n_words: int) -> tuple[Any, ...]:
    """Make a column of text from a vocabulary with a long tail, in which some words matter."""
    rng = np.random.default_rng(0)
    words = rng.zipf(1.2, (n_rows + 1, n_words)) % 10**6
    X = pd.DataFrame({"review": [" ".join(f"w{word}" for word in row) for row in words.tolist()]})
    return _labelled(X, (words % 50 == 0).sum(axis=1) + rng.standard_normal(len(X)), n_rows)


def time_text() -> None:
    """Time fits on ten times the text: in more rows, and in longer cells."""
    sizes = {"base": (20_000, 30), "rows": (200_000, 30), "words in a cell": (20_000, 300)}
    model = WBNMLPClassifier(random_state=0)
    took = medians({name: partial(model.fit, *reviews(*n)[:2]) for name, n in sizes.items()}, 1)
    for name in list(sizes)[1:]:
        print(f"\nTen times the {name}: {took[name] / took['base']:.1f} times as long")


def tickets(n_classes: int) -> tuple[Any, ...]:
    """Make 60,000 cells of ten words, of which two are among the five of their class."""
    rng = np.random.default_rng(0)
    y = np.arange(70_000) % n_classes
    own = 5 * y[:, None] + rng.integers(5, size=(len(y), 2))
    words = np.c_[own, rng.zipf(1.2, (len(y), 8)) % 10**5].tolist()
    X = pd.DataFrame({"ticket": [" ".join(f"w{word}" for word in row) for row in words]})
    return X[:60_000], y[:60_000], X[60_000:], y[60_000:]


def time_classes() -> None:
    """Measure fits on text with ever more classes."""
    found = {}
    for n_classes in (20, 200, 2000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            job = pool.submit(
                measure, partial(tickets, n_classes), WBNMLPClassifier(random_state=0)
            )
            found[f"{n_classes} classes"] = job.result()
    show("Text", pd.DataFrame(found).T)


def _labelled(X: Any, risk: np.ndarray, n_rows: int) -> tuple[Any, ...]:
    y = (risk > np.quantile(risk, 0.98)).astype(int)
    return X[:n_rows], y[:n_rows], X[n_rows:], y[n_rows:]


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _size(X: Any) -> int:
    if isinstance(X, pd.DataFrame):
        return int(X.memory_usage(deep=True).sum())
    return X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes


def measure(load: Callable[[], tuple[Any, ...]], model: Any) -> dict[str, float]:
    """Fit ``model``, and return its time, memory and scores."""
    WBNMLPClassifier().fit(*dense(1000)[:2])  # Finish torch's lazy imports.
    X, y, X_test, y_test = load()
    Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
    before, seconds = _megabytes("VmRSS"), timed_fit(model, X, y)
    peak, score = _megabytes("VmHWM"), scores(model, X_test, y_test)
    return {
        "fit, s": seconds,
        "input, MiB": _size(X) / 2**20,
        "peak beyond it, MiB": peak - before,
        "balanced accuracy": score["balanced accuracy"],
        "average precision": score["average precision"],
    }


def time_numbers() -> None:
    """Measure fits on many rows, many levels and sparse matrices."""
    ours = WBNMLPClassifier(random_state=0)
    peer = HistGradientBoostingClassifier(class_weight="balanced", random_state=0)
    linear = LogisticRegression(class_weight="balanced")
    cases = {
        "1,000,000 × 50": (partial(dense, 10**6), ours),
        "the same, balanced boosting": (partial(dense, 10**6), peer),
        "10,000,000 × 50": (partial(dense, 10**7), ours),
        **{f"100,000 levels, run {n}": (partial(with_merchants, 10**6), ours) for n in (1, 2, 3)},
        "wide sparse": (partial(wide_sparse, 10**5), ours),
        "the same, balanced logistic": (partial(wide_sparse, 10**5), linear),
    }
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = {name: pool.submit(measure, *case).result() for name, case in cases.items()}
    show("Default fits", pd.DataFrame(rows).T, digits=[0, 1, 0, 0, 3, 3])

    epochs = WBNMLPClassifier(early_stopping=False, max_epochs=2)
    for n_levels in (30, 200):
        codes = np.random.default_rng(0).integers(n_levels, size=(20_000, 10))
        X, y = OneHotEncoder(dtype=np.float32).fit_transform(codes), codes[:, 0] < n_levels / 10
        inputs = {"sparse": X, "dense": X.toarray()}
        took = medians({name: partial(epochs.fit, X, y) for name, X in inputs.items()}, 3)
        print(f"\n{X.shape[1]} one-hot columns, sparse ÷ dense: {took.iloc[0] / took.iloc[1]:.2f}")


def main() -> None:
    """Print the results. Run nothing else on the machine meanwhile."""
    parts = {"numbers": time_numbers, "text": time_text, "classes": time_classes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
