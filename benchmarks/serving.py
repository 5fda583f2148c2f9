"""Check the exported graph on the large tables, and time prediction beside CatBoost's."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks._large import LARGE, TEXT, CatBoost, declared, split
from benchmarks._runner import arguments, run_all, show
from benchmarks.speed import medians
from sk_wbn import WBNMLPClassifier

SEED = 10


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


def agreement(table: str, data_dir: Path) -> dict[str, float]:
    """Compare on test rows in which 3% of the cells are missing, and 3% of the levels unseen."""
    X, y, X_test, _ = split(data_dir, table, SEED)
    model, rng = WBNMLPClassifier(random_state=SEED).fit(X, y), np.random.default_rng(0)
    X_test = X_test[:10_000].copy()
    for name in (name for name in X if model.columns_[name]["kind"] in ("category", "text")):
        X_test[name] = X_test[name].astype(object).mask(rng.random(len(X_test)) < 0.03, "unseen")
    X_test = X_test.mask(rng.random(X_test.shape) < 0.03)
    session = session_of(model)
    dates = [name for name in X if model.columns_[name]["kind"] == "date"]
    seconds = {d: (pd.to_datetime(X_test[d]) - pd.Timestamp(0)).dt.total_seconds() for d in dates}
    labels, proba = session.run(None, feed(session, X_test.assign(**seconds)))
    return {
        "largest difference": float(np.abs(proba - model.predict_proba(X_test)).max()),
        "labels that differ": int((labels != model.predict(X_test)).sum()),
    }


def timing(table: str, data_dir: Path) -> pd.DataFrame:
    """Time ``predict_proba`` on frames of text and numbers, and the graph on its own inputs."""
    X, y, X_test, _ = split(data_dir, table, SEED, declared)
    levels = list(X.select_dtypes("category"))
    X, X_test = (
        x.assign(**{c: x[c].astype(object).fillna("none") for c in levels}) for x in (X, X_test)
    )
    model = WBNMLPClassifier(categorical_features=levels, random_state=SEED).fit(X, y)
    peer = CatBoost(SEED, y).model
    n_train = int(0.85 * len(y))
    peer.fit(X[:n_train], y[:n_train], cat_features=levels, eval_set=(X[n_train:], y[n_train:]))
    session, rows = session_of(model), {}
    for n_rows, dtype in product((1, 10_000), ("str", "category")):
        part = X_test[:n_rows].astype(dict.fromkeys(levels, dtype))
        calls: dict[str, Callable[[], Any]] = {
            "CatBoost": partial(peer.predict_proba, part, thread_count=1),
            "frame": partial(model.predict_proba, part),
            "dicts": partial(model.predict_proba, part.to_dict("records")),
            "onnxruntime": partial(session.run, None, feed(session, part)),
        }
        took = medians(calls, 5, loops=40 if n_rows == 1 else 1)
        ratios = (took / took["CatBoost"]).drop("CatBoost").add_suffix(" ÷ CatBoost")
        rows[f"{table}, {n_rows:,} rows, {dtype}"] = {
            "CatBoost, ms": 1000 * took["CatBoost"],
            **ratios,
        }
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the tables. For the timing, run nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/NAME.parquet")
    parser.add_argument("--parts", nargs="+", default=["agreement", "timing"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if "agreement" in args.parts:
        jobs = [{"table": table} for table in LARGE + TEXT]
        runs = run_all(
            args.results / "serving.log", jobs, partial(agreement, data_dir=args.data_dir)
        )
        show("The graph against predict_proba", runs.set_index("table"), [0, 7, 0])
    if "timing" in args.parts:
        with threadpool_limits(1):
            tables = [timing(table, args.data_dir) for table in ("bank_marketing", "kick")]
        show("Prediction", pd.concat(tables), 2)


if __name__ == "__main__":
    main()
