"""A skorch net that trains the user's own module with class weights and WBN."""

import copy
import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from skorch.dataset import unpack_data
from skorch.utils import is_dataset, to_numpy, to_tensor
from torch import Tensor
from torch.utils.data import IterableDataset

from sk_wbn._calibration import prior_shift
from sk_wbn._estimators._parameters import check_parameters, draw_seed
from sk_wbn._labels import (
    check_labels,
    check_sample_weight,
    check_several,
    encode_labels,
    find_classes,
)
from sk_wbn._own_network._datasets import (
    NumberedLabels,
    NumberedStream,
    labels_of,
    positions_in,
)
from sk_wbn._own_network._intercept import (
    as_logits,
    correction_for,
    find_last_bias,
    move_bias,
    shifted,
)
from sk_wbn._own_network._loaders import WeightedOrder, weighted, without_lone_row
from sk_wbn._persistence._public_name import PickledByPublicName
from sk_wbn._training._batches import OVERSAMPLING_POWER, Sampler
from sk_wbn._training._interruptible import InterruptibleNet
from sk_wbn._weighting import Floats, Scheme, check_scheme, weights_from_counts
from sk_wbn.nn import batch_weights, convert_batchnorm
from sk_wbn.nn._functional import share_of_total, weighted_loss

_DEFAULTS = {
    "oversample": True,
    "correct_intercept": True,
    "prior": "weighted",
    "random_state": None,
}


