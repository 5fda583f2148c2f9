"""Train on the past and test on the future, without and with an entity's history or a log."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from benchmarks._data import Data, tables_in
from benchmarks._methods import PEERS, CatBoost, lightgbm
from benchmarks._protocol import SEEDS, Split, as_read_csv, declared, fit_and_score, splits
from benchmarks._runner import Part, Row, grid
from sk_wbn import EntityHistory, HistoryJoiner, WBNMLPClassifier

_TARGETS = {"recall": 0.8, "flagged": 0.05}
# The entities, the time and the delay. A patient's label stays set, so it is not used.
EVENTS: dict[str, tuple[list[str], str, str | None]] = {
    "events/bitcoin_distrust": (["trader", "rater"], "time", "1D"),
    "events/simulated_card_fraud": (["CUSTOMER_ID", "TERMINAL_ID"], "TX_DATETIME", "7D"),
    "events/houston_flight_delay": (["TailNum", "Origin"], "scheduled", "2h"),
    "events/sepsis_hourly": (["patient"], "time", None),
    "events/louisville_low_score": (["business_id"], "date", "1D"),
    "events/ad_click_install": (["ip", "app", "channel"], "click_time", "1D"),
    "events/bank_low_balance": (["account"], "date", "60D"),
    "events/ticket_bounces": (["caller", "opened_by", "group"], "opened", "14D"),
    "untuned_events/answer_downvoted": (["author", "asker"], "time", "7D"),
    "untuned_events/clinic_no_show": (["patient", "neighbourhood"], "day", "1D"),
    "untuned_events/grocery_coupon": (["household", "product"], "time", "1s"),
}
# The entity of each table that has a log.
RELATED = {"related/grocery_lapse": "household", "related/student_withdrawal": "student"}
_PAST = 0.7
_PAST_OF_RELATED = 0.6
_WITH_HISTORY = ("ours alone", "ours, with history", "LightGBM, with history", "CatBoost alone")
_WITH_LOG = ("ours alone", "ours, with the log", "LightGBM, with the log")


def predict_the_future(data: Data, table: str, method: str, seed: int) -> Row:
    """Score one method, and with two classes see whether ours keeps its promises."""
    if method == "CatBoost":
        split = next(splits(data, table, seed, declared))
        return fit_and_score(CatBoost(seed, split.y), split)
    split = next(splits(data, table, seed))
    model = WBNMLPClassifier(time_feature="auto" if method == "ours" else None, random_state=seed)
    found = fit_and_score(model, split)
    return found | (_promises(model, split) if split.y.max() == 1 else {})


def _promises(model: WBNMLPClassifier, split: Split) -> Row:
    """Split the future in four, and let each part recalibrate the model for the next."""
    rare = np.bincount(split.y).argmin()
    scores = model.oob_decision_function_[:, rare]
    known = ~np.isnan(scores)
    found = {"out-of-fold": average_precision_score(split.y[known] == rare, scores[known])}

    def errors(rows: np.ndarray) -> list[float]:
        risk = model.predict_proba(split.X_test.iloc[rows])[:, rare]
        among = {"recall": risk[split.y_test[rows] == rare], "flagged": risk}
        misses = []
        for rate, target in _TARGETS.items():
            threshold = model.set_params(operating_point={rate: target}).threshold_
            misses.append(abs((among[rate] >= threshold).mean() - target))
        return misses

    quarters = np.array_split(np.arange(len(split.y_test)), 4)
    misses = {"as fitted": [errors(rows) for rows in quarters[1:]], "recalibrated": []}
    for last, following in pairwise(quarters):
        model.recalibrate(split.X_test.iloc[last], split.y_test[last])
        misses["recalibrated"].append(errors(following))
    for when, rows in misses.items():
        means = zip(_TARGETS, np.mean(rows, axis=0), strict=True)
        found |= {f"{rate}, {when}": miss for rate, miss in means}
    return found


def use_history(data: Data, table: str, method: str, seed: int) -> Row:
    """Score one method on the latest events."""
    entities, time, delay = EVENTS[table]
    X, y = _table_for(method, data, table)
    n = int(_PAST * len(y))
    if "with" in method:
        history = EntityHistory(entities, time, label_delay=delay)
        past = history.fit_transform(X[:n], y[:n])
        history.update(X[n:], y[n:])  # No row sees anything too early, so all can be added at once.
        X = pd.concat([past, history.transform(X[n:])])
    return _score_the_rest(method, X, y, n, entities, seed)


def use_a_log(data: Data, table: str, method: str, seed: int) -> Row:
    """Score one method on the latest cutoffs."""
    X, y = _table_for(method, data, table)
    cutoffs = pd.to_datetime(X["cutoff"])
    n = int((cutoffs < cutoffs.iloc[int(_PAST_OF_RELATED * len(y))]).sum())
    if "with" in method:
        log = as_read_csv(data.log(table)) if "ours" in method else data.log(table)
        X = HistoryJoiner(log, RELATED[table], "cutoff", log_time="time").fit(X[:n]).transform(X)
    return _score_the_rest(method, X, y, n, [RELATED[table]], seed)


def _table_for(method: str, data: Data, table: str) -> tuple[pd.DataFrame, np.ndarray]:
    X, labels = data.table(table)
    return as_read_csv(X) if "ours" in method else X, np.unique(labels, return_inverse=True)[1]


def _score_the_rest(
    method: str, X: pd.DataFrame, y: np.ndarray, n: int, entities: list[str], seed: int
) -> Row:
    """Train on the first ``n`` rows. LightGBM does better without the entities' own columns."""
    model: Any = WBNMLPClassifier(random_state=seed)
    if "ours" not in method:
        X = declared(X.drop(columns=entities) if "LightGBM" in method else X)
        model = (lightgbm if "LightGBM" in method else CatBoost)(seed, y[:n])
    return fit_and_score(model, Split(X[:n], y[:n], X[n:], y[n:]))


_IN_TIME = ("ours", "ours, `time_feature=None`", "CatBoost")
PARTS = [
    Part(
        "future",
        predict_the_future,
        grid(table=tables_in("time"), method=_IN_TIME, seed=SEEDS),
        peers=PEERS,
    ),
    Part(
        "events",
        use_history,
        grid(table=EVENTS, method=_WITH_HISTORY, seed=SEEDS),
        peers=["CatBoost alone"],
    ),
    Part("related", use_a_log, grid(table=RELATED, method=_WITH_LOG, seed=(*SEEDS, 12))),
]
