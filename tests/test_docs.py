"""Run everything that the README, the manual and the docstrings show."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib as mpl
import pytest

import sk_wbn
from benchmarks._examples import run_examples
from sk_wbn import __main__ as demo

mpl.use("Agg")

ROOT = Path(__file__).parent.parent
MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text("utf-8")]
TUNING = ROOT / "docs/tuning.md"
PUBLIC = {
    name: getattr(module, name)
    for module in (sk_wbn, sk_wbn.nn, sk_wbn.datasets)
    for name in module.__all__
}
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


def first_words(text):
    """The figures may differ on another processor, and with them the order of later lines."""
    return re.findall(r"[^\W\d]+", text.strip().splitlines()[0])


@pytest.mark.parametrize(
    "page", [page for page in MANUAL if page != TUNING], ids=lambda page: page.name
)
def test_a_pages_blocks_run_in_order_and_print_what_it_shows(page):
    for match, printed in run_examples(page.read_text("utf-8")):
        if match["shown"] is not None:
            assert first_words(printed) == first_words(match["shown"])


def figures(text):
    """Return the scores in a printed text, which have two or three decimals, but no times."""
    return [
        float(number)
        for number in re.findall(r"-?\d\.\d{2,3}(?=[± ]|$)", without_times(text), re.M)
    ]


def without_times(text):
    return re.sub(r"(±\S+) +[\d.]+$", r"\1", text, flags=re.M)


def test_the_page_on_tuning_prints_what_it_shows_and_what_it_says_holds():
    names = {}
    for match, printed in run_examples(TUNING.read_text("utf-8"), names):
        if match["shown"] is not None:
            assert first_words(printed) == first_words(match["shown"])
            assert figures(printed) == pytest.approx(figures(match["shown"]), abs=0.06)
    recall, precision, auc = (
        names["search"].cv_results_[f"mean_test_{name}"]
        for name in ("recall", "precision", "roc_auc")
    )
    assert (recall[1:] > recall[:-1]).all()
    assert recall[-1] - recall[0] > 0.4
    assert precision[1] > precision[-1] + 0.05
    assert auc.max() - auc.min() < 0.03
    smote = names["result"].differences().set_index(["method", "metric"]).loc["SMOTE"]
    assert smote.loc["average_precision", "low"] < 0 < smote.loc["average_precision", "high"]
    assert names["flagged"][names["y_test"]].mean() == pytest.approx(0.8, abs=0.08)
    assert Path("beta.png").is_file()


def test_the_readme_searches_compares_and_meets_its_target_as_it_shows():
    (job, table), (match, printed) = run_examples((ROOT / "README.md").read_text("utf-8"))
    assert first_words(table) == first_words(job["shown"])
    assert figures(table) == pytest.approx(figures(job["shown"]), abs=0.05)
    assert "SMOTE + WBNMLPClassifier" in table
    assert first_words(printed) == first_words(match["shown"])
    found, shown = ([*map(int, re.findall(r"\d+", text))] for text in (printed, match["shown"]))
    assert found == pytest.approx(shown, abs=2)
    target = 100 * float(re.search(r'"recall": ([\d.]+)', match["code"])[1])
    assert shown[-1] == pytest.approx(target, abs=4)
    assert Path("flagged.png").is_file()


def test_the_citation_has_this_version():
    assert f"\nversion: {sk_wbn.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert PUBLIC.keys() <= set(listed)


def test_the_demo_tells_its_story(capsys, monkeypatch):
    monkeypatch.setattr(demo, "_N_SEARCHED", 600)
    demo._main()
    out = capsys.readouterr().out
    assert all(
        word in out
        for word in ["synthetic", "beta", "SMOTE", "Boosting", "threshold", "words in ['basket']"]
    )
    assert [line.split()[1] for line in out.splitlines()[-3:]] == ["fraud"] * 3
    assert float(re.search(r"and recall (\d\.\d+)", out)[1]) == pytest.approx(0.8, abs=0.04)
