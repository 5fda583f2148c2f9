"""Fitting, shared by `WBNMLPClassifier` and `WBNMLPClassifierCV`."""

from dataclasses import fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sk_wbn._columns import Schema, Table, warn_of
from sk_wbn._data import (
    FitArguments,
    LabelledData,
    check_labels,
    check_rows,
    check_several,
    check_table,
    count_folds,
    count_undrawn,
    declared_columns,
    draw,
    encode_groups,
    encode_labels,
    examine_time,
    find_classes,
    find_copies,
    with_time,
)
from sk_wbn._decision import (
    by_rarity,
    check_operating_point,
    doubt_of_rarer,
    fit_correction,
    needs_rows,
    position_of,
)
from sk_wbn._encoding import Encoder, full_encoder, raw_encoder, screen, with_codes
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._estimators._deployed import DeployedWBNMLP
from sk_wbn._estimators._fitted import PREDICT_ONLY
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._estimators._sklearn_callbacks import CallbackSupportMixin, fit_task, with_callbacks
from sk_wbn._inspection import Background, DriftProfile
from sk_wbn._model import (
    check_unchanged,
    has_classes,
    note_contrary_signs,
    note_distance,
    note_suspects,
    signs_of,
    warn_of_chance,
    warn_of_odd_labels,
    warn_of_other_shares,
    warn_of_singleton_classes,
    warn_of_small_counts,
    with_signs,
)
from sk_wbn._training import (
    Observer,
    PreparedFit,
    Settings,
    TrainingRecord,
    deal_folds,
    train,
    train_on_chunk,
    with_new_levels,
)
from sk_wbn._utils._arrays import draw_seed
from sk_wbn._utils._resources import check_device
from sk_wbn._weighting import Scheme, by_class, check_scheme, weights_from_counts


