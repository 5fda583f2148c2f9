"""A skorch net that trains the user's own module with class weights and WBN."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from skorch.utils import is_dataset, to_numpy
from torch import Tensor, nn

from sk_wbn._decision import by_rarity, prior_shift
from sk_wbn._estimators._parameters import check_parameters
from sk_wbn._format import PickledByPublicName
from sk_wbn._network import point_scorers
from sk_wbn._own_network import (
    Head,
    Run,
    WeightedNet,
    are_probabilities,
    attach_head,
    first_of,
    labels_of,
    shifted,
)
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
# Old formats: their pickles have on the net what is now in the head.
_OLD_STATE = (
    "_labels_",
    "class_count_",
    "class_weight_",
    "beta_",
    "_correction_",
    "_corrected_bias_",
)


class WBNNetClassifier(PickledByPublicName, WeightedNet):
    """A ``skorch.NeuralNetClassifier`` with class weights in its loss and its normalization.

    The module's ``BatchNorm`` layers are converted, and the weights are computed from ``y``.
    Only training hands weights to the layers, so validation and prediction never normalize
    with labels. Labels may be of any type; callbacks see them as positions in ``classes_``.

    Parameters
    ----------
    module : torch.nn.Module class or instance
        Returns one logit for each class, or probabilities if the criterion takes those. As in
        skorch, an instance is trained in place.
    class_weight : str, dict or None, default="auto"
        As in `WBNMLPClassifier`.
    beta : float in [0, 1], default=None
        As in `WBNMLPClassifier`.
    oversample : bool, default=True
        As in `WBNMLPClassifier`, and so it also shuffles. It steps aside for your own sampler or
        loader, ``iterator_train__shuffle=False``, an IterableDataset, and a batch of all rows.
    correct_intercept : bool, default=True
        As in `WBNMLPClassifier`, after each epoch, on the validation rows if there are any. The
        module adds the shift to its outputs, and has it in its ``state_dict``.
    prior : str, dict or sequence, default="weighted"
        As in `WBNMLPClassifier`.
    random_state : int, RandomState or None, default=None
        Seeds torch while a module class is built and trained, and then restores its state.
        None leaves that to ``torch.manual_seed``, as skorch does.
    criterion : torch loss class or instance, default=torch.nn.CrossEntropyLoss
        It has a ``reduction``, or returns a loss for each row. Training takes their weighted mean.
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

    predict_nonlinearity: Any
    class_count_ = property(lambda self: self._head.class_count)
    class_weight_ = property(lambda self: self._head.class_weight)
    beta_ = property(lambda self: self._head.beta)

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
        if not self._head:
            return np.unique(super().classes_)
        return np.arange(len(self._head.classes)) if self._run_ else self._head.classes

    def initialize_module(self) -> Self:
        with self._seeded(0):
            super().initialize_module()
        if isinstance(self.module_, torch.jit.ScriptModule):
            raise TypeError(
                "A scripted module takes no weights. Pass the module that it came from."
            )
        attach_head(convert_batchnorm(self.module_))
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
        if sample_weight is not None:
            fit_params["sample_weight"] = sample_weight
        return super().fit(X, y, _anew=not (self.warm_start and self.initialized_), **fit_params)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Self:
        """Train on without re-initializing. Pass ``classes`` if the first ``y`` lacks some."""
        anew = fit_params.pop("_anew", None)  # None if the caller is not `fit`.
        check_scheme(self.class_weight, self.beta)
        check_parameters(type(self).__name__, {name: getattr(self, name) for name in _DEFAULTS})
        if y is None and is_dataset(X):
            y = labels_of(X)
        labels = check_labels(to_numpy(y) if isinstance(y, Tensor) else y)
        if not self.initialized_:
            self.initialize()
        weight = None
        if "sample_weight" not in inspect.signature(self._carrier.forward).parameters:
            weight = fit_params.pop("sample_weight", None)
        if weight is not None:
            weight = check_sample_weight(
                to_numpy(weight) if isinstance(weight, Tensor) else weight, len(labels)
            )
        classes = self.classes if classes is None else classes
        earlier = None if anew else self._head
        if (
            earlier and classes is not None and not self.history
        ):  # Loaded weights, maybe a new task.
            earlier = earlier if np.array_equal(np.unique(classes), earlier.classes) else None
        if earlier:
            known = earlier.classes
        else:
            known = check_several(find_classes(labels) if classes is None else np.unique(classes))
        codes = encode_labels(labels, known)
        counts = np.bincount(codes, weight, minlength=len(known)).astype(np.float64)
        head = self._weighed(
            known, counts + (earlier.class_count if earlier and anew is None else 0)
        )
        point_scorers(self.callbacks_, by_rarity(head.class_count)[0] if len(known) == 2 else None)
        run = self._run_ = Run(head, earlier or head, codes, weight)
        self._carrier.wbn_head = head
        try:
            with self._seeded(1 + len(self.history)):
                return super().partial_fit(X, labels, **fit_params)
        except BaseException:
            self._carrier.wbn_head = run.settled
            raise
        finally:
            self._run_ = None

    def predict_proba(self, X: Any) -> NDArray[Any]:
        """Return the probability of each class under ``prior``."""
        self.check_is_fitted()
        if isinstance(X, np.ndarray | Tensor) and not len(X):
            return np.empty((0, len(self.classes_)), dtype=np.float32)
        outputs = torch.cat([first_of(batch) for batch in self.forward_iter(X)]).detach()
        head = self._carrier.wbn_head
        probabilities = head and head.probabilities
        if probabilities is None:  # The module was trained elsewhere, or by an earlier release.
            takes_logits = isinstance(self._plain_criterion, nn.CrossEntropyLoss)
            probabilities = not takes_logits and are_probabilities(outputs)
        if head and head.intercept is not None and not head.in_module:
            outputs = shifted(outputs, head.intercept, probabilities)
        if not self._run_ and not (isinstance(self.prior, str) and self.prior == "weighted"):
            check_parameters(type(self).__name__, {"prior": self.prior})
            if not head:
                raise ValueError("prior needs the class counts of a fit, which these weights lack.")
            shift = prior_shift(self.prior, head.classes, head.class_count, head.class_weight)
            outputs = shifted(outputs, shift, probabilities)
        if self.predict_nonlinearity == "auto":
            return to_numpy(outputs if probabilities else outputs.softmax(1))
        return to_numpy(
            self.predict_nonlinearity(outputs) if self.predict_nonlinearity else outputs
        )

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the most probable label of each row."""
        winners = super().predict(X)
        return self.classes_[winners] if hasattr(self, "classes_") else winners

    def _shift_to_observed(self) -> Floats:
        """For `evaluate`."""
        if (head := self._head) and isinstance(self.prior, str) and self.prior == "weighted":
            return prior_shift("observed", head.classes, head.class_count, head.class_weight)
        return np.zeros(1)

    def _weighed(self, classes: NDArray[Any], counts: Floats) -> Head:
        weight, beta = weights_from_counts(classes, counts, self.class_weight, self.beta)
        own = getattr(self.criterion_, "weight", None)
        if isinstance(own, Tensor) and own.shape == weight.shape and np.ptp(weight[counts > 0]):
            raise ValueError(
                "The criterion has a weight for each class, which would come on top of those from "
                "y. Remove it, and give any weights of your own as a dict in class_weight."
            )
        return Head(classes, counts, weight, beta)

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
        is_old = "_labels_" in state
        classes, count, weight, beta, correction, in_bias = (state.pop(k, None) for k in _OLD_STATE)
        super().__setstate__(_DEFAULTS | state)  # Old formats lack these parameters.
        if not is_old:
            return
        intercept = None if in_bias else correction
        head = None if classes is None else Head(classes, count, weight, beta, intercept=intercept)
        self._carrier.wbn_head = head
        if hasattr(self.criterion_, "reduction"):
            self.criterion_.reduction = "mean"
        gave_softmax = isinstance(self._plain_criterion, nn.CrossEntropyLoss)
        if self.predict_nonlinearity == "auto" and not gave_softmax:
            self.predict_nonlinearity = None
