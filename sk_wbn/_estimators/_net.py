"""A skorch net that trains the user's own module with class weights and WBN."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax
from skorch.dataset import unpack_data
from skorch.utils import is_dataset, to_numpy
from torch import Tensor, nn

from sk_wbn._decision import by_rarity, corrected_intercept, prior_shift
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._estimators._weighted_net import Run, WeightedNet, labels_of
from sk_wbn._format import PickledByPublicName
from sk_wbn._network import point_scorers
from sk_wbn._rows import (
    check_labels,
    check_sample_weight,
    check_several,
    encode_labels,
    find_classes,
)
from sk_wbn._utils._arrays import Floats, draw_seed
from sk_wbn._weighting import Scheme, check_scheme, weights_from_counts
from sk_wbn.nn import convert_batchnorm

_DEFAULTS = {
    "oversample": True,
    "correct_intercept": True,
    "prior": "weighted",
    "random_state": None,
}


class WBNNetClassifier(PickledByPublicName, WeightedNet):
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

    References
    ----------
    Yasuda, Yeo and Ueno (2020). Consistent batch normalization for weighted loss in imbalanced-data
    environment. https://arxiv.org/abs/2001.01433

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
        if isinstance(self.module, torch.nn.Module):  # It is trained on in place.
            self._undo_correction()
        self._correction_ = self._corrected_bias_ = None
        with self._seeded(0):
            super().initialize_module()
        convert_batchnorm(self.module_)
        if not self._run_:  # InputShapeSetter rebuilds the module once training has begun.
            self._labels_ = None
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
        point_scorers(
            self.callbacks_,
            by_rarity(self.class_count_)[0] if len(self.class_count_) == 2 else None,
        )
        self._undo_correction()
        run = Run(codes, weight)
        self._run_ = run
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
        if isinstance(X, np.ndarray | Tensor) and not len(X):
            return np.empty((0, len(self.classes_)), dtype=np.float32)
        outputs = super().predict_proba(X)
        shift = None if self._corrected_bias_ else self._correction_
        if not self._run_ and not (isinstance(self.prior, str) and self.prior == "weighted"):
            check_parameters(type(self).__name__, {"prior": self.prior})
            if self._labels_ is None:
                raise ValueError("prior needs the class counts of a fit. Pickle the fitted net.")
            to_prior = prior_shift(self.prior, self._labels_, self.class_count_, self.class_weight_)
            shift = to_prior if shift is None else shift + to_prior
        return outputs if shift is None else _shifted(outputs, shift)

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the most probable label of each row."""
        winners = super().predict(X)
        return self.classes_[winners] if hasattr(self, "classes_") else winners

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
        self._labels_ = known
        self.class_count_ = counts
        return codes

    def _correct_intercept(self, valid: Any, fit_params: dict[str, Any]) -> None:
        fit_params = {name: value for name, value in fit_params.items() if name[0] != "_"}

        def logits_of(batch: Any) -> Floats:
            outputs = self.validation_step(batch, **fit_params)["y_pred"]
            outputs = outputs[0] if isinstance(outputs, tuple) else outputs
            return _as_logits(to_numpy(outputs.cpu().double()))  # MPS has no doubles.

        found = []
        for batch, weight in self._weighted_batches(self.get_iterator(valid), training=False):
            found.append((logits_of(batch), to_numpy(unpack_data(batch)[1]), weight))
        if not found:
            return
        sizes = self.class_count_ * self.class_weight_
        self._correction_ = _correction_for(sizes, *map(np.concatenate, zip(*found, strict=True)))
        # In the module itself, the correction goes wherever its parameters do.
        self._corrected_bias_ = _find_last_bias(self.module_, lambda: logits_of(batch))
        if self._corrected_bias_:
            _move_bias(self.module_, self._corrected_bias_, self._correction_)

    def _undo_correction(self) -> None:
        if self._corrected_bias_ and self._correction_ is not None:
            _move_bias(self.module_, self._corrected_bias_, -self._correction_)
        self._correction_ = self._corrected_bias_ = None

    @contextmanager
    def _seeded(self, step: int) -> Iterator[None]:
        """Run a block with torch seeded from ``random_state`` and ``step``."""
        if self.random_state is None:
            yield
            return
        kind = torch.device(self.device or "cpu").type
        backend = None if kind == "cpu" else torch.get_device_module(kind)
        devices = range(backend.device_count()) if backend else []
        with torch.random.fork_rng(devices, device_type=kind if backend else "cuda"):
            seed = (draw_seed(self.random_state) + step) % 2**63
            torch.default_generator.manual_seed(seed)
            if backend:
                getattr(backend, "manual_seed_all", backend.manual_seed)(seed)
            yield

    def __getstate__(self) -> dict[str, Any]:
        """Let a net that a checkpoint pickles in mid-training predict labels, not positions."""
        return {**super().__getstate__(), "_run_": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_DEFAULTS | state)  # Old formats lack these parameters.


def _are_probabilities(outputs: NDArray[Any]) -> bool:
    return bool((outputs >= 0).all() and np.allclose(outputs.sum(axis=1), 1, atol=1e-2))


def _as_logits(outputs: NDArray[Any]) -> Floats:
    """Return logits (rows, classes)."""
    outputs = outputs.astype(np.float64)
    return np.log(outputs.clip(min=1e-45)) if _are_probabilities(outputs) else outputs


def _shifted(outputs: NDArray[Any], shift: Floats) -> NDArray[Any]:
    """Add ``shift`` to the logits behind ``outputs``, and keep their form."""
    logits = _as_logits(outputs) + shift
    return (softmax(logits, axis=1) if _are_probabilities(outputs) else logits).astype(
        outputs.dtype
    )


def _correction_for(sizes: Floats, logits: Floats, y: NDArray[Any], weight: Floats) -> Floats:
    """Find the shift at which held-out ``logits`` (rows, classes) give these class ``sizes``."""
    kept = weight > 0
    logits = logits[kept]
    y = y[kept]
    weight = weight[kept]
    if len(np.unique(y)) < 2 or not np.isfinite(logits).all():
        return np.zeros(len(sizes))
    return corrected_intercept(logits.T, y, weight * sizes[y] / np.bincount(y, weight)[y])


def _move_bias(module: nn.Module, name: str, shift: Floats) -> None:
    """Add ``shift`` to the parameter ``name``."""
    bias = module.get_parameter(name).detach()
    bias.add_(torch.from_numpy(shift).to(bias))


def _find_last_bias(module: nn.Module, logits: Callable[[], Floats]) -> str | None:
    """Name the trainable parameter that is added to the ``logits`` of some rows, if one is."""
    before = logits()
    probe = np.linspace(-1, 1, before.shape[1])
    for name, parameter in reversed(list(module.named_parameters())):
        if parameter.requires_grad and parameter.shape == probe.shape:
            kept = parameter.detach().clone()
            _move_bias(module, name, probe)
            error = logits() - before - probe
            parameter.detach().copy_(kept)
            if np.median(np.ptp(error, axis=1)) < 1e-2:
                return name
    return None
