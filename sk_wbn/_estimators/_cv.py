"""Choose beta from the ensemble's own out-of-fold predictions."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.metrics import check_scoring

from sk_wbn._columns import take_rows
from sk_wbn._data import LabelledData
from sk_wbn._decision import ONE_SIDED_METRICS
from sk_wbn._estimators._base import BaseWBNMLP
from sk_wbn._estimators._logits import ReplayedClassifier
from sk_wbn._training import PreparedFit
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn
from sk_wbn._weighting import Scheme


class WBNMLPClassifierCV(BaseWBNMLP):
    """A `WBNMLPClassifier` that chooses ``beta``, at the cost of one fit for each value.

    Every network of the ensemble holds out a fold, so each fit scores itself, and the best one
    is kept without a refit. With ``X_val``, the fits are scored on that instead. All
    parameters but the two below are those of `WBNMLPClassifier`. The weights are always CBL,
    early stopping is always on, and there is no warm start.

    ``partial_fit`` does not search: it keeps ``beta_``, or before any ``fit`` takes the
    largest of ``betas``.

    Parameters
    ----------
    betas : int or sequence of float, default=5
        The values to try. An integer makes a grid of that size that suits the class counts:
        0, 1, and values for which 1 / (1 - beta) lies evenly, on a log scale, between the
        smallest and the largest count.
    scoring : str, callable or None, default="balanced_accuracy"
        Any scikit-learn scorer, applied under ``prior`` and ``operating_point``, and with
        ``sample_weight`` if the weights differ. None is accuracy. With two classes, a name such
        as ``"f1"`` scores ``pos_label``.

    Attributes
    ----------
    beta_ : float
        The best value. Ties go to the earlier one.
    betas_ : ndarray of shape (n_betas,)
        The values tried.
    scores_ : ndarray of shape (n_betas,)
        Their out-of-fold scores. The other attributes are those of `WBNMLPClassifier`.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sk_wbn import WBNMLPClassifierCV
    >>> X, y = make_classification(1000, weights=[0.95], flip_y=0, random_state=0)
    >>> model = WBNMLPClassifierCV(betas=3, scoring="f1", random_state=0).fit(X, y)
    >>> model.betas_.round(4)
    array([0.    , 0.9954, 1.    ])
    """

    early_stopping = True
    warm_start = False
    verbose: int

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] | int = (64, 32),
        activation: str = "relu",
        *,
        betas: int | Sequence[float] = 5,
        scoring: str | Callable[..., float] | None = "balanced_accuracy",
        weight_power: float | str = "auto",
        categorical_features: Any = None,
        normalization: str | None = "weighted",
        n_estimators: int = 8,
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
        prior: Any = "weighted",
        operating_point: Any = None,
        preprocess: bool = True,
        callbacks: Sequence[Any] | None = None,
        device: str | torch.device = "cpu",
        verbose: int = 0,
        random_state: int | np.random.RandomState | None = None,
        text_features: Any = None,
        time_feature: str | int | None = "auto",
        monotonic_cst: Any = None,
        max_rows: int | str = "auto",
        pos_label: Any = None,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.activation = activation
        self.betas = betas
        self.scoring = scoring
        self.weight_power = weight_power
        self.categorical_features = categorical_features
        self.normalization = normalization
        self.n_estimators = n_estimators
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
        self.prior = prior
        self.operating_point = operating_point
        self.preprocess = preprocess
        self.callbacks = callbacks
        self.device = device
        self.verbose = verbose
        self.random_state = random_state
        self.text_features = text_features
        self.time_feature = time_feature
        self.monotonic_cst = monotonic_cst
        self.max_rows = max_rows
        self.pos_label = pos_label

    def _scheme(self) -> tuple[Scheme, float | None]:
        largest = 1.0 if isinstance(self.betas, Integral) else float(np.max(self.betas))
        return "cbl", getattr(self, "beta_", largest)

    def _most_epochs(self) -> int:
        n_betas = self.betas if isinstance(self.betas, Integral) else np.size(self.betas)
        return int(n_betas) * self.max_epochs

    def _train(self, task: PreparedFit, X: Any) -> None:
        scorer = check_scoring(self, self.scoring)
        if self.scoring in ONE_SIDED_METRICS:
            self._warn_if_in_doubt(f"scoring={self.scoring!r}")
        self.betas_ = _beta_grid(self.betas, self.class_count_)
        self.scores_ = np.full(len(self.betas_), np.nan)
        best = None
        for position, beta in enumerate(self.betas_):
            self._set_weights("cbl", beta)
            self._model = self._trained(task, None, f"beta={beta:.6g}: ")
            self.scores_[position] = self._held_out_score(scorer, task.validation or task.data, X)
            if not np.isnan(self.scores_[position]) and np.nanargmax(self.scores_) == position:
                best = beta, self._model
        if best is None:
            raise ValueError(f"scoring={self.scoring!r} gave NaN for every beta. Choose another.")
        self._set_weights("cbl", best[0])
        self._model = best[1]
        if self.verbose:
            print(f"Chose beta={best[0]:.6g}, which scored {np.nanmax(self.scores_):.4f}.")

    def _held_out_score(self, scorer: Callable[..., float], data: LabelledData, X: Any) -> float:
        assert self._model.held_out is not None
        logits = self._model.held_out.logits
        scored = data.subset(np.flatnonzero(~np.isnan(logits[0, data.index])))
        if not len(scored.y):
            raise ValueError("No class has a second row to score beta on. Use WBNMLPClassifier.")
        classes, order = self.classes_, np.arange(len(self.classes_))
        # A named scorer takes the label 1 for positive.
        if isinstance(self.scoring, str) and len(classes) == 2:
            classes, order = order, order if self._positive else order[::-1]
        rule = self._rule(quiet=True)
        shifted = (logits[:, scored.index] + self._offset()[:, None])[order]
        recorded = ReplayedClassifier(
            classes, shifted, lambda logits: order[rule.decide(logits[order])]
        )
        X, y = take_rows(X, scored.index), classes[order[scored.y]]
        if np.ptp(scored.sample_weight):
            try:
                return scorer(recorded, X, y, sample_weight=scored.sample_weight)
            except TypeError as error:
                if "sample_weight" not in str(error):
                    raise
                warn("scoring takes no sample_weight, so scores_ ignore it.")
        return scorer(recorded, X, y)


def _beta_grid(betas: Any, counts: Floats) -> Floats:
    if not isinstance(betas, Integral):
        return np.array(betas, dtype=np.float64)
    horizons = np.geomspace(counts.min(), counts.max(), int(betas))[1:-1]
    return np.unique([0.0, *(1 - 1 / horizons.clip(min=1)), 1.0])
