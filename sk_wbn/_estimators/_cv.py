"""Choose beta from the ensemble's own out-of-fold predictions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin

from sk_wbn._decision import ONE_SIDED_METRICS, scorer_for
from sk_wbn._estimators._classifier import BaseWBNMLPClassifier
from sk_wbn._model import DecisionPolicy, FittedModel, Observe, calibrate, check_rare_class, train
from sk_wbn._network import PreparedFit, Settings
from sk_wbn._rows import LabelledData
from sk_wbn._table import take_rows
from sk_wbn._utils._arrays import Floats, decision_scores, log_probabilities, softmax
from sk_wbn._utils._display import warn
from sk_wbn._weighting import Scheme


@dataclass(eq=False, repr=False)
class WBNMLPClassifierCV(BaseWBNMLPClassifier):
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
        Any scikit-learn scorer, applied under ``operating_point``, and with ``sample_weight`` if
        the weights differ. None is accuracy. With two classes, a name such as ``"f1"`` scores
        ``pos_label``. A ``prior`` would undo beta, so labels are scored without it. `predict` then
        keeps the cut of the best beta, and only the probabilities follow ``prior``.

    Attributes
    ----------
    beta_ : float
        The best value. Ties go to the earlier one.
    betas_ : ndarray of shape (n_betas,)
        The values tried.
    scores_ : ndarray of shape (n_betas,)
        Their out-of-fold scores. The other attributes are those of `WBNMLPClassifier`.

    References
    ----------
    Cui, Jia, Lin, Song and Belongie (2019). Class-balanced loss based on effective number of
    samples. CVPR.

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

    hidden_layer_sizes: Sequence[int] | int = (40, 24)
    activation: str = "relu"
    _: KW_ONLY
    betas: int | Sequence[float] = 5
    scoring: str | Callable[..., float] | None = "balanced_accuracy"
    weight_power: float | str = "auto"
    categorical_features: Any = None
    normalization: str | None = "weighted"
    n_estimators: int = 6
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
    prior: Any = "weighted"
    operating_point: Any = None
    preprocess: bool = True
    callbacks: Sequence[Any] | None = None
    device: str | torch.device = "cpu"
    verbose: int = 0
    random_state: int | np.random.RandomState | None = None
    text_features: Any = None
    time_feature: str | int | None = "auto"
    monotonic_cst: Any = None
    max_rows: int | str = "auto"
    pos_label: Any = None
    column_types: Mapping[Any, str] | None = None

    def _weighting(self) -> tuple[Scheme, float | None]:
        largest = 1.0 if isinstance(self.betas, Integral) else float(np.max(self.betas))
        return "cbl", getattr(self, "beta_", largest)

    def _most_epochs(self) -> int:
        n_betas = self.betas if isinstance(self.betas, Integral) else np.size(self.betas)
        return int(n_betas) * self.max_epochs

    def _train(
        self, prepared: PreparedFit, settings: Settings, observe: Observe | None, X_held_out: Any
    ) -> FittedModel:
        if self.scoring in ONE_SIDED_METRICS:
            check_rare_class(f"scoring={self.scoring!r}", prepared.info, self.pos_label)
        label = None if prepared.positive is None else prepared.info.classes[prepared.positive]
        scorer = scorer_for(self.scoring or "accuracy", label)
        # Any other prior undoes beta, so all values would give the same labels.
        is_undone = not (isinstance(self.prior, str) and self.prior == "weighted")
        betas = _beta_grid(self.betas, prepared.info.class_count)
        scores = np.full(len(betas), np.nan)
        best = None
        for position, beta in enumerate(betas):
            fitted = train(prepared, replace(settings, beta=beta), observe)
            calibrated = replace(calibrate(fitted, prepared, settings), cuts_at_beta=is_undone)
            scores[position], judged_labels = _held_out_score(
                scorer, self._policy(calibrated), prepared.held_out, X_held_out
            )
            if self.verbose:
                print(f"beta={beta:.6g} scored {scores[position]:.4f}.")
            if not np.isnan(scores[position]) and np.nanargmax(scores) == position:
                best = replace(
                    fitted,
                    cuts_at_beta=is_undone and judged_labels and self.operating_point is None,
                )
        if best is None:
            raise ValueError(f"scoring={self.scoring!r} gave NaN for every beta. Choose another.")
        return replace(best, betas=betas, scores=scores)


def _held_out_score(
    scorer: Callable[..., float], policy: DecisionPolicy, data: LabelledData, X: Any
) -> tuple[float, bool]:
    """Also tell whether the scorer asked for labels."""
    held_out = policy.fitted.ensemble.held_out
    assert held_out is not None
    scored = data.subset(np.flatnonzero(~np.isnan(held_out.logits[0, data.index])))
    if not len(scored):
        raise ValueError("No class has a second row to score beta on. Use WBNMLPClassifier.")
    classes = policy.fitted.info.classes
    logits = held_out.logits[:, scored.index] + policy.offset[:, None]
    replay = _Replay(classes, logits, policy.rule().decide)
    rows = replay, take_rows(X, scored.index), classes[scored.y]
    if np.ptp(scored.sample_weight):
        try:
            return scorer(*rows, sample_weight=scored.sample_weight), replay.has_decided
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
            warn("scoring takes no sample_weight, so scores_ ignore it.")
    return scorer(*rows), replay.has_decided


class _Replay(ClassifierMixin, BaseEstimator):
    """Replays held-out logits (classes, rows) to a scorer, which expects a classifier."""

    has_decided = False

    def __init__(
        self, classes: NDArray[Any], logits: Floats, decide: Callable[[Floats], NDArray[np.intp]]
    ) -> None:
        self.classes = classes
        self.classes_ = classes
        self.logits = logits
        self.decide = decide

    def predict(self, X: Any) -> NDArray[Any]:
        self.has_decided = True
        return self.classes_[self.decide(self._logits(X))]

    def predict_proba(self, X: Any) -> Floats:
        return softmax(self._logits(X))

    def predict_log_proba(self, X: Any) -> Floats:
        return log_probabilities(self._logits(X))

    def decision_function(self, X: Any) -> Floats:
        return decision_scores(self._logits(X))

    def _logits(self, X: Any) -> Floats:
        if (len(X) if isinstance(X, list) else X.shape[0]) != self.logits.shape[1]:
            raise ValueError(
                "Only out-of-fold predictions exist here, so a scorer must predict on the whole X "
                "that it is given. Select rows of the predictions instead, or use GridSearchCV."
            )
        return self.logits


def _beta_grid(betas: Any, counts: Floats) -> Floats:
    if not isinstance(betas, Integral):
        return np.array(betas, dtype=np.float64)
    horizons = np.geomspace(counts.min(), counts.max(), int(betas))[1:-1]
    return np.unique([0.0, *(1 - 1 / horizons.clip(min=1)), 1.0])
