"""Synthetic tables and samples that several test files use."""

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from sk_wbn._rows import LabelledData
from sk_wbn._table import Table, as_table

FILLER = [f"{a}{b}{c}" for a in ("br", "st", "pl", "gr", "sn") for b in "aeiou" for c in "mnt"]


def sample_of(X, y, weight=None, **options):
    rows, y = np.arange(len(y)), np.asarray(y, dtype=np.int16)
    weight = np.ones(len(y)) if weight is None else weight
    return LabelledData(
        Table.infer(as_table(X), rows, **options), rows, y, weight, int(y.max()) + 1
    )


def labels(rng, log_odds, share=0.15):
    """Draw two classes from a logistic model, with this share of rare rows."""
    score = np.asarray(log_odds) + rng.logistic(size=len(log_odds))
    return (score > np.quantile(score, 1 - share)).astype(int)


def auc(model, X, y):
    return roc_auc_score(y, model.decision_function(X))


def sentences(rng, n, planted=None):
    """Return random words, with each row's ``planted`` word among them."""
    words = rng.choice(FILLER, (n, 6)).astype(object)
    if planted is not None:
        words[np.arange(n), rng.integers(6, size=n)] = planted
    return [" ".join(row) for row in words]


def orders(n, seed=0):
    """Return a raw table, and a score to which all columns but `product` and `noise` add."""
    rng = np.random.default_rng(seed)
    shop, product = rng.integers(40, size=n), rng.integers(60, size=n)
    markup, angry, age = rng.normal(size=n), rng.random(n) < 0.2, rng.exponential(300, n)
    paid = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(6 * 10**7, size=n), "s")
    of_shop = np.random.default_rng(0).normal(size=100)[60:]
    X = pd.DataFrame(
        {
            "shop": 1000 + 7 * shop,
            "product": [f"p{k}" for k in product],
            "price": np.exp(markup),
            "review": sentences(rng, n, np.where(angry, "refund", rng.choice(FILLER, n))),
            "opened": paid - pd.to_timedelta(age.round(), "D"),
            "paid": paid,
            "noise": rng.normal(size=n),
        }
    )
    score = 2 * of_shop[shop] + 2 * markup + 5 * angry + 4 * (age < 60)
    return X, score