@dataclass
class _Run:
    """What one call to ``partial_fit`` knows, and nothing after it needs."""

    codes: NDArray[np.intp]
    sample_weight: Floats | None
    valid: Any = None
    draws: bool = False
    """Whether training rows are drawn by their weights."""

    batch_weight: Floats | None = None
    """The weights of the current batch's rows."""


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
    oversample : bool, default=True
        As in `WBNMLPClassifier`. It steps aside for your own sampler or loader, for
        ``iterator_train__shuffle=False``, for an IterableDataset, and if one batch holds all rows.
    correct_intercept : bool, default=True
        As in `WBNMLPClassifier`, on the validation rows if there are any. The shift goes into the
        module's last bias, or if it has none, into ``predict_proba``.
    prior : str, dict or sequence, default="weighted"
        As in `WBNMLPClassifier`.
    random_state : int, RandomState or None, default=None
        Seeds torch while a module class is built and trained, and then restores its state.
        None leaves that to ``torch.manual_seed``, as skorch does.
    criterion : torch loss class or instance, default=torch.nn.CrossEntropyLoss
        Its ``reduction`` is set to ``"none"``; without one, it must return a loss for each row.
    **kwargs
        Everything that ``skorch.NeuralNetClassifier`` takes.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    class_count_ : ndarray of shape (n_classes,)
        The sample weight of each class. It accumulates over calls to ``partial_fit``.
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
    _run_: _Run | None = None
    _correction_: Floats | None = None
    _corrected_bias_: str | None = None

    def __init__(
        self,
        module: Any,
        *,
        class_weight: Scheme = "auto",
        beta: float | None = None,
        oversample: bool = True,
        correct_intercept: bool = True,
        prior: Any = "weighted",
        random_state: int | np.random.RandomState | None = None,
        criterion: Any = torch.nn.CrossEntropyLoss,
        **kwargs: Any,
    ) -> None:
        super().__init__(module, criterion=criterion, **kwargs)
        self.class_weight = class_weight
        self.beta = beta
        self.oversample = oversample
        self.correct_intercept = correct_intercept
        self.prior = prior
        self.random_state = random_state

    @property
    def classes_(self) -> NDArray[Any]:
        """The labels, sorted. While training runs, their positions."""
        if self._labels_ is None:
            return np.unique(super().classes_)
        return np.arange(len(self._labels_)) if self._run_ else self._labels_

    def initialize_module(self) -> Self:
        self._undo_correction()  # A module instance is trained on in place.
        with self._seeded(0):
            super().initialize_module()
        convert_batchnorm(self.module_)
        if not self._run_:  # InputShapeSetter rebuilds the module once training has begun.
            self._labels_ = None
        return self

    def initialize_criterion(self) -> Self:
        super().initialize_criterion()
        criterion = copy.copy(self.criterion_)  # type: ignore[has-type]
        if hasattr(criterion, "reduction"):
            criterion.reduction = "none"
        self.criterion_ = criterion
        return self

    def fit(
        self, X: Any, y: Any = None, *, sample_weight: ArrayLike | None = None, **fit_params: Any
    ) -> Self:
        """Initialize the net, unless ``warm_start``, and train it.

        Parameters
        ----------
        X : array, tensor, dict of them, or Dataset
            The training data, as skorch takes it.
        y : array-like of shape (n_samples,), default=None
            The labels. For a Dataset they are optional, and save a pass over it.
        sample_weight : array-like of shape (n_samples,), default=None
            Multiplies the class weight, as in `WBNMLPClassifier`. If the module's ``forward``
            has an argument of this name, it is passed there instead.
        **fit_params
            Passed to the module's ``forward`` and to ``train_split``.

        Returns
        -------
        self
            The fitted net.
        """
        if self._labels_ is not None:
            self.class_count_ = np.zeros(len(self._labels_))
        if sample_weight is not None:
            fit_params["sample_weight"] = sample_weight
        return super().fit(X, y, **fit_params)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Self:
        """Train on without re-initializing. Pass ``classes`` if the first ``y`` lacks some."""
        check_scheme(self.class_weight, self.beta)
        check_parameters(type(self).__name__, {name: getattr(self, name) for name in _DEFAULTS})
        if y is None and is_dataset(X):
            y = labels_of(X)
        labels = check_labels(to_numpy(y) if isinstance(y, Tensor) else y)
        if not self.initialized_:
            self.initialize()
        weight = None
        if "sample_weight" not in inspect.signature(self.module_.forward).parameters:
            weight = fit_params.pop("sample_weight", None)
        if weight is not None:
            weight = check_sample_weight(
                to_numpy(weight) if isinstance(weight, Tensor) else weight, len(labels)
            )
        codes = self._weigh_classes(labels, weight, self.classes if classes is None else classes)
        self._undo_correction()
        self._run_ = run = _Run(codes, weight)
        try:
            with self._seeded(1 + len(self.history)):
                super().partial_fit(X, labels, **fit_params)
                if self.correct_intercept and run.valid is not None:
                    self._correct_intercept(run.valid, fit_params)
        finally:
            self._run_ = None
        return self

    def predict_proba(self, X: Any) -> NDArray[Any]:
        """Return the probability of each class under ``prior``."""
        outputs = super().predict_proba(X)
        shift = None if self._corrected_bias_ else self._correction_
        if not self._run_ and not (isinstance(self.prior, str) and self.prior == "weighted"):
            check_parameters(type(self).__name__, {"prior": self.prior})
            if self._labels_ is None:
                raise ValueError("prior needs the class counts of a fit. Pickle the fitted net.")
            to_prior = prior_shift(self.prior, self._labels_, self.class_count_, self.class_weight_)
            shift = to_prior if shift is None else shift + to_prior
        return outputs if shift is None else shifted(outputs, shift)

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the most probable label of each row."""
        winners = super().predict(X)
        return self.classes_[winners] if hasattr(self, "classes_") else winners

    def check_data(self, X: Any, y: Any) -> None:
        """Do nothing: `partial_fit` has checked the labels."""

    def get_split_datasets(self, X: Any, y: Any = None, **fit_params: Any) -> tuple[Any, Any]:
        assert self._run_
        whole = self.get_dataset(X, y)
        train, valid = super().get_split_datasets(whole, y, **fit_params)
        train = self._numbered(train, whole)
        if self._run_.sample_weight is not None and getattr(train, "sample_weight", None) is None:
            raise ValueError(
                "sample_weight needs an indexed dataset, and a train_split that returns it or a "
                "Subset of it, so that each row can be traced to its weight."
            )
        self._run_.valid = None if valid is None else self._numbered(valid, whole)
        return train, self._run_.valid

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        """Choose the rows and weights, and leave out a last training batch of one row."""
        loader = super().get_iterator(dataset, training=training)
        if not isinstance(dataset, NumberedLabels):
            return loader
        return without_lone_row(self._weighted(loader, dataset, training)) if training else loader

    def run_single_epoch(
        self, iterator: Any, training: bool, prefix: str, step_fn: Any, **fit_params: Any
    ) -> None:
        """Record each batch's loss so that their mean is the weighted loss of all the rows."""
        if iterator is None:
            return
        mass: list[tuple[float, int]] = []

        def batches() -> Iterator[Any]:
            for batch, weight in self._weighted_batches(iterator, training):
                mass.append((float(weight.sum()), len(weight)))
                yield batch

        super().run_single_epoch(batches(), training, prefix, step_fn, **fit_params)
        total, n_rows = np.sum(mass or [(0, 0)], axis=0)
        records = [row for row in self.history[-1, "batches"] if f"{prefix}_loss" in row]
        for record, (weight, size) in zip(records, mass, strict=False):
            record[f"{prefix}_loss"] *= float(weight / size * n_rows / total) if total else 1.0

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

    def _weigh_classes(self, labels: NDArray[Any], weight: Any, classes: Any) -> NDArray[np.intp]:
        """Count ``labels`` in, and return their numbers."""
        known = self._labels_
        if known is None:
            known = check_several(find_classes(labels) if classes is None else np.unique(classes))
            self.class_count_ = np.zeros(len(known))
        codes = encode_labels(labels, known)
        counts = self.class_count_ + np.bincount(codes, weight, minlength=len(known))
        self.class_weight_, self.beta_ = weights_from_counts(
            known, counts, self.class_weight, self.beta
        )
        self._labels_, self.class_count_ = known, counts
        return codes

    def _numbered(self, dataset: Any, whole: Any) -> Any:
        assert self._run_
        assert self._labels_ is not None
        if isinstance(dataset, IterableDataset):
            return NumberedStream(dataset, self._labels_.tolist())
        view = NumberedLabels(dataset, self._labels_.tolist())
        rows = positions_in(dataset, whole)
        if rows is not None and len(whole) == len(self._run_.codes):
            weight = self._run_.sample_weight
            view.codes, view.sample_weight = (
                self._run_.codes[rows],
                None if weight is None else weight[rows],
            )
        return view

    def _weighted(self, loader: Any, dataset: NumberedLabels, training: bool) -> Any:
        options = self.get_params_for("iterator_train" if training else "iterator_valid")
        loader = weighted(
            loader, dataset, options, self.class_weight_, training and self.oversample
        )
        if training and self._run_:
            self._run_.draws = isinstance(
                getattr(getattr(loader, "sampler", 0), "source", 0), Sampler
            )
        return loader

    def _weighted_batches(
        self, loader: Iterable[Any], training: bool
    ) -> Iterator[tuple[Any, Floats]]:
        """Yield each batch with its rows' weights, which `_row_weights` gives meanwhile."""
        run = self._run_
        assert run
        if not training and isinstance(run.valid, NumberedLabels):
            loader = self._weighted(loader, run.valid, training)
        order = getattr(loader, "sampler", None)
        traced = run.sample_weight is not None and isinstance(order, WeightedOrder)
        if training and run.sample_weight is not None and not traced:
            raise ValueError("sample_weight needs get_iterator to return the DataLoader as it is.")
        # By class where that is enough, so that a subclass may wrap or split the loader.
        power = 1 - OVERSAMPLING_POWER if training and run.draws else 1
        by_class = (self.class_weight_ / self.class_weight_.max()) ** power
        for batch in loader:
            y = to_numpy(unpack_data(batch)[1])
            run.batch_weight = order.take(len(y)) if traced else by_class[y]  # type: ignore[union-attr]
            yield batch, run.batch_weight
        run.batch_weight = None

    def _row_weights(self, y: Tensor) -> Tensor:
        weight = self._run_.batch_weight if self._run_ else None
        if weight is not None and len(weight) == len(y):
            return to_tensor(weight.astype(np.float32), self.device)
        relative = (self.class_weight_ / self.class_weight_.max()).astype(np.float32)
        return to_tensor(relative, self.device)[to_tensor(y, self.device)]

    def _correct_intercept(self, valid: Any, fit_params: dict[str, Any]) -> None:
        fit_params = {name: value for name, value in fit_params.items() if name[0] != "_"}

        def logits_of(batch: Any) -> Floats:
            outputs = self.validation_step(batch, **fit_params)["y_pred"]
            outputs = outputs[0] if isinstance(outputs, tuple) else outputs
            return as_logits(to_numpy(outputs.double()))

        found = []
        for batch, weight in self._weighted_batches(self.get_iterator(valid), training=False):
            found.append((logits_of(batch), to_numpy(unpack_data(batch)[1]), weight))
        if not found:
            return
        sizes = self.class_count_ * self.class_weight_
        self._correction_ = correction_for(sizes, *map(np.concatenate, zip(*found, strict=True)))
        # In the module itself, the correction goes wherever its parameters do.
        self._corrected_bias_ = find_last_bias(self.module_, lambda: logits_of(batch))
        if self._corrected_bias_:
            move_bias(self.module_, self._corrected_bias_, self._correction_)

    def _undo_correction(self) -> None:
        if self._corrected_bias_ and self._correction_ is not None:
            move_bias(self.module_, self._corrected_bias_, -self._correction_)
        self._correction_ = self._corrected_bias_ = None

    @contextmanager
    def _seeded(self, step: int) -> Iterator[None]:
        """Run a block with torch seeded from ``random_state`` and ``step``."""
        if self.random_state is None:
            yield
            return
        on_gpu = self.device is not None and torch.device(self.device).type == "cuda"
        with torch.random.fork_rng(devices=range(torch.cuda.device_count()) if on_gpu else []):
            seed = (draw_seed(self.random_state) + step) % 2**63
            (torch.manual_seed if on_gpu else torch.default_generator.manual_seed)(seed)
            yield

    def __getstate__(self) -> dict[str, Any]:
        """Let a net that a checkpoint pickles in mid-training predict labels, not positions."""
        return {**super().__getstate__(), "_run_": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_DEFAULTS | state)
