"""What a fitted model promises: targets, importances, drift, its graph, and a draw's cost."""

import warnings
from typing import Any

import numpy as np
import onnxruntime
import pandas as pd
import polars as pl
from scipy.stats import spearmanr
from sklearn.inspection import permutation_importance
from sklearn.metrics import average_precision_score, log_loss, precision_score, recall_score
from sklearn.model_selection import train_test_split

from benchmarks._data import Data, tables_in
from benchmarks._protocol import SEEDS, Split, splits
from benchmarks._runner import Part, Row, grid
from sk_wbn import WBNMLPClassifier
from sk_wbn.datasets import make_payments

TARGETS = {"precision": [0.3, 0.5, 0.8], "recall": [0.5, 0.8, 0.9], "flagged": [0.02, 0.05, 0.2]}
# A column matters if permuting it costs this share of what permuting the first does.
_MATTERS = 0.02
_LONG = (
    "tables/creditcard_fraud", "time/australia_heavy_rain", "time/flights_cancelled",
    "time/hard_drive_failure",
)  # fmt: skip


def check_promises(data: Data, table: str, seed: int) -> Row:
    """Fit once, and check each promise on the test rows."""
    split = next(splits(data, table, seed))
    model = WBNMLPClassifier(random_state=seed).fit(split.X, split.y)
    found = _importances(model, split) | _drift(model, split.X_test) | _graph(model, split.X_test)
    return found | (_targets(model, split) if split.y.max() == 1 else {})


def _targets(model: WBNMLPClassifier, split: Split) -> Row:
    """Return what each target that draws no warning gives, less the target."""
    rare = np.bincount(split.y).argmin()
    rates = {"precision": precision_score, "recall": recall_score, "flagged": lambda _, f: f.mean()}
    risk = model.predict_proba(split.X_test)[:, rare]
    errors = {}
    for rate, values in TARGETS.items():
        for value in values:
            with warnings.catch_warnings(record=True, action="always") as caught:
                flagged = risk >= model.set_params(operating_point={rate: value}).threshold_
            if not caught:
                errors[f"{rate} {value}"] = rates[rate](split.y_test == rare, flagged) - value
    return errors


def _importances(model: WBNMLPClassifier, split: Split) -> Row:
    """Compare the ranks of the columns that matter with those of permutation importance."""
    y = split.y_test
    rare_first = np.argsort(np.bincount(y)[y], kind="stable")
    rows = np.union1d(rare_first[:1500], np.arange(min(len(y), 3000)))
    scoring = "roc_auc" if y.max() == 1 else "roc_auc_ovr"
    loss = permutation_importance(
        model, split.X_test.iloc[rows], y[rows], scoring=scoring, n_repeats=2, random_state=0
    ).importances_mean
    matter = loss >= _MATTERS * loss.max()
    return {"Spearman": spearmanr(loss[matter], model.feature_importances_[matter]).statistic}


def _drift(model: WBNMLPClassifier, X: pd.DataFrame) -> Row:
    """Shift, rescale and blank each of the five most important columns. Text is only blanked."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict(X)
        n_false = int(model.drift(X).drifted.sum())
    X = X[:5000]
    is_first = []
    for name in X.columns[model.feature_importances_.argsort()[::-1][:5]]:
        changes: list[Any] = [None]
        if pd.api.types.is_numeric_dtype(X[name]):
            values = X[name].astype(float)
            changes = [values + values.std(), values * 100, values * np.nan]
        for changed in changes:
            drift = model.drift(X.assign(**{name: changed}))
            is_first.append(bool(drift.drifted[0] and drift.column[0] == name))
    return {"false alarms": n_false + len(caught), "changes": len(is_first), "found": sum(is_first)}


def _graph(model: WBNMLPClassifier, X: pd.DataFrame) -> Row:
    """Compare on rows in which 3% of the cells are missing, and 3% of the levels unseen."""
    rng = np.random.default_rng(0)
    kinds = {
        name: entry["kind"]
        for name, entry in zip(X, map(model.columns_.__getitem__, X), strict=True)
    }
    X = X[:10_000].copy()
    for name in (name for name in X if kinds[name] in ("category", "text")):
        X[name] = X[name].astype(object).mask(rng.random(len(X)) < 0.03, "unseen")
    X = X.mask(rng.random(X.shape) < 0.03)
    dates = {name: pd.to_datetime(X[name]) for name in X if kinds[name] == "date"}
    seconds = {name: (date - pd.Timestamp(0)).dt.total_seconds() for name, date in dates.items()}
    session = session_of(model)
    labels, proba = session.run(None, feed(session, X.assign(**seconds)))
    return {
        "graph's difference": float(np.abs(proba - model.predict_proba(X)).max()),
        "labels that differ": int((labels != model.predict(X)).sum()),
    }


def session_of(model: WBNMLPClassifier) -> Any:
    """Export ``model``, and open it on one thread."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model.to_onnx().SerializeToString(), options)


def feed(session: Any, X: pd.DataFrame) -> dict[str, np.ndarray]:
    """Give each input its column."""
    return {
        item.name: X[[item.name]].astype(object).fillna("").to_numpy()
        if item.type == "tensor(string)"
        else pd.to_numeric(X[item.name], "coerce").to_numpy(float)[:, None]
        for item in session.get_inputs()
    }


def run_the_readme(data: Data, seed: int) -> Row:
    """Repeat the README's example. Seed 0 is the example itself."""
    X, y = make_payments(data.rows(30_000), random_state=2 * seed)
    X_new, y_new = make_payments(data.rows(30_000), random_state=2 * seed + 1)
    model = WBNMLPClassifier(prior="observed", operating_point={"recall": 0.8}, random_state=seed)
    return {"recall": recall_score(y_new, model.fit(X, y).predict(X_new), pos_label="fraud")}


def draw_a_share(data: Data, table: str, share: float, seed: int) -> Row:
    """Fit on 60% of a long table as a lazy frame, of which this ``share`` is drawn."""
    X, y = data.table(table)
    frame = X.assign(target=y == pd.Series(y).value_counts().idxmin())
    shuffled = {"stratify": frame["target"], "random_state": seed}
    options = {"shuffle": False} if table.startswith("time") else shuffled
    train, test = map(pl.from_pandas, train_test_split(frame, train_size=0.6, **options))
    model = WBNMLPClassifier(prior="observed", max_rows=int(share * len(train)), random_state=seed)
    risk = model.fit(train.lazy(), "target").predict_proba(test)[:, 1]
    return {
        "average precision": average_precision_score(test["target"], risk),
        "log loss": log_loss(test["target"], risk),
    }


PARTS = [
    Part("promises", check_promises, grid(table=tables_in("tables", "text"), seed=SEEDS)),
    Part("readme", run_the_readme, grid(seed=range(10))),
    Part("draws", draw_a_share, grid(table=_LONG, share=[1.0, 0.2], seed=SEEDS)),
]
