"""Take one step out of the defaults at a time: on the small tables, or on the large ones."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import _large
from benchmarks._protocol import N_FOLDS, Split, evaluate, prepared, split
from benchmarks._runner import arguments, run_all, show
from benchmarks._tables import MAIN
from sk_wbn import WBNMLPClassifier

_UNAIDED = {"oversample": False, "correct_intercept": False}
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "BN in place of WBN": {"normalization": "batch"},
    "no normalization": {"normalization": None},
    "full weights": {"weight_power": 1},
    "one network": {"n_estimators": 1},
    "20 epochs, nothing held out": {"early_stopping": False, "max_epochs": 20},
    "standard scaling": {"preprocess": False},
    "no input scale": {"learn_input_scale": False},
    "no weight decay": {"weight_decay": 0},
    "no oversampling": {"oversample": False},
    "no intercept correction": {"correct_intercept": False},
    "neither of those two": _UNAIDED,
    "neither, and BN": _UNAIDED | {"normalization": "batch"},
}
RARE_ROWS = ["all", 5]
WIDE = "wide and short"
# A step that has no parameter is taken out through one of the package's constants.
LARGE_VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "no codes": {"_encoding._code_search._WIDEST": -1},
    "no text": {"_columns._text._SHARE_OF_RARE": 2},
    "no relative numbers": {"_encoding._relatives._WIDEST": 0},
    "no screening": {"_encoding._screening._MOST_CLASSES": 0},
    "no target encoding": {"_encoding._levels.FEW_LEVELS": 10**9},
    "no pairs": {"_encoding._levels._MOST_PAIR_INPUTS": 0},
    "no bins": {"_encoding._bins._MOST_PER_COLUMN": 0},
    "no contrasts": {"_encoding._contrasts._WIDEST": 0},
    "no products": {"_encoding._contrasts._WIDEST_FOR_PRODUCTS": 0},
    "full weights": {"weight_power": 1},
    "no shorter steps or later epochs": {
        "_training._stopping._STEP_CUT": 1,
        "_training._settings._SLACK": 0,
    },
    "BN in place of WBN": {"normalization": "batch"},
}


def run(table: str, fold: int, rare_rows: Any, variant: str) -> dict[str, float]:
    """Score one variant, with at most ``rare_rows`` training rows of the rarest class."""
    X, y, X_test, y_test = split(table, fold)
    if rare_rows != "all":
        rare = np.random.default_rng(fold).permutation(np.flatnonzero(y == np.bincount(y).argmin()))
        kept = np.setdiff1d(np.arange(len(y)), rare[rare_rows:])
        X, y = X.iloc[kept], y[kept]
    model = WBNMLPClassifier(random_state=fold, **VARIANTS[variant])
    return evaluate(model if model.preprocess else prepared(model), (X, y, X_test, y_test))


def wide_and_short(seed: int) -> Split:
    """Make 600 training rows of 1,000 columns, of which five tell of a class of 10%."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(5000, 1000)))
    score = 1.1 * X.iloc[:, :5].sum(axis=1).to_numpy() + rng.logistic(size=len(X))
    y = (score > np.quantile(score, 0.9)).astype(int)
    return X[:600], y[:600], X[600:], y[600:]


def idle_variants(model: WBNMLPClassifier) -> list[str]:
    """Name the variants that take out a step which this fit did not use."""
    blocks = {type(block).__name__: block for block in model._fitted.ensemble.encoder.blocks}
    contrasts = getattr(blocks.get("Numbers"), "contrasts", None)
    sources = getattr(blocks.get("CategoryTargetEncoding"), "sources", [])
    used = {
        "no codes": model._fitted.schema.codes,
        "no text": model._fitted.schema.texts,
        "no relative numbers": "RelativeNumbers" in blocks,
        "no screening": (model.net_.module_.hidden[0].input_scale == 0).any(),
        "no target encoding": sources,
        "no pairs": any(len(columns) == 2 for columns in sources),
        "no contrasts": contrasts,
        "no products": contrasts and np.any(contrasts.operation),
    }
    return [variant for variant, found in used.items() if not found]


def run_large(table: str, variant: str, seed: int, data_dir: Path) -> dict[str, Any]:
    """Score one variant on a large table."""
    model = WBNMLPClassifier(random_state=seed)
    data = wide_and_short(seed) if table == WIDE else _large.split(data_dir, table, seed)
    with ExitStack() as stack:
        for name, value in LARGE_VARIANTS[variant].items():
            if "." in name:
                stack.enter_context(patch(f"sk_wbn.{name}", value))
            else:
                model.set_params(**{name: value})
        return _large.evaluate(model, data) | {"idle": idle_variants(model)}


def ablate_large(args: Any) -> pd.DataFrame:
    """Run each variant on the tables that use its step. The wide one is only for screening."""
    log, run = args.results / "ablation.log", partial(run_large, data_dir=args.data_dir)
    tables = (*_large.LARGE, *_large.TEXT, WIDE)
    defaults = run_all(log, [{"table": t, "variant": "defaults", "seed": 10} for t in tables], run)
    jobs = [
        {"table": table, "variant": variant, "seed": 10}
        for variant in args.variants or list(LARGE_VARIANTS)[1:]
        for table, idle in zip(tables, defaults["idle"], strict=True)
        if variant not in idle and (table != WIDE or variant == "no screening")
    ]
    return pd.concat([defaults, run_all(log, jobs, run)])


def changes(runs: pd.DataFrame, metric: str) -> pd.Series:
    """Give the defaults' mean score, and each variant's change from it with its standard error."""
    score = runs.pivot_table(metric, "table", "variant", sort=False)
    change = score.sub(score["defaults"], axis=0)
    column = change.apply(lambda values: f"{values.mean():+.3f} ± {values.sem():.3f}")
    column["defaults"] = f"{score['defaults'].mean():.3f}"
    return column


def main() -> None:
    """Run what is missing, and print the table."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, help="run the large and text tables in it")
    parser.add_argument("--folds", type=int, default=N_FOLDS, help="of each small table")
    parser.add_argument("--variants", nargs="+", choices=LARGE_VARIANTS, help="with --data-dir")
    args = parser.parse_args()
    if args.data_dir:
        runs = ablate_large(args)
        columns = {metric: changes(runs, metric) for metric in _large.METRICS}
        columns["tables"] = runs["variant"].value_counts()
    else:
        jobs = [
            {"table": table, "fold": fold, "rare_rows": rare_rows, "variant": variant}
            for fold in range(args.folds)
            for table in MAIN
            for rare_rows in RARE_ROWS
            for variant in VARIANTS
        ]
        runs = run_all(args.results / "ablation.log", jobs, run)
        columns = {
            f"{metric}, {rare_rows} rare rows": changes(group, metric)
            for metric in ("balanced accuracy", "average precision")
            for rare_rows, group in runs.groupby("rare_rows", sort=False)
        }
    show("Changes", pd.DataFrame(columns))


if __name__ == "__main__":
    main()
