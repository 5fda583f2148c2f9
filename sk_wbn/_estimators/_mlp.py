"""The multilayer perceptron with weighted batch normalization."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import torch

from sk_wbn._estimators._classifier import BaseWBNMLPClassifier
from sk_wbn._weighting import Scheme

_PAPER: dict[str, Any] = {
    "hidden_layer_sizes": (300, 300),
    "activation": "tanh",
    "weight_power": 1,
    "n_estimators": 1,
    "early_stopping": False,
    "max_epochs": 200,
    "batch_size": 128,
    "learning_rate": 0.002,
    "optimizer": "adamax",
    "weight_decay": 0.0,
    "dropout": 0.0,
    "oversample": False,
    "correct_intercept": False,
    "learn_input_scale": False,
    "preprocess": False,
    "inference_statistics": "last_epoch",
}


@dataclass(eq=False, repr=False)
class WBNMLPClassifier(BaseWBNMLPClassifier):
    """A neural network classifier for imbalanced classes, with weighted batch normalization.

    Class weights are computed from ``y`` in ``fit``, and count in the normalization statistics
    as they do in the loss (Yasuda, Yeo and Ueno, 2020). The defaults train a small ensemble
    that suits most tables; `from_paper` gives the published setup.

    Parameters
    ----------
    hidden_layer_sizes : sequence of int, default=(40, 24)
        The number of units in each hidden layer.
    activation : {"relu", "tanh", "logistic", "identity"}, default="relu"
        The hidden layers' activation function.
    class_weight : str, dict or None, default="auto"
        ``"icf"`` (or ``"balanced"``) is the inverse class frequency, N / N_k. ``"cbl"`` is the
        class-balanced loss, (1 - beta) / (1 - beta**N_k). ``"auto"`` is ICF, and CBL once
        ``beta`` is given. A dict gives positive weights by label, and None no weighting.
    beta : float in [0, 1], default=None
        For CBL: 0 is no weighting and 1 is ICF. None under ``"cbl"`` is (N - 1) / N.
    weight_power : float in [0, 1] or "auto", default="auto"
        The networks train with the class weights to this power, in the loss and the
        normalization alike, and the intercept supplies the rest. So it changes what is learned,
        but not what ``class_weight``, ``beta`` and ``prior`` mean. ``"auto"`` is 0.3, rising
        to 1 as the second smallest class falls from 17 rows to 5. It is 1 if the intercept is not
        corrected on held-out rows. A model that goes on training keeps what ``"auto"`` gave it.
    categorical_features : list of str, of int or of bool, or "from_dtype", default=None
        Names, positions or a mask: short for the type ``"category"`` in ``column_types``. With
        ``"from_dtype"``, as in scikit-learn, no column of numbers is taken for a code.
    normalization : {"weighted", "batch", None}, default="weighted"
        Normalize the hidden layers with the rows' weights, with equal weights, or not at all.
    n_estimators : int, default=6
        The number of networks, trained side by side. Their logits are averaged.
    early_stopping : bool, default=True
        Let each network hold out its own stratified fold, and keep the moving average of its
        weights from its best epoch there. An epoch is then the stretch between two checks:
        at least 8 batches, and on a large table only a part of the rows. If False, every
        network trains on all rows for exactly ``max_epochs`` passes.
    n_iter_no_change : int or "auto", default="auto"
        Stop once most networks have gone this many epochs without improving. Twice on the way
        there, the steps are halved. ``"auto"`` is 7, then 4 from 500 rows for each class but the
        largest, and 3 from 2,000, as the validation loss is then steadier.
    max_epochs : int, default=200
        The most epochs to run.
    batch_size : int or "auto", default="auto"
        The rows in a batch. ``"auto"`` is 128, 256 from 10,000 rows, and 512 from 200,000.
    learning_rate : float, default=0.02
        The optimizer's step size.
    optimizer : str or torch optimizer class, default="adamw"
        The names are ``"adamw"``, ``"adam"``, ``"adamax"`` and ``"sgd"`` (with momentum 0.9).
    weight_decay : float or "auto", default="auto"
        The optimizer's weight decay. ``"auto"`` is 0, except for AdamW: there it starts at
        min(0.5, 100,000 / n_samples), and falls to a quarter whenever early stopping halves
        the steps.
    dropout : float in [0, 1), default=0.0
        The share of hidden units dropped in each step.
    oversample : bool, default=True
        Draw rows in proportion to the square root of their weight, and weight them by the
        square root. Batches then hold more rare rows, and the expected loss is unchanged.
    correct_intercept : bool, default=True
        Shift the outputs until each class gets its weighted share of the probability on
        held-out rows. It needs such rows, from ``early_stopping`` or ``X_val``.
    learn_input_scale : bool, default=True
        Learn a factor for each input, with which weight decay can turn useless ones down. In a
        wide table with few rare rows, each network may also set most of them to zero.
    prior : str, dict or sequence, default="weighted"
        The class shares that predictions assume: ``"weighted"`` for those that the weights
        imply, ``"observed"`` for those in ``y``, which gives calibrated probabilities, or the
        given ones. It is read when predicting, so changing it needs no refit.
    operating_point : float, str, dict or None, default=None
        What `predict` aims at. It never changes the probabilities, and needs no refit. None is
        the most probable class. With two classes, a number is a threshold on the probability of
        ``pos_label``, and ``{"precision": 0.5}``, ``{"recall": 0.9}``, ``{"fpr": 0.01}`` or
        ``{"flagged": 0.02}`` is the best threshold that meets this on held-out rows. The name of
        a label metric, such as ``"f1_macro"``, maximizes it there. Costs give the cheapest
        class under calibrated probabilities: ``{"cost": {"false_negative": 20, "false_positive":
        1}}``, or ``{"cost": frame}`` with the true labels as its index and the predicted ones as
        its columns. A bare matrix is in the order of ``classes_``.
    preprocess : bool, default=True
        Scale, impute and encode the columns. If False, ``X`` must be finite numbers.
    callbacks : list of skorch callbacks, default=None
        Copied before use, but for what they were given, such as a writer. The copies are in
        ``net_.callbacks_``. If one needs validation rows, folds are held out even without
        ``early_stopping``.
    device : str or torch.device, default="cpu"
        Where to train and predict.
    warm_start : bool, default=False
        Let ``fit`` continue from the fitted networks and preprocessing. What was learned of
        categories and text is kept, unless most of the earlier rows come again.
    verbose : int or bool, default=0
        Whether to print skorch's table of the losses as training goes.
    random_state : int, RandomState or None, default=None
        Seeds the folds, the initial weights, the batches and dropout. The global generators
        are never used, so None differs from fit to fit even after ``numpy.random.seed``.
    text_features : list of str, of int or of bool, default=None
        The same for the type ``"text"``.
    time_feature : str, int or None, default="auto"
        The name or position of the column, of dates or numbers, that says when a row happened.
        The internal folds then hold out whole periods, so that stopping, calibration and
        thresholds speak for the future, and the networks learn no trend. ``"auto"`` takes the time
        of an `EntityHistory`. Failing that, it takes a date by which the rows are sorted, but
        only for the folds. None takes no column.
    monotonic_cst : array-like of shape (n_features,) or dict, default=None
        For each column, or for some by name: 1 if a higher value must never make ``classes_[1]``
        less likely, -1 if never more likely, and 0 for no constraint. It holds for every row and
        value, but missing values stay free. It needs two classes, and numbers, dates or durations.
    max_rows : int or "auto", default="auto"
        The most rows that ``fit`` draws from a lazy frame: all that fit of each rare class, and a
        random share of the others. ``"auto"`` is a million, and fewer beyond 50 columns. It has
        no effect on a table in memory.
    pos_label : label, default=None
        With two classes, the one that targets, thresholds, ``"f1"``, printed reasons and `drift`
        refer to. None is the rarer one. If the classes are nearly even, a target needs it to be
        named. It needs no refit, and changes neither the probabilities, `decision_function` nor
        ``monotonic_cst``.
    column_types : dict, default=None
        By name or position, how to read a column: as ``"number"``, ``"category"``, ``"code"``
        (both), ``"text"``, ``"date"``, ``"duration"`` or ``"vector"``, by a ``strptime`` format, or
        not at all (``"ignore"``). The others are guessed. ``columns_.types`` is such a dict.
    inference_statistics : {"final", "last_epoch"}, default="final"
        Where ``fit`` takes the means and variances that normalize at prediction: from the final
        weights, which is steadier, or from the last epoch's own batches, as the paper does.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    class_count_ : ndarray of shape (n_classes,)
        N_k, the sum of ``sample_weight`` in each class.
    class_weight_ : ndarray of shape (n_classes,)
        The weight of a row of each class.
    effective_class_size_ : ndarray of shape (n_classes,)
        ``class_count_ * class_weight_``.
    beta_ : float or None
        The beta in force, or None if the weights are not CBL.
    pos_label_ : label
        With two classes, the positive one.
    threshold_ : float
        With two classes, the cut on its probability that `predict` applies.
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each column's share of the AUC that shuffling a column loses, estimated on training rows.
    columns_ : ColumnReport
        How each column was read: its kind, the reason, its format, levels and missing share.
    net_ : skorch.NeuralNetClassifier
        The trained net, with its ``history``. It takes preprocessed rows.
    n_iter_ : int
        The number of epochs run.
    n_samples_fit_ : int
        The number of rows that ``fit`` used. From a lazy frame, it is the number drawn.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all were strings.
    oob_decision_function_ : ndarray of shape (n_samples, n_classes)
        Out-of-fold probabilities of the training rows, NaN for a row that no network held out.
        Slightly optimistic, as stopping used the same rows. Absent without such folds.

    References
    ----------
    Yasuda, Yeo and Ueno (2020). Consistent batch normalization for weighted loss in imbalanced-data
    environment. https://arxiv.org/abs/2001.01433

    Cui, Jia, Lin, Song and Belongie (2019). Class-balanced loss based on effective number of
    samples. CVPR.

    Gorishniy, Rubachev and Babenko (2022). On embeddings for numerical features in tabular deep
    learning. NeurIPS. The source of the piecewise-linear bins.

    Holzmüller, Grinsztajn and Steinwart (2024). Better by default: strong pre-tuned MLPs and
    boosted trees on tabular data. NeurIPS. The source of the smooth clipping and the input scale.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sk_wbn import WBNMLPClassifier
    >>> X, y = make_classification(1000, weights=[0.95], flip_y=0, random_state=0)
    >>> model = WBNMLPClassifier(random_state=0).fit(X, y)
    >>> model.class_weight_.round(2)
    array([ 1.05, 20.  ])
    >>> model.predict_proba(X[:3]).shape
    (3, 2)
    """

    hidden_layer_sizes: Sequence[int] | int = (40, 24)
    activation: str = "relu"
    _: KW_ONLY
    class_weight: Scheme = "auto"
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
    prior: Any = "weighted"
    operating_point: Any = None
    preprocess: bool = True
    callbacks: Sequence[Any] | None = None
    device: str | torch.device = "cpu"
    warm_start: bool = False
    verbose: int = 0
    random_state: int | np.random.RandomState | None = None
    text_features: Any = None
    time_feature: str | int | None = "auto"
    monotonic_cst: Any = None
    max_rows: int | str = "auto"
    pos_label: Any = None
    column_types: Mapping[Any, str] | None = None
    inference_statistics: str = "final"

    @classmethod
    def from_paper(cls, **overrides: Any) -> Self:
        """Return an estimator with the paper's setup, and every addition of ours turned off.

        That is one network of (300, 300) tanh units, trained by Adamax at rate 0.002 on plain
        shuffled batches of 128 for 200 epochs, without preprocessing. As it stands it is the
        paper's method (d); ``class_weight`` and ``normalization`` give the other four.

        Parameters
        ----------
        **overrides
            Any parameters of the estimator.

        Returns
        -------
        WBNMLPClassifier
            An ordinary, unfitted instance.

        Examples
        --------
        >>> from sk_wbn import WBNMLPClassifier
        >>> WBNMLPClassifier.from_paper(normalization="batch").hidden_layer_sizes
        (300, 300)
        """
        return cls(**{**_PAPER, **overrides})
