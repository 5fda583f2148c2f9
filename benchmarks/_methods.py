"""The classifiers that are compared, and the form in which each gets a table."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from catboost import CatBoostClassifier
from imblearn.ensemble import BalancedRandomForestClassifier
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from lightgbm import LGBMClassifier
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import ExtraTreesClassifier, HistGradientBoostingClassifier, VotingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from skrub import tabular_pipeline

from benchmarks._data import Data
from benchmarks._protocol import Form, Split, as_read_csv, declared, score, splits
from sk_wbn import TableEncoder, WBNMLPClassifier

OURS = "`WBNMLPClassifier`"
ENCODED = "LightGBM after `TableEncoder`"
AVERAGE = "the average of those two"
TUNED_F1 = 'macro F1 with `operating_point="f1_macro"`'


class CatBoost:
    """CatBoost with native categories, stopped on a stratified 15% of the rows."""

    prior = "observed"

    def __init__(self, seed: int, y: np.ndarray) -> None:
        self.seed = seed
        quicker = {"iterations": 400, "learning_rate": 0.15, "one_hot_max_size": 80}
        self.model = CatBoostClassifier(
            early_stopping_rounds=50,
            random_seed=seed,
            thread_count=1,
            verbose=False,
            allow_writing_files=False,
            **(quicker if y.max() > 1 else {}),
        )

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> Self:
        X, X_val, y, y_val = train_test_split(
            self._coded(X), y, test_size=0.15, stratify=y, random_state=self.seed
        )
        self.model.fit(X, y, cat_features=self.categories, eval_set=(X_val, y_val))
        return self

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        return self.model.predict_proba(self._coded(X), thread_count=1)

    def _coded(self, X: pd.DataFrame) -> pd.DataFrame:
        """Replace levels by codes, as CatBoost refuses a missing one."""
        self.categories = list(X.select_dtypes("category"))
        return X.assign(**{name: X[name].cat.codes for name in self.categories})


class RealMLP:
    """RealMLP with its tuned defaults (Holzmüller and others, 2024). It refuses missing numbers."""

    prior = "observed"

    def __init__(self, seed: int, _: np.ndarray) -> None:
        from pytabkit import RealMLP_TD_Classifier

        # As its manual advises where probabilities matter more than accuracy.
        for_probabilities = {"val_metric_name": "cross_entropy", "use_ls": False}
        self.model = RealMLP_TD_Classifier(
            device="cpu", random_state=seed, n_threads=1, **for_probabilities
        )

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> Self:
        self.medians = X.select_dtypes("number").median()
        self.model.fit(X.fillna(self.medians), y)
        return self

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        return self.model.predict_proba(X.fillna(self.medians))


def lightgbm(seed: int, _: Any = None) -> LGBMClassifier:
    """Return LightGBM at its defaults, with balanced classes."""
    return LGBMClassifier(class_weight="balanced", random_state=seed, n_jobs=1, verbose=-1)


def _prepared(*steps: Any) -> Any:
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    levels = OneHotEncoder(
        handle_unknown="infrequent_if_exist", max_categories=50, sparse_output=False
    )
    encode = make_column_transformer(
        (levels, make_column_selector(dtype_include="category")), remainder=numbers
    )
    return make_pipeline(encode, *steps)


def _unweighted(model: Any) -> Any:
    model.prior = "observed"
    return model


def _smote(seed: int, y: np.ndarray) -> Any:
    sampler = SMOTE(k_neighbors=min(5, np.bincount(y).min() - 1), random_state=seed)
    # On a small table, stopping early would leave it undertrained.
    return _prepared(sampler, MLPClassifier(early_stopping=len(y) > 3000, random_state=seed))


def _skrub(seed: int, _: np.ndarray) -> Any:
    model = tabular_pipeline("classifier")
    model[-1].set_params(random_state=seed)
    model[0].high_cardinality.set_params(random_state=seed)
    return _unweighted(model)


def _average(seed: int, _: np.ndarray) -> Any:
    trees = make_pipeline(TableEncoder(random_state=seed), lightgbm(seed))
    members = [("networks", WBNMLPClassifier(random_state=seed)), ("trees", trees)]
    return VotingClassifier(members, voting="soft")


# Each makes a model from a seed and the training labels.
METHODS: dict[str, Callable[[int, np.ndarray], Any]] = {
    OURS: lambda seed, _: WBNMLPClassifier(random_state=seed),
    AVERAGE: _average,
    "CatBoost": CatBoost,
    "LightGBM": lightgbm,
    "RealMLP": RealMLP,
    "skrub": _skrub,
    "SMOTE + MLP": _smote,
    "HistGradientBoosting": lambda seed, _: _prepared(
        HistGradientBoostingClassifier(class_weight="balanced", random_state=seed)
    ),
    "balanced forest": lambda seed, _: _prepared(BalancedRandomForestClassifier(random_state=seed)),
    "extra trees": lambda seed, _: _unweighted(
        _prepared(ExtraTreesClassifier(200, min_samples_leaf=3, random_state=seed))
    ),
    "logistic regression": lambda *_: _prepared(
        LogisticRegression(class_weight="balanced", max_iter=1000)
    ),
}
PEERS = METHODS.keys() - {OURS, AVERAGE}
# Ours is told nothing of the columns. skrub gets categories as text, and the others as categories.
_FORMS: dict[str, Form] = {OURS: as_read_csv, AVERAGE: as_read_csv, "skrub": pd.DataFrame.copy}


def form_for(method: str) -> Form:
    """Return what prepares a table for this method."""
    return _FORMS.get(method, declared)


def compare(data: Data, table: str, method: str, seed: int) -> list[dict[str, Any]]:
    """Return a method's scores, averaged over a table's splits. `AVERAGE` gives its parts' too."""
    found = []
    for split in splits(data, table, seed, form_for(method)):
        model = METHODS[method](seed, split.y)
        model.fit(split.X, split.y)
        fitted = (
            dict(zip((OURS, ENCODED), model.estimators_, strict=True)) if method == AVERAGE else {}
        )
        for name, one in (fitted | {method: model}).items():
            found.append({"method": name, **score(one, split), **_tuned_f1(one, split)})
    means = pd.DataFrame(found).groupby("method", sort=False).mean().reset_index()
    return [row.dropna().to_dict() for _, row in means.iterrows()]


def _tuned_f1(model: Any, split: Split) -> dict[str, float]:
    if not isinstance(model, WBNMLPClassifier):
        return {}
    predicted = model.set_params(operating_point="f1_macro").predict(split.X_test)
    return {TUNED_F1: f1_score(split.y_test, predicted, average="macro")}
