"""Search beta on imbalanced digits, and compare the result with plain BN and with SMOTE."""

import argparse
import warnings
from typing import Any

from imblearn.datasets import make_imbalance
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import recall_score
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import MinMaxScaler
from tabulate import tabulate

from sk_wbn import WBNMLPClassifier

_RARE_DIGITS = (1, 3, 5, 8, 9)
_RARE_ROWS = 6
_BETA = "wbnmlpclassifier__beta"


def _beta_search(normalization: str) -> Any:
    model = WBNMLPClassifier(normalization=normalization, random_state=0)
    grid = {_BETA: [0, 0.9, 0.99, 0.999]}
    return GridSearchCV(
        make_pipeline(MinMaxScaler(), model), grid, scoring="balanced_accuracy", cv=3
    )


def _main() -> None:
    X, y = load_digits(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.4, stratify=y, random_state=0)
    sizes = dict.fromkeys(_RARE_DIGITS, _RARE_ROWS)
    X, y = make_imbalance(X, y, sampling_strategy=sizes, random_state=0)
    print(f"Training on {len(y)} images, with {_RARE_ROWS} of each digit marked *.", flush=True)

    searches = {"WBN": _beta_search("weighted"), "plain BN": _beta_search("batch")}
    smote = make_pipeline(MinMaxScaler(), SMOTE(random_state=0), MLPClassifier(random_state=0))
    rows = []
    for name, model in {**searches, "SMOTE + MLP": smote}.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=ConvergenceWarning, module="sklearn")
            model.fit(X, y)
        recalls = recall_score(y_test, model.predict(X_test), average=None)
        rows.append([name, *recalls, recalls.mean()])

    print("\nCross-validated balanced accuracy\n")
    curves = [
        [name, *s.cv_results_["mean_test_score"], str(s.best_params_[_BETA])]
        for name, s in searches.items()
    ]
    betas = [f"beta={beta}" for beta in searches["WBN"].param_grid[_BETA]]
    print(tabulate(curves, ["", *betas, "chosen"], floatfmt=".3f"))

    print(f"\nRecall of each digit on {len(y_test)} held-out images\n")
    digits = [f"{digit}{'*' * (digit in _RARE_DIGITS)}" for digit in range(10)]
    print(tabulate(rows, ["", *digits, "balanced accuracy"], floatfmt=[*[".2f"] * 11, ".3f"]))


if __name__ == "__main__":
    argparse.ArgumentParser(prog="python -m sk_wbn", description=__doc__).parse_args()
    _main()
