"""The skorch net that both estimators train with."""

from typing import Any

from skorch import NeuralNetClassifier
from skorch.callbacks import EarlyStopping


class StopTraining(Exception):
    """Raised by a callback to end training normally."""


class InterruptibleNet(NeuralNetClassifier):
    """A skorch classifier that tells a request to stop early from Ctrl-C."""

    ran_out_ = False
    """Whether the last run went through all its epochs."""

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Any:
        """Train on without re-initializing, and let a real ``KeyboardInterrupt`` through."""
        if not self.initialized_:
            self.initialize()
        self.notify("on_train_begin", X=X, y=y)
        self.ran_out_ = False
        try:
            self.fit_loop(X, y, **fit_params)
            self.ran_out_ = True
        except StopTraining:
            pass
        except KeyboardInterrupt:
            # skorch's EarlyStopping signals with this exception, so skorch swallows them all.
            stoppers = [c for _, c in self.callbacks_ if isinstance(c, EarlyStopping)]
            if not any(stopper.misses_ >= stopper.patience for stopper in stoppers):
                raise
        self.notify("on_train_end", X=X, y=y)
        return self
