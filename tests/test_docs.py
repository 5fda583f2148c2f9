"""Run everything that the README, the manual and the docstrings show."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib as mpl
import pytest

import sk_wbn
from sk_wbn import __main__ as demo

mpl.use("Agg")

ROOT = Path(__file__).parent.parent
BLOCKS = {
    page.name: re.findall(
        r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
PUBLIC = {name: getattr(module, name) for module in (sk_wbn, sk_wbn.nn) for name in module.__all__}
EXAMPLES = {
    name: inspect.getdoc(item)
    for name, item in (PUBLIC | {"from_paper": sk_wbn.WBNMLPClassifier.from_paper}).items()
    if ">>>" in inspect.getdoc(item)
}

pytestmark = pytest.mark.filterwarnings(
    "error::sk_wbn.ColumnWarning", "ignore:Stochastic Optimizer"
)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")


@pytest.mark.parametrize("page", sorted(page for page, blocks in BLOCKS.items() if blocks))
def test_a_pages_blocks_run_in_order(page):
    exec(compile("\n".join(BLOCKS[page]), page, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert PUBLIC.keys() <= set(listed)


def test_the_demo_tells_its_story(capsys, monkeypatch):
    monkeypatch.setattr(demo, "_N_TRAIN", 600)
    demo._main()
    out = capsys.readouterr().out
    assert all(
        word in out
        for word in ["synthetic", "beta", "SMOTE", "Boosting", "threshold", "words in ['basket']"]
    )
    assert [line.split()[1] for line in out.splitlines()[-3:]] == ["fraud"] * 3
