"""Tables with free text, and text with many classes, also with a language model's embedding."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.pipeline import make_union
from sklearn.svm import LinearSVC

from benchmarks._data import Data, tables_in
from benchmarks._methods import OURS, PEERS, compare
from benchmarks._protocol import SEEDS, Split, as_read_csv, mean_over_classes, splits
from benchmarks._runner import Part, Row, grid
from sk_wbn import WBNMLPClassifier

# Each table's columns of text.
TEXT_COLUMNS = {
    "topics/nyt_topics": ["Title"],
    "topics/occupation_titles": ["title"],
    "topics/grocery_subcategory": ["product", "brand"],
    "topics/alexa_negative": ["variation", "verified_reviews"],
    "topics/nudging_screening": ["title", "abstract"],
}
_METHODS = ("ours", "SVM", "ours, with embeddings", "logistic, with them")


def classify_topics(data: Data, table: str, method: str, seed: int) -> Row:
    """Return one method's average precision, as the mean over a table's splits."""
    found = []
    for split in splits(data, table, seed, partial(_form, data, table, method)):
        if method.startswith("ours"):
            model = WBNMLPClassifier(prior="observed", random_state=seed)
            scores = model.fit(split.X, split.y).predict_proba(split.X_test)
        else:
            scores = _linear_scores(split, seed)
        found.append(mean_over_classes(average_precision_score, split, scores))
    return {"classes": scores.shape[1], "average precision": np.mean(found)}


def _form(data: Data, table: str, method: str, X: pd.DataFrame) -> pd.DataFrame:
    text = X[TEXT_COLUMNS[table]].fillna("").agg(" ".join, axis=1)
    X = as_read_csv(X) if method.startswith("ours") else text.to_frame("text")
    if "with" not in method:
        return X
    vectors = data.embedding(text.tolist())
    if method.startswith("ours"):
        return X.assign(embedding=list(vectors))
    return X.join(pd.DataFrame(vectors).add_prefix("embedding "))


def _linear_scores(split: Split, seed: int) -> np.ndarray:
    """Use an SVM on TF-IDF or, if there is an embedding too, logistic regression on both."""
    words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True)
    runs = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 5), sublinear_tf=True)
    tf_idf = make_union(words, runs).fit(split.X["text"])

    def inputs(X: pd.DataFrame) -> Any:
        vectors = sparse.csr_array(X.drop(columns="text").to_numpy(float))
        return sparse.hstack([tf_idf.transform(X["text"]), vectors], format="csr")

    if split.X.shape[1] > 1:
        logistic = LogisticRegression(C=10, max_iter=300).fit(inputs(split.X), split.y)
        return logistic.predict_proba(inputs(split.X_test))
    svm = LinearSVC(C=0.3, random_state=seed).fit(inputs(split.X), split.y)
    margins = svm.decision_function(inputs(split.X_test))
    return margins if margins.ndim == 2 else np.c_[-margins, margins]


PARTS = [
    Part(
        "text",
        compare,
        grid(table=tables_in("text"), method=[OURS, "skrub", "CatBoost"], seed=SEEDS),
        peers=PEERS,
    ),
    Part(
        "topics",
        classify_topics,
        grid(seed=SEEDS, method=_METHODS, table=TEXT_COLUMNS),
        peers=["SVM", "logistic, with them"],
    ),
]
