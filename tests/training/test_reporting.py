import pytest
from rich.progress import Progress
from sklearn.callback import ProgressBar, ScoringMonitor
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.utils import estimator_html_repr

from sk_wbn import WBNMLPClassifierCV


def test_verbose_prints_a_line_for_each_epoch(data, quick, capsys):
    model = quick(verbose=1).fit(*data)
    heading, _, *epochs = capsys.readouterr().out.splitlines()
    assert heading.split()[:3] == ["epoch", "train_loss", "valid_loss"]
    assert len(epochs) == model.n_iter_


def test_the_notebook_view_shows_the_net_in_one_line(data, quick):
    model = quick(early_stopping=False).fit(*data)
    assert repr(model.net_) == "<net of 5 x 6-16-8-2>"
    assert "EnsembleMLP" not in estimator_html_repr(model)


def test_scikit_learns_callbacks_see_each_epoch_and_may_stop(data, quick):
    seen = []

    class Watch:
        def setup(self, estimator, context):
            seen.append("setup")

        def teardown(self, estimator, context):
            seen.append("teardown")

        def on_fit_task_begin(self, estimator, context):
            pass

        def on_fit_task_end(self, estimator, context, *, X, y, fitted_estimator):
            assert roc_auc_score(y, fitted_estimator.decision_function(X)) > 0.6
            seen.append(context.task_name)
            return context.task_id == 1

    assert quick().set_callbacks(Watch()).fit(*data).n_iter_ == 2
    assert seen == ["setup", "epoch", "epoch", "fit", "teardown"]


@pytest.mark.parametrize("point", ["f1", {"recall": 0.5}])
def test_scoring_monitor_beside_a_tuned_operating_point(data, quick, point):
    monitor = ScoringMonitor(scoring="f1")
    model = quick(operating_point=point).set_callbacks(monitor).fit(*data)
    scores = [row["f1"] for row in monitor.get_logs().data]
    assert len(scores) == model.n_iter_ + 1
    assert f1_score(data[1], model.predict(data[0])) in scores


@pytest.mark.parametrize(
    ("options", "total"), [({}, 50), ({"cls": WBNMLPClassifierCV, "betas": 2}, 100)]
)
def test_the_progress_bar_moves(data, quick, monkeypatch, options, total):
    bar, done = ProgressBar(), []
    monkeypatch.setattr(Progress, "update", lambda self, task, **state: done.append(state))
    quick(max_epochs=50, **options).set_callbacks(bar).fit(*data)
    assert [state["completed"] for state in done[:3]] == pytest.approx([1, 2, 3])
    assert 3 < done[-2]["completed"] < total
