"""The cost of a cell follows its size, however long it is and however many rows are beside it."""

import tracemalloc

import pandas as pd
import polars as pl
import pytest

from sk_wbn import ColumnWarning
from sk_wbn._table import LONGEST_VALUE, _levels, _spellings, tidy

LONG = "0" * 100_000 + "x"
ROWS = [[f"k{k % 3}", k % 7] for k in range(600)]
Y = ["a", "b", "b"] * 200


def peak_mib(call):
    call()  # What a first call imports must not count.
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.fixture
def brief(quick):
    return quick(early_stopping=False, max_epochs=1).fit(ROWS, Y)


def test_one_long_cell_does_not_widen_the_others(brief):
    """As text of a fixed width, each of these would take over 200 MiB."""
    long_labels = [LONG if label == "a" else label for label in Y]
    for call in [
        lambda: brief.predict([[LONG, 1], *ROWS]),
        lambda: brief.fit(ROWS, Y, groups=[LONG, *map(str, range(599))]),
        lambda: brief.fit(ROWS, long_labels).predict(ROWS),
        lambda: brief.fit(ROWS, pl.Series(long_labels)).predict(ROWS),
    ]:
        assert peak_mib(call) < 20
    assert brief.classes_.tolist() == [LONG, "b"]


class Spy:
    def __init__(self, function, seen):
        self.function, self.seen = function, seen

    def fullmatch(self, text):
        self.seen.append(len(text))
        return self.function.fullmatch(text)


@pytest.mark.parametrize(
    "known", [["a", "b"], ["1,5", "2,5"], ["2024-01-31", "2024-02-01"], ["1h", "2h"]]
)
def test_no_parser_sees_a_long_cell(read, monkeypatch, known):
    seen = []
    monkeypatch.setattr(_levels, "_WHOLE", Spy(_levels._WHOLE, seen))
    for name in ("_NUMERAL", "_ISO", "_YEARS_AND_MONTHS"):
        monkeypatch.setattr(_spellings, name, Spy(getattr(_spellings, name), seen))
    read(known).later([*known, LONG, "7"])
    read([*known, LONG])
    assert 0 < max(seen) <= LONGEST_VALUE


def test_padding_does_not_count_and_long_text_is_not_normalized(read):
    assert read(["1,5", " " * 5000 + "2,5"]).values.tolist() == [1.5, 2.5]
    assert tidy("e\u0301" * 10) == "é" * 10
    assert tidy("e\u0301" * LONGEST_VALUE) == "e\u0301" * LONGEST_VALUE


def test_a_message_does_not_quote_it_whole(brief):
    with pytest.warns(ColumnWarning, match="Spell them") as caught:
        brief.predict([[LONG, 1]] * 50)
    with pytest.raises(ValueError, match="must hold numbers") as raised:
        brief.predict([["k1", LONG]])
    assert max(len(str(caught[0].message)), len(str(raised.value))) < 2000


def test_a_graph_holds_a_long_level_once(brief):
    level = "Long level " * 50_000
    X = pd.DataFrame({"c": [level, "b", "c"] * 200})
    assert brief.fit(X, Y).to_onnx().ByteSize() < 1.1 * len(level)
