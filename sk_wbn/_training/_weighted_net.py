"""The skorch net that both estimators train with."""

from typing import Any

from skorch import NeuralNetClassifier
from skorch.callbacks import EarlyStopping
from skorch.utils import to_tensor
from torch import Tensor

from sk_wbn.nn._functional import weighted_loss


class StopTraining(Exception):  # noqa: N818 (a signal, not an error)
    """Raised by a callback to end training normally."""


class WeightedNet(NeuralNetClassifier):
    """Minimizes the weighted loss, and stops for Ctrl-C. Its criterion must not reduce."""

    def get_row_weights(self, X: Any, y: Tensor) -> Tensor:
        """Return the weights of a batch, with the rows on the last axis."""
        raise NotImplementedError

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        """Return the batch's weighted loss, summed over members so that each has its own."""
        y_true = to_tensor(y_true, device=self.device)
        losses = super().get_loss(y_pred, y_true, X=X, training=training)
        return weighted_loss(losses, self.get_row_weights(X, y_true)).sum()

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Any:
        """Train on without re-initializing, and let a real ``KeyboardInterrupt`` through."""
        if not self.initialized_:
            self.initialize()
        self.notify("on_train_begin", X=X, y=y)
        try:
            self.fit_loop(X, y, **fit_params)
        except StopTraining:
            pass
        except KeyboardInterrupt:
            # skorch's EarlyStopping signals with this exception, so skorch swallows them all.
            stoppers = [c for _, c in self.callbacks_ if isinstance(c, EarlyStopping)]
            if not any(stopper.misses_ >= stopper.patience for stopper in stoppers):
                raise
        self.notify("on_train_end", X=X, y=y)
        return self
