"""From a raw table of payments to a threshold and its reasons, beside SMOTE and boosting."""

import argparse
from typing import Any

import numpy as np
from sklearn.metrics import precision_score, recall_score
from tabulate import tabulate

from sk_wbn import WBNMLPClassifier, WBNMLPClassifierCV, compare_resamplers

_N_TRAIN = 3000  # Budget: the demo's rows.
_N_TEST = 3000  # Budget: its new rows.

_GOODS = ("shoes", "coffee", "books", "headphones", "gift card", "tickets", "lamp", "toys")
_DETAILS = ("blue", "large", "used", "spare", "boxed", "express", "family", "winter", "small")
_OTHER_METHODS = (
    "MLP", "BorderlineSMOTE", "ADASYN", "RandomOverSampler", "RandomUnderSampler", "SMOTEENN"
)  # fmt: skip


def _payments(n_rows: int) -> tuple[list[dict[str, Any]], Any]:
    """Make up payments, written as a CSV file would hold them, of which a few are fraud."""
    rng = np.random.default_rng(0)
    amount = rng.lognormal(4.5, 1.2, n_rows)
    age = rng.exponential(500, n_rows)
    merchant = rng.integers(60, size=n_rows)
    channel = rng.choice(["shop", "web", "phone"], n_rows)
    time = np.datetime64("2025-01-01T00:00") + rng.integers(365 * 24 * 60, size=n_rows)
    at_night = time.astype(int) // 60 % 24 < 5
    log_odds = 1.3 * np.log(amount) + 3 * (age < 60) + 2 * (channel == "web") + 2 * at_night
    goods = rng.choice(_GOODS, (n_rows, 2))
    details = rng.choice(_DETAILS, (n_rows, 2))
    log_odds += 3 * (goods == "gift card").any(axis=1) + 1.5 * rng.normal(size=60)[merchant] - 13.6
    rows = [
        {
            "amount": f"${amount[i]:,.2f}",
            "time": str(time[i]),
            "channel": str(channel[i]),
            "merchant": int(4000 + merchant[i]),
            "account age": f"{age[i]:.0f}" if i % 10 else "N/A",
            "basket": ", ".join(map("{} {}".format, details[i], goods[i])),
        }
        for i in range(n_rows)
    ]
    return rows, np.where(rng.logistic(size=n_rows) < log_odds, "fraud", "ok")


def _tell(title: str, *parts: Any) -> None:
    print(f"\n{title}\n", *parts, sep="\n", flush=True)


def _main() -> None:
    rows, labels = _payments(_N_TRAIN + _N_TEST)
    X = rows[:_N_TRAIN]
    y = labels[:_N_TRAIN]
    X_test = rows[_N_TRAIN:]
    y_test = labels[_N_TRAIN:]
    print(f"A synthetic table of {len(y):,} payments, {(y == 'fraud').sum()} of them fraud:")
    print(tabulate(X[:3], "keys", disable_numparse=True), flush=True)

    model = WBNMLPClassifier(prior="observed", random_state=0).fit(X, y)
    _tell("1. Fit it as it is. This is how the columns were read.", model.columns_)

    search = WBNMLPClassifierCV(betas=4, random_state=0).fit(X, y)
    table = [["beta", *(f"{beta:.4g}" for beta in search.betas_)]]
    table.append(["balanced accuracy", *(f"{score:.3f}" for score in search.scores_)])
    _tell(
        "2. Beta sets how much a rare row counts, from 0 (no more) to 1 (the default).",
        tabulate(table, tablefmt="plain", disable_numparse=True),
    )

    others = dict.fromkeys(_OTHER_METHODS)
    comparison = compare_resamplers(X, y, estimators=others, cv=2, random_state=0)
    _tell("3. Beside SMOTE and boosting.", comparison)

    predicted = model.set_params(operating_point={"precision": 0.5}).predict(X_test)
    precision, recall = (
        metric(y_test, predicted, pos_label="fraud") for metric in (precision_score, recall_score)
    )
    _tell(
        "4. Ask for a precision of 0.5, with no refit.",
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
