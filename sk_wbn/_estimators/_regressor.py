"""`WBNMLPRegressor`, which learns the chance of each range of the target as if it were a class."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import RegressorMixin

from sk_wbn._decision import fit_correction
from sk_wbn._estimators._base import BaseWBNMLP
from sk_wbn._inspection import Explanation, permuted_logits
from sk_wbn._model import FittedModel, calibrate, prepare, summarize, train
from sk_wbn._network import PreparedFit, Settings, TrainedEnsemble
from sk_wbn._rows import (
    Amounts,
    FitArguments,
    LabelledData,
    check_amounts,
    check_sample_weight,
    load_arguments,
    undersample,
)
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, draw_seed
from sk_wbn._utils._resources import one_thread

_MOST_SUMMARIZED_ROWS = 2000  # Budget.
_FEWEST_SUMMARIZED_ROWS = 64  # Budget.
_CALIBRATION_ROWS = 30_000  # Budget: the further rows that the total is calibrated on.
_MOST_PERMUTED = 32  # Budget: the columns whose importance is measured on the amount.


@dataclass(eq=False, repr=False)
class WBNMLPRegressor(RegressorMixin, BaseWBNMLP):
    """A regressor for amounts that are mostly small or zero, with a rare, costly tail.

    It cuts the target into ordered classes, and trains on them as `WBNMLPClassifier` does. So one
    fit gives each row a whole distribution: its mean, its quantiles, and the chance of exceeding an
    amount. All of these stay within the range of the training target.

    The parameters and attributes are the classifier's of the same names, but for those below.

    Parameters
    ----------
    class_weight : {"auto", "icf", "balanced", "cbl", None}, default="auto"
        How the ranges of the target are weighted. That changes what the networks attend to, and is
        undone in the predictions. The same goes for ``beta``, ``weight_power`` and ``oversample``.
    correct_intercept : bool, default=True
        Calibrate the predicted total on held-out rows. Without this, or without such rows, the
        total can be far too low.

    Attributes
    ----------
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each column's share of the squared change in the expected amount that shuffling a column
        causes, estimated on training rows.

    References
    ----------
    Imani and White (2018). Improving regression performance with distributional losses. ICML.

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

    hidden_layer_sizes: Sequence[int] | int = (40, 24)
    activation: str = "relu"
    _: KW_ONLY
    class_weight: str | None = "auto"
    beta: float | None = None
    weight_power: float | str = "auto"
    categorical_features: Any = None
    normalization: str | None = "weighted"
    n_estimators: int = 6
    early_stopping: bool = True
    n_iter_no_change: int | str = "auto"
    max_epochs: int = 200
    batch_size: int | str = "auto"
    learning_rate: float = 0.02
    optimizer: str | type[torch.optim.Optimizer] = "adamw"
    weight_decay: float | str = "auto"
    dropout: float = 0.0
    oversample: bool = True
    correct_intercept: bool = True
    learn_input_scale: bool = True
    preprocess: bool = True
    callbacks: Sequence[Any] | None = None
    device: str | torch.device = "cpu"
    verbose: int = 0
    random_state: int | np.random.RandomState | None = None
    text_features: Any = None
    time_feature: str | int | None = "auto"
    max_rows: int | str = "auto"
    column_types: Mapping[Any, str] | None = None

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
        self._check_parameters()
        settings = self._settings()
        arguments, val_arguments = load_arguments(
            FitArguments(X, y, sample_weight, groups),
            FitArguments(X_val, y_val, sample_weight_val),
            self.max_rows,
            lambda: draw_seed(self.random_state),
            amounts=True,
        )
        amounts, arguments, val_arguments = _cut_into_ranges(arguments, val_arguments)
        options = replace(self._options(), classes_are="ranges of y")
        with one_thread():
            prepared = prepare(arguments, val_arguments, options, settings)
            fitted = train(prepared, settings)
            fitted = calibrate(fitted, prepared, settings)
            fitted = summarize(fitted, prepared, settings)
            return self._set_fitted(_for_amounts(fitted, prepared, settings, amounts))

    def predict(self, X: Any) -> Floats:
        """Return each row's expected amount, of shape (n_samples,)."""
        return self._answer(X, self._amounts().mean)

    def with_predictions(self, X: Any) -> Any:
        """Return ``X`` with the expected amount as the further column ``prediction``.

        It takes what `WBNMLPClassifier.with_predictions` does, and a lazy frame stays lazy.
        """
        mean = self._amounts().mean
        return self._with_outputs(X, lambda logits: {"prediction": mean(logits)})

    def predict_quantiles(self, X: Any, quantiles: ArrayLike) -> Floats:
        """Estimate (n_samples, n_quantiles): the least amounts not exceeded with these chances.

        ``quantiles`` is one level in [0, 1] or several. A row's quantiles never cross.
        """
        amounts = self._amounts()
        levels = np.atleast_1d(quantiles)
        if levels.ndim > 1 or levels.dtype.kind not in "iuf" or (levels != levels.clip(0, 1)).any():
            raise ValueError(
                f"quantiles must be numbers in [0, 1], such as [0.5, 0.99]. Got {quantiles!r}."
            )
        return self._answer(X, partial(amounts.quantiles, levels))

    def predict_exceedance(self, X: Any, amount: float) -> Floats:
        """Estimate each row's probability of more than ``amount``. With 0, that of any claim."""
        amounts = self._amounts()
        if not isinstance(amount, Real) or amount != amount:
            raise ValueError(f"amount must be one number, not {amount!r}. Call once for each.")
        return self._answer(X, partial(amounts.exceedance, float(amount)))

    def explain(self, X: Any) -> Explanation:
        """Share each row's expected amount out among its columns, in the target's own unit."""
        amounts = self._amounts()
        values, base, cells = self._contributions(X, partial(amounts.secant, self._offset()))
        bases = amounts.mean(base[:, None]).repeat(len(values))
        return Explanation(values[:, :, 0], bases, classes=[], rare=0, **cells)

    def to_onnx(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Export an ONNX graph whose one output, ``prediction``, is the expected amount.

        The output is doubles of shape (rows,). The inputs are as in `WBNMLPClassifier.to_onnx`.
        """
        return self._export(means=self._amounts().means).to_model(path)

    def _check_parameters(self) -> None:
        if not isinstance(self.class_weight, str | None):
            raise ValueError(
                "class_weight must be 'auto', 'icf', 'cbl' or None, as a regressor makes its own "
                "classes. To weight rows, pass sample_weight."
            )
        super()._check_parameters()

    def _amounts(self) -> Amounts:
        amounts = self._model().amounts
        assert amounts is not None
        return amounts

    def _offset(self) -> Floats:
        return self._model().offset("observed")


def _cut_into_ranges(
    arguments: FitArguments, val_arguments: FitArguments
) -> tuple[Amounts, FitArguments, FitArguments]:
    """Return the ranges, and both arguments with the name of each row's range as its label."""
    target = check_amounts(arguments.y)
    weight = check_sample_weight(arguments.sample_weight, len(target))
    if np.count_nonzero(weight) < 2:
        raise ValueError("y has only 1 sample of positive weight. A fit needs two at least.")
    amounts = Amounts.of(target, weight, soft=True)
    arguments = replace(
        arguments,
        y=amounts.labels(target, weight),
        soften=partial(amounts.softened, target),
        class_rows=None,  # The engine has counted sizes, which are not these ranges.
    )
    if val_arguments.y is not None:
        target = check_amounts(val_arguments.y, "y_val")
        labels = amounts.labels(target, np.ones_like(target))
        val_arguments = replace(val_arguments, y=labels, soften=partial(amounts.softened, target))
    return amounts, arguments, val_arguments


def _for_amounts(
    fitted: FittedModel, prepared: PreparedFit, settings: Settings, amounts: Amounts
) -> FittedModel:
    """Calibrate at the observed class shares, so that the total is right, and rank the columns."""
    ensemble = fitted.ensemble
    data = prepared.data
    counts = fitted.info.class_count
    width = max(ensemble.encoder.width, fitted.schema.n_columns)
    n_rows = np.clip(2 * BLOCK_VALUES // width, _FEWEST_SUMMARIZED_ROWS, _MOST_SUMMARIZED_ROWS)
    rng = np.random.default_rng(0)
    rows = rng.permutation(undersample(data.y, n_rows, rng))
    x = ensemble.encoder.encode_training_rows(data, rows, prepared.cross_fit)
    part = data.subset(rows)
    part = replace(part, sample_weight=part.row_weights(counts))
    if ensemble.held_out is not None and settings.correct_intercept:
        offset = fitted.offset("observed")
        logits = ensemble.held_out.logits
        seed = fitted.info.record.seed
        found = fit_correction(logits, prepared.held_out, offset, counts, seed, _CALIBRATION_ROWS)
        if prepared.validation is None:
            found += _lost_by_averaging(ensemble, x, part.sample_weight, offset + found)
        fitted = fitted.with_correction(ensemble.correction + found)
    background = fitted.background
    if background and not ensemble.encoder.summed_inputs:  # Those cannot be permuted by column.
        offset = fitted.offset("observed")
        found = _sensitivity(ensemble, part, x, background.sensitivity, offset, amounts)
        background = replace(background, sensitivity=found)
    return replace(fitted, background=background, amounts=amounts)


def _sensitivity(
    ensemble: TrainedEnsemble,
    part: LabelledData,
    x: Floats,
    of_classes: Floats,
    offset: Floats,
    amounts: Amounts,
) -> Floats:
    """Share the first columns' sensitivity out anew, by how much a shuffle changes the mean."""
    sensitivity = of_classes.copy()
    weight = part.sample_weight
    folded = ensemble.folded(np.float32)
    first = np.argsort(-sensitivity, kind="stable")[:_MOST_PERMUTED]
    others = x[np.random.default_rng(0).choice(len(x), len(x), p=weight / weight.sum())]
    logits = [folded(folded.tensor(x)).numpy(force=True).T]
    logits += permuted_logits(ensemble, part, x, others, first)
    before, *after = (amounts.mean(found + offset[:, None]) for found in logits)
    if (change := np.array(after) - before).any():
        squared = (change / np.abs(change).max()) ** 2 @ weight
        sensitivity[first] = sensitivity[first].sum() * squared / squared.sum()
    return sensitivity


def _lost_by_averaging(
    ensemble: TrainedEnsemble, x: Floats, weight: Floats, offset: Floats
) -> Floats:
    """Return by class the log of the members' mean probability over the ensemble's.

    Held-out rows are scored by single members, whose noise gives the rare classes more.
    """
    with torch.no_grad():
        members = ensemble.net.module_(ensemble.folded(np.float32).tensor(x)).numpy(force=True)
    members = members + offset[:, None]
    single = softmax(members, axis=1).mean(axis=0)
    pooled = softmax(members.mean(axis=0), axis=0)
    return np.log((single @ weight + 1e-12) / (pooled @ weight + 1e-12))
