"""A layer imports only from the layers below it."""

import ast
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import sk_wbn

ROOT = Path(sk_wbn.__file__).parent
BOTTOM_UP = [
    "_version", "_utils", "_table", "_rows", "_weighting", "_encoding", "_decision", "nn",
    "_network", "_own_network", "_inspection", "_format", "_history", "_model", "_io",
    "_estimators", "_evaluation", "datasets",
]  # fmt: skip


def imports(layer, root=ROOT):
    """Yield the parts of each name that a layer imports, at any depth of its folders."""
    for path in [*root.glob(f"{layer}.py"), *(root / layer).rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


def test_every_module_belongs_to_a_layer():
    found = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert found == {*BOTTOM_UP, "__init__", "__main__"}


@pytest.mark.parametrize("height", range(len(BOTTOM_UP)), ids=BOTTOM_UP)
def test_imports_go_one_way(height):
    used = {parts[1] for parts in imports(BOTTOM_UP[height]) if parts[0] == "sk_wbn"}
    assert used <= set(BOTTOM_UP[: height + 1])


def test_an_import_in_a_nested_folder_is_seen(tmp_path):
    (tmp_path / "layer/a/b").mkdir(parents=True)
    (tmp_path / "layer/a/b/deep.py").write_text("def f():\n    from sk_wbn import _model")
    assert list(imports("layer", tmp_path)) == [["sk_wbn", "_model"]]


def test_nn_knows_torch_alone():
    assert not {parts[0] for parts in imports("nn")} & {"numpy", "scipy", "sklearn", "skorch"}


@pytest.mark.parametrize("module", [sk_wbn, sk_wbn.nn])
def test_the_source_of_every_public_name_can_be_shown(module):
    for name in module.__all__:
        assert f" {name}(" in inspect.getsource(getattr(module, name)).replace(":", "(")


def test_the_package_leads_from_the_paper_to_functions_that_exist():
    names = re.findall(r"`([\w.]+)`", sk_wbn.__doc__)
    assert len(names) == 8
    assert all(callable(attrgetter(name)(sk_wbn)) for name in names)
