"""Check ``monotonic_cst`` against the columns, the classes and the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import fisher_exact, mannwhitneyu

from sk_wbn._columns import Ignored, Quantity, Schema, Table
from sk_wbn._data import LabelledData, declared_columns, undersample
from sk_wbn._utils._arrays import Floats

_TESTED_ROWS = 20_000  # Budget.
_CONTRARY_AUC = 0.45  # Tuned: a column with a lower AUC plainly runs against its sign.
_SIGNIFICANCE = 1e-4  # Tuned.
_MOST_CODES = 3  # Tuned: the special values at one end of a column.
_WIDE_GAP = 5  # Tuned: they lie beyond a gap this many times the usual one.


def signs_of(constraints: Any, X: Any) -> dict[int, int]:
    """Return the signs that are not 0, by position."""
    if isinstance(constraints, Mapping):
        found = {
            declared_columns("monotonic_cst", [key], X).pop(): sign
            for key, sign in constraints.items()
        }
    elif constraints is None or len(constraints) == X.shape[1]:
        found = dict(enumerate([] if constraints is None else constraints))
    else:
        raise ValueError(
            f"monotonic_cst has {len(constraints)} entries, but X has {X.shape[1]} columns. Give "
            "1, 0 or -1 for each column, or a dict by name."
        )
    return {column: int(sign) for column, sign in sorted(found.items()) if sign}


def with_signs(
    table: Table, rows: NDArray[np.intp], signs: dict[int, int], n_classes: int
) -> Table:
    """Note the ``signs`` in the table's schema, each with the median of its column."""
    if signs and n_classes != 2:
        raise ValueError(
            f"monotonic_cst needs two classes, but there are {n_classes}. Leave it as None, or "
            "fit one class against the rest."
        )
    medians = {}
    for column in signs:
        kind = table.schema.kind(column)
        if isinstance(kind, Quantity):
            values = table.values_of(column, rows)
            known = values[np.isfinite(values)]
            medians[column] = float(np.quantile(known, 0.5, method="lower")) if len(known) else 0.0
        elif not isinstance(kind, Ignored):
            raise ValueError(
                f"monotonic_cst constrains {table.column_name(column)!r}, which is read as "
                f"{kind.content} and so has no order. Give it 0, or make it a column of numbers: "
                "convert digits with pandas.to_numeric, map levels to numbers in their order, and "
                "do not declare it as a category or as text."
            )
    table.schema = replace(table.schema, signs=signs, medians=medians)
    return table


def check_unchanged(signs: dict[int, int], schema: Schema) -> None:
    """Refuse other ``signs`` than those that the networks were built for."""
    if signs != schema.signs:
        raise ValueError(
            "Training cannot continue, because monotonic_cst changed. By position, it was "
            f"{schema.signs}. Restore it, or start again with fit and warm_start=False."
        )


def note_contrary_signs(data: LabelledData, classes: NDArray[Any]) -> None:
    """Add to the table's notes the columns that plainly run against their signs."""
    table = data.table
    distinct = data.distinct
    if not table.schema.medians:
        return
    part = distinct.subset(undersample(distinct.y, _TESTED_ROWS, np.random.default_rng(0)))
    for column in table.schema.medians:
        sign = table.schema.signs[column]
        values = sign * table.values_of(column, part.index)
        if len(special := _special_codes(values, part.y)):
            codes = ", ".join(f"{sign * value:g}" for value in special)
            note = (
                f"the rows with {codes} run against its sign in monotonic_cst, and lie apart from "
                "the rest. If that is a special code, make it a missing value, which stays free."
            )
            table.notes.append((table.column_name(column), note))
            continue
        second, first = (values[(part.y == k) & ~np.isnan(values)] for k in (1, 0))
        if not (len(first) and len(second)):
            continue
        pairs, p_value = mannwhitneyu(second, first, alternative="less", method="asymptotic")
        if pairs < _CONTRARY_AUC * len(first) * len(second) and p_value < _SIGNIFICANCE:
            said, seen = ("more", "less") if sign > 0 else ("less", "more")
            note = (
                f"monotonic_cst says that higher values make {classes.tolist()[1]!r} {said} "
                f"likely, but in the data they make it {seen} likely. The sign is that of the "
                f"effect on classes_[1], so you may want {-sign}."
            )
            table.notes.append((table.column_name(column), note))


def _special_codes(values: Floats, y: NDArray[np.int16]) -> Floats:
    """Return the values that lie apart at one end, if the label does not rise with them."""
    for side in (1, -1):  # The upper end is the lower one of the mirrored column and label.
        known = np.flatnonzero(np.isfinite(values))
        order = known[np.argsort(side * values[known], kind="stable")]
        ordered = side * values[order]
        is_high = y[order] == (side > 0)
        distinct = np.unique(ordered)
        if len(distinct) <= 2 * _MOST_CODES:
            continue
        gaps = np.diff(distinct)
        # A code such as -1 may lie just below a count, and then its sign sets it apart.
        crosses_zero = (distinct[:-1] * distinct[1:] <= 0) & (distinct[:-1] != 0)
        apart = ((gaps > _WIDE_GAP * np.median(gaps)) | crosses_zero)[:_MOST_CODES]
        for last in np.flatnonzero(apart)[::-1]:
            n_rows = ordered.searchsorted(distinct[last], "right")
            # Ties among the neighbours are all taken, as the rows may be sorted by label.
            end = ordered.searchsorted(ordered[min(2 * n_rows, len(ordered) - 1)], "right")
            counts = [np.bincount(part, minlength=2) for part in np.split(is_high[:end], [n_rows])]
            if fisher_exact(counts, alternative="less").pvalue < _SIGNIFICANCE:
                return side * distinct[: last + 1]
    return np.empty(0)
