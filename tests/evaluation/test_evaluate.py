import base64
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy import sparse, stats
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from torch import nn

from sk_wbn import WBNNetClassifier, evaluate

RATE = 0.05


class Oracle:
    """Takes its log-odds from the column `score`."""

    def __init__(self, classes=(0, 1)):
        self.classes_ = np.array(classes)

    def predict_proba(self, X):
        risk = expit(np.asarray(X["score"]))
        return np.column_stack([1 - risk, risk])

    def predict(self, X):
        return self.classes_[(np.asarray(X["score"]) > -2).astype(int)]


def draw(rng, n=1500, distance=2.5, weak=None, n_noise=0):
    """About 75 rare rows. Where `weak` says so, their scores are like the others'."""
    y = (rng.random(n) < RATE).astype(int)
    noise = {f"noise{i}": rng.normal(size=n) for i in range(n_noise)}
    if n_noise:
        noise |= {f"noise{i}": rng.choice(list("abcd"), n) for i in range(4)}
        noise["noise4"][rng.random(n) < 0.25] = np.nan
    X = pd.DataFrame(noise, range(n))
    seen = y * ~weak(X).to_numpy() if weak else y
    X["score"] = distance * (rng.normal(size=n) + distance * (seen - 0.5)) + logit(RATE)
    return X, y


def overall(report, segment="all"):
    frame = report.to_frame()
    return frame[frame["segment"] == segment].set_index("metric")


def segments(report):
    return report.to_frame()["segment"].unique().tolist()[1:]


def by_scikit_learn(y, risk, flagged, weight=None):
    weighted = {"sample_weight": weight}
    return {
        "average precision": metrics.average_precision_score(y, risk, **weighted),
        "base rate": np.average(y, weights=weight),
        "mean risk": np.average(risk, weights=weight),
        "AUC": metrics.roc_auc_score(y, risk, **weighted),
        "log loss": metrics.log_loss(y, risk, **weighted),
        "Brier score": metrics.brier_score_loss(y, risk, **weighted),
        "recall": metrics.recall_score(y, flagged, **weighted),
        "precision": metrics.precision_score(y, flagged, **weighted),
        "flagged share": np.average(flagged, weights=weight),
        "false-positive rate": 1 - metrics.recall_score(y, flagged, pos_label=0, **weighted),
        "balanced accuracy": metrics.balanced_accuracy_score(y, flagged, **weighted),
    }


@pytest.fixture
def rows():
    return draw(np.random.default_rng(0), n_noise=6)


@pytest.mark.parametrize("weighted", [False, True])
def test_every_figure_is_scikit_learns_in_every_segment(rows, weighted):
    X, y = rows
    X["score"] = X["score"].round()  # With ties.
    weight = np.random.default_rng(1).integers(4, size=len(y)) if weighted else np.ones(len(y))
    report = evaluate(Oracle(), X, y, by="noise0", sample_weight=weight)
    for name, part in {"all": y >= 0, "noise0 = b": X["noise0"] == "b"}.items():
        answers = Oracle().predict_proba(X[part])[:, 1], Oracle().predict(X[part])
        wanted = by_scikit_learn(y[part], *answers, weight[part])
        assert overall(report, name)["value"].to_dict() == pytest.approx(wanted)


def test_a_rate_has_wilsons_interval(rows):
    X, y = rows
    wanted = stats.binomtest(Oracle().predict(X)[y == 1].sum(), y.sum()).proportion_ci(
        0.95, "wilson"
    )
    found = overall(evaluate(Oracle(), X, y)).loc["recall", ["low", "high"]]
    assert found.tolist() == pytest.approx(wanted, abs=1e-4)


def test_a_perfect_score_still_has_an_interval(rows):
    X, y = rows
    found = overall(evaluate(Oracle(), X.assign(score=10.0 * y - 5), y))
    perfect = found.loc[["average precision", "AUC", "recall", "balanced accuracy"]]
    assert (perfect["value"] == 1).all()
    assert perfect["low"].between(0.9, 0.99).all()


