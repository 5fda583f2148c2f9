import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    "levels", [["038", "38"], ["Gold", "gold", "Gold "], ["true", "1", "1.0"], ["N/A", "?", "a"]]
)
def test_levels_that_differ_in_training_never_merge(read, levels):
    fitted = read(levels * 2, "category")
    assert fitted.later(levels).levels == levels


@pytest.mark.parametrize(
    ("levels", "later", "wanted"),
    [
        (["Top Gold", "b"], " TOP\xa0GOLD ", "Top Gold"),
        (["Top Gold", "b"], "Top Gold      ", "Top Gold"),
        (["Top Gold", "b"], "tOP gold", "unseen"),
        (["Zürich", "b"], "Zu\u0308rich", "Zürich"),
        (["01234", "b"], 1234, "01234"),
        ([True, False], "TRUE", "1"),
        (["true", "false"], True, "true"),
        ([0.1, 2.5], np.float32(0.1), "0.1"),
        ([0.1, 2.5], float(np.float32(0.1)), "0.1"),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), "2020-01-01", "2020-01-01 00:00:00"),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), pd.Timestamp("2020"), "2020-01-01 00:00:00"),
        (["None", "Unknown"], None, "None"),
        (["None", "Unknown"], "NONE", "None"),
        (["a", None], "?", None),
        (["Gold", "gold"], "GOLD", "unseen"),
        (["038", "38"], "0038", "unseen"),
    ],
)
def test_an_unseen_spelling_finds_its_one_level(read, levels, later, wanted):
    assert read([*levels] * 2, "category").later([later]).levels == [wanted]


def test_a_category_that_arrives_empty_is_noted(read):
    assert "missing in 30 of 30 rows" in read(["a", "b"]).later([None] * 30).notes


def test_numbers_cannot_tell_padded_levels_apart(read):
    with pytest.raises(ValueError, match="Read the column as text"):
        read(["038", "38"] * 2).later([38])


def test_far_more_unseen_levels_than_training_suggests_are_noted(read):
    rng = np.random.default_rng(0)
    fitted = read([f"m{i}" for i in rng.zipf(1.3, 3000)])
    later = fitted.later([f"m{i}" for i in rng.zipf(1.3, 3000)])
    assert later.levels.count("unseen") > 200
    assert not later.notes
    assert not fitted.later(["new"]).notes
    assert "30 of 30 cells have a level that training did not" in fitted.later(range(30)).notes
    assert "such as 'a', or" in read([None, None, None, "a", "a"] * 9).later(["b"] * 30).notes
