"""Support for scikit-learn's own callbacks."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from sk_wbn._decision import needs_rows
from sk_wbn._model import FittedModel, Observe
from sk_wbn._network import Observer, StopTraining, TrainedEnsemble, make_net
from sk_wbn._rows import FitArguments


class Relay(Observer):
    """Tell scikit-learn's callbacks of the epochs of one call to ``fit``, each as a subtask."""

    def __init__(
        self,
        estimator: Any,
        context: Any,
        data: dict[str, Any],
        as_model: Callable[[TrainedEnsemble], FittedModel],
    ) -> None:
        self.estimator = estimator
        self.context = context
        self.data = data
        self.as_model = as_model

    def on_epoch_begin(self, net: Any, **_: Any) -> None:
        self._epoch = self.context.subcontext("epoch")
        self._epoch.call_on_fit_task_begin(estimator=self.estimator, **self.data)

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        def attributes() -> dict[str, Any]:
            snapshot = make_net(copy.deepcopy(net.module_), device=net.device, verbose=0)
            fitted = self.as_model(replace(self.ensemble, net=snapshot))
            point = self.estimator.operating_point  # A target is not met until training ends.
            point = None if needs_rows(point) else point
            return self.estimator._fitted_attributes(fitted) | {"operating_point": point}

        if self._epoch.call_on_fit_task_end(
            estimator=self.estimator, reconstruction_attributes=attributes, **self.data
        ):
            raise StopTraining


@contextmanager
def fit_task(estimator: Any, arguments: FitArguments) -> Iterator[Observe]:
    """Run a block as the task "fit", and yield what makes an observer of its epochs."""
    weight = arguments.sample_weight
    metadata = None if weight is None else {"sample_weight": weight}
    data = {"X": arguments.X, "y": arguments.y, "metadata": metadata}
    # Despite its underscore, this is scikit-learn's documented way for third-party estimators.
    context = estimator._init_callback_context(max_subtasks=estimator._most_epochs())
    context.call_on_fit_task_begin(estimator=estimator, **data)
    yield partial(Relay, estimator, context, data)
    context.call_on_fit_task_end(estimator=estimator, reconstruction_attributes={}, **data)
