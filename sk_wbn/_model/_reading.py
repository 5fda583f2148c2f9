"""Read labelled rows as the estimator's parameters say, and settle the schema on the first ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._encoding import with_codes
from sk_wbn._history._names import find_added
from sk_wbn._model._cautions import check_no_entity, note_contrary_signs, note_leaks
from sk_wbn._rows import (
    DataInfo,
    FitArguments,
    Header,
    LabelledData,
    TrainingRecord,
    check_rows,
    check_several,
    class_numbers,
    count_folds,
    encode_groups,
    find_classes,
    find_copies,
    with_time,
)
from sk_wbn._table import (
    TYPES,
    Ignored,
    Notes,
    Quantity,
    Records,
    Schema,
    Table,
    as_table,
    is_frame,
)
from sk_wbn._utils._arrays import Rows, draw_seed


@dataclass(frozen=True)
class ReadingOptions:
    """The parameters that concern the table, under the same names, and words for messages."""

    owner: str
    """The name of the estimator's class."""

    column_types: Any
    categorical_features: Any
    text_features: Any
    time_feature: Any
    random_state: Any
    preprocess: bool = True
    monotonic_cst: Any = None
    classes_are: str = "classes"
    """What a user would call them. A regressor makes its own."""

    @classmethod
    def of(cls, estimator: Any) -> "ReadingOptions":
        """Take those of the parameters that ``estimator`` has."""
        names = (name for name in cls.__dataclass_fields__ if hasattr(estimator, name))
        return cls(type(estimator).__name__, **{name: getattr(estimator, name) for name in names})


def read_first(
    arguments: FitArguments, options: ReadingOptions, stream_classes: NDArray[Any] | None = None
) -> tuple[DataInfo, LabelledData]:
    """Check a model's first data, and learn the classes and the schema. No row is counted yet."""
    X = as_table(arguments.X)
    header = Header.of(X, arguments.by_name)
    index, labels, weight = check_rows(X.shape[0], arguments.y, arguments.sample_weight)
    classes = check_several(find_classes(labels)) if stream_classes is None else stream_classes
    record = TrainingRecord(draw_seed(options.random_state)).restarted(len(classes))

    typical = index if arguments.typical is None else arguments.typical
    types = _declared_types(options, X)
    if options.preprocess:
        table = Table.infer(X, index, types, stream=stream_classes is not None, typical=typical)
    elif set(types.values()) - {"number"}:
        raise ValueError(
            "column_types, categorical_features and text_features need preprocess=True. Set that, "
            "or encode those columns yourself and leave the three as None."
        )
    else:
        table = Table(X, Schema(X.shape[1], {}, reasons={}))
    if options.time_feature == "auto":  # The user may have named it to EntityHistory.
        names = header.names or []
        times = (names.index(added.time) for added in find_added(names) if added.time in names)
        time = next((i for i in times if isinstance(table.schema.kind(i), Quantity)), None)
        table = with_time(table, index, time)
    elif options.time_feature is not None:
        table = with_time(table, index, *_positions("time_feature", [options.time_feature], X))
    table = _with_signs(table, typical, _signs(options.monotonic_cst, X), len(classes))

    y = class_numbers(labels, classes)
    data = LabelledData(table, index, y, weight, len(classes), typical=arguments.typical)
    return DataInfo(header, classes, np.zeros(len(classes)), record), data


def read_further(
    arguments: FitArguments,
    options: ReadingOptions,
    info: DataInfo,
    schema: Schema,
    *,
    stream: bool,
) -> LabelledData:
    """Read more labelled rows by a model's schema, which gains their new levels."""
    X = info.header.check(arguments.X, options.owner)
    index, labels, weight = check_rows(X.shape[0], arguments.y, arguments.sample_weight)
    if _signs(options.monotonic_cst, X) != schema.signs:
        raise ValueError(
            "Training cannot continue, because monotonic_cst changed. By position, it was "
            f"{schema.signs}. Restore it, or start again with fit and warm_start=False."
        )
    table = Table.extend(X, index, schema, stream=stream)
    y = class_numbers(labels, info.classes)
    return LabelledData(table, index, y, weight, len(info.classes), typical=arguments.typical)


def read_table(X: Any, header: Header, schema: Schema, owner: str) -> tuple[Any, Table, Notes]:
    """Return new rows as checked and as read, and what the user should hear of them."""
    X = header.check(X, owner, may_be_empty=True)
    table = Table(X, schema)
    added = find_added(header.names or []) if isinstance(X, Records) and X.rows else []
    counts = (f"{one.entity}_count" for one in added)
    skipped = (name for name in counts if not any(name in row for row in X.rows))
    note = "no row has this key, which a history adds. Pass the rows through it first."
    return X, table, [*table.notes, *((name, note) for name in skipped)]


