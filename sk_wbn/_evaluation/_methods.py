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
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import has_fit_parameter
from skorch import NeuralNet

from sk_wbn._decision import Renamed
from sk_wbn._encoding import OneHot, plain_encoder
from sk_wbn._estimators._classifier import BaseWBNMLPClassifier
from sk_wbn._estimators._mlp import WBNMLPClassifier
from sk_wbn._estimators._table_encoder import TableEncoder
from sk_wbn._table import Table, as_table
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
            groups = _groups_after(sampler, groups, len(y))
        if self.samplers and len(np.unique(y)) < 2:
            raise ValueError("Resampling left fewer than two classes.")
        self.classifier_ = fitted_clone(self.classifier, self._typed(encoded), y, groups)
        self.classes_ = self.classifier_.classes_
        return self

    def _typed(self, encoded: Matrix) -> Matrix:
        """Give torch's modules their own precision, which skorch does not do."""
        is_net = any(isinstance(part, NeuralNet) for part in _parts(self.classifier))
        return encoded.astype(np.float32) if is_net else encoded

    def predict(self, X: Any) -> NDArray[Any]:
        return self.classifier_.predict(self._typed(self.encoder_.transform(X)))

    @_classifier_has("predict_proba")
    def predict_proba(self, X: Any) -> NDArray[Any]:
        return self.classifier_.predict_proba(self._typed(self.encoder_.transform(X)))

    @_classifier_has("decision_function")
    def decision_function(self, X: Any) -> NDArray[Any]:
        return self.classifier_.decision_function(self._typed(self.encoder_.transform(X)))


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


def make_methods(
    estimators: Any, seed: int, same_inputs: bool = False, classifier: Any = None
) -> dict[str, Any]:
    """Return the standard methods by name, with the user's added."""
    follower = MLPClassifier(random_state=seed) if classifier is None else classifier
    if not hasattr(_checked("classifier", follower), "predict"):
        raise TypeError(
            f"classifier must predict, but it is {follower!r}. Put samplers in estimators."
        )
    smote = SMOTE(random_state=seed)
    samplers = {
        "SMOTE": (smote,),
        "BorderlineSMOTE": (BorderlineSMOTE(random_state=seed),),
        "ADASYN": (ADASYN(random_state=seed),),
        "RandomOverSampler": (RandomOverSampler(random_state=seed),),
        "RandomUnderSampler": (RandomUnderSampler(random_state=seed),),
        "SMOTEENN": (smote, EditedNearestNeighbours(sampling_strategy="all")),
    }
    encoder = TableEncoder(random_state=seed) if same_inputs else None
    alone = "MLP" if classifier is None else f"{name_of(classifier)} alone"
    methods: dict[str, Any] = {"WBNMLPClassifier": WBNMLPClassifier(random_state=seed)}
    methods[alone] = Resampled(follower, encoder=encoder)
    if classifier is not None:  # The resamplers are measured against it, so it is the baseline.
        methods = dict(reversed(methods.items()))
    methods |= {name: Resampled(follower, steps, True, encoder) for name, steps in samplers.items()}
    boosting = HistGradientBoostingClassifier(class_weight="balanced", random_state=seed)
    methods["HistGradientBoosting"] = (
        Resampled(boosting, encoder=encoder) if encoder else Boosting(seed)
    )
    for name, estimator in _named(estimators, taken=set(methods)).items():
        if estimator is not None:
            methods[name] = _as_method(
                _checked(f"estimators[{name!r}]", estimator), follower, encoder
            )
        elif methods.pop(name, None) is None and name != "MLP":  # A classifier has replaced that.
            raise ValueError(f"There is no method {name!r} to remove. There are {list(methods)}.")
    if not methods:
        raise ValueError("estimators removes every method. Keep or add at least one.")
    return methods


def name_of(classifier: Any) -> str:
    """Name a classifier by its class, or a Pipeline by that of its last step."""
    return (
        name_of(classifier[-1]) if isinstance(classifier, Pipeline) else type(classifier).__name__
    )


def fitted_clone(model: Any, X: Any, y: NDArray[Any], groups: Any) -> Any:
    """Fit a clone. One that refuses the labels, as XGBoost does words, gets their numbers."""
    classes, numbers, counts = np.unique(y, return_inverse=True, return_counts=True)
    try:
        return _fit(clone(model), X, y, groups)
    except ValueError:
        if np.array_equal(classes, np.arange(len(classes))):
            raise
    if len(classes) == 2 and counts[0] < counts[1]:  # A setting for the label 1 means the rare one.
        return Renamed(_fit(clone(model), X, 1 - numbers, groups), classes[::-1])
    return Renamed(_fit(clone(model), X, numbers, groups), classes)


def _fit(model: Any, X: Any, y: NDArray[Any], groups: Any) -> Any:
    """Hand ``groups`` to each step that takes them. A Pipeline cannot, once a sampler has run."""
    if groups is None or not isinstance(model, Pipeline):
        _call(model, "fit", X, y, groups)
        return model
    for _, step in model.steps[:-1]:
        if hasattr(step, "fit_resample"):
            X, y = step.fit_resample(X, y)
            groups = _groups_after(step, groups, len(y))
        elif step not in (None, "passthrough"):
            X = _call(step, "fit_transform", X, y, groups)
    _fit(model[-1], X, y, groups)
    return model


def _call(step: Any, method: str, X: Any, y: NDArray[Any], groups: Any) -> Any:
    if groups is not None:
        if has_fit_parameter(step, "groups"):
            return getattr(step, method)(X, y, groups=groups)
        with config_context(enable_metadata_routing=True):  # A search, or a step around ours.
            if get_routing_for_object(step).consumes(method, ["groups"]):
                return getattr(step, method)(X, y, groups=groups)
    return getattr(step, method)(X, y)


def _groups_after(sampler: Any, groups: Any, n_rows: int) -> Any:
    """Return the groups of the rows that ``sampler`` gave. A made-up row has none."""
    cleaner = getattr(sampler, "enn_", None) or getattr(sampler, "tomek_", sampler)
    kept = getattr(cleaner, "sample_indices_", np.arange(n_rows))
    if groups is None or (n_rows < len(groups) and not hasattr(cleaner, "sample_indices_")):
        return None
    return np.array([*groups, None])[kept.clip(max=len(groups))]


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


def _checked(argument: str, estimator: Any) -> Any:
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        raise TypeError(f"{argument} must be a sampler or a classifier object. Got {estimator!r}.")
    return estimator


def _as_method(estimator: Any, follower: Any, encoder: TableEncoder | None) -> Any:
    if hasattr(estimator, "fit_resample"):
        return Resampled(follower, (estimator,), encoder=encoder)
    reads_tables = any(isinstance(p, Pipeline | BaseWBNMLPClassifier) for p in _parts(estimator))
    return estimator if reads_tables else Resampled(estimator, encoder=encoder)


def _parts(estimator: Any) -> list[Any]:
    return [estimator, *estimator.get_params().values()]
