"""Watch the course of training, and print it as plain lines."""

import sys
from numbers import Real
from typing import Any

from skorch.callbacks import Callback

from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._training._net import EnsembleNet

_LINES_IN_A_LOG = 10  # Budget: after these, only every so many epochs is printed.


class Observer(Callback):
    """Watches one run of a net, after all of its callbacks, and is then let go."""

    ensemble: TrainedEnsemble
    """The model in training, without its intercept correction."""

    def __getstate__(self) -> dict[str, Any]:
        """Let a checkpoint pickle the net without all that this refers to."""
        return {}


class Report(Observer):
    """Rewrite one line in a terminal. In a notebook or a file, print ever fewer of the epochs."""

    def __init__(self, title: str, *, by_epoch: bool = True) -> None:
        self.title = title
        self.by_epoch = by_epoch

    def on_train_begin(self, net: EnsembleNet, **_: Any) -> None:
        self._before = net.n_epochs
        self._seconds = 0.0

    def on_epoch_end(self, net: EnsembleNet, **_: Any) -> None:
        self._seconds += net.history[-1].get("dur", 0.0)
        n_run = net.n_epochs - self._before
        if net.verbose > 1 or not self.by_epoch:  # Then skorch prints its table.
            return
        if sys.stdout.isatty():
            print(f"\r{self._line(net)}  ", end="", flush=True)
        elif n_run <= _LINES_IN_A_LOG or n_run % _LINES_IN_A_LOG == 0:
            print(self._line(net), flush=True)

    def on_train_end(self, net: EnsembleNet, **_: Any) -> None:
        n_run = net.n_epochs - self._before
        if not self.by_epoch:
            print(self._line(net), flush=True)
            return
        if net.stopper and net.stopper.converged:
            reason = f"most networks had not improved for {net.stopper.patience} epochs"
        else:
            reason = "max_epochs was reached" if net.ran_out_ else "a callback ended training"
        start = "\n" if sys.stdout.isatty() else ""
        print(
            f"{start}{self.title}Stopped after {n_run} epochs and {self._seconds:.1f} s: {reason}.",
            flush=True,
        )

    def _line(self, net: EnsembleNet) -> str:
        scores = [
            f"{name} {float(value):.4f}"
            for name, value in net.history[-1].items()
            if isinstance(value, Real) and not isinstance(value, int) and name != "dur"
        ]
        return "  ".join([f"{self.title}epoch {net.n_epochs:3}", *scores])
