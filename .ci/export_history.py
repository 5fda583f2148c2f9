"""Store a history, the graph behind it, and the Pipeline's answers."""

import json
import pickle
from pathlib import Path

import numpy as np
from sklearn.pipeline import make_pipeline

from sk_wbn import EntityHistory, WBNMLPClassifier

rng = np.random.default_rng(0)
rows = [
    {"card": f"c{rng.integers(50)}", "day": i / 20, "amount": rng.random()} for i in range(2000)
]
y = [row["amount"] * rng.random() > 0.6 for row in rows[:-5]]
model = make_pipeline(EntityHistory("card", "day", label_delay=7), WBNMLPClassifier(random_state=0))
model.fit(rows[:-5], y)[-1].to_onnx("fraud.onnx")
Path("history.pkl").write_bytes(pickle.dumps(model[0]))

rows = rows[-5:]
labels, proba = model.predict(rows).tolist(), model.predict_proba(rows).tolist()
Path("check.json").write_text(json.dumps([rows, {"label": labels, "probabilities": proba}]))
