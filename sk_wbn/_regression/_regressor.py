"""The estimator, which holds a classifier and the amounts that its classes stand for."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator, RegressorMixin

from sk_wbn._data import (
    Amounts,
    FitArguments,
    LabelledData,
    are_averages,
    check_amounts,
    check_sample_weight,
    undersample,
)
from sk_wbn._decision import fit_correction
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._estimators._mlp import WBNMLPClassifier
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._estimators._protocols import TableEstimatorMixin
from sk_wbn._inspection import Explanation, permuted_logits
from sk_wbn._persistence._storing import save
from sk_wbn._training import PreparedFit
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats
from sk_wbn._utils._resources import one_thread

_MOST_SUMMARIZED_ROWS = 2000  # Budget.
_FEWEST_SUMMARIZED_ROWS = 64  # Budget.
_CALIBRATION_ROWS = 30_000  # Budget: the further rows that the total is calibrated on.
_MOST_PERMUTED = 32  # Budget: the columns whose importance is measured on the amount.


def _of_classifier(name: str) -> Any:
    return property(lambda self: getattr(self._fitted(), name))


class WBNMLPRegressor(TableEstimatorMixin, RegressorMixin, BaseEstimator):
    """A regressor for amounts that are mostly small or zero, with a rare, costly tail.

    It cuts the target into ordered classes, and fits a `WBNMLPClassifier` to them. So one fit gives
    each row a whole distribution: its mean, its quantiles, and the chance of exceeding an amount.
    All of these stay within the range of the training target.

    The parameters are those of `WBNMLPClassifier`, with the same defaults. ``class_weight`` and
    ``beta`` change what the networks attend to, and are undone in the predictions.
    ``class_weight`` cannot be a dict. The predicted total is calibrated on held-out rows: without
    those or ``correct_intercept``, it can be a fifth too low.

    Attributes
    ----------
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each column's share of the squared change in the expected amount that shuffling a column
        causes, estimated on training rows.
    columns_ : ColumnReport
        How each column was read. ``net_``, ``n_iter_``, ``n_samples_fit_``, ``n_features_in_`` and
        ``feature_names_in_`` are as on the classifier too.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_wbn import WBNMLPRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((2000, 2))
    >>> y = (rng.random(2000) < X[:, 0] / 5) * rng.lognormal(7, 1, 2000)
    >>> model = WBNMLPRegressor(random_state=0).fit(X, y)
    >>> model.predict_quantiles([[0.9, 0.5]], [0.5, 0.99]) > 0
    array([[False,  True]])
    """

    _in_tree = ("_classifier", "_amounts")

    columns_ = _of_classifier("columns_")
    feature_importances_ = _of_classifier("feature_importances_")
    feature_names_in_ = _of_classifier("feature_names_in_")
    n_features_in_ = _of_classifier("n_features_in_")
    n_iter_ = _of_classifier("n_iter_")
    n_samples_fit_ = _of_classifier("n_samples_fit_")
    net_ = _of_classifier("net_")

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] | int = (64, 32),
        activation: str = "relu",
        *,
        class_weight: str | None = "auto",
        beta: float | None = None,
        weight_power: float | str = "auto",
        categorical_features: Any = None,
        normalization: str | None = "weighted",
        n_estimators: int = 8,
        early_stopping: bool = True,
        n_iter_no_change: int | str = "auto",
        max_epochs: int = 200,
        batch_size: int | str = "auto",
        learning_rate: float = 0.02,
        optimizer: str | type[torch.optim.Optimizer] = "adamw",
        weight_decay: float | str = "auto",
        dropout: float = 0.0,
        oversample: bool = True,
        correct_intercept: bool = True,
        learn_input_scale: bool = True,
        preprocess: bool = True,
        callbacks: Sequence[Any] | None = None,
        device: str | torch.device = "cpu",
        verbose: int = 0,
        random_state: int | np.random.RandomState | None = None,
        text_features: Any = None,
        time_feature: str | int | None = "auto",
        max_rows: int | str = "auto",
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.activation = activation
        self.class_weight = class_weight
        self.beta = beta
        self.weight_power = weight_power
        self.categorical_features = categorical_features
        self.normalization = normalization
        self.n_estimators = n_estimators
        self.early_stopping = early_stopping
        self.n_iter_no_change = n_iter_no_change
        self.max_epochs = max_epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.optimizer = optimizer
        self.weight_decay = weight_decay
        self.dropout = dropout
        self.oversample = oversample
        self.correct_intercept = correct_intercept
        self.learn_input_scale = learn_input_scale
        self.preprocess = preprocess
        self.callbacks = callbacks
        self.device = device
        self.verbose = verbose
        self.random_state = random_state
        self.text_features = text_features
        self.time_feature = time_feature
        self.max_rows = max_rows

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
        """Cut ``y`` into classes and train the networks.

        The arguments are those of `WBNMLPClassifier.fit`, but ``y`` and ``y_val`` are any finite
        numbers. For a rate, divide the amount by the exposure, and pass that as ``sample_weight``.
        From a lazy frame, rows are drawn by the size of their amounts, so the rare sizes are kept.
        """
        check_parameters(type(self).__name__, self.get_params(deep=False))
        if not isinstance(self.class_weight, str | None):
            raise ValueError(
                "class_weight must be 'auto', 'icf', 'cbl' or None, as a regressor makes its own "
                "classes. To weight rows, pass sample_weight."
            )
        classifier = self._new_classifier()
        given = (
            FitArguments(X, y, sample_weight, groups),
            FitArguments(X_val, y_val, sample_weight_val),
        )
        arguments, val_arguments = classifier._drawn(*given, amounts=True)
        target = check_amounts(arguments.y)
        weight = check_sample_weight(arguments.sample_weight, len(target))
        if np.count_nonzero(weight) < 2:
            raise ValueError("y has only 1 sample of positive weight. A fit needs two at least.")
        soft = arguments.source is None and are_averages(target, weight)
        amounts = Amounts.of(target, weight, soft=soft)
        # The engine has counted sizes, which are not these classes.
        arguments = replace(arguments, y=amounts.labels(target, weight), source=None)
        if soft:
            arguments = replace(arguments, soften=partial(amounts.softened, target))
        if val_arguments.y is not None:
            target = check_amounts(val_arguments.y, "y_val")
            val_arguments = replace(val_arguments, y=amounts.labels(target, np.ones_like(target)))
            val_arguments = replace(val_arguments, soften=partial(amounts.softened, target))
        with one_thread():
            adapt(classifier, classifier._fit(arguments, val_arguments, []), amounts)
        self._classifier, self._amounts = classifier, amounts
        return self

    def predict(self, X: Any) -> Floats:
        """Return each row's expected amount, of shape (n_samples,)."""
        return self._fitted()._answer(X, self._amounts.mean)

    def with_predictions(self, X: Any) -> Any:
        """Return ``X`` with the expected amount as the further column ``prediction``.

        It takes what `WBNMLPClassifier.with_predictions` does, and a lazy frame stays lazy.
        """
        classifier, mean = self._fitted(), self._amounts.mean
        return classifier._with_outputs(X, lambda logits: {"prediction": mean(logits)})

    def predict_quantiles(self, X: Any, quantiles: ArrayLike) -> Floats:
        """Estimate quantiles of each row's amount. They never cross.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.
        quantiles : float or array-like of shape (n_quantiles,)
            Levels in [0, 1].

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            For each level, the least amount that is not exceeded with that probability.
        """
        classifier, levels = self._fitted(), np.atleast_1d(quantiles)
        if levels.ndim > 1 or levels.dtype.kind not in "iuf" or (levels != levels.clip(0, 1)).any():
            raise ValueError(
                f"quantiles must be numbers in [0, 1], such as [0.5, 0.99]. Got {quantiles!r}."
            )
        return classifier._answer(X, partial(self._amounts.quantiles, levels), levels.tolist())

    def predict_exceedance(self, X: Any, amount: float) -> Floats:
        """Estimate the probability that each row's target is above ``amount``.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows, with the columns seen in ``fit``.
        amount : float
            One amount for all rows. With 0, the result is the chance of any claim.

        Returns
        -------
        ndarray of shape (n_samples,)
            The probabilities.
        """
        classifier = self._fitted()
        if not isinstance(amount, Real) or amount != amount:
            raise ValueError(f"amount must be one number, not {amount!r}. Call once for each.")
        return classifier._answer(X, partial(self._amounts.exceedance, float(amount)))

    def explain(self, X: Any) -> Explanation:
        """Share each row's expected amount out among its columns, in the target's own unit."""
        classifier = self._fitted()
        values, base, cells = classifier._contributions(
            X, partial(self._amounts.secant, classifier._offset())
        )
        bases = self._amounts.mean(base[:, None]).repeat(len(values))
        return Explanation(values[:, :, 0], bases, classes=[], rare=0, **cells)

    def save(self, path: str | os.PathLike[str], *, predict_only: bool = False) -> None:
        """Write the fitted model to one file for `sk_wbn.load`, as `WBNMLPClassifier.save` does."""
        save(self, path, self._to_tree(predict_only))

    def to_onnx(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Export an ONNX graph whose one output, ``prediction``, is the expected amount.

        The output is doubles of shape (rows,). The inputs are as in `WBNMLPClassifier.to_onnx`.
        """
        return replace(self._fitted()._export(), means=self._amounts.means).to_model(path)

    def _new_classifier(self) -> WBNMLPClassifier:
        names = inspect.signature(WBNMLPRegressor).parameters  # A subclass may have others.
        return WBNMLPClassifier(prior="observed", **{name: getattr(self, name) for name in names})

    def _fitted(self) -> WBNMLPClassifier:
        self._check_fitted()
        return self._classifier

    def _to_tree(self, predict_only: bool = False) -> dict[str, Any]:
        return self._fitted()._to_tree(predict_only) | {"amounts": asdict(self._amounts)}

    def _from_tree(self, tree: dict[str, Any]) -> None:
        self._classifier, self._amounts = self._new_classifier(), Amounts(**tree["amounts"])
        self._classifier._from_tree(tree)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_classifier")


def adapt(classifier: WBNMLPClassifier, task: PreparedFit, amounts: Amounts) -> None:
    """Calibrate at the observed class shares, so that the total is right, and rank the columns."""
    model, background, data = classifier._model, classifier._background, task.data
    width, rng = max(model.encoder.width, data.table.schema.n_columns), np.random.default_rng(0)
    n_rows = np.clip(2 * BLOCK_VALUES // width, _FEWEST_SUMMARIZED_ROWS, _MOST_SUMMARIZED_ROWS)
    rows = rng.permutation(undersample(data.y, n_rows, rng))
    part, x = data.subset(rows), model.encoder.encode_training_rows(data, rows, task.cross_fit)
    part.sample_weight = part.row_weights(classifier.class_count_)
    if model.held_out is not None and classifier.correct_intercept:
        options = classifier._offset(), classifier.class_count_, task.seed, _CALIBRATION_ROWS
        found = fit_correction(model.held_out.logits, task.validation or data, *options)
        if task.validation is None:
            found += _lost_by_averaging(model, x, part.sample_weight, classifier._offset() + found)
        model.correction = model.correction + found
    if background and not model.encoder.summed_inputs:  # Those cannot be swapped by column.
        sensitivity = _sensitivity(
            model, part, x, background.sensitivity, classifier._offset(), amounts
        )
        classifier._background = replace(background, sensitivity=sensitivity)


def _sensitivity(
    model: TrainedEnsemble,
    part: LabelledData,
    x: Floats,
    of_classes: Floats,
    offset: Floats,
    amounts: Amounts,
) -> Floats:
    """Share the sway of the first columns out anew, by how much a swap changes the mean."""
    sensitivity, weight, folded = of_classes.copy(), part.sample_weight, model.folded(np.float32)
    first = np.argsort(-sensitivity, kind="stable")[:_MOST_PERMUTED]
    others = x[np.random.default_rng(0).choice(len(x), len(x), p=weight / weight.sum())]
    logits = [folded(folded.tensor(x)).numpy(force=True).T]
    logits += permuted_logits(model, part, x, others, first)
    before, *after = (amounts.mean(found + offset[:, None]) for found in logits)
    if (change := np.array(after) - before).any():
        squared = (change / np.abs(change).max()) ** 2 @ weight
        sensitivity[first] = sensitivity[first].sum() * squared / squared.sum()
    return sensitivity


def _lost_by_averaging(model: TrainedEnsemble, x: Floats, weight: Floats, offset: Floats) -> Floats:
    """Return by class the log of the members' mean probability over the ensemble's.

    Held-out rows are scored by single members, whose noise gives the rare classes more.
    """
    with torch.no_grad():
        members = model.net.module_(model.folded(np.float32).tensor(x)).numpy(force=True)
    members = members + offset[:, None]
    single, pooled = softmax(members, axis=1).mean(axis=0), softmax(members.mean(axis=0), axis=0)
    return np.log((single @ weight + 1e-12) / (pooled @ weight + 1e-12))
