"""scikit-learn's named scorers, which take the label 1 for positive, turned to the rare class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.utils.metaestimators import available_if

# The scorers that give another value if the two classes trade places.
ONE_SIDED_METRICS = (
    "f1", "precision", "recall", "jaccard", "average_precision", "positive_likelihood_ratio",
    "neg_negative_likelihood_ratio",
)  # fmt: skip


def scorer_for(scoring: Any, positive: Any) -> Callable[..., float]:
    """Return a scorer. One that is given by name scores the label ``positive``, unless None."""
    scorer = get_scorer(scoring)
    is_turned = isinstance(scoring, str) and positive is not None
    return _OfClass(scorer, positive) if is_turned else scorer


@dataclass(frozen=True)
class _OfClass:
    scorer: Callable[..., float]
    positive: Any

    def __call__(self, model: Any, X: Any, y: Any, **options: Any) -> float:
        view = Renamed(model, np.array([int(label == self.positive) for label in model.classes_]))
        return self.scorer(view, X, view.renamed(y), **options)


def _model_has(method: str) -> Any:
    return available_if(lambda self: hasattr(self.model, method))


class Renamed(ClassifierMixin, BaseEstimator):
    """A fitted classifier whose classes have these other ``labels``, in their order."""

    def __init__(self, model: Any, labels: NDArray[Any]) -> None:
        self.model = model
        self.labels = labels
        self.classes_ = np.sort(labels)

    def renamed(self, y: Any) -> NDArray[Any]:
        """Translate the model's own labels."""
        return self.labels[np.searchsorted(self.model.classes_, np.ravel(y))]

    def predict(self, X: Any) -> NDArray[Any]:
        return self.renamed(self.model.predict(X))

    @_model_has("predict_proba")
    def predict_proba(self, X: Any) -> NDArray[Any]:
        return self.model.predict_proba(X)[:, np.argsort(self.labels)]

    @_model_has("decision_function")
    def decision_function(self, X: Any) -> NDArray[Any]:
        scores = self.model.decision_function(X)
        order = np.argsort(self.labels)
        return scores[:, order] if scores.ndim == 2 else scores * (order[1] - order[0])