class BaseWBNMLP(CallbackSupportMixin, DeployedWBNMLP):
    """Everything but the choice of class weights.

    Fitting makes new fitted objects and leaves the old ones as they are, so a failed fit is
    undone by putting the old ones back.
    """

    n_estimators: int
    max_epochs: int
    categorical_features: Any
    text_features: Any
    time_feature: Any
    monotonic_cst: Any
    max_rows: Any
    device: Any
    warm_start: bool
    random_state: Any

    def _scheme(self) -> tuple[Scheme, float | None]:
        """Return the ``class_weight`` and ``beta`` that the parameters ask for."""
        raise NotImplementedError

    def _train(self, task: PreparedFit, X: Any) -> None:
        """Set the class weights and the model. ``X`` is the user's table of held-out rows."""
        raise NotImplementedError

    def _most_epochs(self) -> int:
        """Count the epochs that one call to ``fit`` may run."""
        return int(self.max_epochs)

    @with_callbacks
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        X_val: Any = None,
        y_val: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
    ) -> Self:
        """Compute the class weights from ``y`` and train the networks.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows. From a lazy frame of polars, DuckDB, Dask or Spark, at most
            ``max_rows`` are drawn, and weighted to stand for all.
        y : array-like of shape (n_samples,) or str
            Their labels, or the name of the column of ``X`` that holds them, as a lazy frame
            needs. ``sample_weight`` and ``groups`` may be names too, and there they must be. The
            model then picks its columns by name, in any order and among others.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Multiplies the class weight, and makes the class counts weighted counts. A row of
            weight zero is as good as absent, and so is a class that has only such rows.
        X_val : array-like, sparse matrix or DataFrame, default=None
            Rows on which to stop, calibrate and find thresholds, in place of folds of ``X``.
        y_val : array-like or str, default=None
            The labels of ``X_val``, or their column's name.
        groups : array-like of shape (n_samples,) or str, default=None
            Rows of one group, such as a customer, stay in one internal fold. Without groups,
            copies of a row do.
        sample_weight_val : array-like or str, default=None
            The weights of ``X_val``.

        Returns
        -------
        self
            The fitted estimator.
        """
        given = (
            FitArguments(X, y, sample_weight, groups),
            FitArguments(X_val, y_val, sample_weight_val),
        )
        arguments, val_arguments = self._drawn(*given)
        with fit_task(self, arguments) as observers:
            self._fit(arguments, val_arguments, observers)
        return self

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        class_counts: Any = None,
    ) -> Self:
        """Make one pass over a chunk of a stream, or go on from `fit`.

        Nothing is held out, so there is no early stopping and no new intercept correction, and
        callbacks that need validation rows are skipped. The first chunk fixes the scaling and the
        bins, and categories go on taking in new levels.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The chunk. It may be one row, and may lack classes.
        y : array-like of shape (n_samples,) or str
            Its labels, or their column's name.
        classes : array-like, default=None
            Every label of the stream. Required on the first call.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            As in `fit`.
        class_counts : dict or array-like of shape (n_classes,), default=None
            The stream's class counts, by label or in sorted label order. Once given, they fix
            the class weights. By default the counts accumulate.

        Returns
        -------
        self
            The updated estimator.
        """
        self._check_parameters()
        self._check_trainable()
        if needs_rows(self.operating_point):
            raise ValueError(
                f"operating_point={self.operating_point!r} needs held-out rows, and partial_fit "
                "leaves none. Set it to None, a threshold or costs while you train. Afterwards, "
                "set it again and call recalibrate."
            )
        with self._all_or_nothing():
            fresh = not self.__sklearn_is_fitted__()
            if classes is not None:
                classes = check_several(np.unique(check_labels(classes, "classes")))
                if not fresh and not np.array_equal(classes, self.classes_):
                    raise ValueError(
                        f"classes={classes.tolist()} differs from the earlier "
                        f"{self.classes_.tolist()}. Pass the same, or start a new model."
                    )
            elif fresh:
                raise ValueError("classes must be passed on the first call to partial_fit.")
            arguments = FitArguments(X, y, sample_weight).as_vectors()
            data = self._read(arguments, fresh=fresh, stream_classes=classes)

            if fresh:
                self.class_count_, data = np.zeros(data.n_classes), self._examined(data)
            self._ledger = ledger = self._ledger.with_rows(data)
            if class_counts is not None:
                self.class_count_ = by_class(class_counts, self.classes_, "class_counts").copy()
                self._ledger = replace(ledger, counts_given=True, class_rows=None)
            elif not ledger.counts_given:
                self.class_count_ = self.class_count_ + data.class_counts()

            self._choose_rare_class()
            warn_of(data.table.notes)
            self._set_weights(*self._scheme())
            n_rows, total = ledger.n_rows, ledger.total_weight
            self._model, cross_fit = train_on_chunk(
                self._settings(),
                data,
                self._encoder_for(data, stream=True),
                self.class_weight_,
                weight_per_row=self.class_count_ / self.class_count_.sum() * (total / n_rows),
                n_rows_seen=n_rows,
                seed=ledger.seed,
                previous=getattr(self, "_model", None),
            )
            self._background = Background.after_chunk(
                self._background, self._model, data, cross_fit, n_rows
            )
            self._profile = DriftProfile.after_chunk(
                self._profile, self._model, self._background, data, cross_fit
            )
        return self

    def _drawn(
        self, arguments: FitArguments, val_arguments: FitArguments, *, amounts: bool = False
    ) -> tuple[FitArguments, FitArguments]:
        """Check the parameters and the arguments of ``fit``, and bring the rows into memory."""
        if (val_arguments.X is None) != (val_arguments.y is None):
            raise ValueError("X_val and y_val go together: pass both, or neither.")
        if val_arguments.X is None and val_arguments.sample_weight is not None:
            raise ValueError(
                "sample_weight_val weights X_val. Pass that too, or use sample_weight."
            )
        self._check_parameters()
        if self.warm_start:
            self._check_trainable()
        load = partial(draw, max_rows=self.max_rows, seed=self._draw_seed, amounts=amounts)
        return load(arguments), load(val_arguments, suffix="_val").without(arguments.groups)

    def _fit(
        self, arguments: FitArguments, val_arguments: FitArguments, observers: list[Observer]
    ) -> PreparedFit:
        """Train, and summarize the training rows for `explain` and `drift`."""
        with self._all_or_nothing():
            task = self._task(arguments, val_arguments, observers)
            if needs_rows(self.operating_point) and not task.validates:
                raise ValueError(
                    f"operating_point={self.operating_point!r} needs held-out rows, and this fit "
                    "has none. Set early_stopping=True, pass X_val, or give a threshold or costs."
                )
            self._train(task, arguments.X if task.validation is None else val_arguments.X)
            data, cross_fit = task.data, task.cross_fit
            if self._model.held_out is not None:
                warn_of_chance(task.validation or data, self._model.held_out.logits)
            n_draws = self.n_iter_ * self._settings().rows_per_epoch(data)
            self._background = Background.of(self._model, data, cross_fit, n_draws)
            self._profile = DriftProfile.of(self._model, self._background, data, cross_fit)
            if self.operating_point is not None:
                self._rule()
        return task

    def _task(
        self, arguments: FitArguments, val_arguments: FitArguments, observers: list[Observer]
    ) -> PreparedFit:
        """Read the columns, count the classes, deal the folds and fit the encoder."""
        fresh = not (self.warm_start and self.__sklearn_is_fitted__())
        data = self._read(arguments, fresh=fresh)
        self.class_count_, self.n_samples_fit_ = data.class_counts(), len(data)
        if absent := self.classes_[self.class_count_ == 0].tolist():
            raise ValueError(
                f"warm_start needs every class of the first fit, but y lacks {absent}. "
                "Use partial_fit, or set warm_start=False."
            )
        class_rows = arguments.source.class_rows if arguments.source else None
        self._ledger = ledger = self._ledger.restarted(data.n_classes).with_rows(data, class_rows)
        self._choose_rare_class()
        warn_of_small_counts(data, *self._scheme())

        data = replace(data, group=self._groups(data, arguments.groups))
        if class_rows is not None:
            data = replace(data, stands_for=class_rows / data.class_rows())
        if fresh:
            data = self._examined(data)
        validation = self._read_validation(val_arguments, data)
        if arguments.soften:
            data = arguments.soften(data)
            self.class_count_ = data.class_counts()
            if validation and val_arguments.soften:
                validation = val_arguments.soften(validation)
        folds = deal_folds(self._settings(), data, validation, ledger.seed, ledger.folds_version)
        warn_of_singleton_classes(data, folds, self.classes_)
        # Other rows of the same group or period would show a row its label.
        if arguments.source and arguments.groups is None and not folds.grouped:
            data = replace(data, undrawn=count_undrawn(arguments.source, data, self.classes_))
        encoder, cross_fit = self._encoder_for(data, stream=False).learn(data, folds)
        if validation is not None:
            encoder.check(validation)
            self._settle_rare_class(validation)
        task = PreparedFit(data, validation, folds, encoder, cross_fit, ledger.seed, observers)
        task.share_of_earlier = ledger.n_rows / max(1, ledger.most_rows)
        if fresh and self.preprocess:
            task.inputs_used = screen(encoder, data, folds, cross_fit)
        return task

    def _choose_rare_class(self) -> None:
        counts = self._class_rows, self.class_count_
        rare = int(by_rarity(*counts)[0])
        self._ledger = replace(self._ledger, rare=rare, doubt=doubt_of_rarer(*counts))

    def _draw_seed(self) -> int:
        warm = self.warm_start and self.__sklearn_is_fitted__()
        return self._ledger.seed if warm else draw_seed(self.random_state)

    def _trained(
        self, task: PreparedFit, previous: TrainedEnsemble | None, title: str = ""
    ) -> TrainedEnsemble:
        """Train with the class weights that are set, and calibrate on the held-out rows."""
        settings = self._settings()
        model = train(settings, task, self.class_weight_, previous, title)
        if model.held_out is None or not settings.correct_intercept:
            return model
        rows, sizes = task.validation or task.data, self.class_weight_ * self.class_count_
        correction = fit_correction(model.held_out.logits, rows, model.shift, sizes, task.seed)
        return replace(model, correction=correction)

    def _check_parameters(self) -> None:
        check_parameters(type(self).__name__, self.get_params(deep=False))
        check_scheme(*self._scheme())
        check_device(self.device)

    def _read(
        self, arguments: FitArguments, *, fresh: bool, stream_classes: Any = None
    ) -> LabelledData:
        """Check the data. If ``fresh``, learn the classes and the schema."""
        X = check_table(self, arguments.X, reset=fresh)
        index, labels, weight = check_rows(X.shape[0], arguments.y, arguments.sample_weight)
        if fresh:
            self._by_name = arguments.by_name
            typical = index if arguments.typical is None else arguments.typical
            self.__dict__.pop("_model", None)
            stream = stream_classes is not None
            self.classes_ = stream_classes if stream else check_several(find_classes(labels))
            self._ledger = TrainingRecord(draw_seed(self.random_state)).restarted(
                len(self.classes_)
            )
            table = self._first_table(X, index, typical, stream)
            if self.time_feature is not None:
                named = [] if self.time_feature == "auto" else [self.time_feature]
                position = min(declared_columns("time_feature", named, X), default=None)
                table = with_time(table, index, position)
            table = with_signs(table, typical, signs_of(self.monotonic_cst, X), len(self.classes_))
        else:
            check_unchanged(signs_of(self.monotonic_cst, X), self._schema)
            table = Table.extend(X, index, self._schema)
        self._schema = table.schema
        if not isinstance(self.prior, str):
            by_class(self.prior, self.classes_, "prior")
        check_operating_point(self.operating_point, len(self.classes_))
        if self.pos_label is not None:
            position_of(self.pos_label, self.classes_)
        codes = encode_labels(labels, self.classes_).astype(np.int16)
        data = LabelledData(
            table, index, codes, weight, len(self.classes_), typical=arguments.typical
        )
        if not fresh:
            self._model, self._background = with_new_levels(self._model, self._background, data)
        return data

    def _examined(self, data: LabelledData) -> LabelledData:
        """Look at the first rows with their labels: find codes, and note what looks wrong."""
        warn_of_odd_labels(self.classes_)
        note_contrary_signs(data, self.classes_)
        examine_time(data, guessed=self.preprocess and self.time_feature == "auto")
        if self.preprocess:
            note_suspects(data)
            data = with_codes(data)
        self._schema = data.table.schema
        return data

    def _check_trainable(self) -> None:
        if self.__sklearn_is_fitted__() and self._model.predict_only:
            raise ValueError(f"This model cannot go on training, as {PREDICT_ONLY}.")

    def _first_table(
        self, X: Any, index: NDArray[np.intp], typical: NDArray[np.intp], stream: bool
    ) -> Table:
        declared = {
            name: declared_columns(name, getattr(self, name), X)
            for name in ("categorical_features", "text_features")
        }
        if self.preprocess:
            categories, texts = declared.values()
            return Table.infer(X, index, categories, texts, stream=stream, typical=typical)
        for name in filter(declared.get, declared):
            raise ValueError(
                f"{name} needs preprocess=True. Set that, or encode those columns yourself and "
                f"leave {name} as None."
            )
        return Table(X, Schema(X.shape[1], {}))

    def _read_validation(
        self, val_arguments: FitArguments, data: LabelledData
    ) -> LabelledData | None:
        """Return the user's validation rows if they are of use. Warn of both tables' columns."""
        if val_arguments.X is None:
            warn_of(data.table.notes)
            return None
        X = check_table(self, val_arguments.X, reset=False)
        index, labels, weight = check_rows(
            X.shape[0], val_arguments.y, val_arguments.sample_weight, "_val"
        )
        codes = encode_labels(labels, self.classes_, "y_val").astype(np.int16)
        table = Table(X, self._schema)
        validation = LabelledData(
            table, index, codes, weight, len(self.classes_), typical=val_arguments.typical
        )
        note_distance(data.unbiased, validation.unbiased)
        notes = [(name, f"(X_val) {note}") for name, note in validation.table.notes]
        warn_of(data.table.notes + notes)
        if not has_classes(validation, self.classes_):
            return None
        warn_of_other_shares(data, validation, self.classes_)
        return validation

    def _groups(self, data: LabelledData, groups: Any) -> NDArray[np.intp] | None:
        if groups is not None:
            return encode_groups(groups, data.table.n_rows)[data.index]
        # A stored model whose folds parted copies needs those same folds to warm start.
        together = self._ledger.folds_version >= 3
        return find_copies(data, count_folds(self.n_estimators)) if together else None

    def _encoder_for(self, data: LabelledData, *, stream: bool) -> Encoder:
        """Return the fitted encoder or a new one, having checked the numbers against it."""
        if self.__sklearn_is_fitted__():
            encoder = self._model.encoder
        elif self.preprocess:
            return full_encoder(data, stream=stream)
        else:
            encoder = raw_encoder(data.table)
        encoder.check(data)
        return encoder

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def _set_weights(self, scheme: Scheme, beta: float | None) -> None:
        self.class_weight_, self.beta_ = weights_from_counts(
            self.classes_, self.class_count_, scheme, beta
        )
