"""Find the columns of numbers that are codes, such as shops or diagnoses.

Under a quantity, rows with equal values are no more alike than rows with neighbouring values.
Under a code they are: in their labels, or in another column, as a product has its price.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from sk_wbn._columns import FEW_LEVELS, Codes, is_whole
from sk_wbn._data import LabelledData, undersample
from sk_wbn._encoding._bins import Bins, count_bins, edges_among
from sk_wbn._encoding._relatives import RelativeNumbers
from sk_wbn._encoding._target import class_groups
from sk_wbn._utils._arrays import Floats

_MOST_CODES = 32  # Budget: the columns that are read as codes.
_WIDEST = 512  # Budget: a table of more numbers is not searched.
_SAMPLED_ROWS = 1000  # Budget: the rows that rule out most columns.
_TESTED_ROWS = 50_000  # Budget.
_TESTED_VALUES = 2**21  # Budget.
_FEWEST_BINS = 3  # Tuned: of the piecewise-linear fit that a code must beat.
_INT64_LIMIT = 2.0**63  # Fact.
_SIGNIFICANCE = 1e-4  # Tuned.
_LEAST_GAIN = 0.02  # Tuned: what codes must add to twice the log-likelihood, for each rare row.
# Tuned: more values make a noisier encoding, and must add up to this more.
_GAIN_IF_ALL_DIFFER = 0.2
_PRIOR_ROWS = 1.0  # Tuned: shrinks each value's rate towards the fit.
# Tuned: how much more another column changes between values than within one.
_LEAST_ROUGHNESS = 0.3


def with_codes(data: LabelledData) -> LabelledData:
    """Return ``data`` with a table that reads its codes both as numbers and as levels."""
    table = data.table
    distinct = data.distinct
    rng = np.random.default_rng(0)
    if table.n_numbers > _WIDEST:
        return data
    schema = table.schema
    measures = table.schema.measures
    numbers = measures[[schema.kind(i).content == "number" for i in schema.sources[measures]]]
    numbers = numbers[~np.isin(schema.sources[numbers], list(schema.signs))]  # A code has no order.
    sampled = table.some_numbers(data.index[:: 1 + len(data) // _SAMPLED_ROWS], numbers)
    numbers = numbers[(is_whole(sampled) | np.isnan(sampled)).all(axis=0)]
    if not len(numbers):
        return data
    part = distinct.subset(
        undersample(distinct.y, min(_TESTED_ROWS, _TESTED_VALUES // len(numbers)), rng)
    )
    x = table.some_numbers(part.index, numbers)
    n_bins = max(_FEWEST_BINS, count_bins(data))

    gains = {}
    many = {}
    for i in range(len(numbers)):
        rows = np.flatnonzero(np.abs(x[:, i]) < _INT64_LIMIT)
        column = int(schema.sources[numbers[i]])
        values, level = np.unique(x[rows, i], return_inverse=True)
        if n_bins + 1 < len(values) < len(rows):
            gain = _gain_over_bins(values, level, part.subset(rows), n_bins)
            least = _LEAST_GAIN + _GAIN_IF_ALL_DIFFER * len(values) / len(rows)
            if gain > least * part.n_rare:
                gains[column] = gain
            elif FEW_LEVELS < len(values) < len(rows) / 2:
                many[column] = x[:, i]
    found = sorted(gains, key=gains.__getitem__, reverse=True)[:_MOST_CODES]
    found += _with_relatives(data, part, many)
    return _reading_as_codes(data, found)


def _reading_as_codes(data: LabelledData, columns: list[int]) -> LabelledData:
    table = data.table
    blanks = dict.fromkeys(columns, Codes())
    return replace(data, table=table.with_codes(blanks, data.index))


def _gain_over_bins(
    values: Floats, level: NDArray[np.intp], rows: LabelledData, n_bins: int
) -> float:
    """Estimate what a rate for each value adds to a piecewise-linear fit, or 0 if that is chance.

    The residuals of two rows with one value are multiplied. Under chance, such products sum to
    zero. Those of neighbouring values are taken off, as a steep but smooth curve raises both.
    """
    mean_weight = rows.class_counts() / rows.class_rows().clip(min=1)
    weight = rows.sample_weight / mean_weight[rows.y]
    groups = class_groups(rows.n_classes)
    cell = level * rows.n_classes + rows.y
    shape = (len(values), rows.n_classes)
    first = np.bincount(cell, weight, np.prod(shape)).reshape(shape)
    second = np.bincount(cell, weight**2, np.prod(shape)).reshape(shape)
    count = first.sum(axis=1, keepdims=True)
    squares = second.sum(axis=1, keepdims=True)

    edges = values[edges_among(first @ (1 / rows.class_rows().clip(min=1)), n_bins)]
    design = np.c_[np.ones(len(values)), Bins.between({0: edges}).encode(values[:, None])]
    slopes = np.linalg.lstsq(design.T @ (design * count), design.T @ first @ groups, rcond=None)[0]
    rate = (design @ slopes).clip(0, 1)

    residual = first @ groups - count * rate
    variance = rate * (1 - rate)
    damping = count * variance + _PRIOR_ROWS
    alone = (second @ groups) * (1 - 2 * rate) + squares * rate**2
    same = ((residual**2 - alone) / damping).sum(axis=0)
    scaled = residual / np.sqrt(damping)
    gain = same - (scaled[1:] * scaled[:-1]).sum(axis=0).clip(min=0)
    # Under chance the sum is about a chi-squared variable less its mean. A few rare rows that
    # share a value give a longer tail than that, so there is a floor under the variance.
    dof = 2 + ((squares * variance / damping) ** 2 * (1 - squares / count**2)).sum(axis=0)
    return float(gain[chdtrc(dof, dof + gain.clip(min=0)) < _SIGNIFICANCE / len(gain)].sum())


def _with_relatives(
    data: LabelledData, part: LabelledData, candidates: dict[int, Floats]
) -> list[int]:
    """Return the ``candidates`` that `RelativeNumbers` would use, and not just as a trend."""
    table = data.table
    if not candidates:
        return []
    rows = undersample(part.y, 5000, np.random.default_rng(0))
    x = table.some_numbers(part.index[rows], table.schema.measures)
    ranks = x.argsort(axis=0, kind="stable").argsort(axis=0).astype(np.float32) / len(rows)
    shuffle = np.random.default_rng(0).permutation(len(rows))
    rough = []
    for column, values in candidates.items():
        order = shuffle[np.argsort(values[rows[shuffle]], kind="stable")]
        with np.errstate(invalid="ignore"):  # Two infinite values have no difference.
            change = np.diff(values[rows[order]])
        same = change == 0
        next_value = change > 0
        if min(same.sum(), next_value.sum()) >= FEW_LEVELS:
            steps = np.abs(np.diff(ranks[order], axis=0))
            within = steps[same].mean(axis=0)
            between = steps[next_value].mean(axis=0)
            # Unrelated ranks differ by a third.
            if (3 * (between - within) > _LEAST_ROUGHNESS).any():
                rough.append(column)
    relatives = RelativeNumbers.choose(_reading_as_codes(data, rough), rough)
    return sorted(set(relatives.columns.tolist())) if relatives else []
