"""A layer imports only from the layers below it."""

import ast
import inspect
from pathlib import Path

import pytest

import sk_wbn

ROOT = Path(sk_wbn.__file__).parent
BOTTOM_UP = [
    "_version",
    "_display",
    "_warnings",
    "_graph",
    "_threads",
    "_class_scores",
    "_columns",
    "_labels",
    "_weighting",
    "_sample",
    "_lazy",
    "_ledger",
    "_folds",
    "_encoding",
    "_calibration",
    "_decision",
    "nn",
    "_ensemble",
    "_lookup",
    "_model",
    "_explaining",
    "_monitoring",
    "_exporting",
    "_training",
    "_persistence",
    "_history",
    "_estimators",
    "_regression",
    "_own_network",
    "_comparison",
]


def imports(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("height", range(len(BOTTOM_UP)), ids=BOTTOM_UP)
def test_imports_go_one_way(height):
    used = {parts[1] for parts in imports(BOTTOM_UP[height]) if parts[0] == "sk_wbn"}
    assert used or height < 6
    assert used <= set(BOTTOM_UP[: height + 1])


def test_history_leads_to_no_layer_that_needs_torch():
    used = {".".join(parts[:3]) for parts in imports("_history") if parts[0] == "sk_wbn"}
    below_torch = {"_history", *BOTTOM_UP[: BOTTOM_UP.index("nn")]} - {"_threads"}
    others = {name for name in used if name.split(".")[1] not in below_torch}
    assert others == {"sk_wbn._persistence._file", "sk_wbn._persistence._public_name"}


def test_nn_knows_torch_alone():
    assert not {parts[0] for parts in imports("nn")} & {"numpy", "scipy", "sklearn", "skorch"}


@pytest.mark.parametrize("module", [sk_wbn, sk_wbn.nn])
def test_the_source_of_every_public_name_can_be_shown(module):
    for name in module.__all__:
        assert f" {name}(" in inspect.getsource(getattr(module, name)).replace(":", "(")
