"""What a guess may do, and how a user sees and overrules it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import recall_score

import sk_wbn
from sk_wbn import TableEncoder, WBNMLPClassifierCV, WBNMLPRegressor
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels, orders, sentences

pytestmark = pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")

N = 2000
RNG = np.random.default_rng(0)
X, SCORE = orders(N)
X["opened"] = X["opened"].dt.strftime("%d/%m/%Y")
X["fee"] = [f"{value:,}" for value in RNG.integers(20_000, size=N)]
Y = labels(RNG, SCORE, 0.3)
TYPES = {
    "shop": "code", "product": "category", "price": "number", "review": "text",
    "opened": "%d/%m/%Y", "paid": "date", "noise": "number", "fee": "number",
}  # fmt: skip
NAMES = [
    "time", "date", "id", "target", "purchase", "days_since_last_purchase", "paid_since_last_paid",
    "paid_count", "index", "weight",
]  # fmt: skip


@pytest.fixture(scope="module")
def brief(quick):
    return lambda **params: quick(early_stopping=False, max_epochs=1, **params)


@pytest.fixture(scope="module")
def model(brief):
    return brief().fit(X, Y)


@settings(max_examples=8)
@given(st.permutations(NAMES))
def test_renaming_columns_changes_no_prediction(brief, model, names):
    renamed = X.set_axis(names[: X.shape[1]], axis=1)
    assert_array_equal(brief().fit(renamed, Y).predict_proba(renamed), model.predict_proba(X))


@settings(max_examples=12)
@given(st.sampled_from(list(X)), st.booleans())
def test_sorting_rows_takes_no_input_away(column, ascending):
    def own_outputs(rows):
        names = TableEncoder(column_types=TYPES).fit(rows, Y[rows.index]).get_feature_names_out()
        return {name for name in names if "_times_" not in name and "_over_" not in name}

    assert own_outputs(X.sort_values(column, ascending=ascending)) == own_outputs(X)


@given(st.lists(st.integers(0, N - 1), min_size=1, max_size=8))
def test_a_rows_score_does_not_depend_on_its_batch(model, rows):
    assert_allclose(model.predict_proba(X.iloc[rows]), model.predict_proba(X)[rows], atol=1e-5)


def test_the_types_can_be_read_pinned_and_stored(brief, model, tmp_path):
    assert model.columns_.types == TYPES
    assert model.columns_["shop"]["reason"] == "rows with equal values share their labels"
    few = X[X["opened"] < "12"][:40].assign(shop=np.arange(40))  # These would not tell.
    brief(column_types=model.columns_.types).fit(few, Y[:40]).save(tmp_path / "model")
    pinned = sk_wbn.load(tmp_path / "model")
    assert pinned.columns_.types == pinned.column_types == TYPES
    assert {pinned.columns_[name]["reason"] for name in X} == {"declared"}


@pytest.mark.parametrize("cls", [WBNMLPClassifierCV, WBNMLPRegressor, TableEncoder])
def test_every_estimator_takes_them(quick, cls):
    types = {"shop": "number", 3: "ignore", "fee": "category"}
    options = {"betas": [1]} if cls is WBNMLPClassifierCV else {}
    made = cls() if cls is TableEncoder else quick(cls, **options)
    found = made.set_params(column_types=types).fit(X, Y).columns_.types
    assert found == TYPES | {"shop": "number", "review": "ignore", "fee": "category"}


def test_a_format_settles_day_and_month(brief):
    days = pd.to_datetime({"year": 2024, "month": RNG.integers(1, 13, N), "day": 1 + Y})
    wanted = brief().fit(days.to_frame("d"), Y).predict_proba(days.to_frame("d"))
    for pattern in ("%d/%m/%Y", "%m/%d/%Y"):
        rows = days.dt.strftime(pattern).to_frame("d")
        assert_array_equal(
            brief(column_types={"d": pattern}).fit(rows, Y).predict_proba(rows), wanted
        )


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"column_types": {"shops": "code"}}, r"'shops'.*among \['shop', 'product'"),
        ({"column_types": {"shop": "integer"}}, r"'integer'.*among \['number', 'category'"),
        ({"column_types": {"review": "date"}}, "'review'.*cannot be read so"),
        ({"column_types": ["shop"]}, "must be a dict"),
        ({"column_types": {"shop": "number"}, "categorical_features": ["shop"]}, "only once"),
    ],
)
def test_a_wrong_declaration_is_explained(brief, params, words):
    with pytest.raises(ValueError, match=words):
        brief(**params).fit(X, Y)


def test_from_dtype_takes_no_number_for_a_code(brief):
    assert brief(categorical_features="from_dtype").fit(X, Y).columns_.types["shop"] == "number"


def test_rounded_amounts_are_quantities(brief):
    amounts = X[["noise"]].assign(loan=100 * X["shop"])
    assert brief().fit(amounts, Y).columns_.types["loan"] == "number"


def test_long_integers_keep_their_identity(quick):
    account = RNG.integers(30, size=N)
    rows, y = pd.DataFrame({"account": 2**60 + account}), labels(RNG, 9 * (account % 2), 0.3)
    assert auc(quick().fit(rows, y), rows, y) > 0.8


def test_levels_that_each_fix_the_label_are_held_out_together_or_declared(quick):
    patient = RNG.integers(150, size=N)
    rows, y = X[["noise"]].assign(patient=[f"p{k}" for k in patient]), patient % 5 == 0
    rows["noise"] += 2 * y
    with pytest.raises(ValueError, match=r"'patient'.*as groups.*column_types"):
        quick().fit(rows, y)
    assert auc(quick(column_types={"patient": "category"}).fit(rows, y), rows, y) > 0.99
    model = quick(operating_point={"recall": 0.9}).fit(rows, y, groups=patient)
    with pytest.warns(sk_wbn.ColumnWarning, match="level that training did not"):
        assert recall_score(y, model.predict(rows.assign(patient="new"))) > 0.8


def test_a_target_holds_with_groups_and_a_time(quick):
    def snapshots(seed, start):
        rng = np.random.default_rng(seed)
        customer, month = np.indices((1500, 7)).reshape(2, -1)
        traits, luck = rng.normal(size=(1500, 3))[customer], rng.normal(size=1500)[customer]
        rows = pd.DataFrame(traits + rng.normal(0, 0.01, traits.shape), columns=[*"abc"])
        rows["month"] = pd.Timestamp(start) + pd.to_timedelta(30 * month, "D")
        return rows, labels(rng, 2 * rows["a"] + 2 * luck), customer

    model = quick(operating_point={"recall": 0.8}, time_feature="month")
    later, y_later, _ = snapshots(9, "2025")
    recalls = [
        recall_score(y_later, model.fit(rows, y, groups=customer).predict(later))
        for rows, y, customer in (snapshots(seed, "2024") for seed in range(4))
    ]
    assert np.mean(recalls) == pytest.approx(0.8, abs=0.04)


def test_padded_notes_are_the_same_notes(brief):
    notes = pd.DataFrame({"note": sentences(RNG, N, np.where(Y, "refund", "thanks"))})
    padded = notes.assign(note=notes["note"].str.ljust(2000))
    model = brief().fit(padded, Y)
    assert_array_equal(model.predict_proba(padded), brief().fit(notes, Y).predict_proba(notes))
    assert_exports(model, padded[:20])


def test_explaining_the_flagged_rows_raises_no_alarm(quick):
    rows = X[["noise", "price"]].mask(np.c_[Y & (RNG.random(N) < 0.7), 0 * Y] > 0)
    model = quick().fit(rows, Y)
    flagged = rows[rows["noise"].isna()]
    assert len(model.explain(flagged).values) == len(flagged) > 100


def test_the_same_rows_with_next_years_labels_may_validate(quick):
    model = quick().fit(X, Y, X_val=X, y_val=labels(RNG, SCORE / 3, 0.3))
    assert not hasattr(model, "oob_decision_function_")
