"""What a fitted `WBNMLPClassifier` or `WBNMLPClassifierCV` holds, and all that it can do."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from skorch import NeuralNetClassifier

from sk_wbn._columns import ColumnReport, Schema, Table, cells_of, warn_of
from sk_wbn._data import (
    Dask,
    Outputs,
    batches_of,
    check_table,
    engine_of,
    on_workers,
    portable_labels,
    with_outputs,
)
from sk_wbn._decision import (
    DecisionRule,
    HeldOut,
    OperatingCurve,
    ThresholdSweep,
    Unavailable,
    by_rarity,
    check_operating_point,
    is_one_sided,
    needs_rows,
    position_of,
    prior_shift,
    tune,
)
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._estimators._logits import Finish, LogitClassifier
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._estimators._protocols import TableEstimatorMixin
from sk_wbn._inspection import Background, DriftProfile, Explanation, Secant, contributions
from sk_wbn._persistence._storing import save
from sk_wbn._persistence._tree import FITTED_ATTRIBUTES, from_plain, to_plain
from sk_wbn._training import TrainingRecord, epochs_run
from sk_wbn._utils._arrays import Floats, softmax
from sk_wbn._utils._display import optional, warn

PREDICT_ONLY = "it was saved with predict_only=True. Use a full copy of the model, or fit it again"


def _labels(classes: NDArray[Any], rule: DecisionRule, logits: Floats) -> NDArray[Any]:
    return classes[rule.decide(logits)]


def _outputs(classes: NDArray[Any], rule: DecisionRule, logits: Floats) -> Outputs:
    names = (f"probability_{label}" for label in classes.tolist())
    probabilities = dict(zip(names, softmax(logits).T, strict=True))
    return {"prediction": _labels(portable_labels(classes), rule, logits), **probabilities}


class FittedWBNMLP(TableEstimatorMixin, LogitClassifier):
    """Everything that needs no training: predicting, deciding, explaining, storing, exporting."""

    _in_tree = FITTED_ATTRIBUTES

    prior: Any
    operating_point: Any
    pos_label: Any
    class_count_: Floats
    class_weight_: Floats
    _column_names: list[str] | None
    _by_name = False
    """Whether the label was given by name. Then so are the columns picked."""

    _schema: Schema
    _model: TrainedEnsemble
    _ledger: TrainingRecord
    _background: Background | None = None
    _profile: DriftProfile | None = None
    """These two are None in a model that was stored without them."""

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict by ``operating_point``: by default, the most probable class under ``prior``.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            A label from ``classes_`` for each row.
        """
        rule = self._rule()
        return self._answer(X, partial(_labels, self.classes_, rule))

    def with_predictions(self, X: Any) -> Any:
        """Return ``X`` with each row's prediction and probabilities as further columns.

        Use this for a lazy query, whose rows may come in another order each time that it runs.

        Parameters
        ----------
        X : DataFrame, lazy frame or list of dicts
            The rows, with the columns seen in ``fit`` in any order, and any others.

        Returns
        -------
        DataFrame, lazy frame or list of dicts
            The same kind as ``X``, with all its columns, ``prediction``, and
            ``probability_<label>`` for each class. A lazy frame stays lazy.
        """
        rule = self._rule()
        return self._with_outputs(X, partial(_outputs, self.classes_, rule))

    def operating_curve(self) -> OperatingCurve:
        """Show what each threshold gives on the held-out rows. It needs two classes.

        Returns
        -------
        OperatingCurve
            Precision, recall, false-positive rate and flagged share, by threshold.
        """
        self._require_two_classes("operating_curve()")
        positive = self._positive
        cuts = ThresholdSweep(self._held_out("operating_curve()"), positive)
        if not is_one_sided(self.operating_point):  # Or threshold_ warns.
            self._warn_if_in_doubt("operating_curve()")
        offset = self._offset()
        odds = offset[positive] - offset[1 - positive]
        return OperatingCurve(cuts, odds, self.threshold_, self.pos_label_)

    def explain(self, X: Any) -> Explanation:
        """Share each row's score out among its columns, with approximate Shapley values.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.

        Returns
        -------
        Explanation
            The contributions, which print and plot.
        """
        values, base, cells = self._contributions(X)
        if len(base) == 2:
            values, bases = values[:, :, 0], np.full(len(values), base[1] - base[0])
        else:
            bases = np.tile(base, (len(values), 1))
        return Explanation(
            values, bases, classes=self.classes_.tolist(), rare=self._positive, **cells
        )

    def save(self, path: str | os.PathLike[str], *, predict_only: bool = False) -> None:
        """Write the fitted model to one file, which `sk_wbn.load` reads without running code.

        The write is atomic. Parameters that are not plain data, such as callbacks, are left
        out and named in a warning.

        Parameters
        ----------
        path : str or path-like
            The file to create or replace.
        predict_only : bool, default=False
            Leave out the optimizer and all that is kept for each training row. The model then
            predicts, decides and explains as before. It cannot train on, show its
            `operating_curve`, or take another target or metric as its ``operating_point``.
        """
        save(self, path, self._to_tree(predict_only))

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
        return self._export().to_model(path)

    @property
    def pos_label_(self) -> Any:
        """The one of two classes that targets, thresholds, reasons and `drift` refer to."""
        self._require_two_classes("pos_label_")
        return self.classes_.tolist()[self._positive]

    @property
    def threshold_(self) -> float:
        """The cut on the probability of `pos_label_` that `predict` applies."""
        self._require_two_classes("threshold_")
        threshold = self._rule().threshold
        return 0.5 if threshold is None else threshold

    @property
    def feature_importances_(self) -> Floats:
        """Each column's share of the AUC that shuffling a column loses, on training rows."""
        self._fitted_model()
        if self._background is None:
            raise Unavailable(
                "This model was stored without feature_importances_. Fit it again, or average "
                "the values of explain(X) on rows of your own."
            )
        return self._background.importances

    @property
    def columns_(self) -> ColumnReport:
        """How each column was read."""
        self._fitted_model()
        return ColumnReport(self._schema, self._column_names or range(self._schema.n_columns))

    @property
    def net_(self) -> NeuralNetClassifier:
        """The skorch net, with its ``history``."""
        return self._fitted_model().net

    @property
    def n_iter_(self) -> int:
        """The number of epochs run, warm starts and calls to `partial_fit` included."""
        return epochs_run(self._fitted_model())

    @property
    def effective_class_size_(self) -> Floats:
        """Each class's total weight: its count times its class weight."""
        self._fitted_model()
        return self.class_count_ * self.class_weight_

    @property
    def oob_decision_function_(self) -> Floats:
        """Each training row's probabilities under ``prior``, from members that held it out."""
        model = self._fitted_model()
        if model.predict_only:
            raise Unavailable(f"This model has no oob_decision_function_, as {PREDICT_ONLY}.")
        if model.held_out is None or not model.held_out.is_training:
            raise Unavailable(
                "oob_decision_function_ exists only after a fit with early_stopping=True "
                "and without X_val."
            )
        return softmax(model.slope * model.held_out.logits + self._offset()[:, None])

    def _fitted_model(self) -> TrainedEnsemble:
        self._check_fitted()
        return self._model

    def _export(self) -> Any:
        optional("onnx", "to_onnx", extra="onnx")
        from sk_wbn._exporting import Export

        rule = self._rule()
        return Export(
            self._model, self._schema, self.classes_, self._offset(), rule, self._column_names
        )

    def _read_new(self, X: Any, *, watch: bool = False) -> tuple[Any, Table]:
        """Return ``X`` as checked and as read.

        With ``watch``, gross changes since training are among the table's notes.
        """
        self._fitted_model()
        X = check_table(self, X, reset=False, may_be_empty=True)
        table = Table(X, self._schema)
        if watch and self._profile:
            self._profile.magnitudes.note_changes(table)
        return X, table

    def _contributions(
        self, X: Any, secant: Secant | None = None
    ) -> tuple[Floats, Floats, dict[str, Any]]:
        """Return the contributions, a typical row's logits, and what shows the cells."""
        X, table = self._read_new(X)
        warn_of(table.notes)
        values, base, words = contributions(self._model, table, self._background, secant)
        names = self._column_names or [f"x{i}" for i in range(self._schema.n_columns)]
        named = {names[column]: found for column, found in words.items()}
        cells = {"data": cells_of(X), "feature_names": [*names], "words": named}
        return values, base + self._offset(), cells

    def _answer(self, X: Any, finish: Finish, columns: list[Any] | None = None) -> Any:
        """Dask labels the ``columns`` of the answer, by default with the classes."""
        model, offset = self._fitted_model(), self._offset()[:, None]
        if isinstance(engine := engine_of(X), Dask):
            answer = partial(self._snapshot()._answer, finish=finish)
            return on_workers(engine, self._column_names, answer, columns or self.classes_.tolist())
        answers: list[NDArray[Any]] = []
        notes: dict[Any, list[tuple[Any, str]]] = {}
        for batch in batches_of(X, self._column_names, self._schema.cells_per_row):
            table = self._read_new(batch, watch=True)[1]
            for name, _ in table.notes:  # Those of the first batch that has any for the column.
                notes.setdefault(name, [note for note in table.notes if note[0] == name])
            answers.append(finish(model.mean_logits(table) + offset))
        warn_of(chain.from_iterable(notes.values()))
        return np.concatenate(answers) if answers else finish(offset[:, :0])

    def _with_outputs(self, X: Any, outputs: Callable[[Floats], Outputs]) -> Any:
        """Add to ``X`` the ``outputs`` of its logits (classes, rows)."""
        scorer = self._snapshot() if engine_of(X) or isinstance(X, Iterator) else self

        def score(rows: Any) -> Outputs:
            return outputs(scorer._answer(rows, np.transpose).T)

        return with_outputs(X, self._column_names, score, outputs(self._offset()[:, None][:, :0]))

    def _snapshot(self) -> Self:
        """Return a lean copy, so that a lazy answer does not change with the estimator."""
        lean = copy.copy(self)
        lean.__dict__.update(_model=lean._model.for_prediction(), callbacks=None)
        return lean

    def _offset(self, prior: Any = None) -> Floats:
        """Return the intercept plus the shift to ``prior``, which is by default the estimator's."""
        prior = self.prior if prior is None else prior
        check_parameters(type(self).__name__, {"prior": prior})
        if isinstance(prior, str) and prior == "observed" and self._model.shares is not None:
            prior = self._model.shares
        shift = prior_shift(prior, self.classes_, self.class_count_, self.class_weight_)
        return self._model.intercept + shift

    @property
    def _class_rows(self) -> NDArray[Any]:
        """The rows of each class in the whole table or stream, or else their weights."""
        rows = self._ledger.class_rows
        return self.class_count_ if rows is None else rows

    @property
    def _rarest(self) -> int:
        """The position of the class that ``pos_label=None`` stands for."""
        rare = self._ledger.rare
        return int(by_rarity(self._class_rows)[0]) if rare is None else rare

    @property
    def _positive(self) -> int:
        """The position of `pos_label_`, or of the rarest of more than two classes."""
        if self.pos_label is None:
            return self._rarest
        return position_of(self.pos_label, self.classes_)

    def _warn_if_in_doubt(self, what: str) -> None:
        if self.pos_label is None and self._ledger.doubt:
            label = self.classes_.tolist()[self._rarest]
            warn(
                f"{what} takes {label!r} for the rare class, but {self._ledger.doubt}. "
                "Name the class that you mean in pos_label."
            )

    def _point_key(self) -> str:
        """Name the operating point, which is found on held-out rows."""
        point = self.operating_point
        key = point if isinstance(point, str) else repr({k: float(v) for k, v in point.items()})
        return key if self._positive == self._rarest else f"{key} of the common class"

    def _rule(self, *, quiet: bool = False) -> DecisionRule:
        """Resolve ``operating_point``, and unless ``quiet``, warn if it is shaky."""
        model, point = self._fitted_model(), self.operating_point
        check_operating_point(point, len(self.classes_))
        if is_one_sided(point) and not quiet:
            self._warn_if_in_doubt(f"operating_point={point!r}")
        named_prior = self.prior if isinstance(self.prior, str) else None
        if point is None:
            if named_prior == "observed" and isinstance(getattr(self, "class_weight", 0), Mapping):
                warn(
                    "prior='observed' undoes class_weight in predict. If the weights are costs, "
                    "keep the prior and give them as operating_point={'cost': matrix}.",
                )
            return DecisionRule(self._positive)
        if not isinstance(point, str | Mapping):
            return DecisionRule(self._positive, float(point))
        if not needs_rows(point):
            calibration = self._offset(named_prior and "observed") - self._offset()
            return DecisionRule.cheapest(point["cost"], calibration, self._positive)  # type: ignore[index]

        key = self._point_key()
        if key not in model.tuned:
            held_out = self._held_out(f"operating_point={point!r}")
            starts = np.linspace(self._offset("weighted"), self._offset("observed"), 9)
            model.tuned[key] = tune(point, held_out, self._positive, list(starts))
        if model.tuned[key].caution and not quiet:
            warn(f"operating_point={point!r} {model.tuned[key].caution}")
        return DecisionRule.shifted(model.tuned[key].shift - self._offset(), self._positive)

    def _held_out(self, purpose: str) -> HeldOut:
        held_out = self._model.recent or self._model.held_out
        if self._model.predict_only and held_out is None:
            reason = PREDICT_ONLY
        elif held_out is None:
            reason = "its latest training held none out. Fit with early_stopping=True or X_val"
        elif held_out.y is None:
            reason = "it was stored without their labels. Fit it again"
        elif held_out.n_classes > 1:
            return held_out
        else:
            reason = "a class had too few rows to spare one. Add rows, or pass X_val"
        raise Unavailable(
            f"{purpose} needs held-out rows, and this model has none: {reason}. Or call "
            "recalibrate with recent rows. A threshold or {'cost': matrix} as "
            "operating_point needs none."
        )

    def _require_two_classes(self, purpose: str) -> None:
        self._fitted_model()
        if len(self.classes_) != 2:
            raise Unavailable(f"{purpose} needs two classes, but there are {len(self.classes_)}.")

    def _to_tree(self, predict_only: bool = False) -> dict[str, Any]:
        model = self._fitted_model()
        if predict_only:
            self._rule()  # Find it while the rows are still there.
        return to_plain(self, model.for_prediction() if predict_only else model)

    def _from_tree(self, tree: dict[str, Any]) -> None:
        from_plain(self, tree)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")
