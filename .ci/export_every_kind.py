"""Export a model with every kind of input, and its answers, as the example service reads them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sk_wbn import ColumnWarning, WBNMLPClassifier

rng, n = np.random.default_rng(0), 3000
shop, product, markup = rng.integers(40, size=n), rng.integers(60, size=n), rng.normal(size=n)
torque, speed = rng.uniform(1, 9, (2, n))
paid = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(10**8, size=n), "s")
words = rng.choice(["late", "fine", "refund", "退款", *(f"w{i}" for i in range(60))], (n, 5))
X = pd.DataFrame(
    {
        "id": [rng.bytes(8).hex() for _ in range(n)],
        "shop": shop,
        "product": [f"p{k}" for k in product],
        "price": np.exp(2 * rng.normal(size=60)[product] + 0.2 * markup),
        "age": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
        "plan": rng.choice(np.array(["free", "pro", "", None]), n),
        "rate": pd.Categorical(rng.integers(5, size=n) / 2),
        "torque": torque,
        "speed": speed,
        "active": rng.random(n) < 0.5,
        "opened": paid - pd.to_timedelta(rng.integers(900, size=n), "D"),
        "paid": paid,
        "review": [" ".join(row) for row in words],
        "embedding": [None, *rng.normal(size=(n - 1, 12)).round(4).tolist()],
    }
)
y = 2 * rng.normal(size=40)[shop] + 2 * markup + 3 * (words == "refund").any(axis=1) > 3
y |= np.abs(torque * speed - 25) < 4
warnings.simplefilter("ignore", ColumnWarning)
model = WBNMLPClassifier(operating_point={"recall": 0.8}, random_state=0).fit(X, y)
assert model.columns_["shop"]["format"] == "also a code"
kinds = {type(block).__name__ for block in model._fitted.ensemble.encoder.blocks}
assert kinds == {
    "Numbers",
    "OneHot",
    "CategoryTargetEncoding",
    "TextScore",
    "Components",
    "VectorScore",
}
assert model._fitted.ensemble.encoder.blocks[0].contrasts.operation.any()
model.to_onnx("fraud.onnx")

rows = [*json.loads(X[:200].to_json(orient="records", date_format="iso")), {"product": "new"}]
labels, proba = model.predict(rows).tolist(), model.predict_proba(rows).tolist()
Path("check.json").write_text(json.dumps([rows, {"label": labels, "probabilities": proba}]))
