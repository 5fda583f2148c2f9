"""The four steps of a fit: `prepare`, `train`, `calibrate` and `summarize`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._decision import fit_correction
from sk_wbn._encoding import Encoder, full_encoder, raw_encoder, screen
from sk_wbn._history._names import find_added
from sk_wbn._inspection import Background, DriftProfile
from sk_wbn._model._cautions import (
    UNTRANSFORMED,
    check_distance,
    check_no_overlap,
    has_classes,
    warn_of_chance,
    warn_of_other_shares,
    warn_of_singleton_classes,
    warn_of_small_counts,
)
from sk_wbn._model._past import share_out_history, with_expiry
from sk_wbn._model._reading import (
    ReadingOptions,
    examine,
    read_first,
    read_further,
    read_table,
    with_groups,
)
from sk_wbn._model._state import FittedModel, positive_class, with_doubt_settled, with_rare_class
from sk_wbn._network import (
    Observer,
    PreparedFit,
    Settings,
    TrainedEnsemble,
    check_memory,
    needing_validation,
    train_on_chunk,
    train_on_table,
    with_new_levels,
)
from sk_wbn._rows import DataInfo, FitArguments, Folds, LabelledData, make_folds, split_off_children
from sk_wbn._table import Notes, warn_of
from sk_wbn._utils._arrays import Floats
from sk_wbn._weighting import by_class, weights_from_counts

# Makes what watches a run, given a function that wraps the networks so far as a whole model.
Observe = Callable[[Callable[[TrainedEnsemble], FittedModel]], Observer]


def prepare(
    arguments: FitArguments,
    val_arguments: FitArguments,
    options: ReadingOptions,
    settings: Settings,
    previous: FittedModel | None = None,
) -> PreparedFit:
    """Do all that comes before training, afresh or for a warm start from a ``previous`` model."""
    previous, info, everything = _read(arguments, options, previous)
    warn_of_small_counts(everything, settings.class_weight, settings.beta, options.classes_are)
    is_as_given = arguments.class_rows is None and options.classes_are == "classes"
    data, children = split_off_children(everything) if is_as_given else (everything, None)
    info = _counted_afresh(info, everything, data, arguments.class_rows)
    if previous and not previous.info.record.doubt:  # A target must stay with its class.
        record = replace(info.record, rare=positive_class(previous.info, None), doubt="")
        info = replace(info, record=record)
    data = with_groups(data, arguments.groups, settings.n_estimators, info.record)
    if arguments.class_rows is not None:
        data = replace(data, stands_for=arguments.class_rows / data.class_rows())
    notes = data.table.notes
    if not previous:
        data, notes = examine(data, info, options, has_groups=arguments.groups is not None)
    validation = _read_validation(val_arguments, data, info, options, notes)
    if arguments.soften:
        data = arguments.soften(data)
        info = replace(info, class_count=data.class_counts())
        if validation and val_arguments.soften:
            validation = val_arguments.soften(validation)

    validates = settings.early_stopping or needing_validation(settings.callbacks)
    n_held_out = (validation or data).table.n_rows * bool(validates or validation)
    check_memory(settings.architecture(1, data.n_classes), 1, n_held_out)  # Before any folds.
    hold_out = bool(validates) and validation is None
    folds = make_folds(data, settings.n_estimators, info.record, hold_out=hold_out)
    warn_of_singleton_classes(data, folds, info.classes, options.classes_are)

    encoder = _encoder_for(data, options, previous, stream=False)
    follows_named_time = folds.age is not None and data.table.schema.named_time is not None
    added = find_added(info.header.names or []) if follows_named_time else []
    encoder, cross_fit = (with_expiry(encoder, data, added) if added else encoder).learn(
        data, folds
    )
    if validation is not None:
        encoder.check(validation)
        info = with_doubt_settled(info, validation)
    is_screened = options.preprocess and not previous
    inputs_used = screen(encoder, data, folds, cross_fit) if is_screened else None
    if is_screened and added and inputs_used is None:
        inputs_used = share_out_history(encoder, data, cross_fit, added, folds.n_members)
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
    previous, info, data = _read(arguments, options, previous, classes, stream=True)
    notes = data.table.notes + data.table.note_emptiness()
    if not previous:  # A stream holds nothing out, so it needs no groups.
        data, notes = examine(data, info, options, has_groups=True)
    warn_of(notes)
    record = info.record.with_rows(data)
    counts = info.class_count
    if class_counts is not None:
        counts = by_class(class_counts, info.classes, "class_counts").copy()
        record = replace(record, counts_given=True, class_rows=None)
    elif not record.counts_given:
        counts = counts + data.class_counts()
    observed = counts if previous is None or previous.shares is None else previous.shares
    info = with_rare_class(replace(info, class_count=counts, record=record), observed)

    encoder, cross_fit = _encoder_for(data, options, previous, stream=True).learn(data, None)
    folds = Folds.shared(len(data), settings.n_estimators)
    ensemble = previous.ensemble if previous else None
    return PreparedFit(info, data, folds, encoder, cross_fit, ensemble), previous


def _read(
    arguments: FitArguments,
    options: ReadingOptions,
    previous: FittedModel | None,
    stream_classes: NDArray[Any] | None = None,
    *,
    stream: bool = False,
) -> tuple[FittedModel | None, DataInfo, LabelledData]:
    """Read a model's first rows or further ones. Return it with inputs for their new levels."""
    if previous is None:
        return None, *read_first(arguments, options, stream_classes)
    data = read_further(arguments, options, previous.info, previous.schema, stream=stream)
    ensemble, positions = with_new_levels(previous.ensemble, data)
    background = previous.background and previous.background.widened(positions, ensemble)
    return replace(previous, ensemble=ensemble, background=background), previous.info, data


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
    arguments: FitArguments,
    data: LabelledData,
    info: DataInfo,
    options: ReadingOptions,
    notes: Notes,
) -> LabelledData | None:
    """Return the user's validation rows if they are of use. Warn of theirs and of these notes."""
    if arguments.X is None:
        warn_of(notes)
        return None
    try:
        _, table, own = read_table(arguments.X, info.header, data.table.schema, options.owner)
    except ValueError as error:
        raise ValueError(f"X_val cannot be read as X was. {UNTRANSFORMED}\n{error}") from None
    validation = LabelledData.of(table, arguments.y, arguments.sample_weight, info.classes, "_val")
    validation = replace(validation, typical=arguments.typical)
    check_no_overlap(data, validation)
    own += table.note_emptiness() + check_distance(data.unbiased, validation.unbiased)
    warn_of([*notes, *((name, f"(X_val) {note}") for name, note in own)])
    if not has_classes(validation, info.classes, options.classes_are):
        return None
    warn_of_other_shares(data, validation, info.classes, options.classes_are)
    return validation