@pytest.mark.parametrize("copies", [1, 4])
def test_the_intervals_cover_the_truth(copies):
    """With copies of each row, only resampling whole groups can."""
    rng = np.random.default_rng(0)
    X, y = draw(rng, 300_000, 2)
    truth = pd.Series(by_scikit_learn(y, expit(X["score"]), Oracle().predict(X)))
    covered, widths, values = [], [], []
    for _ in range(150):
        X, y = draw(rng, distance=2)
        group = np.arange(len(y)).repeat(copies)
        options = {"groups": group} if copies > 1 else {}
        found = overall(evaluate(Oracle(), X.iloc[group], y[group], **options))
        covered.append(truth.between(found["low"], found["high"]))
        widths.append(found["high"] - found["low"])
        values.append(found["value"])
    assert np.mean(covered, axis=0).min() >= 0.9
    assert (np.mean(widths, axis=0) < 1.3 * 2 * 1.96 * np.std(values, axis=0)).all()


def test_noise_seldom_gives_a_segment():
    rng = np.random.default_rng(0)
    found = [segments(evaluate(Oracle(), *draw(rng, n_noise=12))) for _ in range(80)]
    assert np.mean([bool(names) for names in found]) <= 0.1


def test_copies_of_rows_give_no_segment_if_their_groups_are_known():
    rng = np.random.default_rng(0)
    group = np.arange(1500).repeat(6)
    drawn = [(X.iloc[group], y[group]) for X, y in (draw(rng, n_noise=12) for _ in range(8))]
    assert sum(bool(segments(evaluate(Oracle(), *rows))) for rows in drawn) >= 3
    assert sum(bool(segments(evaluate(Oracle(), *rows, groups=group))) for rows in drawn) <= 1


@pytest.mark.parametrize(
    ("weak", "name"),
    [
        (lambda X: X["noise1"] == "c", "noise1 = c"),
        (lambda X: X["noise4"].isna(), "noise4 is missing"),
        (lambda X: X["noise7"] > 0.6, r"noise7 from \S+ to [23]\."),
    ],
)
def test_a_planted_segment_is_found(weak, name):
    rng = np.random.default_rng(0)
    found = [segments(evaluate(Oracle(), *draw(rng, weak=weak, n_noise=12))) for _ in range(10)]
    assert sum(bool(names and re.match(name, names[0])) for names in found) >= 8


def test_the_filled_cells_of_a_column_can_be_the_weak_segment():
    rng = np.random.default_rng(0)
    X, y = draw(rng, 4000, n_noise=12)
    X.loc[X["noise4"].notna() & (y == 1), "score"] -= 3
    assert segments(evaluate(Oracle(), X, y)) == ["noise4 is not missing"]


def test_a_segment_of_false_alarms_is_found():
    X, y = draw(np.random.default_rng(0), 4000, n_noise=12)
    X.loc[(X["noise2"] == "d") & (y == 0), "score"] += 5
    assert segments(evaluate(Oracle(), X, y)) == ["noise2 = d"]


def test_a_range_that_is_wrongly_scored_low_is_found():
    X, y = draw(np.random.default_rng(0), 4000, n_noise=12)
    X.loc[X["noise7"] < -0.7, "score"] -= 6
    assert segments(evaluate(Oracle(), X, y))[0].startswith("noise7 from -")


def test_the_low_end_of_a_risk_factor_is_no_weak_segment():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 3))
    y = rng.random(len(X)) < expit(X @ [1.5, 1, 0.5] - 4)
    report = evaluate(LogisticRegression().fit(X, y), X, y)
    assert segments(report) == []
    assert "found no segment" in str(report)


