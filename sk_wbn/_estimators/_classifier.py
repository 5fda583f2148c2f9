"""The methods of `WBNMLPClassifier` and `WBNMLPClassifierCV`."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.callback import CallbackSupportMixin, with_callbacks

from sk_wbn._decision import (
    DecisionRule,
    OperatingCurve,
    ThresholdSweep,
    Unavailable,
    check_operating_point,
    needs_rows,
)
from sk_wbn._estimators._base import BaseWBNMLP
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._estimators._sklearn_callbacks import fit_task
from sk_wbn._inspection import Drift, Explanation
from sk_wbn._model import (
    PREDICT_ONLY,
    DecisionPolicy,
    FittedModel,
    Observe,
    calibrate,
    check_point,
    is_flagged_share,
    positive_class,
    prepare,
    prepare_chunk,
    recalibrate,
    summarize,
    train,
    update,
)
from sk_wbn._network import PreparedFit, Settings
from sk_wbn._rows import (
    FitArguments,
    Outputs,
    check_labels,
    check_several,
    load_arguments,
    portable_labels,
)
from sk_wbn._table import Table, warn_of
from sk_wbn._utils._arrays import Floats, decision_scores, draw_seed, log_probabilities, softmax
from sk_wbn._utils._display import warn
from sk_wbn._utils._resources import one_thread
from sk_wbn._weighting import by_class


class BaseWBNMLPClassifier(CallbackSupportMixin, ClassifierMixin, BaseWBNMLP):
    """Everything but the parameters, and the search over beta."""

    _mirrored = (
        *BaseWBNMLP._mirrored, "classes_", "class_count_", "class_weight_", "beta_", "betas_",
        "scores_",
    )  # fmt: skip

    max_epochs: int
    warm_start: bool
    prior: Any
    operating_point: Any
    pos_label: Any
    classes_: NDArray[Any]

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
        self._check_parameters()
        settings = self._settings()
        previous = self._to_continue() if self.warm_start else None
        arguments, val_arguments = load_arguments(
            FitArguments(X, y, sample_weight, groups),
            FitArguments(X_val, y_val, sample_weight_val),
            self.max_rows,
            lambda: previous.info.record.seed if previous else draw_seed(self.random_state),
        )
        with fit_task(self, arguments) as observe, one_thread():
            prepared = prepare(arguments, val_arguments, self._options(), settings, previous)
            check_point(self.operating_point, prepared.info, self.pos_label)
            prepared = self._with_decisions(prepared)
            X_held_out = arguments.X if prepared.validation is None else val_arguments.X
            fitted = self._train(prepared, settings, observe, X_held_out)
            fitted = calibrate(fitted, prepared, settings)
            fitted = summarize(fitted, prepared, settings)
            fitted = self._with_operating_point(fitted)
            self._policy(fitted).warn_of_ties(prepared.data)
            self._set_fitted(fitted)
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
        settings = self._settings()
        previous = self._to_continue()
        if needs_rows(self.operating_point):
            raise ValueError(
                f"operating_point={self.operating_point!r} needs held-out rows, and partial_fit "
                "leaves none. Set it to None, a threshold or costs while you train. Afterwards, "
                "set it again and call recalibrate."
            )
        labels = _stream_classes(classes, previous)
        arguments = FitArguments(X, y, sample_weight).as_vectors()
        with one_thread():
            prepared, previous = prepare_chunk(
                arguments, self._options(), settings, previous, labels, class_counts
            )
            return self._set_fitted(update(previous, self._with_decisions(prepared), settings))

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict by ``operating_point``: by default, the most probable class under ``prior``.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``. Here and in the next three methods, they may
            also be a list of dicts, or an iterator of frames.

        Returns
        -------
        ndarray of shape (n_samples,)
            A label from ``classes_`` for each row.
        """
        rule = self._rule()
        return self._answer(X, partial(_labels, self.classes_, rule))

    def predict_proba(self, X: Any) -> Floats:
        """Estimate (n_samples, n_classes): the probabilities of ``classes_`` under ``prior``."""
        return self._answer(X, softmax)

    def predict_log_proba(self, X: Any) -> Floats:
        """Compute the logarithm of `predict_proba`, which stays finite for confident rows."""
        return self._answer(X, log_probabilities)

    def decision_function(self, X: Any) -> Floats:
        """Return the log-odds of ``classes_[1]`` or, with more classes, `predict_log_proba`."""
        return self._answer(X, decision_scores)

    def with_predictions(self, X: Any) -> Any:
        """Return ``X`` with the further columns ``prediction`` and ``probability_<label>``.

        ``X`` is a frame, a lazy frame or a list of dicts, with the columns seen in ``fit`` in any
        order, and any others. The result is of the same kind. Only this method scores a lazy frame,
        whose rows may come in another order each time that it runs.
        """
        rule = self._rule()
        return self._with_outputs(X, partial(_outputs, self.classes_, rule))

    def operating_curve(self) -> OperatingCurve:
        """Show what each threshold gives on the held-out rows. It needs two classes."""
        policy = self._binary_policy("operating_curve()")
        positive = policy.positive
        sweep = ThresholdSweep(policy.fitted.held_out("operating_curve()"), positive)
        log_odds = policy.offset[positive] - policy.offset[1 - positive]
        return OperatingCurve(sweep, log_odds, self.threshold_, self.pos_label_)

    def explain(self, X: Any) -> Explanation:
        """Share each row's score out among its columns, with approximate Shapley values."""
        values, base, cells = self._contributions(X)
        if len(base) == 2:
            values = values[:, :, 0]
            bases = np.full(len(values), base[1] - base[0])
        else:
            bases = np.tile(base, (len(values), 1))
        positive = self._policy().positive
        return Explanation(values, bases, classes=self.classes_.tolist(), rare=positive, **cells)

    @one_thread()
    def drift(self, X: Any) -> Drift:
        """Compare recent rows with the training rows. It needs no labels."""
        policy = self._policy()
        fitted = policy.fitted
        if fitted.profile is None or fitted.background is None:  # Old formats, or tiny chunks.
            raise Unavailable(
                "This model has kept no summary of its training rows, which drift needs. It was "
                "stored by an older release, or has only seen chunks of under 50 rows. Refit it."
            )
        table = self._read_recent(X, watch=False)
        ensemble = fitted.ensemble
        then = policy.rates(ensemble.slope * fitted.profile.logits.astype(np.float64))
        now = policy.rates(ensemble.mean_logits(table))
        label = self.classes_.tolist()[policy.positive]
        profile = fitted.profile.towards(policy.positive)
        names = fitted.info.header.names
        return Drift(profile, ensemble, fitted.background, table, names, label, [then, now])

    def recalibrate(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Set the probabilities and the operating point from recent rows, without training.

        The logits get a new slope and intercepts, so the ranking of two classes stays as it is.
        ``prior="observed"`` then means the class shares of these rows, and targets and
        `operating_curve` rest on them. A class with fewer than 30 rows leans on the old
        calibration, with a warning. If a sampler had left the rare class in doubt, these rows
        settle it. A failure leaves the model as it was.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            Rows that the model has not been trained on.
        y : array-like of shape (n_samples,) or str, default=None
            Their labels, or that column's name. Without them, only a ``"flagged"`` target moves.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Their weights, or that column's name.

        Returns
        -------
        self
            The recalibrated estimator.
        """
        policy = self._policy()
        check_operating_point(self.operating_point, self.classes_)
        if y is None and not is_flagged_share(self.operating_point):
            raise ValueError(
                "Without y, recalibrate can only move an operating_point such as "
                f"{{'flagged': 0.05}}, but it is {self.operating_point!r}. Pass the labels."
            )
        arguments = FitArguments(X, y, sample_weight).as_vectors()
        table = self._read_recent(arguments.X, watch=True)
        with one_thread():
            fitted = recalibrate(policy, table, arguments.y, arguments.sample_weight)
            return self._set_fitted(self._with_operating_point(fitted))

    def to_onnx(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Export one ONNX graph, from raw columns to the outputs ``label`` and ``probabilities``.

        It holds ``prior`` and ``operating_point`` as they are now. A frame's column is an input
        of shape (rows, 1) with its name: double with NaN for missing, or string with ``""``.
        Dates and durations are in seconds, and an ignored column may be left out. An array is
        the one input ``X``. A `ColumnWarning` names each column that the graph cannot read as
        `predict` does.

        Parameters
        ----------
        path : str or path-like, default=None
            Where to write the model, if anywhere.

        Returns
        -------
        onnx.ModelProto
            The model.
        """
        return self._export(rule=self._rule()).to_model(path)

    @property
    def pos_label_(self) -> Any:
        """The one of two classes that targets, thresholds, reasons and `drift` refer to."""
        positive = self._binary_policy("pos_label_").positive
        return self.classes_.tolist()[positive]

    @property
    def threshold_(self) -> float:
        """The cut on the probability of `pos_label_` that `predict` applies."""
        self._binary_policy("threshold_")
        threshold = self._rule().threshold
        return 0.5 if threshold is None else threshold

    @property
    def effective_class_size_(self) -> Floats:
        """Each class's total weight: its count times its class weight."""
        fitted = self._model()
        return fitted.info.class_count * fitted.class_weight

    @property
    def oob_decision_function_(self) -> Floats:
        """Each training row's probabilities under ``prior``, from members that held it out."""
        fitted = self._model()
        held_out = fitted.ensemble.held_out
        if fitted.predict_only:
            raise Unavailable(f"This model has no oob_decision_function_, as {PREDICT_ONLY}.")
        if held_out is None or not held_out.is_training:
            raise Unavailable(
                "oob_decision_function_ exists only after a fit with early_stopping=True "
                "and without X_val."
            )
        return softmax(fitted.ensemble.slope * held_out.logits + self._offset()[:, None])

    def _train(
        self, prepared: PreparedFit, settings: Settings, observe: Observe | None, X_held_out: Any
    ) -> FittedModel:
        """Train once. A search trains several times, and shows its scorer ``X_held_out``."""
        return train(prepared, settings, observe)

    def _most_epochs(self) -> int:
        """Count the epochs that one call to ``fit`` may run."""
        return int(self.max_epochs)

    def _to_continue(self) -> FittedModel | None:
        if not self.__sklearn_is_fitted__():
            return None
        if self._fitted.predict_only:
            raise ValueError(f"This model cannot go on training, as {PREDICT_ONLY}.")
        return self._fitted

    def _with_decisions(self, prepared: PreparedFit) -> PreparedFit:
        """Name the positive class, and refuse before training what would only fail after it."""
        classes = prepared.info.classes
        if not isinstance(self.prior, str):
            by_class(self.prior, classes, "prior")
        positive = positive_class(prepared.info, self.pos_label)
        check_operating_point(self.operating_point, classes)
        if needs_rows(self.operating_point) and not prepared.validates:
            raise ValueError(
                f"operating_point={self.operating_point!r} needs held-out rows, and this fit "
                "has none. Set early_stopping=True, pass X_val, or give a threshold or costs."
            )
        return replace(prepared, positive=positive) if len(classes) == 2 else prepared

    def _policy(self, fitted: FittedModel | None = None) -> DecisionPolicy:
        fitted = fitted or self._model()
        check_parameters(type(self).__name__, {"prior": self.prior})
        return DecisionPolicy(fitted, self.prior, self.operating_point, self.pos_label)

    def _binary_policy(self, purpose: str) -> DecisionPolicy:
        policy = self._policy()
        if len(self.classes_) != 2:
            raise Unavailable(f"{purpose} needs two classes, but there are {len(self.classes_)}.")
        return policy

    def _offset(self) -> Floats:
        return self._policy().offset

    def _shift_to_observed(self) -> Floats:
        """For `evaluate`. Shares that the user has given are taken for the real ones."""
        prior = "observed" if isinstance(self.prior, str) else self.prior
        return self._model().offset(prior) - self._offset()

    def _rule(self) -> DecisionRule:
        """Resolve ``operating_point``, and warn if it is shaky."""
        policy = self._policy()
        rule = policy.rule()
        policy.warn_if_shaky()
        is_observed = isinstance(self.prior, str) and self.prior == "observed"
        class_weight, _ = self._weighting()
        if self.operating_point is None and is_observed and isinstance(class_weight, Mapping):
            warn(
                "prior='observed' undoes class_weight in predict. If the weights are costs, "
                "keep the prior and give them as operating_point={'cost': ...}.",
            )
        return rule

    def _with_operating_point(self, fitted: FittedModel) -> FittedModel:
        fitted = self._policy(fitted).pinned()
        self._policy(fitted).warn_if_shaky()
        return fitted

    def _to_store(self, predict_only: bool = False) -> FittedModel:
        """Store the operating point in force too, whether or not it has been used yet."""
        if predict_only:  # There will be no rows to find it on.
            self._rule()
        with suppress(ValueError):  # It may be mended after loading.
            return self._policy().pinned()
        return self._model()

    def _read_recent(self, X: Any, *, watch: bool) -> Table:
        _, table, notes = self._read(X, watch=watch)
        warn_of(notes)
        if not table.n_rows:
            raise ValueError("X has no rows. Pass some recent ones.")
        return table


def _stream_classes(classes: Any, previous: FittedModel | None) -> NDArray[Any] | None:
    if classes is None:
        if previous is None:
            raise ValueError("classes must be passed on the first call to partial_fit.")
        return None
    classes = check_several(np.unique(check_labels(classes, "classes")))
    if previous and not np.array_equal(classes, previous.info.classes):
        raise ValueError(
            f"classes={classes.tolist()} differs from the earlier "
            f"{previous.info.classes.tolist()}. Pass the same, or start a new model."
        )
    return classes


def _labels(classes: NDArray[Any], rule: DecisionRule, logits: Floats) -> NDArray[Any]:
    return classes[rule.decide(logits)]


def _outputs(classes: NDArray[Any], rule: DecisionRule, logits: Floats) -> Outputs:
    names = (f"probability_{label}" for label in classes.tolist())
    probabilities = dict(zip(names, softmax(logits).T, strict=True))
    labels = classes.astype("M8[us]") if classes.dtype.kind == "M" else portable_labels(classes)
    return {"prediction": _labels(labels, rule, logits), **probabilities}
