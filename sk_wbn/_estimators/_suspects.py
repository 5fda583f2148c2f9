"""Note the columns that look like a mistake: a leak of the label, a row number, or Unix times."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import kruskal

from sk_wbn._columns import DAY, FEW_LEVELS, is_whole
from sk_wbn._folds import bounded_sample
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_WIDEST, _GLANCE, _ROWS = 2048, 1000, 50_000
_FEWEST_RARE_ROWS = 30
# A leak has this purity under equal classes and under the real ones, and no honest column is near.
_LEAK, _LEAK_AS_OBSERVED, _NEAR = 0.9, 0.8, 0.5
# Row numbers fill at least this share of their range, even after a split.
_DENSE = 0.05
_CHANCE = 1e-6
# From the year 2000 to the year 2040.
_EPOCH_RANGE = 946_684_800, 2_208_988_800
_EPOCH_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def note_suspects(sample: Sample) -> None:
    """Add to the table's notes."""
    table, distinct, rng = sample.table, sample.distinct, np.random.default_rng(0)
    schema = table.schema
    numbers = schema.measures[: 0 if table.is_sparse and table.n_numbers > _WIDEST else _WIDEST]
    part = distinct.subset(rng.permutation(bounded_sample(distinct.y, _GLANCE, rng)))
    x, notes = table.some_numbers(part.index, numbers), {}
    for column in _leaks(sample, part, numbers, x):
        notes[column] = (
            "it tells the label almost without error, as no other column nearly does. Drop it "
            "if it is known only after the outcome. If it names a customer or the like whose "
            "rows share a label, pass it as groups."
        )
    whole, size = np.atleast_1d(is_whole(x).all(axis=0)), np.fmax.reduce(x, initial=0)
    for i in np.flatnonzero(whole | (size > _EPOCH_RANGE[0])):
        column = int(schema.sources[numbers[i]])
        if schema.kind(column).content != "number":
            continue
        if unit := _epoch_unit(x[:, i]):
            notes[column] = (
                "it looks like Unix times, and as plain numbers it shows no hour or weekday. If "
                f"so, convert it to dates, as with pandas.to_datetime(column, unit={unit!r})."
            )
        elif whole[i] and _is_telling_row_number(x[:, i], part, sample, numbers[i]):
            notes[column] = (
                "it looks like a row number or a serial identifier, and it follows the label, as "
                "when the rows were sorted. New rows will not do so. Drop it."
            )
    table.notes += [(table.column_name(column), note) for column, note in notes.items()]


def _leaks(sample: Sample, part: Sample, numbers: NDArray[np.intp], x: Floats) -> list[int]:
    """Return the columns that each give the label away. If most do, the table is just easy."""
    table, rng = sample.table, np.random.default_rng(0)
    if sample.n_rare < _FEWEST_RARE_ROWS or not (len(numbers) or table.codes or table.texts):
        return []
    # Of text, only whether there is any is examined.
    written = [
        np.fromiter(map(bool, text.distinct), bool)[text.codes] for text in table.texts.values()
    ]
    levels = [*table.codes.values(), *written]
    columns = np.append(table.schema.sources[numbers], [*table.codes, *table.texts]).astype(np.intp)

    def cells(index: NDArray[np.intp], position: int) -> Floats:
        if position < len(numbers):
            return table.some_numbers(index, numbers[[position]])
        return levels[position - len(numbers)][index, None].astype(np.float64)

    codes = [codes[part.index] for codes in levels]
    purity = _purity(np.column_stack([x, *codes]), part.y)
    pure = np.flatnonzero(purity >= _LEAK).tolist()
    others = purity[~np.isin(columns, columns[pure])]
    if not pure or not len(others) or others.max() > _NEAR:
        return []
    if len(np.unique(columns[pure])) >= len(others):  # Then only a copy of the label stands out.
        pure = [i for i in pure if len(np.unique(cells(part.index, i))) <= sample.n_classes]
    observed = sample.unbiased.distinct
    rows = observed.subset(rng.permutation(len(observed))[:_ROWS])
    pure = [i for i in pure if _purity(cells(rows.index, i), rows.y) >= _LEAK_AS_OBSERVED]
    return columns[pure].tolist()


def _purity(x: Floats, y: NDArray[np.int16]) -> Floats:
    """Sort shuffled rows by each column, and return how much rarer a change of label becomes.

    It is 0 for an unrelated column and 1 for one that fixes the label, like a cross-validated R².
    """
    ordered = y[np.argsort(x, axis=0, kind="stable")]
    by_chance = len(y) * (1 - ((np.bincount(y) / len(y)) ** 2).sum())
    return 1 - (ordered[1:] != ordered[:-1]).sum(axis=0) / max(by_chance, 1)


def _epoch_unit(values: Floats) -> str | None:
    """Return the unit in which nearly all values are recent Unix times. Zero is a missing one."""
    values = values[values > 0]
    for unit, size in _EPOCH_UNITS.items():
        recent = values[(values > size * _EPOCH_RANGE[0]) & (values < size * _EPOCH_RANGE[1])]
        nearly_all = len(recent) > 0.98 * len(values)
        if nearly_all and len(np.unique(recent)) > FEW_LEVELS and np.ptp(recent) > size * DAY:
            return unit
    return None


def _is_telling_row_number(values: Floats, part: Sample, sample: Sample, number: int) -> bool:
    """Tell whether a column has close but distinct values, whose ranks differ by class."""
    if len(np.unique(values)) < len(values) or np.ptp(values) * _DENSE > len(sample):
        return False
    everywhere = sample.table.some_numbers(sample.index, np.array([number]))
    if len(np.unique(everywhere)) < len(sample) or np.count_nonzero(part.class_rows()) < 2:
        return False
    return bool(kruskal(*(values[part.y == k] for k in np.unique(part.y))).pvalue < _CHANCE)