def _encoder_for(
    data: LabelledData, options: ReadingOptions, previous: FittedModel | None, *, stream: bool
) -> Encoder:
    """Return the earlier encoder or a new one, having checked the numbers against it."""
    if previous is None and options.preprocess:
        return full_encoder(data, stream=stream)
    encoder = previous.ensemble.encoder if previous else raw_encoder(data.table)
    encoder.check(data)
    return encoder


def train(prepared: PreparedFit, settings: Settings, observe: Observe | None = None) -> FittedModel:
    """Compute the class weights, and train the networks with them."""
    class_weight, beta = _class_weights(prepared.info, settings)
    data = prepared.data
    shares = data.class_counts() / data.class_counts().sum() if prepared.children else None
    known = prepared.info, data.table.schema, class_weight, beta
    as_model = partial(FittedModel, *known, shares=shares)
    observers = [observe(as_model)] if observe else []
    return as_model(train_on_table(prepared, settings, class_weight, observers))


def calibrate(fitted: FittedModel, prepared: PreparedFit, settings: Settings) -> FittedModel:
    """Correct the intercept, so that each class gets its weighted share on the held-out rows."""
    ensemble = fitted.ensemble
    if ensemble.held_out is None or not settings.correct_intercept:
        return fitted
    sizes = fitted.class_weight * fitted.info.class_count
    logits = ensemble.held_out.logits
    seed = fitted.info.record.seed
    return fitted.with_correction(
        fit_correction(logits, prepared.held_out, ensemble.shift, sizes, seed)
    )


def summarize(fitted: FittedModel, prepared: PreparedFit, settings: Settings) -> FittedModel:
    """Keep what ``explain`` and ``drift`` need of the training rows."""
    ensemble = fitted.ensemble
    data = prepared.data
    if ensemble.held_out is not None:
        warn_of_chance(prepared.held_out, ensemble.held_out.logits)
    n_draws = ensemble.net.n_epochs * settings.rows_per_epoch(data)
    background = Background.of(ensemble, data, prepared.cross_fit, n_draws)
    profile = DriftProfile.of(ensemble, background, data, prepared.cross_fit)
    return replace(fitted, background=background, profile=profile)


def update(previous: FittedModel | None, prepared: PreparedFit, settings: Settings) -> FittedModel:
    """Train on a stream's chunk, and take it into the summaries. Nothing is held out."""
    info = prepared.info
    chunk = prepared.data
    class_weight, beta = _class_weights(info, settings)
    ensemble = train_on_chunk(prepared, settings, class_weight)
    fitted = FittedModel(info, chunk.table.schema, class_weight, beta, ensemble)
    earlier = previous or fitted
    background = Background.after_chunk(
        earlier.background, ensemble, chunk, prepared.cross_fit, info.record.n_rows
    )
    profile = DriftProfile.after_chunk(
        earlier.profile, ensemble, background, chunk, prepared.cross_fit
    )
    kept = {name: getattr(earlier, name) for name in ("shares", "betas", "scores", "cuts_at_beta")}
    return replace(fitted, background=background, profile=profile, **kept)


def _class_weights(info: DataInfo, settings: Settings) -> tuple[Floats, float | None]:
    return weights_from_counts(info.classes, info.class_count, settings.class_weight, settings.beta)
