"""Fitting and fitted state, shared by `WBNMLPClassifier` and `WBNMLPClassifierCV`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from skorch import NeuralNetClassifier

from sk_wbn._estimators._inputs import Labelled, check_labelled, check_several, check_table
from sk_wbn._estimators._outputs import LogitClassifier, prior_shift, softmax
from sk_wbn._estimators._parameters import check_parameters, draw_seed
from sk_wbn._labels import check_labels, encode_labels, find_classes
from sk_wbn._persistence._state import pickled_state, restore_pickled, save
from sk_wbn._preprocessing import Rows, TableEncoder
from sk_wbn._training._call import Model, Sample
from sk_wbn._training._inference import mean_logits
from sk_wbn._training._machine import check_device
from sk_wbn._training._procedure import train
from sk_wbn._training._settings import Settings
from sk_wbn._training._stream import train_on_chunk
from sk_wbn._weighting import Floats, Scheme, by_class, check_scheme, weights_from_counts


class BaseWBNMLP(LogitClassifier):
    """Everything but the choice of class weights.

    Fitting replaces fitted objects and never changes them, so a failed fit is undone by
    putting the old ones back.
    """

    prior: Any
    preprocess: bool
    device: Any
    warm_start: bool
    random_state: Any
    class_count_: Floats
    _model: Model

    def _scheme(self) -> tuple[Scheme, float | None]:
        """Return the ``class_weight`` and ``beta`` that the parameters ask for."""
        raise NotImplementedError

    def _train(self, sample: Sample, validation: Sample | None, X: Any) -> None:
        """Set the class weights and the model. ``X`` is the user's table of held-out rows."""
        raise NotImplementedError

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        X_val: Any = None,
        y_val: ArrayLike | None = None,
    ) -> Self:
        """Compute the class weights from ``y`` and train the networks.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Multiplies the class weight, and makes the class counts weighted counts. A row of
            weight zero is as good as absent, and so is a class that has only such rows.
        X_val : array-like, sparse matrix or DataFrame, default=None
            Rows to stop on and to correct the intercepts with, in place of random folds
            of ``X``. Use them for grouped or time-ordered data.
        y_val : array-like, default=None
            The labels of ``X_val``.

        Returns
        -------
        self
            The fitted estimator.
        """
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val go together: pass both, or neither.")
        with self._all_or_nothing():
            fresh = not (self.warm_start and self.__sklearn_is_fitted__())
            sample = self._prepare(X, y, sample_weight, fresh=fresh)
            self.class_count_ = sample.class_counts(len(self.classes_))
            if absent := self.classes_[self.class_count_ == 0].tolist():
                raise ValueError(
                    f"warm_start needs every class of the first fit, but y lacks {absent}. "
                    "Use partial_fit, or set warm_start=False."
                )
            self._seen = (len(sample.y), float(self.class_count_.sum()))
            self._counts_given = False

            validation = None
            if X_val is not None:
                rows = check_labelled(self, X_val, y_val, None, reset=False, suffix="_val")
                codes = encode_labels(rows.labels, self.classes_, "y_val")
                validation = Sample(self._encoded(rows), rows.index, codes, rows.sample_weight)
            self._train(sample, validation, X if validation is None else X_val)
            if validation is not None:
                self._model = replace(self._model, held_out_logits=None)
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
        callbacks that need validation rows are skipped. The first chunk fixes the preprocessing.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The chunk. It may be one row, and may lack classes.
        y : array-like of shape (n_samples,)
            Its labels.
        classes : array-like, default=None
            Every label of the stream. Required on the first call.
        sample_weight : array-like of shape (n_samples,), default=None
            As in `fit`.
        class_counts : dict or array-like of shape (n_classes,), default=None
            The stream's class counts, by label or in sorted label order. Once given, they fix
            the class weights. By default the counts accumulate.

        Returns
        -------
        self
            The updated estimator.
        """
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
            sample = self._prepare(X, y, sample_weight, fresh=fresh, stream_classes=classes)

            counts = sample.class_counts(len(self.classes_))
            if fresh:
                self.class_count_, self._seen = np.zeros(len(counts)), (0, 0.0)
                self._counts_given = False
            self._seen = (self._seen[0] + len(sample.y), self._seen[1] + float(counts.sum()))
            if class_counts is not None:
                self.class_count_ = by_class(class_counts, self.classes_, "class_counts").copy()
                self._counts_given = True
            elif not self._counts_given:
                self.class_count_ = self.class_count_ + counts

            self._set_weights(*self._scheme())
            n_rows, total = self._seen
            mean_class_weight = np.average(self.class_weight_, weights=self.class_count_)
            self._model = train_on_chunk(
                self._settings(),
                sample,
                self.class_weight_,
                mean_weight=float(mean_class_weight) * total / n_rows,
                n_rows_seen=n_rows,
                seed=self._seed,
                previous=getattr(self, "_model", None),
            )
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `sk_wbn.load` reads without running code.

        The write is atomic. Parameters that are not plain data, such as callbacks, are left
        out and named in a warning.

        Parameters
        ----------
        path : str or path-like
            The file to create or replace.
        """
        check_is_fitted(self)
        save(self, path)

    @property
    def net_(self) -> NeuralNetClassifier:
        """The skorch net, with its ``history``."""
        return self._fitted_model().net

    @property
    def n_iter_(self) -> int:
        """The number of epochs run, warm starts and calls to `partial_fit` included."""
        return len(self.net_.history)

    @property
    def effective_class_size_(self) -> Floats:
        """Each class's total weight: its count times its class weight."""
        self._fitted_model()
        return self.class_count_ * self.class_weight_

    @property
    def oob_decision_function_(self) -> Floats:
        """Each training row's probabilities under ``prior``, from members that held it out."""
        logits = self._fitted_model().held_out_logits
        if logits is None:
            raise AttributeError(
                "oob_decision_function_ exists only after a fit with early_stopping=True "
                "and without X_val."
            )
        return softmax(logits + self._offset())

    def _fitted_model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._model

    def _logits(self, X: Any) -> Floats:
        module = self.net_.module_
        table = check_table(self, X, reset=False)
        # In float64 unless asked otherwise, so that a row's result does not depend on its batch.
        dtype = np.float32 if getattr(table, "dtype", None) == np.float32 else np.float64
        return mean_logits(module, Rows(self._encoder, table), dtype) + self._offset()

    def _offset(self) -> Floats:
        """Return the intercept and the prior's shift, of shape (classes, 1)."""
        offset = self._model.intercept
        if not (isinstance(self.prior, str) and self.prior == "weighted"):
            sizes = self.effective_class_size_
            offset = np.add(
                offset, prior_shift(self.prior, self.classes_, self.class_count_, sizes)
            )
        return offset[:, None]

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any, *, fresh: bool, stream_classes: Any = None
    ) -> Sample:
        """Check the parameters and data. If ``fresh``, learn the classes and the encoding."""
        check_parameters(type(self).__name__, self.get_params(deep=False))
        check_scheme(*self._scheme())
        check_device(self.device)
        rows = check_labelled(self, X, y, sample_weight, reset=fresh)
        if fresh:
            self.__dict__.pop("_model", None)
            stream = stream_classes is not None
            self.classes_ = stream_classes if stream else check_several(find_classes(rows.labels))
            table = TableEncoder.fit(
                rows.table, rows.index, preprocess=self.preprocess, stream=stream
            )
            self._encoder = table.encoder
            self._seed = draw_seed(self.random_state)
        else:
            table = self._encoded(rows)
        if not isinstance(self.prior, str):
            by_class(self.prior, self.classes_, "prior")
        return Sample(
            table, rows.index, encode_labels(rows.labels, self.classes_), rows.sample_weight
        )

    def _encoded(self, rows: Labelled) -> Rows:
        table = Rows(self._encoder, rows.table)
        table.check(rows.index)
        return table

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def _set_weights(self, scheme: Scheme, beta: float | None) -> None:
        self.class_weight_, self.beta_ = weights_from_counts(
            self.classes_, self.class_count_, scheme, beta
        )

    def _train_once(self, sample: Sample, validation: Sample | None, start: Model | None) -> None:
        """Train with the current class weights."""
        sizes = self.class_count_ * self.class_weight_
        self._model = train(
            self._settings(), sample, sizes, validation=validation, seed=self._seed, previous=start
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.preprocess)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pickled_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_pickled(self, state)
