"""The first step of a fit: read the columns, count the classes, make the folds and the encoder."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import Schema, Table, as_table, warn_of
from sk_wbn._data import (
    DataInfo,
    FitArguments,
    Folds,
    Header,
    LabelledData,
    TrainingRecord,
    check_rows,
    check_several,
    class_numbers,
    count_folds,
    count_undrawn,
    declared_columns,
    encode_groups,
    examine_time,
    find_classes,
    find_copies,
    make_folds,
    split_off_children,
    with_time,
)
from sk_wbn._encoding import Encoder, full_encoder, raw_encoder, screen, with_codes
from sk_wbn._model._cautions import (
    UNTRANSFORMED,
    check_distance,
    check_no_overlap,
    has_classes,
    note_suspects,
    warn_of_odd_labels,
    warn_of_other_shares,
    warn_of_singleton_classes,
    warn_of_small_counts,
)
from sk_wbn._model._monotonic_cst import check_unchanged, note_contrary_signs, signs_of, with_signs
from sk_wbn._model._policy import with_doubt_settled, with_rare_class
from sk_wbn._model._state import FittedModel
from sk_wbn._training import (
    PreparedFit,
    Settings,
    check_memory,
    needing_validation,
    with_new_levels,
)
from sk_wbn._utils._arrays import draw_seed
from sk_wbn._weighting import by_class


@dataclass(frozen=True)
class ReadingOptions:
    """The parameters that concern the table, under the same names, and words for messages."""

    owner: str
    """The name of the estimator's class."""

    categorical_features: Any
    text_features: Any
    time_feature: Any
    random_state: Any
    preprocess: bool = True
    monotonic_cst: Any = None
    classes_are: str = "classes"
    """What a user would call them. A regressor makes its own."""


def prepare(
    arguments: FitArguments,
    val_arguments: FitArguments,
    options: ReadingOptions,
    settings: Settings,
    previous: FittedModel | None = None,
) -> PreparedFit:
    """Do all that comes before training, afresh or for a warm start from a ``previous`` model."""
    if previous:
        previous, data = _read_further(arguments, options, previous)
        info = previous.info
    else:
        info, data = read_first(arguments, options)
    warn_of_small_counts(data, settings.class_weight, settings.beta, options.classes_are)
    class_rows = arguments.source.class_rows if arguments.source else None
    everything = data
    children = None
    if arguments.source is None and options.classes_are == "classes":
        data, children = split_off_children(data)
    info = _counted_afresh(info, everything, data, class_rows)

    data = with_groups(data, arguments.groups, settings.n_estimators, info.record)
    if class_rows is not None:
        data = replace(data, stands_for=class_rows / data.class_rows())
    if not previous:
        data = examine(data, info, options)
    validation = _read_validation(val_arguments, data, info, options)
    if arguments.soften:
        data = arguments.soften(data)
        info = replace(info, class_count=data.class_counts())
        if validation and val_arguments.soften:
            validation = val_arguments.soften(validation)

    check_memory(settings.architecture(1, data.n_classes), 1)  # Before folds are made for so many.
    validates = settings.early_stopping or needing_validation(settings.callbacks)
    hold_out = bool(validates) and validation is None
    folds = make_folds(data, settings.n_estimators, info.record, hold_out=hold_out)
    warn_of_singleton_classes(data, folds, info.classes, options.classes_are)
    # Other rows of the same group or period would show a row its label.
    if arguments.source and arguments.groups is None and not folds.grouped:
        data = replace(data, undrawn=count_undrawn(arguments.source, data, info.classes))

    encoder, cross_fit = _encoder_for(data, options, previous, stream=False).learn(data, folds)
    if validation is not None:
        encoder.check(validation)
        info = with_doubt_settled(info, validation)
    is_screened = options.preprocess and not previous
    inputs_used = screen(encoder, data, folds, cross_fit) if is_screened else None
    ensemble = previous.ensemble if previous else None
    return PreparedFit(
        info, data, folds, encoder, cross_fit, ensemble, validation, inputs_used, children
    )


def prepare_chunk(
    arguments: FitArguments,
    options: ReadingOptions,
    settings: Settings,
    previous: FittedModel | None,
    classes: NDArray[Any] | None,
    class_counts: Any,
) -> tuple[PreparedFit, FittedModel | None]:
    """Do the same for a stream's chunk. Also return ``previous``, with any new inputs."""
    if previous:
        previous, data = _read_further(arguments, options, previous)
        info = previous.info
    else:
        info, data = read_first(arguments, options, classes)
        data = examine(data, info, options)
    record = info.record.with_rows(data)
    counts = info.class_count
    if class_counts is not None:
        counts = by_class(class_counts, info.classes, "class_counts").copy()
        record = replace(record, counts_given=True, class_rows=None)
    elif not record.counts_given:
        counts = counts + data.class_counts()
    observed = counts if previous is None or previous.shares is None else previous.shares
    info = with_rare_class(replace(info, class_count=counts, record=record), observed)
    warn_of(data.table.notes)

    encoder, cross_fit = _encoder_for(data, options, previous, stream=True).learn(data, None)
    folds = Folds.shared(len(data), settings.n_estimators)
    ensemble = previous.ensemble if previous else None
    return PreparedFit(info, data, folds, encoder, cross_fit, ensemble), previous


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
    table = _infer_table(X, index, typical, options, stream=stream_classes is not None)
    if options.time_feature == "auto":
        table = with_time(table, index, None)
    elif options.time_feature is not None:
        (position,) = declared_columns("time_feature", [options.time_feature], X)
        table = with_time(table, index, position)
    table = with_signs(table, typical, signs_of(options.monotonic_cst, X), len(classes))

    y = class_numbers(labels, classes)
    data = LabelledData(table, index, y, weight, len(classes), typical=arguments.typical)
    return DataInfo(header, classes, np.zeros(len(classes)), record), data


