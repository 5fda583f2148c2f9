"""From a raw table of payments to a threshold and its reasons, beside SMOTE and boosting."""

import argparse
from typing import Any

import numpy as np
from sklearn.metrics import precision_score, recall_score
from tabulate import tabulate

from sk_wbn import WBNMLPClassifier, WBNMLPClassifierCV, compare_resamplers
from sk_wbn._utils._arrays import draw_seed
from sk_wbn.datasets import _payment_rows

_N_TRAIN = 20_000  # Budget: the demo's rows.
_N_TEST = 20_000  # Budget: its new rows.
_N_SEARCHED = 3000  # Budget: the rows for the steps that fit many models.
_OTHER_METHODS = (
    "MLP", "BorderlineSMOTE", "ADASYN", "RandomOverSampler", "RandomUnderSampler", "SMOTEENN"
)  # fmt: skip


def _tell(title: str, *parts: Any) -> None:
    print(f"\n{title}\n", *parts, sep="\n", flush=True)


def _main() -> None:
    rows, labels = _payment_rows(_N_TRAIN + _N_TEST, draw_seed(0))
    X = rows[:_N_TRAIN]
    y = labels[:_N_TRAIN]
    X_test = rows[_N_TRAIN:]
    y_test = labels[_N_TRAIN:]
    print(f"A synthetic table of {len(y):,} payments, {(y == 'fraud').sum()} of them fraud:")
    print(tabulate(X[:3], "keys", disable_numparse=True), flush=True)

    model = WBNMLPClassifier(prior="observed", random_state=0).fit(X, y)
    _tell("1. Fit it as it is. This is how the columns were read.", model.columns_)

    sample = X[:_N_SEARCHED], y[:_N_SEARCHED]
    search = WBNMLPClassifierCV(betas=4, random_state=0).fit(*sample)
    table = [["beta", *(f"{beta:.4g}" for beta in search.betas_)]]
    table.append(["balanced accuracy", *(f"{score:.3f}" for score in search.scores_)])
    _tell(
        "2. Beta sets how much a rare row counts, from 0 (no more) to 1 (the default).",
        tabulate(table, tablefmt="plain", disable_numparse=True),
    )

    others = dict.fromkeys(_OTHER_METHODS)
    comparison = compare_resamplers(*sample, estimators=others, cv=2, random_state=0)
    _tell(f"3. Beside SMOTE and boosting, on {len(sample[1]):,} rows.", comparison)

    predicted = model.set_params(operating_point={"recall": 0.8}).predict(X_test)
    precision, recall = (
        metric(y_test, predicted, pos_label="fraud") for metric in (precision_score, recall_score)
    )
    _tell(
        "4. Ask for a recall of 0.8, with no refit.",
        f"The threshold is a risk of {model.threshold_:.2f}. On {len(y_test):,} new payments, it "
        f"gives precision {precision:.2f} and recall {recall:.2f}.",
    )

    riskiest = np.argsort(model.decision_function(X_test))[:3]
    _tell(
        "5. The top reasons for the riskiest three.", model.explain([X_test[i] for i in riskiest])
    )


if __name__ == "__main__":
    argparse.ArgumentParser(prog="python -m sk_wbn", description=__doc__).parse_args()
    _main()
