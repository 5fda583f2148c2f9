"""Text with many classes, by itself and with a language model's embedding."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.pipeline import make_union
from sklearn.svm import LinearSVC

from benchmarks._large import as_read_csv
from benchmarks._runner import arguments, run_all, show
from sk_wbn import ColumnWarning, WBNMLPClassifier

# Each table's columns of text.
TOPICS = {
    "nyt_topics": ["Title"],
    "occupation_titles": ["title"],
    "grocery_subcategory": ["product", "brand"],
    "alexa_negative": ["variation", "verified_reviews"],
    "nudging_screening": ["title", "abstract"],
}
LANGUAGE_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_MOST_ROWS_FOR_FOLDS = 8200


class Topics:
    """One table, whose embedding is made once and kept in ``cache``."""

    def __init__(self, data_dir: Path, name: str, cache: Path) -> None:
        X = pd.read_parquet(data_dir / "topics" / f"{name}.parquet")
        self.y = np.unique(X.pop("target"), return_inverse=True)[1]
        self.X = as_read_csv(X)
        self.text = X[TOPICS[name]].fillna("").agg(" ".join, axis=1).to_numpy()
        self._file = cache / f"{name}.npy"

    def vectors(self) -> np.ndarray:
        """Return the embedding of each row's text."""
        if not self._file.exists():
            from sentence_transformers import SentenceTransformer

            start = time.process_time()
            np.save(self._file, SentenceTransformer(LANGUAGE_MODEL).encode(list(self.text)))
            rate = len(self.y) / (time.process_time() - start)
            print(f"{self._file.stem}: embedded {rate:.0f} rows a CPU second")
        return np.load(self._file)

    def splits(self, seed: int) -> list[Any]:
        """Return pairs of training and test rows."""
        rows = np.arange(len(self.y))
        if len(rows) <= _MOST_ROWS_FOR_FOLDS:
            return [*StratifiedKFold(3, shuffle=True, random_state=seed).split(rows, self.y)]
        return [train_test_split(rows, train_size=0.6, stratify=self.y, random_state=seed)]


Scorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


def ours(X: pd.DataFrame, y: np.ndarray, seed: int) -> Scorer:
    """Return what trains on some rows and scores others."""

    def scores(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        model = WBNMLPClassifier(prior="observed", random_state=seed)
        with warnings.catch_warnings(action="ignore", category=ColumnWarning):
            return model.fit(X.iloc[train], y[train]).predict_proba(X.iloc[test])

    return scores


def linear(table: Topics, model: Any, vectors: np.ndarray | None = None) -> Scorer:
    """Do as `ours`, with a linear model on TF-IDF and perhaps on ``vectors``."""

    def scores(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True)
        runs = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 5), sublinear_tf=True)
        tfidf = make_union(words, runs)
        x = [tfidf.fit_transform(table.text[train]), tfidf.transform(table.text[test])]
        if vectors is None:
            found = model.fit(x[0], table.y[train]).decision_function(x[1])
            return found if found.ndim == 2 else np.c_[-found, found]
        x = [
            sparse.hstack([part, vectors[rows]])
            for part, rows in zip(x, (train, test), strict=True)
        ]
        return model.fit(x[0], table.y[train]).predict_proba(x[1])

    return scores


METHODS: dict[str, Callable[[Topics, int], Scorer]] = {
    "ours": lambda t, seed: ours(t.X, t.y, seed),
    "TF-IDF and SVM": lambda t, seed: linear(t, LinearSVC(C=0.3, random_state=seed)),
    "ours, a column of vectors": lambda t, seed: ours(t.X.assign(v=[*t.vectors()]), t.y, seed),
    "ours, 384 columns": lambda t, seed: ours(
        t.X.join(pd.DataFrame(t.vectors()).add_prefix("v")), t.y, seed
    ),
    "TF-IDF, vectors and logistic": lambda t, _: linear(
        t, LogisticRegression(C=10, max_iter=300), t.vectors()
    ),
}


def evaluate(table: Topics, method: str, seed: int) -> dict[str, float]:
    """Return the average precision of the rarer of two classes, or the mean over all."""
    scorer, y, found = METHODS[method](table, seed), table.y, []
    ranked = [np.bincount(y).argmin()] if y.max() == 1 else range(y.max() + 1)
    for train, test in table.splits(seed):
        start = time.process_time()
        scores = scorer(train, test)
        seconds = time.process_time() - start
        precisions = [average_precision_score(y[test] == k, scores[:, k]) for k in ranked]
        found.append([np.mean(precisions), seconds])
    return dict(zip(["average precision", "CPU s"], np.mean(found, axis=0), strict=True))


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds topics/NAME.parquet")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()

    def run(table: str, method: str, seed: int) -> dict[str, float]:
        return evaluate(Topics(args.data_dir, table, args.results), method, seed)

    jobs = [
        {"table": table, "method": method, "seed": seed}
        for seed in args.seeds
        for method in args.methods
        for table in TOPICS
    ]
    runs = run_all(args.results / "topics.log", jobs, run)
    for measure, digits in {"average precision": 3, "CPU s": 1}.items():
        means = runs.pivot_table(measure, "method", "table", sort=False)
        show(measure, means.assign(mean=means.mean(axis=1)), digits)


if __name__ == "__main__":
    main()
