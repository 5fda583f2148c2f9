"""Large tables beside boosting and SMOTE, the ablation, monotone constraints and amounts."""

from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.metrics import roc_auc_score

from benchmarks import _amounts
from benchmarks._data import Data, tables_in
from benchmarks._methods import AVERAGE, PEERS, compare
from benchmarks._protocol import SEEDS, Split, as_read_csv, declared, fit_and_score, splits
from benchmarks._runner import Part, Row, grid
from sk_wbn import WBNMLPClassifier

WIDE = "synthetic/wide and short"
_METHODS = (AVERAGE, "CatBoost", "LightGBM", "logistic regression")
# A step that has no parameter is taken out through one of the package's constants.
_WITHOUT: dict[str, dict[str, Any]] = {
    "text": {"_table._levels._SHARE_OF_RARE": 2},
    "finding codes among the numbers": {"_encoding._categories._WIDEST": -1},
    "target encoding": {"_encoding._categories.FEW_LEVELS": 10**9},
    "target encoding of pairs": {"_encoding._categories._MOST_PAIR_INPUTS": 0},
    "differences, products and ratios": {"_encoding._numbers._WIDEST": 0},
    "bins, without which no differences, products or ratios are found": {
        "_encoding._scaling._MOST_PER_COLUMN": 0
    },
    "the logarithm of long tails": {"_encoding._scaling._LONG_TAIL": np.inf},
    "screening": {"_encoding._encoder._MOST_CLASSES": 0},
    "milder class weights": {"weight_power": 1},
    "halving the steps on a plateau, and preferring a later epoch": {
        "_network._net._STEP_CUT": 1,
        "_network._train._SLACK": 0,
    },
    "WBN, with BN in its place": {"normalization": "batch"},
    "any normalization": {"normalization": None},
}
_BESIDE_SMOTE: dict[str, dict[str, Any]] = {
    "ICF with WBN": {},
    "SMOTE, with no weights and BN": {"class_weight": None, "normalization": "batch"},
    "SMOTE before the defaults": {},
}
# The tables of credit and insurance, and the one from astronomy.
_MONOTONE = ("belgian_motor_claim", "credit_card_default", "give_me_credit", "htru2", "kick")


def ablate(data: Data, table: str, seed: int) -> list[Row]:
    """Score the defaults, and then the model without each step that they used."""
    split = _wide_and_short(data, seed) if table == WIDE else next(splits(data, table, seed))
    model = WBNMLPClassifier(random_state=seed)
    found = [{"without": "nothing", **fit_and_score(model, split)}]
    for step in ["screening"] if table == WIDE else _steps_used(model):
        model = WBNMLPClassifier(random_state=seed)
        with ExitStack() as stack:
            for name, value in _WITHOUT[step].items():
                if "." in name:
                    stack.enter_context(patch(f"sk_wbn.{name}", value))
                else:
                    model.set_params(**{name: value})
            found.append({"without": step, **fit_and_score(model, split)})
    return found


def _wide_and_short(data: Data, seed: int) -> Split:
    """Make 600 training rows of 1,000 columns, of which five tell of a class of 10%."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(600 + data.rows(4400), 1000)))
    risk = 1.1 * X.iloc[:, :5].sum(axis=1).to_numpy() + rng.logistic(size=len(X))
    y = (risk > np.quantile(risk, 0.9)).astype(int)
    return Split(X[:600], y[:600], X[600:], y[600:])


def _steps_used(model: WBNMLPClassifier) -> list[str]:
    fitted = model._fitted
    blocks = {type(block).__name__: block for block in fitted.ensemble.encoder.blocks}
    sources = getattr(blocks.get("CategoryTargetEncoding"), "sources", [])
    used = {
        "text": fitted.schema.texts,
        "finding codes among the numbers": fitted.schema.codes,
        "target encoding": sources,
        "target encoding of pairs": any(len(columns) == 2 for columns in sources),
        "differences, products and ratios": getattr(blocks.get("Numbers"), "contrasts", None),
        "screening": (model.net_.module_.hidden[0].input_scale == 0).any(),
    }
    return [step for step in _WITHOUT if used.get(step, True)]


def put_smote_in_front(data: Data, table: str, method: str, seed: int) -> Row:
    """Score ICF with WBN, or SMOTE before the same network, on the same numbers."""
    split = next(splits(data, table, seed, _as_numbers))
    fill = SimpleImputer(strategy="median")
    model = WBNMLPClassifier(random_state=seed, **_BESIDE_SMOTE[method])
    steps = [fill, SMOTE(random_state=seed)] if "SMOTE" in method else [fill]
    found = fit_and_score(pipeline := make_pipeline(*steps, model), split)
    model.set_params(operating_point={"recall": 0.8})
    flagged = pipeline.predict(split.X_test[split.y_test == model.pos_label_]) == model.pos_label_
    return found | {"miss of a recall of 0.8": abs(flagged.mean() - 0.8)}


def _as_numbers(X: pd.DataFrame) -> pd.DataFrame:
    """Give each level a number, as SMOTE takes nothing else."""
    X = as_read_csv(X)
    levels = X.select_dtypes(exclude=["number", "bool"])
    return X.assign(**{name: pd.factorize(X[name])[0] for name in levels}).astype(float)


def constrain(data: Data, table: str, method: str, seed: int) -> Row:
    """Fit one method, with signs that come from the training rows."""
    split = next(splits(data, table, seed, declared))
    signs = _strongest(split.X, split.y)
    if method != "boosting, constrained":
        constraints = signs if method == "ours, constrained" else None
        model = WBNMLPClassifier(monotonic_cst=constraints, random_state=seed)
        return fit_and_score(model, next(splits(data, table, seed)))
    for name in split.X.select_dtypes("category"):  # It takes at most 255 levels.
        kept = split.X[name].value_counts().index[:255].tolist()
        for X in (split.X, split.X_test):
            X[name] = X[name].cat.set_categories(kept)
    boosting = HistGradientBoostingClassifier(monotonic_cst=signs, random_state=seed)
    boosting.prior = "observed"
    return fit_and_score(boosting, split)


def _strongest(X: pd.DataFrame, y: Any) -> list[int]:
    """Give the four numbers whose own AUC is furthest from a half the sign that it shows."""
    numbers = X.select_dtypes("number")
    lead = numbers.fillna(numbers.median()).apply(lambda x: roc_auc_score(y, x) - 0.5)
    chosen = lead.abs().nlargest(4).index
    return [(1 if lead[name] > 0 else -1) if name in chosen else 0 for name in X]


PARTS = [
    Part(
        "large",
        compare,
        grid(table=tables_in("tables"), method=[*_METHODS, "SMOTE + MLP"], seed=SEEDS),
        peers=PEERS,
    ),
    Part(
        "untuned",
        compare,
        grid(table=tables_in("untuned"), method=[*_METHODS, "extra trees"], seed=SEEDS),
        peers=PEERS,
    ),
    Part(
        "smote",
        put_smote_in_front,
        grid(table=tables_in("tables", n_classes=2), method=_BESIDE_SMOTE, seed=SEEDS),
    ),
    Part("ablation", ablate, grid(table=[*tables_in("tables", "text"), WIDE], seed=SEEDS[:1])),
    Part(
        "monotone",
        constrain,
        grid(
            table=[f"tables/{name}" for name in _MONOTONE],
            method=["ours, free", "ours, constrained", "boosting, constrained"],
            seed=SEEDS,
        ),
        peers=["boosting, constrained"],
    ),
    *_amounts.PARTS,
]
