"""The estimator's reading and encoding of a table, as a transformer for any model."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sk_wbn._encoding import CrossFit, Encoder, Naming, full_encoder
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._format import PickledByPublicName, migrate_encoding, stamp
from sk_wbn._io._storing import restore_parameters
from sk_wbn._io._tree import dicts_to_records, records_to_dicts
from sk_wbn._model import ReadingOptions, examine, read_first, read_table, with_groups
from sk_wbn._rows import Amounts, FitArguments, Header, check_amounts, check_labels, make_folds
from sk_wbn._table import ColumnReport, Schema, Table, is_whole, warn_of
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._resources import one_thread

_N_FOLDS = 8  # Tuned: the folds that the training rows are cross-fitted in.

# What LightGBM or XGBoost refuses in a name.
_REFUSED = re.compile(r'[_ ]?[,:"<\[\]{}][_ ,:"<\[\]{}]*')


class _Encoding(NamedTuple):
    """The fitted state. Pickles hold these fields as plain data."""

    header: Header
    schema: Schema
    encoder: Encoder
    classes: NDArray[Any]


class TableEncoder(PickledByPublicName, TransformerMixin, BaseEstimator):
    """Turn a raw table into named numbers, as `WBNMLPClassifier` does for its networks.

    It parses numbers and dates, scales and imputes, finds codes, and adds useful differences,
    products and ratios. Small categories are one-hot encoded, large ones are target-encoded too,
    and text and vectors get a score for each class. It makes no bins, which trees do not need.

    As with scikit-learn's ``TargetEncoder``, ``fit(X, y).transform(X)`` is not
    ``fit_transform(X, y)``. The latter is cross-fitted: what is learned from labels comes, for each
    row, from other folds. So use it for the training rows, as a Pipeline does.

    Parameters
    ----------
    categorical_features : list of str, of int or of bool, default=None
        Further columns to read as categories, as in `WBNMLPClassifier`.
    text_features : list of str, of int or of bool, default=None
        Further columns to read as words.
    time_feature : str, int or None, default="auto"
        The column that says when a row happened, as in `WBNMLPClassifier`. The folds are then whole
        periods. If it is named, its trend is no output.
    random_state : int, RandomState or None, default=None
        Seeds the folds.
    column_types : dict, default=None
        How to read some columns, as in `WBNMLPClassifier`.

    Attributes
    ----------
    columns_ : ColumnReport
        How each column was read, and under ``"outputs"`` what is made from it.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all were strings.

    References
    ----------
    Micci-Barreca (2001). A preprocessing scheme for high-cardinality categorical attributes in
    classification and prediction problems. SIGKDD Explorations 3.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_wbn import TableEncoder
    >>> X = pd.DataFrame({"price": ["$5", "$70", "N/A", "$9"], "plan": ["a", "b", "a", "b"]})
    >>> TableEncoder().fit(X, [0, 1, 0, 1]).get_feature_names_out().tolist()
    ['price', 'price_missing', 'plan_a', 'plan_b']
    """

    # So a search that routes groups to its splitter routes them here too, unasked.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        *,
        categorical_features: Any = None,
        text_features: Any = None,
        time_feature: str | int | None = "auto",
        random_state: int | np.random.RandomState | None = None,
        column_types: Mapping[Any, str] | None = None,
    ) -> None:
        self.categorical_features = categorical_features
        self.text_features = text_features
        self.time_feature = time_feature
        self.random_state = random_state
        self.column_types = column_types

    def fit(self, X: Any, y: ArrayLike, *, groups: ArrayLike | None = None) -> Self:
        """Learn how to read and encode the columns.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,) or str
            Their labels, or that column's name. A target with fractions is cut into ranges, as
            `WBNMLPRegressor` does.
        groups : array-like of shape (n_samples,) or str, default=None
            Rows of one group stay in one fold. Without groups, copies of a row do.

        Returns
        -------
        self
            The fitted encoder.
        """
        self._fit(X, y, groups)
        return self

    @one_thread()
    def fit_transform(self, X: Any, y: ArrayLike, *, groups: ArrayLike | None = None) -> Any:
        """Do as `fit` does, and return the rows' cross-fitted outputs (n_samples, n_outputs)."""
        table, cross_fit = self._fit(X, y, groups)
        return self._encode(table, cross_fit.of_first_member(slice(None)) if cross_fit else None)

    @one_thread()
    def transform(self, X: Any) -> Any:
        """Return the outputs (n_samples, n_outputs) of rows that were not in `fit`."""
        check_is_fitted(self)
        header, schema, *_ = self._fitted
        _, table, notes = read_table(X, header, schema, type(self).__name__)
        warn_of(notes + table.note_emptiness())
        return self._encode(table)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Return the outputs' names, which are distinct. Each starts with that of its column.

        Characters that LightGBM or XGBoost refuses, such as commas, become underscores.
        ``input_features`` names the columns, if `fit` saw no names.
        """
        return np.array(list(self._outputs(input_features)), dtype=object)

    @property
    def columns_(self) -> ColumnReport:
        """How each column was read, and the names of its outputs."""
        outputs = self._outputs()
        header, schema, encoder, _ = self._fitted
        origins = encoder.origins(schema).columns
        by_column: dict[int, list[str]] = {}
        for name, position in outputs.items():
            for column in set(origins[position].tolist()):
                by_column.setdefault(column, []).append(name)
        summed = by_column.get(-1, [])  # Most columns of a wide sparse matrix share these.
        listed = [by_column.get(column, summed) for column in range(schema.n_columns)]
        return ColumnReport(schema, header.names, listed)

    @one_thread()
    def _fit(self, X: Any, y: Any, groups: Any) -> tuple[Table, CrossFit | None]:
        check_parameters(type(self).__name__, self.get_params(deep=False))
        options = ReadingOptions.of(self)
        arguments = FitArguments(X, y, groups=groups).as_vectors()
        info, data = read_first(replace(arguments, y=_as_classes(arguments.y)), options)
        data = with_groups(data, arguments.groups, _N_FOLDS, info.record)
        data, notes = examine(data, info, options, has_groups=arguments.groups is not None)
        warn_of(notes)
        folds = make_folds(data, _N_FOLDS, info.record, hold_out=False)
        encoder, cross_fit = full_encoder(data, stream=False, binned=False).learn(data, folds)
        schema = data.table.schema.deployed()
        self._set_fitted(_Encoding(info.header, schema, encoder.for_prediction(), info.classes))
        return data.table, cross_fit

    def _set_fitted(self, fitted: _Encoding) -> None:
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted.header.attributes)
        self._fitted = fitted
        self._kept = list(self._outputs().values())

    def _encode(self, table: Table, cross_fitted: NDArray[Any] | None = None) -> Floats:
        if not table.n_rows:
            return np.empty((0, len(self._kept)))
        inputs = self._fitted.encoder.encode(table, slice(None), np.float64, cross_fitted)
        return inputs[:, self._kept]

    def _outputs(self, input_features: Any = None) -> dict[str, int]:
        """Return each output's position among the encoder's inputs, by its name."""
        check_is_fitted(self)
        header, schema, encoder, classes = self._fitted
        naming = Naming(schema, _column_names(header, input_features), classes.tolist())
        outputs: dict[str, int] = {}
        # LightGBM turns spaces into underscores. Old formats keep their names.
        taken = set()
        for position, name in enumerate(encoder.input_names(naming)):
            name = _REFUSED.sub("_", name if schema.lenient else re.sub(r"[^\S ]", "_", name))
            while name in outputs or (name.replace(" ", "_") in taken and not schema.lenient):
                name += "_"
            if name:
                outputs[name] = position
                taken.add(name.replace(" ", "_"))
        return outputs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        attributes = {k: v for k, v in vars(self).items() if k not in ("_fitted", "_kept")}
        fitted = None
        if hasattr(self, "_fitted"):
            header = asdict(self._fitted.header)
            fitted = records_to_dicts(self._fitted._asdict() | {"header": header})
        return {**stamp(), "attributes": attributes, "fitted": fitted}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_parameters(self, state)
        if state["fitted"] is not None:
            fitted = dicts_to_records(migrate_encoding(state["fitted"], state["version"]))
            self._set_fitted(_Encoding(**fitted | {"header": Header(**fitted["header"])}))


def _as_classes(y: Any) -> NDArray[Any]:
    labels = check_labels(y)
    if labels.dtype.kind != "f" or is_whole(labels).all():
        return labels
    amounts = check_amounts(labels)
    weight = np.ones(len(amounts))
    return Amounts.of(amounts, weight).labels(amounts, weight)


def _column_names(header: Header, given: Any) -> list[str]:
    """Check ``input_features`` as scikit-learn does, and in its words."""
    if given is None:
        names = header.names or [""] * header.n_columns
        return [name or f"x{position}" for position, name in enumerate(names)]
    if header.feature_names is not None and list(given) != list(header.feature_names):
        raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
    if len(given) != header.n_columns:
        raise ValueError(
            f"input_features should have length equal to the {header.n_columns} columns of fit, "
            f"but it has {len(given)}."
        )
    return [str(name) for name in given]