def test_by_bins_numbers_and_dates_in_any_form(rows):
    X, y = rows
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(len(y)) * 1.6, "h")
    X["day"] = days.strftime("%d/%m/%Y %H:%M")
    report = evaluate(Oracle(), X, y, by="day")
    assert segments(report)[::4] == [
        "day from 2025-01-01 to 2025-01-20",
        "day from 2025-03-22 to 2025-04-10",
    ]
    for by in (pd.Series(days, name="day"), pl.Series("day", days)):
        assert evaluate(Oracle(), X, y, by=by).to_frame().equals(report.to_frame())
    assert evaluate(Oracle(), pl.from_pandas(X), y, by="day").to_frame().equals(report.to_frame())
    assert segments(evaluate(Oracle(), X, y, by="noise4"))[5:] == ["noise4 is missing"]
    assert segments(evaluate(Oracle(), X, y, by=[2, 10, None] * 500)) == [
        "by = 2",
        "by = 10",
        "by is missing",
    ]
    assert segments(evaluate(Oracle(), X, y, by=y == 1)) == ["by = False", "by = True"]


def test_rare_levels_share_a_segment(rows):
    found = segments(evaluate(Oracle(), *rows, by=[f"shop {i % 150}" for i in range(1500)]))
    assert len(found) == 101
    assert found[-1] == "by is another level"


def test_a_segment_without_rare_rows_shows_what_it_can(rows):
    report = evaluate(Oracle(), *rows, by=rows[1])
    found = overall(report, "by = 0")["value"]
    assert found[["AUC", "recall"]].isna().all()
    assert 0 < found["flagged share"] < 0.2
    assert "nan" not in str(report)
    pyplot.close(report.plot())


def test_the_calibration_bins_share_out_the_rare_rows():
    X, y = draw(np.random.default_rng(0), 100_000)
    page = evaluate(Oracle(), X.assign(score=X["score"] + 1), y)._repr_html_()
    cells = re.findall(r"<tr><td>(\d+) *</td><td>([\d.]+) *</td><td>([\d.]+) ", page)
    n, risk, observed = np.array(cells, float).T
    assert n.sum() == len(y)
    assert np.ptp(n * risk) < 0.05 * (n * risk).mean()
    assert observed == pytest.approx(expit(logit(risk) - 1), abs=0.05)


def test_our_model_is_judged_under_the_observed_shares_and_by_its_target(overlapping, quick):
    X, y, X_test, y_test = overlapping
    names = np.array(["ok", "fraud"])
    model = make_pipeline(StandardScaler(), quick(operating_point={"recall": 0.8})).fit(X, names[y])
    report = evaluate(model, X_test, names[y_test])
    risk = model.set_params(wbnmlpclassifier__prior="observed").predict_proba(X_test)[:, 0]
    wanted = by_scikit_learn(y_test, risk, model.predict(X_test) == "fraud")
    assert overall(report)["value"].to_dict() == pytest.approx(wanted)
    assert "observed shares" in str(report)
    assert "observed shares" not in str(evaluate(model, X_test, names[y_test]))
    for shift, verdict in [(2, "holds:"), (-2, "does not hold")]:
        moved = X_test + np.outer(y_test, [shift, 0, 0, 0])
        assert f"a recall of 0.8, {verdict}" in str(evaluate(model, moved, names[y_test]))
    model[-1].set_params(operating_point={"flagged": 0.1})
    assert "0.1, does not hold" in str(evaluate(model, X_test + 1, names[y_test]))
    model[-1].set_params(pos_label="ok")
    assert overall(evaluate(model, X_test, names[y_test]))["value"]["base rate"] > 0.9


def test_a_net_and_a_search_are_judged_likewise(overlapping, quick):
    X, y, X_test, y_test = (a.astype(np.float32) if a.ndim == 2 else a for a in overlapping)
    net = WBNNetClassifier(nn.Linear(4, 2), max_epochs=5, lr=0.1, verbose=0, random_state=0)
    for model in (net, GridSearchCV(quick(), {"beta": [1.0]}, cv=2)):
        found = overall(evaluate(model.fit(X, y), X_test, y_test))["value"]
        assert found["mean risk"] == pytest.approx(found["base rate"], abs=0.02)


