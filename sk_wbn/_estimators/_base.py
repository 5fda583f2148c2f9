"""What the classifiers and the regressor share: they hold a `FittedModel`, and score by it."""

import copy
import os
from collections.abc import Callable, Iterator
from dataclasses import fields
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from skorch import NeuralNetClassifier

from sk_wbn._decision import Unavailable
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._format import PickledByPublicName
from sk_wbn._history._names import find_added
from sk_wbn._inspection import Secant, contributions
from sk_wbn._io._storing import load_kind_of, moved, pickled_state, restore_pickled, save
from sk_wbn._model import FittedModel, ReadingOptions, read_table
from sk_wbn._network import Settings
from sk_wbn._rows import Outputs, batches_of, engine_of, with_outputs
from sk_wbn._table import ColumnReport, Notes, Table, cells_of, warn_of
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import optional
from sk_wbn._utils._resources import check_device
from sk_wbn._weighting import Scheme, check_scheme

# Maps logits (classes, rows) to an answer for each row.
Finish = Callable[[Floats], NDArray[Any]]


class BaseWBNMLP(PickledByPublicName, BaseEstimator):
    """All fitted state is the one value ``_fitted``, which only `_set_fitted` assigns."""

    _mirrored: ClassVar[tuple[str, ...]] = ("n_features_in_", "feature_names_in_", "n_samples_fit_")
    """Those of `FittedModel.attributes` that the estimator shows as its own."""

    # So a search that routes groups to its splitter routes them here too, unasked.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    preprocess: bool
    callbacks: Any
    device: Any
    max_rows: Any
    random_state: Any
    inference_statistics = "final"
    _fitted: FittedModel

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
        fitted = self._to_store(predict_only)
        save(self, path, fitted.for_prediction() if predict_only else fitted)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A new ``device`` moves a fitted model there."""
        moves = "device" in params and self.__sklearn_is_fitted__()
        if moves:
            check_device(params["device"])
        super().set_params(**params)
        if moves:
            self._set_fitted(moved(self, self._fitted))
        return self

    @property
    def feature_importances_(self) -> Floats:
        """Each column's share of what shuffling a column costs, estimated on training rows."""
        background = self._model().background
        if background is None:  # Old formats.
            raise Unavailable(
                "This model was stored without feature_importances_. Fit it again, or average "
                "the values of explain(X) on rows of your own."
            )
        return background.importances

    @property
    def columns_(self) -> ColumnReport:
        """How each column was read."""
        fitted = self._model()
        return ColumnReport(fitted.schema, fitted.info.header.names)

    @property
    def net_(self) -> NeuralNetClassifier:
        """The skorch net, with its ``history``."""
        return self._model().ensemble.net

    @property
    def n_iter_(self) -> int:
        """The number of epochs run, warm starts and calls to ``partial_fit`` included."""
        return self.net_.n_epochs

    def _offset(self) -> Floats:
        """Return what is added to the networks' mean logits."""
        raise NotImplementedError

    def _model(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted

    def _set_fitted(self, fitted: FittedModel) -> Self:
        self.__dict__ = self._unfitted_attributes() | self._fitted_attributes(fitted)
        return self

    def _fitted_attributes(self, fitted: FittedModel) -> dict[str, Any]:
        mirrored = {k: v for k, v in fitted.attributes.items() if k in self._mirrored}
        return {**mirrored, "_fitted": fitted}

    def _unfitted_attributes(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in (*self._mirrored, "_fitted")}

    def _to_store(self, predict_only: bool = False) -> FittedModel:
        return self._model()

    def _weighting(self) -> tuple[Scheme, float | None]:
        """Return the ``class_weight`` and ``beta`` that the parameters ask for."""
        return self.class_weight, self.beta

    def _check_parameters(self) -> None:
        check_parameters(type(self).__name__, self.get_params(deep=False))
        check_scheme(*self._weighting())
        check_device(self.device)

    def _options(self) -> ReadingOptions:
        return ReadingOptions.of(self)

    def _settings(self) -> Settings:
        class_weight, beta = self._weighting()
        names = {field.name for field in fields(Settings)} - {"class_weight", "beta"}
        values = {name: getattr(self, name) for name in names}
        return Settings(class_weight=class_weight, beta=beta, **values)

    def _read(self, X: Any, *, watch: bool = False) -> tuple[Any, Table, Notes]:
        """Do as `read_table` does. With ``watch``, also note gross changes since training.

        Rows that were picked to be explained differ from the rest by design, so are not watched.
        """
        fitted = self._model()
        X, table, notes = read_table(X, fitted.info.header, fitted.schema, type(self).__name__)
        if watch:
            changes = table.note_emptiness()
            changes += fitted.profile.magnitudes.note_changes(table) if fitted.profile else []
            # What a history adds grows and empties by its nature.
            names = fitted.info.header.names if changes else None
            added = {names[i] for one in find_added(names) for i in one.positions} if names else ()
            notes += [note for note in changes if note[0] not in added]
        return X, table, notes

    def _answer(self, X: Any, finish: Finish) -> Any:
        """Return what ``finish`` makes of the logits of ``X``, a batch of rows at a time."""
        ensemble = self._model().ensemble
        offset = self._offset()[:, None]
        answers: list[NDArray[Any]] = []
        by_column: dict[Any, Notes] = {}
        for batch in batches_of(X):
            _, table, notes = self._read(batch, watch=True)
            for name, _ in notes:  # Those of the first batch that has any for the column.
                by_column.setdefault(name, [note for note in notes if note[0] == name])
            answers.append(finish(ensemble.mean_logits(table) + offset))
        warn_of(chain.from_iterable(by_column.values()))
        return np.concatenate(answers) if answers else finish(offset[:, :0])

    def _with_outputs(self, X: Any, outputs: Callable[[Floats], Outputs]) -> Any:
        """Add to ``X`` the ``outputs`` of its logits (classes, rows)."""
        names = self._model().info.header.names
        scorer = self._snapshot() if engine_of(X) or isinstance(X, Iterator) else self

        def score(rows: Any) -> Outputs:
            return outputs(scorer._answer(rows, np.transpose).T)

        no_rows = self._offset()[:, None][:, :0]
        return with_outputs(X, names, score, outputs(no_rows))

    def _snapshot(self) -> Self:
        """Return a lean copy, so that a lazy answer does not change with the estimator."""
        lean = copy.copy(self)
        lean.callbacks = None
        return lean._set_fitted(lean._fitted.for_prediction())

    def _contributions(
        self, X: Any, secant: Secant | None = None
    ) -> tuple[Floats, Floats, dict[str, Any]]:
        """Return the contributions, a typical row's logits, and what shows the cells."""
        fitted = self._model()
        X, table, _ = self._read(X)
        values, base, words = contributions(fitted.ensemble, table, fitted.background, secant)
        names = fitted.info.header.names or [f"x{i}" for i in range(fitted.schema.n_columns)]
        named = {names[column]: found for column, found in words.items()}
        cells = {"data": cells_of(X), "feature_names": [*names], "words": named}
        return values, base + self._offset(), cells

    def _export(self, **outputs: Any) -> Any:
        optional("onnx", "to_onnx", extra="onnx")
        from sk_wbn._io._onnx import Export

        fitted = self._model()
        info = fitted.info
        parts = fitted.ensemble, fitted.schema, info.classes, self._offset(), info.header.names
        return Export(*parts, **outputs)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_clone__(self) -> Self:
        """Share the callbacks, which fit never changes, as their handles cannot be copied."""
        bare = object.__new__(type(self))
        bare.__dict__ = {**vars(self), "callbacks": None}
        twin = BaseEstimator.__sklearn_clone__(bare)
        twin.callbacks = copy.copy(self.callbacks)
        return twin

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.preprocess)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        fitted = self._to_store() if self.__sklearn_is_fitted__() else None
        return pickled_state(self._unfitted_attributes(), fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if fitted := restore_pickled(self, state):
            self._set_fitted(fitted)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that ``estimator.save(path)`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    WBNMLPClassifier, WBNMLPClassifierCV or WBNMLPRegressor
        The fitted estimator, on the CPU if its own device is absent.

    Raises
    ------
    ValueError
        If the file is truncated, is not a model, or comes from a newer release.

    Examples
    --------
    >>> import sk_wbn
    >>> model = sk_wbn.WBNMLPClassifier().fit([[0], [1], [8], [9]], ["a", "a", "b", "b"])
    >>> model.save("model.wbn")
    >>> sk_wbn.load("model.wbn").classes_.tolist()
    ['a', 'b']
    """
    estimator, fitted = load_kind_of(BaseWBNMLP, path)
    return estimator._set_fitted(fitted)