def with_groups(
    data: LabelledData, groups: Any, n_members: int, record: TrainingRecord
) -> LabelledData:
    """Mark the rows that must share a fold: those of one of the user's groups, or else copies."""
    if groups is not None:
        n_rows = data.table.n_rows
        # An over-sampler in a Pipeline adds rows after the real ones, but no groups for them.
        if hasattr(groups, "__len__") and data.index[-1] < len(groups) < n_rows:
            n_rows = len(groups)
        return replace(data, group=encode_groups(groups, n_rows)[data.index])
    if record.folds_version < 3:  # Old formats: a warm start needs the folds that parted copies.
        return data
    return replace(data, group=find_copies(data, count_folds(n_members)))


def examine(
    data: LabelledData, info: DataInfo, options: ReadingOptions, *, has_groups: bool
) -> tuple[LabelledData, Notes]:
    """Look at the first rows with their labels: find codes, and note what would mislead the fit."""
    notes = data.table.notes + note_contrary_signs(data, info.classes)
    if not options.preprocess:
        return data, notes
    if not isinstance(options.categorical_features, str):  # Which is "from_dtype".
        data = with_codes(data)
    if not has_groups:
        check_no_entity(data)
    return data, notes + note_leaks(data)


def _declared_types(options: ReadingOptions, X: Any) -> dict[int, str]:
    """Gather ``column_types`` and its two shorthands, by position."""
    categories = _positions("categorical_features", options.categorical_features, X)
    texts = _positions("text_features", options.text_features, X)
    types = dict.fromkeys(categories, "category")
    types |= {i: "text and category" if i in types else "text" for i in texts}
    given = options.column_types or {}
    for column, name in zip(_positions("column_types", given, X), given.values(), strict=True):
        if not (isinstance(name, str) and (name in TYPES or "%" in name)):
            raise ValueError(
                f"column_types has the type {name!r}. Choose among {list(TYPES)}, or give a "
                "format of dates such as '%d/%m/%Y'."
            )
        if name not in types.setdefault(column, name):
            raise ValueError(
                f"column_types gives {name!r} for a column that is declared as {types[column]!r} "
                "too. Name it only once."
            )
    return types


def _positions(parameter: str, features: Any, X: Any) -> list[int]:
    """Return the positions that names, positions or a mask stand for."""
    items = [] if features is None or isinstance(features, str) else list(features)
    width = X.shape[1]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != width:
            raise ValueError(
                f"{parameter} is a mask of length {len(items)}, but X has {width} "
                "columns. Give one boolean for each column, or a list of names or positions."
            )
        return np.flatnonzero(items).tolist()
    names = {str(name): i for i, name in enumerate(X.columns)} if is_frame(X) else {}
    for item in items:
        if isinstance(item, str) and item not in names:
            unnamed = "X has no names, so give positions, or call set_output on the Pipeline."
            raise ValueError(
                f"{parameter} names {item!r}, which is not a column of X. "
                + (f"Choose among {list(names)}." if names else unnamed)
            )
        if not isinstance(item, str) and not 0 <= item < width:
            raise ValueError(
                f"{parameter} has the position {item}, but X has {width} columns. "
                f"Give positions from 0 to {width - 1}."
            )
    return [names[item] if isinstance(item, str) else int(item) for item in items]


def _signs(constraints: Any, X: Any) -> dict[int, int]:
    """Return the signs of ``monotonic_cst`` that are not 0, by position."""
    if isinstance(constraints, Mapping):
        found = zip(_positions("monotonic_cst", constraints, X), constraints.values(), strict=True)
    elif constraints is None or len(constraints) == X.shape[1]:
        found = zip(range(X.shape[1]), () if constraints is None else constraints, strict=False)
    else:
        raise ValueError(
            f"monotonic_cst has {len(constraints)} entries, but X has {X.shape[1]} columns. Give "
            "1, 0 or -1 for each column, or a dict by name."
        )
    return {column: int(sign) for column, sign in sorted(found) if sign}


def _with_signs(table: Table, rows: Rows, signs: dict[int, int], n_classes: int) -> Table:
    """Put the ``signs`` in the schema, each with the median of its column."""
    if signs and n_classes != 2:
        raise ValueError(
            f"monotonic_cst needs two classes, but there are {n_classes}. Leave it as None, or "
            "fit one class against the rest."
        )
    medians = {}
    for column in signs:
        kind = table.schema.kind(column)
        if isinstance(kind, Quantity) and column not in table.schema.codes:
            values = table.values_of(column, rows)
            known = values[np.isfinite(values)]
            medians[column] = float(np.quantile(known, 0.5, method="lower")) if len(known) else 0.0
        elif not isinstance(kind, Ignored):
            raise ValueError(
                f"monotonic_cst constrains {table.column_names[column]!r}, which has levels or "
                "words and so no order. Give it 0, or make it a column of numbers: give digits the "
                "type 'number' in column_types, and map levels to numbers in their order."
            )
    return table.with_schema(signs=signs, medians=medians)