def test_each_of_three_classes_stands_against_the_rest():
    rng = np.random.default_rng(0)
    y = rng.choice(["a", "b", "c"], 3000, p=[0.8, 0.15, 0.05])
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["b", "c", "site"])
    X["b"] += 2 * (y == "b")
    X["c"] += 3 * (y == "c") * (X["site"] < 0)
    model = LogisticRegression().fit(X, y)
    report = evaluate(model, X, y)
    found = report.to_frame().query("segment == 'all'").set_index(["class", "metric"])["value"]
    for k, label in enumerate("abc"):
        wanted = by_scikit_learn(
            y == label, model.predict_proba(X)[:, k], model.predict(X) == label
        )
        assert found[label].to_dict() == pytest.approx(wanted)
    assert segments(report)[0].startswith("site from")
    pyplot.close(report.plot())


def test_named_columns_need_not_be_the_models(rows):
    X, y = rows
    model = LogisticRegression().fit(X[["score"]], y)
    others = {"y": y, "by": X["noise0"], "sample_weight": 1 + y, "groups": np.arange(len(y)) // 3}
    frame = X[["score"]].assign(**others).rename(columns={"by": "noise0"})
    named = evaluate(model, frame, "y", by="noise0", sample_weight="sample_weight", groups="groups")
    assert named.to_frame().equals(evaluate(model, X[["score"]], **others).to_frame())


def test_documents_and_sparse_rows_are_judged_but_not_searched(rows):
    y = rows[1]
    documents = np.where(y, "bad news", "good news").tolist()
    for model, X in [
        (make_pipeline(CountVectorizer(), LogisticRegression()), documents),
        (LogisticRegression(), sparse.csr_array(y[:, None])),
    ]:
        report = evaluate(model.fit(X, y), X, y)
        assert overall(report)["value"]["AUC"] == 1
        assert "search" not in str(report)


def test_users_text_stays_text(rows, tmp_path):
    X, y = rows
    open_figures = pyplot.get_fignums()
    name = "<b>$x^$ 名</b>"
    labels = ["ok", "_<script>alert(1)</script>$a^$"]
    X[name] = np.where(X["noise0"] == "a", "<img src=x>", r"$\bad$")
    report = evaluate(Oracle(labels), X, np.array(labels)[y], by=name)
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page)
    assert f"{name} = <img src=x>" in "".join(texts)
    assert labels[1] in "".join(texts)
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    [source] = [attributes["src"] for _, attributes in tags if "src" in attributes]
    picture = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")).decode()
    assert r"$\bad$" in picture
    assert "_&lt;script&gt;" in picture
    assert pyplot.get_fignums() == open_figures


def test_what_cannot_be_judged_is_refused(rows):
    X, y = rows
    for model, labels, options, error, message in [
        (LinearSVC().fit(X[["score"]], y), y, {}, TypeError, "no predict_proba"),
        (LogisticRegression(), y, {}, NotFittedError, "not fitted"),
        (Oracle(), 0 * y, {}, ValueError, "only one class"),
        (Oracle(), y, {"sample_weight": y}, ValueError, "only one class"),
        (Oracle(), 2 * y, {}, ValueError, "label 2, which the model never saw"),
        (Oracle(), y.astype(str), {}, ValueError, "label '0', which the model never saw"),
        (Oracle(), y[1:], {}, ValueError, "inconsistent numbers"),
        (Oracle(), y, {"by": "region"}, ValueError, "by names 'region'"),
        (Oracle(), y, {"by": ["noise0", "noise1"]}, ValueError, "one column's name"),
        (Oracle(), y, {"groups": 0 * y}, ValueError, "groups has one value"),
    ]:
        with pytest.raises(error, match=message):
            evaluate(model, X, labels, **options)
