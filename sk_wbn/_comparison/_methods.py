"""The methods to compare, each as a classifier that takes the raw table."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from imblearn.over_sampling import (
    ADASYN,
    SMOTE,
    SMOTEN,
    SMOTENC,
    BorderlineSMOTE,
    RandomOverSampler,
)
from imblearn.under_sampling import EditedNearestNeighbours, RandomUnderSampler
from numpy.typing import NDArray
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if

from sk_wbn._columns import Table, as_table
from sk_wbn._encoding import OneHot, plain_encoder
from sk_wbn._estimators._classifier import BaseWBNMLPClassifier
from sk_wbn._estimators._mlp import WBNMLPClassifier
from sk_wbn._estimators._table_encoder import TableEncoder
from sk_wbn._utils._arrays import Matrix

_LAST_LEVEL = 254  # Fact: boosting takes 255 levels, so the rarer ones share the last.
_LARGEST = 1e38  # Fact: about the largest float32.
_MOST_DENSE_CELLS = 2**27  # Budget.


def _classifier_has(method: str) -> Any:
    return available_if(lambda self: hasattr(self.classifier, method))


class _PlainEncoder:
    """Scaling and one-hot levels, as the user of a resampler would set them up."""

    def fit_transform(self, X: Any, y: NDArray[Any]) -> Matrix:
        table = Table.infer(as_table(X), np.arange(len(y)))
        self.schema = table.schema
        self.encoder = plain_encoder(table)
        return self.encoder.encode(table, slice(None), np.float64)

    def transform(self, X: Any) -> Matrix:
        return self.encoder.encode(Table(as_table(X), self.schema), slice(None), np.float64)

    @property
    def spans(self) -> list[slice]:
        """Where each category's one-hot levels lie."""
        placed = self.encoder.placed()
        return [s for b, inputs in placed if isinstance(b, OneHot) for s in b.spans(inputs[0])]


class Resampled(ClassifierMixin, BaseEstimator):
    """Encode the table, plainly or with a `TableEncoder`, resample, and classify.

    With ``adapt``, the samplers are fitted to the data at hand: they get fewer neighbours if a
    class is tiny, and SMOTE becomes SMOTENC or SMOTEN if plain columns are categorical.
    """

    def __init__(
        self,
        classifier: Any,
        samplers: tuple[Any, ...] = (),
        adapt: bool = False,
        encoder: TableEncoder | None = None,
    ):
        self.classifier = classifier
        self.samplers = samplers
        self.adapt = adapt
        self.encoder = encoder

    def fit(self, X: Any, y: NDArray[Any], groups: Any = None) -> Self:
        with config_context(transform_output="default"):  # SMOTENC's encoders need arrays.
            return self._fit(X, y, groups)

    def _fit(self, X: Any, y: NDArray[Any], groups: Any) -> Self:
        spans = []
        if self.encoder is None:
            self.encoder_: Any = _PlainEncoder()
            encoded = self.encoder_.fit_transform(X, y)
            spans = self.encoder_.spans
        else:
            self.encoder_ = clone(self.encoder).set_output(transform="default")
            encoded = self.encoder_.fit_transform(X, y, groups=groups)
        for sampler in map(clone, self.samplers):
            if self.adapt:
                _limit_neighbours(sampler, y)
            if isinstance(sampler, SMOTENC | SMOTEN):  # The user's own: it names raw columns.
                X, y = sampler.fit_resample(X, y)
                is_plain = self.encoder is None  # Or these rows must be cross-fitted.
                encoded = (
                    self.encoder_.transform(X) if is_plain else self.encoder_.fit_transform(X, y)
                )
            elif self.adapt and spans and type(sampler) is SMOTE:
                encoded, y = _nominal_smote(sampler, encoded, y, spans)
            else:
                encoded, y = sampler.fit_resample(encoded, y)
        if self.samplers and len(np.unique(y)) < 2:
            raise ValueError("Resampling left fewer than two classes.")
        self.classifier_ = clone(self.classifier).fit(encoded, y)
        self.classes_ = self.classifier_.classes_
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        return self.classifier_.predict(self.encoder_.transform(X))

    @_classifier_has("predict_proba")
    def predict_proba(self, X: Any) -> NDArray[Any]:
        return self.classifier_.predict_proba(self.encoder_.transform(X))

    @_classifier_has("decision_function")
    def decision_function(self, X: Any) -> NDArray[Any]:
        return self.classifier_.decision_function(self.encoder_.transform(X))


class Boosting(ClassifierMixin, BaseEstimator):
    """Balanced gradient boosting, with its own handling of missing values and of categories."""

    def __init__(self, random_state: int | None = None):
        self.random_state = random_state

    def fit(self, X: Any, y: NDArray[Any]) -> Self:
        table = Table.infer(as_table(X), np.arange(len(y)))
        self.schema_ = table.schema
        self.classifier_ = HistGradientBoostingClassifier(
            categorical_features=list(range(len(table.codes))) or None,
            class_weight="balanced",
            random_state=self.random_state,
        ).fit(self._cells(table), y)
        self.classes_ = self.classifier_.classes_
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def predict_proba(self, X: Any) -> NDArray[Any]:
        return self.classifier_.predict_proba(self._cells(Table(as_table(X), self.schema_)))

    def _cells(self, table: Table) -> NDArray[Any]:
        numbers = table.numbers(slice(None))
        if table.is_sparse:
            if table.n_rows * table.n_numbers > _MOST_DENSE_CELLS:
                raise ValueError("Boosting needs a dense table, and this one would be too large.")
            numbers = numbers.toarray()
        codes = [np.where(c < 0, np.nan, c.clip(max=_LAST_LEVEL)) for c in table.codes.values()]
        return np.column_stack([*codes, numbers.clip(-_LARGEST, _LARGEST), *table.vectors.values()])