def with_groups(
    data: LabelledData, groups: Any, n_members: int, record: TrainingRecord
) -> LabelledData:
    """Mark the rows that must share a fold: those of one of the user's groups, or else copies."""
    if groups is not None:
        # An over-sampler in a Pipeline adds rows after the real ones, but no groups for them.
        n_rows = data.table.n_rows
        if hasattr(groups, "__len__") and data.index[-1] < len(groups) < n_rows:
            n_rows = len(groups)
        return replace(data, group=encode_groups(groups, n_rows)[data.index])
    if record.folds_version < 3:  # Old formats: a warm start needs the folds that parted copies.
        return data
    return replace(data, group=find_copies(data, count_folds(n_members)))


def examine(data: LabelledData, info: DataInfo, options: ReadingOptions) -> LabelledData:
    """Look at the first rows with their labels: find codes, and note what looks wrong."""
    warn_of_odd_labels(info.classes)
    note_contrary_signs(data, info.classes)
    examine_time(data, guessed=options.preprocess and options.time_feature == "auto")
    if not options.preprocess:
        return data
    note_suspects(data)
    return with_codes(data)


def _infer_table(
    X: Any,
    index: NDArray[np.intp],
    typical: NDArray[np.intp],
    options: ReadingOptions,
    stream: bool,
) -> Table:
    categories = declared_columns("categorical_features", options.categorical_features, X)
    texts = declared_columns("text_features", options.text_features, X)
    if options.preprocess:
        return Table.infer(X, index, categories, texts, stream=stream, typical=typical)
    if categories or texts:
        name = "categorical_features" if categories else "text_features"
        raise ValueError(
            f"{name} needs preprocess=True. Set that, or encode those columns yourself and "
            f"leave {name} as None."
        )
    return Table(X, Schema(X.shape[1], {}))


def _read_further(
    arguments: FitArguments, options: ReadingOptions, previous: FittedModel
) -> tuple[FittedModel, LabelledData]:
    """Read more data by a model's schema. Return the model with inputs for their new levels."""
    classes = previous.info.classes
    X = previous.info.header.check(arguments.X, options.owner)
    index, labels, weight = check_rows(X.shape[0], arguments.y, arguments.sample_weight)
    check_unchanged(signs_of(options.monotonic_cst, X), previous.schema)
    table = Table.extend(X, index, previous.schema)
    y = class_numbers(labels, classes)
    data = LabelledData(table, index, y, weight, len(classes), typical=arguments.typical)
    ensemble, background = with_new_levels(previous.ensemble, previous.background, data)
    return replace(previous, ensemble=ensemble, background=background), data


def _counted_afresh(
    info: DataInfo, data: LabelledData, real: LabelledData, class_rows: NDArray[np.intp] | None
) -> DataInfo:
    """Count just these rows, or the ``class_rows`` of a lazy frame that they were drawn from.

    The class weights follow all rows, as a sampler meant them to. Rarity follows the ``real`` ones.
    """
    counts = data.class_counts()
    if absent := info.classes[counts == 0].tolist():
        raise ValueError(
            f"warm_start needs every class of the first fit, but y lacks {absent}. "
            "Use partial_fit, or set warm_start=False."
        )
    record = info.record.restarted(data.n_classes).with_rows(real, class_rows)
    info = replace(info, class_count=counts, record=record, n_samples=len(data))
    return with_rare_class(info, real.class_counts())


def _read_validation(
    arguments: FitArguments, data: LabelledData, info: DataInfo, options: ReadingOptions
) -> LabelledData | None:
    """Return the user's validation rows if they are of use. Warn of both tables' columns."""
    if arguments.X is None:
        warn_of(data.table.notes)
        return None
    try:
        table = Table(info.header.check(arguments.X, options.owner), data.table.schema)
    except ValueError as error:
        raise ValueError(f"X_val cannot be read as X was. {UNTRANSFORMED}\n{error}") from None
    validation = LabelledData.of(table, arguments.y, arguments.sample_weight, info.classes, "_val")
    validation = replace(validation, typical=arguments.typical)
    check_no_overlap(data, validation)
    check_distance(data.unbiased, validation.unbiased)
    warn_of([*data.table.notes, *((name, f"(X_val) {note}") for name, note in table.notes)])
    if not has_classes(validation, info.classes, options.classes_are):
        return None
    warn_of_other_shares(data, validation, info.classes, options.classes_are)
    return validation


def _encoder_for(
    data: LabelledData, options: ReadingOptions, previous: FittedModel | None, *, stream: bool
) -> Encoder:
    """Return the earlier encoder or a new one, having checked the numbers against it."""
    if previous:
        encoder = previous.ensemble.encoder
    elif options.preprocess:
        return full_encoder(data, stream=stream)
    else:
        encoder = raw_encoder(data.table)
    encoder.check(data)
    return encoder
