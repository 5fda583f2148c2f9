"""Hold the example service to Python's answers. A history, if one is named, stands before it."""

import json
import pickle
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from examples.onnx_service import Model

assert not find_spec("torch")
rows, wanted = json.loads(Path("check.json").read_text())
for path in sys.argv[1:]:
    history = pickle.loads(Path(path).read_bytes())
    rows = history.update(rows).transform(rows)
found = Model("fraud.onnx").answer(rows)
assert found["label"] == wanted["label"]
assert np.allclose(found["probabilities"], wanted["probabilities"], atol=1e-4)
