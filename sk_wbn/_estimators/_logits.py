"""From logits to scores and probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin

from sk_wbn._utils._arrays import Floats, softmax

Finish = Callable[[Floats], NDArray[Any]]


def _log_proba(logits: Floats) -> Floats:
    return np.ascontiguousarray(log_softmax(logits, axis=0).T)


def _scores(logits: Floats) -> Floats:
    log_proba = _log_proba(logits)
    return log_proba[:, 1] - log_proba[:, 0] if len(logits) == 2 else log_proba


class LogitClassifier(ClassifierMixin, BaseEstimator):
    """A classifier that has only to supply its logits."""

    classes_: NDArray[Any]

    def _answer(self, X: Any, finish: Finish) -> Any:
        """Return what ``finish`` makes of the logits (classes, rows) of ``X``."""
        raise NotImplementedError

    def predict_proba(self, X: Any) -> Floats:
        """Estimate the probability of each class under ``prior``.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities, in the order of ``classes_``.
        """
        return self._answer(X, softmax)

    def predict_log_proba(self, X: Any) -> Floats:
        """Compute the logarithm of `predict_proba`, which stays finite for confident rows.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Log-probabilities, in the order of ``classes_``.
        """
        return self._answer(X, _log_proba)

    def decision_function(self, X: Any) -> Floats:
        """Score each row under ``prior``.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The log-odds of ``classes_[1]`` for two classes, otherwise the log-probabilities.
        """
        return self._answer(X, _scores)


class ReplayedClassifier(LogitClassifier):
    """Replays held-out predictions to a scorer, which expects a classifier."""

    def __init__(
        self, classes: NDArray[Any], logits: Floats, decide: Callable[[Floats], NDArray[np.intp]]
    ) -> None:
        self.classes_ = self.classes = classes
        self.logits, self.decide = logits, decide

    def predict(self, X: Any) -> NDArray[Any]:
        return self.classes_[self._answer(X, self.decide)]

    def _answer(self, X: Any, finish: Finish) -> Any:
        if (len(X) if isinstance(X, list) else X.shape[0]) != self.logits.shape[1]:
            raise ValueError(
                "Only out-of-fold predictions exist here, so a scorer must predict on the whole X "
                "that it is given. Select rows of the predictions instead, or use GridSearchCV."
            )
        return finish(self.logits)
