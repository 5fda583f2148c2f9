"""A skorch net that trains the user's own module with class weights and WBN."""

import copy
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import unpack_data
from skorch.utils import is_dataset, to_numpy, to_tensor
from torch import Tensor
from torch.utils.data import DataLoader

from sk_wbn._estimators._net_datasets import NumberedLabels, labels_of
from sk_wbn._labels import check_labels, check_several, encode_labels, find_classes
from sk_wbn._persistence._public_name import PickledByPublicName
from sk_wbn._training._interruptible import InterruptibleNet
from sk_wbn._weighting import Scheme, check_scheme, weights_from_counts
from sk_wbn.nn import batch_weights, convert_batchnorm
from sk_wbn.nn._functional import share_of_total, weighted_loss


class WBNNetClassifier(PickledByPublicName, InterruptibleNet):
    """A ``skorch.NeuralNetClassifier`` with class weights in its loss and its normalization.

    The module's ``BatchNorm`` layers are converted, and the weights are computed from ``y``.
    Only training hands weights to the layers, so validation and prediction never normalize
    with labels. Labels may be of any type; callbacks see them as positions in ``classes_``.

    Parameters
    ----------
    module : torch.nn.Module class or instance
        Returns one logit for each class. As in skorch, an instance is trained in place.
    class_weight : str, dict or None, default="auto"
        As in `WBNMLPClassifier`.
    beta : float in [0, 1], default=None
        As in `WBNMLPClassifier`.
    criterion : torch loss class or instance, default=torch.nn.CrossEntropyLoss
        Its ``reduction`` is set to ``"none"``; without one, it must return a loss for each row.
    **kwargs
        Everything that ``skorch.NeuralNetClassifier`` takes.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    class_count_ : ndarray of shape (n_classes,)
        The rows of each class. They accumulate over calls to ``partial_fit``.
    class_weight_ : ndarray of shape (n_classes,)
        The weight of a row of each class.
    beta_ : float or None
        The beta in force, or None if the weights are not CBL.

    Examples
    --------
    >>> import torch
    >>> from torch import nn
    >>> from sk_wbn import WBNNetClassifier
    >>> module = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
    >>> net = WBNNetClassifier(module, max_epochs=2, iterator_train__shuffle=True, verbose=0)
    >>> net.fit(torch.randn(100, 4), ["ok"] * 90 + ["fault"] * 10).class_weight_.round(2)
    array([10.  ,  1.11])
    """

    # skorch takes any instance attribute without a trailing underscore for a parameter.
    _labels_: NDArray[Any] | None = None
    _numbered_ = False

    def __init__(
        self,
        module: Any,
        *,
        class_weight: Scheme = "auto",
        beta: float | None = None,
        criterion: Any = torch.nn.CrossEntropyLoss,
        **kwargs: Any,
    ) -> None:
        super().__init__(module, criterion=criterion, **kwargs)
        self.class_weight = class_weight
        self.beta = beta

    @property
    def classes_(self) -> NDArray[Any]:
        """The labels, sorted. While training runs, their positions."""
        if self._labels_ is None:
            return np.unique(super().classes_)
        return np.arange(len(self._labels_)) if self._numbered_ else self._labels_

    def initialize_module(self) -> Self:
        super().initialize_module()
        convert_batchnorm(self.module_)
        self._labels_ = None
        return self

    def initialize_criterion(self) -> Self:
        super().initialize_criterion()
        criterion = copy.copy(self.criterion_)  # type: ignore[has-type]
        if hasattr(criterion, "reduction"):
            criterion.reduction = "none"
        self.criterion_ = criterion
        return self

    def fit(self, X: Any, y: Any = None, **fit_params: Any) -> Self:
        """Initialize the net, unless ``warm_start``, and train it.

        Parameters
        ----------
        X : array, tensor, dict of them, or Dataset
            The training data, as skorch takes it.
        y : array-like of shape (n_samples,), default=None
            The labels. For a Dataset they are optional, and save a pass over it.
        **fit_params
            Passed to the module's ``forward`` and to ``train_split``.

        Returns
        -------
        self
            The fitted net.
        """
        if self._labels_ is not None:
            self.class_count_ = np.zeros(len(self._labels_))
        return super().fit(X, y, **fit_params)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Self:
        """Train on without re-initializing. Pass ``classes`` if the first ``y`` lacks some."""
        check_scheme(self.class_weight, self.beta)
        if y is None and is_dataset(X):
            y = labels_of(X)
        labels = check_labels(to_numpy(y) if isinstance(y, Tensor) else y)
        if not self.initialized_:
            self.initialize()
        self._weigh_classes(labels, self.classes if classes is None else classes)
        self._numbered_ = True
        try:
            return super().partial_fit(X, labels, **fit_params)
        finally:
            self._numbered_ = False

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the most probable label of each row."""
        winners = super().predict(X)
        return self.classes_[winners] if hasattr(self, "classes_") else winners

    def check_data(self, X: Any, y: Any) -> None:
        """Do nothing: `partial_fit` has checked the labels."""

    def get_split_datasets(self, X: Any, y: Any = None, **fit_params: Any) -> tuple[Any, Any]:
        assert self._labels_ is not None
        labels = self._labels_.tolist()
        train, valid = super().get_split_datasets(X, y, **fit_params)
        return NumberedLabels(train, labels), valid and NumberedLabels(valid, labels)

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        """Leave out a last training batch of one row, which has no variance."""
        loader = super().get_iterator(dataset, training=training)
        if training and isinstance(loader, DataLoader) and loader.batch_size:
            whole, rest = divmod(len(loader.sampler), loader.batch_size)  # type: ignore[arg-type]
            if whole and rest == 1:
                loader.batch_sampler.drop_last = True  # type: ignore[union-attr]
        return loader

    def train_step_single(self, batch: Any, **fit_params: Any) -> dict[str, Tensor]:
        with batch_weights(self.module_, self._row_weights(unpack_data(batch)[1])):
            return super().train_step_single(batch, **fit_params)

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        n_classes = len(self.class_weight_)
        if isinstance(y_pred, Tensor) and y_pred.shape[1:] != (n_classes,):
            raise ValueError(
                f"The module returned shape {tuple(y_pred.shape)}, but y has {n_classes} classes. "
                f"Give its last layer {n_classes} outputs, or pass every label in classes."
            )
        losses = super().get_loss(y_pred, y_true, X=X, training=training)
        if losses.shape != y_true.shape:
            raise ValueError(
                f"The criterion returned shape {tuple(losses.shape)} for {len(y_true)} rows. "
                "It must return one loss for each row, so that the rows can be weighted."
            )
        return weighted_loss(losses, share_of_total(self._row_weights(y_true)))

    def _weigh_classes(self, labels: NDArray[Any], classes: Any) -> None:
        known = self._labels_
        if known is None:
            known = check_several(find_classes(labels) if classes is None else np.unique(classes))
            self.class_count_ = np.zeros(len(known))
        counts = self.class_count_ + np.bincount(encode_labels(labels, known), minlength=len(known))
        self.class_weight_, self.beta_ = weights_from_counts(
            known, counts, self.class_weight, self.beta
        )
        self._labels_, self.class_count_ = known, counts

    def _row_weights(self, y: Tensor) -> Tensor:
        relative = (self.class_weight_ / self.class_weight_.max()).astype(np.float32)
        return to_tensor(relative, self.device)[to_tensor(y, self.device)]

    def __getstate__(self) -> dict[str, Any]:
        """Let a net that a checkpoint pickles in mid-training predict labels, not positions."""
        return {**super().__getstate__(), "_numbered_": False}