def _limit_neighbours(sampler: Any, y: NDArray[Any]) -> None:
    others = np.unique(y, return_counts=True)[1].min() - 1
    for name, count in sampler.get_params().items():
        if name.endswith("_neighbors"):
            available = len(y) - 1 if name == "m_neighbors" else others
            if available < 1:
                raise ValueError("A class has one training row, so it has no neighbour to use.")
            sampler.set_params(**{name: int(min(count, available))})


def _nominal_smote(
    smote: SMOTE, encoded: NDArray[Any], y: NDArray[Any], spans: list[slice]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Collapse each one-hot span to a code, run SMOTENC or SMOTEN, and expand the codes."""
    n_numbers = spans[0].start
    codes = [encoded[:, span] @ np.arange(1, 1 + span.stop - span.start) for span in spans]
    options = {"k_neighbors": smote.k_neighbors, "random_state": smote.random_state}
    nominal = list(range(n_numbers, n_numbers + len(spans)))
    sampler = SMOTENC(nominal, **options) if n_numbers else SMOTEN(**options)
    compact, y = sampler.fit_resample(np.column_stack([encoded[:, :n_numbers], *codes]), y)
    one_hots = [
        compact[:, [column]] == np.arange(1, 1 + span.stop - span.start)
        for column, span in zip(nominal, spans, strict=True)
    ]
    return np.hstack([compact[:, :n_numbers], *one_hots]).astype(np.float64), y


def make_methods(estimators: Any, seed: int, same_inputs: bool = False) -> dict[str, Any]:
    """Return the standard methods by name, with the user's added."""
    mlp = MLPClassifier(random_state=seed)
    smote = SMOTE(random_state=seed)
    samplers = {
        "MLP": (),
        "SMOTE": (smote,),
        "BorderlineSMOTE": (BorderlineSMOTE(random_state=seed),),
        "ADASYN": (ADASYN(random_state=seed),),
        "RandomOverSampler": (RandomOverSampler(random_state=seed),),
        "RandomUnderSampler": (RandomUnderSampler(random_state=seed),),
        "SMOTEENN": (smote, EditedNearestNeighbours(sampling_strategy="all")),
    }
    methods: dict[str, Any] = {"WBNMLPClassifier": WBNMLPClassifier(random_state=seed)}
    encoder = TableEncoder(random_state=seed) if same_inputs else None
    methods |= {name: Resampled(mlp, steps, True, encoder) for name, steps in samplers.items()}
    boosting = HistGradientBoostingClassifier(class_weight="balanced", random_state=seed)
    methods["HistGradientBoosting"] = (
        Resampled(boosting, encoder=encoder) if encoder else Boosting(seed)
    )
    for name, estimator in _named(estimators, taken=set(methods)).items():
        if estimator is not None:
            methods[name] = _as_method(name, estimator, mlp, encoder)
        elif methods.pop(name, None) is None:
            raise ValueError(f"There is no method {name!r} to remove. There are {list(methods)}.")
    if not methods:
        raise ValueError("estimators removes every method. Keep or add at least one.")
    return methods


def groups_argument(model: Any, groups: Any) -> dict[str, Any]:
    """Return what hands ``groups`` to the fit of one of our estimators, alone or in a Pipeline."""
    key = "groups"
    while isinstance(model, Pipeline):
        if any(hasattr(step, "fit_resample") for _, step in model.steps):  # The rows change.
            return {}
        name, model = model.steps[-1]
        if not get_config()["enable_metadata_routing"]:
            key = f"{key.removesuffix('groups')}{name}__groups"
    takes_groups = isinstance(model, BaseWBNMLPClassifier | Resampled)
    return {key: groups} if groups is not None and takes_groups else {}


def _named(estimators: Any, taken: set[str]) -> dict[str, Any]:
    if isinstance(estimators, Mapping):
        return {str(name): estimator for name, estimator in estimators.items()}
    if not isinstance(estimators, list | tuple):
        estimators = [] if estimators is None else [estimators]
    named: dict[str, Any] = {}
    for item in estimators:
        if isinstance(item, tuple):
            named[str(item[0])] = item[1]
            continue
        name = type(item).__name__
        number = 1
        while name in taken or name in named:
            number += 1
            name = f"{type(item).__name__} ({number})"
        named[name] = item
    return named


def _as_method(name: str, estimator: Any, mlp: MLPClassifier, encoder: TableEncoder | None) -> Any:
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        raise TypeError(
            f"estimators[{name!r}] must be a sampler or a classifier object. Got {estimator!r}."
        )
    if hasattr(estimator, "fit_resample"):
        return Resampled(mlp, (estimator,), encoder=encoder)
    parts = [estimator, *estimator.get_params().values()]
    prepares_itself = any(isinstance(part, Pipeline | BaseWBNMLPClassifier) for part in parts)
    return estimator if prepares_itself else Resampled(estimator, encoder=encoder)
